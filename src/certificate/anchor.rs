//! Rows that prove the objective curved: their Gram matrix G, with a factor that bounds G⁻¹ from above.

use faer::Mat;

use crate::linear::dense::{cholesky, equilibrate, smallest_eigenvalue};
use crate::matrix::vector::{add_scaled, norm};
use crate::matrix::{Operator, Pick};
use crate::problem::Objective;
use crate::watch::{Stoppable, Watch};

/// Below this eigenvalue, on a unit diagonal, f64 leaves too few digits for a useful bound.
pub(crate) const SAFE_EIGENVALUE: f64 = 1e-7;

pub(super) struct Anchor {
    pub rows: Vec<usize>,
    /// Of the columns on those rows.
    norms: Vec<f64>,
    /// L, where G ⪰ LLᵀ + μ on unit columns.
    lower: Mat<f64>,
    /// μ
    least: f64,
}

impl Anchor {
    /// The Gram matrix of some weighted rows.
    pub fn gram(objective: &Objective, a: &Operator, rows: &[usize], watch: &Watch) -> Stoppable<Mat<f64>> {
        if 2 * rows.len() <= a.rows() {
            let copy = a.select(&Pick::List(rows), &Pick::all(a.columns()));
            let weights: Vec<f64> = rows.iter().map(|&i| objective.weight(i)).collect();
            return copy.gram(&weights, watch);
        }
        let mut all = vec![0.0; a.rows()];
        for &i in rows {
            all[i] = objective.weight(i);
        }
        a.gram(&all, watch)
    }

    /// `None` unless the rows' Gram matrix has eigenvalues above `least`, on the columns whose `whole_norm` is not 0.
    pub fn new(
        rows: Vec<usize>,
        mut gram: Mat<f64>,
        whole_norms: &[f64],
        least: f64,
        watch: &Watch,
    ) -> Stoppable<Option<Self>> {
        let n = gram.nrows();
        let norms: Vec<f64> = (0..n).map(|j| gram[(j, j)].sqrt()).collect();
        if norms.iter().zip(whole_norms).any(|(&own, &whole)| own == 0.0 && whole > 0.0) {
            return Ok(None);
        }
        equilibrate(&mut gram);
        // The proof is that the matrix stays definite when more than its rounding is taken off.
        let rounding = (n * (rows.len() + n + 8)) as f64 * f64::EPSILON;
        let least = least.max(rounding);
        for j in 0..n {
            gram[(j, j)] -= least + rounding;
        }
        let is_safe = cholesky(&mut gram, watch)? && smallest_eigenvalue(&gram) > least;
        Ok(is_safe.then_some(Anchor { rows, norms, lower: gram, least }))
    }

    /// A bound on √(lᵀG⁻¹l), for any l within `errors` of `gradient`.
    pub fn distance(&self, gradient: &[f64], errors: &[f64]) -> f64 {
        // A column of zeros has no curvature, so there the subgradient must vanish outright.
        let scaled = |values: &[f64]| -> Vec<f64> {
            values.iter().zip(&self.norms).map(|(&l, norm)| if l == 0.0 { 0.0 } else { l / norm }).collect()
        };
        // Forward substitution gives L⁻¹l.
        let n = gradient.len();
        let mut solved = scaled(gradient);
        for j in 0..n {
            let column = self.lower.col_as_slice(j);
            let (done, rest) = solved.split_at_mut(j + 1);
            done[j] /= column[j];
            add_scaled(rest, -done[j], &column[j + 1..]);
        }
        let of_solve = ((n + 4) as f64).powf(1.5) * f64::EPSILON * norm(&solved);
        norm(&solved) + (norm(&scaled(errors)) + of_solve) / self.least.sqrt()
    }
}
