//! The second pass over a table: chosen columns become numbers, and text becomes indicators.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::cell;
use super::memory::require_memory;
use super::survey::{Content, MOST_LEVELS};
use super::table::Table;
use crate::failure::{Result, refuse};

/// How a column of a table becomes features. It is saved with a model.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    #[serde(flatten)]
    pub encoding: Encoding,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Encoding {
    Number,
    /// Days since 1970.
    Date,
    /// One indicator for each level but the first.
    Category {
        levels: Vec<String>,
    },
}

impl Column {
    pub fn features(&self) -> Vec<String> {
        match &self.encoding {
            Encoding::Category { levels } => {
                levels.iter().skip(1).map(|level| format!("{}={level}", self.name)).collect()
            }
            _ => vec![self.name.clone()],
        }
    }
}

/// Turns the fields of one column into numbers. A level becomes its index in `levels`.
pub struct Reader {
    pub column: usize,
    name: String,
    content: Content,
    pub levels: Vec<String>,
    codes: HashMap<String, usize>,
    /// Whether the levels are a saved model's, so that no other may occur.
    closed: bool,
    /// Whether it only tells rows apart, and so may have any number of levels.
    is_label: bool,
}

impl Reader {
    pub fn new(table: &Table, column: usize, content: Content) -> Self {
        Reader {
            column,
            name: table.name(column),
            content,
            levels: Vec::new(),
            codes: HashMap::new(),
            closed: false,
            is_label: false,
        }
    }

    /// For a column that becomes no indicators.
    pub fn of_labels(table: &Table, column: usize) -> Self {
        Reader { is_label: true, ..Reader::new(table, column, Content::Labels) }
    }

    pub fn with_levels(self, levels: &[String]) -> Self {
        Reader {
            levels: levels.to_vec(),
            codes: levels.iter().cloned().zip(0..).collect(),
            closed: true,
            ..self
        }
    }

    fn read(&mut self, line: usize, field: &str) -> Result<f64> {
        let (value, expected) = match &self.content {
            Content::Numbers(decimal) => (cell::number(field, *decimal), "a finite number".into()),
            Content::Dates(format) => {
                (cell::date(field, format), std::borrow::Cow::from("a date like the others"))
            }
            _ if self.is_label => return self.code(line, &cell::label(field)).map(|code| code as f64),
            _ => return self.code(line, field).map(|code| code as f64),
        };
        let Some(value) = value else {
            refuse!("line {line}, column \"{}\": \"{field}\" is not {expected}", self.name)
        };
        Ok(value)
    }

    fn code(&mut self, line: usize, field: &str) -> Result<usize> {
        if let Some(&code) = self.codes.get(field) {
            return Ok(code);
        }
        if self.closed {
            refuse!(
                "line {line}, column \"{}\": the model has not seen the level \"{field}\"; it knows: {}",
                self.name,
                self.levels.join(", ")
            );
        }
        if self.levels.len() == MOST_LEVELS && !self.is_label {
            refuse!(
                "column \"{}\" has more than {MOST_LEVELS} levels; leave it out with --features",
                self.name
            );
        }
        self.codes.insert(field.into(), self.levels.len());
        self.levels.push(field.into());
        Ok(self.levels.len() - 1)
    }

    /// What to save of this column, with its levels in sorted order: by value, if they are all numbers.
    pub fn describe(&self) -> Column {
        let mut levels = self.levels.clone();
        if !self.closed {
            levels.sort();
            if levels.iter().all(|level| level.parse::<f64>().is_ok()) {
                levels.sort_by(|a, b| a.parse().unwrap_or(0.0f64).total_cmp(&b.parse().unwrap_or(0.0)));
            }
        }
        let encoding = match self.content {
            Content::Numbers(_) => Encoding::Number,
            Content::Dates(_) => Encoding::Date,
            _ => Encoding::Category { levels },
        };
        Column { name: self.name.clone(), encoding }
    }
}

/// The rows that have a value in every column that is read.
pub struct Rows {
    /// The features, row by row.
    pub matrix: Vec<f64>,
    pub columns: Vec<Column>,
    /// The other columns that were asked for.
    pub vectors: Vec<Vec<f64>>,
    /// The number of each among all the data rows, from 0.
    pub kept: Vec<usize>,
    /// For each column with missing values, its name and their count.
    pub missing: Vec<(String, usize)>,
}

/// Reads the `features` into a matrix and the `others` into vectors. `count` is the number of data rows.
pub fn read(table: &Table, mut features: Vec<Reader>, mut others: Vec<Reader>, count: usize) -> Result<Rows> {
    require_memory(count, features.len() + others.len() + 1)?;
    let (mut matrix, mut vectors) =
        (Vec::with_capacity(count * features.len()), vec![Vec::new(); others.len()]);
    let (mut kept, mut missing, mut row) = (Vec::new(), vec![0; features.len() + others.len()], 0);
    table.rows(|line, fields| {
        let mut complete = true;
        for (reader, missing) in features.iter().chain(&others).zip(&mut missing) {
            if cell::is_missing(fields[reader.column]) {
                (*missing, complete) = (*missing + 1, false);
            }
        }
        if complete {
            features.iter_mut().try_for_each(|reader| {
                reader.read(line, fields[reader.column]).map(|value| matrix.push(value))
            })?;
            others.iter_mut().zip(&mut vectors).try_for_each(|(reader, vector)| {
                reader.read(line, fields[reader.column]).map(|value| vector.push(value))
            })?;
            kept.push(row);
        } else {
            // A mistyped number is an error even in a row that is dropped.
            let mut numeric = features
                .iter_mut()
                .chain(&mut others)
                .filter(|reader| matches!(reader.content, Content::Numbers(_)));
            numeric.try_for_each(|reader| {
                if cell::is_missing(fields[reader.column]) {
                    Ok(())
                } else {
                    reader.read(line, fields[reader.column]).map(drop)
                }
            })?;
        }
        row += 1;
        Ok(())
    })?;
    let columns: Vec<Column> = features.iter().map(Reader::describe).collect();
    expand(&mut matrix, kept.len(), &features, &columns)?;
    let missing = features
        .iter()
        .chain(&others)
        .zip(missing)
        .filter(|pair| pair.1 > 0)
        .map(|(reader, count)| (reader.name.clone(), count));
    Ok(Rows { matrix, columns, vectors, kept, missing: missing.collect() })
}

/// Replaces each level's code by indicators, in place, so that there is never a second copy of the matrix.
fn expand(matrix: &mut Vec<f64>, rows: usize, readers: &[Reader], columns: &[Column]) -> Result<()> {
    let ranks = |(reader, column): (&Reader, &Column)| match &column.encoding {
        Encoding::Category { levels } => {
            let mut ranks = vec![0; levels.len()];
            levels.iter().enumerate().for_each(|(rank, level)| ranks[reader.codes[level]] = rank);
            Some(ranks)
        }
        _ => None,
    };
    let ranks: Vec<Option<Vec<usize>>> = readers.iter().zip(columns).map(ranks).collect();
    if ranks.iter().all(Option::is_none) {
        return Ok(());
    }
    let (narrow, wide) = (columns.len(), columns.iter().map(|column| column.features().len()).sum::<usize>());
    require_memory(rows, wide.saturating_sub(narrow))?;
    matrix.resize(rows * narrow.max(wide), 0.0);
    let mut encoded = Vec::new();
    for step in 0..rows {
        // Rows move towards the end if they grow, so then the last goes first.
        let i = if wide > narrow { rows - 1 - step } else { step };
        encoded.clear();
        for (&value, ranks) in matrix[i * narrow..].iter().zip(&ranks) {
            match ranks {
                Some(ranks) => {
                    encoded.extend((1..ranks.len()).map(|rank| f64::from(rank == ranks[value as usize])))
                }
                None => encoded.push(value),
            }
        }
        matrix[i * wide..][..wide].copy_from_slice(&encoded);
    }
    matrix.truncate(rows * wide);
    Ok(())
}
