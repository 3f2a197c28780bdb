//! The first lambda of a path whose bounds leave out 0, so that no null fit is known. It is found by a search.

use super::dispatch::answer;
use super::workspace::Workspace;
use crate::error::Result;
use crate::matrix::vector::{norm, zip};
use crate::problem::Problem;
use crate::solver::Run;

/// Two fits are the same if their residuals differ by this share of their norm.
const SAME: f64 = 1e-5;
/// Lambda rises by this factor while the fit still changes, at most so many times.
const RISE: f64 = 1e3;
const RISES: usize = 6;
/// It then falls by this factor until the fit changes, at most so many times.
const FALL: f64 = 8.0;
const FALLS: usize = 40;
/// Bisections of the last fall, which leave it known to within 14%.
const BISECTIONS: usize = 4;

/// About the least lambda beyond which the fit no longer changes, from a `guess` that should be larger.
pub(super) async fn settling_lambda<'a>(
    workspace: &mut Workspace<'a>,
    problem: &Problem<'a>,
    guess: f64,
    run: &mut Run<'_>,
) -> Result<f64> {
    let mut high = guess;
    let mut settled = residual_at(workspace, problem, high, run).await?;
    for _ in 0..RISES {
        let beyond = residual_at(workspace, problem, RISE * high, run).await?;
        if is_same(&settled, &beyond) || run.stop().is_some() {
            break;
        }
        high *= RISE;
        settled = beyond;
    }
    let mut fall = FALL;
    let mut bisections = 0;
    for _ in 0..FALLS {
        if bisections > BISECTIONS || run.stop().is_some() {
            break;
        }
        let holds = is_same(&settled, &residual_at(workspace, problem, high / fall, run).await?);
        if holds {
            high /= fall;
        }
        if !holds || bisections > 0 {
            fall = fall.sqrt();
            bisections += 1;
        }
    }
    // If every lambda gives the same fit, any will do.
    Ok(if bisections == 0 { guess } else { high })
}

async fn residual_at<'a>(
    workspace: &mut Workspace<'a>,
    problem: &Problem<'a>,
    lambda: f64,
    run: &mut Run<'_>,
) -> Result<Vec<f64>> {
    let found = answer(workspace, &[problem.at_lambda(lambda)], run).await?.remove(0);
    let state = &found.solution.state;
    let capped = |t: f64, scale: f64| scale * t.clamp(-state.gross, state.gross);
    Ok(zip(&state.t.data, &found.solution.form.data.scale, capped))
}

fn is_same(residual: &[f64], other: &[f64]) -> bool {
    norm(&zip(residual, other, |a, b| a - b)) <= SAME * norm(residual)
}
