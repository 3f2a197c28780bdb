//! What follows from standard errors: test statistics, p-values and intervals; and how well least squares fits.

use splitfit::Loss;
use statrs::distribution::{ContinuousCDF, FisherSnedecor, Normal, StudentsT};

use super::account::Account;
use super::outcome::{LEVEL, Outcome};
use crate::input::dataset::Dataset;
use crate::input::statement::Statement;

/// Beyond this many degrees of freedom, t is taken through its expansion about the Gaussian.
const MANY_DEGREES: f64 = 1e5;
const BISECTIONS: usize = 200;

/// A coefficient or the intercept.
pub struct Estimate {
    pub value: f64,
    pub std_error: Option<f64>,
    /// The estimate over its standard error, and the two-sided p-value of that.
    pub test: Option<(f64, f64)>,
    pub interval: Option<[f64; 2]>,
}

/// How the standard errors were had, and the distribution that they are judged by.
pub struct Inference {
    /// As the JSON names it.
    pub covariance: &'static str,
    /// Those of Student's t, or `None` for the Gaussian.
    pub degrees: Option<f64>,
    /// Standard errors from an estimate to the ends of its interval.
    reach: f64,
}

/// The chance of a statistic at least this far from 0.
fn two_sided(statistic: f64, degrees: Option<f64>) -> f64 {
    let (t, gaussian) = (statistic.abs(), |z: f64| 2.0 * Normal::standard().sf(z));
    match degrees {
        _ if !t.is_finite() => {
            if t.is_nan() {
                t
            } else {
                0.0
            }
        }
        None => gaussian(t),
        Some(v) if v > MANY_DEGREES => gaussian(((v - 0.5) * (t * t / v).ln_1p()).sqrt()),
        Some(v) => StudentsT::new(0.0, 1.0, v).map_or(f64::NAN, |student| 2.0 * student.sf(t)),
    }
}

/// The rows, counted by their weights.
fn row_count(data: &Dataset) -> f64 {
    (0..data.b.len()).map(|row| data.weight(row)).sum()
}

impl Inference {
    pub fn new(statement: &Statement, data: &Dataset, coefficients: usize) -> Self {
        let spare = row_count(data) - (coefficients + usize::from(statement.intercept)) as f64;
        let (covariance, degrees) = match (statement.loss, data.cluster_count()) {
            _ if statement.draws().is_some() => ("bootstrap", None),
            (_, Some(count)) => ("clustered", Some(count as f64 - 1.0)),
            (Some(Loss::Absolute | Loss::Quantile { .. }), _) => ("kernel", Some(spare)),
            (loss, _) => {
                let is_robust = statement.inference.is_some_and(|options| options.robust);
                (
                    if is_robust { "robust" } else { "classical" },
                    (loss == Some(Loss::Squared)).then_some(spare),
                )
            }
        };
        let halve = |(low, high): (f64, f64), _| {
            let middle = (low * high).sqrt();
            if two_sided(middle, degrees) > 1.0 - LEVEL { (middle, high) } else { (low, middle) }
        };
        Inference { covariance, degrees, reach: (0..BISECTIONS).fold((1.0, 1e100), halve).1 }
    }

    /// The letter of the statistic.
    pub fn letter(&self) -> &'static str {
        if self.degrees.is_some() { "t" } else { "z" }
    }

    /// The intercept counts as the coefficient after the last.
    pub fn estimate(&self, Outcome { fit, bootstrap, .. }: &Outcome, j: usize) -> Estimate {
        let value = *fit.coefficients.get(j).unwrap_or(&fit.intercept);
        let std_error =
            fit.std_errors.as_ref().and_then(|errors| errors.get(j).copied().or(fit.intercept_std_error));
        Estimate {
            value,
            std_error,
            test: std_error.map(|error| (value / error, two_sided(value / error, self.degrees))),
            interval: match bootstrap {
                Some(bootstrap) => bootstrap.intervals.get(j).copied(),
                None => std_error.map(|error| [value - self.reach * error, value + self.reach * error]),
            },
        }
    }
}

/// The figures under R's summary of a linear model.
pub struct Goodness {
    pub r_squared: f64,
    pub adjusted: f64,
    pub residual_error: f64,
    /// Those of the model, and of the residuals.
    pub degrees: [f64; 2],
    /// The statistic against no features at all, and its p-value. It assumes classical standard errors.
    pub f_test: Option<(f64, f64)>,
}

impl Goodness {
    /// For least squares without a penalty. Without an intercept, variation is taken about 0.
    pub fn new(account: &Account, Outcome { fit, .. }: &Outcome) -> Option<Self> {
        let Account { statement, data, names, .. } = account;
        (statement.loss == Some(Loss::Squared) && statement.penalised.is_none() && statement.ridge() == 0.0)
            .then_some(())?;
        let (count, intercept) = (row_count(data), f64::from(statement.intercept));
        let sum = |term: &dyn Fn(f64) -> f64| {
            data.b.iter().enumerate().map(|(i, &b)| data.weight(i) * term(b)).sum::<f64>()
        };
        let mean = intercept * sum(&|b| b) / count;
        let (total, residual) = (sum(&|b| (b - mean).powi(2)), 2.0 * fit.objective);
        let rank = fit.rank.map_or(names.len() as f64 + intercept, |rank| rank as f64);
        let degrees = [rank - intercept, count - rank];
        let f = (total - residual).max(0.0) / degrees[0] / (residual / degrees[1]);
        let is_classical = account.inference.covariance == "classical" && f.is_finite();
        (degrees[1] > 0.0 && total > 0.0).then(|| Goodness {
            r_squared: 1.0 - residual / total,
            adjusted: 1.0 - residual / degrees[1] / (total / (count - intercept)),
            residual_error: (residual / degrees[1]).sqrt(),
            degrees,
            f_test: FisherSnedecor::new(degrees[0], degrees[1])
                .ok()
                .filter(|_| is_classical)
                .map(|law| (f, law.sf(f))),
        })
    }
}
