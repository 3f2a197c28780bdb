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

/// The models that a usual fit takes.
const USUAL_STEPS: f64 = 5.0;
/// The most that one round takes.
const MOST_STEPS: usize = 30;
/// The [damping](crate::problem::Smooth::damped) follows the last step's relative decrease, down to this.
const LEAST_DAMPING: f64 = 1e-3;
/// A step that had to be shortened raises it by this factor.
const DAMPING_GROWTH: f64 = 10.0;
/// No row's curvature is below this share of the mean loss. A row that is flatter has nothing left to gain.
const LEAST_CURVATURE: f64 = 1e-11;
/// A model's gap is the square of the last relative decrease, but at most this.
const ROUGHEST_GAP: f64 = 1e-3;
/// It is at least this share of the tolerance.
const FINEST_SHARE: f64 = 0.1;
/// A large problem is certified once its step has lowered the objective by less than this times the root of the tolerance.
const PROMISING: f64 = 3.0;
/// A small one goes on until a step moves no η by more than this. The next would be rounding.
const EXACT_STEP: f64 = 1e-6;
/// A change in the objective below this share may be rounding.
const ROUNDING: f64 = 1e-13;
/// A step that is halved so many times is lost in the rounding of x.
const MOST_HALVINGS: i32 = 60;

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
struct NewtonPoint {
    point: Point,
    t: PerBlock,
    objective: f64,
}

impl NewtonPoint {
    fn new(form: &Form, point: Point, t: PerBlock) -> Self {
        let blocks = form.blocks().map(|(role, block)| block.function.value(&t[role])).sum::<f64>();
        let objective = blocks + 0.5 * dot(&zip(&form.ridge, &point.x, |ridge, x| ridge * x), &point.x);
        NewtonPoint { point, t, objective }
    }

    /// So much of the way to another, whose multipliers of the penalties it takes.
    fn towards(&self, other: &NewtonPoint, share: f64, form: &Form) -> NewtonPoint {
        let between = |from: &[f64], to: &[f64]| zip(from, to, |from, to| from + share * (to - from));
        let mut t = PerBlock::default();
        for (role, _) in form.blocks() {
            t[role] = between(&self.t[role], &other.t[role]);
        }
        let mut point = Point::new(vec![0.0; form.columns()], other.point.y.of_penalties());
        for j in 0..form.columns() {
            point.set(j, self.point.at(j) + (other.point.at(j) - self.point.at(j)) * share);
        }
        NewtonPoint::new(form, point, t)
    }

    /// The line search: the first of the halvings of a step that lowers the objective.
    fn backtrack(&self, full: &NewtonPoint, form: &Form) -> Option<NewtonPoint> {
        let mut shorter = (1..=MOST_HALVINGS).map(|halvings| self.towards(full, 0.5f64.powi(halvings), form));
        shorter.find(|next| next.objective < self.objective)
    }
}

/// How a model is formed and solved. Both follow the last step's relative decrease.
struct ModelSettings {
    damping: f64,
    /// Relative to the real objective.
    gap: f64,
    persistence: Persistence,
}

/// The same coefficients in the coordinates of another form, whose centring differs.
fn carried(point: &Point, from: &Form, to: &Form) -> Point {
    let x: Vec<Double> =
        to.centred_exactly(from.uncentred((0..from.columns()).map(|j| point.at(j)).collect()));
    let (x, tails) = x.into_iter().map(|x| (x.head, x.tail)).unzip();
    Point { x, y: point.y.clone(), tails: Tails { x: tails, ..point.tails.clone() } }
}

/// The solution of the model at a position. Its y balances, as the model's does.
fn solve_model(
    lane: &Incumbent,
    outcomes: &Outcomes,
    at: &NewtonPoint,
    settings: &ModelSettings,
    subsolver: Subsolver,
    run: &mut Run,
) -> Option<NewtonPoint> {
    let ModelSettings { damping, gap, persistence } = *settings;
    let form = &lane.form;
    let t = &at.t.data;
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
    let is_wide = form.columns() > form.rows() && !form.is_small();
    let negligible_objective = is_wide.then_some(tolerance * start.size);
    let request = Request { tolerance, good_start: 0.0, negligible_objective, persistence, with_dual: false };
    let settings = Settings { tolerance, ..Settings::default() };
    let mut inner = run.nested(&Cpu, &settings);
    let solved = subsolver(model, start, request, lane.null.is_none(), &mut inner);
    run.absorb(&inner);

    let solution = solved.ok()?;
    let state = &solution.state;
    let t = PerBlock { data: zip(&state.t.data, &targets, |t, target| t + target), ..state.t.of_penalties() };
    Some(NewtonPoint::new(form, carried(&state.point, &solution.form, form), t))
}

/// Steps from the lane's current state, until it is certified or stops improving.
fn solve(lane: &mut Incumbent, accuracy: Accuracy, subsolver: Subsolver, run: &mut Run) -> Stoppable<()> {
    let form = &lane.form.clone();
    let Some(outcomes) = form.outcomes() else { return Ok(()) };
    let persistence = if accuracy == Accuracy::Careful { Persistence::Brief } else { Persistence::Quick };
    let tolerance = lane.tolerance;
    let finest_gap = FINEST_SHARE * tolerance;
    let mut at = NewtonPoint::new(form, lane.best.point.clone(), lane.best.t.clone());
    // Of the objective in the last step, relatively.
    let mut decrease = if lane.is_at_origin() { 1.0 } else { LEAST_DAMPING };
    // Whether the lane has seen the point that the steps have reached.
    let mut is_offered = true;

    for _ in 0..MOST_STEPS {
        if !run.polish_step() {
            break;
        }
        let gap = (decrease * decrease).min(ROUGHEST_GAP).max(finest_gap);
        let settings = ModelSettings { damping: decrease.clamp(LEAST_DAMPING, 1.0), gap, persistence };
        let Some(full) = solve_model(lane, outcomes, &at, &settings, subsolver, run) else { break };
        let moved = largest(zip(&full.t.data, &at.t.data, |new, old| new - old));

        let is_whole = full.objective <= at.objective * (1.0 + ROUNDING);
        let next = if is_whole {
            full
        } else if let Some(shorter) = at.backtrack(&full, form) {
            shorter
        } else if gap > finest_gap {
            // The model was solved too roughly to give a descent.
            decrease = 0.0;
            continue;
        } else {
            lane.keep_if_better(full.point, run);
            break;
        };
        log::debug!("model: objective {:.12e}, whole step {is_whole}, of {moved:.1e}", next.objective);

        let last_decrease = decrease;
        let gained = 1.0 - next.objective / at.objective;
        decrease =
            if is_whole { gained.max(0.0) } else { (DAMPING_GROWTH * last_decrease).max(gained).min(1.0) };
        at = next;

        let is_settled = last_decrease.max(decrease) <= ROUNDING || is_separated_by(form, &at.t.data);
        let is_promising = decrease <= PROMISING * tolerance.sqrt() && !form.is_small();
        is_offered = is_settled || is_promising || moved <= EXACT_STEP;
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
