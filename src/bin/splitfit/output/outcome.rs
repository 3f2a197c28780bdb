//! What a fitting command found, and the facts about it that every output gives.

use splitfit::{CrossValidation, Fit, Loss};

/// The fit to report, and the path and cross-validation that led to it.
pub struct Outcome {
    pub fit: Fit,
    pub path: Vec<Fit>,
    /// Without its fits, which are in `path`.
    pub validation: Option<CrossValidation>,
    pub fitted: Vec<f64>,
}

pub fn nonzeros(fit: &Fit) -> usize {
    fit.coefficients.iter().filter(|&&x| x != 0.0).count()
}

/// Huber's δ, given or estimated.
pub fn delta(loss: Option<Loss>, fit: &Fit) -> Option<f64> {
    match loss? {
        Loss::Huber { delta } => Some(delta),
        Loss::ScaledHuber { k, .. } => fit.scale.map(|scale| k * scale),
        _ => None,
    }
}

pub fn loss_name(loss: Loss) -> &'static str {
    match loss {
        Loss::Squared => "squared",
        Loss::Absolute => "absolute",
        Loss::Quantile { .. } => "quantile",
        _ => "huber",
    }
}
