//! A first pass over a table, which decides what each column holds.

use std::collections::BTreeSet;

use super::cell::{self, DATE_FORMATS};
use super::table::Table;
use crate::args::Decimal;
use crate::failure::{Result, refuse};

/// The most levels that a text column may have.
pub const MOST_LEVELS: usize = 2000;

#[derive(Clone, Debug, PartialEq)]
pub enum Content {
    Empty,
    Numbers(Decimal),
    /// With their format.
    Dates(String),
    /// Text that repeats.
    Levels,
    /// Text that differs from row to row.
    Labels,
}

/// A field, with its line.
type Example = Option<(usize, String)>;

#[derive(Clone, Default)]
struct Tally {
    numbers: usize,
    /// Fields that are meant as numbers, but are not.
    near_numbers: usize,
    texts: usize,
    /// Numbers that only a decimal point explains, and only a decimal comma.
    marks: [usize; 2],
    /// A number such as 1,234, which depends on the mark.
    ambiguous: Example,
    distinct: BTreeSet<String>,
    /// The texts that had been seen when `distinct` became full.
    texts_when_full: usize,
    /// For each date format, how many texts it fits; one that fails too often is no longer tried.
    date_fits: Vec<usize>,
    /// A text that two date formats read differently.
    ambiguous_date: Example,
}

impl Tally {
    fn add(&mut self, line: usize, field: &str, formats: &[&str]) {
        if cell::is_missing(field) {
            return;
        }
        match cell::readings(field) {
            [None, None] => return self.add_text(line, field, formats),
            [Some(point), Some(comma)] if point != comma => {
                self.ambiguous = self.ambiguous.take().or_else(|| Some((line, field.into())))
            }
            [Some(_), Some(_)] => {}
            [point, _] => self.marks[usize::from(point.is_none())] += 1,
        }
        self.numbers += 1;
    }

    fn add_text(&mut self, line: usize, field: &str, formats: &[&str]) {
        /// A format is given up once it has failed this many more texts than it fits.
        const PATIENCE: usize = 3;
        self.date_fits.resize(formats.len(), 0);
        let mut first = None;
        for (fits, format) in
            self.date_fits.iter_mut().zip(formats).filter(|(fits, _)| self.texts < 2 * **fits + PATIENCE)
        {
            let Some(day) = cell::date(field, format) else { continue };
            *fits += 1;
            if *first.get_or_insert(day) != day {
                self.ambiguous_date.get_or_insert_with(|| (line, field.into()));
            }
        }
        self.texts += 1;
        if self.distinct.len() <= MOST_LEVELS {
            self.near_numbers += usize::from(cell::resembles_number(field));
            self.distinct.insert(field.into());
            self.texts_when_full = self.texts;
        }
    }
}

fn majority(marks: [usize; 2]) -> Option<Decimal> {
    (marks != [0, 0]).then_some(if marks[0] >= marks[1] { Decimal::Point } else { Decimal::Comma })
}

pub struct Survey<'t, 's> {
    table: &'t Table<'s>,
    formats: Vec<&'t str>,
    tallies: Vec<Tally>,
    /// The decimal mark of the table as a whole, if anything shows it.
    decimal: Option<Decimal>,
    pub rows: usize,
}

impl<'t, 's> Survey<'t, 's> {
    pub fn new(table: &'t Table<'s>) -> Result<Self> {
        let formats =
            table.format.date_format.as_deref().map_or(DATE_FORMATS.to_vec(), |format| vec![format]);
        let (mut tallies, mut rows) = (vec![Tally::default(); table.names.len()], 0);
        table.rows(|line, fields| {
            tallies.iter_mut().zip(fields).for_each(|(tally, field)| tally.add(line, field, &formats));
            rows += 1;
            Ok(())
        })?;
        let decimal = majority([0, 1].map(|mark| tallies.iter().map(|tally| tally.marks[mark]).sum()));
        Ok(Survey { table, formats, tallies, decimal, rows })
    }

    /// The decimal mark of a column: from the option, its own numbers, the other columns, or the delimiter.
    pub fn decimal(&self, column: usize) -> Result<Decimal> {
        let tally = &self.tallies[column];
        let known = self.table.format.decimal.or(majority(tally.marks)).or(self.decimal);
        match (known, &tally.ambiguous, self.table.delimiter()) {
            (Some(decimal), _, _) => Ok(decimal),
            (None, Some((line, field)), delimiter)
                if delimiter == Some(b';') || (delimiter != Some(b',') && field.contains(',')) =>
            {
                refuse!(
                    "line {line}, column \"{}\": \"{field}\" could have decimals or grouped thousands; say which with --decimal point or --decimal comma",
                    self.table.name(column)
                )
            }
            _ => Ok(Decimal::Point),
        }
    }

    /// A column is what most of its fields are. The others are errors when they are read.
    pub fn content(&self, column: usize) -> Result<Content> {
        let tally = &self.tallies[column];
        let best = tally.date_fits.iter().copied().max().unwrap_or(0);
        let formats: Vec<&str> = self
            .formats
            .iter()
            .zip(&tally.date_fits)
            .filter(|(_, fits)| **fits == best)
            .map(|pair| *pair.0)
            .collect();
        let date_by_option = self.table.format.date_format.is_some() && best > 0;
        Ok(if tally.numbers + tally.texts == 0 {
            Content::Empty
        } else if !date_by_option
            && (tally.numbers >= tally.texts
                || 2 * (tally.numbers + tally.near_numbers) >= tally.numbers + tally.texts_when_full)
        {
            Content::Numbers(self.decimal(column)?)
        } else if 2 * best > tally.texts {
            Content::Dates(formats[0].into())
        } else if tally.distinct.len() > 2
            && 10 * tally.distinct.len() > 9 * (tally.texts_when_full + tally.numbers)
        {
            Content::Labels
        } else {
            Content::Levels
        })
    }

    /// Fails if a column of dates fits two formats that disagree.
    pub fn require_clear_dates(&self, column: usize) -> Result<()> {
        let tally = &self.tallies[column];
        let best = tally.date_fits.iter().max();
        match &tally.ambiguous_date {
            Some((line, field)) if tally.date_fits.iter().filter(|&fits| Some(fits) == best).count() > 1 => {
                refuse!(
                    "line {line}, column \"{}\": \"{field}\" could start with the day or the month; say which with --date-format %d/%m/%Y or the like",
                    self.table.name(column)
                )
            }
            _ => Ok(()),
        }
    }
}
