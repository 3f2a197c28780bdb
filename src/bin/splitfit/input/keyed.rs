//! Files with one value for each coefficient: in the features' order, or beside their names.

use std::collections::HashSet;
use std::path::Path;

use super::cell;
use super::dataset::Dataset;
use super::fields::is_blank;
use super::kind::Kind;
use super::names::Names;
use super::records::Records;
use super::side::{self, in_file, side_format};
use super::source::Source;
use crate::args::{Decimal, Format};
use crate::console::{listing, tell};
use crate::failure::{Result, refuse};

const LISTED: usize = 10;

/// The fields that are not empty, for each record.
fn records(source: &Source, format: &Format) -> Result<(Vec<Vec<String>>, Option<u8>)> {
    let (records, mut rows) = (Records::open(source, format)?, Vec::new());
    records.scan(&mut |_, fields| {
        if !(is_blank(fields) || fields[0].starts_with('#')) {
            rows.push(fields.iter().filter(|field| !field.is_empty()).map(|&field| field.into()).collect());
        }
        Ok(true)
    })?;
    Ok((rows, records.delimiter()))
}

/// Names beside their values, or above them; `None` if the records have no feature's name.
fn pairs<'r>(rows: &'r [Vec<String>], names: &Names) -> Option<Vec<(&'r str, &'r str)>> {
    // The names are in the column that has most of them, and their values in the next, or else the one before.
    // A heading may lack a name for a column of row numbers.
    let headless = &rows
        [usize::from(rows.len() > 1 && rows[0].len() < rows[1].len() && names.find(&rows[0][0]).is_none())..];
    let is_table =
        rows.len() > 1 || rows.first().is_some_and(|row| row.len() == 2 && names.find(&row[1]).is_none());
    let beside = |j: usize| {
        let pair = |row: &'r Vec<String>| {
            Some((&row.get(j)?[..], &row.get(j + 1).or_else(|| row.get(j.checked_sub(1)?))?[..]))
        };
        headless.iter().map(pair).collect::<Option<Vec<_>>>().filter(|_| is_table)
    };
    let above = match rows {
        [names, values] if names.len() == values.len() => {
            Some(names.iter().zip(values).map(|(name, value)| (&name[..], &value[..])).collect())
        }
        _ => None,
    };
    let known = |pairs: &Vec<(&str, &str)>| {
        pairs
            .iter()
            .filter(|pair| names.find(pair.0).is_some())
            .map(|pair| pair.0)
            .collect::<HashSet<_>>()
            .len()
    };
    [above, beside(1), beside(0)].into_iter().flatten().max_by_key(known).filter(|pairs| known(pairs) > 0)
}

fn by_name(pairs: &[(&str, &str)], names: &Names, features: &[String]) -> Result<Vec<String>> {
    let mut values: Vec<Option<&str>> = vec![None; features.len()];
    let has_heading = names.find(pairs[0].0).is_none()
        && (!cell::resembles_number(pairs[0].1) || pairs.len() > features.len());
    for &(name, value) in &pairs[usize::from(has_heading)..] {
        let Some(members) = names.find(name) else {
            refuse!("\"{name}\" is not a feature; the features are: {}", listing(features, LISTED))
        };
        if members.iter().any(|&j| values[j].replace(value).is_some_and(|other| other != value)) {
            refuse!("\"{name}\" is given two different values");
        }
    }
    let lacking =
        listing(features.iter().zip(&values).filter(|pair| pair.1.is_none()).map(|pair| pair.0), LISTED);
    if !lacking.is_empty() {
        refuse!("every feature needs a value, but there is none for: {lacking}");
    }
    Ok(values.into_iter().flatten().map(String::from).collect())
}

/// The values of rows that are numbered from 0 or from 1, in any order and perhaps under a heading.
fn by_number(rows: &[Vec<String>], count: usize) -> Option<Vec<String>> {
    let pair = |row: &Vec<String>| {
        <&[String; 2]>::try_from(&row[..]).ok().and_then(|[j, value]| Some((j.parse().ok()?, value.clone())))
    };
    let mut pairs: Vec<(usize, String)> =
        rows[usize::from(rows.len() > count)..].iter().map(pair).collect::<Option<_>>()?;
    pairs.sort();
    let first = pairs.first()?.0;
    (first <= 1 && pairs.iter().map(|pair| pair.0).eq(first..first + count))
        .then(|| pairs.into_iter().map(|pair| pair.1).collect())
}

/// One word for each of the `features`.
pub fn words(path: &Path, format: &Format, data: &Dataset, features: &[String]) -> Result<Vec<String>> {
    let (names, count) = (Names::new(data, features), features.len());
    in_file(path, |source| {
        let kind = Kind::of(source)?;
        if !kind.is_table() {
            return side::words(source, format, count);
        }
        let (rows, delimiter) = records(source, &side_format(format))?;
        let has_decimal_commas = delimiter == Some(b',') && format.decimal == Some(Decimal::Comma);
        // An indicator's name has an equals sign of its own.
        let split = |row: &Vec<String>| {
            row.join(" ")
                .rsplit_once(['=', ':'])
                .map(|(name, value)| vec![name.trim().into(), value.trim().into()])
        };
        let assigned: Option<Vec<Vec<String>>> = rows.iter().map(split).collect();
        let known =
            |pairs: &Vec<(&str, &str)>| pairs.iter().filter(|pair| names.find(pair.0).is_some()).count();
        if let Some(pairs) = [Some(&rows), assigned.as_ref()]
            .into_iter()
            .flatten()
            .filter_map(|rows| pairs(rows, &names))
            .max_by_key(known)
        {
            return by_name(&pairs, &names, features);
        } else if let Some(values) = by_number(&rows, count).filter(|_| !has_decimal_commas) {
            return Ok(values);
        }
        let firsts: HashSet<&String> = rows.iter().filter(|row| row.len() == 2).map(|row| &row[0]).collect();
        if delimiter == Some(b' ') && rows.len() > 1 && firsts.len() == rows.len() {
            tell("warning", format!("\"{}\" is not a feature, so each whole line is one label", rows[0][0]));
        }
        match rows.iter().find(|row| row.len() > 1) {
            Some(row) if rows.len() > 1 && delimiter != Some(b' ') && !has_decimal_commas => refuse!(
                "it has several columns, as in \"{}\", but names no feature; the features are: {}",
                listing(row, LISTED),
                listing(features, LISTED)
            ),
            _ if kind == Kind::Text => side::words(source, format, count),
            _ => Ok(side::without_heading(rows.concat(), count)),
        }
    })
}

/// One penalty weight for each of the `features`.
pub fn factors(path: &Path, format: &Format, data: &Dataset, features: &[String]) -> Result<Vec<f64>> {
    let parse = |(k, word): (usize, &String)| {
        let value = match (cell::readings(word), format.decimal) {
            ([_, value], Some(Decimal::Comma)) | ([None, value], None) => value,
            ([value, _], _) => value.filter(|_| !word.contains(',')),
        };
        match value.or(word.parse().ok()) {
            Some(factor) => Ok(factor),
            None => refuse!(
                "{}: penalty weight {} is \"{word}\", which is not clearly a number",
                path.display(),
                k + 1
            ),
        }
    };
    words(path, format, data, features)?.iter().enumerate().map(parse).collect()
}
