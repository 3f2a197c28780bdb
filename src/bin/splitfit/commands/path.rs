//! A path of lambdas, and the choice among them.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use splitfit::{Fit, Folds, Grid, Problem, Settings, Solver, Status};

use crate::args::{LossName, Penalised};
use crate::failure::{Result, refuse};
use crate::input::dataset::Dataset;
use crate::output::outcome::Outcome;
use crate::output::ranking::{self, Row};

/// Rows with the same label in the data's clusters stay in one fold.
pub fn folds(options: &Penalised, data: &Dataset) -> Result<Folds> {
    let seed = options.seed.unwrap_or(0);
    let Some(labels) = &data.clusters else {
        return Ok(Folds::Random { count: options.fold_count(data.counted_rows()), seed });
    };
    let rows = || (0..labels.len()).filter(|&i| data.weight(i) > 0.0);
    let mut sizes = HashMap::new();
    for i in rows() {
        *sizes.entry(labels[i]).or_insert(0usize) += 1;
    }
    let count = options.fold_count(sizes.len());
    if sizes.len() < 2 {
        refuse!("all the rows are in one group, but folds need at least 2");
    } else if !(2..=sizes.len()).contains(&count) {
        refuse!(
            "the number of folds is {count}, but must be from 2 to the number of groups, {}",
            sizes.len()
        );
    }
    // Each group in turn, the largest first and else at random, joins the fold with the fewest rows.
    let mut groups = Vec::from_iter(sizes);
    groups.sort_unstable();
    fastrand::Rng::with_seed(seed).shuffle(&mut groups);
    groups.sort_by_key(|&(_, size)| std::cmp::Reverse(size));
    let mut loads = vec![0; count];
    let mut fold_of = HashMap::new();
    for (label, size) in groups {
        let fold = (0..count).min_by_key(|&fold| loads[fold]).unwrap_or(0);
        loads[fold] += size;
        fold_of.insert(label, fold);
    }
    Ok(Folds::Given((0..count).map(|fold| rows().partition(|&i| fold_of[&labels[i]] != fold)).collect()))
}

/// The mean over the folds that have both classes. Each is fitted again, at the lambda of the `chosen` fit, which is charged for that.
fn held_out_auc(
    solver: &Solver,
    problem: &Problem,
    (folds, data): (&Folds, &Dataset),
    chosen: &mut Fit,
    settings: &Settings,
    start: Instant,
) -> Result<Option<f64>> {
    let a = data.stored.as_ref().map(|stored| stored.matrix()).transpose()?;
    let total: f64 = (0..data.b.len()).map(|i| data.weight(i)).sum();
    let mut areas = Vec::new();
    for (train, test) in folds.split(problem)? {
        // Training rows with all of the weight stand to the penalties as in the cross-validation.
        let factor = total / train.iter().map(|&i| data.weight(i)).sum::<f64>();
        let mut weights = vec![0.0; data.b.len()];
        for i in train {
            weights[i] = factor * data.weight(i);
        }
        let training =
            problem.clone().with_lambda(chosen.lambda.unwrap_or_default())?.with_weights(weights)?;
        let mut settings = settings.clone();
        settings.time_limit = settings.time_limit.map(|limit| limit.saturating_sub(start.elapsed()));
        let fit = solver.solve(&training, &settings)?;
        chosen.work += fit.work;
        chosen.stages += fit.stages;
        if fit.status != Status::Optimal {
            return Ok(None);
        }
        let products = a.as_ref().map_or(Ok(fit.coefficients.clone()), |a| a.multiply(&fit.coefficients))?;
        let eta = |i: usize| products[i] + data.offset.as_ref().map_or(0.0, |offset| offset[i]);
        let row = |i: usize| Row { fitted: eta(i), observed: data.b[i], weight: data.weight(i) };
        let mut rows = Vec::from_iter(test.into_iter().map(row));
        rows.sort_unstable_by(|a, b| a.fitted.total_cmp(&b.fitted));
        areas.extend(ranking::area(&ranking::roc(&rows)));
    }
    Ok((!areas.is_empty()).then(|| areas.iter().sum::<f64>() / areas.len() as f64))
}

pub fn run(
    solver: &Solver,
    problem: &Problem,
    options: &Penalised,
    data: &Dataset,
    settings: &Settings,
) -> Result<Outcome> {
    let start = Instant::now();
    let whole_settings = settings;
    let count = options.path_len(data.stored.is_none());
    let (mut settings, mut null_fit) = (settings.clone(), None);
    let grid = match options.lambda {
        None => Grid::Count(count),
        Some(0.0) => refuse!("a path cannot end at lambda 0, since its values are spaced by ratios"),
        Some(last) => {
            let found = null_fit.insert(solver.path(problem, &Grid::Count(1), &settings)?.remove(0));
            settings.time_limit =
                settings.time_limit.map(|limit| limit.saturating_sub(Duration::from_secs_f64(found.seconds)));
            let first = found.lambda.unwrap_or(last).max(last);
            if count > 100_000 {
                refuse!("the length of the path is {count}, but must be at most 100000");
            }
            Grid::Values(
                (0..count)
                    .rev()
                    .map(|k| last * (first / last).powf(k as f64 / (count - 1).max(1) as f64))
                    .collect(),
            )
        }
    };
    let (path, validation) = if options.lambda.is_some() || options.no_cv {
        (solver.path(problem, &grid, &settings)?, None)
    } else {
        let mut validation = solver.cross_validate(problem, &grid, &folds(options, data)?, &settings)?;
        (std::mem::take(&mut validation.fits), Some(validation))
    };

    let chosen = validation
        .as_ref()
        .map_or(path.len() - 1, |found| if options.one_se { found.one_standard_error } else { found.best });
    let mut fit = path[chosen].clone();
    for other in (0..path.len()).filter(|&k| k != chosen).map(|k| &path[k]).chain(&null_fit) {
        fit.work += other.work;
        fit.stages += other.stages;
        fit.iterations += other.iterations;
    }
    let worst = validation
        .as_ref()
        .map(|found| found.status)
        .or(path.iter().map(|fit| fit.status).find(|&status| status != Status::Optimal));
    let is_unscored = validation.as_ref().is_some_and(|found| found.mean[chosen].is_nan());
    match worst.filter(|&status| status != Status::Optimal) {
        Some(status @ (Status::Cancelled | Status::TimeLimit)) => {
            let standing = if is_unscored { "has not been validated" } else { "is only the best so far" };
            fit.notes
                .push(format!("The search for lambda was cut short ({status}), so this lambda {standing}."));
            fit.status = status;
        }
        // No fold could be scored, so nothing speaks for this lambda. The library's note says so.
        Some(status) if is_unscored => fit.status = status,
        Some(status) => fit.notes.push(format!("Some fits along the path have no certificate ({status}).")),
        None => {}
    }
    let has_auc = validation.is_some() && options.loss == LossName::Logistic && fit.status == Status::Optimal;
    let held_out_auc = match has_auc {
        true => {
            held_out_auc(solver, problem, (&folds(options, data)?, data), &mut fit, whole_settings, start)?
        }
        false => None,
    };
    Ok(Outcome { path, validation, held_out_auc, ..fit.into() })
}
