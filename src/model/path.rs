//! Fits along a sequence of lambdas, each starting from the last.

use std::time::Instant;

use super::claims::Claims;
use super::compress::Compression;
use super::null_fit::largest_lambda;
use super::prepared::{ENSEMBLE, Prepared};
use super::solver::Solver;
use super::together::PathEstimates;
use crate::certificate::Prover;
use crate::error::{Error, Result, require, require_nonnegative};
use crate::fit::Fit;
use crate::host::require_memory;
use crate::matrix::vector::{largest, magnitude, reciprocal, typical};
use crate::problem::{Loss, Objective, Penalty, Problem};
use crate::settings::Settings;
use crate::solver::{Purpose, Run, compresses};
use crate::watch::{Halt, Watch};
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
    /// If the time limit or the callback stops the path, it ends with the fit that was under way. It also ends at
    /// once if the unpenalised columns [diverge](Fit::diverging), as they then do at every lambda.
    pub fn path(&self, problem: &Problem, grid: &Grid, settings: &Settings) -> Result<Vec<Fit>> {
        let watch = Watch::default();
        watch.begin(settings, Instant::now());
        Ok(self.watched_path(problem, grid, Sharing::default(), settings, &watch)?.fits)
    }

    /// As part of a call that the watch has begun.
    pub(super) fn watched_path<'a>(
        &self,
        problem: &Problem<'a>,
        grid: &Grid,
        Sharing { folds, parts, apart }: Sharing,
        settings: &Settings,
        watch: &Watch,
    ) -> Result<Path<'a>> {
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
        let mut whole = self.prepare_watched(problem, count * (1 + folds), settings, watch)?;
        let prover = Prover::new(&Objective::new(problem, &whole.workspace.matrices));
        let mut prover = prover.filter(|prover| prover.curvature().has_hope());
        let (mut work, mut stages) = (Work::default(), Stages::default());
        let mut compression = match &mut prover {
            Some(prover)
                if problem.loss == Loss::Squared && compresses(&whole.workspace.matrices.a, count) =>
            {
                compress(&mut whole, prover, parts, (&mut work, &mut stages))?
            }
            _ => None,
        };
        let quickest = compression.as_mut().map_or(&mut whole, |found| &mut found.short);
        let lambdas = loop {
            match lambdas(quickest, grid, count, (&mut work, &mut stages)) {
                Err(error @ Error::Device(_)) => quickest.fall_back(error)?,
                result => break result?,
            }
        };
        let before = start.elapsed().as_secs_f64();
        stages.prepare += (before - stages.total()).max(0.0);

        let mut path = Path { fits: Vec::new(), whole, compression, estimates: None };
        path.follow(&lambdas, prover.map(Claims::new), apart)?;
        if let (true, Some(last), Some(stop)) = (path.fits.len() < count, path.fits.last_mut(), watch.stop())
        {
            last.status = stop;
        }
        path.fits[0].add_work(work, stages);
        path.fits[0].seconds += before;
        Ok(path)
    }
}

/// How a path stands to the others of its call.
#[derive(Clone, Copy, Default)]
pub(super) struct Sharing<'s> {
    /// The paths that will follow.
    pub folds: usize,
    /// See [`Compression::new`].
    pub parts: &'s [Vec<usize>],
    /// Whether an ensemble has already failed on these rows.
    pub apart: bool,
}

/// A path's fits, with what its folds can share.
pub(super) struct Path<'a> {
    pub fits: Vec<Fit>,
    pub whole: Prepared<'a>,
    pub compression: Option<Compression<'a>>,
    /// Of the stand-in if there is one, and otherwise of the whole.
    pub estimates: Option<PathEstimates<'a>>,
}

impl<'a> Path<'a> {
    fn quickest(&mut self) -> &mut Prepared<'a> {
        self.compression.as_mut().map_or(&mut self.whole, |found| &mut found.short)
    }

    /// The first fit is solved alone, and the others by coordinate descent or together, if they should be. What is found on a stand-in, or by
    /// an ensemble under a smooth loss, joins the claims.
    fn follow(&mut self, lambdas: &[f64], mut claims: Option<Claims<'a>>, apart: bool) -> Result<()> {
        let (mut rank, mut descended) = (None, Vec::new().into_iter());
        for (k, &lambda) in lambdas.iter().enumerate() {
            let estimate =
                self.estimates.as_ref().and_then(|found| Some((&found.centre, found.points.get(k - 1)?)));
            let (fit, multipliers, is_claim) = match (descended.next(), estimate) {
                (Some(fit), _) => (fit, Vec::new(), self.compression.is_some()),
                (_, Some((centre, point))) if claims.is_some() => {
                    let (mut coefficients, v) =
                        (centre.form.coefficients_of(&point.x), point.y.operator.clone());
                    let intercept =
                        coefficients.split_off(self.whole.problem.a.columns()).pop().unwrap_or(0.0);
                    let device = self.quickest().backend.device().map(String::from);
                    let (lambda, plan) = (Some(lambda), ENSEMBLE.into());
                    (Fit { coefficients, intercept, lambda, rank, device, plan, ..Fit::blank() }, v, true)
                }
                _ => {
                    let (estimate, is_claim) =
                        (estimate.map(|(_, point)| point.clone()), self.compression.is_some());
                    if let Some(claims) = claims.as_mut().filter(|_| !is_claim) {
                        self.fits.extend(claims.settle(&mut self.whole)?);
                    }
                    let quickest = self.quickest();
                    let mut fit = quickest.set_lambda(lambda).and_then(|()| quickest.fit_from(estimate))?;
                    let last = quickest.workspace.previous.as_ref();
                    let v = last.map_or(Vec::new(), |(_, state)| state.point.y.operator.clone());
                    if k == 0 && !apart {
                        match quickest.descend(&fit, &lambdas[1..]) {
                            Some(fits) => descended = fits.into_iter(),
                            None => {
                                self.estimates =
                                    quickest.estimate_path(lambdas, Vec::new(), Purpose::Fits, &mut fit)?
                            }
                        }
                        rank = fit.rank;
                    }
                    (fit, v, is_claim)
                }
            };
            let fit = match &self.compression {
                Some(compression) => {
                    self.whole.follow_backend(&compression.short);
                    compression.lift(fit)
                }
                None => fit,
            };
            let always_diverges = lambda > 0.0 && !fit.diverging.is_empty();
            match claims.as_mut().filter(|_| is_claim) {
                Some(claims) => self.fits.extend(claims.add(fit, multipliers, &mut self.whole)?),
                None => self.fits.push(fit),
            }
            if always_diverges || (descended.len() == 0 && self.whole.watch.look().is_err()) {
                break;
            }
        }
        self.fits.extend(
            claims.map(|mut claims| claims.settle(&mut self.whole)).transpose()?.into_iter().flatten(),
        );
        Ok(())
    }
}

/// What the work before a path's first fit is added to.
type Accounts<'s> = (&'s mut Work, &'s mut Stages);

fn compress<'a>(
    whole: &mut Prepared<'a>,
    prover: &mut Prover<'a>,
    parts: &[Vec<usize>],
    (work, stages): Accounts,
) -> Result<Option<Compression<'a>>> {
    let form = whole.workspace.form(&whole.problem)?;
    loop {
        let mut run = Run::new(&*whole.backend, &whole.settings, &whole.watch);
        let found = Compression::new(whole, &form, prover, parts, &mut run);
        *work += run.work;
        *stages += run.stages;
        match found {
            Err(Halt::Failed(error)) => whole.fall_back(error)?,
            found => return Ok(found.unwrap_or_default()),
        }
    }
}

/// The grid's values.
fn lambdas(prepared: &mut Prepared, grid: &Grid, count: usize, (work, stages): Accounts) -> Result<Vec<f64>> {
    let ratio = match grid {
        Grid::Values(values) => return Ok(values.clone()),
        Grid::Span { ratio, .. } => Some(*ratio),
        Grid::Count(_) => None,
    };
    let mut run = Run::new(&*prepared.backend, &prepared.settings, &prepared.watch);
    let first = pollster::block_on(largest_lambda(&mut prepared.workspace, &prepared.problem, &mut run))?;
    let ratio = ratio.unwrap_or_else(|| natural_ratio(prepared, first).max(SMALLEST_RATIO));
    run.lap(|stages| &mut stages.prepare);
    // If every lambda gives the null fit, any grid will do.
    let first = magnitude(first).unwrap_or(1.0);
    *work += run.work;
    *stages += run.stages;
    Ok((0..count).map(|k| first * ratio.powf(k as f64 / (count - 1).max(1) as f64)).collect())
}

fn natural_ratio(prepared: &Prepared, first: f64) -> f64 {
    let problem = &prepared.problem;
    let rows = (0..problem.b.len()).filter(|&i| problem.weight(i) > 0.0).count();
    let plain = if rows > problem.a.columns() { TALL_RATIO } else { WIDE_RATIO };
    let Some((form, state)) = &prepared.workspace.previous else { return plain };
    let reach = match (&problem.penalty, form.operator(), form.coefficients()) {
        // Below about this lambda a trend passes through every point.
        (Penalty::Trend { .. }, Some(block), _) => {
            let usual = (form.data.dual_square(&state.point.y.data) / rows as f64).sqrt();
            // Classes always leave noise, so their trend stops where a single row could bend it.
            let least = if problem.loss == Loss::Logistic {
                (problem.total_weight() / rows as f64).sqrt()
            } else {
                WIDE_RATIO * usual
            };
            least * typical(block.rows(), |i| magnitude(block.scale[i])).unwrap_or(1.0) / first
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
