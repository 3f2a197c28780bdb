//! The `predict` command.

use std::path::Path;

use splitfit::Matrix;

use super::intervals::half_widths;
use crate::args::{Format, IntervalName, Predict};
use crate::console::{self, tell};
use crate::failure::{Failure, Result, refuse};
use crate::input::columns::{self, Ids};
use crate::input::matrix::{Stored, flatten, matrix_file};
use crate::input::outline::Expect;
use crate::input::placement::Placement;
use crate::input::reader::Reader;
use crate::input::schema::Column;
use crate::input::side;
use crate::input::source::Source;
use crate::input::stated::{self, Modelled};
use crate::input::survey::Survey;
use crate::input::table::Table;
use crate::output::record::{Record, Trend};
use crate::output::rows;

/// The rows to predict for.
struct NewRows {
    /// Their features, or their positions along a trend.
    stored: Stored,
    /// NaN makes a row's prediction NaN.
    offset: Option<Vec<f64>>,
    placement: Placement,
    ids: Option<Ids>,
}

pub fn run(options: &Predict) -> Result<()> {
    let Predict { model, data, id, offset, exposure, interval, format } = options;
    let record = Record::open(model)?;
    let is_exposure = record.offset.as_ref().map(|saved| saved.is_exposure);
    if offset.is_some() && is_exposure != Some(false) {
        refuse!("--offset does not apply, since the model was fitted without that option");
    } else if exposure.is_some() && is_exposure != Some(true) {
        refuse!("--exposure does not apply, since the model was fitted without that option");
    }
    if record.status != "optimal" {
        tell("warning", format!("the model was saved with the status {}", record.status));
    }
    let format = Format { missing: [&format.missing[..], &record.missing].concat(), ..format.clone() };
    let names = [id.as_deref(), offset.as_deref().or(exposure.as_deref())];
    let read = || {
        let rows = read(&record, &Source::open(data)?, names, &format)?;
        let predictions = apply(&record, &rows.stored.matrix()?)?;
        Ok((rows, predictions))
    };
    let (new, predictions) = read().map_err(|failure: Failure| failure.about(data))?;
    let columns = columns(&record, &new, predictions, *interval)?;
    if let Some(aliased) = record.particular(0, "aliased").as_array() {
        let cause = format!("the model has aliased features ({})", console::listing(aliased, 10));
        tell(
            "warning",
            format!("{cause}, so a prediction is arbitrary unless its row has the same dependence"),
        );
    }
    if record.particular(0, "weight_kind") == "trials" {
        tell("note", "the prediction is the probability of a success");
    } else if let Some([_, one]) = &record.classes {
        tell("note", format!("the prediction is the probability of \"{one}\""));
    } else if let Some(target) = record.particular(0, "target").as_str().filter(|_| record.design.is_some()) {
        tell("note", format!("the prediction is of {target}"));
    }
    let rows = new.placement.rows().count();
    let is_predicted = |i: &usize| columns.iter().any(|(_, column)| !column[*i].is_nan());
    let missing = rows - (0..columns[0].1.len()).filter(is_predicted).count();
    if missing > 0 {
        let cause = "are no data, or have a missing value or one that the model cannot take, so their prediction is NaN";
        tell("warning", format!("{missing} of {rows} rows {cause}"));
    }
    console::print(|out| rows::write(out, &new.placement, (new.ids.as_ref(), false), &columns, "NaN"))
}

/// For each of the record's models, the predictions and the ends of any interval; with the offset added, and the link undone.
fn columns(
    record: &Record,
    new: &NewRows,
    predictions: Vec<Vec<f64>>,
    interval: Option<IntervalName>,
) -> Result<Vec<(String, Vec<f64>)>> {
    let mut columns = Vec::new();
    for (model, values) in predictions.into_iter().enumerate() {
        let head = |name: &str| record.label(model).map_or(name.into(), |label| format!("{name}_{label}"));
        let widths =
            interval.map(|kind| half_widths(record, model, &new.stored.matrix()?, kind)).transpose()?;
        let values = stated::sum(Some(values), new.offset.clone()).unwrap_or_default();
        columns.push((head("prediction"), values.clone()));
        for (name, sign) in [("low", -1.0), ("high", 1.0)] {
            let end = |widths: &Vec<f64>| {
                values.iter().zip(widths).map(|(value, width)| value + sign * width).collect()
            };
            columns.extend(widths.as_ref().map(|widths| (head(name), end(widths))));
        }
    }
    for (_, column) in &mut columns {
        record.link.iter().for_each(|link| link.to_means(column, None));
    }
    Ok(columns)
}

/// The offset of the model's `--offset` or `--exposure`, from those that were given for so many rows.
fn offset(record: &Record, given: Option<Vec<f64>>, rows: usize) -> Result<Option<Vec<f64>>> {
    let Some(saved) = &record.offset else { return Ok(None) };
    let option = if saved.is_exposure { "exposure" } else { "offset" };
    let Some(given) = given else {
        refuse!("the model was fitted with an {option}; give the new rows' with --{option}")
    };
    if given.len() != rows {
        refuse!("there are {rows} rows, but {} {option}s", given.len());
    }
    Ok(Some(if saved.is_exposure { given.into_iter().map(f64::ln).collect() } else { given }))
}

/// The positions of a trend that was fitted along its row numbers.
fn row_numbers(rows: impl Iterator<Item = usize>) -> Result<Stored> {
    let numbers = Vec::from_iter(rows.map(|row| (row + 1) as f64));
    Ok(Stored::Owned(Matrix::column_major(numbers.len(), 1, numbers)?))
}

/// The two names are those of the IDs and of the offset: columns, or beside a matrix, files.
fn read(record: &Record, source: &Source, names: [Option<&str>; 2], format: &Format) -> Result<NewRows> {
    let known = (record.first_index.unwrap_or(1), record.models()[0].0.len());
    let Some(file) = matrix_file(source, Some(known))? else {
        return read_table(record, source, names, format);
    };
    if record.design.is_some() {
        refuse!("the model has a formula, which needs a table with its columns");
    }
    let [id, given] = names.map(|name| name.map(Path::new));
    let is_by_row = record.trend.is_some() && record.columns.is_none();
    let stored = if is_by_row { row_numbers(0..file.stored.matrix()?.rows())? } else { file.stored };
    let count =
        if record.trend.is_some() { flatten(&stored.matrix()?)?.len() } else { stored.matrix()?.rows() };
    Ok(NewRows {
        offset: offset(record, given.map(|path| side::vector(path, format)).transpose()?, count)?,
        ids: id.map(|path| side::ids(path, format, count)).transpose()?,
        placement: Placement::whole(count),
        stored,
    })
}

fn read_table(
    record: &Record,
    source: &Source,
    [id, given]: [Option<&str>; 2],
    format: &Format,
) -> Result<NewRows> {
    let saved = record.columns.as_deref().unwrap_or_default();
    let saved_offset = record.offset.as_ref().and_then(|saved| saved.column.as_ref());
    let given = given.or(saved_offset.map(|column| column.name.as_str()));
    let wanted: Vec<&str> = saved.iter().map(|column| column.name.as_str()).chain(id).chain(given).collect();
    let expect = if saved.is_empty() { Expect::Columns(&wanted) } else { Expect::Saved(&wanted) };
    let table = Table::open(source, format, expect)?;
    let survey = Survey::new(&table, saved)?;
    if let Some(line) = survey.after_blank {
        tell(
            "note",
            format!("line {} is blank, and has no line in the output; --id keeps the rows matched", line - 1),
        );
    }
    let id = id.map(|name| table.find(name)).transpose()?;
    let given = given.map(|name| table.find(name)).transpose()?;
    let readers = match (&record.columns, &record.trend) {
        (Some(_), _) => {
            saved.iter().map(|column| Reader::of_saved(&survey, column)).collect::<Result<_>>()?
        }
        (None, Some(_)) => Vec::new(),
        (None, None) => {
            let is_used = |&j: &usize| !table.names[j].is_empty() && ![id, given].contains(&Some(j));
            let used = (0..table.names.len()).filter(is_used);
            used.map(|j| Reader::of_numbers(&survey, j, None)).collect::<Result<_>>()?
        }
    };
    let given = given.map(|j| Reader::of_numbers(&survey, j, saved_offset)).transpose()?;
    let mut rows = columns::read(&survey, readers, given.into_iter().collect())?;
    saved.iter().zip(&rows.columns).try_for_each(|(saved, found)| compare_units(saved, found))?;

    let count = rows.kept.len();
    let mut offset = offset(record, rows.others.pop().map(|(_, values)| values), count)?;
    let stored = match (&record.design, &record.trend, &record.columns) {
        (Some(design), ..) => {
            let modelled = Modelled::new(design, saved, &rows.features)?;
            let mut total = stated::sum(offset, modelled.offset).unwrap_or_else(|| vec![0.0; count]);
            for (row, name) in &modelled.faults {
                tell(
                    "warning",
                    format!("{name} is not a finite number in some rows, which have no prediction"),
                );
                total[*row] = f64::NAN;
            }
            offset = Some(total);
            Stored::Owned(modelled.matrix)
        }
        (None, Some(_), None) => row_numbers(rows.kept.iter().copied())?,
        _ => Stored::Owned(rows.features.into_matrix()?),
    };
    let ids = id.map(|j| Ids::read(&table, j)).transpose()?;
    Ok(NewRows { stored, offset, placement: Placement::in_table(rows.kept, &survey), ids })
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

/// Ax + c, for each of the record's models.
fn apply(record: &Record, matrix: &Matrix) -> Result<Vec<Vec<f64>>> {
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
