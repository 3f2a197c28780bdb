//! The fitting commands.

use std::path::PathBuf;

use clap::Subcommand;

use super::common::Common;
use super::objective::{
    Features, Huber, Neighbours, NoBootstrap, Offset, Penalised, Regression, Unpenalised, Weights, tau,
};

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
    #[command(
        after_help = "Examples:\n  splitfit least-squares data.csv --target y --features a,b\n  splitfit least-squares mixture.csv --target y --no-intercept --bounds 0,1"
    )]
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
    /// Logistic regression of a target with two labels, or of shares with their trials as weights
    #[command(after_help = "Example:\n  splitfit logistic patients.csv --target recovered")]
    Logistic {
        #[command(flatten)]
        offset: Offset,
        #[command(flatten)]
        unpenalised: Unpenalised,
    },
    /// Poisson regression of counts
    #[command(after_help = "Example:\n  splitfit poisson claims.csv --target claims --exposure years")]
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
        /// One label for each row of F; the penalty is then lambda·Σ √size·‖Fx of a group‖₂
        #[arg(long, value_name = "FILE")]
        groups: Option<PathBuf>,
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
