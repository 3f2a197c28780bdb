//! The `predict` command.

use std::path::Path;

use splitfit::Matrix;

use crate::args::Format;
use crate::console::{self, tell};
use crate::failure::{Result, refuse};
use crate::input::columns::{self, Column, Encoding, Reader};
use crate::input::dataset::numeric_reader;
use crate::input::matrix::{flatten, matrix_file};
use crate::input::source::Source;
use crate::input::survey::{Content, Survey};
use crate::input::table::Table;
use crate::output::record::{Record, Trend};

pub fn run(model: &Path, data: &Path, format: &Format) -> Result<()> {
    let record = Record::open(model)?;
    if record.status != "optimal" {
        tell("warning", format!("the model was saved with the status {}", record.status));
    }
    let predictions = Source::open(data)
        .and_then(|source| predict(&record, &source, format))
        .map_err(|failure| failure.about(data))?;
    let rows = predictions[0].len();
    let missing = predictions[0].iter().filter(|value| value.is_nan()).count();
    if missing > 0 {
        tell("warning", format!("{missing} of {rows} rows have a missing value, so their prediction is NaN"));
    }
    // No name from the data is written, so a spreadsheet has nothing to take for a formula.
    let heads: Vec<String> = record.fits.iter().map(|fit| format!("prediction_{}", fit.tau)).collect();
    console::print(|out| {
        write!(out, "{}", if heads.is_empty() { "prediction".into() } else { heads.join(",") })?;
        for row in 0..rows {
            for (k, column) in predictions.iter().enumerate() {
                write!(out, "{}{:?}", if k == 0 { '\n' } else { ',' }, column[row])?;
            }
        }
        writeln!(out)
    })
}

/// A column for each of the record's models.
type Predictions = Vec<Vec<f64>>;

fn predict(record: &Record, source: &Source, format: &Format) -> Result<Predictions> {
    let known = (record.first_index.unwrap_or(1), record.models()[0].0.len());
    if let Some(file) = matrix_file(source, Some(known))? {
        let matrix = file.stored.matrix()?;
        return match (&record.trend, &record.columns) {
            (Some(trend), None) => Ok(by_row_number(trend, record, matrix.rows())),
            _ => apply(record, &matrix),
        };
    }
    let table = Table::open(source, format)?;
    let survey = Survey::new(&table)?;
    let in_order = |columns: Vec<usize>| {
        columns
            .into_iter()
            .map(|j| numeric_reader(&table, &survey, j, false))
            .collect::<Result<Vec<Reader>>>()
    };
    let readers = match (&record.columns, &record.trend) {
        (Some(columns), _) => {
            columns.iter().map(|column| reader(&table, &survey, column)).collect::<Result<_>>()?
        }
        (None, Some(trend)) => return Ok(by_row_number(trend, record, survey.rows)),
        (None, None) => in_order((0..table.names.len()).filter(|&j| !table.names[j].is_empty()).collect())?,
    };
    let rows = columns::read(&table, readers, Vec::new(), survey.rows)?;
    let width = rows.columns.iter().map(|column| column.features().len()).sum();
    let with_gaps = |values: Vec<f64>| {
        let mut column = vec![f64::NAN; survey.rows];
        rows.kept.iter().zip(values).for_each(|(&row, value)| column[row] = value);
        column
    };
    Ok(apply(record, &Matrix::row_major(rows.kept.len(), width, rows.matrix)?)?
        .into_iter()
        .map(with_gaps)
        .collect())
}

fn reader(table: &Table, survey: &Survey, column: &Column) -> Result<Reader> {
    let j = table.find_name(&column.name)?;
    match &column.encoding {
        Encoding::Category { levels } => Ok(Reader::new(table, j, Content::Levels).with_levels(levels)),
        encoding => numeric_reader(table, survey, j, *encoding == Encoding::Date),
    }
}

fn apply(record: &Record, matrix: &Matrix) -> Result<Predictions> {
    if let Some(trend) = &record.trend {
        let positions = flatten(matrix)?;
        return Ok(record
            .models()
            .iter()
            .map(|(x, _)| interpolate(trend, x, positions.iter().copied()))
            .collect());
    }
    let column = |(x, intercept): (&[f64], f64)| {
        if matrix.columns() != x.len() {
            refuse!("the model has {} features, but the data has {} columns", x.len(), matrix.columns());
        }
        Ok(matrix.multiply(x)?.iter().map(|value| value + intercept).collect())
    };
    record.models().into_iter().map(column).collect()
}

fn by_row_number(trend: &Trend, record: &Record, rows: usize) -> Predictions {
    record.models().iter().map(|(x, _)| interpolate(trend, x, (1..=rows).map(|row| row as f64))).collect()
}

/// A trend between and beyond its points: the polynomial of its order through the nearest of them.
fn interpolate(trend: &Trend, values: &[f64], positions: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut points: Vec<(f64, f64)> = trend.positions.iter().copied().zip(values.iter().copied()).collect();
    points.sort_by(|a, b| a.0.total_cmp(&b.0));
    points.dedup_by_key(|point| point.0);
    let count = trend.order.min(3).min(points.len() - 1) + 1;
    let at = |t: f64| {
        let first = points
            .partition_point(|point| point.0 <= t)
            .saturating_sub(count.div_ceil(2))
            .min(points.len() - count);
        let near = &points[first..first + count];
        let basis = |own: f64| {
            near.iter()
                .filter(|other| other.0 != own)
                .map(|other| (t - other.0) / (own - other.0))
                .product::<f64>()
        };
        if t.is_nan() { t } else { near.iter().map(|&(own, value)| value * basis(own)).sum() }
    };
    positions.map(at).collect()
}
