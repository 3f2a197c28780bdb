//! The [passes](super::passes) that copy: some rows and columns, a scaled rectangle, or the transpose.

use super::dense::{self, Side};
use super::store::{Floats, Real};
use super::{Compressed, Matrix, Operator, Pick, sparse};
use crate::host::{self, ranges};

impl<'a> Operator<'a> {
    /// The picked rows and columns: a copy, unless everything is picked.
    pub fn select(&self, rows: &Pick, columns: &Pick) -> Operator<'a> {
        if (rows.len(), columns.len()) == (self.rows(), self.columns()) {
            return self.clone();
        }
        let stored = columns.below(self.matrix.columns());
        let (lines, positions) = self.matrix.orient((rows, &stored));
        let matrix = match &self.matrix.pattern {
            Some(pattern) => {
                self.reads.add(self.matrix.entries() / self.matrix.lines.max(1) * lines.len());
                let copy =
                    sparse::select::<f64>(&self.matrix, pattern, lines, positions, |_, _| 1.0).into_matrix();
                Matrix { by_rows: self.matrix.by_rows, ..copy }
            }
            None => {
                self.reads.add(lines.len() * positions.len());
                dense::select(&self.matrix, lines, positions)
            }
        };
        let shift = (!self.is_sparse()).then(|| stored.gather(&self.shift));
        Operator::new(matrix, shift, stored.len() < columns.len()).counted_in(&self.reads)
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
        if self.is_sparse() {
            let entries: Compressed<U> = self.compress((rows, columns), scale, true);
            for i in 0..rows.len() {
                entries.row(i).for_each(|(j, value)| out[i * strides.0 + j * strides.1] = value);
            }
            return;
        }
        let stored = columns.below(self.matrix.columns());
        self.reads.add(rows.len() * stored.len());
        let scales =
            |pick: &Pick, scale: &dyn Fn(usize) -> f64| (0..pick.len()).map(|k| scale(pick.at(k))).collect();
        let down = Side {
            pick: rows.clone(),
            shift: vec![0.0; rows.len()],
            scale: scales(rows, &scale.0),
            stride: strides.0,
        };
        let across = Side {
            shift: stored.gather(&self.shift),
            scale: scales(&stored, &scale.1),
            pick: stored,
            stride: strides.1,
        };
        let (lines, positions) = self.matrix.orient((&down, &across));
        if across.pick.len() > 0 {
            dense::fill(&self.matrix, lines, positions, out);
        }
        if across.pick.len() < columns.len() {
            let (first, one) = (across.pick.len() * strides.1, scale.1(self.matrix.columns()));
            down.scale
                .iter()
                .enumerate()
                .for_each(|(i, scale)| out[first + i * strides.0] = U::narrow(scale * one));
        }
    }

    /// A rectangle of diag(scale.0)·K·diag(scale.1) in compressed rows, or else its transpose.
    pub fn compress<U: Real>(
        &self,
        (rows, columns): (&Pick, &Pick),
        scale: (impl Fn(usize) -> f64, impl Fn(usize) -> f64),
        by_rows: bool,
    ) -> Compressed<U> {
        let (matrix, n) = (&self.matrix, self.matrix.columns());
        let Some(pattern) = &matrix.pattern else {
            let sparse = Compressed::scatter(self.rows(), n, |put| {
                self.for_each(|i, j, a| put(i, j, a - self.shift[j]))
            });
            return Operator::new(sparse.canonical().into_matrix(), None, self.ones).compress(
                (rows, columns),
                scale,
                by_rows,
            );
        };
        let stored = columns.below(n);
        let (lines, positions) = matrix.orient((rows, &stored));
        let mut copy: Compressed<U> = sparse::select(matrix, pattern, lines, positions, |line, position| {
            let (i, j) = matrix.orient((line, position));
            scale.0(i) * scale.1(j)
        });
        self.reads.add(copy.values.len());
        if stored.len() < columns.len() {
            let one = |k: usize| scale.0(rows.at(k)) * scale.1(n);
            if matrix.by_rows {
                let mut wider = Compressed::new(columns.len());
                wider.reserve(rows.len(), copy.values.len() + rows.len());
                for k in 0..rows.len() {
                    copy.row(k).for_each(|(j, value)| wider.push(j, value.widen()));
                    wider.push(stored.len(), one(k));
                    wider.end_line();
                }
                copy = wider;
            } else {
                (0..rows.len()).for_each(|k| copy.push(k, one(k)));
                copy.end_line();
            }
        }
        if by_rows == matrix.by_rows { copy } else { copy.transposed() }
    }

    /// A copy of K·diag(scale) in f32, by rows; unless K is sparse or is stored so already, or memory is short.
    pub fn narrowed(&self, scale: &[f64]) -> Option<Operator<'static>> {
        /// Rows that are copied at a time.
        const CHUNK: usize = 512;
        let (m, n, is_single) =
            (self.rows(), self.columns(), matches!(self.matrix.values.0, Floats::Single(_)));
        if self.is_sparse() || (is_single && self.matrix.by_rows) || host::spare_memory(4 * m * n) < 4 * m * n
        {
            return None;
        }
        let (mut values, step) = (host::huge_zeros::<f32>(m * n), host::task_len(m, m * n));
        host::run(ranges(m, step).zip(values.chunks_mut(step * n)), |(share, out)| {
            for (rows, out) in ranges(share.len(), CHUNK).zip(out.chunks_mut(CHUNK * n)) {
                let rows = Pick::Range(share.start + rows.start..share.start + rows.end);
                self.fill((&rows, &Pick::all(n)), (|_| 1.0, |j| scale[j]), (n, 1), out);
            }
        });
        Some(Matrix { lines: m, width: n, by_rows: true, values: values.into(), pattern: None }.into())
    }

    /// All of K in compressed rows.
    pub fn to_rows(&self) -> Compressed<f64> {
        self.compress((&Pick::all(self.rows()), &Pick::all(self.columns())), (|_| 1.0, |_| 1.0), true)
    }

    /// Kᵀ. A shift or a column of ones has to be written out first, which copies the matrix.
    pub fn transposed(&self) -> Operator<'a> {
        let (m, n) = (self.rows(), self.columns());
        let matrix = if !self.ones && self.shift.iter().all(|&shift| shift == 0.0) {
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
