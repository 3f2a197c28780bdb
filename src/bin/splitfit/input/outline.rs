//! Finds a table's header among its first records: below any titles, and above any row of units.

use std::collections::HashSet;

use super::cell::{is_gap, is_number, is_words, looser_key, readings};
use super::fields::is_blank;
use super::records::Records;
use super::text::mode;
use crate::args::Format;
use crate::console::tell;
use crate::failure::{Result, refuse};

/// The records that the outline is told from, and a bound on their fields.
const SAMPLE_RECORDS: usize = 200;
const SAMPLE_FIELDS: usize = 2_000_000;
/// So many rows of numbers in a row are the table, and not facts about it.
const RUN: usize = 8;
/// Rows of units or descriptions under a header.
const UNIT_ROWS: usize = 3;

/// What is known of a table before it is read.
#[derive(Clone, Copy)]
pub enum Expect<'e> {
    /// Data, in which these columns will be looked for.
    Columns(&'e [&'e str]),
    /// Data, of which only these columns will be read.
    Saved(&'e [&'e str]),
    /// A matrix or a vector, whose first row may well be 0 1 2.
    Numbers,
}

pub struct Outline {
    /// An unnamed column has an empty name.
    pub names: Vec<String>,
    pub has_header: bool,
    /// Data starts at this line.
    pub first_line: usize,
    /// The columns that hold mostly numbers.
    pub numeric: Vec<usize>,
}

pub fn is_comment(first_field: &str) -> bool {
    first_field.starts_with('#') && !is_gap(first_field)
}

fn filled(fields: &[String]) -> usize {
    fields.iter().filter(|field| !field.is_empty()).count()
}

fn is_text(field: &str) -> bool {
    !is_gap(field) && !is_number(field)
}

/// The first records that are not blank.
struct Sample {
    lines: Vec<usize>,
    records: Vec<Vec<String>>,
    /// Those of them that are data, whatever stands above and below.
    body: Vec<usize>,
    width: usize,
    numeric: Vec<usize>,
}

impl Sample {
    fn new(source: &Records) -> Result<Self> {
        let (mut lines, mut records, mut size) = (Vec::new(), Vec::<Vec<String>>::new(), 0);
        source.scan(&mut |line, fields| {
            if !(is_blank(fields) || (line == 1 && fields[0].starts_with("sep="))) {
                lines.push(line);
                records.push(fields.iter().map(|&field| field.into()).collect());
                size += fields.len();
            }
            Ok(records.len() < SAMPLE_RECORDS && (size < SAMPLE_FIELDS || records.len() < 4))
        })?;
        if records.is_empty() {
            refuse!("the file has no rows");
        }
        let has_number = |&k: &usize| records[k].iter().any(|field| is_number(field));
        let mut body: Vec<usize> = (0..records.len()).filter(has_number).collect();
        if 4 * body.len() < records.len() {
            body = (0..records.len()).collect();
        }
        let body = body.split_off(body.len() / 2);
        let width = mode(body.iter().map(|&k| records[k].len())).0;
        let count = |j: usize, test: fn(&str) -> bool| {
            body.iter().filter(|&&k| records[k].get(j).is_some_and(|field| test(field))).count()
        };
        let numeric =
            (0..width).filter(|&j| 2 * count(j, is_number) > body.len() - count(j, is_gap)).collect();
        Ok(Sample { lines, records, body, width, numeric })
    }

    /// The fields of record k that stand over numbers. R's header is one field short, at the left.
    fn over_numbers(&self, k: usize) -> impl Iterator<Item = &str> {
        let fields = &self.records[k];
        let shift = usize::from(fields.len() + 1 == self.width);
        self.numeric.iter().filter_map(move |&j| fields.get(j.checked_sub(shift)?)).map(String::as_str)
    }

    fn count(&self, k: usize, test: fn(&str) -> bool) -> usize {
        self.over_numbers(k).filter(|field| test(field)).count()
    }

    fn is_data(&self, k: usize) -> bool {
        self.records[k].len() >= self.width
            && 2 * self.count(k, is_number) > self.numeric.len()
            && self.count(k, is_text) == 0
    }

    fn follows_a_gap(&self, k: usize) -> bool {
        k > 0 && self.lines[k] > self.lines[k - 1] + 1
    }

    /// The record above the data that is most like a header, if any has a name for nearly every column.
    fn evident_header(&self, wanted: &[&str]) -> Option<usize> {
        let count = self.records.len();
        let data = (0..count).find(|&k| (k..count.min(k + RUN)).all(|k| self.is_data(k))).unwrap_or(count);
        let is_position = |name: &str| name.parse().is_ok_and(|number: usize| number <= self.width);
        let wanted: HashSet<String> =
            wanted.iter().filter(|name| !is_position(name)).map(|name| looser_key(name)).collect();
        let used = (0..self.width).filter(|&j| {
            self.body.iter().any(|&k| self.records[k].get(j).is_some_and(|field| !field.is_empty()))
        });
        let least = (used.count() - 1).max(2).min(self.width);
        // Beyond the first row of numbers, only a gap can start a table.
        let first_data = (0..count).find(|&k| self.is_data(k)).unwrap_or(count);
        let merit = |k: usize| {
            let keys: HashSet<String> = self.records[k].iter().map(|field| looser_key(field)).collect();
            let named = keys.intersection(&wanted).count();
            let has_names =
                2 * self.count(k, is_words) > self.numeric.len() && !is_comment(&self.records[k][0]);
            let is_free = k <= first_data || (self.follows_a_gap(k) && (named > 0 || k + 1 == data));
            let is_candidate =
                filled(&self.records[k]) >= least && (named > 0 || (has_names && self.width > 1)) && is_free;
            let is_set_off = self.follows_a_gap(k) && !(k + 1 < count && self.follows_a_gap(k + 1));
            is_candidate.then_some((named, has_names, is_set_off, keys.len()))
        };
        (0..count.min(data + 1))
            .rev()
            .filter_map(|k| Some((merit(k)?, k)))
            .max_by_key(|pair| pair.0)
            .map(|pair| pair.1)
    }

    fn is_title(&self, k: usize) -> bool {
        let (fields, next) = (&self.records[k], &self.records[k + 1]);
        let names_follow = match self.width {
            1 => self.count(k + 1, is_words) > 0 && !is_number(&fields[0]),
            _ => 2 * self.count(k + 1, is_text) > self.numeric.len() && filled(next) > filled(fields),
        };
        let lone = filled(fields) == 1 && self.width > 2 && !fields.iter().any(|field| is_number(field));
        let narrow = fields.len() + 1 < self.width
            && is_words(&fields[0])
            && (filled(fields) <= 2 && filled(fields) < self.numeric.len() || self.count(k + 1, is_text) > 0);
        let comment = is_comment(&fields[0]) && (self.count(k + 1, is_text) > 0 || is_comment(&next[0]));
        names_follow || lone || narrow || comment
    }

    /// Whether a record of numbers is a header of years or wavelengths. `None` if nothing suggests it, and false if unsure.
    fn has_numbers_for_names(&self, k: usize) -> Option<bool> {
        let value = |field: &str| readings(field).into_iter().flatten().next();
        let below = |j: usize| {
            (k + 1..self.records.len())
                .filter(|&i| self.is_data(i))
                .filter_map(move |i| value(&self.records[i][j]))
        };
        let heads: Vec<(f64, usize)> =
            self.numeric.iter().filter_map(|&j| Some((value(self.records[k].get(j)?)?, j))).collect();
        let is_unlike = |&&(head, j): &&(f64, usize)| {
            let (low, high) =
                below(j).fold((f64::MAX, f64::MIN), |(low, high), value| (low.min(value), high.max(value)));
            let fractions = below(j).filter(|value| value.fract() != 0.0).count();
            let is_far = (low - head).max(head - high) > high - low;
            below(j).count() >= 4
                && (is_far
                    || (head.fract() == 0.0
                        && 4 * fractions > 3 * below(j).count()
                        && !(low..=high).contains(&head)))
        };
        let steps: Vec<f64> = heads.windows(2).map(|pair| pair[1].0 - pair[0].0).collect();
        let is_ordered = !steps.is_empty()
            && (steps.iter().all(|&step| step > 0.0) || steps.iter().all(|&step| step < 0.0));
        let is_even =
            steps.len() > 1 && steps.iter().all(|step| (step - steps[0]).abs() <= 1e-3 * steps[0].abs());
        let are_years =
            heads.iter().all(|&(head, _)| head.fract() == 0.0 && (1800.0..=2100.0).contains(&head));
        let are_unlike = 4 * heads.iter().filter(is_unlike).count() > 3 * heads.len();
        let is_scale = is_ordered && (is_even || are_years || steps.len() >= 8);
        let is_rounder = |&(head, j): &(f64, usize)| {
            head.fract() == 0.0
                && 4 * below(j).filter(|value| value.fract() != 0.0).count() > 3 * below(j).count()
        };
        (is_scale || are_unlike || (is_ordered && heads.iter().all(is_rounder)))
            .then_some(is_scale && are_unlike)
    }

    /// pandas numbers the columns that it has no names for.
    fn is_numbered(&self, k: usize) -> bool {
        let names = self.records[k].iter().skip_while(|name| name.is_empty());
        (self.width > 2 || self.records[k][0].is_empty())
            && self.width > 1
            && names.enumerate().all(|(j, name)| *name == j.to_string())
    }

    fn is_header(&self, k: usize, expect: Expect) -> bool {
        let (fields, line, texts) = (&self.records[k], self.lines[k], self.count(k, is_text));
        let is_wanted = |name: &&str| {
            fields.iter().any(|field| field == name)
                && !name.parse().is_ok_and(|number: usize| number <= self.width)
        };
        // NumPy writes its header as a comment.
        let evident =
            texts > 0 || self.numeric.is_empty() || fields.len() < self.width || is_comment(&fields[0]);
        // In a bare list of labels, the first comes again.
        let recurs = || self.body.iter().any(|&other| other != k && self.records[other] == *fields);
        let is_named =
            matches!(expect, Expect::Columns(wanted) | Expect::Saved(wanted) if wanted.iter().any(is_wanted));
        let found = match expect {
            _ if self.width == 1 && !is_named && recurs() => None,
            _ if evident => Some(true),
            Expect::Numbers => (self.is_numbered(k) && fields[0].is_empty()).then_some(true),
            Expect::Columns(wanted) | Expect::Saved(wanted)
                if self.is_numbered(k) || wanted.iter().any(is_wanted) =>
            {
                Some(true)
            }
            Expect::Columns(_) | Expect::Saved(_) => self.has_numbers_for_names(k),
        };
        match found {
            Some(true) if 2 * texts < self.numeric.len() => tell(
                "note",
                format!(
                    "line {line} is taken as the header although it holds numbers; --header no reads it as data"
                ),
            ),
            Some(false) => tell(
                "warning",
                format!(
                    "line {line} is read as data, but its numbers could be the columns' names; say which with --header yes or --header no"
                ),
            ),
            _ => {}
        }
        found == Some(true)
    }

    fn names(&self, k: usize) -> Vec<String> {
        let (mut names, width) = (self.records[k].clone(), self.width);
        if names[0] == "#" && names.len() == width + 1 {
            names.remove(0);
        } else if let Some(name) = names[0].strip_prefix("# ") {
            names[0] = name.into();
        }
        // R writes no name at all for its row names, unless the extra field is an empty one at the end.
        if names.len() + 1 == width
            && self.body.iter().any(|&k| self.records[k].last().is_some_and(|last| !last.is_empty()))
        {
            names.insert(0, String::new());
        }
        let named = names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
        names.truncate(named.max(width.min(names.len())));
        names.iter_mut().filter(|name| name.starts_with("Unnamed: ")).for_each(String::clear);
        names
    }

    /// Whether record k under a header has units and no data.
    fn has_units(&self, k: usize, missing: &[String]) -> bool {
        let is_marked =
            self.over_numbers(k).any(|field| missing.iter().any(|mark| mark == field) && !is_gap(field));
        let (numbers, words) = (self.count(k, is_number), self.count(k, is_words));
        // A 1 is the unit of a pure number.
        let ones = self.count(k, |field| field == "1");
        let texts = || {
            self.records[k]
                .iter()
                .enumerate()
                .filter(|(j, field)| !self.numeric.contains(j) && !is_gap(field))
        };
        let recurs = |(j, field): (usize, &String)| {
            self.records[k + 1..].iter().any(|below| below.get(j) == Some(field))
        };
        let is_plainly_unit =
            |field: &str| field.starts_with(['(', '[']) || field.to_lowercase().contains("yy");
        // One word over numbers may as well be a slip in the first row.
        let is_clear = words > 1
            || self.over_numbers(k).any(is_plainly_unit)
            || texts().all(|(_, field)| is_plainly_unit(field));
        let are_words = words > ones && numbers == ones && 2 * words >= self.count(k, is_text);
        are_words
            && is_clear
            && !is_marked
            && !texts().any(recurs)
            && self.body.last().is_some_and(|&last| k < last)
    }
}

impl Outline {
    pub fn new(records: &Records, format: &Format, expect: Expect) -> Result<Self> {
        let sample = Sample::new(records)?;
        let (last, numeric) = (sample.records.len() - 1, sample.numeric.clone());
        if let Records::Columnar(_) = records {
            return Ok(Outline {
                names: sample.records[0].clone(),
                has_header: true,
                first_line: 2,
                numeric,
            });
        }
        let top = match (format.skip, expect) {
            (Some(_), _) => Some(0),
            _ if format.header == Some(false) => None,
            (_, Expect::Columns(wanted) | Expect::Saved(wanted)) => sample.evident_header(wanted),
            (_, Expect::Numbers) => sample.evident_header(&[]),
        };
        let top = top.or_else(|| (0..last).find(|&k| !sample.is_title(k))).unwrap_or(last);
        let line = sample.lines[top];
        if top > 0 {
            tell(
                "note",
                format!(
                    "skipped what stands above the table, which starts at line {line}; --skip says otherwise"
                ),
            );
        }
        if !format.header.unwrap_or_else(|| sample.is_header(top, expect)) {
            let names = (1..=sample.width).map(|j| format!("x{j}")).collect();
            return Ok(Outline { names, has_header: false, first_line: line, numeric });
        }
        let (names, mut first_line) = (sample.names(top), line + 1);
        // Words in columns that nobody will read say nothing of a row.
        let is_read = |&j: &usize| !matches!(expect, Expect::Saved(wanted) if !wanted.iter().any(|name| names.get(j).is_some_and(|own| looser_key(own) == looser_key(name))));
        let unit_rows = if numeric.iter().any(is_read) { UNIT_ROWS } else { 0 };
        for k in (top + 1..=last).take(unit_rows).take_while(|&k| sample.has_units(k, &format.missing)) {
            let shown: Vec<&str> = sample.over_numbers(k).take(4).collect();
            tell(
                "note",
                format!("skipped line {}, as units or descriptions ({})", sample.lines[k], shown.join(", ")),
            );
            first_line = sample.lines[k] + 1;
        }
        Ok(Outline { names, has_header: true, first_line, numeric })
    }
}
