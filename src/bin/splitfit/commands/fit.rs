//! Runs a fitting command from its files to its outputs.

use std::cell::{LazyCell, OnceCell};
use std::time::{Duration, Instant};

use splitfit::{Fit, Iterate, Loss, Matrix, Problem, Settings, Solver, Status};

use super::{aliased, backend, bootstrap, doubts, naming, path, targets, trials};
use crate::args::{Model, WeightKind};
use crate::console::{self, Watch, tell};
use crate::failure::{Result, refuse};
use crate::files::Output;
use crate::input::dataset::Dataset;
use crate::input::loading;
use crate::input::statement::{Statement, settings};
use crate::output::account::Account;
use crate::output::deviance::Deviance;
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
/// The iterations of the report's convergence plot.
const HISTORY: usize = 200;

/// Returns whether the result is certified.
pub fn run(model: &Model) -> Result<bool> {
    let statement = Statement::new(model)?;
    let common = statement.common;
    let paths = [&common.save, &common.fitted, &common.coefficients, &common.report].map(Option::as_deref);
    let files = Output::check(paths, &statement.inputs())?;
    let (mut settings, solver) = (settings(&common.method)?, backend::solver(&common.place)?);
    let mut data = loading::load(&statement.request())?;
    if statement.inference.is_some() && data.cluster_count().is_some_and(|count| count < 2) {
        refuse!("all the rows are in one cluster, but --cluster needs at least 2");
    }
    doubts::warn_of_offset(&statement, &data);
    let edges = statement.edges(&data)?;
    let operator = statement.operator(&data, edges.as_ref())?;
    let outcome_rows = trials::outcome_rows(&statement, &mut data)?;
    let solved = outcome_rows.as_ref().unwrap_or(&data);
    let a = data.stored.as_ref().map(|stored| stored.matrix()).transpose()?;

    let start = Instant::now();
    let problem = statement.problem(solved, operator.as_ref())?;
    if data.responses.is_some() || common.sum_to_one {
        return targets::run(&solver, &problem, &statement, &data, settings, files);
    }
    let stated = start.elapsed().as_secs_f64();
    settings.std_errors = a.as_ref().is_some_and(|a| wants_std_errors(&statement, &data, a));
    settings.covariance = statement.covariance(solved);
    settings.relative_weights = statement.weight_kind() != WeightKind::Frequency;
    let watch = Watch::start();
    settings.callback = Some(watch.callback(settings.tolerance));
    let mut outcomes = solve(&solver, &problem, &statement, solved, &settings)?;
    if statement.holds_aliased(&data) {
        let mut settings = settings.clone();
        settings.time_limit = settings.time_limit.map(|limit| limit.saturating_sub(start.elapsed()));
        let refit =
            |data: &Dataset| solve(&solver, &statement.problem(data, None)?, &statement, data, &settings);
        aliased::hold_at_zero(&mut outcomes, solved, &refit)?;
    }
    let (seconds, names) = (start.elapsed().as_secs_f64(), data.feature_names(data.coefficients()?));
    for outcome in outcomes.iter_mut().filter(|_| a.is_some()) {
        naming::name_columns(&mut outcome.fit, &names, &statement, &data);
    }
    let mut findings = Findings::new(outcomes, statement.taus, seconds);
    findings.stages.prepare += stated;
    let history = match &findings.outcomes[..] {
        [only] if common.report.is_some() => history(&solver, &problem, &statement, &only.fit, &settings),
        _ => Vec::new(),
    };
    drop(watch);
    let shows_residuals = findings.outcomes.len() == 1 && (common.report.is_some() || !common.json);
    if shows_residuals
        || common.fitted.is_some()
        || (statement.link().is_some() && statement.is_unpenalised())
    {
        for outcome in &mut findings.outcomes {
            add_fitted(outcome, a.as_ref(), &statement, &data)?;
        }
    }

    let held = if statement.holds_aliased(&data) { findings.outcomes[0].fit.aliased.len() } else { 0 };
    let inference = Inference::new(&statement, &data, names.len() - held);
    findings.notes.extend(doubts::of_errors(&statement, &data, &findings.outcomes[0], &inference));
    findings.notes.iter().for_each(|note| tell("warning", note));
    let account = Account {
        statement: &statement,
        data: &data,
        edges: edges.as_ref(),
        findings: &findings,
        inference,
        wants_errors: settings.std_errors,
        names,
        notes: console::told(),
        deviations: OnceCell::new(),
    };
    write(&account, files, &history).map(|()| findings.status == Status::Optimal)
}

/// One outcome, or one for each of several quantiles.
fn solve(
    solver: &Solver,
    problem: &Problem,
    statement: &Statement,
    data: &Dataset,
    settings: &Settings,
) -> Result<Vec<Outcome>> {
    Ok(match (statement.draws(), statement.path(), statement.taus) {
        (Some(draws), _, _) => bootstrap::run(solver, problem, (statement, data), draws, settings)?,
        (_, Some(options), _) => vec![path::run(solver, problem, options, data, settings)?],
        (_, _, [] | [_]) => vec![solver.solve(problem, settings)?.into()],
        (_, _, taus) => solver.quantiles(problem, taus, settings)?.into_iter().map(Outcome::from).collect(),
    })
}

fn add_fitted(
    outcome: &mut Outcome,
    a: Option<&Matrix>,
    statement: &Statement,
    data: &Dataset,
) -> Result<()> {
    let fit = &outcome.fit;
    let products = a.map_or(Ok(fit.coefficients.clone()), |a| a.multiply(&fit.coefficients))?;
    outcome.fitted = products.iter().map(|value| value + fit.intercept).collect();
    outcome.deviance = Deviance::new(statement, data, fit, &outcome.fitted);
    if let Some(link) = statement.link() {
        link.to_means(&mut outcome.fitted, data.offset.as_deref());
    }
    Ok(())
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
        || statement.inference.is_some_and(|options| {
            options.std_errors || options.robust || options.cluster.is_some() || options.weight_kind.is_some()
        })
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
