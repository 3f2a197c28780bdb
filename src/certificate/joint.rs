//! From a proof at a fixed scale σ to one over the coefficients and a joint scale together.
//!
//! The joint objective is W·σ + 2·f/σ, where W is the total weight, and f is Huber's objective with δ = k·σ and its
//! penalties multiplied by σ. A dual point of f is feasible for the joint problem once Σ (y/σ)²/w ≤ W.

use super::proof::{Proof, Subject};

impl Proof {
    /// Half the joint objective at σ, with gross residuals capped, and a lower bound on its minimum.
    pub fn joint_bounds(&self, total_weight: f64, sigma: f64) -> (f64, f64) {
        let [least_energy, most_energy] = self.dual_energy;
        let theta = (total_weight * sigma * sigma / most_energy).sqrt().min(1.0);
        let dual_value = (self.capped_objective - self.capped_gap + 0.5 * least_energy).max(0.0);
        let upper = 0.5 * total_weight * sigma + self.capped_objective / sigma;
        (upper, theta * dual_value / sigma)
    }

    /// The joint proof. At σ = 0 this one must be for the limit: an absolute loss, with its penalties divided by k.
    #[must_use]
    pub fn with_joint_scale(&self, total_weight: f64, k: f64, sigma: f64) -> Proof {
        let objective;
        let gap;
        if sigma == 0.0 {
            objective = 2.0 * k * self.objective;
            gap = self.gap_at_zero_scale(total_weight, k);
        } else {
            let (upper, lower) = self.joint_bounds(total_weight, sigma);
            objective = total_weight * sigma + 2.0 * self.objective / sigma;
            gap = self.gap.max(1.0 - lower / upper);
        }
        Proof {
            subject: Subject::JointScale,
            rounding_cost: self.rounding_cost,
            ..Proof::new(objective, objective, gap)
        }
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
