//! Runs the binary from end to end, in a scratch folder.

mod analyses;
mod answers;
mod bench;
mod bounds;
mod fits;
mod images;
mod inference;
mod likelihoods;
mod manual;
mod neighbours;
mod targets;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::support::assert_close;

pub fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data").join(name)).unwrap()
}

/// A scratch folder to run the binary in. It starts with the three tables.
pub struct Folder(tempfile::TempDir);

pub struct Ran {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Folder {
    pub fn new() -> Self {
        let folder = Folder(tempfile::tempdir().unwrap());
        for name in ["stackloss.csv", "warpbreaks.csv", "nile.csv"] {
            folder.put(name, fixture(name));
        }
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn put(&self, name: &str, contents: impl AsRef<[u8]>) -> &Self {
        std::fs::write(self.path(name), contents).unwrap();
        self
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn spawn(&self, line: &str) -> std::process::Child {
        self.spawn_words(line.split(' '))
    }

    fn spawn_words<'w>(&self, words: impl IntoIterator<Item = &'w str>) -> std::process::Child {
        let mut command = Command::new(env!("CARGO_BIN_EXE_splitfit"));
        command.args(words).current_dir(self.0.path()).env_remove("RUST_LOG");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    }

    pub fn feed(&self, line: &str, input: &[u8]) -> Ran {
        let mut child = self.spawn(line);
        child.stdin.take().unwrap().write_all(input).unwrap();
        child.wait_with_output().unwrap().into()
    }

    pub fn run(&self, line: &str) -> Ran {
        self.feed(line, b"")
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        self.run(&format!("{line} --json")).json(0)
    }

    #[track_caller]
    pub fn refuses(&self, line: &str, words: &[&str]) {
        let ran = self.run(line);
        assert_eq!((ran.code, ran.out.as_str()), (Some(2), ""), "{line}: {}", ran.err);
        assert!(words.iter().all(|word| ran.err.contains(word)), "{line}: {}", ran.err);
    }
}

impl From<std::process::Output> for Ran {
    fn from(output: std::process::Output) -> Self {
        let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Ran { code: output.status.code(), out, err }
    }
}

impl Ran {
    #[track_caller]
    pub fn json(&self, code: i32) -> Value {
        assert_eq!(self.code, Some(code), "{}", self.err);
        serde_json::from_str(&self.out).unwrap()
    }

    #[track_caller]
    pub fn predictions(&self) -> Vec<f64> {
        assert_eq!((self.code, self.out.lines().next()), (Some(0), Some("prediction")), "{}", self.err);
        self.out.lines().skip(1).map(|line| line.parse().unwrap()).collect()
    }
}

pub fn numbers(value: &Value) -> Vec<f64> {
    serde_json::from_value(value.clone()).unwrap()
}

const STACKLOSS: &str = "stackloss.csv --target stack.loss";

#[track_caller]
pub fn assert_notes(fit: &Value, words: &[&str]) {
    let names_all = |note: &Value| words.iter().all(|word| note.as_str().unwrap().contains(word));
    assert!(fit["notes"].as_array().unwrap().iter().any(names_all), "{words:?}: {}", fit["notes"]);
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}
