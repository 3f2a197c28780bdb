//! Dense and sparse matrices, borrowed from the caller where possible.
//!
//! Storage is a list of *lines*: rows for a row-major or CSR matrix, columns otherwise. An entry's
//! place within its line is its *position*. Kernels speak only of lines and positions, so one of
//! each serves both orders.

#[cfg(feature = "gpu")]
mod bits;
mod bundle;
mod compressed;
mod copies;
mod dense;
mod dense_copy;
mod double;
mod exact;
mod exact_sum;
mod gram;
pub(crate) mod householder;
#[cfg(feature = "gpu")]
mod lines;
mod many;
mod merged;
mod moments;
mod operator;
pub(crate) mod panel;
mod passes;
mod pick;
mod scaled;
mod sparse;
mod store;
mod structured;
pub(crate) mod vector;

use nalgebra::DMatrix;
use nalgebra_sparse::{CscMatrix, CsrMatrix};

pub(crate) use compressed::Compressed;
pub(crate) use double::Double;
pub(crate) use exact_sum::ExactSum;
pub(crate) use gram::{Precision, add_gram, fold_triangle, mirror, square, sum_grams};
pub(crate) use many::BLOCK as MANY_BLOCK;
pub(crate) use moments::Moments;
pub(crate) use operator::{Operator, Reads};
pub(crate) use pick::Pick;
pub(crate) use scaled::{Identity, Scaled};
pub use store::{Indices, Values};
use store::{Integers, with_floats};
pub(crate) use store::{Real, Store};

use crate::error::{Error, Result, require_length};

/// A dense or sparse matrix in f32 or f64. It borrows its entries or shares them, so clones are cheap.
///
/// References to nalgebra's `DMatrix`, `CsrMatrix` and `CscMatrix` convert to it without a copy.
///
/// ```
/// use splitfit::Matrix;
///
/// let dense = Matrix::row_major(2, 3, &[1.0, 0.0, 2.0, 0.0, 3.0, 0.0])?;
/// let sparse = Matrix::csr(2, 3, &[0, 2, 3], &[0, 2, 1], &[1.0, 2.0, 3.0])?;
/// assert_eq!(dense.multiply(&[1.0, 1.0, 1.0])?, sparse.multiply(&[1.0, 1.0, 1.0])?);
/// # Ok::<(), splitfit::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Matrix<'a> {
    lines: usize,
    width: usize,
    by_rows: bool,
    values: Values<'a>,
    pattern: Option<Pattern<'a>>,
}

/// Where a sparse matrix has entries. Within a line, positions strictly increase.
#[derive(Clone, Debug)]
struct Pattern<'a> {
    offsets: Integers<'a>,
    positions: Integers<'a>,
}

impl<'a> Matrix<'a> {
    /// A dense matrix whose rows follow one another in `values`.
    pub fn row_major(rows: usize, columns: usize, values: impl Into<Values<'a>>) -> Result<Self> {
        let values = values.into();
        require_length(
            "number of matrix entries (rows times columns)",
            rows.saturating_mul(columns),
            values.len(),
        )?;
        Ok(Matrix { lines: rows, width: columns, by_rows: true, values, pattern: None })
    }

    /// A dense matrix whose columns follow one another in `values`.
    pub fn column_major(rows: usize, columns: usize, values: impl Into<Values<'a>>) -> Result<Self> {
        Ok(Self::row_major(columns, rows, values)?.transposed())
    }

    /// A sparse matrix in compressed rows: row i has the entries `offsets[i]..offsets[i + 1]`.
    ///
    /// Entries may be unsorted, and repeated ones are added; only then is the matrix copied.
    pub fn csr(
        rows: usize,
        columns: usize,
        offsets: impl Into<Indices<'a>>,
        column_indices: impl Into<Indices<'a>>,
        values: impl Into<Values<'a>>,
    ) -> Result<Self> {
        let pattern = Pattern { offsets: offsets.into().0, positions: column_indices.into().0 };
        sparse::checked(rows, columns, true, pattern, values.into())
    }

    /// A sparse matrix in compressed columns; otherwise as [`Matrix::csr`].
    pub fn csc(
        rows: usize,
        columns: usize,
        offsets: impl Into<Indices<'a>>,
        row_indices: impl Into<Indices<'a>>,
        values: impl Into<Values<'a>>,
    ) -> Result<Self> {
        let pattern = Pattern { offsets: offsets.into().0, positions: row_indices.into().0 };
        sparse::checked(columns, rows, false, pattern, values.into())
    }

    /// A sparse matrix from `(row, column, value)` entries in any order. Repeated entries are added.
    pub fn from_triplets(rows: usize, columns: usize, entries: &[(usize, usize, f64)]) -> Result<Self> {
        sparse::require_size(rows, columns)?;
        if let Some((row, column, _)) = entries.iter().find(|entry| entry.0 >= rows || entry.1 >= columns) {
            return Err(Error::Sparse(format!("entry ({row}, {column}) lies outside {rows} x {columns}")));
        }
        let unsorted = Compressed::scatter(rows, columns, |put| {
            for &(row, column, value) in entries {
                put(row, column, value);
            }
        });
        Ok(unsorted.canonical().into_matrix())
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        if self.by_rows { self.lines } else { self.width }
    }

    /// The number of columns.
    pub fn columns(&self) -> usize {
        if self.by_rows { self.width } else { self.lines }
    }

    /// The product with `x`, in f64.
    pub fn multiply(&self, x: &[f64]) -> Result<Vec<f64>> {
        require_length("length of x (one for each column)", self.columns(), x.len())?;
        Ok(Operator::from(self.clone()).apply(x))
    }

    pub(crate) fn is_sparse(&self) -> bool {
        self.pattern.is_some()
    }

    pub(crate) fn entries(&self) -> usize {
        self.values.len()
    }

    /// 4 in f32, and 8 in f64.
    pub(crate) fn entry_bytes(&self) -> usize {
        match self.values.0 {
            store::Floats::Single(_) => 4,
            store::Floats::Double(_) => 8,
        }
    }

    /// A copy that borrows nothing.
    pub(crate) fn copied(&self) -> Matrix<'static> {
        let owned = |Pattern { offsets, positions }: &Pattern| Pattern {
            offsets: offsets.to_owned(),
            positions: positions.to_owned(),
        };
        Matrix {
            lines: self.lines,
            width: self.width,
            by_rows: self.by_rows,
            values: with_floats!(&self.values.0, values => values.to_vec().into()),
            pattern: self.pattern.as_ref().map(owned),
        }
    }

    /// The transpose, which shares the entries.
    #[must_use]
    pub fn transposed(self) -> Self {
        Matrix { by_rows: !self.by_rows, ..self }
    }

    /// Puts what belongs to the rows and to the columns in the order (lines, positions), or back.
    fn orient<T>(&self, first: T, second: T) -> (T, T) {
        if self.by_rows { (first, second) } else { (second, first) }
    }

    /// Visits each stored entry as (row, column, value), in the order of storage.
    #[inline]
    pub fn for_each(&self, mut visit: impl FnMut(usize, usize, f64)) {
        let mut oriented = |line, position, value| {
            let (row, column) = self.orient(line, position);
            visit(row, column, value);
        };
        match &self.pattern {
            Some(pattern) => sparse::for_each(self, pattern, &Pick::all(self.lines), &mut oriented),
            None => with_floats!(&self.values.0, values => {
                for (line, entries) in values.chunks(self.width.max(1)).enumerate() {
                    for (position, &value) in entries.iter().enumerate() {
                        oriented(line, position, value.widen());
                    }
                }
            }),
        }
    }

    /// Names the first entry that is NaN or infinite, if there is one.
    pub(crate) fn require_finite(&self, what: &'static str) -> Result<()> {
        let mut first = None;
        self.for_each(|row, column, value| {
            if !value.is_finite() && first.is_none() {
                first = Some(Error::NotFinite { what, row, column: Some(column), value });
            }
        });
        first.map_or(Ok(()), Err)
    }
}

impl<'a> From<&Matrix<'a>> for Matrix<'a> {
    fn from(matrix: &Matrix<'a>) -> Self {
        matrix.clone()
    }
}

impl<'a, T: nalgebra::Scalar> From<&'a DMatrix<T>> for Matrix<'a>
where
    &'a [T]: Into<Values<'a>>,
{
    fn from(matrix: &'a DMatrix<T>) -> Self {
        let (width, lines) = matrix.shape();
        Matrix { lines, width, by_rows: false, values: matrix.as_slice().into(), pattern: None }
    }
}

impl<'a, T> From<&'a CsrMatrix<T>> for Matrix<'a>
where
    &'a [T]: Into<Values<'a>>,
{
    fn from(matrix: &'a CsrMatrix<T>) -> Self {
        sparse::from_nalgebra(matrix.pattern(), matrix.values().into())
    }
}

impl<'a, T> From<&'a CscMatrix<T>> for Matrix<'a>
where
    &'a [T]: Into<Values<'a>>,
{
    fn from(matrix: &'a CscMatrix<T>) -> Self {
        sparse::from_nalgebra(matrix.pattern(), matrix.values().into()).transposed()
    }
}
