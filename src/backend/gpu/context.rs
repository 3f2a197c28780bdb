//! The caller's device, used so that every failure is an `Err` and their own handlers never see ours.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Mutex, MutexGuard, PoisonError};

use wgpu::{Buffer, BufferUsages, ErrorFilter, PollType, SubmissionIndex};

use crate::error::{Error, Result};

pub(super) const OUT_OF_MEMORY: &str = "out of device memory";

pub(super) struct Context {
    pub device: wgpu::Device,
    pub queue: wgpu::Queue,
    pub is_software: bool,
    /// GL has one context, and wgpu panics if a thread waits long for it; so there threads take turns here.
    turn: Option<Mutex<()>>,
    /// Lets tests make allocations fail once an engine holds this many bytes.
    #[cfg(test)]
    pub capacity: std::sync::atomic::AtomicUsize,
}

/// Without its index, which a panic in a callback loses, it stands for the latest one.
#[derive(Clone)]
pub(super) struct Submission(pub Option<SubmissionIndex>);

pub(super) fn fault(cause: impl ToString) -> Error {
    Error::Device(cause.to_string())
}

pub(super) fn lost<T>(_: T) -> Error {
    fault("the device was lost or destroyed")
}

impl Context {
    pub fn new(device: &wgpu::Device) -> Self {
        let is_gl = device.adapter_info().backend == wgpu::Backend::Gl;
        Context {
            device: device.clone(),
            queue: device.queue(),
            is_software: device.adapter_info().device_type == wgpu::DeviceType::Cpu,
            turn: is_gl.then(Mutex::default),
            #[cfg(test)]
            capacity: usize::MAX.into(),
        }
    }

    fn take_turn(&self) -> Option<MutexGuard<'_, ()>> {
        self.turn.as_ref().map(|turn| turn.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Runs calls to wgpu inside error scopes, and catches its panics. Calls to this must not nest.
    pub fn guarded<R>(&self, calls: impl FnOnce() -> R) -> Result<R> {
        let _turn = self.take_turn();
        let filters = [ErrorFilter::Validation, ErrorFilter::Internal, ErrorFilter::OutOfMemory];
        let scopes = filters.map(|filter| self.device.push_error_scope(filter));
        let result = catch_unwind(AssertUnwindSafe(calls));
        let mut errors = Vec::new();
        for scope in scopes.into_iter().rev() {
            errors.extend(pollster::block_on(scope.pop()));
        }
        match errors.first() {
            Some(wgpu::Error::OutOfMemory { .. }) => Err(fault(OUT_OF_MEMORY)),
            Some(error) => Err(fault(error)),
            None => result.map_err(lost),
        }
    }

    /// Submitting and polling also run the caller's callbacks. So they get no error scope, which would take the caller's
    /// errors for ours, and they have failed only if the device is lost. `None` means that a callback panicked.
    fn with_callbacks<R>(&self, call: impl FnOnce() -> R) -> Result<Option<R>> {
        let _turn = self.take_turn();
        let result = catch_unwind(AssertUnwindSafe(call));
        let is_alive = self.device.as_core().map_or(result.is_ok(), |core| core.is_valid());
        if !is_alive {
            return Err(lost(()));
        }
        if result.is_err() {
            log::warn!("a callback of the caller's panicked");
        }
        Ok(result.ok())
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
    pub fn submit(&self, record: impl FnOnce(&mut wgpu::CommandEncoder)) -> Result<Submission> {
        let commands = self.guarded(|| {
            let mut encoder = self.device.create_command_encoder(&Default::default());
            record(&mut encoder);
            encoder.finish()
        })?;
        let Some(outcome) = self.with_callbacks(|| self.queue.submit([commands]))? else {
            return Ok(Submission(None));
        };
        let index = outcome.ok_or_else(|| fault("the device refused a submission"))?;
        Ok(Submission(Some(index)))
    }

    /// The same for commands that use the caller's buffer. wgpu may refuse that only when it is submitted, so this has an error
    /// scope after all.
    pub fn submit_checked(&self, record: impl FnOnce(&mut wgpu::CommandEncoder)) -> Result<()> {
        self.guarded(|| {
            let mut encoder = self.device.create_command_encoder(&Default::default());
            record(&mut encoder);
            self.queue.submit([encoder.finish()]);
        })
    }

    pub fn poll(&self, how: PollType) -> Result<()> {
        match self.with_callbacks(|| self.device.poll(how))? {
            None | Some(Ok(_) | Err(wgpu::PollError::Timeout)) => Ok(()),
            Some(Err(error)) => Err(fault(error)),
        }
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
