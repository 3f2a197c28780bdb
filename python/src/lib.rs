//! `splitfit._core`: the Rust library's calls, in its own conventions. python/splitfit/_core.pyi types them.

mod arguments;
mod arrays;
mod dataset;
mod images;
mod runtime;
mod shards;
mod statement;
mod targets;

use numpy::IntoPyArray;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use splitfit::{Draws, Fit};

use arguments::{Fields, Lambdas, Splits, counts};
use statement::{Data, Options, with_problem};

fn dictionary(py: Python, fit: Fit) -> PyResult<Fields> {
    let fields = PyDict::new(py);
    let outliers: Vec<i64> = fit.downweighted.iter().map(|row| row.0 as i64).collect();
    let errors =
        fit.std_errors.map(|errors| Vec::from_iter(errors.into_iter().chain(fit.intercept_std_error)));
    fields.set_item("coef", fit.coefficients.into_pyarray(py))?;
    fields.set_item("intercept", fit.intercept)?;
    fields.set_item("objective", fit.objective)?;
    fields.set_item("gap", fit.gap)?;
    fields.set_item("status", fit.status.to_string())?;
    fields.set_item("lam", fit.lambda)?;
    fields.set_item("scale", fit.scale)?;
    fields.set_item("outliers", outliers.into_pyarray(py))?;
    fields.set_item("n_iter", fit.iterations as u64 + fit.work.polish_steps)?;
    fields.set_item("device", fit.device)?;
    fields.set_item("work", counts(fit.work))?;
    fields.set_item("diverging", fit.diverging)?;
    fields.set_item("notes", fit.notes)?;
    fields.set_item("std_errors", errors.map(|errors| errors.into_pyarray(py)))?;
    Ok(fields)
}

fn dictionaries(py: Python, fits: Vec<Fit>) -> PyResult<Vec<Fields>> {
    runtime::note_failure(fits.iter().flat_map(|fit| &fit.notes));
    fits.into_iter().map(|fit| dictionary(py, fit)).collect()
}

#[pyfunction]
fn solve<'py>(py: Python<'py>, data: Data, options: Options) -> PyResult<Vec<Fields<'py>>> {
    let fits = with_problem(py, &data, &options, |solver, problem, responses, settings| match responses {
        [_] => Ok(vec![solver.solve(problem, settings)?]),
        _ => solver.prepare(problem, settings)?.solve_each(responses),
    });
    dictionaries(py, fits?)
}

#[pyfunction]
fn quantiles<'py>(
    py: Python<'py>,
    data: Data,
    options: Options,
    taus: Vec<f64>,
) -> PyResult<Vec<Fields<'py>>> {
    let fits = with_problem(py, &data, &options, |solver, problem, _, settings| {
        solver.quantiles(problem, &taus, settings)
    });
    dictionaries(py, fits?)
}

#[pyfunction]
fn path<'py>(py: Python<'py>, data: Data, options: Options, lambdas: Lambdas) -> PyResult<Vec<Fields<'py>>> {
    let grid = lambdas.grid();
    let fits = with_problem(py, &data, &options, |solver, problem, _, settings| {
        solver.path(problem, &grid, settings)
    });
    dictionaries(py, fits?)
}

/// Each of the `strengths` is a lambda and a ridge.
#[pyfunction]
fn elastic_net_path<'py>(
    py: Python<'py>,
    data: Data,
    options: Options,
    strengths: Vec<[f64; 2]>,
) -> PyResult<Vec<Fields<'py>>> {
    let fits = with_problem(py, &data, &options, |solver, problem, _, settings| {
        solver.elastic_net_path(problem, &strengths, settings)
    });
    dictionaries(py, fits?)
}

/// The path, each fold's scores, the index of the best fit, and the worst status.
type Validation<'py> = (Vec<Fields<'py>>, Vec<Vec<f64>>, usize, String);

#[pyfunction]
fn cross_validate<'py>(
    py: Python<'py>,
    data: Data,
    options: Options,
    lambdas: Lambdas,
    splits: Splits,
) -> PyResult<Validation<'py>> {
    let grid = lambdas.grid();
    let folds = splits.folds();
    let found = with_problem(py, &data, &options, |solver, problem, _, settings| {
        solver.cross_validate(problem, &grid, &folds, settings)
    })?;
    Ok((dictionaries(py, found.fits)?, found.scores, found.best, found.status.to_string()))
}

/// The fit, its draws, and their worst status.
#[pyfunction]
fn bootstrap<'py>(
    py: Python<'py>,
    data: Data,
    options: Options,
    count: usize,
    seed: u64,
) -> PyResult<(Fields<'py>, Vec<Vec<f64>>, String)> {
    let mut draws = Draws::new(count, seed);
    draws.clusters = data.clusters();
    let found = with_problem(py, &data, &options, |solver, problem, _, settings| {
        solver.bootstrap(problem, &draws, settings)
    })?;
    Ok((dictionaries(py, vec![found.fit])?.remove(0), found.draws, found.status.to_string()))
}

#[pymodule]
fn _core(module: &Bound<PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<dataset::Held>()?;
    module.add_class::<images::Map>()?;
    module.add_function(wrap_pyfunction!(images::reconstruct, module)?)?;
    module.add_function(wrap_pyfunction!(solve, module)?)?;
    module.add_function(wrap_pyfunction!(quantiles, module)?)?;
    module.add_function(wrap_pyfunction!(path, module)?)?;
    module.add_function(wrap_pyfunction!(elastic_net_path, module)?)?;
    module.add_function(wrap_pyfunction!(cross_validate, module)?)?;
    module.add_function(wrap_pyfunction!(bootstrap, module)?)?;
    module.add_function(wrap_pyfunction!(targets::solve_targets, module)?)?;
    module.add_function(wrap_pyfunction!(targets::cross_validate_targets, module)?)?;
    module.add_function(wrap_pyfunction!(shards::answer, module)?)?;
    module.add_function(wrap_pyfunction!(shards::hold, module)?)?;
    module.add_function(wrap_pyfunction!(shards::merge, module)?)?;
    module.add_function(wrap_pyfunction!(shards::sharded_solve, module)?)?;
    module.add_function(wrap_pyfunction!(shards::sharded_path, module)?)?;
    module.add_function(wrap_pyfunction!(shards::sharded_losses, module)?)?;
    module.add_function(wrap_pyfunction!(runtime::devices, module)?)
}
