//! Directions along which a problem's objective does not change.

use faer::Mat;

use crate::matrix::householder::orthonormal;
use crate::matrix::vector::dot;
use crate::matrix::{Matrix, Operator};

#[derive(Debug)]
pub(crate) struct Null {
    /// The columns that the directions involve, in increasing order.
    pub columns: Vec<usize>,
    /// Orthonormal directions, in coordinates where each column has unit norm.
    pub basis: Mat<f64>,
}

impl Null {
    /// Moves x to the equivalent point of least scaled norm.
    pub fn remove(&self, x: &mut [f64], column_scale: &[f64]) {
        let scaled: Vec<f64> = self.columns.iter().map(|&j| x[j] / column_scale[j]).collect();
        for direction in (0..self.basis.ncols()).map(|k| self.basis.col_as_slice(k)) {
            let share = dot(direction, &scaled);
            self.columns
                .iter()
                .zip(direction)
                .for_each(|(&j, entry)| x[j] -= share * entry * column_scale[j]);
        }
    }

    /// The space that results from stretching each coordinate by a weight.
    pub fn weighted(&self, weight: impl Fn(usize) -> f64) -> Null {
        let stretched = |k: usize| {
            self.columns.iter().zip(self.basis.col_as_slice(k)).map(|(&j, entry)| weight(j) * entry).collect()
        };
        Null {
            columns: self.columns.clone(),
            basis: orthonormal(self.columns.len(), (0..self.basis.ncols()).map(stretched).collect()),
        }
    }

    /// The directions as rows over `columns`, which include this space's own. Adding them to singular
    /// normal equations, with any weight, makes those definite and leaves their solutions alone.
    pub fn rows(
        &self,
        columns: &[usize],
        column_scale: &[f64],
        weight: f64,
    ) -> Option<(Operator<'static>, Vec<f64>)> {
        let count = self.basis.ncols();
        let mut values = vec![0.0; count * columns.len()];
        for (i, j) in self.columns.iter().enumerate() {
            let place = columns.binary_search(j).ok()?;
            (0..count).for_each(|k| values[place * count + k] = self.basis[(i, k)] / column_scale[*j]);
        }
        Some((Matrix::column_major(count, columns.len(), values).ok()?.into(), vec![weight; count]))
    }
}
