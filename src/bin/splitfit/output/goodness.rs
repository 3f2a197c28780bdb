//! How well least squares fits: R², the residual standard error and the F-test.

use std::f64::consts::TAU;

use splitfit::Loss;
use statrs::distribution::{ContinuousCDF, FisherSnedecor};

use super::account::Account;
use super::outcome::Outcome;
use crate::args::WeightKind;

/// The figures under R's summary of a linear model.
pub struct Goodness {
    pub r_squared: f64,
    pub adjusted: f64,
    pub residual_error: f64,
    /// Those of the model, and of the residuals.
    pub degrees: [f64; 2],
    /// The statistic against no features at all, and its p-value. It assumes classical standard errors.
    pub f_test: Option<(f64, f64)>,
    /// Akaike's criterion, for Gaussian noise. Sampling weights give no likelihood.
    pub aic: Option<f64>,
}

impl Goodness {
    /// For least squares without a penalty or bounds. Without an intercept, variation is taken about 0.
    pub fn new(account: &Account, Outcome { fit, .. }: &Outcome) -> Option<Self> {
        let Account { statement, data, names, .. } = account;
        if statement.loss != Some(Loss::Squared) || !statement.allows_inference() {
            return None;
        }
        let (count, intercept) = (statement.observations(data), f64::from(statement.intercept));
        let sum = |term: &dyn Fn(f64) -> f64| {
            data.b.iter().enumerate().map(|(i, &b)| data.weight(i) * term(b)).sum::<f64>()
        };
        let mean = intercept * sum(&|b| b) / sum(&|_| 1.0);
        let (total, residual) = (sum(&|b| (b - mean).powi(2)), 2.0 * fit.objective);
        let rank = fit.rank.map_or(names.len() as f64 + intercept, |rank| rank as f64);
        let degrees = [rank - intercept, count - rank];
        let f = (total - residual).max(0.0) / degrees[0] / (residual / degrees[1]);
        let is_classical = account.inference.covariance == "classical" && f.is_finite();
        let of_weights = match statement.weight_kind() {
            WeightKind::Frequency => Some(0.0),
            WeightKind::Precision => {
                Some(data.weights.iter().flatten().filter(|&&w| w > 0.0).map(|w| w.ln()).sum())
            }
            WeightKind::Sampling => None,
        };
        let aic =
            of_weights.map(|logs| count * ((TAU * residual / count).ln() + 1.0) - logs + 2.0 * (rank + 1.0));
        (degrees[1] > 0.0 && total > 0.0).then(|| Goodness {
            r_squared: 1.0 - residual / total,
            adjusted: 1.0 - residual / degrees[1] / (total / (count - intercept)),
            residual_error: (residual / degrees[1]).sqrt(),
            degrees,
            aic: aic.filter(|aic| aic.is_finite()),
            f_test: FisherSnedecor::new(degrees[0], degrees[1])
                .ok()
                .filter(|_| is_classical)
                .map(|law| (f, law.sf(f))),
        })
    }
}
