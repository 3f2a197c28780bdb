//! The one driver. Paths, folds and searches for a scale all come here, one batch at a time.

use std::sync::Arc;

use super::batch::{Batch, Shared};
use super::form::Form;
use super::incumbent::Incumbent;
use super::null::deficient_rank;
use super::plan::{Persistence, Plan, Planner};
use super::run::Run;
use super::schedule::{Outcome, Schedule};
use super::state::{Point, State};
use crate::certificate::{Certificate, Evaluation};
use crate::error::Result;
use crate::linear::Accuracy;
use crate::watch::{Halt, Stoppable, Watch};

/// Follows the plans in turn, until every problem of the batch is certified.
async fn drive(plans: &[Plan], batch: &mut Batch<'_, '_>, run: &mut Run<'_>) -> Result<(), Halt> {
    for &plan in plans {
        let mut schedule = Schedule::new(plan, batch.form(), batch.lanes[0].tolerance);
        for _ in 0..plan.rounds {
            if batch.is_done() || !run.proceeds() {
                return Ok(());
            }
            run.follow(plan.to_string());
            // In f32, for a step from the latest point: so each round re-centres, and gains digits.
            let outcome = batch.iterate(plan, schedule.goal(run), run).await?;
            // In f64 on the host. Whatever either step finds is certified before it is kept.
            if outcome != Outcome::Abandoned {
                batch.finish(plan.finish, run)?;
            }
            log::debug!(
                "{plan}: {} iterations, objective {:.12e}, gap {:.1e}",
                run.iterations,
                batch.lanes[0].best.objective,
                run.gap
            );
            if schedule.has_stalled(outcome, batch.standing()) {
                break;
            }
        }
    }
    Ok(())
}

/// What is asked of a solve.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub tolerance: f64,
    /// A warm start is returned as it is if its gap is at most this.
    pub good_start: f64,
    pub persistence: Persistence,
}

/// Where a solve ended.
pub(crate) struct Solution<'a> {
    pub form: Form<'a>,
    pub state: Arc<State>,
    pub certificate: Certificate,
    /// The plans that its fit has followed so far, in words.
    pub plan: String,
}

impl Solution<'_> {
    /// The products that the certificate is made of, with the coefficients that it is for.
    pub fn evaluation(&self) -> &Evaluation {
        self.state.evaluation.as_deref().expect("a solve ends with an evaluation")
    }
}

/// Solves on the same matrices, which keeps the engine with its factor, and the null space.
#[derive(Default)]
pub(crate) struct Session<'a> {
    shared: Shared<'a>,
    rank: Option<Option<usize>>,
    /// Replaces the planner's choice.
    #[cfg(test)]
    pub(super) forced: Option<Vec<Plan>>,
}

impl<'a> Session<'a> {
    /// Solves problems that differ only in b, together. A lone one may have a start near its solution.
    pub async fn solve(
        &mut self,
        forms: Vec<Form<'a>>,
        mut start: Option<State>,
        request: Request,
        run: &mut Run<'_>,
    ) -> Result<Vec<Solution<'a>>> {
        let planner = Planner { settings: run.settings, on_device: run.backend.device().is_some() };
        let warm = start.is_some();
        let begin = |form: Form<'a>| {
            let start = start.take().unwrap_or_else(|| cold_start(&form));
            Incumbent::new(form, start, request.tolerance)
        };
        let mut batch =
            Batch { shared: &mut self.shared, lanes: forms.into_iter().map(begin).collect(), cold: !warm };
        let first = (batch.form(), &*batch.lanes[0].current);
        let plans = planner.plans(first, batch.lanes.len(), warm, request.persistence)?;
        #[cfg(test)]
        let plans = self.forced.clone().unwrap_or(plans);
        run.lap(|stages| &mut stages.prepare);
        if warm {
            batch.lanes[0].accept_start(request.good_start, run);
        }
        if let Err(Halt::Failed(error)) = drive(&plans, &mut batch, run).await {
            return Err(error);
        }
        let conclude = |lane: Incumbent<'a>| {
            let (form, state, certificate) = lane.conclude(run);
            Solution { form, state, certificate, plan: run.plans() }
        };
        Ok(batch.lanes.into_iter().map(conclude).collect())
    }

    /// The rank to warn of, for a form that has been solved.
    pub fn deficient_rank(&mut self, form: &Form, watch: &Watch) -> Stoppable<Option<usize>> {
        if self.rank.is_none() {
            self.rank = Some(deficient_rank(
                form,
                self.shared.null_space(form, Accuracy::Quick, watch)?.as_deref(),
                watch,
            )?);
        }
        Ok(self.rank.flatten())
    }
}

/// The origin. Its y is the loss's slope where the first step needs the gradient there.
fn cold_start(form: &Form) -> State {
    let mut point = Point::origin(form);
    if form.is_squared() || Planner::can_screen(form) {
        point.y.data.clear();
    }
    State::new(form, point)
}
