//! A Cholesky factor whose rows and columns come and go, at a quadratic cost each.

use super::dense::cholesky;
use crate::matrix::square;
use crate::matrix::vector::{self, add_scaled};
use crate::watch::{Stoppable, Watch};

/// Below this length, finishing a sum of many ways takes longer than the sum.
const SHORT: usize = 24;

#[inline(always)]
fn dot(a: &[f64], b: &[f64]) -> f64 {
    if a.len() < SHORT { a.iter().zip(b).rev().map(|(a, b)| a * b).sum() } else { vector::dot(a, b) }
}

/// Its methods are inlined, so that a caller can compile them for its vector instructions.
#[derive(Default)]
pub(crate) struct UpdatedFactor {
    /// Of L, each from the diagonal down.
    columns: Vec<Vec<f64>>,
    /// 1 over each diagonal entry, since a solve would wait for every division.
    inverse_pivots: Vec<f64>,
    /// Those that have gone, for their memory.
    spare: Vec<Vec<f64>>,
}

impl UpdatedFactor {
    /// Of a whole matrix, whose lower triangle is `entry(i, j)`; if that is positive definite.
    pub fn of(n: usize, entry: impl Fn(usize, usize) -> f64, watch: &Watch) -> Stoppable<Option<Self>> {
        let mut lower = square(n, |j, column| {
            for (slot, i) in column[j..].iter_mut().zip(j..) {
                *slot = entry(i, j);
            }
        });
        if !cholesky(&mut lower, watch)? {
            return Ok(None);
        }
        let columns = (0..n).map(|j| lower.col_as_slice(j)[j..].to_vec()).collect();
        let inverse_pivots = (0..n).map(|j| lower[(j, j)].recip()).collect();
        Ok(Some(UpdatedFactor { columns, inverse_pivots, spare: Vec::new() }))
    }

    #[inline(always)]
    fn forward(&self, x: &mut [f64]) {
        for (j, column) in self.columns.iter().enumerate() {
            let (done, rest) = x.split_at_mut(j + 1);
            done[j] *= self.inverse_pivots[j];
            add_scaled(rest, -done[j], &column[1..]);
        }
    }

    /// x ← (LLᵀ)⁻¹·x
    #[inline(always)]
    pub fn solve(&self, x: &mut [f64]) {
        self.forward(x);
        for (j, column) in self.columns.iter().enumerate().rev() {
            x[j] = (x[j] - dot(&column[1..], &x[j + 1..])) * self.inverse_pivots[j];
        }
    }

    /// Keeps only so many rows and columns.
    #[inline(always)]
    pub fn truncate(&mut self, order: usize) {
        self.inverse_pivots.truncate(order);
        self.spare.extend(self.columns.drain(order..));
        for (j, column) in self.columns.iter_mut().enumerate() {
            column.truncate(order - j);
        }
    }

    /// Borders the matrix, and overwrites the `row`. The new squared pivot is raised to `least` if it is below that.
    #[inline(always)]
    pub fn push(&mut self, row: &mut [f64], diagonal: f64, least: f64) {
        self.forward(row);
        for (column, &entry) in self.columns.iter_mut().zip(&*row) {
            column.push(entry);
        }
        let squared_pivot = (diagonal - dot(row, row)).max(least);
        let mut column = self.spare.pop().unwrap_or_default();
        column.clear();
        column.push(squared_pivot.sqrt());
        self.inverse_pivots.push(column[0].recip());
        self.columns.push(column);
    }

    /// Takes out a row and its column, by Givens rotations of the later columns.
    #[inline(always)]
    pub fn remove(&mut self, place: usize) {
        let mut loose = self.columns.remove(place);
        self.inverse_pivots.remove(place);
        let (earlier, later) = self.columns.split_at_mut(place);
        for (j, column) in earlier.iter_mut().enumerate() {
            column.remove(place - j);
        }
        for (k, column) in later.iter_mut().enumerate() {
            let loose = &mut loose[k + 1..];
            let length = (column[0] * column[0] + loose[0] * loose[0]).sqrt();
            let inverse = length.recip();
            self.inverse_pivots[place + k] = inverse;
            let cosine = column[0] * inverse;
            let sine = loose[0] * inverse;
            for (own, other) in column.iter_mut().zip(loose) {
                let rotated = cosine * *own + sine * *other;
                *other = cosine * *other - sine * *own;
                *own = rotated;
            }
        }
        self.spare.push(loose);
    }
}
