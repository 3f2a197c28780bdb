//! Problems that differ only in b, with what they share, and the steps that the driver takes on them.

use std::sync::Arc;

use super::admm::{Admm, Ensemble, Goal, Method, Reached};
use super::finish::{self, Finish};
use super::form::Form;
use super::incumbent::Incumbent;
use super::null::Null;
use super::plan::{Iterate, Plan};
use super::run::Run;
use super::schedule::{Outcome, Standing};
use super::screen::screen;
use super::state::{Point, State};
use super::{descent, quasi_newton};
use crate::linear::Accuracy;
use crate::watch::{Halt, Stoppable, Watch};

/// If a run divides the objective by more than this, its goal was set on the wrong scale.
const FAR: f64 = 10.0;
/// Runs in one round, while each ends that far from where it began.
const RUNS: usize = 3;

/// What one solve leaves for the next on the same matrices.
#[derive(Default)]
pub(super) struct Shared<'a> {
    /// The engine, with its copy of A and its factor.
    pub admm: Option<Admm<'a>>,
    /// Or that of many fits. Only one of the two holds A at a time.
    pub ensemble: Option<Ensemble<'a>>,
    /// The null space, once it has been looked for; and how hard.
    null: Option<(Option<Arc<Null>>, Accuracy)>,
}

impl Shared<'_> {
    /// Spares the search for a null space.
    pub fn note_full_rank(&mut self) {
        self.null.get_or_insert((None, Accuracy::Careful));
    }

    /// The [slopes](Admm::slopes) of a robust loss with no penalty, on the engine that a start has left.
    pub async fn slopes(
        &mut self,
        centre: (&Form<'_>, &State),
        goal: Goal,
        run: &mut Run<'_>,
    ) -> Result<Option<Vec<f64>>, Halt> {
        let Some(mut admm) = self.admm.take_if(|admm| admm.can_start_from_least_squares(centre.0)) else {
            return Ok(None);
        };
        let slopes = admm.slopes(centre, goal, run).await?;
        self.admm = run.watch.stop().is_none().then_some(admm);
        Ok(slopes)
    }

    pub fn null_space(
        &mut self,
        form: &Form,
        effort: Accuracy,
        watch: &Watch,
    ) -> Stoppable<Option<Arc<Null>>> {
        let is_known = |(null, earlier): &(Option<_>, Accuracy)| {
            null.is_some()
                || *earlier == Accuracy::Careful
                || effort == Accuracy::Quick
                || Null::is_quick_to_find(form)
        };
        if !self.null.as_ref().is_some_and(is_known) {
            self.null = Some((Null::of(form, effort, watch)?.map(Arc::new), effort));
        }
        Ok(self.null.clone().and_then(|(null, _)| null))
    }
}

pub(super) struct Batch<'b, 'a> {
    pub shared: &'b mut Shared<'a>,
    pub lanes: Vec<Incumbent<'a>>,
    /// Whether the lanes still stand at the origin.
    pub cold: bool,
}

impl<'a> Batch<'_, 'a> {
    /// The first lane's form, which stands for all where only the matrices and the kinds of term matter.
    pub fn form(&self) -> &Form<'a> {
        &self.lanes[0].form
    }

    pub fn is_done(&self) -> bool {
        self.lanes.iter().all(Incumbent::is_done)
    }

    pub fn standing(&self) -> Standing {
        let unfinished = || self.lanes.iter().filter(|lane| !lane.is_done());
        Standing {
            objective: unfinished().map(|lane| lane.best.size).sum(),
            gap: unfinished().map(Incumbent::gap).sum(),
        }
    }

    fn find_null_space(&mut self, effort: Accuracy, run: &mut Run) -> Stoppable<()> {
        let null = self.shared.null_space(&self.lanes[0].form, effort, &run.watch)?;
        self.lanes.iter_mut().for_each(|lane| lane.null = null.clone());
        run.lap(|stages| &mut stages.prepare);
        Ok(())
    }

    /// Iterates as the plan says, from each lane's current point.
    pub async fn iterate(&mut self, plan: Plan, goal: Goal, run: &mut Run<'_>) -> Result<Outcome, Halt> {
        let outcome = match plan.iterate {
            Iterate::Not => Outcome::Unconverged,
            Iterate::Subsets => {
                self.find_null_space(Accuracy::Quick, run)?;
                screen(&mut self.lanes[0], run).await?
            }
            Iterate::Descent => {
                self.find_null_space(Accuracy::Quick, run)?;
                descent::descend(&mut self.lanes[0], run)?
            }
            Iterate::QuasiNewton { sample } => {
                let outcome = quasi_newton::descend(&mut self.lanes[0], sample, run)?;
                if outcome == Outcome::Converged && !self.form().norms.contains(&0.0) {
                    self.shared.note_full_rank();
                } else if outcome != Outcome::Converged {
                    // The next plan may show the rank at no cost.
                    self.cold &= self.lanes[0].current.point.x.iter().all(|&x| x == 0.0);
                    return Ok(outcome);
                }
                outcome
            }
            Iterate::Whole(method) => {
                let mut admm = self.engine(method, run).await?;
                self.start_on(&mut admm, run).await?;
                let outcome = self.run_whole(&mut admm, plan.finish, goal, run).await?;
                // A stop may have come between a change of ρ and its factor.
                self.shared.admm = run.watch.stop().is_none().then_some(admm);
                outcome
            }
        };
        self.cold = false;
        self.find_null_space(plan.finish.accuracy(), run)?;
        Ok(outcome)
    }

    /// Only the start of a run of ADMM.
    pub async fn start(&mut self, method: Method, run: &mut Run<'_>) -> Result<(), Halt> {
        let mut admm = self.engine(method, run).await?;
        self.start_on(&mut admm, run).await?;
        self.shared.admm = run.watch.stop().is_none().then_some(admm);
        Ok(())
    }

    async fn start_on(&mut self, admm: &mut Admm<'a>, run: &mut Run<'_>) -> Result<(), Halt> {
        if self.cold && admm.can_start_from_least_squares(self.form()) {
            let null = self.lanes[0].null.clone();
            let starts = admm.least_squares_start(&self.centres(), null.as_deref(), run).await?;
            for (lane, (state, is_exact)) in
                self.lanes.iter_mut().zip(starts).filter(|(lane, _)| !lane.is_done())
            {
                if is_exact {
                    lane.follow(state);
                } else if state.objective.is_finite() {
                    lane.current = Arc::new(state);
                }
            }
            run.lap(|stages| &mut stages.certify);
        }
        Ok(())
    }

    /// The last solve's engine if it will do, and otherwise a new one.
    async fn engine(&mut self, method: Method, run: &mut Run<'_>) -> Result<Admm<'a>, Halt> {
        let (form, lanes) = (&self.lanes[0].form, self.lanes.len());
        self.shared.ensemble = None;
        let admm = match self.shared.admm.take().filter(|admm| admm.is_for(method, lanes)) {
            Some(mut admm) => admm.follow_ridge(form, run).await.map(|()| admm)?,
            None => Admm::new(form, &self.lanes[0].current, method, lanes, run).await?,
        };
        // The factor makes up a pivot for a column of zeros, so it does not show one.
        if admm.shows_full_rank() && (form.has_penalty() || !form.norms.contains(&0.0)) {
            self.shared.note_full_rank();
        }
        self.find_null_space(Accuracy::Quick, run)?;
        Ok(admm)
    }

    async fn run_whole(
        &mut self,
        admm: &mut Admm<'a>,
        finish: Finish,
        goal: Goal,
        run: &mut Run<'_>,
    ) -> Result<Outcome, Halt> {
        let null = self.lanes[0].null.clone();
        // A point that is about to be polished would only pass the certificate by luck.
        let certifies = finish == Finish::None || (finish == Finish::Careful && !self.form().is_small());
        let runs = if matches!(finish, Finish::Polish | Finish::Band | Finish::Routing | Finish::Models(_))
            && !self.form().is_small()
            && admm.gram().is_none()
        {
            RUNS
        } else {
            1
        };
        let mut outcome = Outcome::Rescaled;
        for _ in 0..runs {
            let before = self.lanes[0].current.size;
            let converged = if finish == Finish::Band {
                let reached = admm.run_with_products(self.centres()[0], null.as_deref(), goal, run).await?;
                self.follow_roughly(reached, run)
            } else {
                let (points, converged) = admm.run(&self.centres(), null.as_deref(), goal, run).await?;
                if certifies {
                    let unfinished = self.lanes.iter_mut().zip(points).filter(|(lane, _)| !lane.is_done());
                    unfinished.for_each(|(lane, point)| lane.certify_and_follow(point, run));
                } else {
                    self.follow(points, run);
                }
                converged
            };
            outcome = match (converged, self.lanes[0].current.size < before / FAR) {
                (true, true) => Outcome::Rescaled,
                (true, false) => Outcome::Converged,
                (false, _) => Outcome::Unconverged,
            };
            if outcome != Outcome::Rescaled {
                break;
            }
        }
        Ok(outcome)
    }

    fn centres(&self) -> Vec<(&Form<'a>, &State)> {
        self.lanes.iter().map(|lane| (&lane.form, &*lane.current)).collect()
    }

    fn follow(&mut self, points: Vec<Point>, run: &mut Run) {
        for (lane, point) in self.lanes.iter_mut().zip(points).filter(|(lane, _)| !lane.is_done()) {
            lane.follow(State::new(&lane.form, point));
        }
        run.lap(|stages| &mut stages.certify);
    }

    /// The same for one lane, without a pass unless another run will need it for its centre. Says whether it converged.
    fn follow_roughly(&mut self, Reached { point, converged, products }: Reached, run: &mut Run) -> bool {
        let lane = &mut self.lanes[0];
        let state = match products {
            Some(products) => State::rough(&lane.form, point, products),
            None => State::new(&lane.form, point),
        };
        let is_far = state.is_rough && state.size < lane.current.size / FAR;
        lane.follow(if is_far { State::new(&lane.form, state.point) } else { state });
        run.lap(|stages| &mut stages.certify);
        converged
    }

    /// Solves exactly, on the host, what ADMM has left open; and certifies each result.
    pub fn finish(&mut self, finish: Finish, run: &mut Run) -> Stoppable<()> {
        let gram = self.shared.admm.as_ref().and_then(Admm::gram);
        for lane in self.lanes.iter_mut().filter(|lane| !lane.is_done()) {
            let finished = if run.proceeds() { finish::finish(finish, lane, gram, run) } else { Ok(()) };
            run.lap(|stages| &mut stages.polish);
            finished?;
        }
        if finish == Finish::Extended && self.lanes.iter().all(|lane| lane.null.is_none()) {
            self.shared.null = Some((None, Accuracy::Careful));
        }
        Ok(())
    }
}
