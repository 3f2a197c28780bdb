//! A long step function, found and certified straight from the series. Any matrix for it would cost more than the solve.

use std::time::Instant;

use crate::certificate::prove_steps;
use crate::fit::{Fit, Status};
use crate::problem::Problem;
use crate::settings::Settings;
use crate::solver::steps;
use crate::watch::Watch;

/// `None` if the fit is not certified, or the call is stopped first.
pub(super) fn fit(problem: &Problem, settings: &Settings, watch: &Watch) -> Option<Fit> {
    let (start, mut fit) = (Instant::now(), Fit::blank());
    watch.look().ok()?;
    fit.coefficients = steps(&problem.b, problem.lambda);
    fit.charge(start, |stages| &mut stages.polish);
    let start = Instant::now();
    let proof = prove_steps(&problem.b, &fit.coefficients, problem.lambda);
    fit.charge(start, |stages| &mut stages.certify);
    (fit.work.polish_steps, fit.work.host_passes) = (1, 2);
    (proof.gap <= settings.tolerance).then(|| Fit {
        status: Status::Optimal,
        objective: proof.objective,
        gap: proof.gap,
        lambda: Some(problem.lambda),
        plan: "exact total variation".into(),
        ..fit
    })
}
