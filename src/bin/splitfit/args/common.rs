//! The options that every fitting command has: its files, where it runs, and by what method.

use std::path::PathBuf;

use clap::{Args, ValueEnum};

use super::bounds::Bounds;

#[derive(Args)]
#[group(skip)]
pub struct Common {
    /// A table (CSV, text, .xlsx, Parquet, Arrow) or a matrix (.npy, .npz, .mtx, LIBSVM), perhaps compressed; - for standard input
    pub data: PathBuf,
    /// The column to predict, by name or by number from 1; or several, as A,B,C
    #[arg(long, value_name = "COLUMN", conflicts_with = "response")]
    pub target: Option<String>,
    /// A file with one response for each row; or a matrix, with a column for each target
    #[arg(long, value_name = "FILE")]
    pub response: Option<PathBuf>,
    #[command(flatten)]
    pub bounds: Bounds,
    /// Make the coefficients, but not the intercept, add up to 1
    #[arg(long)]
    pub sum_to_one: bool,
    #[command(flatten)]
    pub format: Format,
    #[command(flatten)]
    pub place: Place,
    #[command(flatten)]
    pub method: Method,
    /// Print the result as one JSON object
    #[arg(long, help_heading = "Output")]
    pub json: bool,
    /// Write that object to a file, for `predict`
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    pub save: Option<PathBuf>,
    /// Write each row's fitted value, residual and any Huber weight as CSV; or the fitted values alone, as .npy
    #[arg(long, value_name = "FILE.csv", help_heading = "Output")]
    pub fitted: Option<PathBuf>,
    /// Write the coefficients, and then any intercept, as .npy; with a row for each of several targets
    #[arg(long, value_name = "FILE.npy", help_heading = "Output")]
    pub coefficients: Option<PathBuf>,
    /// The column that names the rows, which is then no feature; with a matrix, a file of IDs
    #[arg(long, value_name = "COLUMN", help_heading = "Output")]
    pub id: Option<String>,
    /// Write a self-contained page with the result and its plots
    #[arg(long, value_name = "FILE.html", help_heading = "Output")]
    pub report: Option<PathBuf>,
}

#[derive(Args, Clone, Default)]
#[group(skip)]
#[command(next_help_heading = "Reading a table (all detected, unless the file is ambiguous)")]
pub struct Format {
    /// The character between fields, or "tab" or "space"
    #[arg(long, value_parser = delimiter)]
    pub delimiter: Option<u8>,
    /// The decimal mark
    #[arg(long)]
    pub decimal: Option<Decimal>,
    /// The text encoding, such as windows-1250 or shift_jis
    #[arg(long)]
    pub encoding: Option<String>,
    /// Whether the first row holds the names
    #[arg(long, value_name = "yes|no", value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    pub header: Option<bool>,
    /// The lines above the header, or above the data if there is none
    #[arg(long, value_name = "N")]
    pub skip: Option<usize>,
    /// More marks for a missing value, such as -999
    #[arg(long, value_name = "A,B", value_delimiter = ',', allow_hyphen_values = true)]
    pub missing: Vec<String>,
    /// Texts such as NA that are levels, and not marks for a missing value
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    pub not_missing: Vec<String>,
    /// Read rows as data even if they sum up the others
    #[arg(long)]
    pub keep_totals: bool,
    /// The form of dates, such as %d/%m/%Y
    #[arg(long, value_name = "FORMAT")]
    pub date_format: Option<String>,
    /// The sheet of a workbook [default: the first visible one that has data]
    #[arg(long, value_name = "NAME")]
    pub sheet: Option<String>,
}

impl Format {
    /// Those of `--missing` that are numbers, which match however they are written.
    pub fn missing_numbers(&self) -> Vec<f64> {
        self.missing.iter().filter_map(|mark| mark.parse().ok()).collect()
    }
}

#[derive(Args)]
#[group(skip)]
#[command(next_help_heading = "Backend")]
pub struct Place {
    /// Where to iterate: auto never picks a software adapter; gpu accepts one, and never falls back [default: auto]
    #[arg(long)]
    pub backend: Option<BackendName>,
    /// An adapter's index, PCI bus id, or part of its name, as `devices` lists them; alone, it implies --backend gpu.
    /// Give it again for each device that is to share the rows
    #[arg(long, value_name = "NAME")]
    pub device: Vec<String>,
}

#[derive(Args)]
#[group(skip)]
#[command(next_help_heading = "Method (the defaults need no tuning)")]
pub struct Method {
    /// The relative duality gap at which a fit is optimal [default: 1e-8, or 1e-4 for reconstruct]
    #[arg(long, value_name = "T")]
    pub tol: Option<f64>,
    /// The most iterations and polish steps in one solve [default: 20000]
    #[arg(long, value_name = "N")]
    pub max_iter: Option<usize>,
    /// Stop after this many seconds, with the best fit so far
    #[arg(long, value_name = "S")]
    pub time_limit: Option<f64>,
    /// Multiply ADMM's first step size, which comes from the data
    #[arg(long, value_name = "R")]
    pub rho: Option<f64>,
    /// Over-relaxation, between 0 and 2 [default: 1.6, or 1.9 for reconstruct]
    #[arg(long, value_name = "A")]
    pub relaxation: Option<f64>,
    /// How ADMM's linear system is solved
    #[arg(long, default_value = "auto")]
    pub x_update: UpdateName,
    /// Leave out the f64 polish
    #[arg(long)]
    pub no_polish: bool,
    /// The largest GPU buffer, in bytes
    #[arg(long, value_name = "N")]
    pub max_buffer_bytes: Option<u64>,
    /// The most GPU memory to use, in bytes; the rest is streamed [default: from the device's memory]
    #[arg(long, value_name = "N")]
    pub device_memory: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum BackendName {
    Auto,
    Gpu,
    Cpu,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum UpdateName {
    Auto,
    Factor,
    Cg,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Decimal {
    #[value(alias = ".")]
    Point,
    #[value(alias = ",")]
    Comma,
}

fn delimiter(text: &str) -> Result<u8, String> {
    match (text, text.as_bytes()) {
        ("tab" | "\\t", _) => Ok(b'\t'),
        ("space", _) => Ok(b' '),
        (_, &[byte]) => Ok(byte),
        _ => Err("one character, \"tab\" or \"space\" is expected".into()),
    }
}
