//! What a model remembers of a table's columns.

use serde::{Deserialize, Serialize};

use super::dates::Spelling;
use crate::args::Decimal;
use crate::formula::Design;

/// How a column of a table becomes features. It is saved with a model.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    #[serde(flatten)]
    pub encoding: Encoding,
    /// How it was written, as far as the table showed it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub decimal: Option<Decimal>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dates: Option<Spelling>,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub unit: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Encoding {
    Number,
    /// Days since 1970.
    Date,
    /// One indicator for each level but the first.
    Category {
        levels: Vec<String>,
    },
}

/// Where the offset of `--offset` or `--exposure` comes from.
#[derive(Clone, Serialize, Deserialize)]
pub struct Offset {
    /// `None` if it came from a file of its own.
    pub column: Option<Column>,
    /// Whether the offset is the logarithm of that.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_exposure: bool,
}

/// For each column, its levels if it is a category.
pub fn levels(columns: &[Column]) -> Vec<Option<&[String]>> {
    let mut all = Vec::new();
    for column in columns {
        all.push(if let Encoding::Category { levels } = &column.encoding { Some(&levels[..]) } else { None });
    }
    all
}

/// The design in which each column is a term.
pub fn plain_design(columns: &[Column]) -> Design {
    Design::of_columns(columns.iter().map(|column| column.name.clone()), &levels(columns))
}
