//! Rows that stay on Dask's workers: the workers' calls, and the client's. _shards.py carries the bytes between them.

use numpy::PyReadonlyArray1;
use pyo3::prelude::*;
use splitfit::shards::Shard;
use splitfit::{Error, Settings};

use crate::arrays::Array;
use crate::dataset::Held;
use crate::runtime::{self, Place, python_error};
use crate::statement::{Data, Options, slice, with_shards};
use crate::{Fields, Lambdas, dictionaries};

/// `Piece` in _pieces.py.
#[derive(FromPyObject)]
pub struct Piece<'py> {
    y: PyReadonlyArray1<'py, f64>,
    weights: Option<PyReadonlyArray1<'py, f64>>,
    offset: Option<PyReadonlyArray1<'py, f64>>,
    first_row: usize,
}

#[pyfunction]
pub fn answer(
    py: Python,
    question: &[u8],
    a: Array,
    piece: Piece,
    place: Place,
    held: Option<&Held>,
) -> PyResult<Vec<u8>> {
    let shard = Shard::new(a.matrix()?, piece.y.as_slice()?, piece.first_row);
    let shard = slice(&piece.weights)?.into_iter().fold(shard, Shard::with_weights);
    let shard = slice(&piece.offset)?.into_iter().fold(shard, Shard::with_offset);
    let shard = held.into_iter().fold(shard, |shard, held| shard.with_dataset(&held.0));
    let mut settings = Settings::default();
    settings.device_memory = place.device_memory;
    runtime::run_apart(py, &place, |solver| shard.answer(question, solver, &settings))
}

/// A worker's block as a dataset, if its GPU has room for that.
#[pyfunction]
pub fn hold(py: Python, a: Array, place: Place) -> PyResult<Option<Held>> {
    let matrix = a.matrix()?;
    let dataset = runtime::run_apart(py, &place, |solver| solver.upload(matrix))?;
    Ok(if dataset.device().is_some() { Some(Held(dataset)) } else { None })
}

#[pyfunction]
pub fn merge(py: Python, answers: Vec<Bound<pyo3::types::PyBytes>>) -> PyResult<Vec<u8>> {
    let answers: Vec<&[u8]> = answers.iter().map(|answer| answer.as_bytes()).collect();
    py.detach(|| splitfit::shards::merge(&answers)).map_err(python_error)
}

/// `Link` in _pieces.py.
#[derive(FromPyObject)]
pub struct Link {
    pub rows: usize,
    pub ask: Py<PyAny>,
}

#[pyfunction]
pub fn sharded_solve<'py>(
    py: Python<'py>,
    model: Data,
    options: Options,
    link: Link,
) -> PyResult<Vec<Fields<'py>>> {
    let fit = with_shards(py, &model, &options, &link, |sharded| sharded.solve())?;
    dictionaries(py, vec![fit])
}

/// The elastic net's path, on which the grid has lambda + ridge. It stands in each fit's `lam`.
#[pyfunction]
pub fn sharded_path<'py>(
    py: Python<'py>,
    model: Data,
    options: Options,
    link: Link,
    l1_ratio: f64,
    lambdas: Lambdas,
) -> PyResult<Vec<Fields<'py>>> {
    let (given, span) = match lambdas {
        Lambdas::Values(values) => (values.as_array().to_vec(), None),
        Lambdas::Span(count, ratio) => (Vec::new(), Some((count, ratio))),
        Lambdas::Count(_) => {
            return Err(python_error(Error::Unsupported("a sharded path needs a span".into())));
        }
    };
    let fits = with_shards(py, &model, &options, &link, |sharded| {
        let mut strengths = given;
        if let Some((count, ratio)) = span {
            let first = sharded.largest_lambda()? / l1_ratio;
            strengths.extend((0..count).map(|k| first * ratio.powf(k as f64 / (count - 1).max(1) as f64)));
        }
        let pairs = strengths.iter().map(|strength| [strength * l1_ratio, strength * (1.0 - l1_ratio)]);
        let mut fits = sharded.path(&Vec::from_iter(pairs))?;
        fits.iter_mut().zip(strengths).for_each(|(fit, strength)| fit.lambda = Some(strength));
        Ok(fits)
    });
    dictionaries(py, fits?)
}

/// The mean of the options' loss, for each list of coefficients and intercept.
#[pyfunction]
pub fn sharded_losses(
    py: Python,
    model: Data,
    options: Options,
    link: Link,
    points: Vec<(Vec<f64>, f64)>,
) -> PyResult<Vec<f64>> {
    with_shards(py, &model, &options, &link, |sharded| sharded.mean_losses(options.loss()?, &points))
}
