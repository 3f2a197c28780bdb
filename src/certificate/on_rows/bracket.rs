//! The bound over a joint scale, from proofs at that scale and at one on either side.
//!
//! The least objective is convex in the scale. If it is no lower on either side, then its minimum lies between them, and
//! is below its value in the middle by no more than the chords allow. The bound by a dual point needs the square of the
//! tolerance at a fixed scale, which rounding may not permit. This one does not.

use crate::certificate::allowance;
use crate::certificate::proof::Proof;
use crate::rows::{Evaluated, Overview};

/// Bounds on the least joint objective at one scale σ, with nothing capped.
pub(crate) struct AtScale {
    sigma: f64,
    lower: f64,
    upper: f64,
    /// By the dual point.
    joint: Proof,
}

impl AtScale {
    /// `proof` is for `point`, under Huber's loss with δ = k·σ and penalties that are multiplied by σ.
    pub fn new(proof: &Proof, point: &Evaluated, k: f64, sigma: f64, overview: &Overview) -> Self {
        let joint = proof.with_joint_scale(overview.total_weight, k, sigma);
        let of_loss = 2.0 * allowance::loss_error(point, overview) / sigma;
        let rounding = of_loss + allowance::sum_error(point.x.len()) * joint.objective;
        let lower = joint.objective - 2.0 * proof.capped_gap / sigma - rounding;
        AtScale { sigma, lower, upper: joint.objective + rounding, joint }
    }

    /// The joint proof for this one's point and scale.
    pub fn between(&self, below: &AtScale, above: &AtScale) -> Proof {
        let step_down = self.sigma - below.sigma;
        let step_up = above.sigma - self.sigma;
        let is_bracketed =
            step_down > 0.0 && step_up > 0.0 && below.lower >= self.upper && above.lower >= self.upper;
        if !is_bracketed {
            return self.joint;
        }
        // Each chord, carried on past the middle, stays under the least objective.
        let fall_above = (below.upper - self.lower) * step_up / step_down;
        let fall_below = (above.upper - self.lower) * step_down / step_up;
        let excess = (self.upper - self.lower) + fall_above.max(fall_below);
        let Proof { objective, capped_objective, subject, .. } = self.joint;
        let proof = Proof::new(objective, capped_objective, excess / capped_objective).by("by a bracket");
        self.joint.or_better(Proof { subject, ..proof })
    }
}
