//! A first pass over a table, which decides what each column holds and which rows are data.

use super::cell;
use super::dates::{self, Dates, Formats, Spelling};
use super::fields::{Declared, is_blank};
use super::memory::require_memory;
use super::schema::Column;
use super::table::Table;
use super::tally::Tally;
use super::totals::Totals;
use crate::args::Decimal;
use crate::console::tell;
use crate::failure::{Result, refuse};

/// Memory is looked at each time that so many more rows have been seen.
const ROWS_BETWEEN_CHECKS: usize = 1 << 24;

#[derive(Clone, Debug, PartialEq)]
pub enum Content {
    Empty,
    /// With the decimal mark, if anything shows it.
    Numbers(Option<Decimal>),
    Dates(Spelling),
    /// Text that repeats.
    Levels,
    /// Text that differs from row to row.
    Labels,
}

fn majority(marks: [usize; 2]) -> Option<Decimal> {
    (marks != [0, 0]).then_some(if marks[0] >= marks[1] { Decimal::Point } else { Decimal::Comma })
}

pub struct Survey<'t, 's> {
    pub table: &'t Table<'s>,
    formats: Formats<'t>,
    pub tallies: Vec<Tally>,
    /// The decimal mark of the table as a whole, if anything shows it.
    decimal: Option<Decimal>,
    /// Those that are data.
    pub rows: usize,
    /// Those that are empty, or sum up the others: each one's line, and its place among all the rows.
    pub void: Vec<(usize, usize)>,
    /// The first line after a line of text with nothing on it, unless all are so spaced.
    pub after_blank: Option<usize>,
}

impl<'t, 's> Survey<'t, 's> {
    /// `saved` are a model's columns, whose spellings of dates come first.
    pub fn new(table: &'t Table<'s>, saved: &'t [Column]) -> Result<Self> {
        let spellings = saved.iter().filter_map(|column| Some(column.dates.as_ref()?.format.as_str()));
        let formats = Formats::new(table.format.date_format.as_deref(), spellings.collect());
        let width = table.names.len();
        let mut tallies =
            Vec::from_iter((0..width).map(|j| Tally::new(table.declared(j) == Some(&Declared::Text))));
        let mut totals = Totals::new(width);
        let may_have_totals = table.is_data && !table.is_typed() && !table.format.keep_totals;
        let (mut readings, mut empty, mut rows) = (Vec::new(), Vec::new(), 0);
        // Each line that does not follow on from the row before, with its row.
        let mut jumps: Vec<(usize, usize)> = Vec::new();
        let (mut after_blank, mut next) = (None, 0);
        table.rows(|line, fields| {
            if jumps.last().is_none_or(|&(known, row)| line - known != rows - row) {
                jumps.push((line, rows));
                after_blank = after_blank.or((rows > 0 && line > next).then_some(line));
            }
            next = line
                + 1
                + fields
                    .iter()
                    .filter(|field| field.contains('\n'))
                    .map(|field| field.matches('\n').count())
                    .sum::<usize>();
            rows += 1;
            if rows % ROWS_BETWEEN_CHECKS == 0 {
                require_memory(rows, 4)?;
            }
            // In a lone column, an empty field is a missing value.
            if width > 1 && is_blank(fields) {
                empty.push(line);
                return Ok(());
            }
            readings.clear();
            readings.extend(fields.iter().map(|field| cell::readings(field)));
            for ((tally, field), &readings) in tallies.iter_mut().zip(fields).zip(&readings) {
                tally.add(line, field, readings, &formats);
            }
            if may_have_totals {
                totals.add(line, fields, &readings);
            }
            Ok(())
        })?;
        let place = |line: usize| {
            let (known, row) = jumps[jumps.partition_point(|jump| jump.0 <= line) - 1];
            (line, row + line - known)
        };
        let mut void: Vec<(usize, usize)> = empty.into_iter().chain(totals.lines()).map(place).collect();
        void.sort_unstable();
        let tallies = Vec::from_iter(tallies.into_iter().map(Tally::without_unit));
        let decimal = majority([0, 1].map(|mark| tallies.iter().map(|tally| tally.marks[mark]).sum()));
        let after_blank = after_blank.filter(|_| jumps.len() < rows || rows == 2);
        Ok(Survey { table, formats, tallies, decimal, rows: rows - void.len(), void, after_blank })
    }

    /// Visits each row that is data.
    pub fn rows(&self, mut visit: impl FnMut(usize, &[&str]) -> Result<()>) -> Result<()> {
        let (mut void, mut rows) = (self.void.iter().peekable(), 0);
        self.table.rows(|line, fields| {
            if void.next_if(|row| row.0 == line).is_some() {
                return Ok(());
            }
            rows += 1;
            if rows > self.rows { Ok(()) } else { visit(line, fields) }
        })?;
        if rows != self.rows {
            refuse!("the file changed while it was being read");
        }
        Ok(())
    }

    /// The line of the data row that has this number, from 1. It takes a pass.
    pub fn line_of(&self, number: usize) -> usize {
        let mut lines = Vec::new();
        self.rows(|line, _| {
            lines.push(line);
            Ok(())
        })
        .ok();
        lines.get(number - 1).copied().unwrap_or(number)
    }

    /// The decimal mark of a column: from the option, its own numbers, the other columns, a saved model, or the delimiter.
    pub fn decimal(&self, column: usize, saved: Option<Decimal>) -> Result<Option<Decimal>> {
        if self.table.declared(column) == Some(&Declared::Number) {
            return Ok(Some(Decimal::Point));
        }
        let (tally, delimiter) = (&self.tallies[column], self.table.delimiter());
        let known = self.table.format.decimal.or(majority(tally.marks)).or(self.decimal);
        let (None, Some((line, field))) = (known, &tally.ambiguous) else { return Ok(known) };
        let place = format!("line {line}, column \"{}\": \"{field}\"", self.table.name(column));
        let options = "--decimal point or --decimal comma";
        match (saved, delimiter) {
            // Commas between fields go with decimal points, as semicolons go with decimal commas.
            (Some(Decimal::Comma), Some(b',')) if !field.contains(',') && self.tallies.len() > 1 => {
                tell(
                    "note",
                    format!(
                        "{place} is read with a decimal point, unlike the model's; {options} overrules it"
                    ),
                );
                Ok(Some(Decimal::Point))
            }
            (Some(mark), _) if mark == Decimal::Comma || delimiter != Some(b';') => {
                if (mark == Decimal::Comma) != (delimiter == Some(b';'))
                    && (mark == Decimal::Comma || field.contains(','))
                {
                    tell(
                        "note",
                        format!("{place} is read with the model's decimal mark; {options} overrules it"),
                    );
                }
                Ok(Some(mark))
            }
            _ if delimiter == Some(b';') || (delimiter != Some(b',') && field.contains(',')) => {
                refuse!("{place} could have decimals or grouped thousands; say which with {options}")
            }
            _ => Ok(Some(Decimal::Point)),
        }
    }

    /// The reading of a column as dates, if most of its texts, or all of its numbers, are dates.
    fn best_dates(&self, column: usize, saved: Option<&Spelling>) -> Option<Dates<'_>> {
        let tally = &self.tallies[column];
        let are_enough = |dates: &Dates| match tally.numbers > tally.texts {
            true => dates.fits >= tally.numbers || (dates.is_stated && 2 * dates.fits > tally.numbers),
            false => 2 * dates.fits > tally.texts,
        };
        tally.calendar.best(&self.formats, saved).filter(are_enough)
    }

    /// A column is what most of its fields are. The others are errors when they are read.
    pub fn content(&self, column: usize) -> Result<Content> {
        let tally = &self.tallies[column];
        Ok(match self.best_dates(column, None) {
            _ if tally.is_empty() => Content::Empty,
            _ if matches!(self.table.declared(column), Some(Declared::Category(_))) => Content::Levels,
            Some(Dates { spelling, is_stated: true, example, .. }) if example.1.len() >= 6 => {
                Content::Dates(spelling)
            }
            _ if tally.is_numeric() && !tally.has_codes() => Content::Numbers(self.decimal(column, None)?),
            Some(Dates { spelling, .. })
                if !tally.is_numeric() && (tally.has_labels() || !spelling.is_period()) =>
            {
                Content::Dates(spelling)
            }
            _ if tally.has_labels() => Content::Labels,
            _ => Content::Levels,
        })
    }

    /// Whether a column of numbers could all be dates such as 20240113.
    pub fn has_digit_dates(&self, column: usize) -> bool {
        self.tallies[column].is_numeric()
            && self.best_dates(column, None).is_some_and(|dates| !dates.spelling.is_doubtful())
    }

    /// The spelling of a column in which dates are wanted. It fails if two fit and disagree, and tells of any guess.
    pub fn dates(&self, column: usize, saved: Option<&Spelling>) -> Result<Option<Spelling>> {
        let Some(Dates { spelling, rival, is_stated, example: (line, field), .. }) =
            self.best_dates(column, saved)
        else {
            return Ok(None);
        };
        let (name, format) = (self.table.name(column), &spelling.format);
        if let Some(rival) = rival {
            refuse!(
                "line {line}, column \"{name}\": \"{field}\" has two readings; say which with --date-format {format} or --date-format {rival}"
            );
        }
        let is_guess = !is_stated && self.tallies[column].is_numeric();
        if is_guess && self.tallies[column].counts_rows() && format != "%Y%m%d" {
            return Ok(None);
        } else if is_guess && spelling.is_doubtful() {
            tell(
                "warning",
                format!(
                    "column \"{name}\" is read as numbers; if \"{field}\" is a date, add --date-format {format}"
                ),
            );
            return Ok(None);
        }
        if is_guess || (spelling.has_short_years() && !(is_stated && saved.is_some())) {
            let date = spelling.read(field).and_then(dates::written).unwrap_or_default();
            let first = spelling.first_year;
            let years = if is_guess {
                String::new()
            } else {
                format!(", and its years as {first} to {}", first + 99)
            };
            tell(
                "note",
                format!(
                    "column \"{name}\": \"{field}\" is read as {date}{years}; --date-format names another order"
                ),
            );
        }
        Ok(Some(spelling))
    }
}
