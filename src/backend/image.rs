//! ADMM for an image, linearized in a circulant metric M ⪰ Σ ρ·KᵀK. Each block keeps t = Kx − c and its multipliers y.
//!
//! ```text
//! move = M⁻¹·Σ Kᵀy                                  by one FFT each way
//! y⁺   = prox of ρ·g* at y + ρ·(t − 2·K·move)
//! x   −= α·move;   t −= α·K·move;   y += α·(y⁺ − y)
//! ```
//!
//! Only t enters, so a backend needs neither x nor b: it sums its moves from a centre that the host holds in f64. A convolution that
//! A begins with is applied between the metric's own two transforms.

use super::MAX_BLOCKS;
use crate::error::Result;
use crate::operator::Scalar;
use crate::problem::Term;
use crate::problem::image::ImageObjective;
use crate::watch::Watch;
use crate::work::Work;

/// The metric is at least this share of the data's largest eigenvalue, in case the blocks share a null vector.
const METRIC_FLOOR: f64 = 1e-6;
/// The states in a stage's mean. shaders/image_add.wgsl has the same number.
pub(crate) const SNAPSHOTS: usize = 16;

/// One block's vectors.
pub(crate) struct ImageRows<T> {
    pub t: Vec<T>,
    pub y: Vec<T>,
}

pub(crate) struct ImageState<T> {
    /// x, less the centre.
    pub step: Vec<T>,
    pub blocks: Vec<ImageRows<T>>,
    /// Whether the host has changed it since the backend last ran.
    #[cfg_attr(not(feature = "gpu"), allow(dead_code))]
    pub is_new: bool,
}

impl<T> ImageState<T> {
    pub fn vectors(&mut self) -> impl Iterator<Item = &mut Vec<T>> {
        let of_blocks = self.blocks.iter_mut().flat_map(|rows| [&mut rows.t, &mut rows.y]);
        [&mut self.step].into_iter().chain(of_blocks)
    }
}

/// A block's function at weight 1, in the backend's units.
#[derive(Clone, Copy)]
pub(crate) struct ImageRule {
    pub term: Term,
    /// If it is above 0, the rows are constrained to this norm instead.
    pub radius: f64,
}

/// Some iterations at one ρ.
#[derive(Clone, Copy)]
pub(crate) struct Stage {
    pub rho: [f64; MAX_BLOCKS],
    pub iterations: usize,
    /// If it is above 0, the last iteration starts from the mean of [`SNAPSHOTS`] states that are so many iterations apart.
    ///
    /// Where the objective is piecewise linear the iterates circle the solution, and their mean is far nearer than any of them.
    pub spacing: usize,
}

/// What is done with the state before an iteration.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Snapshot {
    /// It starts the sum.
    First,
    /// It is added to that.
    Next,
    /// It is added, and then replaced by the mean.
    Last,
}

impl Stage {
    pub fn snapshot_at(&self, iteration: usize) -> Option<Snapshot> {
        let to_come = self.iterations - 1 - iteration;
        match to_come.checked_div(self.spacing)? {
            _ if !to_come.is_multiple_of(self.spacing) => None,
            0 => Some(Snapshot::Last),
            later if later + 1 < SNAPSHOTS => Some(Snapshot::Next),
            later if later + 1 == SNAPSHOTS => Some(Snapshot::First),
            _ => None,
        }
    }
}

pub(crate) struct Cycle {
    pub rules: Vec<ImageRule>,
    pub stages: Vec<Stage>,
    pub relaxation: f64,
    /// Multiplies the metric.
    pub damping: f64,
}

impl Cycle {
    /// A stage's last iteration is not relaxed. That leaves y in its domain, and removes the part of the state that a change of ρ
    /// would amplify.
    pub fn relaxation_at(&self, stage: &Stage, iteration: usize) -> f64 {
        if iteration + 1 == stage.iterations { 1.0 } else { self.relaxation }
    }
}

/// The least that the data's block adds to the metric, at a ρ of 1.
pub(crate) fn metric_floor(objective: &ImageObjective) -> f64 {
    METRIC_FLOOR * objective.data().norm.powi(2)
}

pub(crate) trait ImageEngine<T: Scalar>: Send {
    /// Runs a cycle, or as much of it as the watch allows, and returns the iterations that it made.
    fn run(
        &mut self,
        state: &mut ImageState<T>,
        cycle: &Cycle,
        watch: &Watch,
    ) -> impl Future<Output = Result<usize>> + Send;

    /// The work done since the last call.
    fn take_work(&mut self) -> Work {
        Work::default()
    }
}
