//! `--bootstrap`: the draws of each fit, and what to warn of.

use std::time::Instant;

use splitfit::{Bootstrap, Draws, Loss, Problem, Settings, Solver, Status};

use crate::failure::{Result, refuse};
use crate::input::dataset::Dataset;
use crate::input::statement::Statement;
use crate::output::outcome::{LEVEL, Outcome, Resampled};

/// The smallest of n draws has the expected level 1/(n + 1), so fewer than this cannot reach 2.5%.
const FEW_DRAWS: usize = 39;
/// With fewer clusters, the intervals fall well short of their level: see docs/models.md.
const FEW_CLUSTERS: usize = 30;

/// One outcome, or one for each quantile. They all have the same draws, and share the time limit.
pub fn run(
    solver: &Solver,
    problem: &Problem,
    (statement, data): (&Statement, &Dataset),
    mut draws: Draws,
    settings: &Settings,
) -> Result<Vec<Outcome>> {
    let (start, clusters) = (Instant::now(), data.cluster_count());
    if clusters.is_some_and(|count| count < 2) {
        refuse!("all the rows are in one cluster, but --cluster needs at least 2");
    }
    draws.clusters = data.clusters.clone();
    let resample = |problem: &Problem| {
        let mut settings = settings.clone();
        settings.time_limit = settings.time_limit.map(|limit| limit.saturating_sub(start.elapsed()));
        outcome(solver.bootstrap(problem, &draws, &settings)?, draws.count, clusters)
    };
    match statement.taus {
        [] | [_] => Ok(vec![resample(problem)?]),
        taus => {
            taus.iter().map(|&tau| resample(&problem.clone().with_loss(Loss::Quantile { tau })?)).collect()
        }
    }
}

fn outcome(found: Bootstrap, asked: usize, clusters: Option<usize>) -> Result<Outcome> {
    let resampled =
        Resampled { draws: found.draws.len(), status: found.status, intervals: found.intervals(LEVEL)? };
    let (Resampled { draws, status, .. }, mut fit) = (&resampled, found.fit);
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
        fit.notes.extend(clusters.filter(|&count| count < FEW_CLUSTERS).map(|count| {
            format!(
                "With only {count} clusters, the standard errors and intervals are likely to be too small."
            )
        }));
    }
    Ok(Outcome { bootstrap: Some(resampled), ..fit.into() })
}
