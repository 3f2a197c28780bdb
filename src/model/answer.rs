//! What the user is told of a solve.

use super::covariance::{Errors, Reason};
use super::degenerate::{Estimate, vet};
use super::inference::{Information, standard_errors};
use super::kernel_errors::kernel_errors;
use super::workspace::Workspace;
use crate::certificate::{self, Proof};
use crate::fit::{Fit, Status};
use crate::matrix::vector::positions;
use crate::problem::{Loss, Objective, Penalty, Problem};
use crate::settings::Settings;
use crate::solver::{Run, Session, Solution};

/// The last solve for a problem, with whatever the steps around it add or overrule.
pub(super) struct Answer<'a> {
    pub solution: Solution<'a>,
    /// For the caller's problem, which the solution's own is not if it held a joint scale fixed.
    pub proof: Proof,
    /// The status of a fit that has a fault which no gap shows, such as a scale that has not settled.
    pub objection: Option<Status>,
    pub scale: Option<f64>,
    pub diverging: Vec<usize>,
    pub notes: Vec<String>,
    /// That of a likelihood, or why it has none, if its fit has looked for it.
    pub information: Option<Result<Information, Reason>>,
}

impl<'a> From<Solution<'a>> for Answer<'a> {
    fn from(solution: Solution<'a>) -> Self {
        Answer {
            proof: solution.proof,
            solution,
            objection: None,
            scale: None,
            diverging: Vec::new(),
            notes: Vec::new(),
            information: None,
        }
    }
}

/// A fit of the problem with the status that the proof earns, and otherwise `unproved`. `x` ends with any intercept.
pub(super) fn judged_fit(
    problem: &Problem,
    mut x: Vec<f64>,
    proof: &Proof,
    tolerance: f64,
    unproved: Status,
) -> Fit {
    let intercept = if problem.intercept { x.pop() } else { None };
    Fit {
        status: certificate::status(proof, problem.loss, tolerance, unproved),
        coefficients: x,
        intercept: intercept.unwrap_or(0.0),
        objective: proof.objective(),
        gap: proof.gap(),
        lambda: problem.require_lambda().is_ok().then_some(problem.lambda),
        ..Fit::blank()
    }
}

pub(super) fn explain_status(status: Status, gap: f64, settings: &Settings) -> Option<String> {
    let cause = match status {
        Status::Optimal | Status::Infeasible | Status::NoData => return None,
        Status::IterationLimit => {
            format!("The limit of {} iterations was reached", settings.max_iterations)
        }
        Status::TimeLimit => "The time limit was reached".into(),
        Status::Cancelled => "The solve was cancelled".into(),
        Status::Stalled if settings.polish => {
            "Progress stalled, which usually means that the data is too ill-conditioned for this tolerance"
                .into()
        }
        Status::Stalled => "ADMM stalled without the polish".into(),
    };
    Some(format!(
        "{cause}: this is the best point found, with a gap of {gap:.1e} against a tolerance of {:.0e}.",
        settings.tolerance
    ))
}

pub(super) fn explain_rank(problem: &Problem, rank: usize) -> String {
    let which = if problem.is_unpenalised() {
        "the one of least norm on standardized columns"
    } else {
        "one of them"
    };
    let columns = problem.a.columns() + usize::from(problem.intercept);
    let with = if problem.intercept { " (with the intercept)" } else { "" };
    format!(
        "The {columns} columns{with} have rank {rank}, so several solutions may be optimal; this is {which}."
    )
}

pub(super) fn explain_rounding(cost: f64) -> String {
    format!(
        "The gap is that of the solution before it was rounded to f64. The rounding adds {cost:.1e} to the objective."
    )
}

/// Each row whose residual is beyond δ and is more than its `rounding`, with its weight.
pub(super) fn downweighted(
    objective: &Objective,
    residuals: &[f64],
    delta: f64,
    rounding: impl Fn(usize) -> f64,
) -> Vec<(usize, f64)> {
    let beyond = positions(residuals, residuals, |t, _| t.abs() > delta);
    let mut rows = Vec::with_capacity(beyond.len());
    for i in beyond {
        let size = residuals[i].abs();
        if objective.weight(i) > 0.0 && size > rounding(i) {
            rows.push((i, delta / size));
        }
    }
    rows
}

/// The standard errors that suit the loss, for an unpenalised solution of full rank.
async fn errors_for(
    loss: Loss,
    solution: &Solution<'_>,
    information: Option<Result<Information, Reason>>,
    session: &mut Session<'_>,
    run: &mut Run<'_>,
) -> Result<Option<Errors>, Reason> {
    let Solution { form, state, .. } = solution;
    if let Some(outcomes) = form.outcomes() {
        let information = match information {
            Some(information) => information?,
            None => Information::new(form, outcomes, &state.t.data, session, run).await?,
        };
        return information.errors(form, outcomes, &state.t.data, run).map(Some);
    }
    let tau = match loss {
        Loss::Absolute => 0.5,
        Loss::Quantile { tau } => tau,
        _ => return standard_errors(form, state, session, run).await,
    };
    kernel_errors(form, &state.t.data, tau, session, run).await.map(Some)
}

impl<'a> Answer<'a> {
    fn downweighted(&self) -> Vec<(usize, f64)> {
        let Solution { form, state, .. } = &self.solution;
        let delta = match (self.scale, form.loss) {
            (Some(scale), _) if scale == 0.0 => scale,
            (_, Some(loss)) if loss.is_smooth() && loss.is_robust() => loss.linear_from(),
            _ => return Vec::new(),
        };
        downweighted(&form.objective, &state.t.data, delta, |i| self.solution.residual_rounding(i))
    }

    /// Leaves the time and the work for the caller to fill in.
    pub async fn into_fit(
        self,
        problem: &Problem<'_>,
        workspace: &mut Workspace<'a>,
        run: &mut Run<'_>,
    ) -> Fit {
        let downweighted = self.downweighted();
        let Answer { solution, proof, objection, scale, diverging, mut notes, information } = self;
        let unproved = run.stop().unwrap_or(Status::Stalled);
        let mut fit = judged_fit(problem, solution.coefficients(), &proof, run.settings.tolerance, unproved);
        fit.status = objection.unwrap_or(fit.status);
        if diverging.is_empty() {
            notes.extend(explain_status(fit.status, fit.gap, run.settings));
        }
        if fit.status == Status::Optimal {
            notes.extend(proof.rounding_cost().map(explain_rounding));
        }

        let rank = workspace.session.deficient_rank(&solution.form, &run.watch).ok().flatten();
        notes.extend(rank.map(|rank| explain_rank(problem, rank)));
        if rank.is_some() && problem.is_unpenalised() {
            fit.aliased = workspace.session.aliased(&solution.form, &run.watch).unwrap_or_default();
        }
        let is_identified = rank.is_none() && diverging.is_empty();
        if run.settings.std_errors && is_identified && problem.is_unpenalised() {
            match errors_for(problem.loss, &solution, information, &mut workspace.session, run).await {
                Ok(Some(mut errors)) => {
                    let estimate = Estimate::of(problem.loss, run.settings);
                    notes.extend(vet(&mut errors, &solution.form, estimate, &run.watch));
                    errors.add_to(&mut fit);
                }
                Ok(None) => {}
                Err(why) => notes.push(format!("There are no standard errors: {why}.")),
            }
        }

        if matches!(problem.penalty, Penalty::Trend { .. }) {
            fit.coefficients = workspace.matrices.a.apply(&fit.coefficients);
        }
        Fit {
            scale,
            downweighted,
            rank,
            diverging,
            notes,
            device: run.backend.device().map(String::from),
            plan: solution.plan,
            iterations: run.iterations,
            history: run.history.clone(),
            stages: run.stages,
            work: run.work,
            ..fit
        }
    }
}
