//! What is kept from one solve to the next on the same matrix, and how it becomes a warm start.

use std::mem::{Discriminant, discriminant};
use std::sync::Arc;

use crate::error::Result;
use crate::matrix::Reads;
use crate::matrix::vector::scaled;
use crate::problem::{Function, Likelihood, Matrices, Objective, Problem, Role};
use crate::solver::{Form, Origin, Persistence, Point, Request, Run, Scaling, Session, Solution, State};

pub(super) struct Workspace<'a> {
    pub matrices: Arc<Matrices<'a>>,
    scaling: Option<Scaling<'a>>,
    pub session: Session<'a>,
    /// Of the forms that the session has solved.
    outline: Outline,
    /// The last form, and where its solve ended.
    pub previous: Option<(Form<'a>, Arc<State>)>,
    /// A point that is expected to solve the next problem. It is certified like any other.
    pub candidate: Option<Point>,
    /// A point that an ensemble has found near the solution of the next problem.
    pub estimate: Option<Point>,
    /// The caller's start for it.
    pub given: Option<Point>,
    /// Entries of A that have been read.
    pub reads: Reads,
}

/// A warm start stands only within this share of the tolerance, lest a path keep a stale support.
const GOOD_START: f64 = 1e-4;

/// An ordinary solve.
pub(super) fn request(tolerance: f64) -> Request {
    Request {
        tolerance,
        good_start: GOOD_START * tolerance,
        negligible_objective: None,
        persistence: Persistence::Full,
        with_dual: false,
    }
}

/// Forms with the same outline can share an engine and a null space, and the one's solution can start the other.
#[derive(Default, PartialEq)]
struct Outline {
    blocks: Vec<BlockOutline>,
    is_squared: bool,
    likelihood: Option<Likelihood>,
}

#[derive(PartialEq)]
struct BlockOutline {
    role: Role,
    rows: usize,
    function: Discriminant<Function>,
}

impl Outline {
    fn of(form: &Form) -> Self {
        let mut blocks = Vec::new();
        for (role, block) in form.blocks() {
            blocks.push(BlockOutline { role, rows: block.rows(), function: discriminant(&block.function) });
        }
        Outline {
            blocks,
            is_squared: form.is_squared(),
            likelihood: form.outcomes().map(|outcomes| outcomes.likelihood),
        }
    }
}

/// Carries a solution over to another response, loss or penalty.
fn warm_start(before: &Form, state: &State, form: &Form) -> State {
    let same_response = before.centre == form.centre && before.b == form.b;
    if same_response && before.loss != form.loss && form.is_tall_and_smooth() {
        return State::from_residual(form, state.point.x.clone(), state.t.data.clone());
    }
    let mut point = Point::new(state.point.x.clone(), state.point.y.clone());
    if same_response && before.loss == form.loss && form.operator().is_none() {
        return State::from_products(form, point, state.t.data.clone(), Vec::new(), state.kt_y.clone());
    }
    let moved = before.centre - form.centre;
    if let Some(intercept) = point.x.last_mut() {
        *intercept += moved;
    }
    // Under another tau the new slopes show the polish how many rows must cross the kink.
    let is_tilted = before.loss != form.loss && form.is_tall_and_kinked();
    if form.loss.is_some_and(|loss| loss.is_smooth() || !same_response || is_tilted) {
        let residual: Vec<f64> =
            (0..form.rows()).map(|i| state.t.data[i] + moved + (before.b[i] - form.b[i])).collect();
        form.data.function.move_to_subgradient(&residual, &mut point.y.data);
    }
    point.y.operator =
        scaled(form.objective.operator_weight / before.objective.operator_weight, &point.y.operator);
    State::new(form, point)
}

impl<'a> Workspace<'a> {
    pub fn new(problem: &Problem<'a>, reads: &Reads) -> Result<Self> {
        Ok(Workspace {
            matrices: Arc::new(Matrices::new(problem, reads)?),
            scaling: None,
            session: Session::default(),
            outline: Outline::default(),
            previous: None,
            candidate: None,
            estimate: None,
            given: None,
            reads: reads.clone(),
        })
    }

    pub fn form(&mut self, problem: &Problem<'a>) -> Result<Form<'a>> {
        let objective = Objective::new(problem, &self.matrices);
        let scaling = self.scaling.get_or_insert_with(|| Scaling::new(&objective));
        if scaling.follow_penalty(&objective) {
            self.session.restart();
        }
        Form::new(objective, scaling)
    }

    /// Restarts the session, unless the form can share that of the last.
    fn follow_outline(&mut self, form: &Form) {
        let outline = Outline::of(form);
        if outline != self.outline {
            self.outline = outline;
            self.session.restart();
        }
    }

    /// The last solution, if it can start a solve of this form.
    fn take_previous(&mut self, form: &Form) -> Option<(Form<'a>, Arc<State>)> {
        let (before, state) = self.previous.take()?;
        // The fit to other outcomes may be far off, where a likelihood is nearly flat.
        let is_near =
            Outline::of(&before) == Outline::of(form) && before.objective.outcomes == form.objective.outcomes;
        is_near.then_some((before, state))
    }

    /// Solves problems that differ only in their responses. A lone one starts from the last solution.
    pub async fn solve_together(
        &mut self,
        problems: &[Problem<'a>],
        mut request: Request,
        run: &mut Run<'_>,
    ) -> Result<Vec<Solution<'a>>> {
        let mut forms = vec![self.form(&problems[0])?];
        let scaling = self.scaling.as_ref().expect("the first form has made the scaling");
        for problem in &problems[1..] {
            forms.push(Form::new(Objective::new(problem, &self.matrices), scaling)?);
        }
        let previous = self.take_previous(&forms[0]);
        self.follow_outline(&forms[0]);

        let mut origin = Origin::Neighbour;
        let start = match (&forms[..], self.candidate.take(), previous) {
            ([form], Some(candidate), _) => {
                request.good_start = request.tolerance;
                Some(State::evaluated(form, candidate))
            }
            ([form], _, _) if self.estimate.is_some() => {
                origin = Origin::Estimate;
                self.estimate.take().map(|point| State::new(form, point))
            }
            ([form], _, _) if self.given.is_some() => {
                origin = Origin::Given;
                request.good_start = request.tolerance;
                self.given.take().map(|point| State::new(form, point))
            }
            ([form], _, Some((before, state))) => Some(warm_start(&before, &state, form)),
            _ => None,
        };
        if start.as_ref().is_some_and(|start| start.evaluation.is_some()) {
            run.lap(|stages| &mut stages.certify);
        }
        run.renew();
        let start = start.filter(|start| start.objective.is_finite());
        let origin = if start.is_some() { origin } else { Origin::Zero };
        let solutions = self.session.solve(forms, start, origin, request, run).await?;
        self.previous = Some((solutions[0].form.clone(), solutions[0].state.clone()));
        Ok(solutions)
    }

    /// The caller's start, unless something nearer is known.
    ///
    /// It is of use only where multipliers follow from it: under a smooth loss, or in most rows of a tall fit.
    pub fn given_start(&self, problem: &Problem, form: &Form) -> Option<Point> {
        let is_first = self.previous.is_none() && self.candidate.is_none() && self.estimate.is_none();
        let is_of_use = form.objective.smooth_loss().is_some() || form.is_tall_and_kinked();
        if !(is_first && is_of_use) {
            return None;
        }
        let start = problem.start.as_ref()?;
        let x = form.centred(start.get(..form.columns())?);
        let mut point = Point::new(x, Point::origin(form).y.of_penalties());
        point.enter_domain(form);
        Some(point)
    }

    /// Gives the next solve an estimate of the coefficients and any intercept, whose columns must be independent.
    pub fn start_near(&mut self, problem: &Problem<'a>, coefficients: &[f64]) -> Result<()> {
        let form = self.form(problem)?;
        self.outline = Outline::of(&form);
        self.session.restart();
        self.session.note_full_rank();
        self.estimate = Some(Point::new(form.centred(coefficients), Point::origin(&form).y.of_penalties()));
        Ok(())
    }

    /// Gives the next solve a [rough start](Session::rough_start), and returns that.
    pub async fn start_roughly(&mut self, form: Form<'a>, run: &mut Run<'_>) -> Result<Arc<State>> {
        self.follow_outline(&form);
        let state = self.session.rough_start(&form, run).await?;
        self.previous = Some((form, state.clone()));
        Ok(state)
    }

    pub async fn solve(
        &mut self,
        problem: &Problem<'a>,
        request: Request,
        run: &mut Run<'_>,
    ) -> Result<Solution<'a>> {
        Ok(self.solve_together(std::slice::from_ref(problem), request, run).await?.remove(0))
    }
}
