//! Operators on images and their reconstruction, for operators.py and _images.py.

use std::cell::RefCell;

use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1, PyReadonlyArrayDyn, PyUntypedArrayMethods};
use pyo3::prelude::*;
use splitfit::imaging::{Boundary, Direction, Fan, LinearMap, Operator, Penalty, Reconstruction};
use splitfit::{Error, Result};

use crate::arrays::Array;
use crate::runtime::{self, python_error};
use crate::statement::{Options, slice};
use crate::{Fields, dictionaries};

thread_local! {
    /// What the caller's operator has raised on this thread, to be raised again once the library has returned.
    static RAISED: RefCell<Option<PyErr>> = const { RefCell::new(None) };
}

/// A function of a flat vector and of whether the adjoint is wanted.
struct Callable {
    name: String,
    function: Py<PyAny>,
}

impl Callable {
    fn call(&self, direction: Direction, input: Vec<f64>, write: impl FnOnce(&[f64])) -> Result<()> {
        let outcome = Python::attach(|py| {
            let product =
                self.function.call1(py, (input.into_pyarray(py), direction == Direction::Adjoint))?;
            write(product.extract::<PyReadonlyArray1<f64>>(py)?.as_slice()?);
            Ok(())
        });
        outcome.map_err(|error| {
            RAISED.set(Some(error));
            Error::Unsupported(format!("the operator {} has failed", self.name))
        })
    }
}

impl LinearMap for Callable {
    fn name(&self) -> &str {
        &self.name
    }

    fn apply(&self, direction: Direction, input: &[f32], output: &mut [f32]) -> Result<()> {
        let narrow =
            |product: &[f64]| output.iter_mut().zip(product).for_each(|(out, &value)| *out = value as f32);
        self.call(direction, input.iter().map(|&value| value.into()).collect(), narrow)
    }

    fn apply_f64(&self, direction: Direction, input: &[f64], output: &mut [f64]) -> Option<Result<()>> {
        Some(self.call(direction, input.to_vec(), |product| output.copy_from_slice(product)))
    }
}

/// The library's outcome, or else what the caller's operator has raised on this thread.
fn with_raised<T>(outcome: Result<T>) -> Result<PyResult<T>> {
    RAISED.take().map_or(outcome.map(Ok), |error| Ok(Err(error)))
}

#[pyclass(frozen, module = "splitfit._core")]
pub struct Map(Operator);

fn map(operator: Result<Operator>) -> PyResult<Map> {
    operator.map(Map).map_err(python_error)
}

#[pymethods]
impl Map {
    #[staticmethod]
    fn identity(shape: Vec<usize>) -> PyResult<Map> {
        map(Operator::identity(&shape))
    }

    #[staticmethod]
    fn convolution(kernel: PyReadonlyArrayDyn<f64>, shape: Vec<usize>, is_periodic: bool) -> PyResult<Map> {
        let boundary = if is_periodic { Boundary::Periodic } else { Boundary::Valid };
        map(Operator::convolution(kernel.as_slice()?, kernel.shape(), &shape, boundary))
    }

    #[staticmethod]
    fn mask(known: PyReadonlyArrayDyn<bool>) -> PyResult<Map> {
        map(Operator::mask(known.as_slice()?, known.shape()))
    }

    #[staticmethod]
    fn fourier(sampled: PyReadonlyArrayDyn<bool>) -> PyResult<Map> {
        map(Operator::fourier(sampled.as_slice()?, sampled.shape()))
    }

    /// A fan has the distances of its source and its detector, and the detector's spacing.
    #[staticmethod]
    fn beam(shape: [usize; 2], angles: Vec<f64>, detectors: usize, fan: Option<[f64; 3]>) -> PyResult<Map> {
        map(match fan {
            None => Operator::parallel_beam(shape, &angles, detectors),
            Some([source_distance, detector_distance, spacing]) => Operator::fan_beam(
                shape,
                &angles,
                detectors,
                Fan { source_distance, detector_distance, spacing },
            ),
        })
    }

    #[staticmethod]
    fn wavelet(shape: Vec<usize>, name: &str, levels: Option<usize>) -> PyResult<Map> {
        map(Operator::wavelet(&shape, name, levels))
    }

    #[staticmethod]
    fn matrix(a: Array, shape: Vec<usize>) -> PyResult<Map> {
        map(Operator::matrix(a.matrix()?, &shape))
    }

    #[staticmethod]
    fn custom(
        name: String,
        function: Py<PyAny>,
        shape: Vec<usize>,
        rows: usize,
        is_complex: bool,
    ) -> PyResult<Map> {
        map(Operator::custom(Callable { name, function }, &shape, &[rows], is_complex))
    }

    #[staticmethod]
    fn channels_to_axis(shape: Vec<usize>, axis: usize) -> PyResult<Map> {
        map(Operator::channels_to_axis(&shape, axis))
    }

    #[getter]
    fn input_shape(&self) -> Vec<usize> {
        self.0.input_shape().to_vec()
    }

    #[getter]
    fn output_shape(&self) -> Vec<usize> {
        self.0.output_shape().to_vec()
    }

    #[getter]
    fn is_complex(&self) -> bool {
        self.0.is_complex()
    }

    fn adjoint(&self) -> Map {
        Map(self.0.adjoint())
    }

    fn after(&self, first: &Map) -> PyResult<Map> {
        map(self.0.after(&first.0))
    }

    fn apply<'py>(
        &self,
        py: Python<'py>,
        images: PyReadonlyArray1<f64>,
        threads: usize,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let images = images.as_slice()?;
        let product = runtime::run_plainly(py, threads, || with_raised(self.0.apply(images)))??;
        Ok(product.into_pyarray(py))
    }
}

/// `Image` in _images.py.
#[derive(FromPyObject)]
pub struct Image<'py> {
    a: Bound<'py, Map>,
    b: PyReadonlyArray1<'py, f64>,
    is_complex: bool,
    has_channel_axis: bool,
    weights: Option<PyReadonlyArray1<'py, f64>>,
    bounds: Option<[PyReadonlyArray1<'py, f64>; 2]>,
    penalty: GivenPenalty<'py>,
    lam: Option<f64>,
    noise: Option<f64>,
    sigma: Option<f64>,
}

#[derive(FromPyObject)]
enum GivenPenalty<'py> {
    Name(String),
    Operator(Bound<'py, Map>),
}

impl GivenPenalty<'_> {
    fn penalty(&self) -> Result<Penalty> {
        match self {
            GivenPenalty::Operator(f) => Ok(Penalty::Operator(f.get().0.clone())),
            GivenPenalty::Name(name) => match name.as_str() {
                "tv" => Ok(Penalty::TotalVariation),
                "anisotropic" => Ok(Penalty::Anisotropic),
                "l1" => Ok(Penalty::L1),
                other => Err(Error::Unsupported(format!(
                    "penalty is {other:?}, but must be \"tv\", \"anisotropic\", \"l1\" or an operator"
                ))),
            },
        }
    }
}

#[pyfunction]
pub fn reconstruct<'py>(py: Python<'py>, image: Image, options: Options) -> PyResult<Vec<Fields<'py>>> {
    let b = image.b.as_slice()?;
    let weights = slice(&image.weights)?;
    let bounds = match &image.bounds {
        Some([low, high]) => Some([low.as_slice()?, high.as_slice()?]),
        None => None,
    };
    let stated = || {
        let a = image.a.get().0.clone();
        let mut problem =
            if image.is_complex { Reconstruction::complex(a, b) } else { Reconstruction::new(a, b) }?;
        problem = problem.with_penalty(image.penalty.penalty()?)?.with_loss(options.loss()?)?;
        if image.has_channel_axis {
            problem = problem.with_channel_axis()?;
        }
        if let Some([low, high]) = bounds {
            problem = problem.with_bounds(low, high)?;
        }
        problem = weights.into_iter().try_fold(problem, Reconstruction::with_weights)?;
        problem = image.lam.into_iter().try_fold(problem, Reconstruction::with_lambda)?;
        problem = image.noise.into_iter().try_fold(problem, Reconstruction::with_noise)?;
        image.sigma.into_iter().try_fold(problem, Reconstruction::with_sigma)
    };
    let problem = stated().map_err(python_error)?;
    let fit = runtime::run(py, &options.place, options.settings(), None, |solver, settings, _| {
        with_raised(solver.reconstruct(&problem, settings))
    })??;
    dictionaries(py, vec![fit])
}
