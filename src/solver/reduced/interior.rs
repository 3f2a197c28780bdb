//! The primal-dual interior-point method in f64, for a reduced problem with scalar terms: see `central_path.rs`.
//!
//! It needs a few dozen factors however poor the start and however degenerate the problem, which suits
//! the cases where Newton's method would change the active set a row at a time.

use super::central_path::{Bounds, CentralPath, Steps};
use super::problem::{Position, Reduced};
use crate::matrix::vector::{add_scaled, dot, scaled, tabulate, total, zip};
use crate::problem::{Term, clamp};
use crate::solver::form::Block;
use crate::solver::run::Run;
use crate::watch::Stoppable;

const STEPS: usize = 120;
/// The method has jammed after this many steps in a row that are shorter than `SHORT_STEP`.
const JAMMED: usize = 5;
const SHORT_STEP: f64 = 1e-4;
/// Long steps may go on this many times after the complementarity has reached its goal.
const OVERTIME: usize = 6;
/// They have gone astray once it has grown by this factor.
const ASTRAY: f64 = 1.5;
/// No product of a slack and its multiplier starts above this many times the mean.
const START_SPREAD: f64 = 10.0;
/// An equality has no bounds to keep y finite, so it is softened as if y had this many times its usual size for room.
const EQUALITY_ROOM: f64 = 100.0;
/// The products of slacks and multipliers cannot usefully fall below this share of their first sum.
const DEEPEST: f64 = 1e-19;
/// With a weight this far above ρ, the rounding in K·dx swamps the step in y, so the corrector's solve is refined.
const STIFF: f64 = 1e17;

/// What the method keeps for the rows of one block.
struct Rows {
    gamma: Vec<f64>,
    /// For an equality, its softening over μ; for a row with no effect, infinity.
    softness: Vec<f64>,
    bounds: Bounds,
    /// D in dy = D·(K·dx + r).
    weights: Vec<f64>,
    dy: Vec<f64>,
}

/// The scales from which the start is made.
#[derive(Clone, Copy)]
struct Start {
    mu: f64,
    usual_multiplier: f64,
    gross: f64,
}

impl Rows {
    /// Moves y inside its bounds.
    fn new(block: &Block, t: &[f64], y: &mut [f64], start: Start, steps: Steps) -> Self {
        let m = y.len();
        let (gamma, bounds) = ((0..m).map(|i| block.term(i).gamma).collect(), Bounds::new(m, steps));
        let mut rows = Rows { gamma, softness: vec![0.0; m], bounds, weights: Vec::new(), dy: Vec::new() };
        for i in 0..m {
            let (term, room) = (block.term(i), start.usual_multiplier * block.scale[i]);
            if term.lo == term.hi || room == 0.0 {
                rows.softness[i] = f64::INFINITY;
            } else if term == Term::EQUALITY {
                rows.softness[i] = (EQUALITY_ROOM * room).powi(-2);
            } else {
                let given = if t[i].abs() > start.gross { term.slope(t[i], y[i]) } else { y[i] };
                y[i] = rows.enter(i, term, (t[i], given), room, start.mu);
            }
        }
        rows
    }

    /// Sets a row's slacks and multipliers, and returns its y. One far along a linear piece stays near its bound.
    fn enter(&mut self, i: usize, term: Term, (t, given): (f64, f64), room: f64, mu: f64) -> f64 {
        let margin = room.min((term.hi - term.lo) / 4.0);
        let mut y = clamp(given, term.lo + margin, term.hi - margin);
        let finite =
            self.bounds.sides.iter_mut().zip([term.hi, term.lo]).filter(|(_, bound)| bound.is_finite());
        for (side, bound) in finite {
            let push = (side.sign * (t - term.gamma * y)).max(0.0);
            let mut slack = (side.sign * (bound - y)).max(margin);
            if given == bound && push * slack > START_SPREAD * mu {
                slack = START_SPREAD * mu / push;
                y = bound - side.sign * slack;
            }
            side.set(i, slack, mu / slack + push.min(START_SPREAD * mu / slack));
            self.bounds.pairs += 1;
        }
        let [upper, lower] = &mut self.bounds.sides;
        if (term.hi - term.lo).is_finite() && lower.slack[i] < margin {
            upper.set(i, term.hi - term.lo - lower.slack[i], upper.multiplier[i]);
        }
        y
    }

    fn set_weights(&mut self, mu: f64) {
        let m = self.gamma.len();
        let (gamma, softness, stiffness) = (&self.gamma[..m], &self.softness[..m], self.bounds.stiffness(m));
        self.weights = tabulate(m, move |i| (gamma[i] + mu * softness[i] + stiffness(i)).recip());
    }

    /// D·r, the step in y if x did not move.
    fn own_step(&self, t: &[f64], y: &[f64], target: f64) -> Vec<f64> {
        let m = t.len();
        let (y, weights, gamma, centring) =
            (&y[..m], &self.weights[..m], &self.gamma[..m], self.bounds.centring(m, target));
        tabulate(m, move |i| weights[i] * (t[i] - gamma[i] * y[i] + centring(i)))
    }

    /// Puts y on each bound whose multiplier outweighs its slack.
    fn leave_interior(&self, block: &Block, y: &mut [f64], rho: f64) {
        for (i, y) in y.iter_mut().enumerate() {
            let term = block.term(i);
            // They are compared in the block's units, but no slack that is much of the box is given up.
            let small =
                |multiplier: f64| (rho * block.scale[i].powi(2) * multiplier).min(1e-3 * (term.hi - term.lo));
            let mut sides = self.bounds.sides.iter().zip([term.hi, term.lo]);
            *y = sides
                .find(|(side, _)| side.slack[i] < small(side.multiplier[i]))
                .map_or(term.project(*y), |(_, bound)| bound);
        }
    }
}

struct Interior<'i, 'a> {
    problem: &'i mut Reduced<'a>,
    at: Position,
    rows: Vec<Rows>,
    /// The latest direction of x, and its products.
    dx: Vec<f64>,
    products: Vec<Vec<f64>>,
    /// Whether some weight is beyond [`STIFF`].
    is_stiff: bool,
}

impl CentralPath for Interior<'_, '_> {
    fn direction(&mut self, target: f64) -> Stoppable<f64> {
        for (k, rows) in self.rows.iter_mut().enumerate() {
            rows.dy = rows.own_step(&self.at.t[k], &self.at.y[k], target);
        }
        (self.dx, self.products) = self.balance(&self.at.step.clone())?;
        if self.is_stiff && target > 0.0 {
            let (more, products) = self.balance(&zip(&self.at.step, &self.dx, |step, dx| step + dx))?;
            add_scaled(&mut self.dx, 1.0, &more);
            self.products.iter_mut().zip(&products).for_each(|(sum, more)| add_scaled(sum, 1.0, more));
        }
        Ok(self
            .rows
            .iter_mut()
            .fold(0.0, |steepest, rows| rows.bounds.follow(&rows.dy, target).max(steepest)))
    }

    fn predict(&mut self, alpha: f64) -> f64 {
        self.rows.iter_mut().map(|rows| rows.bounds.predict(&rows.dy, alpha)).sum()
    }

    fn advance(&mut self, alpha: f64) {
        self.at.advance(alpha, &self.dx, &self.products);
        for (rows, y) in self.rows.iter_mut().zip(&mut self.at.y) {
            rows.bounds.advance(&rows.dy, alpha);
            add_scaled(y, alpha, &rows.dy);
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
        clamp(
            rows_size(problem, at) + dot(&imbalance, &imbalance) / problem.rho,
            1e-6 * problem.size,
            problem.size,
        )
    };
    distance / problem.blocks.iter().map(Block::rows).sum::<usize>().max(1) as f64
}

impl<'i, 'a> Interior<'i, 'a> {
    fn new(problem: &'i mut Reduced<'a>, mu: f64, steps: Steps) -> Self {
        let mut at = problem.start.clone();
        let rows = |(k, block): (usize, &Block)| {
            let start = Start { mu, usual_multiplier: problem.usual_multiplier, gross: problem.gross(k) };
            Rows::new(block, &at.t[k], &mut at.y[k], start, steps)
        };
        let rows = problem.blocks.iter().enumerate().map(rows).collect();
        Interior { problem, at, rows, dx: Vec::new(), products: Vec::new(), is_stiff: false }
    }

    fn factor(&mut self, mu: f64) -> Stoppable<()> {
        self.rows.iter_mut().for_each(|rows| rows.set_weights(mu));
        let limit = STIFF * self.problem.rho;
        let stiff_rows = |(rows, block): (&Rows, &Block)| {
            total(&rows.weights, &block.scale, |weight, scale| f64::from(weight > limit * scale * scale))
        };
        self.is_stiff = self.rows.iter().zip(&self.problem.blocks).map(stiff_rows).any(|count| count > 0.0);
        self.problem.factor(self.rows.iter().map(|rows| rows.weights.clone()).collect(), Vec::new())
    }

    /// The step in x from `step`, and its products, for which the gradient vanishes. Adds its effect to each dy.
    fn balance(&mut self, step: &[f64]) -> Stoppable<(Vec<f64>, Vec<Vec<f64>>)> {
        let moved: Vec<Vec<f64>> =
            self.rows.iter().zip(&self.at.y).map(|(rows, y)| zip(y, &rows.dy, |y, dy| y + dy)).collect();
        let descent = scaled(-1.0, &self.problem.gradient(step, &moved));
        let dx = self.problem.normal.solve(&descent, 0.0)?;
        let products = self.problem.products(&dx);
        for (Rows { dy, weights, .. }, products) in self.rows.iter_mut().zip(&products) {
            dy.iter_mut().zip(weights.iter().zip(products)).for_each(|(dy, (weight, s))| *dy += weight * s);
        }
        Ok((dx, products))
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
    let (rest, first_mu) = ((problem.size - rows_size(problem, &problem.start)).max(0.0), first_mu(problem));
    let mut method = Interior::new(problem, first_mu, steps);
    let pairs = method.rows.iter().map(|rows| rows.bounds.pairs).sum::<usize>().max(1) as f64;
    let (mut infeasibility, mut short_steps, mut overtime, mut solved) = (first_mu * pairs, 0, 0, false);
    let mut lowest = f64::INFINITY;
    for _ in 0..STEPS {
        let (problem, at) = (&*method.problem, &method.at);
        let complementarity: f64 = method.rows.iter().map(|rows| rows.bounds.complementarity()).sum();
        let objective = rows_size(problem, at) + (rest + problem.smooth_change(&at.step)).max(1e-10 * rest);
        let goal = (accuracy * objective).max(DEEPEST * first_mu * pairs);
        log::trace!(
            "interior: complementarity {complementarity:.1e}, infeasibility {infeasibility:.1e}, goal {goal:.1e}"
        );
        solved = complementarity.max(infeasibility) <= goal;
        // After long steps p and q stray from the t that they stand for, so the complementarity can understate the gap.
        let premature = solved && steps == Steps::Long && overtime < OVERTIME && method.gap() > goal;
        overtime += usize::from(premature);
        lowest = lowest.min(complementarity.max(infeasibility));
        if (solved && !premature)
            || (steps == Steps::Long && !solved && complementarity > ASTRAY * lowest && infeasibility <= goal)
            || short_steps >= JAMMED
            || !complementarity.is_finite()
            || !run.polish_step()
        {
            break;
        }
        let mu = (complementarity / pairs).max(DEEPEST * first_mu);
        let Ok(alpha) = method.factor(mu).and_then(|()| method.step(complementarity, mu)) else { break };
        infeasibility *= 1.0 - alpha;
        short_steps = if alpha < SHORT_STEP { short_steps + 1 } else { 0 };
    }
    let Interior { problem, mut at, rows, .. } = method;
    for ((rows, block), y) in rows.iter().zip(&problem.blocks).zip(&mut at.y) {
        rows.leave_interior(block, y, problem.rho);
    }
    (at, solved)
}
