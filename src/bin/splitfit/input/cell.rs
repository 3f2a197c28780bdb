//! What one field means: nothing, a number, or a date.

use chrono::{DateTime, NaiveDate, NaiveDateTime};

use crate::args::Decimal;

const MISSING: [&str; 7] = ["", "NA", "NaN", "N/A", "#N/A", "null", "<NA>"];
/// A column has dates if one of these, with or without a time, fits all of its fields.
pub const DATE_FORMATS: [&str; 17] = [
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
];
const TIME_FORMATS: [&str; 6] =
    ["T%H:%M:%S%.f", " %H:%M:%S%.f", "T%H:%M", " %H:%M", " %I:%M:%S %p", " %I:%M %p"];

pub fn is_missing(field: &str) -> bool {
    field.len() <= 4 && MISSING.iter().any(|mark| field.eq_ignore_ascii_case(mark))
}

/// What a label is compared by. For a number that is its value, unless f64 could confuse it with another.
pub fn label(field: &str) -> String {
    let value = field.parse::<f64>().ok().filter(|value| value.abs() < 1e15);
    value.map_or(field.into(), |value| value.to_string())
}

/// The field as a finite number, with the given decimal mark and any correctly grouped thousands.
pub fn number(field: &str, decimal: Decimal) -> Option<f64> {
    let finite = |text: &str| text.parse::<f64>().ok().filter(|value| value.is_finite());
    let (mark, other) = if decimal == Decimal::Point { ('.', ',') } else { (',', '.') };
    if (decimal == Decimal::Point || !field.contains('.'))
        && let Some(value) = finite(field)
    {
        return Some(value);
    }
    let (sign, unsigned) = field
        .strip_prefix(['-', '−'])
        .map_or((1.0, field.strip_prefix('+').unwrap_or(field)), |rest| (-1.0, rest));
    if !unsigned.starts_with(|c: char| c.is_ascii_digit() || c == mark) {
        return None;
    }
    let (whole, fraction) =
        unsigned.split_once(mark).map_or((unsigned, None), |(whole, fraction)| (whole, Some(fraction)));
    let groups: Vec<&str> = whole.split([other, ' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’']).collect();
    if let [first, middle @ .., last] = &groups[..] {
        // Indian grouping has pairs of digits before the last three.
        let even = middle.iter().all(|group| group.len() == 3)
            || (other == ',' && middle.iter().all(|group| group.len() == 2));
        let digits = groups.iter().all(|group| group.bytes().all(|byte| byte.is_ascii_digit()));
        if !((1..=3).contains(&first.len()) && !first.starts_with('0') && even && last.len() == 3 && digits) {
            return None;
        }
    }
    finite(&(groups.concat() + &fraction.map_or(String::new(), |fraction| format!(".{fraction}"))))
        .map(|value| sign * value)
}

/// The number under a decimal point, and under a decimal comma.
pub fn readings(field: &str) -> [Option<f64>; 2] {
    // The usual case, a point that cannot be a thousands mark, needs only one parse.
    match (field.parse::<f64>().ok().filter(|value| value.is_finite()), field.find('.')) {
        (Some(value), None) => [Some(value); 2],
        (Some(value), Some(point)) if field.len() - point != 4 => [Some(value), None],
        _ => [Decimal::Point, Decimal::Comma].map(|decimal| number(field, decimal)),
    }
}

pub fn is_number(field: &str) -> bool {
    readings(field) != [None; 2]
}

/// Whether a field that is not a number is meant as one: infinite, or with a currency or per cent sign.
pub fn resembles_number(field: &str) -> bool {
    field.parse::<f64>().is_ok() || is_number(field.replace(['$', '€', '£', '¥', '%', '(', ')'], "").trim())
}

/// The field as days since 1970.
pub fn date(field: &str, format: &str) -> Option<f64> {
    let day = |text: &str, format: &str| {
        NaiveDate::parse_from_str(text, format).ok().and_then(|date| date.and_hms_opt(0, 0, 0))
    };
    let with_time = || {
        TIME_FORMATS
            .iter()
            .find_map(|time| NaiveDateTime::parse_from_str(field, &format!("{format}{time}")).ok())
    };
    let zoned = || {
        DateTime::parse_from_rfc3339(field).ok().filter(|_| format == "%Y-%m-%d").map(|time| time.naive_utc())
    };
    let time = NaiveDateTime::parse_from_str(field, format)
        .ok()
        .or_else(|| day(field, format))
        .or_else(with_time)
        .or_else(zoned);
    let time = time.or_else(|| day(&format!("{field} 1"), &format!("{format} %d")))?;
    (chrono::Datelike::year(&time) >= 1000).then(|| time.and_utc().timestamp_micros() as f64 / 86_400e6)
}
