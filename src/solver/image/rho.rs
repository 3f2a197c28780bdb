//! The ρ of each block, in each stage of a cycle.
//!
//! A large ρ settles the image, and a small one settles the dual point: at any one ρ, a gap takes three to ten times the iterations that
//! the image does. So a cycle goes from well above the usual ρ to well below it, and ends where the certificate needs it.

use super::sample::BlockSample;
use crate::backend::MAX_BLOCKS;
use crate::backend::image::{ImageRule, SNAPSHOTS, Stage};
use crate::matrix::vector::{largest, magnitude};
use crate::problem::Role;
use crate::problem::image::{ImageMap, ImageObjective, ImageSummand};

/// For each stage of the first cycle, the factor on the ρ of the penalty and the bounds, and its iterations.
const STAGES: [(f64, f64); 4] = [(4.0, 25.0), (1.2, 15.0), (0.3, 15.0), (0.07, 20.0)];
/// Each cycle is this much longer than the last, so that the changes of ρ come ever more seldom.
const GROWTH: f64 = 1.2;
/// Stages after so many cycles end at a mean. Until then the last iterate is usually the better.
const PLAIN_CYCLES: i32 = 4;
/// Iterations at a guessed ρ, after which the rows show a better one.
const OPENING: usize = 20;
/// That guess takes the penalty's rows to be this share of the spread that its operator could give the image.
const ROUGHNESS: f64 = 0.07;
/// The data's ρ over its curvature, where the metric is exact.
const DATA_SHARE: f64 = 0.4;
/// The bounds weigh this much in the metric beside the heaviest other block, times the share of them that is active,
const BOUNDS_SHARE: f64 = 0.75;
/// and never less than this.
const LEAST_BOUNDS_SHARE: f64 = 1e-3;
/// No ρ changes by more than this factor from one cycle to the next,
const LARGEST_CHANGE: f64 = 100.0;
/// or is further than this from its first value.
const FARTHEST: f64 = 1e8;
/// Rows that vanish at a kink would drive their block's ρ up without end. The metric knows nothing of that block's null space, and would
/// stop all movement there. So it weighs at most this many times the other.
const HEAVIEST: f64 = 10.0;

/// The usual ρ of each block, in the backend's units.
pub(super) struct Rho {
    own: [f64; MAX_BLOCKS],
    first: [f64; MAX_BLOCKS],
    /// For each block, the mean of its symbol.
    sizes: Vec<f64>,
    /// [`DATA_SHARE`], lowered where the metric overstates the data's Gram matrix.
    data_share: f64,
    /// The data's ρ changes by this power of a stage's factor. A loss with a kink is slower for any change.
    data_power: f64,
    cycles: i32,
}

fn is_kinked(summand: &ImageSummand) -> bool {
    summand.term.is_robust() && !summand.term.is_smooth()
}

impl Rho {
    /// `gain` is the typical norm of a column of A, after any convolution.
    pub fn new(objective: &ImageObjective, rules: &[ImageRule], gain: f64) -> Self {
        let mean = |symbol: &Vec<f32>| {
            symbol.iter().map(|&value| f64::from(value)).sum::<f64>() / symbol.len() as f64
        };
        let sizes: Vec<f64> =
            objective.symbols.iter().map(|symbol| magnitude(mean(symbol)).unwrap_or(1.0)).collect();
        let data_share = DATA_SHARE * magnitude(gain / sizes[0].sqrt()).unwrap_or(1.0).min(1.0);

        let data = objective.data();
        let mut own = [0.0; MAX_BLOCKS];
        // A residual starts at about the norm of A, and ends far below that.
        let residual = ROUGHNESS * data.norm;
        own[0] = data_share * rules[0].term.slope(residual, data.norm.recip()).abs() / residual;
        if let Some(penalty) = objective.penalty() {
            own[1] = rules[1].term.hi / (ROUGHNESS * penalty.norm);
        }
        let data_power = if is_kinked(data) { 0.0 } else { 0.5 };
        let mut rho = Rho { own, first: own, sizes, data_share, data_power, cycles: 0 };
        rho.follow_with_bounds(objective, |_| ROUGHNESS);
        Rho { first: rho.own, ..rho }
    }

    fn follow_with_bounds(&mut self, objective: &ImageObjective, active_share: impl Fn(usize) -> f64) {
        let others = 1 + usize::from(objective.penalty().is_some());
        let heaviest = largest((0..others).map(|block| self.own[block] * self.sizes[block]));
        for block in others..objective.summands.len() {
            let share = (BOUNDS_SHARE * active_share(block)).max(LEAST_BOUNDS_SHARE);
            self.own[block] = share * heaviest;
        }
    }

    fn heaviest(&self, block: usize, other: usize) -> f64 {
        HEAVIEST * self.own[other] * self.sizes[other] / self.sizes[block]
    }

    /// Each moves to the ratio of its block's multipliers to its rows, which has no units.
    pub fn adapt(&mut self, objective: &ImageObjective, samples: &[BlockSample]) {
        for (block, (summand, sample)) in objective.summands.iter().zip(samples).enumerate() {
            let ratio = sample.multiplier / sample.argument;
            let wanted = match summand.role {
                Role::Bounds => continue,
                // The rows of a constraint vanish, so they are given the size that the penalty's imply.
                Role::Data if summand.radius.is_some() => {
                    let penalty = &samples[1];
                    let rows = penalty.argument_squares * self.sizes[0] / self.sizes[1];
                    (sample.multiplier_squares / rows).sqrt() / ROUGHNESS
                }
                Role::Data if is_kinked(summand) && objective.penalty().is_some() => {
                    (self.data_share * ratio).min(self.heaviest(0, 1))
                }
                Role::Data => self.data_share * ratio.max(sample.curvature / sample.groups),
                _ if matches!(&summand.map, ImageMap::Operator(f) if !f.is_injective()) => {
                    ratio.min(self.heaviest(1, 0))
                }
                _ => ratio,
            };
            if wanted > 0.0 {
                let change = (wanted / self.own[block]).clamp(LARGEST_CHANGE.recip(), LARGEST_CHANGE);
                self.own[block] = (change * self.own[block])
                    .clamp(self.first[block] / FARTHEST, self.first[block] * FARTHEST);
            }
        }
        self.follow_with_bounds(objective, |block| samples[block].active / objective.len as f64);
    }

    /// Those of the next cycle, which has at most so many iterations.
    pub fn next_stages(&mut self, mut most: usize) -> Vec<Stage> {
        self.cycles += 1;
        if self.cycles == 1 {
            return vec![Stage { rho: self.own, iterations: OPENING.min(most), spacing: 0 }];
        }
        let mut stages = Vec::new();
        for (factor, iterations) in STAGES {
            let mut rho = self.own.map(|rho| factor * rho);
            rho[0] = self.own[0] * factor.powf(self.data_power);
            let iterations = ((iterations * GROWTH.powi(self.cycles - 2)) as usize).min(most);
            most -= iterations;
            // The mean is over about the second half of the stage.
            let spacing = iterations.div_ceil(2 * SNAPSHOTS).min(iterations / SNAPSHOTS);
            let spacing = if self.cycles > PLAIN_CYCLES { spacing } else { 0 };
            stages.push(Stage { rho, iterations, spacing });
        }
        stages
    }

    /// Whether the last cycle was the one at a guessed ρ.
    pub fn is_opening(&self) -> bool {
        self.cycles <= 1
    }
}
