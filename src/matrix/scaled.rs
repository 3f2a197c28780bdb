//! The matrix that a backend iterates with, produced piece by piece in f32.

use std::ops::Range;
use std::sync::Arc;

use faer::{Accum, Mat, MatMut, Par};

use super::vector::{add_scaled, zip};
use super::{Compressed, Matrix, Operator, Pick, Real};
use crate::error::Result;
use crate::host::{self, ranges, subranges};
use crate::watch::{Stoppable, Watch};

/// Entries that are packed at a time, so that a transposing copy stays in the cache.
const CHUNK_ENTRIES: usize = 1 << 16;

/// diag(rows)·K·diag(columns)·T, or the same with Kᵀ in place of K. The basis T is optional.
#[derive(Clone, Debug)]
pub(crate) struct Scaled<'a> {
    pub operator: Operator<'a>,
    pub transposed: bool,
    pub row_scale: Arc<Vec<f64>>,
    pub column_scale: Arc<Vec<f64>>,
    /// For a dense K only.
    pub basis: Option<Arc<Mat<f64>>>,
    /// The only rows of a dense K that count, in a matrix that is packed for its Gram matrix and for nothing else.
    pub only_rows: Option<Arc<[usize]>>,
}

/// Tells a matrix and its clones from all others, without reading or borrowing its entries.
///
/// It compares the addresses of the matrix's parts, and holds them so that none is used again.
pub(crate) struct Identity {
    /// Each operator has its own, which only its clones share.
    shift: Arc<Vec<f64>>,
    transposed: bool,
    row_scale: Arc<Vec<f64>>,
    column_scale: Arc<Vec<f64>>,
    basis: Option<Arc<Mat<f64>>>,
}

impl PartialEq for Identity {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.shift, &other.shift)
            && self.transposed == other.transposed
            && Arc::ptr_eq(&self.row_scale, &other.row_scale)
            && Arc::ptr_eq(&self.column_scale, &other.column_scale)
            && self.basis.as_ref().map(Arc::as_ptr) == other.basis.as_ref().map(Arc::as_ptr)
    }
}

impl Scaled<'static> {
    /// A copy of a symmetric matrix, unscaled.
    pub fn symmetric<T: Real>(matrix: &Mat<T>) -> Result<Self> {
        let n = matrix.nrows();
        let mut values = Vec::with_capacity(n * n);
        for j in 0..n {
            values.extend(matrix.col_as_slice(j).iter().map(|value| value.widen() as f32));
        }
        Matrix::row_major(n, n, values).map(Scaled::plain)
    }
}

impl<'a> Scaled<'a> {
    pub fn plain(matrix: Matrix<'a>) -> Self {
        let row_scale = Arc::new(vec![1.0; matrix.rows()]);
        let column_scale = Arc::new(vec![1.0; matrix.columns()]);
        Scaled {
            operator: matrix.into(),
            transposed: false,
            row_scale,
            column_scale,
            basis: None,
            only_rows: None,
        }
    }

    /// For a matrix that has all its rows.
    pub fn identity(&self) -> Identity {
        debug_assert!(self.only_rows.is_none());
        Identity {
            shift: self.operator.shift.clone(),
            transposed: self.transposed,
            row_scale: self.row_scale.clone(),
            column_scale: self.column_scale.clone(),
            basis: self.basis.clone(),
        }
    }

    pub fn rows(&self) -> usize {
        self.only_rows.as_ref().map_or(self.row_scale.len(), |rows| rows.len())
    }

    pub fn columns(&self) -> usize {
        self.basis.as_ref().map_or(self.column_scale.len(), |basis| basis.ncols())
    }

    pub fn is_sparse(&self) -> bool {
        self.operator.is_sparse()
    }

    /// Puts what belongs to the rows and to the columns of this matrix in the operator's order.
    fn orient<T>(&self, of_rows: T, of_columns: T) -> (T, T) {
        if self.transposed { (of_columns, of_rows) } else { (of_rows, of_columns) }
    }

    pub(super) fn picked(&self, rows: Range<usize>) -> Pick<'_> {
        match &self.only_rows {
            Some(only) => Pick::List(&only[rows]),
            None => Pick::Range(rows),
        }
    }

    /// Writes a rectangle of the matrix, before any change of basis, with the given strides.
    fn fill<U: Real>(
        &self,
        rows: Range<usize>,
        columns: Range<usize>,
        row_stride: usize,
        column_stride: usize,
        out: &mut [U],
    ) {
        let (rows, columns) = self.orient(self.picked(rows), Pick::Range(columns));
        let (row_scale, column_scale) = self.orient(&self.row_scale, &self.column_scale);
        let strides = self.orient(row_stride, column_stride);
        self.operator.fill((&rows, &columns), (|i| row_scale[i], |j| column_scale[j]), strides, out);
    }

    /// Whether whole columns, rather than rows, can be copied out without transposing.
    pub fn prefers_columns(&self) -> bool {
        self.basis.is_none() && self.operator.is_stored_by_rows() == self.transposed
    }

    /// Writes some rows of a dense matrix column by column. There must be no basis.
    pub fn pack_columns(&self, rows: Range<usize>, out: &mut [f32]) {
        self.fill(rows.clone(), 0..self.columns(), 1, rows.len(), out);
    }

    /// Writes a rectangle of a dense matrix row by row, `stride` apart, on this thread.
    pub fn pack_serial(&self, rows: Range<usize>, columns: Range<usize>, stride: usize, out: &mut [f32]) {
        /// Rows that are packed at a time at least, so that stored columns are read in long runs.
        const FEWEST_ROWS: usize = 512;
        let step = (CHUNK_ENTRIES / stride).max(FEWEST_ROWS);
        for (chunk, out) in subranges(rows, step).zip(out.chunks_mut(step * stride)) {
            let Some(basis) = &self.basis else {
                self.fill(chunk, columns.clone(), stride, 1, out);
                continue;
            };
            let m = chunk.len();
            let n = basis.nrows();
            let mut plain = vec![0.0; m * n];
            let mut turned = vec![0.0; m * columns.len()];
            self.fill(chunk, 0..n, n, 1, &mut plain);
            faer::linalg::matmul::matmul(
                MatMut::from_row_major_slice_mut(&mut turned, m, columns.len()),
                Accum::Replace,
                faer::MatRef::from_row_major_slice(&plain, m, n),
                basis.subcols(columns.start, columns.len()),
                1.0,
                Par::Seq,
            );
            for (out, row) in out.chunks_mut(stride).zip(turned.chunks(columns.len())) {
                for (out, &value) in out.iter_mut().zip(row) {
                    *out = value as f32;
                }
            }
        }
    }

    /// As [`pack_serial`](Self::pack_serial), on all threads.
    pub fn pack(&self, rows: Range<usize>, columns: Range<usize>, stride: usize, out: &mut [f32]) {
        let step = host::task_len(rows.len(), rows.len() * stride);
        host::run(subranges(rows, step).zip(out.chunks_mut(step * stride)), |(share, out)| {
            self.pack_serial(share, columns.clone(), stride, out);
        });
    }

    /// A rectangle of a sparse matrix in compressed rows, or else its transpose.
    pub fn compress(&self, rows: Range<usize>, columns: Range<usize>, by_rows: bool) -> Compressed<f32> {
        let (rows, columns) = self.orient(Pick::Range(rows), Pick::Range(columns));
        let (row_scale, column_scale) = self.orient(&self.row_scale, &self.column_scale);
        self.operator.compress(
            &rows,
            &columns,
            |i| row_scale[i],
            |j| column_scale[j],
            by_rows != self.transposed,
        )
    }

    /// The number of entries in each row of a sparse matrix.
    #[cfg(feature = "gpu")]
    pub fn row_lengths(&self) -> Vec<usize> {
        self.operator.lengths(!self.transposed)
    }

    /// The matrix, before any column scaling or change of basis, as an operator with its row weights.
    pub fn unscaled(&self) -> (Operator<'_>, Vec<f64>) {
        let weights = self.row_scale.iter().map(|scale| scale * scale).collect();
        let operator = if self.transposed { self.operator.transposed() } else { self.operator.clone() };
        (operator, weights)
    }

    /// The diagonal of the Gram matrix. There must be no basis.
    pub fn column_squares(&self) -> Vec<f64> {
        if !self.transposed || self.is_sparse() {
            let (operator, weights) = self.unscaled();
            return zip(&operator.column_squares(&weights), &self.column_scale, |square, c| square * c * c);
        }
        // Transposing a centred matrix would copy it, so its rows are packed a few at a time instead.
        let m = self.rows();
        let n = self.columns();
        let shares =
            host::run(ranges(m, host::task_len(m, m * n)), |share| self.packed_column_squares(share));
        let mut squares = vec![0.0; n];
        for share in &shares {
            add_scaled(&mut squares, 1.0, share);
        }
        squares
    }

    /// Each column's sum of squares over some rows, from its entries in f32.
    fn packed_column_squares(&self, rows: Range<usize>) -> Vec<f64> {
        /// Rows that are packed at a time at least, which share the work of looking up the columns' scales.
        const FEWEST_ROWS: usize = 16;
        let n = self.columns();
        let step = (CHUNK_ENTRIES / n).max(FEWEST_ROWS);
        let mut squares = vec![0.0; n];
        let mut packed = vec![0.0; step * n];
        for chunk in subranges(rows, step) {
            self.pack_serial(chunk.clone(), 0..n, n, &mut packed);
            for row in packed.chunks(n).take(chunk.len()) {
                for (square, &entry) in squares.iter_mut().zip(row) {
                    *square += f64::from(entry).powi(2);
                }
            }
        }
        squares
    }

    /// The Gram matrix of a sparse matrix with its diagonal, if it is about as sparse.
    pub fn sparse_gram(&self) -> Option<(Scaled<'static>, Vec<f64>)> {
        /// Pairs of entries that share a row, for each entry.
        const PAIRS: usize = 4;
        let columns = self.compress(0..self.rows(), 0..self.columns(), false);
        let squares = |j: usize| columns.row(j).map(|(_, entry)| f64::from(entry).powi(2)).sum();
        let gram = columns.outer_square(PAIRS * columns.values.len())?;
        let diagonal = (0..columns.rows()).map(squares).collect();
        Some((Scaled::plain(gram.into_matrix()), diagonal))
    }

    /// The Gram matrix in f64, before any change of basis.
    pub fn gram(&self, watch: &Watch) -> Stoppable<Mat<f64>> {
        let (operator, weights) = self.unscaled();
        let mut gram = operator.gram(&weights, watch)?;
        for (j, column) in self.column_scale.iter().enumerate() {
            for (entry, row) in gram.col_as_slice_mut(j).iter_mut().zip(self.column_scale.iter()) {
                *entry *= row * column;
            }
        }
        Ok(gram)
    }
}
