//! What a pass over one target's rows has found, with bounds on its errors.

use crate::certificate::allowance::sum_error;
use crate::problem::Fidelity;
use crate::problem::targets::{SharedDesign, Tally};

/// As they were computed. The slopes y are those at the computed residuals.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RowSums {
    pub loss: f64,
    /// With residuals cut to twice Huber's δ. No cap on gross residuals is lower.
    pub capped_loss: f64,
    /// Σ y²/w
    pub energy: f64,
    /// Of the loss, in any row that counts.
    pub most_curvature: f64,
    /// Σ |xⱼ| times its column's norm.
    pub size: f64,
    pub nonzeros: usize,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sums {
    pub rows: RowSums,
    /// No row's weight times its curvature exceeds this multiple of the design's weight.
    pub stiffness: f64,
    pub loss_error: f64,
    /// Of each entry of Aᵀy, over its column's norm.
    pub gradient_error: f64,
    /// The weighted norm of the residuals' errors.
    pub residual_error: f64,
    /// Of each entry of a Gram matrix, over its two columns' norms.
    pub gram_error: f64,
}

impl Sums {
    /// From residuals and sums that are no less exact than f64's.
    pub fn of_rows(design: &SharedDesign, tally: &Tally, loss: Fidelity, rows: RowSums) -> Self {
        let root_of_heaviest = tally.heaviest.sqrt();
        // A likelihood adds its offset in place of b, and the error in its mean is as one of a unit of rounding in η.
        let added = match loss {
            Fidelity::Likelihood(_) => (1.0 + design.largest_offset) * tally.total_weight.sqrt(),
            _ => tally.norm,
        };
        let residual_error = sum_error(rows.nonzeros) * (added + root_of_heaviest * rows.size);
        let of_sums = sum_error(design.rows);
        let stiffness = tally.heaviest * rows.most_curvature;
        let of_residuals = rows.energy.sqrt() + 2.0 * rows.most_curvature * residual_error;
        Sums {
            rows,
            stiffness,
            loss_error: of_sums * rows.loss + residual_error * of_residuals,
            gradient_error: of_sums * root_of_heaviest * rows.energy.sqrt(),
            residual_error,
            gram_error: of_sums * stiffness,
        }
    }

    /// From a squared loss's Gram matrix, with no residuals.
    pub(super) fn of_gram(design: &SharedDesign, tally: &Tally, rows: RowSums) -> Self {
        let size = tally.norm + rows.size;
        let gradient_error = sum_error(2 * design.rows + rows.nonzeros) * size;
        Sums {
            rows,
            stiffness: 1.0,
            loss_error: gradient_error * size,
            gradient_error,
            residual_error: 0.0,
            gram_error: sum_error(design.rows),
        }
    }

    /// A violation, over its column's norm, that rounding alone could cause.
    pub fn noise(&self) -> f64 {
        self.gradient_error + self.residual_error * (self.stiffness * self.rows.most_curvature).sqrt()
    }
}
