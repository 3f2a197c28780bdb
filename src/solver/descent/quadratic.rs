//! Minimises a quadratic model and its penalty, by block coordinate descent.
//!
//! Once the sweeps have cost as much as a factor of the support would, Newton's steps on the support take over. Groups
//! and sparse columns have no such factor, and extrapolate instead (Anderson; Bertrand and Massias, arXiv 2011.10065).

use std::ops::Range;

use nalgebra::{DMatrix, DVector};

use super::columns::Columns;
use super::support::Support;
use crate::host::vectorized;
use crate::matrix::vector::{add_scaled, dot, norm, zip};
use crate::watch::{Stoppable, Watch};

/// Beyond this many sweeps the model is too ill-conditioned for this method.
const SWEEPS: usize = 600;
/// The blocks that are zero are looked at once in this many sweeps, until the others have settled.
const ZEROS_EVERY: usize = 3;
/// Steps that an extrapolation combines.
const MEMORY: usize = 5;
/// Sparse columns are often all positively correlated, as words are, and then a fixed order is far slower than a random
/// one. So many sweeps each have their own; later ones keep theirs until they are extrapolated.
const SHUFFLED: usize = 30;

/// Working columns under the penalty radius·‖u‖₂.
pub(super) struct Penalised {
    pub columns: Range<usize>,
    pub radius: f64,
    pub nonnegative: bool,
    /// A bound on the curvature within the block.
    pub lipschitz: f64,
}

/// minimise gradientᵀΔ + ΔᵀHΔ/2 + Σ ridgeⱼ·uⱼ²/2 + factor·Σ radius·‖u_block‖, where Δ is the change in u
pub(super) struct Quadratic<'q> {
    pub columns: &'q Columns,
    pub blocks: &'q [Penalised],
    pub ridge: &'q [f64],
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

    #[inline(always)]
    pub fn set(&mut self, j: usize, value: f64) {
        let change = value - std::mem::replace(&mut self.u[j], value);
        if change != 0.0 {
            self.spent += self.columns.advance(j, change, &mut self.trace);
        }
    }

    /// A proximal step on each block that is `zero`, or on each that is not. Returns the largest relative error in the
    /// gradient that it met, and leaves alone the blocks where that is far below the `goal`.
    fn sweep(&mut self, order: &[usize], zero: bool, goal: f64) -> f64 {
        let (mut worst, mut next) = (0.0f64, Vec::new());
        vectorized(
            #[inline(always)]
            || {
                for (turn, block) in order.iter().map(|&k| &self.blocks[k]).enumerate() {
                    let (columns, radius) = (block.columns.clone(), self.factor * block.radius);
                    if block.lipschitz == 0.0 || self.u[columns.clone()].iter().all(|&u| u == 0.0) != zero {
                        continue;
                    }
                    order.get(turn + 1).inspect(|&&k| self.columns.expect(self.blocks[k].columns.start));
                    next.clear();
                    for j in columns.clone() {
                        let free = self.u[j] - self.slope(j) / block.lipschitz;
                        next.push(if block.nonnegative { free.max(0.0) } else { free });
                    }
                    let length = next.iter().map(|u| u * u).sum::<f64>().sqrt();
                    let kept = (1.0 - radius / (block.lipschitz * length)).max(0.0);
                    let moved: f64 =
                        next.iter().zip(&self.u[columns.clone()]).map(|(w, u)| (kept * w - u).powi(2)).sum();
                    let error = block.lipschitz * moved.sqrt() / radius.max(self.factor * self.least_radius);
                    worst = worst.max(error);
                    if error > 0.1 * goal || kept == 0.0 {
                        for (j, w) in columns.zip(&next) {
                            self.set(j, kept * w);
                        }
                    }
                }
            },
        );
        worst
    }

    /// The objective at u, less that at the present point.
    fn change_to(&self, u: &[f64], trace: &[f64]) -> f64 {
        let step = zip(u, &self.u, |new, old| new - old);
        let (sum, traces) =
            (zip(u, &self.u, |new, old| new + old), zip(trace, &self.trace, |new, old| new + old));
        let energy = match self.columns.gram() {
            Some(_) => dot(&step, &traces),
            None => dot(&zip(trace, &self.trace, |new, old| new - old), &traces),
        };
        let ridge = dot(&zip(self.ridge, &sum, |ridge, sum| ridge * sum), &step);
        let penalty = |Penalised { columns, radius, nonnegative, .. }: &Penalised| {
            let (new, old) = (&u[columns.clone()], &self.u[columns.clone()]);
            match dot(&step[columns.clone()], &sum[columns.clone()]) {
                _ if *nonnegative && new.iter().any(|&u| u < 0.0) => f64::INFINITY,
                0.0 => 0.0,
                squares => radius * squares / (norm(new) + norm(old)),
            }
        };
        dot(self.gradient, &step)
            + 0.5 * (energy + ridge)
            + self.factor * self.blocks.iter().map(penalty).sum::<f64>()
    }

    /// Moves to the combination of some points, each with its trace, whose steps cancel best; if that is lower.
    fn extrapolate(&mut self, points: &[(Vec<f64>, Vec<f64>)]) {
        let steps: Vec<Vec<f64>> =
            points.windows(2).map(|two| zip(&two[1].0, &two[0].0, |new, old| new - old)).collect();
        let products = DMatrix::from_fn(MEMORY, MEMORY, |i, j| {
            dot(&steps[i], &steps[j]) * (1.0 + 1e-10 * f64::from(i == j))
        });
        let Some(shares) = products.cholesky().map(|factor| factor.solve(&DVector::repeat(MEMORY, 1.0)))
        else {
            return;
        };
        let (mut u, mut trace) = (vec![0.0; self.u.len()], vec![0.0; self.trace.len()]);
        for (point, share) in points[1..].iter().zip(&(&shares / shares.sum())) {
            add_scaled(&mut u, *share, &point.0);
            add_scaled(&mut trace, *share, &point.1);
        }
        if self.change_to(&u, &trace) < 0.0 {
            (self.u, self.trace) = (u, trace);
        }
    }

    /// Says whether the gradient's relative errors came within the goal.
    pub fn minimise(
        &mut self,
        goal: f64,
        mut support: Option<&mut Support>,
        watch: &Watch,
    ) -> Stoppable<bool> {
        let (mut credit, mut points) = (0.0, Vec::new());
        let (mut order, mut random) = (Vec::from_iter(0..self.blocks.len()), fastrand::Rng::with_seed(0));

        for turn in 0..SWEEPS {
            if self.columns.gram().is_none() && points.is_empty() {
                random.shuffle(&mut order);
            }
            let worst = if let Some(support) =
                support.as_deref_mut().filter(|support| support.cost(self) <= credit)
            {
                support.descend(self, watch)?;
                (credit, points) = (0.0, Vec::new());
                let entering = self.sweep(&order, true, goal);
                if entering > goal { entering } else { self.sweep(&order, false, goal) }
            } else {
                let moving = self.sweep(&order, false, goal);
                credit += self.spent;
                if moving > goal && turn % ZEROS_EVERY > 0 {
                    moving
                } else {
                    moving.max(self.sweep(&order, true, goal))
                }
            };
            watch.spend(std::mem::take(&mut self.spent))?;
            if worst <= goal {
                log::trace!("descent: {} sweeps of {} columns", turn + 1, self.u.len());
                return Ok(true);
            }
            if self.columns.gram().is_some() || turn >= SHUFFLED {
                points.push((self.u.clone(), self.trace.clone()));
            }
            if points.len() > MEMORY {
                self.extrapolate(&std::mem::take(&mut points));
            }
        }
        Ok(false)
    }
}
