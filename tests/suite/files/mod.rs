//! Files as people save them give the clean file's result, or a message that names the cause.

mod containers;
mod guesses;
mod outputs;
mod spreadsheets;

use std::io::Write;

use crate::command::{Folder, fixture, numbers};
use crate::support::assert_close;

const FIT: &str = "least-squares data --target stack.loss";

/// The header and first six rows of stackloss.csv.
fn clean() -> String {
    String::from_utf8(fixture("stackloss.csv"))
        .unwrap()
        .lines()
        .take(7)
        .map(|line| format!("{line}\n"))
        .collect()
}

/// Rewrites each line, given its number from 0 and its fields.
fn lines(rewrite: impl Fn(usize, Vec<&str>) -> String) -> String {
    clean().lines().enumerate().map(|(k, line)| rewrite(k, line.split(',').collect()) + "\n").collect()
}

fn numbers_as(delimiter: &str, write: impl Fn(&str) -> String) -> String {
    lines(|k, fields| {
        fields
            .iter()
            .map(|&field| if k == 0 { field.into() } else { write(field) })
            .collect::<Vec<_>>()
            .join(delimiter)
    })
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn expected(folder: &Folder) -> Vec<f64> {
    numbers(&folder.put("data", clean()).json(FIT)["coefficients"])
}

#[test]
fn tables_in_every_form_give_the_same_fit() {
    let (folder, text) = (Folder::new(), clean());
    let utf16 =
        |bytes: fn(u16) -> [u8; 2], text: &str| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let indexed = |head: &str| {
        lines(|k, fields| {
            format!("{}{}", if k == 0 { head.into() } else { format!("\"{k}\",") }, fields.join(","))
        })
    };
    let forms: Vec<(&str, Vec<u8>)> = vec![
        ("tabs", text.replace(',', "\t").into()),
        ("spaces", text.replace(',', "   ").into()),
        ("padded", text.replace(',', " , ").into()),
        ("CRLF", text.replace('\n', "\r\n").into()),
        ("CR", text.replace('\n', "\r").into()),
        ("no last line end", text.trim_end().into()),
        ("BOM", format!("\u{feff}{text}").into()),
        ("UTF-16", utf16(u16::to_le_bytes, &format!("\u{feff}{text}"))),
        ("unmarked UTF-16", utf16(u16::to_be_bytes, &text)),
        ("code page", [b"D\xe9bit", &text.as_bytes()[8..]].concat()),
        ("decimal commas", numbers_as(";", |field| format!("{field},0")).into()),
        ("thousands", numbers_as(",", |field| format!("\"{field},000.0\"")).into()),
        ("European thousands", numbers_as(";", |field| format!("{field}.000,0")).into()),
        ("spaced thousands", numbers_as("\t", |field| format!("{field}\u{a0}000")).into()),
        ("blank rows", text.replace('\n', "\n\n,,,\n").into()),
        ("title", format!("Plant readings, 1965\n\n{text}").into()),
        ("padded title", format!("Plant readings,,,\n{text}").into()),
        ("trailing commas", text.replace('\n', ",\n").into()),
        ("other case", text.replace("stack.loss", " Stack Loss ").into()),
        ("pandas index", indexed(",").into()),
        ("R row names", indexed("").into()),
        ("row labels", lines(|k, fields| format!("day {k},{}", fields.join(","))).into()),
        ("missing values", format!("{text}1,,2,3\nNA,1,2,3\n1,2,3,NaN\n").into()),
        ("gzip", gzip(text.as_bytes())),
        ("workbook", fixture("small.xlsx")),
    ];
    let expected = expected(&folder);
    for (name, bytes) in forms {
        println!("{name}");
        assert_close(&numbers(&folder.put("data", bytes).json(FIT)["coefficients"]), &expected, 1e-10);
    }
    let piped =
        folder.feed("least-squares - --target 4 --json", text.split_once('\n').unwrap().1.as_bytes()).json(0);
    assert_close(&numbers(&piped["coefficients"]), &expected, 1e-10);
    assert!(
        folder.put("data", format!("{text}1,,2,3\nNA,1,2,3\n")).run(FIT).err.contains("dropped 2 of 8 rows")
    );
}

#[test]
fn matrices_in_every_form_give_the_same_fit() {
    let folder = Folder::new();
    let (expected, text) = (expected(&folder), clean());
    let rows: Vec<Vec<&str>> = text.lines().skip(1).map(|line| line.split(',').collect()).collect();
    let by_columns = |write: &dyn Fn(usize, usize) -> String| {
        (0..3).flat_map(|j| (0..6).map(move |i| write(i, j))).collect::<String>()
    };
    let coordinate = format!(
        "%%MatrixMarket matrix coordinate real general\n% note\n6 3 18\n{}",
        by_columns(&|i, j| format!("{} {} {}\n", i + 1, j + 1, rows[i][j]))
    );
    let array = format!(
        "%%MatrixMarket matrix array integer general\n6 3\n{}",
        by_columns(&|i, j| format!("{}\n", rows[i][j]))
    );
    let saved = ["f64.npy", "f32-fortran.npy", "i16-big-endian.npy", "csr.npz", "csc.npz", "coo.npz"]
        .map(|name| fixture(&format!("small-{name}")));
    folder.put("b", fixture("small-response.npy"));
    for bytes in saved.into_iter().chain([gzip(&fixture("small-f64.npy")), coordinate.into(), array.into()]) {
        assert_close(
            &numbers(&folder.put("data", bytes).json("least-squares data --response b")["coefficients"]),
            &expected,
            1e-8,
        );
    }
    folder.put(
        "data",
        rows.iter()
            .map(|row| format!("{} 1:{} 3:{} 2:{}\n", row[3], row[0], row[2], row[1]))
            .collect::<String>(),
    );
    assert_close(&numbers(&folder.json("least-squares data")["coefficients"]), &expected, 1e-8);
}

#[test]
fn mistakes_and_ambiguities_are_named() {
    let (folder, text) = (Folder::new(), clean());
    folder
        .put("data", text.replace("\n62,24", "\n\n62,2O").replace('\n', "\r"))
        .refuses(FIT, &["line 6", "Water.Temp", "\"2O\""]);
    folder.put("data", text.replace("62,24", "62,inf")).refuses(FIT, &["line 5", "\"inf\""]);
    folder.put("data", &text[..text.len() - 7]).refuses(FIT, &["line 7", "truncated"]);
    folder
        .put("data", text.replace("stack.loss", "loss"))
        .refuses(FIT, &["Air.Flow, Water.Temp, Acid.Conc., loss"]);
    folder.put("data", text.replace("Water.Temp", "Air.Flow")).refuses(FIT, &["Air.Flow"]);
    folder.put("data", text.lines().next().unwrap()).refuses(FIT, &["no data rows"]);
    folder.put("data", "").refuses(FIT, &["empty"]);
    folder
        .put("data", numbers_as(";", |field| format!("{field},125")))
        .refuses(FIT, &["line 2", ",125", "--decimal"]);
    assert_eq!(folder.json(&format!("{FIT} --decimal comma"))["status"], "optimal");
    folder
        .put("data", "day,y\n01/02/2024,1\n03/02/2024,2\n")
        .refuses("trend data --position day --lambda 1", &["01/02/2024", "--date-format"]);
    assert_eq!(
        folder.json("trend data --position day --lambda 1 --date-format %d/%m/%Y")["trend"]["positions"][1],
        19_756.0
    );
}

#[test]
fn truncated_files_and_impossible_headers_are_refused() {
    let folder = Folder::new();
    folder.put("b", fixture("small-response.npy"));
    let npy = fixture("small-f64.npy");
    let huge = String::from_utf8_lossy(&npy[10..128])
        .replace("(6, 3), }                  ", "(9000000000, 9000000000), }");
    for (bytes, word) in [
        (npy[..200].to_vec(), "truncated"),
        (npy[..40].to_vec(), "truncated"),
        ([&npy[..10], huge.as_bytes(), &npy[128..]].concat(), "impossible shape"),
        (fixture("small-csr.npz")[..500].to_vec(), "truncated"),
        (gzip(clean().as_bytes())[..60].to_vec(), "truncated"),
        (b"%%MatrixMarket matrix coordinate real general\n6 3 99999999999999\n1 1 1\n".to_vec(), "truncated"),
        (b"%%MatrixMarket matrix coordinate real general\n99999999999999 3 1\n1 1 1\n".to_vec(), "memory"),
        (b"%%MatrixMarket matrix coordinate real general\n6 3 1\n7 1 1\n".to_vec(), "line 3"),
    ] {
        folder.put("data", bytes).refuses("lad data --response b", &[word]);
    }
}
