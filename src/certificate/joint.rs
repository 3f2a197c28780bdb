//! From a proof at a fixed scale σ to one over the coefficients and a joint scale together.
//!
//! The joint objective is W·σ + 2·f/σ, where W is the total weight, and f is Huber's objective with δ = k·σ and its
//! penalties multiplied by σ. A dual point of f is feasible for the joint problem once Σ (y/σ)²/w ≤ W.

use super::proof::{Proof, Subject};

impl Proof {
    /// The joint proof. At σ = 0 this one must be for the limit: an absolute loss, with its penalties divided by k.
    #[must_use]
    pub fn with_joint_scale(&self, total_weight: f64, k: f64, sigma: f64) -> Proof {
        let joint = |f: f64| if sigma == 0.0 { 2.0 * k * f } else { 2.0 * f / sigma };
        let of_scale = total_weight * sigma;
        let gap = if sigma == 0.0 {
            self.gap_at_zero_scale(total_weight, k)
        } else {
            self.joint_gap(total_weight, sigma)
        };
        let objective = of_scale + joint(self.objective);
        let proof = if gap == 0.0 && self.lower_bound == 0.0 {
            Proof::of_exact_fit(objective)
        } else {
            Proof::new(objective, of_scale + joint(self.capped_objective), gap)
        };
        Proof {
            subject: Subject::JointScale,
            argument: self.argument,
            rounding_cost: self.rounding_cost.map(joint),
            ..proof
        }
    }

    /// The dual point is scaled by θ until it is feasible. Both bounds are on half the objective, with gross residuals capped.
    fn joint_gap(&self, total_weight: f64, sigma: f64) -> f64 {
        let [least_energy, most_energy] = self.dual_energy;
        let theta = (total_weight * sigma * sigma / most_energy).sqrt().min(1.0);
        let dual_value = (self.capped_objective - self.capped_gap + 0.5 * least_energy).max(0.0);
        let upper = 0.5 * total_weight * sigma + self.capped_objective / sigma;
        let lower = theta * dual_value / sigma;
        self.gap.max(1.0 - lower / upper)
    }

    /// The limit's k·y is feasible once k²·Σ y²/w ≤ W, and the dual value is concave and 0 at y = 0.
    fn gap_at_zero_scale(&self, total_weight: f64, k: f64) -> f64 {
        // A bound of 0 rests on no dual point.
        if self.lower_bound == 0.0 {
            return self.gap;
        }
        let [_, most_energy] = self.dual_energy;
        let theta = ((total_weight / most_energy).sqrt() / k).min(1.0);
        self.gap.max(1.0 - theta * (1.0 - self.gap))
    }
}
