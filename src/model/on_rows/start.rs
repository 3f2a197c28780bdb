//! Where a fit on rows starts: from the last, or else from what the sample shows.

use crate::error::Result;
use crate::matrix::vector::{magnitude, typical};
use crate::model::scale::ScaleStart;
use crate::model::solver::Solver;
use crate::problem::{Loss, Problem, Term};
use crate::rows::{Bottleneck, Evaluated, Overview, RowLoss, Rows};
use crate::settings::Settings;
use crate::solver::on_rows::{NewtonIterate, NewtonTarget, RowSolver};
use crate::watch::Watch;

/// The gap of the fit to the sample, which is only a start.
const START_TOLERANCE: f64 = 1e-4;
/// A residual of that fit counts as 0 below this share of the signal.
const NEGLIGIBLE: f64 = 1e-6;
/// The first scale is at least this share of the median of the others.
const LEAST_SCALE: f64 = 1e-3;
/// A residual is gross at this many times that median, which may be far above the final one.
const GROSS: f64 = 10.0;
/// A step from far away rounds the loss off over this many median residuals. So it is nearly one of least squares, and yet
/// no gross row can throw it.
const FIRST_WIDTH: f64 = 6.0;
/// Such steps go on for as long as each divides the median residual by this, up to so many.
const STEP_GAIN: f64 = 16.0;
const MOST_FIRST_STEPS: usize = 8;

pub(super) struct WarmStart {
    /// In the frame.
    pub x: Vec<f64>,
    /// The last fit's last pass.
    pub evaluated: Option<Evaluated>,
    /// Of the last fit's model.
    pub stiffness: f64,
    /// The median size of a residual, under a robust loss.
    pub median_residual: f64,
    /// No residual below this is gross. Only a fit to the sample is near enough to the answer to raise it above 0.
    pub ordinary: f64,
    /// Of the last band.
    pub width: f64,
    pub scale: ScaleStart,
}

impl WarmStart {
    /// A robust loss starts from a rough fit, and any other from no coefficients; unless the caller gave a start.
    pub async fn first<'a>(problem: &Problem<'a>, solver: &mut RowSolver<'a, impl Rows>) -> Result<Self> {
        let overview = &solver.overview;
        let frame = &overview.frame;
        let n = frame.features();
        let mut origin = vec![0.0; frame.scale.len()];
        problem.clamp(&mut origin);
        let mut start = WarmStart {
            x: origin.clone(),
            evaluated: None,
            stiffness: 1.0,
            median_residual: f64::INFINITY,
            ordinary: f64::INFINITY,
            width: 0.0,
            scale: ScaleStart { s: 0.0, may_vanish: false },
        };
        let robust_loss = problem.loss.term().filter(|loss| loss.is_robust());
        let fits_sample = robust_loss.is_some() && overview.bottleneck == Bottleneck::Passes;
        if fits_sample {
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
        if let Some(loss) = robust_loss.filter(|_| !fits_sample) {
            start.take_first_steps(problem, loss, solver).await?;
        }
        Ok(start)
    }

    /// For a sample that is too small to be fitted. A start that the caller gave needs none.
    async fn take_first_steps<'a>(
        &mut self,
        problem: &Problem<'a>,
        loss: Term,
        solver: &mut RowSolver<'a, impl Rows>,
    ) -> Result<()> {
        self.measure_residuals(&solver.overview)?;
        self.ordinary = 0.0;
        let steps = if problem.start.is_some() { 0 } else { MOST_FIRST_STEPS };
        for _ in 0..steps {
            let before = self.median_residual;
            let rounded = RowLoss::rounded(loss, (FIRST_WIDTH * before).max(loss.linear_from()));
            let mut iterate = NewtonIterate::new(problem.clone(), rounded, self.x.clone(), f64::INFINITY);
            solver.newton(std::slice::from_mut(&mut iterate), NewtonTarget::Decrement(f64::INFINITY)).await?;
            self.x = iterate.probe.x;
            self.measure_residuals(&solver.overview)?;
            if STEP_GAIN * self.median_residual > before || !solver.proceeds(1.0) {
                break;
            }
        }
        Ok(())
    }

    /// Takes the sizes to start from out of the sample's residuals at x.
    fn measure_residuals(&mut self, overview: &Overview) -> Result<()> {
        let sample = &overview.sample;
        let mut coefficients = overview.frame.uncentred(&self.x);
        let intercept = coefficients.split_off(overview.frame.features()).pop().unwrap_or(0.0);
        let fitted = sample.a.multiply(&coefficients)?;
        let negligible = NEGLIGIBLE * magnitude(overview.frame.signal).unwrap_or(1.0);
        let residual_size = |i: usize| {
            let size = (fitted[i] + intercept - sample.b[i]).abs();
            (size > negligible).then_some(size)
        };
        self.median_residual = typical(fitted.len(), residual_size).unwrap_or(negligible);
        self.width = self.median_residual;
        self.scale.s = self.median_residual;
        Ok(())
    }

    async fn fit_sample(&mut self, problem: &Problem<'_>, overview: &Overview<'_>) -> Result<()> {
        let sample =
            overview.sample.with_penalties_of(problem).reweighted(problem.loss, overview.sample_share());
        let settings = Settings { tolerance: START_TOLERANCE, ..Settings::default() };
        let fit = Solver::cpu().prepare_watched(&sample, 1, &settings, &Watch::default())?.fit().await?;
        self.x = overview.frame.centred(&fit.coefficients, fit.intercept);
        self.measure_residuals(overview)?;
        self.ordinary = GROSS * self.median_residual;
        self.scale.may_vanish = fit.scale == Some(0.0);
        if let Some(scale) = fit.scale.and_then(magnitude) {
            self.scale.s = scale.max(LEAST_SCALE * self.median_residual);
        }
        Ok(())
    }

    /// It needs no pass for its first step, if the last fit had the same loss.
    pub fn iterate<'a>(&self, problem: &Problem<'a>, overview: &Overview) -> NewtonIterate<'a> {
        let delta = problem.loss.term().map_or(0.0, Term::linear_from);
        let cap = self.ordinary.max(overview.frame.variation).max(2.0 * delta);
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
