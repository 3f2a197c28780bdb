//! The scores of a path's folds: for each lambda, the weighted mean loss on the test rows of a fit to the training rows.

use std::sync::Arc;

use faer::Mat;

use super::compress::{Compression, CrossProducts};
use super::path::{Grid, Path, Sharing};
use super::prepared::Prepared;
use super::solver::Solver;
use super::together::PathEstimates;
use crate::backend::Weighting;
use crate::cost;
use crate::error::Result;
use crate::fit::{Fit, Status};
use crate::matrix::vector::magnitude;
use crate::matrix::{Matrix, Operator, Pick, Reads};
use crate::problem::{Loss, Penalty, Problem};
use crate::settings::Settings;
use crate::solver::{Form, Member, Point, Purpose, State};
use crate::watch::{Stoppable, Watch, piece_len};

/// Training rows, and test rows.
pub(super) type Split = (Vec<usize>, Vec<usize>);
/// For each lambda; or `None` if the fold was not solved.
type Scores = Option<Vec<f64>>;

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
fn training_bits(rows: usize, splits: &[Split]) -> Option<Vec<u32>> {
    let mut keys = vec![0u32; rows];
    let mut is_new = |bit: u32, row: usize| {
        keys[row] ^= bit;
        keys[row] & bit != 0
    };
    splits.iter().zip(0..).all(|((train, _), k)| train.iter().all(|&i| is_new(1 << k, i))).then_some(keys)
}

/// The test rows of each fold, if every row that counts is tested once and trained on by all the other folds.
pub(super) fn partition(problem: &Problem, splits: &[Split]) -> Vec<Vec<usize>> {
    let (m, n) = (problem.b.len(), problem.a.columns());
    // Each part has cross products of its own, which together should not outweigh A.
    if problem.loss != Loss::Squared || splits.len().saturating_mul(n) > m {
        return Vec::new();
    }
    let (mut tested_in, mut last_seen) = (vec![None; m], vec![None; m]);
    for (k, (_, test)) in splits.iter().enumerate() {
        if test.iter().any(|&i| tested_in[i].replace(k).is_some()) {
            return Vec::new();
        }
    }
    let all = tested_in.iter().flatten().count();
    let mut is_the_rest = |(k, (train, test)): (usize, &Split)| {
        let is_other =
            |&i: &usize| tested_in[i].is_some_and(|fold| fold != k) && last_seen[i].replace(k) != Some(k);
        train.len() + test.len() == all && train.iter().all(is_other)
    };
    let is_partition = (0..m).all(|i| tested_in[i].is_some() || problem.weight(i) == 0.0)
        && splits.iter().enumerate().all(&mut is_the_rest);
    splits.iter().filter(|_| is_partition).map(|(_, test)| sorted(test)).collect()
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
    let (test, loss) = (sorted(test), loss.fidelity());
    let (rows, a) = (
        Pick::List(&test),
        Operator::new(Matrix::clone(&problem.a), None, problem.intercept).counted_in(reads),
    );
    let weights = Vec::from_iter(test.iter().map(|&i| problem.weight(i)));
    let total: f64 = weights.iter().sum();
    let mean_loss = |first: usize, fitted: &[f64]| {
        let rows = fitted.iter().zip(&test[first..]).zip(&weights[first..]).filter(|row| *row.1 > 0.0);
        rows.map(|((&fitted, &i), weight)| weight * problem.row_loss(loss, i, fitted)).sum::<f64>() / total
    };
    if matches!(problem.penalty, Penalty::Trend { .. }) {
        return Ok(points.iter().map(|x| mean_loss(0, &rows.gather(x))).collect());
    } else if a.is_sparse() {
        let a = a.select(&Pick::among(&test, a.rows()), &Pick::all(a.columns()));
        return points
            .iter()
            .map(|x| watch.spend(a.shape().pass()).map(|()| mean_loss(0, &a.apply(x))))
            .collect();
    }
    let (mut scores, cost) = (Vec::new(), 2.0 * (test.len() * a.columns()) as f64 * cost::FLOP);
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

/// A fold as certified fits of its own, which are also returned. They start from any `estimates`.
pub(super) fn scores_apart(
    solver: &Solver,
    (problem, loss): (&Problem, Loss),
    lambdas: &[f64],
    ((train, test), estimates, apart): (&Split, Option<Vec<Vec<f64>>>, bool),
    (settings, watch): (&Settings, &Watch),
) -> Result<(Vec<Fit>, Scores)> {
    let mut weights = vec![0.0; problem.b.len()];
    train.iter().for_each(|&i| weights[i] += problem.weight(i));
    let share = weights.iter().sum::<f64>() / problem.total_weight();
    let training = problem.reweighted(problem.loss, share).on_fold(weights)?;
    let (lambdas, reads) = (Vec::from_iter(lambdas.iter().map(|lambda| share * lambda)), Reads::default());
    let mut fits = match estimates {
        Some(estimates) => {
            polish(solver.prepare_watched(&training, 1, settings, watch)?, &lambdas, &estimates)?
        }
        None => {
            let sharing = Sharing { apart, ..Sharing::default() };
            solver.watched_path(&training, &Grid::Values(lambdas), sharing, settings, watch)?.fits
        }
    };
    let point = |fit: &Fit| {
        fit.coefficients.iter().copied().chain(problem.intercept.then_some(fit.intercept)).collect()
    };
    let scores = score(problem, loss, &Vec::from_iter(fits.iter().map(point)), test, &reads, watch).ok();
    fits[0].work.host_passes += reads.take_passes(problem.a.entries());
    Ok((fits, scores))
}

/// The first fit is solved as usual, which shows that the columns are independent at no cost to the host.
fn polish(mut fold: Prepared, lambdas: &[f64], estimates: &[Vec<f64>]) -> Result<Vec<Fit>> {
    let mut fits = Vec::new();
    for (&lambda, estimate) in lambdas.iter().zip(estimates) {
        fold.set_lambda(lambda)?;
        let start = |(form, state): &(Form, Arc<State>)| {
            Point::new(form.centred(estimate), state.point.y.of_penalties())
        };
        fits.push(fold.fit_from(fold.workspace.previous.as_ref().map(start))?);
        if fold.watch.look().is_err() {
            break;
        }
    }
    Ok(fits)
}

/// Those folds that can share the path's work. The `account` is charged with theirs.
pub(super) fn together(
    path: Path,
    lambdas: &[f64],
    splits: &[Split],
    account: &mut Fit,
) -> Result<Vec<Found>> {
    let Path { mut whole, compression, estimates, .. } = path;
    whole.settings.history = false;
    match (compression, estimates) {
        // Without an intercept, the cross products do not show a fold's standard deviations.
        (Some(_), _) if whole.problem.standardize && !whole.problem.intercept => Ok(Vec::new()),
        (Some(compression), estimates) => {
            let path = (lambdas, estimates.as_ref().map_or(&[][..], |found| &found.points));
            let of_fold = |(part, (_, test)): (&CrossProducts, &Split)| {
                let weight = test.iter().map(|&i| whole.problem.weight(i)).sum();
                by_subtraction(&whole, &compression, (part, weight), path, account).map(Found::from)
            };
            compression.parts.iter().zip(splits).map(of_fold).collect()
        }
        (None, Some(estimates))
            if !whole.problem.standardize && estimates.points.len() + 1 == lambdas.len() =>
        {
            let mut scores = Vec::new();
            for splits in splits.chunks(u32::BITS as usize) {
                scores.extend(by_weights(&mut whole, &estimates, lambdas, splits, account)?);
            }
            Ok(scores)
        }
        _ => Ok(Vec::new()),
    }
}

/// A fold of a squared loss, from the cross products of its test rows, which have this weight.
///
/// An ensemble starts from the `wholes`: the solutions on all rows from the second lambda on, if they are known.
fn by_subtraction<'a>(
    whole: &Prepared<'a>,
    Compression { products, precision, .. }: &Compression<'a>,
    (test, weight): (&CrossProducts, f64),
    (lambdas, wholes): (&[f64], &[Point]),
    account: &mut Fit,
) -> Result<Scores> {
    let (problem, total) = (&whole.problem, whole.problem.total_weight());
    let Some(train) = products.less(test, problem.intercept) else { return Ok(None) };
    let Ok(Some(triangle)) =
        train.triangle(problem.intercept, *precision, whole.settings.tolerance, &whole.watch)
    else {
        return Ok(None);
    };
    let deviation = |norm: &f64| magnitude(norm / (total - weight).sqrt()).filter(|_| problem.standardize);
    let scale =
        triangle.norms[..problem.a.columns()].iter().map(|norm| deviation(norm).unwrap_or(1.0)).collect();
    let share = 1.0 - weight / total;
    let Some(mut short) = triangle.stand_in(whole, &problem.reweighted(problem.loss, share), scale) else {
        return Ok(None);
    };
    let lambdas: Vec<f64> = lambdas.iter().map(|lambda| share * lambda).collect();
    let mut points = Vec::new();
    while let Some(&lambda) = lambdas.get(points.len()) {
        let (fit, is_first) = (short.fit_at(lambda)?, points.is_empty());
        let more = is_first.then(|| short.descend(&fit, &lambdas[1..])).flatten();
        let estimates = is_first && more.is_none();
        for fit in [fit].into_iter().chain(more.into_iter().flatten()) {
            account.add_work(fit.work, fit.stages);
            if fit.status != Status::Optimal {
                return Ok(None);
            }
            points.push(train.completed(fit.coefficients));
        }
        if estimates {
            let start = |Point { x, y, .. }: &Point| Point::new(x.clone(), y.of_penalties().times(share));
            let found = short.estimate_path(
                &lambdas,
                wholes.iter().map(start).collect(),
                Purpose::Statistics,
                account,
            )?;
            points.extend(
                found.into_iter().flat_map(|found| found.points).map(|point| train.completed(point.x)),
            );
        }
    }
    account.notes.extend(short.fallback.filter(|note| !account.notes.contains(note)));
    Ok(Some(test.losses(&points).into_iter().map(|loss| loss / weight).collect()))
}

/// Up to 32 folds as one ensemble, in which a fold is a weight of 0 or 1 for each row, and starts from the whole's fit.
fn by_weights<'a>(
    whole: &mut Prepared<'a>,
    PathEstimates { centre, points }: &PathEstimates<'a>,
    lambdas: &[f64],
    splits: &[Split],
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
        members.extend(lambdas.iter().enumerate().map(|(k, &lambda)| {
            let member = centre.member_at(lambda, Some(points[k.saturating_sub(1)].clone()));
            Member { loss: member.loss.times(share.recip()), weighting: Weighting::Mask(1 << fold), ..member }
        }));
    }
    let purpose = Purpose::of_resampling(&centre.form);
    let found = whole.estimate(centre, (&members, &keys), purpose, account)?;
    let mut folds = found.chunks_exact(lambdas.len());
    let of_fold = |(_, test): &Split| {
        let Some(fold) = folds.next() else { return Found::Nothing };
        let points: Vec<Vec<f64>> = fold.iter().map(|point| centre.form.coefficients_of(&point.x)).collect();
        if purpose != Purpose::Statistics {
            return Found::Estimates(points);
        }
        score(&problem, problem.loss, &points, test, &whole.workspace.reads, &whole.watch).ok().into()
    };
    let scores = splits.iter().map(of_fold).collect();
    account.work.host_passes += whole.take_passes();
    Ok(scores)
}
