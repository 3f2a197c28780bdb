//! The bound for a penalty on every coefficient: some multiple θ ≤ 1 of the dual point is feasible.
//!
//! An intercept also needs Σ y = 0, so the slopes of rows on the quadratic piece first move alike to make it so.

use super::prover::{Coupled, Measured, Proof, loss_of};
use crate::matrix::vector::{largest, scaled, total, zip};
use crate::problem::Objective;

/// Whether the penalty bounds the multiplier of every coefficient, and by more than 0.
pub(crate) fn applies(objective: &Objective) -> bool {
    objective.penalty.as_ref().is_some_and(|penalty| {
        penalty.columns.len() == objective.matrices.penalty_scale.len() && penalty.function.has_interior()
    })
}

/// The weighted norm of a change in y that takes up `sum`; infinity if the rows have no room for it.
fn shift(measured: &Measured, sum: f64) -> f64 {
    let (objective, t) = (measured.claim.objective, &measured.residuals);
    let half = 0.5 * loss_of(objective).hi;
    let weight = match &objective.weights {
        _ if half.is_infinite() => objective.matrices.survey.total_weight,
        Some(weights) => total(t, weights, |t, w| if t.abs() <= half { w } else { 0.0 }),
        None => total(t, t, |t, _| f64::from(t.abs() <= half)),
    };
    if 1.01 * sum < half * weight { 1.01 * sum / weight.sqrt() } else { f64::INFINITY }
}

pub(super) fn prove(measured: &Measured, coupled: Coupled, norms: &[f64]) -> Proof {
    let (objective, x, capped) = (measured.claim.objective, &measured.claim.x, measured.capped_loss());
    let Some(penalty) = &objective.penalty else {
        return measured.proof(f64::INFINITY, capped, coupled.value);
    };
    let (t, n) = (penalty.products(|j| x[j]), objective.matrices.penalty_scale.len());
    let value = penalty.value(&t) + coupled.value;
    let moved = coupled.gradient.get(n).map_or(0.0, |sum| shift(measured, sum.abs() + coupled.errors[n]));
    let y = penalty.multipliers(|j| -coupled.gradient[j]);
    let errors = penalty.multipliers(|j| coupled.errors[j] + moved * norms[j]);
    let gauges = zip(&penalty.function.gauge(&y), &penalty.function.gauge(&errors), |y, error| y + error);
    if !(applies(objective) && total(&y, &errors, |y, error| y.abs() + error).is_finite()) {
        return measured.proof(f64::INFINITY, capped, value);
    }
    let theta = (largest(gauges) * (1.0 + (n + 8) as f64 * f64::EPSILON)).max(1.0).recip();

    // At θ times its slopes, the loss has the Fenchel–Young terms (1 − θ)·(loss − θ·energy/2).
    let of_shift = moved * ((1.0 - theta) * measured.energy.sqrt() + 0.5 * moved);
    let of_penalty =
        penalty.function.gap(&t, &scaled(theta, &y)) + total(&t, &errors, |t, error| t.abs() * error);
    let rest = of_shift + of_penalty + coupled.gap + (1.0 - theta) * coupled.value;
    let with = |loss: f64| {
        measured.proof((1.0 - theta) * (loss - 0.5 * theta * measured.energy).abs() + rest, loss, value)
    };
    let whole = with(measured.loss);
    Proof { gap: whole.gap.max(with(capped).gap), ..whole }
}
