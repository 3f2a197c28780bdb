//! The finish for a likelihood: [proximal Newton steps](crate::solver::newton) on all its rows and columns.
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
use crate::settings::Settings;
use crate::solver::batch::{Batch, Subsolver};
use crate::solver::form::{Form, PerBlock};
use crate::solver::incumbent::Incumbent;
use crate::solver::newton::{Models, Trial, take_steps_at_hand};
use crate::solver::point::{Point, Tails};
use crate::solver::request::{Persistence, Request};
use crate::solver::run::Run;
use crate::solver::scaling::Scaling;
use crate::solver::separation::is_diverging;
use crate::solver::state::State;
use crate::watch::{Stoppable, Stopped};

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
/// Beyond this |η| that floor falls, as a fourth power. A fill value in such a row would make it outweigh all the others.
const SATURATED: f64 = 32.0;
/// A step along which the loss curves less than this share of its model's may go further. A tail like e^−η has 0.74.
const UNDERSHOOT: f64 = 0.8;
/// It is doubled up to so many times.
const DOUBLINGS: usize = 10;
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
/// So the values cannot tell how much of a promised fall of this share has come about.
const ROUNDING_FALL: f64 = 10.0 * ROUNDING;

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
#[derive(Clone)]
struct NewtonPoint {
    point: Point,
    t: PerBlock,
    /// With the ridge.
    penalties: f64,
    objective: f64,
}

impl NewtonPoint {
    fn new(form: &Form, point: Point, t: PerBlock) -> Self {
        let norms = form.penalties().map(|(role, block)| block.function.value(&t[role])).sum::<f64>();
        let penalties = norms + 0.5 * dot(&zip(&form.ridge, &point.x, |ridge, x| ridge * x), &point.x);
        let objective = form.data.function.value(&t.data) + penalties;
        NewtonPoint { point, t, penalties, objective }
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

    /// Doubles the step from here to another point, for as long as the objective is sure to fall.
    ///
    /// Newton's step moves a row in the tail of a likelihood by 1, however far it has to go.
    fn beyond(&self, mut reached: NewtonPoint, form: &Form) -> NewtonPoint {
        for _ in 0..DOUBLINGS {
            if is_diverging(form, &reached.t.data) {
                break;
            }
            let further = self.towards(&reached, 2.0, form);
            let is_feasible = form
                .penalties()
                .all(|(role, block)| block.function.strict_value(&further.t[role]).is_finite());
            if !(is_feasible && further.objective.is_finite() && further.promised_fall(&reached, form) < 0.0)
            {
                break;
            }
            reached = further;
        }
        reached
    }

    /// How far the objective would fall on the way to another, if the loss were its tangent here.
    fn promised_fall(&self, other: &NewtonPoint, form: &Form) -> f64 {
        let loss = &form.data.function;
        let mut slopes = vec![0.0; form.rows()];
        loss.move_to_subgradient(&self.t.data, &mut slopes);
        let of_loss = dot(&slopes, &zip(&self.t.data, &other.t.data, |own, other| own - other));
        of_loss + self.penalties - other.penalties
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
    at: &NewtonPoint,
    settings: &ModelSettings,
    subsolver: Subsolver,
    run: &mut Run,
) -> Option<NewtonPoint> {
    let ModelSettings { damping, gap, persistence } = *settings;
    let form = &lane.form;
    let outcomes = form.outcomes()?;
    let t = &at.t.data;
    let least = LEAST_CURVATURE * at.objective / form.objective.matrices.survey.total_weight;
    let row = |(i, &weight): (usize, &f64)| {
        let (slope, curvature) = outcomes.loss().damped(i, t[i], damping);
        let curvature =
            curvature.max(least * (SATURATED / t[i].abs()).min(1.0).powi(4).max(f64::EPSILON.powi(2)));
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

/// One round of steps.
struct Steps<'s, 'r, 'a> {
    lane: &'s mut Incumbent<'a>,
    run: &'s mut Run<'r>,
    subsolver: Subsolver,
    persistence: Persistence,
    at: NewtonPoint,
    /// The minimum of the last model, and the fall that the tangent promises on the way there.
    minimum: NewtonPoint,
    promised_fall: f64,
    /// The last point on that way to be read.
    trial: Option<NewtonPoint>,
    /// Of the objective in the last step, relatively.
    decrease: f64,
    /// Whether the lane has seen the point that the steps have reached.
    is_offered: bool,
    /// The models that may still be solved.
    models_left: usize,
}

impl Steps<'_, '_, '_> {
    fn finest_gap(&self) -> f64 {
        FINEST_SHARE * self.lane.tolerance
    }

    fn model_gap(&self) -> f64 {
        self.decrease.powi(2).min(ROUGHEST_GAP).max(self.finest_gap())
    }

    /// After a model that gave no descent: the next is solved finely, unless this one was.
    fn refine_or_end(&mut self) {
        if self.model_gap() > self.finest_gap() {
            self.decrease = 0.0;
        } else {
            self.lane.keep_if_better(self.minimum.point.clone(), self.run);
            self.models_left = 0;
        }
    }

    fn is_no_rise(&self, next: &NewtonPoint) -> bool {
        next.objective <= self.at.objective * (1.0 + ROUNDING)
    }
}

impl Models for Steps<'_, '_, '_> {
    type Halt = Stopped;

    async fn minimise(&mut self, _: usize) -> Stoppable<bool> {
        while self.models_left > 0 && self.run.polish_step() {
            self.models_left -= 1;
            let damping = self.decrease.clamp(LEAST_DAMPING, 1.0);
            let settings = ModelSettings { damping, gap: self.model_gap(), persistence: self.persistence };
            let Some(minimum) = solve_model(self.lane, &self.at, &settings, self.subsolver, self.run) else {
                break;
            };
            self.promised_fall = self.at.promised_fall(&minimum, &self.lane.form);
            self.minimum = minimum;
            if self.promised_fall > ROUNDING * self.at.objective || self.is_no_rise(&self.minimum) {
                return Ok(true);
            }
            self.refine_or_end();
        }
        Ok(false)
    }

    /// This is the last resort, so it goes by the objective's values, which ensures a descent.
    async fn read(&mut self, trials: &[Trial]) -> Stoppable<Option<Vec<f64>>> {
        let share = trials[0].share;
        let next = if share == 1.0 {
            self.minimum.clone()
        } else {
            self.at.towards(&self.minimum, share, &self.lane.form)
        };
        let promised = share * self.promised_fall;
        let is_rounding = self.promised_fall <= ROUNDING_FALL * self.at.objective && self.is_no_rise(&next);
        let ratio =
            if is_rounding { 1.0 } else { 2.0 * (1.0 - (self.at.objective - next.objective) / promised) };
        self.trial = Some(next);
        Ok(Some(vec![ratio]))
    }

    fn advance(&mut self, Trial { share, .. }: Trial, ratio: f64) -> Stoppable<()> {
        let Some(mut next) = self.trial.take().filter(|_| share > 0.0) else {
            self.refine_or_end();
            return Ok(());
        };
        if share == 1.0 && ratio < UNDERSHOOT {
            next = self.at.beyond(next, &self.lane.form);
        }
        let moved = largest(zip(&self.minimum.t.data, &self.at.t.data, |new, old| new - old));
        log::debug!("model: objective {:.12e}, share {share:.2} of a step of {moved:.1e}", next.objective);
        let last_decrease = self.decrease;
        let gained = 1.0 - next.objective / self.at.objective;
        self.decrease = if share == 1.0 {
            gained.max(0.0)
        } else {
            (DAMPING_GROWTH * last_decrease).max(gained).min(1.0)
        };
        self.at = next;

        let form = &self.lane.form;
        let is_settled = last_decrease.max(self.decrease) <= ROUNDING || is_diverging(form, &self.at.t.data);
        let is_promising = self.decrease <= PROMISING * self.lane.tolerance.sqrt() && !form.is_small();
        self.is_offered = is_settled || is_promising || moved <= EXACT_STEP;
        if self.is_offered {
            self.run.lap(|stages| &mut stages.polish);
            self.lane.keep_if_better(self.at.point.clone(), self.run);
        }
        if is_settled || self.lane.is_done() {
            self.models_left = 0;
        }
        Ok(())
    }
}

/// Steps from the lane's best state, until it is certified or stops improving.
fn solve(lane: &mut Incumbent, accuracy: Accuracy, subsolver: Subsolver, run: &mut Run) -> Stoppable<()> {
    let at = NewtonPoint::new(&lane.form, lane.best.point.clone(), lane.best.t.clone());
    let mut steps = Steps {
        decrease: if lane.is_at_origin() { 1.0 } else { LEAST_DAMPING },
        lane,
        run,
        subsolver,
        persistence: if accuracy == Accuracy::Careful { Persistence::Brief } else { Persistence::Quick },
        minimum: at.clone(),
        at,
        promised_fall: 0.0,
        trial: None,
        is_offered: true,
        models_left: MOST_STEPS,
    };
    take_steps_at_hand(&mut steps)?;
    let Steps { at, is_offered, .. } = steps;
    if !is_offered {
        lane.follow(State::new(&lane.form, Point { y: at.point.y.of_penalties(), ..at.point }));
    }
    run.watch.look()
}
