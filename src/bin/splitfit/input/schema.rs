//! What a model remembers of a table's columns.

use serde::{Deserialize, Serialize};

use super::dates::Spelling;
use crate::args::Decimal;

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

impl Column {
    pub fn features(&self) -> Vec<String> {
        match &self.encoding {
            Encoding::Category { levels } => {
                levels.iter().skip(1).map(|level| format!("{}={level}", self.name)).collect()
            }
            _ => vec![self.name.clone()],
        }
    }
}
