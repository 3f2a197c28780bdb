//! One engine's traffic with the device: allocations, uploads, dispatches and readbacks, all counted.

use std::sync::Arc;

use wgpu::{Buffer, BufferUsages as Usage, MapMode, SubmissionIndex, WriteOnly};

use super::context::{Context, Mapping, fault};
use super::plan::Plan;
use super::ring::{self, CHUNK, Ring};
use super::shader::Shader;
use crate::error::Result;
use crate::watch::Watch;
use crate::work::Work;

/// Bytes of a vector that cross at a time. Staging memory is held until a submission ends, and running out loses the device.
const TRANSFER: usize = 16 << 20;
/// Memory traffic in one submission: tens of milliseconds on a slow GPU, well within every watchdog.
const SUBMISSION_BYTES: usize = 1 << 30;
const SUBMISSION_DISPATCHES: usize = 1024;
/// Memory traffic between looks at the watch: a fifth of a second on a slow GPU, and on a software one.
const BETWEEN_LOOKS: u64 = 4 << 30;
const BETWEEN_SOFTWARE_LOOKS: u64 = 8 << 20;

/// A kernel with its arguments bound, ready to run any number of times.
#[derive(Clone)]
pub(super) struct Dispatch {
    pub kernel: &'static str,
    pipeline: wgpu::ComputePipeline,
    bindings: wgpu::BindGroup,
    pub grid: [u32; 2],
    /// Roughly the bytes that it moves.
    pub traffic: usize,
}

pub(super) struct Link {
    pub context: Arc<Context>,
    pub work: Work,
    pub watch: Watch,
    /// Bytes of storage allocated.
    pub allocated: usize,
    /// For its limits.
    pub plan: Plan,
    controls: Buffer,
    /// Mapping this tells when the queue has drained.
    signal: Buffer,
    ring: Ring,
    /// Where chunks land that the device has to turn.
    landing: Option<Buffer>,
    pending: Vec<Dispatch>,
    pending_traffic: usize,
    staged: usize,
    /// The traffic that may be dispatched between waits for the device, and how much has been.
    pub pace: u64,
    unawaited: u64,
}

impl Link {
    pub fn new(context: Arc<Context>, plan: &Plan, watch: &Watch) -> Result<Self> {
        let software = context.device.adapter_info().device_type == wgpu::DeviceType::Cpu;
        let controls = context.buffer(32, Usage::UNIFORM | Usage::COPY_DST)?;
        let signal = context.buffer(16, Usage::MAP_READ | Usage::COPY_DST)?;
        let (work, pending) = (Work::default(), Vec::new());
        Ok(Link {
            context,
            work,
            allocated: 0,
            plan: plan.clone(),
            controls,
            signal,
            ring: Ring::default(),
            landing: None,
            pending,
            pending_traffic: 0,
            staged: 0,
            watch: watch.clone(),
            pace: if software { BETWEEN_SOFTWARE_LOOKS } else { BETWEEN_LOOKS },
            unawaited: 0,
        })
    }

    /// A storage buffer of zeros.
    pub fn storage(&mut self, bytes: usize) -> Result<Buffer> {
        if bytes > self.plan.limit {
            return Err(fault(format!(
                "a buffer of {bytes} bytes is needed, but the limit is {}",
                self.plan.limit
            )));
        }
        #[cfg(test)]
        if self.allocated + bytes > self.context.capacity.load(std::sync::atomic::Ordering::Relaxed) {
            return Err(fault(super::context::OUT_OF_MEMORY));
        }
        let buffer = self.context.buffer(bytes, Usage::STORAGE | Usage::COPY_DST | Usage::COPY_SRC)?;
        self.allocated += bytes;
        Ok(buffer)
    }

    /// Takes over a storage buffer of an earlier engine.
    pub fn adopt(&mut self, buffer: &Buffer) -> Buffer {
        self.allocated += buffer.size() as usize;
        buffer.clone()
    }

    pub fn uniform(&self, bytes: usize) -> Result<Buffer> {
        self.context.buffer(bytes, Usage::UNIFORM | Usage::COPY_DST)
    }

    /// Gives a buffer's memory back.
    pub fn release(&mut self, buffer: Buffer) {
        self.allocated = self.allocated.saturating_sub(buffer.size() as usize);
    }

    pub fn storage_with<T: bytemuck::Pod>(&mut self, values: &[T]) -> Result<Buffer> {
        let buffer = self.storage(size_of_val(values))?;
        self.write(&buffer, values)?;
        Ok(buffer)
    }

    /// Binds a kernel. Its shape is binding 0, the controls are binding 1, and `buffers` follow from 2.
    pub fn bind(
        &mut self,
        shader: Shader,
        shape: &[(&str, usize)],
        buffers: &[&Buffer],
        grid: [usize; 2],
    ) -> Result<Dispatch> {
        let (pipeline, words) = (self.context.pipeline(shader)?, shader.shape(shape));
        let uniform = self.uniform(4 * words.len())?;
        self.write(&uniform, &words)?;
        let fixed = [(0, &uniform)].into_iter().chain(shader.reads_controls().then_some((1, &self.controls)));
        let entry =
            |(binding, buffer)| wgpu::BindGroupEntry { binding, resource: Buffer::as_entire_binding(buffer) };
        let entries: Vec<_> = fixed.chain((2..).zip(buffers.iter().copied())).map(entry).collect();
        let bindings = self.context.guarded(|| {
            let layout = &pipeline.get_bind_group_layout(0);
            self.context.device.create_bind_group(&wgpu::BindGroupDescriptor {
                label: None,
                layout,
                entries: &entries,
            })
        })?;
        let traffic = buffers.iter().map(|buffer| buffer.size() as usize).sum();
        Ok(Dispatch { kernel: shader.name, pipeline, bindings, grid: grid.map(|side| side as u32), traffic })
    }

    pub fn set_controls(&mut self, controls: [f32; 8]) -> Result<()> {
        self.write(&self.controls.clone(), &controls)
    }

    /// Writes to the start of a buffer, after everything dispatched so far. It yields while the device catches up.
    pub async fn write_long<T: bytemuck::Pod>(&mut self, buffer: &Buffer, values: &[T]) -> Result<()> {
        self.flush()?;
        for (k, bytes) in bytemuck::cast_slice::<T, u8>(values).chunks(TRANSFER).enumerate() {
            self.context.guarded(|| self.context.queue.write_buffer(buffer, (k * TRANSFER) as u64, bytes))?;
            self.work.bytes_uploaded += bytes.len() as u64;
            self.staged += bytes.len();
            if self.staged >= 2 * TRANSFER {
                self.drained().await?;
            }
        }
        Ok(())
    }

    /// The same for values that are too few to be waited for, as a rule.
    pub fn write<T: bytemuck::Pod>(&mut self, buffer: &Buffer, values: &[T]) -> Result<()> {
        pollster::block_on(self.write_long(buffer, values))
    }

    /// Has `write` fill `bytes` of a buffer from `at` on, through the ring, after everything dispatched so far.
    pub async fn send(
        &mut self,
        buffer: &Buffer,
        at: usize,
        bytes: usize,
        write: impl FnOnce(WriteOnly<[u8]>),
    ) -> Result<()> {
        // The device gets its work before the host turns to packing.
        self.flush()?;
        let staging = self.ring.take(&self.context, bytes, self.plan.limit).await?;
        ring::fill(&self.context, &staging, bytes, write)?;
        self.context.guarded(|| staging.unmap())?;
        let copy = self
            .submit(|encoder| encoder.copy_buffer_to_buffer(&staging, 0, buffer, at as u64, bytes as u64))?;
        self.work.bytes_uploaded += bytes as u64;
        self.ring.give_back(&self.context, staging, copy)
    }

    /// A storage buffer that takes any chunk, if the budget has room for one.
    pub fn landing(&mut self) -> Result<Option<Buffer>> {
        let bytes = CHUNK.min(self.plan.limit);
        if self.landing.is_none() && bytes <= self.plan.spare {
            self.landing = Some(self.storage(bytes)?);
        }
        Ok(self.landing.clone())
    }

    /// Gives back the memory of the ring and the landing, which the next upload makes anew.
    pub fn release_ring(&mut self) {
        self.ring = Ring::default();
        self.landing.take().into_iter().for_each(|buffer| self.release(buffer));
    }

    /// Zeroes the first `bytes` of a buffer, after everything dispatched so far.
    pub fn clear(&mut self, buffer: &Buffer, bytes: Option<usize>) -> Result<()> {
        self.submit(|encoder| encoder.clear_buffer(buffer, 0, bytes.map(|bytes| bytes as u64))).map(drop)
    }

    /// Copies bytes from a place in one buffer to a place in another, after everything dispatched so far.
    pub fn copy(&mut self, from: (&Buffer, usize), to: (&Buffer, usize), bytes: usize) -> Result<()> {
        self.submit(|encoder| {
            encoder.copy_buffer_to_buffer(from.0, from.1 as u64, to.0, to.1 as u64, bytes as u64)
        })
        .map(drop)
    }

    pub fn dispatch(&mut self, dispatch: &Dispatch) -> Result<()> {
        if self.pending_traffic + dispatch.traffic > SUBMISSION_BYTES
            || self.pending.len() >= SUBMISSION_DISPATCHES
        {
            self.flush()?;
        }
        self.pending.push(dispatch.clone());
        self.pending_traffic += dispatch.traffic;
        self.unawaited += dispatch.traffic as u64;
        self.work.dispatches += 1;
        Ok(())
    }

    /// Whether work may go on. Once the queue holds enough, this waits for it, so that the clock keeps up with the device.
    pub async fn proceeds(&mut self) -> Result<bool> {
        if self.unawaited < self.pace {
            return Ok(self.watch.stop().is_none());
        }
        self.drained().await.map(|()| self.watch.look().is_ok())
    }

    /// Submits what has been dispatched.
    pub fn flush(&mut self) -> Result<()> {
        if self.pending.is_empty() { Ok(()) } else { self.submit(|_| ()).map(drop) }
    }

    /// Submits the pending dispatches in one pass, followed by whatever `then` encodes.
    fn submit(&mut self, then: impl FnOnce(&mut wgpu::CommandEncoder)) -> Result<SubmissionIndex> {
        let pending = std::mem::take(&mut self.pending);
        self.pending_traffic = 0;
        self.context.submit(|encoder| {
            if !pending.is_empty() {
                let mut pass = encoder.begin_compute_pass(&Default::default());
                for dispatch in &pending {
                    pass.set_pipeline(&dispatch.pipeline);
                    pass.set_bind_group(0, &dispatch.bindings, &[]);
                    pass.dispatch_workgroups(dispatch.grid[0], dispatch.grid[1], 1);
                }
            }
            then(encoder);
        })
    }

    /// Completes when the device has done everything asked of it.
    fn request_signal(&mut self) -> Result<Mapping> {
        let signal = self.signal.clone();
        let last = self.submit(|encoder| encoder.clear_buffer(&signal, 0, None))?;
        (self.staged, self.unawaited) = (0, 0);
        self.context.map(&signal, MapMode::Read, last)
    }

    /// Blocks until the device has done everything asked of it.
    pub fn drain(&mut self) -> Result<()> {
        let mapping = self.request_signal()?;
        self.context.wait(mapping)?;
        self.context.guarded(|| self.signal.unmap())
    }

    /// As [`drain`](Self::drain), without blocking.
    pub async fn drained(&mut self) -> Result<()> {
        let mapping = self.request_signal()?;
        self.context.finish(mapping).await?;
        self.context.guarded(|| self.signal.unmap())
    }

    pub fn staging(&self, bytes: usize) -> Result<Buffer> {
        self.context.buffer(bytes, Usage::MAP_READ | Usage::COPY_DST)
    }

    /// The first `count` numbers of a buffer.
    pub async fn read(&mut self, buffer: &Buffer, count: usize) -> Result<Vec<f32>> {
        let staging = self.staging((4 * count).min(TRANSFER))?;
        self.read_through(&staging, buffer, count).await
    }

    /// The same, through a staging buffer that the caller keeps.
    pub async fn read_through(
        &mut self,
        staging: &Buffer,
        buffer: &Buffer,
        count: usize,
    ) -> Result<Vec<f32>> {
        let mut out = Vec::with_capacity(count);
        for bytes in crate::host::ranges(4 * count, staging.size() as usize) {
            let (at, len) = (bytes.start as u64, bytes.len() as u64);
            let copy = self.submit(|encoder| encoder.copy_buffer_to_buffer(buffer, at, staging, 0, len))?;
            self.work.readbacks += 1;
            self.work.bytes_read_back += len;
            (self.staged, self.unawaited) = (0, 0);
            self.context.finish(self.context.map(staging, MapMode::Read, copy)?).await?;
            self.context.take(staging, bytes.len(), &mut out)?;
        }
        Ok(out)
    }
}
