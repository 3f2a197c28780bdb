//! What a fitting command found, and the facts about it that every output gives.

use splitfit::{CrossValidation, Fit, Loss, Stages, Status, Work};

use super::deviance::Deviance;
use crate::input::dataset::Dataset;

/// The level of every interval, and what its two ends are called.
pub const LEVEL: f64 = 0.95;
pub const ENDS: [&str; 2] = ["2.5%", "97.5%"];

/// A fit to report, with the path and cross-validation that led to it, or its bootstrap.
pub struct Outcome {
    pub fit: Fit,
    pub path: Vec<Fit>,
    /// Without its fits, which are in `path`.
    pub validation: Option<CrossValidation>,
    pub bootstrap: Option<Resampled>,
    /// Only where an output needs them. Under a link they are probabilities or means.
    pub fitted: Vec<f64>,
    pub deviance: Option<Deviance>,
    /// For a cross-validated logistic fit, the mean over the folds of the area under the ROC curve.
    pub held_out_auc: Option<f64>,
}

/// What a bootstrap adds to a fit, which has its standard errors.
pub struct Resampled {
    /// Those that were made.
    pub draws: usize,
    pub status: Status,
    /// For the coefficients and then any intercept; or none, with fewer than two draws.
    pub intervals: Vec<[f64; 2]>,
}

impl From<Fit> for Outcome {
    fn from(fit: Fit) -> Self {
        Outcome {
            fit,
            path: Vec::new(),
            validation: None,
            bootstrap: None,
            fitted: Vec::new(),
            deviance: None,
            held_out_auc: None,
        }
    }
}

impl Outcome {
    /// The fit's; or if that is optimal, that of its draws.
    pub fn status(&self) -> Status {
        match (self.fit.status, &self.bootstrap) {
            (Status::Optimal, Some(bootstrap)) => bootstrap.status,
            (status, _) => status,
        }
    }

    /// A trend's values, in the units of its data.
    pub fn curve(&self) -> &[f64] {
        if self.fitted.is_empty() { &self.fit.coefficients } else { &self.fitted }
    }

    pub fn residuals(&self, data: &Dataset) -> Vec<f64> {
        data.b.iter().zip(&self.fitted).map(|(b, fitted)| b - fitted).collect()
    }

    pub fn huber_weight(&self, row: usize) -> f64 {
        let rows = &self.fit.downweighted;
        rows.binary_search_by_key(&row, |pair| pair.0).map_or(1.0, |k| rows[k].1)
    }
}

/// A whole call: its outcomes, and their totals.
pub struct Findings {
    /// One, or one for each of several quantiles.
    pub outcomes: Vec<Outcome>,
    /// Optimal only if all are.
    pub status: Status,
    pub notes: Vec<String>,
    pub device: Option<String>,
    pub plan: String,
    pub iterations: usize,
    pub seconds: f64,
    pub stages: Stages,
    pub work: Work,
}

pub fn is_stop(status: &Status) -> bool {
    matches!(status, Status::Cancelled | Status::TimeLimit)
}

/// The status that stands for them all. A stop comes first, since it explains the others.
pub fn worst(statuses: impl Iterator<Item = Status>) -> Status {
    let failures = statuses.filter(|&status| status != Status::Optimal);
    failures.min_by_key(|status| !is_stop(status)).unwrap_or(Status::Optimal)
}

impl Findings {
    /// With several outcomes, `taus` has one for each.
    pub fn new(outcomes: Vec<Outcome>, taus: &[f64], seconds: f64) -> Self {
        let fits = || outcomes.iter().map(|outcome| &outcome.fit);
        let (mut notes, mut plans) = (Vec::new(), Vec::new());
        let (mut stages, mut work) = (Stages::default(), Work::default());
        for (k, fit) in fits().enumerate() {
            stages += fit.stages;
            work += fit.work;
            plans.extend((!plans.contains(&fit.plan)).then(|| fit.plan.clone()));
            for note in &fit.notes {
                let sharing = || fits().enumerate().filter(|(_, other)| other.notes.contains(note));
                if sharing().next().is_some_and(|(first, _)| first < k) {
                    continue;
                } else if sharing().count() == outcomes.len() {
                    notes.push(note.clone());
                } else {
                    let taus: Vec<String> = sharing().map(|(k, _)| format!("{:?}", taus[k])).collect();
                    notes.push(format!("tau {}: {note}", taus.join(", ")));
                }
            }
        }
        Findings {
            status: worst(outcomes.iter().map(Outcome::status)),
            notes,
            device: fits().next_back().and_then(|fit| fit.device.clone()),
            plan: plans.join("; or "),
            iterations: fits().map(|fit| fit.iterations).sum(),
            seconds,
            stages,
            work,
            outcomes,
        }
    }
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
        Loss::Logistic => "logistic",
        Loss::Poisson => "poisson",
        Loss::Quantile { .. } => "quantile",
        _ => "huber",
    }
}
