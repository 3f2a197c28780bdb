//! What follows from standard errors: test statistics, p-values and intervals.

use splitfit::Loss;
use statrs::distribution::{ContinuousCDF, Normal, StudentsT};

use super::outcome::{LEVEL, Outcome};
use crate::console::rough;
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

impl Estimate {
    /// Unless its standard error could not be estimated.
    pub fn known_interval(&self) -> Option<[f64; 2]> {
        self.interval.filter(|[low, _]| !low.is_nan())
    }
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

/// As a table prints it.
pub fn p_value(p: f64) -> String {
    if p < 1e-16 { "<1e-16".into() } else { rough(p) }
}

/// Standard errors from an estimate to the ends of its interval, under Student's t or else the Gaussian.
pub fn reach(degrees: Option<f64>) -> f64 {
    let halve = |(low, high): (f64, f64), _| {
        let middle = (low * high).sqrt();
        if two_sided(middle, degrees) > 1.0 - LEVEL { (middle, high) } else { (low, middle) }
    };
    (0..BISECTIONS).fold((1.0, 1e100), halve).1
}

impl Inference {
    /// For so many coefficients that are not aliased.
    pub fn new(statement: &Statement, data: &Dataset, coefficients: usize) -> Self {
        let spare = statement.observations(data) - (coefficients + usize::from(statement.intercept)) as f64;
        let (covariance, degrees) = match (statement.loss, data.cluster_count()) {
            _ if statement.draws().is_some() => ("bootstrap", None),
            (_, Some(count)) => ("clustered", Some(count as f64 - 1.0)),
            (Some(Loss::Absolute | Loss::Quantile { .. }), _) => ("kernel", Some(spare)),
            (loss, _) => {
                let covariance = if statement.is_robust() { "robust" } else { "classical" };
                (covariance, (loss == Some(Loss::Squared)).then_some(spare))
            }
        };
        Inference { covariance, degrees, reach: reach(degrees) }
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
                Some(_) if std_error.is_some_and(f64::is_nan) => Some([f64::NAN; 2]),
                Some(bootstrap) => bootstrap.intervals.get(j).copied(),
                None => std_error.map(|error| [value - self.reach * error, value + self.reach * error]),
            },
        }
    }
}
