//! One fit's settings, clock and counters, which every stage consults and adds to.

use std::sync::Arc;
use std::time::Instant;

use faer::Mat;

use super::form::{Block, Form};
use super::state::State;
use crate::backend::{Backend, Limits};
use crate::cost::Rates;
use crate::fit::{Iterate, Status};
use crate::matrix::vector::{norm, zip};
use crate::matrix::{Pick, Scaled};
use crate::settings::{Settings, XUpdate};
use crate::watch::{Halt, Watch};
use crate::work::{Stages, Work};

/// What a plan depends on, apart from the problem.
#[derive(Clone, Copy)]
pub(crate) struct PlanContext<'c> {
    pub settings: &'c Settings,
    /// `None` on the CPU backend.
    pub device: Option<Rates>,
}

impl PlanContext<'_> {
    pub fn is_on_device(self) -> bool {
        self.device.is_some()
    }

    /// Whether a method of the host's own may take ADMM's place in one fit. A small one is polished to rounding instead.
    pub(super) fn may_leave_admm(self, form: &Form) -> bool {
        self.allows_other_methods() && !form.is_small()
    }

    /// On the CPU backend, unless the settings are for ADMM.
    pub(super) fn allows_other_methods(self) -> bool {
        let settings = self.settings;
        let is_for_admm = !settings.polish
            || settings.rho.is_some()
            || settings.x_update != XUpdate::Auto
            || settings.relaxation != Settings::default().relaxation;
        !is_for_admm && !self.is_on_device()
    }
}

pub(crate) struct Run<'r> {
    pub backend: &'r dyn Backend,
    pub settings: &'r Settings,
    pub watch: Watch,
    lap: Instant,
    pub iterations: usize,
    pub work: Work,
    pub stages: Stages,
    pub history: Vec<Iterate>,
    /// The last certified gap, for progress reports.
    pub gap: f64,
    plans: Vec<String>,
    out_of_steps: bool,
    /// Iterations and polish steps that earlier solves of the same fit used.
    earlier_steps: usize,
}

impl<'r> Run<'r> {
    pub fn new(backend: &'r dyn Backend, settings: &'r Settings, watch: &Watch) -> Self {
        Run {
            backend,
            settings,
            watch: watch.clone(),
            lap: Instant::now(),
            iterations: 0,
            work: Work::default(),
            stages: Stages::default(),
            history: Vec::new(),
            gap: f64::INFINITY,
            plans: Vec::new(),
            out_of_steps: false,
            earlier_steps: 0,
        }
    }

    /// For a solve that is one step of this one's finish.
    pub fn nested<'n>(&self, backend: &'n dyn Backend, settings: &'n Settings) -> Run<'n> {
        Run {
            iterations: self.steps(),
            earlier_steps: self.steps(),
            gap: self.gap,
            ..Run::new(backend, settings, &self.watch)
        }
    }

    /// Counts the steps of that solve's own finish.
    pub fn absorb(&mut self, nested: &Run) {
        self.work.polish_steps += nested.work.polish_steps;
    }

    /// Charges the time since the last lap to a stage.
    #[track_caller]
    pub fn lap(&mut self, stage: fn(&mut Stages) -> &mut f64) {
        let now = Instant::now();
        let seconds = (now - self.lap).as_secs_f64();
        self.lap = now;
        log::trace!("lap to {}: {seconds:.6} s", std::panic::Location::caller());
        *stage(&mut self.stages) += seconds;
    }

    pub fn context(&self) -> PlanContext<'r> {
        PlanContext { settings: self.settings, device: self.backend.rates() }
    }

    pub fn limits(&self) -> Limits {
        Limits { buffer: self.settings.max_buffer_bytes, memory: self.settings.device_memory }
    }

    /// The backend's Gram matrix of some rows of a dense block, with its rows and columns scaled.
    ///
    /// Stored rows are packed from where they lie. Any others are copied first.
    pub async fn gram(
        &mut self,
        block: &Block<'_>,
        rows: &Pick<'_>,
        column_scale: &Arc<Vec<f64>>,
    ) -> Result<Mat<f64>, Halt> {
        let matrix = if rows.len() < block.rows() && block.k.is_stored_by_rows() {
            Scaled {
                only_rows: Some((0..rows.len()).map(|k| rows.at(k)).collect()),
                ..block.scaled(column_scale)
            }
        } else {
            block.select(rows, &Pick::all(block.k.columns())).scaled(column_scale)
        };
        self.lap(|stages| &mut stages.prepare);
        let gram = self.backend.gram_async(&matrix, self.limits(), &self.watch, &mut self.work).await;
        self.lap(|stages| &mut stages.gram);
        let gram = gram?;
        self.watch.look()?;
        Ok(gram)
    }

    /// Records that a plan is being followed.
    pub fn follow(&mut self, plan: String) {
        if !self.plans.contains(&plan) {
            self.plans.push(plan);
        }
    }

    pub fn plans(&self) -> String {
        if self.plans.is_empty() { "the starting point".into() } else { self.plans.join("; then ") }
    }

    fn steps(&self) -> usize {
        self.iterations + self.work.polish_steps as usize
    }

    /// Gives the next solve the whole iteration limit again.
    pub fn renew(&mut self) {
        self.earlier_steps = self.steps();
    }

    /// Iterations and polish steps that the limit still allows.
    pub fn remaining(&self) -> usize {
        self.settings.max_iterations.saturating_sub(self.steps() - self.earlier_steps)
    }

    /// The limit that was reached, or the cancellation, if there was one.
    pub fn stop(&self) -> Option<Status> {
        self.watch.stop().or(self.out_of_steps.then_some(Status::IterationLimit))
    }

    /// Reports progress, and says whether work may go on.
    pub fn proceeds(&mut self) -> bool {
        self.watch.report(self.steps(), self.gap);
        self.out_of_steps |= self.remaining() == 0;
        self.watch.look().is_ok() && !self.out_of_steps
    }

    /// Counts an iteration that ran on the host. A history looks at where it led.
    pub fn record(&mut self, form: &Form, state: impl FnOnce() -> State) {
        self.iterations += 1;
        if self.settings.history {
            let state = state();
            let dual_residual = norm(&zip(&state.gradient(form), &form.column_scale, |g, scale| g * scale));
            self.history.push(Iterate { objective: state.objective, primal_residual: 0.0, dual_residual });
        }
    }

    /// Counts a step of the finish, if one may be taken.
    pub fn polish_step(&mut self) -> bool {
        let allowed = self.proceeds();
        self.work.polish_steps += u64::from(allowed);
        allowed
    }
}
