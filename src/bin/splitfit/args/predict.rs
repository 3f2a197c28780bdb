//! The options of `predict`.

use std::path::PathBuf;

use clap::{Args, ValueEnum};

use super::common::Format;

#[derive(Args)]
#[group(skip)]
pub struct Predict {
    /// A file written by --save
    pub model: PathBuf,
    /// A table with the model's columns, or a matrix; - for standard input
    pub data: PathBuf,
    /// A column to copy beside the predictions; with a matrix, a file of IDs
    #[arg(long, value_name = "COLUMN")]
    pub id: Option<String>,
    /// For a model with an offset: its column, if that has another name now; with a matrix, a file
    #[arg(long, value_name = "COLUMN")]
    pub offset: Option<String>,
    /// The same for a model with an exposure
    #[arg(long, value_name = "COLUMN", conflicts_with = "offset")]
    pub exposure: Option<String>,
    /// Add the ends of a 95% interval, for a model with standard errors
    #[arg(long, value_name = "KIND", num_args = 0..=1, default_missing_value = "confidence")]
    pub interval: Option<IntervalName>,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum IntervalName {
    /// For the value that is predicted
    Confidence,
    /// For a new observation, under least squares
    Prediction,
}
