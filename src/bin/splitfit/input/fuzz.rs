//! Seeded mutations of small files of each form that is parsed here. Each must give numbers or a refusal.
//!
//! SPLITFIT_FUZZ sets the number of mutants, for a longer run.

use std::panic::{AssertUnwindSafe, catch_unwind};

use clap::Parser;
use fastrand::Rng;

use super::loading;
use super::statement::Statement;
use crate::args::{Cli, Command};
use crate::console::told;
use crate::failure::Result;

const MUTANTS: u64 = 6000;
const TABLE: &str = "Trial\n\nday,x,kind,y\n,mm,,kg\n13/01/24,$1.50,a,(2)\n14/01/24,\"$2,000.25\",\"b\nc\",3%\n15/01/24,.,a,4%\n\
16/01/24,7,a,5%\n,,,\n17/01/24,8,b,1%\nTotal,2016.75,,11%\n\n* A note\n";
/// The options, and the file that is mutated. `clean` is a table with the features a, b and c.
const SEEDS: [(&str, &[u8]); 13] = [
    (
        "poisson FILE --formula s~k*log(x) --exposure f --not-missing NA",
        b"s,f,k,x\n1,2,NA,3 mm\n2,2,b,4 mm\n0,5,b,7 mm\n",
    ),
    ("lad FILE --target x --exclude y --id day", TABLE.as_bytes()),
    (
        "lad FILE --target y --cluster 2 --missing -9",
        b"y;k;x\r\n1,5;a;2.000,5\r\n2,5;b;-9\r\n3;a;4e1\r\n4;b;5\r\n",
    ),
    ("lad FILE --target 1", b"2019 2020 2021\n1.5 2 3\n2.5 1 7\n3.5 8 2\n4.5 0 1\n"),
    ("trend FILE --position t", b"t,y\n2024Q1,1\n2024Q2,\"\"\n2024Q3,3\n"),
    ("trend FILE --position t", b"t\ty\nMay 1st, 2024 10:00 +0100\t1\nJune 2nd, 2024\t2\n"),
    ("lad FILE", b"1 1:2 3:4\n-1 2:0.5 # remark\n"),
    ("trend FILE", b"%%MatrixMarket matrix coordinate real general\n3 1 2\n1 1 2\n3 1 4\n"),
    ("trend FILE", include_bytes!("../../../../tests/data/small-response.npy")),
    ("lasso CLEAN --target y --groups FILE", b"name,group\nb,1\na,2\nc,1\n"),
    ("lasso CLEAN --target y --penalty-weights FILE", b"a,b,c\n1,inf,0.5\n"),
    ("generalized-lasso CLEAN --target y --operator FILE", b",b,a,c\nr,1,-1,0\ns,0,1,-1\n"),
    ("fusion CLEAN --target y --graph FILE", b"from,to\n0,1\n1,2\n"),
];
const PIECES: [&str; 24] = [
    "\"", ",", ";", "\n", "\r", " ", "\t", "#", "-", "−", "€", "%", "(", ".", "e", "0", "99999", "NA",
    "Total", "\u{feff}", "\0", "é", "sep=", "1e308",
];

fn mutant(seed: &[u8], random: &mut Rng) -> Vec<u8> {
    let mut bytes = seed.to_vec();
    for _ in 0..random.usize(1..5) {
        let start = random.usize(..=bytes.len());
        let span = start..bytes.len().min(start + random.usize(..12));
        match random.usize(..8) {
            0 => bytes.truncate(start),
            1 => drop(bytes.drain(span)),
            2 => drop(bytes.splice(start..start, bytes[span].to_vec())),
            3 => bytes.insert(start, random.u8(..)),
            4 => drop(bytes.splice(span, PIECES[random.usize(..PIECES.len())].bytes())),
            _ => drop(bytes.splice(start..start, PIECES[random.usize(..PIECES.len())].bytes())),
        }
    }
    bytes
}

fn state(words: impl Iterator<Item = String>) -> Result<()> {
    let Command::Fit(model) = Cli::parse_from(words).command else { unreachable!("every seed is a fit") };
    let statement = Statement::new(&model)?;
    let data = loading::load(&statement.request())?;
    assert_eq!(data.placement.rows().filter_map(|row| row.1).count(), data.b.len());
    let operator = statement.operator(&data, statement.edges(&data)?.as_ref())?;
    statement.problem(&data, operator.as_ref()).map(drop)
}

#[test]
fn mutated_files_are_read_or_refused() {
    let folder = tempfile::tempdir().unwrap();
    let [file, clean] = ["file", "clean"].map(|name| folder.path().join(name));
    std::fs::write(&clean, "a,b,c,y\n1,2,3,4\n2,1,5,3\n").unwrap();
    let (count, mut read) =
        (std::env::var("SPLITFIT_FUZZ").map_or(MUTANTS, |count| count.parse().unwrap()), 0);
    for k in 0..count {
        let (line, seed) = SEEDS[k as usize % SEEDS.len()];
        let is_intact = k < SEEDS.len() as u64;
        let bytes = if is_intact { seed.to_vec() } else { mutant(seed, &mut Rng::with_seed(k)) };
        std::fs::write(&file, &bytes).unwrap();
        let word = |word: &str| {
            word.replace("FILE", &file.to_string_lossy()).replace("CLEAN", &clean.to_string_lossy())
        };
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            state(["splitfit"].into_iter().chain(line.split(' ')).map(word))
        }));
        told();
        let outcome =
            outcome.unwrap_or_else(|_| panic!("{line} panics at {:?}", bytes.escape_ascii().to_string()));
        assert!(outcome.is_ok() || !is_intact, "{line}: {outcome:?}");
        read += u64::from(outcome.is_ok());
    }
    assert!(
        (count / 10..count * 9 / 10).contains(&read),
        "{read} of {count} were read, so the mutants test little"
    );
}
