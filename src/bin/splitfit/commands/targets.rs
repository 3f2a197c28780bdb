//! The rest of a fitting command that has several targets, or a constraint on the sum of its coefficients.

use std::cell::LazyCell;

use splitfit::{Fits, Grid, Matrix, Problem, Settings, Solver, Status, Targets};

use super::path;
use crate::console::{self, Watch, tell};
use crate::failure::{Result, refuse};
use crate::files::Output;
use crate::input::dataset::Dataset;
use crate::input::statement::Statement;
use crate::output::targets::Account;
use crate::output::{blocks, picture, rows};

/// Refuses the options that are for one fit.
fn check(statement: &Statement, data: &Dataset) -> Result<()> {
    let inference = statement.inference;
    let penalised = statement.penalised;
    let given = [
        ("--report", statement.common.report.is_some()),
        ("--bootstrap", inference.is_some_and(|options| options.bootstrap.is_some())),
        ("--std-errors", inference.is_some_and(|options| options.std_errors)),
        ("--robust", inference.is_some_and(|options| options.robust)),
        ("--cluster", inference.is_some_and(|options| options.cluster.is_some())),
        ("a target of shares", data.has_trials),
        ("a list for --tau", statement.taus.len() > 1),
        ("--one-se", penalised.is_some_and(|options| options.one_se)),
        ("--no-cv", penalised.is_some_and(|options| options.no_cv)),
        (
            "--path with --lambda",
            penalised.is_some_and(|options| options.path.is_some() && options.lambda.is_some()),
        ),
    ];
    if let Some((option, _)) = given.iter().find(|(_, is_given)| *is_given) {
        let other = if data.responses.is_some() { "several targets" } else { "--sum-to-one" };
        refuse!("{option} does not go with {other}");
    }
    Ok(())
}

fn solve(
    solver: &Solver,
    problem: &Problem,
    statement: &Statement,
    data: &Dataset,
    mut settings: Settings,
) -> Result<Fits> {
    let responses = match &data.responses {
        Some(named) => named.stored.matrix()?,
        None => Matrix::column_major(data.b.len(), 1, &data.b)?,
    };
    let watch = Watch::start();
    settings.callback = Some(watch.counting(responses.columns()));
    let mut targets = Targets::new(responses)?.with_sum_to_one(statement.common.sum_to_one);
    if let Some(weights) = &data.own_weights {
        targets = targets.with_weights(weights.matrix()?)?;
    }
    let targets = targets.with_missing(&statement.common.format.missing_numbers())?;
    let Some(options) = statement.path() else {
        return Ok(solver.solve_targets(problem, &targets, &settings)?);
    };
    let grid = Grid::Count(options.path_len(data.stored.is_none()));
    let folds = path::folds(options, data)?;
    Ok(solver.cross_validate_targets(problem, &targets, &grid, &folds, &settings)?.fits)
}

/// Returns whether every target is certified. Each output is attempted, so that one failure does not lose the fits.
pub fn run(
    solver: &Solver,
    problem: &Problem,
    statement: &Statement,
    data: &Dataset,
    settings: Settings,
    files: [Option<Output>; 4],
) -> Result<bool> {
    check(statement, data)?;
    let fits = solve(solver, problem, statement, data, settings)?;
    for note in &fits.notes {
        tell("warning", note);
    }
    let account = Account { statement, data, fits: &fits, notes: console::told() };
    let is_cancelled = fits.status == Status::Cancelled;
    let [save, fitted, coefficients, _] =
        files.map(|file| if is_cancelled { file.map(Output::sparing) } else { file });

    let record = LazyCell::new(|| account.record());
    let saved = save.map_or(Ok(()), |file| file.write(|out| console::write_json(out, &*record)));
    let printed = match statement.common.json {
        true => console::print_json(&*record),
        false => console::print(|out| blocks::write(out, &account.blocks())),
    };
    let stored = coefficients.map_or(Ok(()), |file| {
        file.write(|out| rows::coefficient_array(out, &account.models(), statement.intercept))
    });
    let listed = fitted.map_or(Ok(()), |file| {
        let columns = account.fitted()?;
        if statement.common.fitted.as_deref().is_some_and(picture::is_array) {
            let values = Vec::from_iter(columns.iter().map(|(_, values)| &values[..]));
            return file.write(|out| rows::array(out, statement, data, &values));
        }
        file.write(|out| rows::write(out, &data.placement, (data.ids.as_ref(), true), &columns, ""))
    });
    printed.and(saved).and(stored).and(listed).map(|()| fits.status == Status::Optimal)
}
