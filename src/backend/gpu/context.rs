//! The caller's device, used so that every failure is an `Err` and their own handlers never see ours.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use futures::channel::oneshot;
use wgpu::{Buffer, BufferUsages, ComputePipeline, ErrorFilter, MapMode, PollType, SubmissionIndex};

use super::shader::Shader;
use crate::error::{Error, Result};

/// A device that takes longer than this over one batch is given up on.
const PATIENCE: Duration = Duration::from_secs(600);
/// Each wait is this short, so that other users of the device get their turn.
const POLL: Duration = Duration::from_millis(50);
pub(super) const OUT_OF_MEMORY: &str = "out of device memory";

pub(super) struct Context {
    pub device: wgpu::Device,
    pub queue: wgpu::Queue,
    pipelines: Mutex<HashMap<Shader, ComputePipeline>>,
    /// GL has one context, and wgpu panics if a thread waits long for it; so there threads take turns here.
    turn: Option<Mutex<()>>,
    /// Lets tests make allocations fail once an engine holds this many bytes.
    #[cfg(test)]
    pub capacity: std::sync::atomic::AtomicUsize,
}

/// Completes when a buffer has been mapped, which is after the submission that last used it.
pub(super) struct Mapping {
    done: oneshot::Receiver<Result<(), wgpu::BufferAsyncError>>,
    after: SubmissionIndex,
}

impl Mapping {
    fn is_done(&mut self) -> Result<bool> {
        Ok(self.done.try_recv().map_err(lost)?.transpose().map_err(lost)?.is_some())
    }
}

pub(super) fn fault(cause: impl ToString) -> Error {
    Error::Device(cause.to_string())
}

pub(super) fn lost<T>(_: T) -> Error {
    fault("the device was lost or destroyed")
}

impl Context {
    pub fn new(device: &wgpu::Device) -> Self {
        Context {
            device: device.clone(),
            queue: device.queue(),
            pipelines: Mutex::default(),
            turn: (device.adapter_info().backend == wgpu::Backend::Gl).then(Mutex::default),
            #[cfg(test)]
            capacity: usize::MAX.into(),
        }
    }

    /// Runs calls to wgpu inside error scopes, and catches its panics. Calls to this must not nest.
    pub fn guarded<R>(&self, calls: impl FnOnce() -> R) -> Result<R> {
        let _turn = self.turn.as_ref().map(|turn| turn.lock().unwrap_or_else(PoisonError::into_inner));
        let filters = [ErrorFilter::Validation, ErrorFilter::Internal, ErrorFilter::OutOfMemory];
        let scopes = filters.map(|filter| self.device.push_error_scope(filter));
        let result = catch_unwind(AssertUnwindSafe(calls));
        let errors: Vec<_> =
            scopes.into_iter().rev().filter_map(|scope| pollster::block_on(scope.pop())).collect();
        match errors.first() {
            Some(wgpu::Error::OutOfMemory { .. }) => Err(fault(OUT_OF_MEMORY)),
            Some(error) => Err(fault(error)),
            None => result.map_err(lost),
        }
    }

    /// Compiles a shader the first time that it is asked for.
    pub fn pipeline(&self, shader: Shader) -> Result<ComputePipeline> {
        let mut pipelines = self.pipelines.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(pipeline) = pipelines.get(&shader) {
            return Ok(pipeline.clone());
        }
        let (label, source) = (Some(shader.name), wgpu::ShaderSource::Wgsl(shader.source().into()));
        let pipeline = self.guarded(|| {
            self.device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
                label,
                layout: None,
                module: &self.device.create_shader_module(wgpu::ShaderModuleDescriptor { label, source }),
                entry_point: None,
                // Every kernel writes its workgroup memory before it reads it.
                compilation_options: wgpu::PipelineCompilationOptions {
                    constants: &[],
                    zero_initialize_workgroup_memory: false,
                },
                cache: None,
            })
        })?;
        pipelines.insert(shader, pipeline.clone());
        Ok(pipeline)
    }

    #[cfg(test)]
    pub fn compiled(&self) -> usize {
        self.pipelines.lock().unwrap().len()
    }

    /// One that the host may write starts out mapped.
    pub fn buffer(&self, bytes: usize, usage: BufferUsages) -> Result<Buffer> {
        let size = bytes.next_multiple_of(16).max(16) as u64;
        self.guarded(|| {
            self.device.create_buffer(&wgpu::BufferDescriptor {
                label: None,
                size,
                usage,
                mapped_at_creation: usage.contains(BufferUsages::MAP_WRITE),
            })
        })
    }

    /// Submits whatever `record` encodes, after any writes that are waiting in the queue.
    pub fn submit(&self, record: impl FnOnce(&mut wgpu::CommandEncoder)) -> Result<SubmissionIndex> {
        self.guarded(|| {
            let mut encoder = self.device.create_command_encoder(&Default::default());
            record(&mut encoder);
            self.queue.submit([encoder.finish()])
        })?
        .ok_or_else(|| lost(()))
    }

    pub fn map(&self, staging: &Buffer, mode: MapMode, after: SubmissionIndex) -> Result<Mapping> {
        let (sender, done) = oneshot::channel();
        self.guarded(|| staging.map_async(mode, .., move |result| drop(sender.send(result))))?;
        Ok(Mapping { done, after })
    }

    fn poll(&self, how: PollType) -> Result<()> {
        match self.guarded(|| self.device.poll(how))? {
            Ok(_) | Err(wgpu::PollError::Timeout) => Ok(()),
            Err(error) => Err(fault(error)),
        }
    }

    /// Blocks until the mapping completes, and with it all work submitted before.
    pub fn wait(&self, mut mapping: Mapping) -> Result<()> {
        let start = Instant::now();
        while start.elapsed() < PATIENCE {
            // Another thread's poll may be the one that runs our callback.
            if mapping.is_done()? {
                return Ok(());
            }
            self.poll(PollType::Wait { submission_index: Some(mapping.after.clone()), timeout: Some(POLL) })?;
            std::thread::yield_now();
        }
        Err(fault(format!("the device did not answer in {} s", PATIENCE.as_secs())))
    }

    /// As [`wait`](Self::wait), but another thread does any waiting, and an executor gets to run its other tasks.
    pub async fn finish(self: &Arc<Self>, mut mapping: Mapping) -> Result<()> {
        crate::host::yield_now().await;
        self.poll(PollType::Poll)?;
        if mapping.is_done()? {
            return Ok(());
        }
        let ((sender, receiver), context) = (oneshot::channel(), self.clone());
        let waiter = move || {
            let result = context.wait(mapping);
            // Were this thread the device's last owner, it could unload the driver while the program exits.
            drop(context);
            sender.send(result)
        };
        std::thread::Builder::new().spawn(waiter).map_err(fault)?;
        receiver.await.map_err(fault)?
    }

    /// Appends the first `bytes` of a mapped buffer to `out`, and unmaps it.
    pub fn take(&self, staging: &Buffer, bytes: usize, out: &mut Vec<f32>) -> Result<()> {
        self.guarded(|| {
            let view = staging.get_mapped_range(..).map_err(lost)?;
            out.extend_from_slice(bytemuck::cast_slice(&view[..bytes]));
            drop(view);
            staging.unmap();
            Ok(())
        })?
    }
}
