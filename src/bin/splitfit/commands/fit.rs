//! Runs a fitting command from its files to its outputs.

use std::cell::LazyCell;
use std::time::{Duration, Instant};

use splitfit::{Fit, Grid, Iterate, Loss, Matrix, Problem, Settings, Solver, Status};

use super::{backend, bootstrap, targets};
use crate::args::{Model, Penalised};
use crate::console::{self, Watch, tell};
use crate::failure::{Result, refuse};
use crate::files::Output;
use crate::input::dataset::Dataset;
use crate::input::loading;
use crate::input::schema::Encoding;
use crate::input::statement::{Statement, settings};
use crate::output::account::Account;
use crate::output::inference::Inference;
use crate::output::outcome::{Findings, Outcome};
use crate::output::record::Record;
use crate::output::{blocks, picture, report, rows, summary};

/// Standard errors are cheap while m·n², over all the fits, is at most this.
const CHEAP_ERRORS: f64 = 1e9;
/// Those of one quantile cost less than its fit up to this many columns, even if A is sparse.
const CHEAP_COLUMNS: usize = 1000;
/// Those of indicators take about a second at this many.
const CHEAP_LEVELS: usize = 3000;
/// With fewer clusters, the intervals fall well short of their level: see docs/models.md.
const FEW_CLUSTERS: usize = 30;
/// The iterations of the report's convergence plot.
const HISTORY: usize = 200;

/// Returns whether the result is certified.
pub fn run(model: &Model) -> Result<bool> {
    let statement = Statement::new(model)?;
    let common = statement.common;
    let paths = [&common.save, &common.fitted, &common.coefficients, &common.report].map(Option::as_deref);
    let files = Output::check(paths, &statement.inputs())?;
    let (mut settings, solver) = (settings(&common.method)?, backend::solver(&common.place)?);
    let data = loading::load(&statement.request())?;
    if data.cluster_count().is_some_and(|count| count < 2) {
        refuse!("all the rows are in one cluster, but --cluster needs at least 2");
    }
    let edges = statement.edges(&data)?;
    let operator = statement.operator(&data, edges.as_ref())?;
    let a = data.stored.as_ref().map(|stored| stored.matrix()).transpose()?;

    let start = Instant::now();
    let problem = statement.problem(&data, operator.as_ref())?;
    if data.responses.is_some() || common.bounds.sum_to_one {
        return targets::run(&solver, &problem, &statement, &data, settings, files);
    }
    let stated = start.elapsed().as_secs_f64();
    settings.std_errors = a.as_ref().is_some_and(|a| wants_std_errors(&statement, &data, a));
    settings.covariance = statement.covariance(&data);
    let watch = Watch::start();
    settings.callback = Some(watch.callback(settings.tolerance));
    let mut outcomes = match (statement.draws(), statement.path(), statement.taus) {
        (Some(draws), _, _) => bootstrap::run(&solver, &problem, (&statement, &data), draws, &settings)?,
        (_, Some(options), _) => {
            vec![along_path(&solver, &problem, options, (a.is_none(), &data), &settings)?]
        }
        (_, _, [] | [_]) => vec![solver.solve(&problem, &settings)?.into()],
        (_, _, taus) => solver.quantiles(&problem, taus, &settings)?.into_iter().map(Outcome::from).collect(),
    };
    let (seconds, names) = (start.elapsed().as_secs_f64(), data.feature_names(data.coefficients()?));
    outcomes
        .iter_mut()
        .filter(|_| a.is_some())
        .for_each(|outcome| name_diverging(&mut outcome.fit, &names, &data));
    let mut findings = Findings::new(outcomes, statement.taus, seconds);
    findings.stages.prepare += stated;
    if let Some(count @ ..FEW_CLUSTERS) = data.cluster_count()
        && findings.outcomes[0].fit.std_errors.is_some()
    {
        findings.notes.push(format!(
            "With only {count} clusters, the standard errors and intervals are likely to be too small."
        ));
    }
    let history = match &findings.outcomes[..] {
        [only] if common.report.is_some() => history(&solver, &problem, &statement, &only.fit, &settings),
        _ => Vec::new(),
    };
    drop(watch);
    let shows_residuals = findings.outcomes.len() == 1 && (common.report.is_some() || !common.json);
    for Outcome { fit, fitted, .. } in
        findings.outcomes.iter_mut().filter(|_| shows_residuals || common.fitted.is_some())
    {
        let products = a.as_ref().map_or(Ok(fit.coefficients.clone()), |a| a.multiply(&fit.coefficients))?;
        *fitted = products.iter().map(|value| value + fit.intercept).collect();
        statement.link().into_iter().for_each(|link| link.to_means(fitted, data.offset.as_deref()));
    }

    findings.notes.iter().for_each(|note| tell("warning", note));
    let account = Account {
        statement: &statement,
        data: &data,
        edges: edges.as_ref(),
        findings: &findings,
        inference: Inference::new(&statement, &data, names.len()),
        wants_errors: settings.std_errors,
        names,
        notes: console::told(),
    };
    write(&account, files, &history).map(|()| findings.status == Status::Optimal)
}

/// Puts names in the note that lists the diverging columns by number.
///
/// If all of a category's columns diverge, the first level, which has no column, is the one that is set apart.
fn name_diverging(fit: &mut Fit, names: &[String], data: &Dataset) {
    let (mut first, mut named) =
        (0, Vec::from_iter(fit.diverging.iter().filter_map(|&j| names.get(j).cloned())));
    for column in data.columns.iter().flatten() {
        let own = column.features();
        let span = first..first + own.len();
        if let Encoding::Category { levels } = &column.encoding
            && own.len() > 1
            && fit.diverging.iter().filter(|j| span.contains(j)).count() == own.len()
        {
            named.retain(|name| !name.starts_with(&format!("{}=", column.name)));
            named
                .insert(0, format!("every level of {0}, against the first, {0}={1}", column.name, levels[0]));
        }
        first = span.end;
    }
    let listed = console::listing(named, 30);
    if !listed.is_empty() {
        fit.notes[1] = format!("The coefficients of these columns grow without bound: {listed}.");
    }
}

/// Each output is attempted, so that one failure does not lose the fit.
fn write(account: &Account, files: [Option<Output>; 4], history: &[Iterate]) -> Result<()> {
    let is_cancelled = account.findings.status == Status::Cancelled;
    let [save, fitted, coefficients, page] =
        files.map(|file| file.map(|file| if is_cancelled { file.sparing() } else { file }));
    let record = LazyCell::new(|| Record::new(account));
    let saved = save.map_or(Ok(()), |file| file.write(|out| console::write_json(out, &*record)));
    let printed = match account.statement.common.json {
        true => console::print_json(&*record),
        false => console::print(|out| blocks::write(out, &summary::blocks(account))),
    };
    let is_array = account.statement.common.fitted.as_deref().is_some_and(picture::is_array);
    let write_fitted = if is_array { rows::fitted_array } else { rows::fitted };
    let listed = fitted.map_or(Ok(()), |file| file.write(|out| write_fitted(out, account)));
    let stored = coefficients.map_or(Ok(()), |file| file.write(|out| rows::coefficients(out, account)));
    let drawn = page.map_or(Ok(()), |file| file.write(|out| report::fit::write(out, account, history)));
    printed.and(saved).and(listed).and(stored).and(drawn)
}

/// Unless they are asked for, standard errors are left out where they would dominate the time.
fn wants_std_errors(statement: &Statement, data: &Dataset, a: &Matrix) -> bool {
    if statement.bounds().is_some() {
        return false;
    }
    let fits = statement.taus.len().max(1);
    let beside_a_long_fit = match statement.loss {
        Some(Loss::ScaledHuber { .. }) => true,
        Some(Loss::Absolute | Loss::Quantile { .. }) => fits == 1 && a.columns() <= CHEAP_COLUMNS,
        _ => false,
    };
    let cheap = (fits * a.rows()) as f64 * (a.columns() as f64).powi(2) <= CHEAP_ERRORS
        || (data.has_many_levels && fits == 1 && a.columns() <= CHEAP_LEVELS);
    cheap
        || beside_a_long_fit
        || statement
            .inference
            .is_some_and(|options| options.std_errors || options.robust || options.cluster.is_some())
}

fn along_path(
    solver: &Solver,
    problem: &Problem,
    options: &Penalised,
    (is_trend, data): (bool, &Dataset),
    settings: &Settings,
) -> Result<Outcome> {
    let count = options.path_len(is_trend);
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
        let folds = options.folds(data.counted_rows());
        let mut validation = solver.cross_validate(problem, &grid, &folds, &settings)?;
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
    match worst.filter(|&status| status != Status::Optimal) {
        Some(status @ (Status::Cancelled | Status::TimeLimit)) => {
            fit.notes.push(format!(
                "The search for lambda was cut short ({status}), so this lambda is only the best so far."
            ));
            fit.status = status;
        }
        // No fold could be scored, so nothing speaks for this lambda. The library's note says so.
        Some(status) if validation.as_ref().is_some_and(|found| found.mean[chosen].is_nan()) => {
            fit.status = status
        }
        Some(status) => fit.notes.push(format!("Some fits along the path have no certificate ({status}).")),
        None => {}
    }
    Ok(Outcome { path, validation, ..fit.into() })
}

/// ADMM's progress from a cold start at the final lambda and delta. It is a run of its own, because recording
/// it is slow, and the fit's own plan may take few iterations or none.
fn history(
    solver: &Solver,
    problem: &Problem,
    statement: &Statement,
    fit: &Fit,
    settings: &Settings,
) -> Vec<Iterate> {
    let mut settings = settings.clone();
    (settings.history, settings.polish, settings.std_errors, settings.max_iterations) =
        (true, false, false, HISTORY);
    settings.time_limit = Some(Duration::from_secs_f64(fit.seconds.max(3.0)));
    let (mut problem, mut factor) = (Ok(problem.clone()), 1.0);
    if let (Some(Loss::ScaledHuber { k, scale: kind }), Some(scale)) = (statement.loss, fit.scale) {
        problem = problem.and_then(|problem| {
            problem.with_loss(if scale > 0.0 { Loss::Huber { delta: k * scale } } else { Loss::Absolute })
        });
        factor = if kind == splitfit::Scale::Joint { scale } else { 1.0 };
    }
    if let Some(lambda) = fit.lambda {
        problem = problem.and_then(|problem| problem.with_lambda(factor * lambda));
    }
    let solved = problem.and_then(|problem| solver.solve(&problem, &settings));
    solved
        .inspect_err(|error| tell("warning", format!("the report has no convergence plot: {error}")))
        .map_or(Vec::new(), |fit| fit.history)
}
