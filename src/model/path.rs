//! Fits along a sequence of lambdas, each starting from the last.

use std::time::Instant;

use super::compress::Compression;
use super::null_fit::largest_lambda;
use super::{Prepared, Solver};
use crate::error::{Error, Result, require, require_nonnegative};
use crate::fit::{Fit, Status};
use crate::host::require_memory;
use crate::matrix::vector::{largest, magnitude, reciprocal, typical};
use crate::problem::{Penalty, Problem};
use crate::settings::Settings;
use crate::solver::Run;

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
        self.path_since(problem, grid, settings, Instant::now())
    }

    pub(super) fn path_since(
        &self,
        problem: &Problem,
        grid: &Grid,
        settings: &Settings,
        start: Instant,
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

        let began = Instant::now();
        let mut prepared = self.prepare(problem, settings)?;
        prepared.call_start = Some(start);
        if count > 2 {
            prepared.workspace.compression = Compression::new(&prepared.workspace.form(problem)?);
        }
        let (lambdas, work) = loop {
            match lambdas(&mut prepared, grid, count, start) {
                Err(error @ Error::Device(_)) => prepared.fall_back(error)?,
                result => break result?,
            }
        };
        let mut fits: Vec<Fit> = Vec::new();
        for lambda in lambdas {
            prepared.set_lambda(lambda)?;
            let mut fit = prepared.solve()?;
            if fits.is_empty() {
                fit.work += work;
                fit.seconds = began.elapsed().as_secs_f64();
            }
            let stop = interruption(&fit, settings, start);
            fit.status = stop.filter(|_| fits.len() + 1 < count).unwrap_or(fit.status);
            fits.push(fit);
            if stop.is_some() {
                break;
            }
        }
        Ok(fits)
    }
}

/// Why no further fit should be started, if so.
fn interruption(fit: &Fit, settings: &Settings, start: Instant) -> Option<Status> {
    let stopped = matches!(fit.status, Status::Cancelled | Status::TimeLimit).then_some(fit.status);
    stopped.or_else(|| {
        settings.interruption(&crate::Progress {
            iterations: fit.iterations,
            elapsed: start.elapsed(),
            gap: fit.gap,
        })
    })
}

fn lambdas(
    prepared: &mut Prepared,
    grid: &Grid,
    count: usize,
    start: Instant,
) -> Result<(Vec<f64>, crate::Work)> {
    let ratio = match grid {
        Grid::Values(values) => return Ok((values.clone(), crate::Work::default())),
        Grid::Span { ratio, .. } => Some(*ratio),
        Grid::Count(_) => None,
    };
    let mut run = Run::new(&*prepared.backend, &prepared.settings, start);
    let first = pollster::block_on(largest_lambda(&mut prepared.workspace, &prepared.problem, &mut run))?;
    let ratio = ratio.unwrap_or_else(|| natural_ratio(prepared, first).max(SMALLEST_RATIO));
    // If every lambda gives the null fit, any grid will do.
    let first = magnitude(first).unwrap_or(1.0);
    Ok(((0..count).map(|k| first * ratio.powf(k as f64 / (count - 1).max(1) as f64)).collect(), run.work))
}

fn natural_ratio(prepared: &Prepared, first: f64) -> f64 {
    let problem = &prepared.problem;
    let rows = (0..problem.b.len()).filter(|&i| problem.weight(i) > 0.0).count();
    let plain = if rows > problem.a.columns() { TALL_RATIO } else { WIDE_RATIO };
    let Some((form, state)) = &prepared.workspace.previous else { return plain };
    let reach = match (&problem.penalty, form.operator(), form.coefficient_block()) {
        // Below about this lambda a trend passes through every point.
        (Penalty::Trend { .. }, Some(block), _) => {
            let usual = (form.data().dual_square(&state.y[0]) / rows as f64).sqrt();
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
            let demand = state.demand(form);
            let strongest =
                largest(demand.iter().zip(units()).map(|(demand, unit)| demand * reciprocal(unit)));
            // Columns within a factor of 2 count as alike.
            2.0 * plain * strongest / largest(units().map(reciprocal)) / largest(demand)
        }
        _ => plain,
    };
    magnitude(reach).map_or(plain, |reach| reach.min(plain))
}
