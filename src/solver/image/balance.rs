//! The least change in some blocks' multipliers that makes Σ Kᵀy vanish, for any operators.

use crate::error::Result;
use crate::host::huge_zeros;
use crate::matrix::vector::{add_scaled, dot, magnitude, norm, tabulate, zip};
use crate::problem::image::{ImageObjective, ImageSummand};
use crate::watch::Watch;

/// Steps of conjugate gradients, at most.
const STEPS: usize = 2000;
/// They give up if so many have not divided the sum by 10.
const PATIENCE: usize = 300;
/// A multiplier at its limit moves as if it had this share of its interval to spare.
const LEAST_ROOM: f64 = 1e-3;

/// Σ Kᵀy
pub(super) fn imbalance(objective: &ImageObjective, y: &[Vec<f64>]) -> Result<Vec<f64>> {
    let mut sum = huge_zeros(objective.len);
    for (summand, y) in objective.summands.iter().zip(y) {
        add_scaled(&mut sum, 1.0, &summand.map.apply_adjoint(y)?);
    }
    Ok(sum)
}

/// How readily each of the data's multipliers moves: by its weight, and by the share of its interval that it has to spare.
pub(super) fn room(data: &ImageSummand, y: &[f64]) -> Vec<f64> {
    let grouping = data.grouping;
    let mut room = tabulate(y.len(), |row| data.weight(row));
    if data.term.is_robust() {
        grouping.for_each(y.len(), |first| {
            let term = data.term_of(first);
            let own = if grouping.members == 1 { y[first] } else { grouping.dot(y, y, first).sqrt() };
            let share = magnitude(term.room(own) / (term.hi - term.lo)).unwrap_or(0.0);
            let share = if share > LEAST_ROOM * LEAST_ROOM { share } else { 0.0 };
            (0..grouping.members).for_each(|member| room[first + member * grouping.width] *= share);
        });
    }
    room
}

/// Solves Σ KᵀDK·φ = sum over these blocks, and takes DKφ from their multipliers. D says how readily each moves.
pub(super) fn by_conjugate_gradients(
    objective: &ImageObjective,
    blocks: &[usize],
    y: &mut [Vec<f64>],
    mut sum: Vec<f64>,
    watch: &Watch,
) -> Result<()> {
    let summands = &objective.summands;
    let mut readiness = Vec::new();
    for &block in blocks {
        let summand = &summands[block];
        let own = if block == 0 { room(summand, &y[0]) } else { vec![1.0; summand.rows] };
        // A row at its limit still moves a little, or some pixels might have nothing to balance them.
        let of_row = |row: usize| own[row].max(LEAST_ROOM * summand.weight(row)) / summand.norm.powi(2);
        readiness.push(tabulate(own.len(), of_row));
    }
    let terms: f64 = summands.iter().zip(&*y).map(|(summand, y)| summand.norm * norm(y)).sum();
    let goal = (f64::EPSILON * terms).powi(2);

    let mut direction = sum.clone();
    let mut size = dot(&sum, &sum);
    let mut earlier_size = size;
    for step in 1..=STEPS {
        if size <= goal || (step > 1 && watch.look().is_err()) {
            break;
        }
        let mut changes = Vec::new();
        let mut response = vec![0.0; sum.len()];
        for (&block, readiness) in blocks.iter().zip(&readiness) {
            let change =
                zip(&summands[block].map.apply(&direction)?, readiness, |product, own| product * own);
            add_scaled(&mut response, 1.0, &summands[block].map.apply_adjoint(&change)?);
            changes.push(change);
        }
        let Some(length) = magnitude(size / dot(&direction, &response)) else { break };
        for (&block, change) in blocks.iter().zip(&changes) {
            add_scaled(&mut y[block], -length, change);
        }
        add_scaled(&mut sum, -length, &response);
        let next_size = dot(&sum, &sum);
        direction = zip(&sum, &direction, |sum, last| sum + next_size / size * last);
        size = next_size;
        if step % PATIENCE == 0 {
            if 100.0 * size > earlier_size {
                break;
            }
            earlier_size = size;
        }
    }
    Ok(())
}
