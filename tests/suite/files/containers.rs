//! Archives, workbooks and columnar files, and the limits on them.

use std::io::{Cursor, Write};
use std::sync::Arc;

use arrow_array::{ArrayRef, Date32Array, DictionaryArray, Float64Array, RecordBatch, types::Int8Type};
use arrow_ipc::writer::{FileWriter, StreamWriter};
use parquet::arrow::ArrowWriter;

use super::gzip;
use super::spreadsheets::{FIT, Sheet, assert_same, cells, fit};
use crate::command::{Folder, numbers};

fn zip(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in members {
        archive.start_file(*name, zip::write::SimpleFileOptions::default()).unwrap();
        archive.write_all(bytes).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

#[test]
fn every_compression_gives_the_same_fit_and_is_refused_if_cut() {
    let (folder, text) = (Folder::new(), Sheet::new().csv().into_bytes());
    let twin = fit(&folder, &text, "");
    let mut bz2 = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    let mut xz = lzma_rust2::XzWriter::new(Vec::new(), lzma_rust2::XzOptions::with_preset(1)).unwrap();
    bz2.write_all(&text).and(xz.write_all(&text)).unwrap();
    for bytes in [
        bz2.finish().unwrap(),
        xz.finish().unwrap(),
        zstd::encode_all(&text[..], 1).unwrap(),
        zip(&[("README.txt", b"A trial"), ("__MACOSX/._a.csv", b"\0"), ("trial/a.csv.gz", &gzip(&text))]),
    ] {
        assert_same(&fit(&folder, &bytes, ""), &twin);
        folder.put("data", &bytes[..bytes.len() - 30]).refuses(FIT, &["truncated"]);
    }
    folder.put("data", zip(&[("a.csv", &text), ("b.csv", &text)])).refuses(FIT, &["a.csv, b.csv"]);
}

#[test]
fn the_limits_on_size_are_named() {
    let folder = Folder::new();
    let megabyte = |text: &str| zstd::encode_all(text.repeat((1 << 20) / text.len()).as_bytes(), 1).unwrap();
    folder.put("data", megabyte("1,2\n").repeat(4000)).refuses(FIT, &["expands more than 1000 times"]);
    folder.put("data", megabyte("1").repeat(130)).refuses(FIT, &["a line is longer than 128 MiB"]);
    folder
        .put("data", (0..5).fold(b"a".to_vec(), |bytes, _| gzip(&bytes)))
        .refuses(FIT, &["compressed more than"]);
}

#[test]
fn columnar_files_give_the_fit_of_their_table() {
    let (folder, sheet) =
        (Folder::new(), Sheet::new().with(1, |i, field| if i == 4 { "" } else { field }.into()));
    let column = |j: usize| sheet.0[1..].iter().map(move |row| row[j].as_str());
    let floats =
        |j: usize| Arc::new(Float64Array::from_iter(column(j).map(|field| field.parse().ok()))) as ArrayRef;
    let batch = RecordBatch::try_from_iter([
        ("rain", floats(1)),
        ("cost", floats(2)),
        ("soil", Arc::new(column(3).collect::<DictionaryArray<Int8Type>>())),
        ("yield", floats(4)),
        ("day", Arc::new(Date32Array::from_iter_values(100..124))),
        ("__index_level_0__", floats(2)),
    ])
    .unwrap();
    let mut parquet = ArrowWriter::try_new(Vec::new(), batch.schema(), None).unwrap();
    let mut file = FileWriter::try_new(Vec::new(), &batch.schema()).unwrap();
    let mut stream = StreamWriter::try_new(Vec::new(), &batch.schema()).unwrap();
    parquet.write(&batch).unwrap();
    file.write(&batch).and(stream.write(&batch)).unwrap();
    let twin = fit(&folder, sheet.csv(), "");
    for bytes in [parquet.into_inner().unwrap(), file.into_inner().unwrap(), stream.into_inner().unwrap()] {
        assert_same(&fit(&folder, &bytes, ""), &twin);
        let trend = folder.json("trend data --target yield --position day --lambda 1");
        assert_eq!(numbers(&trend["trend"]["positions"])[..2], [100.0, 101.0]);
        folder.put("data", &bytes[..bytes.len() / 2]).refuses(FIT, &["truncated or damaged"]);
    }
}

/// Each sheet has its state and its merged ranges.
fn workbook(sheets: &[(&Sheet, &str, &[&str])]) -> Vec<u8> {
    const SCHEMA: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let link = |id: usize, kind: &str, target: &str| {
        format!("<Relationship Id='r{id}' Type='{SCHEMA}/{kind}' Target='{target}'/>")
    };
    let (mut parts, mut names, mut links) = (Vec::new(), String::new(), String::new());
    for (k, (sheet, state, merged)) in sheets.iter().enumerate() {
        let row = |(row, i): (&Vec<String>, usize)| {
            let cell = |(field, letter): (&String, char)| match field.parse::<f64>() {
                Ok(_) => format!("<c r='{letter}{i}'><v>{field}</v></c>"),
                Err(_) if field.is_empty() => String::new(),
                Err(_) => format!("<c r='{letter}{i}' t='inlineStr'><is><t>{field}</t></is></c>"),
            };
            format!("<row r='{i}'>{}</row>", row.iter().zip('A'..).map(cell).collect::<String>())
        };
        let rows: String = sheet.0.iter().zip(1..).map(row).collect();
        let merged: String = merged.iter().map(|range| format!("<mergeCell ref='{range}'/>")).collect();
        parts.push((
            format!("xl/worksheets/s{k}.xml"),
            format!("<worksheet><sheetData>{rows}</sheetData><mergeCells>{merged}</mergeCells></worksheet>"),
        ));
        names += &format!("<sheet name='S{k}' sheetId='{k}' state='{state}' r:id='r{k}'/>");
        links += &link(k, "worksheet", &format!("worksheets/s{k}.xml"));
    }
    parts.extend([
        (
            "_rels/.rels".into(),
            format!("<Relationships>{}</Relationships>", link(0, "officeDocument", "xl/workbook.xml")),
        ),
        (
            "xl/workbook.xml".into(),
            format!("<workbook xmlns:r='{SCHEMA}'><sheets>{names}</sheets></workbook>"),
        ),
        ("xl/_rels/workbook.xml.rels".into(), format!("<Relationships>{links}</Relationships>")),
    ]);
    zip(&parts.iter().map(|(name, text)| (&name[..], text.as_bytes())).collect::<Vec<_>>())
}

#[test]
fn a_workbook_is_read_as_a_person_sees_it() {
    let folder = Folder::new();
    let mut merged = Sheet::new().with(3, |i, field| if i % 8 == 0 { field } else { "" }.into());
    merged.0.insert(0, cells("A title across the table"));
    let stale = Sheet::new().with(4, |i, _| i.to_string());
    let book = workbook(&[
        (&stale, "hidden", &[]),
        (&merged, "visible", &["A1:E1", "D3:D10", "D11:D18", "D19:D26"]),
    ]);
    assert_same(&fit(&folder, &book, ""), &fit(&folder, Sheet::new().csv(), ""));
    assert_same(&fit(&folder, &book, " --sheet s0"), &fit(&folder, stale.csv(), ""));
}
