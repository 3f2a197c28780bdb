//! The [passes](super::passes) that form a Gram matrix KᵀWK, or its triangular factor by QR.

use std::ops::Range;

use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::traits::RealField;
use faer::{Accum, Mat, MatRef, Par};

use super::{Operator, Pick, Real, householder};
use crate::cost;
use crate::host::{self, ranges};
use crate::watch::{Stoppable, Watch, piece_len};

/// Rows that are copied out and multiplied at a time.
const CHUNK: usize = 512;
/// Rows that QR takes at a time: few enough to stay in the cache.
const QR_CHUNK: usize = 192;
/// Up to this order each thread sums a Gram matrix of its own; beyond it they share each product.
const PRIVATE_ORDER: usize = 1536;

/// In which a Gram matrix is summed.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Precision {
    Single,
    Double,
}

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
    watch: &Watch,
    add: impl Fn(&mut Mat<T>, Range<usize>, &mut Vec<T>, Par) + Sync,
) -> Stoppable<Mat<f64>> {
    /// Rows that are summed in the matrix's own precision before the sum moves to f64.
    const RUN: usize = 32 * CHUNK;
    let (flops, row_cost) = (rows * n * n, (n * n * size_of::<T>()) as f64 / 8.0 * cost::FLOP);
    let (step, chunk, par) = if n <= PRIVATE_ORDER {
        (host::task_len(rows, flops / 32), CHUNK, Par::Seq)
    } else {
        (rows, piece_len(row_cost, CHUNK / 4).min(2 * CHUNK), host::parallelism(flops))
    };
    let mut total = Mat::<f64>::zeros(n, n);
    let mut shares: Vec<_> = ranges(rows, step).map(|share| (share, Vec::new(), None)).collect();
    for run in ranges(step, RUN) {
        for piece in ranges(run.len(), piece_len(2.0 * row_cost, 1).next_multiple_of(chunk)) {
            watch.spend((shares.len() * piece.len()) as f64 * row_cost)?;
            host::run(shares.iter_mut(), |(share, scratch, gram)| {
                let (gram, first) = (gram.get_or_insert_with(|| Mat::zeros(n, n)), run.start + piece.start);
                for c in ranges(piece.len().min(share.len().saturating_sub(first)), chunk) {
                    add(gram, share.start + first + c.start..share.start + first + c.end, scratch, par);
                }
            });
        }
        for gram in shares.iter_mut().filter_map(|share| share.2.take()) {
            for j in 0..n {
                let column = total.col_as_slice_mut(j)[j..].iter_mut();
                column.zip(&gram.col_as_slice(j)[j..]).for_each(|(total, share)| *total += share.widen());
            }
        }
    }
    mirror(&mut total);
    Ok(total)
}

/// What it costs to fold one row into a triangle of order n, and how many rows are folded at a time.
fn folding(n: usize) -> (f64, usize) {
    let row_cost = 2.0 * (n * n) as f64 * cost::SLOW_FLOP;
    (row_cost, piece_len(row_cost, 8).min(QR_CHUNK))
}

/// Updates a square upper triangle R so that RᵀR grows by BᵀB.
pub(crate) fn fold_triangle(triangle: &mut Mat<f64>, b: MatRef<f64>, watch: &Watch) -> Stoppable<()> {
    let (row_cost, chunk) = folding(b.ncols());
    ranges(b.nrows(), chunk).try_for_each(|rows| {
        let column = |j: usize| rows.clone().map(move |i| b[(i, j)]);
        householder::fold(triangle, &mut (0..b.ncols()).flat_map(column).collect::<Vec<f64>>());
        watch.spend(rows.len() as f64 * row_cost)
    })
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
    pub fn gram(&self, weights: &[f64], watch: &Watch) -> Stoppable<Mat<f64>> {
        if self.is_sparse() {
            let mut gram = Mat::zeros(self.columns(), self.columns());
            return self.add_sparse_gram(weights, &mut gram, watch).map(|()| gram);
        }
        let used: Vec<usize> = (0..self.rows()).filter(|&i| weights[i] != 0.0).collect();
        sum_grams((used.len(), self.columns()), watch, |gram, chunk, scratch, par| {
            add_gram(gram, self.weighted_rows(&used[chunk], weights, self.matrix.by_rows, scratch), par);
        })
    }

    /// Adds Kᵀ·diag(weights)·K to a symmetric `gram`, for a sparse K.
    pub fn add_sparse_gram(&self, weights: &[f64], gram: &mut Mat<f64>, watch: &Watch) -> Stoppable<()> {
        /// Pairs of entries between two looks at the watch.
        const PIECE: usize = 1 << 23;
        let rows = self.to_rows();
        // With more pairs than it has entries, it is quicker to sum one triangle and copy it.
        let is_halved = self.shape().pairs() > (self.columns() as f64).powi(2);
        let (used, mut first) = (Vec::from_iter((0..rows.rows()).filter(|&i| weights[i] != 0.0)), 0);
        while first < used.len() {
            let (mut end, mut pairs, mut entries) = (first, 0, 0);
            while end < used.len() && pairs < PIECE {
                let len = rows.row(used[end]).len();
                (end, pairs, entries) = (end + 1, pairs + len * len, entries + len);
            }
            // Each task looks at every entry, and adds those of its own columns, which alternate with the others'.
            let most = (pairs / (8 * entries + gram.ncols()).max(1)).max(1);
            let tasks: usize = 1 << most.div_ceil(host::task_len(most, pairs / 2)).ilog2();
            let mut shares: Vec<Vec<&mut [f64]>> = (0..tasks).map(|_| Vec::new()).collect();
            for (j, column) in gram.col_iter_mut().enumerate() {
                shares[j % tasks].extend(column.try_as_col_major_mut().map(|column| column.as_slice_mut()));
            }
            host::run(shares.into_iter().enumerate(), |(task, mut columns)| {
                for &i in &used[first..end] {
                    let span = rows.offsets[i]..rows.offsets[i + 1];
                    for (at, (j, a)) in
                        span.clone().zip(rows.row(i)).filter(|(_, (j, _))| j & (tasks - 1) == task)
                    {
                        let (column, others) = (
                            &mut *columns[j >> tasks.ilog2()],
                            if is_halved { at } else { span.start }..span.end,
                        );
                        let (weighted, entries) =
                            (weights[i] * a, rows.indices[others.clone()].iter().zip(&rows.values[others]));
                        entries.for_each(|(&k, b)| column[k as usize] += weighted * b);
                    }
                }
            });
            watch.spend(pairs as f64 * cost::SPARSE_ENTRY)?;
            first = end;
        }
        is_halved.then(|| mirror(gram));
        Ok(())
    }

    /// The square upper triangle R with RᵀR = KᵀWK, counting positive weights only.
    ///
    /// This never forms a product, so it loses half as many digits as Cholesky on the Gram matrix. Triangles of
    /// short runs of rows are merged in pairs, so the rounding grows only with the logarithm of their number.
    pub fn triangle(&self, weights: &[f64], watch: &Watch) -> Stoppable<Mat<f64>> {
        let used: Vec<usize> = (0..self.rows()).filter(|&i| weights[i] > 0.0).collect();
        let (n, (row_cost, chunk)) = (self.columns(), folding(self.columns()));
        let run = (8 * n).max(4 * QR_CHUNK);
        let mut merged: Vec<(u32, Mat<f64>)> = Vec::new();
        for wave in used.chunks(run * rayon::current_num_threads()) {
            let mut shares: Vec<_> =
                wave.chunks(run).map(|rows| (rows, Mat::zeros(n, n), Vec::new())).collect();
            for piece in ranges(run.min(wave.len()), piece_len(row_cost, 1).next_multiple_of(chunk)) {
                watch.spend(piece.len() as f64 * row_cost)?;
                host::run(shares.iter_mut(), |(rows, triangle, columns)| {
                    for rows in rows[piece.start.min(rows.len())..piece.end.min(rows.len())].chunks(chunk) {
                        self.weighted_rows(rows, weights, false, columns);
                        householder::fold(triangle, columns);
                    }
                });
            }
            for (_, mut triangle, _) in shares {
                let mut level = 0;
                while let Some((_, other)) = merged.pop_if(|(height, _)| *height == level) {
                    fold_triangle(&mut triangle, other.as_ref(), watch)?;
                    level += 1;
                }
                merged.push((level, triangle));
            }
        }
        let mut triangle = merged.pop().map_or_else(|| Mat::zeros(n, n), |last| last.1);
        merged.iter().rev().try_for_each(|(_, other)| fold_triangle(&mut triangle, other.as_ref(), watch))?;
        Ok(triangle)
    }
}

#[cfg(test)]
mod tests {
    use crate::matrix::{Matrix, Operator};

    #[test]
    fn a_sparse_gram_matrix_is_the_dense_one_on_any_number_of_threads() {
        let mut random = fastrand::Rng::with_seed(0);
        // The first has more pairs than one piece takes, and the second too few to sum only a triangle.
        for (m, n, share) in [(1200, 150, 0.7), (6, 700, 0.4)] {
            let values =
                Vec::from_iter((0..m * n).map(|_| if random.f64() < share { random.f64() } else { 0.0 }));
            let entries =
                Vec::from_iter((0..m * n).filter(|&k| values[k] != 0.0).map(|k| (k / n, k % n, values[k])));
            let weights = Vec::from_iter((0..m).map(|i| (i % 5) as f64));
            let gram = |a: Matrix| Operator::new(a, None, true).gram(&weights, &Default::default()).unwrap();
            let expected = gram(Matrix::row_major(m, n, &values).unwrap());
            for threads in [1, 3, 8] {
                let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
                let found = pool.install(|| gram(Matrix::from_triplets(m, n, &entries).unwrap()));
                assert!((found - &expected).norm_max() <= 1e-13 * expected.norm_max());
            }
        }
    }
}
