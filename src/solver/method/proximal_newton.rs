//! The finish for a likelihood: proximal Newton steps (Lee, Sun and Saunders, arXiv 1206.1623).
//!
//! Each step's quadratic model is a weighted least-squares problem with the same penalty. The host solves it by whatever
//! plan suits that problem, so a likelihood has every finish that a squared loss has.

use super::admm_alone;
use super::facts::Facts;
use super::plan::{Method, Plan, Rank, Rounds, Start};
use crate::backend::cpu::Cpu;
use crate::linear::Accuracy;
use crate::matrix::Double;
use crate::matrix::vector::{dot, largest, zip};
use crate::problem::Outcomes;
use crate::settings::Settings;
use crate::solver::batch::{Batch, Subsolver};
use crate::solver::form::{Form, PerBlock};
use crate::solver::incumbent::Incumbent;
use crate::solver::point::{Point, Tails};
use crate::solver::request::{Persistence, Request};
use crate::solver::run::Run;
use crate::solver::scaling::Scaling;
use crate::solver::separation::is_separated_by;
use crate::solver::state::State;
use crate::watch::Stoppable;

/// The models that a usual fit takes, and the most.
const USUAL_STEPS: f64 = 5.0;
const STEPS: usize = 30;
/// The [damping](crate::problem::Smooth::damped) follows the last step's relative decrease, down to this.
const LEAST_DAMPING: f64 = 1e-3;
/// No row's curvature is below this share of the mean loss. A row that is flatter has nothing left to gain.
const LEAST_CURVATURE: f64 = 1e-11;
/// A model's gap is the square of the last relative decrease, within this, and within the second share of the tolerance.
const ROUGH: f64 = 1e-3;
const FINE: f64 = 0.1;
/// A large problem is certified once its step has lowered the objective by less than this times the root of the tolerance.
const PROMISING: f64 = 3.0;
/// A small one goes on until a step moves no η by more than this. The next would be rounding.
const EXACT_STEP: f64 = 1e-6;
/// A change in the objective below this share may be rounding.
const ROUNDING: f64 = 1e-13;
const HALVINGS: i32 = 60;

pub(crate) fn plans(facts: &Facts) -> Vec<Plan> {
    if facts.form.outcomes().is_none() {
        return Vec::new();
    }
    let cost = USUAL_STEPS * facts.admm_cost;
    let quick = ProximalNewton(Accuracy::Quick);
    let mut usual = facts.finish(quick, cost);
    let mut plans = Vec::new();
    // The host needs no start for a large problem.
    if facts.may_leave_admm() || admm_alone::applies(facts) {
        usual.start = Start::Here;
    } else {
        plans.extend(facts.after_subsets(quick));
    }
    plans.push(usual);
    let mut careful = facts.plan(ProximalNewton(Accuracy::Careful), Rank::Sturdy, cost);
    if facts.request.persistence == Persistence::Full {
        careful.rounds = Rounds::UNTIL_STALLED;
    }
    plans.push(careful);
    plans
}

#[derive(Clone, Copy)]
struct ProximalNewton(Accuracy);

impl Method for ProximalNewton {
    fn name(&self) -> &'static str {
        match self.0 {
            Accuracy::Quick => "proximal Newton",
            Accuracy::Careful => "careful proximal Newton",
        }
    }

    fn run(&self, batch: &mut Batch, run: &mut Run) -> Stoppable<()> {
        let subsolver = batch.subsolver;
        batch.for_each_open_lane(self.0, run, |lane, _, run| solve(lane, self.0, subsolver, run))
    }
}

/// A point with its products.
struct Position {
    point: Point,
    t: PerBlock,
    objective: f64,
}

impl Position {
    fn new(form: &Form, point: Point, t: PerBlock) -> Self {
        let blocks = form.blocks().map(|(role, block)| block.function.value(&t[role])).sum::<f64>();
        let objective = blocks + 0.5 * dot(&zip(&form.ridge, &point.x, |ridge, x| ridge * x), &point.x);
        Position { point, t, objective }
    }

    /// So much of the way to another, whose multipliers of the penalties it takes.
    fn towards(&self, other: &Position, share: f64, form: &Form) -> Position {
        let between = |from: &[f64], to: &[f64]| zip(from, to, |from, to| from + share * (to - from));
        let mut t = PerBlock::default();
        form.blocks().for_each(|(role, _)| t[role] = between(&self.t[role], &other.t[role]));
        let mut point = Point::new(vec![0.0; form.columns()], other.point.y.of_penalties());
        for j in 0..form.columns() {
            point.set(j, self.point.at(j) + (other.point.at(j) - self.point.at(j)) * share);
        }
        Position::new(form, point, t)
    }
}

/// The same coefficients in the coordinates of another form, whose centring differs.
fn carried(point: &Point, from: &Form, to: &Form) -> Point {
    let x: Vec<Double> =
        to.centred_exactly(from.uncentred((0..from.columns()).map(|j| point.at(j)).collect()));
    let (x, tails) = x.into_iter().map(|x| (x.head, x.tail)).unzip();
    Point { x, y: point.y.clone(), tails: Tails { x: tails, ..point.tails.clone() } }
}

/// The solution of the model at a position, to within `gap` of the objective there. Its y balances, as the model's does.
fn solve_model(
    (lane, outcomes): (&Incumbent, &Outcomes),
    at: &Position,
    (damping, gap, persistence): (f64, f64, Persistence),
    subsolver: Subsolver,
    run: &mut Run,
) -> Option<Position> {
    let (form, t) = (&lane.form, &at.t.data);
    let least = LEAST_CURVATURE * at.objective / form.objective.matrices.survey.total_weight;
    let row = |(i, &weight): (usize, &f64)| {
        let (slope, curvature) = outcomes.loss().damped(i, t[i], damping);
        let curvature = curvature.max(least);
        if weight > 0.0 { (weight * curvature, t[i] - slope / curvature) } else { (0.0, 0.0) }
    };
    let (weights, targets): (Vec<f64>, Vec<f64>) = outcomes.weights.iter().enumerate().map(row).unzip();
    let b = zip(&targets, &form.objective.b, |target, b| target + b);
    let objective = form.objective.least_squares(b, weights).ok()?;
    let mut scaling = Scaling::new(&objective);
    scaling.follow_penalty(&objective);
    let model = Form::new(objective, &scaling).ok()?;

    let start =
        State::new(&model, Point { y: at.point.y.of_penalties(), ..carried(&at.point, form, &model) });
    let tolerance = gap * (at.objective / start.size).min(1.0);
    // A wide model may fit its rows exactly, and a relative gap would ask for every digit of that.
    let low_enough = (form.columns() > form.rows() && !form.is_small()).then_some(tolerance * start.size);
    let request = Request { tolerance, good_start: 0.0, low_enough, persistence, with_dual: false };
    let settings = Settings { tolerance, ..Settings::default() };
    let mut inner = run.nested(&Cpu, &settings);
    let solved = subsolver(model, start, request, lane.null.is_none(), &mut inner);
    run.absorb(&inner);

    let solution = solved.ok()?;
    let state = &solution.state;
    let t = PerBlock { data: zip(&state.t.data, &targets, |t, target| t + target), ..state.t.of_penalties() };
    Some(Position::new(form, carried(&state.point, &solution.form, form), t))
}

/// Steps from the lane's current state, until it is certified or stops improving.
fn solve(lane: &mut Incumbent, accuracy: Accuracy, subsolver: Subsolver, run: &mut Run) -> Stoppable<()> {
    let (form, state) = (&lane.form.clone(), lane.best.clone());
    let Some(outcomes) = form.outcomes() else { return Ok(()) };
    let persistence = if accuracy == Accuracy::Careful { Persistence::Brief } else { Persistence::Quick };
    let mut at = Position::new(form, state.point.clone(), state.t.clone());
    let (tolerance, mut is_offered) = (lane.tolerance, true);
    let mut decrease = if lane.is_at_origin() { 1.0 } else { LEAST_DAMPING };
    for _ in 0..STEPS {
        let gap = (decrease * decrease).min(ROUGH).max(FINE * tolerance);
        let effort = (decrease.clamp(LEAST_DAMPING, 1.0), gap, persistence);
        let found = run.polish_step().then(|| solve_model((lane, outcomes), &at, effort, subsolver, run));
        let Some(full) = found.flatten() else { break };
        let moved = largest(zip(&full.t.data, &at.t.data, |new, old| new - old));
        let is_whole = full.objective <= at.objective * (1.0 + ROUNDING);
        let mut shorter = (1..=HALVINGS).map(|k| at.towards(&full, 0.5f64.powi(k), form));
        let shorter = (!is_whole).then(|| shorter.find(|next| next.objective < at.objective));
        let next = match shorter {
            None => full,
            Some(Some(next)) => next,
            Some(None) if gap > FINE * tolerance => {
                decrease = 0.0;
                continue;
            }
            Some(None) => {
                lane.keep_if_better(full.point, run);
                break;
            }
        };
        let (earlier, gained) = (decrease, 1.0 - next.objective / at.objective);
        log::debug!("model: objective {:.12e}, whole step {is_whole}, of {moved:.1e}", next.objective);
        (at, decrease) =
            (next, if is_whole { gained.max(0.0) } else { (10.0 * earlier).max(gained).min(1.0) });
        let is_settled = earlier.max(decrease) <= ROUNDING || is_separated_by(form, &at.t.data);
        is_offered = moved <= EXACT_STEP
            || is_settled
            || (decrease <= PROMISING * tolerance.sqrt() && !form.is_small());
        if is_offered {
            run.lap(|stages| &mut stages.polish);
            lane.keep_if_better(at.point.clone(), run);
        }
        if is_settled || lane.is_done() {
            break;
        }
    }
    if !is_offered {
        lane.follow(State::new(form, Point { y: at.point.y.of_penalties(), ..at.point }));
    }
    run.watch.look()
}
