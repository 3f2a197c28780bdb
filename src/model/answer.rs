//! From a problem to a fit: which solves it takes, and what the user is told of them.

use super::workspace::{Solved, Workspace};
use super::{inference, pursuit, scale};
use crate::error::Result;
use crate::fit::{Fit, Status};
use crate::problem::{Loss, Penalty, Problem};
use crate::solver::Run;

/// The last solve for a problem, with whatever the steps around it add or overrule.
pub(super) struct Answer<'a> {
    pub solved: Solved<'a>,
    pub objective: f64,
    pub gap: f64,
    /// Overrules the status that the gap implies.
    pub status: Option<Status>,
    pub scale: Option<f64>,
    pub notes: Vec<String>,
}

impl<'a> From<Solved<'a>> for Answer<'a> {
    fn from(solved: Solved<'a>) -> Self {
        let (objective, gap) = (solved.lane.best.objective, solved.lane.certificate.gap);
        Answer { solved, objective, gap, status: None, scale: None, notes: Vec::new() }
    }
}

pub(super) async fn answer<'a>(
    workspace: &mut Workspace<'a>,
    problems: &[Problem<'a>],
    run: &mut Run<'_>,
) -> Result<Vec<Answer<'a>>> {
    Ok(match (&problems[0].penalty, problems[0].loss) {
        (Penalty::Pursuit { sigma }, _) => vec![pursuit::solve(workspace, &problems[0], *sigma, run).await?],
        (_, Loss::ScaledHuber { scale, k }) => {
            vec![scale::estimate(workspace, &problems[0], scale, k, run).await?]
        }
        _ if problems.len() == 1 => {
            vec![workspace.solve(&problems[0], run.settings.tolerance, run).await?.into()]
        }
        _ => workspace
            .solve_together(problems, run.settings.tolerance, run)
            .await?
            .into_iter()
            .map(Answer::from)
            .collect(),
    })
}

fn explain(status: Status, gap: f64, run: &Run) -> Option<String> {
    let cause = match status {
        Status::Optimal | Status::Infeasible => return None,
        Status::IterationLimit => {
            format!("The limit of {} iterations was reached", run.settings.max_iterations)
        }
        Status::TimeLimit => "The time limit was reached".into(),
        Status::Cancelled => "The solve was cancelled".into(),
        Status::Stalled if run.settings.polish => {
            "Progress stalled, which usually means that the data is too ill-conditioned for this tolerance"
                .into()
        }
        Status::Stalled => "ADMM stalled without the polish".into(),
    };
    Some(format!(
        "{cause}: this is the best point found, with a gap of {gap:.1e} against a tolerance of {:.0e}.",
        run.settings.tolerance
    ))
}

impl<'a> Answer<'a> {
    /// Leaves the time and the work for the caller to fill in.
    pub fn into_fit(self, problem: &Problem, workspace: &mut Workspace<'a>, run: &Run) -> Fit {
        let Answer { solved: Solved { form, lane }, objective, gap, scale, mut notes, .. } = self;
        let (state, n) = (&lane.best, problem.a.columns());
        let certified =
            if gap <= run.settings.tolerance { Status::Optimal } else { run.stop.unwrap_or(Status::Stalled) };
        let status = self.status.unwrap_or(certified);
        notes.extend(explain(status, gap, run));

        let rank = workspace.session.deficient_rank(&form);
        if let Some(rank) = rank {
            let which = if problem.is_unpenalised() {
                "the one of least norm on standardized columns"
            } else {
                "one of them"
            };
            let columns = format!(
                "{} columns{}",
                form.columns(),
                if problem.intercept { " (with the intercept)" } else { "" }
            );
            notes.push(format!(
                "The {columns} have rank {rank}, so several solutions may be optimal; this is {which}."
            ));
        }
        let shift = workspace.design.data.shift();
        let errors = (run.settings.std_errors
            && rank.is_none()
            && problem.is_unpenalised()
            && workspace.compression.is_none())
        .then(|| inference::standard_errors(&form, state, shift, problem))
        .flatten();
        let (std_errors, intercept_std_error) = errors.unzip();

        let mut coefficients: Vec<f64> = state.x[..n].iter().map(|x| x + 0.0).collect();
        let intercept = state
            .x
            .get(n)
            .map_or(0.0, |c| form.centre + (c - crate::matrix::vector::dot(shift, &coefficients)));
        if matches!(problem.penalty, Penalty::Trend { .. }) {
            coefficients = workspace.design.data.apply(&coefficients);
        }
        let delta = scale
            .filter(|&scale| scale == 0.0)
            .or(form.loss.filter(|loss| loss.gamma > 0.0).map(|loss| loss.hi));
        let beyond = |(i, t): (usize, &f64)| {
            let delta =
                delta.filter(|&delta| t.abs() > delta.max(1e-12 * form.spread) && problem.weight(i) > 0.0)?;
            Some((i, delta / t.abs()))
        };
        Fit {
            status,
            coefficients,
            intercept,
            objective,
            gap,
            lambda: problem.require_lambda().is_ok().then_some(problem.lambda),
            scale,
            downweighted: state.t[0].iter().enumerate().filter_map(beyond).collect(),
            std_errors,
            intercept_std_error: intercept_std_error.flatten(),
            rank,
            notes,
            device: run.backend.device().map(String::from),
            iterations: run.iterations,
            history: run.history.clone(),
            seconds: 0.0,
            stages: run.stages,
            work: run.work,
        }
    }
}
