//! A sheet of a workbook as records of fields.

use std::collections::BTreeMap;
use std::io::Cursor;

use calamine::{Data, Reader, Sheets};

use super::source::Source;
use super::text::{Visitor, tidy};
use crate::console::tell;
use crate::failure::{Failure, Result, refuse};

/// The cells that are not empty, by row and column. A stray cell in a far corner then costs nothing.
pub struct Sheet(BTreeMap<u32, Vec<(u32, String)>>);

fn damaged(error: impl std::fmt::Display) -> Failure {
    Failure::Input(format!("the workbook cannot be read: {error}"))
}

fn text(cell: &Data) -> String {
    match cell {
        Data::DateTime(time) if time.is_datetime() => {
            let (year, month, day, hour, minute, second, milli) = time.to_ymd_hms_milli();
            format!("{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.{milli:03}")
        }
        // A fourth decimal keeps 1.234 from being taken for grouped thousands.
        Data::Float(value)
            if value.fract() != 0.0
                && value.to_string().rsplit('.').next().is_some_and(|digits| digits.len() == 3) =>
        {
            format!("{value}0")
        }
        other => tidy(&other.to_string()).into(),
    }
}

impl Sheet {
    pub fn open(source: &Source, wanted: Option<&str>) -> Result<Self> {
        let bytes = source.head(u64::MAX)?;
        let mut book = calamine::open_workbook_auto_from_rs(Cursor::new(&bytes[..])).map_err(damaged)?;
        let names = book.sheet_names();
        for name in names.iter().filter(|name| wanted.is_none_or(|wanted| name.eq_ignore_ascii_case(wanted)))
        {
            let mut rows: BTreeMap<u32, Vec<(u32, String)>> = BTreeMap::new();
            let mut put = |(row, column): (u32, u32), cell: &Data| {
                if *cell != Data::Empty {
                    rows.entry(row).or_default().push((column, text(cell)));
                }
            };
            if let Sheets::Xlsx(book) = &mut book {
                let mut cells = book.worksheet_cells_reader(name).map_err(damaged)?;
                while let Some(cell) = cells.next_cell().map_err(damaged)? {
                    put(cell.get_position(), &cell.get_value().clone().into());
                }
            } else {
                let range = book.worksheet_range(name).map_err(damaged)?;
                let (top, left) = range.start().unwrap_or_default();
                range.used_cells().for_each(|(i, j, cell)| put((top + i as u32, left + j as u32), cell));
            }
            if rows.len() > 1 || wanted.is_some() || names.len() == 1 {
                if names.len() > 1 && wanted.is_none() {
                    tell(
                        "note",
                        format!("reading sheet \"{name}\" of {}; --sheet chooses another", names.join(", ")),
                    );
                }
                return Ok(Sheet(rows));
            }
        }
        refuse!(
            "found no sheet {}; the sheets are: {}",
            wanted.map_or("with data".into(), |name| format!("\"{name}\"")),
            names.join(", ")
        )
    }

    pub fn scan(&self, visit: Visitor) -> Result<()> {
        let mut used: Vec<u32> = self.0.values().flatten().map(|cell| cell.0).collect();
        used.sort_unstable();
        used.dedup();
        for (row, cells) in &self.0 {
            let mut fields = vec![""; used.len()];
            cells
                .iter()
                .for_each(|(column, text)| fields[used.partition_point(|other| other < column)] = text);
            if !visit(*row as usize + 1, &fields)? {
                break;
            }
        }
        Ok(())
    }
}
