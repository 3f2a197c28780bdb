//! What the fields of one column have been so far.

use std::collections::HashSet;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use super::cell;
use super::dates::{Calendar, Formats};

/// The most levels that a text column may have.
pub const MOST_LEVELS: usize = 1_000_000;
/// More distinct numbers than this are measurements.
const CODES: usize = 24;
/// More distinct amounts of one unit than this are measurements, and no doses.
const DOSES: usize = 12;
/// Whole numbers that all have so many digits, with zeros in front of some, are codes.
const CODE_DIGITS: usize = 5;
/// What people write for a missing number.
const SENTINELS: [f64; 10] =
    [-99.0, -999.0, -9999.0, -99999.0, -99.9, -99.99, -999.9, 999.0, 9999.0, 99999.0];
/// What programs write, with either sign. The last is netCDF's.
const FILL_VALUES: [f64; 6] = [999_999.0, 9_999_999.0, 99_999_999.0, 999_999_999.0, 1e20, 9.96921e36];

#[derive(Clone, Default)]
pub struct Tally {
    pub numbers: usize,
    pub texts: usize,
    /// Marks such as "." that are missing among numbers, and levels among text. They count as neither.
    pub gaps: usize,
    /// Texts that are meant as numbers, but are not.
    near_numbers: usize,
    /// Numbers that only a decimal point explains, and only a decimal comma.
    pub marks: [usize; 2],
    /// With its line, a number such as 1,234, which depends on the mark.
    pub ambiguous: Option<(usize, String)>,
    pub calendar: Calendar,
    /// Hashes of the texts and gaps, and the count of both when it was last added to.
    distinct: HashSet<u64>,
    seen_when_full: usize,
    /// The first distinct numbers.
    codes: Vec<f64>,
    /// Of the numbers that are no sentinels.
    range: Option<(f64, f64)>,
    sentinel: Option<f64>,
    last: f64,
    /// Numbers that are one more than the one before.
    successors: usize,
    /// Whether the file stores it as text.
    is_stored_as_text: bool,
    /// Whole numbers with a zero in front; and the fewest and the most characters of any number.
    pub padded: usize,
    lengths: Option<(usize, usize)>,
    /// Hashes of the numbers, while they could be codes.
    spellings: HashSet<u64>,
    /// Texts that are a number and a unit; and for the first such unit, the tally of its numbers.
    measures: usize,
    measured: Option<Box<Tally>>,
    /// The unit of measure that its numbers were written with, if any.
    pub unit: String,
}

fn hash(field: &str) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(field)
}

impl Tally {
    pub fn new(is_stored_as_text: bool) -> Self {
        Tally { is_stored_as_text, ..Tally::default() }
    }

    pub fn add(&mut self, line: usize, field: &str, readings: [Option<f64>; 2], formats: &Formats) {
        match readings {
            [None, None] if cell::is_missing(field) => return,
            [None, None] => return self.add_text(line, field, formats),
            [Some(point), Some(comma)] if point != comma => {
                self.ambiguous.get_or_insert_with(|| (line, field.into()));
            }
            [Some(_), Some(_)] => {}
            [point, _] => self.marks[usize::from(point.is_none())] += 1,
        }
        let value = readings[0].or(readings[1]).unwrap_or_default();
        self.calendar.add(line, field, true, formats);
        if self.codes.len() <= CODES && !self.codes.contains(&value) {
            self.codes.push(value);
        }
        if value.abs() >= 99.0 && (SENTINELS.contains(&value) || FILL_VALUES.contains(&value.abs())) {
            self.sentinel = Some(value);
        } else {
            self.range =
                Some(self.range.map_or((value, value), |(low, high)| (low.min(value), high.max(value))));
        }
        self.add_spelling(field);
        self.successors += usize::from(self.numbers > 0 && value == self.last + 1.0);
        (self.numbers, self.last) = (self.numbers + 1, value);
    }

    fn add_spelling(&mut self, field: &str) {
        let len = field.len();
        let is_whole = || field.bytes().all(|byte| byte.is_ascii_digit());
        self.padded += usize::from(len > 1 && field.starts_with('0') && is_whole());
        let (shortest, longest) =
            self.lengths.map_or((len, len), |(low, high)| (low.min(len), high.max(len)));
        self.lengths = Some((shortest, longest));
        let could_be_code =
            self.is_stored_as_text || (shortest == longest && len >= CODE_DIGITS && is_whole());
        if could_be_code && self.spellings.len() <= MOST_LEVELS {
            self.spellings.insert(hash(field));
        }
    }

    fn add_measure(&mut self, line: usize, (number, unit): (&str, &str), formats: &Formats) {
        self.measures += 1;
        let measured =
            self.measured.get_or_insert_with(|| Tally { unit: unit.into(), ..Tally::default() }.into());
        if measured.unit == unit {
            measured.add(line, number, cell::readings(number), formats);
        }
    }

    /// That of its numbers, if all its texts are many different amounts of one unit.
    pub fn without_unit(mut self) -> Self {
        let takes_over = |measured: &mut Box<Tally>| {
            let amounts = measured.codes.len();
            let are_varied = amounts > DOSES || (amounts > 2 && 10 * amounts > 9 * measured.numbers);
            // A lone capital is as often part of a label, and a capitalised word a month or a street.
            let unit = &measured.unit;
            let is_capitalised =
                unit.starts_with(char::is_uppercase) && unit.chars().skip(1).all(char::is_lowercase);
            let is_unit =
                if unit.len() == 1 { "mgshl".contains(unit) } else { !is_capitalised || unit.len() == 2 };
            is_unit && measured.numbers == self.texts && measured.numbers > self.numbers && are_varied
        };
        self.measured.take_if(takes_over).map_or(self, |measured| *measured)
    }

    /// Whether it looks like many amounts, though not all of one evident unit.
    pub fn has_mixed_units(&self) -> bool {
        2 * self.measures > self.texts && self.distinct.len() > DOSES
    }

    /// Whether its numbers are names: postcodes and the like that repeat, or what a file stores as text unless that is many fractions or prices.
    pub fn has_codes(&self) -> bool {
        let is_even =
            self.lengths.is_some_and(|(shortest, longest)| shortest == longest && shortest >= CODE_DIGITS);
        let are_amounts = (self.marks != [0, 0] || self.ambiguous.is_some()) && self.codes.len() > CODES;
        (is_even && self.padded > 0 && self.texts == 0 && !self.has_labels())
            || (self.is_stored_as_text && !are_amounts)
    }

    fn add_text(&mut self, line: usize, field: &str, formats: &Formats) {
        if cell::is_gap(field) {
            self.gaps += 1;
        } else {
            self.texts += 1;
            self.near_numbers += usize::from(field.parse::<f64>().is_ok());
            self.calendar.add(line, field, false, formats);
            if let Some(measure) = cell::measure(field) {
                self.add_measure(line, measure, formats);
            }
        }
        if self.distinct.len() <= MOST_LEVELS {
            self.distinct.insert(hash(field));
            self.seen_when_full = self.texts + self.gaps;
        }
    }

    /// Whether it is mostly numbers, or holds many different measurements among a few repeated remarks.
    pub fn is_numeric(&self) -> bool {
        let are_varied =
            self.codes.len() > CODES || (self.codes.len() > 2 && 2 * self.codes.len() > self.numbers);
        let are_measured = self.codes.len() > self.distinct.len() && are_varied;
        self.numbers + self.near_numbers > 0
            && (self.numbers + 2 * self.near_numbers >= self.texts || are_measured)
    }

    /// Whether nearly every row has a text of its own.
    pub fn has_labels(&self) -> bool {
        let distinct = self.distinct.len() + self.spellings.len();
        distinct > 2 && 10 * distinct > 9 * (self.seen_when_full + self.numbers.min(MOST_LEVELS))
    }

    /// Whether it holds nothing, or only one mark for nothing.
    pub fn is_empty(&self) -> bool {
        self.numbers + self.texts == 0 && self.distinct.len() <= 1
    }

    pub fn counts_rows(&self) -> bool {
        self.numbers > 4 && self.successors + 1 == self.numbers
    }

    /// A number such as -999 that lies far beyond all the others.
    pub fn sentinel(&self) -> Option<f64> {
        let (low, high) = self.range?;
        self.sentinel
            .filter(|&value| (low - value).max(value - high) > 2.0 * (high - low) && self.codes.len() > 2)
    }
}
