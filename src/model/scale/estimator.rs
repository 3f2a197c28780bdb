//! The two estimators of a scale, and the problem that is left when the scale is held fixed.

use crate::matrix::vector::ranked;
use crate::problem::{Loss, Problem, Scale};
use crate::rows::Histogram;

/// Φ⁻¹(0.75), the median of |r| for standard Gaussian noise.
pub(super) const GAUSSIAN_MAD: f64 = 0.674_489_750_196_081_7;
/// No residual reaches a δ beyond this, and its square is finite.
const LARGEST_DELTA: f64 = 1e150;
/// The same for k, whose square multiplies a variance.
const LARGEST_K: f64 = 1e75;
/// A weighted sum of squares is kept below this.
const LARGEST_SUM: f64 = 1e290;

/// The parameters of a [`Loss::ScaledHuber`].
#[derive(Clone, Copy)]
pub(in crate::model) struct Estimator {
    pub kind: Scale,
    pub k: f64,
}

impl Estimator {
    pub(super) fn is_joint(self) -> bool {
        self.kind == Scale::Joint
    }

    pub(super) fn loss_at(self, s: f64) -> Loss {
        Loss::Huber { delta: (self.k * s).min(LARGEST_DELTA) }
    }

    /// The problem whose solution is the fit at the scale `s`. A joint scale divides the loss, and so multiplies the penalties.
    pub(super) fn at_scale<'a>(self, problem: &Problem<'a>, s: f64) -> Problem<'a> {
        problem.reweighted(self.loss_at(s), if self.is_joint() { s } else { 1.0 })
    }

    /// As δ vanishes, Huber's loss over δ becomes the absolute loss.
    pub(super) fn limit<'a>(self, problem: &Problem<'a>) -> Problem<'a> {
        problem.reweighted(Loss::Absolute, self.k.recip())
    }

    /// With a fixed penalty and a vanishing δ, the penalty decides the fit, and there is no other limit to solve for.
    pub(super) fn has_limit(self, problem: &Problem) -> bool {
        self.is_joint() || problem.is_unpenalised()
    }

    /// The scale of the residuals of some rows.
    pub(super) fn of_residuals(self, residuals: &[f64], weights: Option<&[f64]>, total_weight: f64) -> f64 {
        match self.kind {
            Scale::Joint => {
                let squares = residuals
                    .iter()
                    .enumerate()
                    .map(|(i, r)| (weights.map_or(1.0, |weights| weights[i]), r * r));
                self.joint_scale(squares, total_weight)
            }
            Scale::Mad => median_size(residuals, weights, total_weight) / GAUSSIAN_MAD,
        }
    }

    /// The same from their histogram.
    pub(super) fn of_histogram(self, histogram: &Histogram, total_weight: f64) -> f64 {
        match self.kind {
            Scale::Joint => self.joint_scale(histogram.squares(), total_weight),
            Scale::Mad => histogram.median() / GAUSSIAN_MAD,
        }
    }

    /// The size of residual at which a histogram has to be finest, to resolve a scale near `s`.
    pub(super) fn pivot(self, s: f64) -> f64 {
        if self.is_joint() { (self.k * s).min(LARGEST_DELTA) } else { GAUSSIAN_MAD * s }
    }

    /// The σ that minimises the joint objective for fixed residuals: the largest root of Σ w·min(r², k²σ²) = W·σ².
    ///
    /// `squares` has each w and r².
    fn joint_scale(self, squares: impl Iterator<Item = (f64, f64)> + Clone, total_weight: f64) -> f64 {
        let k_squared = self.k.min(LARGEST_K).powi(2);
        let largest_square = LARGEST_SUM / total_weight.max(1.0);
        let mut variance = f64::INFINITY;
        // Newton's method in σ², from above, on a concave piecewise linear function. Each step passes at least one row.
        loop {
            let mut squares_inside = 0.0;
            let mut weight_outside = 0.0;
            for (weight, square) in squares.clone() {
                let square = square.min(largest_square);
                if square <= k_squared * variance {
                    squares_inside += weight * square;
                } else {
                    weight_outside += weight;
                }
            }
            let next = squares_inside / (total_weight - k_squared * weight_outside).max(f64::MIN_POSITIVE);
            if !next.lt(&variance) {
                return variance.sqrt();
            }
            variance = next;
        }
    }
}

/// The median of |r|, in which an integer weight counts as repeating the row.
fn median_size(residuals: &[f64], weights: Option<&[f64]>, total_weight: f64) -> f64 {
    /// Half of the weight may fall just between two rows, which this tells from the rounding of its sum.
    const NUDGE: f64 = 1e-12;
    let Some(weights) = weights else {
        let [middle, next] = ranked(residuals, f64::abs, (residuals.len() - 1) / 2);
        return if residuals.len() % 2 == 1 { middle } else { middle.midpoint(next) };
    };
    let counted = residuals.iter().zip(weights.iter()).filter(|(_, weight)| **weight > 0.0);
    let mut rows: Vec<(f64, f64)> = counted.map(|(r, &weight)| (r.abs(), weight)).collect();
    rows.sort_unstable_by(|(a, _), (b, _)| a.total_cmp(b));
    let size_above = |level: f64| {
        let mut sum = 0.0;
        for &(size, weight) in &rows {
            sum += weight;
            if sum > level {
                return size;
            }
        }
        0.0
    };
    let half = total_weight / 2.0;
    size_above(half * (1.0 - NUDGE)).midpoint(size_above(half * (1.0 + NUDGE)))
}
