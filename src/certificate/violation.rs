//! How far the coefficients returned are from meeting basis pursuit's constraint, relatively. No gap is less than this.

use super::allowance;
use crate::matrix::ExactSum;
use crate::matrix::vector::{largest, norm};
use crate::problem::{Fidelity, Objective};

/// The tolerance only says when to stop looking for a better bound.
pub(super) fn violation(objective: &Objective, residuals: &[ExactSum], tolerance: f64) -> f64 {
    match objective.fidelity {
        Fidelity::Loss(_) | Fidelity::Likelihood(_) => 0.0,
        Fidelity::Ball(radius) => of_ball(objective, residuals, radius),
        Fidelity::Equality => of_equality(objective, residuals, tolerance),
    }
}

fn share(excess: f64, of: f64) -> f64 {
    if excess <= 0.0 { 0.0 } else { (excess / of).min(f64::MAX) }
}

fn length(residuals: &[ExactSum]) -> f64 {
    norm(&Vec::from_iter(residuals.iter().map(|sum| sum.value.head)))
}

/// Beside a huge b any radius is small, so the excess must be small beside the radius too.
fn of_ball(objective: &Objective, residuals: &[ExactSum], radius: f64) -> f64 {
    let beyond_rounding = |(i, sum): (usize, &ExactSum)| {
        (sum.value.head.abs() - allowance::residual_rounding(objective, i, sum.size)).max(0.0)
    };
    let certain = norm(&Vec::from_iter(residuals.iter().enumerate().map(beyond_rounding)));
    share(length(residuals) - radius, norm(&objective.b)).max(share(certain - radius, radius).powi(2))
}

/// Each row must also hold on its own scale.
fn of_equality(objective: &Objective, residuals: &[ExactSum], tolerance: f64) -> f64 {
    let overall = share(length(residuals), norm(&objective.b));
    if overall > tolerance {
        return overall;
    }
    let worst_row = |more_size: &[f64]| {
        let size = |i: usize| objective.b[i].abs() + residuals[i].size + more_size.get(i).unwrap_or(&0.0);
        largest((0..residuals.len()).map(|i| share(residuals[i].value.head.abs(), size(i))))
    };
    let strict = worst_row(&[]);
    if strict <= tolerance {
        return overall.max(strict);
    }
    overall.max(worst_row(&allowance::typical_row_sizes(objective)))
}
