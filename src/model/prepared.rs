//! A problem to be solved many times.

use std::slice;
use std::sync::Arc;
use std::time::Instant;

use super::fitter::Fitter;
use super::handover::Handover;
#[cfg(feature = "gpu")]
use super::resident;
use super::solver::Solver;
#[cfg(feature = "gpu")]
use crate::backend::gpu::exact::Frames;
use crate::error::Result;
use crate::fit::Fit;
use crate::problem::{Loss, Problem};
use crate::settings::Settings;
use crate::watch::Watch;

/// A problem to be solved many times, from [`Solver::prepare`].
///
/// The first solve sends the matrix to the backend and factorizes. Later ones reuse both, and start from
/// the last solution.
///
/// ```
/// # use splitfit::{Matrix, Problem, Settings, Solver};
/// let a = Matrix::row_major(3, 2, &[1.0, 0.0, 0.0, 1.0, 1.0, 1.0])?;
/// let problem = Problem::lasso(&a, &[1.0, 2.0, 3.0], 1.0)?;
/// let mut prepared = Solver::cpu().prepare(&problem, &Settings::default())?;
/// let first = prepared.solve()?;
/// prepared.set_lambda(0.5)?;
/// assert!(prepared.solve()?.objective < first.objective);
/// # Ok::<(), splitfit::Error>(())
/// ```
pub struct Prepared<'a> {
    solver: Solver,
    pub(super) problem: Problem<'a>,
    settings: Settings,
    watch: Watch,
    /// For entries that are at hand. A device's have one only once a fit has been handed over.
    fitter: Option<Fitter<'a>>,
    handover: Handover,
    /// The coefficients and then the intercept of the last solve, unless the response has changed since.
    last: Option<Arc<[f64]>>,
    /// Once the caller has asked for a buffer, or given one.
    #[cfg(feature = "gpu")]
    frames: Option<Frames>,
    #[cfg(feature = "gpu")]
    pub(super) has_response_buffer: bool,
}

impl Solver {
    /// Readies a problem to be solved many times, with other responses or parameters.
    pub fn prepare<'a>(&self, problem: &Problem<'a>, settings: &Settings) -> Result<Prepared<'a>> {
        settings.validate(false)?;
        let mut prepared = Prepared {
            solver: self.clone(),
            problem: problem.clone(),
            settings: settings.clone(),
            watch: Watch::default(),
            fitter: None,
            handover: Handover::default(),
            last: None,
            #[cfg(feature = "gpu")]
            frames: None,
            #[cfg(feature = "gpu")]
            has_response_buffer: false,
        };
        if problem.a.holder().is_none() {
            prepared.fitter = Some(self.prepare_watched(problem, 1, settings, &prepared.watch)?);
        }
        Ok(prepared)
    }
}

impl<'a> Prepared<'a> {
    /// Replaces the response b.
    pub fn set_response(&mut self, b: &[f64]) -> Result<()> {
        self.problem = self.problem.clone().with_response(b.to_vec())?;
        self.last = None;
        #[cfg(feature = "gpu")]
        if let Some(frames) = &mut self.frames {
            frames.set_response(b)?;
            self.has_response_buffer = false;
        }
        Ok(())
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

    /// Solves the problem as it now stands.
    pub fn solve(&mut self) -> Result<Fit> {
        pollster::block_on(self.solve_async())
    }

    /// As [`solve`](Self::solve), in the manner of [`Solver::solve_async`].
    pub async fn solve_async(&mut self) -> Result<Fit> {
        self.watch.begin(&self.settings, Instant::now());
        #[cfg(feature = "gpu")]
        if let Some(frames) = self.frames.as_mut().filter(|_| self.has_response_buffer) {
            self.problem = self.problem.clone().with_response(frames.response().await?)?;
            self.last = None;
        }
        let mut problem = self.problem.clone();
        problem.start = self.last.clone().or(problem.start);
        let fit = match self.solve_on_device(&problem).await? {
            Some(fit) => fit,
            None => {
                let mut fit = self.fitter().await?.fit().await?;
                self.handover.explain(slice::from_mut(&mut fit));
                fit
            }
        };
        if self.problem.a.holder().is_some() {
            self.last = Some(fit.point(true).into());
        }
        #[cfg(feature = "gpu")]
        self.publish()?;
        Ok(fit)
    }

    /// Leaves the last solution, or else any start, in the buffers that the caller has asked for.
    #[cfg(feature = "gpu")]
    fn publish(&mut self) -> Result<()> {
        let Some(frames) = &mut self.frames else { return Ok(()) };
        let x = self.last.as_deref().or(self.problem.start.as_deref()).unwrap_or(&[0.0]);
        frames.set_point(&Vec::from_iter(x.iter().map(|&x| x as f32)))
    }

    #[cfg(feature = "gpu")]
    pub(super) async fn frames(&mut self) -> Result<&mut Frames> {
        if self.frames.is_none() {
            self.frames = Some(resident::frames(&self.problem).await?);
            self.publish()?;
        }
        Ok(self.frames.as_mut().expect("they have just been made"))
    }

    /// One fit for each response. Up to four iterate together, and share each read of A.
    ///
    /// Fits that were solved together all report the time and work of their whole group.
    pub fn solve_each(&mut self, responses: &[impl AsRef<[f64]>]) -> Result<Vec<Fit>> {
        pollster::block_on(self.solve_each_async(responses))
    }

    async fn solve_each_async(&mut self, responses: &[impl AsRef<[f64]>]) -> Result<Vec<Fit>> {
        self.watch.begin(&self.settings, Instant::now());
        let mut fits = Vec::new();
        while self.fitter.is_none() && fits.len() < responses.len() {
            let problem = self.problem.clone().with_response(responses[fits.len()].as_ref().to_vec())?;
            match self.solve_on_device(&problem).await? {
                Some(fit) => fits.push(fit),
                None => break,
            }
        }
        let solved = fits.len();
        if solved < responses.len() {
            fits.extend(self.fitter().await?.fit_each(&responses[solved..]).await?);
            self.handover.explain(&mut fits[solved..]);
        }
        Ok(fits)
    }

    /// `None` unless the entries are a device's, and its passes serve.
    #[cfg_attr(not(feature = "gpu"), allow(unused_variables))]
    async fn solve_on_device(&mut self, problem: &Problem<'a>) -> Result<Option<Fit>> {
        #[cfg(feature = "gpu")]
        if self.fitter.is_none() {
            return resident::solve(&self.solver, problem, &self.settings, &self.watch, &mut self.handover)
                .await;
        }
        Ok(None)
    }

    /// With the problem as it now stands.
    async fn fitter(&mut self) -> Result<&mut Fitter<'a>> {
        let mut fitter = match self.fitter.take() {
            Some(fitter) => fitter,
            None => {
                let at_hand = self.handover.fetch(&self.problem).await?;
                self.solver.prepare_watched(&at_hand, 1, &self.settings, &self.watch)?
            }
        };
        fitter.problem = self.problem.with_entries_of(&fitter.problem);
        Ok(self.fitter.insert(fitter))
    }
}

impl std::fmt::Debug for Prepared<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.debug_struct("Prepared").field("settings", &self.settings).finish_non_exhaustive()
    }
}
