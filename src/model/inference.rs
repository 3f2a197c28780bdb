//! Standard errors of an unpenalised squared or Huber fit.

use super::covariance::{Errors, GramFactor, Reason, errors_from_root};
use super::sandwich::sandwich;
use crate::matrix::vector::zip;
use crate::settings::Covariance;
use crate::solver::{Form, Gram, Run, State};

/// The curvature of a row beyond δ. A coefficient that only such rows determine then has a huge standard error, and
/// leaves the others theirs.
const FLAT: f64 = 2e-11;

/// Huber's H1 estimate (Robust Statistics, section 7.6), for the coefficients and for the intercept:
///
/// covariance = κ²·[Σψ²/(m − p)] / mean(ψ′)² · (AᵀA)⁻¹, where κ = 1 + (p/m)·var(ψ′)/mean(ψ′)².
///
/// For a squared loss this is the usual formula. Weights count as repeated rows. The settings may ask for a sandwich instead.
pub(super) async fn standard_errors(
    form: &Form<'_>,
    state: &State,
    known: Option<Gram>,
    run: &mut Run<'_>,
) -> Result<Option<Errors>, Reason> {
    let Some(loss) = form.loss.filter(|loss| loss.is_smooth()) else { return Ok(None) };
    let objective = &form.objective;
    let (m, p) = (objective.matrices.survey.total_weight, form.columns() as f64);
    let (mut squares, mut inliers) = (0.0, 0.0);
    for (i, &t) in state.t.data.iter().enumerate().filter(|&(i, _)| objective.weight(i) > 0.0) {
        squares += objective.weight(i) * loss.project(t).powi(2);
        inliers += if t.abs() <= loss.hi { objective.weight(i) } else { 0.0 };
    }
    if m <= p || inliers == 0.0 {
        return Ok(None);
    }
    if run.settings.covariance != Covariance::Classical {
        let t = &state.t.data;
        let weights = zip(&form.data.weights(), t, |w, t| if t.abs() <= loss.hi { w } else { FLAT * w });
        let factor = GramFactor::new(form, &weights, known.filter(|_| !loss.is_robust()), run).await?;
        let slopes: Vec<f64> = t.iter().map(|&t| loss.project(t)).collect();
        return sandwich(form, (&factor, 1.0), &slopes, run.settings.covariance.labels(), &run.watch)
            .map(Some);
    }
    let share = inliers / m;
    let variance = (1.0 + p / m * (1.0 - share) / share).powi(2) * squares / (m - p) / (share * share);

    let factor = GramFactor::new(form, &form.data.weights(), known, run).await?;
    Ok(Some(errors_from_root(form, variance.sqrt(), |v| Ok(factor.inverse_root(v)), &run.watch)?))
}
