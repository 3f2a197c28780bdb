//! Finds the standard errors that mean nothing, and says why.
//!
//! A sandwich and a bootstrap know the noise only by the residuals. Where the fit absorbs it, as a level does that is nested in a
//! cluster or has one row, they see none. That depends on the design alone, so it is measured on noise of a known size.

use faer::Mat;

use super::covariance::{Errors, InformationFactor, Reason, errors_from_root};
use super::listing::listed;
use super::sandwich::RowScores;
use crate::problem::Loss;
use crate::settings::{Covariance, Settings};
use crate::solver::Form;
use crate::watch::Watch;

/// Responses of pure noise that are fitted.
const SETS: usize = 8;
/// An error is too small if it would be below this share of the true one. A level of two rows has 0.7.
const UNDERSTATED: f64 = 0.3;
/// It sees nothing at all below this share.
const BLIND: f64 = 1e-5;
/// Without clusters, that is measured while a Gram matrix costs at most so many nominal seconds.
const DEAREST_GRAM: f64 = 0.05;
/// An error is rounding if it would come from noise of this share of the responses' variation.
const ROUNDING: f64 = 1e-11;

/// How some errors were had.
#[derive(Clone, Copy)]
pub(super) enum Estimate<'e> {
    /// From one variance or density for all the rows.
    Pooled,
    /// From each row's own residual, or those of each cluster.
    Sandwich(Option<&'e [usize]>),
    /// The same where a weight counts repeats of a row, each with a score of its own.
    SandwichOfRepeats,
    Bootstrap(Option<&'e [usize]>),
}

impl<'e> Estimate<'e> {
    pub fn of(loss: Loss, settings: &'e Settings) -> Self {
        match &settings.covariance {
            Covariance::Clustered(labels) => Estimate::Sandwich(Some(labels)),
            Covariance::Robust if !matches!(loss, Loss::Absolute | Loss::Quantile { .. }) => {
                if settings.relative_weights { Estimate::Sandwich(None) } else { Estimate::SandwichOfRepeats }
            }
            _ => Estimate::Pooled,
        }
    }
}

/// For each coefficient and then any intercept, what its error would be under pure noise, over the true one.
fn shares_seen(form: &Form, estimate: Estimate, watch: &Watch) -> Result<Vec<f64>, Reason> {
    let k = &form.data.k;
    let counts = Vec::from_iter(form.data.scale.iter().map(|&scale| f64::from(scale > 0.0)));
    let (labels, weights) = match estimate {
        Estimate::Pooled => return Ok(Vec::new()),
        Estimate::SandwichOfRepeats => (None, counts.clone()),
        Estimate::Sandwich(labels) | Estimate::Bootstrap(labels) => (labels, form.data.weights()),
    };
    if labels.is_none() && k.shape().gram() > DEAREST_GRAM {
        return Ok(Vec::new());
    }
    let factor = InformationFactor::on_host(form, &weights, watch)?;
    let mut random = fastrand::Rng::with_seed(0);
    let mut residuals = vec![[0.0; SETS]; k.rows()];
    for set in 0..SETS {
        // Uniform with a variance of 1, times the weight.
        let noise = Vec::from_iter(weights.iter().map(|weight| weight * 12f64.sqrt() * (random.f64() - 0.5)));
        let products = k.apply_transposed(&noise);
        let fitted =
            k.apply(factor.inverse(Mat::from_fn(k.columns(), 1, |j, _| products[j])).col_as_slice(0));
        for (i, residuals) in residuals.iter_mut().enumerate() {
            residuals[set] = noise[i] - weights[i] * fitted[i];
        }
    }
    let scores = RowScores::new(residuals, labels, &counts);
    let rows: f64 = counts.iter().sum();
    let is_corrected = !matches!(estimate, Estimate::Bootstrap(_)) && rows > k.columns() as f64;
    let correction = if is_corrected { scores.correction(rows, k.columns() as f64)? } else { 1.0 };
    let mut seen = scores.errors(form, &factor, correction.sqrt(), watch)?;
    let mut truth = if weights == counts {
        errors_from_root(form, 1.0, |v| Ok(factor.inverse_root(v)), watch)?
    } else {
        let deviations = weights.iter().map(|&weight| [weight]).collect();
        RowScores::new(deviations, None, &counts).errors(form, &factor, 1.0, watch)?
    };
    Ok(seen.each().zip(truth.each()).map(|(seen, truth)| *seen / *truth).collect())
}

/// As in "the intercept and columns 0, 3 (counting from 0)".
fn named(coefficients: &[usize], features: usize) -> String {
    let columns = coefficients.strip_suffix(&[features]).unwrap_or(coefficients);
    let noun = if columns.len() == 1 { "column" } else { "columns" };
    let of_columns = format!("{noun} {} (counting from 0)", listed(columns));
    match columns.len() {
        0 => "the intercept".into(),
        len if len < coefficients.len() => format!("the intercept and {of_columns}"),
        _ => of_columns,
    }
}

/// Returns a note for each kind of fault. An estimate from the residuals that is only rounding becomes NaN.
pub(super) fn vet(errors: &mut Errors, form: &Form, estimate: Estimate, watch: &Watch) -> Vec<String> {
    let features = errors.coefficients.len();
    let objective = &form.objective;
    let noise = ROUNDING * objective.spread.variation + f64::EPSILON * objective.spread.median.abs();
    let rows = form.data.scale.iter().filter(|&&scale| scale > 0.0).count();
    let unit = (rows as f64 / objective.matrices.survey.total_weight).sqrt();
    let shares = shares_seen(form, estimate, watch).unwrap_or_default();

    let mut understated = Vec::new();
    let mut blind = Vec::new();
    let mut rounding = Vec::new();
    for (j, error) in errors.each().enumerate() {
        let share = shares.get(j).copied().unwrap_or(1.0);
        if share < BLIND {
            blind.push(j);
            *error = f64::NAN;
        } else if *error * form.norms[j] * unit <= noise {
            rounding.push(j);
            if !matches!(estimate, Estimate::Pooled) {
                *error = f64::NAN;
            }
        } else if share < UNDERSTATED {
            understated.push(j);
        }
    }

    let absorbed = match estimate {
        Estimate::Sandwich(Some(_)) | Estimate::Bootstrap(Some(_)) => {
            "the fit absorbs the noise of whole clusters, as levels do that are nested in them"
        }
        _ => {
            "the fit absorbs the noise of single rows, as a level of one row, a dominant weight or a saturated model does"
        }
    };
    let faults = [
        (blind, "cannot be estimated", absorbed),
        (understated, "are several times too small, and so are their p-values", absorbed),
        (
            rounding,
            "are only rounding, and support no test",
            "the rows that decide them lie exactly on the fit",
        ),
    ];
    let found = faults.into_iter().filter(|(which, ..)| !which.is_empty());
    found
        .map(|(which, what, why)| {
            format!("The standard errors of {} {what}: {why}.", named(&which, features))
        })
        .collect()
}
