//! Newton's steps from a certified fit of a likelihood, until each coefficient has settled beside its own standard error.
//!
//! A relative gap hides a level of a few rows, and a level of small counts among large ones. These steps look at each row's η instead.

use faer::Mat;

use super::covariance::Reason;
use super::inference::Information;
use crate::matrix::vector::{add_scaled, dot, largest, tabulate, zip};
use crate::problem::Outcomes;
use crate::solver::{Run, Session, Solution};

/// While no η moves further, a factor's curvatures are good to this share, and its standard errors to half of it.
const SETTLED_MOVE: f64 = 1e-2;
/// A step whose decrement is this share of the dispersion moves no coefficient by more than 0.03 standard errors.
const SETTLED_DECREMENT: f64 = 1e-3;
/// A move below this is rounding, however exact the fit.
const ROUNDING_MOVE: f64 = 1e-9;
/// A row does not count while its curvature stays below this share of the largest.
const SATURATED: f64 = 1e-24;
/// A step lowers an η that is far too high by about 0.7.
const MOST_STEPS: usize = 100;

pub(super) struct Settled {
    /// In the form's coordinates. `None` if the solution had settled already.
    pub x: Option<Vec<f64>>,
    pub information: Information,
}

/// The most that a step moves η, among the rows that have any curvature on the way.
fn reach(outcomes: &Outcomes, eta: &[f64], moves: &[f64]) -> f64 {
    let log_curvature = |i: usize, step: f64| {
        let end = eta[i] + step;
        outcomes.likelihood.log_rate(eta[i].min(end), eta[i].max(end))
    };
    let rows = || (0..eta.len()).filter(|&i| outcomes.weights[i] > 0.0);
    let least = rows().map(|i| log_curvature(i, 0.0)).fold(f64::NEG_INFINITY, f64::max) + SATURATED.ln();
    largest(rows().filter(|&i| log_curvature(i, moves[i]) > least).map(|i| moves[i].abs()))
}

/// For an unpenalised solution of full rank.
pub(super) async fn settle(
    solution: &Solution<'_>,
    outcomes: &Outcomes,
    session: &mut Session<'_>,
    run: &mut Run<'_>,
) -> Result<Settled, Reason> {
    let Solution { form, state, proof, .. } = solution;
    let k = &form.data.k;
    let dispersion = (2.0 * proof.objective() / form.objective.matrices.survey.total_weight).min(1.0);
    let mut x = state.point.x.clone();
    let mut eta = state.t.data.clone();
    let mut information = Information::new(form, outcomes, &eta, session, run).await?;
    let mut moved = 0.0;
    for steps in 0..MOST_STEPS {
        run.watch.spend(2.0 * k.shape().pass())?;
        let slope = |i: usize| if outcomes.weights[i] > 0.0 { outcomes.slope(i, eta[i]) } else { 0.0 };
        let gradient = k.apply_transposed(&tabulate(eta.len(), slope));
        let downhill = Mat::from_fn(x.len(), 1, |j, _| -information.unit * gradient[j]);
        let step = information.factor.inverse(downhill).col_as_slice(0).to_vec();
        let moves = k.apply(&step);
        let reach = reach(outcomes, &eta, &moves);
        let is_near = reach <= SETTLED_MOVE && -dot(&gradient, &step) <= SETTLED_DECREMENT * dispersion;
        if is_near || reach <= ROUNDING_MOVE {
            return Ok(Settled { x: (steps > 0).then_some(x), information });
        }

        // A curvature changes by at most the factor e^move, so this share of the step is sure to descend.
        let share = reach.ln_1p() / reach;
        add_scaled(&mut x, share, &step);
        eta = zip(&eta, &moves, |eta, step| eta + share * step);
        moved += share * reach;
        if moved > SETTLED_MOVE {
            information = Information::new(form, outcomes, &eta, session, run).await?;
            moved = 0.0;
        }
    }
    Err("some coefficients have not settled")
}
