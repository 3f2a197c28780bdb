//! The lambdas of a path.

use super::fitter::Fitter;
use super::null_fit::largest_lambda;
use crate::error::{Result, require, require_nonnegative};
use crate::fit::Fit;
use crate::matrix::vector::{largest, magnitude, reciprocal, typical};
use crate::problem::{Loss, Penalty};
use crate::solver::Run;

/// The last lambda of a grid over its first.
const TALL_RATIO: f64 = 1e-3;
/// The same for a wide fit, which starts to interpolate sooner.
const WIDE_RATIO: f64 = 1e-2;
/// Below this ratio a penalty is lost in the rounding.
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

impl Grid {
    /// The number of lambdas, if the grid is valid.
    pub(super) fn checked_len(&self) -> Result<usize> {
        let count = match self {
            Grid::Count(count) => *count,
            Grid::Span { count, ratio } => {
                require(*ratio > 0.0 && *ratio <= 1.0, "the grid's ratio", ratio, "above 0 and at most 1")?;
                *count
            }
            Grid::Values(values) => {
                for &lambda in values {
                    require_nonnegative("lambda", lambda)?;
                }
                values.len()
            }
        };
        require(count > 0, "the length of the path", count, "at least 1")?;
        Ok(count)
    }

    /// The values for a problem. The `account` is charged with the search for the first.
    pub(super) async fn lambdas(&self, prepared: &mut Fitter<'_>, account: &mut Fit) -> Result<Vec<f64>> {
        if let Some(values) = self.given() {
            return Ok(values.to_vec());
        }
        let mut run = Run::new(&*prepared.backend, &prepared.settings, &prepared.watch);
        let first = largest_lambda(&mut prepared.workspace, &prepared.problem, &mut run).await?;
        let values = self.spaced(first, || natural_ratio(prepared, first).max(SMALLEST_RATIO));
        run.lap(|stages| &mut stages.prepare);
        account.add_work(run.work, run.stages);
        Ok(values)
    }

    /// The values, if they do not depend on the problem.
    pub(super) fn given(&self) -> Option<&[f64]> {
        if let Grid::Values(values) = self { Some(values) } else { None }
    }

    /// The values for a problem of which only the least lambda of its null fit is known, and whether it is tall.
    pub(super) fn down_from(&self, first: f64, is_tall: bool) -> Vec<f64> {
        self.spaced(first, || if is_tall { TALL_RATIO } else { WIDE_RATIO })
    }

    /// For one of many targets: a count has the plain span, and any given values are multiplied.
    pub(super) fn for_target(&self, multiple: f64, is_tall: bool) -> Grid {
        match *self {
            Grid::Count(count) => Grid::Span { count, ratio: if is_tall { TALL_RATIO } else { WIDE_RATIO } },
            Grid::Span { .. } => self.clone(),
            Grid::Values(ref values) => Grid::Values(values.iter().map(|lambda| multiple * lambda).collect()),
        }
    }

    fn spaced(&self, first: f64, natural_ratio: impl FnOnce() -> f64) -> Vec<f64> {
        let (count, ratio) = match self {
            Grid::Values(values) => return values.clone(),
            Grid::Span { count, ratio } => (*count, *ratio),
            Grid::Count(count) => (*count, natural_ratio()),
        };
        // If every lambda gives the null fit, any grid will do.
        let first = magnitude(first).unwrap_or(1.0);
        (0..count).map(|k| first * ratio.powf(k as f64 / (count - 1).max(1) as f64)).collect()
    }
}

/// The last lambda over the `first`, judged from the null fit that the workspace holds.
fn natural_ratio(prepared: &Fitter, first: f64) -> f64 {
    let problem = &prepared.problem;
    let rows = problem.counted_rows();
    let is_tall = rows > problem.a.columns();
    let plain = if is_tall { TALL_RATIO } else { WIDE_RATIO };
    let Some((form, state)) = &prepared.workspace.previous else { return plain };

    let is_trend = matches!(problem.penalty, Penalty::Trend { .. });
    let needed = if is_trend && let Some(block) = form.operator() {
        // Below about this lambda a trend passes through every point.
        let least_slope = if problem.loss == Loss::Logistic {
            // Classes always leave noise, so their trend stops where a single row could bend it.
            (problem.total_weight() / rows as f64).sqrt()
        } else {
            WIDE_RATIO * (form.data.dual_square(&state.point.y.data) / rows as f64).sqrt()
        };
        least_slope * typical(block.rows(), |i| magnitude(block.scale[i])).unwrap_or(1.0) / first
    } else if is_tall
        && !problem.a.is_sparse()
        && let Some((penalised, block)) = form.coefficients()
    {
        // The column in the smallest units should have the chance that it would have if all were alike.
        let scales = penalised.columns.iter().zip(&*block.scale);
        let units: Vec<f64> =
            scales.map(|(&j, &scale)| if form.norms[j] > 0.0 { scale } else { 0.0 }).collect();
        let required = state.required_multipliers(form);
        let strongest =
            largest(required.iter().zip(&units).map(|(required, &unit)| required * reciprocal(unit)));
        // Columns within a factor of 2 count as alike.
        2.0 * plain * strongest / largest(units.into_iter().map(reciprocal)) / largest(required)
    } else {
        plain
    };
    magnitude(needed).map_or(plain, |needed| needed.min(plain))
}
