//! The time limit and the caller's callback, which every long computation looks at as it goes.

use std::ops::ControlFlow;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::error::Error;
use crate::fit::Status;
use crate::settings::{Callback, Progress, Settings};

/// Long computations are cut into pieces of this many nominal seconds. That leaves room for a machine several
/// times slower to look every half second.
pub(crate) const PIECE: f64 = 0.06;
/// Smaller pieces are added up to this before the clock is read.
const BETWEEN_LOOKS: f64 = 2e-3;

/// The time limit was reached, or the callback cancelled. [`Watch::stop`] says which, and if neither,
/// a plan has spent its budget.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stopped;

pub(crate) type Stoppable<T> = Result<T, Stopped>;

/// Why a step that uses a backend did not finish.
#[derive(Debug)]
pub(crate) enum Halt {
    Stopped,
    Failed(Error),
}

impl From<Stopped> for Halt {
    fn from(_: Stopped) -> Self {
        Halt::Stopped
    }
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Halt::Failed(error)
    }
}

#[derive(Debug, Default)]
struct Clock {
    callback: Option<Callback>,
    limit: Option<Duration>,
    start: Option<Instant>,
    steps: usize,
    gap: f64,
    stop: Option<Status>,
    spent: f64,
    spent_at_look: f64,
    /// What may have been spent before the plan under way has to give up.
    budget: Option<f64>,
}

/// Clones share one clock. The default never stops.
///
/// The callback runs on the thread that looks, and on one at a time. One fit's parallel work returns to the calling thread
/// between its pieces.
#[derive(Clone, Debug, Default)]
pub(crate) struct Watch(Arc<Mutex<Clock>>);

impl Watch {
    fn clock(&self) -> MutexGuard<'_, Clock> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Begins to watch a call that started at `start`. A stop lasts until the next call.
    pub fn begin(&self, settings: &Settings, start: Instant) {
        *self.clock() = Clock {
            callback: settings.callback.clone(),
            limit: settings.time_limit,
            start: Some(start),
            gap: f64::INFINITY,
            ..Clock::default()
        };
    }

    /// Settings for a call within this one, on any thread. It is cancelled when this one stops.
    pub fn within(&self, settings: &Settings) -> Settings {
        let watch = self.clone();
        let looks = move |_: &_| {
            if watch.look().is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        Settings { time_limit: None, callback: Some(Callback::new(looks)), ..settings.clone() }
    }

    /// Sets what the callback is told.
    pub fn report(&self, steps: usize, gap: f64) {
        let mut clock = self.clock();
        clock.steps = steps;
        clock.gap = gap;
    }

    /// Adds to the steps that it is told of. The gap is the largest so far.
    pub fn report_more(&self, steps: usize, gap: f64) {
        let mut clock = self.clock();
        clock.gap = if clock.steps == 0 { gap } else { clock.gap.max(gap) };
        clock.steps += steps;
    }

    pub fn stop(&self) -> Option<Status> {
        self.clock().stop
    }

    /// Reads the clock and tells the callback.
    pub fn look(&self) -> Stoppable<()> {
        let mut clock = self.clock();
        clock.spent_at_look = clock.spent;
        if clock.stop.is_none()
            && let Some(start) = clock.start
        {
            let progress = Progress { iterations: clock.steps, elapsed: start.elapsed(), gap: clock.gap };
            if clock.callback.as_ref().is_some_and(|callback| callback.cancels(&progress)) {
                clock.stop = Some(Status::Cancelled);
            } else if clock.limit.is_some_and(|limit| progress.elapsed >= limit) {
                clock.stop = Some(Status::TimeLimit);
            }
        }
        if clock.stop.is_some() { Err(Stopped) } else { Ok(()) }
    }

    /// Counts a piece of work, in the nominal seconds of [`crate::cost`], and looks if enough has been done.
    pub fn spend(&self, cost: f64) -> Stoppable<()> {
        let mut clock = self.clock();
        clock.spent += cost;
        if clock.budget.is_some_and(|budget| clock.spent > budget) {
            return Err(Stopped);
        }
        let due = clock.stop.is_some() || clock.spent - clock.spent_at_look >= BETWEEN_LOOKS;
        drop(clock);
        if due { self.look() } else { Ok(()) }
    }

    /// Has work stop after so many more nominal seconds, without stopping the call; or lifts that limit.
    pub fn allow(&self, budget: Option<f64>) {
        let mut clock = self.clock();
        clock.budget = budget.map(|budget| clock.spent + budget);
    }

    /// The work counted in this call.
    #[cfg(test)]
    pub fn spent(&self) -> f64 {
        self.clock().spent
    }

    /// Runs a job that cannot be cut into pieces. A long one gets a thread, which a stop leaves to finish alone.
    pub fn unbroken<T: Send + 'static>(
        &self,
        cost: f64,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Stoppable<T> {
        use std::sync::mpsc::{RecvTimeoutError, channel};

        self.spend(cost)?;
        if cost <= PIECE {
            return Ok(job());
        }
        let (sender, receiver) = channel();
        let thread = std::thread::spawn(move || drop(sender.send(job())));
        loop {
            match receiver.recv_timeout(Duration::from_secs_f64(PIECE)) {
                Ok(result) => return Ok(result),
                Err(RecvTimeoutError::Timeout) => self.look()?,
                Err(RecvTimeoutError::Disconnected) => {
                    std::panic::resume_unwind(thread.join().expect_err("only a panic sends no result"))
                }
            }
        }
    }
}

/// How many items of a given cost make a piece: at least `fewest`.
pub(crate) fn piece_len(cost: f64, fewest: usize) -> usize {
    /// Keeps the count finite where an item costs nothing.
    const MOST: f64 = 1e15;
    ((PIECE / cost).min(MOST) as usize).max(fewest)
}
