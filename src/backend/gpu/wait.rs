//! Waiting for the device, without holding up its other users or the caller's executor.

use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use futures::channel::oneshot;
use wgpu::{Buffer, MapMode, PollType};

use super::context::{Context, Submission, fault, lost};
use crate::error::Result;

/// A device that takes longer than this over one batch is given up on.
const PATIENCE: Duration = Duration::from_secs(600);
/// While wgpu waits, it holds a lock that the caller's `present()` and `destroy()` need. So it waits only this long.
const BRIEF: Duration = Duration::from_millis(1);
/// A software adapter shows no frames, and takes a thousand times as long, all of which brief waits would spend waking up.
const ON_SOFTWARE: Duration = Duration::from_secs(1);
/// Between brief waits, a long one sleeps for its length so far over this, and so overshoots by only that share.
const SLEEP_DIVISOR: u32 = 32;
/// However long the wait has been, its end is noticed within this time.
const LONGEST_SLEEP: Duration = Duration::from_millis(20);

/// Passed once the device has done a submission, and all before it.
pub(super) struct Fence {
    passed: oneshot::Receiver<Result<(), wgpu::BufferAsyncError>>,
    after: Submission,
}

impl Fence {
    fn is_passed(&mut self) -> Result<bool> {
        match self.passed.try_recv() {
            Ok(outcome) => Ok(outcome.transpose().map_err(lost)?.is_some()),
            // Our callback was due, but one of the caller's panicked before it.
            Err(oneshot::Canceled) => Ok(true),
        }
    }
}

/// A long wait, handed to the [`Waiter`].
struct WaitRequest {
    context: Arc<Context>,
    fence: Fence,
    reply: oneshot::Sender<Result<()>>,
}

/// The one thread that does a device's long waits. It starts with the first of them, and ends when this is dropped.
#[derive(Default)]
pub(super) struct Waiter(OnceLock<std::io::Result<Sender<WaitRequest>>>);

impl Waiter {
    /// Completes when the fence is passed. An executor gets to run its other tasks meanwhile.
    pub async fn wait(&self, context: &Arc<Context>, mut fence: Fence) -> Result<()> {
        crate::host::yield_now().await;
        if context.passes_within(&mut fence, BRIEF)? {
            return Ok(());
        }
        let (reply, outcome) = oneshot::channel();
        let requests = self.0.get_or_init(Self::start).as_ref().map_err(fault)?;
        requests.send(WaitRequest { context: context.clone(), fence, reply }).map_err(fault)?;
        outcome.await.map_err(fault)?
    }

    fn start() -> std::io::Result<Sender<WaitRequest>> {
        let (sender, requests) = channel::<WaitRequest>();
        std::thread::Builder::new().name("splitfit-wait".into()).spawn(move || {
            for WaitRequest { context, fence, reply } in requests {
                let result = context.block_until(fence);
                // Were this thread the device's last owner, it could unload the driver while the program exits.
                drop(context);
                reply.send(result).ok();
            }
        })?;
        Ok(sender)
    }
}

impl Context {
    /// For the submission that was just made.
    pub fn fence(&self, after: Submission) -> Result<Fence> {
        let (sender, passed) = oneshot::channel();
        self.guarded(|| self.queue.on_submitted_work_done(move || _ = sender.send(Ok(()))))?;
        Ok(Fence { passed, after })
    }

    /// Maps a buffer once the submission that last used it is done.
    pub fn map(&self, staging: &Buffer, mode: MapMode, after: Submission) -> Result<Fence> {
        let (sender, passed) = oneshot::channel();
        self.guarded(|| staging.map_async(mode, .., move |result| _ = sender.send(result)))?;
        Ok(Fence { passed, after })
    }

    /// Whether the fence is passed, after waiting for so long at most.
    fn passes_within(&self, fence: &mut Fence, timeout: Duration) -> Result<bool> {
        // Another thread's poll may be the one that has run our callback.
        if fence.is_passed()? {
            return Ok(true);
        }
        self.poll(PollType::Wait { submission_index: fence.after.0.clone(), timeout: Some(timeout) })?;
        fence.is_passed()
    }

    fn block_until(&self, mut fence: Fence) -> Result<()> {
        let start = Instant::now();
        let timeout = if self.is_software { ON_SOFTWARE } else { BRIEF };
        while !self.passes_within(&mut fence, timeout)? {
            if start.elapsed() > PATIENCE {
                return Err(fault(format!("the device did not answer in {} s", PATIENCE.as_secs())));
            }
            std::thread::sleep((start.elapsed() / SLEEP_DIVISOR).min(LONGEST_SLEEP));
        }
        Ok(())
    }
}
