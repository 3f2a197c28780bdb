//! An owned sparse matrix in compressed rows, for the copies that the solver makes.

use std::ops::Add;

use super::store::Real;
use super::{Indices, Matrix, Pattern, Values};
use crate::host::{huge_zeros, prefer_huge_pages, prefetch};

/// Entries are fetched this far ahead, since the scattered reads between them hide their order from the processor.
const AHEAD: usize = 512;

/// Σ term(position, value) over the entries of a line, in four sums that do not wait for one another.
#[inline(always)]
pub(super) fn sum_over<I: Copy, T: Copy, S: Copy + Default + Add<Output = S>>(
    positions: &[I],
    values: &[T],
    term: impl Fn(I, T) -> S,
) -> S {
    let (position_chunks, last_positions) = positions.as_chunks::<4>();
    let (value_chunks, last_values) = values.as_chunks::<4>();
    let mut sums = [S::default(); 4];
    for (p, a) in position_chunks.iter().zip(value_chunks) {
        prefetch(p, AHEAD);
        prefetch(a, AHEAD);
        for k in 0..4 {
            sums[k] = sums[k] + term(p[k], a[k]);
        }
    }
    let sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    last_positions.iter().zip(last_values).fold(sum, |sum, (&p, &a)| sum + term(p, a))
}

#[derive(Clone, Debug)]
pub(crate) struct Compressed<T> {
    pub columns: usize,
    pub offsets: Vec<usize>,
    pub indices: Vec<u32>,
    pub values: Vec<T>,
}

impl<T: Real> Compressed<T> {
    /// No rows yet: [`push`](Self::push) a row's entries, then call [`end_line`](Self::end_line).
    pub fn new(columns: usize) -> Self {
        Compressed { columns, offsets: vec![0], indices: Vec::new(), values: Vec::new() }
    }

    pub fn reserve(&mut self, rows: usize, entries: usize) {
        self.offsets.reserve(rows);
        self.indices.reserve(entries);
        self.values.reserve(entries);
        prefer_huge_pages(&mut self.indices);
        prefer_huge_pages(&mut self.values);
    }

    #[inline(always)]
    pub fn push(&mut self, column: usize, value: f64) {
        self.indices.push(column as u32);
        self.values.push(T::narrow(value));
    }

    #[inline(always)]
    pub fn end_line(&mut self) {
        self.offsets.push(self.indices.len());
    }

    /// Adds another matrix's rows below these.
    pub fn append(&mut self, other: &Self) {
        self.reserve(other.rows(), other.values.len());
        self.offsets.extend(other.offsets[1..].iter().map(|offset| offset + self.indices.len()));
        self.indices.extend(&other.indices);
        self.values.extend(&other.values);
    }

    /// Sorts entries into rows by counting. `entries` is called twice, and each row keeps its order.
    #[inline(always)]
    pub fn scatter(rows: usize, columns: usize, entries: impl Fn(&mut dyn FnMut(usize, usize, f64))) -> Self {
        let mut next = vec![0; rows + 1];
        entries(&mut |row, _, _| next[row + 1] += 1);
        for row in 0..rows {
            next[row + 1] += next[row];
        }
        let offsets = next.clone();
        let mut indices = vec![0; next[rows]];
        let mut values = bytemuck::zeroed_vec(next[rows]);
        entries(&mut |row, column, value| {
            let place = next[row];
            indices[place] = column as u32;
            values[place] = T::narrow(value);
            next[row] += 1;
        });
        Compressed { columns, offsets, indices, values }
    }

    pub fn rows(&self) -> usize {
        self.offsets.len() - 1
    }

    /// A row's entries, as (column, value).
    #[inline(always)]
    pub fn row(&self, row: usize) -> impl DoubleEndedIterator<Item = (usize, T)> + ExactSizeIterator + Clone {
        let span = self.offsets[row]..self.offsets[row + 1];
        self.indices[span.clone()]
            .iter()
            .zip(&self.values[span])
            .map(|(&column, &value)| (column as usize, value))
    }

    pub fn transposed(&self) -> Self {
        let mut next = vec![0; self.columns + 1];
        for &j in &self.indices {
            next[j as usize + 1] += 1;
        }
        for j in 0..self.columns {
            next[j + 1] += next[j];
        }
        let offsets = next.clone();
        let mut indices = huge_zeros(self.values.len());
        let mut values = huge_zeros(self.values.len());
        for i in 0..self.rows() {
            for (j, value) in self.row(i) {
                let place = next[j];
                indices[place] = i as u32;
                values[place] = value;
                next[j] += 1;
            }
        }
        Compressed { columns: self.rows(), offsets, indices, values }
    }
}

impl Compressed<f32> {
    /// A row's product with x.
    #[inline(always)]
    pub fn dot(&self, row: usize, x: &[f32]) -> f32 {
        let span = self.offsets[row]..self.offsets[row + 1];
        sum_over(&self.indices[span.clone()], &self.values[span], |j, a| a * x[j as usize])
    }

    /// The product with its own transpose, unless that takes more than `budget` multiplications.
    ///
    /// This suits a few long sparse rows that seldom meet: each entry links to the last one in its column,
    /// so no time goes into the columns that are empty.
    pub fn outer_square(&self, budget: usize) -> Option<Self> {
        let unsorted = self.lower_outer_square(budget)?;
        // Transposing sorts each row, so the second time gives the lower triangle in order.
        let upper = unsorted.transposed();
        let lower = upper.transposed();
        let n = self.rows();
        let mut square = Self::new(n);
        square.reserve(n, 2 * lower.values.len());
        for i in 0..n {
            for (j, value) in lower.row(i) {
                square.push(j, value.into());
            }
            for (j, value) in upper.row(i).skip(1) {
                square.push(j, value.into());
            }
            square.end_line();
        }
        Some(square)
    }

    /// The lower triangle of that product, with its rows unsorted.
    fn lower_outer_square(&self, mut budget: usize) -> Option<Self> {
        let links = self.links_up_columns()?;
        let mut row_of = vec![0u32; links.len()];
        for (ends, row) in self.offsets.windows(2).zip(0..) {
            row_of[ends[0]..ends[1]].fill(row);
        }
        let mut lower = Self::new(self.rows());
        // A row's products with the earlier rows that it has met.
        let mut sums = vec![None::<f64>; self.rows()];
        let mut met = Vec::new();
        for ends in self.offsets.windows(2) {
            let mut diagonal = 0.0;
            for (&a, &link) in self.values[ends[0]..ends[1]].iter().zip(&links[ends[0]..ends[1]]) {
                let a = f64::from(a);
                diagonal += a * a;
                let mut other = link as usize;
                while let Some(&row) = row_of.get(other) {
                    budget = budget.checked_sub(1)?;
                    let sum = &mut sums[row as usize];
                    if sum.is_none() {
                        met.push(row as usize);
                    }
                    *sum.get_or_insert(0.0) += a * f64::from(self.values[other]);
                    other = links[other] as usize;
                }
            }
            for row in met.drain(..) {
                lower.push(row, sums[row].unwrap_or(0.0));
                sums[row] = None;
            }
            lower.push(lower.rows(), diagonal);
            lower.end_line();
        }
        Some(lower)
    }

    /// For each entry, the place of the one above it in its column, or else a place beyond all entries.
    /// `None` if the places do not fit in 32 bits.
    fn links_up_columns(&self) -> Option<Vec<u32>> {
        let entries = u32::try_from(self.values.len()).ok()?;
        let mut last_in_column = vec![u32::MAX; self.columns];
        let mut links = vec![0; self.values.len()];
        for ((link, &column), place) in links.iter_mut().zip(&self.indices).zip(0..entries) {
            *link = last_in_column[column as usize];
            last_in_column[column as usize] = place;
        }
        Some(links)
    }
}

impl Compressed<f64> {
    /// Each row must be sorted already.
    pub fn as_matrix(&self) -> Matrix<'_> {
        let pattern =
            Pattern { offsets: Indices::from(&self.offsets).0, positions: Indices::from(&self.indices).0 };
        Matrix {
            lines: self.rows(),
            width: self.columns,
            by_rows: true,
            values: (&self.values).into(),
            pattern: Some(pattern),
        }
    }

    /// The same matrix with each row sorted, repeated entries added, and zeros left out.
    pub fn canonical(self) -> Self {
        let mut result = Compressed::new(self.columns);
        let mut row = Vec::new();
        result.reserve(self.rows(), self.values.len());
        for i in 0..self.rows() {
            row.clear();
            row.extend(self.row(i));
            row.sort_by_key(|&(column, _)| column);
            for repeats in row.chunk_by(|a, b| a.0 == b.0) {
                let (column, _) = repeats[0];
                let sum: f64 = repeats.iter().map(|&(_, value)| value).sum();
                if sum != 0.0 {
                    result.push(column, sum);
                }
            }
            result.end_line();
        }
        result
    }
}

impl<T: Real> Compressed<T>
where
    Vec<T>: Into<Values<'static>>,
{
    /// Each row must be sorted already.
    pub fn into_matrix(self) -> Matrix<'static> {
        let lines = self.rows();
        let width = self.columns;
        let pattern =
            Pattern { offsets: Indices::from(self.offsets).0, positions: Indices::from(self.indices).0 };
        Matrix { lines, width, by_rows: true, values: self.values.into(), pattern: Some(pattern) }
    }
}
