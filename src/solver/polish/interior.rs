//! Mehrotra's primal-dual interior-point method, for scalar terms.
//!
//! It needs a few dozen factors however poor the start and however degenerate the problem, which suits
//! the cases where Newton's method would change the active set a row at a time. With multipliers p and q
//! for the bounds on y, it follows
//!
//! t − γy − p + q = 0,   p·(hi − y) = μ,   q·(y − lo) = μ,   gradient = 0.

use super::reduced::{Position, Reduced};
use crate::matrix::vector::{add_scaled, scaled};
use crate::problem::{Block, Term, clamp};
use crate::solver::run::Run;

const STEPS: usize = 120;
/// A step goes this share of the way to the boundary.
const TO_BOUNDARY: f64 = 0.995;
/// No product of a slack and its multiplier starts above this many times the mean.
const START_SPREAD: f64 = 10.0;
/// An equality has no bounds to keep y finite, so it is softened as if y had this many times its usual size for room.
const EQUALITY_ROOM: f64 = 100.0;
/// The products of slacks and multipliers cannot usefully fall below this share of their first sum.
const DEEPEST: f64 = 1e-19;

/// One bound of each row of a block. An infinite bound has slack 1 and multiplier 0, and never moves.
struct Side {
    /// +1 for the upper bound, −1 for the lower.
    sign: f64,
    slack: Vec<f64>,
    multiplier: Vec<f64>,
    /// The product of the predictor's steps in the two, which the corrector cancels.
    curvature: Vec<f64>,
}

impl Side {
    /// What the linearised product lacks of its target, over the slack.
    #[inline(always)]
    fn shortfall(&self, i: usize, target: f64) -> f64 {
        if self.multiplier[i] > 0.0 {
            (target - self.curvature[i]) / self.slack[i] - self.multiplier[i]
        } else {
            0.0
        }
    }

    /// The steps in the slack and the multiplier that go with a step in y.
    #[inline(always)]
    fn steps(&self, i: usize, target: f64, dy: f64) -> (f64, f64) {
        let slack = if self.multiplier[i] > 0.0 { -self.sign * dy } else { 0.0 };
        (slack, self.shortfall(i, target) - self.multiplier[i] / self.slack[i] * slack)
    }
}

struct Rows {
    gamma: Vec<f64>,
    /// For an equality, ε over μ; for a row with no effect, infinity.
    softness: Vec<f64>,
    sides: [Side; 2],
    bounded: bool,
}

fn term(block: &Block, i: usize) -> Term {
    block.terms.scalars().map_or(Term::ZERO, |terms| terms.at(i))
}

impl Rows {
    /// Moves y inside its bounds. Rows that are far along a linear piece stay near theirs.
    fn new(block: &Block, t: &[f64], y: &mut [f64], mu: f64, usual: f64, cap: f64) -> Self {
        let m = y.len();
        let side =
            |sign| Side { sign, slack: vec![1.0; m], multiplier: vec![0.0; m], curvature: vec![0.0; m] };
        let mut rows = Rows {
            gamma: vec![0.0; m],
            softness: vec![0.0; m],
            sides: [side(1.0), side(-1.0)],
            bounded: false,
        };
        for i in 0..m {
            let (term, room) = (term(block, i), usual * block.scale[i]);
            rows.gamma[i] = term.gamma;
            if term.lo == term.hi || room == 0.0 {
                rows.softness[i] = f64::INFINITY;
                continue;
            }
            if term == Term::EQUALITY {
                rows.softness[i] = (EQUALITY_ROOM * room).powi(-2);
            }
            let (margin, given) = (
                room.min((term.hi - term.lo) / 4.0),
                if t[i].abs() > cap { term.slope(t[i], y[i]) } else { y[i] },
            );
            y[i] = clamp(given, term.lo + margin, term.hi - margin);
            for (side, bound) in
                rows.sides.iter_mut().zip([term.hi, term.lo]).filter(|(_, bound)| bound.is_finite())
            {
                let push = (side.sign * (t[i] - term.gamma * y[i])).max(0.0);
                side.slack[i] = (side.sign * (bound - y[i])).max(margin);
                if given == bound && push * side.slack[i] > START_SPREAD * mu {
                    side.slack[i] = START_SPREAD * mu / push;
                    y[i] = bound - side.sign * side.slack[i];
                }
                side.multiplier[i] = mu / side.slack[i] + push.min(START_SPREAD * mu / side.slack[i]);
                rows.bounded = true;
            }
            if term.hi.is_finite() && term.lo.is_finite() && rows.sides[0].slack[i] < margin {
                rows.sides[1].slack[i] = term.hi - term.lo - rows.sides[0].slack[i];
            }
        }
        rows
    }

    /// D in dy = D·(K·dx + r).
    fn weights(&self, mu: f64) -> Vec<f64> {
        let [upper, lower] = &self.sides;
        let barrier = |i: usize| upper.multiplier[i] / upper.slack[i] + lower.multiplier[i] / lower.slack[i];
        (0..self.gamma.len()).map(|i| (self.gamma[i] + mu * self.softness[i] + barrier(i)).recip()).collect()
    }

    /// D·r, the step in y if x did not move.
    fn own_step(&self, t: &[f64], y: &[f64], weights: &[f64], target: f64) -> Vec<f64> {
        let push = |side: &Side, i: usize| {
            if side.multiplier[i] > 0.0 { (target - side.curvature[i]) / side.slack[i] } else { 0.0 }
        };
        (0..t.len())
            .map(|i| {
                weights[i] * (t[i] - self.gamma[i] * y[i] - push(&self.sides[0], i) + push(&self.sides[1], i))
            })
            .collect()
    }

    fn bounded_sides(&mut self) -> &mut [Side] {
        if self.bounded { &mut self.sides } else { &mut [] }
    }
}

/// Solves the problem until complementarity is below `accuracy` times the objective. Says whether it got there.
pub(super) fn interior(problem: &mut Reduced, at: &mut Position, accuracy: f64, run: &mut Run) -> bool {
    let blocks = problem.blocks.clone();
    let caps: Vec<f64> =
        (0..blocks.len()).map(|k| if problem.has_data(k) { problem.cap } else { f64::INFINITY }).collect();
    let size = |at: &Position| -> f64 {
        (0..blocks.len())
            .map(|k| at.y[k].iter().zip(&at.t[k]).map(|(y, t)| y.abs() * t.abs().min(caps[k])).sum::<f64>())
            .sum()
    };
    let outside = (problem.size - size(at)).max(0.0)
        * f64::from(
            blocks.first().is_none_or(|_| !problem.has_data(0) || blocks[0].rows() < problem.data_rows),
        );
    let count = blocks.iter().map(Block::rows).sum::<usize>().max(1) as f64;
    let start = (problem.size - outside).max(1e-6 * problem.size) / count;
    let mut all: Vec<Rows> = (0..blocks.len())
        .map(|k| Rows::new(&blocks[k], &at.t[k], &mut at.y[k], start, problem.usual_multiplier, caps[k]))
        .collect();
    let pairs = all
        .iter()
        .flat_map(|rows| &rows.sides)
        .flat_map(|side| &side.multiplier)
        .filter(|&&p| p > 0.0)
        .count()
        .max(1) as f64;

    let (mut infeasibility, mut short_steps, mut solved) = (1.0, 0, false);
    for _ in 0..STEPS {
        let total: f64 = all
            .iter_mut()
            .flat_map(Rows::bounded_sides)
            .map(|side| crate::matrix::vector::dot(&side.slack, &side.multiplier))
            .sum();
        let goal = (accuracy * (outside + size(at))).max(DEEPEST * start * pairs);
        log::trace!(
            "interior: complementarity {total:.1e} for a goal of {goal:.1e}, infeasibility {infeasibility:.1e}"
        );
        solved = total <= goal && infeasibility * start * pairs <= goal;
        if solved || short_steps >= 5 || !total.is_finite() || !run.polish_step() {
            break;
        }
        let mu = (total / pairs).max(DEEPEST * start);
        let weights: Vec<Vec<f64>> = all.iter().map(|rows| rows.weights(mu)).collect();
        problem.normal.factor(weights.clone(), Vec::from_iter(problem.null.clone()));

        // The predictor aims at μ = 0, and how far it gets sets the corrector's target.
        let mut target = 0.0;
        for corrector in [false, true] {
            let mut dy: Vec<Vec<f64>> =
                (0..all.len()).map(|k| all[k].own_step(&at.t[k], &at.y[k], &weights[k], target)).collect();
            let moved: Vec<Vec<f64>> = dy
                .iter()
                .zip(&at.y)
                .map(|(dy, y)| crate::matrix::vector::zip(dy, y, |dy, y| y + dy))
                .collect();
            let direction = problem.normal.solve(scaled(-1.0, &problem.gradient(&at.step, &moved)), 0.0);
            let s = problem.products(&direction);
            let mut steepest = 0.0f64;
            for k in 0..all.len() {
                dy[k]
                    .iter_mut()
                    .zip(weights[k].iter().zip(&s[k]))
                    .for_each(|(dy, (weight, s))| *dy += weight * s);
                for side in all[k].bounded_sides() {
                    for (i, &dy) in dy[k].iter().enumerate() {
                        let (slack, multiplier) = side.steps(i, target, dy);
                        steepest = steepest.max(-slack / side.slack[i]).max(-multiplier / side.multiplier[i]);
                    }
                }
            }
            let alpha = (if corrector { TO_BOUNDARY } else { 1.0 } / steepest).min(1.0);
            let mut reached = 0.0;
            for (rows, dy) in all.iter_mut().zip(&dy) {
                for side in rows.bounded_sides() {
                    for (i, &dy) in dy.iter().enumerate() {
                        let (slack, multiplier) = side.steps(i, target, dy);
                        let next = (side.slack[i] + alpha * slack, side.multiplier[i] + alpha * multiplier);
                        reached += next.0 * next.1;
                        side.curvature[i] = if corrector { 0.0 } else { alpha * slack * multiplier };
                        if corrector {
                            (side.slack[i], side.multiplier[i]) = next;
                        }
                    }
                }
            }
            target = mu * (reached / total.max(f64::MIN_POSITIVE)).powi(3).min(1.0);
            if corrector {
                at.advance(alpha, &direction, &s);
                at.y.iter_mut().zip(&dy).for_each(|(y, dy)| add_scaled(y, alpha, dy));
                infeasibility *= 1.0 - alpha;
                short_steps = if alpha < 1e-4 { short_steps + 1 } else { 0 };
            }
        }
    }
    all.iter()
        .zip(&blocks)
        .zip(&mut at.y)
        .for_each(|((rows, block), y)| leave_interior(rows, block, y, problem.rho));
    solved
}

/// Puts y on each bound whose multiplier outweighs its slack.
fn leave_interior(rows: &Rows, block: &Block, y: &mut [f64], rho: f64) {
    for (i, y) in y.iter_mut().enumerate() {
        let term = term(block, i);
        // Slacks and multipliers are compared in the block's units, but no slack that is much of the box is given up.
        let is_active = |side: &Side| {
            side.slack[i]
                < (rho * block.scale[i].powi(2) * side.multiplier[i]).min(1e-3 * (term.hi - term.lo))
        };
        *y = rows
            .sides
            .iter()
            .zip([term.hi, term.lo])
            .find(|(side, _)| is_active(side))
            .map_or(term.project(*y), |(_, bound)| bound);
    }
}
