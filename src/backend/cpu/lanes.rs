//! Products of a block of dense rows with many lanes, as matrix products.

use faer::linalg::matmul::matmul;
use faer::{Accum, MatMut, MatRef, Par};

use super::kernels::padded;

/// Rows in a block: with their products and weights, they stay in the second-level cache from one use to the next.
pub(super) const BLOCK_ROWS: usize = 192;

/// s = Kx, where x holds one padded lane after another, and s each row's lanes together.
pub(super) fn products(k: MatRef<f32>, x: &[f32], s: &mut [f32]) {
    let lanes = s.len() / k.nrows();
    let stride = padded(k.ncols());
    let x = MatRef::from_column_major_slice(x, stride, lanes).subrows(0, k.ncols());
    matmul(MatMut::from_row_major_slice_mut(s, k.nrows(), lanes), Accum::Replace, k, x, 1.0, Par::Seq);
}

/// sum += Kᵀc, in the same layouts.
pub(super) fn add_transposed(k: MatRef<f32>, c: &[f32], sum: &mut [f32]) {
    let lanes = c.len() / k.nrows();
    let stride = padded(k.ncols());
    let sum = MatMut::from_column_major_slice_mut(sum, stride, lanes).subrows_mut(0, k.ncols());
    matmul(sum, Accum::Add, k.transpose(), MatRef::from_row_major_slice(c, k.nrows(), lanes), 1.0, Par::Seq);
}
