//! From the data file and the options to the numbers of a problem.

use std::path::Path;

use super::dataset::{Dataset, Request};
use super::matrix::{MatrixFile, flatten_image, matrix_file};
use super::outcomes::{self, Link};
use super::outline::Expect;
use super::placement::Placement;
use super::schema::Offset;
use super::side::{self, Columns, Response};
use super::source::Source;
use super::table::Table;
use super::tabular::from_table;
use crate::args::Common;
use crate::failure::{Result, refuse};

pub fn load(request: &Request) -> Result<Dataset> {
    let Common { data, response, format, .. } = request.common;
    let response = response
        .as_deref()
        .map(|path| Response::read(path, request.link == Some(Link::Logit), format))
        .transpose()?;
    let read = || {
        let source = Source::open(data)?;
        match matrix_file(&source, None)? {
            Some(file) => from_matrix(file, response, request),
            None => from_table(
                &Table::open(&source, format, Expect::Columns(&request.names()))?,
                response,
                request,
            ),
        }
    };
    let mut dataset = read().map_err(|failure| failure.about(data))?;
    // A gap in a series is still a step along it.
    if request.features.is_none() && dataset.positions.is_none() && !dataset.placement.is_whole() {
        dataset.positions = Some((0..dataset.b.len()).map(|row| dataset.row_number(row) as f64).collect());
    }
    Ok(dataset)
}

fn from_matrix(file: MatrixFile, mut response: Option<Response>, request: &Request) -> Result<Dataset> {
    if request.common.target.is_some()
        || request.features.is_some_and(|features| features.named().next().is_some())
    {
        refuse!(
            "a matrix has no named columns, so --formula, --target, --features, --exclude, --base and --categorical do not apply; give the responses with --response FILE"
        );
    }
    let side = |path: Option<&str>| {
        path.map(|path| side::vector(Path::new(path), &request.common.format)).transpose()
    };
    let responses = response.as_mut().and_then(|response| response.several.take());
    let mut weights = None;
    let mut own_weights = None;
    match request.weights {
        Some(path) if responses.is_some() => {
            match side::vector_or_matrix(Path::new(path), &request.common.format)? {
                Columns::One(values, _) => weights = Some(values),
                Columns::Several(named) => own_weights = Some(named.stored),
            }
        }
        path => weights = side(path)?,
    }
    let mut positions = side(request.position)?;
    let mut offset = side(request.offset)?;
    let (response, levels) = response.map(|given| (given.values, given.levels)).unzip();
    let (own, first_index) = file.libsvm.unzip();
    let (mut b, stored) = match (response.or(own), request.features) {
        (Some(b), Some(_)) => (b, Some(file.stored)),
        (Some(b), None) => (b, None),
        (None, None) => (flatten_image(&file.stored.matrix()?, request.grid)?, None),
        (None, Some(_)) => {
            refuse!("a matrix needs its responses in a file of their own: add --response FILE")
        }
    };
    let (total, mut placement) = (b.len(), Placement::whole(b.len()));
    let aligned = [&weights, &offset, &positions].into_iter().flatten().all(|vector| vector.len() == total);
    if stored.is_none() && aligned && b.iter().any(|value| value.is_nan()) {
        let rows: Vec<usize> = (0..total).filter(|&i| !b[i].is_nan()).collect();
        let cause = format!("the series: {}", total - rows.len());
        for vector in
            [Some(&mut b), weights.as_mut(), offset.as_mut(), positions.as_mut()].into_iter().flatten()
        {
            *vector = rows.iter().map(|&i| vector[i]).collect();
        }
        placement = Placement::among(rows, total);
        placement.tell_of_dropped(&[cause])?;
    }
    if let Some(exposures) = offset.as_mut().filter(|_| request.is_exposure) {
        outcomes::logarithms(exposures, |row| format!("row {}", row + 1))?;
    }
    let clusters = request
        .cluster
        .map(|path| side::clusters(Path::new(path), &request.common.format, total))
        .transpose()?;
    let ids = request
        .common
        .id
        .as_deref()
        .map(|path| side::ids(Path::new(path), &request.common.format, total))
        .transpose()?;
    let mut data = Dataset {
        stored,
        b,
        responses,
        weights,
        own_weights,
        offset_source: offset.as_ref().map(|_| Offset { column: None, is_exposure: request.is_exposure }),
        offset,
        positions,
        clusters,
        ids,
        first_index,
        ..Dataset::default()
    };
    let place = |row: usize| format!("row {} of the response", placement.number(row));
    data.read_outcomes(request.link, levels.flatten().as_deref(), place)?;
    Ok(Dataset { placement, ..data })
}
