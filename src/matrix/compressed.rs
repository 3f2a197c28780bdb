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
    let (positions, values, mut sums) =
        (positions.as_chunks::<4>(), values.as_chunks::<4>(), [S::default(); 4]);
    for (p, a) in positions.0.iter().zip(values.0) {
        prefetch(p, AHEAD);
        prefetch(a, AHEAD);
        (0..4).for_each(|k| sums[k] = sums[k] + term(p[k], a[k]));
    }
    let rest = positions.1.iter().zip(values.1);
    rest.fold((sums[0] + sums[1]) + (sums[2] + sums[3]), |sum, (&p, &a)| sum + term(p, a))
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
        (0..rows).for_each(|row| next[row + 1] += next[row]);
        let offsets = next.clone();
        let (mut indices, mut values) = (vec![0; next[rows]], bytemuck::zeroed_vec(next[rows]));
        entries(&mut |row, column, value| {
            (indices[next[row]], values[next[row]]) = (column as u32, T::narrow(value));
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
        self.indices.iter().for_each(|&j| next[j as usize + 1] += 1);
        (0..self.columns).for_each(|j| next[j + 1] += next[j]);
        let (offsets, len) = (next.clone(), self.values.len());
        let (mut indices, mut values) = (huge_zeros(len), huge_zeros(len));
        for i in 0..self.rows() {
            for (j, value) in self.row(i) {
                (indices[next[j]], values[next[j]]) = (i as u32, value);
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
    pub fn outer_square(&self, mut budget: usize) -> Option<Self> {
        const NONE: u32 = u32::MAX;
        let (n, entries) = (self.rows(), u32::try_from(self.values.len()).ok()?);
        let mut last = vec![NONE; self.columns];
        let link = |(own, &column): (u32, &u32)| std::mem::replace(&mut last[column as usize], own);
        let links: Vec<u32> = (0..entries).zip(&self.indices).map(link).collect();
        let mut owners = vec![0; links.len()];
        self.offsets.windows(2).zip(0..).for_each(|(ends, row)| owners[ends[0]..ends[1]].fill(row));

        let (mut lower, mut sums, mut met) = (Self::new(n), vec![None::<f64>; n], Vec::new());
        for ends in self.offsets.windows(2) {
            let mut diagonal = 0.0;
            for own in ends[0]..ends[1] {
                let (a, mut other) = (f64::from(self.values[own]), links[own] as usize);
                diagonal += a * a;
                while let Some(&row) = owners.get(other) {
                    budget = budget.checked_sub(1)?;
                    *sums[row as usize].get_or_insert_with(|| (met.push(row as usize), 0.0).1) +=
                        a * f64::from(self.values[other]);
                    other = links[other] as usize;
                }
            }
            met.drain(..).for_each(|row| lower.push(row, sums[row].take().unwrap_or(0.0)));
            lower.push(lower.rows(), diagonal);
            lower.end_line();
        }
        // Transposing sorts each row, so the second time gives the lower triangle in order.
        let upper = lower.transposed();
        let (lower, mut square) = (upper.transposed(), Self::new(n));
        square.reserve(n, 2 * lower.values.len());
        for i in 0..n {
            lower.row(i).chain(upper.row(i).skip(1)).for_each(|(j, value)| square.push(j, value.into()));
            square.end_line();
        }
        Some(square)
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
        let (mut result, mut row) = (Compressed::new(self.columns), Vec::new());
        result.reserve(self.rows(), self.values.len());
        for i in 0..self.rows() {
            row.clear();
            row.extend(self.row(i));
            row.sort_by_key(|entry| entry.0);
            for run in row.chunk_by(|a, b| a.0 == b.0) {
                let sum: f64 = run.iter().map(|entry| entry.1).sum();
                if sum != 0.0 {
                    result.push(run[0].0, sum);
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
        let (lines, width) = (self.rows(), self.columns);
        let pattern =
            Pattern { offsets: Indices::from(self.offsets).0, positions: Indices::from(self.indices).0 };
        Matrix { lines, width, by_rows: true, values: self.values.into(), pattern: Some(pattern) }
    }
}
