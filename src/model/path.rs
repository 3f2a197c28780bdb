//! Fits along a sequence of lambdas, each starting from the last.

use std::collections::VecDeque;
use std::time::Instant;

use super::claims::Claims;
use super::compress::Compression;
use super::fitter::{ENSEMBLE, Fitter};
use super::grid::Grid;
use super::solver::Solver;
use super::together::PathEstimates;
use crate::certificate::Prover;
use crate::error::{Error, Result};
use crate::fit::Fit;
use crate::host::require_memory;
use crate::problem::{Loss, Objective, Problem};
use crate::settings::Settings;
use crate::solver::{Point, Purpose, Run, compresses};
use crate::watch::{Halt, Watch};

/// What a fit holds besides its coefficients, roughly.
const BYTES_PER_FIT: f64 = 512.0;

/// Returns the number of its lambdas.
pub(super) fn require_path(problem: &Problem, grid: &Grid) -> Result<usize> {
    problem.require_lambda()?;
    let count = grid.checked_len()?;
    require_memory("the path", count as f64 * (8.0 * problem.a.columns() as f64 + BYTES_PER_FIT))?;
    Ok(count)
}

impl Solver {
    /// A path, as part of a call that the watch has begun.
    pub(super) async fn watched_path<'a>(
        &self,
        problem: &Problem<'a>,
        grid: &Grid,
        sharing: Sharing<'_>,
        settings: &Settings,
        watch: &Watch,
    ) -> Result<Path<'a>> {
        let count = require_path(problem, grid)?;

        // The work that comes before the first fit, which is then charged with it.
        let mut setup = Fit::blank();
        let start = Instant::now();
        let mut whole = self.prepare_watched(problem, count * (1 + sharing.folds), settings, watch)?;
        let prover = Prover::new(&Objective::new(problem, &whole.workspace.matrices));
        let mut prover = prover.filter(|prover| prover.curvature().has_hope());
        let mut compression = None;
        if let Some(prover) = &mut prover
            && problem.loss == Loss::Squared
            && compresses(&whole.workspace.matrices.a, count)
        {
            compression = compress(&mut whole, prover, sharing.parts, &mut setup).await?;
        }
        let mut path = Path { fits: Vec::new(), whole, compression, estimates: None };
        let lambdas = loop {
            match grid.lambdas(path.quickest(), &mut setup).await {
                Err(error @ Error::Device(_)) => path.quickest().fall_back(error)?,
                result => break result?,
            }
        };
        setup.seconds = start.elapsed().as_secs_f64();
        setup.stages.prepare += (setup.seconds - setup.stages.total()).max(0.0);

        path.follow(&lambdas, prover.map(Claims::new), sharing.apart).await?;
        if path.fits.len() < count
            && let Some(last) = path.fits.last_mut()
            && let Some(stop) = watch.stop()
        {
            last.status = stop;
        }
        path.fits[0].add_work(setup.work, setup.stages);
        path.fits[0].seconds += setup.seconds;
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
    pub whole: Fitter<'a>,
    pub compression: Option<Compression<'a>>,
    /// Of the stand-in if there is one, and otherwise of the whole.
    pub estimates: Option<PathEstimates<'a>>,
}

/// What has been found at one lambda.
struct Candidate {
    fit: Fit,
    /// Those of F.
    multipliers: Vec<f64>,
    /// Whether it still has to be certified on the caller's rows.
    is_claim: bool,
}

impl<'a> Path<'a> {
    /// The stand-in if there is one, and otherwise the whole problem.
    fn quickest(&mut self) -> &mut Fitter<'a> {
        match &mut self.compression {
            Some(compression) => &mut compression.short,
            None => &mut self.whole,
        }
    }

    /// Fills in the fits. The first is solved alone. Unless they must be solved `apart`, coordinate descent or an
    /// ensemble may then find the others at once; any that it leaves are solved alone too.
    ///
    /// What is found on a stand-in, or by an ensemble under a smooth loss, waits among the `claims` for its certificate.
    async fn follow(&mut self, lambdas: &[f64], mut claims: Option<Claims<'a>>, apart: bool) -> Result<()> {
        let mut descended = VecDeque::new();
        let mut rank = None;
        for (k, &lambda) in lambdas.iter().enumerate() {
            let mut candidate = if let Some(fit) = descended.pop_front() {
                Candidate { fit, multipliers: Vec::new(), is_claim: self.compression.is_some() }
            } else if claims.is_some()
                && let Some(claim) = self.estimate_as_claim(k, lambda, rank)
            {
                claim
            } else {
                self.solve_alone(k, lambda, claims.as_mut()).await?
            };
            if k == 0 && !apart {
                descended = self.solve_ahead(lambdas, &mut candidate.fit).await?.into();
                rank = candidate.fit.rank;
            }
            let always_diverges = lambda > 0.0 && !candidate.fit.diverging.is_empty();
            self.add(candidate, claims.as_mut()).await?;
            // Fits that are already found are kept, even after a stop.
            if always_diverges || (descended.is_empty() && self.whole.watch.look().is_err()) {
                break;
            }
        }
        self.settle(claims.as_mut()).await
    }

    /// An ensemble's solution at the kth lambda.
    fn estimate(&self, k: usize) -> Option<&Point> {
        self.estimates.as_ref()?.points.get(k - 1)
    }

    /// The same as a claim, which needs no solve of its own. It has the `rank` of the first fit.
    fn estimate_as_claim(&mut self, k: usize, lambda: f64, rank: Option<usize>) -> Option<Candidate> {
        let point = self.estimate(k)?;
        let multipliers = point.y.operator.clone();
        let mut coefficients = self.estimates.as_ref()?.centre.form.coefficients_of(&point.x);
        let intercept = coefficients.split_off(self.whole.problem.a.columns()).pop();
        let fit = Fit {
            coefficients,
            intercept: intercept.unwrap_or(0.0),
            lambda: Some(lambda),
            rank,
            device: self.quickest().backend.device().map(String::from),
            plan: ENSEMBLE.into(),
            ..Fit::blank()
        };
        Some(Candidate { fit, multipliers, is_claim: true })
    }

    /// Solves at the kth lambda, from an ensemble's estimate or else from the last solution.
    async fn solve_alone(
        &mut self,
        k: usize,
        lambda: f64,
        claims: Option<&mut Claims<'a>>,
    ) -> Result<Candidate> {
        let is_claim = self.compression.is_some();
        if !is_claim {
            // This fit will join the path at once, so those that wait must go first.
            self.settle(claims).await?;
        }
        let estimate = self.estimate(k).cloned();
        let prepared = self.quickest();
        prepared.set_lambda(lambda)?;
        let fit = prepared.fit_from(estimate).await?;
        let multipliers = match &prepared.workspace.previous {
            Some((_, state)) => state.point.y.operator.clone(),
            None => Vec::new(),
        };
        Ok(Candidate { fit, multipliers, is_claim })
    }

    /// After the `first` fit, returns the next ones by coordinate descent. If the path is not one for that, an ensemble
    /// may leave estimates instead.
    async fn solve_ahead(&mut self, lambdas: &[f64], first: &mut Fit) -> Result<Vec<Fit>> {
        if let Some(fits) = self.quickest().descend(first, &lambdas[1..]) {
            return Ok(fits);
        }
        self.estimates = self.quickest().estimate_path(lambdas, Vec::new(), Purpose::Fits, first).await?;
        Ok(Vec::new())
    }

    /// Adds a candidate to the path, or to the claims that wait.
    async fn add(&mut self, candidate: Candidate, claims: Option<&mut Claims<'a>>) -> Result<()> {
        let Candidate { mut fit, multipliers, is_claim } = candidate;
        if let Some(compression) = &self.compression {
            self.whole.follow_backend(&compression.short);
            fit = compression.lift(fit);
        }
        if is_claim && let Some(claims) = claims {
            let certified = claims.add(fit, multipliers, &mut self.whole).await?;
            self.fits.extend(certified);
        } else {
            self.fits.push(fit);
        }
        Ok(())
    }

    /// Certifies the claims that wait, and adds them to the path.
    async fn settle(&mut self, claims: Option<&mut Claims<'a>>) -> Result<()> {
        if let Some(claims) = claims {
            let certified = claims.settle(&mut self.whole).await?;
            self.fits.extend(certified);
        }
        Ok(())
    }
}

/// A stand-in for the whole problem, if it has one. The `account` is charged with the work.
async fn compress<'a>(
    whole: &mut Fitter<'a>,
    prover: &mut Prover<'a>,
    parts: &[Vec<usize>],
    account: &mut Fit,
) -> Result<Option<Compression<'a>>> {
    let form = whole.workspace.form(&whole.problem)?;
    loop {
        let mut run = Run::new(&*whole.backend, &whole.settings, &whole.watch);
        let found = Compression::new(whole, &form, prover, parts, &mut run).await;
        account.add_work(run.work, run.stages);
        match found {
            Ok(compression) => return Ok(compression),
            Err(Halt::Stopped) => return Ok(None),
            Err(Halt::Failed(error)) => whole.fall_back(error)?,
        }
    }
}
