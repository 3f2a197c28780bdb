//! Reading files: tables, matrices and vectors, in the forms that people save them.

mod cell;
pub mod columns;
mod libsvm;
mod market;
mod numpy;
mod source;
pub mod survey;
pub mod table;
mod text;
mod workbook;

use std::io::Read;
use std::path::Path;

use source::Kind;
pub use source::Source;
use splitfit::Matrix;

use crate::args::Format;
use crate::failure::{Result, refuse};
use columns::Reader;
use survey::{Content, Survey};
use table::Table;

/// A matrix, with whatever keeps its entries alive.
pub enum Stored {
    Owned(Matrix<'static>),
    Mapped(memmap2::Mmap),
}

impl Stored {
    pub fn matrix(&self) -> Result<Matrix<'_>> {
        match self {
            Stored::Owned(matrix) => Ok(matrix.clone()),
            Stored::Mapped(map) => numpy::view(map),
        }
    }
}

/// The contents of a matrix file.
pub struct MatrixFile {
    pub stored: Stored,
    /// For LIBSVM: the responses, and the index of the first column.
    pub libsvm: Option<(Vec<f64>, u32)>,
}

/// Refuses to allocate a table of f64 that memory cannot hold.
fn require_memory(rows: usize, columns: usize) -> Result<()> {
    let needed = 8.0 * rows as f64 * columns as f64;
    if needed > 1e8 {
        let available = sysinfo::System::new_with_specifics(
            sysinfo::RefreshKind::nothing().with_memory(sysinfo::MemoryRefreshKind::everything()),
        )
        .available_memory();
        if available > 0 && needed > available as f64 {
            refuse!(
                "{rows} x {columns} numbers need {:.1} GB of memory, but {:.1} GB is available",
                needed / 1e9,
                available as f64 / 1e9
            );
        }
    }
    Ok(())
}

/// `None` if the source is a table. `known` is passed on to the LIBSVM reader.
pub fn matrix_file(source: &Source, known: Option<(u32, usize)>) -> Result<Option<MatrixFile>> {
    let (stored, libsvm) = match source.kind()? {
        Kind::Text | Kind::Workbook => return Ok(None),
        Kind::Npy => (numpy::open_npy(source)?, None),
        Kind::Npz => (Stored::Owned(numpy::open_npz(source)?), None),
        Kind::Market => (Stored::Owned(market::open(source)?), None),
        Kind::Libsvm => libsvm::open(source, known)
            .map(|(matrix, responses, first)| (Stored::Owned(matrix), Some((responses, first))))?,
    };
    Ok(Some(MatrixFile { stored, libsvm }))
}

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

/// A text file as UTF-8 with plain line endings.
pub fn plain_text(source: &Source) -> Result<impl Read> {
    text::decoded(source, &Format::default(), false)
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

/// The entries of a matrix that has one column or one row.
pub fn flatten(matrix: &Matrix) -> Result<Vec<f64>> {
    match (matrix.rows(), matrix.columns()) {
        (_, 1) => Ok(matrix.multiply(&[1.0])?),
        (1, _) => Ok(matrix.clone().transposed().multiply(&[1.0])?),
        (rows, columns) => refuse!("a vector is expected, but this is {rows} x {columns}"),
    }
}

pub fn vector(path: &Path, format: &Format) -> Result<Vec<f64>> {
    in_file(path, |source| flatten(&numbers(source, &side_format(format), true)?.matrix()?))
}

/// One word for each of `count` coefficients: a line each, or all on one line, perhaps under a heading.
pub fn words(path: &Path, format: &Format, count: usize) -> Result<Vec<String>> {
    in_file(path, |source| {
        if source.kind()? != Kind::Text {
            return Ok(flatten(&numbers(source, &side_format(format), false)?.matrix()?)?
                .iter()
                .map(f64::to_string)
                .collect());
        }
        let mut bytes = Vec::new();
        text::decoded(source, format, false)?.read_to_end(&mut bytes)?;
        let text = String::from_utf8_lossy(&bytes);
        let lines: Vec<&str> =
            text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#')).collect();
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
