//! Standard errors of an unpenalised fit with a smooth loss.

use super::covariance::{Errors, InformationFactor, Reason, errors_from_root, observations};
use super::sandwich::sandwich;
use crate::matrix::vector::{largest, zip};
use crate::problem::Outcomes;
use crate::settings::Covariance;
use crate::solver::{Form, Run, Session, State};

/// The curvature of a row beyond δ. A coefficient that only such rows determine then has a huge standard error, and
/// leaves the others theirs.
const FLAT: f64 = 2e-11;

/// Huber's H1 estimate (Robust Statistics, section 7.6), for the coefficients and for the intercept:
///
/// covariance = κ²·[Σψ²/(m − p)] / mean(ψ′)² · (AᵀA)⁻¹, where κ = 1 + (p/m)·var(ψ′)/mean(ψ′)².
///
/// For a squared loss this is the usual formula. The settings may ask for a sandwich instead.
pub(super) async fn standard_errors(
    form: &Form<'_>,
    state: &State,
    session: &mut Session<'_>,
    run: &mut Run<'_>,
) -> Result<Option<Errors>, Reason> {
    let Some(loss) = form.loss.filter(|loss| loss.is_smooth()) else { return Ok(None) };
    let objective = &form.objective;
    let m = observations(form, run.settings);
    let mean_weight = objective.matrices.survey.total_weight / m;
    let p = form.columns() as f64;
    let squares = objective.weighted_total(&state.t.data, |t| loss.project(t).powi(2));
    let inliers = objective.weighted_total(&state.t.data, |t| f64::from(t.abs() <= loss.hi));
    if m <= p || inliers == 0.0 {
        return Ok(None);
    }
    if run.settings.covariance != Covariance::Classical {
        let t = &state.t.data;
        let weights = zip(&form.data.weights(), t, |w, t| if t.abs() <= loss.hi { w } else { FLAT * w });
        let factor = InformationFactor::new(form, loss.is_robust().then_some(&weights), session, run).await?;
        let slopes: Vec<f64> = t.iter().map(|&t| loss.project(t)).collect();
        return sandwich(form, &factor, 1.0, &slopes, run).map(Some);
    }
    let variance = mean_weight * huber_variance(m, p, squares / mean_weight, inliers / mean_weight);
    let factor = InformationFactor::new(form, None, session, run).await?;
    Ok(Some(errors_from_root(form, variance.sqrt(), |v| Ok(factor.inverse_root(v)), &run.watch)?))
}

/// The factor on (AᵀA)⁻¹ there, for m rows and p columns, from Σψ² and Σψ′.
pub(super) fn huber_variance(m: f64, p: f64, squares: f64, inliers: f64) -> f64 {
    let share = inliers / m;
    let kappa = 1.0 + p / m * (1.0 - share) / share;
    kappa.powi(2) * squares / (m - p) / (share * share)
}

/// A likelihood's Σ w·V·aaᵀ, whose inverse is the covariance.
pub(super) struct Information {
    /// Of that, times the `unit`.
    pub factor: InformationFactor,
    pub unit: f64,
}

/// Each row's slope and curvature, at a weight of 1; or 0 where it has none.
fn derivatives(outcomes: &Outcomes, eta: &[f64]) -> (Vec<f64>, Vec<f64>) {
    let row = |(i, &eta): (usize, &f64)| {
        if outcomes.weights[i] > 0.0 { outcomes.loss().derivatives(i, eta) } else { (0.0, 0.0) }
    };
    eta.iter().enumerate().map(row).unzip()
}

impl Information {
    pub async fn new(
        form: &Form<'_>,
        outcomes: &Outcomes,
        eta: &[f64],
        session: &mut Session<'_>,
        run: &mut Run<'_>,
    ) -> Result<Self, Reason> {
        /// The largest curvature is scaled to this, so that rows far below it are not taken for negligible.
        const LARGEST: f64 = 1e10;
        let (_, curvatures) = derivatives(outcomes, eta);
        let unit = LARGEST / largest(curvatures.iter().copied());
        let weights = zip(&outcomes.weights, &curvatures, |w, v| w * v * unit);
        Ok(Information { factor: InformationFactor::new(form, Some(&weights), session, run).await?, unit })
    }

    /// The settings may ask for a sandwich.
    pub fn errors(&self, form: &Form, outcomes: &Outcomes, eta: &[f64], run: &Run) -> Result<Errors, Reason> {
        let Information { factor, unit } = self;
        if run.settings.covariance == Covariance::Classical {
            return Ok(errors_from_root(form, unit.sqrt(), |v| Ok(factor.inverse_root(v)), &run.watch)?);
        }
        if observations(form, run.settings) <= form.columns() as f64 {
            return Err("there are no more rows than coefficients");
        }
        let (slopes, _) = derivatives(outcomes, eta);
        sandwich(form, factor, *unit, &slopes, run)
    }
}
