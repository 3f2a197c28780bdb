//! From the columns that were read, with the codes of their categories, to a matrix of features.

use splitfit::Matrix;

use super::memory::require_memory;
use crate::failure::Result;
use crate::formula::Evaluated;

/// A matrix is sparse if its indicators make it this many times wider than its table, and it is not small.
const SPARSE_WIDENING: usize = 4;
const SMALL_ENTRIES: usize = 1 << 16;

/// Visits the features of a row that can be nonzero, in order.
type Entries<'e> = &'e dyn Fn(usize, &mut dyn FnMut(usize, f64));

/// For so many rows, features, and entries in a row.
pub fn suits_sparse(rows: usize, wide: usize, narrow: usize) -> bool {
    wide > SPARSE_WIDENING.saturating_mul(narrow) && rows * wide > SMALL_ENTRIES
}

fn sparse(rows: usize, wide: usize, narrow: usize, entries: Entries) -> Result<Matrix<'static>> {
    require_memory(rows, 2 * narrow)?;
    let (mut offsets, mut indices, mut values) = (vec![0], Vec::new(), Vec::new());
    for i in 0..rows {
        entries(i, &mut |j, value| {
            if value != 0.0 {
                indices.push(j as u32);
                values.push(value);
            }
        });
        offsets.push(indices.len());
    }
    Ok(Matrix::csr(rows, wide, offsets, indices, values)?)
}

/// The model matrix of a formula, in which the rows that have a fault are zeros.
pub fn model_matrix(evaluated: &Evaluated, rows: usize, wide: usize) -> Result<Matrix<'static>> {
    let narrow = evaluated.row_entries().min(wide);
    let entries = |i: usize, visit: &mut dyn FnMut(usize, f64)| {
        if evaluated.fault(i).is_none() {
            evaluated.visit(i, visit);
        }
    };
    if suits_sparse(rows, wide, narrow) {
        return sparse(rows, wide, narrow, &entries);
    }
    require_memory(rows, wide)?;
    let mut values = vec![0.0; rows * wide];
    for i in 0..rows {
        entries(i, &mut |j, value| values[i * wide + j] = value);
    }
    Ok(Matrix::row_major(rows, wide, values)?)
}

/// Columns of numbers and of codes, row by row.
pub struct Coded {
    pub rows: usize,
    pub values: Vec<f64>,
    /// For a column of codes, each one's rank. Rank 0 is the base, and has no indicator.
    pub ranks: Vec<Option<Vec<usize>>>,
}

impl Coded {
    fn widths(&self) -> impl Iterator<Item = usize> {
        self.ranks.iter().map(|ranks| ranks.as_ref().map_or(1, |ranks| ranks.len().saturating_sub(1)))
    }

    /// A number, or the rank of a level.
    pub fn cell(&self, row: usize, column: usize) -> f64 {
        let value = self.values[row * self.ranks.len() + column];
        self.ranks[column].as_ref().map_or(value, |ranks| ranks[value as usize] as f64)
    }

    /// The number of features, if each column is a term.
    fn width(&self) -> usize {
        self.widths().sum()
    }

    pub fn is_sparse(&self) -> bool {
        suits_sparse(self.rows, self.width(), self.ranks.len())
    }

    /// The features of row i that can be nonzero, with their values.
    fn entries(&self, i: usize) -> impl Iterator<Item = (usize, f64)> {
        let starts = self.widths().scan(0, |next, width| Some(std::mem::replace(next, *next + width)));
        let cells = self.values[i * self.ranks.len()..].iter().zip(&self.ranks).zip(starts);
        cells.filter_map(|((&value, ranks), start)| match ranks {
            Some(ranks) => Some((start + ranks[value as usize].checked_sub(1)?, 1.0)),
            None => Some((start, value)),
        })
    }

    pub fn into_matrix(mut self) -> Result<Matrix<'static>> {
        let (rows, narrow, wide) = (self.rows, self.ranks.len(), self.width());
        if self.is_sparse() {
            return sparse(rows, wide, narrow, &|i, visit| {
                self.entries(i).for_each(|(j, value)| visit(j, value))
            });
        }
        if self.ranks.iter().any(Option::is_some) {
            // This is done in place, so that there is never a second copy of the matrix.
            require_memory(rows, wide.saturating_sub(narrow))?;
            self.values.resize(rows * narrow.max(wide), 0.0);
            let mut encoded = vec![0.0; wide];
            for step in 0..rows {
                // Rows move towards the end if they grow, so then the last goes first.
                let i = if wide > narrow { rows - 1 - step } else { step };
                encoded.fill(0.0);
                self.entries(i).for_each(|(j, value)| encoded[j] = value);
                self.values[i * wide..][..wide].copy_from_slice(&encoded);
            }
            self.values.truncate(rows * wide);
        }
        Ok(Matrix::row_major(rows, wide, self.values)?)
    }
}
