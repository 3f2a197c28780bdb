//! Fits at fixed scales for rows that are only read by passes. Each pass also counts the sizes of the residuals.

use std::slice;
use std::sync::Arc;

use super::estimator::Estimator;
use super::search::{
    COARSEST, Estimate, FirstGuess, FixedScaleFits, Limit, Refinement, Search, Trial, VANISHING, ZeroScale,
};
use crate::certificate::{AtScale, residual_rounding};
use crate::error::Result;
use crate::fit::Status;
use crate::matrix::Reads;
use crate::matrix::vector::{magnitude, typical};
use crate::problem::{Matrices, Objective, Problem};
use crate::rows::{Arithmetic, Evaluated, Probe, Rows, SlopesRequest};
use crate::solver::on_rows::{BAND_REACH, NewtonIterate, NewtonTarget, RowFit, RowSolver};

/// The scale settles to a tenth of the tolerance, but to no less than the first share of itself, and to at least the second.
const ACCURACY: [f64; 2] = [1e-11, 1e-7];
/// Within this many times that, what a fit leaves unsolved may put F(s) on the wrong side of s.
const NOISE: f64 = 1e3;
/// The decrement that the first fit is left with, relative to W·s².
const ROUGH: f64 = 1e-4;
/// Later ones are left with this share of the square of the scale's error.
const FORCING: f64 = 1e-4;
/// The relative decrement that leaves the scale its digits.
const FINEST: f64 = 1e-18;
/// The scales on either side of a bracket differ from its middle by at most this share.
const WIDEST_BRACKET: f64 = 0.1;
/// The share of the tolerance that rounding may take in each of a bracket's objectives.
const BRACKET_ROUNDING: f64 = 5e-3;

/// What is known of the scale beforehand.
pub(in crate::model) struct ScaleStart {
    /// It is left as the last that was tried, which is above 0.
    pub s: f64,
    /// Whether a sample of the rows has a scale of zero.
    pub may_vanish: bool,
}

/// Solves the iterate's problem, from its point. The iterate is left at the last fit.
pub(in crate::model) async fn estimate_on_rows<'a>(
    solver: &mut RowSolver<'a, impl Rows>,
    iterate: &mut NewtonIterate<'a>,
    estimator: Estimator,
    start: &mut ScaleStart,
) -> Result<Estimate<RowFit>> {
    let problem = iterate.problem.clone();
    let tolerance = solver.settings.tolerance;
    let frame = &solver.overview.frame;
    let signal = magnitude(frame.signal).or(magnitude(frame.variation)).unwrap_or(1.0);
    let search = Search::new(&problem, estimator, signal, tolerance);
    let zero_scale = if start.may_vanish { ZeroScale::Likely } else { ZeroScale::Unlikely };

    let sample = &solver.overview.sample;
    let sample = Objective::new(sample, &Arc::new(Matrices::new(sample, &Reads::default())?));
    let accuracy = (0.1 * tolerance).clamp(ACCURACY[0], ACCURACY[1]);
    let mut fits = FitsOnRows { solver, iterate, problem, estimator, sample, signal, accuracy };
    let found = search.run(&mut fits, FirstGuess { s: start.s, error: 1.0, zero_scale }).await?;
    start.s = magnitude(found.scale).unwrap_or(start.s);
    Ok(found)
}

struct FitsOnRows<'s, 'a, R> {
    solver: &'s mut RowSolver<'a, R>,
    iterate: &'s mut NewtonIterate<'a>,
    problem: Problem<'a>,
    estimator: Estimator,
    /// On a sample of the rows.
    sample: Objective<'a>,
    signal: f64,
    /// The share of itself to which the scale settles.
    accuracy: f64,
}

impl<'a, R: Rows> FitsOnRows<'_, 'a, R> {
    /// One that solves this problem, from the present point.
    fn iterate_for(&self, problem: Problem<'a>) -> NewtonIterate<'a> {
        let loss = problem.loss.into();
        NewtonIterate::new(problem, loss, self.iterate.x().to_vec(), self.iterate.probe.cap)
    }

    fn iterate_at(&self, s: f64) -> NewtonIterate<'a> {
        self.iterate_for(self.estimator.at_scale(&self.problem, s))
    }

    fn scale_of(&self, point: &Evaluated) -> Option<f64> {
        let histogram = point.sums.histogram.as_ref()?;
        Some(self.estimator.of_histogram(histogram, self.solver.overview.total_weight))
    }

    /// The size below which a typical residual at x is only rounding.
    fn rounding_floor(&self, x: &[f64]) -> f64 {
        let frame = &self.solver.overview.frame;
        let x = frame.uncentred(x);
        let sizes = self.sample.matrices.a.apply_absolute(&x);
        let intercept = x.get(frame.features()).map_or(0.0, |intercept| intercept.abs());
        let of_row = |i: usize| magnitude(residual_rounding(&self.sample, i, sizes[i] + intercept));
        typical(sizes.len(), of_row).unwrap_or(f64::EPSILON)
    }

    /// Tries the proof by a bracket on a fit at the scale `s`, which is certified at that scale.
    async fn certify_by_bracket(&mut self, fit: &mut RowFit, s: f64) -> Result<()> {
        let tolerance = self.solver.settings.tolerance;
        let total_weight = self.solver.overview.total_weight;
        // Half the joint objective has a second derivative of at most W/s, so it rises by a small share of the tolerance.
        let size = 0.5 * total_weight * s + self.iterate.size() / s;
        let reach = (0.5 * (tolerance * size / (total_weight * s)).sqrt()).min(WIDEST_BRACKET);
        if let Some(point) = &self.iterate.accepted {
            self.solver.require_accuracy(point, BRACKET_ROUNDING * tolerance * size * s);
        }

        let scales = [s * (1.0 - reach), s, s * (1.0 + reach)];
        let mut iterates = scales.map(|s| self.iterate_at(s));
        self.solver.newton(&mut iterates, NewtonTarget::Proof { decrement_share: FINEST }).await?;
        let bounds = |side: usize| {
            let iterate = &iterates[side];
            let point = iterate.accepted.as_ref()?;
            Some(AtScale::new(
                &iterate.proof()?,
                point,
                self.estimator.k,
                scales[side],
                &self.solver.overview,
            ))
        };
        if let (Some(below), Some(middle), Some(above)) = (bounds(0), bounds(1), bounds(2)) {
            let proof = middle.between(&below, &above);
            log::debug!("by a bracket, the gap is at most {:.1e}", proof.gap());
            if proof.gap() < fit.proof.gap() {
                *fit = RowFit { proof, ..iterates[1].fit() };
            }
        }
        Ok(())
    }

    /// Tries the proof by averaged rows on a fit at the scale `s`.
    async fn certify_by_averaging(&mut self, fit: &mut RowFit, s: f64, width: f64) -> Result<()> {
        let (problem, scale) =
            if self.estimator.is_joint() { (&self.problem, Some(s)) } else { (&self.iterate.problem, None) };
        self.solver
            .certify_by_averaging(problem, fit, scale, BAND_REACH * width, self.iterate.probe.cap)
            .await
    }
}

impl<'a, R: Rows> FixedScaleFits for FitsOnRows<'_, 'a, R> {
    type Fit = RowFit;

    async fn fit_at(&mut self, s: f64, last_error: f64) -> Result<Trial<RowFit>> {
        let tolerance = self.solver.settings.tolerance;
        let total_weight = self.solver.overview.total_weight;
        let is_joint = self.estimator.is_joint();
        // The secant converges quickly enough that this scale may be the last.
        let seeks_proof = last_error <= 0.1 * self.accuracy.sqrt();
        let target = if seeks_proof {
            NewtonTarget::Proof { decrement_share: FINEST.max(FORCING * self.accuracy * self.accuracy) }
        } else {
            NewtonTarget::Decrement(ROUGH.min(FORCING * last_error * last_error) * total_weight * s * s)
        };
        *self.iterate = self.iterate_at(s);
        self.iterate.probe.pivot = Some(self.estimator.pivot(s));
        self.solver.newton(slice::from_mut(self.iterate), target).await?;

        let image = self.iterate.accepted.as_ref().and_then(|point| self.scale_of(point)).unwrap_or(s);
        let floor = self.rounding_floor(self.iterate.x());
        let error = (image / s - 1.0).abs();
        let is_settled = seeks_proof && error <= self.accuracy.max(COARSEST.min(0.1 * floor / s));
        let mut fit = self.iterate.fit();
        let has_minorant = fit.proof.is_within(tolerance);
        if is_joint {
            fit.proof = fit.proof.with_joint_scale(total_weight, self.estimator.k, s);
        }
        if is_settled && has_minorant && !fit.proof.is_within(tolerance) {
            self.certify_by_bracket(&mut fit, s).await?;
        }
        // Without a minorant the fits may be too rough for the scale to settle, but a joint gap covers the scale too.
        let rests_on_gap = is_joint && seeks_proof && !has_minorant;
        if is_settled || rests_on_gap {
            self.certify_by_averaging(&mut fit, s, self.estimator.k * s).await?;
        }

        let is_certified = fit.proof.is_within(tolerance);
        Ok(Trial {
            proof: fit.proof,
            fit,
            s,
            image,
            floor,
            accuracy: if rests_on_gap && is_certified { COARSEST } else { self.accuracy },
            is_accurate: seeks_proof && has_minorant && error > NOISE * self.accuracy,
            refinement: match (is_settled && s > floor, seeks_proof) {
                (true, _) => Refinement::Exhausted,
                (false, true) => Refinement::Full,
                (false, false) => Refinement::Partial,
            },
        })
    }

    async fn limit(&mut self, s: f64) -> Result<Limit<RowFit>> {
        let k = self.estimator.k;
        let mut iterate = self.iterate_for(self.estimator.limit(&self.problem));
        let mut width = (k * s).max(VANISHING * self.signal);
        let mut fit = self.solver.narrow_band(&mut iterate, &mut width).await?;
        if self.estimator.is_joint() {
            fit.proof = fit.proof.with_joint_scale(self.solver.overview.total_weight, k, 0.0);
            self.certify_by_averaging(&mut fit, 0.0, width).await?;
            if fit.proof.is_within(self.solver.settings.tolerance) {
                return Ok(Limit { proof: fit.proof, fit, scale: 0.0 });
            }
        }

        let floor = self.rounding_floor(&fit.x);
        let probe = Probe { x: fit.x.clone(), pivot: Some(floor), ..iterate.probe };
        let request = SlopesRequest { probes: vec![probe], arithmetic: Arithmetic::Exact, gram: None };
        let slopes = self.solver.reader.slopes(&self.solver.overview.frame, request).await?;
        let scale = self.scale_of(&slopes.points[0]).unwrap_or(0.0);
        Ok(Limit { proof: fit.proof, fit, scale: if scale > floor { scale } else { 0.0 } })
    }

    fn stop(&self) -> Option<Status> {
        self.solver.stop()
    }
}
