//! The steps of limited-memory BFGS.

use std::collections::VecDeque;

use faer::Mat;

use crate::linear::dense::substitute;
use crate::matrix::vector::{add_scaled, dot, scaled, zip};
use crate::problem::clamp;
use crate::watch::Stoppable;

/// Pairs of steps and changes in the gradient that are kept.
const MEMORY: usize = 20;
/// The least share of a step that is tried.
const SHORTEST: f64 = 1e-6;
/// A shortened step that leaves this share of the slope has not met what stopped the longer one, and so teaches nothing.
const TIMID: f64 = 0.7;
/// The most bisections between a share that is too short and one that is too long.
const BISECTIONS: usize = 6;
/// A step that is too long keeps at least this share of its length, since a kink misleads the secant.
const LEAST_CUT_TO: f64 = 0.05;
/// And at most this share, so that the search makes headway.
const MOST_CUT_TO: f64 = 0.6;
/// A rise by this share of the objective may be only rounding.
const ROUNDING: f64 = 1e-12;
/// Such a step still counts as going down if the slope has turned to less than this share of its first size.
const OVERSHOOT: f64 = 0.8;
/// A step that meets no curvature has the next one made so many times longer.
const LINEAR_GROWTH: f64 = 4.0;

/// The objective and its gradient at a point.
pub(super) struct ValueAndGradient {
    pub z: Vec<f64>,
    pub value: f64,
    pub gradient: Vec<f64>,
}

/// A step s, and the change y in the gradient along it.
pub(super) struct Pair {
    s: Vec<f64>,
    y: Vec<f64>,
}

/// An estimate of the inverse Hessian.
#[derive(Default)]
pub(super) struct Inverse {
    /// The Cholesky factor of the metric on the first variables. On any others it is the identity.
    pub lower: Option<Mat<f64>>,
    /// In its place, a diagonal metric.
    pub diagonal: Vec<f64>,
    /// Multiplies the metric's inverse.
    pub stride: f64,
    pub pairs: VecDeque<Pair>,
}

impl Inverse {
    pub fn precondition(&self, mut v: Vec<f64>) -> Vec<f64> {
        if let Some(lower) = &self.lower {
            substitute(lower, &mut v[..lower.nrows()]);
        }
        for (v, entry) in v.iter_mut().zip(&self.diagonal) {
            *v /= entry;
        }
        v
    }

    /// Newton's step for a gradient, by the two-loop recursion.
    fn step(&self, gradient: &[f64]) -> Vec<f64> {
        let mut v = scaled(-1.0, gradient);
        let mut shares = Vec::new();
        for Pair { s, y } in self.pairs.iter().rev() {
            let share = dot(s, &v) / dot(s, y);
            add_scaled(&mut v, -share, y);
            shares.push(share);
        }
        v = scaled(self.stride, &self.precondition(v));
        for (Pair { s, y }, share) in self.pairs.iter().zip(shares.into_iter().rev()) {
            let correction = share - dot(y, &v) / dot(s, y);
            add_scaled(&mut v, correction, s);
        }
        v
    }

    fn learn(&mut self, from: &ValueAndGradient, to: &ValueAndGradient) {
        let s = zip(&to.z, &from.z, |a, b| a - b);
        let y = zip(&to.gradient, &from.gradient, |a, b| a - b);
        let stride = dot(&s, &y) / dot(&y, &self.precondition(y.clone()));
        if stride.is_normal() && stride > 0.0 {
            self.stride = stride;
            self.pairs.push_back(Pair { s, y });
            if self.pairs.len() > MEMORY {
                self.pairs.pop_front();
            }
        } else {
            // The loss was linear along the step.
            self.stride *= LINEAR_GROWTH;
        }
    }

    /// What the next step is expected to take off the objective.
    pub fn decrease(&self, at: &ValueAndGradient) -> f64 {
        -0.5 * dot(&at.gradient, &self.step(&at.gradient))
    }

    /// Takes a step, if there is one. Returns whatever else the probe found at its end.
    pub fn advance<T>(
        &mut self,
        at: &mut ValueAndGradient,
        mut probe: impl FnMut(Vec<f64>) -> Stoppable<(ValueAndGradient, T)>,
    ) -> Stoppable<Option<T>> {
        let step = self.step(&at.gradient);
        let slope = dot(&at.gradient, &step);
        let mut share = 1.0;
        let mut too_short = 0.0;
        let mut too_long = 1.0;
        let mut bisections = 0;
        while slope < 0.0 && share > SHORTEST && bisections <= BISECTIONS {
            let (next, found) = probe(zip(&at.z, &step, |z, step| z + share * step))?;
            let rise = next.value - at.value;
            let slope_left = dot(&next.gradient, &step) / slope;
            // Where rounding or a gross residual hides the change in the value, the slope decides alone.
            let is_level = rise <= ROUNDING * at.value && slope_left > -OVERSHOOT;
            let is_lower = rise < 0.0 || slope_left >= 0.0 || is_level;
            let is_long_enough = share == 1.0 || slope_left <= TIMID || bisections >= BISECTIONS;
            if is_lower && is_long_enough {
                self.learn(at, &next);
                *at = next;
                return Ok(Some(found));
            }
            if is_lower {
                too_short = share;
            } else {
                too_long = share;
            }
            if too_short > 0.0 {
                bisections += 1;
            }
            share = match bisections {
                // To where the secant of the slope is 0.
                0 => share * clamp((1.0 - slope_left).recip(), LEAST_CUT_TO, MOST_CUT_TO),
                BISECTIONS.. => too_short,
                _ => too_short.midpoint(too_long),
            };
        }
        Ok(None)
    }
}
