//! The small values that cross between Python and several of the library's calls.

use std::collections::HashMap;

use numpy::PyReadonlyArray1;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use splitfit::{Folds, Grid, Work};

pub type Fields<'py> = Bound<'py, PyDict>;

pub fn counts(work: Work) -> HashMap<&'static str, u64> {
    HashMap::from([
        ("device_iterations", work.device_iterations),
        ("dispatches", work.dispatches),
        ("readbacks", work.readbacks),
        ("bytes_uploaded", work.bytes_uploaded),
        ("bytes_read_back", work.bytes_read_back),
        ("host_passes", work.host_passes),
    ])
}

/// (count, ratio), a count over the library's own span, or the values of lambda.
#[derive(FromPyObject)]
pub enum Lambdas<'py> {
    Values(PyReadonlyArray1<'py, f64>),
    Span(usize, f64),
    Count(usize),
}

impl Lambdas<'_> {
    pub fn grid(&self) -> Grid {
        match self {
            Lambdas::Values(values) => Grid::Values(values.as_array().to_vec()),
            &Lambdas::Span(count, ratio) => Grid::Span { count, ratio },
            &Lambdas::Count(count) => Grid::Count(count),
        }
    }
}

/// A number of random folds, or each fold's rows to train and to test on.
#[derive(FromPyObject)]
pub enum Splits<'py> {
    Count(usize),
    Given(Vec<[PyReadonlyArray1<'py, usize>; 2]>),
}

impl Splits<'_> {
    pub fn folds(&self) -> Folds {
        let rows = |[train, test]: &[PyReadonlyArray1<usize>; 2]| {
            (train.as_array().to_vec(), test.as_array().to_vec())
        };
        match self {
            &Splits::Count(count) => Folds::Random { count, seed: 0 },
            Splits::Given(splits) => Folds::Given(splits.iter().map(rows).collect()),
        }
    }
}
