//! The data as a pass in plain f64 takes it, and the worst that rounding can do to that pass.

use std::ops::Range;

use super::claim::loss_of;
use crate::matrix::vector::total;
use crate::matrix::{Double, Operator};
use crate::problem::Objective;

/// Makes a computed norm or sum an upper bound, with room to spare for its own rounding.
pub(super) const SAFETY: f64 = 1.01;

pub(super) struct Centred<'a> {
    /// A, centred if it is dense and there is an intercept.
    pub a: Operator<'a>,
    /// What an intercept takes from b.
    pub centre: f64,
    /// Bounds on the weighted norms of those columns.
    pub norms: Vec<f64>,
    /// The weighted norm of b less its centre.
    b_norm: f64,
}

/// Sums that go through so many additions are off by at most this share of their terms' sizes.
pub(super) fn sum_error(depth: usize) -> f64 {
    (depth + 8) as f64 * f64::EPSILON
}

impl<'a> Centred<'a> {
    pub fn new(objective: &Objective<'a>) -> Self {
        let a = &objective.matrices.a;
        let survey = &objective.matrices.survey;
        let is_centred = a.has_ones() && !a.is_sparse();
        let centre = if a.has_ones() { objective.spread.median } else { 0.0 };

        let column_square = |j: usize| {
            if !is_centred {
                survey.squares(j)
            } else if survey.deviations[j] == 0.0 {
                0.0
            } else {
                // The mean that is taken off has been rounded.
                survey.deviations[j] + survey.total_weight * (f64::EPSILON * survey.means[j]).powi(2)
            }
        };
        let mut norms: Vec<f64> = (0..survey.means.len()).map(|j| SAFETY * column_square(j).sqrt()).collect();
        if a.has_ones() {
            norms.push(SAFETY * survey.total_weight.sqrt());
        }
        let b_square = match &objective.weights {
            Some(weights) => total(&objective.b, weights, |b, w| (w.sqrt() * (b - centre)).powi(2)),
            None => total(&objective.b, &objective.b, |b, _| (b - centre).powi(2)),
        };
        let shift = if is_centred { Some(survey.means.clone()) } else { None };
        Centred { a: a.shifted(shift), centre, norms, b_norm: b_square.sqrt() }
    }

    /// The x of these columns, for the caller's coefficients and any intercept.
    pub fn x(&self, coefficients: &[f64]) -> Vec<f64> {
        let mut x = coefficients.to_vec();
        if self.a.has_ones()
            && let Some(intercept) = x.last_mut()
        {
            let used = self.a.shift().iter().zip(coefficients).filter(|(_, x)| **x != 0.0);
            let taken_up: Double = used.map(|(&shift, &x)| Double::product(shift, x)).sum();
            *intercept = (taken_up + *intercept - self.centre).head;
        }
        x
    }

    /// Turns some products into residuals, given their rows' responses.
    #[inline(always)]
    pub fn subtract(&self, products: &mut [f64], b: &[f64]) {
        for (t, b) in products.iter_mut().zip(b) {
            *t -= b - self.centre;
        }
    }

    /// Turns some rows' products `t` into residuals, and sets their y to a smooth loss's slopes. Returns their loss
    /// and their energy, Σ y²/w.
    #[inline(always)]
    pub fn respond(
        &self,
        objective: &Objective,
        rows: Range<usize>,
        t: &mut [f64],
        y: &mut [f64],
    ) -> [f64; 2] {
        self.subtract(t, &objective.b[rows.clone()]);
        let weights = objective.weights.as_ref().map(|weights| &weights[rows.clone()]);
        loss_of(objective).respond(rows, t, weights, y)
    }

    /// A bound on the weighted norm of the errors in the residuals at x. The loss's `own` rounding counts as one more
    /// term of that norm.
    pub fn residual_error(&self, x: &[f64], own: f64) -> f64 {
        let sizes = own + self.b_norm + total(&self.norms, x, |norm, x| norm * x.abs());
        let nonzeros = total(x, x, |x, _| f64::from(x != 0.0));
        (nonzeros + 6.0) * f64::EPSILON * sizes
    }
}
