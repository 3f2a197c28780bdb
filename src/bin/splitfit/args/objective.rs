//! The options that several fitting commands share: the loss, the penalty, the features and the standard errors.

use std::path::PathBuf;

use clap::{Args, ValueEnum};

use super::common::Common;
use crate::formula::Formula;

const FOLDS: usize = 5;
const PATH: usize = 100;
const TREND_PATH: usize = 30;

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
    #[arg(long, conflicts_with_all = ["cv", "one_se", "seed", "fold_by"])]
    pub lambda: Option<f64>,
    /// Fit this many values of lambda, down to --lambda if that is given [default: 100, or 30 for a trend]
    #[arg(long, value_name = "N")]
    pub path: Option<usize>,
    /// Choose lambda by cross-validation with this many folds [default: 5]
    #[arg(long, value_name = "K")]
    pub cv: Option<usize>,
    /// Keep rows with the same label in this column in one fold; with a matrix, a file of labels
    #[arg(long, value_name = "COLUMN")]
    pub fold_by: Option<String>,
    /// Choose the largest lambda within one standard error of the best
    #[arg(long)]
    pub one_se: bool,
    /// Fit the path only, and report its last fit
    #[arg(long, requires = "path", conflicts_with_all = ["cv", "one_se", "seed", "fold_by"])]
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

impl Penalised {
    pub fn path_len(&self, is_trend: bool) -> usize {
        self.path.unwrap_or(if is_trend { TREND_PATH } else { PATH })
    }

    /// For so many rows, or groups of them.
    pub fn fold_count(&self, rows: usize) -> usize {
        self.cv.unwrap_or(FOLDS.min(rows).max(2))
    }
}

#[derive(Args)]
#[group(skip)]
pub struct Offset {
    /// A column to add to a logistic or Poisson fit's linear predictor, such as log exposure; with a matrix, a file
    #[arg(long, value_name = "COLUMN")]
    pub offset: Option<String>,
    /// What each count is a rate of, such as years or people; its logarithm is the offset. With a matrix, a file
    #[arg(long, value_name = "COLUMN", conflicts_with = "offset")]
    pub exposure: Option<String>,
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
    /// What the weights mean for standard errors [default: frequency]
    #[arg(long, value_name = "KIND", requires = "column")]
    pub weight_kind: Option<WeightKind>,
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
    /// The model in R's notation, such as 'log(y) ~ a*g + I(a^2)', in place of --target and --features
    #[arg(long, value_parser = formula, conflicts_with_all = ["target", "response", "names"])]
    pub formula: Option<Formula>,
    /// The columns to use, in this order [default: all others]
    #[arg(long = "features", value_name = "A,B", value_delimiter = ',')]
    pub names: Vec<String>,
    /// Columns to leave out
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    pub exclude: Vec<String>,
    /// Columns to treat as categories although they hold numbers
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    pub categorical: Vec<String>,
    /// The level that a category's others are compared with; give it again for another column [default: the first]
    #[arg(long, value_name = "COLUMN=LEVEL", value_parser = base)]
    pub base: Vec<Base>,
    /// Penalise as if every column had unit deviation; coefficients stay in the data's units
    #[arg(long)]
    pub standardize: bool,
}

impl Features {
    /// The columns that any of these options names.
    pub fn named(&self) -> impl Iterator<Item = &str> {
        let bases = self.base.iter().map(|base| &base.column);
        let listed = self.names.iter().chain(&self.exclude).chain(&self.categorical).chain(bases);
        listed.map(String::as_str).chain(self.formula.iter().flat_map(Formula::names))
    }
}

#[derive(Clone)]
pub struct Base {
    pub column: String,
    pub level: String,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum WeightKind {
    /// A weight counts repeats of its row
    Frequency,
    /// A weight is inversely proportional to its row's variance, as in R's lm
    Precision,
    /// A weight is the inverse of its row's chance to be sampled, as Stata's pweight; it implies --robust
    Sampling,
}

fn formula(text: &str) -> Result<Formula, String> {
    Formula::parse(text).map_err(|failure| failure.to_string())
}

fn base(text: &str) -> Result<Base, String> {
    let (column, level) = text.split_once('=').ok_or("COLUMN=LEVEL is expected, as in dose=placebo")?;
    Ok(Base { column: column.trim().into(), level: level.trim().into() })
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

pub(super) fn tau(text: &str) -> Result<f64, String> {
    let inside = text.trim().parse().ok().filter(|&tau| tau > 0.0 && tau < 1.0);
    inside.ok_or("each tau must be a number strictly between 0 and 1, as in 0.9 or 0.1,0.5,0.9".into())
}

fn only_unpenalised(_: &str) -> Result<String, String> {
    Err("standard errors and the bootstrap are not valid under a penalty; they apply to huber, lad, least-squares, quantile, logistic and poisson (--fold-by keeps groups of rows in one fold)"
        .into())
}
