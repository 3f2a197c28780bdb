//! Several quantiles of one response.

use std::time::Instant;

use super::solver::Solver;
use crate::error::{Result, require};
use crate::fit::Fit;
use crate::problem::{Loss, Problem};
use crate::settings::Settings;
use crate::watch::Watch;

impl Solver {
    /// One fit for each τ, in that order; the problem's own loss is ignored. Each has its own certificate.
    ///
    /// The fits' `seconds`, `stages` and `work` add up to those of the call.
    pub fn quantiles(&self, problem: &Problem, taus: &[f64], settings: &Settings) -> Result<Vec<Fit>> {
        require(!taus.is_empty(), "the number of quantiles", 0, "at least 1")?;
        let at = |&tau: &f64| problem.clone().with_loss(Loss::Quantile { tau });
        let (problems, watch) = (taus.iter().map(at).collect::<Result<Vec<_>>>()?, Watch::default());
        watch.begin(settings, Instant::now());
        let mut prepared = self.prepare_watched(&problems[0], settings, &watch)?;
        taus.iter()
            .map(|&tau| prepared.set_loss(Loss::Quantile { tau }).and_then(|()| prepared.fit_now()))
            .collect()
    }
}
