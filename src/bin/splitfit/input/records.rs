//! Any table as numbered records of text fields.

use super::columnar;
use super::fields::Visitor;
use super::kind::Kind;
use super::source::Source;
use super::text::Delimited;
use super::workbook::Sheet;
use crate::args::Format;
use crate::failure::{Result, guarded, refuse};

pub enum Records<'s> {
    Text(Delimited<'s>),
    Sheet(Sheet),
    Columnar(&'s Source),
}

impl<'s> Records<'s> {
    pub fn open(source: &'s Source, format: &'s Format) -> Result<Self> {
        Ok(match Kind::of(source)? {
            Kind::Workbook => Records::Sheet(guarded(|| Sheet::open(source, format))?),
            _ if format.sheet.is_some() => refuse!("--sheet applies only to a workbook"),
            Kind::Parquet | Kind::Arrow if format.skip.is_some() || format.header == Some(false) => {
                refuse!("this file stores its names apart from its rows, so --skip and --header do not apply")
            }
            Kind::Parquet | Kind::Arrow => Records::Columnar(source),
            _ => Records::Text(Delimited::new(source, format)?),
        })
    }

    /// A line of text with nothing on it is no record, but one of empty fields is.
    pub fn scan(&self, visit: Visitor) -> Result<()> {
        match self {
            Records::Text(text) => text.scan(visit),
            Records::Sheet(sheet) => sheet.scan(visit),
            Records::Columnar(source) => columnar::scan(source, visit),
        }
    }

    pub fn delimiter(&self) -> Option<u8> {
        if let Records::Text(text) = self { Some(text.delimiter) } else { None }
    }
}
