//! Solves on the same matrices, which keeps the backend's copy of A, the engine with its factor, and the null space.

use std::sync::Arc;

use faer::Mat;

use super::admm::{Admm, Common, Ensemble, Gram, Member, Purpose, rescaled_gram};
use super::batch::{Batch, Shared};
use super::driver::drive;
use super::form::{Block, Form, PerBlock};
use super::incumbent::Incumbent;
use super::method::{Facts, Plan, Start};
use super::null::deficient_rank;
use super::planner;
use super::point::Point;
use super::repair::{Effort, certify};
use super::request::{Origin, Request, Solution};
use super::run::Run;
use super::state::State;
use crate::certificate::Proof;
use crate::error::Result;
use crate::linear::Accuracy;
use crate::matrix::Pick;
use crate::matrix::vector::within;
use crate::watch::{Halt, Stoppable, Watch};

#[derive(Default)]
pub(crate) struct Session<'a> {
    shared: Shared<'a>,
    rank: KnownRank,
    /// Replaces the planner's choice.
    #[cfg(test)]
    pub(super) forced: Option<Vec<Plan>>,
}

#[derive(Clone, Copy, Default)]
enum KnownRank {
    #[default]
    Unknown,
    /// Full, or not worth looking for.
    Unremarkable,
    Deficient(usize),
}

/// A stop leaves the best that has been found, and only a failure is an error.
fn unless_stopped<T: Default>(result: Result<T, Halt>) -> Result<T> {
    match result {
        Ok(found) => Ok(found),
        Err(Halt::Stopped) => Ok(T::default()),
        Err(Halt::Failed(error)) => Err(error),
    }
}

/// The [`Subsolver`](super::batch::Subsolver). Its run is on the CPU backend, which never waits.
fn solve_step<'a>(
    form: Form<'a>,
    start: State,
    request: Request,
    has_full_rank: bool,
    run: &mut Run,
) -> Result<Solution<'a>> {
    let mut session = Session::default();
    if has_full_rank {
        session.note_full_rank();
    }
    let solving = session.solve(vec![form], Some(start), Origin::Neighbour, request, run);
    Ok(pollster::block_on(solving)?.remove(0))
}

/// The origin. Its y is the loss's slope where the first step needs the gradient there.
fn cold_start(form: &Form) -> State {
    let mut point = Point::origin(form);
    if form.is_squared() || form.can_screen() {
        point.y.data.clear();
    }
    State::new(form, point)
}

impl<'a> Session<'a> {
    /// Says that the columns are independent.
    pub fn note_full_rank(&mut self) {
        self.shared.note_full_rank();
    }

    /// Forgets all but the packed copy, for a problem that cannot share the engine or the null space of the last.
    pub fn restart(&mut self) {
        let packed_copy = std::mem::take(&mut self.shared.packed_copy);
        *self = Session::default();
        self.shared.packed_copy = packed_copy;
    }

    /// Solves problems that differ only in b, together. A lone one may have a start near its solution.
    pub async fn solve(
        &mut self,
        forms: Vec<Form<'a>>,
        mut start: Option<State>,
        origin: Origin,
        request: Request,
        run: &mut Run<'_>,
    ) -> Result<Vec<Solution<'a>>> {
        let mut lanes = Vec::new();
        for form in forms {
            let start = start.take().unwrap_or_else(|| cold_start(&form));
            lanes.push(Incumbent::new(form, start, request));
        }
        let plans = self.plans(&lanes, origin, request, run)?;
        run.lap(|stages| &mut stages.prepare);
        let cold = origin == Origin::Zero;
        if !cold {
            lanes[0].accept_start(request.good_start, run);
        }
        let mut batch = Batch { shared: &mut self.shared, lanes, cold, subsolver: solve_step };
        unless_stopped(drive(&plans, &mut batch, run).await)?;
        Ok(batch.lanes.into_iter().map(|lane| lane.conclude(run)).collect())
    }

    fn plans(&self, lanes: &[Incumbent], origin: Origin, request: Request, run: &Run) -> Result<Vec<Plan>> {
        #[cfg(test)]
        if let Some(forced) = &self.forced {
            return Ok(forced.clone());
        }
        let facts =
            Facts::new(&lanes[0].form, &lanes[0].current, lanes.len(), origin, request, run.context())?;
        Ok(planner::plans(&facts))
    }

    /// Where a cold solve of a robust loss would start, which is near least squares. Its residual is approximate.
    pub async fn rough_start(&mut self, form: &Form<'a>, run: &mut Run<'_>) -> Result<Arc<State>> {
        let request = Request { with_dual: true, ..Request::quick(0.0) };
        let lanes = vec![Incumbent::new(form.clone(), cold_start(form), request)];
        let plans = self.plans(&lanes, Origin::Zero, request, run)?;
        let mut batch = Batch { shared: &mut self.shared, lanes, cold: true, subsolver: solve_step };
        if let Start::Admm(variant, _) = plans[0].start
            && run.proceeds()
            && let Some(admm) = unless_stopped(batch.start(variant, run).await.map(Some))?
        {
            batch.shared.keep(admm, run);
        }
        Ok(batch.lanes.remove(0).current)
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
        let block = Block { scale: Arc::new(scale), ..form.data.clone() };
        rescaled_gram(holder, form, &block, rows, run).await
    }

    /// Iterates on many members together, in so many lanes. Returns the solutions of as many as converged, in order.
    pub async fn estimate(
        &mut self,
        common: Common<'_, 'a>,
        members: &[Member],
        lanes: usize,
        purpose: Purpose,
        run: &mut Run<'_>,
    ) -> Result<Vec<Point>> {
        let Common { form, centre, .. } = common;
        if Ensemble::declines(form, centre, self.shared.admm.as_ref()) {
            return Ok(Vec::new());
        }
        let found = async {
            let null = self.shared.null_space(form, Accuracy::Quick, &run.watch)?;
            let mut ensemble = match self.shared.ensemble.take() {
                Some(ensemble) => ensemble,
                None => {
                    let Shared { admm, packed_copy, .. } = &mut self.shared;
                    Ensemble::new(form, centre, admm.take(), lanes, packed_copy, run).await?
                }
            };
            let common = Common { null: null.as_deref(), ..common };
            let mut points = ensemble.run(&common, members, purpose.goal(form, run), run).await?;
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
            if points.len() == members.len() {
                self.shared.ensemble = Some(ensemble);
            }
            Ok(points)
        };
        unless_stopped(found.await)
    }

    /// The proof of the last solution's coefficients with other multipliers, once those are repaired.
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
        watch.look()?;
        Ok(proof)
    }

    /// The rank to warn of, for a form that has been solved.
    pub fn deficient_rank(&mut self, form: &Form, watch: &Watch) -> Stoppable<Option<usize>> {
        if let KnownRank::Unknown = self.rank {
            let null = self.shared.null_space(form, Accuracy::Quick, watch)?;
            self.rank = deficient_rank(form, null.as_deref(), watch)?
                .map_or(KnownRank::Unremarkable, KnownRank::Deficient);
        }
        Ok(if let KnownRank::Deficient(rank) = self.rank { Some(rank) } else { None })
    }

    /// See [`Fit::aliased`](crate::Fit::aliased). There are none where the null space is left implicit.
    pub fn aliased(&mut self, form: &Form, watch: &Watch) -> Stoppable<Vec<usize>> {
        let stored = form.columns() - usize::from(form.data.k.has_ones());
        match self.shared.null_space(form, Accuracy::Quick, watch)? {
            Some(null) => null.last_columns(stored, watch),
            None => Ok(Vec::new()),
        }
    }
}
