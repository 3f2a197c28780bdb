//! Standard errors of an unpenalised squared or Huber fit.

use crate::cost;
use crate::linear::dense::{DenseFactor, factor_cost, scale_both_sides};
use crate::linear::rank::{CLEAR_EIGENVALUE, NULL_LEVEL};
use crate::linear::{Accuracy, System};
use crate::matrix::Pick;
use crate::matrix::vector::dot;
use crate::solver::{Form, Gram, State};
use crate::watch::Watch;

/// The factor may cost this much, or as much as this many Gram matrices.
const BUDGET: f64 = 10.0;
const BUDGET_GRAMS: f64 = 30.0;
/// Above this eigenvalue, on a unit diagonal, a Gram matrix that was summed in f32 gives the errors to about six digits.
const SINGLE_EIGENVALUE: f64 = 1e-2;

/// Those of the coefficients, and that of any intercept.
type Errors = (Vec<f64>, Option<f64>);
/// Why there are none, for a note.
type Reason = &'static str;

const STOPPED: Reason = "the solve was stopped first";

/// The factor of the backend's AᵀWA, if that saves real work and is well conditioned.
fn known_factor(form: &Form, Gram { mut matrix, scale }: Gram, watch: &Watch) -> Option<DenseFactor> {
    if form.data.k.shape().gram() <= cost::NEGLIGIBLE || form.norms.contains(&0.0) {
        return None;
    }
    scale_both_sides(&mut matrix, &scale.iter().map(|scale| scale.recip()).collect::<Vec<_>>());
    let system = System { parts: Vec::new(), quadratic: Some(matrix), ridge: vec![0.0; scale.len()] };
    let factor = DenseFactor::of(&system, Accuracy::Quick, watch).ok()?;
    (factor.smallest_eigenvalue() > SINGLE_EIGENVALUE + noise(form)).then_some(factor)
}

/// How much of an eigenvalue, on unit columns, could be the rounding of their entries.
fn noise(form: &Form) -> f64 {
    form.noise.iter().zip(&*form.column_scale).map(|(noise, scale)| (noise * scale).powi(2)).sum()
}

/// The factor of AᵀWA, if it shows that the columns are independent.
fn full_rank_factor(form: &Form, watch: &Watch) -> Result<DenseFactor, Reason> {
    let (k, n) = (&form.data.k, form.columns());
    let (system, budget) =
        (System::of(vec![form.data.part(&Pick::all(n))]), BUDGET.max(BUDGET_GRAMS * k.shape().gram()));
    if factor_cost([k].into_iter(), n) > budget {
        return Err("there are too many columns");
    }
    let qr = (2.0 * (k.rows() * n * n) as f64 * cost::SLOW_FLOP <= budget)
        .then_some((Accuracy::Careful, NULL_LEVEL.powi(2)));
    for (accuracy, level) in [(Accuracy::Quick, CLEAR_EIGENVALUE)].into_iter().chain(qr) {
        let factor = DenseFactor::of(&system, accuracy, watch).map_err(|_| STOPPED)?;
        if factor.smallest_eigenvalue() > level + noise(form) && !form.norms.contains(&0.0) {
            return Ok(factor);
        }
    }
    Err("the columns are dependent, or too nearly so")
}

/// Huber's H1 estimate (Robust Statistics, section 7.6), for the coefficients and for the intercept:
///
/// covariance = κ²·[Σψ²/(m − p)] / mean(ψ′)² · (AᵀA)⁻¹, where κ = 1 + (p/m)·var(ψ′)/mean(ψ′)².
///
/// For a squared loss this is the usual formula. Weights count as repeated rows.
pub(super) fn standard_errors(
    form: &Form,
    state: &State,
    gram: Option<Gram>,
    watch: &Watch,
) -> Result<Option<Errors>, Reason> {
    let Some(loss) = form.loss.filter(|loss| loss.is_smooth()) else { return Ok(None) };
    let (objective, k) = (&form.objective, &form.data.k);
    let (m, p) = (objective.matrices.survey.total_weight, form.columns() as f64);
    let (mut squares, mut inliers) = (0.0, 0.0);
    for (i, &t) in state.t.data.iter().enumerate().filter(|&(i, _)| objective.weight(i) > 0.0) {
        squares += objective.weight(i) * loss.project(t).powi(2);
        inliers += if t.abs() <= loss.hi { objective.weight(i) } else { 0.0 };
    }
    if m <= p || inliers == 0.0 {
        return Ok(None);
    }
    let share = inliers / m;
    let variance = (1.0 + p / m * (1.0 - share) / share).powi(2) * squares / (m - p) / (share * share);

    let factor = gram
        .and_then(|gram| known_factor(form, gram, watch))
        .map_or_else(|| full_rank_factor(form, watch), Ok)?;
    let n = form.columns() - usize::from(k.has_ones());
    let diagonal = factor.inverse_diagonal(watch).map_err(|_| STOPPED)?;
    let intercept = k.has_ones().then(|| {
        let contrast: Vec<f64> = (0..n).map(|j| -k.shift().get(j).unwrap_or(&0.0)).chain([1.0]).collect();
        let mut solved = contrast.clone();
        factor.apply_inverse(&mut solved);
        (variance * dot(&contrast, &solved)).sqrt()
    });
    Ok(Some((diagonal[..n].iter().map(|entry| (variance * entry).sqrt()).collect(), intercept)))
}
