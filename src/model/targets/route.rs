//! One call for many targets: its checks, which way they go, and its account.

use std::sync::Arc;
use std::time::Instant;

use crate::backend::Backend;
#[cfg(feature = "gpu")]
use crate::backend::{Limits, cpu::Cpu, gpu::targets::TargetLayout};
use crate::cost::{self, Rates, Shape};
use crate::error::{Error, Result, require_length};
use crate::fit::Fit;
use crate::host::spare_memory;
use crate::model::handover::Handover;
use crate::model::placement::Stakes;
use crate::model::solver::Solver;
#[cfg(feature = "gpu")]
use crate::model::{fitter::explain_fallback, solver::Choice};
use crate::problem::Problem;
use crate::problem::targets::{SharedDesign, Targets};
use crate::settings::Settings;
use crate::watch::{Halt, Watch};

/// A copy of A with so few entries costs nothing. A larger one has to serve a target for every few of its columns.
const SMALL_COPY: usize = 1 << 20;
const COLUMNS_PER_TARGET: usize = 4;
/// A sparse A is made dense unless that multiplies its entries by more than this.
const SPARSEST: usize = 100;
/// With more columns, their Gram matrix leaves the cache.
const WIDEST: usize = 4096;
/// With more in a fit, one target's factor would outlast a look at the watch.
const MOST_MEMBERS: usize = 1024;
/// Without a shared Hessian, each step forms one. Beyond so many products in that, a separate fit is quicker.
const MOST_PRODUCTS: usize = 1 << 23;
/// A target costs the host about so many passes over A: by a shared Hessian, and by its rows.
const PASSES: [f64; 2] = [1.0, 10.0];
/// A device's descent, with the host's proofs, gains this many times less than ADMM's products do. From docs/hardware.md.
const DEVICE_EFFORT: f64 = 70.0;

pub(super) struct Call<'c> {
    pub solver: &'c Solver,
    /// With its entries at hand, if the targets go together.
    pub problem: Problem<'c>,
    pub targets: &'c Targets<'c>,
    pub settings: &'c Settings,
    pub watch: Watch,
    /// Where they go together, if they do.
    pub backend: Option<Arc<dyn Backend>>,
    /// Has the notes, the device and the work of the whole call.
    pub account: Fit,
    pub start: Instant,
    /// Targets that a device left to the host.
    pub handed_over: usize,
    /// Those that had fits of their own, and what those had to say.
    pub separate: usize,
    pub remarks: Vec<(usize, String)>,
    /// Whether the fits under way are the targets' last, which the callback counts.
    pub is_final: bool,
}

/// Why separate fits would be quicker than the descent, if they would.
fn drawback(problem: &Problem, targets: &Targets) -> Option<&'static str> {
    let m = problem.a.rows();
    let n = problem.a.columns();
    let cells = m.saturating_mul(n);
    let is_sparse = problem.a.holder().is_none() && cells / SPARSEST > problem.a.entries();
    let is_unrepaid = n > COLUMNS_PER_TARGET * targets.count() || is_sparse;
    let has_dear_steps = cells.saturating_mul(m.min(n)) > MOST_PRODUCTS;
    if cells > SMALL_COPY && is_unrepaid {
        Some("they are too few to repay a dense copy of A")
    } else if n > WIDEST || m.min(n) > MOST_MEMBERS || spare_memory(8 * cells) < 8 * cells {
        Some("A is too large")
    } else if has_dear_steps && !SharedDesign::shares_a_hessian(problem, targets) {
        Some("A is too large for each target to have a Hessian of its own")
    } else {
        None
    }
}

impl<'c> Call<'c> {
    /// Each target will take about so many `fits`.
    pub fn new(
        solver: &'c Solver,
        problem: &Problem<'c>,
        targets: &'c Targets<'c>,
        settings: &'c Settings,
        fits: usize,
    ) -> Result<Self> {
        let start = Instant::now();
        settings.validate(solver.backend_that(|_| false).device().is_some())?;
        require_length("number of rows of responses (as A has)", problem.a.rows(), targets.responses.rows())?;
        if targets.has_lambdas() {
            problem.require_lambda()?;
        }
        if settings.std_errors {
            return Err(Error::Unsupported("standard errors need a separate fit of each target".into()));
        }
        let mut call = Call {
            solver,
            problem: problem.clone(),
            targets,
            settings,
            watch: Watch::default(),
            backend: None,
            account: Fit::blank(),
            start,
            handed_over: 0,
            separate: 0,
            remarks: Vec::new(),
            is_final: true,
        };
        call.watch.begin(settings, start);
        match call.choose_backend(fits) {
            Ok(backend) => {
                let mut handover = Handover::default();
                call.problem = pollster::block_on(handover.fetch(problem))?;
                handover.explain(std::slice::from_mut(&mut call.account));
                call.backend = Some(backend);
            }
            Err(reason) if targets.sums_to_one => {
                return Err(Error::Unsupported(format!(
                    "the coefficients cannot be made to add up to 1, since {reason}"
                )));
            }
            Err(reason) => call.account.plan = format!("separate fits, since {reason}"),
        }
        Ok(call)
    }

    /// The backend of the descent, or why there is none.
    fn choose_backend(&self, fits: usize) -> Result<Arc<dyn Backend>, &'static str> {
        let Call { solver, problem, targets, settings, .. } = self;
        if let Some(obstacle) = SharedDesign::obstacle(problem, targets) {
            return Err(obstacle);
        }
        if settings.asks_for_admm() {
            return Err("the settings ask for ADMM");
        }
        if let Some(drawback) = drawback(problem, targets).filter(|_| !targets.sums_to_one) {
            return Err(drawback);
        }
        let stakes = self.stakes(fits);
        let repays = |rates: Rates| rates.repays(stakes, rayon::current_num_threads());
        let backend = solver.backend_that(repays);
        #[cfg(feature = "gpu")]
        if let Some(gpu) = backend.gpus().first() {
            let obstacle = match TargetLayout::new(problem, targets) {
                Ok(layout) if layout.block_len(gpu, self.limits()) > 0 => return Ok(backend),
                Ok(_) => "the device's buffers are too small for its descent",
                Err(obstacle) => obstacle,
            };
            return if solver.choice == Choice::Always { Err(obstacle) } else { Ok(Arc::new(Cpu)) };
        }
        Ok(backend)
    }

    #[cfg(feature = "gpu")]
    pub fn limits(&self) -> Limits {
        Limits { buffer: self.settings.max_buffer_bytes, memory: self.settings.device_memory }
    }

    fn stakes(&self, fits: usize) -> Stakes {
        let Call { problem, targets, .. } = self;
        let rows = problem.a.rows();
        let passes = PASSES[usize::from(!SharedDesign::shares_a_hessian(problem, targets))];
        let each = passes * (rows * problem.a.columns()) as f64 * cost::DENSE_ENTRY;
        let spared = each * fits as f64 * targets.count() as f64;
        let bytes = [Some(&targets.responses), targets.weights.as_ref()].into_iter().flatten();
        let words = bytes.map(|matrix| rows * targets.count() * matrix.entry_bytes() / 4).sum();
        let shape = Shape { rows, columns: targets.count(), entries: words, sparse: false };
        Stakes { shape, work: DEVICE_EFFORT * spared, spared }
    }

    /// For the call's problem, or one of its folds. `None` unless the targets go together and the watch lets them.
    pub fn design_for(&mut self, problem: &Problem) -> Result<Option<SharedDesign>> {
        if self.backend.is_none() {
            return Ok(None);
        }
        let start = Instant::now();
        let design = SharedDesign::new(problem, self.targets, &self.watch);
        self.account.charge(start, |stages| &mut stages.prepare);
        match design {
            Ok(design) => Ok(Some(design)),
            Err(Halt::Stopped) => Ok(None),
            Err(Halt::Failed(error)) => Err(error),
        }
    }

    /// Tells the watch that so many more targets are finished.
    pub fn report(&self, finished: usize, worst_gap: f64) {
        if self.is_final && finished > 0 {
            self.watch.report_more(finished, worst_gap);
        }
    }

    /// Moves to the CPU after a device failure, if that is allowed. Otherwise hands the error on.
    #[cfg(feature = "gpu")]
    pub fn fall_back(&mut self, error: Error) -> Result<()> {
        if !matches!(error, Error::Device(_)) || self.solver.choice == Choice::Always {
            return Err(error);
        }
        self.account.notes.push(explain_fallback(&error));
        self.backend = Some(Arc::new(Cpu));
        Ok(())
    }
}
