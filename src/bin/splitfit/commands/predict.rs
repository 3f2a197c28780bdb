//! The `predict` command.

use std::path::Path;

use splitfit::Matrix;

use crate::args::Format;
use crate::console::{self, tell};
use crate::failure::{Result, refuse};
use crate::input::columns::{self, Ids, Reader};
use crate::input::matrix::{flatten, matrix_file};
use crate::input::outline::Expect;
use crate::input::placement::Placement;
use crate::input::schema::Column;
use crate::input::side;
use crate::input::source::Source;
use crate::input::survey::Survey;
use crate::input::table::Table;
use crate::output::record::{Record, Trend};
use crate::output::rows;

/// A column for each of the record's models.
type Predictions = Vec<Vec<f64>>;

/// The options name the columns of the IDs and of the offset.
pub fn run(model: &Path, data: &Path, [id, offset]: [Option<&str>; 2], format: &Format) -> Result<()> {
    let record = Record::open(model)?;
    if offset.is_some() && record.offset.is_none() {
        refuse!("--offset does not apply, since the model was fitted without one");
    }
    if record.status != "optimal" {
        tell("warning", format!("the model was saved with the status {}", record.status));
    }
    let format = Format { missing: [&format.missing[..], &record.missing].concat(), ..format.clone() };
    let (predictions, placement, ids) = Source::open(data)
        .and_then(|source| predict(&record, &source, [id, offset], &format))
        .map_err(|failure| failure.about(data))?;
    if let Some([_, one]) = &record.classes {
        tell("note", format!("the prediction is the probability of \"{one}\""));
    }
    let rows = placement.rows().count();
    let missing = rows
        - (0..predictions[0].len()).filter(|&i| predictions.iter().any(|column| !column[i].is_nan())).count();
    if missing > 0 {
        tell(
            "warning",
            format!(
                "{missing} of {rows} rows are no data or have a missing value, so their prediction is NaN"
            ),
        );
    }
    let head = |k: usize| record.label(k).map_or("prediction".into(), |label| format!("prediction_{label}"));
    let columns: Vec<_> = predictions.into_iter().enumerate().map(|(k, values)| (head(k), values)).collect();
    console::print(|out| rows::write(out, &placement, (ids.as_ref(), false), &columns, "NaN"))
}

fn predict(
    record: &Record,
    source: &Source,
    [id, offset]: [Option<&str>; 2],
    format: &Format,
) -> Result<(Predictions, Placement, Option<Ids>)> {
    let known = (record.first_index.unwrap_or(1), record.models()[0].0.len());
    if let Some(file) = matrix_file(source, Some(known))? {
        let matrix = file.stored.matrix()?;
        let predictions = match (&record.trend, &record.columns) {
            (Some(trend), None) => by_row_number(trend, record, 0..matrix.rows()),
            _ => apply(record, &matrix)?,
        };
        let count = predictions[0].len();
        let ids = id.map(|path| side::ids(Path::new(path), format, count)).transpose()?;
        let offset = offset.map(|path| side::vector(Path::new(path), format)).transpose()?;
        return Ok((to_means(record, predictions, offset.as_deref())?, Placement::whole(count), ids));
    }
    let saved = record.columns.as_deref().unwrap_or_default();
    let saved_offset = record.offset.as_ref().and_then(|saved| saved.column.as_ref());
    let offset = offset.or(saved_offset.map(|column| column.name.as_str()));
    let wanted: Vec<&str> = saved.iter().map(|column| column.name.as_str()).chain(id).chain(offset).collect();
    let table = Table::open(
        source,
        format,
        if saved.is_empty() { Expect::Columns(&wanted) } else { Expect::Saved(&wanted) },
    )?;
    let (survey, id) = (Survey::new(&table, saved)?, id.map(|name| table.find(name)).transpose()?);
    if let Some(line) = survey.after_blank {
        tell(
            "note",
            format!("line {} is blank, and has no line in the output; --id keeps the rows matched", line - 1),
        );
    }
    let ids = id.map(|j| Ids::read(&table, j)).transpose()?;
    let offset = offset.map(|name| table.find(name)).transpose()?;
    let readers = match (&record.columns, &record.trend) {
        (Some(_), _) => {
            saved.iter().map(|column| Reader::of_saved(&survey, column)).collect::<Result<_>>()?
        }
        (None, Some(_)) => Vec::new(),
        (None, None) => {
            let used = (0..table.names.len())
                .filter(|&j| !table.names[j].is_empty() && ![id, offset].contains(&Some(j)));
            used.map(|j| Reader::of_numbers(&survey, j, None)).collect::<Result<_>>()?
        }
    };
    let offset =
        offset.map(|j| Reader::of_numbers(&survey, j, saved_offset.and_then(|column| column.decimal)));
    let rows = columns::read(&survey, readers, offset.into_iter().collect::<Result<_>>()?)?;
    saved.iter().zip(&rows.columns).try_for_each(|(saved, found)| compare_units(saved, found))?;
    let predictions = match (&record.columns, &record.trend) {
        (None, Some(trend)) => by_row_number(trend, record, rows.kept.iter().copied()),
        _ => apply(record, &rows.features.into_matrix()?)?,
    };
    let offset = rows.others.first().map(|(_, values)| &values[..]);
    Ok((to_means(record, predictions, offset)?, Placement::in_table(rows.kept, &survey), ids))
}

/// Adds the offset and undoes the link, if the model has them.
fn to_means(record: &Record, mut predictions: Predictions, offset: Option<&[f64]>) -> Result<Predictions> {
    match (offset, predictions[0].len()) {
        (None, _) if record.offset.is_some() => {
            refuse!("the model was fitted with an offset; give the new rows' with --offset")
        }
        (Some(offset), rows) if offset.len() != rows => {
            refuse!("there are {rows} rows, but {} offsets", offset.len())
        }
        _ => {}
    }
    if let Some(link) = record.link {
        for column in &mut predictions {
            link.to_means(column, offset);
        }
    }
    Ok(predictions)
}

fn compare_units(Column { name, unit, .. }: &Column, found: &Column) -> Result<()> {
    match (unit.as_str(), found.unit.as_str()) {
        ("%", "") => tell(
            "warning",
            format!("column \"{name}\" had per cent signs in the fit, so without them 0.12 means 12%"),
        ),
        ("", _) | (_, "") => {}
        (old, new) if old != new => {
            refuse!("column \"{name}\" is in {new}, but the model was fitted in {old}")
        }
        _ => {}
    }
    Ok(())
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

fn by_row_number(trend: &Trend, record: &Record, rows: impl Iterator<Item = usize> + Clone) -> Predictions {
    record
        .models()
        .iter()
        .map(|(x, _)| interpolate(trend, x, rows.clone().map(|row| (row + 1) as f64)))
        .collect()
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
