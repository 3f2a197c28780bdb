//! Every allowance that the certificate makes for rounding. Each belongs to one row or one column, and is bounded.
//!
//! - **Columns.** No y in floating point has Σ Kᵀy = 0. What is left in a column is charged to the gap, at the distance
//!   that its coefficient could plausibly move; and what is more than rounding, at 1/ε times that distance.
//! - **A fit exact to rounding.** Sometimes no f64 coefficients are within the tolerance, as when a large lambda
//!   multiplies the rounding in Fx. The gap may then be that of the point that they are rounded from, if the rounding
//!   leaves the fitted values alone. An objective that is all rounding has a gap of 0.
//! - **Constraints.** A row of Ax = b holds on its own scale, and a system is not infeasible by its rounding.

use crate::linear::rank::NULL_LEVEL;
use crate::matrix::vector::{magnitude, norm, total};
use crate::problem::image::ImageSummand;
use crate::problem::{Objective, Spread};
use crate::rows::{Arithmetic, Evaluated, Frame, Misfit, Overview, RowLoss};

/// The rounding in a sum, relative to the sizes of its terms.
pub(crate) const ROUNDING: f64 = 8.0 * f64::EPSILON;
/// The share of a column's terms by which its multiplier may exceed the penalty, to be charged as rounding.
pub(super) const EXCUSED: f64 = 0.99 * ROUNDING;
/// A standard deviation that a device has found, and that scales a penalty, is good to this share of itself.
#[cfg(feature = "gpu")]
pub(super) const DEVIATION_ERROR: f64 = 1e-10;
/// √ε: however large the terms of a row, its allowance leaves half of the digits by which the responses vary.
const HALF_THE_DIGITS: f64 = 1.5e-8;

fn largest_in_row(spread: &Spread, b: f64) -> f64 {
    HALF_THE_DIGITS * ((b - spread.median).abs() + spread.variation).min(b.abs() + spread.finest)
}

/// How far from 0 rounding alone can put the residual of a row whose terms have this size.
pub(crate) fn residual_rounding(objective: &Objective, row: usize, size: f64) -> f64 {
    rounding_of_response(&objective.spread, objective.b[row], size)
}

/// The same for a row whose response is b.
pub(super) fn rounding_of_response(spread: &Spread, b: f64, size: f64) -> f64 {
    (ROUNDING * (b.abs() + size + spread.signal.min(spread.finest))).min(largest_in_row(spread, b))
}

/// Whether a residual is 0 up to rounding: at the coefficients returned, or by far before they were rounded.
pub(super) fn is_exact(objective: &Objective, row: usize, size: f64, returned: f64, unrounded: f64) -> bool {
    let rounding = residual_rounding(objective, row, size);
    returned.abs() <= rounding || unrounded.abs() <= HALF_THE_DIGITS * rounding
}

/// Whether rounding the coefficients leaves a row's fitted value alone, when it moves that by `change`.
pub(super) fn keeps_fit(objective: &Objective, row: usize, change: f64) -> bool {
    change.abs()
        <= 2.0 * f64::EPSILON * objective.b[row].abs() + largest_in_row(&objective.spread, objective.b[row])
}

/// How far a coefficient could plausibly be from x: its own size, and as much as would explain all of b.
///
/// The column's entries count at their median beneath any sentinels, so that huge rows cannot make the distance small.
/// Only F can move the coefficient of a column of zeros, and no further than it moves the others.
pub(super) fn plausible_move(objective: &Objective, x: f64, typical_entry: f64, largest_x: f64) -> f64 {
    if typical_entry == 0.0 {
        largest_x.max(objective.spread.signal)
    } else {
        x.abs() + objective.spread.signal / typical_entry
    }
}

/// Whether an entry of Fx, whose terms have this size, is 0 up to rounding.
pub(super) fn vanishes(entry: f64, size: f64, largest_x: f64) -> bool {
    entry.abs() <= ROUNDING * size.max(f64::EPSILON * largest_x)
}

/// The scale of each row of Ax = b, where every coefficient counts as at least typical.
pub(super) fn typical_row_sizes(objective: &Objective) -> Vec<f64> {
    let columns = objective.matrices.typical().iter();
    let x =
        Vec::from_iter(columns.map(|column| magnitude(objective.spread.signal / column.size).unwrap_or(0.0)));
    objective.matrices.a.apply_absolute(&x)
}

/// What it adds to the gap that a column's entry of Σ Kᵀy is `imbalance`, where its terms have this size.
pub(super) fn charge(imbalance: f64, size: f64, plausible_move: f64) -> f64 {
    let beyond_rounding = (imbalance - ROUNDING * size).max(0.0);
    if imbalance == 0.0 { 0.0 } else { (imbalance + beyond_rounding / f64::EPSILON) * plausible_move }
}

/// By how much the least residual of Ax = b may exceed σ before the system is called infeasible: the tolerance, and the
/// rounding of b.
pub(super) fn inconsistency(objective: &Objective, tolerance: f64) -> f64 {
    /// A response counts as at most this many times a typical one.
    const GROSS: f64 = 1e3;
    /// A looser tolerance does not make an inconsistent system pass for a consistent one.
    const LOOSEST: f64 = 1e-8;
    let capped: Vec<f64> = objective.b.iter().map(|b| b.abs().min(GROSS * objective.spread.signal)).collect();
    tolerance.min(LOOSEST) * norm(&capped) + 2.0 * ROUNDING * norm(&objective.b)
}

/// Whether every residual is within its [rounding](residual_rounding), for rows whose terms are not known.
pub(super) fn is_all_rounding(misfit: Misfit, frame: &Frame) -> bool {
    misfit.relative <= ROUNDING && misfit.absolute <= HALF_THE_DIGITS * frame.variation
}

/// The share of a column that may be the rounding of its entries, so that a factor may take it for dependent on the others.
///
/// It is one of so many `columns`, and its `offset`, which centring took off, was that many times what is left.
pub(super) fn column_noise(columns: usize, offset: f64) -> f64 {
    let growth = (columns as f64 / 16.0).sqrt().max(1.0);
    growth * (NULL_LEVEL + f64::EPSILON * offset)
}

/// The same for the column of ones.
pub(super) const INTERCEPT_NOISE: f64 = NULL_LEVEL / 2.0;

/// The share of its terms by which a sum may be off after so many additions, with the rounding of each term.
pub(super) fn sum_error(depth: usize) -> f64 {
    depth as f64 * f64::EPSILON + ROUNDING
}

/// A bound on the weighted norm of the errors in the t that a pass has formed.
pub(super) fn residual_error(point: &Evaluated, overview: &Overview) -> f64 {
    let terms = total(&overview.norms, &point.x, |norm, x| norm * x.abs());
    let in_f64 = (point.x.len() + 6) as f64 * f64::EPSILON * terms;
    // An exact residual is then rounded by a share of itself, which `sum_error` covers. An η is not near 0.
    let is_exact = point.arithmetic == Arithmetic::Exact && matches!(point.loss, RowLoss::Term(_));
    point.sums.argument_error + if is_exact { ROUNDING * in_f64 } else { in_f64 }
}

/// A bound on the error in each entry of a pass's gradient, for columns of these `norms`.
pub(super) fn gradient_errors(point: &Evaluated, norms: &[f64]) -> Vec<f64> {
    let slope_error = sum_error(point.depth) * point.sums.dual_energy.sqrt();
    let mut errors: Vec<f64> = norms.iter().map(|norm| slope_error * norm).collect();
    for (error, more) in errors.iter_mut().zip(&point.sums.gradient_errors) {
        *error += more;
    }
    errors
}

/// The [plausible move](plausible_move) of a coefficient whose column is known only by its norm.
pub(super) fn plausible_move_in(overview: &Overview, column: usize, x: f64) -> f64 {
    let signal = overview.frame.signal * overview.total_weight.sqrt();
    let norm = overview.norms[column];
    x.abs() + if norm > 0.0 { signal / norm } else { 0.0 }
}

/// A bound on the error in the loss that a pass has summed.
pub(crate) fn loss_error(point: &Evaluated, overview: &Overview) -> f64 {
    sum_error(point.depth) * point.sums.loss + point.sums.dual_energy.sqrt() * residual_error(point, overview)
}

/// A bound on the norm of the error in either product of an image's summand with a vector of this norm.
pub(super) fn product_error(summand: &ImageSummand, norm: f64) -> f64 {
    (summand.depth * f64::EPSILON + ROUNDING) * summand.norm * norm
}

/// The [`charge`] for an image whose Σ Kᵀy has this norm, and an `error` of at most this. The dual point has been balanced by products
/// with as much error again.
pub(super) fn image_charge(imbalance: f64, error: f64, plausible_move: f64) -> f64 {
    charge(imbalance + error, 3.0 * error / ROUNDING, plausible_move)
}
