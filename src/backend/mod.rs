//! The f32 iteration, as one trait of coarse steps with a CPU and a GPU implementation.
//!
//! An engine solves for a *step* from a point that the host holds in f64, so x, y and d start at 0.
//! Over blocks K with a rule for each row, one iteration is
//!
//! ```text
//! s  = K x                          the product
//! v  = α s + (1 − α) d              over-relaxation
//! y⁺ = rule(y + ρ v)                the prox and the dual update in one; y = ρ u
//! d⁺ = v + (y − y⁺)/ρ               z, measured from the centre
//! g  = Σ Kᵀ(ρ (d⁺ − s) − y⁺) − linear − (Q + diagonal) x
//! x += M⁻¹ g                        M ≈ Σ ρ KᵀK + Q + diagonal
//! ```
//!
//! The x-update is a correction, so the fixed point does not depend on how good M⁻¹ is. A row needs
//! only its own entries and hands on only its share of g. So the first five lines are one *row pass*,
//! whose result adds up over any blocks of rows, and the last line is the *x-update*.
//!
//! Several problems that share K can run as *lanes* of one engine. Vectors over columns hold one lane
//! after another; vectors over rows hold each row's lanes together.

pub(crate) mod cpu;
mod family;
#[cfg(feature = "gpu")]
pub(crate) mod gpu;
pub(crate) mod image;
mod packed_copy;
pub(crate) mod probe;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use faer::Mat;
use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use pollster::block_on;

pub(crate) use family::{Family, FamilyMember, SharedRow, Weighting, drawn_weight, scramble};
pub(crate) use packed_copy::PackedCopy;

use crate::cost::Rates;
use crate::error::Result;
use crate::matrix::Scaled;
use crate::problem::Likelihood;
use crate::watch::Watch;
use crate::work::Work;

/// Data, operator, coefficients and bounds.
pub(crate) const MAX_BLOCKS: usize = 4;
/// Lanes cost registers in the fused GPU kernel; more than this would lower its occupancy.
pub(crate) const FUSED_LANES: usize = 4;
/// More lanes than that come in multiples of this, and their products are matrix products.
pub(crate) const LANE_STEP: usize = 8;
/// A family's members must fit the uniform buffer of shaders/shared/quads.wgsl.
pub(crate) const MOST_LANES: usize = 128;

/// Four numbers that describe a row to its block's [`Rule`].
pub(crate) type RowTerm = [f32; 4];

/// How a row turns w = y + ρv into y⁺.
#[derive(Clone, Debug)]
pub(crate) enum Rule {
    /// [p, γ, lo, hi]: y⁺ = clamp((w + ρp)/(1 + ργ), lo, hi). Every scalar term.
    Clamp,
    /// [p, q, zero, μ]: y⁺ = clamp(zero, (w + ρp)/(1 + ρμ), (w + ρq)/(1 + ρμ)). The conjugate of one.
    Shrink,
    /// [r, η, u, c]: y⁺ = w − ρz, at the z where that equals the row's slope, r + e^c·(mean(η + uz) − mean(η)).
    Likelihood(Likelihood),
    /// [t₀, y₀, radius, _]: a Euclidean norm over each run of rows between `offsets`.
    Norm { offsets: Arc<Vec<usize>>, kind: Norm },
}

/// What becomes of a group's W = y₀ + w + ρt₀; y⁺ is the result less y₀.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Norm {
    /// Projected onto the ball of the radius.
    Project,
    /// Shortened by ρ·radius.
    Shorten,
}

/// The shape of an iteration: everything that stays the same from one centre to the next.
#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "gpu"), allow(dead_code))]
pub(crate) struct Layout<'a> {
    pub blocks: Vec<(Scaled<'a>, Rule)>,
    pub quadratic: Option<Scaled<'a>>,
    pub columns: usize,
    pub lanes: usize,
    /// Whether the first block's terms come as a [`Family`]. That needs more than [`FUSED_LANES`].
    pub family: bool,
    /// Whether the x-update is by conjugate gradients, rather than by an inverse. Not beyond [`FUSED_LANES`].
    pub iterative: bool,
    pub limits: Limits,
    pub watch: Watch,
}

/// The caller's limits on device memory, in bytes.
#[derive(Clone, Copy, Debug, Default)]
#[cfg_attr(not(feature = "gpu"), allow(dead_code))]
pub(crate) struct Limits {
    pub buffer: Option<u64>,
    pub memory: Option<u64>,
}

/// The problem for the step from a new centre.
#[derive(Clone, Debug, Default)]
pub(crate) struct Centre {
    /// For each block. The first is empty if there is a family.
    pub terms: Vec<Vec<RowTerm>>,
    pub family: Option<Family>,
    /// Where x starts, for one lane or all; 0 if this is empty. As d starts at 0, the first iteration from any other
    /// start needs a relaxation of 1.
    pub start: Vec<f32>,
    pub linear: Vec<f32>,
    pub diagonal: Vec<f32>,
}

/// What the x-update applies.
#[derive(Clone, Debug)]
pub(crate) enum Metric {
    /// M⁻¹, up to the factor [`Controls::gain`].
    Inverse(Scaled<'static>),
    /// The reciprocal of M's diagonal, up to any factor, to precondition conjugate gradients.
    Jacobi(Vec<f32>),
}

/// What may change between batches of iterations.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Controls {
    pub rho: [f32; MAX_BLOCKS],
    pub relaxation: f32,
    /// Linearizes the first block, which makes its share a gradient step in the metric M: y⁺ is each row's slope at
    /// s, and d⁺ = s. It must have [`Rule::Clamp`].
    pub gradient_step: bool,
    pub gain: f32,
    /// Conjugate gradients stop when they have reduced their residual by this factor, or after `cg_steps`.
    pub cg_tolerance: f32,
    pub cg_steps: usize,
}

/// Squared norms for each block: [primal ‖y⁺ − y‖²/ρ², dual ‖d⁺ − d‖²].
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Residuals {
    pub last: [[f64; 2]; MAX_BLOCKS],
    /// Summed over the batch.
    pub total: [[f64; 2]; MAX_BLOCKS],
    /// Steps of conjugate gradients that the batch needed.
    pub cg_steps: usize,
    /// Fewer than were asked for only after a stop.
    pub iterations: usize,
}

impl Residuals {
    /// Extends a batch by a later one.
    pub fn append(&mut self, later: &Residuals) {
        for (total, more) in self.total.as_flattened_mut().iter_mut().zip(later.total.as_flattened()) {
            *total += more;
        }
        self.last = later.last;
        self.cg_steps += later.cg_steps;
        self.iterations += later.iterations;
    }
}

/// The step so far: x, and y for each block.
#[derive(Clone, Debug)]
pub(crate) struct Displacement {
    pub x: Vec<f32>,
    pub y: Vec<Vec<f32>>,
}

/// A row, and a factor on it.
pub(crate) type PickedRow = (usize, f32);

/// One problem's vectors and its smaller matrices, wherever a backend keeps them.
pub(crate) trait Engine: Send {
    /// KᵀK for a dense block, to about f32 accuracy.
    fn gram(&mut self, block: usize) -> BoxFuture<'_, Result<Mat<f64>>>;

    /// The same for some rows of the first block, in increasing order; if a device can form it from what it holds.
    fn picked_gram<'f>(&'f mut self, _: &'f [PickedRow]) -> BoxFuture<'f, Result<Option<Mat<f64>>>> {
        ready(Ok(None)).boxed()
    }

    fn set_metric(&mut self, metric: Metric) -> BoxFuture<'_, Result<()>>;

    /// Starts a new step problem, with y and d at 0.
    fn centre(&mut self, centre: Centre) -> BoxFuture<'_, Result<()>>;

    fn iterate(&mut self, controls: Controls, iterations: usize) -> BoxFuture<'_, Result<Residuals>>;

    /// The y of the first `skipped` blocks is left empty.
    fn step(&mut self, skipped: usize) -> BoxFuture<'_, Result<Displacement>>;

    /// The work done since the last call.
    fn take_work(&mut self) -> Work;
}

/// A place where iterations run.
///
/// Uploads and Gram matrices return early, unfinished, when the watch stops them; so their caller must look at it.
pub(crate) trait Backend: Send + Sync {
    /// Yields while a device takes the matrices. The first block's comes from the `packed_copy` if that holds it, and is left
    /// there. `with_gram` says that its [`Engine::gram`] will be asked for, which a device then forms as the rows arrive.
    fn engine_async<'f, 'a: 'f>(
        &'f self,
        layout: Layout<'a>,
        packed_copy: &'f mut PackedCopy,
        with_gram: bool,
    ) -> BoxFuture<'f, Result<Box<dyn Engine + 'a>>>;

    /// KᵀK for a dense matrix that is not needed afterwards, and so is never held whole. Yields while a device works.
    fn gram_async<'f>(
        &'f self,
        matrix: &'f Scaled,
        limits: Limits,
        watch: &'f Watch,
        work: &'f mut Work,
    ) -> BoxFuture<'f, Result<Mat<f64>>>;

    fn engine<'a>(&self, layout: Layout<'a>) -> Result<Box<dyn Engine + 'a>> {
        block_on(self.engine_async(layout, &mut PackedCopy::default(), false))
    }

    #[cfg(test)]
    fn gram(&self, matrix: &Scaled, limits: Limits, watch: &Watch, work: &mut Work) -> Result<Mat<f64>> {
        block_on(self.gram_async(matrix, limits, watch, work))
    }

    /// How fast plain streaming, and then each of the backend's kernels, reads these matrices.
    fn kernel_rates(&self, dense: &Scaled, sparse: &Scaled) -> Result<Vec<probe::Measurement>>;

    /// Those that can hold a dataset.
    #[cfg(feature = "gpu")]
    fn gpus(&self) -> &[gpu::Gpu] {
        &[]
    }

    /// The device's name, or `None` for the CPU.
    fn device(&self) -> Option<&str>;

    /// The device's rates, or `None` for the CPU.
    fn rates(&self) -> Option<Rates>;
}

#[cfg(feature = "gpu")]
impl Layout<'_> {
    /// With no blocks, for work that needs only a device's buffers: of at most so many bytes, for so many columns.
    pub fn of_buffers(columns: usize, buffer: Option<u64>) -> Self {
        Layout {
            blocks: Vec::new(),
            quadratic: None,
            columns,
            lanes: 1,
            family: false,
            iterative: true,
            limits: Limits { buffer, memory: None },
            watch: Watch::default(),
        }
    }
}
