//! A matrix as the solver sees it: columns centred, and a column of ones appended, without a copy.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use super::dense::{self, Side};
use super::store::Real;
use super::vector::add_scaled;
use super::{Compressed, Matrix, sparse};

/// Some of the rows or columns of a matrix, in increasing order.
#[derive(Clone, Debug)]
pub(crate) enum Pick<'p> {
    Range(Range<usize>),
    List(&'p [usize]),
}

impl<'p> Pick<'p> {
    pub fn all(len: usize) -> Self {
        Pick::Range(0..len)
    }

    /// A list out of `len`, as a range if it leaves nothing out.
    pub fn among(list: &'p [usize], len: usize) -> Self {
        if list.len() == len { Pick::all(len) } else { Pick::List(list) }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        match self {
            Pick::Range(range) => range.len(),
            Pick::List(list) => list.len(),
        }
    }

    #[inline(always)]
    pub fn at(&self, k: usize) -> usize {
        match self {
            Pick::Range(range) => range.start + k,
            Pick::List(list) => list[k],
        }
    }

    pub fn gather<T: Copy>(&self, values: &[T]) -> Vec<T> {
        (0..self.len()).map(|k| values[self.at(k)]).collect()
    }

    /// The picks below `end`.
    fn below(&self, end: usize) -> Self {
        match self {
            Pick::Range(range) => Pick::Range(range.start.min(end)..range.end.min(end)),
            Pick::List(list) => Pick::List(&list[..list.partition_point(|&pick| pick < end)]),
        }
    }
}

/// For each column, over its deviations d from a shift: Σ w·d, Σ w·d² and Σ |d|.
#[derive(Clone, Debug)]
pub(crate) struct Moments {
    pub sums: Vec<f64>,
    pub squares: Vec<f64>,
    pub sizes: Vec<f64>,
}

impl Moments {
    pub(super) fn zeros(columns: usize) -> Self {
        Moments { sums: vec![0.0; columns], squares: vec![0.0; columns], sizes: vec![0.0; columns] }
    }

    #[inline(always)]
    pub(super) fn of(deviation: f64, weight: f64) -> [f64; 3] {
        [weight * deviation, weight * deviation * deviation, deviation.abs()]
    }

    #[inline(always)]
    pub(super) fn add(&mut self, column: usize, [sum, square, size]: [f64; 3]) {
        self.sums[column] += sum;
        self.squares[column] += square;
        self.sizes[column] += size;
    }

    pub(super) fn total(columns: usize, shares: impl Iterator<Item = Moments>) -> Self {
        let join = |mut total: Moments, share: Moments| {
            add_scaled(&mut total.sums, 1.0, &share.sums);
            add_scaled(&mut total.squares, 1.0, &share.squares);
            add_scaled(&mut total.sizes, 1.0, &share.sizes);
            total
        };
        shares.reduce(join).unwrap_or_else(|| Moments::zeros(columns))
    }
}

/// K = [A − 1·shiftᵀ, 1], where the last column is optional. Only a dense A is shifted.
#[derive(Clone, Debug)]
pub(crate) struct Operator<'a> {
    pub(super) matrix: Matrix<'a>,
    shift: Arc<Vec<f64>>,
    ones: bool,
    /// Entries of `matrix` that have been read through this operator and its clones.
    reads: Arc<AtomicU64>,
    /// The most columns that a row spans, once that has been asked.
    span: Arc<OnceLock<usize>>,
}

impl<'a> From<Matrix<'a>> for Operator<'a> {
    fn from(matrix: Matrix<'a>) -> Self {
        Operator::new(matrix, None, false)
    }
}

impl From<Compressed<f64>> for Operator<'_> {
    fn from(rows: Compressed<f64>) -> Self {
        rows.into_matrix().into()
    }
}

impl<'a> Operator<'a> {
    pub fn new(matrix: Matrix<'a>, shift: Option<Vec<f64>>, ones: bool) -> Self {
        let shift = if matrix.is_sparse() {
            Vec::new()
        } else {
            shift.unwrap_or_else(|| vec![0.0; matrix.columns()])
        };
        Operator { matrix, shift: Arc::new(shift), ones, reads: Arc::default(), span: Arc::default() }
    }

    pub fn rows(&self) -> usize {
        self.matrix.rows()
    }

    pub fn columns(&self) -> usize {
        self.matrix.columns() + usize::from(self.ones)
    }

    pub fn entries(&self) -> usize {
        self.matrix.entries() + usize::from(self.ones) * self.rows()
    }

    pub fn is_sparse(&self) -> bool {
        self.matrix.is_sparse()
    }

    pub fn has_ones(&self) -> bool {
        self.ones
    }

    /// What is subtracted from each column of A; empty for a sparse one.
    pub fn shift(&self) -> &[f64] {
        &self.shift
    }

    /// How many times over the entries have been read.
    pub fn passes(&self) -> f64 {
        self.reads.load(Ordering::Relaxed) as f64 / self.matrix.entries().max(1) as f64
    }

    fn count(&self, entries: usize) {
        self.reads.fetch_add(entries as u64, Ordering::Relaxed);
    }

    /// (Kx, Kᵀy) in one pass. A product that is not asked for comes back empty.
    pub fn products(&self, x: Option<&[f64]>, y: Option<&[f64]>) -> (Vec<f64>, Vec<f64>) {
        let (matrix, n) = (&self.matrix, self.matrix.columns());
        let (across, along) = matrix.orient((y, x.map(|x| &x[..n])));
        // A line that is only added in, with a zero weight, is skipped.
        let touched = match (along, across) {
            (None, Some(weights)) => weights.iter().filter(|&&weight| weight != 0.0).count(),
            _ => matrix.lines,
        };
        self.count((matrix.entries() as f64 * touched as f64 / matrix.lines.max(1) as f64) as usize);
        let (mut kx, mut kty) = matrix.orient(match &matrix.pattern {
            Some(pattern) => sparse::products(matrix, pattern, along, across),
            None => dense::products(matrix, &self.shift, along, across),
        });
        if let (true, Some(x)) = (self.ones, x) {
            kx.iter_mut().for_each(|value| *value += x[n]);
        }
        if let (true, Some(y)) = (self.ones, y) {
            kty.push(y.chunks(256).map(|chunk| chunk.iter().sum::<f64>()).sum());
        }
        (kx, kty)
    }

    pub fn apply(&self, x: &[f64]) -> Vec<f64> {
        if x[..self.matrix.columns()].iter().all(|&x| x == 0.0) {
            return vec![if self.ones { x[x.len() - 1] } else { 0.0 }; self.rows()];
        }
        self.products(Some(x), None).0
    }

    pub fn apply_transposed(&self, y: &[f64]) -> Vec<f64> {
        self.products(None, Some(y)).1
    }

    /// The moments of the columns of A about the shift.
    pub fn moments(&self, weights: Option<&[f64]>) -> Moments {
        self.count(self.matrix.entries());
        match &self.matrix.pattern {
            Some(pattern) => sparse::moments(&self.matrix, pattern, weights),
            None => dense::moments(&self.matrix, &self.shift, weights),
        }
    }

    /// The diagonal of Kᵀ·diag(weights)·K.
    pub fn column_squares(&self, weights: &[f64]) -> Vec<f64> {
        let mut squares = self.moments(Some(weights)).squares;
        squares.extend(self.ones.then(|| weights.iter().sum::<f64>()));
        squares
    }

    /// Kᵀ. A shift or a column of ones has to be written out first, which copies the matrix.
    pub fn transposed(&self) -> Operator<'a> {
        let (m, n) = (self.rows(), self.columns());
        if !self.ones && self.shift.iter().all(|&shift| shift == 0.0) {
            return Operator { reads: self.reads.clone(), ..self.matrix.clone().transposed().into() };
        }
        if self.is_sparse() {
            return self.to_rows().into_matrix().transposed().into();
        }
        let mut values = vec![0.0; m * n];
        self.fill((&Pick::all(m), &Pick::all(n)), (|_| 1.0, |_| 1.0), (n, 1), &mut values);
        Matrix { lines: m, width: n, by_rows: false, values: values.into(), pattern: None }.into()
    }

    /// |K|·|x|, for an operator that is neither shifted nor extended.
    pub fn apply_absolute(&self, x: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; self.rows()];
        self.matrix.for_each(|i, j, a| sums[i] += (a * x[j]).abs());
        sums
    }

    /// A dense A shifted by one of its own rows, which makes a constant column exactly zero.
    pub fn about_row(matrix: Matrix<'a>, row: usize) -> Self {
        let shift = (!matrix.is_sparse()).then(|| dense::row(&matrix, row));
        Operator::new(matrix, shift, false)
    }

    /// The picked rows and columns: a copy, unless everything is picked.
    pub fn select(&self, rows: &Pick, columns: &Pick) -> Operator<'a> {
        if (rows.len(), columns.len()) == (self.rows(), self.columns()) {
            return self.clone();
        }
        let stored = columns.below(self.matrix.columns());
        let (lines, positions) = self.matrix.orient((rows, &stored));
        let matrix = match &self.matrix.pattern {
            Some(pattern) => {
                self.count(self.matrix.entries() / self.matrix.lines.max(1) * lines.len());
                let copy =
                    sparse::select::<f64>(&self.matrix, pattern, lines, positions, |_, _| 1.0).into_matrix();
                Matrix { by_rows: self.matrix.by_rows, ..copy }
            }
            None => {
                self.count(lines.len() * positions.len());
                dense::select(&self.matrix, lines, positions)
            }
        };
        let shift = (!self.is_sparse()).then(|| stored.gather(&self.shift));
        Operator::new(matrix, shift, stored.len() < columns.len())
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
        self.count(rows.len() * stored.len());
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
                matrix.for_each(|i, j, a| put(i, j, a - self.shift[j]))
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
        self.count(copy.values.len());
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

    /// All of K in compressed rows.
    pub fn to_rows(&self) -> Compressed<f64> {
        self.compress((&Pick::all(self.rows()), &Pick::all(self.columns())), (|_| 1.0, |_| 1.0), true)
    }

    /// The most columns that a row of a sparse K spans, if that is at most `widest`.
    pub fn bandwidth(&self, widest: usize) -> Option<usize> {
        if !self.is_sparse() || self.ones || self.entries() > widest * self.rows() {
            return None;
        }
        // In either order of storage, a row's first column is seen first.
        let width = *self.span.get_or_init(|| {
            let (mut first, mut width) = (vec![u32::MAX; self.rows()], 1);
            self.matrix.for_each(|i, j, _| {
                first[i] = first[i].min(j as u32);
                width = width.max(j + 1 - first[i] as usize);
            });
            width
        });
        (width <= widest).then_some(width)
    }

    pub fn is_stored_by_rows(&self) -> bool {
        self.matrix.by_rows
    }

    /// The number of entries in each row of a sparse K, or else in each column.
    pub fn lengths(&self, of_rows: bool) -> Vec<usize> {
        let mut lengths = vec![usize::from(self.ones); self.rows()];
        if !of_rows {
            lengths = vec![0; self.matrix.columns()];
            lengths.extend(self.ones.then_some(self.rows()));
        }
        self.matrix.for_each(|i, j, _| lengths[if of_rows { i } else { j }] += 1);
        lengths
    }
}
