//! The first pass, which checks a block's numbers, measures its columns and draws a sample of it.

use super::block::RowBlock;
use crate::backend::scramble;
use crate::error::{Error, Result, require, require_length};
use crate::matrix::vector::{largest, scaled};
use crate::problem::{Likelihood, Survey};
use crate::rows::band::Row;
use crate::rows::pass::SurveyRequest;
use crate::rows::summary::SurveySums;

pub(super) fn survey(block: &RowBlock, request: &SurveyRequest, prefers_device: bool) -> Result<SurveySums> {
    require_length("number of columns in a shard", request.columns, block.a.columns())?;
    check_vectors(block, request.likelihood)?;
    let mut sums = SurveySums {
        rows: block.counted().count(),
        is_sparse: block.a.is_sparse(),
        prefers_device,
        ..SurveySums::empty(request.columns)
    };
    let among_all_rows = |error| match error {
        Error::NotFinite { what, row, column, value } => {
            Error::NotFinite { what, row: block.first_row + row, column, value }
        }
        other => other,
    };
    if sums.rows == 0 {
        block.a.require_finite("the matrix A").map_err(among_all_rows)?;
        return Ok(sums);
    }

    // One block's weights may all be tiny beside the others'.
    let unit = block.weights.map_or(1.0, |weights| largest(weights.iter().copied()));
    let relative: Option<Vec<f64>> = block.weights.map(|weights| weights.iter().map(|w| w / unit).collect());
    let survey = Survey::new(&block.a, relative.as_deref()).map_err(among_all_rows)?;
    sums.weight = unit * survey.total_weight;
    sums.deviations = scaled(unit, &survey.deviations);
    sums.means = survey.means;

    let drawn: Vec<usize> =
        block.counted().filter(|&i| uniform(block.first_row + i) < request.chance).collect();
    block.visit_rows(&drawn, |i, entries| {
        let row = Row {
            weight: block.weight(i),
            b: block.b[i],
            offset: block.offset(i),
            entries: entries.to_vec(),
        };
        sums.sample.push(row);
    });
    Ok(sums)
}

/// A number from 0 to 1 that follows from a row's own number, so that the sample does not depend on how the rows are cut.
fn uniform(row: usize) -> f64 {
    let high_bits = (row as u64 >> 32) as u32;
    f64::from(scramble(scramble(row as u32) ^ high_bits ^ 0x9e37_79b9)) / 2f64.powi(32)
}

fn check_vectors(block: &RowBlock, likelihood: Option<Likelihood>) -> Result<()> {
    let vectors =
        [("the response b", Some(block.b)), ("the weights", block.weights), ("the offset", block.offset)];
    for (what, values) in vectors {
        let values = values.unwrap_or_default();
        if let Some(i) = values.iter().position(|value| !value.is_finite()) {
            return Err(Error::NotFinite { what, row: block.first_row + i, column: None, value: values[i] });
        }
    }
    for (i, &b) in block.b.iter().enumerate() {
        let in_row = |value: f64| format!("{value} (row {}, from 0)", block.first_row + i);
        if let Some((name, expected)) = likelihood.and_then(|likelihood| likelihood.refuses(b)) {
            require(false, name, in_row(b), expected)?;
        }
        if block.weight(i) < 0.0 {
            require(false, "a weight", in_row(block.weight(i)), "at least 0")?;
        }
    }
    Ok(())
}
