//! Tall data goes by the methods on rows, as shards do.

use super::call::{Call, Lambdas, unserved};
use super::errors;
use crate::error::Result;
use crate::fit::{Fit, Status};
use crate::model::on_rows::RowProblem;
use crate::model::solver::Solver;
use crate::problem::Problem;
use crate::rows::device::DeviceRows;
use crate::settings::Settings;

/// A median takes about 40 passes. A fit that needs more than this is one for the host's sturdier methods.
const MOST_PASSES: usize = 150;

/// So many of the problem's rows have any weight.
pub(super) async fn fits(
    call: &mut Call<'_>,
    problem: &Problem<'_>,
    rows: usize,
    lambdas: Lambdas<'_>,
) -> Result<Vec<Fit>> {
    let settings =
        Settings { max_iterations: call.settings.max_iterations.min(MOST_PASSES), ..call.settings.clone() };
    let on_device = call.rows(problem).await?;
    let mut on_rows =
        RowProblem::new(problem, on_device, rows, &Solver::cpu(), &settings, call.watch).await?;
    let outcome = solve(&mut on_rows, call, problem, lambdas).await;
    call.charge(&mut on_rows.solver.reader);
    outcome
}

async fn solve<'a>(
    on_rows: &mut RowProblem<'a, DeviceRows<'_>>,
    call: &mut Call<'_>,
    problem: &Problem<'a>,
    lambdas: Lambdas<'_>,
) -> Result<Vec<Fit>> {
    let values = match lambdas {
        Lambdas::Own => vec![problem.lambda],
        Lambdas::Fold(values) => values.to_vec(),
        Lambdas::Path(grid) => match grid.given() {
            Some(values) => values.to_vec(),
            None => grid.down_from(on_rows.largest_lambda().await?, true),
        },
    };
    let mut fits =
        on_rows.path(&Vec::from_iter(values.iter().map(|&lambda| [lambda, problem.ridge]))).await?;
    let first = &mut fits[0];
    call.account.iterations += first.iterations;
    call.account.add_work(first.work, first.stages);
    if call.settings.max_iterations > MOST_PASSES
        && fits.iter().any(|fit| fit.status == Status::IterationLimit)
    {
        return Err(unserved("the device's passes were slow to converge"));
    }
    if matches!(lambdas, Lambdas::Fold(_)) {
        return Ok(fits);
    }

    for (fit, &lambda) in fits.iter_mut().zip(&values).filter(|(fit, _)| fit.status != Status::Stalled) {
        call.list_downweighted(&mut on_rows.solver.reader.rows, problem.loss, fit).await?;
        if call.settings.std_errors && problem.at_lambda(lambda).is_unpenalised() {
            errors::add_to(fit, problem, &mut on_rows.solver).await?;
        }
    }
    Ok(fits)
}
