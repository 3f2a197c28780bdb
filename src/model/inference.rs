//! Standard errors of an unpenalised squared or Huber fit.

use crate::matrix::vector::dot;
use crate::problem::{Form, Problem};
use crate::solver::dense::Triangle;
use crate::solver::{State, suits_dense};

/// Huber's H1 estimate (Robust Statistics, section 7.6), for the coefficients and for the intercept:
///
/// covariance = κ²·[Σψ²/(m − p)] / mean(ψ′)² · (AᵀA)⁻¹, where κ = 1 + (p/m)·var(ψ′)/mean(ψ′)².
///
/// For a squared loss this is the usual formula. Weights count as repeated rows.
pub(super) fn standard_errors(
    form: &Form,
    state: &State,
    shift: &[f64],
    problem: &Problem,
) -> Option<(Vec<f64>, Option<f64>)> {
    let (data, loss) = (form.data(), form.loss.filter(|loss| loss.gamma > 0.0)?);
    let (m, p) = (problem.total_weight(), form.columns() as f64);
    let (mut squares, mut inliers) = (0.0, 0.0);
    for (i, &t) in state.t[0].iter().enumerate() {
        squares += problem.weight(i) * loss.project(t).powi(2);
        inliers += if t.abs() <= loss.hi { problem.weight(i) } else { 0.0 };
    }
    if m <= p || inliers == 0.0 || !suits_dense(&data.k, form.columns(), true) {
        return None;
    }
    let share = inliers / m;
    let variance = (1.0 + p / m * (1.0 - share) / share).powi(2) * squares / (m - p) / (share * share);

    let factor =
        Triangle::new(&[(data.k.clone(), data.weights())], None, &form.ridge, false, &mut Default::default());
    let n = problem.a.columns();
    let errors = factor.inverse_diagonal()[..n].iter().map(|entry| (variance * entry).sqrt()).collect();
    let intercept = problem.intercept.then(|| {
        let contrast: Vec<f64> = (0..n).map(|j| -shift.get(j).unwrap_or(&0.0)).chain([1.0]).collect();
        let mut solved = contrast.clone();
        factor.solve(&mut solved);
        (variance * dot(&contrast, &solved)).sqrt()
    });
    Some((errors, intercept))
}
