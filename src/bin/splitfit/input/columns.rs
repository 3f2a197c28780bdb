//! The second pass over a table, in which the chosen columns become numbers.

use super::indicators::Coded;
use super::memory::require_memory;
use super::reader::Reader;
use super::schema::Column;
use super::survey::Survey;
use super::table::Table;
use crate::failure::Result;

/// The rows that have a value in every column that is read.
pub struct Rows {
    pub features: Coded,
    pub columns: Vec<Column>,
    /// The other columns that were asked for. A category's values index its levels.
    pub others: Vec<(Column, Vec<f64>)>,
    /// The number of each among all the data rows, from 0.
    pub kept: Vec<usize>,
    /// For each column with missing values: its name, their count, and any unusual mark.
    pub missing: Vec<String>,
}

/// Reads the `features` into a matrix and the `others` into vectors.
pub fn read(survey: &Survey, features: Vec<Reader>, others: Vec<Reader>) -> Result<Rows> {
    let (width, count) = (features.len(), survey.rows);
    require_memory(count, width + others.len() + 1)?;
    let (mut values, mut vectors) = (Vec::with_capacity(count * width), vec![Vec::new(); others.len()]);
    let mut readers: Vec<Reader> = features.into_iter().chain(others).collect();
    let (mut kept, mut row) = (Vec::new(), 0);
    survey.rows(|line, fields| {
        let is_complete =
            readers.iter_mut().all(|reader| reader.keeps_gaps || !reader.is_missing(fields[reader.column]));
        for (k, reader) in readers.iter_mut().enumerate() {
            let field = fields[reader.column];
            if is_complete {
                let is_gap = reader.keeps_gaps && reader.is_missing(field);
                let value = if is_gap { f64::NAN } else { reader.read(line, field)? };
                k.checked_sub(width).map_or(&mut values, |k| &mut vectors[k]).push(value);
            } else {
                reader.skip(line, field)?;
            }
        }
        kept.extend(is_complete.then_some(row));
        row += 1;
        Ok(())
    })?;
    let missing = readers.iter().filter_map(Reader::missing).collect();
    let ranked = |(reader, mut values): (Reader, Vec<f64>)| {
        let (column, ranks) = reader.finish()?;
        if let Some(ranks) = ranks {
            values.iter_mut().for_each(|code| *code = ranks[*code as usize] as f64);
        }
        Ok((column, values))
    };
    let others = readers.split_off(width).into_iter().zip(vectors).map(ranked).collect::<Result<_>>()?;
    let (columns, ranks) = readers.into_iter().map(Reader::finish).collect::<Result<_>>()?;
    Ok(Rows { features: Coded { rows: kept.len(), values, ranks }, columns, others, kept, missing })
}

/// A column that is carried into the output, as it is written.
pub struct Ids {
    pub name: String,
    /// One for each row of the file, used or not.
    pub texts: Vec<String>,
}

impl Ids {
    pub fn read(table: &Table, column: usize) -> Result<Self> {
        let mut texts = Vec::new();
        table.rows_as_written(&mut |_, fields| {
            texts.push(fields[column].into());
            Ok(())
        })?;
        Ok(Ids { name: table.name(column), texts })
    }
}
