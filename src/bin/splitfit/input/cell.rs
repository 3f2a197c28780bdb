//! What one field means: nothing, or a number with its unit.

use std::borrow::Cow;

use unicode_normalization::UnicodeNormalization;

use crate::args::Decimal;

/// These are missing in any column.
const MISSING: [&str; 7] = ["", "NA", "NaN", "N/A", "#N/A", "null", "<NA>"];
/// These are missing among numbers or dates. Among text they may well be levels.
const GAPS: [&str; 22] = [
    "None",
    "nil",
    "missing",
    "unknown",
    "blank",
    "(blank)",
    "(null)",
    "n.a.",
    "n.a",
    "n.d.",
    "n/d",
    "nd",
    "NaT",
    "\\N",
    "-nan",
    "nan(ind)",
    "-nan(ind)",
    "undefined",
    "no data",
    "not available",
    "k.A.",
    "(NA)",
];
const CURRENCY_CODES: [&str; 40] = [
    "USD", "EUR", "GBP", "JPY", "CNY", "RMB", "CHF", "CAD", "AUD", "NZD", "SEK", "NOK", "DKK", "PLN", "CZK",
    "HUF", "INR", "BRL", "MXN", "ZAR", "KRW", "SGD", "HKD", "kr", "kr.", "zł", "Kč", "Fr.", "Rs", "Rs.",
    "RUB", "руб.", "TRY", "TL", "RON", "lei", "Ft", "円", "元", "원",
];

pub fn is_missing(field: &str) -> bool {
    field.len() <= 4 && MISSING.iter().any(|mark| field.eq_ignore_ascii_case(mark))
}

/// A spreadsheet's error, such as #DIV/0! or #NAME?, in any language.
pub fn is_error(field: &str) -> bool {
    let name = field.strip_prefix('#').map(|rest| rest.strip_prefix('¡').unwrap_or(rest));
    name.and_then(|rest| rest.strip_suffix(['!', '?'])).is_some_and(|name| {
        name.starts_with(char::is_uppercase) && !name.contains(|c: char| c.is_lowercase() || c == ' ')
    }) || ["#NV", "#N/D", "#N/B", "Err:502", "Err:503"].contains(&field)
}

/// Whether a field stands for no value, in a column of numbers or dates.
pub fn is_gap(field: &str) -> bool {
    match field.as_bytes() {
        [b'0'..=b'9', ..] | [b'-', b'0'..=b'9', ..] => false,
        // Stata's and SAS's lettered kinds.
        [b'.', letter] if letter.is_ascii_alphabetic() => true,
        _ => {
            field.chars().all(|c| matches!(c, '.' | '-' | '?' | '*' | ':' | '_' | '–' | '—' | '−' | '…'))
                || is_missing(field)
                || is_error(field)
                || GAPS.iter().any(|mark| field.eq_ignore_ascii_case(mark))
        }
    }
}

/// What a label is compared by. For a number that is its value, unless f64 could confuse it with another.
pub fn label(field: &str) -> String {
    let value = field.parse::<f64>().ok().filter(|value| value.abs() < 1e15);
    value.map_or(field.into(), |value| value.to_string())
}

/// What a cluster or a group is known by: 3, 03 and 3.0 are one, but 1.1 and 1.10 are two.
pub fn identity(field: &str) -> Cow<'_, str> {
    let is_whole = field.parse::<f64>().is_ok_and(|value| value.fract() == 0.0);
    if is_whole { label(field).into() } else { field.into() }
}

/// The same for texts that look alike: with single plain spaces, and accents composed.
pub fn appearance(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ").nfc().collect()
}

/// Names match whatever their letter case and spacing.
pub fn key(name: &str) -> String {
    appearance(name).to_lowercase()
}

/// Or failing that, whatever joins their words.
pub fn looser_key(name: &str) -> String {
    let sign = if name.starts_with('-') { "-" } else { "" };
    sign.to_owned() + &key(name).replace([' ', '_', '.', '-'], "")
}

/// A stored number as a field. A fourth decimal keeps 1.234 from being taken for grouped thousands.
pub fn spell(value: f64) -> String {
    let text = value.to_string();
    if text.find('.').is_some_and(|point| text.len() - point == 4) { text + "0" } else { text }
}

fn finite(text: &str) -> Option<f64> {
    text.parse::<f64>().ok().filter(|value| value.is_finite())
}

/// Digits with the given decimal mark, any correctly grouped thousands, and any exponent.
fn unsigned(text: &str, decimal: Decimal) -> Option<f64> {
    let (mark, other) = if decimal == Decimal::Point { ('.', ',') } else { (',', '.') };
    if !text.starts_with(|c: char| c.is_ascii_digit() || c == mark) {
        return None;
    }
    let (whole, fraction) = text.split_once(mark).map_or((text, None), |(whole, rest)| (whole, Some(rest)));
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
    // Fortran writes D for the exponent of a double.
    let fraction =
        fraction.map_or(String::new(), |rest| format!(".{}", rest.replace("D+", "e").replace("D-", "e-")));
    finite(&(groups.concat() + &fraction).replace(['−', '–'], "-"))
}

/// A currency such as €, R$ or CHF, or a per cent sign.
pub fn is_unit(text: &str) -> bool {
    let symbol = text.trim_start_matches(|c: char| c.is_ascii_uppercase());
    let is_currency = |c: char| matches!(c, '$' | '£' | '¥' | '￥' | '฿' | '\u{20a0}'..='\u{20c0}');
    text == "%"
        || CURRENCY_CODES.contains(&text)
        || (symbol == "$" && text.len() <= 3)
        || (text.chars().count() == 1 && text.starts_with(is_currency))
}

/// A number as it is written.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Figure<'f> {
    /// For a percentage, the fraction: as a spreadsheet holds it.
    pub value: f64,
    /// A currency, a per cent sign, or nothing.
    pub unit: &'f str,
}

/// The field as a finite number. It may have one unit, and one sign: before, after, or as an accountant's brackets.
pub fn figure(field: &str, decimal: Decimal) -> Option<Figure<'_>> {
    if (decimal == Decimal::Point || !field.contains('.'))
        && let Some(value) = finite(field)
    {
        return Some(Figure { value, unit: "" });
    }
    let is_digit = |c: char| c.is_ascii_digit();
    let Some((first, last)) = field.find(is_digit).zip(field.rfind(is_digit)) else {
        // An accountant's zero.
        let unit = field.strip_suffix('-').or(field.strip_prefix('-')).map(str::trim);
        return unit.filter(|&unit| unit != "%" && is_unit(unit)).map(|unit| Figure { value: 0.0, unit });
    };
    let marks = ['.', ','];
    let leads =
        field[..first].strip_suffix(marks).is_some_and(|before| !before.ends_with(char::is_alphabetic));
    let (start, end) =
        (first - usize::from(leads), last + 1 + usize::from(field[last + 1..].starts_with(marks)));
    let (before, after) = (&field[..start], &field[end..]);
    let is_sign = |c: char| matches!(c, '-' | '−' | '–' | '+' | '(' | ')');
    let signs = |text: &str| text.replace(|c| !is_sign(c), "").replace(['−', '–'], "-");
    let sign = match (&signs(before)[..], &signs(after)[..]) {
        ("" | "+", "") => 1.0,
        ("-", "") | ("", "-") | ("(", ")") => -1.0,
        _ => return None,
    };
    let unit = match [before, after].map(|text| text.trim_matches(|c: char| is_sign(c) || c.is_whitespace()))
    {
        ["", ""] => "",
        [unit, ""] | ["", unit] if is_unit(unit) => unit,
        _ => return None,
    };
    let value = sign * unsigned(&field[start..end], decimal)?;
    Some(Figure { value: if unit == "%" { value / 100.0 } else { value }, unit })
}

/// A number and the unit of measure after it, as in 57 mm, 3.5kg or 20 °C.
pub fn measure(field: &str) -> Option<(&str, &str)> {
    /// In characters.
    const LONGEST_UNIT: usize = 12;
    let (number, unit) = field.split_at(field.find(|c: char| c.is_alphabetic() || c == '°')?);
    let has_digits = unit.trim_end_matches(['2', '3']).contains(|c: char| c.is_ascii_digit());
    let is_unit = !has_digits && unit.chars().count() <= LONGEST_UNIT;
    Some((number.trim_end(), unit)).filter(|(number, _)| is_unit && is_number(number))
}

/// The number under a decimal point, and under a decimal comma.
pub fn readings(field: &str) -> [Option<f64>; 2] {
    // The usual case, a point that cannot be a thousands mark, needs only one parse.
    match (finite(field), field.find('.')) {
        (Some(value), None) => [Some(value); 2],
        (Some(value), Some(point)) if field.len() - point != 4 => [Some(value), None],
        _ => [Decimal::Point, Decimal::Comma].map(|decimal| Some(figure(field, decimal)?.value)),
    }
}

pub fn is_number(field: &str) -> bool {
    readings(field) != [None; 2]
}

/// Whether a field is meant as a number, even if it is infinite or only a bound.
pub fn resembles_number(field: &str) -> bool {
    field.parse::<f64>().is_ok() || is_number(field)
}

/// Words, as against a number, a gap, or a number with a slip in it.
pub fn is_words(field: &str) -> bool {
    let count = |test: fn(&char) -> bool| field.chars().filter(test).count();
    !is_gap(field) && !resembles_number(field) && count(|c| c.is_numeric()) <= count(|c| c.is_alphabetic())
}
