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
    /// On unit columns, G ⪰ LLᵀ + μ for these L and μ.
    lower: Mat<f64>,
    least: f64,
}

impl Anchor {
    /// The Gram matrix of some weighted rows.
    pub fn gram(objective: &Objective, a: &Operator, rows: &[usize], watch: &Watch) -> Stoppable<Mat<f64>> {
        let weights =
            |rows: &mut dyn Iterator<Item = usize>| Vec::from_iter(rows.map(|i| objective.weight(i)));
        if 2 * rows.len() <= a.rows() {
            let copy = a.select(&Pick::List(rows), &Pick::all(a.columns()));
            return copy.gram(&weights(&mut rows.iter().copied()), watch);
        }
        let mut all = vec![0.0; a.rows()];
        rows.iter().for_each(|&i| all[i] = objective.weight(i));
        a.gram(&all, watch)
    }

    /// `None` unless the rows' Gram matrix has eigenvalues above `least`, on the columns whose `whole_norm` is not 0.
    pub fn new(
        rows: Vec<usize>,
        mut gram: Mat<f64>,
        (whole_norms, least): (&[f64], f64),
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
        (0..n).for_each(|j| gram[(j, j)] -= least + rounding);
        let is_safe = cholesky(&mut gram, watch)? && smallest_eigenvalue(&gram) > least;
        Ok(is_safe.then_some(Anchor { rows, norms, lower: gram, least }))
    }

    /// A bound on √(lᵀG⁻¹l), for any l within `errors` of `gradient`.
    pub fn distance(&self, gradient: &[f64], errors: &[f64]) -> f64 {
        // A column of zeros has no curvature, so there the subgradient must vanish outright.
        let scaled = |values: &[f64]| -> Vec<f64> {
            values.iter().zip(&self.norms).map(|(&l, norm)| if l == 0.0 { 0.0 } else { l / norm }).collect()
        };
        let (mut solved, n) = (scaled(gradient), gradient.len());
        for j in 0..n {
            let (column, (done, rest)) = (self.lower.col_as_slice(j), solved.split_at_mut(j + 1));
            done[j] /= column[j];
            add_scaled(rest, -done[j], &column[j + 1..]);
        }
        let of_solve = ((n + 4) as f64).powf(1.5) * f64::EPSILON * norm(&solved);
        norm(&solved) + (norm(&scaled(errors)) + of_solve) / self.least.sqrt()
    }
}
