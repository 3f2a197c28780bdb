//! The proof that no x has ‖Ax − b‖₂ ≤ σ: a dual point of least squares, whose value bounds every residual from below.

use super::allowance::ROUNDING;
use super::gap::Certificate;
use crate::matrix::vector::norm;
use crate::problem::Objective;

/// A response counts towards the allowance as at most this many times a typical one.
const GROSS: f64 = 1e3;

/// `certificate` is that of the `least_squares` objective on the same A and b.
///
/// A system that is only inconsistent within the tolerance, or by the rounding of b, is not called infeasible.
pub(crate) fn proves_infeasible(
    least_squares: &Objective,
    certificate: &Certificate,
    sigma: f64,
    tolerance: f64,
) -> bool {
    let capped: Vec<f64> =
        least_squares.b.iter().map(|b| b.abs().min(GROSS * least_squares.signal)).collect();
    let allowed = sigma + tolerance.min(1e-8) * norm(&capped) + 2.0 * ROUNDING * norm(&least_squares.b);
    // A bound that is a small difference of large numbers proves nothing.
    certificate.gap <= 0.5 && (2.0 * certificate.lower_bound).sqrt() > allowed
}
