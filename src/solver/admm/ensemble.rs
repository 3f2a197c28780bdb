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
use super::member::{Common, Member, Penalties};
use super::metric::Share;
use super::rho::{FEWEST_INLIERS, Rho, inlier_share};
use super::splitting::{Units, narrow, primal_terms};
use super::subgradient::{self, ResidualSizes};
use super::variant::{Split, Update, Variant};
use crate::backend::{Centre, Controls, Family, FamilyMember, PackedCopy, RowTerm, SharedRow};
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

/// A centre's rows as the engine takes them.
struct SharedRows {
    units: Units,
    rows: Arc<Vec<SharedRow>>,
    /// The largest row scale, which theirs are shares of.
    heaviest: f64,
}

impl<'a> Ensemble<'a> {
    /// Whether it is plain already that no step will do for a centre. Its `earlier` engine is then better kept as it is.
    pub fn declines(form: &Form, centre: &State, earlier: Option<&Admm>) -> bool {
        form.has_kinked_loss()
            && (earlier.is_some_and(|admm| admm.ill_conditioned) || ResidualSizes::of(form, centre).is_none())
    }

    /// It takes over the Gram matrices of the ADMM that solved the centre, if that has the same variant.
    pub async fn new(
        form: &Form<'a>,
        centre: &State,
        earlier: Option<Admm<'a>>,
        lanes: usize,
        packed_copy: &mut PackedCopy,
        run: &mut Run<'_>,
    ) -> Result<Self, Halt> {
        let variant = Variant { split: Split::Primal, update: Update::Inverse };
        let admm = match earlier.filter(|admm| admm.variant == variant) {
            Some(admm) => admm.widened(lanes, packed_copy, run).await?,
            None => Admm::new(form, centre, variant, lanes, packed_copy, run).await?,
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
        let Some(mut shared) = self.choose_steps(common, is_near, run).await? else { return Ok(points) };
        for batch in members.chunks(self.admm.lanes) {
            let penalties: Vec<_> = batch.iter().map(|member| common.penalties(&hollow, member)).collect();
            loop {
                run.renew();
                self.pose(&shared, batch, &penalties, run).await?;
                let converged = self.converge(common.form, shared.units, goal, run).await?;
                if converged {
                    break;
                }
                if !self.may_have_diverged(common.form) || run.stop().is_some() {
                    return Ok(points);
                }
                self.gradient_steps_failed = true;
                let Some(other) = self.choose_steps(common, is_near, run).await? else { return Ok(points) };
                shared = other;
            }
            points.extend(self.points(common, shared.units, &penalties, run).await?);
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
    ) -> Result<Option<SharedRows>, Halt> {
        let Common { form, centre, .. } = *common;
        let admm = &mut self.admm;
        let old_rho = admm.rho.values.clone();
        admm.rho = Rho::new(form, centre, &admm.splitting, run.settings.rho.unwrap_or(1.0));
        let curvature = if form.has_kinked_loss() {
            if admm.ill_conditioned {
                return Ok(None);
            }
            let Some((curvature, gram)) = subgradient::hessian(admm, form, centre, run).await? else {
                return Ok(None);
            };
            admm.curvature.grams[0] = Share::Dense(gram);
            Some(curvature)
        } else if self.gradient_steps_failed {
            None
        } else {
            gradient_step_curvature(form, centre, is_near)
        };
        admm.stride = None;
        if let Some(curvature) = curvature {
            admm.stride = Some(1.0);
            admm.rho.pin(curvature);
        }

        let diagonal = admm.splitting.diagonal(form);
        let is_factored =
            admm.factored.is_some() && old_rho == admm.rho.values && diagonal == admm.curvature.diagonal;
        admm.curvature.diagonal = diagonal;
        if form.has_kinked_loss() || !is_factored {
            admm.refactor(run).await?;
        }
        // In a direction that the damping hides, small residuals would not mean a small error.
        if admm.ill_conditioned && admm.splitting.basis.is_none() {
            return Ok(None);
        }
        Ok(Some(SharedRows::new(common, admm.rho.leading())))
    }

    /// Hands the engine a batch, filled up with its last member.
    async fn pose(
        &mut self,
        shared: &SharedRows,
        batch: &[Member],
        penalties: &[Penalties<'a>],
        run: &mut Run<'_>,
    ) -> Result<()> {
        let admm = &mut self.admm;
        let splitting = &admm.splitting;
        let units = shared.units;
        // For each lane, its member's place in the batch.
        let places: Vec<usize> = (0..admm.lanes).map(|lane| lane.min(batch.len() - 1)).collect();
        let has_starts = splitting.basis.is_none() && batch.iter().any(|member| member.start.is_some());

        // The engine derives the data's terms itself.
        let mut terms = vec![Vec::new()];
        for &role in &splitting.roles[1..] {
            terms.push(penalty_terms(role, penalties, &places, units));
        }
        let mut members = Vec::new();
        let mut start = Vec::new();
        let mut linear = Vec::new();
        for &k in &places {
            let Penalties { form, state } = &penalties[k];
            members.push(shared.member(&batch[k]));
            linear.extend(splitting.linear(&state.gradient(form), units).iter().map(|&value| value as f32));
            if has_starts {
                let from = &state.point.x;
                let to = batch[k].start.as_ref().map_or(from, |start| &start.x);
                let step = zip(to, from, |to, from| to - from);
                let step = zip(&step, &splitting.column_scale, |step, scale| step / scale / units.primal);
                start.extend(step.iter().map(|&value| value as f32));
            }
        }
        let centre = Centre {
            terms,
            family: Some(Family { rows: shared.rows.clone(), members }),
            start,
            linear,
            diagonal: admm.curvature.diagonal.iter().map(|value| (value / units.rho) as f32).collect(),
        };
        run.lap(|stages| &mut stages.prepare);
        admm.engine.centre(centre).await?;
        run.lap(|stages| &mut stages.upload);
        // A gradient step of length 0 takes the data's multipliers to their slopes, and d to the start.
        if has_starts || admm.stride.is_none() {
            let controls =
                Controls { relaxation: 1.0, gradient_step: true, gain: 0.0, ..admm.controls(units.rho, run) };
            run.iterations += admm.engine.iterate(controls, 1).await?.iterations;
            run.lap(|stages| &mut stages.iterate);
        }
        Ok(())
    }

    async fn points(
        &mut self,
        common: &Common<'_, '_>,
        units: Units,
        penalties: &[Penalties<'_>],
        run: &mut Run<'_>,
    ) -> Result<Vec<Point>> {
        let admm = &mut self.admm;
        let step = admm.engine.step(1).await?;
        run.work += admm.engine.take_work();
        let lanes = admm.lanes;
        let steps = step.x.chunks(admm.curvature.diagonal.len());
        let mut points = Vec::new();
        for (lane, (own, x)) in penalties.iter().zip(steps).enumerate() {
            let y = |block: usize, row: usize| f64::from(step.y[block][row * lanes + lane]);
            points.push(admm.splitting.point(own.centre(), common.null, units, x, 1, y));
        }
        run.lap(|stages| &mut stages.prepare);
        Ok(points)
    }
}

impl SharedRows {
    fn new(common: &Common, rho: f64) -> Self {
        let Common { form, centre, keys, .. } = *common;
        let units = Units::new(form, centre, rho);
        let heaviest = largest(form.data.scale.iter().copied());
        let row = |(i, (t, scale)): (usize, (&f64, &f64))| SharedRow {
            product: if *scale > 0.0 { narrow([t * scale / units.primal; 4])[0] } else { 0.0 },
            scale: (scale / heaviest) as f32,
            key: *keys.get(i).unwrap_or(&0),
        };
        let rows = centre.t.data.iter().zip(&*form.data.scale).enumerate().map(row).collect();
        SharedRows { units, rows: Arc::new(rows), heaviest }
    }

    /// A member's loss, in the units of these rows.
    fn member(&self, member: &Member) -> FamilyMember {
        let loss = member.loss;
        let per_dual = self.heaviest / self.units.dual();
        let [gamma, lo, hi, _] =
            narrow([loss.gamma * self.units.rho, loss.lo * per_dual, loss.hi * per_dual, 0.0]);
        FamilyMember { gamma, lo, hi, weighting: member.weighting }
    }
}

/// The multiple of AᵀA that gradient steps on a smooth loss take for its Hessian, if such steps are worth trying.
fn gradient_step_curvature(form: &Form, centre: &State, is_near: bool) -> Option<f64> {
    let share = if form.is_squared() { 1.0 } else { inlier_share(form, centre)? };
    if share >= FEWEST_INLIERS {
        return Some(share.max(LONGEST_STRIDE.recip()));
    }
    let has_enough_inliers = share * form.rows() as f64 >= INLIERS_PER_COLUMN * form.columns() as f64;
    (has_enough_inliers && is_near).then_some(share / BOLD_STEP)
}

/// One penalty's terms, with the lanes of each row side by side. `places` has each lane's member.
fn penalty_terms(role: Role, penalties: &[Penalties], places: &[usize], units: Units) -> Vec<RowTerm> {
    let terms_of = |own: &Penalties| match own.form.block(role) {
        Some(block) => primal_terms(block, &own.state.t[role], &own.state.point.y[role], units),
        None => Vec::new(),
    };
    let by_member: Vec<_> = penalties.iter().map(terms_of).collect();
    let rows = by_member[0].len();
    let mut terms = Vec::with_capacity(rows * places.len());
    for i in 0..rows {
        terms.extend(places.iter().map(|&k| &by_member[k]).map(|own| own[i]));
    }
    terms
}
