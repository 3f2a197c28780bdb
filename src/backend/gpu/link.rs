//! One engine's traffic with the device: allocations, uploads, dispatches and readbacks, all counted.

use std::sync::Arc;

use wgpu::{Buffer, BufferUsages as Usage, MapMode, WriteOnly};

use super::context::{Context, Submission, fault};
use super::dispatch::{CompiledDispatch, Dispatch};
use super::pack::copy;
use super::partition::Partition;
use super::resources::Resources;
use super::ring::{self, Ring};
use super::shader::Shader;
use super::wait::Fence;
use crate::backend::{Controls, MAX_BLOCKS};
use crate::error::Result;
use crate::watch::Watch;
use crate::work::Work;

/// Bytes that are read back at a time. Running out of staging memory loses the device.
const READBACK: usize = 16 << 20;
/// Writes of up to so many bytes go through wgpu's own staging, and longer ones through the ring.
const SHORT_WRITE: usize = 256 << 10;
/// The device runs one submission while the host records the next, which takes it a millisecond.
const SUBMISSION_DISPATCHES: usize = 256;

/// `Controls` in shaders/shared/controls.wgsl.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
struct ControlWords {
    rho: [f32; MAX_BLOCKS],
    relaxation: f32,
    gain: f32,
    cg_tolerance: f32,
    gradient_step: f32,
}

/// A byte of a buffer.
pub(super) struct Address<'b> {
    pub buffer: &'b Buffer,
    pub at: usize,
}

pub(super) struct Link {
    pub context: Arc<Context>,
    resources: Arc<Resources>,
    pub work: Work,
    pub watch: Watch,
    /// Bytes of storage allocated.
    pub allocated: usize,
    /// For its limits.
    pub partition: Partition,
    /// While this is set, it gets every dispatch, so that they can be timed afterwards.
    pub recording: Option<Vec<Dispatch>>,
    controls: Buffer,
    ring: Ring,
    /// Where chunks land that the device has to turn.
    landing: Option<Buffer>,
    pending: Vec<CompiledDispatch>,
    pending_traffic: u64,
    /// The traffic of the lap that is being dispatched, and the end of the lap before it.
    lap_traffic: u64,
    last_lap: Option<Fence>,
}

impl Drop for Link {
    fn drop(&mut self) {
        self.leave_ring();
    }
}

impl Link {
    pub fn new(
        context: Arc<Context>,
        resources: Arc<Resources>,
        partition: &Partition,
        watch: &Watch,
    ) -> Result<Self> {
        Ok(Link {
            work: Work::default(),
            watch: watch.clone(),
            allocated: 0,
            partition: partition.clone(),
            recording: None,
            controls: context.buffer(size_of::<ControlWords>(), Usage::UNIFORM | Usage::COPY_DST)?,
            ring: resources.swap_ring(Ring::default()),
            landing: None,
            pending: Vec::new(),
            pending_traffic: 0,
            lap_traffic: 0,
            last_lap: None,
            context,
            resources,
        })
    }

    /// Leaves its ring with the device, for any other link to take.
    pub fn leave_ring(&mut self) {
        if !self.ring.is_empty() {
            self.resources.swap_ring(std::mem::take(&mut self.ring));
        }
    }

    /// Takes the device's ring, unless it has one.
    pub fn take_ring(&mut self) {
        if self.ring.is_empty() {
            self.ring = self.resources.swap_ring(Ring::default());
        }
    }

    /// A storage buffer of zeros.
    pub fn storage(&mut self, bytes: usize) -> Result<Buffer> {
        if bytes > self.partition.limit {
            return Err(fault(format!(
                "a buffer of {bytes} bytes is needed, but the limit is {}",
                self.partition.limit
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
        let words = shader.shape(shape);
        let uniform = self.uniform(4 * words.len())?;
        self.write(&uniform, &words)?;
        let mut arguments = vec![(0, uniform)];
        if shader.reads_controls() {
            arguments.push((1, self.controls.clone()));
        }
        arguments.extend((2..).zip(buffers.iter().copied().cloned()));
        let traffic = buffers.iter().map(|buffer| buffer.size() as usize).sum();
        Ok(Dispatch::new(shader, arguments, grid, traffic))
    }

    pub fn set_controls(&mut self, controls: Controls) -> Result<()> {
        let words = ControlWords {
            rho: controls.rho,
            relaxation: controls.relaxation,
            gain: controls.gain,
            cg_tolerance: controls.cg_tolerance,
            gradient_step: controls.gradient_step.into(),
        };
        self.write(&self.controls.clone(), &[words])
    }

    /// Writes to the start of a buffer, after everything dispatched so far. It yields while the device catches up.
    pub async fn write_long<T: bytemuck::Pod>(&mut self, buffer: &Buffer, values: &[T]) -> Result<()> {
        self.write_at(buffer, 0, values).await
    }

    /// The same, from the byte `at` on.
    pub async fn write_at<T: bytemuck::Pod>(
        &mut self,
        buffer: &Buffer,
        at: usize,
        values: &[T],
    ) -> Result<()> {
        let bytes: &[u8] = bytemuck::cast_slice(values);
        if bytes.len() <= SHORT_WRITE {
            self.flush()?;
            self.work.bytes_uploaded += bytes.len() as u64;
            return self.context.guarded(|| self.context.queue.write_buffer(buffer, at as u64, bytes));
        }
        let chunk = self.partition.grain.chunk;
        for (k, bytes) in bytes.chunks(chunk).enumerate() {
            self.send(buffer, at + k * chunk, bytes.len(), |out| copy(bytes, out)).await?;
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
        crate::host::yield_now().await;
        let staging =
            self.ring.take(&self.context, &self.resources.waiter, bytes, self.partition.limit).await?;
        ring::fill(&self.context, &staging, bytes, write)?;
        self.context.guarded(|| staging.unmap())?;
        let copy = self
            .submit(|encoder| encoder.copy_buffer_to_buffer(&staging, 0, buffer, at as u64, bytes as u64))?;
        self.work.bytes_uploaded += bytes as u64;
        self.ring.give_back(&self.context, staging, copy)
    }

    /// A storage buffer that takes any chunk, if the budget has room for one.
    pub fn landing(&mut self) -> Result<Option<Buffer>> {
        let bytes = self.partition.grain.chunk.min(self.partition.limit);
        if self.landing.is_none() && bytes <= self.partition.spare {
            self.landing = Some(self.storage(bytes)?);
        }
        Ok(self.landing.clone())
    }

    /// Gives back the landing's memory. The next upload makes another.
    pub fn release_landing(&mut self) {
        if let Some(buffer) = self.landing.take() {
            self.release(buffer);
        }
    }

    /// Zeroes the first `bytes` of a buffer, after everything dispatched so far.
    pub fn clear(&mut self, buffer: &Buffer, bytes: Option<usize>) -> Result<()> {
        self.submit(|encoder| encoder.clear_buffer(buffer, 0, bytes.map(|bytes| bytes as u64))).map(drop)
    }

    /// Copies bytes from a place in one buffer to a place in another, after everything dispatched so far.
    pub fn copy(&mut self, from: Address, to: Address, bytes: usize) -> Result<()> {
        self.submit(|encoder| {
            encoder.copy_buffer_to_buffer(from.buffer, from.at as u64, to.buffer, to.at as u64, bytes as u64)
        })?;
        Ok(())
    }

    /// See [`Dispatch::bound`].
    pub fn bound(&self, dispatch: &Dispatch) -> Result<CompiledDispatch> {
        dispatch.bound(&self.context, &self.resources.pipelines)
    }

    pub fn dispatch(&mut self, dispatch: &Dispatch) -> Result<()> {
        let traffic = dispatch.traffic as u64;
        let is_full = self.pending_traffic + traffic > self.partition.grain.submission
            || self.pending.len() >= SUBMISSION_DISPATCHES;
        if is_full {
            self.flush()?;
        }
        self.pending.push(self.bound(dispatch)?);
        self.pending_traffic += traffic;
        self.lap_traffic += traffic;
        self.work.dispatches += 1;
        if let Some(recording) = &mut self.recording {
            recording.push(dispatch.clone());
        }
        Ok(())
    }

    /// Whether work may go on. After each lap this waits for the lap before it, so that the clock keeps up with the
    /// device, and the device still has a lap to work on.
    pub async fn proceeds(&mut self) -> Result<bool> {
        if self.lap_traffic < self.partition.grain.lap {
            return Ok(self.watch.stop().is_none());
        }
        let this_lap = self.end_lap()?;
        let last_lap = self.last_lap.replace(this_lap);
        if let Some(last_lap) = last_lap {
            self.work.waits += 1;
            self.wait(last_lap).await?;
        }
        Ok(self.watch.look().is_ok())
    }

    /// Submits what has been dispatched.
    pub fn flush(&mut self) -> Result<()> {
        if self.pending.is_empty() { Ok(()) } else { self.submit(|_| ()).map(drop) }
    }

    /// Submits the pending dispatches in one pass, followed by whatever `then` encodes.
    fn submit(&mut self, then: impl FnOnce(&mut wgpu::CommandEncoder)) -> Result<Submission> {
        let pending = std::mem::take(&mut self.pending);
        self.pending_traffic = 0;
        self.context.submit(|encoder| {
            if !pending.is_empty() {
                let mut pass = encoder.begin_compute_pass(&Default::default());
                for dispatch in &pending {
                    dispatch.record(&mut pass);
                }
            }
            then(encoder);
        })
    }

    async fn wait(&self, fence: Fence) -> Result<()> {
        self.resources.waiter.wait(&self.context, fence).await
    }

    fn end_lap(&mut self) -> Result<Fence> {
        self.lap_traffic = 0;
        let last = self.submit(|_| ())?;
        self.context.fence(last)
    }

    /// Completes when the device has done everything asked of it.
    pub async fn drained(&mut self) -> Result<()> {
        let everything = self.end_lap()?;
        self.last_lap = None;
        self.work.waits += 1;
        self.wait(everything).await
    }

    pub fn staging(&self, bytes: usize) -> Result<Buffer> {
        self.context.buffer(bytes, Usage::MAP_READ | Usage::COPY_DST)
    }

    /// The first `count` numbers of a buffer.
    pub async fn read(&mut self, buffer: &Buffer, count: usize) -> Result<Vec<f32>> {
        let mut out = Vec::new();
        self.read_onto(buffer, count, &mut out).await?;
        Ok(out)
    }

    /// The same, appended to `out`.
    pub async fn read_onto(&mut self, buffer: &Buffer, count: usize, out: &mut Vec<f32>) -> Result<()> {
        let staging = self.staging((4 * count).min(READBACK))?;
        self.append(&staging, buffer, count, out).await
    }

    /// The same, through a staging buffer that the caller keeps.
    pub async fn read_through(
        &mut self,
        staging: &Buffer,
        buffer: &Buffer,
        count: usize,
    ) -> Result<Vec<f32>> {
        let mut out = Vec::new();
        self.append(staging, buffer, count, &mut out).await?;
        Ok(out)
    }

    /// The same, appended to `out`.
    pub async fn append(
        &mut self,
        staging: &Buffer,
        buffer: &Buffer,
        count: usize,
        out: &mut Vec<f32>,
    ) -> Result<()> {
        out.reserve(count);
        for bytes in crate::host::ranges(4 * count, staging.size() as usize) {
            let at = bytes.start as u64;
            let len = bytes.len() as u64;
            let copy = self.submit(|encoder| encoder.copy_buffer_to_buffer(buffer, at, staging, 0, len))?;
            self.work.readbacks += 1;
            self.work.bytes_read_back += len;
            self.lap_traffic = 0;
            self.last_lap = None;
            let mapped = self.context.map(staging, MapMode::Read, copy)?;
            self.wait(mapped).await?;
            self.context.take(staging, bytes.len(), out)?;
        }
        Ok(())
    }
}
