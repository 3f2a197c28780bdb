//! Choosing lambda by cross-validation.

use std::time::Instant;

use super::held_out::{Found, Split, partition, scores_apart, together};
use super::path::{Grid, Sharing};
use super::solver::Solver;
use crate::error::{Result, require};
use crate::fit::{Fit, Status};
use crate::matrix::vector::{magnitude, typical};
use crate::problem::{Loss, Penalty, Problem};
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
        let m = problem.b.len();
        let (count, seed) = match self {
            Folds::Random { count, seed } => (*count, *seed),
            Folds::Given(splits) => {
                require(!splits.is_empty(), "the number of folds", 0, "at least 1")?;
                for rows in splits.iter().flat_map(|(train, test)| [train, test]) {
                    let last = rows.iter().copied().max().unwrap_or(0);
                    require(last < m, "a row of a fold", last, &format!("below {m}"))?;
                    require(
                        rows.iter().any(|&i| problem.weight(i) > 0.0),
                        "the weight of a fold's training or test rows",
                        0,
                        "above 0",
                    )?;
                }
                return Ok(splits.clone());
            }
        };
        let mut rows: Vec<usize> = (0..m).filter(|&i| problem.weight(i) > 0.0).collect();
        require(
            (2..=rows.len()).contains(&count),
            "the number of folds",
            count,
            &format!("from 2 to the number of rows, {}", rows.len()),
        )?;
        if matches!(problem.penalty, Penalty::Trend { .. }) {
            let places =
                problem.a.multiply(&(0..problem.a.columns()).map(|j| j as f64).collect::<Vec<_>>())?;
            rows.sort_by(|&i, &j| places[i].total_cmp(&places[j]));
        } else {
            fastrand::Rng::with_seed(seed).shuffle(&mut rows);
        }
        let mut fold_of = vec![None; m];
        rows.iter().enumerate().for_each(|(k, &row)| fold_of[row] = Some(k % count));
        crate::host::require_memory("the folds", 8.0 * count as f64 * m as f64)?;
        Ok((0..count)
            .map(|fold| (0..m).filter(|&i| fold_of[i].is_some()).partition(|&i| fold_of[i] != Some(fold)))
            .collect())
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
        let (start, watch) = (Instant::now(), Watch::default());
        watch.begin(settings, start);
        let splits: Vec<Split> = folds.split(problem)?;
        let parts = partition(problem, &splits);
        let mut path = self.watched_path(
            problem,
            grid,
            Sharing { folds: splits.len(), parts: &parts, apart: false },
            settings,
            &watch,
        )?;
        let mut fits = std::mem::take(&mut path.fits);
        let lambdas: Vec<f64> = fits.iter().filter_map(|fit| fit.lambda).collect();
        let loss = match problem.loss {
            Loss::ScaledHuber { k, .. } => typical(fits.len(), |i| fits[i].scale.and_then(magnitude))
                .map_or(Loss::Absolute, |scale| Loss::Huber { delta: k * scale }),
            loss => loss,
        };
        let worst =
            |fits: &[Fit]| fits.iter().rev().map(|fit| fit.status).find(|&status| status != Status::Optimal);
        let interrupted =
            |status: Option<Status>| matches!(status, Some(Status::Cancelled | Status::TimeLimit));

        let (mut scores, mut status) = (Vec::new(), worst(&fits));
        let (mut found, apart) =
            (Vec::new(), path.estimates.as_ref().is_some_and(|found| found.points.len() + 1 < lambdas.len()));
        if !interrupted(status) {
            found = together(path, &lambdas, &splits, &mut fits[0])?;
        }
        let quiet = Settings { history: false, std_errors: false, ..settings.clone() };
        let mut diverged = Vec::new();
        let unsolved = std::iter::repeat_with(|| Found::Nothing);
        for (split, found) in splits.iter().zip(found.into_iter().chain(unsolved)) {
            let estimates = match found {
                Found::Scores(fold) => {
                    scores.push(fold);
                    continue;
                }
                Found::Estimates(estimates) => Some(estimates),
                Found::Nothing => None,
            };
            if interrupted(status) || watch.stop().is_some() {
                status = watch.stop().or(status);
                break;
            }
            let (path, fold) =
                scores_apart(self, (problem, loss), &lambdas, (split, estimates, apart), (&quiet, &watch))?;
            status = worst(&path).or(status);
            path.iter().for_each(|fit| fits[0].add_work(fit.work, fit.stages));
            match fold {
                Some(fold) if !interrupted(status) && fold.len() == lambdas.len() => scores.push(fold),
                _ if watch.stop().is_some() => status = watch.stop(),
                _ => {
                    diverged.push(scores.len());
                    scores.push(vec![f64::NAN; lambdas.len()]);
                }
            }
        }
        let accounted: f64 = fits.iter().map(|fit| fit.stages.total()).sum();
        fits[0].stages.certify += (start.elapsed().as_secs_f64() - accounted).max(0.0);

        if !diverged.is_empty() {
            let note = explain_diverged(diverged.len(), splits.len());
            fits.iter_mut().for_each(|fit| fit.notes.push(note.clone()));
        }
        let counted: Vec<&Vec<f64>> =
            (0..scores.len()).filter(|fold| !diverged.contains(fold)).map(|fold| &scores[fold]).collect();
        let count = counted.len() as f64;
        let mean: Vec<f64> =
            (0..fits.len()).map(|k| counted.iter().map(|fold| fold[k]).sum::<f64>() / count).collect();
        let squares = |k: usize| counted.iter().map(|fold| (fold[k] - mean[k]).powi(2)).sum::<f64>();
        let standard_error: Vec<f64> =
            (0..fits.len()).map(|k| (squares(k) / (count * (count - 1.0).max(1.0))).sqrt()).collect();
        let best = (0..fits.len())
            .filter(|&k| !mean[k].is_nan())
            .min_by(|&i, &j| mean[i].total_cmp(&mean[j]))
            .unwrap_or(if diverged.is_empty() { fits.len() - 1 } else { 0 });
        let near = (0..fits.len()).filter(|&k| mean[k] <= mean[best] + standard_error[best]);
        let one_standard_error = near.max_by(|&i, &j| lambdas[i].total_cmp(&lambdas[j])).unwrap_or(best);
        Ok(CrossValidation {
            fits,
            scores,
            mean,
            standard_error,
            best,
            one_standard_error,
            status: status.unwrap_or(Status::Optimal),
        })
    }
}
