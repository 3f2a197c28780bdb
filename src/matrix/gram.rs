//! The [passes](super::passes) that form a Gram matrix KᵀWK, or its triangular factor by QR.

use std::ops::Range;

use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::traits::RealField;
use faer::{Accum, Mat, MatRef, Par};

use super::{Compressed, Operator, Pick, Real, householder};
use crate::cost;
use crate::host::{self, ranges, subranges};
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
    let lower = BlockStructure::TriangularLower;
    let full = BlockStructure::Rectangular;
    matmul(gram, lower, Accum::Add, rows.transpose(), full, rows, full, faer::traits::math_utils::one(), par);
}

/// A square matrix, filled a column at a time.
pub(crate) fn square<T: RealField>(n: usize, fill: impl Fn(usize, &mut [T])) -> Mat<T> {
    let mut matrix = Mat::zeros(n, n);
    for j in 0..n {
        fill(j, matrix.col_as_slice_mut(j));
    }
    matrix
}

/// Copies the lower triangle to the upper.
pub(crate) fn mirror<T: Real>(matrix: &mut Mat<T>) {
    /// Columns that are read together, a cache line of each at a time.
    const STRIP: usize = 16;
    let n = matrix.nrows();
    let mut strip = Vec::new();
    for columns in ranges(n, STRIP) {
        strip.clear();
        for j in columns.clone() {
            strip.extend_from_slice(matrix.col_as_slice(j));
        }
        for i in columns.start..n {
            let above = &mut matrix.col_as_slice_mut(i)[columns.start..columns.end.min(i)];
            for (entry, column) in above.iter_mut().zip(strip.chunks(n)) {
                *entry = column[i];
            }
        }
    }
}

/// One thread's part of [`sum_grams`].
struct GramShare<T> {
    rows: Range<usize>,
    scratch: Vec<T>,
    /// What it has summed since that last moved to the total.
    gram: Option<Mat<T>>,
}

/// Adds a lower triangle to one in f64.
fn add_lower<T: Real>(total: &mut Mat<f64>, more: &Mat<T>) {
    for j in 0..total.ncols() {
        for (total, more) in total.col_as_slice_mut(j)[j..].iter_mut().zip(&more.col_as_slice(j)[j..]) {
            *total += more.widen();
        }
    }
}

/// Sums, in f64, the lower triangles that `add(gram, rows, scratch, par)` forms for chunks of `0..rows`.
pub(crate) fn sum_grams<T: RealField + Real>(
    rows: usize,
    n: usize,
    watch: &Watch,
    add: impl Fn(&mut Mat<T>, Range<usize>, &mut Vec<T>, Par) + Sync,
) -> Stoppable<Mat<f64>> {
    /// Rows that are summed in the matrix's own precision before the sum moves to f64.
    const RUN: usize = 32 * CHUNK;
    let flops = rows * n * n;
    let row_cost = (n * n * size_of::<T>()) as f64 / 8.0 * cost::FLOP;
    let is_private = n <= PRIVATE_ORDER;
    let share_len = if is_private { host::task_len(rows, flops / 32) } else { rows };
    let chunk_len = if is_private { CHUNK } else { piece_len(row_cost, CHUNK / 4).min(2 * CHUNK) };
    let par = if is_private { Par::Seq } else { host::parallelism(flops) };
    let piece_rows = piece_len(2.0 * row_cost, 1).next_multiple_of(chunk_len);

    let mut total = Mat::<f64>::zeros(n, n);
    let mut shares: Vec<GramShare<T>> =
        ranges(rows, share_len).map(|rows| GramShare { rows, scratch: Vec::new(), gram: None }).collect();
    // Runs and pieces count from the first row of each share.
    for run in ranges(share_len, RUN) {
        for piece in subranges(run, piece_rows) {
            watch.spend((shares.len() * piece.len()) as f64 * row_cost)?;
            host::run(shares.iter_mut(), |share| {
                let gram = share.gram.get_or_insert_with(|| Mat::zeros(n, n));
                let start = share.rows.start + piece.start;
                let end = share.rows.end.min(start + piece.len());
                for chunk in subranges(start..end, chunk_len) {
                    add(gram, chunk, &mut share.scratch, par);
                }
            });
        }
        for share in &mut shares {
            if let Some(gram) = share.gram.take() {
                add_lower(&mut total, &gram);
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
    for rows in ranges(b.nrows(), chunk) {
        let column = |j: usize| rows.clone().map(move |i| b[(i, j)]);
        let mut columns: Vec<f64> = (0..b.ncols()).flat_map(column).collect();
        householder::fold(triangle, &mut columns);
        watch.spend(rows.len() as f64 * row_cost)?;
    }
    Ok(())
}

/// One thread's part of [`Operator::triangle`].
struct TriangleShare<'s> {
    rows: &'s [usize],
    triangle: Mat<f64>,
    scratch: Vec<f64>,
}

/// Deals out the columns in turn: column j is number j / hands of hand j % hands.
fn deal_columns(matrix: &mut Mat<f64>, hands: usize) -> Vec<Vec<&mut [f64]>> {
    let mut dealt: Vec<Vec<&mut [f64]>> = (0..hands).map(|_| Vec::new()).collect();
    for (j, column) in matrix.col_iter_mut().enumerate() {
        dealt[j % hands].push(column.try_as_col_major_mut().expect("stored by columns").as_slice_mut());
    }
    dealt
}

/// Adds w·aaᵀ to `gram` for each `used` row a, or only its lower triangle. The number of tasks is a power of 2.
///
/// Each task looks at every entry, and adds those of its own columns, which alternate with the others'.
fn add_outer_products(
    rows: &Compressed<f64>,
    used: &[usize],
    weights: &[f64],
    lower_only: bool,
    tasks: usize,
    gram: &mut Mat<f64>,
) {
    host::run(deal_columns(gram, tasks).into_iter().enumerate(), |(task, mut columns)| {
        for &i in used {
            let span = rows.offsets[i]..rows.offsets[i + 1];
            for (place, (j, a)) in span.clone().zip(rows.row(i)) {
                if j & (tasks - 1) != task {
                    continue;
                }
                let column = &mut *columns[j >> tasks.ilog2()];
                let first = if lower_only { place } else { span.start };
                let weighted = weights[i] * a;
                for (&k, b) in rows.indices[first..span.end].iter().zip(&rows.values[first..span.end]) {
                    column[k as usize] += weighted * b;
                }
            }
        }
    });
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
        let m = rows.len();
        let n = self.columns();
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
            self.add_sparse_gram(weights, &mut gram, watch)?;
            return Ok(gram);
        }
        let used: Vec<usize> = (0..self.rows()).filter(|&i| weights[i] != 0.0).collect();
        sum_grams(used.len(), self.columns(), watch, |gram, chunk, scratch, par| {
            add_gram(gram, self.weighted_rows(&used[chunk], weights, self.matrix.by_rows, scratch), par);
        })
    }

    /// Adds Kᵀ·diag(weights)·K to a symmetric `gram`, for a sparse K.
    pub fn add_sparse_gram(&self, weights: &[f64], gram: &mut Mat<f64>, watch: &Watch) -> Stoppable<()> {
        /// Pairs of entries between two looks at the watch.
        const PIECE: usize = 1 << 23;
        let rows = self.to_rows();
        // With more pairs than it has entries, it is quicker to sum one triangle and copy it.
        let lower_only = self.shape().pairs() > (self.columns() as f64).powi(2);
        let used: Vec<usize> = (0..rows.rows()).filter(|&i| weights[i] != 0.0).collect();
        let mut first = 0;
        while first < used.len() {
            let mut end = first;
            let mut pairs = 0;
            let mut entries = 0;
            while end < used.len() && pairs < PIECE {
                let len = rows.row(used[end]).len();
                pairs += len * len;
                entries += len;
                end += 1;
            }
            // A task's share of the pairs must outweigh its look at every entry.
            let most_tasks = (pairs / (8 * entries + gram.ncols()).max(1)).max(1);
            let wanted_tasks = most_tasks.div_ceil(host::task_len(most_tasks, pairs / 2));
            let tasks = 1 << wanted_tasks.ilog2();
            add_outer_products(&rows, &used[first..end], weights, lower_only, tasks, gram);
            watch.spend(pairs as f64 * cost::SPARSE_ENTRY)?;
            first = end;
        }
        if lower_only {
            mirror(gram);
        }
        Ok(())
    }

    /// The square upper triangle R with RᵀR = KᵀWK, counting positive weights only.
    ///
    /// This never forms a product, so it loses half as many digits as Cholesky on the Gram matrix. Triangles of
    /// short runs of rows are merged in pairs, so the rounding grows only with the logarithm of their number.
    pub fn triangle(&self, weights: &[f64], watch: &Watch) -> Stoppable<Mat<f64>> {
        let used: Vec<usize> = (0..self.rows()).filter(|&i| weights[i] > 0.0).collect();
        let n = self.columns();
        let (row_cost, chunk) = folding(n);
        let run = (8 * n).max(4 * QR_CHUNK);
        // Triangles that wait for another of their level. One of level k holds 2ᵏ runs.
        let mut waiting: Vec<(u32, Mat<f64>)> = Vec::new();
        for wave in used.chunks(run * rayon::current_num_threads()) {
            let new_share = |rows| TriangleShare { rows, triangle: Mat::zeros(n, n), scratch: Vec::new() };
            let mut shares: Vec<_> = wave.chunks(run).map(new_share).collect();
            for piece in ranges(run.min(wave.len()), piece_len(row_cost, 1).next_multiple_of(chunk)) {
                watch.spend(piece.len() as f64 * row_cost)?;
                host::run(shares.iter_mut(), |share| {
                    let len = share.rows.len();
                    for rows in share.rows[piece.start.min(len)..piece.end.min(len)].chunks(chunk) {
                        self.weighted_rows(rows, weights, false, &mut share.scratch);
                        householder::fold(&mut share.triangle, &mut share.scratch);
                    }
                });
            }
            for TriangleShare { mut triangle, .. } in shares {
                let mut level = 0;
                while let Some((_, other)) = waiting.pop_if(|(other_level, _)| *other_level == level) {
                    fold_triangle(&mut triangle, other.as_ref(), watch)?;
                    level += 1;
                }
                waiting.push((level, triangle));
            }
        }
        let Some((_, mut triangle)) = waiting.pop() else { return Ok(Mat::zeros(n, n)) };
        for (_, other) in waiting.iter().rev() {
            fold_triangle(&mut triangle, other.as_ref(), watch)?;
        }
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
