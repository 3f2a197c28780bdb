//! Which solves a problem takes.

use super::answer::Answer;
use super::workspace::{Workspace, request};
use super::{likelihood, pursuit, scale};
use crate::error::Result;
use crate::problem::{Loss, Penalty, Problem};
use crate::solver::Run;

/// Whether the problem takes a sequence of solves of its own, and so cannot share them with others.
pub(super) fn is_solved_alone(problem: &Problem, on_device: bool) -> bool {
    // The CPU backend has quicker methods than ADMM for a likelihood.
    (problem.loss.likelihood().is_some() && !on_device)
        || matches!(problem.loss, Loss::ScaledHuber { .. })
        || matches!(problem.penalty, Penalty::Pursuit { .. })
}

/// The problems differ only in their responses.
pub(super) async fn answer<'a>(
    workspace: &mut Workspace<'a>,
    problems: &[Problem<'a>],
    run: &mut Run<'_>,
) -> Result<Vec<Answer<'a>>> {
    let first = &problems[0];
    if let Penalty::Pursuit { sigma } = first.penalty {
        return Ok(vec![pursuit::solve(workspace, first, sigma, run).await?]);
    }
    if let Loss::ScaledHuber { scale, k } = first.loss {
        return Ok(vec![scale::estimate(workspace, first, scale, k, run).await?]);
    }
    if problems.len() == 1 && first.start.is_some() {
        let form = workspace.form(first)?;
        workspace.given = workspace.given_start(first, &form);
    }
    if first.loss.likelihood().is_some() {
        return likelihood::solve(workspace, problems, run).await;
    }
    let solutions = workspace.solve_together(problems, request(run.settings.tolerance), run).await?;
    Ok(solutions.into_iter().map(Answer::from).collect())
}
