//! The losses that users choose from.

use super::likelihood::Likelihood;
use super::term::Term;
use crate::error::{Result, require, require_positive};

/// What a row costs, by its residual r = b − Ax − c or by its linear predictor η = Ax + c + offset.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Loss {
    /// r²/2
    Squared,
    /// r²/2 for |r| ≤ δ, and δ(|r| − δ/2) beyond.
    Huber {
        /// δ, above 0.
        delta: f64,
    },
    /// Huber's loss with δ = k·scale, where the scale is estimated along with the coefficients.
    ScaledHuber {
        /// How the scale is estimated.
        scale: Scale,
        /// Usually [`Loss::HUBER_K`].
        k: f64,
    },
    /// |r|
    Absolute,
    /// τ·r for r ≥ 0, and (τ − 1)·r below.
    Quantile {
        /// τ, strictly between 0 and 1.
        tau: f64,
    },
    /// log(1 + e^η) − b·η, for a class b of 0 or 1. The probability of class 1 is 1/(1 + e^−η).
    Logistic,
    /// e^η − b − b·(η − log b), half the deviance of a count b ≥ 0 with the mean e^η.
    Poisson,
}

/// An estimator of the scale of the residuals.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scale {
    /// The fixed point of scale = median|r| / Φ⁻¹(0.75), as in statsmodels' `RLM`.
    Mad,
    /// The σ that, with x, minimises Σ w·(σ/2 + huber(r)/σ) + penalty, where δ = k·σ.
    ///
    /// This is half the objective of scikit-learn's `HuberRegressor`.
    Joint,
}

/// What ties the fit to the data.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fidelity {
    /// Σ wᵢ·loss(tᵢ)
    Loss(Term),
    /// Σ wᵢ·loss(outcomeᵢ, tᵢ)
    Likelihood(Likelihood),
    /// t = 0
    Equality,
    /// ‖t‖₂ ≤ radius
    Ball(f64),
}

impl Loss {
    /// The k at which Huber's estimator is 95% efficient for Gaussian noise.
    pub const HUBER_K: f64 = 1.345;

    pub(crate) fn validate(self) -> Result<()> {
        match self {
            Loss::Squared | Loss::Absolute | Loss::Logistic | Loss::Poisson => Ok(()),
            Loss::Huber { delta } => require_positive("delta", delta),
            Loss::ScaledHuber { scale: Scale::Mad, k } => require_positive("k", k),
            Loss::ScaledHuber { scale: Scale::Joint, k } => {
                require(k >= 1.0 && k.is_finite(), "k", k, "finite and at least 1 for a joint scale")
            }
            Loss::Quantile { tau } => require(tau > 0.0 && tau < 1.0, "tau", tau, "strictly between 0 and 1"),
        }
    }

    /// The loss as a function of t, which is −r or η. An estimated scale counts as 1.
    pub(crate) fn fidelity(self) -> Fidelity {
        Fidelity::Loss(match self {
            Loss::Squared => Term::SQUARED,
            Loss::Huber { delta } | Loss::ScaledHuber { k: delta, .. } => {
                Term { lo: -delta, hi: delta, gamma: 1.0 }
            }
            Loss::Absolute => Term::absolute(1.0),
            Loss::Quantile { tau } => Term::quantile(tau),
            Loss::Logistic => return Fidelity::Likelihood(Likelihood::Logistic),
            Loss::Poisson => return Fidelity::Likelihood(Likelihood::Poisson),
        })
    }

    pub(crate) fn term(self) -> Option<Term> {
        if let Fidelity::Loss(term) = self.fidelity() { Some(term) } else { None }
    }

    pub(crate) fn likelihood(self) -> Option<Likelihood> {
        if let Fidelity::Likelihood(likelihood) = self.fidelity() { Some(likelihood) } else { None }
    }

    /// The δ beyond which a row counts for less, or infinity.
    pub(crate) fn delta(self) -> f64 {
        self.term().filter(|term| term.is_smooth()).map_or(f64::INFINITY, Term::linear_from)
    }
}
