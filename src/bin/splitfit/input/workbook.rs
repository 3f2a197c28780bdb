//! A sheet of a workbook as records of fields.

use std::collections::BTreeMap;
use std::io::Cursor;

use calamine::{Data, Dimensions, Reader, SheetType, SheetVisible, Sheets};

use super::cell::spell;
use super::fields::{Visitor, tidy};
use super::memory::require_memory;
use super::source::Source;
use crate::args::Format;
use crate::console::tell;
use crate::failure::{Failure, Result, refuse};

/// A longer run of empty rows is not passed on.
const EMPTY_ROWS: u32 = 1000;
/// What a cell takes, as so many f64.
const CELL_SIZE: usize = 8;

type Book<'b> = Sheets<Cursor<&'b [u8]>>;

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
                .replace("T00:00:00.000", "")
        }
        Data::Float(value) => spell(*value),
        other => tidy(&other.to_string()).into(),
    }
}

impl Sheet {
    pub fn open(source: &Source, format: &Format) -> Result<Self> {
        source.require_bounded()?;
        let (bytes, wanted) = (source.head(u64::MAX)?, format.sheet.as_deref());
        let mut book = calamine::open_workbook_auto_from_rs(Cursor::new(&bytes[..])).map_err(damaged)?;
        let (names, mut sheets) = (book.sheet_names().join(", "), book.sheets_metadata().to_vec());
        let are_several = sheets.len() > 1;
        sheets.retain(|sheet| match wanted {
            Some(wanted) => sheet.name.eq_ignore_ascii_case(wanted),
            None => sheet.visible == SheetVisible::Visible && sheet.typ == SheetType::WorkSheet,
        });
        for calamine::Sheet { name, .. } in &sheets {
            let mut sheet = Sheet::read(&mut book, name)?;
            if sheet.0.len() > 1 || sheets.len() == 1 {
                if are_several && wanted.is_none() {
                    tell("note", format!("reading sheet \"{name}\" of {names}; --sheet chooses another"));
                }
                sheet.0.retain(|&row, _| row as usize >= format.skip.unwrap_or(0));
                return Ok(sheet);
            }
        }
        let which = wanted.map_or("that is visible and has data".into(), |name| format!("\"{name}\""));
        refuse!("found no sheet {which}; --sheet chooses among: {names}")
    }

    fn read(book: &mut Book, name: &str) -> Result<Self> {
        let mut sheet = Sheet(BTreeMap::new());
        let mut put = |(row, column): (u32, u32), cell: &Data| {
            if *cell != Data::Empty {
                sheet.0.entry(row).or_default().push((column, text(cell)));
            }
        };
        if let Sheets::Xlsx(book) = book {
            let mut cells = book.worksheet_cells_reader(name).map_err(damaged)?;
            while let Some(cell) = cells.next_cell().map_err(damaged)? {
                put(cell.get_position(), &cell.get_value().clone().into());
            }
        } else {
            let range = book.worksheet_range(name).map_err(damaged)?;
            let (top, left) = range.start().unwrap_or_default();
            range.used_cells().for_each(|(i, j, cell)| put((top + i as u32, left + j as u32), cell));
        }
        let merged = match book {
            Sheets::Xlsx(book) => book.merge_cells_by_sheet_name(name).map_err(damaged)?,
            Sheets::Xlsb(book) => book.merge_cells_by_sheet_name(name).map_err(damaged)?,
            Sheets::Xls(book) => book.merge_cells_by_sheet_name(name).map_err(damaged)?,
            Sheets::Ods(_) => Vec::new(),
        };
        sheet.spread(&merged).map(|()| sheet)
    }

    /// The columns that have any cell.
    fn columns(&self) -> Vec<u32> {
        let mut used: Vec<u32> = self.0.values().flatten().map(|cell| cell.0).collect();
        used.sort_unstable();
        used.dedup();
        used
    }

    /// Gives a merged cell's value to all that it covers, unless it is alone in its row, as a title is.
    fn spread(&mut self, merged: &[Dimensions]) -> Result<()> {
        let used = self.columns();
        for &Dimensions { start, end } in merged.iter().filter(|span| span.start.0 <= span.end.0) {
            let cells = self.0.get(&start.0).filter(|cells| cells.len() > 1);
            let Some((_, value)) = cells.into_iter().flatten().find(|cell| cell.0 == start.1).cloned() else {
                continue;
            };
            let columns: Vec<u32> =
                used.iter().copied().filter(|column| (start.1..=end.1).contains(column)).collect();
            require_memory(self.0.range(start.0..=end.0).count(), CELL_SIZE * columns.len())?;
            for (_, cells) in self.0.range_mut(start.0..=end.0) {
                cells.extend(columns.iter().map(|&column| (column, value.clone())));
            }
        }
        Ok(())
    }

    pub fn scan(&self, visit: Visitor) -> Result<()> {
        let (used, mut next) = (self.columns(), u32::MAX);
        for (&row, cells) in &self.0 {
            let mut fields = vec![""; used.len()];
            for empty in (next..row).take_while(|_| row - next <= EMPTY_ROWS) {
                visit(empty as usize + 1, &fields)?;
            }
            cells
                .iter()
                .for_each(|(column, text)| fields[used.partition_point(|other| other < column)] = text);
            if !visit(row as usize + 1, &fields)? {
                break;
            }
            next = row.saturating_add(1);
        }
        Ok(())
    }
}
