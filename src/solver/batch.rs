//! Problems that differ only in b, with what they share, and the runs of ADMM that move them together.

use std::sync::Arc;

use super::admm::{Admm, Ensemble, Goal, Gram, Outcome, StepCentre, Variant};
use super::form::Form;
use super::incumbent::Incumbent;
use super::null::Null;
use super::request::{Request, Solution};
use super::run::Run;
use super::state::State;
use crate::backend::PackedCopy;
use crate::error::Result;
use crate::linear::Accuracy;
use crate::watch::{Halt, Stoppable, Watch};

/// If a run divides the objective by more than this, its goal was set on the wrong scale.
const FAR: f64 = 10.0;
/// Runs in one round, while each ends that far from where it began.
const RUNS: usize = 3;

/// What a round of ADMM leaves for the method that follows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Handover {
    /// The point of one run. One that is about to be polished would only pass the certificate by luck.
    Point,
    /// The same, once it has been offered to the certificate.
    Certified,
    /// The point of the first run whose goal was set on the right scale.
    Settled,
}

/// Solves a problem that is one step of another, from a start near its solution. The flag says that it has full rank.
pub(crate) type Subsolver = for<'a> fn(Form<'a>, State, Request, bool, &mut Run) -> Result<Solution<'a>>;

/// What one solve leaves for the next on the same matrices.
#[derive(Default)]
pub(crate) struct Shared<'a> {
    /// The backend's copy of A.
    pub packed_copy: PackedCopy,
    /// The engine, with its factor.
    pub admm: Option<Admm<'a>>,
    /// Or that of many fits. Only one of the two takes up memory at a time.
    pub ensemble: Option<Ensemble<'a>>,
    null: Option<Arc<Null>>,
    /// How hard the null space has been looked for.
    searched: Option<Accuracy>,
}

impl<'a> Shared<'a> {
    /// Spares the search for a null space, unless one has been made.
    pub fn note_full_rank(&mut self) {
        self.searched.get_or_insert(Accuracy::Careful);
    }

    /// The same, whatever a search has found.
    pub fn overrule_null_space(&mut self) {
        self.null = None;
        self.searched = Some(Accuracy::Careful);
    }

    /// Keeps an engine for the next run, unless a stop may have come between a change of ρ and its factor.
    pub fn keep(&mut self, admm: Admm<'a>, run: &Run) {
        self.admm = if run.watch.stop().is_none() { Some(admm) } else { None };
    }

    pub fn null_space(
        &mut self,
        form: &Form,
        effort: Accuracy,
        watch: &Watch,
    ) -> Stoppable<Option<Arc<Null>>> {
        let could_find_more = |earlier: Accuracy| {
            let is_harder = earlier == Accuracy::Quick && effort == Accuracy::Careful;
            self.null.is_none() && is_harder && !Null::is_quick_to_find(form)
        };
        if self.searched.is_none_or(could_find_more) {
            self.null = Null::of(form, effort, watch)?.map(Arc::new);
            self.searched = Some(effort);
        }
        Ok(self.null.clone())
    }
}

/// Sums over the problems that are not yet done.
#[derive(Clone, Copy)]
pub(super) struct Standing {
    pub objective: f64,
    pub gap: f64,
}

pub(crate) struct Batch<'b, 'a> {
    pub shared: &'b mut Shared<'a>,
    pub lanes: Vec<Incumbent<'a>>,
    /// Whether the lanes still stand at the origin.
    pub cold: bool,
    pub subsolver: Subsolver,
}

impl<'a> Batch<'_, 'a> {
    /// The first lane's form, which stands for all where only the matrices and the kinds of term matter.
    pub fn form(&self) -> &Form<'a> {
        &self.lanes[0].form
    }

    pub fn is_done(&self) -> bool {
        self.lanes.iter().all(Incumbent::is_done)
    }

    pub(super) fn standing(&self) -> Standing {
        let open = || self.lanes.iter().filter(|lane| !lane.is_done());
        Standing { objective: open().map(|lane| lane.best.size).sum(), gap: open().map(Incumbent::gap).sum() }
    }

    pub fn find_null_space(&mut self, effort: Accuracy, run: &mut Run) -> Stoppable<()> {
        let null = self.shared.null_space(&self.lanes[0].form, effort, &run.watch)?;
        for lane in &mut self.lanes {
            lane.null = null.clone();
        }
        run.lap(|stages| &mut stages.prepare);
        Ok(())
    }

    /// Has a method on the host finish each lane that is not yet done, once the null space is known. It is also given
    /// the Gram matrix of a squared loss, if ADMM has formed it.
    pub fn for_each_open_lane(
        &mut self,
        accuracy: Accuracy,
        run: &mut Run,
        finish: impl Fn(&mut Incumbent<'a>, Option<&Gram>, &mut Run) -> Stoppable<()>,
    ) -> Stoppable<()> {
        self.cold = false;
        self.find_null_space(accuracy, run)?;
        let gram = self.shared.admm.as_ref().and_then(Admm::gram);
        for lane in self.lanes.iter_mut().filter(|lane| !lane.is_done()) {
            let finished = if run.proceeds() { finish(lane, gram, run) } else { Ok(()) };
            run.lap(|stages| &mut stages.polish);
            finished?;
        }
        Ok(())
    }

    /// A round of ADMM, from each lane's current point.
    pub async fn iterate(
        &mut self,
        variant: Variant,
        handover: Handover,
        goal: Goal,
        run: &mut Run<'_>,
    ) -> Result<Outcome, Halt> {
        let mut admm = self.start(variant, run).await?;
        let may_rerun = handover == Handover::Settled;
        let runs = if may_rerun && !self.form().is_small() && admm.gram().is_none() { RUNS } else { 1 };
        let mut outcome = Outcome::Rescaled;
        for _ in 0..runs {
            let before = self.lanes[0].current.size;
            let converged = self.run_once(&mut admm, handover, goal, run).await?;
            let has_fallen_far = self.lanes[0].current.size < before / FAR;
            if !(converged && has_fallen_far) {
                outcome = if converged { Outcome::Converged } else { Outcome::Unconverged };
                break;
            }
        }
        self.shared.keep(admm, run);
        self.cold = false;
        Ok(outcome)
    }

    /// Readies an engine. A cold start of a robust loss moves to least squares, which shows the scale of the residuals.
    pub async fn start(&mut self, variant: Variant, run: &mut Run<'_>) -> Result<Admm<'a>, Halt> {
        let mut admm = self.engine(variant, run).await?;
        if self.cold && admm.can_start_from_least_squares(self.form()) {
            let null = self.lanes[0].null.clone();
            let starts = admm.least_squares_start(&self.centres(), null.as_deref(), run).await?;
            for (lane, (state, is_exact)) in self.lanes.iter_mut().zip(starts) {
                if lane.is_done() {
                    continue;
                }
                if is_exact {
                    lane.follow(state);
                } else if state.objective.is_finite() {
                    lane.current = Arc::new(state);
                }
            }
            run.lap(|stages| &mut stages.certify);
        }
        Ok(admm)
    }

    /// The last solve's engine if it will do, and otherwise a new one.
    async fn engine(&mut self, variant: Variant, run: &mut Run<'_>) -> Result<Admm<'a>, Halt> {
        let form = &self.lanes[0].form;
        let lanes = self.lanes.len();
        self.shared.ensemble = None;
        let admm = match self.shared.admm.take().filter(|admm| admm.is_for(variant, lanes)) {
            Some(mut admm) => {
                admm.follow_ridge(form, run).await?;
                admm
            }
            None => {
                Admm::new(form, &self.lanes[0].current, variant, lanes, &mut self.shared.packed_copy, run)
                    .await?
            }
        };
        // The factor makes up a pivot for a column of zeros, and a bound gives it one however far off that is.
        let has_zero_column = !form.has_penalty() && form.norms.contains(&0.0);
        if admm.shows_full_rank() && !has_zero_column && form.bounds().is_none() {
            self.shared.note_full_rank();
        }
        self.find_null_space(Accuracy::Quick, run)?;
        Ok(admm)
    }

    /// Says whether it converged.
    async fn run_once(
        &mut self,
        admm: &mut Admm<'a>,
        handover: Handover,
        goal: Goal,
        run: &mut Run<'_>,
    ) -> Result<bool, Halt> {
        let null = self.lanes[0].null.clone();
        let (points, converged) = admm.run(&self.centres(), null.as_deref(), goal, run).await?;
        for (lane, point) in self.lanes.iter_mut().zip(points).filter(|(lane, _)| !lane.is_done()) {
            if handover == Handover::Certified {
                lane.certify_and_follow(point, run);
            } else {
                lane.follow(State::new(&lane.form, point));
            }
        }
        run.lap(|stages| &mut stages.certify);
        Ok(converged)
    }

    fn centres(&self) -> Vec<StepCentre<'_, 'a>> {
        self.lanes.iter().map(|lane| StepCentre { form: &lane.form, state: &lane.current }).collect()
    }
}
