//! The calls for one fit and for a path, and which way each goes.

use std::slice;
use std::time::Instant;

use super::grid::Grid;
use super::handover::Handover;
use super::path::Sharing;
#[cfg(feature = "gpu")]
use super::resident;
use super::solver::Solver;
use super::steps;
use crate::error::Result;
use crate::fit::Fit;
use crate::problem::Problem;
use crate::settings::Settings;
use crate::watch::Watch;

impl Solver {
    /// Solves a problem. Running out of iterations or time is a [`Status`](crate::Status), not an error.
    pub fn solve(&self, problem: &Problem, settings: &Settings) -> Result<Fit> {
        pollster::block_on(self.solve_async(problem, settings))
    }

    /// As [`solve`](Self::solve), but yields while the GPU takes a matrix or iterates. It works under any executor.
    ///
    /// The host's own stages, which include packing, run on the thread that polls it.
    pub async fn solve_async(&self, problem: &Problem<'_>, settings: &Settings) -> Result<Fit> {
        let watch = Watch::default();
        let insists_on_a_device = self.backend_that(|_| false).device().is_some();
        settings.validate(insists_on_a_device)?;
        watch.begin(settings, Instant::now());
        if !insists_on_a_device
            && steps::applies(problem, settings)
            && let Some(fit) = steps::fit(problem, settings, &watch)
        {
            return Ok(fit);
        }
        let mut handover = Handover::default();
        #[cfg(feature = "gpu")]
        if let Some(fit) = resident::solve(self, problem, settings, &watch, &mut handover).await? {
            return Ok(fit);
        }
        #[cfg(feature = "gpu")]
        if let Some(fit) = resident::solve_once(self, problem, settings, &watch, &mut handover).await? {
            return Ok(fit);
        }
        let mut fit =
            self.prepare_watched(&handover.fetch(problem).await?, 1, settings, &watch)?.fit().await?;
        handover.explain(slice::from_mut(&mut fit));
        Ok(fit)
    }

    /// One fit for each lambda of a grid; the problem's own lambda is ignored. Each has its own certificate.
    ///
    /// If the time limit or the callback stops the path, it ends with the fit that was under way. It also ends at
    /// once if the unpenalised columns [diverge](Fit::diverging), as they then do at every lambda.
    pub fn path(&self, problem: &Problem, grid: &Grid, settings: &Settings) -> Result<Vec<Fit>> {
        pollster::block_on(self.path_async(problem, grid, settings))
    }

    async fn path_async(&self, problem: &Problem<'_>, grid: &Grid, settings: &Settings) -> Result<Vec<Fit>> {
        let watch = Watch::default();
        watch.begin(settings, Instant::now());
        let mut handover = Handover::default();
        #[cfg(feature = "gpu")]
        if let Some(found) = resident::path(self, problem, grid, &[], settings, &watch, &mut handover).await?
        {
            return Ok(found.fits);
        }
        let mut fits = self
            .watched_path(&handover.fetch(problem).await?, grid, Sharing::default(), settings, &watch)
            .await?
            .fits;
        handover.explain(&mut fits);
        Ok(fits)
    }
}
