//! A table: its columns by name, and its rows without the comments and footnotes.

use super::cell::{is_gap, is_number, is_words, key, looser_key};
use super::columnar;
use super::fields::{Declared, MARKED, is_blank};
use super::outline::{Expect, Outline, is_comment};
use super::records::Records;
use super::source::Source;
use crate::args::Format;
use crate::console::{listing, tell};
use crate::failure::{Result, refuse};

/// Names in a message.
const LISTED: usize = 50;
/// Lines of text below a table.
const FOOTNOTES: usize = 200;
const FOOTNOTE_STARTS: [&str; 12] =
    ["*", "†", "‡", "©", "source", "note", "footnote", "quelle", "fuente", "fonte", "copyright", "generated"];

type RowVisitor<'v> = &'v mut dyn FnMut(usize, &[&str]) -> Result<()>;

pub struct Table<'s> {
    records: Records<'s>,
    pub format: &'s Format,
    /// An unnamed column has an empty name.
    pub names: Vec<String>,
    pub has_header: bool,
    /// Whether its rows are observations, and not those of a matrix or a vector.
    pub is_data: bool,
    /// Empty unless the file has types.
    declared: Vec<Declared>,
    first_line: usize,
    numeric: Vec<usize>,
    /// The numbers that mean missing.
    sentinels: Vec<f64>,
}

impl<'s> Table<'s> {
    pub fn open(source: &'s Source, format: &'s Format, expect: Expect) -> Result<Self> {
        let records = Records::open(source, format)?;
        let Outline { names, has_header, first_line, numeric } = Outline::new(&records, format, expect)?;
        let sentinels = format.missing_numbers();
        let is_data = !matches!(expect, Expect::Numbers);
        let declared =
            if let Records::Columnar(source) = records { columnar::declared(source)? } else { Vec::new() };
        Ok(Table { records, format, names, has_header, is_data, declared, first_line, numeric, sentinels })
    }

    pub fn delimiter(&self) -> Option<u8> {
        self.records.delimiter()
    }

    /// Whether it was stored by a program, with nothing around it.
    pub fn is_typed(&self) -> bool {
        matches!(self.records, Records::Columnar(_))
    }

    pub fn declared(&self, column: usize) -> Option<&Declared> {
        self.declared.get(column)
    }

    /// Whether a record could be a remark below the table. It is `apart` after an empty row or another remark.
    fn is_remark(&self, fields: &[&str], apart: bool) -> bool {
        let Some(j) = fields.iter().position(|field| !field.is_empty()) else { return false };
        let (first, width) = (fields[j], self.names.len());
        let is_misplaced = self.numeric.first() == Some(&j);
        let has_numbers =
            || self.numeric.iter().any(|&j| fields.get(j).is_some_and(|field| is_number(field)));
        let is_alone = || width > 1 && is_blank(&fields[j + 1..]);
        let is_marked = || FOOTNOTE_STARTS.iter().any(|start| first.to_lowercase().starts_with(start));
        if first.starts_with(|c: char| c.is_ascii_digit()) && !first.contains(' ')
            || !is_words(first)
            || self.is_marked_missing(first)
        {
            return false;
        }
        // A file that was cut within a row's label must not pass for one with a footnote.
        let is_sentence = fields.len() != width && first.split(' ').count() > 2 && !has_numbers();
        let is_unlike_a_row =
            is_alone() || fields.len() != width || (is_misplaced && (width <= 2 || !has_numbers()));
        is_sentence || (is_alone() && is_misplaced) || (is_unlike_a_row && (apart || is_marked()))
    }

    fn is_marked_missing(&self, field: &str) -> bool {
        self.format.missing.iter().any(|mark| mark == field)
            || (!self.sentinels.is_empty()
                && field.replace(',', ".").parse().is_ok_and(|value| self.sentinels.contains(&value)))
    }

    /// Gives a record one field for each name.
    fn pass_on(&self, line: usize, fields: &[&str], visit: RowVisitor) -> Result<()> {
        let width = self.names.len();
        if fields.len() == width && !(width == 1 && is_comment(fields[0])) {
            return visit(line, fields);
        }
        let named = self.names.iter().rposition(|name| !name.is_empty()).map_or(width, |last| last + 1);
        let fits = fields.len() >= named && fields.iter().skip(width).all(|field| field.is_empty());
        if is_comment(fields[0]) && (!fits || fields.len() == 1) {
            return Ok(());
        } else if !fits && !is_blank(fields) {
            let cause =
                if fields.len() < width { "; is the file truncated, or is this a footnote?" } else { "" };
            refuse!("line {line} has {} fields, but the table has {width} columns{cause}", fields.len());
        }
        visit(line, &Vec::from_iter((0..width).map(|j| fields.get(j).copied().unwrap_or_default())))
    }

    /// Visits each row down to the last that has data. Empty rows above that are among them.
    pub fn rows(&self, mut visit: impl FnMut(usize, &[&str]) -> Result<()>) -> Result<()> {
        self.rows_as_written(&mut |line, fields| {
            if self.format.missing.is_empty() {
                return visit(line, fields);
            }
            visit(
                line,
                &Vec::from_iter(
                    fields.iter().map(|&field| if self.is_marked_missing(field) { MARKED } else { field }),
                ),
            )
        })
    }

    /// The same, without regard to `--missing`.
    pub fn rows_as_written(&self, visit: RowVisitor) -> Result<()> {
        // Empty rows and remarks wait here until more data shows that they are within the table.
        let (mut held, mut remarks, mut next): (Vec<(usize, Vec<String>)>, _, _) = (Vec::new(), 0, None);
        let has_layout = !self.is_typed();
        self.records.scan(&mut |line, fields| {
            if line < self.first_line {
                return Ok(true);
            }
            let apart = !held.is_empty() || next.is_some_and(|next| line > next);
            next = Some(line + 1);
            // Only a program writes an empty field in a lone column of text, and it means a missing value.
            let is_gap_in_series =
                self.is_data && self.names.len() == 1 && fields.len() == 1 && self.delimiter().is_some();
            if has_layout && is_blank(fields) && !is_gap_in_series {
                held.push((line, vec![String::new()]));
            } else if has_layout && remarks < FOOTNOTES && self.is_remark(fields, apart) {
                remarks += 1;
                held.push((line, fields.iter().map(|&field| field.into()).collect()));
            } else {
                for (line, fields) in held.drain(..) {
                    self.pass_on(line, &fields.iter().map(String::as_str).collect::<Vec<_>>(), visit)?;
                }
                remarks = 0;
                self.pass_on(line, fields, visit)?;
            }
            Ok(true)
        })?;
        if let Some((line, text)) =
            held.iter().find_map(|(line, fields)| Some((line, fields.iter().find(|field| !is_gap(field))?)))
        {
            let text: String = text.chars().take(40).collect();
            tell("note", format!("skipped what stands below the table, from line {line} on (\"{text}\")"));
        }
        Ok(())
    }

    /// A column by its name, exact or nearly so.
    pub fn find_name(&self, name: &str) -> Result<usize> {
        for normal in [str::to_owned, key, looser_key] {
            let wanted = normal(name);
            match (0..self.names.len())
                .filter(|&j| !wanted.is_empty() && normal(&self.names[j]) == wanted)
                .collect::<Vec<_>>()[..]
            {
                [] => {}
                [j] => return Ok(j),
                [i, j, ..] => refuse!("columns {} and {} are both called \"{name}\"", i + 1, j + 1),
            }
        }
        let hint = if name.starts_with(['-', '!', '^', '~']) { " (--exclude leaves one out)" } else { "" };
        refuse!("there is no column \"{name}\"{hint}; {}", self.listing())
    }

    /// The names, for a message.
    pub fn listing(&self) -> String {
        let lead = if self.has_header {
            "the columns are"
        } else {
            "the table has no header (--header yes says that it has), so its columns are"
        };
        format!("{lead}: {}", listing(self.names.iter().filter(|name| !name.is_empty()), LISTED))
    }

    /// A column by its name, or else by its number from 1.
    pub fn find(&self, name: &str) -> Result<usize> {
        let number = name.parse::<usize>().ok().filter(|number| (1..=self.names.len()).contains(number));
        self.find_name(name).or_else(|failure| number.map(|number| number - 1).ok_or(failure))
    }

    /// The column of this name; or if there is none, each of a list of them.
    pub fn find_each(&self, names: &str) -> Result<Vec<usize>> {
        match self.find(names) {
            Err(_) if names.contains(',') => names.split(',').map(|name| self.find(name)).collect(),
            whole => Ok(vec![whole?]),
        }
    }

    /// A column's name for messages and results.
    pub fn name(&self, column: usize) -> String {
        if self.names[column].is_empty() { format!("x{}", column + 1) } else { self.names[column].clone() }
    }
}
