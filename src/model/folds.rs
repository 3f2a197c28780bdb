//! Choosing lambda by cross-validation.

use std::time::Instant;

use super::grid::Grid;
use super::handover::Handover;
use super::held_out::{Fold, FoldSolver, Found, Scores, partition, scoring_loss, together};
use super::path::Sharing;
#[cfg(feature = "gpu")]
use super::resident::{self, Validated};
use super::solver::Solver;
use crate::error::{Result, require};
use crate::fit::{Fit, Status};
use crate::host::require_memory;
use crate::problem::{Penalty, Problem};
use crate::settings::Settings;
use crate::watch::Watch;

/// How rows are split for cross-validation.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Folds {
    /// Folds of equal size, drawn at random. A trend's are interleaved along its positions instead.
    Random {
        /// From 2 to the number of rows.
        count: usize,
        /// The same seed gives the same folds.
        seed: u64,
    },
    /// For each fold, the rows to train on and the rows to test on.
    Given(Vec<(Vec<usize>, Vec<usize>)>),
}

/// The outcome of [`Solver::cross_validate`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct CrossValidation {
    /// The path on all of the data. The first fit's `work` and `stages` include those of the folds.
    pub fits: Vec<Fit>,
    /// For each fold and each lambda, the weighted mean loss on the test rows.
    ///
    /// A fold whose training rows have [no finite optimum](Fit::diverging) has NaN throughout. It is left out of the
    /// means, and a note on each fit says so. If all are, `best` is the first fit.
    pub scores: Vec<Vec<f64>>,
    /// For each lambda, the mean of the folds' scores.
    pub mean: Vec<f64>,
    /// For each lambda, the standard error of that mean.
    pub standard_error: Vec<f64>,
    /// The index of the lambda with the lowest mean.
    pub best: usize,
    /// The index of the largest lambda whose mean is within one standard error of the lowest.
    pub one_standard_error: usize,
    /// `Optimal` if the path is certified and every fit in every fold converged, and otherwise the status of one that
    /// fell short. Large folds iterate together, and have no certificates of their own.
    ///
    /// After a time limit or a cancellation only whole folds count. With none, the means are NaN, and
    /// `best` is the last fit.
    pub status: Status,
}

impl Folds {
    /// The training and test rows of each fold. Random folds leave out the rows of weight 0.
    pub fn split(&self, problem: &Problem) -> Result<Vec<(Vec<usize>, Vec<usize>)>> {
        match self {
            Folds::Random { count, seed } => random_splits(problem, *count, *seed),
            Folds::Given(splits) => {
                check_splits(problem, splits)?;
                Ok(splits.clone())
            }
        }
    }
}

fn check_splits(problem: &Problem, splits: &[Fold]) -> Result<()> {
    let m = problem.b.len();
    require(!splits.is_empty(), "the number of folds", 0, "at least 1")?;
    for rows in splits.iter().flat_map(|(train, test)| [train, test]) {
        let last = rows.iter().copied().max().unwrap_or(0);
        require(last < m, "a row of a fold", last, &format!("below {m}"))?;
        let has_weight = rows.iter().any(|&i| problem.weight(i) > 0.0);
        require(has_weight, "the weight of a fold's training or test rows", 0, "above 0")?;
    }
    Ok(())
}

fn random_splits(problem: &Problem, count: usize, seed: u64) -> Result<Vec<Fold>> {
    let m = problem.b.len();
    let mut rows: Vec<usize> = (0..m).filter(|&i| problem.weight(i) > 0.0).collect();
    let expected = format!("from 2 to the number of rows, {}", rows.len());
    require((2..=rows.len()).contains(&count), "the number of folds", count, &expected)?;
    if matches!(problem.penalty, Penalty::Trend { .. }) {
        // A picks out each row's position, and the positions are in order.
        let columns: Vec<f64> = (0..problem.a.columns()).map(|j| j as f64).collect();
        let places = problem.a.multiply(&columns)?;
        rows.sort_by(|&i, &j| places[i].total_cmp(&places[j]));
    } else {
        fastrand::Rng::with_seed(seed).shuffle(&mut rows);
    }
    let mut fold_of = vec![None; m];
    for (k, &row) in rows.iter().enumerate() {
        fold_of[row] = Some(k % count);
    }
    require_memory("the folds", 8.0 * count as f64 * m as f64)?;
    let split =
        |fold: usize| (0..m).filter(|&i| fold_of[i].is_some()).partition(|&i| fold_of[i] != Some(fold));
    Ok((0..count).map(split).collect())
}

/// The folds that have been scored so far.
struct Scoreboard {
    scores: Vec<Vec<f64>>,
    /// Those among them whose training rows have no finite optimum.
    diverged: Vec<usize>,
    /// That of the last fit to fall short.
    status: Status,
}

impl Scoreboard {
    fn note_statuses(&mut self, fits: &[Fit]) {
        self.status = Status::of_all(self.status, fits);
    }

    fn is_interrupted(&self) -> bool {
        matches!(self.status, Status::Cancelled | Status::TimeLimit)
    }

    /// Scores each fold, and solves those that the `shared` work has not. The `account` is charged with them.
    async fn score(
        &mut self,
        folds: &FoldSolver<'_, '_>,
        splits: &[Fold],
        shared: Vec<Found>,
        account: &mut Fit,
    ) -> Result<()> {
        let mut shared = shared.into_iter();
        for splits in splits.chunks(folds.abreast()) {
            // For each of these folds, any scores that the shared work has found.
            let mut known = Vec::new();
            let mut open = Vec::new();
            for split in splits {
                match shared.next().unwrap_or(Found::Nothing) {
                    Found::Scores(scores) => known.push(Some(scores)),
                    Found::Estimates(estimates) => {
                        known.push(None);
                        open.push((split, Some(estimates)));
                    }
                    Found::Nothing => {
                        known.push(None);
                        open.push((split, None));
                    }
                }
            }
            if folds.watch.stop().is_some() || self.is_interrupted() {
                open.clear();
            }
            let mut solved = folds.solve_each(open).await?.into_iter();
            for scores in known {
                if let Some(scores) = scores {
                    self.scores.push(scores);
                } else if let Some((path, scores)) = solved.next() {
                    self.add(&path, scores, folds, account);
                } else {
                    self.status = folds.watch.stop().unwrap_or(self.status);
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Takes account of a fold's own path.
    fn add(&mut self, path: &[Fit], scores: Scores, folds: &FoldSolver, account: &mut Fit) {
        let count = folds.lambdas.len();
        self.note_statuses(path);
        for fit in path {
            account.add_work(fit.work, fit.stages);
        }
        if let Some(scores) = scores
            && scores.len() == count
            && !self.is_interrupted()
        {
            self.scores.push(scores);
        } else if let Some(stop) = folds.watch.stop() {
            self.status = stop;
        } else {
            self.diverged.push(self.scores.len());
            self.scores.push(vec![f64::NAN; count]);
        }
    }

    /// Chooses among the path's `fits`, which are at these lambdas.
    fn choose(self, fits: Vec<Fit>, lambdas: &[f64]) -> CrossValidation {
        let Scoreboard { scores, diverged, status } = self;
        let counted: Vec<&Vec<f64>> =
            (0..scores.len()).filter(|fold| !diverged.contains(fold)).map(|fold| &scores[fold]).collect();
        let count = counted.len() as f64;
        let mut mean = Vec::new();
        let mut standard_error = Vec::new();
        for k in 0..fits.len() {
            let average = counted.iter().map(|fold| fold[k]).sum::<f64>() / count;
            let squares: f64 = counted.iter().map(|fold| (fold[k] - average).powi(2)).sum();
            mean.push(average);
            standard_error.push((squares / (count * (count - 1.0).max(1.0))).sqrt());
        }

        let scored = (0..fits.len()).filter(|&k| !mean[k].is_nan());
        let without_scores = if diverged.is_empty() { fits.len() - 1 } else { 0 };
        let best = scored.min_by(|&i, &j| mean[i].total_cmp(&mean[j])).unwrap_or(without_scores);
        let near = (0..fits.len()).filter(|&k| mean[k] <= mean[best] + standard_error[best]);
        let one_standard_error = near.max_by(|&i, &j| lambdas[i].total_cmp(&lambdas[j])).unwrap_or(best);
        CrossValidation { fits, scores, mean, standard_error, best, one_standard_error, status }
    }
}

fn explain_diverged(count: usize, folds: usize) -> String {
    let outcome = if count == folds {
        "No lambda could be scored, so the first is taken"
    } else {
        "Lambda is chosen by the others"
    };
    format!(
        "In {count} of the {folds} folds, the unpenalised columns have no finite optimum on the training rows. {outcome}."
    )
}

impl Solver {
    /// Fits a path on all rows and on each fold's training rows, and scores the latter in the problem's own loss.
    ///
    /// Losses are sums, so a fold's penalties are scaled by its share of the total weight. With an estimated
    /// scale, all fits are scored at one δ: that of the path's median scale.
    pub fn cross_validate(
        &self,
        problem: &Problem,
        grid: &Grid,
        folds: &Folds,
        settings: &Settings,
    ) -> Result<CrossValidation> {
        pollster::block_on(self.cross_validate_async(problem, grid, folds, settings))
    }

    async fn cross_validate_async(
        &self,
        problem: &Problem<'_>,
        grid: &Grid,
        folds: &Folds,
        settings: &Settings,
    ) -> Result<CrossValidation> {
        let watch = Watch::default();
        watch.begin(settings, Instant::now());
        let splits = folds.split(problem)?;
        let mut handover = Handover::default();
        #[cfg(feature = "gpu")]
        if let Some(found) =
            resident::path(self, problem, grid, &splits, settings, &watch, &mut handover).await?
        {
            let Validated { fits, scores, status } = found;
            let lambdas: Vec<f64> = fits.iter().filter_map(|fit| fit.lambda).collect();
            return Ok(Scoreboard { scores, diverged: Vec::new(), status }.choose(fits, &lambdas));
        }
        let problem = &handover.fetch(problem).await?;
        let start = Instant::now();
        let parts = partition(problem, &splits);
        let sharing = Sharing { folds: splits.len(), parts: &parts, apart: false };
        let mut path = self.watched_path(problem, grid, sharing, settings, &watch).await?;
        let mut fits = std::mem::take(&mut path.fits);
        let lambdas: Vec<f64> = fits.iter().filter_map(|fit| fit.lambda).collect();

        let fold_solver = FoldSolver {
            solver: self,
            problem,
            loss: scoring_loss(problem.loss, &fits),
            lambdas: &lambdas,
            apart: path.estimates.as_ref().is_some_and(|found| found.points.len() + 1 < lambdas.len()),
            settings: Settings { history: false, std_errors: false, ..settings.clone() },
            watch: &watch,
            is_on_host: path.whole.backend.device().is_none(),
        };
        let mut board = Scoreboard { scores: Vec::new(), diverged: Vec::new(), status: Status::Optimal };
        board.note_statuses(&fits);
        let shared = if board.is_interrupted() {
            Vec::new()
        } else {
            together(path, &lambdas, &splits, &mut fits[0]).await?
        };
        board.score(&fold_solver, &splits, shared, &mut fits[0]).await?;
        let accounted: f64 = fits.iter().map(|fit| fit.stages.total()).sum();
        fits[0].stages.certify += (start.elapsed().as_secs_f64() - accounted).max(0.0);

        if !board.diverged.is_empty() {
            let note = explain_diverged(board.diverged.len(), splits.len());
            for fit in &mut fits {
                fit.notes.push(note.clone());
            }
        }
        handover.explain(&mut fits);
        Ok(board.choose(fits, &lambdas))
    }
}
