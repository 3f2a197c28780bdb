//! CSV with a line for each row of the data file, used or not, so that the two line up.

use std::borrow::Cow;
use std::io::{Result, Write};

use super::account::Account;
use super::outcome::delta;
use super::picture::write_array;
use crate::input::columns::Ids;
use crate::input::dataset::Dataset;
use crate::input::placement::Placement;
use crate::input::statement::Statement;

/// A user's text, with an apostrophe before whatever a spreadsheet would run as a formula.
fn inert(text: &str) -> Cow<'_, str> {
    let is_formula = text.starts_with(['=', '+', '-', '@', '\t', '\r', '＝', '＋', '－', '＠']);
    let is_number = text.parse::<f64>().is_ok_and(f64::is_finite);
    if is_formula && !is_number { format!("'{text}").into() } else { text.into() }
}

/// Each column has a value for each row that was used. The others get `absent`.
pub fn write(
    out: &mut dyn Write,
    placement: &Placement,
    (ids, numbered): (Option<&Ids>, bool),
    columns: &[(String, Vec<f64>)],
    absent: &str,
) -> Result<()> {
    let mut out = csv::Writer::from_writer(out);
    let label = ids.map(|ids| inert(&ids.name).into_owned()).or(numbered.then(|| "row".into()));
    let mut record: Vec<String> =
        label.into_iter().chain(columns.iter().map(|column| inert(&column.0).into_owned())).collect();
    // This keeps the kind of an error, by which a closed pipe is known.
    let plain = |error: csv::Error| {
        if let csv::ErrorKind::Io(error) = error.kind() {
            error.kind().into()
        } else {
            std::io::Error::other(error)
        }
    };
    out.write_record(&record).map_err(plain)?;
    for (place, (number, used)) in placement.rows().enumerate() {
        let number = || numbered.then(|| number.map_or(String::new(), |number| number.to_string()));
        record.clear();
        record.extend(
            ids.map(|ids| inert(ids.texts.get(place).map_or("", String::as_str)).into()).or_else(number),
        );
        record.extend(
            columns.iter().map(|(_, values)| used.map_or(absent.into(), |row| format!("{:?}", values[row]))),
        );
        out.write_record(&record).map_err(plain)?;
    }
    out.flush()
}

/// The file of `--fitted`.
pub fn fitted(out: &mut dyn Write, account: &Account) -> Result<()> {
    let Account { statement, data, findings, .. } = account;
    let mut columns = vec![("observed".into(), data.b.clone())];
    for (k, outcome) in findings.outcomes.iter().enumerate() {
        let tau = if findings.outcomes.len() > 1 { format!("_{}", statement.taus[k]) } else { String::new() };
        columns.push((format!("fitted{tau}"), outcome.fitted.clone()));
        columns.push((format!("residual{tau}"), outcome.residuals(data)));
        if delta(statement.loss, &outcome.fit).is_some() {
            columns.push((
                "huber_weight".into(),
                (0..data.b.len()).map(|row| outcome.huber_weight(row)).collect(),
            ));
        }
    }
    write(out, &data.placement, (data.ids.as_ref(), true), &columns, "")
}

/// The same as .npy: the fitted values alone, with NaN for a row that was not used. They have the shape of a trend's grid, and a last
/// axis for several quantiles.
pub fn fitted_array(out: &mut dyn Write, account: &Account) -> Result<()> {
    let columns = Vec::from_iter(account.findings.outcomes.iter().map(|outcome| &outcome.fitted[..]));
    array(out, account.statement, account.data, &columns)
}

/// The same for any columns over the rows that were used.
pub fn array(out: &mut dyn Write, statement: &Statement, data: &Dataset, columns: &[&[f64]]) -> Result<()> {
    let mut values = Vec::new();
    for (_, used) in data.placement.rows() {
        values.extend(columns.iter().map(|column| used.map_or(f64::NAN, |row| column[row])));
    }
    let rows = values.len() / columns.len();
    let grid = statement.request().grid;
    let is_image = data.stored.is_none() && !grid.is_empty() && grid.iter().product::<usize>() == rows;
    let mut shape = if is_image { grid.to_vec() } else { vec![rows] };
    if columns.len() > 1 {
        shape.push(columns.len());
    }
    write_array(out, &shape, &values)
}

/// The file of `--coefficients`, which has a row for each of several quantiles.
pub fn coefficients(out: &mut dyn Write, account: &Account) -> Result<()> {
    let fits = account
        .findings
        .outcomes
        .iter()
        .map(|outcome| (&outcome.fit.coefficients[..], outcome.fit.intercept));
    coefficient_array(out, &Vec::from_iter(fits), account.statement.intercept)
}

/// A row for each model, or a vector for only one. Any intercept is the last entry.
pub fn coefficient_array(out: &mut dyn Write, models: &[(&[f64], f64)], has_intercept: bool) -> Result<()> {
    let mut values = Vec::new();
    for &(coefficients, intercept) in models {
        values.extend_from_slice(coefficients);
        values.extend(has_intercept.then_some(intercept));
    }
    let shape = [models.len(), values.len() / models.len()];
    write_array(out, &shape[usize::from(models.len() == 1)..], &values)
}
