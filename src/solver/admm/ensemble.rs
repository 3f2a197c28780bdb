//! Many problems that share a matrix, a centre and a factor, and differ in row weights, loss and lambda.
//!
//! The engine derives each member's row terms from the centre's residuals, and the data's multipliers never leave
//! it. So the host does nothing for each row and member.
//!
//! The penalties are split off as in ADMM. A smooth loss takes gradient steps in the metric of the Gram matrix, or else
//! ADMM's own; one with a kink takes [subgradient steps](super::subgradient).

use std::sync::Arc;

use super::goal::Goal;
use super::iteration::{Admm, LONGEST_STRIDE, Posed};
use super::member::{Common, Member};
use super::metric::Share;
use super::rho::{FEWEST_INLIERS, Rho, inlier_share};
use super::splitting::{Units, narrow, primal_terms};
use super::subgradient::{self, Spread};
use super::variant::{Split, Update, Variant};
use crate::backend::{self, Centre, Controls, Family, SharedRow};
use crate::error::Result;
use crate::matrix::vector::{largest, zip};
use crate::problem::{Function, Role, Scalars, Term};
use crate::solver::form::Form;
use crate::solver::point::Point;
use crate::solver::run::Run;
use crate::solver::state::State;
use crate::watch::Halt;

/// With this many inliers for each column, a member's Hessian is near the centre's, however small a share they are.
const INLIERS_PER_COLUMN: f64 = 6.0;
/// A gradient step that is not sure to be safe is this share of Newton's.
const BOLD_STEP: f64 = 0.7;

pub(crate) struct Ensemble<'a> {
    pub admm: Admm<'a>,
    gradient_steps_failed: bool,
}

impl<'a> Ensemble<'a> {
    /// Whether it is plain already that no step will do for a centre. Its `earlier` engine is then better kept as it is.
    pub fn declines((form, centre): (&Form, &State), earlier: Option<&Admm>) -> bool {
        form.has_kinked_loss()
            && (earlier.is_some_and(|admm| admm.ill_conditioned) || Spread::of(form, centre).is_none())
    }

    /// It takes over the engine that solved the centre, if that has the same variant.
    pub async fn new(
        (form, centre): (&Form<'a>, &State),
        earlier: Option<Admm<'a>>,
        lanes: usize,
        run: &mut Run<'_>,
    ) -> Result<Self, Halt> {
        let variant = Variant { split: Split::Primal, update: Update::Inverse };
        let admm = match earlier.filter(|admm| admm.variant == variant) {
            Some(admm) => admm.widened(lanes, run).await?,
            None => Admm::new(form, centre, variant, lanes, run).await?,
        };
        Ok(Ensemble { admm, gradient_steps_failed: false })
    }

    /// The members' solutions, without the data's multipliers, up to the first batch that does not meet the goal.
    pub async fn run(
        &mut self,
        common: &Common<'_, 'a>,
        members: &[Member],
        goal: Goal,
        run: &mut Run<'_>,
    ) -> Result<Vec<Point>, Halt> {
        let mut points = Vec::new();
        // Without starts, a path's members lie far from the centre.
        let is_near = members.iter().all(|member| member.start.is_some() || member.penalty.is_none());
        let mut hollow = common.form.clone();
        hollow.data.function = Function::Scalar(Scalars::uniform(Term::ZERO));
        let Some(mut posing) = self.choose_steps(common, is_near, run).await? else { return Ok(points) };
        for batch in members.chunks(self.admm.lanes) {
            let centres: Vec<_> = batch.iter().map(|member| common.penalties(&hollow, member)).collect();
            loop {
                run.renew();
                self.pose(&posing, batch, &centres, run).await?;
                if self.converge(common.form, posing.units, goal, run).await? {
                    break;
                } else if !self.may_have_diverged(common.form) || run.stop().is_some() {
                    return Ok(points);
                }
                self.gradient_steps_failed = true;
                let Some(other) = self.choose_steps(common, is_near, run).await? else { return Ok(points) };
                posing = other;
            }
            points.extend(self.points(common, posing.units, &centres, run)?);
        }
        Ok(points)
    }

    /// Whether ADMM, which cannot diverge, should follow gradient steps that did not converge.
    fn may_have_diverged(&self, form: &Form) -> bool {
        // Safe steps fail only under a draw's weights, which no penalised problem has.
        let is_safe = form.has_penalty() && self.admm.rho.leading() >= LONGEST_STRIDE.recip();
        self.admm.stride.is_some() && !form.has_kinked_loss() && !is_safe
    }

    async fn converge(
        &mut self,
        form: &Form<'_>,
        units: Units,
        goal: Goal,
        run: &mut Run<'_>,
    ) -> Result<bool, Halt> {
        let admm = &mut self.admm;
        let converged = if form.has_kinked_loss() {
            subgradient::descend(admm, units, goal.iterations, run).await?
        } else {
            admm.converge(&Posed { centres: &[], null: None, units: vec![units] }, goal, run).await?
        };
        run.work += admm.engine.take_work();
        Ok(converged)
    }

    /// Sets ρ and the kind of step for a centre, if any will do, and describes its rows in the units that follow.
    async fn choose_steps(
        &mut self,
        common: &Common<'_, 'a>,
        is_near: bool,
        run: &mut Run<'_>,
    ) -> Result<Option<Posing>, Halt> {
        let (Common { form, centre, keys, .. }, admm) = (common, &mut self.admm);
        let before = admm.factored.map(|_| (admm.rho.values.clone(), admm.curvature.diagonal.clone()));
        admm.rho = Rho::new(form, centre, &admm.splitting, run.settings.rho.unwrap_or(1.0));
        let curvature = if form.has_kinked_loss() {
            let found = if admm.ill_conditioned {
                None
            } else {
                subgradient::hessian(admm, form, centre, run).await?
            };
            let Some((curvature, gram)) = found else { return Ok(None) };
            admm.curvature.grams[0] = Share::Dense(gram);
            Some(curvature)
        } else {
            let share = if form.is_squared() { Some(1.0) } else { inlier_share(form, centre) };
            let curvature =
                |share: f64| match share * form.rows() as f64 >= INLIERS_PER_COLUMN * form.columns() as f64 {
                    _ if share >= FEWEST_INLIERS => Some(share.max(LONGEST_STRIDE.recip())),
                    enough => (enough && is_near).then_some(share / BOLD_STEP),
                };
            share.filter(|_| !self.gradient_steps_failed).and_then(curvature)
        };
        admm.stride = curvature.map(|_| 1.0);
        curvature.inspect(|&curvature| admm.rho.pin(curvature));
        admm.curvature.diagonal = admm.splitting.diagonal(form);
        let is_factored = before
            .is_some_and(|(rho, diagonal)| rho == admm.rho.values && diagonal == admm.curvature.diagonal);
        if form.has_kinked_loss() || !is_factored {
            admm.refactor(run).await?;
        }
        // In a direction that the damping hides, small residuals would not mean a small error.
        if admm.ill_conditioned && admm.splitting.basis.is_none() {
            return Ok(None);
        }
        let rho = admm.rho.leading();
        let units = Units { primal: (centre.objective_scale(form) / rho).sqrt(), rho };
        let heaviest = largest(form.data.scale.iter().copied());
        let row = |(i, (t, scale)): (usize, (&f64, &f64))| SharedRow {
            product: if *scale > 0.0 { narrow([t * scale / units.primal; 4])[0] } else { 0.0 },
            scale: (scale / heaviest) as f32,
            key: *keys.get(i).unwrap_or(&0),
        };
        let rows = Arc::new(centre.t.data.iter().zip(&*form.data.scale).enumerate().map(row).collect());
        Ok(Some(Posing { units, rows, heaviest }))
    }

    /// Hands the engine a batch, filled up with its last member.
    async fn pose(
        &mut self,
        Posing { units, rows, heaviest }: &Posing,
        batch: &[Member],
        centres: &[(Form<'a>, State)],
        run: &mut Run<'_>,
    ) -> Result<()> {
        let (admm, units) = (&mut self.admm, *units);
        let lanes = || (0..admm.lanes).map(|lane| lane.min(batch.len() - 1));
        let member = |k: usize| {
            let (Member { loss, weighting, .. }, per_dual) = (&batch[k], heaviest / units.dual());
            let [gamma, lo, hi, _] =
                narrow([loss.gamma * units.rho, loss.lo * per_dual, loss.hi * per_dual, 0.0]);
            backend::Member { gamma, lo, hi, weighting: *weighting }
        };
        let penalty_terms = |&role: &Role| {
            let terms = |(form, state): &(Form, State)| {
                form.block(role).map_or(Vec::new(), |block| {
                    primal_terms(block, &state.t[role], &state.point.y[role], units)
                })
            };
            let each: Vec<_> = centres.iter().map(terms).collect();
            (0..each[0].len()).flat_map(|i| lanes().map(move |k| (k, i))).map(|(k, i)| each[k][i]).collect()
        };
        let linear = |k: usize| admm.splitting.linear(&centres[k].1.gradient(&centres[k].0), units);
        let start = |k: usize| {
            let centre = &centres[k].1.point.x;
            let step =
                zip(batch[k].start.as_ref().map_or(centre, |start| &start.x), centre, |x, centre| x - centre);
            zip(&step, &admm.splitting.column_scale, |step, scale| step / scale / units.primal)
        };
        let starts = admm.splitting.basis.is_none() && batch.iter().any(|member| member.start.is_some());
        let centre = Centre {
            terms: [Vec::new()]
                .into_iter()
                .chain(admm.splitting.roles[1..].iter().map(penalty_terms))
                .collect(),
            family: Some(Family { rows: rows.clone(), members: lanes().map(member).collect() }),
            start: lanes().filter(|_| starts).flat_map(start).map(|x| x as f32).collect(),
            linear: lanes().flat_map(linear).map(|value| value as f32).collect(),
            diagonal: admm.curvature.diagonal.iter().map(|value| (value / units.rho) as f32).collect(),
        };
        run.lap(|stages| &mut stages.prepare);
        admm.engine.centre_async(centre).await?;
        run.lap(|stages| &mut stages.upload);
        // A gradient step of length 0 takes the data's multipliers to their slopes, and d to the start.
        if starts || admm.stride.is_none() {
            let controls =
                Controls { relaxation: 1.0, gradient_step: true, gain: 0.0, ..admm.controls(units.rho, run) };
            run.iterations += admm.engine.iterate(controls, 1).await?.iterations;
            run.lap(|stages| &mut stages.iterate);
        }
        Ok(())
    }

    fn points(
        &mut self,
        common: &Common,
        units: Units,
        centres: &[(Form, State)],
        run: &mut Run,
    ) -> Result<Vec<Point>> {
        let (step, admm) = (self.admm.engine.step(1)?, &mut self.admm);
        run.work += admm.engine.take_work();
        let point = |(lane, ((form, state), x)): (usize, (&(Form, State), &[f32]))| {
            let y = |block: usize, row: usize| f64::from(step.y[block][row * admm.lanes + lane]);
            admm.splitting.point((form, state), common.null, units, x, 1, y)
        };
        let points =
            centres.iter().zip(step.x.chunks(admm.curvature.diagonal.len())).enumerate().map(point).collect();
        run.lap(|stages| &mut stages.prepare);
        Ok(points)
    }
}

/// A centre's rows as the engine takes them.
struct Posing {
    units: Units,
    rows: Arc<Vec<SharedRow>>,
    /// The largest row scale, which theirs are shares of.
    heaviest: f64,
}
