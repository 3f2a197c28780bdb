//! Minimises a quadratic model and its penalty, by block coordinate descent.
//!
//! Once the sweeps have cost as much as a factor of the support would, Newton's steps on the support take over. Groups
//! and sparse columns have no such factor, and take Newton's steps within the span of their last sweeps instead.

use super::extrapolation::{Traced, extrapolate};
use super::quadratic::{Blocks, Quadratic};
use super::support::Support;
use crate::watch::{Stoppable, Watch};

/// Beyond this many sweeps the model is too ill-conditioned for this method.
const SWEEPS: usize = 600;
/// The blocks that are zero are looked at once in this many sweeps, until the others have settled.
const ZEROS_EVERY: usize = 3;
/// Steps that an extrapolation combines.
const MEMORY: usize = 5;

/// Says whether the gradient's relative errors came within the goal.
pub(super) fn minimise(
    model: &mut Quadratic,
    goal: f64,
    mut support: Option<&mut Support>,
    watch: &Watch,
) -> Stoppable<bool> {
    // What the sweeps have cost since the last of Newton's steps.
    let mut credit = 0.0;
    let mut points = Vec::new();
    let mut order: Vec<usize> = (0..model.blocks.len()).collect();
    let mut random = fastrand::Rng::with_seed(0);

    for turn in 0..SWEEPS {
        // Sparse columns are often all positively correlated, as words are, and then a fixed order is far slower.
        if model.columns.gram().is_none() {
            random.shuffle(&mut order);
        }
        let mut worst;
        if let Some(support) = &mut support
            && support.cost(model) <= credit
        {
            support.descend(model, watch)?;
            credit = 0.0;
            points.clear();
            worst = model.sweep(&order, Blocks::Zero, goal);
            let is_entering = worst > goal;
            if !is_entering {
                worst = model.sweep(&order, Blocks::Nonzero, goal);
            }
        } else {
            worst = model.sweep(&order, Blocks::Nonzero, goal);
            credit += model.spent;
            let is_moving = worst > goal;
            if !is_moving || turn % ZEROS_EVERY == 0 {
                worst = worst.max(model.sweep(&order, Blocks::Zero, goal));
            }
        }
        watch.spend(std::mem::take(&mut model.spent))?;
        if worst <= goal {
            log::trace!("descent: {} sweeps of {} columns", turn + 1, model.u.len());
            return Ok(true);
        }

        points.push(Traced { u: model.u.clone(), trace: model.trace.clone() });
        if points.len() > MEMORY {
            extrapolate(model, &points);
            // The next span keeps this step, which holds the slowest direction.
            points.drain(..MEMORY);
        }
    }
    Ok(false)
}
