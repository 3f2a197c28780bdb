//! The step sizes ρ: a first guess from the data's scale, and adaptation from the residuals.

use super::splitting::Splitting;
use super::variant::Split;
use crate::backend::Residuals;
use crate::matrix::vector::{dot, total, typical};
use crate::problem::Role;
use crate::solver::form::Form;
use crate::solver::state::State;

/// One adaptation changes ρ by at most this factor.
const LARGEST_CHANGE: f64 = 10.0;
/// For a penalty on the coefficients, adaptation tends to end about this far above the first guess.
const COEFFICIENT_STIFFNESS: f64 = 4.0;
/// It ends further above for F, since differences are smaller than what they are taken of.
const OPERATOR_STIFFNESS: f64 = 20.0;
/// The guess falls with the Gram matrix's smallest eigenvalue as A nears a square, but only to this share.
const LEAST_TALLNESS: f64 = 0.25;
/// In the dual splitting, coefficients without a penalty to guess from take this share of the data's ρ.
const UNPENALISED_SHARE: f64 = 1e-2;
/// ρ stays within this factor of its first guess, which keeps the step problem inside f32's range.
const RANGE: f64 = 1e6;
/// With a smaller share of inliers, a gradient step of safe length is slower than ordinary ADMM.
pub(super) const FEWEST_INLIERS: f64 = 0.3;

/// For Huber's loss, the share of the rows that lie in its quadratic zone.
///
/// At ρ = 1/γ, relaxing those rows by 2 and the others by 1 takes each to its slope in one update. The x-update is
/// then a gradient step in the metric AᵀA, and the Hessian is about that share of AᵀA. So lengthening the
/// step by its reciprocal gives nearly Newton's step, and is safe below 2.
pub(super) fn inlier_share(form: &Form, state: &State) -> Option<f64> {
    let loss = form.loss.filter(|loss| loss.is_smooth() && loss.is_robust())?;
    let t = &state.t.data;
    let scale = &form.data.scale;
    // An intercept soon takes up any common offset.
    let offset =
        typical(t.len(), |i| (form.data.k.has_ones() && scale[i] > 0.0).then(|| t[i])).unwrap_or(0.0);
    let is_inlier = |t: f64| loss.contains((t - offset) / loss.gamma);
    let inside = total(t, scale, |t, scale| if is_inlier(t) { scale * scale } else { 0.0 });
    Some(inside / dot(scale, scale))
}

pub(super) struct Rho {
    pub values: Vec<f64>,
    guess: Vec<f64>,
    /// A squared loss is minimised exactly when ρ is its curvature, so that block's ρ stays.
    pinned: bool,
    /// Squared residuals since ρ was last reconsidered.
    seen: Vec<[f64; 2]>,
}

impl Rho {
    pub fn new(form: &Form, state: &State, splitting: &Splitting, factor: f64) -> Self {
        let natural = state.natural_rho(form);
        let tallness = (1.0 - form.columns() as f64 / form.rows() as f64).powf(1.5).max(LEAST_TALLNESS);
        // Against the curvature of a tall loss, the best ρ lies midway on a logarithmic scale.
        let midway = |rho: Option<f64>| (rho.unwrap_or(natural.data) * natural.data).sqrt();
        let guess = |role: &Role| match (splitting.split, role) {
            (Split::Dual, Role::Data) => natural.data.recip(),
            (Split::Dual, _) => {
                natural.of_penalty(Role::Coefficients).unwrap_or(UNPENALISED_SHARE * natural.data).recip()
            }
            (_, Role::Data) => natural.data,
            (_, Role::Operator) => OPERATOR_STIFFNESS * midway(natural.of_penalty(*role)),
            (_, Role::Coefficients | Role::Bounds) => {
                COEFFICIENT_STIFFNESS * tallness * midway(natural.of_penalty(*role))
            }
        };
        let mut values: Vec<f64> = splitting.roles.iter().map(guess).collect();
        let pinned = form.is_squared() && splitting.split == Split::Primal;
        for rho in values.iter_mut().skip(usize::from(pinned)) {
            *rho *= factor;
        }
        Rho { guess: values.clone(), seen: vec![[0.0; 2]; values.len()], values, pinned }
    }

    /// That of the engine's first block, in whose units the step is posed.
    pub fn leading(&self) -> f64 {
        self.values[0]
    }

    /// Sets the first block's ρ for gradient steps, which must not adapt it.
    pub fn pin(&mut self, value: f64) {
        self.pinned |= self.values.len() > 1;
        self.values[0] = value;
    }

    pub fn observe(&mut self, residuals: &Residuals) {
        for (seen, [primal, dual]) in self.seen.iter_mut().zip(residuals.total) {
            seen[0] += primal;
            seen[1] += dual;
        }
    }

    /// Moves each ρ towards ‖Δy‖/‖Δz‖, at which the two residuals balance. This needs no units.
    ///
    /// Nothing changes unless some ρ is off by more than `threshold`. Returns whether anything did.
    pub fn adapt(&mut self, threshold: f64) -> bool {
        let ratio = |[primal, dual]: [f64; 2]| {
            if primal + dual > 0.0 {
                (primal / dual).sqrt().clamp(LARGEST_CHANGE.recip(), LARGEST_CHANGE)
            } else {
                1.0
            }
        };
        let wanted = |k: usize| {
            let change = if self.pinned && k == 0 { 1.0 } else { ratio(self.seen[k]) };
            crate::problem::clamp(self.values[k] * change, self.guess[k] / RANGE, self.guess[k] * RANGE)
        };
        let wanted: Vec<f64> = (0..self.values.len()).map(wanted).collect();
        self.seen.fill([0.0; 2]);
        let is_off = wanted.iter().zip(&self.values).any(|(new, old)| (new / old).max(old / new) > threshold);
        if is_off {
            self.values = wanted;
        }
        is_off
    }
}
