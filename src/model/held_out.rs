//! The scores of a path's folds: for each lambda, the weighted mean loss on the test rows of a fit to the training rows.

use std::time::Instant;

use faer::Mat;

use super::compress::{Compression, CrossProducts};
use super::fitter::Fitter;
use super::grid::Grid;
use super::path::{Path, Sharing};
use super::solver::Solver;
use super::together::PathEstimates;
use crate::backend::Weighting;
use crate::cost;
use crate::error::Result;
use crate::fit::{Fit, Status};
use crate::host;
use crate::matrix::vector::{magnitude, typical};
use crate::matrix::{Matrix, Operator, Pick, Reads};
use crate::problem::{Loss, Penalty, Problem};
use crate::settings::Settings;
use crate::solver::{Member, Point, Purpose};
use crate::watch::{Stoppable, Watch, piece_len};

/// Training rows, and test rows.
pub(super) type Fold = (Vec<usize>, Vec<usize>);
/// For each lambda; or `None` if the fold was not solved.
pub(super) type Scores = Option<Vec<f64>>;

/// What the folds' shared work has found for one of them.
pub(super) enum Found {
    Scores(Vec<f64>),
    /// For each lambda, coefficients and any intercept that still need a polish.
    Estimates(Vec<Vec<f64>>),
    Nothing,
}

impl From<Scores> for Found {
    fn from(scores: Scores) -> Self {
        scores.map_or(Found::Nothing, Found::Scores)
    }
}

fn sorted(rows: &[usize]) -> Vec<usize> {
    let mut rows = rows.to_vec();
    rows.sort_unstable();
    rows.dedup();
    rows
}

/// For each row, a bit for each of up to 32 folds that trains on it; unless a fold takes some row twice.
fn training_bits(rows: usize, splits: &[Fold]) -> Option<Vec<u32>> {
    let mut keys = vec![0u32; rows];
    for (fold, (train, _)) in splits.iter().enumerate() {
        let bit = 1 << fold;
        for &row in train {
            if keys[row] & bit != 0 {
                return None;
            }
            keys[row] |= bit;
        }
    }
    Some(keys)
}

/// The test rows of each fold, if every row that counts is tested once and trained on by all the other folds.
pub(super) fn partition(problem: &Problem, splits: &[Fold]) -> Vec<Vec<usize>> {
    // Each part has cross products of its own, which together should not outweigh A.
    let are_small = splits.len().saturating_mul(problem.a.columns()) <= problem.b.len();
    if problem.loss == Loss::Squared && are_small && is_partition(problem, splits) {
        splits.iter().map(|(_, test)| sorted(test)).collect()
    } else {
        Vec::new()
    }
}

fn is_partition(problem: &Problem, splits: &[Fold]) -> bool {
    let m = problem.b.len();
    let mut tested_in = vec![None; m];
    for (fold, (_, test)) in splits.iter().enumerate() {
        for &row in test {
            if tested_in[row].is_some() {
                return false;
            }
            tested_in[row] = Some(fold);
        }
    }
    if (0..m).any(|row| tested_in[row].is_none() && problem.weight(row) != 0.0) {
        return false;
    }

    let tested = tested_in.iter().flatten().count();
    let mut last_trained_in = vec![None; m];
    for (fold, (train, test)) in splits.iter().enumerate() {
        if train.len() + test.len() != tested {
            return false;
        }
        for &row in train {
            let is_tested_elsewhere = tested_in[row].is_some_and(|other| other != fold);
            let is_repeated = last_trained_in[row] == Some(fold);
            if !is_tested_elsewhere || is_repeated {
                return false;
            }
            last_trained_in[row] = Some(fold);
        }
    }
    true
}

/// `points` hold the coefficients, and then any intercept.
fn score(
    problem: &Problem,
    loss: Loss,
    points: &[Vec<f64>],
    test: &[usize],
    reads: &Reads,
    watch: &Watch,
) -> Stoppable<Vec<f64>> {
    let test = sorted(test);
    let loss = loss.fidelity();
    let rows = Pick::List(&test);
    let a = Operator::new(Matrix::clone(&problem.a), None, problem.intercept).counted_in(reads);
    let weights = Vec::from_iter(test.iter().map(|&i| problem.weight(i)));
    let total: f64 = weights.iter().sum();
    // The share of the mean that is due to the test rows from the `first` on.
    let mean_loss = |first: usize, fitted: &[f64]| {
        let rows =
            fitted.iter().zip(&test[first..]).zip(&weights[first..]).filter(|(_, weight)| **weight > 0.0);
        rows.map(|((&fitted, &i), weight)| weight * problem.row_loss(loss, i, fitted)).sum::<f64>() / total
    };
    if matches!(problem.penalty, Penalty::Trend { .. }) {
        return Ok(points.iter().map(|x| mean_loss(0, &rows.gather(x))).collect());
    }
    let mut scores = Vec::new();
    if a.is_sparse() {
        let a = a.select(&Pick::among(&test, a.rows()), &Pick::all(a.columns()));
        for x in points {
            watch.spend(a.shape().pass())?;
            scores.push(mean_loss(0, &a.apply(x)));
        }
        return Ok(scores);
    }
    let cost = 2.0 * (test.len() * a.columns()) as f64 * cost::FLOP;
    for points in points.chunks(piece_len(cost, 8)) {
        watch.spend(points.len() as f64 * cost)?;
        let x = Mat::from_fn(a.columns(), points.len(), |j, k| points[k][j]);
        let found = a.many_products(&rows, x.as_ref(), false, |_, picks, fitted, sum: &mut f64| {
            *sum += mean_loss(picks.start, fitted)
        });
        scores.extend((0..points.len()).map(|k| found.shares.iter().map(|share| share[k]).sum::<f64>()));
    }
    Ok(scores)
}

/// The loss in which all fits are scored. An estimated scale is held at its median along the path.
pub(super) fn scoring_loss(loss: Loss, path: &[Fit]) -> Loss {
    let Loss::ScaledHuber { k, .. } = loss else { return loss };
    match typical(path.len(), |i| path[i].scale.and_then(magnitude)) {
        Some(scale) => Loss::Huber { delta: k * scale },
        None => Loss::Absolute,
    }
}

/// The problem's weights on some rows, each as often as it is listed, and 0 on the others.
pub(super) fn training_weights(problem: &Problem, train: &[usize]) -> Vec<f64> {
    let mut weights = vec![0.0; problem.b.len()];
    for &i in train {
        weights[i] += problem.weight(i);
    }
    weights
}

/// The problem on a fold's training rows, and their share of the weight, by which its penalties are multiplied.
pub(super) fn training_problem<'a>(problem: &Problem<'a>, train: &[usize]) -> Result<(Problem<'a>, f64)> {
    let weights = training_weights(problem, train);
    let share = weights.iter().sum::<f64>() / problem.total_weight();
    Ok((problem.reweighted(problem.loss, share).on_fold(weights)?, share))
}

/// Solves folds as certified fits of their own.
pub(super) struct FoldSolver<'f, 'a> {
    pub solver: &'f Solver,
    pub problem: &'f Problem<'a>,
    /// That of the scores.
    pub loss: Loss,
    pub lambdas: &'f [f64],
    /// See [`Sharing::apart`].
    pub apart: bool,
    pub settings: Settings,
    pub watch: &'f Watch,
    /// Whether the whole's path ran on the CPU.
    pub is_on_host: bool,
}

impl FoldSolver<'_, '_> {
    /// How many folds are solved at once. One fit keeps the threads busy only if A is large.
    pub fn abreast(&self) -> usize {
        /// A fold may copy A, so with more entries the memory counts too.
        const MOST_ENTRIES: usize = 1 << 23;
        const FOLDS_PER_THREAD: usize = 8;
        if self.is_on_host && self.problem.a.entries() <= MOST_ENTRIES {
            FOLDS_PER_THREAD * rayon::current_num_threads()
        } else {
            1
        }
    }

    /// The same as [`solve`](Self::solve) for each of some folds, on threads of their own if they go abreast.
    pub async fn solve_each(
        &self,
        folds: Vec<(&Fold, Option<Vec<Vec<f64>>>)>,
    ) -> Result<Vec<(Vec<Fit>, Scores)>> {
        if self.abreast() == 1 {
            let mut solved = Vec::new();
            for (split, estimates) in folds {
                solved.push(self.solve(split, estimates).await?);
            }
            return Ok(solved);
        }
        let solver = &Solver::cpu();
        let on_a_thread = |(split, estimates)| {
            let settings = self.watch.within(&self.settings);
            let watch = &Watch::default();
            watch.begin(&settings, Instant::now());
            pollster::block_on(FoldSolver { solver, settings, watch, ..*self }.solve(split, estimates))
        };
        let start = Instant::now();
        let mut solved: Vec<_> =
            host::run(folds.into_iter(), on_a_thread).into_iter().collect::<Result<_>>()?;
        // The stages add up to the time on the clock.
        let spent: f64 = solved.iter().flat_map(|(fits, _)| fits).map(|fit| fit.stages.total()).sum();
        let share = (start.elapsed().as_secs_f64() / spent).min(1.0);
        for fit in solved.iter_mut().flat_map(|(fits, _)| fits) {
            fit.stages = fit.stages.times(share);
        }
        Ok(solved)
    }

    /// A fold's fits, which start from any `estimates`, and their scores.
    async fn solve(&self, split: &Fold, estimates: Option<Vec<Vec<f64>>>) -> Result<(Vec<Fit>, Scores)> {
        let FoldSolver { solver, problem, settings, watch, .. } = self;
        let (train, test) = split;
        let (training, share) = training_problem(problem, train)?;
        let lambdas = Vec::from_iter(self.lambdas.iter().map(|lambda| share * lambda));
        let mut fits = match estimates {
            Some(estimates) => {
                polish(solver.prepare_watched(&training, 1, settings, watch)?, &lambdas, &estimates).await?
            }
            None => {
                let sharing = Sharing { apart: self.apart, ..Sharing::default() };
                solver.watched_path(&training, &Grid::Values(lambdas), sharing, settings, watch).await?.fits
            }
        };

        let points = Vec::from_iter(fits.iter().map(|fit| fit.point(problem.intercept)));
        let reads = Reads::default();
        let scores = score(problem, self.loss, &points, test, &reads, watch).ok();
        fits[0].work.host_passes += reads.take_passes(problem.a.entries());
        Ok((fits, scores))
    }
}

/// The first fit is solved as usual, which shows that the columns are independent at no cost to the host.
async fn polish(mut fold: Fitter<'_>, lambdas: &[f64], estimates: &[Vec<f64>]) -> Result<Vec<Fit>> {
    let mut fits = Vec::new();
    for (&lambda, estimate) in lambdas.iter().zip(estimates) {
        fold.set_lambda(lambda)?;
        let previous = fold.workspace.previous.as_ref();
        let start =
            previous.map(|(form, state)| Point::new(form.centred(estimate), state.point.y.of_penalties()));
        fits.push(fold.fit_from(start).await?);
        if fold.watch.look().is_err() {
            break;
        }
    }
    Ok(fits)
}

/// Those folds that can share the path's work. The `account` is charged with theirs.
pub(super) async fn together(
    path: Path<'_>,
    lambdas: &[f64],
    splits: &[Fold],
    account: &mut Fit,
) -> Result<Vec<Found>> {
    let Path { mut whole, compression, estimates, .. } = path;
    whole.settings.history = false;
    let mut found = Vec::new();
    match (compression, estimates) {
        // Without an intercept, the cross products do not show a fold's standard deviations.
        (Some(_), _) if whole.problem.standardize && !whole.problem.intercept => {}
        (Some(compression), estimates) => {
            let wholes = estimates.as_ref().map_or(&[][..], |estimates| &estimates.points);
            for (part, (_, test)) in compression.parts.iter().zip(splits) {
                let weight = test.iter().map(|&i| whole.problem.weight(i)).sum();
                let scores =
                    by_subtraction(&whole, &compression, part, weight, lambdas, wholes, account).await?;
                found.push(scores.into());
            }
        }
        (None, Some(estimates))
            if !whole.problem.standardize && estimates.points.len() + 1 == lambdas.len() =>
        {
            for splits in splits.chunks(u32::BITS as usize) {
                found.extend(by_weights(&mut whole, &estimates, lambdas, splits, account).await?);
            }
        }
        _ => {}
    }
    Ok(found)
}

/// A fold of a squared loss, from the cross products of its test rows, which have this weight.
///
/// An ensemble starts from the `wholes`: the solutions on all rows from the second lambda on, if they are known.
async fn by_subtraction<'a>(
    whole: &Fitter<'a>,
    compression: &Compression<'a>,
    test: &CrossProducts,
    weight: f64,
    lambdas: &[f64],
    wholes: &[Point],
    account: &mut Fit,
) -> Result<Scores> {
    let problem = &whole.problem;
    let Some(train) = compression.products.less(test, problem.intercept) else { return Ok(None) };
    let triangle =
        train.triangle(problem.intercept, compression.precision, whole.settings.tolerance, &whole.watch);
    let Ok(Some(triangle)) = triangle else { return Ok(None) };

    let total = problem.total_weight();
    let mut penalty_scale = vec![1.0; problem.a.columns()];
    if problem.standardize {
        for (scale, norm) in penalty_scale.iter_mut().zip(&triangle.norms) {
            *scale = magnitude(norm / (total - weight).sqrt()).unwrap_or(1.0);
        }
    }
    let share = 1.0 - weight / total;
    let training = problem.reweighted(problem.loss, share);
    let Some(mut short) = triangle.stand_in(whole, &training, penalty_scale) else { return Ok(None) };
    let Some(path) = solve_stand_in(&mut short, lambdas, share, wholes, account).await? else {
        return Ok(None);
    };
    if let Some(note) = short.fallback
        && !account.notes.contains(&note)
    {
        account.notes.push(note);
    }
    let points: Vec<Vec<f64>> = path.into_iter().map(|x| train.completed(x)).collect();
    Ok(Some(test.losses(&points).into_iter().map(|loss| loss / weight).collect()))
}

/// The coefficients at each lambda, on the stand-in of a fold with this `share` of the weight. `None` if a fit falls short.
async fn solve_stand_in(
    short: &mut Fitter<'_>,
    lambdas: &[f64],
    share: f64,
    wholes: &[Point],
    account: &mut Fit,
) -> Result<Option<Vec<Vec<f64>>>> {
    let lambdas: Vec<f64> = lambdas.iter().map(|lambda| share * lambda).collect();
    let mut path = Vec::new();
    while let Some(&lambda) = lambdas.get(path.len()) {
        let mut fits = vec![short.fit_at(lambda).await?];
        // After the first fit, coordinate descent or else an ensemble may find the others.
        let mut tries_ensemble = false;
        if path.is_empty() {
            match short.descend(&fits[0], &lambdas[1..]) {
                Some(descended) => fits.extend(descended),
                None => tries_ensemble = true,
            }
        }
        for fit in fits {
            account.add_work(fit.work, fit.stages);
            if fit.status != Status::Optimal {
                return Ok(None);
            }
            path.push(fit.coefficients);
        }
        if tries_ensemble {
            let start = |whole: &Point| Point::new(whole.x.clone(), whole.y.of_penalties().times(share));
            let starts = wholes.iter().map(start).collect();
            if let Some(estimates) =
                short.estimate_path(&lambdas, starts, Purpose::Statistics, account).await?
            {
                path.extend(estimates.points.into_iter().map(|point| point.x));
            }
        }
    }
    Ok(Some(path))
}

/// Up to 32 folds as one ensemble, in which a fold is a weight of 0 or 1 for each row, and starts from the whole's fit.
async fn by_weights<'a>(
    whole: &mut Fitter<'a>,
    PathEstimates { centre, points }: &PathEstimates<'a>,
    lambdas: &[f64],
    splits: &[Fold],
    account: &mut Fit,
) -> Result<Vec<Found>> {
    let problem = whole.problem.clone();
    let Some(keys) = training_bits(problem.b.len(), splits) else {
        return Ok(splits.iter().map(|_| Found::Nothing).collect());
    };
    let mut members = Vec::new();
    for (fold, (train, _)) in splits.iter().enumerate() {
        // Dividing the loss by the fold's share of the weight is the same as multiplying its penalties.
        let share = train.iter().map(|&i| problem.weight(i)).sum::<f64>() / problem.total_weight();
        for (k, &lambda) in lambdas.iter().enumerate() {
            let member = centre.member_at(lambda, Some(points[k.saturating_sub(1)].clone()));
            let loss = member.loss.times(share.recip());
            members.push(Member { loss, weighting: Weighting::Mask(1 << fold), ..member });
        }
    }
    let purpose = Purpose::of_resampling(&centre.form);
    let solutions = whole.estimate(centre, &members, &keys, purpose, account).await?;

    let mut found = Vec::new();
    for (fold, (_, test)) in solutions.chunks_exact(lambdas.len()).zip(splits) {
        let points: Vec<Vec<f64>> = fold.iter().map(|point| centre.form.coefficients_of(&point.x)).collect();
        if purpose == Purpose::Statistics {
            let scores = score(&problem, problem.loss, &points, test, &whole.workspace.reads, &whole.watch);
            found.push(scores.ok().into());
        } else {
            found.push(Found::Estimates(points));
        }
    }
    // The ensemble may have ended early.
    found.resize_with(splits.len(), || Found::Nothing);
    account.work.host_passes += whole.take_passes();
    Ok(found)
}
