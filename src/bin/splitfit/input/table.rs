//! A table's outline: where its header is, what its columns are called, and its data rows.

use super::cell::{is_missing, is_number};
use super::kind::Kind;
use super::source::Source;
use super::text::{Delimited, Visitor, mode};
use super::workbook::Sheet;
use crate::args::Format;
use crate::console::tell;
use crate::failure::{Result, refuse};

/// The records that the outline is told from, and a bound on their fields.
const SAMPLE_RECORDS: usize = 100;
const SAMPLE_FIELDS: usize = 2_000_000;
/// Names in a message.
const LISTED: usize = 50;

enum Records<'s> {
    Text(Delimited<'s>),
    Sheet(Sheet),
}

impl Records<'_> {
    /// Leaves out blank records.
    fn scan(&self, visit: Visitor) -> Result<()> {
        let filled: Visitor = &mut |line, fields| {
            if fields.iter().all(|field| field.is_empty()) { Ok(true) } else { visit(line, fields) }
        };
        match self {
            Records::Text(text) => text.scan(filled),
            Records::Sheet(sheet) => sheet.scan(filled),
        }
    }
}

pub struct Table<'s> {
    records: Records<'s>,
    pub format: &'s Format,
    /// An unnamed column has an empty name.
    pub names: Vec<String>,
    pub has_header: bool,
    /// Data starts at this line.
    first_line: usize,
}

/// Names match whatever their letter case and spacing.
fn key(name: &str) -> String {
    name.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase()
}

fn looser_key(name: &str) -> String {
    key(name).replace([' ', '_', '.', '-'], "")
}

fn filled(fields: &[String]) -> usize {
    fields.iter().filter(|field| !field.is_empty()).count()
}

fn is_comment(first_field: &str) -> bool {
    first_field.starts_with('#') && !is_missing(first_field)
}

impl<'s> Table<'s> {
    pub fn open(source: &'s Source, format: &'s Format) -> Result<Self> {
        let records = match Kind::of(source)? {
            Kind::Workbook => Records::Sheet(Sheet::open(source, format.sheet.as_deref())?),
            _ if format.sheet.is_some() => refuse!("--sheet applies only to a workbook"),
            _ => Records::Text(Delimited::new(source, format)?),
        };
        let (mut sample, mut size): (Vec<(usize, Vec<String>)>, _) = (Vec::new(), 0);
        records.scan(&mut |line, fields| {
            sample.extend(
                (!(line == 1 && fields[0].starts_with("sep=")))
                    .then(|| (line, fields.iter().map(|&field| field.into()).collect())),
            );
            size += fields.len();
            Ok(sample.len() < SAMPLE_RECORDS && (size < SAMPLE_FIELDS || sample.len() < 4))
        })?;
        if sample.is_empty() {
            refuse!("the file has no rows");
        }

        // The later records are data, whatever stands above them. A header has text where they have numbers.
        let body = &sample[sample.len() / 2..];
        let width = mode(body.iter().map(|(_, fields)| fields.len())).0;
        let count = |j: usize, test: fn(&str) -> bool| {
            body.iter().filter(|(_, fields)| fields.get(j).is_some_and(|field| test(field))).count()
        };
        let numeric: Vec<usize> =
            (0..width).filter(|&j| 2 * count(j, is_number) > body.len() - count(j, is_missing)).collect();
        let texts = |fields: &[String]| {
            let cells = numeric
                .iter()
                .filter_map(|&j| fields.get(j.checked_sub(usize::from(fields.len() + 1 == width))?));
            cells.filter(|cell| !is_missing(cell) && !is_number(cell)).count()
        };
        let is_title = |k: usize| {
            let (fields, next) = (&sample[k].1, &sample[k + 1].1);
            let names_follow =
                2 * texts(next) > numeric.len() && (filled(next) > filled(fields) || width == 1);
            let lone = filled(fields) == 1 && width > 2 && !fields.iter().any(|field| is_number(field));
            let comment = is_comment(&fields[0]) && (texts(next) > 0 || is_comment(&next[0]));
            names_follow || lone || comment
        };
        let top = (0..sample.len() - 1).find(|&k| !is_title(k)).unwrap_or(sample.len() - 1);
        let (line, mut names) = sample[top].clone();
        if top > 0 {
            tell("note", format!("skipped what stands above the table, which starts at line {line}"));
        }

        // pandas numbers the columns that it has no names for, and NumPy writes its header as a comment.
        let numbered = width > 2
            && names
                .iter()
                .skip_while(|name| name.is_empty())
                .enumerate()
                .all(|(j, name)| *name == j.to_string());
        let has_header = format.header.unwrap_or(
            texts(&names) > 0
                || numeric.is_empty()
                || numbered
                || names.len() < width
                || is_comment(&names[0]),
        );
        if !has_header {
            names = (1..=width).map(|j| format!("x{j}")).collect();
        } else if names[0] == "#" && names.len() == width + 1 {
            names.remove(0);
        } else if let Some(name) = names[0].strip_prefix("# ") {
            names[0] = name.into();
        }
        if has_header && format.header.is_none() && 2 * texts(&names) < numeric.len() {
            tell(
                "note",
                format!(
                    "line {line} is taken as the header although it holds numbers; --header no reads it as data"
                ),
            );
        }
        // R writes no name at all for its row names, unless the extra field is an empty one at the end.
        if names.len() + 1 == width
            && body.iter().any(|(_, fields)| fields.last().is_some_and(|last| !last.is_empty()))
        {
            names.insert(0, String::new());
        }
        names.truncate(
            names
                .iter()
                .rposition(|name| !name.is_empty())
                .map_or(0, |last| last + 1)
                .max(width.min(names.len())),
        );
        names.iter_mut().filter(|name| name.starts_with("Unnamed: ")).for_each(String::clear);
        Ok(Table { records, format, names, has_header, first_line: line + usize::from(has_header) })
    }

    pub fn delimiter(&self) -> Option<u8> {
        if let Records::Text(text) = &self.records { Some(text.delimiter) } else { None }
    }

    /// Visits each data row, with one field for each name.
    pub fn rows(&self, mut visit: impl FnMut(usize, &[&str]) -> Result<()>) -> Result<()> {
        let width = self.names.len();
        let named = self.names.iter().rposition(|name| !name.is_empty()).map_or(width, |last| last + 1);
        self.records.scan(&mut |line, fields| {
            let fits = fields.len() >= named && fields.iter().skip(width).all(|field| field.is_empty());
            if line < self.first_line || (is_comment(fields[0]) && (!fits || fields.len() == 1)) {
                return Ok(true);
            }
            if !fits {
                let cause =
                    if fields.len() < width { "; is the file truncated, or is this a footnote?" } else { "" };
                refuse!("line {line} has {} fields, but the table has {width} columns{cause}", fields.len());
            }
            if fields.len() >= width {
                visit(line, &fields[..width])
            } else {
                visit(line, &[fields, &vec![""; width - fields.len()]].concat())
            }?;
            Ok(true)
        })?;
        if let Records::Text(text) = &self.records
            && let Some(line) = text.legacy_line.replace(Some(0)).filter(|&line| line > 0)
        {
            tell(
                "note",
                format!(
                    "line {line} is not UTF-8, so it is read as windows-1252; --encoding names another code page"
                ),
            );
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
        refuse!("there is no column \"{name}\"; {}", self.listing())
    }

    /// The names, for a message.
    pub fn listing(&self) -> String {
        let names: Vec<&str> =
            self.names.iter().filter(|name| !name.is_empty()).map(String::as_str).collect();
        let more =
            if names.len() > LISTED { format!(" and {} more", names.len() - LISTED) } else { String::new() };
        let lead =
            if self.has_header { "the columns are" } else { "the table has no header, so its columns are" };
        format!("{lead}: {}{more}", names[..names.len().min(LISTED)].join(", "))
    }

    /// A column by its name, or else by its number from 1.
    pub fn find(&self, name: &str) -> Result<usize> {
        let number = name.parse::<usize>().ok().filter(|number| (1..=self.names.len()).contains(number));
        self.find_name(name).or_else(|failure| number.map(|number| number - 1).ok_or(failure))
    }

    /// A column's name for messages and results.
    pub fn name(&self, column: usize) -> String {
        if self.names[column].is_empty() { format!("x{}", column + 1) } else { self.names[column].clone() }
    }
}
