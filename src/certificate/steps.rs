//! The gap of a step function x under Σ (xᵢ − bᵢ)²/2 + λ·Σ |xᵢ₊₁ − xᵢ|, in one pass that keeps nothing.
//!
//! The multiplier of a jump is ±λ, and the others are running sums of the residual, cut off at ±λ. So the penalty has no
//! Fenchel–Young terms, and the gap is half the square of what the residuals and multipliers leave unbalanced.

use std::ops::Range;

use super::Proof;
use crate::host::{self, ranges};
use crate::problem::clamp;

/// Rows that are summed before their sum joins the total.
const BLOCK: usize = 1024;
/// Outside this range of the objective, the squares may have underflowed or overflowed.
const SAFE_OBJECTIVES: Range<f64> = 1e-200..1e200;

/// Sums over some rows, with t = x − b and the multipliers v.
#[derive(Default)]
struct Totals {
    /// Σ t², which is twice the loss.
    squares: f64,
    /// Σ |xᵢ₊₁ − xᵢ|
    variation: f64,
    /// Σ (tᵢ + vᵢ₋₁ − vᵢ)²
    imbalance: f64,
    /// Σ v²
    multipliers: f64,
}

impl Totals {
    fn add(&mut self, other: &Totals) {
        self.squares += other.squares;
        self.variation += other.variation;
        self.imbalance += other.imbalance;
        self.multipliers += other.multipliers;
    }
}

/// For rows that start at a jump.
fn totals(b: &[f64], x: &[f64], lambda: f64, rows: Range<usize>) -> Totals {
    let first = rows.start;
    let mut previous_v = if first == 0 { 0.0 } else { lambda.copysign(x[first] - x[first - 1]) };
    let mut running_sum = previous_v;
    let mut totals = Totals::default();
    for block in ranges(rows.len(), BLOCK) {
        let mut of_block = Totals::default();
        for i in first + block.start..first + block.end {
            let t = x[i] - b[i];
            match x.get(i + 1).map(|next| next - x[i]) {
                Some(0.0) => running_sum += t,
                Some(jump) => {
                    running_sum = lambda.copysign(jump);
                    of_block.variation += jump.abs();
                }
                None => running_sum = 0.0,
            }
            let v = clamp(running_sum, -lambda, lambda);
            of_block.squares += t * t;
            of_block.imbalance += (t + (previous_v - v)).powi(2);
            of_block.multipliers += v * v;
            previous_v = v;
        }
        totals.add(&of_block);
    }
    totals
}

pub(crate) fn prove_steps(b: &[f64], x: &[f64], lambda: f64) -> Proof {
    let n = x.len();
    let next_jump = |from: usize| (from..n).find(|&i| i == 0 || x[i] != x[i - 1]).unwrap_or(n);
    let shares =
        ranges(n, host::task_len(n, 8 * n)).map(|share| next_jump(share.start)..next_jump(share.end));
    let shares = host::run(shares.filter(|rows| !rows.is_empty()), |rows| totals(b, x, lambda, rows));
    let mut all = Totals::default();
    for share in &shares {
        all.add(share);
    }
    let objective = 0.5 * all.squares + lambda * all.variation;
    let rounding = 4.0 * f64::EPSILON * (all.squares.sqrt() + 2.0 * all.multipliers.sqrt());
    let distance = all.imbalance.sqrt() + rounding;
    let gap = 0.5 * distance * distance / objective + (BLOCK + n / BLOCK + 8) as f64 * f64::EPSILON;
    Proof::new(objective, objective, if SAFE_OBJECTIVES.contains(&objective) { gap } else { 1.0 })
        .by("by running sums")
}
