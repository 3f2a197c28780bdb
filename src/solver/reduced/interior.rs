//! The primal-dual interior-point method in f64, for a reduced problem with scalar terms: see `central_path.rs`.
//!
//! It needs a few dozen factors however poor the start and however degenerate the problem, which suits
//! the cases where Newton's method would change the active set a row at a time.

use super::central_path::{CentralPath, DualBounds, Side, StepRecord, Steps};
use super::problem::{Position, Reduced};
use crate::matrix::vector::{add_scaled, dot, scaled, tabulate, total, zip};
use crate::problem::{Term, clamp};
use crate::solver::form::Block;
use crate::solver::run::Run;
use crate::watch::Stoppable;

/// The most steps: a few times as many as a solve usually takes.
const STEPS: usize = 120;
/// So many short steps in a row are a jam. They are few, since sturdier methods can follow.
const JAM_LENGTH: usize = 5;
/// Long steps may go on this many times after the complementarity has reached its goal.
const OVERTIME: usize = 6;
/// Long steps have gone astray once the complementarity has grown by this factor.
const ASTRAY: f64 = 1.5;
/// No product of a slack and its multiplier starts above this many times the mean.
const START_SPREAD: f64 = 10.0;
/// An equality has no bounds to keep y finite, so it is softened as if y had this many times its usual size for room.
const EQUALITY_ROOM: f64 = 100.0;
/// The products of slacks and multipliers cannot usefully fall below this share of their first sum.
const DEEPEST: f64 = 1e-19;
/// With a weight this far above ρ, the rounding in K·dx swamps the step in y, so the corrector's solve is refined.
const STIFF: f64 = 1e17;
/// However good the start looks, it is taken to be this share of the objective from the solution, so that μ is not 0.
const NEAREST_START: f64 = 1e-6;
/// At the end, y moves to a bound by no more than this share of the box, which keeps the gradient nearly balanced.
const LARGEST_SNAP: f64 = 1e-3;
/// The smooth part of the objective counts as at least this share of its first size, since its change may cancel that.
const LEAST_SMOOTH_SHARE: f64 = 1e-10;

/// What the method keeps for the rows of one block.
struct BlockState {
    gamma: Vec<f64>,
    /// For an equality, its softening over μ; for a row with no effect, infinity.
    softness: Vec<f64>,
    bounds: DualBounds,
    /// D in dy = D·(K·dx + r).
    weights: Vec<f64>,
    dy: Vec<f64>,
}

/// The scales from which the start is made.
#[derive(Clone, Copy)]
struct StartingScales {
    mu: f64,
    usual_multiplier: f64,
    gross: f64,
}

impl BlockState {
    /// Moves y inside its bounds.
    fn new(block: &Block, t: &[f64], y: &mut [f64], scales: StartingScales, steps: Steps) -> Self {
        let m = y.len();
        let mut state = BlockState {
            gamma: (0..m).map(|i| block.term(i).gamma).collect(),
            softness: vec![0.0; m],
            bounds: DualBounds::new(m, steps),
            weights: Vec::new(),
            dy: Vec::new(),
        };
        for i in 0..m {
            let term = block.term(i);
            let room = scales.usual_multiplier * block.scale[i];
            if term.lo == term.hi || room == 0.0 {
                state.softness[i] = f64::INFINITY;
            } else if term == Term::EQUALITY {
                state.softness[i] = (EQUALITY_ROOM * room).powi(-2);
            } else {
                let given = if t[i].abs() > scales.gross { term.slope(t[i], y[i]) } else { y[i] };
                y[i] = state.enter(i, term, t[i], given, room, scales.mu);
            }
        }
        state
    }

    /// Sets a row's slacks and multipliers, and returns its y. One far along a linear piece stays near its bound.
    fn enter(&mut self, i: usize, term: Term, t: f64, given: f64, room: f64, mu: f64) -> f64 {
        let margin = room.min((term.hi - term.lo) / 4.0);
        let mut y = clamp(given, term.lo + margin, term.hi - margin);
        for (side, bound) in self.bounds.add_row(term) {
            let push = (side.sign * (t - term.gamma * y)).max(0.0);
            let mut slack = (side.sign * (bound - y)).max(margin);
            if given == bound && push * slack > START_SPREAD * mu {
                slack = START_SPREAD * mu / push;
                y = bound - side.sign * slack;
            }
            side.set(i, slack, mu / slack + push.min(START_SPREAD * mu / slack));
        }
        let [upper, lower] = &mut self.bounds.sides;
        if (term.hi - term.lo).is_finite() && lower.slack[i] < margin {
            upper.set(i, term.hi - term.lo - lower.slack[i], upper.multiplier[i]);
        }
        y
    }

    fn set_weights(&mut self, mu: f64) {
        let m = self.gamma.len();
        let gamma = &self.gamma[..m];
        let softness = &self.softness[..m];
        let stiffness = self.bounds.stiffness(m);
        self.weights = tabulate(m, move |i| (gamma[i] + mu * softness[i] + stiffness(i)).recip());
    }

    /// D·r, the step in y if x did not move.
    fn own_step(&self, t: &[f64], y: &[f64], target: f64) -> Vec<f64> {
        let m = t.len();
        let y = &y[..m];
        let weights = &self.weights[..m];
        let gamma = &self.gamma[..m];
        let centring = self.bounds.centring(m, target);
        tabulate(m, move |i| weights[i] * (t[i] - gamma[i] * y[i] + centring(i)))
    }

    /// Adds D·K·dx to dy.
    fn add_response(&mut self, products: &[f64]) {
        for ((dy, weight), product) in self.dy.iter_mut().zip(&self.weights).zip(products) {
            *dy += weight * product;
        }
    }

    /// Whether some weight is above `limit`, in scaled units.
    fn has_weight_above(&self, limit: f64, block: &Block) -> bool {
        let count =
            total(&self.weights, &block.scale, |weight, scale| f64::from(weight > limit * scale * scale));
        count > 0.0
    }

    /// Puts y on each bound whose multiplier outweighs its slack.
    fn leave_interior(&self, block: &Block, y: &mut [f64], rho: f64) {
        let [upper, lower] = &self.bounds.sides;
        for (i, y) in y.iter_mut().enumerate() {
            let term = block.term(i);
            let is_active = |side: &Side| {
                let multiplier_as_slack = rho * block.scale[i].powi(2) * side.multiplier[i];
                side.slack[i] < multiplier_as_slack.min(LARGEST_SNAP * (term.hi - term.lo))
            };
            *y = if is_active(upper) {
                term.hi
            } else if is_active(lower) {
                term.lo
            } else {
                term.project(*y)
            };
        }
    }
}

struct Interior<'i, 'a> {
    problem: &'i mut Reduced<'a>,
    at: Position,
    /// One for each of the problem's blocks.
    states: Vec<BlockState>,
    /// The latest direction of x, and its products.
    dx: Vec<f64>,
    products: Vec<Vec<f64>>,
    /// Whether some weight is beyond [`STIFF`].
    is_stiff: bool,
}

impl CentralPath for Interior<'_, '_> {
    fn direction(&mut self, target: f64) -> Stoppable<f64> {
        for (k, state) in self.states.iter_mut().enumerate() {
            state.dy = state.own_step(&self.at.t[k], &self.at.y[k], target);
        }
        (self.dx, self.products) = self.balance(&self.at.step.clone())?;
        if self.is_stiff && target > 0.0 {
            self.refine_direction()?;
        }
        let mut steepest = 0.0;
        for state in &mut self.states {
            steepest = state.bounds.follow(&state.dy, target).max(steepest);
        }
        Ok(steepest)
    }

    fn predict(&mut self, alpha: f64) -> f64 {
        let mut complementarity = 0.0;
        for state in &mut self.states {
            complementarity += state.bounds.predict(&state.dy, alpha);
        }
        complementarity
    }

    fn advance(&mut self, alpha: f64) {
        self.at.advance(alpha, &self.dx, &self.products);
        for (state, y) in self.states.iter_mut().zip(&mut self.at.y) {
            state.bounds.advance(&state.dy, alpha);
            add_scaled(y, alpha, &state.dy);
        }
    }
}

/// Σ |y·t| over the rows, with gross residuals capped: their part of the objective.
fn rows_size(problem: &Reduced, at: &Position) -> f64 {
    let block = |k: usize| {
        let gross = problem.gross(k);
        total(&at.y[k], &at.t[k], |y, t| y.abs() * clamp(t.abs(), 0.0, gross))
    };
    (0..problem.blocks.len()).map(block).sum()
}

/// The first μ, which puts the start as far from the boundary as it is from the solution.
fn first_mu(problem: &Reduced) -> f64 {
    let at = &problem.start;
    let distance = if problem.has_all_data() {
        problem.size
    } else {
        let imbalance = zip(&problem.gradient(&at.step, &at.y), &problem.column_scale, |g, scale| g * scale);
        let estimate = rows_size(problem, at) + dot(&imbalance, &imbalance) / problem.rho;
        clamp(estimate, NEAREST_START * problem.size, problem.size)
    };
    let rows: usize = problem.blocks.iter().map(Block::rows).sum();
    distance / rows.max(1) as f64
}

impl<'i, 'a> Interior<'i, 'a> {
    fn new(problem: &'i mut Reduced<'a>, mu: f64, steps: Steps) -> Self {
        let mut at = problem.start.clone();
        let mut states = Vec::with_capacity(problem.blocks.len());
        for (k, block) in problem.blocks.iter().enumerate() {
            let scales =
                StartingScales { mu, usual_multiplier: problem.usual_multiplier, gross: problem.gross(k) };
            states.push(BlockState::new(block, &at.t[k], &mut at.y[k], scales, steps));
        }
        Interior { problem, at, states, dx: Vec::new(), products: Vec::new(), is_stiff: false }
    }

    fn factor(&mut self, mu: f64) -> Stoppable<()> {
        for state in &mut self.states {
            state.set_weights(mu);
        }
        let limit = STIFF * self.problem.rho;
        let mut blocks = self.states.iter().zip(&self.problem.blocks);
        self.is_stiff = blocks.any(|(state, block)| state.has_weight_above(limit, block));
        let weights = self.states.iter().map(|state| state.weights.clone()).collect();
        self.problem.factor(weights, Vec::new())
    }

    /// The step in x from `step`, and its products, for which the gradient vanishes. Adds its effect to each dy.
    fn balance(&mut self, step: &[f64]) -> Stoppable<(Vec<f64>, Vec<Vec<f64>>)> {
        let moved: Vec<Vec<f64>> =
            self.states.iter().zip(&self.at.y).map(|(state, y)| zip(y, &state.dy, |y, dy| y + dy)).collect();
        let descent = scaled(-1.0, &self.problem.gradient(step, &moved));
        let dx = self.problem.normal.solve(&descent, 0.0)?;
        let products = self.problem.products(&dx);
        for (state, products) in self.states.iter_mut().zip(&products) {
            state.add_response(products);
        }
        Ok((dx, products))
    }

    /// One step of iterative refinement.
    fn refine_direction(&mut self) -> Stoppable<()> {
        let reached = zip(&self.at.step, &self.dx, |step, dx| step + dx);
        let (correction, products) = self.balance(&reached)?;
        add_scaled(&mut self.dx, 1.0, &correction);
        for (sum, more) in self.products.iter_mut().zip(&products) {
            add_scaled(sum, 1.0, more);
        }
        Ok(())
    }

    /// The number of finite bounds.
    fn pairs(&self) -> usize {
        self.states.iter().map(|state| state.bounds.pairs).sum()
    }

    fn complementarity(&self) -> f64 {
        self.states.iter().map(|state| state.bounds.complementarity()).sum()
    }

    /// The size of the objective, whose smooth part had `first_smooth_size` at the start.
    fn objective(&self, first_smooth_size: f64) -> f64 {
        let smooth_size = first_smooth_size + self.problem.smooth_change(&self.at.step);
        rows_size(self.problem, &self.at) + smooth_size.max(LEAST_SMOOTH_SHARE * first_smooth_size)
    }

    /// The position, with y on its active bounds.
    fn finish(mut self) -> Position {
        for ((state, block), y) in self.states.iter().zip(&self.problem.blocks).zip(&mut self.at.y) {
            state.leave_interior(block, y, self.problem.rho);
        }
        self.at
    }

    /// The Fenchel–Young terms of the rows.
    fn gap(&self) -> f64 {
        let Position { t, y, .. } = &self.at;
        self.problem.blocks.iter().enumerate().map(|(k, block)| block.function.gap(&t[k], &y[k])).sum()
    }
}

/// Also says whether the complementarity reached `accuracy`, relative to the objective.
pub(super) fn interior(
    problem: &mut Reduced,
    accuracy: f64,
    steps: Steps,
    run: &mut Run,
) -> (Position, bool) {
    // The objective is the rows' size, plus that of the rest, which is smooth.
    let first_smooth_size = (problem.size - rows_size(problem, &problem.start)).max(0.0);
    let first_mu = first_mu(problem);
    let is_long = steps == Steps::Long;
    let mut method = Interior::new(problem, first_mu, steps);
    let pairs = method.pairs().max(1) as f64;
    let mut progress = StepRecord::new(first_mu * pairs, JAM_LENGTH);
    let mut least_error = f64::INFINITY;
    let mut overtime = 0;
    let mut is_solved = false;
    for _ in 0..STEPS {
        let complementarity = method.complementarity();
        let infeasibility = progress.infeasibility;
        let goal = (accuracy * method.objective(first_smooth_size)).max(DEEPEST * first_mu * pairs);
        log::trace!(
            "interior: complementarity {complementarity:.1e}, infeasibility {infeasibility:.1e}, goal {goal:.1e}"
        );
        let error = complementarity.max(infeasibility);
        least_error = least_error.min(error);
        is_solved = error <= goal;
        if is_solved {
            // After long steps p and q stray from the t that they stand for, so the complementarity can understate the gap.
            let is_premature = is_long && overtime < OVERTIME && method.gap() > goal;
            if !is_premature {
                break;
            }
            overtime += 1;
        } else {
            let is_astray = is_long && complementarity > ASTRAY * least_error && infeasibility <= goal;
            if is_astray {
                break;
            }
        }
        if progress.is_stuck(complementarity) || !run.polish_step() {
            break;
        }

        let mu = (complementarity / pairs).max(DEEPEST * first_mu);
        let Ok(()) = method.factor(mu) else { break };
        let Ok(alpha) = method.step(complementarity, mu) else { break };
        progress.record_step(alpha);
    }
    (method.finish(), is_solved)
}
