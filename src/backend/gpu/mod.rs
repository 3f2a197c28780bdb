//! The iteration in WGSL, on a `wgpu::Device`. Nothing outside this module knows wgpu's API.

mod adapter;
mod buffers;
mod context;
mod dispatch;
mod engine;
pub(crate) mod exact;
mod grain;
mod gram;
mod image;
mod link;
mod memory;
mod pack;
mod partition;
mod pipelines;
mod program;
mod rates;
mod resources;
mod ring;
mod rows;
mod shader;
mod shares;
mod sparse;
pub(crate) mod targets;
mod team;
#[cfg(test)]
pub(crate) mod tests;
mod tiles;
mod timer;
mod wait;

use std::sync::Arc;

use faer::Mat;
use futures::FutureExt;
use futures::future::BoxFuture;
use pollster::block_on;

pub use adapter::{Adapter, adapters};
use context::{Context, OUT_OF_MEMORY, fault};
use engine::{Arrival, BuildFailure, DeviceShare, GpuEngine};
use grain::Grain;
use gram::Resident;
pub(crate) use image::GpuImageEngine;
use link::Link;
use memory::Memory;
use partition::{GROUP, Partition, Seat};
use pipelines::Compiling;
use resources::Resources;
use shader::Shader;
pub(crate) use team::Team;
use tiles::{Held, Tiled, cut_block};

use super::cpu::streamed_gram;
use super::probe::Measurement;
use super::{Backend, Engine, Layout, Limits, PackedCopy, Rule};
use crate::cost::Rates;
use crate::error::{Error, Result};
use crate::matrix::Scaled;
use crate::settings::SMALLEST_BUFFER;
use crate::watch::Watch;
use crate::work::Work;

/// The most storage buffers that a kernel binds.
const STORAGE_BUFFERS: u32 = 6;
/// The most workgroup memory that a kernel has.
const WORKGROUP_BYTES: u32 = 12 << 10;

#[derive(Clone)]
pub(crate) struct Gpu {
    context: Arc<Context>,
    resources: Arc<Resources>,
    memory: Memory,
    name: String,
    kind: wgpu::DeviceType,
}

pub(crate) fn is_out_of_memory(error: &Error) -> bool {
    *error == fault(OUT_OF_MEMORY)
}

/// Fails unless a device with these limits can run every kernel.
fn check_limits(limits: &wgpu::Limits) -> Result<()> {
    let require = |what: &str, has: u64, needs: u64| {
        if has < needs {
            return Err(fault(format!("the device allows {has} {what}, but {needs} are needed")));
        }
        Ok(())
    };
    let threads = limits.max_compute_invocations_per_workgroup.min(limits.max_compute_workgroup_size_x);
    require("threads in a workgroup", threads.into(), GROUP as u64)?;
    let buffers = limits.max_storage_buffers_per_shader_stage;
    require("storage buffers in a shader", buffers.into(), STORAGE_BUFFERS.into())?;
    let workgroup_bytes = limits.max_compute_workgroup_storage_size;
    require("bytes of workgroup memory", workgroup_bytes.into(), WORKGROUP_BYTES.into())?;
    let buffer_bytes = limits.max_storage_buffer_binding_size.min(limits.max_buffer_size);
    require("bytes in a buffer", buffer_bytes, SMALLEST_BUFFER)
}

impl Gpu {
    pub fn new(device: &wgpu::Device) -> Result<Self> {
        check_limits(&device.limits())?;
        // wgpu keeps only a weak reference from a device to its queue, and panics if that is gone.
        if device.as_core().is_some_and(|core| core.get_queue().is_none()) {
            return Err(fault("the device's queue has been dropped; keep it alive until the solver is made"));
        }
        Ok(Gpu {
            context: Arc::new(Context::new(device)),
            resources: Arc::default(),
            memory: Memory::of(device),
            name: Adapter::describe(&device.adapter_info()),
            kind: device.adapter_info().device_type,
        })
    }

    pub fn has_passed_trial(&self, format: exact::Format) -> &std::sync::atomic::AtomicBool {
        &self.resources.trials[usize::from(format.is_sparse)][format.words - 1]
    }

    /// In bytes, if the driver tells.
    pub fn reported_memory(&self) -> Option<u64> {
        self.memory.reported
    }

    /// The caller's limits, with the device's own budget if they set none on the memory.
    fn with_budget(&self, limits: Limits) -> Limits {
        let memory = limits.memory.unwrap_or_else(|| self.memory.budget(&self.context));
        log::debug!("the budget of device memory is {}", crate::error::size(memory));
        Limits { memory: Some(memory), ..limits }
    }

    fn compile_ahead(&self, shaders: impl IntoIterator<Item = Shader>) -> Compiling {
        self.resources.pipelines.compile_ahead(&self.context, shaders)
    }

    fn partition(&self, layout: &Layout, seat: &Seat) -> Result<Partition> {
        Partition::new(layout, seat.clone(), &self.context.device.limits(), Grain::of(self.memory))
    }

    fn link(&self, partition: &Partition, watch: &Watch) -> Result<Link> {
        Link::new(self.context.clone(), self.resources.clone(), partition, watch)
    }

    /// Whether the budget holds a whole engine, with whole rows in its tiles, beside those that are held.
    fn has_room_beside(&self, held: &[Held], layout: &Layout, seat: &Seat) -> bool {
        let bytes: u64 = held.iter().map(|tile| tile.buffer.size()).sum();
        let Ok(partition) = self.partition(layout, seat) else { return false };
        partition.segments.len() == 1 && partition.spare as u64 >= bytes
    }

    /// Streams what exceeds the budget. If an allocation fails even so, tries again with less than had been granted.
    async fn build_async<'a>(
        &self,
        mut layout: Layout<'a>,
        seat: Seat,
        mut arrival: Arrival,
    ) -> Result<GpuEngine<'a>> {
        let asked = layout.limits;
        layout.limits = self.with_budget(asked);
        if !arrival.held.is_empty() && !self.has_room_beside(&arrival.held, &layout, &seat) {
            // Freeing the tiles may raise the budget.
            arrival.held.clear();
            layout.limits = self.with_budget(asked);
        }
        loop {
            let partition = self.partition(&layout, &seat)?;
            let link = self.link(&partition, &layout.watch)?;
            let largest_buffer = partition.limit;
            let BuildFailure { error, allocated } =
                match GpuEngine::new(self, &layout, &arrival, partition, link).await {
                    Ok(engine) => return Ok(engine),
                    Err(failure) => failure,
                };
            if !is_out_of_memory(&error) {
                return Err(error);
            }
            let too_much =
                (allocated.max(largest_buffer) as u64).min(layout.limits.memory.unwrap_or(u64::MAX));
            let less = too_much / 4 * 3;
            log::warn!("out of device memory: streaming through {}", crate::error::size(less));
            layout.limits.memory = Some(less);
            arrival.held.clear();
        }
    }

    fn build<'a>(&self, layout: Layout<'a>) -> Result<GpuEngine<'a>> {
        block_on(self.build_async(layout, Seat::Alone, Arrival::default()))
    }

    async fn streamed_gram(
        &self,
        matrix: &Scaled<'_>,
        limits: Limits,
        watch: &Watch,
        work: &mut Work,
    ) -> Result<Mat<f64>> {
        let Some((gram, own)) = self.device_gram(matrix, Seat::Alone, limits, watch).await? else {
            return Ok(streamed_gram(matrix, watch));
        };
        *work += own;
        Ok(gram)
    }

    /// Passes the seat's rows through one buffer, if the kernel suits them.
    async fn device_gram(
        &self,
        matrix: &Scaled<'_>,
        seat: Seat,
        limits: Limits,
        watch: &Watch,
    ) -> Result<Option<(Mat<f64>, Work)>> {
        let layout = Layout {
            blocks: vec![(matrix.clone(), Rule::Clamp)],
            quadratic: None,
            columns: matrix.columns(),
            lanes: 1,
            family: false,
            iterative: true,
            limits: self.with_budget(limits),
            watch: watch.clone(),
        };
        let mut partition = self.partition(&layout, &seat)?;
        let mut link = self.link(&partition, watch)?;
        if !gram::suits(&partition) {
            return Ok(None);
        }
        partition.room = 0;
        let _compiling = self.compile_ahead(gram::shaders().chain(tiles::shaders(matrix)));
        let cuts = cut_block(matrix, seat.rows(0, matrix), &Rule::Clamp, &partition)?;
        let tiled = Tiled::new(Some(matrix.clone()), &cuts, &[], &mut partition, &mut link).await?;
        let slot = link.storage(tiled.slot_bytes())?;
        let gram = gram::gram(&tiled, Resident::Empty, &slot, &partition, &mut link).await?;
        Ok(Some((gram, link.work)))
    }
}

impl Backend for Gpu {
    fn engine_async<'f, 'a: 'f>(
        &'f self,
        layout: Layout<'a>,
        packed_copy: &'f mut PackedCopy,
        with_gram: bool,
    ) -> BoxFuture<'f, Result<Box<dyn Engine + 'a>>> {
        async move {
            let first = layout.blocks.first().map(|(first, _)| first.clone());
            let share = first.as_ref().and_then(|first| packed_copy.take::<DeviceShare>(first));
            let held = share.map_or_else(Vec::new, |share| share.tiles);
            let engine = self.build_async(layout, Seat::Alone, Arrival { held, with_gram }).await?;
            if let Some(first) = first
                && engine.link.watch.stop().is_none()
            {
                packed_copy.keep(&first, engine.device_share());
            }
            Ok(Box::new(engine) as Box<dyn Engine>)
        }
        .boxed()
    }

    fn gram_async<'f>(
        &'f self,
        matrix: &'f Scaled,
        limits: Limits,
        watch: &'f Watch,
        work: &'f mut Work,
    ) -> BoxFuture<'f, Result<Mat<f64>>> {
        self.streamed_gram(matrix, limits, watch, work).boxed()
    }

    fn kernel_rates(&self, dense: &Scaled, sparse: &Scaled) -> Result<Vec<Measurement>> {
        let mut found = rates::kernel_rates(self, dense, sparse)?;
        for matrix in [dense, sparse] {
            block_on(exact::add_kernel_rates(self, &matrix.operator.clone().into_matrix(), &mut found))?;
        }
        Ok(found)
    }

    fn rates(&self) -> Option<Rates> {
        Some(match self.kind {
            wgpu::DeviceType::DiscreteGpu => Rates::discrete(self.reported_memory()),
            // A software adapter is only ever asked for to stand in for a card.
            wgpu::DeviceType::Cpu => Rates::BEST,
            _ => Rates::INTEGRATED,
        })
    }

    fn gpus(&self) -> &[Gpu] {
        std::slice::from_ref(self)
    }

    fn device(&self) -> Option<&str> {
        Some(&self.name)
    }
}
