//! Dates: their spellings, and which of them a column has.

use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime};
use serde::{Deserialize, Serialize};

/// In order of preference. Each may be followed by a time and a zone.
const DAYS: [&str; 35] = [
    "%d/%m/%y",
    "%m/%d/%y",
    "%d.%m.%y",
    "%d-%b-%y",
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%d.%m.%Y",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d-%m-%Y",
    "%m-%d-%Y",
    "%d %B %Y",
    "%d-%B-%Y",
    "%B %d, %Y",
    "%Y-%m",
    "%B %Y",
    "%d-%m-%y",
    "%m-%d-%y",
    "%y/%m/%d",
    "%y-%m-%d",
    "%y.%m.%d",
    "%B %d %Y",
    "%B. %d, %Y",
    "%d %B. %Y",
    "%d %B, %Y",
    "%d. %B %Y",
    "%d %B %y",
    "%d/%B/%Y",
    "%B-%d-%Y",
    "%Y-%B-%d",
    "%A, %d %B %Y",
    "%A, %B %d, %Y",
    "%A %B %d %Y",
    "%Y年%m月%d日",
];
/// Each stands for its first day. Where these repeat, they are the levels of a category as much as dates.
const PERIODS: [&str; 18] = [
    "%B-%Y", "%B/%Y", "%B, %Y", "%B-%y", "%B %y", "%m/%Y", "%m-%Y", "%Y/%m", "%Y %B", "%Y-%B", "%YM%m",
    "%Y Q%q", "%Y-Q%q", "Q%q %Y", "Q%q-%Y", "Q%q/%Y", "%qQ%Y", "%G-W%V",
];
/// These look like numbers, so they count only where dates are wanted.
const DIGITS: [&str; 4] = ["%Y%m%d", "%Y%m", "%Y%m%d%H%M", "%Y%m%d%H%M%S"];
/// These too, and they fit too many plain numbers to be taken unasked.
const DOUBTFUL: [&str; 5] = ["%Y.%m", "%m.%Y", "%d%m%Y", "%m%d%Y", "%y%m%d"];
const TIMES: [&str; 7] =
    ["T%H:%M:%S%.f", " %H:%M:%S%.f", "T%H:%M", " %H:%M", " %I:%M:%S %p", " %I:%M %p", "T%H%M%S"];
/// A format is given up once it has failed this many more fields than it fits.
const PATIENCE: usize = 3;
/// Two-digit years stand for the hundred years from this one, as in POSIX, unless a column's straddle it.
const FIRST_YEAR: i32 = 1970;

/// How a column's dates are written.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Spelling {
    pub format: String,
    /// Of the hundred years that two digits stand for.
    pub first_year: i32,
}

/// Without the "th" of "4th".
fn without_ordinal(field: &str) -> Option<String> {
    let follows_digit = |&(at, _): &(usize, &str)| field[..at].ends_with(|c: char| c.is_ascii_digit());
    let (at, _) =
        ["st", "nd", "rd", "th"].iter().find_map(|end| field.match_indices(end).find(follows_digit))?;
    Some([&field[..at], &field[at + 2..]].concat())
}

fn parse(field: &str, format: &str) -> Option<NaiveDateTime> {
    let day = |text: &str, format: &str| NaiveDate::parse_from_str(text, format).ok()?.and_hms_opt(0, 0, 0);
    let moment = |format: &str| {
        let zoned = DateTime::parse_from_str(field, format).map(|time| time.naive_utc());
        zoned
            .or_else(|_| {
                NaiveDateTime::parse_from_str(field.trim_end_matches(" UTC").trim_end_matches(" GMT"), format)
            })
            .ok()
    };
    let with_time = || {
        let mut times = TIMES.iter().filter(|_| field.contains([':', 'T']));
        times.find_map(|time| {
            moment(&format!("{format}{time}")).or_else(|| moment(&format!("{format}{time} %#z")))
        })
    };
    // The first day of a week, a month, a quarter or a year.
    let has = |parts: &[&str]| parts.iter().any(|part| format.contains(part));
    let first_day = || match (has(&["%V"]), has(&["%d", "%e"]), has(&["%m", "%b", "%B"])) {
        (true, ..) => day(&format!("{field} 1"), &format!("{format} %u")),
        (_, true, _) => None,
        (_, _, true) => day(&format!("{field} 1"), &format!("{format} %d")),
        _ => [1, 4, 7, 10]
            .iter()
            .find_map(|month| day(&format!("{field} {month} 1"), &format!("{format} %m %d"))),
    };
    let time = moment(format).or_else(|| day(field, format)).or_else(with_time).or_else(first_day);
    time.or_else(|| parse(&without_ordinal(field)?, format)).filter(|time| time.year() >= 1000)
}

fn days(time: NaiveDateTime) -> f64 {
    time.and_utc().timestamp_micros() as f64 / 86_400e6
}

impl Spelling {
    pub fn has_short_years(&self) -> bool {
        self.format.contains("%y")
    }

    pub fn is_doubtful(&self) -> bool {
        DOUBTFUL.contains(&self.format.as_str())
    }

    pub fn is_period(&self) -> bool {
        PERIODS.contains(&self.format.as_str())
    }

    /// The field as days since 1970.
    pub fn read(&self, field: &str) -> Option<f64> {
        let time = parse(field, &self.format)?;
        let first = self.first_year.clamp(1000, 9000);
        let year =
            if self.has_short_years() { first + (time.year() - first).rem_euclid(100) } else { time.year() };
        time.with_year(year).map(days)
    }
}

/// A date, with its time unless that is midnight.
pub fn written(days: f64) -> Option<String> {
    let time = DateTime::from_timestamp((days * 86_400.0).round() as i64, 0)?;
    Some(time.format(if days.fract() == 0.0 { "%Y-%m-%d" } else { "%Y-%m-%d %H:%M" }).to_string())
}

/// What a column looks like under one format.
#[derive(Clone, Default)]
struct Trial {
    fits: usize,
    last: Option<NaiveDateTime>,
    /// Whether a date has been earlier than the one before it, and whether one has been later.
    steps: [bool; 2],
    /// A bit for each year that occurs, counted from [`FIRST_YEAR`] and around the century.
    years: u128,
    /// A hash of the dates, which tells whether two formats agree.
    digest: u64,
}

impl Trial {
    fn add(&mut self, time: NaiveDateTime) {
        if let Some(last) = self.last.replace(time).filter(|&last| last != time) {
            self.steps[usize::from(time > last)] = true;
        }
        self.fits += 1;
        self.years |= 1 << (time.year() - FIRST_YEAR).rem_euclid(100);
        self.digest = self.digest.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ days(time).to_bits();
    }

    fn is_sorted(&self) -> bool {
        self.steps != [true; 2]
    }

    /// The middle of the longest run of years that do not occur, unless the usual first year lies in such a run.
    fn first_year(&self) -> i32 {
        let years: Vec<i32> = (0..100).filter(|year| self.years >> year & 1 == 1).collect();
        let around = years.first().zip(years.last()).map_or(0, |(first, last)| first + 100 - last);
        let longest =
            years.windows(2).max_by_key(|pair| pair[1] - pair[0]).filter(|pair| pair[1] - pair[0] > around);
        // Dates after 2040 are rarer than those of the 1940s and later.
        longest
            .filter(|pair| FIRST_YEAR + pair[1] > 2040)
            .map_or(FIRST_YEAR, |pair| FIRST_YEAR - 99 + (pair[0] + pair[1]) / 2)
    }
}

/// The formats to try: the one that is given; or else those of a saved model, and all that are known.
pub struct Formats<'f> {
    list: Vec<&'f str>,
    given: bool,
    /// How many at the front of the list are given or saved.
    stated: usize,
}

impl<'f> Formats<'f> {
    pub fn new(given: Option<&'f str>, saved: Vec<&'f str>) -> Self {
        match given {
            Some(format) => Formats { list: vec![format], given: true, stated: 1 },
            None => Formats {
                stated: saved.len(),
                list: [&saved[..], &DAYS, &PERIODS, &DIGITS, &DOUBTFUL].concat(),
                given: false,
            },
        }
    }

    /// Whether a field that is also a number may be a date in format k.
    fn admits_number(&self, k: usize, field: &str) -> bool {
        let format = self.list[k];
        let has_length = field.len() == format.len() + 2 * usize::from(format.contains('Y'));
        let has_century = ["18", "19", "20"].iter().any(|start| field.starts_with(start));
        k < self.stated
            || (has_length && (DOUBTFUL.contains(&format) || (DIGITS.contains(&format) && has_century)))
    }
}

/// The evidence in one column.
#[derive(Clone, Default)]
pub struct Calendar {
    trials: Vec<Trial>,
    fields: usize,
    given_up: bool,
    /// With its line: a field that two formats read differently, or else the first.
    example: Option<(usize, String)>,
    is_example_ambiguous: bool,
}

/// The best reading of a column as dates.
pub struct Dates<'c> {
    pub spelling: Spelling,
    pub fits: usize,
    /// A format that fits as well, and gives other dates.
    pub rival: Option<String>,
    /// Whether it is the format of the option or the model.
    pub is_stated: bool,
    pub example: &'c (usize, String),
}

impl Calendar {
    pub fn add(&mut self, line: usize, field: &str, is_number: bool, formats: &Formats) {
        if self.given_up {
            return;
        }
        self.trials.resize(formats.list.len(), Trial::default());
        let (mut first, mut tried) = (None, false);
        for (k, trial) in
            self.trials.iter_mut().enumerate().filter(|(_, trial)| self.fields < 2 * trial.fits + PATIENCE)
        {
            tried = true;
            let admitted = !is_number || formats.admits_number(k, field);
            let Some(time) = admitted.then(|| parse(field, formats.list[k])).flatten() else { continue };
            trial.add(time);
            let differs = *first.get_or_insert(time) != time;
            if self.example.is_none() || (differs && !self.is_example_ambiguous) {
                (self.example, self.is_example_ambiguous) = (Some((line, field.into())), differs);
            }
        }
        self.fields += 1;
        if !tried {
            *self = Calendar { given_up: true, ..Calendar::default() };
        }
    }

    /// `saved` is how a model's own column was written.
    pub fn best(&self, formats: &Formats, saved: Option<&Spelling>) -> Option<Dates<'_>> {
        let fits = self.trials.iter().map(|trial| trial.fits).max().filter(|&fits| fits > 0)?;
        let is_own = |k: usize| formats.given || saved.is_some_and(|saved| saved.format == formats.list[k]);
        let mut best = (0..self.trials.len())
            .filter(|&k| self.trials[k].fits == fits && (k >= formats.stated || is_own(k)));
        let k = best.next()?;
        let (trial, is_stated) = (&self.trials[k], k < formats.stated);
        // Most dates with short years could start with the year. That is rare, so only their order speaks for it.
        let is_rival = |&other: &usize| {
            let plausible = !formats.list[other].starts_with("%y")
                || (self.trials[other].is_sorted() && !trial.is_sorted());
            !is_stated
                && !DOUBTFUL.contains(&formats.list[other])
                && self.trials[other].digest != trial.digest
                && plausible
        };
        let first_year = saved
            .filter(|saved| saved.has_short_years())
            .map_or(trial.first_year(), |saved| saved.first_year);
        Some(Dates {
            spelling: Spelling { format: formats.list[k].into(), first_year },
            fits,
            rival: best.find(is_rival).map(|other| formats.list[other].into()),
            is_stated,
            example: self.example.as_ref()?,
        })
    }
}
