//! Losses that are the negative log-likelihood of an outcome b, given a linear predictor η and the canonical link.
//!
//! Each has the slope μ − b for the mean μ, and a curvature V(μ) with |V′| ≤ 1. The rest of the crate relies on that, and
//! on [`Likelihood`]'s methods alone. `log_rate` has a twin in shaders/shared/likelihood.wgsl.

use std::ops::Range;
use std::sync::Arc;

use super::term::Term;
use crate::matrix::Pick;

/// A mean beyond this power of e is cut off while iterating. Its square overflows, so nothing is proved from it.
const LARGEST_EXPONENT: f64 = 400.0;

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Likelihood {
    Logistic,
    Poisson,
}

/// e^u − 1 − u
#[inline(always)]
fn beyond_tangent(u: f64) -> f64 {
    /// Below this the difference would cancel, and Taylor's series takes its place.
    const SMALL: f64 = 1e-2;
    if u.abs() < SMALL {
        return u * u * (1.0 / 2.0 + u * (1.0 / 6.0 + u * (1.0 / 24.0 + u * (1.0 / 120.0 + u / 720.0))));
    }
    u.exp_m1() - u
}

/// a·log(a/m) − a + m, at its largest for a log m that may be off by `error`.
#[inline(always)]
fn divergence(a: f64, log_m: f64, error: f64) -> f64 {
    /// Beyond this log(m/a) nothing cancels, and m/a itself could overflow.
    const FAR: f64 = 30.0;
    if a <= 0.0 {
        return (log_m + error).exp();
    }
    let u = log_m - a.ln();
    if u > FAR { (log_m + error).exp() - a * (1.0 + u) } else { a * beyond_tangent(u + error.copysign(u)) }
}

/// log(1 + e^u)
#[inline(always)]
fn softplus(u: f64) -> f64 {
    u.max(0.0) + (-u.abs()).exp().ln_1p()
}

impl Likelihood {
    /// What is wrong with an outcome, if anything: the name for one, and what it must be.
    pub fn refuses(self, b: f64) -> Option<(&'static str, &'static str)> {
        match self {
            Likelihood::Logistic if b != 0.0 && b != 1.0 => Some(("a class", "0 or 1")),
            Likelihood::Poisson if b < 0.0 => Some(("a count", "at least 0")),
            _ => None,
        }
    }

    /// The η that has this mean. It is infinite at the ends of the mean's range.
    pub fn link(self, mean: f64) -> f64 {
        match self {
            Likelihood::Logistic => (mean / (1.0 - mean)).ln(),
            Likelihood::Poisson => mean.ln(),
        }
    }

    /// The least and the largest slope.
    pub fn slopes(self, b: f64) -> (f64, f64) {
        match self {
            Likelihood::Logistic => (-b, 1.0 - b),
            Likelihood::Poisson => (-b, f64::INFINITY),
        }
    }

    /// The loss, whose infimum is 0.
    #[inline(always)]
    pub fn value(self, b: f64, eta: f64) -> f64 {
        match self {
            Likelihood::Logistic => softplus((1.0 - 2.0 * b) * eta),
            Likelihood::Poisson => divergence(b, eta, 0.0),
        }
    }

    /// The slope and the curvature.
    #[inline(always)]
    pub fn derivatives(self, b: f64, eta: f64) -> (f64, f64) {
        match self {
            Likelihood::Logistic => {
                let sign = 1.0 - 2.0 * b;
                // The odds of the less likely class, and the probability of the other.
                let odds = (-eta.abs()).exp();
                let likelier = (1.0 + odds).recip();
                let is_misclassified = sign * eta > 0.0;
                let slope = sign * likelier * if is_misclassified { 1.0 } else { odds };
                let curvature = odds * likelier * likelier;
                (slope, curvature)
            }
            Likelihood::Poisson => {
                let mean = eta.min(LARGEST_EXPONENT).exp();
                (mean - b, mean)
            }
        }
    }

    /// loss(η) + loss*(y) − y·η for a slope y in range, at its largest for an η that may be off by `error`.
    #[inline(always)]
    pub fn gap(self, b: f64, eta: f64, error: f64, y: f64) -> f64 {
        let rounding = |value: f64| 4.0 * f64::EPSILON * (1.0 + value.abs());
        match self {
            Likelihood::Logistic => {
                // The slope of softplus is below both 1 and e^u, so a class that is all but certain stays so.
                let of_class = |share: f64, u: f64| {
                    let log_m = -softplus(u);
                    divergence(share, log_m, error * (u + error).min(0.0).exp() + rounding(log_m))
                };
                // The log-odds of the wrong class by η, and its probability by y.
                let u = (1.0 - 2.0 * b) * eta;
                let wrong = y.abs();
                of_class(wrong, -u) + of_class(1.0 - wrong, u)
            }
            Likelihood::Poisson => divergence(b + y, eta, error + rounding(eta)),
        }
    }

    /// From `low` to `high` the mean rises by (1 − e^(low − high))·e^this, a product in which nothing cancels.
    /// Where they are equal, it is the logarithm of the curvature.
    #[inline(always)]
    pub fn log_rate(self, low: f64, high: f64) -> f64 {
        match self {
            Likelihood::Logistic => -softplus(-high) - softplus(low),
            Likelihood::Poisson => high,
        }
    }
}

/// A smooth loss of weight 1, as a function of a row and its t.
#[derive(Clone, Copy)]
pub(crate) enum Smooth<'s> {
    /// A square, or Huber's loss.
    Term(Term),
    /// With the outcomes.
    Likelihood(Likelihood, &'s [f64]),
}

impl Smooth<'_> {
    pub fn term(self) -> Option<Term> {
        if let Smooth::Term(term) = self { Some(term) } else { None }
    }

    pub fn is_squared(self) -> bool {
        self.term() == Some(Term::SQUARED)
    }

    #[inline(always)]
    pub fn value(self, row: usize, t: f64) -> f64 {
        match self {
            Smooth::Term(term) => term.value(t),
            Smooth::Likelihood(likelihood, b) => likelihood.value(b[row], t),
        }
    }

    /// The slope and the curvature.
    #[inline(always)]
    pub fn derivatives(self, row: usize, t: f64) -> (f64, f64) {
        match self {
            Smooth::Term(term) => (term.project(t), f64::from(t.abs() <= term.hi)),
            Smooth::Likelihood(likelihood, b) => likelihood.derivatives(b[row], t),
        }
    }

    /// The slope, and the curvature for a quadratic model. Far from its outcome a row is nearly linear, so the curvature
    /// is raised until the model promises no more than the row's loss over the `damping`.
    #[inline(always)]
    pub fn damped(self, row: usize, t: f64, damping: f64) -> (f64, f64) {
        let (slope, curvature) = self.derivatives(row, t);
        // The loss is never far below the smaller of |slope| and slope²/curvature, so most rows need no logarithm.
        if damping * slope.abs() <= curvature {
            return (slope, curvature);
        }
        let least_curvature = 0.5 * damping * slope * (slope / self.value(row, t));
        (slope, curvature.max(least_curvature))
    }

    /// Sets y to the weighted slopes of some rows at t, and returns [Σ w·g(t), Σ y²/w]. The weights are those rows'.
    #[inline(always)]
    pub fn respond(self, rows: Range<usize>, t: &[f64], weights: Option<&[f64]>, y: &mut [f64]) -> [f64; 2] {
        if let Smooth::Term(term) = self {
            return term.respond(t, weights, y);
        }
        let mut loss = 0.0;
        let mut squares = 0.0;
        for (k, (row, y)) in rows.zip(y).enumerate() {
            let weight = weights.map_or(1.0, |weights| weights[k]);
            let (slope, _) = self.derivatives(row, t[k]);
            *y = weight * slope;
            if weight > 0.0 {
                loss += weight * self.value(row, t[k]);
                squares += *y * slope;
            }
        }
        [loss, squares]
    }
}

/// Σ wᵢ·loss(bᵢ, tᵢ)
#[derive(Clone, Debug)]
pub(crate) struct Outcomes {
    pub likelihood: Likelihood,
    pub b: Arc<Vec<f64>>,
    pub weights: Arc<Vec<f64>>,
}

impl Outcomes {
    pub fn loss(&self) -> Smooth<'_> {
        Smooth::Likelihood(self.likelihood, &self.b)
    }

    /// Σ w·f(row) over the rows that count.
    pub fn total(&self, f: impl Fn(usize) -> f64) -> f64 {
        let rows = self.weights.iter().enumerate().filter(|(_, weight)| **weight > 0.0);
        rows.map(|(i, weight)| weight * f(i)).sum()
    }

    #[inline(always)]
    pub fn slope(&self, row: usize, t: f64) -> f64 {
        self.weights[row] * self.likelihood.derivatives(self.b[row], t).0
    }

    /// The range of a row's multiplier, as the bounds of a term.
    #[inline(always)]
    pub fn bounds(&self, row: usize) -> Term {
        let (lo, hi) = self.likelihood.slopes(self.b[row]);
        Term { lo, hi, gamma: 1.0 }.times(self.weights[row])
    }

    pub fn select(&self, rows: &Pick) -> Outcomes {
        let gather =
            |all: &Arc<Vec<f64>>| if rows.len() == all.len() { all.clone() } else { rows.gather(all).into() };
        Outcomes { likelihood: self.likelihood, b: gather(&self.b), weights: gather(&self.weights) }
    }
}
