//! A path along which the ridge changes with lambda.

use std::collections::VecDeque;
use std::time::Instant;

use super::grid::Grid;
use super::handover::Handover;
use super::path::require_path;
use super::solver::Solver;
use crate::error::{Result, require_nonnegative};
use crate::fit::Fit;
use crate::problem::Problem;
use crate::settings::Settings;
use crate::watch::Watch;

impl Solver {
    /// As [`path`](Self::path), with a lambda and a ridge for each fit. They are quickest in decreasing order.
    ///
    /// A GPU's dataset is read back for it.
    pub fn elastic_net_path(
        &self,
        problem: &Problem,
        strengths: &[[f64; 2]],
        settings: &Settings,
    ) -> Result<Vec<Fit>> {
        require_path(problem, &Grid::Values(strengths.iter().map(|&[lambda, _]| lambda).collect()))?;
        for &[_, ridge] in strengths {
            require_nonnegative("the ridge", ridge)?;
        }
        pollster::block_on(self.elastic_net_path_async(problem, strengths, settings))
    }

    async fn elastic_net_path_async(
        &self,
        problem: &Problem<'_>,
        strengths: &[[f64; 2]],
        settings: &Settings,
    ) -> Result<Vec<Fit>> {
        let watch = Watch::default();
        watch.begin(settings, Instant::now());
        let mut handover = Handover::default();
        let problem = &handover.fetch(problem).await?;
        let mut fitter =
            self.prepare_watched(&problem.at_strength(strengths[0]), strengths.len(), settings, &watch)?;
        let first = fitter.fit().await?;
        let mut descended = VecDeque::from(fitter.descend_along(&first, &strengths[1..]).unwrap_or_default());
        let mut fits = vec![first];
        for &strength in &strengths[1..] {
            if let Some(fit) = descended.pop_front() {
                fits.push(fit);
            } else if let Some(stop) = watch.stop() {
                fits.last_mut().expect("there is a first fit").status = stop;
                break;
            } else {
                fitter.problem = problem.at_strength(strength);
                fits.push(fitter.fit().await?);
            }
        }
        handover.explain(&mut fits);
        Ok(fits)
    }
}
