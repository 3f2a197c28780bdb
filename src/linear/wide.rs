//! A ridge beside far fewer rows than columns: Woodbury's identity needs only a factor over the rows.
//!
//! That identity loses the digits that the ridge lacks, and needs a ridge on every column, so it serves as a preconditioner.

use faer::Mat;

use super::dense::{cholesky, scale_both_sides, substitute};
use super::system::{LinearSolver, Part, System};
use crate::cost;
use crate::host::require_memory;
use crate::matrix::vector::{largest, magnitude, zip};
use crate::watch::{Stoppable, Watch};

/// The ridge is raised to this share of its column's square.
const LEAST_RIDGE: f64 = 1e-11;
/// Each column without a ridge costs conjugate gradients a step, so there may be only so many.
const MOST_FREE: usize = 4;

/// For KᵀWK + D, the factor of I + √W·KD⁻¹Kᵀ·√W.
pub(super) struct RowFactor {
    lower: Mat<f64>,
    /// √W and D⁻¹
    roots: Vec<f64>,
    slack: Vec<f64>,
}

impl RowFactor {
    /// With its cost, if the system has this shape.
    pub fn of(system: &System) -> Option<(Self, f64)> {
        let ([Part { k, .. }], None) = (&system.parts[..], &system.quadratic) else { return None };
        let free = system.ridge.iter().filter(|&&ridge| ridge <= 0.0).count();
        let fits =
            || require_memory("", 32.0 * (k.rows() as f64).powi(2) + 12.0 * k.entries() as f64).is_ok();
        let cost = cost::cholesky(k.rows()) + k.shape().transposed().gram() + 8.0 * system.product_cost();
        (k.columns() > 2 * k.rows() && free <= MOST_FREE && fits())
            .then(|| (RowFactor { lower: Mat::new(), roots: Vec::new(), slack: Vec::new() }, cost))
    }
}

impl LinearSolver for RowFactor {
    fn factor(&mut self, system: &System, watch: &Watch) -> Stoppable<()> {
        let Part { k, weights } = &system.parts[0];
        let squares = k.column_squares(weights);
        // A free column takes a ridge like the others'.
        let usual =
            largest(zip(&system.ridge, &squares, |ridge, square| magnitude(ridge / square).unwrap_or(0.0)));
        let slack = |ridge: f64, square: f64| {
            let ridge = if ridge > 0.0 { ridge } else { usual.min(1.0) * square };
            magnitude(ridge.max(LEAST_RIDGE * square).recip()).unwrap_or(1.0)
        };
        self.slack = zip(&system.ridge, &squares, slack);
        self.roots = weights.iter().map(|weight| weight.max(0.0).sqrt()).collect();
        let mut gram = k.transposed().gram(&self.slack, watch)?;
        scale_both_sides(&mut gram, &self.roots);
        // Only rounding can make it indefinite, and more on the diagonal then mends that.
        for diagonal in [1.0, 1e4, 1e8] {
            self.lower = gram.clone();
            (0..k.rows()).for_each(|i| self.lower[(i, i)] += diagonal);
            if cholesky(&mut self.lower, watch)? {
                break;
            }
        }
        Ok(())
    }

    fn solve(&self, system: &System, x: &mut [f64], _: f64, watch: &Watch) -> Stoppable<f64> {
        let (k, times) = (&system.parts[0].k, |a: &[f64], b: &[f64]| zip(a, b, |a, b| a * b));
        let mut t = times(&self.roots, &k.apply(&times(&self.slack, x)));
        substitute(&self.lower, &mut t);
        let taken = k.apply_transposed(&times(&self.roots, &t));
        x.iter_mut()
            .zip(taken.iter().zip(&self.slack))
            .for_each(|(x, (taken, slack))| *x = slack * (*x - taken));
        watch.spend(system.product_cost() + t.len().pow(2) as f64 * cost::DENSE_ENTRY).map(|()| 0.0)
    }
}
