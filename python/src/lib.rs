//! `splitfit._core`: the Rust library's calls, in its own conventions. python/splitfit/_core.pyi types them.

mod arrays;
mod runtime;

use numpy::{IntoPyArray, PyReadonlyArray1};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use splitfit::{Error, Fit, Folds, Grid, Loss, Matrix, Problem, Scale, Settings, Solver};

use arrays::Array;

/// `Options` in _solve.py.
#[derive(FromPyObject)]
struct Options {
    penalty: String,
    lam: f64,
    fusion: f64,
    ridge: f64,
    sigma: f64,
    order: usize,
    loss: String,
    parameter: f64,
    intercept: bool,
    positive: bool,
    backend: String,
    tol: f64,
    max_iter: usize,
}

/// `Data` in _solve.py.
#[derive(FromPyObject)]
struct Data<'py> {
    a: Option<Array<'py>>,
    responses: Vec<PyReadonlyArray1<'py, f64>>,
    weights: Option<PyReadonlyArray1<'py, f64>>,
    operator: Option<Array<'py>>,
    positions: Option<PyReadonlyArray1<'py, f64>>,
}

impl Options {
    fn loss(&self) -> splitfit::Result<Loss> {
        Ok(match self.loss.as_str() {
            "squared" => Loss::Squared,
            "huber" => Loss::Huber { delta: self.parameter },
            "joint" => Loss::ScaledHuber { scale: Scale::Joint, k: self.parameter },
            "mad" => Loss::ScaledHuber { scale: Scale::Mad, k: self.parameter },
            "absolute" => Loss::Absolute,
            "quantile" => Loss::Quantile { tau: self.parameter },
            other => return Err(Error::Unsupported(format!("there is no loss {other:?}"))),
        })
    }

    fn problem<'a>(
        &self,
        a: Option<Matrix<'a>>,
        b: &'a [f64],
        f: Option<Matrix<'a>>,
        positions: Option<&[f64]>,
    ) -> splitfit::Result<Problem<'a>> {
        let problem = match (self.penalty.as_str(), a, f) {
            ("trend", None, None) => Problem::trend(b, positions, self.order, self.lam),
            ("pursuit", Some(a), None) => return Problem::basis_pursuit(a, b)?.with_sigma(self.sigma),
            ("none", Some(a), None) => Problem::least_squares(a, b),
            ("lasso", Some(a), None) => Problem::lasso(a, b, self.lam),
            ("fused", Some(a), None) => Problem::fused_lasso(a, b, self.lam, self.fusion),
            ("operator", Some(a), Some(f)) => Problem::generalized_lasso(a, b, f, self.lam),
            (other, _, _) => {
                Err(Error::Unsupported(format!("the penalty {other:?} does not fit the matrices given")))
            }
        };
        problem?
            .with_loss(self.loss()?)?
            .with_ridge(self.ridge)?
            .with_intercept(self.intercept)?
            .with_nonnegative(self.positive)
    }
}

fn slice<'a>(array: &'a Option<PyReadonlyArray1<f64>>) -> PyResult<Option<&'a [f64]>> {
    Ok(array.as_ref().map(PyReadonlyArray1::as_slice).transpose()?)
}

/// States the problem for the first response, and hands it to `work` with all the responses.
fn with_problem<T: Send>(
    py: Python,
    data: &Data,
    options: &Options,
    work: impl FnOnce(&Solver, &Problem, &[&[f64]], &Settings) -> splitfit::Result<T> + Send,
) -> PyResult<T> {
    let (a, f) = (
        data.a.as_ref().map(Array::matrix).transpose()?,
        data.operator.as_ref().map(Array::matrix).transpose()?,
    );
    let responses: Vec<&[f64]> =
        data.responses.iter().map(PyReadonlyArray1::as_slice).collect::<Result<_, _>>()?;
    let (weights, positions, mut settings) =
        (slice(&data.weights)?, slice(&data.positions)?, Settings::default());
    (settings.tolerance, settings.max_iterations) = (options.tol, options.max_iter);
    runtime::run(py, &options.backend, settings, |solver, settings| {
        let problem = options.problem(
            a,
            responses.first().ok_or(Error::Empty("there is no response"))?,
            f,
            positions,
        )?;
        work(solver, &weights.into_iter().try_fold(problem, Problem::with_weights)?, &responses, settings)
    })
}

fn dictionaries(py: Python, fits: Vec<Fit>) -> PyResult<Vec<Bound<PyDict>>> {
    let dictionary = |fit: Fit| {
        let fields = PyDict::new(py);
        fields.set_item("coef", fit.coefficients.into_pyarray(py))?;
        fields.set_item("intercept", fit.intercept)?;
        fields.set_item("objective", fit.objective)?;
        fields.set_item("gap", fit.gap)?;
        fields.set_item("status", fit.status.to_string())?;
        fields.set_item("lam", fit.lambda)?;
        fields.set_item("scale", fit.scale)?;
        fields.set_item(
            "outliers",
            fit.downweighted.iter().map(|row| row.0 as i64).collect::<Vec<_>>().into_pyarray(py),
        )?;
        fields.set_item("n_iter", fit.iterations as u64 + fit.work.polish_steps)?;
        fields.set_item("device", fit.device)?;
        fields.set_item("notes", fit.notes)?;
        Ok(fields)
    };
    fits.into_iter().map(dictionary).collect()
}

/// (count, ratio), or the values of lambda.
#[derive(FromPyObject)]
enum Lambdas<'py> {
    Values(PyReadonlyArray1<'py, f64>),
    Span(usize, f64),
}

impl Lambdas<'_> {
    fn grid(&self) -> Grid {
        match self {
            Lambdas::Values(values) => Grid::Values(values.as_array().to_vec()),
            &Lambdas::Span(count, ratio) => Grid::Span { count, ratio },
        }
    }
}

#[pyfunction]
fn solve<'py>(py: Python<'py>, data: Data, options: Options) -> PyResult<Vec<Bound<'py, PyDict>>> {
    let fits = with_problem(py, &data, &options, |solver, problem, responses, settings| match responses {
        [_] => Ok(vec![solver.solve(problem, settings)?]),
        _ => solver.prepare(problem, settings)?.solve_each(responses),
    });
    dictionaries(py, fits?)
}

#[pyfunction]
fn path<'py>(
    py: Python<'py>,
    data: Data,
    options: Options,
    lambdas: Lambdas,
) -> PyResult<Vec<Bound<'py, PyDict>>> {
    let grid = lambdas.grid();
    dictionaries(
        py,
        with_problem(py, &data, &options, |solver, problem, _, settings| {
            solver.path(problem, &grid, settings)
        })?,
    )
}

/// The path, each fold's scores, the index of the best fit, and the worst status.
type Validation<'py> = (Vec<Bound<'py, PyDict>>, Vec<Vec<f64>>, usize, String);

#[pyfunction]
fn cross_validate<'py>(
    py: Python<'py>,
    data: Data,
    options: Options,
    lambdas: Lambdas,
    splits: Vec<(Vec<usize>, Vec<usize>)>,
) -> PyResult<Validation<'py>> {
    let (grid, folds) = (lambdas.grid(), Folds::Given(splits));
    let found = with_problem(py, &data, &options, |solver, problem, _, settings| {
        solver.cross_validate(problem, &grid, &folds, settings)
    })?;
    Ok((dictionaries(py, found.fits)?, found.scores, found.best, found.status.to_string()))
}

#[pyfunction]
fn devices(py: Python) -> Vec<(String, bool)> {
    py.detach(|| {
        splitfit::adapters().iter().map(|adapter| (adapter.to_string(), adapter.is_software())).collect()
    })
}

#[pymodule]
fn _core(module: &Bound<PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_function(wrap_pyfunction!(solve, module)?)?;
    module.add_function(wrap_pyfunction!(path, module)?)?;
    module.add_function(wrap_pyfunction!(cross_validate, module)?)?;
    module.add_function(wrap_pyfunction!(devices, module)?)
}
