//! A claim that some coefficients minimise a smooth loss with its penalties, and what a pass in plain f64 finds for it.

use super::allowance::ROUNDING;
use super::proof::Proof;
use crate::matrix::vector::{add_scaled, dot, scaled, within, zip};
use crate::problem::{Objective, Smooth, clamp};

#[derive(Clone)]
pub(crate) struct Claim<'c, 'a> {
    /// It may differ from the prover's own only in its penalties and its δ.
    pub objective: &'c Objective<'a>,
    /// The coefficients, and then any intercept.
    pub x: Vec<f64>,
    /// The multipliers of F.
    pub v: Vec<f64>,
}

/// A claim with what a pass has found for it. Only a [`Prover`](super::Prover) can make one.
pub(crate) struct Measured<'c, 'a> {
    pub(super) claim: Claim<'c, 'a>,
    pub(super) loss: f64,
    /// Σ y²/w
    pub(super) energy: f64,
    pub(super) residuals: Vec<f64>,
    pub(super) gradient: Vec<f64>,
    /// Sums over the rows are off by at most this share of their terms' sizes.
    pub(super) sum_error: f64,
    /// A bound on the weighted norm of the residuals' errors.
    pub(super) residual_error: f64,
}

/// The ridge, F and the bounds at a claim.
pub(super) struct Coupled {
    pub value: f64,
    /// The Fenchel–Young terms of F.
    pub gap: f64,
    /// Aᵀy + Fᵀv + ridge·x, less what the bounds bear.
    pub gradient: Vec<f64>,
    /// A bound on the error in each entry of that.
    pub errors: Vec<f64>,
}

#[inline(always)]
pub(super) fn loss_of<'o>(objective: &'o Objective) -> Smooth<'o> {
    objective.smooth_loss().expect("a prover is made only for a smooth loss")
}

impl Measured<'_, '_> {
    pub fn loss(&self) -> f64 {
        self.loss
    }

    /// Ax + c − b
    pub fn residuals(&self) -> &[f64] {
        &self.residuals
    }

    /// Aᵀy, for the centred columns.
    pub fn gradient(&self) -> &[f64] {
        &self.gradient
    }

    /// The residuals and the gradient.
    pub fn into_products(self) -> (Vec<f64>, Vec<f64>) {
        (self.residuals, self.gradient)
    }

    /// The loss with gross residuals capped.
    pub fn capped_loss(&self) -> f64 {
        let objective = self.claim.objective;
        let loss = loss_of(objective);
        let gross = objective.gross_residual(|i| self.residuals[i]);
        if gross.is_infinite() || within(&self.residuals, gross) {
            return self.loss;
        }
        let rows = self.residuals.iter().enumerate();
        rows.map(|(i, &t)| objective.weight(i) * loss.value(i, clamp(t, -gross, gross))).sum()
    }

    /// A bound on the loss's curvature in any row that counts, within the residuals' errors.
    fn most_curvature(&self) -> f64 {
        let objective = self.claim.objective;
        let Smooth::Likelihood(likelihood, _) = loss_of(objective) else { return 1.0 };
        let mut low = f64::INFINITY;
        let mut high = f64::NEG_INFINITY;
        let mut lightest = f64::INFINITY;
        for (i, &t) in self.residuals.iter().enumerate() {
            let weight = objective.weight(i);
            if weight > 0.0 {
                low = low.min(t);
                high = high.max(t);
                lightest = lightest.min(weight);
            }
        }
        (likelihood.log_rate(low, high) + self.residual_error / lightest.sqrt()).exp()
    }

    /// For an absolute `gap` that takes the pass to be exact. The loss has been capped as given.
    pub(super) fn proof(&self, gap: f64, capped: f64, penalties: f64) -> Proof {
        let of_residuals =
            self.residual_error * (self.energy.sqrt() + self.most_curvature() * self.residual_error);
        let gap = (gap + of_residuals + self.sum_error * self.loss) / (capped + penalties);
        Proof::new(self.loss + penalties, capped + penalties, gap)
    }

    /// `norms` bound the weighted norms of the centred columns.
    pub(super) fn coupled(&self, norms: &[f64]) -> Coupled {
        let Claim { objective, x, .. } = &self.claim;
        let ridge = zip(&objective.ridge, x, |ridge, x| ridge * x);
        let per_norm = self.sum_error * self.energy.sqrt();
        let mut coupled = Coupled {
            value: 0.5 * dot(&ridge, x),
            gap: 0.0,
            gradient: self.gradient.clone(),
            errors: zip(&ridge, norms, |ridge, norm| ROUNDING * ridge.abs() + per_norm * norm),
        };
        coupled.add_operator(&self.claim);
        // A bound takes up what it is taken to, so the error in that column stays as it is.
        coupled.value += objective.balance_by_bounds(x, &mut coupled.gradient);
        add_scaled(&mut coupled.gradient, 1.0, &ridge);
        coupled
    }
}

impl Coupled {
    /// Adds any penalty on Fx, at the claim's multipliers once they are made feasible.
    fn add_operator(&mut self, claim: &Claim) {
        let Some((f, function)) = claim.objective.operator() else { return };
        let mut v = claim.v.clone();
        v.resize(f.head.rows(), 0.0);
        function.project(&mut v);
        let v = scaled(function.feasible_scale(&v), &v);

        let x = Vec::from_iter(claim.x.iter().map(|&x| x.into()));
        let (differences, sums) = f.exact_products(&x, &v);
        let t = Vec::from_iter(differences.iter().map(|sum| sum.value.head));
        let errors = Vec::from_iter(differences.iter().map(|sum| sum.error(x.len())));
        self.value += function.value(&t);
        self.gap += function.gap(&t, &v) + 2.0 * function.value(&errors);
        for (j, sum) in sums.iter().enumerate() {
            self.gradient[j] += sum.value.head;
            self.errors[j] += ROUNDING * sum.size;
        }
    }

    /// Adds any penalty on the coefficients, at the subgradient that cancels the most of the gradient.
    pub fn add_coefficient_penalty(&mut self, claim: &Claim) {
        let Some((penalty, function)) = claim.objective.coefficient_penalty() else { return };
        let t = penalty.products(&claim.x);
        let mut y = penalty.multipliers(|j| -self.gradient[j]);
        function.move_to_subgradient(&t, &mut y);
        self.value += function.strict_value(&t);
        self.gap += function.gap(&t, &y);
        for ((&j, entry), y) in penalty.columns.iter().zip(&penalty.entries).zip(y) {
            self.gradient[j] += entry * y;
            self.errors[j] += ROUNDING * (entry * y).abs();
        }
    }
}
