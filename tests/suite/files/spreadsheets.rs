//! What people type into a table and around it.

use serde_json::Value;

use crate::command::{Folder, assert_notes, numbers};
use crate::support::assert_close;

pub const FIT: &str = "least-squares data --target yield";
const ROWS: usize = 24;

/// A header and its rows.
#[derive(Clone)]
pub struct Sheet(pub Vec<Vec<String>>);

pub fn cells(line: &str) -> Vec<String> {
    line.split('|').map(String::from).collect()
}

impl Sheet {
    pub fn new() -> Self {
        let mut random = fastrand::Rng::with_seed(1);
        let row = |i: usize| {
            let [rain, cost, noise] =
                [90.0, 9000.0, 4.0].map(|size| (100.0 * size * random.f64()).round() / 100.0 + 0.001);
            let soil = ["clay", "loam", "sandy loam"][i / 8];
            cells(&format!(
                "plot {}|{rain:.2}|{:.2}|{soil}|{:.2}",
                char::from(b'A' + i as u8),
                cost - 4000.0,
                rain + cost / 300.0 + noise
            ))
        };
        Sheet([cells("plot|rain|cost|soil|yield")].into_iter().chain((0..ROWS).map(row)).collect())
    }

    /// Rewrites a column, given each row's number from 0 and its field.
    pub fn with(mut self, column: usize, write: impl Fn(usize, &str) -> String) -> Self {
        self.0[1..].iter_mut().enumerate().for_each(|(i, row)| row[column] = write(i, &row[column]));
        self
    }

    fn marked(self, column: usize, mark: &str, is_marked: fn(usize) -> bool) -> Self {
        self.with(column, |i, field| if is_marked(i) { mark } else { field }.into())
    }

    fn insert(mut self, place: usize, lines: &[&str]) -> Self {
        self.0.splice(place..place, lines.iter().map(|line| cells(line)));
        self
    }

    fn sums(&self, label: &str, rows: std::ops::Range<usize>, divisor: f64) -> String {
        let sum = |j: usize| {
            self.0[rows.clone()].iter().map(|row| row[j].parse::<f64>().unwrap()).sum::<f64>() / divisor
        };
        format!("{label}|{:.2}|{:.2}||{:.2}", sum(1), sum(2), sum(4))
    }

    fn separated(&self, delimiter: &str) -> String {
        let field =
            |field: &String| if field.contains(delimiter) { format!("\"{field}\"") } else { field.clone() };
        self.0.iter().map(|row| row.iter().map(field).collect::<Vec<_>>().join(delimiter) + "\n").collect()
    }

    pub fn csv(&self) -> String {
        self.separated(",")
    }
}

pub fn fit(folder: &Folder, data: impl AsRef<[u8]>, options: &str) -> Value {
    folder.put("data", data).json(&format!("{FIT}{options}"))
}

#[track_caller]
pub fn assert_same(fit: &Value, twin: &Value) {
    assert_eq!(fit["rows"], twin["rows"], "{}", fit["notes"]);
    assert_close(&numbers(&fit["coefficients"]), &numbers(&twin["coefficients"]), 1e-9);
}

#[test]
fn what_stands_around_the_data_is_left_out_with_a_note() {
    let (folder, sheet, end) = (Folder::new(), Sheet::new(), ROWS + 1);
    let (twin, total) = (fit(&folder, sheet.csv(), ""), sheet.sums("Grand total", 1..end, 1.0));
    let subtotals = [17, 9, 1].iter().fold(sheet.clone().insert(end, &[&total]), |with, &first| {
        with.insert(first + 8, &[&sheet.sums("Subtotal", first..first + 8, 1.0)])
    });
    for (changed, line) in [
        (sheet.clone().insert(0, &["Field trial", "Season|2024", "Plots|24|||", ""]), "line 5"),
        (sheet.clone().insert(0, &["plot|Weather|Money|Site|Site"]), "line 2"),
        (sheet.clone().insert(1, &["|mm|EUR||t/ha"]), "line 2"),
        (sheet.clone().insert(end, &["", "Source: a survey|2024", "* provisional"]), "line 27"),
        (sheet.clone().insert(end, &["||||", "All figures are rounded||||"]), "line 27"),
        (
            sheet.clone().insert(end, &[&total, &sheet.sums("Mean", 1..end, ROWS as f64), "SD|1|2||3"]),
            "line 28",
        ),
        (sheet.clone().insert(1, &[&total]), "line 2"),
        (subtotals, "line 10"),
    ] {
        let found = fit(&folder, changed.csv(), "");
        assert_same(&found, &twin);
        assert_notes(&found, &[line]);
    }
    assert_same(
        &fit(&folder, sheet.clone().insert(0, &["\"a|b;c;d", "1|2|3|4|5"]).csv(), " --skip 2"),
        &twin,
    );
    // A row that is only called Total, or only adds up, is data.
    assert_same(&fit(&folder, sheet.clone().marked(0, "Total", |i| i == ROWS - 1).csv(), ""), &twin);
    let unlabelled = sheet.clone().insert(end, &[&sheet.sums("plot Z", 1..end, 1.0).replace("||", "|clay|")]);
    assert_notes(&fit(&folder, unlabelled.csv(), ""), &["line 26", "sum"]);
    folder.put("data", sheet.insert(9, &["Second field"]).csv()).refuses(FIT, &["line 10"]);
}

#[test]
fn levels_and_slips_are_not_taken_for_summaries_or_units() {
    let folder = Folder::new();
    for levels in [["Y", "N"], ["Partial", "Total"], ["Low", "Average"], ["ND", "SD"]] {
        for half in [|i: usize| i % 2, |i: usize| i / 4, |i: usize| i / 7] {
            let rows: String =
                (0..8).map(|i| format!("{},{},{}\n", levels[half(i)], 2018 + i, 170 + i * i % 5)).collect();
            assert_eq!(fit(&folder, format!("kind,year,yield\n{rows}"), "")["rows"], 8);
        }
    }
    folder.put("data", "soil,yield\nclay,1\nloam,2\nloam,4\n").json(&format!("{FIT} --save model"));
    assert_close(
        &folder.feed("predict model -", b"soil,yield\nclay,tbd\nloam,1\nloam,2\n").predictions(),
        &[1.0, 3.0, 3.0],
        1e-9,
    );
    folder.put("data", "soil,yield\nclay,absent\nloam,2\nclay,4\nloam,3\n").refuses(FIT, &["absent"]);
}

#[test]
fn a_header_of_numbers_is_told_from_data() {
    let (folder, mut sheet) = (Folder::new(), Sheet::new());
    sheet
        .0
        .iter_mut()
        .for_each(|row| *row = vec![row[1].clone(), row[4].clone(), format!("{}", row[1].len())]);
    for header in ["2021|2022|2023", "400.5|402.5|404.5"] {
        sheet.0[0] = cells(header);
        let found = folder.put("data", sheet.csv()).json("least-squares data --target 2");
        assert!(found["rows"] == ROWS && found["features"][0] == sheet.0[0][0]);
    }
    sheet.0[0] = cells("3|4|5");
    let found = folder.put("data", sheet.csv()).json("least-squares data --target 2");
    assert!(found["rows"] == ROWS + 1);
    assert_notes(&found, &["line 1", "--header"]);
}

#[test]
fn marks_for_missing_numbers_drop_their_rows() {
    let folder = Folder::new();
    for rows in [(|i| i % 9 == 0) as fn(usize) -> bool, |i| i % 5 < 3] {
        let twin = fit(&folder, Sheet::new().marked(1, "NA", rows).csv(), "");
        for mark in [".", "-", "—", "?", "..", "None", "n.a.", "#DIV/0!", "#NAME?", ".a"] {
            let found = fit(&folder, Sheet::new().marked(1, mark, rows).csv(), "");
            assert_same(&found, &twin);
            assert_notes(&found, &["dropped", "rain", mark]);
        }
        folder
            .put("data", Sheet::new().marked(1, "<0.5", rows).csv())
            .refuses(FIT, &["line 2", "<0.5", "--missing"]);
        assert_same(&folder.json(&format!("{FIT} --missing <0.5")), &twin);
        assert_notes(
            &fit(&folder, Sheet::new().marked(1, "-999.00", rows).csv(), ""),
            &["rain", "--missing=-999"],
        );
        assert_same(&folder.json(&format!("{FIT} --missing -999,x")), &twin);
    }
}

#[test]
fn amounts_are_read_in_any_notation() {
    let folder = Folder::new();
    let twin = fit(&folder, Sheet::new().csv(), "");
    let signed = |positive: &str, negative: &str| {
        Sheet::new().with(2, |_, field| {
            field.strip_prefix('-').map_or(positive.replace('#', field), |size| negative.replace('#', size))
        })
    };
    for (positive, negative) in [
        ("$#", "-$#"),
        ("$ #", "$ (#)"),
        ("# €", "−# €"),
        ("R$#", "(R$#)"),
        ("CHF #", "CHF -#"),
        ("#", "#-"),
        ("#e−0", "-#D+00"),
    ] {
        assert_same(&fit(&folder, signed(positive, negative).csv(), ""), &twin);
    }
    let percent = fit(&folder, signed("#%", "-# %").csv(), "");
    assert_close(&[numbers(&percent["coefficients"])[1]], &[100.0 * numbers(&twin["coefficients"])[1]], 1e-9);
    for (positive, negative) in [("$#", "-€#"), ("#%", "-#"), ("$#", "-(#)")] {
        folder.put("data", signed(positive, negative).csv()).refuses(FIT, &["line ", "cost"]);
    }
}

#[test]
fn a_stray_quote_is_refused_and_a_quoted_line_break_is_read() {
    let (folder, sheet) = (Folder::new(), Sheet::new());
    let twin = fit(&folder, sheet.csv(), "");
    for changed in [
        sheet.clone().marked(0, "\"odd", |i| i == 5),
        sheet.clone().marked(0, "\"odd", |i| i == 5 || i == 9),
        sheet.clone().marked(3, "\"", |i| i == 5 || i == 6),
    ] {
        folder.put("data", changed.csv()).refuses(FIT, &["line 7", "quote"]);
    }
    assert_same(&fit(&folder, sheet.marked(0, "wet, \"\"very\"\"\nthen dry", |i| i == 5).csv(), ""), &twin);
}

#[test]
fn levels_are_kept_apart_unless_they_look_the_same() {
    let folder = Folder::new();
    let twin = fit(&folder, Sheet::new().csv(), "");
    assert_same(&fit(&folder, Sheet::new().marked(3, "sandy \u{a0}loam", |i| i == 20).csv(), ""), &twin);
    assert_notes(
        &fit(&folder, Sheet::new().marked(3, "Clay", |i| i == 3).csv(), ""),
        &["\"clay\" and \"Clay\""],
    );
    assert_same(&fit(&folder, Sheet::new().marked(3, "None", |i| i < 8).csv(), ""), &twin);
    assert_eq!(
        fit(&folder, Sheet::new().csv(), " --exclude soil,2")["features"],
        serde_json::json!(["cost"])
    );
    folder.refuses(&format!("{FIT} --features=-rain"), &["-rain", "--exclude"]);
}

#[test]
fn a_category_of_many_levels_is_fitted_as_their_means() {
    let (folder, levels) = (Folder::new(), 20_000);
    let rows = (0..2 * levels).map(|i| format!("f{:05},{}\n", i % levels, i % levels % 7 + 2 * (i / levels)));
    let found = fit(&folder, "farm,yield\n".to_owned() + &rows.collect::<String>(), " --save model");
    let expected: Vec<f64> = (1..levels).map(|level| (level % 7) as f64).collect();
    assert_close(&numbers(&found["coefficients"]), &expected, 1e-3);
    assert_close(&folder.run("predict model data").predictions()[..3], &[1.0, 2.0, 3.0], 1e-3);
}

#[test]
fn dates_are_read_in_any_spelling() {
    let folder = Folder::new();
    let positions = |dates: &str, options: &str| {
        let rows: String = dates.split('|').map(|date| format!("\"{date}\",1\n")).collect();
        let line = format!("trend data --position day --lambda 1{options}");
        numbers(&folder.put("data", format!("day,y\n{rows}")).json(&line)["trend"]["positions"])
    };
    for dates in [
        "Apr 01 2024|Jul 01 2024",
        "April 1st, 2024|July 1st, 2024",
        "Mon, 01 Apr 2024 00:00:00 GMT|Mon, 01 Jul 2024 02:00:00 +0200",
        "2024-04-01T01:00+0100|2024-07-01T00:00Z",
        "01APR2024|01JUL2024",
        "Apr-24|Jul-24",
        "04/2024|07/2024",
        "2024Q2|2024Q3",
        "Q2 2024|Q3 2024",
        "2024-W14|2024-W27",
        "20240401|20240701",
    ] {
        assert_eq!(positions(dates, ""), [19_814.0, 19_905.0], "{dates}");
    }
    assert_eq!(positions("240401|240701", " --date-format %y%m%d"), [19_814.0, 19_905.0]);
    assert_eq!(positions("31/12/68|31/12/69|13/01/70", ""), [-366.0, -1.0, 12.0]);
    folder
        .put("data", "day,y\n24/01/29,1\n24/02/05,2\n24/02/12,2\n24/03/01,2\n")
        .refuses("trend data --position day", &["%y/%m/%d"]);
}

#[test]
fn predict_reads_as_the_fit_did_and_keeps_its_rows_in_line() {
    let folder = Folder::new();
    folder
        .put("data", "x;y\n1.000,5;2001\n2.000,5;4001\n3.000,5;6001\n?!;1\n")
        .json("least-squares data --target y --missing ?! --save model");
    let found =
        folder.feed("predict model - --id name", b"name\tx\n=cmd\t1.250\n\t\nb, c\t?!\n-4\t2\n\t\n").out;
    let lines: Vec<_> = found.lines().map(|line| line.rsplit_once(',').unwrap()).collect();
    assert_eq!(lines.iter().map(|line| line.0).collect::<Vec<_>>(), ["name", "'=cmd", "", "\"b, c\"", "-4"]);
    assert_close(&[1, 4].map(|k| lines[k].1.parse().unwrap()), &[2500.0, 4.0], 1e-9);
    assert_eq!((lines[2].1, lines[3].1), ("NaN", "NaN"));

    folder
        .put("data", "day,y\n13/01/2024,13\n23/01/2024,23\n02/02/2024,33\n")
        .json("trend data --position day --lambda 1 --save model");
    assert_close(&folder.feed("predict model -", b"day\n01/02/2024\n").predictions(), &[32.0], 1e-9);
    assert_close(&folder.feed("predict model -", b"day\n2024-01-02\n").predictions(), &[2.0], 1e-9);
    let series = folder.put("data", "y\n1\n\"\"\n3\n4\n").json("trend data --lambda 1");
    assert_eq!(numbers(&series["trend"]["positions"]), [1.0, 3.0, 4.0]);
}

#[test]
fn side_files_go_by_name_where_they_have_names() {
    let folder = Folder::new();
    folder.put("data", Sheet::new().csv());
    let line = |option: &str| {
        format!(
            "{}lasso data --target yield --lambda 40 --{option} side",
            if option == "operator" { "generalized-" } else { "" }
        )
    };
    let with = |option: &str, side: &str| folder.put("side", side).json(&line(option));
    for (option, plain, named) in [
        ("groups", "a\nb\nc\nc\n", "feature;group\nSoil;c\ncost;b\nrain;a\n"),
        ("groups", "a\nb\nc\nc\n", ",0\n0,a\n1,b\n3,c\n2,c\n"),
        ("penalty-weights", "0 90 1 1", "soil,cost,rain\n1,90,0\n"),
        (
            "penalty-weights",
            "0 90 1 2",
            "\"\",\"name\",\"w\"\n1,soil=sandy loam,2\n2,rain,0\n3,cost,90\n4,soil=loam,1\n",
        ),
        ("operator", "a b c d\n0 1 2 3\n1 0 0 0\n", "0,1,2,3,\n1,0,0,0,\n"),
        ("operator", "0 1 2 3\n1 0 0 0\n", "cost,rain,soil=loam,soil=sandy loam\n1,0,2,3\n0,1,0,0\n"),
    ] {
        assert_same(&with(option, named), &with(option, plain));
    }
    for (side, word) in [
        ("rain,1\ncost,1\nsoil,2\nlime,2\n", "lime"),
        ("rain,1\nsoil,2\n", "cost"),
        ("a,1\nb,1\nc,2\nd,2\n", "no feature"),
    ] {
        folder.put("side", side).refuses(&line("groups"), &[word]);
    }
}
