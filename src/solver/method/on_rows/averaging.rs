//! The proof by averaged rows, for a fit of Huber's loss that has no minorant, as when a rare level has no row within δ.

use super::band::{BAND_REACH, TOLERANCE_SHARE};
use super::newton;
use super::plan::{RowBatch, RowFacts, RowMethod, RowPlan};
use super::solver::{RowFit, RowSolver};
use crate::certificate::{AveragedRows, band_loss};
use crate::error::Result;
use crate::problem::Problem;
use crate::rows::Rows;

pub(crate) fn plan(facts: &RowFacts) -> Option<RowPlan> {
    facts.robust_loss()?;
    let newton = newton::plan(facts)?;
    Some(RowPlan { method: RowMethod::Averaging, passes: newton.passes + 1 })
}

pub(crate) async fn run<'a>(solver: &mut RowSolver<'a, impl Rows>, batch: &mut RowBatch<'a>) -> Result<()> {
    for (iterate, fit) in batch.iterates.iter().zip(&mut batch.fits) {
        let width = BAND_REACH * band_loss(iterate.problem.loss, None).linear_from();
        solver.certify_by_averaging(&iterate.problem, fit, None, width, iterate.probe.cap).await?;
    }
    Ok(())
}

impl<'a, R: Rows> RowSolver<'a, R> {
    /// Tries it on a fit that has no other proof.
    ///
    /// `scale` is its joint one, if the problem has one. The band reaches as far as `width`.
    pub async fn certify_by_averaging(
        &mut self,
        problem: &Problem<'a>,
        fit: &mut RowFit,
        scale: Option<f64>,
        width: f64,
        cap: f64,
    ) -> Result<()> {
        let tolerance = self.settings.tolerance;
        if fit.proof.is_within(tolerance) || !self.proceeds(fit.proof.gap()) {
            return Ok(());
        }
        let band = self.read_band(band_loss(problem.loss, scale), vec![fit.x.clone()], width, cap).await?;
        let averaged = AveragedRows::new(&band, problem, &self.overview)?;
        let work = &mut self.reader.work;
        let solved = self.small_solver.solve(averaged.problem(), TOLERANCE_SHARE * tolerance, work).await?;
        let bound = averaged.prove(&band, scale, Some(&solved), &self.overview, tolerance);
        log::debug!("by averaged rows, the gap is at most {:.1e}", bound.proof.gap());
        fit.proof = bound.proof.or_better(fit.proof);
        Ok(())
    }
}
