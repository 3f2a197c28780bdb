//! ADMM on many problems that share a matrix, a centre and a factor, and differ in row weights, loss and lambda.
//!
//! The engine derives each member's row terms from the centre's residuals, and the data's multipliers never leave
//! it. So the host does nothing for each row and member.

use std::sync::Arc;

use super::iteration::{Admm, Goal, LONGEST_STRIDE, Posed};
use super::method::{Method, Split, Update};
use super::rho::{Rho, inlier_share};
use super::splitting::{Units, narrow, primal_terms};
use crate::backend::{self, Centre, Controls, Family, SharedRow, Weighting};
use crate::error::Result;
use crate::matrix::vector::{add_scaled, largest, norm, scaled, zip};
use crate::problem::{Function, Scalars, Term};
use crate::solver::form::{Form, Role};
use crate::solver::null::Null;
use crate::solver::run::Run;
use crate::solver::state::{Point, State};
use crate::watch::Halt;

/// Gradient steps that have not converged by now give way to ADMM proper, which no weights can make diverge.
const GRADIENT_STEPS: usize = 120;
/// The square of a member's gradient may be this share of what the noise in the data gives.
const SMOOTH_CHECK: f64 = 1e-3;
const KINKED_CHECK: f64 = 0.1;

/// How one problem differs from the ensemble's form.
#[derive(Clone)]
pub(crate) struct Member {
    pub loss: Term,
    /// Multiplies the form's own weights.
    pub weighting: Weighting,
    /// A penalty, and the positive factor on it.
    pub penalty: Option<(Role, f64)>,
    /// With the penalties' multipliers. The default is the centre.
    pub start: Option<Point>,
}

pub(crate) struct Ensemble<'a> {
    admm: Admm<'a>,
    gradient_steps_failed: bool,
}

/// What the members of a run share.
pub(crate) struct Common<'s, 'a> {
    pub form: &'s Form<'a>,
    pub centre: &'s State,
    /// What each row's weights are made from; empty if all are even.
    pub keys: &'s [u32],
    pub null: Option<&'s Null>,
}

impl<'a> Common<'_, 'a> {
    /// A member's penalties, as a form and a centre whose data has no terms and no vectors.
    fn penalties(&self, hollow: &Form<'a>, member: &Member) -> (Form<'a>, State) {
        let (mut form, centre) = (hollow.clone(), self.centre);
        let from = &member.start.as_ref().unwrap_or(&centre.point).y;
        let mut y = from.of_penalties();
        if let Some((role, factor)) = member.penalty {
            if let Some(block) = form.block_mut(role) {
                block.function = block.function.times(factor);
                y[role] = scaled(if member.start.is_some() { 1.0 } else { factor }, &y[role]);
                block.function.project(&mut y[role]);
            }
        }
        let kt_y = form.operator.as_ref().map(|block| block.k.apply_transposed(&y.operator));
        let state = State {
            point: Point::new(centre.point.x.clone(), y),
            t: centre.t.of_penalties(),
            kt_y: kt_y.unwrap_or_else(|| vec![0.0; form.columns()]),
            evaluation: None,
            ..*centre
        };
        (form, state)
    }

    /// Whether the member's gradient at a point, found in f64, is small beside the noise. A faulty driver fails this.
    pub fn confirms(&self, member: &Member, point: &Point) -> bool {
        let (form, data) = (self.form, &self.form.data);
        let (mut y, mut noise) = (data.k.apply(&point.x), 0.0);
        for (i, (y, (b, scale))) in y.iter_mut().zip(form.b.iter().zip(&*data.scale)).enumerate() {
            let weight = f64::from(member.weighting.weight(*self.keys.get(i).unwrap_or(&0)));
            let slope = scale * weight * member.loss.slope(*y - b, 0.0);
            (*y, noise) = (scale * slope, noise + slope * slope);
        }
        let mut gradient = zip(&form.ridge, &point.x, |ridge, x| ridge * x);
        add_scaled(&mut gradient, 1.0, &data.k.apply_transposed(&y));
        for (role, block) in form.penalties() {
            add_scaled(&mut gradient, 1.0, &block.k.apply_transposed(&point.y[role]));
        }
        let share = form.columns() as f64 / form.rows() as f64;
        // The rows on a kink have multipliers that their slopes do not show.
        let allowed = if member.loss.is_smooth() { SMOOTH_CHECK } else { KINKED_CHECK + 4.0 * share };
        norm(&zip(&gradient, &form.column_scale, |g, scale| g * scale)).powi(2) <= allowed * share * noise
    }
}

impl<'a> Ensemble<'a> {
    pub async fn new(form: &Form<'a>, centre: &State, lanes: usize, run: &mut Run<'_>) -> Result<Self, Halt> {
        let method = Method { split: Split::Primal, update: Update::Inverse };
        Ok(Ensemble {
            admm: Admm::new(form, centre, method, lanes, run).await?,
            gradient_steps_failed: false,
        })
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
        // In a direction that the damping hides, small residuals would not mean a small error.
        if self.admm.ill_conditioned && self.admm.splitting.basis.is_none() {
            return Ok(points);
        }
        let mut hollow = common.form.clone();
        hollow.data.function = Function::Scalar(Scalars::uniform(Term::ZERO));
        let mut posing = self.choose_steps(common, run)?;
        for batch in members.chunks(self.admm.lanes) {
            let centres: Vec<_> = batch.iter().map(|member| common.penalties(&hollow, member)).collect();
            loop {
                run.renew();
                let most = if self.admm.stride.is_some() { GRADIENT_STEPS } else { usize::MAX };
                let goal = Goal { iterations: goal.iterations.min(most), ..goal };
                if self.converge(&posing, batch, &centres, goal, run).await? {
                    break;
                } else if self.admm.stride.is_none() || run.stop().is_some() {
                    return Ok(points);
                }
                self.gradient_steps_failed = true;
                posing = self.choose_steps(common, run)?;
            }
            points.extend(self.points(common, posing.units, &centres, run)?);
        }
        Ok(points)
    }

    /// Sets ρ and the kind of step for a centre, and describes its rows in the units that follow.
    fn choose_steps(
        &mut self,
        Common { form, centre, keys, .. }: &Common,
        run: &mut Run,
    ) -> Result<Posing, Halt> {
        let admm = &mut self.admm;
        admm.rho = Rho::new(form, centre, &admm.splitting, run.settings.rho.unwrap_or(1.0));
        let share = if form.is_squared() { Some(1.0) } else { inlier_share(form, centre) };
        admm.stride = share.filter(|_| !self.gradient_steps_failed).map(|_| 1.0);
        if let (Some(share), Some(_)) = (share, admm.stride) {
            admm.rho.pin(share.max(LONGEST_STRIDE.recip()));
        }
        admm.curvature.diagonal = admm.splitting.diagonal(form);
        admm.refactor(run)?;
        let rho = admm.rho.leading();
        let units = Units { primal: (centre.objective_scale(form) / rho).sqrt(), rho };
        let heaviest = largest(form.data.scale.iter().copied());
        let row = |(i, (t, scale)): (usize, (&f64, &f64))| SharedRow {
            product: if *scale > 0.0 { narrow([t * scale / units.primal; 4])[0] } else { 0.0 },
            scale: (scale / heaviest) as f32,
            key: *keys.get(i).unwrap_or(&0),
        };
        let rows = Arc::new(centre.t.data.iter().zip(&*form.data.scale).enumerate().map(row).collect());
        Ok(Posing { units, rows, heaviest })
    }

    /// Hands the engine a batch, filled up with its last member, and iterates.
    async fn converge(
        &mut self,
        Posing { units, rows, heaviest }: &Posing,
        batch: &[Member],
        centres: &[(Form<'a>, State)],
        goal: Goal,
        run: &mut Run<'_>,
    ) -> Result<bool, Halt> {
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
        admm.engine.centre(centre)?;
        run.lap(|stages| &mut stages.upload);
        // A gradient step of length 0 takes the data's multipliers to their slopes, and d to the start.
        if starts || admm.stride.is_none() {
            let controls =
                Controls { relaxation: 1.0, gradient_step: true, gain: 0.0, ..admm.controls(units.rho, run) };
            run.iterations += admm.engine.iterate(controls, 1).await?.iterations;
            run.lap(|stages| &mut stages.iterate);
        }
        let converged =
            admm.converge(&Posed { centres: &[], null: None, units: vec![units] }, goal, run).await;
        run.work += admm.engine.take_work();
        converged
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
