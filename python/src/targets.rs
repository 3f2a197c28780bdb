//! Many targets on one design. Their fits cross as arrays.

use numpy::{IntoPyArray, PyReadonlyArray1};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use splitfit::nalgebra::DMatrix;
use splitfit::{Fits, Status, Targets};

use crate::arguments::{Fields, Lambdas, Splits, counts};
use crate::arrays::Array;
use crate::runtime::{self, python_error};
use crate::statement::{Data, Options, refine, slice, with_problem};

/// `Targets` in _targets.py.
#[derive(FromPyObject)]
pub struct Given<'py> {
    responses: Array<'py>,
    weights: Option<Array<'py>>,
    lambdas: Option<PyReadonlyArray1<'py, f64>>,
    multiples: Option<PyReadonlyArray1<'py, f64>>,
    sum_to_one: bool,
}

impl Given<'_> {
    fn targets(&self) -> PyResult<Targets<'_>> {
        let responses = self.responses.matrix()?;
        let weights = self.weights.as_ref().map(Array::matrix).transpose()?;
        let lambdas = slice(&self.lambdas)?;
        let multiples = slice(&self.multiples)?;
        let state = || {
            let mut targets = Targets::new(responses)?.with_sum_to_one(self.sum_to_one);
            targets = refine(targets, weights, Targets::with_weights)?;
            targets = refine(targets, lambdas, Targets::with_lambdas)?;
            refine(targets, multiples, Targets::with_penalty_multiples)
        };
        state().map_err(python_error)
    }
}

/// Target after target.
fn entries<T>(matrix: DMatrix<T>) -> Vec<T> {
    matrix.data.into()
}

/// `Found` in _targets.py.
fn dictionary(py: Python, fits: Fits) -> PyResult<Fields> {
    runtime::note_failure(&fits.notes);
    let mut kinds: Vec<Status> = Vec::new();
    let mut codes = Vec::with_capacity(fits.statuses.len());
    for status in fits.statuses {
        let code = kinds.iter().position(|&kind| kind == status).unwrap_or(kinds.len());
        if code == kinds.len() {
            kinds.push(status);
        }
        codes.push(code);
    }
    let fields = PyDict::new(py);
    fields.set_item("status", fits.status.to_string())?;
    fields.set_item("kinds", Vec::from_iter(kinds.iter().map(Status::to_string)))?;
    fields.set_item("codes", codes.into_pyarray(py))?;
    fields.set_item("coef", entries(fits.coefficients).into_pyarray(py))?;
    fields.set_item("intercept", fits.intercepts.into_pyarray(py))?;
    fields.set_item("objective", fits.objectives.into_pyarray(py))?;
    fields.set_item("gap", fits.gaps.into_pyarray(py))?;
    fields.set_item("lam", fits.lambdas.map(|lambdas| lambdas.into_pyarray(py)))?;
    fields.set_item("scale", fits.scales.map(|scales| scales.into_pyarray(py)))?;
    fields.set_item("outliers", fits.outliers.map(|marks| entries(marks).into_pyarray(py)))?;
    fields.set_item("total_weight", fits.total_weights.into_pyarray(py))?;
    fields.set_item("n_iter", fits.iterations.into_pyarray(py))?;
    fields.set_item("device", fits.device)?;
    fields.set_item("notes", fits.notes)?;
    fields.set_item("work", counts(fits.work))?;
    Ok(fields)
}

#[pyfunction]
pub fn solve_targets<'py>(
    py: Python<'py>,
    data: Data,
    options: Options,
    given: Given,
) -> PyResult<Fields<'py>> {
    let targets = given.targets()?;
    let fits = with_problem(py, &data, &options, |solver, problem, _, settings| {
        solver.solve_targets(problem, &targets, settings)
    });
    dictionary(py, fits?)
}

/// The fits have each target's grid too, and each fold's scores.
#[pyfunction]
pub fn cross_validate_targets<'py>(
    py: Python<'py>,
    data: Data,
    options: Options,
    given: Given,
    lambdas: Lambdas,
    splits: Splits,
) -> PyResult<Fields<'py>> {
    let targets = given.targets()?;
    let grid = lambdas.grid();
    let folds = splits.folds();
    let found = with_problem(py, &data, &options, |solver, problem, _, settings| {
        solver.cross_validate_targets(problem, &targets, &grid, &folds, settings)
    })?;
    let fields = dictionary(py, found.fits)?;
    fields.set_item("grid", entries(found.lambdas).into_pyarray(py))?;
    fields.set_item(
        "scores",
        Vec::from_iter(found.scores.into_iter().map(|fold| entries(fold).into_pyarray(py))),
    )?;
    Ok(fields)
}
