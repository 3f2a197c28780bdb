//! The scale of one of many targets. One that vanishes is left to a separate fit, unless least squares leaves no residual at all.

use futures::FutureExt;

use super::estimator::Estimator;
use super::search::{FirstGuess, FixedScaleFits, Limit, Refinement, Search, Trial, VANISHING, ZeroScale};
#[cfg(feature = "gpu")]
use super::{estimator::GAUSSIAN_MAD, secant::Secant};
#[cfg(feature = "gpu")]
use crate::backend::gpu::targets::Scatter;
use crate::certificate::Proof;
use crate::certificate::targets::TargetObjective;
use crate::error::{Error, Result};
use crate::fit::Status;
use crate::problem::targets::{Strength, Tally, Target};
use crate::problem::{Loss, Problem};
use crate::solver::descent::TargetDescent;

/// The share of itself to which a scale settles on the host.
const ACCURACY: f64 = 1e-10;

impl Estimator {
    fn objective_at(self, strength: Strength, s: f64) -> TargetObjective {
        let loss = self.loss_at(s).fidelity();
        if self.is_joint() {
            TargetObjective { loss, strength: strength.times(s), joint: Some([self.k, s]) }
        } else {
            TargetObjective { loss, strength, joint: None }
        }
    }

    /// The fit whose residuals give the first scale.
    fn least_squares(self, strength: Strength, tally: &Tally) -> TargetObjective {
        let strength =
            if self.is_joint() && tally.norm > 0.0 { strength.times(signal(tally)) } else { strength };
        TargetObjective { loss: Loss::Squared.fidelity(), strength, joint: None }
    }
}

fn signal(tally: &Tally) -> f64 {
    tally.norm / tally.total_weight.sqrt()
}

struct FitsOfTarget<'f, 'd> {
    descent: &'f mut TargetDescent<'d>,
    target: &'f Target<'f>,
    estimator: Estimator,
    strength: Strength,
}

impl FitsOfTarget<'_, '_> {
    fn image(&self) -> f64 {
        let Target { weights, tally, .. } = self.target;
        self.estimator.of_residuals(self.descent.pass().residuals(), Some(weights), tally.total_weight)
    }
}

impl FixedScaleFits for FitsOfTarget<'_, '_> {
    type Fit = ();

    async fn fit_at(&mut self, s: f64, _: f64) -> Result<Trial<()>> {
        let proof = self.descent.solve(self.target, &[], self.estimator.objective_at(self.strength, s));
        Ok(Trial {
            fit: (),
            proof,
            s,
            image: self.image(),
            floor: self.descent.pass().sums().residual_error / self.target.tally.total_weight.sqrt(),
            accuracy: ACCURACY,
            is_accurate: true,
            refinement: Refinement::Full,
        })
    }

    async fn limit(&mut self, _: f64) -> Result<Limit<()>> {
        Err(Error::Unsupported("the descent takes no loss with a kink".into()))
    }

    fn stop(&self) -> Option<Status> {
        None
    }
}

/// The proof at the descent's last fit, and the scale there. One that has not settled leaves no objective to prove.
pub(in crate::model) fn estimate_for_target(
    descent: &mut TargetDescent,
    target: &Target,
    problem: &Problem,
    estimator: Estimator,
    strength: Strength,
    tolerance: f64,
) -> (Proof, f64) {
    let proof = descent.solve(target, &[], estimator.least_squares(strength, &target.tally));
    let is_exact_fit = proof.lower_bound() == 0.0 && proof.is_within(tolerance);
    if is_exact_fit {
        let joint = proof.with_joint_scale(target.tally.total_weight, estimator.k, 0.0);
        return (if estimator.is_joint() { joint } else { proof }, 0.0);
    }
    let mut fits = FitsOfTarget { descent, target, estimator, strength };
    let signal = signal(&target.tally);
    let s = fits.image();
    if s.is_finite() && s > VANISHING * signal {
        let search = Search::new(problem, estimator, signal, tolerance);
        let found = search.run(&mut fits, FirstGuess { s, error: 1.0, zero_scale: ZeroScale::Unlikely });
        if let Ok(found) = found.now_or_never().expect("fits at hand never wait")
            && found.objection.is_none()
            && found.note.is_none()
        {
            return (found.proof, found.scale);
        }
    }
    (Proof::trivial(f64::NAN), fits.image())
}

/// The same search, a step at a time, since a device takes each step for thousands of targets at once.
#[cfg(feature = "gpu")]
pub(in crate::model) struct DeviceSearch {
    estimator: Estimator,
    secant: Secant,
    /// `None` while the fit is that of least squares.
    pub scale: Option<f64>,
}

#[cfg(feature = "gpu")]
impl DeviceSearch {
    /// A device finds a median to the digits of f32.
    const ACCURACY: f64 = 1e-6;

    pub fn new(estimator: Estimator) -> Self {
        DeviceSearch { estimator, secant: Secant::default(), scale: None }
    }

    pub fn objective(&self, strength: Strength, tally: &Tally) -> TargetObjective {
        match self.scale {
            Some(s) => self.estimator.objective_at(strength, s),
            None => self.estimator.least_squares(strength, tally),
        }
    }

    /// The scale of the residuals of the fit at the current one. For a joint scale it is one of Newton's steps towards that.
    fn image(&self, scatter: Scatter, tally: &Tally) -> f64 {
        if !self.estimator.is_joint() {
            return scatter.median / GAUSSIAN_MAD;
        }
        let s = self.scale.unwrap_or(0.0);
        let of_outliers = self.estimator.k.powi(2) * scatter.outer_weight;
        let inside = scatter.energy - of_outliers * s * s;
        let image = (inside / (tally.total_weight - of_outliers)).sqrt();
        if self.scale.is_none() || (0.25 * s..4.0 * s).contains(&image) {
            image
        } else if scatter.energy > tally.total_weight * s * s {
            4.0 * s
        } else {
            0.25 * s
        }
    }

    pub fn has_settled(&self, scatter: Scatter, tally: &Tally) -> bool {
        self.scale.is_some_and(|s| (self.image(scatter, tally) / s - 1.0).abs() <= Self::ACCURACY)
    }

    /// Moves to the next scale. Returns whether that is worth a fit.
    pub fn step(&mut self, scatter: Scatter, tally: &Tally) -> bool {
        let image = self.image(scatter, tally);
        // The device's fits are good to the digits of f32 in each step, which cannot place a root that is much nearer.
        let is_accurate = |s: f64| (image / s - 1.0).abs() > 100.0 * Self::ACCURACY;
        let next = self.scale.map_or(image, |s| self.secant.next(s, image, is_accurate(s)));
        self.scale = Some(next);
        next.is_finite() && next > VANISHING * signal(tally)
    }
}
