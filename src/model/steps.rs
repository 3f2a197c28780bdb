//! A long step function, found and certified straight from the series. Any matrix for it would cost more than the solve.

use std::time::Instant;

use super::answer::judged_fit;
use crate::certificate::prove_steps;
use crate::fit::{Fit, Status};
use crate::problem::Problem;
use crate::settings::Settings;
use crate::solver::steps;
use crate::watch::Watch;
use crate::work::Work;

/// From this length on, a series' matrices take milliseconds to write out.
const LONG_SERIES: usize = 1 << 12;

pub(super) fn applies(problem: &Problem, settings: &Settings) -> bool {
    problem.is_plain_steps() && problem.b.len() >= LONG_SERIES && settings.polish
}

/// `None` if the fit is not certified, or the call is stopped first.
pub(super) fn fit(problem: &Problem, settings: &Settings, watch: &Watch) -> Option<Fit> {
    let mut account = Fit::blank();
    let start = Instant::now();
    watch.look().ok()?;
    let x = steps(&problem.b, problem.lambda);
    account.charge(start, |stages| &mut stages.polish);
    let start = Instant::now();
    let proof = prove_steps(&problem.b, &x, problem.lambda);
    account.charge(start, |stages| &mut stages.certify);
    if !proof.is_within(settings.tolerance) {
        return None;
    }
    Some(Fit {
        plan: "exact total variation".into(),
        work: Work { polish_steps: 1, host_passes: 2, ..Work::default() },
        stages: account.stages,
        seconds: account.seconds,
        ..judged_fit(problem, x, &proof, settings.tolerance, Status::Stalled)
    })
}
