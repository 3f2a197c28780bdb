//! The client's side: a problem on remote rows, whose calls block.

use std::fmt;
use std::time::Instant;

use pollster::block_on;

use super::wire::RemoteRows;
use crate::error::{Error, Result};
use crate::fit::Fit;
use crate::model::on_rows::RowProblem;
use crate::model::solver::Solver;
use crate::problem::{Loss, Penalty, Problem};
use crate::settings::Settings;
use crate::watch::Watch;

/// A problem whose rows are elsewhere, from [`Solver::sharded`]. Each fit starts from the last.
pub struct Sharded<'a, 's>(RowProblem<'a, RemoteRows<'s>>);

impl Solver {
    /// Readies a problem whose rows are in [shards](crate::shards), by one round trip that checks them.
    ///
    /// `model` gives the loss, the penalties and the intercept. It has as many columns as the shards, and its own rows are
    /// not used. `rows` is about how many the shards have. The time limit counts from now, over all the calls that follow.
    pub fn sharded<'a, 's>(
        &self,
        model: &Problem<'a>,
        rows: usize,
        ask: impl FnMut(&[u8]) -> Result<Vec<u8>> + 's,
        settings: &Settings,
    ) -> Result<Sharded<'a, 's>> {
        settings.validate(false)?;
        if matches!(model.penalty, Penalty::Trend { .. } | Penalty::Pursuit { .. }) || settings.std_errors {
            return Err(Error::Unsupported(
                "trends, basis pursuit and standard errors need all the rows on one machine".into(),
            ));
        }
        let watch = Watch::default();
        watch.begin(settings, Instant::now());
        block_on(RowProblem::new(model, RemoteRows::new(ask), rows, self, settings, &watch)).map(Sharded)
    }
}

impl Sharded<'_, '_> {
    /// Solves the problem as it was stated.
    pub fn solve(&mut self) -> Result<Fit> {
        block_on(self.0.solve())
    }

    /// One fit for each lambda and ridge, which are quickest in decreasing order. The first accounts for the work of all.
    ///
    /// If the time limit or the callback stops the path, it ends with the fits that were under way.
    pub fn path(&mut self, strengths: &[[f64; 2]]) -> Result<Vec<Fit>> {
        block_on(self.0.path(strengths))
    }

    /// The least lambda that gives the null fit. Under a loss with a kink it is only close to that.
    pub fn largest_lambda(&mut self) -> Result<f64> {
        block_on(self.0.largest_lambda())
    }

    /// The weighted mean of a loss over the rows, for each list of coefficients and intercept. It takes one round trip.
    pub fn mean_losses(&mut self, loss: Loss, points: &[(Vec<f64>, f64)]) -> Result<Vec<f64>> {
        block_on(self.0.mean_losses(loss, points))
    }
}

impl fmt::Debug for Sharded<'_, '_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_struct("Sharded").field("rows", &self.0.rows()).finish_non_exhaustive()
    }
}
