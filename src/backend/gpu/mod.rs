//! The iteration in WGSL, on a `wgpu::Device`. Nothing outside this module knows wgpu's API.

mod adapter;
mod buffers;
mod context;
mod dispatch;
mod engine;
mod grain;
mod gram;
mod link;
mod memory;
mod pack;
mod pipelines;
mod plan;
mod program;
mod rates;
mod ring;
mod rows;
mod shader;
mod shares;
mod sparse;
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
use engine::{Arrival, GpuEngine};
use grain::Grain;
use gram::Resident;
use link::Link;
use memory::Memory;
use plan::{GROUP, Plan, Seat};
pub(crate) use team::Team;
use tiles::{Held, Tiled, cut_block};

use super::cpu::streamed_gram;
use super::probe::Measurement;
use super::{Backend, Engine, Layout, Limits, Rule};
use crate::error::Result;
use crate::matrix::Scaled;
use crate::settings::SMALLEST_BUFFER;
use crate::watch::Watch;
use crate::work::Work;

/// Storage buffers and bytes of workgroup memory that the largest kernel needs.
const STORAGE_BUFFERS: u32 = 6;
const WORKGROUP_BYTES: u32 = 12 << 10;

#[derive(Clone)]
pub(crate) struct Gpu {
    context: Arc<Context>,
    memory: Memory,
    name: String,
}

impl Gpu {
    pub fn new(device: &wgpu::Device) -> Result<Self> {
        let limits = device.limits();
        let threads = limits.max_compute_invocations_per_workgroup.min(limits.max_compute_workgroup_size_x);
        let bytes = limits.max_storage_buffer_binding_size.min(limits.max_buffer_size);
        for (what, has, needs) in [
            ("threads in a workgroup", threads.into(), GROUP as u64),
            (
                "storage buffers in a shader",
                limits.max_storage_buffers_per_shader_stage.into(),
                STORAGE_BUFFERS.into(),
            ),
            (
                "bytes of workgroup memory",
                limits.max_compute_workgroup_storage_size.into(),
                WORKGROUP_BYTES.into(),
            ),
            ("bytes in a buffer", bytes, SMALLEST_BUFFER),
        ] {
            if has < needs {
                return Err(fault(format!("the device allows {has} {what}, but {needs} are needed")));
            }
        }
        // wgpu keeps only a weak reference from a device to its queue, and panics if that is gone.
        if device.as_core().is_some_and(|core| core.get_queue().is_none()) {
            return Err(fault("the device's queue has been dropped; keep it alive until the solver is made"));
        }
        Ok(Gpu {
            context: Arc::new(Context::new(device)),
            memory: Memory::of(device),
            name: Adapter::describe(&device.adapter_info()),
        })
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

    fn cut(&self, layout: &Layout, seat: &Seat) -> Result<Plan> {
        Plan::new(layout, seat.clone(), &self.context.device.limits(), Grain::of(self.memory))
    }

    fn plan(&self, layout: &Layout, seat: &Seat) -> Result<(Plan, Link)> {
        let plan = self.cut(layout, seat)?;
        let link = Link::new(self.context.clone(), &plan, &layout.watch)?;
        Ok((plan, link))
    }

    /// Whether the budget holds a whole engine, with whole rows in its tiles, beside the tiles of an earlier one.
    fn has_room_beside(&self, held: &[Held], layout: &Layout, seat: &Seat) -> bool {
        let bytes: u64 = held.iter().map(|tile| tile.buffer.size()).sum();
        self.cut(layout, seat).is_ok_and(|plan| plan.segments.len() == 1 && plan.spare as u64 >= bytes)
    }

    /// Streams what exceeds the budget. If an allocation fails even so, plans again for less than had been granted.
    async fn build_async<'a>(
        &self,
        mut layout: Layout<'a>,
        seat: Seat,
        mut arrival: Arrival,
    ) -> Result<GpuEngine<'a>> {
        let asked = layout.limits;
        layout.limits = self.with_budget(asked);
        if matches!(&arrival, Arrival::Held(held) if !self.has_room_beside(held, &layout, &seat)) {
            // Freeing the tiles may raise the budget.
            arrival = Arrival::Sent;
            layout.limits = self.with_budget(asked);
        }
        loop {
            let (plan, link) = self.plan(&layout, &seat)?;
            let tried = plan.limit;
            let again = Arrival::sent(matches!(arrival, Arrival::WithGram));
            match GpuEngine::new(self, &layout, std::mem::replace(&mut arrival, again), plan, link).await {
                Err((error, granted)) if error == fault(OUT_OF_MEMORY) => {
                    let less =
                        (granted.max(tried) as u64).min(layout.limits.memory.unwrap_or(u64::MAX)) / 4 * 3;
                    log::warn!("out of device memory: streaming through {}", crate::error::size(less));
                    layout.limits.memory = Some(less);
                }
                result => return result.map_err(|(error, _)| error),
            }
        }
    }

    fn build<'a>(&self, layout: Layout<'a>) -> Result<GpuEngine<'a>> {
        block_on(self.build_async(layout, Seat::Alone, Arrival::Sent))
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
        let (blocks, limits) = (vec![(matrix.clone(), Rule::Clamp)], self.with_budget(limits));
        let layout = Layout {
            blocks,
            quadratic: None,
            columns: matrix.columns(),
            lanes: 1,
            family: false,
            iterative: true,
            limits,
            watch: watch.clone(),
        };
        let (mut plan, mut link) = self.plan(&layout, &seat)?;
        if !gram::suits(&plan) {
            return Ok(None);
        }
        plan.room = 0;
        let _compiling = self.context.compile_ahead(gram::shaders().chain(tiles::shaders(matrix)));
        let cuts = cut_block(matrix, seat.rows(0, matrix), &Rule::Clamp, &plan)?;
        let tiled = Tiled::new(Some(matrix.clone()), &cuts, &[], &mut plan, &mut link).await?;
        let slot = link.storage(tiled.slot_bytes())?;
        let gram = gram::gram(&tiled, Resident::Empty, &slot, &plan, &mut link).await?;
        Ok(Some((gram, link.work)))
    }
}

impl Backend for Gpu {
    fn engine_async<'f, 'a: 'f>(
        &'f self,
        layout: Layout<'a>,
        with_gram: bool,
    ) -> BoxFuture<'f, Result<Box<dyn Engine + 'a>>> {
        let built = self.build_async(layout, Seat::Alone, Arrival::sent(with_gram));
        built.map(|built| Ok(Box::new(built?) as Box<dyn Engine>)).boxed()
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
        rates::kernel_rates(self, dense, sparse)
    }

    fn device(&self) -> Option<&str> {
        Some(&self.name)
    }
}
