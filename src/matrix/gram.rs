//! Gram matrices KᵀWK on the host, and their triangular factor by QR where they are ill-conditioned.

use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::traits::RealField;
use faer::{Accum, Mat, MatRef, Par};

use super::{Operator, Pick, Real};
use crate::host::{self, ranges};

/// Rows that are copied out and multiplied at a time.
const CHUNK: usize = 512;
/// Up to this order each thread sums a Gram matrix of its own; beyond it they share each product.
const PRIVATE_ORDER: usize = 1536;

/// Adds rowsᵀ·rows to the lower triangle of `gram`.
pub(crate) fn add_gram<T: RealField>(gram: &mut Mat<T>, rows: MatRef<T>, par: Par) {
    let (lower, full) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
    matmul(gram, lower, Accum::Add, rows.transpose(), full, rows, full, faer::traits::math_utils::one(), par);
}

/// Copies the lower triangle to the upper.
pub(crate) fn mirror<T: Copy>(matrix: &mut Mat<T>) {
    let n = matrix.nrows();
    for (rows, columns) in
        ranges(n, 32).flat_map(|rows| ranges(n, 32).map(move |columns| (rows.clone(), columns)))
    {
        for j in columns {
            (rows.start..rows.end.min(j)).for_each(|i| matrix[(i, j)] = matrix[(j, i)]);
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
    let mut shares = host::run(ranges(rows, step), |share| {
        let (mut total, mut scratch) = (Mat::<f64>::zeros(n, n), Vec::new());
        for run in ranges(share.len(), RUN * chunk) {
            let (first, mut gram) = (share.start + run.start, Mat::zeros(n, n));
            ranges(run.len(), chunk)
                .for_each(|c| add(&mut gram, first + c.start..first + c.end, &mut scratch, par));
            for j in 0..n {
                let column = total.col_as_slice_mut(j)[j..].iter_mut();
                column.zip(&gram.col_as_slice(j)[j..]).for_each(|(total, share)| *total += share.widen());
            }
        }
        total
    });
    let mut total = shares.pop().unwrap_or_else(|| Mat::zeros(n, n));
    shares.iter().for_each(|share| total += share);
    mirror(&mut total);
    total
}

impl Operator<'_> {
    /// The given rows of √W·K as a dense matrix in `scratch`, in whichever order is quicker to copy.
    fn weighted_rows<'s>(
        &self,
        rows: &[usize],
        weights: &[f64],
        scratch: &'s mut Vec<f64>,
    ) -> MatRef<'s, f64> {
        let (m, n) = (rows.len(), self.columns());
        scratch.clear();
        scratch.resize(m * n, 0.0);
        let pick = match rows {
            [first, .., last] if last - first + 1 == m => Pick::Range(*first..last + 1),
            _ => Pick::List(rows),
        };
        let strides = if self.matrix.by_rows { (n, 1) } else { (1, m) };
        self.fill((&pick, &Pick::all(n)), (|i| weights[i].abs().sqrt(), |_| 1.0), strides, scratch);
        if self.matrix.by_rows {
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
            add_gram(gram, self.weighted_rows(&used[chunk], weights, scratch), par);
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
        let (n, mut scratch) = (self.columns(), Vec::new());
        let used: Vec<usize> = (0..self.rows()).filter(|&i| weights[i] > 0.0).collect();
        for chunk in used.chunks((4 * n).max(4 * CHUNK)) {
            let mut stacked = Mat::zeros(n + chunk.len(), n);
            stacked.subrows_mut(0, n).copy_from(&*triangle);
            stacked.subrows_mut(n, chunk.len()).copy_from(self.weighted_rows(chunk, weights, &mut scratch));
            *triangle = stacked.qr().thin_R().to_owned();
        }
    }
}
