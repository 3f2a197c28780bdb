//! A matrix that is kept for many fits.

#[cfg(feature = "gpu")]
use std::sync::Arc;

#[cfg(feature = "gpu")]
use pollster::block_on;

#[cfg(feature = "gpu")]
use super::resident;
use super::solver::Solver;
#[cfg(feature = "gpu")]
use crate::backend::Backend;
#[cfg(feature = "gpu")]
use crate::backend::gpu::exact::{self, Format};
#[cfg(feature = "gpu")]
use crate::error::Error;
use crate::error::{Result, require_entries};
use crate::host::require_memory;
use crate::matrix::Matrix;
use crate::problem::Design;
#[cfg(feature = "gpu")]
use crate::rows::device::{DeviceData, test_device};
use crate::settings::Settings;
#[cfg(feature = "gpu")]
use crate::watch::Watch;
#[cfg(feature = "gpu")]
use crate::work::Work;

/// A matrix that is kept where a solver works, from [`Solver::upload`]. Any [`Problem`](crate::Problem) takes it as its A.
///
/// It owns its copy, which is freed with the last of its clones and problems. It stays on the solver's GPUs if they
/// have room, and fits then survey, iterate and certify there. A fit that has to be solved from a copy on the host says so in
/// its [notes](crate::Fit::notes). Any other dataset stays on the host, and its fits go as those of a [`Matrix`] do.
///
/// ```
/// use splitfit::{Matrix, Problem, Settings, Solver, Status};
///
/// let solver = Solver::cpu();
/// let data = solver.upload(Matrix::row_major(3, 2, &[1.0, 0.0, 0.0, 1.0, 1.0, 1.0])?)?;
/// for b in [[1.0, 2.0, 30.0], [0.0, 5.0, 4.0]] {
///     let fit = solver.solve(&Problem::huber(&data, &b, 1.0)?, &Settings::default())?;
///     assert_eq!(fit.status, Status::Optimal);
/// }
/// # Ok::<(), splitfit::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Dataset(Design<'static>);

impl<'a> From<&Dataset> for Design<'a> {
    fn from(dataset: &Dataset) -> Self {
        dataset.0.clone()
    }
}

impl Dataset {
    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.0.entries().rows()
    }

    /// The number of columns.
    pub fn columns(&self) -> usize {
        self.0.entries().columns()
    }

    /// The GPUs that hold it, or `None` if the host does.
    pub fn device(&self) -> Option<&str> {
        #[cfg(feature = "gpu")]
        if let Some(data) = self.on_device() {
            return Some(&data.device);
        }
        None
    }

    #[cfg(feature = "gpu")]
    pub(super) fn on_device(&self) -> Option<&DeviceData> {
        resident::data_of(self.0.entries())
    }

    /// The product with `x`, to the digits of f64.
    pub fn multiply(&self, x: &[f64]) -> Result<Vec<f64>> {
        #[cfg(feature = "gpu")]
        if let Some(data) = self.on_device() {
            return block_on(data.multiply(x));
        }
        self.0.entries().multiply(x)
    }

    #[cfg(feature = "gpu")]
    fn of_device(data: DeviceData) -> Result<Self> {
        block_on(data.require_finite())?;
        Design::elsewhere(data.rows(), data.columns(), Arc::new(data)).map(Dataset)
    }
}

impl Solver {
    /// Copies a matrix to where this solver works, for any number of fits.
    pub fn upload<'a>(&self, a: impl Into<Matrix<'a>>) -> Result<Dataset> {
        self.upload_within(a, &Settings::default())
    }

    /// As [`upload`](Self::upload), within the settings' limits on device memory.
    pub fn upload_within<'a>(&self, a: impl Into<Matrix<'a>>, settings: &Settings) -> Result<Dataset> {
        let a = a.into();
        require_entries(a.rows(), a.columns())?;
        settings.validate(false)?;
        #[cfg(feature = "gpu")]
        {
            // The CPU backend has quicker methods for sparse data than passes are.
            let backend = self.backend_that(|_| !a.is_sparse() && resident::may_serve(a.rows(), a.columns()));
            let watch = Watch::default();
            if let Some(data) =
                block_on(DeviceData::upload(&*backend, &a, settings, &watch, &mut Work::default()))?
            {
                return Dataset::of_device(data);
            }
        }
        require_memory("the dataset", a.entry_bytes() as f64 * a.entries() as f64)?;
        Design::surveyed(a.copied()).map(Dataset)
    }

    /// Makes a dataset of a matrix in f32 that lies row by row in the caller's buffer, without reading it back.
    ///
    /// The buffer must be on the solver's first device, and have the usage `COPY_SRC`. The dataset copies it there, after all
    /// that has been submitted, so the buffer may then be reused.
    #[cfg(feature = "gpu")]
    pub fn adopt(&self, buffer: &wgpu::Buffer, rows: usize, columns: usize) -> Result<Dataset> {
        require_entries(rows, columns)?;
        let backend = self.backend_that(|_| true);
        let Some(gpu) = backend.gpus().first() else {
            return Err(Error::Unsupported("only a solver on the buffer's own device can adopt it".into()));
        };
        block_on(test_device(gpu, Format::DENSE_SINGLE))?;
        let matrix = block_on(exact::adopt(gpu, buffer, rows, columns))?;
        Dataset::of_device(DeviceData::new(vec![matrix], gpu.device().unwrap_or_default()))
    }
}
