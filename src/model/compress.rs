//! A tall squared loss equals, for every x, that of the n + 1 rows of the triangular factor of [A b].
//!
//! Forming that factor once, in f64, makes each later solve and certificate independent of m.

use std::sync::Arc;

use faer::Mat;

use crate::matrix::Matrix;
use crate::matrix::vector::{dot, zip};
use crate::problem::{Block, Form, Scalars, Term, Terms};
use crate::solver::dense::{cholesky, equilibrate, smallest_pivot};
use crate::solver::{Gram, suits_dense};

/// With squared pivots above this, the rounding in the factor stays far below any useful tolerance.
const SAFE_PIVOT: f64 = 1e-5;

pub(super) struct Compression {
    data: Block<'static>,
    b: Arc<Vec<f64>>,
    pub gram: Gram,
}

impl Compression {
    /// `None` unless the loss is squared, and the matrix dense, tall and well conditioned.
    pub fn new(form: &Form) -> Option<Self> {
        let (data, n) = (form.data(), form.columns());
        if !form.is_squared()
            || data.k.is_sparse()
            || form.rows() < 2 * (n + 1)
            || !suits_dense(&data.k, n, false)
        {
            return None;
        }
        let weights = data.weights();
        let weighted = zip(&weights, &form.b, |weight, b| weight * b);
        let (gram, mut last) = (data.k.gram(&weights), data.k.apply_transposed(&weighted));
        last.push(dot(&weighted, &form.b));
        let mut factor =
            Mat::from_fn(n + 1, n + 1, |i, j| if i.max(j) < n { gram[(i, j)] } else { last[i.min(j)] });
        let empty: Vec<bool> = (0..=n).map(|j| factor[(j, j)] == 0.0).collect();
        let scale = equilibrate(&mut factor);
        if !cholesky(&mut factor) || smallest_pivot(&factor) < SAFE_PIVOT {
            return None;
        }
        let column = |j: usize| {
            let (factor, unit) = (&factor, if empty[j] { 0.0 } else { scale[j].recip() });
            (0..=n).map(move |i| if i <= j { factor[(j, i)] * unit } else { 0.0 })
        };
        let k = Matrix::column_major(n + 1, n, (0..n).flat_map(column).collect::<Vec<f64>>()).ok()?.into();
        let data = Block {
            k,
            terms: Terms::Scalar(Scalars::uniform(Term::SQUARED)),
            scale: Arc::new(vec![1.0; n + 1]),
        };
        let gram = Gram { matrix: gram, scale: Arc::new(vec![1.0; n]) };
        Some(Compression { data, b: Arc::new(column(n).collect()), gram })
    }

    /// The same objective on the short rows. The form must have the loss and response that this was made from.
    pub fn apply<'a>(&self, mut form: Form<'a>) -> Form<'a> {
        (form.blocks[0], form.b) = (self.data.clone(), self.b.clone());
        form
    }
}
