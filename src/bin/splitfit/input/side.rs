//! The files beside the data: responses, weights, operators and labels.

use std::io::Read;
use std::path::Path;

use splitfit::Matrix;

use super::columns::{self, Ids};
use super::kind::Kind;
use super::levels::Levels;
use super::matrix::{Named, Stored, flatten, matrix_file};
use super::names::Names;
use super::outline::Expect;
use super::reader::Reader;
use super::source::Source;
use super::survey::{Content, Survey};
use super::table::Table;
use super::{cell, decoding};
use crate::args::Format;
use crate::console::{self, tell};
use crate::failure::{Result, refuse};

const SEPARATORS: [char; 4] = [',', ';', '\t', ' '];

/// What a table of numbers is for.
#[derive(Clone, Copy)]
enum Role<'n> {
    Plain,
    /// A missing value becomes NaN.
    Series,
    /// A header of these features' names gives the order of the columns.
    Operator(&'n Names),
}

/// The columns of an operator in the features' order, if its header names them.
fn reordered(table: &Table, columns: Vec<usize>, names: &Names) -> Result<Vec<usize>> {
    let feature = |j: &usize| {
        names.find(&table.names[*j]).filter(|members| members.len() == 1).map(|members| members[0])
    };
    let mut ordered = columns.clone();
    ordered.sort_by_key(feature);
    match columns.iter().find(|j| feature(j).is_none()) {
        _ if !table.has_header || columns.iter().all(|j| feature(j).is_none()) => Ok(columns),
        Some(&j) => refuse!("its header names some of the features, but \"{}\" is not one", table.names[j]),
        None if ordered.windows(2).any(|pair| feature(&pair[0]) == feature(&pair[1])) => {
            refuse!("its header names a feature twice")
        }
        None => Ok(ordered),
    }
}

/// A matrix file, or a table that holds only numbers, apart from any labels at its left.
fn numbers(source: &Source, format: &Format, role: Role) -> Result<Stored> {
    Ok(named_numbers(source, format, role)?.stored)
}

/// The same, with the names in any header.
fn named_numbers(source: &Source, format: &Format, role: Role) -> Result<Named> {
    if let Some(file) = matrix_file(source, None)? {
        return Ok(Named { stored: file.stored, names: None });
    }
    let format = side_format(format);
    let table = Table::open(source, &format, Expect::Numbers)?;
    let survey = Survey::new(&table, &[])?;
    let mut used: Vec<usize> = (0..table.names.len()).filter(|&j| !table.names[j].is_empty()).collect();
    // Separators at the end of each line leave columns of nothing.
    while used.len() > 1 && used.pop_if(|j| !table.has_header && survey.tallies[*j].is_empty()).is_some() {}
    if let Role::Operator(names) = role {
        if used.len() > 1
            && survey.tallies[used[0]].numbers == 0
            && matches!(survey.content(used[0])?, Content::Labels | Content::Levels)
        {
            tell("note", format!("left out column \"{}\", as row labels", table.name(used.remove(0))));
        }
        used = reordered(&table, used, names)?;
    }
    let reader = |&j: &usize| match role {
        Role::Series => Reader::of_series(&survey, j),
        _ => Reader::of_numbers(&survey, j, None),
    };
    let rows = columns::read(&survey, used.iter().map(reader).collect::<Result<_>>()?, Vec::new())?;
    if let Some(cause) = rows.missing.first() {
        refuse!("a column has a missing value ({cause})");
    }
    Ok(Named {
        stored: Stored::Owned(Matrix::row_major(survey.rows, used.len(), rows.features.values)?),
        names: table.has_header.then(|| used.iter().map(|&j| table.name(j)).collect()),
    })
}

/// Whatever is said while the file is read names it.
pub fn in_file<T>(path: &Path, read: impl FnOnce(&Source) -> Result<T>) -> Result<T> {
    console::about(path, || Source::open(path).and_then(|source| read(&source)))
        .map_err(|failure| failure.about(path))
}

/// Files beside the data share its decimal mark and encoding, if those were given.
pub fn side_format(format: &Format) -> Format {
    Format { decimal: format.decimal, encoding: format.encoding.clone(), ..Format::default() }
}

pub fn operator(path: &Path, format: &Format, names: &Names) -> Result<Stored> {
    in_file(path, |source| numbers(source, format, Role::Operator(names)))
}

/// The entries of a matrix of one row or one column, with NaN for those that are marked as missing.
fn marked_vector(stored: &Stored, format: &Format) -> Result<Vec<f64>> {
    let marks = format.missing_numbers();
    let values = flatten(&stored.matrix()?)?;
    Ok(values.into_iter().map(|value| if marks.contains(&value) { f64::NAN } else { value }).collect())
}

pub fn vector(path: &Path, format: &Format) -> Result<Vec<f64>> {
    in_file(path, |source| marked_vector(&numbers(source, format, Role::Series)?, format))
}

/// What a file holds for each row: of one target, or of several.
pub enum Columns {
    /// Numbers, or indices into some labels.
    One(Vec<f64>, Option<Vec<String>>),
    Several(Named),
}

pub fn vector_or_matrix(path: &Path, format: &Format) -> Result<Columns> {
    in_file(path, |source| {
        let named = named_numbers(source, format, Role::Series)?;
        let matrix = named.stored.matrix()?;
        if matrix.rows().min(matrix.columns()) > 1 {
            return Ok(Columns::Several(named));
        }
        Ok(Columns::One(marked_vector(&named.stored, format)?, None))
    })
}

/// The same for classes. Those of one target may be text.
pub fn classes(path: &Path, format: &Format) -> Result<Columns> {
    let texts = in_file(path, |source| {
        if Kind::of(source)? == Kind::Text { words(source, format, 0) } else { Ok(Vec::new()) }
    })?;
    let is_number = |word: &str| cell::resembles_number(word) || cell::is_missing(word);
    let is_text = |word: &&String| !is_number(word) && !word.split(SEPARATORS).all(is_number);
    if 2 * texts.iter().filter(is_text).count() <= texts.len() + 1 {
        return vector_or_matrix(path, format);
    }
    // A first word that never recurs, above two others, is a heading.
    let has_heading = !texts[1..].contains(&texts[0]) && texts[1..].iter().any(|word| *word != texts[1]);
    let texts = texts[usize::from(has_heading)..].to_vec();
    let index = |(row, word): (usize, &String)| if cell::is_missing(word) { f64::NAN } else { row as f64 };
    Ok(Columns::One(texts.iter().enumerate().map(index).collect(), Some(texts)))
}

/// Those that are neither empty nor comments, each with its number.
fn text_lines(source: &Source, format: &Format) -> Result<Vec<(usize, String)>> {
    let mut bytes = Vec::new();
    decoding::decoded(source, decoding::encoding(source, format)?, 0, false)?.read_to_end(&mut bytes)?;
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
        let stored = numbers(source, format, Role::Plain)?;
        let matrix = stored.matrix()?;
        if matrix.columns() != 2 {
            refuse!("two columns are expected, but this is {} x {}", matrix.rows(), matrix.columns());
        }
        let pairs = matrix.multiply(&[1.0, 0.0])?.into_iter().zip(matrix.multiply(&[0.0, 1.0])?);
        Ok((1..).zip(pairs.map(|(first, second)| format!("{first} {second}"))).collect())
    })
}

/// A heading is only evident above numbers. Above text labels, it would hide a label too many.
pub fn without_heading(mut words: Vec<String>, count: usize) -> Vec<String> {
    if words.len() == count + 1
        && !cell::resembles_number(&words[0])
        && words[1..].iter().all(|word| cell::resembles_number(word))
    {
        words.remove(0);
    }
    words
}

/// One word for each of `count` coefficients or rows: a line each, or all on one line, perhaps under a heading.
pub fn words(source: &Source, format: &Format, count: usize) -> Result<Vec<String>> {
    if Kind::of(source)? != Kind::Text {
        return Ok(flatten(&numbers(source, format, Role::Plain)?.matrix()?)?
            .iter()
            .map(f64::to_string)
            .collect());
    }
    let lines = text_lines(source, format)?;
    let words: Vec<&str> = match &lines[..] {
        [(_, line)] => line.split(SEPARATORS).filter(|word| !word.is_empty()).collect(),
        _ => lines.iter().map(|(_, line)| line.as_str()).collect(),
    };
    Ok(without_heading(words.into_iter().map(|word| word.trim_matches('"').into()).collect(), count))
}

fn labels(path: &Path, format: &Format, rows: usize, what: &str) -> Result<Vec<String>> {
    let labels = in_file(path, |source| words(source, format, rows))?;
    if labels.len() != rows {
        refuse!("there are {rows} rows, but {} has {} {what}", path.display(), labels.len());
    }
    Ok(labels)
}

/// The ID of each of so many rows.
pub fn ids(path: &Path, format: &Format, rows: usize) -> Result<Ids> {
    Ok(Ids { name: "id".into(), texts: labels(path, format, rows, "IDs")? })
}

/// A number for each distinct label.
pub fn numbered(labels: &[String]) -> Vec<usize> {
    let mut levels = Levels::default();
    let numbers = labels.iter().map(|label| levels.code("labels", &cell::identity(label))).collect();
    levels.warn_of_twins("the file of labels");
    numbers
}

/// The group of each of the operator's rows.
pub fn operator_groups(path: &Path, format: &Format, rows: usize) -> Result<Vec<usize>> {
    let labels = in_file(path, |source| words(source, format, rows))?;
    if labels.len() != rows {
        refuse!(
            "--groups needs a label for each of the operator's {rows} rows, but {} has {}",
            path.display(),
            labels.len()
        );
    }
    if let Some(row) = labels.iter().position(|label| cell::is_missing(label)) {
        refuse!("group label {} in {} is missing", row + 1, path.display());
    }
    Ok(numbered(&labels))
}

/// The cluster of each of so many rows.
pub fn clusters(path: &Path, format: &Format, rows: usize) -> Result<Vec<usize>> {
    let labels = labels(path, format, rows, "cluster labels")?;
    if let Some(row) = labels.iter().position(|label| cell::is_missing(label)) {
        refuse!("cluster label {} in {} is missing", row + 1, path.display());
    }
    Ok(numbered(&labels))
}

/// The contents of `--response`: numbers, or indices into some labels. They are zeros beside those of `several` targets.
pub struct Response {
    pub values: Vec<f64>,
    pub levels: Option<Vec<String>>,
    pub several: Option<Named>,
}

impl Response {
    pub fn read(path: &Path, has_classes: bool, format: &Format) -> Result<Self> {
        let read = if has_classes { classes } else { vector_or_matrix };
        Ok(match read(path, format)? {
            Columns::One(values, levels) => Response { values, levels, several: None },
            Columns::Several(named) => {
                let values = vec![0.0; named.stored.matrix()?.rows()];
                Response { values, levels: None, several: Some(named) }
            }
        })
    }
}
