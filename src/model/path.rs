//! Fits along a sequence of lambdas, each starting from the last.

use std::time::Instant;

use super::compress::Compression;
use super::null_fit::largest_lambda;
use super::prepared::Prepared;
use super::solver::Solver;
use crate::error::{Error, Result, require, require_nonnegative};
use crate::fit::Fit;
use crate::host::require_memory;
use crate::matrix::vector::{largest, magnitude, reciprocal, typical};
use crate::problem::{Penalty, Problem};
use crate::settings::Settings;
use crate::solver::Run;
use crate::watch::Watch;
use crate::work::{Stages, Work};

/// The last lambda of a grid over its first. A wide fit starts to interpolate sooner.
const TALL_RATIO: f64 = 1e-3;
const WIDE_RATIO: f64 = 1e-2;
const SMALLEST_RATIO: f64 = 1e-15;

/// The values of lambda on a path.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Grid {
    /// This many, evenly spaced in the logarithm, down from the smallest lambda that gives the null fit.
    ///
    /// They span a factor of 1,000, or 100 for wide data. The span grows where that is needed to reach
    /// columns in small units, or a trend's finest detail.
    Count(usize),
    /// As `Count`, with the last lambda this ratio times the first.
    Span {
        /// How many.
        count: usize,
        /// Above 0, and at most 1.
        ratio: f64,
    },
    /// These, in this order. Decreasing order is the quickest.
    Values(Vec<f64>),
}

impl Solver {
    /// One fit for each lambda of a grid; the problem's own lambda is ignored. Each has its own certificate.
    ///
    /// If the time limit or the callback stops the path, it ends with the fit that was under way.
    pub fn path(&self, problem: &Problem, grid: &Grid, settings: &Settings) -> Result<Vec<Fit>> {
        let watch = Watch::default();
        watch.begin(settings, Instant::now());
        self.watched_path(problem, grid, settings, &watch)
    }

    pub(super) fn watched_path(
        &self,
        problem: &Problem,
        grid: &Grid,
        settings: &Settings,
        watch: &Watch,
    ) -> Result<Vec<Fit>> {
        problem.require_lambda()?;
        let count = match *grid {
            Grid::Count(count) => count,
            Grid::Span { count, ratio } => {
                require(ratio > 0.0 && ratio <= 1.0, "the grid's ratio", ratio, "above 0 and at most 1")
                    .map(|()| count)?
            }
            Grid::Values(ref values) => values
                .iter()
                .try_for_each(|&lambda| require_nonnegative("lambda", lambda))
                .map(|()| values.len())?,
        };
        require(count > 0, "the length of the path", count, "at least 1")?;
        require_memory("the path", count as f64 * (8.0 * problem.a.columns() as f64 + 512.0))?;

        let start = Instant::now();
        let mut whole = self.prepare_watched(problem, settings, watch)?;
        let mut compression = Compression::new(&whole, count);
        let (prepare, quickest) = (
            start.elapsed().as_secs_f64(),
            compression.as_mut().map_or(&mut whole, |found| &mut found.short),
        );
        let (lambdas, work, mut stages) = loop {
            match lambdas(quickest, grid, count) {
                Err(error @ Error::Device(_)) => quickest.fall_back(error)?,
                result => break result?,
            }
        };
        stages.prepare += prepare;
        let before = start.elapsed().as_secs_f64();

        let mut fits: Vec<Fit> = Vec::new();
        for lambda in lambdas {
            match &mut compression {
                None => fits.push(whole.fit_at(lambda)?),
                Some(compression) => {
                    if compression.solve(lambda, problem.a.entries())? {
                        fits.extend(compression.certify(&mut whole)?);
                    }
                }
            }
            if watch.look().is_err() {
                break;
            }
        }
        if let Some(compression) = compression.as_mut().filter(|compression| compression.is_waiting()) {
            fits.extend(compression.certify(&mut whole)?);
        }
        if let (true, Some(last), Some(stop)) = (fits.len() < count, fits.last_mut(), watch.stop()) {
            last.status = stop;
        }
        fits[0].add_work(work, stages);
        fits[0].seconds += before;
        Ok(fits)
    }
}

/// The grid's values, and what it took to find them.
fn lambdas(prepared: &mut Prepared, grid: &Grid, count: usize) -> Result<(Vec<f64>, Work, Stages)> {
    let ratio = match grid {
        Grid::Values(values) => return Ok((values.clone(), Work::default(), Stages::default())),
        Grid::Span { ratio, .. } => Some(*ratio),
        Grid::Count(_) => None,
    };
    let mut run = Run::new(&*prepared.backend, &prepared.settings, &prepared.watch);
    let first = pollster::block_on(largest_lambda(&mut prepared.workspace, &prepared.problem, &mut run))?;
    let ratio = ratio.unwrap_or_else(|| natural_ratio(prepared, first).max(SMALLEST_RATIO));
    run.lap(|stages| &mut stages.prepare);
    // If every lambda gives the null fit, any grid will do.
    let first = magnitude(first).unwrap_or(1.0);
    Ok((
        (0..count).map(|k| first * ratio.powf(k as f64 / (count - 1).max(1) as f64)).collect(),
        run.work,
        run.stages,
    ))
}

fn natural_ratio(prepared: &Prepared, first: f64) -> f64 {
    let problem = &prepared.problem;
    let rows = (0..problem.b.len()).filter(|&i| problem.weight(i) > 0.0).count();
    let plain = if rows > problem.a.columns() { TALL_RATIO } else { WIDE_RATIO };
    let Some((form, state)) = &prepared.workspace.previous else { return plain };
    let reach = match (&problem.penalty, &form.operator, &form.coefficients) {
        // Below about this lambda a trend passes through every point.
        (Penalty::Trend { .. }, Some(block), _) => {
            let usual = (form.data.dual_square(&state.point.y.data) / rows as f64).sqrt();
            WIDE_RATIO * usual * typical(block.rows(), |i| magnitude(block.scale[i])).unwrap_or(1.0) / first
        }
        // The column in the smallest units should have the chance that it would have if all were alike.
        (_, _, Some((coefficients, block))) if plain == TALL_RATIO && !problem.a.is_sparse() => {
            let units = || {
                coefficients
                    .columns
                    .iter()
                    .zip(&*block.scale)
                    .map(|(&j, &scale)| if form.norms[j] > 0.0 { scale } else { 0.0 })
            };
            let required = state.required_multipliers(form);
            let strongest =
                largest(required.iter().zip(units()).map(|(required, unit)| required * reciprocal(unit)));
            // Columns within a factor of 2 count as alike.
            2.0 * plain * strongest / largest(units().map(reciprocal)) / largest(required)
        }
        _ => plain,
    };
    magnitude(reach).map_or(plain, |reach| reach.min(plain))
}
