//! The gap of a step function x under Σ (xᵢ − bᵢ)²/2 + λ·Σ |xᵢ₊₁ − xᵢ|, in one pass that keeps nothing.
//!
//! The multiplier of a jump is ±λ, and the others are running sums of the residual, cut off at ±λ. So the penalty has no
//! Fenchel–Young terms, and the gap is half the square of what the residuals and multipliers leave unbalanced.

use super::Proof;
use crate::host::{self, ranges};
use crate::problem::clamp;

/// Rows that are summed before their sum joins the total.
const BLOCK: usize = 1024;

/// Twice the loss, the variation, and the squares of the imbalances and of their terms; for rows that start at a jump.
fn totals(b: &[f64], x: &[f64], lambda: f64, rows: std::ops::Range<usize>) -> [f64; 4] {
    let mut before = rows.start.checked_sub(1).map_or(0.0, |i| lambda.copysign(x[i + 1] - x[i]));
    let (mut sum, mut totals) = (before, [0.0; 4]);
    for block in ranges(rows.len(), BLOCK) {
        let [mut loss, mut variation, mut imbalance, mut size] = [0.0; 4];
        for i in rows.start + block.start..rows.start + block.end {
            let t = x[i] - b[i];
            match x.get(i + 1).map(|next| next - x[i]) {
                Some(0.0) => sum += t,
                Some(jump) => (sum, variation) = (lambda.copysign(jump), variation + jump.abs()),
                None => sum = 0.0,
            }
            let v = clamp(sum, -lambda, lambda);
            loss += t * t;
            imbalance += (t + (std::mem::replace(&mut before, v) - v)).powi(2);
            size += v * v;
        }
        totals.iter_mut().zip([loss, variation, imbalance, size]).for_each(|(total, more)| *total += more);
    }
    totals
}

pub(crate) fn prove_steps(b: &[f64], x: &[f64], lambda: f64) -> Proof {
    let n = x.len();
    let next_jump = |from: usize| (from..n).find(|&i| i == 0 || x[i] != x[i - 1]).unwrap_or(n);
    let shares =
        ranges(n, host::task_len(n, 8 * n)).map(|share| next_jump(share.start)..next_jump(share.end));
    let shares = host::run(shares.filter(|rows| !rows.is_empty()), |rows| totals(b, x, lambda, rows));
    let [loss, variation, imbalance, size] =
        std::array::from_fn(|k| shares.iter().map(|share| share[k]).sum::<f64>());
    let objective = 0.5 * loss + lambda * variation;
    let distance = imbalance.sqrt() + 4.0 * f64::EPSILON * (loss.sqrt() + 2.0 * size.sqrt());
    let gap = 0.5 * distance * distance / objective + (BLOCK + n / BLOCK + 8) as f64 * f64::EPSILON;
    // Far from 1, the squares may have underflowed.
    Proof::new(objective, objective, if (1e-200..1e200).contains(&objective) { gap } else { 1.0 })
}
