//! The proof by duality for an image, whose operators have no entries. Their products are in f64, with a bound on the norm of their
//! rounding.
//!
//! The dual point is scaled until every summand allows it. What is left of Σ Kᵀy is charged as a column's is in `gap.rs`, but over the
//! whole image at once.

use super::allowance::{self, ROUNDING};
use super::proof::Proof;
use crate::error::Result;
use crate::host::{self, huge_zeros};
use crate::matrix::vector::{add_scaled, dot, magnitude, norm, typical};
use crate::operator::ENTRY_WORK;
use crate::problem::image::{ImageObjective, ImageSummand};
use crate::problem::{Role, clamp};

/// A residual is gross beyond this many times a typical value of the data's variation, as in `Objective::gross_residual`.
const GROSS: f64 = 1e3;

pub(crate) struct ImageProof {
    pub proof: Proof,
    /// Its gap; or, if an operator lacks the digits for a proof, what the gap would be if its products were exact.
    pub estimate: f64,
}

/// Sums over some rows.
#[derive(Clone, Copy, Default)]
struct Sums {
    value: f64,
    /// With gross residuals capped.
    capped_value: f64,
    /// The Fenchel–Young terms.
    gap: f64,
    /// The squared norms of the slopes at t, and of t in the rows that have any weight.
    slopes: f64,
    squares: f64,
}

/// Runs some work on whole blocks of a summand's rows, given by their range.
fn over_blocks<R: Send>(summand: &ImageSummand, work: impl Fn(std::ops::Range<usize>) -> R + Sync) -> Vec<R> {
    let block_len = summand.grouping.block_len();
    let blocks = host::task_len(summand.rows / block_len, ENTRY_WORK * summand.rows);
    host::run(host::ranges(summand.rows, blocks * block_len), work)
}

/// The largest multiplier, as a share of what is allowed. It is not a number if one is not.
pub(crate) fn largest_gauge(summand: &ImageSummand, y: &[f64]) -> f64 {
    let grouping = summand.grouping;
    let of_rows = |rows: std::ops::Range<usize>| {
        let mut largest: f64 = 0.0;
        grouping.for_each(rows.len(), |first| {
            let first = rows.start + first;
            let term = summand.term_of(first);
            let limit = if grouping.members == 1 && y[first] < 0.0 { term.lo } else { term.hi };
            let square = grouping.dot(y, y, first);
            if square > largest * limit * limit || square.is_nan() {
                largest = if square.is_nan() { f64::INFINITY } else { square / (limit * limit) };
            }
        });
        largest
    };
    over_blocks(summand, of_rows).into_iter().fold(0.0, f64::max).sqrt()
}

/// For the dual point `shrink`·y, which the summand must allow.
fn sums(summand: &ImageSummand, t: &[f64], y: &[f64], shrink: f64, gross: f64) -> Sums {
    let grouping = summand.grouping;
    let of_rows = |rows: std::ops::Range<usize>| {
        let mut sums = Sums::default();
        grouping.for_each(rows.len(), |first| {
            let first = rows.start + first;
            let term = summand.term_of(first);
            let own = if grouping.members == 1 { t[first] } else { grouping.dot(t, t, first).sqrt() };
            let slope = term.slope(own, 0.0);
            let value = term.value(own);
            sums.value += value;
            sums.capped_value +=
                if own.abs() > gross { term.value(clamp(own, -gross, gross)) } else { value };
            sums.slopes += slope * slope;
            sums.squares += if term.lo < term.hi { own * own } else { 0.0 };
            sums.gap += if grouping.members == 1 {
                // In this form a gross residual does not cancel.
                let y = shrink * y[first];
                (slope - y) * (own - 0.5 * term.gamma * (slope + y))
            } else {
                let conjugate = 0.5 * term.gamma * shrink * shrink * grouping.dot(y, y, first);
                (value + conjugate - shrink * grouping.dot(y, t, first)).max(0.0)
                    + ROUNDING * (value + conjugate)
            };
        });
        sums
    };
    over_blocks(summand, of_rows).into_iter().fold(Sums::default(), |all, own| Sums {
        value: all.value + own.value,
        capped_value: all.capped_value + own.capped_value,
        gap: all.gap + own.gap,
        slopes: all.slopes + own.slopes,
        squares: all.squares + own.squares,
    })
}

/// The size beyond which one of the data's residuals is gross.
pub(crate) fn gross_residual(data: &ImageSummand, residual: impl Fn(usize) -> f64) -> f64 {
    if !data.term.is_robust() {
        return f64::INFINITY;
    }
    let b = data.offset.as_deref().unwrap_or_default();
    let counted = |row: usize, value: f64| if data.weight(row) > 0.0 { magnitude(value) } else { None };
    let of_residuals = typical(data.rows, |row| counted(row, residual(row)));
    let of_data = typical(data.rows, |row| counted(row, b[row] - b[(row + 1) % data.rows]));
    let usual = of_residuals.unwrap_or(0.0).max(of_data.unwrap_or(0.0));
    (GROSS * usual).max(2.0 * data.term.linear_from())
}

/// For an image within its bounds, and a multiplier for each row of each summand.
pub(crate) fn prove_image(objective: &ImageObjective, x: &[f64], y: &[Vec<f64>]) -> Result<ImageProof> {
    let summands = || objective.summands.iter().zip(y);
    let gauge = summands().map(|(summand, y)| largest_gauge(summand, y)).fold(0.0, f64::max);
    let shrink = if gauge > 1.0 { (1.0 - ROUNDING) / gauge } else { 1.0 };
    let image_norm = norm(x);

    let mut value = 0.0;
    let mut capped_value = 0.0;
    let mut gap = 0.0;
    let mut rounding = 0.0;
    let mut violation = 0.0;
    let mut is_exact = true;
    let mut residual_norm = 0.0;
    let mut imbalance = huge_zeros(x.len());
    let mut imbalance_terms = 0.0;
    for (summand, y) in summands() {
        let t = summand.argument(x)?;
        let t_error = allowance::product_error(summand, image_norm);
        let y_norm = shrink * norm(y);
        let gross =
            if summand.role == Role::Data { gross_residual(summand, |row| t[row]) } else { f64::INFINITY };
        let own = sums(summand, &t, y, shrink, gross);
        if summand.role == Role::Data {
            residual_norm = own.squares.sqrt().min(gross * (summand.rows as f64).sqrt());
        }
        if let Some(radius) = summand.radius {
            gap += radius * y_norm - shrink * dot(y, &t);
            let excess = (own.squares.sqrt() - radius - t_error).max(0.0);
            violation = if excess == 0.0 { 0.0 } else { excess / objective.constraint_scale };
        } else {
            value += own.value;
            capped_value += own.capped_value;
            gap += own.gap;
            is_exact &= summand.role == Role::Bounds || own.squares.sqrt() <= t_error;
        }
        let curvature = if summand.term.is_smooth() { 2.0 / summand.term.gamma } else { 0.0 };
        rounding += (own.slopes.sqrt() + y_norm + curvature * t_error) * t_error;
        drop(t);
        add_scaled(&mut imbalance, shrink, &summand.map.apply_adjoint(y)?);
        imbalance_terms += allowance::product_error(summand, y_norm);
    }

    // The image could plausibly move by its own size, and by as much as would explain its residual.
    let plausible_move = image_norm + residual_norm / objective.data().norm;
    let charge = allowance::image_charge(norm(&imbalance), imbalance_terms, plausible_move);
    let relative = |excess: f64| {
        // No objective is negative, which bounds the excess unless the point is not feasible.
        let excess = if excess.is_nan() { f64::INFINITY } else { excess.max(0.0) };
        (if value == 0.0 { 0.0 } else { excess / capped_value }).max(violation)
    };
    if objective.in_single.is_some() {
        return Ok(ImageProof { proof: Proof::trivial(value), estimate: relative(gap) });
    }
    let proof = if (is_exact || value == 0.0) && violation <= ROUNDING {
        Proof::of_exact_fit(value)
    } else {
        Proof::new(value, capped_value, relative(gap + rounding + charge)).by("by duality")
    };
    Ok(ImageProof { proof, estimate: proof.gap() })
}
