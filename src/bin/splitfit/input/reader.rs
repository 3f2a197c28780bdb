//! Turns the fields of one column into numbers. A level becomes its code.

use super::cell::{self, Figure};
use super::dates::Spelling;
use super::fields::{Declared, MARKED};
use super::levels::Levels;
use super::schema::{Column, Encoding};
use super::survey::{Content, Survey};
use super::tally::MOST_LEVELS;
use crate::args::Decimal;
use crate::console::tell;
use crate::failure::{Result, refuse};

/// The unit of a column's numbers, which all must share. A bare number may stand among amounts of money, or measures.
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

    fn figure<'f>(&self, field: &'f str, decimal: Decimal) -> Option<Figure<'f>> {
        let of_measure = || {
            let (number, unit) = cell::measure(field).filter(|_| !self.known.is_empty())?;
            Some(Figure { unit, ..cell::figure(number, decimal)? })
        };
        cell::figure(field, decimal).or_else(of_measure)
    }
}

/// What the levels of a column are for.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    Feature,
    Classes,
    Clusters,
}

enum Parser {
    Numbers(Option<Decimal>, Unit),
    Dates(Spelling),
    Levels(Box<Levels>, Role),
}

pub struct Reader {
    pub column: usize,
    name: String,
    parser: Parser,
    /// Whether a missing value becomes NaN, and leaves its row in.
    pub keeps_gaps: bool,
    /// Whether only a null is missing among its levels; and else the marks such as NA that are levels all the same.
    has_nulls: bool,
    not_missing: Vec<String>,
    /// The rows without a value, and the first mark of that which could be taken for one.
    missing: usize,
    mark: Option<String>,
}

impl Reader {
    fn with(survey: &Survey, column: usize, parser: Parser) -> Self {
        let table = survey.table;
        Reader {
            column,
            name: table.name(column),
            parser,
            keeps_gaps: false,
            has_nulls: table.declared(column).is_some_and(|declared| *declared != Declared::Number),
            not_missing: table.format.not_missing.clone(),
            missing: 0,
            mark: None,
        }
    }

    fn with_levels(survey: &Survey, column: usize, role: Role, base: Option<&str>) -> Self {
        let mut levels = match survey.table.declared(column) {
            Some(Declared::Category(order)) => Levels::ordered(order),
            _ => Levels::default(),
        };
        levels.base = base.map(String::from);
        Self::with(survey, column, Parser::Levels(levels.into(), role))
    }

    /// For a feature. Dates must be clear.
    pub fn new(survey: &Survey, column: usize, content: &Content, base: Option<&str>) -> Result<Self> {
        match content {
            Content::Numbers(_) | Content::Empty => Self::of_numbers(survey, column, None),
            Content::Dates(_) => Self::of_positions(survey, column, None),
            Content::Levels | Content::Labels => Ok(Self::with_levels(survey, column, Role::Feature, base)),
        }
    }

    pub fn of_numbers(survey: &Survey, column: usize, saved: Option<&Column>) -> Result<Self> {
        let (name, tally) = (survey.table.name(column), &survey.tallies[column]);
        if let Some(value) = tally.sentinel().filter(|_| survey.table.is_data) {
            let advice = format!("if that means missing, add --missing={value}");
            tell("warning", format!("column \"{name}\" has {value}, far from its other numbers; {advice}"));
        }
        let saved_decimal = saved.and_then(|saved| saved.decimal);
        let mut decimal = survey.decimal(column, saved_decimal)?;
        let mut known = tally.unit.clone();
        if !known.is_empty() {
            tell("note", format!("column \"{name}\" is read as numbers, in {known}"));
        } else if let Some(saved) =
            saved.filter(|saved| !saved.unit.is_empty() && !cell::is_unit(&saved.unit))
        {
            known = saved.unit.clone();
            decimal = decimal.or(saved_decimal);
        }
        Ok(Self::with(survey, column, Parser::Numbers(decimal, Unit { known, has_bare: false })))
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
            _ => Ok(Self::with_levels(survey, column, Role::Classes, None)),
        }
    }

    pub fn of_clusters(survey: &Survey, column: usize) -> Self {
        Self::with_levels(survey, column, Role::Clusters, None)
    }

    /// For the column that a saved model has by this name.
    pub fn of_saved(survey: &Survey, saved: &Column) -> Result<Self> {
        let column = survey.table.find_name(&saved.name)?;
        match &saved.encoding {
            Encoding::Number => Self::of_numbers(survey, column, Some(saved)),
            Encoding::Date => Self::of_positions(survey, column, saved.dates.as_ref()),
            Encoding::Category { levels } => {
                Ok(Self::with(survey, column, Parser::Levels(Levels::saved(levels).into(), Role::Feature)))
            }
        }
    }

    /// Whether a field has no value, or is a level that a saved model lacks.
    pub fn is_missing(&mut self, field: &str) -> bool {
        let Parser::Levels(levels, role) = &mut self.parser else { return cell::is_gap(field) };
        if field.is_empty() || field == MARKED {
            return true;
        }
        let is_mark =
            cell::is_missing(field) || cell::is_error(field) || (*role == Role::Classes && field == "?");
        let is_meant =
            || self.has_nulls || levels.knows(field) || self.not_missing.iter().any(|kept| kept == field);
        (is_mark && !is_meant()) || !levels.admits(field)
    }

    /// Takes note of a field in a row that is dropped. A mistyped number is an error even there.
    pub fn skip(&mut self, line: usize, field: &str) -> Result<()> {
        let has_levels = matches!(self.parser, Parser::Levels(..));
        if !self.is_missing(field) {
            return if has_levels { Ok(()) } else { self.read(line, field).map(drop) };
        }
        self.missing += usize::from(!self.keeps_gaps);
        let is_plain = field.is_empty() || field == MARKED || (!has_levels && cell::is_missing(field));
        if !is_plain {
            self.mark.get_or_insert_with(|| field.into());
        }
        Ok(())
    }

    pub fn read(&mut self, line: usize, field: &str) -> Result<f64> {
        let fault = match &mut self.parser {
            Parser::Numbers(decimal, unit) => match unit.figure(field, decimal.unwrap_or(Decimal::Point)) {
                Some(figure) if unit.admits(figure) => return Ok(figure.value),
                Some(_) => format!(
                    "is not in the unit of the column; all its numbers need the same one, such as {}",
                    unit.known
                ),
                None => "is not a finite number; correct it, or list it under --missing; \
                         or for a feature that is a category, add --categorical"
                    .into(),
            },
            Parser::Dates(spelling) => match spelling.read(field) {
                Some(days) => return Ok(days),
                None => "is not a date like the others; correct it, or list it under --missing".into(),
            },
            Parser::Levels(levels, Role::Clusters) => {
                return Ok(levels.code(&self.name, &cell::identity(field)) as f64);
            }
            Parser::Levels(levels, _) if levels.count() > MOST_LEVELS => {
                refuse!(
                    "column \"{}\" has more than {MOST_LEVELS} levels; leave it out with --exclude",
                    self.name
                )
            }
            Parser::Levels(levels, _) => return Ok(levels.code(&self.name, field) as f64),
        };
        refuse!("line {line}, column \"{}\": \"{field}\" {fault}", self.name)
    }

    /// If it had missing values: its name, their count, and any unusual mark.
    pub fn missing(&self) -> Option<String> {
        let example = self.mark.as_ref().map_or(String::new(), |mark| {
            let advice = if cell::is_missing(mark) { ", which --not-missing would keep" } else { "" };
            format!(" such as \"{mark}\"{advice}")
        });
        (self.missing > 0).then(|| format!("{}: {}{example}", self.name, self.missing))
    }

    /// What to save of this column; and for a category, the rank of each code.
    pub fn finish(self) -> Result<(Column, Option<Vec<usize>>)> {
        let name = self.name;
        let plain = Column {
            name: name.clone(),
            encoding: Encoding::Number,
            decimal: None,
            dates: None,
            unit: String::new(),
        };
        Ok(match self.parser {
            Parser::Numbers(decimal, unit) => {
                if unit.known == "%" {
                    let meaning = "which are read as fractions: 12% is 0.12";
                    tell("note", format!("column \"{name}\" holds percentages, {meaning}"));
                }
                (Column { decimal, unit: unit.known, ..plain }, None)
            }
            Parser::Dates(spelling) => {
                (Column { encoding: Encoding::Date, dates: Some(spelling), ..plain }, None)
            }
            Parser::Levels(levels, Role::Clusters) => {
                levels.warn_of_twins(&format!("column \"{name}\""));
                (plain, None)
            }
            Parser::Levels(levels, role) => {
                if role == Role::Feature {
                    levels.warn(&name);
                }
                let (levels, ranks) = levels.sorted(&name)?;
                (Column { encoding: Encoding::Category { levels }, ..plain }, Some(ranks))
            }
        })
    }
}
