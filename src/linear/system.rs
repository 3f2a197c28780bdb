//! The equations, and what every method of solving them provides.

use faer::Mat;

use crate::host::vectorized;
use crate::matrix::Operator;
use crate::matrix::vector::{add_scaled, zip};
use crate::watch::{Stoppable, Watch};

/// A matrix with a weight for each row.
#[derive(Clone)]
pub(crate) struct Part<'a> {
    pub k: Operator<'a>,
    pub weights: Vec<f64>,
}

impl Part<'_> {
    /// W·K·x
    pub fn weighted_product(&self, x: &[f64]) -> Vec<f64> {
        zip(&self.k.apply(x), &self.weights, |s, weight| s * weight)
    }
}

/// Σ Kᵀ·diag(w)·K + Q + diag(ridge)
pub(crate) struct System<'a> {
    pub parts: Vec<Part<'a>>,
    pub quadratic: Option<Mat<f64>>,
    pub ridge: Vec<f64>,
}

/// Whether to prefer speed or digits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Accuracy {
    Quick,
    /// QR in place of an inexact Cholesky factor, whatever that costs.
    Careful,
}

impl<'a> System<'a> {
    pub fn of(parts: Vec<Part<'a>>) -> Self {
        System { ridge: vec![0.0; parts[0].k.columns()], parts, quadratic: None }
    }

    pub fn order(&self) -> usize {
        self.ridge.len()
    }

    /// (Q + diag(ridge))·x
    pub fn smooth_product(&self, x: &[f64]) -> Vec<f64> {
        let mut product = zip(&self.ridge, x, |ridge, x| ridge * x);
        if let Some(quadratic) = &self.quadratic {
            vectorized(
                #[inline(always)]
                || {
                    for (j, &x) in x.iter().enumerate() {
                        if x != 0.0 {
                            add_scaled(&mut product, x, quadratic.col_as_slice(j));
                        }
                    }
                },
            );
        }
        product
    }

    pub fn product(&self, x: &[f64]) -> Vec<f64> {
        let mut product = self.smooth_product(x);
        for part in &self.parts {
            add_scaled(&mut product, 1.0, &part.k.apply_transposed(&part.weighted_product(x)));
        }
        product
    }

    /// What [`product`](Self::product) costs.
    pub fn product_cost(&self) -> f64 {
        /// Without a Q, the work on vectors counts as so many passes over one.
        const VECTOR_PASSES: usize = 10;
        let n = self.order();
        let dense_entries = if self.quadratic.is_some() { n * n } else { n * VECTOR_PASSES };
        let passes: f64 = self.parts.iter().map(|part| 2.0 * part.k.shape().pass()).sum();
        passes + dense_entries as f64 * crate::cost::DENSE_ENTRY
    }
}

/// A way to solve systems that share their matrices and differ in their weights.
pub(super) trait LinearSolver: Send + Sync {
    /// Takes account of new weights.
    fn factor(&mut self, system: &System, watch: &Watch) -> Stoppable<()>;

    /// Replaces the right-hand side by x. An iterative method stops at the relative residual `tolerance`.
    ///
    /// Returns the cost of any work that fell short of that.
    fn solve(&self, system: &System, x: &mut [f64], tolerance: f64, watch: &Watch) -> Stoppable<f64>;

    /// The whole inverse, if the factor is dense.
    fn inverse(&self, _: &Watch) -> Stoppable<Option<Mat<f64>>> {
        Ok(None)
    }
}
