//! The library's dataset, for `Dataset` in _dataset.py.

use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;
use splitfit::Settings;

use crate::arrays::Array;
use crate::runtime::{self, Place, python_error};

#[pyclass(frozen, module = "splitfit._core")]
pub struct Held(pub splitfit::Dataset);

#[pymethods]
impl Held {
    #[new]
    fn new(py: Python, a: Array, place: Place) -> PyResult<Self> {
        let matrix = a.matrix()?;
        let mut settings = Settings::default();
        settings.device_memory = place.device_memory;
        runtime::run(py, &place, settings, None, |solver, settings, _| solver.upload_within(matrix, settings))
            .map(Held)
    }

    #[getter]
    fn device(&self) -> Option<&str> {
        self.0.device()
    }

    fn multiply<'py>(
        &self,
        py: Python<'py>,
        x: PyReadonlyArray1<f64>,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let x = x.as_array().to_vec();
        Ok(py.detach(|| self.0.multiply(&x)).map_err(python_error)?.into_pyarray(py))
    }
}
