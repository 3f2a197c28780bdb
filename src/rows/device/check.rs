//! The host's checks on every pass. Each allows only for the proved errors, so a failure is the device's fault.

use super::share::{Multiplied, RowVectors};
use crate::backend::gpu::exact::{DeviceMatrix, Totals};
use crate::error::{Error, Result};
use crate::matrix::Double;
use crate::rows::frame::Frame;
use crate::rows::pass::RowLoss;
use crate::rows::summary::GramSum;

/// The host's own rounding of a residual, as a share of its terms.
const ARGUMENT_ROUNDING: f64 = 4.0 * f64::EPSILON;
/// The same for a slope, with the device's.
const SLOPE_ROUNDING: f64 = 16.0 * f64::EPSILON;

pub(super) fn mismatch(what: &str) -> Error {
    Error::Device(format!("the device and the host disagree on {what}, so its results cannot be trusted"))
}

fn require(agrees: bool, what: &str) -> Result<()> {
    if agrees { Ok(()) } else { Err(mismatch(what)) }
}

/// Multiplies the witnessed rows again.
pub(super) fn products(matrix: &DeviceMatrix, point: &Multiplied, totals: &Totals) -> Result<()> {
    let x = &point.coefficients;
    let used: Vec<usize> = (0..x.len()).filter(|&j| x[j] != 0.0).collect();
    for (witness, testimony) in matrix.witnesses.iter().zip(&totals.testimonies) {
        let product: Double = used.iter().map(|&j| Double::product(witness.entry(j), x[j])).sum();
        require(
            (product - testimony.product).head.abs() <= point.error + f64::MIN_POSITIVE,
            "a row's fitted value",
        )?;
    }
    Ok(())
}

/// Finds the slopes of those rows again.
pub(super) fn slopes(
    matrix: &DeviceMatrix,
    vectors: &RowVectors,
    loss: RowLoss,
    intercept: f64,
    totals: &Totals,
) -> Result<()> {
    for (witness, testimony) in matrix.witnesses.iter().zip(&totals.testimonies) {
        let i = matrix.rows().start + witness.row;
        let added = if matches!(loss, RowLoss::Term(_)) { -vectors.b[i] } else { vectors.offset(i) };
        let t = (testimony.product + intercept + added).head;
        let rounding = ARGUMENT_ROUNDING * (testimony.product.head.abs() + intercept.abs() + added.abs());
        // A slope never falls as t grows.
        let [below, above] = [t - rounding, t + rounding].map(|t| loss.at(vectors.b[i], t));
        let terms = match loss {
            RowLoss::Term(term) => term.middle().abs(),
            RowLoss::Likelihood(_) => above.curvature,
        };
        let slack = SLOPE_ROUNDING * (below.slope.abs().max(above.slope.abs()) + terms) + f64::MIN_POSITIVE;
        let allowed = [below.slope - slack, above.slope + slack].map(|slope| vectors.weight(i) * slope);
        let found = testimony.weighted_slope;
        require(
            allowed[0] - f64::MIN_POSITIVE <= found && found <= allowed[1] + f64::MIN_POSITIVE,
            "a row's slope",
        )?;
    }
    Ok(())
}

/// Compares vᵀ(Aᵀy) with yᵀ(Av), which other kernels have summed. An entry of Aᵀy is off by at most `error` times the
/// bound on its column, and no column has more than 1 in Av.
pub(super) fn gradient(matrix: &DeviceMatrix, totals: &Totals, error: f64) -> Result<()> {
    let by_columns: Double = totals.gradient.iter().zip(&matrix.check_point).map(|(&sum, &v)| sum * v).sum();
    let allowed = 2.0 * error * matrix.columns() as f64 + f64::MIN_POSITIVE;
    // A sum that has overflowed proves nothing anyway.
    let has_overflowed = totals.sums.energy == f64::INFINITY;
    require(has_overflowed || (by_columns - totals.sums.checksum).head.abs() <= allowed, "the gradient")
}

/// No column may be longer in a Gram matrix than the survey allows, where a row has at most this multiple of its weight.
pub(super) fn gram(gram: &GramSum, frame: &Frame, most_curvature: f64) -> Result<()> {
    for (j, scale) in frame.scale.iter().enumerate() {
        let rounding = gram.column_errors.get(j).unwrap_or(&0.0);
        let length = gram.diagonal(j).sqrt();
        require(length <= most_curvature.sqrt() / scale + rounding, "a Gram matrix")?;
    }
    Ok(())
}
