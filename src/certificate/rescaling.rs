//! The bound for a penalty on every coefficient: some multiple θ ≤ 1 of the dual point is feasible.
//!
//! An intercept also needs Σ y = 0, so the slopes of rows on the quadratic piece first move alike to make it so.

use super::proof::Proof;
use super::prover::{Coupled, Measured, loss_of};
use crate::matrix::vector::{largest, scaled, total, zip};
use crate::problem::{Likelihood, Objective, Smooth};

/// Whether the penalty bounds the multiplier of every coefficient, and by more than 0.
pub(crate) fn applies(objective: &Objective) -> bool {
    objective.coefficient_penalty().is_some_and(|(penalty, function)| {
        penalty.columns.len() == objective.matrices.penalty_scale.len() && function.has_interior()
    })
}

/// The weighted norm of a change in y that takes up `sum`, and what it adds to the gap at θ = 1; infinity if the rows
/// have no room for it.
fn shift(measured: &Measured, sum: f64) -> (f64, f64) {
    let (objective, t) = (measured.claim.objective, &measured.residuals);
    let loss = loss_of(objective);
    let Some(half) = loss.term().map(|term| 0.5 * term.hi) else {
        // A likelihood's rows move in proportion to their curvature, and have room for twice that: see `likelihood_gap`.
        let row = |sums: [f64; 2], (i, &t): (usize, &f64)| {
            let (weight, curvature) = (objective.weight(i), loss.derivatives(i, t).1);
            [sums[0] + weight * curvature, sums[1] + weight * curvature * curvature]
        };
        let [mass, square] = t.iter().enumerate().fold([0.0; 2], row);
        let share = 1.01 * sum / mass;
        return if share < 0.5 {
            (share * square.sqrt(), 2.0 * share * share * mass)
        } else {
            (f64::INFINITY, f64::INFINITY)
        };
    };
    let weight = match &objective.weights {
        _ if half.is_infinite() => objective.matrices.survey.total_weight,
        Some(weights) => total(t, weights, |t, w| if t.abs() <= half { w } else { 0.0 }),
        None => total(t, t, |t, _| f64::from(t.abs() <= half)),
    };
    let moved = if 1.01 * sum < half * weight { 1.01 * sum / weight.sqrt() } else { f64::INFINITY };
    (moved, 0.5 * moved * moved)
}

/// A likelihood's Fenchel–Young terms at θ times its slopes, in a form that leaves room for the [`shift`].
///
/// They are convex in y, so two changes together cost at most the mean of what each would cost if it were doubled.
/// A change δ in a slope costs at most δ² over the curvature.
fn likelihood_gap(measured: &Measured, (likelihood, b): (Likelihood, &[f64]), theta: f64) -> f64 {
    let (objective, change) = (measured.claim.objective, 2.0 * (1.0 - theta));
    let row = |(i, &t): (usize, &f64)| {
        let ((slope, curvature), weight) = (likelihood.derivatives(b[i], t), objective.weight(i));
        match change * slope {
            moved if moved == 0.0 || weight == 0.0 => 0.0,
            moved if moved.abs() < curvature => weight * moved * moved / curvature,
            moved => weight * likelihood.gap(b[i], (t, 0.0), slope - moved),
        }
    };
    if change <= 1.0 {
        0.5 * measured.residuals.iter().enumerate().map(row).sum::<f64>()
    } else {
        f64::INFINITY
    }
}

pub(super) fn prove(measured: &Measured, coupled: Coupled, norms: &[f64]) -> Proof {
    let (objective, x, capped) = (measured.claim.objective, &measured.claim.x, measured.capped_loss());
    let Some((penalty, function)) = objective.coefficient_penalty() else {
        return measured.proof(f64::INFINITY, capped, coupled.value);
    };
    let (t, n) = (penalty.products(x), objective.matrices.penalty_scale.len());
    let value = function.strict_value(&t) + coupled.value;
    let (moved, of_shift) =
        coupled.gradient.get(n).map_or((0.0, 0.0), |sum| shift(measured, sum.abs() + coupled.errors[n]));
    let y = penalty.multipliers(|j| -coupled.gradient[j]);
    let errors = penalty.multipliers(|j| coupled.errors[j] + moved * norms[j]);
    let gauges = zip(&function.gauge(&y), &function.gauge(&errors), |y, error| y + error);
    if !(applies(objective) && total(&y, &errors, |y, error| y.abs() + error).is_finite()) {
        return measured.proof(f64::INFINITY, capped, value);
    }
    let theta = (largest(gauges) * (1.0 + (n + 8) as f64 * f64::EPSILON)).max(1.0).recip();

    let of_penalty = function.gap(&t, &scaled(theta, &y)) + total(&t, &errors, |t, error| t.abs() * error);
    let rest = of_shift + of_penalty + coupled.gap + (1.0 - theta) * coupled.value;
    if let Smooth::Likelihood(likelihood, b) = loss_of(objective) {
        return measured.proof(likelihood_gap(measured, (likelihood, b), theta) + rest, measured.loss, value);
    }
    // At θ times its slopes, the loss has the Fenchel–Young terms (1 − θ)·(loss − θ·energy/2).
    let rest = rest + moved * (1.0 - theta) * measured.energy.sqrt();
    let with = |loss: f64| {
        measured.proof((1.0 - theta) * (loss - 0.5 * theta * measured.energy).abs() + rest, loss, value)
    };
    let whole = with(measured.loss);
    Proof::new(whole.objective, whole.capped_objective, whole.gap.max(with(capped).gap))
}
