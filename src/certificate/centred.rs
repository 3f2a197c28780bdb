//! The data as a pass in plain f64 takes it, and the worst that rounding can do to that pass.

use crate::matrix::vector::total;
use crate::matrix::{Double, Operator};
use crate::problem::Objective;

pub(super) struct Centred<'a> {
    /// A, centred if it is dense and there is an intercept; and what an intercept takes from b.
    pub a: Operator<'a>,
    pub centre: f64,
    /// Bounds on the weighted norms of those columns, and of that b.
    pub norms: Vec<f64>,
    b_norm: f64,
}

/// Sums that go through so many additions are off by at most this share of their terms' sizes.
pub(super) fn sum_error(depth: usize) -> f64 {
    (depth + 8) as f64 * f64::EPSILON
}

impl<'a> Centred<'a> {
    pub fn new(objective: &Objective<'a>) -> Self {
        let (a, survey) = (&objective.matrices.a, &objective.matrices.survey);
        let centred = a.has_ones() && !a.is_sparse();
        let centre = if a.has_ones() { objective.spread.median } else { 0.0 };
        let about_mean =
            |j: usize| survey.deviations[j] + survey.total_weight * (f64::EPSILON * survey.means[j]).powi(2);
        let squares = (0..survey.means.len()).map(|j| match (centred, survey.deviations[j]) {
            (true, 0.0) => 0.0,
            (true, _) => about_mean(j),
            (false, _) => survey.squares(j),
        });
        let b_square = match &objective.weights {
            Some(weights) => total(&objective.b, weights, |b, w| (w.sqrt() * (b - centre)).powi(2)),
            None => total(&objective.b, &objective.b, |b, _| (b - centre).powi(2)),
        };
        Centred {
            a: a.shifted(centred.then(|| survey.means.clone())),
            centre,
            norms: squares
                .chain(a.has_ones().then_some(survey.total_weight))
                .map(|sum| 1.01 * sum.sqrt())
                .collect(),
            b_norm: b_square.sqrt(),
        }
    }

    /// The x of these columns, for the caller's coefficients and any intercept.
    pub fn x(&self, coefficients: &[f64]) -> Vec<f64> {
        let mut x = coefficients.to_vec();
        if let (true, Some(intercept)) = (self.a.has_ones(), x.last_mut()) {
            let used = self.a.shift().iter().zip(coefficients).filter(|(_, x)| **x != 0.0);
            let taken_up: Double = used.map(|(&shift, &x)| Double::product(shift, x)).sum();
            *intercept = (taken_up + *intercept - self.centre).head;
        }
        x
    }

    /// Turns some products into residuals, given their rows' responses.
    #[inline(always)]
    pub fn subtract(&self, products: &mut [f64], b: &[f64]) {
        products.iter_mut().zip(b).for_each(|(t, b)| *t -= b - self.centre);
    }

    /// A bound on the weighted norm of the errors in the residuals at x. The loss's `own` rounding counts as one more
    /// term of that norm.
    pub fn residual_error(&self, x: &[f64], own: f64) -> f64 {
        let sizes = own + self.b_norm + total(&self.norms, x, |norm, x| norm * x.abs());
        (total(x, x, |x, _| f64::from(x != 0.0)) + 6.0) * f64::EPSILON * sizes
    }
}
