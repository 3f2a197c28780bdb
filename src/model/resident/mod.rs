//! Fits of a dataset that stays on a device: which way each goes, and when the host has to take over.
//!
//! | rows | way | the host holds |
//! |---|---|---|
//! | tall | `tall.rs`: the [methods on rows](crate::solver::on_rows) | Gram matrices, and the rows near a kink |
//! | tall, for a path under the squared loss | `squares.rs` | n + 1 rows that stand in for all |
//! | wide, for a lasso | `wide.rs` | the columns that may enter |
//!
//! `once.rs` makes a dataset for a single fit of a large matrix.
//!
//! Each way fails with [`Error::Unsupported`] if it cannot end with a certificate, and its words become the [`Handover`]'s reason.

mod call;
mod errors;
mod metric;
mod once;
mod scores;
mod squares;
mod tall;
mod wide;

use futures::future::BoxFuture;

use call::{Call, Lambdas, unserved};
pub(super) use call::{Validated, data_of};
pub(super) use metric::{frame_delta, frames};
pub(super) use once::solve_once;

use super::grid::Grid;
use super::handover::Handover;
use super::held_out::{Fold, scoring_loss, training_problem};
use super::solver::Solver;
use crate::certificate::Screen;
use crate::error::{Error, Result};
use crate::fit::{Fit, Status};
use crate::matrix::Matrix;
use crate::problem::{Holder, Loss, Penalty, Problem};
use crate::rows::device::DeviceData;
use crate::settings::Settings;
use crate::watch::Watch;
use crate::work::Work;

/// With fewer rows than this, the host would hold most of them anyway.
const FEWEST_ROWS: usize = 256;
/// A Gram matrix is worth its cost with so many rows for each column, up to so many columns.
const TALL: usize = 4;
const WIDEST_GRAM: usize = 4096;
/// A lasso is solved in a few of its columns if it has at least so many.
const FEWEST_SCREENED: usize = 512;

impl Holder for DeviceData {
    fn fetch<'f>(&'f self, work: &'f mut Work) -> BoxFuture<'f, Result<Matrix<'static>>> {
        Box::pin(DeviceData::fetch(self, work))
    }
}

fn is_tall(rows: usize, columns: usize) -> bool {
    rows >= FEWEST_ROWS.max(TALL * columns) && columns <= WIDEST_GRAM
}

/// Whether any fit of such a matrix would go by the device's passes.
pub(super) fn may_serve(rows: usize, columns: usize) -> bool {
    is_tall(rows, columns) || columns >= FEWEST_SCREENED
}

enum Way {
    Tall,
    Wide,
}

impl Way {
    fn of(problem: &Problem, is_sparse: bool, settings: &Settings) -> Result<Self> {
        let rows = problem.counted_rows();
        let columns = problem.a.columns();
        let can_screen = columns >= FEWEST_SCREENED && Screen::applies(problem);
        // The Gram matrix of many sparse columns is mostly zeros.
        let suits_a_gram = is_tall(rows, columns) && !(is_sparse && can_screen && problem.lambda > 0.0);
        if settings.std_errors && problem.is_unpenalised() {
            errors::require_served(problem, settings)?;
        }
        if suits_a_gram && !matches!(problem.penalty, Penalty::Pursuit { .. }) {
            Ok(Way::Tall)
        } else if can_screen {
            Ok(Way::Wide)
        } else if rows < FEWEST_ROWS {
            Err(unserved("its rows are few"))
        } else {
            Err(unserved("the device's passes serve only tall data, and a wide lasso under a smooth loss"))
        }
    }
}

/// Fits at these lambdas, each of which is certified unless the call was stopped.
async fn fits(call: &mut Call<'_>, problem: &Problem<'_>, lambdas: Lambdas<'_>) -> Result<Vec<Fit>> {
    // A path ignores the problem's own lambda.
    let typical = if matches!(lambdas, Lambdas::Own) { problem.clone() } else { problem.at_lambda(1.0) };
    let fits = match Way::of(&typical, call.data.is_sparse(), call.settings)? {
        Way::Tall => tall::fits(call, problem, problem.counted_rows(), lambdas).await?,
        Way::Wide => wide::fits(call, problem, lambdas).await?,
    };
    if fits.iter().any(|fit| fit.status == Status::Stalled) {
        return Err(unserved("the device's passes found no certificate"));
    }
    Ok(fits)
}

/// The path on all the rows, and each fold's scores. A fold is a choice of weights, so no row moves.
async fn validate(
    call: &mut Call<'_>,
    problem: &Problem<'_>,
    grid: &Grid,
    splits: &[Fold],
) -> Result<Validated> {
    let rows = problem.counted_rows();
    let mut found = None;
    if problem.loss == Loss::Squared && is_tall(rows, problem.a.columns()) {
        found = squares::validate(call, problem, rows, grid, splits).await?;
    }
    let mut found = match found {
        Some(found) => found,
        None => Validated::of_path(fits(call, problem, Lambdas::Path(grid)).await?),
    };
    let loss = scoring_loss(problem.loss, &found.fits);
    let lambdas: Vec<f64> = found.fits.iter().filter_map(|fit| fit.lambda).collect();
    for fold in &splits[found.scores.len()..] {
        if call.watch.look().is_err() {
            break;
        }
        let (training, share) = training_problem(problem, &fold.0)?;
        let scaled: Vec<f64> = lambdas.iter().map(|lambda| share * lambda).collect();
        let path = fits(call, &training, Lambdas::Fold(&scaled)).await?;
        found.note_statuses(&path);
        if path.len() == lambdas.len() && call.watch.stop().is_none() {
            found.scores.push(scores::mean_losses(call, problem, loss, &path, fold).await?);
        }
    }
    if let Some(stop) = call.watch.stop()
        && (found.fits.len() < grid.checked_len()? || found.scores.len() < splits.len())
    {
        found.status = stop;
        if found.fits.len() < grid.checked_len()?
            && let Some(last) = found.fits.last_mut()
        {
            last.status = stop;
        }
    }
    Ok(found)
}

/// `None` unless the problem is of a device's dataset, and the solver and the settings allow for its passes.
fn call_for<'c>(
    solver: &Solver,
    problem: &'c Problem,
    settings: &'c Settings,
    watch: &'c Watch,
    handover: &mut Handover,
) -> Result<Option<Call<'c>>> {
    let Some(data) = data_of(&problem.a) else { return Ok(None) };
    settings.validate(false)?;
    if solver.insists_on_the_cpu() {
        handover.reason = Some("the solver is the CPU's".into());
    } else if settings.asks_for_admm() {
        handover.reason = Some("the settings ask for ADMM".into());
    } else {
        return Ok(Some(Call::new(data, settings, watch)));
    }
    Ok(None)
}

/// Charges the call's work to its first fit, or else to the handover.
fn settle(mut call: Call, outcome: Result<Validated>, handover: &mut Handover) -> Result<Option<Validated>> {
    let account = &mut call.account;
    account.seconds = call.start.elapsed().as_secs_f64();
    account.stages.polish += (account.seconds - account.stages.total()).max(0.0);
    match outcome {
        Ok(mut found) => {
            let Fit { iterations, seconds, stages, work, .. } = call.account;
            for fit in &mut found.fits {
                fit.device = Some(call.data.device.clone());
            }
            found.fits[0] = Fit { iterations, seconds, stages, work, ..found.fits[0].clone() };
            Ok(Some(found))
        }
        Err(Error::Unsupported(reason)) => {
            log::debug!("the host takes over: {reason}");
            handover.reason = Some(reason);
            handover.account.add_work(account.work, account.stages);
            handover.account.seconds += account.seconds;
            Ok(None)
        }
        Err(error) => Err(error),
    }
}

/// `None` if the problem is not of a device's dataset, or the `handover` has the reason why the host must solve it.
pub(super) async fn solve(
    solver: &Solver,
    problem: &Problem<'_>,
    settings: &Settings,
    watch: &Watch,
    handover: &mut Handover,
) -> Result<Option<Fit>> {
    let Some(mut call) = call_for(solver, problem, settings, watch, handover)? else { return Ok(None) };
    let outcome = fits(&mut call, problem, Lambdas::Own).await.map(Validated::of_path);
    Ok(settle(call, outcome, handover)?.and_then(|mut found| found.fits.pop()))
}

/// The same for a path, and for the scores of any folds.
pub(super) async fn path(
    solver: &Solver,
    problem: &Problem<'_>,
    grid: &Grid,
    splits: &[Fold],
    settings: &Settings,
    watch: &Watch,
    handover: &mut Handover,
) -> Result<Option<Validated>> {
    let Some(mut call) = call_for(solver, problem, settings, watch, handover)? else { return Ok(None) };
    super::path::require_path(problem, grid)?;
    let outcome = validate(&mut call, problem, grid, splits).await;
    settle(call, outcome, handover)
}
