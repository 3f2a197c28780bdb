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
const BISECTIONS: usize = 6;

/// The objective and its gradient at a point.
pub(super) struct Probe {
    pub z: Vec<f64>,
    pub value: f64,
    pub gradient: Vec<f64>,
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
    pub pairs: VecDeque<(Vec<f64>, Vec<f64>)>,
}

impl Inverse {
    pub fn precondition(&self, mut v: Vec<f64>) -> Vec<f64> {
        self.lower.iter().for_each(|lower| substitute(lower, &mut v[..lower.nrows()]));
        v.iter_mut().zip(&self.diagonal).for_each(|(v, entry)| *v /= entry);
        v
    }

    /// Newton's step for a gradient, by the two-loop recursion.
    fn step(&self, gradient: &[f64]) -> Vec<f64> {
        let (mut v, mut shares) = (scaled(-1.0, gradient), Vec::new());
        for (s, y) in self.pairs.iter().rev() {
            shares.push(dot(s, &v) / dot(s, y));
            add_scaled(&mut v, -shares[shares.len() - 1], y);
        }
        v = scaled(self.stride, &self.precondition(v));
        for ((s, y), share) in self.pairs.iter().zip(shares.into_iter().rev()) {
            let correction = share - dot(y, &v) / dot(s, y);
            add_scaled(&mut v, correction, s);
        }
        v
    }

    fn learn(&mut self, from: &Probe, to: &Probe) {
        let (s, y) = (zip(&to.z, &from.z, |a, b| a - b), zip(&to.gradient, &from.gradient, |a, b| a - b));
        let stride = dot(&s, &y) / dot(&y, &self.precondition(y.clone()));
        if stride.is_normal() && stride > 0.0 {
            self.stride = stride;
            self.pairs.push_back((s, y));
            self.pairs.drain(..self.pairs.len().saturating_sub(MEMORY));
        } else {
            // The loss was linear along the step.
            self.stride *= 4.0;
        }
    }

    /// What the next step is expected to take off the objective.
    pub fn decrease(&self, at: &Probe) -> f64 {
        -0.5 * dot(&at.gradient, &self.step(&at.gradient))
    }

    /// Takes a step, if there is one. Returns whatever else the probe found at its end.
    pub fn advance<T>(
        &mut self,
        at: &mut Probe,
        mut probe: impl FnMut(Vec<f64>) -> Stoppable<(Probe, T)>,
    ) -> Stoppable<Option<T>> {
        let (step, mut share) = (self.step(&at.gradient), 1.0);
        let slope = dot(&at.gradient, &step);
        let (mut too_short, mut too_long, mut bisections) = (0.0, 1.0, 0);
        while slope < 0.0 && share > SHORTEST && bisections <= BISECTIONS {
            let (next, found) = probe(zip(&at.z, &step, |z, step| z + share * step))?;
            let (rise, ratio) = (next.value - at.value, dot(&next.gradient, &step) / slope);
            // Where rounding or a gross residual hides the change in the value, the slope decides alone.
            let is_lower = rise < 0.0 || ratio >= 0.0 || (rise <= 1e-12 * at.value && ratio > -0.8);
            if is_lower && (share == 1.0 || ratio <= TIMID || bisections >= BISECTIONS) {
                self.learn(at, &next);
                *at = next;
                return Ok(Some(found));
            }
            *(if is_lower { &mut too_short } else { &mut too_long }) = share;
            bisections += usize::from(too_short > 0.0);
            share = match bisections {
                0 => share * clamp((1.0 - ratio).recip(), 0.05, 0.6),
                BISECTIONS.. => too_short,
                _ => too_short.midpoint(too_long),
            };
        }
        Ok(None)
    }
}
