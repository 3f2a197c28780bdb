//! A problem whose entries are at hand, which keeps its uploaded matrix, its factor and its last solution.

use std::sync::Arc;
use std::time::Instant;

use super::answer::Answer;
use super::dispatch::{answer, is_solved_alone};
use super::workspace::Workspace;
use crate::backend::cpu::Cpu;
use crate::backend::{Backend, FUSED_LANES};
use crate::error::{Error, Result, require_length};
use crate::fit::Fit;
use crate::matrix::Reads;
use crate::problem::{Loss, Matrices, Problem};
use crate::settings::Settings;
use crate::solver::{Point, Run, Session};
use crate::watch::Watch;
use crate::work::{Stages, Work};

/// For [`Fit::plan`].
pub(super) const ENSEMBLE: &str = "many fits together";

/// How the note of a fallback begins.
pub(super) const GPU_FAILED: &str = "The GPU failed";

/// The note for a move to the CPU, which is logged too.
pub(super) fn explain_fallback(error: &Error) -> String {
    let note = format!("{GPU_FAILED}, so the solve finished on the CPU ({error}).");
    log::warn!("{note}");
    note
}

/// Its first solve sends the matrix to the backend and factorizes. Later ones reuse both, and start from the last solution.
pub(super) struct Fitter<'a> {
    pub(super) problem: Problem<'a>,
    pub(super) workspace: Workspace<'a>,
    pub(super) backend: Arc<dyn Backend>,
    pub(super) settings: Settings,
    /// Whether the CPU takes over if the GPU fails.
    may_fall_back: bool,
    /// Why the backend is no longer the GPU.
    pub(super) fallback: Option<String>,
    pub(super) watch: Watch,
    /// Entries of the caller's A, in which passes are counted.
    entries: usize,
    /// Seconds that went into making this, which the first fit accounts for.
    setup_seconds: f64,
}

impl<'a> Fitter<'a> {
    /// Checks the settings and builds the problem's matrices, for which `backend_for` then chooses a backend.
    pub(super) fn new(
        problem: &Problem<'a>,
        backend_for: impl FnOnce(&Arc<Matrices<'a>>) -> Arc<dyn Backend>,
        may_fall_back: bool,
        settings: &Settings,
        watch: &Watch,
    ) -> Result<Self> {
        let start = Instant::now();
        settings.validate(false)?;
        let wants_errors = settings.std_errors && problem.is_unpenalised();
        if wants_errors && let Some(labels) = settings.covariance.labels() {
            require_length(
                "number of cluster labels (one for each row of A)",
                problem.b.len(),
                labels.len(),
            )?;
        }
        let workspace = Workspace::new(problem, &Reads::default())?;
        workspace.reads.add(problem.survey.reads);
        let backend = backend_for(&workspace.matrices);
        settings.validate(backend.device().is_some())?;
        Ok(Fitter {
            entries: problem.a.entries(),
            problem: problem.clone(),
            workspace,
            backend,
            settings: settings.clone(),
            may_fall_back,
            fallback: None,
            watch: watch.clone(),
            setup_seconds: start.elapsed().as_secs_f64(),
        })
    }

    /// The same for a smaller problem that stands in for this one.
    pub(super) fn stand_in(&self, problem: Problem<'a>) -> Result<Self> {
        Ok(Fitter {
            workspace: Workspace::new(&problem, &self.workspace.reads)?,
            problem,
            backend: self.backend.clone(),
            settings: Settings { std_errors: false, ..self.settings.clone() },
            fallback: self.fallback.clone(),
            watch: self.watch.clone(),
            setup_seconds: 0.0,
            ..*self
        })
    }

    /// Replaces lambda.
    pub fn set_lambda(&mut self, lambda: f64) -> Result<()> {
        self.problem = self.problem.clone().with_lambda(lambda)?;
        Ok(())
    }

    /// Replaces the loss, or only its delta or tau.
    pub fn set_loss(&mut self, loss: Loss) -> Result<()> {
        self.problem = self.problem.clone().with_loss(loss)?;
        Ok(())
    }

    /// Solves at another lambda, as part of the call that the watch has begun.
    pub(super) async fn fit_at(&mut self, lambda: f64) -> Result<Fit> {
        self.set_lambda(lambda)?;
        self.fit().await
    }

    /// As [`fit`](Self::fit), from an ensemble's estimate if there is one.
    pub(super) async fn fit_from(&mut self, estimate: Option<Point>) -> Result<Fit> {
        let is_estimated = estimate.is_some();
        self.workspace.estimate = estimate;
        let mut fit = self.fit().await?;
        if is_estimated {
            fit.plan = format!("{ENSEMBLE}; then {}", fit.plan);
        }
        Ok(fit)
    }

    /// Solves as part of the call that the watch has begun.
    pub(super) async fn fit(&mut self) -> Result<Fit> {
        let problem = self.problem.clone();
        Ok(self.fits(&[problem]).await?.remove(0))
    }

    /// One fit for each response, as part of the call that the watch has begun.
    pub async fn fit_each(&mut self, responses: &[impl AsRef<[f64]>]) -> Result<Vec<Fit>> {
        let mut problems = Vec::new();
        for b in responses {
            problems.push(self.problem.clone().with_response(b.as_ref().to_vec())?);
        }
        let is_alone = is_solved_alone(&self.problem, self.backend.device().is_some());
        let most_lanes = if is_alone { 1 } else { FUSED_LANES };
        let groups = problems.len().div_ceil(most_lanes).max(1);
        let lanes = problems.len().div_ceil(groups).max(1);
        // The last group is filled up, so that every group fits the same engine.
        if let Some(last) = problems.last().cloned() {
            problems.resize(groups * lanes, last);
        }
        let mut fits = Vec::new();
        for group in problems.chunks(lanes) {
            fits.extend(self.fits(group).await?);
        }
        fits.truncate(responses.len());
        Ok(fits)
    }

    /// Moves to the CPU after a device failure, if that is allowed. Otherwise hands the error on.
    pub(super) fn fall_back(&mut self, error: Error) -> Result<()> {
        let is_device_failure = matches!(error, Error::Device(_));
        if !is_device_failure || !self.may_fall_back || self.fallback.is_some() {
            return Err(error);
        }
        self.backend = Arc::new(Cpu);
        self.fallback = Some(explain_fallback(&error));
        self.workspace.session = Session::default();
        Ok(())
    }

    /// Moves to the CPU if the stand-in has had to.
    pub(super) fn follow_backend(&mut self, stand_in: &Fitter) {
        if self.fallback.is_none() && stand_in.fallback.is_some() {
            self.backend = stand_in.backend.clone();
            self.fallback = stand_in.fallback.clone();
            self.workspace.session = Session::default();
        }
    }

    /// Passes over A since they were last taken.
    pub(super) fn take_passes(&self) -> u64 {
        self.workspace.reads.take_passes(self.entries)
    }

    async fn fits(&mut self, problems: &[Problem<'a>]) -> Result<Vec<Fit>> {
        let start = Instant::now();
        // What went into an attempt on a device that failed.
        let mut wasted_work = Work::default();
        let mut wasted_stages = Stages::default();
        let has_errors = self.settings.std_errors && problems[0].is_unpenalised();
        let is_for_inference = has_errors || problems[0].may_diverge();
        let settings = if is_for_inference { self.settings.for_inference() } else { self.settings.clone() };
        loop {
            let mut run = Run::new(&*self.backend, &settings, &self.watch);
            run.work = wasted_work;
            run.stages = wasted_stages;
            let answers: Vec<Answer> = match answer(&mut self.workspace, problems, &mut run).await {
                Ok(answers) => answers,
                Err(error) => {
                    run.lap(|stages| &mut stages.prepare);
                    wasted_work = run.work;
                    wasted_stages = run.stages;
                    self.fall_back(error)?;
                    continue;
                }
            };
            let mut fits = Vec::new();
            for (answer, problem) in answers.into_iter().zip(problems) {
                fits.push(answer.into_fit(problem, &mut self.workspace, &mut run).await);
            }
            run.lap(|stages| &mut stages.certify);
            run.work.host_passes += self.take_passes();
            let setup_seconds = std::mem::take(&mut self.setup_seconds);
            run.stages.prepare += setup_seconds;
            for fit in &mut fits {
                fit.work = run.work;
                fit.stages = run.stages;
                fit.seconds = start.elapsed().as_secs_f64() + setup_seconds;
                fit.notes.extend(self.fallback.clone());
            }
            return Ok(fits);
        }
    }
}
