//! The files beside the data: responses, weights, operators and labels.

use std::collections::HashMap;
use std::io::Read;
use std::path::Path;

use splitfit::Matrix;

use super::columns::{self, Reader};
use super::kind::Kind;
use super::matrix::{Stored, flatten, matrix_file};
use super::source::Source;
use super::survey::{Content, Survey};
use super::table::Table;
use super::{cell, text};
use crate::args::Format;
use crate::failure::{Result, refuse};

/// A matrix file, or a table that holds only numbers. Where `gaps` are allowed, a missing value becomes NaN.
fn numbers(source: &Source, format: &Format, gaps: bool) -> Result<Stored> {
    if let Some(file) = matrix_file(source, None)? {
        return Ok(file.stored);
    }
    let table = Table::open(source, format)?;
    let survey = Survey::new(&table)?;
    let named = (0..table.names.len()).filter(|&j| !table.names[j].is_empty());
    let readers: Vec<Reader> = named
        .map(|j| Ok(Reader::new(&table, j, Content::Numbers(survey.decimal(j)?))))
        .collect::<Result<_>>()?;
    let width = readers.len();
    let mut rows = columns::read(&table, readers, Vec::new(), survey.rows)?;
    if let Some((name, _)) = rows.missing.first() {
        if !gaps || width > 1 {
            refuse!("column \"{name}\" has a missing value");
        }
        let values = std::mem::replace(&mut rows.matrix, vec![f64::NAN; survey.rows]);
        rows.kept.iter().zip(values).for_each(|(&i, value)| rows.matrix[i] = value);
    }
    Ok(Stored::Owned(Matrix::row_major(survey.rows, width, rows.matrix)?))
}

fn in_file<T>(path: &Path, read: impl FnOnce(&Source) -> Result<T>) -> Result<T> {
    Source::open(path).and_then(|source| read(&source)).map_err(|failure| failure.about(path))
}

/// Files beside the data share its decimal mark and encoding, if those were given.
fn side_format(format: &Format) -> Format {
    Format { decimal: format.decimal, encoding: format.encoding.clone(), ..Format::default() }
}

pub fn matrix(path: &Path, format: &Format) -> Result<Stored> {
    in_file(path, |source| numbers(source, &side_format(format), false))
}

pub fn vector(path: &Path, format: &Format) -> Result<Vec<f64>> {
    in_file(path, |source| flatten(&numbers(source, &side_format(format), true)?.matrix()?))
}

/// Those that are neither empty nor comments, each with its number.
fn text_lines(source: &Source, format: &Format) -> Result<Vec<(usize, String)>> {
    let mut bytes = Vec::new();
    text::decoded(source, format, false)?.read_to_end(&mut bytes)?;
    let text = String::from_utf8_lossy(&bytes);
    let lines =
        (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    Ok(lines.map(|(number, line)| (number, line.into())).collect())
}

/// The lines of a text file, or the rows of a matrix with two columns; each with its number.
pub fn lines(path: &Path, format: &Format) -> Result<Vec<(usize, String)>> {
    in_file(path, |source| {
        if Kind::of(source)? == Kind::Text {
            return text_lines(source, format);
        }
        let stored = numbers(source, &side_format(format), false)?;
        let matrix = stored.matrix()?;
        if matrix.columns() != 2 {
            refuse!("two columns are expected, but this is {} x {}", matrix.rows(), matrix.columns());
        }
        let pairs = matrix.multiply(&[1.0, 0.0])?.into_iter().zip(matrix.multiply(&[0.0, 1.0])?);
        Ok((1..).zip(pairs.map(|(first, second)| format!("{first} {second}"))).collect())
    })
}

/// One word for each of `count` coefficients or rows: a line each, or all on one line, perhaps under a heading.
pub fn words(path: &Path, format: &Format, count: usize) -> Result<Vec<String>> {
    in_file(path, |source| {
        if Kind::of(source)? != Kind::Text {
            return Ok(flatten(&numbers(source, &side_format(format), false)?.matrix()?)?
                .iter()
                .map(f64::to_string)
                .collect());
        }
        let lines = text_lines(source, format)?;
        let lines: Vec<&str> = lines.iter().map(|(_, line)| line.as_str()).collect();
        let mut words: Vec<&str> = match lines[..] {
            [line] => line.split([',', ';', '\t', ' ']).filter(|word| !word.is_empty()).collect(),
            _ => lines,
        };
        // A heading is only evident above numbers. Above text labels, it would hide a label too many.
        if words.len() == count + 1
            && !cell::resembles_number(words[0])
            && words[1..].iter().all(|word| cell::resembles_number(word))
        {
            words.remove(0);
        }
        Ok(words.into_iter().map(|word| word.trim_matches('"').into()).collect())
    })
}

/// A number for each distinct label.
pub fn numbered(labels: &[String]) -> Vec<usize> {
    let mut numbers = HashMap::new();
    let number = |label: &String| {
        let next = numbers.len();
        *numbers.entry(cell::label(label)).or_insert(next)
    };
    labels.iter().map(number).collect()
}

/// The cluster of each of so many rows.
pub fn clusters(path: &Path, format: &Format, rows: usize) -> Result<Vec<usize>> {
    let labels = words(path, format, rows)?;
    if labels.len() != rows {
        refuse!("there are {rows} rows, but {} has {} cluster labels", path.display(), labels.len());
    }
    if let Some(row) = labels.iter().position(|label| cell::is_missing(label)) {
        refuse!("cluster label {} in {} is missing", row + 1, path.display());
    }
    Ok(numbered(&labels))
}
