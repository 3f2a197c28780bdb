//! From Python's `Data` and `Options` to a problem and its settings.

use std::time::Duration;

use numpy::PyReadonlyArray1;
use pyo3::prelude::*;
use splitfit::shards::Sharded;
use splitfit::{Covariance, Design, Error, Loss, Matrix, Problem, Scale, Settings, Solver};

use crate::arrays::Array;
use crate::dataset::Held;
use crate::runtime::{self, Place, Relay};
use crate::shards::Link;

/// `Options` in _solve.py.
#[derive(FromPyObject)]
pub struct Options {
    penalty: String,
    lam: f64,
    fusion: f64,
    ridge: f64,
    sigma: f64,
    order: usize,
    loss: String,
    parameter: f64,
    intercept: bool,
    standardize: bool,
    std_errors: Option<String>,
    relative_weights: bool,
    tol: f64,
    max_iter: usize,
    pub place: Place,
}

/// `Data` in _data.py.
#[derive(FromPyObject)]
pub struct Data<'py> {
    a: Option<Features<'py>>,
    responses: Vec<PyReadonlyArray1<'py, f64>>,
    weights: Option<PyReadonlyArray1<'py, f64>>,
    offset: Option<PyReadonlyArray1<'py, f64>>,
    operator: Option<Array<'py>>,
    positions: Option<PyReadonlyArray1<'py, f64>>,
    factors: Option<PyReadonlyArray1<'py, f64>>,
    groups: Option<PyReadonlyArray1<'py, usize>>,
    clusters: Option<PyReadonlyArray1<'py, usize>>,
    bounds: Option<Bounds<'py>>,
    start: Option<(PyReadonlyArray1<'py, f64>, f64)>,
}

/// An array, or a `Dataset` of _dataset.py.
#[derive(FromPyObject)]
enum Features<'py> {
    Array(Array<'py>),
    Dataset {
        #[pyo3(attribute("_held"))]
        held: Bound<'py, Held>,
    },
}

impl Features<'_> {
    fn design(&self) -> PyResult<Design<'_>> {
        match self {
            Features::Array(array) => array.matrix().map(Design::from),
            Features::Dataset { held } => Ok(Design::from(&held.get().0)),
        }
    }
}

/// `Bounds` in _bounds.py.
#[derive(FromPyObject)]
struct Bounds<'py> {
    low: PyReadonlyArray1<'py, f64>,
    high: PyReadonlyArray1<'py, f64>,
}

impl Data<'_> {
    pub fn clusters(&self) -> Option<Vec<usize>> {
        self.clusters.as_ref().map(|labels| labels.as_array().to_vec())
    }
}

/// Applies an option, if it is given.
pub fn refine<S, T>(
    stated: S,
    option: Option<T>,
    with: impl Fn(S, T) -> splitfit::Result<S>,
) -> splitfit::Result<S> {
    option.into_iter().try_fold(stated, with)
}

impl Options {
    pub fn loss(&self) -> splitfit::Result<Loss> {
        Ok(match self.loss.as_str() {
            "squared" => Loss::Squared,
            "huber" => Loss::Huber { delta: self.parameter },
            "joint" => Loss::ScaledHuber { scale: Scale::Joint, k: self.parameter },
            "mad" => Loss::ScaledHuber { scale: Scale::Mad, k: self.parameter },
            "absolute" => Loss::Absolute,
            "logistic" => Loss::Logistic,
            "poisson" => Loss::Poisson,
            "quantile" => Loss::Quantile { tau: self.parameter },
            other => return Err(Error::Unsupported(format!("there is no loss {other:?}"))),
        })
    }

    /// For a fusion or a trend, `f` has the differences between neighbours.
    fn problem<'a>(
        &self,
        a: Option<Design<'a>>,
        b: &'a [f64],
        mut f: Option<Matrix<'a>>,
        positions: Option<&[f64]>,
    ) -> splitfit::Result<Problem<'a>> {
        let problem = match (self.penalty.as_str(), a, f.take_if(|_| self.penalty == "operator")) {
            ("trend", None, _) => Problem::trend(b, positions, self.order, self.lam),
            ("pursuit", Some(a), _) => return Problem::basis_pursuit(a, b)?.with_sigma(self.sigma),
            ("none", Some(a), _) => Problem::least_squares(a, b),
            ("lasso", Some(a), _) => Problem::lasso(a, b, self.lam),
            ("fused", Some(a), _) => Problem::fused_lasso(a, b, self.lam, self.fusion),
            ("operator", Some(a), Some(f)) => Problem::generalized_lasso(a, b, f, self.lam),
            (other, _, _) => {
                Err(Error::Unsupported(format!("the penalty {other:?} does not fit the matrices given")))
            }
        };
        refine(problem?, f, Problem::with_neighbours)?
            .with_loss(self.loss()?)?
            .with_ridge(self.ridge)?
            .with_intercept(self.intercept)?
            .with_standardize(self.standardize)
    }

    pub fn settings(&self) -> Settings {
        let mut settings = Settings::default();
        (settings.tolerance, settings.max_iterations) = (self.tol, self.max_iter);
        settings.time_limit =
            self.place.seconds_left.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        (settings.device_memory, settings.std_errors) = (self.place.device_memory, self.std_errors.is_some());
        settings
    }

    fn settings_for(&self, data: &Data) -> Settings {
        let mut settings = self.settings();
        settings.relative_weights = self.relative_weights;
        settings.covariance = match (data.clusters(), self.std_errors.as_deref()) {
            (Some(labels), _) => Covariance::Clustered(labels.into()),
            (None, Some("robust")) => Covariance::Robust,
            _ => Covariance::Classical,
        };
        settings
    }
}

pub fn slice<'a, T: numpy::Element>(array: &'a Option<PyReadonlyArray1<T>>) -> PyResult<Option<&'a [T]>> {
    Ok(array.as_ref().map(PyReadonlyArray1::as_slice).transpose()?)
}

/// States the problem for the first response, and hands it to `work` with all the responses.
pub fn with_problem<T: Send>(
    py: Python,
    data: &Data,
    options: &Options,
    work: impl FnOnce(&Solver, &Problem, &[&[f64]], &Settings) -> splitfit::Result<T> + Send,
) -> PyResult<T> {
    stated(py, (data, options), None, |solver, problem, responses, settings, _| {
        work(solver, problem, responses, settings)
    })
}

/// States the model, and hands it to `work` with the rows that are behind the link.
pub fn with_shards<T: Send>(
    py: Python,
    model: &Data,
    options: &Options,
    Link { rows, ask }: &Link,
    work: impl FnOnce(&mut Sharded) -> splitfit::Result<T> + Send,
) -> PyResult<T> {
    stated(py, (model, options), Some(ask), |solver, problem, _, settings, relay| {
        work(&mut solver.sharded(problem, *rows, relay, settings)?)
    })
}

fn stated<T: Send>(
    py: Python,
    (data, options): (&Data, &Options),
    ask: Option<&Py<PyAny>>,
    work: impl FnOnce(&Solver, &Problem, &[&[f64]], &Settings, Relay) -> splitfit::Result<T> + Send,
) -> PyResult<T> {
    let (a, f) = (
        data.a.as_ref().map(Features::design).transpose()?,
        data.operator.as_ref().map(Array::matrix).transpose()?,
    );
    let responses: Vec<&[f64]> =
        data.responses.iter().map(PyReadonlyArray1::as_slice).collect::<Result<_, _>>()?;
    let (weights, positions, factors, groups) =
        (slice(&data.weights)?, slice(&data.positions)?, slice(&data.factors)?, slice(&data.groups)?);
    let offset = slice(&data.offset)?;
    let bounds = match &data.bounds {
        Some(Bounds { low, high }) => Some([low.as_slice()?, high.as_slice()?]),
        None => None,
    };
    let start = data.start.as_ref().map(|(x, intercept)| (x.as_array().to_vec(), *intercept));
    runtime::run(py, &options.place, options.settings_for(data), ask, |solver, settings, relay| {
        let b = responses.first().ok_or(Error::Empty("there is no response"))?;
        let mut problem = refine(options.problem(a, b, f, positions)?, weights, Problem::with_weights)?;
        problem = refine(problem, offset, Problem::with_offset)?;
        problem = refine(problem, factors, Problem::with_penalty_weights)?;
        problem = refine(problem, groups, Problem::with_groups)?;
        problem = refine(problem, bounds, |problem, [low, high]| problem.with_bounds(low, high))?;
        problem = refine(problem, start, |problem, (x, intercept)| problem.with_start(&x, intercept))?;
        work(solver, &problem, &responses, settings, relay)
    })
}
