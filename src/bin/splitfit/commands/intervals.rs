//! The intervals of `predict`, from the covariance that a model was saved with.

use serde::Deserialize;
use splitfit::Matrix;

use crate::args::IntervalName;
use crate::failure::{Result, refuse};
use crate::output::inference::reach;
use crate::output::record::Record;

/// For each row of A, the distance from its Ax + c to the ends of its interval.
pub fn half_widths(record: &Record, model: usize, a: &Matrix, kind: IntervalName) -> Result<Vec<f64>> {
    let Ok(root) = Vec::<Vec<f64>>::deserialize(record.particular(model, "covariance_root")) else {
        refuse!(
            "--interval needs the covariance of the coefficients, which this model lacks; \
             a fit of one target with standard errors saves it, for up to 512 coefficients"
        )
    };
    let size = root.len();
    if !(a.columns()..=a.columns() + 1).contains(&size) || (0..size).any(|k| root[k].len() != size - k) {
        refuse!("the model is damaged: its \"covariance_root\" does not fit its coefficients");
    }
    let is_plain = |kind: &str| ["frequency", "precision"].contains(&kind);
    let weights = record.particular(model, "weight_kind").as_str();
    let noise = match (kind, record.particular(model, "goodness")["residual_std_error"].as_f64()) {
        (IntervalName::Confidence, _) => 0.0,
        (IntervalName::Prediction, Some(deviation)) if weights.is_none_or(is_plain) => deviation,
        _ => refuse!(
            "--interval prediction needs least squares without sampling weights; --interval confidence does not"
        ),
    };
    let mut variances = vec![noise * noise; a.rows()];
    for (k, row) in root.iter().enumerate() {
        let whole = [&vec![0.0; k], &row[..]].concat();
        let (of_columns, of_intercept) = whole.split_at(a.columns());
        for (variance, product) in variances.iter_mut().zip(a.multiply(of_columns)?) {
            *variance += (product + of_intercept.first().unwrap_or(&0.0)).powi(2);
        }
    }
    let reach = reach(record.particular(model, "inference")["degrees_of_freedom"].as_f64());
    Ok(variances.iter().map(|variance| reach * variance.sqrt()).collect())
}
