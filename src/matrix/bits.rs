//! A dense matrix's entries in the caller's own bits, for a device to hold.

use std::borrow::Cow;
use std::ops::Range;

use super::store::with_floats;
use super::{Matrix, Operator, Pick};

/// Rows that are turned at a time, so that the lines which they are written to stay in the cache.
const TURNED_ROWS: usize = 64;

fn turned<T: bytemuck::Pod>(by_columns: &[T], height: usize, rows: Range<usize>) -> Vec<u8> {
    let n = by_columns.len() / height;
    let mut bytes = vec![0; size_of::<T>() * n * rows.len()];
    for (first, block) in rows.step_by(TURNED_ROWS).zip(bytes.chunks_mut(size_of::<T>() * n * TURNED_ROWS)) {
        for (j, column) in by_columns.chunks(height).enumerate() {
            for (row, entry) in block.chunks_exact_mut(size_of::<T>() * n).zip(&column[first..]) {
                row[size_of::<T>() * j..][..size_of::<T>()].copy_from_slice(bytemuck::bytes_of(entry));
            }
        }
    }
    bytes
}

impl Matrix<'_> {
    /// Some rows, one after another.
    pub(crate) fn bytes_of_rows(&self, rows: Range<usize>) -> Cow<'_, [u8]> {
        with_floats!(&self.values.0, values => {
            if self.by_rows {
                Cow::Borrowed(bytemuck::cast_slice(&values[self.width * rows.start..self.width * rows.end]))
            } else {
                Cow::Owned(turned(values, self.width, rows))
            }
        })
    }

    /// Some columns of a dense matrix, as the runs of bytes that they lie in: one for each row, or else for each column.
    pub(crate) fn runs_of_columns(&self, columns: Range<usize>) -> Vec<&[u8]> {
        with_floats!(&self.values.0, values => {
            let lines = values.chunks(self.width);
            if self.by_rows {
                lines.map(|row| bytemuck::cast_slice(&row[columns.clone()])).collect()
            } else {
                lines.skip(columns.start).take(columns.len()).map(bytemuck::cast_slice).collect()
            }
        })
    }

    pub(crate) fn lies_by_rows(&self) -> bool {
        self.by_rows
    }

    /// Any rows, in increasing order, one after another and with their zeros.
    pub(crate) fn dense_rows(&self, rows: &[usize]) -> Vec<f64> {
        let n = self.columns();
        let mut entries = vec![0.0; rows.len() * n];
        let whole = Operator::from(self.clone());
        whole.fill((&Pick::List(rows), &Pick::all(n)), (|_| 1.0, |_| 1.0), (n, 1), &mut entries);
        entries
    }
}
