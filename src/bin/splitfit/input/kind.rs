//! Tells what a file holds.

use super::libsvm;
use super::source::Source;
use crate::failure::{Result, refuse};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Npy,
    Npz,
    Workbook,
    Market,
    Libsvm,
    Text,
}

impl Kind {
    /// Goes by the contents, never by the name.
    pub fn of(source: &Source) -> Result<Kind> {
        let head = source.head(1 << 16)?;
        let text = String::from_utf8_lossy(&head);
        let text = text.trim_start_matches(['\u{feff}', ' ', '\r', '\n']);
        Ok(if head.is_empty() {
            refuse!("the file is empty")
        } else if head.starts_with(b"\x93NUMPY") {
            Kind::Npy
        } else if head.starts_with(b"PK") && head.get(2).is_some_and(|&byte| byte < 8) {
            let Ok(archive) = zip::ZipArchive::new(source.file()?) else {
                refuse!("the archive is truncated or damaged")
            };
            if (0..archive.len()).any(|k| {
                archive.name_for_index(k).is_some_and(|name| name.is_ok_and(|name| name.ends_with(".npy")))
            }) {
                Kind::Npz
            } else {
                Kind::Workbook
            }
        } else if head.starts_with(b"\xd0\xcf\x11\xe0") {
            Kind::Workbook
        } else if text.get(..14).is_some_and(|start| start.eq_ignore_ascii_case("%%MatrixMarket")) {
            Kind::Market
        } else if libsvm::resembles(text) {
            Kind::Libsvm
        } else {
            Kind::Text
        })
    }
}
