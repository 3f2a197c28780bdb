//! The proof that no x has ‖Ax − b‖₂ ≤ σ: a dual point of least squares, whose value bounds every residual from below.

use super::allowance;
use super::proof::{Proof, Subject};
use crate::problem::Objective;

/// With a larger gap the bound is a small difference of large numbers, and proves nothing.
const WIDEST_GAP: f64 = 0.5;

impl Proof {
    /// From this proof of the `least_squares` objective on the same A and b, at a point with ‖x‖₁ = `objective`.
    pub fn of_infeasibility(
        &self,
        least_squares: &Objective,
        sigma: f64,
        tolerance: f64,
        objective: f64,
    ) -> Option<Proof> {
        let least_residual = (2.0 * self.lower_bound).sqrt();
        let allowed = sigma + allowance::inconsistency(least_squares, tolerance);
        if self.is_within(WIDEST_GAP) && least_residual > allowed {
            Some(Proof { subject: Subject::Infeasibility, ..Proof::trivial(objective) })
        } else {
            None
        }
    }
}
