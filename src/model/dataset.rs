//! A matrix that is kept for many fits.

#[cfg(feature = "gpu")]
use std::sync::Arc;

#[cfg(feature = "gpu")]
use pollster::block_on;

#[cfg(feature = "gpu")]
use super::resident;
use super::solver::Solver;
#[cfg(feature = "gpu")]
use crate::backend::gpu::exact;
#[cfg(feature = "gpu")]
use crate::backend::{Backend, Limits};
use crate::error::{Error, Result};
use crate::host::require_memory;
use crate::matrix::Matrix;
use crate::problem::Design;
#[cfg(feature = "gpu")]
use crate::rows::device::{DeviceData, test_device};
use crate::settings::Settings;
#[cfg(feature = "gpu")]
use crate::work::Work;

/// A matrix that is kept where a solver works, from [`Solver::upload`]. Any [`Problem`](crate::Problem) takes it as its A.
///
/// It owns its copy, which is freed with the last of its clones and problems. A dense one stays on the solver's GPUs if they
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
        if let Some(data) = resident::data_of(self.0.entries()) {
            return Some(&data.device);
        }
        None
    }

    /// The product with `x`, to the digits of f64.
    pub fn multiply(&self, x: &[f64]) -> Result<Vec<f64>> {
        #[cfg(feature = "gpu")]
        if let Some(data) = resident::data_of(self.0.entries()) {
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

fn require_entries(rows: usize, columns: usize) -> Result<()> {
    if rows == 0 || columns == 0 {
        return Err(Error::Empty(if rows == 0 { "A has no rows" } else { "A has no columns" }));
    }
    Ok(())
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
        if let Some(data) = self.send_to_devices(&a, settings)? {
            return Dataset::of_device(data);
        }
        require_memory("the dataset", a.entry_bytes() as f64 * a.entries() as f64)?;
        Design::surveyed(a.to_owned()).map(Dataset)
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
        block_on(test_device(gpu, size_of::<f32>()))?;
        let matrix = block_on(exact::adopt(gpu, buffer, rows, columns))?;
        Dataset::of_device(DeviceData::new(vec![matrix], gpu.device().unwrap_or_default()))
    }

    /// `None` if there are no devices, or they cannot hold the matrix.
    #[cfg(feature = "gpu")]
    fn send_to_devices(&self, a: &Matrix, settings: &Settings) -> Result<Option<DeviceData>> {
        if a.is_sparse() {
            return Ok(None);
        }
        let backend = self.backend_that(|_| resident::may_serve(a.rows(), a.columns()));
        let Some(name) = backend.device() else { return Ok(None) };
        let limits = Limits { buffer: settings.max_buffer_bytes, memory: settings.device_memory };
        let Some(matrices) = block_on(exact::upload(backend.gpus(), a, limits, &mut Work::default()))? else {
            return Ok(None);
        };
        for gpu in backend.gpus() {
            block_on(test_device(gpu, a.entry_bytes()))?;
        }
        Ok(Some(DeviceData::new(matrices, name)))
    }
}
