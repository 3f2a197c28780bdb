//! Each column's weighted mean and spread, found when a problem is stated. This is also where A is checked.

use crate::error::{Error, Result};
use crate::matrix::{Double, Matrix, Operator, Reads};

/// Sums of squares outside this range, and its reciprocal, leave no room for the solver's products.
pub(super) const LARGEST_SQUARE: f64 = 1e240;
/// Below this share of its sum of squares, even a spread that is found in double-double is only rounding, and the column is constant.
const CANCELLED_IN_DOUBLE: f64 = 1e-24;

#[derive(Debug)]
pub(crate) struct Survey {
    pub means: Vec<f64>,
    /// Σ w·(a − mean)²
    pub deviations: Vec<f64>,
    pub total_weight: f64,
    /// Entries of A that were read.
    pub reads: usize,
}

/// A column's sums over its stored entries, whose deviations from its mean are d.
#[derive(Clone, Copy, Default)]
struct ColumnSums {
    /// Σ w
    weight: Double,
    /// Σ w·d
    sum: Double,
    /// Σ w·d²
    squares: Double,
}

/// The first of the rows that have the largest weight.
fn heaviest_row(weights: Option<&[f64]>) -> usize {
    let Some(weights) = weights else { return 0 };
    (0..weights.len()).max_by(|&i, &j| weights[i].total_cmp(&weights[j]).then(j.cmp(&i))).unwrap_or(0)
}

impl Survey {
    /// A spread below this share of the sum of squares that it was found from has lost too many digits, and is found again.
    pub const CANCELLED: f64 = 1e-4;

    /// Whether a column of about this size, with this sum of squares, leaves room for the solver's products. NaN does not.
    pub fn is_in_range(size: f64, squares: f64) -> bool {
        let vanishes = size > 0.0 && size.powi(2) < LARGEST_SQUARE.recip();
        !vanishes && size.powi(2) + squares < LARGEST_SQUARE
    }

    pub fn new(a: &Matrix, weights: Option<&[f64]>) -> Result<Self> {
        let total_weight = weights.map_or(a.rows() as f64, |weights| weights.iter().sum());
        if total_weight == 0.0 {
            return Err(Error::Empty("every row has weight 0"));
        }
        if !(LARGEST_SQUARE.recip()..LARGEST_SQUARE).contains(&total_weight) {
            return Err(Error::Range("the total weight".into()));
        }
        let reads = Reads::default();
        let plain = Operator::from(a.clone()).counted_in(&reads);
        // About one of its own rows, a constant dense column is exactly zero.
        let origins = if a.is_sparse() { None } else { Some(plain.row(heaviest_row(weights))) };
        let shifted = plain.shifted(origins);
        let moments = shifted.moments(weights);
        let mut survey = Survey { means: Vec::new(), deviations: Vec::new(), total_weight, reads: 0 };
        let mut cancelled = Vec::with_capacity(a.columns());
        for j in 0..a.columns() {
            let origin = shifted.shift().get(j).unwrap_or(&0.0);
            let offset = moments.sums[j] / total_weight;
            let deviations = moments.squares[j] - offset * moments.sums[j];
            survey.means.push(origin + offset);
            survey.deviations.push(deviations);
            cancelled.push(deviations < Self::CANCELLED * moments.squares[j]);
            if !Self::is_in_range(moments.sizes[j] + origin.abs(), moments.squares[j]) {
                a.require_finite("the matrix A")?;
                return Err(Error::Range(format!("column {j} of A (counting from 0)")));
            }
        }
        if cancelled.contains(&true) {
            survey.refine(&plain, weights, &cancelled);
        }
        Ok(Survey { reads: reads.count(), ..survey })
    }

    /// Of the identity of order n.
    pub(super) fn of_identity(n: usize) -> Self {
        let mean = (n as f64).recip();
        Survey { means: vec![mean; n], deviations: vec![1.0 - mean; n], total_weight: n as f64, reads: 0 }
    }

    /// Sums the marked columns again, about their means and in double-double.
    fn refine(&mut self, a: &Operator, weights: Option<&[f64]>, marked: &[bool]) {
        let weight = |i: usize| weights.map_or(1.0, |weights| weights[i]);
        let mut sums = vec![ColumnSums::default(); marked.len()];
        a.for_each(|i, j, entry| {
            if marked[j] {
                let deviation = Double::sum(entry, -self.means[j]);
                let stored = &mut sums[j];
                stored.weight += weight(i);
                stored.sum += deviation * weight(i);
                stored.squares += deviation * deviation * weight(i);
            }
        });
        let total: Double = (0..a.rows()).map(|i| weight(i).into()).sum();
        for (j, stored) in sums.into_iter().enumerate().filter(|(j, _)| marked[*j]) {
            // The entries that are not stored deviate by −mean.
            let mean = self.means[j];
            let weight_of_zeros = total - stored.weight;
            let sum = stored.sum - weight_of_zeros * mean;
            let squares = stored.squares + weight_of_zeros * mean * mean;
            let deviations = (squares - sum * sum / total).head;
            self.means[j] = (sum / total + mean).head;
            self.deviations[j] =
                if deviations > CANCELLED_IN_DOUBLE * squares.head { deviations } else { 0.0 };
        }
    }

    /// Σ w·a² for a column.
    pub fn squares(&self, column: usize) -> f64 {
        self.deviations[column] + self.total_weight * self.means[column].powi(2)
    }

    /// A column's standard deviation.
    pub fn deviation(&self, column: usize) -> f64 {
        (self.deviations[column] / self.total_weight).sqrt()
    }
}
