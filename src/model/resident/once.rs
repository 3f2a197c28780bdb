//! A single fit of a large matrix, on a dataset that is made for it. The host's work is then one copy of A.

use std::time::Instant;

use super::call::{Call, Lambdas, Validated};
use super::{Way, fits, settle};
use crate::backend::gpu::is_out_of_memory;
use crate::error::{Error, Result};
use crate::fit::Fit;
use crate::model::handover::Handover;
use crate::model::solver::{Choice, Solver};
use crate::problem::Problem;
use crate::rows::device::DeviceData;
use crate::settings::Settings;
use crate::watch::Watch;

/// The host reads fewer entries than this in about the time of one readback.
const FEWEST_ENTRIES: usize = 1 << 20;

/// `None` if the fit is one for ADMM, or the `handover` has the reason why it has become one.
pub(in crate::model) async fn solve_once(
    solver: &Solver,
    problem: &Problem<'_>,
    settings: &Settings,
    watch: &Watch,
    handover: &mut Handover,
) -> Result<Option<Fit>> {
    // Laying out a sparse matrix costs the host more than the passes that it would be spared.
    let suits = !problem.a.is_sparse() && problem.a.entries() >= FEWEST_ENTRIES && !settings.asks_for_admm();
    if !suits || Way::of(problem, false, settings).is_err() {
        return Ok(None);
    }
    match upload_and_solve(solver, problem, settings, watch, handover).await {
        // ADMM can stream the matrix, and under `auto` it can move to the CPU.
        Err(error @ Error::Device(_)) if is_out_of_memory(&error) || solver.choice != Choice::Always => {
            handover.reason = Some(format!("the device's passes ended in a {error}"));
            Ok(None)
        }
        outcome => outcome,
    }
}

async fn upload_and_solve(
    solver: &Solver,
    problem: &Problem<'_>,
    settings: &Settings,
    watch: &Watch,
    handover: &mut Handover,
) -> Result<Option<Fit>> {
    let start = Instant::now();
    let backend = solver.backend_for(problem, None, 1, settings);
    let mut account = Fit::blank();
    let Some(data) = DeviceData::upload(&*backend, &problem.a, settings, watch, &mut account.work).await?
    else {
        return Ok(None);
    };
    account.charge(start, |stages| &mut stages.upload);
    account.work.host_passes = 1 + problem.survey.reads.div_ceil(problem.a.entries()) as u64;
    let mut call = Call { account, start, ..Call::new(&data, settings, watch) };
    let outcome = fits(&mut call, problem, Lambdas::Own).await.map(Validated::of_path);
    Ok(settle(call, outcome, handover)?.and_then(|mut found| found.fits.pop()))
}
