//! The bound for a squared loss, from the n + 1 rows that stand in for all of them. It needs no pass at the point itself.
//!
//! With the gradient Rᵀu at an anchor, the loss there plus uᵀRΔ + ‖RΔ‖²/2 is the loss everywhere, but for the share ρ of
//! rounding in G = RᵀR. So at a distance d = ‖RΔ‖ its gradient is off by some e ≈ ρ·d. Both objectives are curved as G is,
//! and a gap γ in the one is at most (1 + 2ρ)(√γ + e)² in the other: the rounding enters only as its square.

use super::minorant::QuadraticModel;
use crate::certificate::allowance::{self, ROUNDING};
use crate::certificate::proof::Proof;
use crate::error::Result;
use crate::fit::Fit;
use crate::matrix::vector::{dot, norm, total, zip};
use crate::problem::Problem;
use crate::rows::{Evaluated, GramPrecision, Overview};

/// The argument needs ρ below this.
const LARGEST_ROUNDING: f64 = 0.25;

pub(crate) struct StandIn<'m, 'a> {
    model: &'m QuadraticModel<'a>,
    anchor: &'m Evaluated,
    u: Vec<f64>,
    /// R's first row, if that is the intercept's.
    intercept_row: Vec<f64>,
    /// The least that the loss can be.
    floor: f64,
    problem: Problem<'a>,
}

impl<'m, 'a> StandIn<'m, 'a> {
    /// With the penalties of `problem`. The model must be of the squared loss, and `None` means that its columns are dependent.
    pub fn new(
        model: &'m QuadraticModel<'a>,
        anchor: &'m Evaluated,
        problem: &Problem<'a>,
    ) -> Result<Option<Self>> {
        let factor = model.factor();
        let p = anchor.x.len();
        if factor.rank() < p {
            return Ok(None);
        }
        let n = factor.of_coefficients().ncols();
        let u = factor.solve_transposed(&anchor.sums.gradient);
        let floor = (anchor.sums.loss - 0.5 * dot(&u, &u)).max(0.0);
        let mut b = zip(&factor.apply(&anchor.x)[p - n..], &u[p - n..], |fitted, u| fitted - u);
        b.push((2.0 * floor).sqrt());
        let intercept_row = if p > n { factor.first_row() } else { Vec::new() };
        Ok(Some(StandIn {
            model,
            anchor,
            u,
            intercept_row,
            floor,
            problem: model.least_squares(problem, b, 1.0)?,
        }))
    }

    /// The one to solve, at any lambda.
    pub fn problem(&self) -> &Problem<'a> {
        &self.problem
    }

    /// The intercept's entry of RΔ + u, which is 0 where that is best.
    fn intercept_residual(&self, x: &[f64]) -> f64 {
        let step = zip(x, &self.anchor.x, |x, anchor| x - anchor);
        if self.intercept_row.is_empty() { 0.0 } else { dot(&self.intercept_row, &step) + self.u[0] }
    }

    /// The point with these coefficients, and any intercept that is best for them.
    pub fn completed(&self, coefficients: &[f64]) -> Vec<f64> {
        let mut x = coefficients.to_vec();
        if let Some(&anchor) = self.anchor.x.get(x.len()) {
            x.push(anchor);
            x[coefficients.len()] -= self.intercept_residual(&x) / self.model.factor().of_intercept();
        }
        x
    }

    /// For each of some fits of [`problem`](Self::problem), its point in the frame and the proof there.
    pub fn prove(&self, fits: &[Fit], overview: &Overview) -> Vec<(Vec<f64>, Proof)> {
        let factor = self.model.factor();
        let request = self.model.request();
        let is_whole = request.precision != GramPrecision::Single && request.stride == 1;
        let applies = is_whole && self.anchor.loss.is_squared() && factor.rounding < LARGEST_ROUNDING;

        let pass_errors = allowance::gradient_errors(self.anchor, &overview.norms);
        let missed = zip(&self.anchor.sums.gradient, &factor.apply_transposed(&self.u), |g, modelled| {
            (g - modelled).abs()
        });
        // The pass is exact for a slightly different response, and the stand-in's own is rounded by no more than that.
        let of_responses = 3.0 * allowance::residual_error(self.anchor, overview);
        let at_anchor =
            factor.largest_solution(|j| missed[j] + pass_errors[j]) + of_responses + ROUNDING * norm(&self.u);
        let loss_error = allowance::loss_error(self.anchor, overview);

        let of_fit = |fit: &Fit| {
            let x = overview.frame.rounded(&self.completed(&fit.coefficients));
            let terms = total(&overview.norms, &x, |norm, x| norm * x.abs());
            let in_intercept =
                self.intercept_residual(&x).abs() + allowance::sum_error(x.len()) * terms + of_responses;
            let of_intercept = 0.5 * in_intercept * in_intercept;
            let excess = fit.gap * fit.objective + of_intercept;

            let above_floor = (fit.objective * (1.0 + ROUNDING) - self.floor).max(0.0) + of_intercept;
            let distance = (2.0 * above_floor).sqrt() + norm(&self.u) + at_anchor;
            let error = at_anchor + factor.rounding * distance;
            let gap = (1.0 + 2.0 * factor.rounding) * (excess.sqrt() + error).powi(2);
            let size = fit.objective - error * distance - loss_error;
            let gap = if applies && size > 0.0 { gap / size } else { 1.0 };
            (x, Proof::new(fit.objective, size.max(0.0), gap).by("by a stand-in"))
        };
        fits.iter().map(of_fit).collect()
    }
}
