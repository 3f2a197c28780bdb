//! The entry point: a place to solve problems.

use std::cell::LazyCell;
use std::fmt;
use std::sync::{Arc, OnceLock};

use super::fitter::Fitter;
use super::placement::Stakes;
use crate::backend::Backend;
use crate::backend::cpu::Cpu;
#[cfg(feature = "gpu")]
use crate::backend::gpu::{Gpu, Team, adapters};
use crate::backend::probe::{self, Measurement};
use crate::cost::Rates;
use crate::error::Result;
use crate::matrix::Reads;
use crate::problem::{Matrices, Problem};
use crate::settings::Settings;
use crate::watch::Watch;

/// Solves problems on one backend. It is cheap to clone, and can serve several threads at once.
///
/// A GPU solver compiles each pipeline once, when it is first needed, so keep it for later solves.
#[derive(Clone)]
pub struct Solver {
    /// The backend; or under `auto`, the GPU if there is one, which is looked for when first wanted.
    backend: Arc<OnceLock<Option<Arc<dyn Backend>>>>,
    pub(crate) choice: Choice,
}

/// When the backend is used.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Choice {
    Always,
    /// Where it should be quicker than the CPU, which also takes over if it fails.
    Auto,
    #[cfg(all(test, feature = "gpu"))]
    UntilItFails,
}

impl Solver {
    pub(crate) fn on(backend: impl Backend + 'static) -> Self {
        let backend: Arc<dyn Backend> = Arc::new(backend);
        Solver { backend: Arc::new(OnceLock::from(Some(backend))), choice: Choice::Always }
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

    /// As [`gpu`](Self::gpu), on several devices, which may have different drivers.
    ///
    /// Each holds a share of the rows, sized to its memory and its speed. The first also does the x-update.
    #[cfg(feature = "gpu")]
    pub fn gpus<'d>(devices: impl IntoIterator<Item = &'d wgpu::Device>) -> Result<Self> {
        let mut gpus = devices.into_iter().map(Gpu::new).collect::<Result<Vec<_>>>()?;
        match gpus.len() {
            0 => Err(crate::Error::Empty("no device was given")),
            1 => Ok(Self::on(gpus.remove(0))),
            _ => Ok(Self::on(Team::new(gpus))),
        }
    }

    /// Solves on a hardware GPU if there is one and it should be quicker, and on the CPU otherwise.
    ///
    /// If the GPU fails, the solve finishes on the CPU, and [`Fit::notes`](crate::Fit::notes) says so.
    pub fn auto() -> Self {
        Solver { backend: Arc::default(), choice: Choice::Auto }
    }

    /// As [`auto`](Self::auto), with the caller's device as the GPU, unless it is a software one.
    #[cfg(feature = "gpu")]
    pub fn auto_on(device: &wgpu::Device) -> Result<Self> {
        if device.adapter_info().device_type == wgpu::DeviceType::Cpu {
            return Ok(Self::cpu());
        }
        Ok(Solver { choice: Choice::Auto, ..Self::gpu(device)? })
    }

    /// For about so many `fits`, which are part of a call that the watch has begun.
    pub(super) fn prepare_watched<'a>(
        &self,
        problem: &Problem<'a>,
        fits: usize,
        settings: &Settings,
        watch: &Watch,
    ) -> Result<Fitter<'a>> {
        let backend_for =
            |matrices: &Arc<Matrices<'a>>| self.backend_for(problem, Some(matrices), fits, settings);
        let may_fall_back = self.choice != Choice::Always;
        Fitter::new(problem, backend_for, may_fall_back, settings, watch)
    }

    /// Measures, in bytes a second, how fast each kernel reads a matrix of about `bytes`. The first entry
    /// is plain streaming, to compare the others with. Their names and number may change.
    pub fn bandwidths(&self, bytes: usize) -> Result<Vec<(&'static str, f64)>> {
        let reading = self.measure(bytes)?.into_iter().filter(|measurement| measurement.bytes > 0);
        Ok(reading
            .map(|measurement| (measurement.name, measurement.bytes as f64 / measurement.seconds))
            .collect())
    }

    /// As [`bandwidths`](Self::bandwidths), with the kernels that read no matrix, and what a dispatch and a readback cost.
    ///
    /// Kernels are timed by timestamps if the device has `Features::TIMESTAMP_QUERY`.
    pub fn measure(&self, bytes: usize) -> Result<Vec<Measurement>> {
        probe::measure(self.backend.get_or_init(hardware).as_deref().unwrap_or(&Cpu), bytes)
    }

    /// For so many `fits`. The problem's `matrices` are made here if they are needed and not given.
    pub(super) fn backend_for<'a>(
        &self,
        problem: &Problem<'a>,
        matrices: Option<&Arc<Matrices<'a>>>,
        fits: usize,
        settings: &Settings,
    ) -> Arc<dyn Backend> {
        let cores = rayon::current_num_threads();
        // Asking the planner costs a few vectors over the rows. Any error in that, the solve will meet and report.
        let stakes = LazyCell::new(|| {
            let made = || Matrices::new(problem, &Reads::default()).ok().map(Arc::new);
            Stakes::of(problem, &matrices.cloned().or_else(made)?, fits, settings).ok()
        });
        self.backend_that(|rates| {
            rates.repays(Stakes::at_most(problem, fits), cores)
                && stakes.is_some_and(|stakes| rates.repays(stakes, cores))
        })
    }

    #[cfg(feature = "gpu")]
    pub(super) fn insists_on_the_cpu(&self) -> bool {
        self.choice == Choice::Always && self.backend_that(|_| false).device().is_none()
    }

    /// Under `auto`, a GPU only if one with its rates `repays`.
    pub(super) fn backend_that(&self, repays: impl Fn(Rates) -> bool) -> Arc<dyn Backend> {
        let suits = |rates: Rates| self.choice != Choice::Auto || repays(rates);
        // No device is looked for unless the best would do.
        if suits(Rates::BEST)
            && let Some(backend) = self.backend.get_or_init(hardware)
            && backend.rates().is_none_or(suits)
        {
            return backend.clone();
        }
        Arc::new(Cpu)
    }
}

#[cfg(feature = "gpu")]
fn hardware() -> Option<Arc<dyn Backend>> {
    let adapter = adapters().into_iter().find(|adapter| !adapter.is_software())?;
    match adapter.open().and_then(|(device, _queue)| Gpu::new(&device)) {
        Ok(gpu) => Some(Arc::new(gpu)),
        Err(error) => {
            log::warn!("{adapter} cannot be used, so the CPU will be: {error}");
            None
        }
    }
}

#[cfg(not(feature = "gpu"))]
fn hardware() -> Option<Arc<dyn Backend>> {
    None
}

impl fmt::Debug for Solver {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let device = self.backend.get().and_then(Option::as_ref).and_then(|backend| backend.device());
        out.debug_struct("Solver")
            .field("auto", &(self.choice == Choice::Auto))
            .field("device", &device)
            .finish()
    }
}
