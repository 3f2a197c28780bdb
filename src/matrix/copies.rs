//! The [passes](super::passes) that copy: some rows and columns, a scaled rectangle, or the transpose.

use super::dense_copy::{self, Axis};
use super::store::{Floats, Real};
use super::{Compressed, Matrix, Operator, Pick, sparse};
use crate::host::{self, ranges, subranges};

impl<'a> Operator<'a> {
    /// The picked rows and columns: a copy, unless everything is picked.
    pub fn select(&self, rows: &Pick, columns: &Pick) -> Operator<'a> {
        if rows.len() == self.rows() && columns.len() == self.columns() {
            return self.clone();
        }
        let stored = columns.below(self.matrix.columns());
        let (lines, positions) = self.matrix.orient(rows, &stored);
        let matrix = match &self.matrix.pattern {
            Some(pattern) => {
                self.reads.add(self.matrix.entries() / self.matrix.lines.max(1) * lines.len());
                let copy =
                    sparse::select::<f64>(&self.matrix, pattern, lines, positions, |_, _| 1.0).into_matrix();
                Matrix { by_rows: self.matrix.by_rows, ..copy }
            }
            None => {
                self.reads.add(lines.len() * positions.len());
                dense_copy::select(&self.matrix, lines, positions)
            }
        };
        let shift = if self.is_sparse() { None } else { Some(stored.gather(&self.shift)) };
        let has_ones = stored.len() < columns.len();
        Operator::new(matrix, shift, has_ones).counted_in(&self.reads)
    }

    /// Writes a rectangle of diag(scale.0)·K·diag(scale.1) to `out`, with the given row and column strides.
    ///
    /// One of the strides must be 1. For a sparse K, `out` must start as zeros.
    pub fn fill<U: Real>(
        &self,
        (rows, columns): (&Pick, &Pick),
        scale: (impl Fn(usize) -> f64, impl Fn(usize) -> f64),
        strides: (usize, usize),
        out: &mut [U],
    ) {
        let (row_scale, column_scale) = scale;
        let (row_stride, column_stride) = strides;
        if self.is_sparse() {
            let entries: Compressed<U> = self.compress(rows, columns, row_scale, column_scale, true);
            for i in 0..rows.len() {
                for (j, value) in entries.row(i) {
                    out[i * row_stride + j * column_stride] = value;
                }
            }
            return;
        }
        let stored = columns.below(self.matrix.columns());
        self.reads.add(rows.len() * stored.len());
        let scales =
            |pick: &Pick, scale: &dyn Fn(usize) -> f64| (0..pick.len()).map(|k| scale(pick.at(k))).collect();
        let down = Axis {
            pick: rows.clone(),
            shift: vec![0.0; rows.len()],
            scale: scales(rows, &row_scale),
            stride: row_stride,
        };
        let across = Axis {
            shift: stored.gather(&self.shift),
            scale: scales(&stored, &column_scale),
            pick: stored,
            stride: column_stride,
        };
        let (lines, positions) = self.matrix.orient(&down, &across);
        if across.pick.len() > 0 {
            dense_copy::fill(&self.matrix, lines, positions, out);
        }
        let has_ones = across.pick.len() < columns.len();
        if has_ones {
            let first = across.pick.len() * column_stride;
            let scaled_one = column_scale(self.matrix.columns());
            for (i, scale) in down.scale.iter().enumerate() {
                out[first + i * row_stride] = U::narrow(scale * scaled_one);
            }
        }
    }

    /// A rectangle of diag(row_scale)·K·diag(column_scale) in compressed rows, or else its transpose.
    pub fn compress<U: Real>(
        &self,
        rows: &Pick,
        columns: &Pick,
        row_scale: impl Fn(usize) -> f64,
        column_scale: impl Fn(usize) -> f64,
        by_rows: bool,
    ) -> Compressed<U> {
        let matrix = &self.matrix;
        let Some(pattern) = &matrix.pattern else {
            return self.to_sparse().compress(rows, columns, row_scale, column_scale, by_rows);
        };
        let n = matrix.columns();
        let stored = columns.below(n);
        let (lines, positions) = matrix.orient(rows, &stored);
        let mut copy: Compressed<U> = sparse::select(matrix, pattern, lines, positions, |line, position| {
            let (i, j) = matrix.orient(line, position);
            row_scale(i) * column_scale(j)
        });
        self.reads.add(copy.values.len());
        let has_ones = stored.len() < columns.len();
        if has_ones {
            let scaled_one = |k: usize| row_scale(rows.at(k)) * column_scale(n);
            if matrix.by_rows {
                let mut wider = Compressed::new(columns.len());
                wider.reserve(rows.len(), copy.values.len() + rows.len());
                for k in 0..rows.len() {
                    for (j, value) in copy.row(k) {
                        wider.push(j, value.widen());
                    }
                    wider.push(stored.len(), scaled_one(k));
                    wider.end_line();
                }
                copy = wider;
            } else {
                for k in 0..rows.len() {
                    copy.push(k, scaled_one(k));
                }
                copy.end_line();
            }
        }
        if by_rows == matrix.by_rows { copy } else { copy.transposed() }
    }

    /// A dense K as a sparse one, with its shift written out.
    fn to_sparse(&self) -> Operator<'static> {
        let rows = Compressed::scatter(self.rows(), self.matrix.columns(), |put| {
            self.for_each(|i, j, a| put(i, j, a - self.shift[j]))
        });
        Operator::new(rows.canonical().into_matrix(), None, self.ones)
    }

    /// A copy of K·diag(scale) in f32, by rows; unless K is sparse or is stored so already, or memory is short.
    pub fn narrowed(&self, scale: &[f64]) -> Option<Operator<'static>> {
        /// Rows that are copied at a time.
        const CHUNK: usize = 512;
        let m = self.rows();
        let n = self.columns();
        let bytes = size_of::<f32>() * m * n;
        let is_narrow_already = matches!(self.matrix.values.0, Floats::Single(_)) && self.matrix.by_rows;
        if self.is_sparse() || is_narrow_already || host::spare_memory(bytes) < bytes {
            return None;
        }
        let mut values = host::huge_zeros::<f32>(m * n);
        let step = host::task_len(m, m * n);
        host::run(ranges(m, step).zip(values.chunks_mut(step * n)), |(share, out)| {
            for (rows, out) in subranges(share, CHUNK).zip(out.chunks_mut(CHUNK * n)) {
                self.fill((&Pick::Range(rows), &Pick::all(n)), (|_| 1.0, |j| scale[j]), (n, 1), out);
            }
        });
        Some(Matrix { lines: m, width: n, by_rows: true, values: values.into(), pattern: None }.into())
    }

    /// All of K in compressed rows.
    pub fn to_rows(&self) -> Compressed<f64> {
        self.compress(&Pick::all(self.rows()), &Pick::all(self.columns()), |_| 1.0, |_| 1.0, true)
    }

    /// Kᵀ. A shift or a column of ones has to be written out first, which copies the matrix.
    pub fn transposed(&self) -> Operator<'a> {
        let m = self.rows();
        let n = self.columns();
        let matrix = if self.is_as_stored() {
            self.matrix.clone()
        } else if self.is_sparse() {
            self.to_rows().into_matrix()
        } else {
            let mut values = vec![0.0; m * n];
            self.fill((&Pick::all(m), &Pick::all(n)), (|_| 1.0, |_| 1.0), (n, 1), &mut values);
            Matrix { lines: m, width: n, by_rows: true, values: values.into(), pattern: None }
        };
        Operator::from(matrix.transposed()).counted_in(&self.reads)
    }
}
