//! Basis pursuit, whose constraint may have no solution.

use super::answer::Answer;
use super::workspace::Workspace;
use crate::error::Result;
use crate::fit::Status;
use crate::matrix::vector::norm;
use crate::problem::{Penalty, Problem};
use crate::solver::Run;

/// Least squares decides feasibility. A wide system is seldom inconsistent, so there it waits for a failed round.
pub(super) async fn solve<'a>(
    workspace: &mut Workspace<'a>,
    problem: &Problem<'a>,
    sigma: f64,
    run: &mut Run<'_>,
) -> Result<Answer<'a>> {
    let tolerance = run.settings.tolerance;
    if problem.a.rows() <= problem.a.columns() {
        run.rounds = 1;
        let solved = workspace.solve(problem, tolerance, run).await;
        run.rounds = usize::MAX;
        let solved = solved?;
        if solved.lane.is_done() || run.stop.is_some() {
            return Ok(solved.into());
        }
    }
    let mut nearest = problem.clone();
    (nearest.penalty, nearest.lambda, nearest.ridge) = (Penalty::None, 0.0, 0.0);
    let mut own = Workspace::new(&nearest)?;
    let solved = own.solve(&nearest, tolerance, run).await?;
    run.work.host_passes += own.design.data.passes().ceil() as u64;
    let smallest = (2.0 * solved.lane.best.objective).sqrt();
    // The gap is doubled because one that rounds to just below 1 proves nothing, and the root would magnify it.
    let at_least = smallest * (1.0 - 2.0 * solved.lane.certificate.gap).max(0.0).sqrt();
    if at_least <= sigma + tolerance.min(1e-8) * norm(&problem.b) {
        return Ok(workspace.solve(problem, tolerance, run).await?.into());
    }
    let wanted = if sigma > 0.0 { format!("‖Ax − b‖ ≤ {sigma}") } else { "Ax = b".into() };
    let note = format!(
        "No x satisfies {wanted}: the smallest residual is {smallest:.6e}. This is the x that attains it."
    );
    let objective = solved
        .lane
        .best
        .x
        .iter()
        .zip(&workspace.design.penalty_scale)
        .map(|(x, scale)| (x * scale).abs())
        .sum();
    let mut answer = Answer::from(solved);
    answer.solved.form = workspace.form(problem)?;
    Ok(Answer { objective, gap: 1.0, status: Some(Status::Infeasible), notes: vec![note], ..answer })
}
