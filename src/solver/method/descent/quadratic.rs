//! Minimises a quadratic model and its penalty, by block coordinate descent.
//!
//! Once the sweeps have cost as much as a factor of the support would, Newton's steps on the support take over. Groups
//! and sparse columns have no such factor, and take Newton's steps within the span of their last sweeps instead.

use std::ops::Range;

use nalgebra::{DMatrix, DVector};

use super::columns::Columns;
use super::support::Support;
use crate::host::vectorized;
use crate::matrix::vector::{add_scaled, dot, norm, reciprocal, zip};
use crate::watch::{Stoppable, Watch};

/// Beyond this many sweeps the model is too ill-conditioned for this method.
const SWEEPS: usize = 600;
/// The blocks that are zero are looked at once in this many sweeps, until the others have settled.
const ZEROS_EVERY: usize = 3;
/// Steps that an extrapolation combines.
const MEMORY: usize = 5;
/// Shares of an extrapolation that are tried, since it takes no account of the kinks.
const SHARES: [f64; 3] = [1.0, 0.4, 0.15];

/// A u, or a change in it, with its trace.
type Traced = (Vec<f64>, Vec<f64>);

/// Working columns under the penalty radius·‖u‖₂.
pub(super) struct Penalised {
    pub columns: Range<usize>,
    pub radius: f64,
    pub nonnegative: bool,
    /// A bound on the curvature within the block.
    pub lipschitz: f64,
}

impl Penalised {
    /// A proximal step from u, with the penalty times `factor`: to `next` times the share that is returned first.
    /// The second is the error in the gradient, measured in the radius or else in the `least`.
    #[inline(always)]
    pub fn step(
        &self,
        u: &[f64],
        slope: impl Fn(usize) -> f64,
        (factor, least): (f64, f64),
        next: &mut Vec<f64>,
    ) -> (f64, f64) {
        next.clear();
        for j in self.columns.clone() {
            let free = u[j] - slope(j) / self.lipschitz;
            next.push(if self.nonnegative { free.max(0.0) } else { free });
        }
        let length = next.iter().map(|u| u * u).sum::<f64>().sqrt();
        let kept = (1.0 - factor * self.radius / (self.lipschitz * length)).max(0.0);
        let moved: f64 = next.iter().zip(&u[self.columns.clone()]).map(|(w, u)| (kept * w - u).powi(2)).sum();
        (kept, self.lipschitz * moved.sqrt() / (factor * self.radius.max(least)))
    }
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
                    let columns = block.columns.clone();
                    if block.lipschitz == 0.0 || self.u[columns.clone()].iter().all(|&u| u == 0.0) != zero {
                        continue;
                    }
                    if let Some(&following) = order.get(turn + 1) {
                        self.columns.expect(self.blocks[following].columns.start);
                    }
                    let (kept, error) = block.step(
                        &self.u,
                        #[inline(always)]
                        |j| self.slope(j),
                        (self.factor, self.least_radius),
                        &mut next,
                    );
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

    /// The objective at u, less that at the present point, which has these slopes. H adds `energy`/2 on the way.
    fn change_to(&self, u: &[f64], slopes: &[f64], energy: f64) -> f64 {
        let (step, sum) = (zip(u, &self.u, |new, old| new - old), zip(u, &self.u, |new, old| new + old));
        let ridge = dot(&zip(self.ridge, &step, |ridge, step| ridge * step), &step);
        let penalty = |Penalised { columns, radius, nonnegative, .. }: &Penalised| {
            let (new, old) = (&u[columns.clone()], &self.u[columns.clone()]);
            match dot(&step[columns.clone()], &sum[columns.clone()]) {
                _ if *nonnegative && new.iter().any(|&u| u < 0.0) => f64::INFINITY,
                0.0 => 0.0,
                squares => radius * squares / (norm(new) + norm(old)),
            }
        };
        dot(slopes, &step)
            + 0.5 * (energy + ridge)
            + self.factor * self.blocks.iter().map(penalty).sum::<f64>()
    }

    /// The objective's gradient and Hessian along some steps, with the penalty taken to be smooth.
    fn derivatives_along(&self, steps: &[Traced], slopes: &[f64]) -> (DVector<f64>, DMatrix<f64>) {
        // The penalty's own slopes; and the curvature that it adds across each block.
        let (mut slopes, mut bends) = (slopes.to_vec(), self.ridge.to_vec());
        let mut outwards = Vec::new();
        for Penalised { columns, radius, .. } in self.blocks {
            let bend = self.factor * radius * reciprocal(norm(&self.u[columns.clone()]));
            columns.clone().for_each(|j| slopes[j] += bend * self.u[j]);
            if columns.len() > 1 && bend > 0.0 {
                let (u, root) = (&self.u[columns.clone()], bend.sqrt() / norm(&self.u[columns.clone()]));
                columns.clone().for_each(|j| bends[j] += bend);
                outwards
                    .push(DVector::from_fn(steps.len(), |k, _| root * dot(u, &steps[k].0[columns.clone()])));
            }
        }
        let energy = |(step, own): &Traced, trace: &[f64]| self.columns.energy((step, own), trace);
        let gradient = DVector::from_fn(steps.len(), |k, _| dot(&slopes, &steps[k].0));
        let mut hessian = DMatrix::zeros(steps.len(), steps.len());
        for (k, step) in steps.iter().enumerate() {
            let bent = zip(&bends, &step.0, |bend, step| bend * step);
            (k..steps.len())
                .for_each(|l| hessian[(l, k)] = energy(step, &steps[l].1) + dot(&bent, &steps[l].0));
            hessian[(k, k)] *= 1.0 + 1e-8;
        }
        (gradient, outwards.iter().fold(hessian, |hessian, along| hessian - along * along.transpose()))
    }

    /// Moves to the lowest point in the span of the steps between some points, or part of the way; if that is lower.
    fn extrapolate(&mut self, points: &[Traced]) {
        let less = |new: &[f64], old: &[f64]| zip(new, old, |new, old| new - old);
        let steps = Vec::from_iter(
            points.windows(2).map(|two| (less(&two[1].0, &two[0].0), less(&two[1].1, &two[0].1))),
        );
        // The steps' traces have the rounding of the whole trace. That will do for curvatures, but would drown the slopes.
        let mut slopes = self.columns.responses(&self.trace);
        (0..slopes.len()).for_each(|j| slopes[j] += self.gradient[j] + self.ridge[j] * self.u[j]);
        let (gradient, hessian) = self.derivatives_along(&steps, &slopes);
        let Some(lengths) = hessian.cholesky().map(|factor| factor.solve(&-gradient)) else { return };
        let (mut step, mut trace) = (vec![0.0; self.u.len()], vec![0.0; self.trace.len()]);
        for (own, &length) in steps.iter().zip(&lengths) {
            add_scaled(&mut step, length, &own.0);
            add_scaled(&mut trace, length, &own.1);
        }
        let energy = self.columns.energy((&step, &trace), &trace).max(0.0);
        let lower = SHARES.iter().find_map(|share| {
            let u = zip(&self.u, &step, |u, step| u + share * step);
            (self.change_to(&u, &slopes, share * share * energy) < 0.0).then_some(u)
        });
        vectorized(
            #[inline(always)]
            || lower.iter().flatten().enumerate().for_each(|(j, &value)| self.set(j, value)),
        );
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
            // Sparse columns are often all positively correlated, as words are, and then a fixed order is far slower.
            if self.columns.gram().is_none() {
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
            points.push((self.u.clone(), self.trace.clone()));
            if points.len() > MEMORY {
                self.extrapolate(&points);
                // The next span keeps this step, which holds the slowest direction.
                points.drain(..MEMORY);
            }
        }
        Ok(false)
    }
}
