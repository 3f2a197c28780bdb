//! A quadratic model of the loss with its penalty, and one sweep of block coordinate descent over it.

use std::ops::Range;

use super::columns::Columns;
use crate::host::vectorized;
use crate::problem::Interval;

/// A block whose error is below this share of the goal is left alone, which spares the update of the trace.
const NEGLIGIBLE_ERROR: f64 = 0.1;

/// Those that a sweep visits.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Blocks {
    Zero,
    Nonzero,
}

/// Working columns under the penalty radius·‖u‖₂.
pub(super) struct Penalised {
    pub columns: Range<usize>,
    pub radius: f64,
    /// A bound on the curvature within the block.
    pub lipschitz: f64,
}

impl Penalised {
    /// A proximal step from u to `next`, with the penalty times `factor`. Returns the error in the gradient, measured in
    /// the radius or else in the `least`.
    ///
    /// Cutting off wrong signs, shrinking, and cutting off at the bounds is the prox of one column under any bounds, and
    /// of a group under bounds on the signs alone.
    #[inline(always)]
    pub fn step(
        &self,
        u: &[f64],
        bounds: &[Interval],
        slope: impl Fn(usize) -> f64,
        factor: f64,
        least: f64,
        next: &mut Vec<f64>,
    ) -> f64 {
        next.clear();
        for j in self.columns.clone() {
            let free = u[j] - slope(j) / self.lipschitz;
            let Interval { low, high } = bounds[j].signs();
            // Unlike a clamp, this hands on a NaN.
            next.push(if free < low || free > high { 0.0 } else { free });
        }
        let length = next.iter().map(|u| u * u).sum::<f64>().sqrt();
        let kept = (1.0 - factor * self.radius / (self.lipschitz * length)).max(0.0);
        let mut moved = 0.0;
        for (next, j) in next.iter_mut().zip(self.columns.clone()) {
            *next = (kept * *next).clamp(bounds[j].low, bounds[j].high);
            moved += (*next - u[j]).powi(2);
        }
        self.lipschitz * moved.sqrt() / (factor * self.radius.max(least))
    }
}

/// minimise gradientᵀΔ + ΔᵀHΔ/2 + Σ ridgeⱼ·uⱼ²/2 + factor·Σ radius·‖u_block‖, within the bounds, where Δ is the change in u
pub(super) struct Quadratic<'q> {
    pub columns: &'q Columns,
    pub blocks: &'q [Penalised],
    pub ridge: &'q [f64],
    pub bounds: &'q [Interval],
    pub factor: f64,
    /// Errors in the gradient are measured in a block's radius, or in this if it has none.
    pub least_radius: f64,
    pub gradient: &'q [f64],
    pub u: Vec<f64>,
    pub trace: Vec<f64>,
    /// Nominal seconds that have not been reported yet.
    pub spent: f64,
}

impl Quadratic<'_> {
    /// Of all but the penalty.
    #[inline(always)]
    pub fn slope(&self, j: usize) -> f64 {
        self.gradient[j] + self.columns.response(j, &self.trace) + self.ridge[j] * self.u[j]
    }

    /// Whether a coefficient is neither at 0 nor on a bound.
    #[inline(always)]
    pub fn is_between_kinks(&self, j: usize) -> bool {
        let u = self.u[j];
        u != 0.0 && self.bounds[j].low < u && u < self.bounds[j].high
    }

    #[inline(always)]
    pub fn set(&mut self, j: usize, value: f64) {
        let change = value - self.u[j];
        self.u[j] = value;
        if change != 0.0 {
            self.spent += self.columns.advance(j, change, &mut self.trace);
        }
    }

    #[inline(always)]
    pub fn set_all(&mut self, u: &[f64]) {
        for (j, &value) in u.iter().enumerate() {
            self.set(j, value);
        }
    }

    /// A proximal step on each of some blocks. Returns the largest relative error in the gradient that it met.
    pub fn sweep(&mut self, order: &[usize], visited: Blocks, goal: f64) -> f64 {
        let visits_zeros = visited == Blocks::Zero;
        let mut worst = 0.0f64;
        let mut next = Vec::new();
        vectorized(
            #[inline(always)]
            || {
                for (turn, block) in order.iter().map(|&k| &self.blocks[k]).enumerate() {
                    let columns = block.columns.clone();
                    let is_zero = self.u[columns.clone()].iter().all(|&u| u == 0.0);
                    if block.lipschitz == 0.0 || is_zero != visits_zeros {
                        continue;
                    }
                    if let Some(&following) = order.get(turn + 1) {
                        self.columns.expect(self.blocks[following].columns.start);
                    }
                    let error = block.step(
                        &self.u,
                        self.bounds,
                        #[inline(always)]
                        |j| self.slope(j),
                        self.factor,
                        self.least_radius,
                        &mut next,
                    );
                    worst = worst.max(error);
                    if error > NEGLIGIBLE_ERROR * goal || next.iter().all(|&u| u == 0.0) {
                        for (j, &u) in columns.zip(&next) {
                            self.set(j, u);
                        }
                    }
                }
            },
        );
        worst
    }
}
