//! Mehrotra's primal-dual interior-point method, for scalar terms.
//!
//! It needs a few dozen factors however poor the start and however degenerate the problem, which suits
//! the cases where Newton's method would change the active set a row at a time. With multipliers p and q
//! for the bounds on y, it follows
//!
//! t − γy − p + q = 0,   p·(hi − y) = μ,   q·(y − lo) = μ,   gradient = 0.

use super::reduced::{Position, Reduced};
use crate::host::vectorized;
use crate::matrix::vector::{add_scaled, dot, scaled, tabulate, zip};
use crate::problem::{Block, Term, clamp};
use crate::solver::run::Run;

const STEPS: usize = 120;
/// A step goes this share of the way to the boundary.
const TO_BOUNDARY: f64 = 0.995;
/// In a bold step, a multiplier keeps at least this share of its value.
const LEAST_KEPT: f64 = 0.01;
/// Bold steps may go on this many times after the complementarity has reached its goal.
const OVERTIME: usize = 6;
/// No product of a slack and its multiplier starts above this many times the mean.
const START_SPREAD: f64 = 10.0;
/// An equality has no bounds to keep y finite, so it is softened as if y had this many times its usual size for room.
const EQUALITY_ROOM: f64 = 100.0;
/// The products of slacks and multipliers cannot usefully fall below this share of their first sum.
const DEEPEST: f64 = 1e-19;

/// With a weight this far above ρ, the rounding in K·dx swamps the step in y, so each solve is refined.
const STIFF: f64 = 1e18;

/// One bound of each row of a block. An infinite bound has slack 1 and multiplier 0, and never moves.
struct Side {
    /// +1 for the upper bound, −1 for the lower.
    sign: f64,
    /// See [`Manner::bold`].
    bold: bool,
    slack: Vec<f64>,
    /// 1/slack where there is a bound, and 0 elsewhere.
    nearness: Vec<f64>,
    multiplier: Vec<f64>,
    /// The latest step in the multiplier.
    step: Vec<f64>,
    /// The product of the predictor's steps in the slack and the multiplier, which the corrector cancels.
    curvature: Vec<f64>,
}

impl Side {
    /// Finds the multipliers' steps that go with `dy`. Returns the largest share by which anything that
    /// limits the step would shrink.
    fn follow(&mut self, dy: &[f64], target: f64) -> f64 {
        let (sign, bold, m) = (self.sign, self.bold, dy.len());
        let (nearness, multiplier, curvature, step) =
            (&self.nearness[..m], &self.multiplier[..m], &self.curvature[..m], &mut self.step[..m]);
        // Positive floats order as their bits do, and an integer maximum vectorizes.
        f64::from_bits(vectorized(
            #[inline(always)]
            || {
                let mut steepest = 0;
                for i in 0..m {
                    let (p, shrinking) = (multiplier[i], sign * dy[i] * nearness[i]);
                    let full = (target - curvature[i]) * nearness[i] + p * (shrinking - 1.0);
                    step[i] = full;
                    let bits =
                        (shrinking.to_bits() as i64).max(if bold { 0 } else { (-full / p).to_bits() as i64 });
                    steepest = steepest.max(if p > 0.0 { bits } else { 0 });
                }
                steepest as u64
            },
        ))
    }

    /// Where a multiplier and its step lead, when the slacks go `alpha` of their way.
    fn mover(&self, alpha: f64) -> impl Fn(f64, f64) -> f64 + use<> {
        let (length, kept) = if self.bold { (alpha.midpoint(1.0), LEAST_KEPT) } else { (alpha, 0.0) };
        move |multiplier, step| clamp(multiplier + length * step, kept * multiplier, f64::INFINITY)
    }

    /// Keeps the predictor's second-order term, and returns the complementarity that the predictor reaches.
    fn predict(&mut self, dy: &[f64], alpha: f64) -> f64 {
        let (share, moved, m) = (if self.bold { 1.0 } else { alpha }, self.mover(alpha), dy.len());
        let (sign, step, curvature) = (self.sign, &self.step[..m], &mut self.curvature[..m]);
        let (slack, multiplier) = (&self.slack[..m], &self.multiplier[..m]);
        let mut reached = 0.0;
        for i in 0..m {
            curvature[i] = -share * sign * dy[i] * step[i];
            reached += (slack[i] - alpha * sign * dy[i]) * moved(multiplier[i], step[i]);
        }
        reached
    }

    fn advance(&mut self, dy: &[f64], alpha: f64) {
        let (factor, moved, m) = (alpha * self.sign, self.mover(alpha), dy.len());
        let (slack, nearness, multiplier) =
            (&mut self.slack[..m], &mut self.nearness[..m], &mut self.multiplier[..m]);
        let (step, curvature) = (&self.step[..m], &mut self.curvature[..m]);
        vectorized(
            #[inline(always)]
            || {
                for i in 0..m {
                    let bounded = if multiplier[i] > 0.0 { 1.0 } else { 0.0 };
                    let left = slack[i] - bounded * factor * dy[i];
                    (slack[i], nearness[i], curvature[i]) = (left, bounded / left, 0.0);
                    multiplier[i] = moved(multiplier[i], step[i]);
                }
            },
        );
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
    fn new(block: &Block, t: &[f64], y: &mut [f64], [mu, usual, cap]: [f64; 3], bold: bool) -> Self {
        let m = y.len();
        let side = |sign| Side {
            sign,
            bold,
            slack: vec![1.0; m],
            nearness: vec![0.0; m],
            multiplier: vec![0.0; m],
            step: vec![0.0; m],
            curvature: vec![0.0; m],
        };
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
        rows.bounded_sides().iter_mut().for_each(|side| side.advance(y, 0.0));
        rows
    }

    /// D in dy = D·(K·dx + r).
    fn weights(&self, mu: f64) -> Vec<f64> {
        let m = self.gamma.len();
        let (gamma, softness) = (&self.gamma[..m], &self.softness[..m]);
        let [hi, lo] = self.sides.each_ref().map(|side| (&side.multiplier[..m], &side.nearness[..m]));
        tabulate(m, move |i| (gamma[i] + mu * softness[i] + hi.0[i] * hi.1[i] + lo.0[i] * lo.1[i]).recip())
    }

    /// D·r, the step in y if x did not move.
    fn own_step(&self, t: &[f64], y: &[f64], weights: &[f64], target: f64) -> Vec<f64> {
        let m = t.len();
        let (y, weights, gamma) = (&y[..m], &weights[..m], &self.gamma[..m]);
        let [hi, lo] = self.sides.each_ref().map(|side| (&side.curvature[..m], &side.nearness[..m]));
        let r = move |i: usize| {
            t[i] - gamma[i] * y[i] + (hi.0[i] - target) * hi.1[i] - (lo.0[i] - target) * lo.1[i]
        };
        tabulate(m, move |i| weights[i] * r(i))
    }

    fn bounded_sides(&mut self) -> &mut [Side] {
        if self.bounded { &mut self.sides } else { &mut [] }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Manner {
    /// The complementarity to reach, relative to the objective.
    pub accuracy: f64,
    /// Whether very large weights get the stiff form of the factor.
    pub may_stiffen: bool,
    /// Among many rows some multiplier always blocks the step early. A bold step is limited by the slacks alone,
    /// and each multiplier goes half of the remaining way further, or as far as it can. This saves a third of the steps.
    pub bold: bool,
}

/// Solves the problem, and says whether it reached the accuracy.
pub(super) fn interior(problem: &mut Reduced, at: &mut Position, manner: Manner, run: &mut Run) -> bool {
    let blocks = problem.blocks.clone();
    let caps: Vec<f64> =
        (0..blocks.len()).map(|k| if problem.has_data(k) { problem.cap } else { f64::INFINITY }).collect();
    let size = |at: &Position| -> f64 {
        let block = |k: usize| zip(&at.y[k], &at.t[k], |y, t| y.abs() * clamp(t.abs(), 0.0, caps[k]));
        (0..blocks.len()).map(|k| block(k).iter().sum::<f64>()).sum()
    };
    // The objective is these rows' size, plus that of the rest, which is smooth.
    let rest = (problem.size - size(at)).max(0.0);
    let objective = |problem: &Reduced, at: &Position| {
        size(at) + (rest + problem.smooth_change(&at.step)).max(1e-10 * rest)
    };
    // The start is as far from the boundary as it is from the solution.
    let imbalance = zip(&problem.gradient(&at.step, &at.y), &problem.column_scale, |g, scale| g * scale);
    let distance =
        if blocks.first().is_some_and(|data| problem.has_data(0) && data.rows() == problem.data_rows) {
            problem.size
        } else {
            (size(at) + dot(&imbalance, &imbalance) / problem.rho).clamp(1e-6 * problem.size, problem.size)
        };
    let start = distance / blocks.iter().map(Block::rows).sum::<usize>().max(1) as f64;
    let mut all: Vec<Rows> = (0..blocks.len())
        .map(|k| {
            Rows::new(
                &blocks[k],
                &at.t[k],
                &mut at.y[k],
                [start, problem.usual_multiplier, caps[k]],
                manner.bold,
            )
        })
        .collect();
    let pairs = all
        .iter()
        .flat_map(|rows| &rows.sides)
        .flat_map(|side| &side.multiplier)
        .filter(|&&p| p > 0.0)
        .count()
        .max(1) as f64;

    let (mut infeasibility, mut short_steps, mut overtime, mut solved) = (1.0, 0, 0, false);
    for _ in 0..STEPS {
        let total: f64 =
            all.iter_mut().flat_map(Rows::bounded_sides).map(|side| dot(&side.slack, &side.multiplier)).sum();
        let goal = (manner.accuracy * objective(problem, at)).max(DEEPEST * start * pairs);
        log::trace!(
            "interior: complementarity {total:.1e} for a goal of {goal:.1e}, infeasibility {infeasibility:.1e}"
        );
        solved = total <= goal && infeasibility * start * pairs <= goal;
        // Bold multipliers stray from the t that they stand for, so their complementarity can understate the gap.
        let gap = || blocks.iter().zip(at.t.iter().zip(&at.y)).map(|(block, (t, y))| block.terms.gap(t, y));
        let premature = solved && manner.bold && overtime < OVERTIME && gap().sum::<f64>() > goal;
        overtime += usize::from(premature);
        if (solved && !premature) || short_steps >= 5 || !total.is_finite() || !run.polish_step() {
            break;
        }
        let mu = (total / pairs).max(DEEPEST * start);
        let weights: Vec<Vec<f64>> = all.iter().map(|rows| rows.weights(mu)).collect();
        let limit = STIFF * problem.rho;
        problem.normal.stiff = manner.may_stiffen
            && blocks.iter().zip(&weights).any(|(block, weights)| {
                weights.iter().zip(&*block.scale).any(|(weight, scale)| *weight > limit * scale * scale)
            });
        problem.normal.factor(weights.clone(), Vec::from_iter(problem.null.clone()));

        // The predictor aims at μ = 0, and how far it gets sets the corrector's target.
        let mut target = 0.0;
        for corrector in [false, true] {
            let mut dy: Vec<Vec<f64>> =
                (0..all.len()).map(|k| all[k].own_step(&at.t[k], &at.y[k], &weights[k], target)).collect();
            let (direction, s) = balance(problem, at, &mut dy);
            let mut steepest = 0.0f64;
            for (rows, dy) in all.iter_mut().zip(&dy) {
                rows.bounded_sides()
                    .iter_mut()
                    .for_each(|side| steepest = steepest.max(side.follow(dy, target)));
            }
            let alpha = (if corrector { TO_BOUNDARY } else { 1.0 } / steepest).min(1.0);
            let sides = all
                .iter_mut()
                .zip(&dy)
                .flat_map(|(rows, dy)| rows.bounded_sides().iter_mut().map(move |side| (side, dy)));
            if corrector {
                sides.for_each(|(side, dy)| side.advance(dy, alpha));
                at.advance(alpha, &direction, &s);
                at.y.iter_mut().zip(&dy).for_each(|(y, dy)| add_scaled(y, alpha, dy));
                infeasibility *= 1.0 - alpha;
                short_steps = if alpha < 1e-4 { short_steps + 1 } else { 0 };
            } else {
                let reached: f64 = sides.map(|(side, dy)| side.predict(dy, alpha)).sum();
                target = mu * (reached / total.max(f64::MIN_POSITIVE)).powi(3).clamp(0.0, 1.0);
            }
        }
    }
    all.iter()
        .zip(&blocks)
        .zip(&mut at.y)
        .for_each(|((rows, block), y)| leave_interior(rows, block, y, problem.rho));
    solved
}

/// Finds the step in x, and its products, for which the gradient vanishes; and adds its effect to `dy`.
fn balance(problem: &Reduced, at: &Position, dy: &mut [Vec<f64>]) -> (Vec<f64>, Vec<Vec<f64>>) {
    let mut pass = |step: &[f64]| {
        let moved: Vec<Vec<f64>> = dy.iter().zip(&at.y).map(|(dy, y)| zip(dy, y, |dy, y| y + dy)).collect();
        let (direction, s, responses) =
            problem.normal.solve_with_responses(scaled(-1.0, &problem.gradient(step, &moved)));
        dy.iter_mut().zip(responses).for_each(|(dy, response)| add_scaled(dy, 1.0, &response));
        (direction, s)
    };
    let (mut direction, mut s) = pass(&at.step);
    if problem.normal.stiff {
        let (more, products) = pass(&zip(&at.step, &direction, |step, direction| step + direction));
        add_scaled(&mut direction, 1.0, &more);
        s.iter_mut().zip(&products).for_each(|(s, products)| add_scaled(s, 1.0, products));
    }
    (direction, s)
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
