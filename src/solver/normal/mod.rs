//! Weighted normal equations in f64, which the polish and the certificate both come down to:
//!
//! (Σ Kᵀ·diag(w)·K + Q + diag(ridge))·x = rhs

mod augmented;
mod banded;
pub(crate) mod dense;
mod sparse;

use faer::Mat;

use crate::host::vectorized;
use crate::matrix::Operator;
use crate::matrix::vector::{add_scaled, dot, zip};
use banded::Banded;
use dense::{Memo, Triangle};
use sparse::Preconditioner;

/// Steps of conjugate gradients in one solve. The callers iterate further if they need to.
const CG_STEPS: usize = 400;
/// Below this order a dense factor is quicker than looking for structure.
const ALWAYS_DENSE: usize = 32;

/// A matrix with a weight for each row.
pub(crate) type Part<'a> = (Operator<'a>, Vec<f64>);

/// diag(scale)·AᵀWA·diag(scale): the curvature of a squared loss.
pub(crate) struct Gram {
    pub matrix: Mat<f64>,
    pub scale: std::sync::Arc<Vec<f64>>,
}

enum Method {
    Dense(Triangle, Memo),
    Banded(Banded),
    /// Exact when all parts are very sparse, and otherwise a preconditioner for conjugate gradients.
    Sparse(Box<Preconditioner>),
}

/// How a system is to be solved.
#[derive(Clone, Copy, Default)]
pub(crate) struct Options {
    /// Prefer accuracy to speed: QR rather than Cholesky, and a dense factor up to a higher order.
    pub careful: bool,
    /// Whether `factor` will be given extra parts.
    pub extras: bool,
}

pub(crate) struct Normal<'a> {
    parts: Vec<Part<'a>>,
    own_parts: usize,
    pub quadratic: Option<Mat<f64>>,
    pub ridge: Vec<f64>,
    careful: bool,
    factored: bool,
    /// Tells the next factor that some weights are so large that W·K·x cannot be recovered from x.
    pub stiff: bool,
    method: Method,
}

/// Whether normal equations over these matrices have a narrow band, so that a solve takes linear time.
pub(crate) fn is_banded<'m, 'a: 'm>(mut matrices: impl Iterator<Item = &'m Operator<'a>>) -> bool {
    matrices.all(|k| k.columns() > ALWAYS_DENSE && k.bandwidth(banded::WIDEST).is_some())
}

/// Whether a dense factor of order n suits a system whose largest part is like `k`.
pub(crate) fn suits_dense(k: &Operator, n: usize, careful: bool) -> bool {
    // Conjugate gradients are cheap on a sparse matrix, and a factor is out of proportion to a wide one.
    let order = match (k.is_sparse(), careful) {
        (true, false) => 1200,
        (false, _) if k.rows() >= n => 10_000,
        _ => 4000,
    };
    n <= order && crate::host::require_memory("", 32.0 * (n * n) as f64).is_ok()
}

impl<'a> Normal<'a> {
    pub fn new(
        matrices: Vec<Operator<'a>>,
        quadratic: Option<Mat<f64>>,
        ridge: Vec<f64>,
        options: Options,
    ) -> Self {
        let n = ridge.len();
        let largest = matrices.iter().max_by_key(|k| k.entries());
        let method = if quadratic.is_none() && !options.extras && is_banded(matrices.iter()) {
            Method::Banded(Banded::new(&matrices, n))
        } else if quadratic.is_some() || largest.is_none_or(|k| suits_dense(k, n, options.careful)) {
            Method::Dense(Triangle::default(), Memo::default())
        } else {
            Method::Sparse(Box::new(Preconditioner::new(&matrices, n)))
        };
        let parts: Vec<Part> = matrices.into_iter().map(|k| (k, Vec::new())).collect();
        Normal {
            own_parts: parts.len(),
            parts,
            quadratic,
            ridge,
            careful: options.careful,
            factored: false,
            stiff: false,
            method,
        }
    }

    /// Whether a solve is by a factor alone.
    pub fn is_direct(&self) -> bool {
        !matches!(&self.method, Method::Sparse(factor) if !factor.covers(self.parts.len()))
    }

    pub fn is_dense(&self) -> bool {
        matches!(self.method, Method::Dense(..))
    }

    /// Sets the weights of the matrices, and any extra parts. Unchanged weights keep their factor.
    pub fn factor(&mut self, weights: Vec<Vec<f64>>, extras: Vec<Part<'a>>) {
        let unchanged =
            self.parts.iter().map(|part| &part.1).eq(weights.iter().chain(extras.iter().map(|part| &part.1)));
        if std::mem::replace(&mut self.factored, true) && unchanged {
            return;
        }
        self.parts.truncate(self.own_parts);
        self.parts.iter_mut().zip(weights).for_each(|(part, weights)| part.1 = weights);
        self.parts.extend(extras);
        match &mut self.method {
            Method::Dense(factor, memo) => {
                *factor = Triangle::new(&self.parts, self.quadratic.as_ref(), &self.ridge, self.careful, memo)
            }
            Method::Banded(factor) => factor.factor(&self.parts, &self.ridge, self.stiff),
            Method::Sparse(factor) => factor.factor(&self.parts, &self.ridge),
        }
    }

    /// `tolerance` bounds the relative residual, where the solve is iterative.
    pub fn solve(&self, mut rhs: Vec<f64>, tolerance: f64) -> Vec<f64> {
        match &self.method {
            Method::Dense(factor, _) => factor.solve(&mut rhs),
            Method::Banded(factor) => drop(factor.solve(&mut rhs)),
            Method::Sparse(factor) if self.is_direct() => factor.solve(&mut rhs),
            Method::Sparse(factor) => return self.conjugate_gradients(factor, rhs, tolerance),
        }
        rhs
    }

    /// A direct solve that also returns Kx and W·Kx for each matrix.
    pub fn solve_with_responses(&self, mut x: Vec<f64>) -> (Vec<f64>, Vec<Vec<f64>>, Vec<Vec<f64>>) {
        let known = if let Method::Banded(factor) = &self.method { Some(factor.solve(&mut x)) } else { None };
        let x = if known.is_some() { x } else { self.solve(x, 0.0) };
        let products: Vec<Vec<f64>> = self.parts[..self.own_parts].iter().map(|(k, _)| k.apply(&x)).collect();
        let mut responses: Vec<Vec<f64>> =
            products.iter().zip(&self.parts).map(|(s, part)| zip(s, &part.1, |s, w| s * w)).collect();
        known.into_iter().flatten().for_each(|(part, row, response)| responses[part][row] = response);
        (x, products, responses)
    }

    /// (Q + diag(ridge))·x
    pub fn smooth(&self, x: &[f64]) -> Vec<f64> {
        let mut product = zip(&self.ridge, x, |ridge, x| ridge * x);
        if let Some(quadratic) = &self.quadratic {
            vectorized(
                #[inline(always)]
                || {
                    for (j, &x) in x.iter().enumerate().filter(|(_, x)| **x != 0.0) {
                        add_scaled(&mut product, x, quadratic.col_as_slice(j));
                    }
                },
            );
        }
        product
    }

    fn conjugate_gradients(
        &self,
        preconditioner: &Preconditioner,
        mut residual: Vec<f64>,
        tolerance: f64,
    ) -> Vec<f64> {
        let (mut x, mut direction) = (vec![0.0; residual.len()], vec![0.0; residual.len()]);
        let (mut first, mut previous) = (None, f64::INFINITY);
        for _ in 0..CG_STEPS {
            let mut z = residual.clone();
            preconditioner.solve(&mut z);
            let size = dot(&residual, &z);
            if size <= tolerance * tolerance * *first.get_or_insert(size) {
                break;
            }
            direction = zip(&z, &direction, |z, p| z + size / previous * p);
            let mut response = self.smooth(&direction);
            for (k, weights) in &self.parts {
                add_scaled(
                    &mut response,
                    1.0,
                    &k.apply_transposed(&zip(&k.apply(&direction), weights, |s, w| s * w)),
                );
            }
            let alpha = size / dot(&direction, &response);
            if !(alpha > 0.0 && alpha.is_finite()) {
                break;
            }
            add_scaled(&mut x, alpha, &direction);
            add_scaled(&mut residual, -alpha, &response);
            previous = size;
        }
        x
    }
}
