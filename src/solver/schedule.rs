//! How long each round of ADMM runs, and when further rounds are of no use.

use super::admm::Goal;
use super::finish::Finish;
use super::form::Form;
use super::plan::{Iterate, Plan, Planner};
use super::run::Run;

/// A round's iterations: enough to find most of an active set. Each round may take twice as many as the last.
const FIRST_ROUND: usize = 60;
const LONGEST_ROUND: usize = 1000;
/// Basis pursuit tries its first recovery before its smallest coefficients show.
const RECOVERY_ROUND: usize = 40;
/// Without a recovery it iterates longer, since the polish pays a pass for each batch of columns that it must add.
const PURSUIT_ROUND: usize = 120;
/// So does a wide dense problem with a kink, where each such batch costs a whole interior-point solve. A smooth
/// loss acts as a kink once the support is too large for subsets.
const WIDE_KINKED_ROUND: usize = 500;
/// The segments of an image take long to settle, and each that is wrong costs the finish a factor.
const SEGMENTS_ROUND: usize = 120;
/// Or ADMM goes all the way, in rounds of this length.
const ROUTING_ROUND: usize = 400;
/// A banded finish needs no start, so ADMM only runs briefly.
const BANDED_ROUND: usize = 10;
/// The squared residual, relative to the objective, at which an active set is worth polishing.
const POLISH_RESIDUAL: f64 = 1e-8;
/// The same for a loss with a kink, where ADMM's last digits come slowly and the polish needs only nearby rows.
const KINKED_RESIDUAL: f64 = 1e-5;
/// Where a device can spare the host a large finish, its round is this much longer, and its kinked residual lower.
const DEVICE_ROUNDS: usize = 8;
const DEVICE_RESIDUAL: f64 = 0.03;
/// Without a finish, ADMM aims this far below the tolerance, since its residuals only estimate the gap.
const GAP_MARGIN: f64 = 2e-2;
/// And further for the certificate by curvature, whose bound is looser.
const CURVATURE_GOAL: f64 = 0.05 * GAP_MARGIN;
/// Total variation needs more, since its gap is of the first order in differences that ought to vanish.
const ROUTING_MARGIN: f64 = 1e-3;
/// Rounds in a row that improve neither the objective nor the gap, before a plan has stalled. ADMM alone has more.
const PATIENCE: usize = 4;
const UNFINISHED_PATIENCE: usize = 12;

/// An ensemble that has not converged by now has cost as much as separate fits, and gives way to them.
const ENSEMBLE_ITERATIONS: usize = 160;

/// Its squared residuals: to show where the members lie, and the least that f32 can be relied on to reach.
const SURVEY_RESIDUAL: f64 = 1e-4;
const ENSEMBLE_FLOOR: f64 = 1e-13;
/// A draw or a fold of a smooth loss is within about this share of a standard error, however loose the tolerance.
const STATISTICAL_ERROR: f64 = 1e-3;
/// Before a polish on the host; and how many times as many a device takes, to leave it less.
const SUBGRADIENT_STEPS: usize = 10;
const DEVICE_FACTOR: usize = 3;

/// What an ensemble's solutions are for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    /// To show where the members lie.
    Survey,
    /// To be certified as they are under a smooth loss, and otherwise to be polished.
    Fits,
    /// To feed a score or an interval as they are, which needs a smooth loss.
    Statistics,
}

impl Purpose {
    /// For a fold or a draw. Subgradient steps have no test of convergence, so a polish must follow them.
    pub fn of_resampling(form: &Form) -> Self {
        if form.has_kinked_loss() { Purpose::Fits } else { Purpose::Statistics }
    }

    pub(super) fn goal(self, form: &Form, run: &Run) -> Goal {
        // An error of one standard error in every coefficient adds about this share to the objective.
        let (noise, tolerance) = (form.columns() as f64 / form.rows() as f64, run.settings.tolerance);
        let residual = match self {
            Purpose::Survey => SURVEY_RESIDUAL,
            Purpose::Fits => CURVATURE_GOAL * tolerance,
            Purpose::Statistics => (GAP_MARGIN * tolerance).min(STATISTICAL_ERROR.powi(2) * noise),
        };
        let iterations = if form.has_kinked_loss() {
            SUBGRADIENT_STEPS * if run.planner().on_device { DEVICE_FACTOR } else { 1 }
        } else {
            ENSEMBLE_ITERATIONS * if run.planner().on_device { DEVICE_ROUNDS } else { 1 }
        };
        Goal { residual: residual.max(ENSEMBLE_FLOOR), iterations }
    }
}

/// For a fit that only shows a scale. It leaves most of a small iteration limit to the fits that count.
pub(super) fn rough_goal(run: &Run) -> Goal {
    let residual = (CURVATURE_GOAL * run.settings.tolerance).max(ENSEMBLE_FLOOR);
    Goal { residual, iterations: FIRST_ROUND.min(run.remaining() / 8) }
}

/// How a run of ADMM ended.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Outcome {
    Converged,
    /// It converged, but the objective fell so far that its goal had been set on the wrong scale.
    Rescaled,
    Unconverged,
    /// It found nothing for the finish to work on.
    Abandoned,
}

/// Sums over the problems that are not yet done.
#[derive(Clone, Copy)]
pub(super) struct Standing {
    pub objective: f64,
    pub gap: f64,
}

pub(super) struct Schedule {
    plan: Plan,
    tolerance: f64,
    goal: Goal,
    record: Standing,
    idle: usize,
}

impl Schedule {
    pub fn new(
        (plan, previous): (Plan, Option<Plan>),
        form: &Form,
        tolerance: f64,
        planner: Planner,
    ) -> Self {
        let residual = match plan.finish {
            Finish::Routing => ROUTING_MARGIN * tolerance,
            Finish::None if Planner::is_tall_and_smooth(form) => CURVATURE_GOAL * tolerance,
            Finish::None => GAP_MARGIN * tolerance,
            _ if form.has_kinked_loss() => KINKED_RESIDUAL,
            _ => POLISH_RESIDUAL,
        };
        let is_wide = form.columns() > form.rows();
        let is_kinked =
            form.has_kinked_loss() || previous.is_some_and(|plan| plan.iterate == Iterate::Subsets);
        let iterations = match plan.finish {
            Finish::Routing => ROUTING_ROUND,
            Finish::Recovery => RECOVERY_ROUND,
            Finish::Segments => SEGMENTS_ROUND,
            _ if plan.finish != Finish::None && form.is_banded() => BANDED_ROUND,
            _ if form.objective.is_constrained() && !form.is_small() => PURSUIT_ROUND,
            _ if is_kinked && is_wide && !form.is_small() && !form.data.k.is_sparse() => WIDE_KINKED_ROUND,
            _ => FIRST_ROUND,
        };
        let (residual, iterations) = match planner.spares_the_host(plan, form) {
            true if form.has_kinked_loss() => (DEVICE_RESIDUAL * residual, DEVICE_ROUNDS * iterations),
            true => (residual, DEVICE_ROUNDS * iterations),
            false => (residual, iterations),
        };
        let record = Standing { objective: f64::INFINITY, gap: f64::INFINITY };
        let mut schedule = Schedule { plan, tolerance, goal: Goal { residual, iterations }, record, idle: 0 };
        // A careful plan follows a round that was not enough.
        if plan.finish == Finish::Careful {
            schedule.lengthen(Outcome::Converged);
        }
        schedule
    }

    /// Half of a small iteration limit is kept for the finish.
    pub fn goal(&self, run: &Run) -> Goal {
        let most = if run.settings.polish { run.remaining().div_ceil(2) } else { usize::MAX };
        Goal { iterations: self.goal.iterations.min(most), ..self.goal }
    }

    fn lengthen(&mut self, outcome: Outcome) {
        self.goal.iterations = (2 * self.goal.iterations).min(LONGEST_ROUND);
        self.goal.residual *= if outcome == Outcome::Converged { 1e-2 } else { 1.0 };
    }

    /// Takes account of a round, and says whether the plan has stalled.
    pub fn has_stalled(&mut self, outcome: Outcome, now: Standing) -> bool {
        let gained =
            now.objective < self.record.objective * (1.0 - self.tolerance) || now.gap < 0.9 * self.record.gap;
        self.idle = if gained { 0 } else { self.idle + 1 };
        self.record = Standing {
            objective: self.record.objective.min(now.objective),
            gap: self.record.gap.min(now.gap),
        };
        self.lengthen(outcome);
        match (self.plan.finish, self.plan.rounds) {
            (Finish::None, Plan::UNTIL_STALLED) => self.idle >= UNFINISHED_PATIENCE,
            // ADMM is left to itself only for as long as it converges quickly.
            (Finish::None, _) => outcome == Outcome::Unconverged,
            _ => self.idle >= PATIENCE,
        }
    }
}
