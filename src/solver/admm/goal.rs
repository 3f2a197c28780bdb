//! How long a run of ADMM goes on, and how it ended.

use crate::solver::form::Form;
use crate::solver::run::Run;

/// A first round's iterations: enough to find most of an active set.
const FIRST_ROUND: usize = 60;
/// Each round may take twice as many as the last, up to this.
const LONGEST_ROUND: usize = 1000;
/// After a round that met its goal, the next aims at this share of its residual.
const TIGHTENING: f64 = 1e-2;
/// Basis pursuit iterates longer, since the polish pays a pass for each batch of columns that it must add.
const PURSUIT_ROUND: usize = 120;
/// So does a wide dense problem with a kink, where each such batch costs a whole interior-point solve.
const WIDE_KINKED_ROUND: usize = 500;
/// A banded finish needs no start, so ADMM only runs briefly.
const BANDED_ROUND: usize = 10;
/// The squared residual, relative to the objective, at which an active set is worth polishing.
const POLISH_RESIDUAL: f64 = 1e-8;
/// The same for a loss with a kink, where ADMM's last digits come slowly and the polish needs only nearby rows.
const KINKED_RESIDUAL: f64 = 1e-5;
/// Without a finish, ADMM aims this far below the tolerance, since its residuals only estimate the gap.
const GAP_MARGIN: f64 = 2e-2;
/// And further for the proof by curvature, whose bound is looser.
const CURVATURE_MARGIN: f64 = 0.05 * GAP_MARGIN;

/// An ensemble that has not converged by now has cost as much as separate fits, and gives way to them.
const ENSEMBLE_ITERATIONS: usize = 160;
/// The squared residual that shows where its members lie.
const SURVEY_RESIDUAL: f64 = 1e-4;
/// The least that f32 can be relied on to reach without a new centre.
const SINGLE_FLOOR: f64 = 1e-13;
/// A draw or a fold of a smooth loss is within about this share of a standard error, however loose the tolerance.
const STATISTICAL_ERROR: f64 = 1e-3;
/// Subgradient steps before a polish on the host.
const SUBGRADIENT_STEPS: usize = 10;
/// A device takes more, to leave the host less; but beyond this many times as many they gain nothing.
const MOST_EXTRA_STEPS: usize = 3;

/// When a run of iterations should end.
#[derive(Clone, Copy)]
pub(crate) struct Goal {
    /// For the squared residuals, relative to the objective at the centre.
    pub residual: f64,
    pub iterations: usize,
}

/// How a run ended.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Outcome {
    Converged,
    /// It converged, but the objective fell so far that its goal had been set on the wrong scale.
    Rescaled,
    Unconverged,
    /// It found nothing for a finish to work on.
    Abandoned,
}

impl Goal {
    /// A run that `follows_subsets` has a support too large for them, under which a smooth loss acts as a kink.
    pub fn before_a_finish(form: &Form, follows_subsets: bool) -> Goal {
        let residual = if form.has_kinked_loss() { KINKED_RESIDUAL } else { POLISH_RESIDUAL };
        let iterations = if form.is_banded() {
            BANDED_ROUND
        } else {
            first_round(form, form.has_kinked_loss() || follows_subsets)
        };
        Goal { residual, iterations }
    }

    pub fn without_a_finish(form: &Form, tolerance: f64) -> Goal {
        let margin = if form.is_tall_and_smooth() { CURVATURE_MARGIN } else { GAP_MARGIN };
        Goal { residual: margin * tolerance, iterations: first_round(form, form.has_kinked_loss()) }
    }

    /// For the round after one that was not enough.
    pub fn after(self, outcome: Outcome) -> Goal {
        let share = if outcome == Outcome::Converged { TIGHTENING } else { 1.0 };
        Goal { residual: share * self.residual, iterations: (2 * self.iterations).min(LONGEST_ROUND) }
    }
}

fn first_round(form: &Form, is_kinked: bool) -> usize {
    if form.is_small() {
        FIRST_ROUND
    } else if form.objective.is_constrained() {
        PURSUIT_ROUND
    } else if is_kinked && form.columns() > form.rows() && !form.data.k.is_sparse() {
        WIDE_KINKED_ROUND
    } else {
        FIRST_ROUND
    }
}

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

    pub fn goal(self, form: &Form, run: &Run) -> Goal {
        let tolerance = run.settings.tolerance;
        // An error of one standard error in every coefficient adds about this share to the objective.
        let noise = form.columns() as f64 / form.rows() as f64;
        let residual = match self {
            Purpose::Survey => SURVEY_RESIDUAL,
            Purpose::Fits => CURVATURE_MARGIN * tolerance,
            Purpose::Statistics => (GAP_MARGIN * tolerance).min(STATISTICAL_ERROR.powi(2) * noise),
        };
        let extra = run.context().device.map_or(1, |rates| rates.extra_iterations());
        let iterations = if form.has_kinked_loss() {
            SUBGRADIENT_STEPS * extra.min(MOST_EXTRA_STEPS)
        } else {
            ENSEMBLE_ITERATIONS * extra
        };
        Goal { residual: residual.max(SINGLE_FLOOR), iterations }
    }
}
