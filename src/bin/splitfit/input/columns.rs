//! The second pass over a table: chosen columns become numbers, and text becomes indicators.

use std::collections::HashMap;

use super::cell::{self, Figure};
use super::dates::Spelling;
use super::indicators::Coded;
use super::levels::Levels;
use super::memory::require_memory;
use super::schema::{Column, Encoding};
use super::survey::{Content, Survey};
use super::table::Table;
use crate::args::Decimal;
use crate::console::tell;
use crate::failure::{Result, refuse};

/// The unit of a column's numbers, which all must share. A bare number may stand among amounts of money.
#[derive(Default)]
struct Unit {
    known: String,
    has_bare: bool,
}

impl Unit {
    fn admits(&mut self, Figure { value, unit }: Figure) -> bool {
        self.has_bare |= unit.is_empty() && value != 0.0;
        if self.known.is_empty() && !unit.is_empty() {
            self.known = unit.into();
        }
        (unit.is_empty() || unit == self.known) && !(self.has_bare && self.known == "%")
    }
}

enum Parser {
    Numbers(Option<Decimal>, Unit),
    Dates(Spelling),
    Levels(Levels),
    /// Text that only tells rows apart.
    Labels(HashMap<String, usize>),
}

/// Turns the fields of one column into numbers. A level or a label becomes its code.
pub struct Reader {
    column: usize,
    name: String,
    parser: Parser,
    is_target: bool,
    /// Whether a missing value becomes NaN, and leaves its row in.
    keeps_gaps: bool,
    /// The rows without a value, and the first mark of that which is not NA or the like.
    missing: usize,
    mark: Option<String>,
}

impl Reader {
    fn with(survey: &Survey, column: usize, parser: Parser) -> Self {
        Reader {
            column,
            name: survey.table.name(column),
            parser,
            is_target: false,
            keeps_gaps: false,
            missing: 0,
            mark: None,
        }
    }

    /// For a feature. Dates must be clear.
    pub fn new(survey: &Survey, column: usize, content: &Content) -> Result<Self> {
        match content {
            Content::Numbers(_) | Content::Empty => Self::of_numbers(survey, column, None),
            Content::Dates(_) => Self::of_positions(survey, column, None),
            Content::Levels | Content::Labels => {
                Ok(Self::with(survey, column, Parser::Levels(Levels::default())))
            }
        }
    }

    pub fn of_numbers(survey: &Survey, column: usize, saved: Option<Decimal>) -> Result<Self> {
        if let Some(value) = survey.tallies[column].sentinel().filter(|_| survey.table.is_data) {
            let name = survey.table.name(column);
            tell(
                "warning",
                format!(
                    "column \"{name}\" has {value}, far from its other numbers; if that means missing, add --missing={value}"
                ),
            );
        }
        Ok(Self::with(survey, column, Parser::Numbers(survey.decimal(column, saved)?, Unit::default())))
    }

    /// For numbers whose gaps cost no other column its rows.
    pub fn of_series(survey: &Survey, column: usize) -> Result<Self> {
        Ok(Self { keeps_gaps: true, ..Self::of_numbers(survey, column, None)? })
    }

    /// For dates, or else numbers.
    pub fn of_positions(survey: &Survey, column: usize, saved: Option<&Spelling>) -> Result<Self> {
        match survey.dates(column, saved)? {
            Some(spelling) => Ok(Self::with(survey, column, Parser::Dates(spelling))),
            None if survey.tallies[column].numbers == 0 && survey.tallies[column].texts > 0 => refuse!(
                "column \"{}\" holds neither numbers nor dates of a known form; --date-format names one, as in %y-%b for 21-Jan",
                survey.table.name(column)
            ),
            None => Self::of_numbers(survey, column, None),
        }
    }

    /// For a target of classes, which are numbers or else text.
    pub fn of_classes(survey: &Survey, column: usize) -> Result<Self> {
        match survey.content(column)? {
            Content::Numbers(_) | Content::Empty => Self::of_numbers(survey, column, None),
            _ => {
                Ok(Self { is_target: true, ..Self::with(survey, column, Parser::Levels(Levels::default())) })
            }
        }
    }

    pub fn of_labels(survey: &Survey, column: usize) -> Self {
        Self::with(survey, column, Parser::Labels(HashMap::new()))
    }

    /// For the column that a saved model has by this name.
    pub fn of_saved(survey: &Survey, saved: &Column) -> Result<Self> {
        let column = survey.table.find_name(&saved.name)?;
        match &saved.encoding {
            Encoding::Number => Self::of_numbers(survey, column, saved.decimal),
            Encoding::Date => Self::of_positions(survey, column, saved.dates.as_ref()),
            Encoding::Category { levels } => {
                Ok(Self::with(survey, column, Parser::Levels(Levels::saved(levels))))
            }
        }
    }

    fn is_missing(&self, field: &str) -> bool {
        match &self.parser {
            Parser::Numbers(..) | Parser::Dates(_) => cell::is_gap(field),
            Parser::Levels(_) if self.is_target => {
                cell::is_missing(field) || cell::is_error(field) || field == "?"
            }
            Parser::Levels(levels) => {
                cell::is_missing(field) || (cell::is_error(field) && !levels.knows(field))
            }
            Parser::Labels(_) => cell::is_missing(field) || cell::is_error(field),
        }
    }

    fn read(&mut self, line: usize, field: &str) -> Result<f64> {
        let fault = match &mut self.parser {
            Parser::Numbers(decimal, unit) => match cell::figure(field, decimal.unwrap_or(Decimal::Point)) {
                Some(figure) if unit.admits(figure) => return Ok(figure.value),
                Some(_) => format!(
                    "is not in the unit of the numbers above it; all need the same one, such as {}",
                    unit.known
                ),
                None => "is not a finite number; correct it, or list it under --missing".into(),
            },
            Parser::Dates(spelling) => match spelling.read(field) {
                Some(days) => return Ok(days),
                None => "is not a date like the others; correct it, or list it under --missing".into(),
            },
            Parser::Levels(levels) => return Ok(levels.code(line, &self.name, field)? as f64),
            Parser::Labels(codes) => {
                let next = codes.len();
                return Ok(*codes.entry(cell::label(field)).or_insert(next) as f64);
            }
        };
        refuse!("line {line}, column \"{}\": \"{field}\" {fault}", self.name)
    }

    /// What to save of this column; and for a category, the rank of each code.
    fn finish(self) -> (Column, Option<Vec<usize>>) {
        let mut column = Column {
            name: self.name,
            encoding: Encoding::Number,
            decimal: None,
            dates: None,
            unit: String::new(),
        };
        match self.parser {
            Parser::Numbers(decimal, unit) => (column.decimal, column.unit) = (decimal, unit.known),
            Parser::Dates(spelling) => (column.encoding, column.dates) = (Encoding::Date, Some(spelling)),
            Parser::Labels(_) => {}
            Parser::Levels(levels) => {
                if !self.is_target {
                    levels.warn(&column.name);
                }
                let (levels, ranks) = levels.sorted();
                return (Column { encoding: Encoding::Category { levels }, ..column }, Some(ranks));
            }
        }
        if column.unit == "%" {
            tell(
                "note",
                format!(
                    "column \"{}\" holds percentages, which are read as fractions: 12% is 0.12",
                    column.name
                ),
            );
        }
        (column, None)
    }
}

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
            !readers.iter().any(|reader| !reader.keeps_gaps && reader.is_missing(fields[reader.column]));
        for (k, reader) in readers.iter_mut().enumerate() {
            let field = fields[reader.column];
            if is_complete {
                let is_gap = reader.keeps_gaps && reader.is_missing(field);
                let value = if is_gap { f64::NAN } else { reader.read(line, field)? };
                k.checked_sub(width).map_or(&mut values, |k| &mut vectors[k]).push(value);
            } else if reader.is_missing(field) {
                reader.missing += usize::from(!reader.keeps_gaps);
                reader.mark = reader.mark.take().or_else(|| (!cell::is_missing(field)).then(|| field.into()));
            } else if matches!(reader.parser, Parser::Numbers(..)) {
                // A mistyped number is an error even in a row that is dropped.
                reader.read(line, field)?;
            }
        }
        kept.extend(is_complete.then_some(row));
        row += 1;
        Ok(())
    })?;
    let cause = |Reader { name, missing, mark, .. }: &Reader| {
        format!(
            "{name}: {missing}{}",
            mark.as_ref().map_or(String::new(), |mark| format!(" such as \"{mark}\""))
        )
    };
    let missing = readers.iter().filter(|reader| reader.missing > 0).map(cause).collect();
    let ranked = |(reader, mut values): (Reader, Vec<f64>)| {
        let (column, ranks) = reader.finish();
        ranks
            .iter()
            .for_each(|ranks| values.iter_mut().for_each(|code| *code = ranks[*code as usize] as f64));
        (column, values)
    };
    let others = readers.split_off(width).into_iter().zip(vectors).map(ranked).collect();
    let (columns, ranks) = readers.into_iter().map(Reader::finish).unzip();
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
        table.rows(|_, fields| {
            texts.push(fields[column].into());
            Ok(())
        })?;
        Ok(Ids { name: table.name(column), texts })
    }
}
