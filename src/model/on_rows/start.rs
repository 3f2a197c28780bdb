//! Where a fit on rows starts: from the last, or else from what the sample shows.

use crate::error::Result;
use crate::matrix::vector::{magnitude, typical};
use crate::model::scale::ScaleStart;
use crate::model::solver::Solver;
use crate::problem::{Loss, Problem, Term};
use crate::rows::{Evaluated, Overview, RowLoss};
use crate::settings::Settings;
use crate::solver::on_rows::NewtonIterate;

/// The gap of the fit to the sample, which is only a start.
const START_TOLERANCE: f64 = 1e-4;
/// A residual of that fit counts as 0 below this share of the signal.
const NEGLIGIBLE: f64 = 1e-6;
/// The first scale is at least this share of the median of the others.
const LEAST_SCALE: f64 = 1e-3;
/// A residual is gross at this many times that median, which may be far above the final one.
const GROSS: f64 = 10.0;

pub(super) struct WarmStart {
    /// In the frame.
    pub x: Vec<f64>,
    /// The last fit's last pass.
    pub evaluated: Option<Evaluated>,
    /// Of the last fit's model.
    pub stiffness: f64,
    /// The median size of a residual, under a robust loss.
    pub median_residual: f64,
    /// Of the last band.
    pub width: f64,
    pub scale: ScaleStart,
}

impl WarmStart {
    /// A robust loss starts from its fit to the sample, and any other from no coefficients or from the caller's start.
    pub async fn first(problem: &Problem<'_>, overview: &Overview<'_>) -> Result<Self> {
        let frame = &overview.frame;
        let n = frame.features();
        let mut origin = vec![0.0; frame.scale.len()];
        problem.clamp(&mut origin);
        let mut start = WarmStart {
            x: origin.clone(),
            evaluated: None,
            stiffness: 1.0,
            median_residual: f64::INFINITY,
            width: 0.0,
            scale: ScaleStart { s: 0.0, may_vanish: false },
        };
        if problem.loss.term().is_some_and(Term::is_robust) {
            start.fit_sample(problem, overview).await?;
        }
        if problem.loss == Loss::Poisson && problem.intercept {
            // The step from a mean of 1 to a large one would overshoot by far.
            start.x = frame.centred(&origin[..n], log_rate(&overview.sample, &origin[..n])?);
        }
        // A penalty weight may remove a column that the caller's start uses.
        if let Some(given) = &problem.start
            && !problem.has_penalty_weights()
        {
            let mut coefficients = given[..n].to_vec();
            problem.clamp(&mut coefficients);
            start.x = frame.centred(&coefficients, given[n]);
        }
        start.x = frame.rounded(&start.x);
        Ok(start)
    }

    async fn fit_sample(&mut self, problem: &Problem<'_>, overview: &Overview<'_>) -> Result<()> {
        let sample =
            overview.sample.with_penalties_of(problem).reweighted(problem.loss, overview.sample_share());
        let settings = Settings { tolerance: START_TOLERANCE, ..Settings::default() };
        let fit = Solver::cpu().solve_async(&sample, &settings).await?;
        self.x = overview.frame.centred(&fit.coefficients, fit.intercept);

        let fitted = sample.a.multiply(&fit.coefficients)?;
        let negligible = NEGLIGIBLE * magnitude(overview.frame.signal).unwrap_or(1.0);
        let residual_size = |i: usize| {
            let size = (fitted[i] + fit.intercept - sample.b[i]).abs();
            (size > negligible).then_some(size)
        };
        self.median_residual = typical(fitted.len(), residual_size).unwrap_or(negligible);
        self.width = self.median_residual;
        self.scale.may_vanish = fit.scale == Some(0.0);
        self.scale.s = match fit.scale.and_then(magnitude) {
            Some(scale) => scale.max(LEAST_SCALE * self.median_residual),
            None => self.median_residual,
        };
        Ok(())
    }

    /// It needs no pass for its first step, if the last fit had the same loss.
    pub fn iterate<'a>(&self, problem: &Problem<'a>, overview: &Overview) -> NewtonIterate<'a> {
        let delta = problem.loss.term().map_or(0.0, Term::linear_from);
        let cap = (GROSS * self.median_residual).max(overview.frame.variation).max(2.0 * delta);
        let loss = RowLoss::from(problem.loss);
        let mut iterate = NewtonIterate::new(problem.clone(), loss, self.x.clone(), cap);
        let has_fixed_loss = !matches!(problem.loss, Loss::ScaledHuber { .. });
        if let Some(evaluated) = &self.evaluated
            && evaluated.loss == loss
            && has_fixed_loss
        {
            iterate.accepted = Some(evaluated.clone());
        }
        iterate
    }
}

/// The intercept at which these coefficients predict the total of the counts, or 0 if there are none.
fn log_rate(problem: &Problem, coefficients: &[f64]) -> Result<f64> {
    let fitted = problem.a.multiply(coefficients)?;
    let mut counts = 0.0;
    let mut exposure = 0.0;
    for (i, &count) in problem.b.iter().enumerate() {
        let offset = problem.offset.as_ref().map_or(0.0, |offset| offset[i]);
        counts += problem.weight(i) * count;
        exposure += problem.weight(i) * (fitted[i] + offset).exp();
    }
    Ok(magnitude(counts / exposure).map_or(0.0, f64::ln))
}
