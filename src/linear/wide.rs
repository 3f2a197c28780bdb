//! A ridge beside far fewer rows than columns: Woodbury's identity needs only a factor over the rows.
//!
//! That identity loses the digits that the ridge lacks, and needs a ridge on every column, so it serves as a preconditioner.

use faer::Mat;

use super::dense::{add_to_diagonal, cholesky, scale_both_sides, substitute};
use super::system::{LinearSolver, Part, System};
use crate::cost;
use crate::host::require_memory;
use crate::matrix::vector::{largest, magnitude, reciprocal, zip};
use crate::watch::{Stoppable, Watch};

/// The ridge is raised to this share of every column's square. All of it rises alike, which leaves one eigenvalue for the
/// directions that the rows do not see.
const LEAST_RIDGE: f64 = 1e-11;
/// Each column without a ridge costs conjugate gradients a step, so there may be only so many.
const MOST_FREE: usize = 4;
/// What they should need in all. Each costs two products.
pub(super) const STEPS: usize = 12;
/// The multiples of I that are tried. Only rounding can make the matrix indefinite, and more than 1 then mends that.
const DIAGONALS: [f64; 3] = [1.0, 1e4, 1e8];

/// For KᵀWK + D, the factor of I + √W·KD⁻¹Kᵀ·√W.
pub(super) struct RowFactor {
    lower: Mat<f64>,
    /// √W
    roots: Vec<f64>,
    /// D⁻¹
    inverse_ridge: Vec<f64>,
}

impl RowFactor {
    /// With its cost, if the system has this shape.
    pub fn of(system: &System) -> Option<(Self, f64)> {
        let [Part { k, .. }] = &system.parts[..] else { return None };
        let is_wide = k.columns() > 2 * k.rows();
        let free = system.ridge.iter().filter(|&&ridge| ridge <= 0.0).count();
        if system.quadratic.is_some() || !is_wide || free > MOST_FREE {
            return None;
        }
        let bytes = 32.0 * (k.rows() as f64).powi(2) + 12.0 * k.entries() as f64;
        if require_memory("", bytes).is_err() {
            return None;
        }
        let factor_cost = cost::cholesky(k.rows()) + k.shape().transposed().gram();
        let cost = factor_cost + 2.0 * STEPS as f64 * system.product_cost();
        Some((RowFactor { lower: Mat::new(), roots: Vec::new(), inverse_ridge: Vec::new() }, cost))
    }
}

impl LinearSolver for RowFactor {
    fn factor(&mut self, system: &System, watch: &Watch) -> Stoppable<()> {
        let Part { k, weights } = &system.parts[0];
        let squares = k.column_squares(weights);
        let ratios = zip(&system.ridge, &squares, |ridge, square| magnitude(ridge / square).unwrap_or(0.0));
        let raised = (LEAST_RIDGE * largest(ratios.iter().map(|&ratio| reciprocal(ratio)))).max(1.0);
        // A free column takes a ridge like the others'.
        let usual = (raised * largest(ratios)).min(1.0);
        self.inverse_ridge = zip(&system.ridge, &squares, |ridge, square| {
            let ridge = if ridge > 0.0 { raised * ridge } else { usual * square };
            magnitude(ridge.recip()).unwrap_or(1.0)
        });
        self.roots = weights.iter().map(|weight| weight.max(0.0).sqrt()).collect();
        let mut gram = k.transposed().gram(&self.inverse_ridge, watch)?;
        scale_both_sides(&mut gram, &self.roots);
        for diagonal in DIAGONALS {
            self.lower = gram.clone();
            add_to_diagonal(&mut self.lower, diagonal);
            if cholesky(&mut self.lower, watch)? {
                break;
            }
        }
        Ok(())
    }

    fn solve(&self, system: &System, x: &mut [f64], _: f64, watch: &Watch) -> Stoppable<f64> {
        // x ← D⁻¹·(x − Kᵀ√W·(LLᵀ)⁻¹·√W·KD⁻¹x)
        let k = &system.parts[0].k;
        let times = |a: &[f64], b: &[f64]| zip(a, b, |a, b| a * b);
        let mut t = times(&self.roots, &k.apply(&times(&self.inverse_ridge, x)));
        substitute(&self.lower, &mut t);
        let taken = k.apply_transposed(&times(&self.roots, &t));
        for ((x, taken), inverse_ridge) in x.iter_mut().zip(&taken).zip(&self.inverse_ridge) {
            *x = inverse_ridge * (*x - taken);
        }
        watch.spend(system.product_cost() + t.len().pow(2) as f64 * cost::DENSE_ENTRY)?;
        Ok(0.0)
    }
}
