//! Standard errors of a quantile fit: Powell's kernel sandwich, as R's quantreg defines it for `se = "ker"`.
//!
//! covariance = τ(1 − τ)·H⁻¹JH⁻¹, where J = Σ w·aaᵀ and H = Σ w·φ(r/h)/h·aaᵀ. Relative weights are squared in J.
//! With clusters, τ(1 − τ)·J gives way to the clusters' own scores, as Parente and Santos Silva propose.

use faer::Mat;

use super::covariance::{Errors, InformationFactor, Reason, errors_from_root, observations};
use super::gaussian;
use super::sandwich::sandwich;
use crate::matrix::vector::{ranked, scaled, tabulate_in_parallel, total, zip};
use crate::solver::{Form, Run, Session};

/// quantreg's figure for the interquartile range of a standard Gaussian.
const GAUSSIAN_IQR: f64 = 1.34;
/// The kernel is held level beyond this many bandwidths, at 2e-11 of its peak. A coefficient that only such rows
/// determine, as that of a rare level can be, then has a huge standard error and leaves the others theirs.
const REACH: f64 = 7.0;
/// Residuals whose spread is below this share of the response's are zeros that the solve has not quite reached.
const TIED: f64 = 1e-11;
/// A row whose residual is below this share of the spread lies on the fit, and has no score.
const ON_THE_FIT: f64 = 1e-7;

/// Hall and Sheather's bandwidth at the 95% level, as a step in τ, halved until τ ± step are both probabilities.
fn step_in_tau(tau: f64, rows: f64) -> f64 {
    let z = gaussian::quantile(tau);
    let critical = gaussian::quantile(0.975);
    let mut step = (1.5 * (critical * gaussian::density(z)).powi(2) / (2.0 * z * z + 1.0) / rows).cbrt();
    while step > 0.0 && step >= tau.min(1.0 - tau) {
        step /= 2.0;
    }
    step
}

/// The first and third quartiles, by R's default rule: between the sorted values on either side of (count − 1)·share.
///
/// That is the mean of the sorted values over one unit of weight from there, which has a meaning for any weights.
fn quartiles(values: &[f64], weights: Option<&[f64]>, count: f64) -> [f64; 2] {
    let starts = [0.25, 0.75].map(|share| share * (count - 1.0));
    let Some(weights) = weights else {
        return starts.map(|start| {
            let [below, above] = ranked(values, |value| value, start as usize);
            below + start.fract() * (above - below)
        });
    };
    let mut rows: Vec<(f64, f64)> = values.iter().copied().zip(weights.iter().copied()).collect();
    rows.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    starts.map(|start| {
        let mut passed = -start;
        let mut mean = 0.0;
        for &(value, weight) in &rows {
            mean += value * ((passed + weight).clamp(0.0, 1.0) - passed.clamp(0.0, 1.0));
            passed += weight;
        }
        mean
    })
}

/// The smaller of the residuals' standard deviation and its estimate from their quartiles.
fn spread(residuals: &[f64], weights: Option<&[f64]>, count: f64) -> f64 {
    let weighted_total = |term: &dyn Fn(f64) -> f64| match weights {
        Some(weights) => total(weights, residuals, |weight, r| weight * term(r)),
        None => residuals.iter().map(|&r| term(r)).sum(),
    };
    let mean = weighted_total(&|r| r) / count;
    let variance = weighted_total(&|r| (r - mean).powi(2)) / (count - 1.0);
    let [first, third] = quartiles(residuals, weights, count);
    variance.sqrt().min((third - first) / GAUSSIAN_IQR)
}

/// The Gaussian kernel that estimates the residuals' density at 0.
pub(super) struct Kernel {
    tau: f64,
    spread: f64,
    /// h
    bandwidth: f64,
}

impl Kernel {
    /// For the residuals of a fit to responses that have this `variation` about their `median`.
    pub fn new(
        tau: f64,
        residuals: &[f64],
        weights: Option<&[f64]>,
        variation: f64,
        median: f64,
    ) -> Result<Self, Reason> {
        let count = weights.map_or(residuals.len() as f64, |weights| weights.iter().sum());
        let spread = spread(residuals, weights, count);
        if spread <= TIED * variation + f64::EPSILON * median.abs() {
            return Err("half of the residuals are equal, so their density cannot be estimated");
        }
        let tail = tau.min(1.0 - tau);
        let step = step_in_tau(tau, count);
        let bandwidth = spread * (gaussian::quantile(tail + step) - gaussian::quantile(tail - step));
        if bandwidth.is_normal() {
            Ok(Kernel { tau, spread, bandwidth })
        } else {
            Err("tau is too near 0 or 1")
        }
    }

    /// Its value at a residual, over its peak φ(0)/h.
    pub fn nearness(&self, residual: f64) -> f64 {
        let z = (residual / self.bandwidth).abs().min(REACH);
        (-0.5 * z * z).exp()
    }

    /// What multiplies the root of H⁻¹JH⁻¹, where H is under the weights of `nearness`.
    pub fn deviation(&self) -> f64 {
        (self.tau * (1.0 - self.tau)).sqrt() * self.bandwidth / gaussian::density(0.0)
    }
}

/// Tied rows on the fit have the scores that balance the others'. Left at 0, they would put one bias in every cluster's sum.
///
/// The least change that restores the balance falls on the rows near the fit, whose Gram matrix is `near`.
fn balance(form: &Form, near: &InformationFactor, nearness: impl Fn(usize) -> f64, slopes: &mut [f64]) {
    let k = &form.data.k;
    let imbalance = k.apply_transposed(&zip(&form.data.weights(), slopes, |weight, slope| weight * slope));
    let step = near.inverse(Mat::from_fn(imbalance.len(), 1, |j, _| imbalance[j]));
    for (i, change) in k.apply(step.col_as_slice(0)).into_iter().enumerate() {
        slopes[i] -= nearness(i) * change;
    }
}

/// For an unpenalised fit of the quantile τ. The residuals are Ax + c − b.
pub(super) async fn kernel_errors(
    form: &Form<'_>,
    residuals: &[f64],
    tau: f64,
    session: &mut Session<'_>,
    run: &mut Run<'_>,
) -> Result<Errors, Reason> {
    run.watch.look()?;
    let objective = &form.objective;
    let count = observations(form, run.settings);
    if count <= form.columns() as f64 {
        return Err("the rows, counted by their weights, are no more than the coefficients");
    }
    let mean_weight = objective.matrices.survey.total_weight / count;
    let weights = objective.weights.as_deref().map(|weights| scaled(mean_weight.recip(), weights));
    let kernel =
        Kernel::new(tau, residuals, weights.as_deref(), objective.spread.variation, objective.spread.median)?;
    let nearness =
        tabulate_in_parallel(form.rows(), |i| form.data.scale[i].powi(2) * kernel.nearness(residuals[i]));
    let near = InformationFactor::new(form, Some(&nearness), session, run).await?;
    drop(nearness);
    if run.settings.covariance.labels().is_some() {
        let slope =
            |&t: &f64| if t.abs() <= ON_THE_FIT * kernel.spread { 0.0 } else { tau - f64::from(t > 0.0) };
        let mut slopes: Vec<f64> = residuals.iter().map(slope).collect();
        let on_the_fit = (0..form.rows()).filter(|&i| slopes[i] == 0.0 && form.data.scale[i] > 0.0);
        let repeats =
            |i: usize| if run.settings.relative_weights { 1.0 } else { objective.weight(i).max(1.0) };
        if on_the_fit.map(repeats).sum::<f64>() > form.columns() as f64 {
            balance(form, &near, |i| kernel.nearness(residuals[i]), &mut slopes);
        }
        return sandwich(form, &near, kernel.bandwidth / gaussian::density(0.0), &slopes, run);
    }
    let relative = weights.filter(|_| run.settings.relative_weights);
    let squares =
        relative.map(|relative| zip(&relative, &form.data.weights(), |share, weight| share * weight));
    let all = InformationFactor::new(form, squares.as_deref(), session, run).await?;
    Ok(errors_from_root(
        form,
        kernel.deviation() * mean_weight.sqrt(),
        |v| Ok(all.root(near.inverse(v))),
        &run.watch,
    )?)
}
