//! The entry point: a place to solve problems.

use std::fmt;
use std::sync::{Arc, OnceLock};

use super::prepared::Prepared;
use crate::backend::Backend;
use crate::backend::cpu::Cpu;
#[cfg(feature = "gpu")]
use crate::backend::gpu::{Gpu, adapters};
use crate::error::Result;
use crate::fit::Fit;
use crate::problem::{Penalty, Problem};
use crate::settings::Settings;
use crate::watch::Watch;

/// Entries of A from which a GPU is expected to repay its start-up. docs/benchmarks.md derives this.
const GPU_ENTRIES: usize = 100_000_000;
/// A loss with a kink, or a constraint, takes about this many times the iterations, and so repays it sooner.
const KINKED_ITERATIONS: usize = 4;

/// Solves problems on one backend. It is cheap to clone, and can serve several threads at once.
///
/// A GPU solver compiles each pipeline once, when it is first needed, so keep it for later solves.
#[derive(Clone)]
pub struct Solver {
    /// The backend; or under `auto`, the GPU if there is one, which is looked for when first wanted.
    backend: Arc<OnceLock<Option<Arc<dyn Backend>>>>,
    /// Under `auto`, the size of problem from which the GPU is used.
    pub(crate) threshold: Option<usize>,
}

impl Solver {
    pub(crate) fn on(backend: impl Backend + 'static) -> Self {
        Solver {
            backend: Arc::new(OnceLock::from(Some(Arc::new(backend) as Arc<dyn Backend>))),
            threshold: None,
        }
    }

    /// Solves on the host's cores, in rayon's current thread pool.
    pub fn cpu() -> Self {
        Self::on(Cpu)
    }

    /// Solves on the caller's device, which needs no optional feature and no more than the default limits.
    ///
    /// The device's `Queue` must be alive during this call; the solver then keeps it so.
    ///
    /// This never falls back to the CPU: a failure of the device is an [`Error::Device`](crate::Error::Device).
    #[cfg(feature = "gpu")]
    pub fn gpu(device: &wgpu::Device) -> Result<Self> {
        Ok(Self::on(Gpu::new(device)?))
    }

    /// Solves on a hardware GPU if there is one and the problem is large enough, and on the CPU otherwise.
    ///
    /// If the GPU fails, the solve finishes on the CPU, and [`Fit::notes`] says so.
    pub fn auto() -> Self {
        Solver { backend: Arc::default(), threshold: Some(GPU_ENTRIES) }
    }

    /// As [`auto`](Self::auto), with the caller's device as the GPU, unless it is a software one.
    #[cfg(feature = "gpu")]
    pub fn auto_on(device: &wgpu::Device) -> Result<Self> {
        if device.adapter_info().device_type == wgpu::DeviceType::Cpu {
            return Ok(Self::cpu());
        }
        Ok(Solver { threshold: Some(GPU_ENTRIES), ..Self::gpu(device)? })
    }

    /// Solves a problem. Running out of iterations or time is a [`Status`](crate::Status), not an error.
    pub fn solve(&self, problem: &Problem, settings: &Settings) -> Result<Fit> {
        pollster::block_on(self.solve_async(problem, settings))
    }

    /// As [`solve`](Self::solve), but yields while the GPU takes a matrix or iterates. It works under any executor.
    ///
    /// The host's own stages, which include packing, run on the thread that polls it.
    pub async fn solve_async(&self, problem: &Problem<'_>, settings: &Settings) -> Result<Fit> {
        self.prepare(problem, settings)?.solve_async().await
    }

    /// Readies a problem to be solved many times, with other responses or parameters.
    pub fn prepare<'a>(&self, problem: &Problem<'a>, settings: &Settings) -> Result<Prepared<'a>> {
        self.prepare_watched(problem, settings, &Watch::default())
    }

    /// For solves that are part of a call that the watch has begun.
    pub(super) fn prepare_watched<'a>(
        &self,
        problem: &Problem<'a>,
        settings: &Settings,
        watch: &Watch,
    ) -> Result<Prepared<'a>> {
        Prepared::new(self.backend_for(problem), self.threshold.is_some(), problem, settings, watch)
    }

    /// Measures, in bytes a second, how fast each kernel reads a matrix of about `bytes`. The first entry
    /// is plain streaming, to compare the others with. Their names and number may change.
    pub fn bandwidths(&self, bytes: usize) -> Result<Vec<(&'static str, f64)>> {
        crate::backend::probe::bandwidths(
            self.backend.get_or_init(hardware).as_deref().unwrap_or(&Cpu),
            bytes,
        )
    }

    fn backend_for(&self, problem: &Problem) -> Arc<dyn Backend> {
        let kinked = !problem.loss.term().is_smooth() || matches!(problem.penalty, Penalty::Pursuit { .. });
        let size = problem.a.entries() * if kinked { KINKED_ITERATIONS } else { 1 };
        // A trend is solved by a banded factor, which is serial.
        let stays = self
            .threshold
            .is_some_and(|least| size < least || matches!(problem.penalty, Penalty::Trend { .. }));
        if stays { None } else { self.backend.get_or_init(hardware).clone() }.unwrap_or_else(|| Arc::new(Cpu))
    }
}

#[cfg(feature = "gpu")]
fn hardware() -> Option<Arc<dyn Backend>> {
    let adapter = adapters().into_iter().find(|adapter| !adapter.is_software())?;
    let gpu = adapter.open().and_then(|(device, _queue)| Gpu::new(&device));
    Some(Arc::new(
        gpu.inspect_err(|error| log::warn!("{adapter} cannot be used, so the CPU will be: {error}")).ok()?,
    ))
}

#[cfg(not(feature = "gpu"))]
fn hardware() -> Option<Arc<dyn Backend>> {
    None
}

impl fmt::Debug for Solver {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let device = self.backend.get().and_then(Option::as_ref).and_then(|backend| backend.device());
        out.debug_struct("Solver").field("auto", &self.threshold.is_some()).field("device", &device).finish()
    }
}
