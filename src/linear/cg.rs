//! Preconditioned conjugate gradients.

use super::system::{LinearSolver, System};
use crate::matrix::vector::{add_scaled, dot, zip};
use crate::watch::{Stoppable, Watch};

/// Steps in one solve. The callers iterate further if they need to.
const STEPS: usize = 400;
/// No solve aims below this relative residual.
const FINEST: f64 = 1e-14;

pub(super) struct ConjugateGradients<P> {
    pub preconditioner: P,
    /// Steps beyond these count as wasted, even if they arrive.
    pub expected_steps: usize,
}

impl<P: LinearSolver> LinearSolver for ConjugateGradients<P> {
    fn factor(&mut self, system: &System, watch: &Watch) -> Stoppable<()> {
        self.preconditioner.factor(system, watch)
    }

    fn solve(&self, system: &System, x: &mut [f64], tolerance: f64, watch: &Watch) -> Stoppable<f64> {
        let mut residual = x.to_vec();
        let mut direction = vec![0.0; x.len()];
        // The size of a residual r is rᵀM⁻¹r, for the preconditioner M.
        let mut target_size = 0.0;
        let mut previous_size = f64::INFINITY;
        x.fill(0.0);
        for step in 0..STEPS {
            let mut z = residual.clone();
            self.preconditioner.solve(system, &mut z, 0.0, watch)?;
            let size = dot(&residual, &z);
            if step == 0 {
                target_size = tolerance.max(FINEST).powi(2) * size;
            }
            if size <= target_size {
                let wasted_steps = step.saturating_sub(self.expected_steps);
                return Ok(wasted_steps as f64 * system.product_cost());
            }
            watch.spend(system.product_cost())?;
            let beta = size / previous_size;
            direction = zip(&z, &direction, |z, p| z + beta * p);
            let response = system.product(&direction);
            let alpha = size / dot(&direction, &response);
            if !(alpha > 0.0 && alpha.is_finite()) {
                break;
            }
            add_scaled(x, alpha, &direction);
            add_scaled(&mut residual, -alpha, &response);
            previous_size = size;
        }
        Ok(STEPS as f64 * system.product_cost())
    }
}
