//! The losses that users choose from.

use super::term::Term;
use crate::error::{Result, require, require_positive};

/// What a residual r = b − Ax − c costs.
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

impl Loss {
    /// The k at which Huber's estimator is 95% efficient for Gaussian noise.
    pub const HUBER_K: f64 = 1.345;

    pub(crate) fn validate(self) -> Result<()> {
        match self {
            Loss::Squared | Loss::Absolute => Ok(()),
            Loss::Huber { delta } => require_positive("delta", delta),
            Loss::ScaledHuber { scale: Scale::Mad, k } => require_positive("k", k),
            Loss::ScaledHuber { scale: Scale::Joint, k } => {
                require(k >= 1.0 && k.is_finite(), "k", k, "finite and at least 1 for a joint scale")
            }
            Loss::Quantile { tau } => require(tau > 0.0 && tau < 1.0, "tau", tau, "strictly between 0 and 1"),
        }
    }

    /// The loss as a function of t = −r. An estimated scale counts as 1.
    pub(crate) fn term(self) -> Term {
        match self {
            Loss::Squared => Term::SQUARED,
            Loss::Huber { delta } | Loss::ScaledHuber { k: delta, .. } => {
                Term { lo: -delta, hi: delta, gamma: 1.0 }
            }
            Loss::Absolute => Term::absolute(1.0),
            Loss::Quantile { tau } => Term { lo: -tau, hi: 1.0 - tau, gamma: 0.0 },
        }
    }
}
