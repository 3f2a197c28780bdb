//! `--bootstrap`: the draws of each fit, and what to warn of.

use std::time::Instant;

use splitfit::{Draws, Fit, Loss, Problem, Settings, Solver, Status};

use crate::failure::Result;
use crate::input::dataset::Dataset;
use crate::input::statement::Statement;
use crate::output::outcome::{LEVEL, Outcome, Resampled, is_stop};

/// The smallest of n draws has the expected level 1/(n + 1), so fewer than this cannot reach 2.5%.
const FEW_DRAWS: usize = 39;

/// One outcome, or one for each quantile. They all have the same draws, and share the time limit.
pub fn run(
    solver: &Solver,
    problem: &Problem,
    (statement, data): (&Statement, &Dataset),
    mut draws: Draws,
    settings: &Settings,
) -> Result<Vec<Outcome>> {
    let start = Instant::now();
    draws.clusters = data.clusters.clone();
    let resample = |problem: &Problem| -> Result<(Fit, Resampled)> {
        let mut settings = settings.clone();
        settings.time_limit = settings.time_limit.map(|limit| limit.saturating_sub(start.elapsed()));
        let found = solver.bootstrap(problem, &draws, &settings)?;
        let resampled =
            Resampled { draws: found.draws.len(), status: found.status, intervals: found.intervals(LEVEL)? };
        Ok((found.fit, resampled))
    };
    if statement.taus.len() < 2 {
        return Ok(vec![outcome(resample(problem)?, draws.count)]);
    }

    // Every quantile is fitted before any draws, so that a stop leaves each with its own coefficients.
    let mut plain = settings.clone();
    plain.std_errors = false;
    let fits = solver.quantiles(problem, statement.taus, &plain)?;
    let (mut stop, mut outcomes) = (fits.iter().map(|fit| fit.status).find(is_stop), Vec::new());
    for (mut fit, &tau) in fits.into_iter().zip(statement.taus) {
        let resampled = if let Some(status) = stop {
            Resampled { draws: 0, status, intervals: Vec::new() }
        } else {
            let (mut other, resampled) = resample(&problem.clone().with_loss(Loss::Quantile { tau })?)?;
            if !is_stop(&other.status) {
                std::mem::swap(&mut fit, &mut other);
            }
            fit.stages += other.stages;
            fit.work += other.work;
            fit.seconds += other.seconds;
            stop = Some(resampled.status).filter(is_stop);
            resampled
        };
        outcomes.push(outcome((fit, resampled), draws.count));
    }
    Ok(outcomes)
}

fn outcome((mut fit, resampled): (Fit, Resampled), asked: usize) -> Outcome {
    let Resampled { draws, status, .. } = &resampled;
    match status {
        Status::Optimal => {}
        Status::Cancelled | Status::TimeLimit => {
            fit.notes.push(format!("The bootstrap was cut short ({status}), after {draws} of {asked} draws."))
        }
        _ => fit.notes.push(format!(
            "Some of the bootstrap's draws did not converge ({status}), so its standard errors and intervals may be wrong."
        )),
    }
    if !resampled.intervals.is_empty() {
        fit.notes.extend((*draws < FEW_DRAWS).then(|| {
            format!("The intervals are only the range of {draws} draws; it takes {FEW_DRAWS} to reach 95%.")
        }));
    }
    Outcome { bootstrap: Some(resampled), ..fit.into() }
}
