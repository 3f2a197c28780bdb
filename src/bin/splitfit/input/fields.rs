//! The fields of a record, as the reader of every kind of table hands them on.

use crate::failure::Result;

/// Takes a record's line number and its trimmed fields, and says whether to go on.
pub type Visitor<'v> = &'v mut dyn FnMut(usize, &[&str]) -> Result<bool>;

/// What stands for a field that `--missing` lists.
pub const MARKED: &str = "<NA>";

/// What a file itself says of a column.
#[derive(Clone, Debug, PartialEq)]
pub enum Declared {
    Number,
    /// Or dates, or true and false. Only a null is missing.
    Text,
    /// With its levels in order, as far as they are known.
    Category(Vec<String>),
    Index,
}

pub fn is_blank(fields: &[&str]) -> bool {
    fields.iter().all(|field| field.is_empty())
}

/// Drops blanks around a field, and the quotes that a blank before them hid from the CSV reader.
pub fn tidy(field: &str) -> &str {
    let trimmed = field.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'));
    trimmed
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'))
        .filter(|_| field.starts_with(' '))
        .unwrap_or(trimmed)
}
