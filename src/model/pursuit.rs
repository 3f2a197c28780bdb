//! Basis pursuit, whose constraint may have no solution.

use super::answer::Answer;
use super::workspace::{Workspace, request};
use crate::error::Result;
use crate::problem::{Penalty, Problem};
use crate::solver::{Persistence, Request, Run};

/// Least squares decides feasibility. A wide system is seldom inconsistent, so there it waits for the quick plans to fail.
pub(super) async fn solve<'a>(
    workspace: &mut Workspace<'a>,
    problem: &Problem<'a>,
    sigma: f64,
    run: &mut Run<'_>,
) -> Result<Answer<'a>> {
    let request = request(run.settings.tolerance);
    if problem.a.rows() <= problem.a.columns() {
        let quick =
            workspace.solve(problem, Request { persistence: Persistence::Quick, ..request }, run).await?;
        if quick.proof.is_within(request.tolerance) || run.stop().is_some() {
            return Ok(quick.into());
        }
    }
    let mut nearest = problem.clone();
    nearest.penalty = Penalty::None;
    nearest.lambda = 0.0;
    nearest.ridge = 0.0;
    let mut least = Workspace::new(&nearest, &workspace.reads)?.solve(&nearest, request, run).await?;
    let coefficients = least.coefficients();
    let objective =
        coefficients.iter().zip(&*workspace.matrices.penalty_scale).map(|(x, scale)| (x * scale).abs()).sum();
    let Some(proof) =
        least.proof.of_infeasibility(&least.form.objective, sigma, request.tolerance, objective)
    else {
        return Ok(workspace.solve(problem, request, run).await?.into());
    };
    let wanted = if sigma > 0.0 { format!("‖Ax − b‖ ≤ {sigma}") } else { "Ax = b".into() };
    // The objective of least squares is half the residual's square.
    let smallest = (2.0 * least.proof.objective()).sqrt();
    let bound = (2.0 * least.proof.lower_bound()).sqrt();
    let note = if least.proof.is_within(request.tolerance) {
        format!(
            "No x satisfies {wanted}: the smallest residual is {smallest:.6e}. This is the x that attains it."
        )
    } else {
        format!("No x satisfies {wanted}: every residual is at least {bound:.6e}. This x has {smallest:.6e}.")
    };
    least.form = workspace.form(problem)?;
    Ok(Answer { proof, notes: vec![note], ..least.into() })
}
