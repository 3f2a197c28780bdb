//! The command line. Each command has only the options that apply to it.

mod bounds;
mod common;
mod model;
mod objective;
mod predict;
mod reconstruct;

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

pub use bounds::Interval;
pub use common::{BackendName, Common, Decimal, Format, Method, Place, UpdateName};
pub use model::Model;
pub use objective::{
    Features, Huber, Inference, LossName, Neighbours, Penalised, Regression, ScaleName, Unpenalised,
    WeightKind, Weights,
};
pub use predict::{IntervalName, Predict};
pub use reconstruct::{Acquisition, BoundaryName, ImageLossName, PenaltyName, Reconstruct};

const EXAMPLES: &str = "\
Examples:
  splitfit huber stackloss.csv --target stack.loss
  splitfit poisson claims.csv --formula 'claims ~ area * age' --exposure years
  splitfit lasso data.xlsx --target price --standardize --report fit.html
  splitfit quantile data.csv --target y --tau 0.9 --save model.json
  splitfit predict model.json new.csv
  splitfit quantile data.csv --target y --tau 0.1,0.5,0.9 --bootstrap 200
  splitfit trend series.csv --target flow --position date --order 1
  splitfit reconstruct blurred.png --gaussian 2 --output sharp.png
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
    Predict(Box<Predict>),
    /// Denoise, deblur or inpaint an image, or find it from a sinogram or from Fourier samples
    #[command(after_help = reconstruct::EXAMPLES)]
    Reconstruct(Box<Reconstruct>),
    /// Run four classic experiments against their known truth; needs no files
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

#[derive(Args)]
#[group(skip)]
pub struct Bench {
    #[command(flatten)]
    pub place: Place,
    /// Multiply the size of the problems [default: 1, or 0.05 if the only adapters are software]
    #[arg(long)]
    pub size: Option<f64>,
    /// Run only these workloads; "kernels" is the bandwidth table, and "ceiling" the most that any GPU could gain. The
    /// whole fits that fill a large card run only when named: large-huber, large-resident, large-lasso, large-pursuit,
    /// large-tomography, large-bootstrap, large-patches, large-pixels, large-deblurring, large-ct, large-mri
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    pub only: Vec<String>,
    /// Write the data of each large fit to a folder in this one, for other solvers to be timed on
    #[arg(long, value_name = "FOLDER")]
    pub save_data: Option<PathBuf>,
    /// Print the results as JSON
    #[arg(long)]
    pub json: bool,
}
