//! Mehrotra's predictor-corrector step (SIAM J. Optim. 2, 1992), and the bounds on y that it keeps clear of.
//!
//! With multipliers p and q for lo ≤ y ≤ hi, the central path is
//!
//! t − γy − p + q = 0,   p·(hi − y) = μ,   q·(y − lo) = μ,   gradient = 0.
//!
//! Eliminating p and q from Newton's equations leaves dy = (t + K·dx − γy + centring)/(γ + stiffness) for each row.

use crate::host::vectorized;
use crate::matrix::vector::dot;
use crate::problem::{Term, clamp};
use crate::watch::Stoppable;

/// A step goes this share of the way to the boundary.
const TO_BOUNDARY: f64 = 0.995;
/// In a long step, a multiplier keeps at least this share of its value.
const LEAST_KEPT: f64 = 0.01;
/// A step that goes less than this share of the way makes no real progress, and a run of them is a jam.
const SHORT_STEP: f64 = 1e-4;

/// A point near the central path, whose normal equations have been factorized.
pub(crate) trait CentralPath {
    /// Finds Newton's direction towards μ = `target`. Returns the reciprocal of the step to the boundary.
    fn direction(&mut self, target: f64) -> Stoppable<f64>;

    /// Keeps that direction's second-order term for the next, and returns the complementarity after a step along it.
    fn predict(&mut self, alpha: f64) -> f64;

    fn advance(&mut self, alpha: f64);

    /// The predictor aims at μ = 0, and how far it gets sets the corrector's target. Returns the step's length.
    fn step(&mut self, complementarity: f64, mu: f64) -> Stoppable<f64> {
        let predictor_alpha = self.direction(0.0)?.recip().min(1.0);
        let predicted = self.predict(predictor_alpha);
        let centring = (predicted / complementarity.max(f64::MIN_POSITIVE)).powi(3);
        let steepness = self.direction(mu * clamp(centring, 0.0, 1.0))?;
        let alpha = (TO_BOUNDARY / steepness).min(1.0);
        self.advance(alpha);
        Ok(alpha)
    }
}

/// What the lengths of the steps so far say of the method.
pub(crate) struct StepRecord {
    /// The residual of the linear equations, of which a step of length α removes the share α.
    pub infeasibility: f64,
    /// The latest steps in a row that were shorter than [`SHORT_STEP`].
    short_steps: usize,
    /// So many of them are a jam.
    jam_length: usize,
}

impl StepRecord {
    pub fn new(infeasibility: f64, jam_length: usize) -> Self {
        StepRecord { infeasibility, short_steps: 0, jam_length }
    }

    pub fn record_step(&mut self, alpha: f64) {
        self.infeasibility *= 1.0 - alpha;
        self.short_steps = if alpha < SHORT_STEP { self.short_steps + 1 } else { 0 };
    }

    pub fn forget_short_steps(&mut self) {
        self.short_steps = 0;
    }

    /// Whether the method has jammed or overflowed, so that more steps would not help.
    pub fn is_stuck(&self, complementarity: f64) -> bool {
        self.short_steps >= self.jam_length || !complementarity.is_finite()
    }
}

/// What limits a step.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Steps {
    Plain,
    /// Among many rows some multiplier always blocks the step early. A long step is limited by the slacks alone, and
    /// each multiplier goes half of the remaining way further, or as far as it can. This saves a third of the steps.
    Long,
}

/// One bound of each row. An infinite bound has slack 1 and multiplier 0, and never moves.
pub(crate) struct Side {
    /// +1 for the upper bound, −1 for the lower.
    pub sign: f64,
    steps: Steps,
    pub slack: Vec<f64>,
    /// 1/slack where there is a bound, and 0 elsewhere.
    nearness: Vec<f64>,
    pub multiplier: Vec<f64>,
    /// The latest direction of the multiplier.
    change: Vec<f64>,
    /// The product of the predictor's changes in the slack and the multiplier, which the corrector cancels.
    second_order: Vec<f64>,
}

impl Side {
    fn new(sign: f64, rows: usize, steps: Steps) -> Self {
        Side {
            sign,
            steps,
            slack: vec![1.0; rows],
            nearness: vec![0.0; rows],
            multiplier: vec![0.0; rows],
            change: vec![0.0; rows],
            second_order: vec![0.0; rows],
        }
    }

    /// Gives a row this bound, or moves it.
    pub fn set(&mut self, row: usize, slack: f64, multiplier: f64) {
        self.slack[row] = slack;
        self.nearness[row] = slack.recip();
        self.multiplier[row] = multiplier;
    }

    fn follow(&mut self, dy: &[f64], target: f64) -> f64 {
        let m = dy.len();
        let sign = self.sign;
        let is_long = self.steps == Steps::Long;
        let nearness = &self.nearness[..m];
        let multiplier = &self.multiplier[..m];
        let second_order = &self.second_order[..m];
        let change = &mut self.change[..m];
        // Positive floats order as their bits do, and an integer maximum vectorizes.
        let steepest_bits = vectorized(
            #[inline(always)]
            || {
                let mut steepest = 0;
                for i in 0..m {
                    let p = multiplier[i];
                    let shrinking = sign * dy[i] * nearness[i];
                    let dp = (target - second_order[i]) * nearness[i] + p * (shrinking - 1.0);
                    change[i] = dp;
                    let of_slack = shrinking.to_bits() as i64;
                    let of_multiplier = if is_long { 0 } else { (-dp / p).to_bits() as i64 };
                    let of_row = of_slack.max(of_multiplier);
                    steepest = steepest.max(if p > 0.0 { of_row } else { 0 });
                }
                steepest as u64
            },
        );
        f64::from_bits(steepest_bits)
    }

    /// Where a multiplier and its direction lead, when the slacks go `alpha` of their way.
    fn mover(&self, alpha: f64) -> impl Fn(f64, f64) -> f64 + use<> {
        let is_long = self.steps == Steps::Long;
        let length = if is_long { alpha.midpoint(1.0) } else { alpha };
        let kept = if is_long { LEAST_KEPT } else { 0.0 };
        move |multiplier, change| clamp(multiplier + length * change, kept * multiplier, f64::INFINITY)
    }

    fn predict(&mut self, dy: &[f64], alpha: f64) -> f64 {
        let m = dy.len();
        let sign = self.sign;
        let share = if self.steps == Steps::Long { 1.0 } else { alpha };
        let moved = self.mover(alpha);
        let slack = &self.slack[..m];
        let multiplier = &self.multiplier[..m];
        let change = &self.change[..m];
        let second_order = &mut self.second_order[..m];
        let mut reached = 0.0;
        for i in 0..m {
            second_order[i] = -share * sign * dy[i] * change[i];
            reached += (slack[i] - alpha * sign * dy[i]) * moved(multiplier[i], change[i]);
        }
        reached
    }

    fn advance(&mut self, dy: &[f64], alpha: f64) {
        let m = dy.len();
        let factor = alpha * self.sign;
        let moved = self.mover(alpha);
        let slack = &mut self.slack[..m];
        let nearness = &mut self.nearness[..m];
        let multiplier = &mut self.multiplier[..m];
        let change = &self.change[..m];
        let second_order = &mut self.second_order[..m];
        vectorized(
            #[inline(always)]
            || {
                for i in 0..m {
                    let bounded = if multiplier[i] > 0.0 { 1.0 } else { 0.0 };
                    let left = slack[i] - bounded * factor * dy[i];
                    slack[i] = left;
                    nearness[i] = bounded / left;
                    second_order[i] = 0.0;
                    multiplier[i] = moved(multiplier[i], change[i]);
                }
            },
        );
    }
}

/// The bounds on the multipliers of a block's rows.
pub(crate) struct DualBounds {
    /// The upper ones and the lower ones.
    pub sides: [Side; 2],
    /// How many are finite.
    pub pairs: usize,
}

impl DualBounds {
    /// Rows with no bounds yet.
    pub fn new(rows: usize, steps: Steps) -> Self {
        DualBounds { sides: [1.0, -1.0].map(|sign| Side::new(sign, rows, steps)), pairs: 0 }
    }

    /// Each side, with a term's bound on that side.
    pub fn sides_of(&mut self, term: Term) -> impl Iterator<Item = (&mut Side, f64)> {
        self.sides.iter_mut().zip([term.hi, term.lo])
    }

    /// Counts a new row's finite bounds, and returns them with their sides, for the caller to [`Side::set`].
    pub fn add_row(&mut self, term: Term) -> impl Iterator<Item = (&mut Side, f64)> {
        self.pairs += usize::from(term.hi.is_finite()) + usize::from(term.lo.is_finite());
        self.sides_of(term).filter(|(_, bound)| bound.is_finite())
    }

    /// Both sides, or neither if no bound is finite.
    fn in_use(&mut self) -> &mut [Side] {
        if self.pairs > 0 { &mut self.sides } else { &mut [] }
    }

    pub fn complementarity(&self) -> f64 {
        let sides: &[Side] = if self.pairs > 0 { &self.sides } else { &[] };
        sides.iter().map(|side| dot(&side.slack, &side.multiplier)).sum()
    }

    /// p/(hi − y) + q/(y − lo), for each of the `m` rows.
    #[inline(always)]
    pub fn stiffness(&self, m: usize) -> impl Fn(usize) -> f64 + Copy {
        let [upper, lower] = &self.sides;
        let p = &upper.multiplier[..m];
        let q = &lower.multiplier[..m];
        let near_hi = &upper.nearness[..m];
        let near_lo = &lower.nearness[..m];
        move |i| p[i] * near_hi[i] + q[i] * near_lo[i]
    }

    /// μ/(y − lo) − μ/(hi − y) with its second-order correction, for each of the `m` rows.
    #[inline(always)]
    pub fn centring(&self, m: usize, target: f64) -> impl Fn(usize) -> f64 + Copy {
        let [upper, lower] = &self.sides;
        let second_hi = &upper.second_order[..m];
        let second_lo = &lower.second_order[..m];
        let near_hi = &upper.nearness[..m];
        let near_lo = &lower.nearness[..m];
        move |i| (second_hi[i] - target) * near_hi[i] - (second_lo[i] - target) * near_lo[i]
    }

    /// Finds the directions of p and q that go with `dy`. Returns the reciprocal of the step to the boundary.
    pub fn follow(&mut self, dy: &[f64], target: f64) -> f64 {
        let mut steepest = 0.0;
        for side in self.in_use() {
            steepest = side.follow(dy, target).max(steepest);
        }
        steepest
    }

    /// As [`CentralPath::predict`].
    pub fn predict(&mut self, dy: &[f64], alpha: f64) -> f64 {
        let mut complementarity = 0.0;
        for side in self.in_use() {
            complementarity += side.predict(dy, alpha);
        }
        complementarity
    }

    pub fn advance(&mut self, dy: &[f64], alpha: f64) {
        for side in self.in_use() {
            side.advance(dy, alpha);
        }
    }
}
