//! Gram matrices KᵀWK on the host, and their triangular factor by QR where they are ill-conditioned.

use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::traits::RealField;
use faer::{Accum, Mat, MatRef, Par};

use super::{Operator, Pick, Real, householder};
use crate::host::{self, ranges};

/// Rows that are copied out and multiplied at a time.
const CHUNK: usize = 512;
/// Rows that QR takes at a time: few enough to stay in the cache.
const QR_CHUNK: usize = 192;
/// Up to this order each thread sums a Gram matrix of its own; beyond it they share each product.
const PRIVATE_ORDER: usize = 1536;

/// Adds rowsᵀ·rows to the lower triangle of `gram`.
pub(crate) fn add_gram<T: RealField>(gram: &mut Mat<T>, rows: MatRef<T>, par: Par) {
    let (lower, full) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
    matmul(gram, lower, Accum::Add, rows.transpose(), full, rows, full, faer::traits::math_utils::one(), par);
}

/// A square matrix, filled a column at a time.
pub(crate) fn square<T: RealField>(n: usize, fill: impl Fn(usize, &mut [T])) -> Mat<T> {
    let mut matrix = Mat::zeros(n, n);
    (0..n).for_each(|j| fill(j, matrix.col_as_slice_mut(j)));
    matrix
}

/// Copies the lower triangle to the upper.
pub(crate) fn mirror<T: Real>(matrix: &mut Mat<T>) {
    /// Columns that are read together, a cache line of each at a time.
    const STRIP: usize = 16;
    let (n, mut strip) = (matrix.nrows(), Vec::new());
    for columns in ranges(n, STRIP) {
        strip.clear();
        columns.clone().for_each(|j| strip.extend_from_slice(matrix.col_as_slice(j)));
        for i in columns.start..n {
            let row = matrix.col_as_slice_mut(i)[columns.start..columns.end.min(i)].iter_mut();
            row.zip(strip.chunks(n)).for_each(|(entry, column)| *entry = column[i]);
        }
    }
}

/// Sums, in f64, the lower triangles that `add(gram, rows, scratch, par)` forms for chunks of `0..rows`.
pub(crate) fn sum_grams<T: RealField + Real>(
    (rows, n): (usize, usize),
    add: impl Fn(&mut Mat<T>, std::ops::Range<usize>, &mut Vec<T>, Par) + Sync,
) -> Mat<f64> {
    /// Chunks that are summed in the matrix's own precision before the sum moves to f64.
    const RUN: usize = 32;
    let flops = rows * n * n;
    let (step, chunk, par) = if n <= PRIVATE_ORDER {
        (host::task_len(rows, flops / 32), CHUNK, Par::Seq)
    } else {
        (rows, 2 * CHUNK, host::parallelism(flops))
    };
    let mut total = Mat::<f64>::zeros(n, n);
    let mut shares: Vec<_> = ranges(rows, step).map(|share| (share, Vec::new())).collect();
    for run in ranges(step, RUN * chunk) {
        let grams = host::run(shares.iter_mut(), |(share, scratch)| {
            let mut gram = Mat::zeros(n, n);
            let (first, len) = (share.start + run.start, run.end.min(share.len()).saturating_sub(run.start));
            ranges(len, chunk).for_each(|c| add(&mut gram, first + c.start..first + c.end, scratch, par));
            gram
        });
        for gram in grams {
            for j in 0..n {
                let column = total.col_as_slice_mut(j)[j..].iter_mut();
                column.zip(&gram.col_as_slice(j)[j..]).for_each(|(total, share)| *total += share.widen());
            }
        }
    }
    mirror(&mut total);
    total
}

impl Operator<'_> {
    /// The given rows of √W·K as a dense matrix in `scratch`.
    fn weighted_rows<'s>(
        &self,
        rows: &[usize],
        weights: &[f64],
        by_rows: bool,
        scratch: &'s mut Vec<f64>,
    ) -> MatRef<'s, f64> {
        let (m, n) = (rows.len(), self.columns());
        scratch.clear();
        scratch.resize(m * n, 0.0);
        let pick = match rows {
            [first, .., last] if last - first + 1 == m => Pick::Range(*first..last + 1),
            _ => Pick::List(rows),
        };
        let strides = if by_rows { (n, 1) } else { (1, m) };
        self.fill((&pick, &Pick::all(n)), (|i| weights[i].abs().sqrt(), |_| 1.0), strides, scratch);
        if by_rows {
            MatRef::from_row_major_slice(scratch, m, n)
        } else {
            MatRef::from_column_major_slice(scratch, m, n)
        }
    }

    /// Kᵀ·diag(weights)·K. Only a sparse K may have negative weights.
    pub fn gram(&self, weights: &[f64]) -> Mat<f64> {
        if self.is_sparse() {
            let mut gram = Mat::zeros(self.columns(), self.columns());
            self.add_sparse_gram(weights, &mut gram);
            return gram;
        }
        let used: Vec<usize> = (0..self.rows()).filter(|&i| weights[i] != 0.0).collect();
        sum_grams((used.len(), self.columns()), |gram, chunk, scratch, par| {
            add_gram(gram, self.weighted_rows(&used[chunk], weights, self.matrix.by_rows, scratch), par);
        })
    }

    /// Adds Kᵀ·diag(weights)·K to both triangles of `gram`, for a sparse K.
    pub fn add_sparse_gram(&self, weights: &[f64], gram: &mut Mat<f64>) {
        let rows = self.to_rows();
        for (i, &weight) in weights.iter().enumerate().filter(|(_, weight)| **weight != 0.0) {
            for (j, a) in rows.row(i) {
                let column = gram.col_as_slice_mut(j);
                rows.row(i).for_each(|(k, b)| column[k] += weight * a * b);
            }
        }
    }

    /// Updates the square upper triangle R so that RᵀR grows by KᵀWK, counting positive weights only.
    ///
    /// This never forms a product, so it loses half as many digits as Cholesky on the Gram matrix.
    pub fn fold_into_triangle(&self, weights: &[f64], triangle: &mut Mat<f64>) {
        let n = self.columns();
        let used: Vec<usize> = (0..self.rows()).filter(|&i| weights[i] > 0.0).collect();
        let shares =
            host::run(used.chunks(host::task_len(used.len(), used.len() * n * n / 8).max(2 * n)), |share| {
                let (mut own, mut columns) = (Mat::zeros(n, n), Vec::new());
                for rows in share.chunks(QR_CHUNK) {
                    self.weighted_rows(rows, weights, false, &mut columns);
                    householder::fold(&mut own, &mut columns);
                }
                own
            });
        for own in shares {
            householder::fold(
                triangle,
                &mut (0..n).flat_map(|j| own.col_as_slice(j)).copied().collect::<Vec<f64>>(),
            );
        }
    }
}
