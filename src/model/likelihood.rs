//! Fits of a likelihood, which may have no finite optimum.

use super::answer::Answer;
use super::listing::listed;
use super::polynomials::{monomial, places};
use super::settling::{Settled, settle};
use super::workspace::{Workspace, request};
use crate::error::Result;
use crate::fit::Status;
use crate::problem::{Loss, Penalty, Problem};
use crate::solver::{PerBlock, Persistence, Point, Request, Run, Separation, Solution, separation};

/// An unpenalised fit first aims at this gap over the rows' weight, at which it has usually settled; but at no less than the second.
const SETTLED_GAP: f64 = 5e-4;
const FINEST_GAP: f64 = 1e-10;

/// The two notes that [`Fit::diverging`](crate::Fit::diverging) promises.
pub(super) fn explain(problem: &Problem, columns: &[usize], is_proved: bool) -> Vec<String> {
    let cause = match problem.loss {
        Loss::Logistic => "the classes are separable, in all rows or in some",
        _ => "the counts are all zero in some rows that the model can set apart",
    };
    let remedy = match problem.penalty {
        Penalty::Trend { .. } => "Add a ridge",
        _ if columns == [problem.a.columns()] => "Every row has the same outcome",
        _ => "Add a ridge or a lasso, or drop the columns",
    };
    let which = match columns {
        [only] if *only == problem.a.columns() => "The intercept grows without bound.".into(),
        _ if matches!(problem.penalty, Penalty::Trend { .. }) => {
            format!("The trend grows without bound at these points, counting from 0: {}.", listed(columns))
        }
        _ => format!(
            "The coefficients of these columns, counting from 0, grow without bound: {}.",
            listed(columns)
        ),
    };
    let verdict = if is_proved {
        "is no finite optimum:"
    } else {
        "seems to be no finite optimum: as far as f64 can tell,"
    };
    vec![format!("There {verdict} {cause}. {remedy}."), which]
}

/// With the verdict on separation. A solution that could not be looked into is not optimal.
fn examined<'a>(solution: Solution<'a>, problem: &Problem, is_final: bool, run: &mut Run) -> Answer<'a> {
    let polynomials = || match &problem.penalty {
        Penalty::Trend { order, positions } => {
            let places = places(positions);
            (0..=*order).map(|power| monomial(&places, power)).collect()
        }
        _ => Vec::new(),
    };
    let found = separation(&solution, polynomials, is_final, &run.watch);
    run.lap(|stages| &mut stages.certify);
    match found {
        Ok(found) if found.columns.is_empty() => solution.into(),
        Ok(Separation { columns: diverging, is_proved }) => {
            let notes = explain(problem, &diverging, is_proved);
            Answer { objection: Some(Status::Stalled), notes, diverging, ..solution.into() }
        }
        Err(_) => Answer { objection: run.stop(), ..solution.into() },
    }
}

/// The answer once its coefficients have [settled](super::settling), if its columns are independent.
async fn settled<'a>(
    answer: Answer<'a>,
    problem: &Problem<'a>,
    workspace: &mut Workspace<'a>,
    run: &mut Run<'_>,
) -> Result<Answer<'a>> {
    let solution = &answer.solution;
    let rank = workspace.session.deficient_rank(&solution.form, &run.watch);
    let (Some(outcomes), Ok(None)) = (solution.form.outcomes(), rank) else { return Ok(answer) };
    let found = settle(solution, outcomes, &mut workspace.session, run).await;
    run.lap(|stages| &mut stages.polish);
    match found {
        Ok(Settled { x: Some(x), information }) => {
            workspace.candidate = Some(Point::new(x, PerBlock::default()));
            let moved = workspace.solve(problem, request(run.settings.tolerance), run).await?;
            Ok(Answer { information: Some(Ok(information)), ..moved.into() })
        }
        found => Ok(Answer { information: Some(found.map(|found| found.information)), ..answer }),
    }
}

/// The problems differ only in their outcomes. The sturdier plans follow only where the optimum may be finite.
pub(super) async fn solve<'a>(
    workspace: &mut Workspace<'a>,
    problems: &[Problem<'a>],
    run: &mut Run<'_>,
) -> Result<Vec<Answer<'a>>> {
    let full = request(run.settings.tolerance);
    let mut quick = Request { persistence: Persistence::Quick, ..full };
    if problems[0].is_unpenalised() {
        quick.tolerance = full.tolerance.min((SETTLED_GAP / problems[0].total_weight()).max(FINEST_GAP));
    }
    let solutions = workspace.solve_together(problems, quick, run).await?;
    let mut answers = Vec::new();
    for (solution, problem) in solutions.into_iter().zip(problems) {
        let is_certified = solution.proof.is_within(full.tolerance);
        let start = (solution.form.clone(), solution.state.clone());
        let mut answer = examined(solution, problem, is_certified, run);
        let falls_short = !is_certified && answer.objection.is_none();
        if falls_short && run.settings.polish && run.stop().is_none() {
            workspace.previous = Some(start);
            let solution = workspace.solve(problem, full, run).await?;
            let is_certified = solution.proof.is_within(full.tolerance);
            answer = examined(solution, problem, is_certified, run);
        }
        if !answer.diverging.is_empty() {
            workspace.previous = None;
        }
        let is_finite = answer.objection.is_none() && answer.proof.is_within(full.tolerance);
        if is_finite && problem.is_unpenalised() && (run.settings.polish || run.settings.std_errors) {
            answer = settled(answer, problem, workspace, run).await?;
        }
        answers.push(answer);
    }
    Ok(answers)
}
