//! Each column's weighted mean and spread, found when a problem is stated. This is also where A is checked.

use crate::error::{Error, Result};
use crate::matrix::{Double, Matrix, Operator, Reads};

/// Sums of squares outside this range, and its reciprocal, leave no room for the solver's products.
pub(super) const LARGEST_SQUARE: f64 = 1e240;
/// A spread below this share of the sum of squares that it was found from has lost too many digits.
const CANCELLED: f64 = 1e-4;

#[derive(Debug)]
pub(crate) struct Survey {
    pub means: Vec<f64>,
    /// Σ w·(a − mean)²
    pub deviations: Vec<f64>,
    pub total_weight: f64,
    /// Entries of A that were read.
    pub reads: usize,
}

impl Survey {
    pub fn new(a: &Matrix, weights: Option<&[f64]>) -> Result<Self> {
        let heavier =
            |i: &usize, j: &usize| weights.map_or(j.cmp(i), |w| w[*i].total_cmp(&w[*j]).then(j.cmp(i)));
        let heaviest = (0..weights.map_or(1, <[f64]>::len)).max_by(heavier).unwrap_or(0);
        let total_weight = weights.map_or(a.rows() as f64, |weights| weights.iter().sum());
        if total_weight == 0.0 {
            return Err(Error::Empty("every row has weight 0"));
        } else if !(LARGEST_SQUARE.recip()..LARGEST_SQUARE).contains(&total_weight) {
            return Err(Error::Range("the total weight".into()));
        }
        // About one of its own rows, a constant dense column is exactly zero.
        let reads = Reads::default();
        let plain = Operator::from(a.clone()).counted_in(&reads);
        let about = plain.shifted((!a.is_sparse()).then(|| plain.row(heaviest)));
        let (moments, mut cancelled) = (about.moments(weights), vec![false; a.columns()]);
        let mut survey = Survey { means: Vec::new(), deviations: Vec::new(), total_weight, reads: 0 };
        for (j, cancelled) in cancelled.iter_mut().enumerate() {
            let (origin, offset) = (about.shift().get(j).unwrap_or(&0.0), moments.sums[j] / total_weight);
            survey.means.push(origin + offset);
            survey.deviations.push(moments.squares[j] - offset * moments.sums[j]);
            *cancelled = survey.deviations[j] < CANCELLED * moments.squares[j];
            let size = (moments.sizes[j] + origin.abs()).powi(2);
            let vanishes = moments.sizes[j] + origin.abs() > 0.0 && size < LARGEST_SQUARE.recip();
            if vanishes || !(size + moments.squares[j]).lt(&LARGEST_SQUARE) {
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
        let mut sums = vec![[Double::ZERO; 3]; marked.len()];
        a.for_each(|i, j, entry| {
            if marked[j] {
                let (deviation, [stored, sum, squares]) = (Double::sum(entry, -self.means[j]), &mut sums[j]);
                *stored += weight(i);
                *sum += deviation * weight(i);
                *squares += deviation * deviation * weight(i);
            }
        });
        let total: Double = (0..a.rows()).map(|i| weight(i).into()).sum();
        for (j, [stored, sum, squares]) in sums.into_iter().enumerate().filter(|(j, _)| marked[*j]) {
            let (mean, of_zeros) = (self.means[j], total - stored);
            let (sum, squares) = (sum - of_zeros * mean, squares + of_zeros * mean * mean);
            let deviations = (squares - sum * sum / total).head;
            self.means[j] = (sum / total + mean).head;
            self.deviations[j] = if deviations > 1e-24 * squares.head { deviations } else { 0.0 };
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
