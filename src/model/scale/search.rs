//! The search for a scale: fit at s, read F(s) from the residuals, and take a secant step.
//!
//! It ends when F(s) = s and the fit is certified. If most rows can be fitted exactly, s falls towards 0 instead, and the
//! answer is the limit: the fit of least absolute deviations.

use super::estimator::Estimator;
use super::secant::{LONGEST_REACH, Secant};
use crate::certificate::Proof;
use crate::error::Result;
use crate::fit::Status;
use crate::matrix::vector::magnitude;
use crate::problem::Problem;

const MOST_STEPS: usize = 100;
/// Once the scale is this small beside the response, its limit of zero is tried.
pub(super) const VANISHING: f64 = 1e-9;
/// However coarse the rounding of the residuals, the scale must settle to within this share of itself.
pub(super) const COARSEST: f64 = 1e-3;
/// Where a scale of zero is possible, the limit is tried as soon as F(s) is below this share of s.
const FALLING: f64 = 0.7;

const ZERO_SCALE: &str = "The scale is zero: most rows lie exactly on the fit.";

/// Fits of one problem at fixed scales, each of which starts from the last.
pub(super) trait FixedScaleFits {
    type Fit;

    /// The fit with δ = k·s. The last scale was off by the share `error`, so more digits than that would be wasted.
    async fn fit_at(&mut self, s: f64, error: f64) -> Result<Trial<Self::Fit>>;

    /// The fit of least absolute deviations, after one at the scale `s`.
    async fn limit(&mut self, s: f64) -> Result<Limit<Self::Fit>>;

    /// The errors of the fits have kept the search from the root. Returns whether later ones will be more exact.
    fn sharpen(&mut self, _trial: &Trial<Self::Fit>) -> bool {
        false
    }

    /// The search goes on from this trial, which a later proof may still draw on.
    fn remember(&mut self, _trial: &Trial<Self::Fit>) {}

    /// The search ends with this trial, which has not settled. This is the last chance to narrow its gap.
    fn narrow_gap(&mut self, _trial: &mut Trial<Self::Fit>) {}

    /// The limit that was reached, or the cancellation, if there was one.
    fn stop(&self) -> Option<Status>;
}

/// A fit at the scale s.
pub(super) struct Trial<F> {
    pub fit: F,
    /// For the caller's problem, and so over any joint scale too.
    pub proof: Proof,
    pub s: f64,
    /// F(s)
    pub image: f64,
    /// The size below which a typical residual is only rounding.
    pub floor: f64,
    /// The share of itself to within which the scale has to settle.
    pub accuracy: f64,
    /// Whether the fit was solved well enough to tell on which side of s the root is.
    pub is_accurate: bool,
    pub refinement: Refinement,
}

/// What another fit at nearly the same scale could add.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Refinement {
    /// It would be solved to more digits.
    Partial,
    /// Only what a new scale brings.
    Full,
    /// Nothing, since the scale has settled and every proof has been tried.
    Exhausted,
}

impl<F> Trial<F> {
    fn error(&self) -> f64 {
        (self.image / self.s - 1.0).abs()
    }

    fn has_settled(&self) -> bool {
        let of_rounding = COARSEST.min(0.1 * self.floor / self.s);
        self.error() <= self.accuracy.max(of_rounding) && self.s > self.floor
    }
}

/// The fit at a scale of zero.
pub(super) struct Limit<F> {
    pub fit: F,
    /// For the caller's problem.
    pub proof: Proof,
    /// Of its residuals, once their rounding is set aside.
    pub scale: f64,
}

/// Whether most rows may be fitted exactly. The way down to a joint scale of zero is then long, and the limit proves itself.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ZeroScale {
    Unlikely,
    /// The limit is tried once the scale falls quickly.
    Possible,
    /// It is tried first.
    Likely,
}

/// Where a search begins.
pub(super) struct FirstGuess {
    pub s: f64,
    /// About the share by which that is off.
    pub error: f64,
    pub zero_scale: ZeroScale,
}

/// Where it ends.
pub(in crate::model) struct Estimate<F> {
    pub fit: F,
    /// For the caller's problem.
    pub proof: Proof,
    pub scale: f64,
    /// The status of a fit whose scale has not settled, if its gap does not show that.
    pub objection: Option<Status>,
    pub note: Option<String>,
}

impl<F> From<Trial<F>> for Estimate<F> {
    fn from(trial: Trial<F>) -> Self {
        Estimate { fit: trial.fit, proof: trial.proof, scale: trial.s, objection: None, note: None }
    }
}

impl<F> From<Limit<F>> for Estimate<F> {
    fn from(limit: Limit<F>) -> Self {
        let note = format!("{ZERO_SCALE} This is the limit, the fit of least absolute deviations.");
        Estimate { fit: limit.fit, proof: limit.proof, scale: 0.0, objection: None, note: Some(note) }
    }
}

pub(super) struct Search {
    estimator: Estimator,
    has_limit: bool,
    tolerance: f64,
    /// The scale below which the limit is tried; or 0, if there is none or it has been ruled out.
    pub vanishing: f64,
}

impl Search {
    /// `signal` is the typical size of what the columns have to explain.
    pub fn new(problem: &Problem, estimator: Estimator, signal: f64, tolerance: f64) -> Self {
        let has_limit = estimator.has_limit(problem);
        let vanishing = if has_limit { VANISHING * signal } else { 0.0 };
        Search { estimator, has_limit, tolerance, vanishing }
    }

    pub async fn run<T: FixedScaleFits>(
        mut self,
        fits: &mut T,
        start: FirstGuess,
    ) -> Result<Estimate<T::Fit>> {
        let FirstGuess { mut s, mut error, zero_scale } = start;
        let mut zero_scale = if self.estimator.is_joint() { zero_scale } else { ZeroScale::Unlikely };
        if zero_scale == ZeroScale::Likely
            && let Some(limit) = self.certified_limit(fits, s).await?
        {
            return Ok(limit);
        }

        let mut secant = Secant::default();
        for step in 1.. {
            let trial = fits.fit_at(s, error).await?;
            error = trial.error();
            log::debug!("scale {s:.9e} gives {:.9e}", trial.image);
            if trial.has_settled() && trial.proof.is_within(self.tolerance) {
                return Ok(trial.into());
            }

            let is_contradicted =
                error > trial.accuracy.min(self.tolerance) && secant.is_contradicted(s, trial.image);
            let is_sharper = (is_contradicted || secant.is_stuck_at(s)) && fits.sharpen(&trial);
            if is_contradicted || is_sharper {
                secant = Secant::default();
            }
            let is_at_rest =
                error <= trial.accuracy && trial.refinement == Refinement::Full && secant.is_stuck_at(s);
            if is_at_rest
                || trial.refinement == Refinement::Exhausted
                || step == MOST_STEPS
                || fits.stop().is_some()
            {
                return Ok(self.give_up(fits, trial));
            }
            fits.remember(&trial);

            let falling = if step == 1 { LONGEST_REACH.recip() } else { FALLING };
            if zero_scale == ZeroScale::Possible && trial.image < falling * s {
                if let Some(limit) = self.certified_limit(fits, s).await? {
                    return Ok(limit);
                }
                zero_scale = ZeroScale::Unlikely;
            }

            let mut next = secant.next(s, trial.image, trial.is_accurate);
            if next.max(s) <= trial.floor.max(self.vanishing) {
                if !self.has_limit {
                    return Ok(Estimate { scale: 0.0, note: Some(ZERO_SCALE.into()), ..trial.into() });
                }
                let limit = fits.limit(s).await?;
                if s <= trial.floor || self.has_zero_scale(&limit) {
                    return Ok(limit.into());
                }
                next = magnitude(limit.scale).unwrap_or(next);
                self.vanishing = 0.0;
            }
            // Somewhat below the lowest, since the floor moves a little from one fit to the next.
            s = next.max(0.5 * trial.floor.max(self.vanishing));
        }
        unreachable!("the search ends within its steps")
    }

    /// A joint scale is 0 if the gap says so, whatever the limit's own residuals suggest.
    fn has_zero_scale<F>(&self, limit: &Limit<F>) -> bool {
        if self.estimator.is_joint() { limit.proof.is_within(self.tolerance) } else { limit.scale == 0.0 }
    }

    async fn certified_limit<T: FixedScaleFits>(
        &self,
        fits: &mut T,
        s: f64,
    ) -> Result<Option<Estimate<T::Fit>>> {
        let limit = fits.limit(s).await?;
        if limit.proof.is_within(self.tolerance) { Ok(Some(limit.into())) } else { Ok(None) }
    }

    fn give_up<T: FixedScaleFits>(&self, fits: &mut T, mut trial: Trial<T::Fit>) -> Estimate<T::Fit> {
        // The joint gap covers the scale too, and so decides alone.
        let objection =
            if self.estimator.is_joint() { None } else { Some(fits.stop().unwrap_or(Status::Stalled)) };
        fits.narrow_gap(&mut trial);
        let error = trial.error();
        let is_sound =
            error <= trial.accuracy && objection.is_none() && trial.proof.is_within(self.tolerance);
        // An exhausted search lacks only a proof, which the status explains.
        let note = if is_sound || trial.refinement == Refinement::Exhausted {
            None
        } else {
            Some(format!("The scale had not settled: it was still changing by {error:.1e} of itself."))
        };
        Estimate { objection, note, ..trial.into() }
    }
}
