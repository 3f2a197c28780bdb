//! One call's settings, clock and counters, which every stage consults and adds to.

use std::time::Instant;

use crate::backend::Backend;
use crate::fit::{Iterate, Status};
use crate::settings::{Progress, Settings};
use crate::work::{Stages, Work};

pub(crate) struct Run<'r> {
    pub backend: &'r dyn Backend,
    pub settings: &'r Settings,
    /// When the caller's call began, which the time limit counts from.
    start: Instant,
    lap: Instant,
    pub iterations: usize,
    pub work: Work,
    pub stages: Stages,
    pub history: Vec<Iterate>,
    /// The last certified gap, for progress reports.
    pub gap: f64,
    /// Set once a limit is reached or the callback cancels.
    pub stop: Option<Status>,
    /// Iterations and polish steps that earlier solves of the same fit used.
    spent: usize,
    /// The most rounds of iterating and polishing that a solve may take.
    pub rounds: usize,
    /// Whether a warm start that is optimal to rounding may be returned as it is.
    pub keeps_start: bool,
}

impl<'r> Run<'r> {
    pub fn new(backend: &'r dyn Backend, settings: &'r Settings, start: Instant) -> Self {
        let (work, stages, history) = (Work::default(), Stages::default(), Vec::new());
        Run {
            backend,
            settings,
            start,
            lap: Instant::now(),
            iterations: 0,
            work,
            stages,
            history,
            gap: f64::INFINITY,
            stop: None,
            spent: 0,
            rounds: usize::MAX,
            keeps_start: true,
        }
    }

    /// Charges the time since the last lap to a stage.
    pub fn lap(&mut self, stage: fn(&mut Stages) -> &mut f64) {
        *stage(&mut self.stages) += std::mem::replace(&mut self.lap, Instant::now()).elapsed().as_secs_f64();
    }

    fn steps(&self) -> usize {
        self.iterations + self.work.polish_steps as usize
    }

    /// Gives the next solve the whole iteration limit again.
    pub fn renew(&mut self) {
        self.spent = self.steps();
    }

    /// Iterations and polish steps that the limit still allows.
    pub fn remaining(&self) -> usize {
        self.settings.max_iterations.saturating_sub(self.steps() - self.spent)
    }

    /// Reports progress, and says whether work may go on.
    pub fn proceed(&mut self) -> bool {
        if self.stop.is_none() {
            let progress =
                Progress { iterations: self.steps(), elapsed: self.start.elapsed(), gap: self.gap };
            self.stop = self
                .settings
                .interruption(&progress)
                .or((self.remaining() == 0).then_some(Status::IterationLimit));
        }
        self.stop.is_none()
    }

    /// Counts a step of the polish, if one may be taken.
    pub fn polish_step(&mut self) -> bool {
        let allowed = self.proceed();
        self.work.polish_steps += u64::from(allowed);
        allowed
    }
}
