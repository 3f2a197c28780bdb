//! The one driver. Paths, folds and searches for a scale all come here, one batch at a time.

use std::sync::Arc;

use faer::Mat;

use super::admm::{Admm, Common, Ensemble, Goal, Gram, Member, rescaled_gram};
use super::batch::{Batch, Shared};
use super::form::{Block, Form, PerBlock};
use super::incumbent::Incumbent;
use super::null::deficient_rank;
use super::plan::{Iterate, Origin, Persistence, Plan, Planner};
use super::repair::{Effort, certify};
use super::run::Run;
use super::schedule::{Outcome, Purpose, Schedule, rough_goal};
use super::state::{Point, State};
use crate::certificate::{Evaluation, Proof, residual_rounding};
use crate::error::Result;
use crate::linear::Accuracy;
use crate::matrix::Pick;
use crate::matrix::vector::within;
use crate::watch::{Halt, Stoppable, Watch};

async fn round(
    plan: Plan,
    goal: Goal,
    batch: &mut Batch<'_, '_>,
    run: &mut Run<'_>,
) -> Result<Outcome, Halt> {
    // In f32, for a step from the latest point: so each round re-centres, and gains digits.
    let outcome = batch.iterate(plan, goal, run).await?;
    // In f64 on the host. Whatever either step finds is certified before it is kept.
    if outcome != Outcome::Abandoned {
        batch.finish(plan.finish, run)?;
    }
    Ok(outcome)
}

/// Follows the plans in turn, until every problem of the batch is certified.
async fn drive(plans: &[Plan], batch: &mut Batch<'_, '_>, run: &mut Run<'_>) -> Result<(), Halt> {
    let mut previous = None;
    for &plan in plans {
        let mut schedule = Schedule::new(
            (plan, previous.replace(plan)),
            batch.form(),
            batch.lanes[0].tolerance,
            run.planner(),
        );
        for _ in 0..plan.rounds {
            if batch.is_done() || !run.proceeds() {
                return Ok(());
            }
            run.follow(plan.to_string());
            run.watch.allow(plan.budget);
            let outcome = round(plan, schedule.goal(run), batch, run).await;
            run.watch.allow(None);
            let outcome = match outcome {
                Err(Halt::Stopped) if plan.budget.is_some() && run.watch.stop().is_none() => break,
                outcome => outcome?,
            };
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
    /// For a solve that is one step of another: an objective that is near enough to its bound of 0.
    pub low_enough: Option<f64>,
    pub persistence: Persistence,
    /// Whether the certificate must come with a dual point, as the bound for a joint scale needs.
    pub with_dual: bool,
}

/// Where a solve ended.
pub(crate) struct Solution<'a> {
    pub form: Form<'a>,
    pub state: Arc<State>,
    pub proof: Proof,
    /// The plans that its fit has followed so far, in words.
    pub plan: String,
}

impl Solution<'_> {
    /// Those that the certificate is for, and then any intercept.
    pub fn coefficients(&self) -> Vec<f64> {
        let evaluation = self.state.evaluation.as_deref();
        evaluation.map_or_else(|| self.form.coefficients_of(&self.state.point.x), Evaluation::coefficients)
    }

    /// How far from 0 rounding alone can put a row's residual. A fit that its curvature certifies is far above that.
    pub fn residual_rounding(&self, row: usize) -> f64 {
        let size = self.state.evaluation.as_deref().map_or(0.0, |evaluation| evaluation.row_size(row));
        residual_rounding(&self.form.objective, row, size)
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
    /// For columns that are known to be independent.
    pub fn of_full_rank() -> Self {
        let mut session = Session::default();
        session.shared.note_full_rank();
        session
    }

    /// Solves problems that differ only in b, together. A lone one may have a start near its solution.
    pub async fn solve(
        &mut self,
        forms: Vec<Form<'a>>,
        (mut start, origin): (Option<State>, Origin),
        request: Request,
        run: &mut Run<'_>,
    ) -> Result<Vec<Solution<'a>>> {
        let planner = run.planner();
        let warm = origin != Origin::Zero;
        let begin = |form: Form<'a>| {
            let start = start.take().unwrap_or_else(|| cold_start(&form));
            let tries_curvature = !request.with_dual && Planner::is_tall_and_smooth(&form);
            Incumbent {
                tries_curvature,
                needs_dual: request.with_dual,
                low_enough: request.low_enough,
                ..Incumbent::new(form, start, request.tolerance)
            }
        };
        let mut batch =
            Batch { shared: &mut self.shared, lanes: forms.into_iter().map(begin).collect(), cold: !warm };
        let first = (batch.form(), &*batch.lanes[0].current);
        let plans = planner.plans(first, batch.lanes.len(), origin, request)?;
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
            let (form, state, proof) = lane.conclude(run);
            Solution { form, state, proof, plan: run.plans() }
        };
        Ok(batch.lanes.into_iter().map(conclude).collect())
    }

    /// Where a cold solve of a robust loss would start, which is near least squares. Its residual is approximate.
    pub async fn rough_start(&mut self, form: &Form<'a>, run: &mut Run<'_>) -> Result<Arc<State>> {
        let lanes = vec![Incumbent::new(form.clone(), cold_start(form), 0.0)];
        let request = Request {
            tolerance: 0.0,
            good_start: 0.0,
            low_enough: None,
            persistence: Persistence::Quick,
            with_dual: true,
        };
        let plans = run.planner().plans((form, &lanes[0].current), 1, Origin::Zero, request)?;
        let mut batch = Batch { shared: &mut self.shared, lanes, cold: true };
        if let (Some(Iterate::Whole(method)), true) = (plans.first().map(|plan| plan.iterate), run.proceeds())
            && let Err(Halt::Failed(error)) = batch.start(method, run).await
        {
            return Err(error);
        }
        Ok(batch.lanes.remove(0).current)
    }

    /// The residuals of a Huber fit from its [rough start](Self::rough_start), as the backend's multipliers show them
    /// without a pass. Of a row beyond δ they show no more than that, so its size is the start's if that is larger.
    pub async fn rough_residual(
        &mut self,
        form: &Form<'a>,
        start: &State,
        run: &mut Run<'_>,
    ) -> Result<Option<Vec<f64>>> {
        let centre = State::from_residual(form, start.point.x.clone(), start.t.data.clone());
        run.lap(|stages| &mut stages.prepare);
        let slopes = match self.shared.slopes((form, &centre), rough_goal(run), run).await {
            Err(Halt::Failed(error)) => return Err(error),
            found => found.unwrap_or_default(),
        };
        let (Some(mut slopes), Some(loss)) = (slopes, form.loss) else { return Ok(None) };
        for (i, (y, t)) in slopes.iter_mut().zip(&start.t.data).enumerate() {
            let weight = form.objective.weight(i);
            *y = if y.abs() < weight * loss.hi { *y / weight } else { t.abs().max(loss.hi).copysign(*y) };
        }
        Ok(Some(slopes))
    }

    /// The Gram matrix of the data, as the backend formed it for the last solve.
    pub fn data_gram(&self) -> Option<Gram> {
        self.shared.admm.as_ref().and_then(Admm::data_gram)
    }

    /// See [`rescaled_gram`], for the data with another `scale` on its rows.
    pub async fn rescaled_gram(
        &mut self,
        form: &Form<'_>,
        scale: Vec<f64>,
        rows: &Pick<'_>,
        run: &mut Run<'_>,
    ) -> Result<Mat<f64>, Halt> {
        let Shared { admm, ensemble, .. } = &mut self.shared;
        let holder = admm.as_mut().or(ensemble.as_mut().map(|ensemble| &mut ensemble.admm));
        rescaled_gram(holder, form, &Block { scale: Arc::new(scale), ..form.data.clone() }, rows, run).await
    }

    /// Iterates on many members together, in so many lanes. Returns the solutions of as many as converged, in order.
    pub async fn estimate(
        &mut self,
        (form, centre): (&Form<'a>, &State),
        (members, keys): (&[Member], &[u32]),
        lanes: usize,
        purpose: Purpose,
        run: &mut Run<'_>,
    ) -> Result<Vec<Point>> {
        if Ensemble::declines((form, centre), self.shared.admm.as_ref()) {
            return Ok(Vec::new());
        }
        let found = async {
            let null = self.shared.null_space(form, Accuracy::Quick, &run.watch)?;
            let mut ensemble = match self.shared.ensemble.take() {
                Some(ensemble) => ensemble,
                None => Ensemble::new((form, centre), self.shared.admm.take(), lanes, run).await?,
            };
            let (common, goal) =
                (Common { form, centre, keys, null: null.as_deref() }, purpose.goal(form, run));
            let mut points = ensemble.run(&common, members, goal, run).await?;
            log::debug!(
                "ensemble: {} of {} members in {} iterations",
                points.len(),
                members.len(),
                run.iterations
            );
            // Nothing else will look at statistics in f64, so the last of them is checked.
            let last = members.iter().zip(&points).next_back().filter(|_| purpose == Purpose::Statistics);
            let is_finite = points.iter().all(|point| within(&point.x, f64::MAX));
            if !is_finite || last.is_some_and(|(member, point)| !common.confirms(member, point)) {
                log::debug!("ensemble: the check in f64 failed");
                points.clear();
            }
            run.lap(|stages| &mut stages.certify);
            self.shared.ensemble = (points.len() == members.len()).then_some(ensemble);
            Ok(points)
        };
        match found.await {
            Err(Halt::Failed(error)) => Err(error),
            found => Ok(found.unwrap_or_default()),
        }
    }

    /// The certificate of the last solution's coefficients with other multipliers, once those are repaired.
    pub fn recertify(
        &mut self,
        solution: &Solution,
        y: PerBlock,
        tolerance: f64,
        watch: &Watch,
    ) -> Stoppable<Proof> {
        let form = &solution.form;
        let null = self.shared.null_space(form, Accuracy::Quick, watch)?;
        let mut point = Point::new(solution.state.point.x.clone(), y);
        point.tails.x = solution.state.point.tails.x.clone();
        let state = State::evaluated(form, point);
        let proof = certify(form, &state, null.as_deref(), Effort::Thorough(tolerance), watch);
        watch.look().map(|()| proof)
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
