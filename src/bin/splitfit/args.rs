//! The command line. Each command has only the options that apply to it.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueEnum};

const EXAMPLES: &str = "\
Examples:
  splitfit huber stackloss.csv --target stack.loss
  splitfit lasso data.xlsx --target price --standardize --report fit.html
  splitfit quantile data.csv --target y --tau 0.9 --save model.json
  splitfit predict model.json new.csv
  splitfit quantile data.csv --target y --tau 0.1,0.5,0.9 --bootstrap 200
  splitfit trend series.csv --target flow --position date --order 1
  splitfit basis-pursuit a.npy --response b.npy --backend gpu --json

Exit codes: 0 optimal; 1 no certificate, or infeasible; 2 bad input or usage; 3 device failure.";

/// Robust and sparse regression on any GPU, with every answer certified.
#[derive(Parser)]
#[command(name = "splitfit", version, after_help = EXAMPLES, arg_required_else_help = true)]
#[command(mut_subcommands = |command| command.allow_negative_numbers(true))]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    #[command(flatten)]
    Fit(Box<Model>),
    /// Apply a saved model to new rows, and write one CSV row for each: a value, a probability or a mean count
    #[command(after_help = "Example:\n  splitfit predict model.json new.csv > predictions.csv")]
    Predict {
        /// A file written by --save
        model: PathBuf,
        /// A table with the model's columns, or a matrix; - for standard input
        data: PathBuf,
        /// A column to copy beside the predictions; with a matrix, a file of IDs
        #[arg(long, value_name = "COLUMN")]
        id: Option<String>,
        /// For a model with an offset: its column, if that has another name now; with a matrix, a file
        #[arg(long, value_name = "COLUMN")]
        offset: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Run three classic experiments against their known truth; needs no files
    Demo {
        #[command(flatten)]
        place: Place,
        /// Print the results as JSON
        #[arg(long)]
        json: bool,
        /// Write a page of plots
        #[arg(long, value_name = "FILE.html")]
        report: Option<PathBuf>,
    },
    /// List the GPU adapters, best first
    Devices {
        /// Print the list as JSON
        #[arg(long)]
        json: bool,
    },
    /// Time the same problems on the CPU backend and on each adapter, and check each adapter's answers
    Bench(Bench),
    /// Print a completion script for a shell
    #[command(
        after_help = "Example:\n  splitfit completions bash > ~/.local/share/bash-completion/completions/splitfit"
    )]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(Subcommand)]
pub enum Model {
    /// Robust regression: squared loss for small residuals, absolute loss for large ones
    #[command(
        after_help = "Examples:\n  splitfit huber stackloss.csv --target stack.loss\n  splitfit huber a.npy --response b.npy --delta 2"
    )]
    Huber {
        #[command(flatten)]
        huber: Huber,
        #[command(flatten)]
        unpenalised: Unpenalised,
    },
    /// Least absolute deviations: median regression
    #[command(after_help = "Example:\n  splitfit lad data.csv --target y")]
    Lad(Unpenalised),
    /// Ordinary least squares, or ridge regression
    #[command(after_help = "Example:\n  splitfit least-squares data.csv --target y --features a,b")]
    LeastSquares(Unpenalised),
    /// Regression for one or several quantiles of the response
    #[command(
        after_help = "Examples:\n  splitfit quantile data.csv --target y --tau 0.9\n  splitfit quantile data.csv --target y --tau 0.1,0.5,0.9 --bootstrap 200 --cluster school"
    )]
    Quantile {
        /// The quantile, strictly between 0 and 1; or several, such as 0.1,0.5,0.9
        #[arg(long, value_delimiter = ',', value_parser = tau, default_value = "0.5")]
        tau: Vec<f64>,
        #[command(flatten)]
        unpenalised: Unpenalised,
    },
    /// Logistic regression of a target with two labels
    #[command(after_help = "Example:\n  splitfit logistic patients.csv --target recovered")]
    Logistic {
        #[command(flatten)]
        offset: Offset,
        #[command(flatten)]
        unpenalised: Unpenalised,
    },
    /// Poisson regression of counts
    #[command(after_help = "Example:\n  splitfit poisson claims.csv --target claims --offset log_years")]
    Poisson {
        #[command(flatten)]
        offset: Offset,
        #[command(flatten)]
        unpenalised: Unpenalised,
    },
    /// Sparse regression: a penalty of lambda·Σ|x|
    #[command(
        after_help = "Examples:\n  splitfit lasso data.csv --target y --standardize\n  splitfit lasso a.npz --response b.npy --lambda 2 --loss huber --delta 1"
    )]
    Lasso {
        #[command(flatten)]
        penalised: Penalised,
        /// One factor for each coefficient's penalty; 0 frees it, inf removes it
        #[arg(long, value_name = "FILE")]
        penalty_weights: Option<PathBuf>,
        /// One label for each coefficient, for the group lasso
        #[arg(long, value_name = "FILE")]
        groups: Option<PathBuf>,
        /// Keep the coefficients at or above 0
        #[arg(long)]
        nonnegative: bool,
        #[command(flatten)]
        regression: Regression,
    },
    /// Variable fusion: a penalty on the differences of neighbouring coefficients
    #[command(after_help = "Example:\n  splitfit fusion spectra.csv --target octane --lambda 0.5")]
    Fusion {
        #[command(flatten)]
        neighbours: Neighbours,
        #[command(flatten)]
        penalised: Penalised,
        #[command(flatten)]
        regression: Regression,
    },
    /// The lasso and variable fusion together
    #[command(
        after_help = "Example:\n  splitfit fused-lasso spectra.csv --target octane --lambda 0.02 --fusion 0.1"
    )]
    FusedLasso {
        #[command(flatten)]
        penalised: Penalised,
        /// The weight of the differences
        #[arg(long)]
        fusion: f64,
        #[command(flatten)]
        neighbours: Neighbours,
        #[command(flatten)]
        regression: Regression,
    },
    /// A penalty of lambda·Σ|Fx|, for any matrix F
    #[command(
        after_help = "Example:\n  splitfit generalized-lasso a.npy --response b.npy --operator f.mtx --lambda 1"
    )]
    GeneralizedLasso {
        #[command(flatten)]
        penalised: Penalised,
        /// The matrix F, dense or sparse, with one column for each coefficient
        #[arg(long, value_name = "FILE")]
        operator: PathBuf,
        #[command(flatten)]
        regression: Regression,
    },
    /// Trend filtering: a piecewise polynomial through a series
    #[command(
        after_help = "Examples:\n  splitfit trend nile.csv --target flow --order 0 --lambda 1000\n  splitfit trend series.npy\n  splitfit trend image.npy --order 0 --grid 512,512 --lambda 0.2"
    )]
    Trend {
        #[command(flatten)]
        penalised: Penalised,
        /// The degree of the pieces, from 0 to 3
        #[arg(long, default_value_t = 1)]
        order: usize,
        /// The column of positions: numbers, or dates, which count in days [default: the row number]
        #[arg(long, value_name = "COLUMN")]
        position: Option<String>,
        #[command(flatten)]
        neighbours: Neighbours,
        #[command(flatten)]
        weights: Weights,
        #[command(flatten)]
        common: Common,
    },
    /// The x of least Σ|x| that satisfies Ax = b
    #[command(after_help = "Example:\n  splitfit basis-pursuit a.npy --response b.npy --sigma 0.1")]
    BasisPursuit {
        /// Allow a residual of this length
        #[arg(long, default_value_t = 0.0)]
        sigma: f64,
        #[command(flatten)]
        features: Features,
        /// Accepted for uniformity: basis pursuit has no intercept
        #[arg(long, hide = true)]
        no_intercept: bool,
        #[command(flatten)]
        no_bootstrap: NoBootstrap,
        #[command(flatten)]
        common: Common,
    },
}

#[derive(Args)]
#[group(skip)]
pub struct Neighbours {
    /// The coefficients are the cells of an image or a volume, row by row, and each is a neighbour of those beside it
    #[arg(long, value_name = "H,W[,D]", value_delimiter = ',', conflicts_with = "graph")]
    pub grid: Vec<usize>,
    /// The pairs of neighbours, one a line: two numbers from 0, or two names of features
    #[arg(long, value_name = "FILE")]
    pub graph: Option<PathBuf>,
}

#[derive(Args)]
#[group(skip)]
pub struct Huber {
    /// The residual at which Huber's loss turns linear [default: K times an estimated scale]
    #[arg(long, conflicts_with_all = ["scale", "k"])]
    pub delta: Option<f64>,
    /// How to estimate the scale [default: mad]
    #[arg(long)]
    pub scale: Option<ScaleName>,
    /// Delta as a multiple of the scale [default: 1.345]
    #[arg(long)]
    pub k: Option<f64>,
}

#[derive(Args)]
#[group(skip)]
pub struct Penalised {
    /// The weight of the penalty [default: chosen by cross-validation]
    #[arg(long, conflicts_with_all = ["cv", "one_se", "seed"])]
    pub lambda: Option<f64>,
    /// Fit this many values of lambda, down to --lambda if that is given [default: 100, or 30 for a trend]
    #[arg(long, value_name = "N")]
    pub path: Option<usize>,
    /// Choose lambda by cross-validation with this many folds [default: 5]
    #[arg(long, value_name = "K")]
    pub cv: Option<usize>,
    /// Choose the largest lambda within one standard error of the best
    #[arg(long)]
    pub one_se: bool,
    /// Fit the path only, and report its last fit
    #[arg(long, requires = "path", conflicts_with_all = ["cv", "one_se", "seed"])]
    pub no_cv: bool,
    /// The seed of the random folds [default: 0]
    #[arg(long)]
    pub seed: Option<u64>,
    /// The loss
    #[arg(long, default_value = "squared")]
    pub loss: LossName,
    #[command(flatten)]
    pub huber: Huber,
    /// The quantile, for --loss quantile; with --lambda, there may be several, such as 0.1,0.5,0.9 [default: 0.5]
    #[arg(long, value_delimiter = ',', value_parser = tau)]
    pub tau: Vec<f64>,
    #[command(flatten)]
    pub offset: Offset,
    #[command(flatten)]
    no_bootstrap: NoBootstrap,
}

#[derive(Args)]
#[group(skip)]
pub struct Offset {
    /// A column to add to a logistic or Poisson fit's linear predictor, such as log exposure; with a matrix, a file
    #[arg(long, value_name = "COLUMN")]
    pub offset: Option<String>,
}

// Options that exist only to say why they do not apply.
#[derive(Args)]
#[group(skip)]
pub struct NoBootstrap {
    #[arg(long, hide = true, value_name = "N", value_parser = only_unpenalised)]
    bootstrap: Option<String>,
    #[arg(long, hide = true, value_name = "COLUMN", value_parser = only_unpenalised)]
    cluster: Option<String>,
}

#[derive(Args)]
#[group(skip)]
pub struct Unpenalised {
    #[command(flatten)]
    pub regression: Regression,
    #[command(flatten)]
    pub inference: Inference,
}

#[derive(Args)]
#[group(skip)]
#[command(next_help_heading = "Standard errors")]
pub struct Inference {
    /// Take standard errors and 95% intervals from this many fits with random weights
    #[arg(long, value_name = "N")]
    pub bootstrap: Option<usize>,
    /// Allow for rows whose noise differs in size (HC1)
    #[arg(long, conflicts_with = "bootstrap")]
    pub robust: bool,
    /// Allow for noise that is shared by rows with the same label in this column; with a matrix, a file of labels
    #[arg(long, value_name = "COLUMN")]
    pub cluster: Option<String>,
    /// The seed of the random weights [default: 0]
    #[arg(long, requires = "bootstrap")]
    pub seed: Option<u64>,
    /// Compute the formula's standard errors even where they take longer than the fit
    #[arg(long, conflicts_with = "bootstrap")]
    pub std_errors: bool,
}

#[derive(Args)]
#[group(skip)]
pub struct Regression {
    #[command(flatten)]
    pub features: Features,
    #[command(flatten)]
    pub weights: Weights,
    /// Fit no intercept
    #[arg(long)]
    pub no_intercept: bool,
    #[command(flatten)]
    pub common: Common,
}

#[derive(Args)]
#[group(skip)]
pub struct Features {
    /// The columns to use, in this order [default: all others]
    #[arg(long = "features", value_name = "A,B", value_delimiter = ',')]
    pub names: Vec<String>,
    /// Columns to leave out
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    pub exclude: Vec<String>,
    /// Columns to treat as categories although they hold numbers
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    pub categorical: Vec<String>,
    /// Penalise as if every column had unit deviation; coefficients stay in the data's units
    #[arg(long)]
    pub standardize: bool,
}

impl Features {
    /// The columns that any of these options names.
    pub fn named(&self) -> impl Iterator<Item = &str> {
        self.names.iter().chain(&self.exclude).chain(&self.categorical).map(String::as_str)
    }
}

#[derive(Args)]
#[group(skip)]
pub struct Weights {
    /// The column of row weights; with a matrix, a file of them
    #[arg(long = "weights", value_name = "COLUMN")]
    pub column: Option<String>,
    /// Add (ridge/2)·Σx² to the objective
    #[arg(long, default_value_t = 0.0)]
    pub ridge: f64,
}

#[derive(Args)]
#[group(skip)]
pub struct Common {
    /// A table (CSV, text, .xlsx, Parquet, Arrow) or a matrix (.npy, .npz, .mtx, LIBSVM), perhaps compressed; - for standard input
    pub data: PathBuf,
    /// The column to predict, by name or by number from 1
    #[arg(long, value_name = "COLUMN", conflicts_with = "response")]
    pub target: Option<String>,
    /// A file with one response for each row
    #[arg(long, value_name = "FILE")]
    pub response: Option<PathBuf>,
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
    /// Write each row's fitted value, residual and any Huber weight as CSV
    #[arg(long, value_name = "FILE.csv", help_heading = "Output")]
    pub fitted: Option<PathBuf>,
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
    /// The form of dates, such as %d/%m/%Y
    #[arg(long, value_name = "FORMAT")]
    pub date_format: Option<String>,
    /// The sheet of a workbook [default: the first visible one that has data]
    #[arg(long, value_name = "NAME")]
    pub sheet: Option<String>,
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
pub struct Bench {
    #[command(flatten)]
    pub place: Place,
    /// Multiply the size of the problems [default: 1, or 0.05 if the only adapters are software]
    #[arg(long)]
    pub size: Option<f64>,
    /// Run only these workloads; "kernels" is the bandwidth table, and "ceiling" the most that any GPU could gain. The
    /// whole fits that fill a large card run only when named: large-huber, large-lasso, large-pursuit, large-tomography,
    /// large-bootstrap
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    pub only: Vec<String>,
    /// Write the data of each large fit to a folder in this one, for other solvers to be timed on
    #[arg(long, value_name = "FOLDER")]
    pub save_data: Option<PathBuf>,
    /// Print the results as JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
#[group(skip)]
#[command(next_help_heading = "Method (the defaults need no tuning)")]
pub struct Method {
    /// The relative duality gap at which a fit is optimal [default: 1e-8]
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
    /// Over-relaxation, between 0 and 2 [default: 1.6]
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
pub enum LossName {
    Squared,
    Huber,
    Absolute,
    Quantile,
    Logistic,
    Poisson,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum ScaleName {
    /// The median absolute residual, as in statsmodels' RLM
    Mad,
    /// Minimised with the coefficients, as in scikit-learn's HuberRegressor
    Joint,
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

fn tau(text: &str) -> Result<f64, String> {
    let inside = text.trim().parse().ok().filter(|&tau| tau > 0.0 && tau < 1.0);
    inside.ok_or("each tau must be a number strictly between 0 and 1, as in 0.9 or 0.1,0.5,0.9".into())
}

fn only_unpenalised(_: &str) -> Result<String, String> {
    Err("standard errors and the bootstrap are not valid under a penalty; they apply to huber, lad, least-squares, quantile, logistic and poisson"
        .into())
}

fn delimiter(text: &str) -> Result<u8, String> {
    match (text, text.as_bytes()) {
        ("tab" | "\\t", _) => Ok(b'\t'),
        ("space", _) => Ok(b' '),
        (_, &[byte]) => Ok(byte),
        _ => Err("one character, \"tab\" or \"space\" is expected".into()),
    }
}
