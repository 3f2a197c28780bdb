//! The bound for a penalty on every coefficient: some multiple θ ≤ 1 of the dual point is feasible.
//!
//! An intercept also needs Σ y = 0, so the slopes of rows on the quadratic piece first move alike to make it so.

use super::centred::SAFETY;
use super::claim::{Coupled, Measured, loss_of};
use super::proof::Proof;
use crate::matrix::vector::{largest, scaled, total, zip};
use crate::problem::{Likelihood, Objective, Smooth};

/// Whether the penalty bounds the multiplier of every coefficient, and by more than 0.
pub(crate) fn applies(objective: &Objective) -> bool {
    objective.coefficient_penalty().is_some_and(|(penalty, function)| {
        penalty.columns.len() == objective.matrices.penalty_scale.len() && function.has_interior()
    })
}

/// A change in y that makes Σ y = 0.
struct Shift {
    /// Its weighted norm.
    norm: f64,
    /// What it adds to the gap at θ = 1.
    gap: f64,
}

impl Shift {
    /// Without an intercept none is needed.
    const NONE: Shift = Shift { norm: 0.0, gap: 0.0 };
    /// The rows have no room for it.
    const IMPOSSIBLE: Shift = Shift { norm: f64::INFINITY, gap: f64::INFINITY };

    /// For slopes whose sum is at most `sum` in size.
    fn new(measured: &Measured, sum: f64) -> Self {
        match loss_of(measured.claim.objective).term() {
            Some(term) => Self::on_quadratic_piece(measured, 0.5 * term.hi, sum),
            None => Self::by_curvature(measured, sum),
        }
    }

    /// Rows whose residuals are within `half` of 0 move alike, and have room to move as far again.
    fn on_quadratic_piece(measured: &Measured, half: f64, sum: f64) -> Self {
        let objective = measured.claim.objective;
        let t = &measured.residuals;
        let weight = match &objective.weights {
            _ if half.is_infinite() => objective.matrices.survey.total_weight,
            Some(weights) => total(t, weights, |t, w| if t.abs() <= half { w } else { 0.0 }),
            None => total(t, t, |t, _| f64::from(t.abs() <= half)),
        };
        if SAFETY * sum < half * weight {
            let norm = SAFETY * sum / weight.sqrt();
            Shift { norm, gap: 0.5 * norm * norm }
        } else {
            Shift::IMPOSSIBLE
        }
    }

    /// A likelihood's rows move in proportion to their curvature, and have room for twice that: see [`likelihood_gap`].
    fn by_curvature(measured: &Measured, sum: f64) -> Self {
        let objective = measured.claim.objective;
        let loss = loss_of(objective);
        let mut mass = 0.0;
        let mut square = 0.0;
        for (i, &t) in measured.residuals.iter().enumerate() {
            let weight = objective.weight(i);
            let (_, curvature) = loss.derivatives(i, t);
            mass += weight * curvature;
            square += weight * curvature * curvature;
        }
        let share = SAFETY * sum / mass;
        if share < 0.5 {
            Shift { norm: share * square.sqrt(), gap: 2.0 * share * share * mass }
        } else {
            Shift::IMPOSSIBLE
        }
    }
}

/// A likelihood's Fenchel–Young terms at θ times its slopes, in a form that leaves room for the [`Shift`].
///
/// They are convex in y, so two changes together cost at most the mean of what each would cost if it were doubled.
/// A change δ in a slope costs at most δ² over the curvature.
fn likelihood_gap(measured: &Measured, likelihood: Likelihood, b: &[f64], theta: f64) -> f64 {
    let change = 2.0 * (1.0 - theta);
    let of_row = |i: usize, t: f64| {
        let (slope, curvature) = likelihood.derivatives(b[i], t);
        let weight = measured.claim.objective.weight(i);
        let moved = change * slope;
        if moved == 0.0 || weight == 0.0 {
            0.0
        } else if moved.abs() < curvature {
            weight * moved * moved / curvature
        } else {
            weight * likelihood.gap(b[i], t, 0.0, slope - moved)
        }
    };
    if change <= 1.0 {
        0.5 * measured.residuals.iter().enumerate().map(|(i, &t)| of_row(i, t)).sum::<f64>()
    } else {
        f64::INFINITY
    }
}

pub(super) fn prove(measured: &Measured, coupled: Coupled, norms: &[f64]) -> Proof {
    let objective = measured.claim.objective;
    let capped = measured.capped_loss();
    let Some((penalty, function)) = objective.coefficient_penalty() else {
        return measured.proof(f64::INFINITY, capped, coupled.value);
    };
    let n = objective.matrices.penalty_scale.len();
    let t = penalty.products(&measured.claim.x);
    let penalties = function.strict_value(&t) + coupled.value;
    // An intercept's entry of the gradient is Σ y.
    let shift = match coupled.gradient.get(n) {
        Some(sum) => Shift::new(measured, sum.abs() + coupled.errors[n]),
        None => Shift::NONE,
    };

    // θ brings the penalty's multipliers within its dual ball, whatever their errors.
    let y = penalty.multipliers(|j| -coupled.gradient[j]);
    let errors = penalty.multipliers(|j| coupled.errors[j] + shift.norm * norms[j]);
    let gauges = zip(&function.gauge(&y), &function.gauge(&errors), |y, error| y + error);
    let is_finite = total(&y, &errors, |y, error| y.abs() + error).is_finite();
    if !(applies(objective) && is_finite) {
        return measured.proof(f64::INFINITY, capped, penalties);
    }
    let theta = (largest(gauges) * (1.0 + (n + 8) as f64 * f64::EPSILON)).max(1.0).recip();

    let of_penalty = function.gap(&t, &scaled(theta, &y)) + total(&t, &errors, |t, error| t.abs() * error);
    let rest = shift.gap + of_penalty + coupled.gap + (1.0 - theta) * coupled.value;
    if let Smooth::Likelihood(likelihood, b) = loss_of(objective) {
        let of_loss = likelihood_gap(measured, likelihood, b, theta);
        return measured.proof(of_loss + rest, measured.loss, penalties);
    }
    // At θ times its slopes, the loss has the Fenchel–Young terms (1 − θ)·(loss − θ·energy/2).
    let rest = rest + shift.norm * (1.0 - theta) * measured.energy.sqrt();
    let proof_with = |loss: f64| {
        let of_loss = (1.0 - theta) * (loss - 0.5 * theta * measured.energy).abs();
        measured.proof(of_loss + rest, loss, penalties)
    };
    let whole = proof_with(measured.loss);
    Proof::new(whole.objective, whole.capped_objective, whole.gap.max(proof_with(capped).gap))
}
