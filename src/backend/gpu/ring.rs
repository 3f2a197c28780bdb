//! The mapped buffers through which matrices and long vectors go to the device: the host fills one while the others are copied.

use std::collections::VecDeque;
use std::sync::Arc;

use wgpu::{Buffer, BufferUsages as Usage, MapMode, WriteOnly};

use super::context::{Context, Submission};
use super::wait::{Fence, Waiter};
use crate::error::Result;

/// One to fill, one being copied, and one to spare for when the device's own work holds up the copy.
const DEPTH: usize = 3;

/// Oldest first, each with the fence that tells when its copy is done.
#[derive(Default)]
pub(super) struct Ring(VecDeque<(Buffer, Fence)>);

impl Ring {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A mapped buffer of at least so many bytes, and within the limit. Once the ring is full, this waits for the oldest.
    pub async fn take(
        &mut self,
        context: &Arc<Context>,
        waiter: &Waiter,
        bytes: usize,
        limit: usize,
    ) -> Result<Buffer> {
        if self.0.len() == DEPTH {
            let (buffer, fence) = self.0.pop_front().expect("the ring is full");
            waiter.wait(context, fence).await?;
            if buffer.size() >= bytes as u64 {
                return Ok(buffer);
            }
        }
        // Rounding up lets chunks of nearly one size share their buffers.
        context.buffer(bytes.next_power_of_two().min(limit), Usage::MAP_WRITE | Usage::COPY_SRC)
    }

    /// Takes back a buffer whose copy is in this submission.
    pub fn give_back(&mut self, context: &Context, buffer: Buffer, copy: Submission) -> Result<()> {
        let fence = context.map(&buffer, MapMode::Write, copy)?;
        self.0.push_back((buffer, fence));
        Ok(())
    }
}

/// Lets `write` fill the first `bytes` of a mapped buffer. Other threads may use the device meanwhile.
pub(super) fn fill(
    context: &Context,
    buffer: &Buffer,
    bytes: usize,
    write: impl FnOnce(WriteOnly<[u8]>),
) -> Result<()> {
    let mut view = context.guarded(|| buffer.get_mapped_range_mut(..))?.map_err(super::context::lost)?;
    write(view.slice(..bytes));
    Ok(())
}
