//! Model matrices against R's, and formulas that are mistaken or mutated.

use clap::Parser;
use fastrand::Rng;
use serde_json::Value;

use crate::args::{Cli, Command};
use crate::failure::{Failure, Result};
use crate::input::dataset::Dataset;
use crate::input::loading;
use crate::input::statement::Statement;

fn load(formula: &str) -> Result<Dataset> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("trial.csv");
    std::fs::write(&path, include_bytes!("../../../../tests/data/trial.csv"))?;
    let words =
        ["splitfit", "poisson", &path.to_string_lossy(), &format!("--formula={formula}")].map(String::from);
    let parsed = Cli::try_parse_from(words).map_err(|error| Failure::Input(error.to_string()))?;
    let Command::Fit(model) = parsed.command else { unreachable!("poisson is a fit") };
    loading::load(&Statement::new(&model)?.request())
}

fn matrices() -> serde_json::Map<String, Value> {
    let reference: Value =
        serde_json::from_str(include_str!("../../../../tests/data/reference.json")).unwrap();
    reference["matrices"].as_object().unwrap().clone()
}

#[test]
fn model_matrices_are_those_of_r() {
    for (formula, expected) in matrices() {
        let data = load(&formula).unwrap();
        let width = data.names.len();
        let mut entries = vec![0.0; 48 * width];
        data.stored.unwrap().matrix().unwrap().for_each(|i, j, value| entries[i * width + j] = value);
        entries.drain(3 * width..45 * width);
        let expected: Vec<f64> = serde_json::from_value(expected).unwrap();
        assert_eq!(entries.len(), expected.len(), "{formula}: {:?}", data.names);
        assert!(entries.iter().zip(expected).all(|(ours, theirs)| (ours - theirs).abs() < 1e-9), "{formula}");
    }
    let names = load("y ~ poly(a, 2) + h:log(b + 9) + factor(k)").unwrap().names;
    assert_eq!(names, ["poly(a, 2)1", "poly(a, 2)2", "k=2", "k=10", "h=u:log(b + 9)", "h=v:log(b + 9)"]);
}

#[test]
fn a_mistake_is_pointed_at() {
    let deep = format!("y ~ {}a{}", "(".repeat(40), ")".repeat(40));
    let long = format!("y ~ a{}", " + a".repeat(3000));
    let crossed = format!("y ~ ({})^20", Vec::from_iter((1..30).map(|k| format!("I(a + {k})"))).join(" + "));
    let mistakes = [
        ("y ~ a + agee", "a + ▸agee", "no column"),
        ("y ~ a + * b", "+ ▸* b", "expected"),
        ("y ~ a b", "a ▸b", "backticks"),
        ("y ~ log(a", "(a▸", "closing bracket"),
        ("a + b", "b▸", "~"),
        ("y ~ system(a)", "▸system", "functions"),
        ("y ~ I(a > 3)", "a ▸> 3", "only arithmetic"),
        ("y ~ log(g)", "log(▸g)", "text"),
        ("y ~ a^2", "▸a^2", "I(x^2)"),
        ("y ~ 2 * a", "▸2", "I()"),
        ("y ~ poly(a, 99)", "▸99", "degree"),
        ("y ~ a * offset(b)", "▸offset", "term of its own"),
        ("y ~ 1", "▸1", "needs a term"),
        ("y ~ a + y", "▸a + y", "response"),
        ("y ~ log(b)", "(line ", "log(b) is not a finite"),
        ("y ~ poly(k, 3)", "poly(k, 3)", "distinct"),
        (&deep, "▸", "nested more than 32"),
        (&long, "▸", "longer than 10000"),
        (&crossed, "▸20", "more than 10000 terms"),
    ];
    for (formula, place, cause) in mistakes {
        let message = load(formula).err().unwrap().to_string();
        assert!(message.contains(place) && message.contains(cause), "{message}");
    }
}

/// SPLITFIT_FUZZ sets the number of mutants, for a longer run.
#[test]
fn mutated_formulas_are_read_or_refused() {
    const PIECES: [&str; 26] = [
        "+", "-", "*", "/", ":", "^", "(", ")", "~", ",", "=", ".", "`", "0", "1", "1e", "1e308", "é", " ",
        "%in%", "+g", "*h", "I(", "poly(", "cbind(", "offset(",
    ];
    let seeds = Vec::from_iter(matrices().into_iter().map(|(formula, _)| formula));
    let count = std::env::var("SPLITFIT_FUZZ").map_or(2000, |count| count.parse().unwrap());
    let mut read = 0;
    for seed in 0..count {
        let random = &mut Rng::with_seed(seed);
        let mut text: Vec<char> = seeds[random.usize(..seeds.len())].chars().collect();
        for _ in 0..random.usize(1..3) {
            let start = random.usize(..=text.len());
            let end = text.len().min(start + random.usize(..3));
            text.splice(start..end, PIECES[random.usize(..PIECES.len())].chars());
        }
        if let Ok(data) = load(&String::from_iter(text)) {
            assert_eq!(data.coefficients().unwrap(), data.names.len());
            read += 1;
        }
    }
    assert!(
        (count / 50..count / 2).contains(&read),
        "{read} of {count} were read, so the mutants test little"
    );
}
