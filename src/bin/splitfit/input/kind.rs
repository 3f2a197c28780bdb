//! Tells what a file holds.

use super::libsvm;
use super::source::Source;
use crate::failure::{Result, refuse};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Npy,
    Npz,
    Workbook,
    Parquet,
    Arrow,
    Market,
    Libsvm,
    Text,
}

impl Kind {
    pub fn is_table(self) -> bool {
        matches!(self, Kind::Text | Kind::Workbook | Kind::Parquet | Kind::Arrow)
    }

    /// Goes by the contents, never by the name.
    pub fn of(source: &Source) -> Result<Kind> {
        if let Some((_, names)) = source.archive()? {
            return Ok(if names.iter().any(|name| name.ends_with(".npy")) {
                Kind::Npz
            } else {
                Kind::Workbook
            });
        }
        let head = source.head(1 << 16)?;
        let text = String::from_utf8_lossy(&head);
        let text = text.trim_start_matches(['\u{feff}', ' ', '\r', '\n']);
        Ok(match head[..] {
            [] => refuse!("the file is empty"),
            [0x93, b'N', b'U', b'M', b'P', b'Y', ..] => Kind::Npy,
            [0xd0, 0xcf, 0x11, 0xe0, ..] => Kind::Workbook,
            // A table's first column may be called PAR1 too.
            [b'P', b'A', b'R', b'1', 0x15 | 0x19 | 0x26, ..] => Kind::Parquet,
            [b'A', b'R', b'R', b'O', b'W', b'1', 0, ..] | [0xff, 0xff, 0xff, 0xff, ..] => Kind::Arrow,
            _ if text.get(..14).is_some_and(|start| start.eq_ignore_ascii_case("%%MatrixMarket")) => {
                Kind::Market
            }
            _ if libsvm::resembles(text) => Kind::Libsvm,
            _ => Kind::Text,
        })
    }
}
