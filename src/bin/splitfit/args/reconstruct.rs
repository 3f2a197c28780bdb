//! The options of `reconstruct`.

use std::path::PathBuf;

use clap::{Args, ValueEnum};

use super::bounds::Bounds;
use super::common::{Method, Place};

pub const EXAMPLES: &str = "\
Examples:
  splitfit reconstruct noisy.png --output clean.png
  splitfit reconstruct blurred.tiff --kernel psf.npy --output sharp.tiff --report sharp.html
  splitfit reconstruct scratched.png --weights intact.png --output whole.png
  splitfit reconstruct sinogram.npy --sinogram 180 --nonnegative --output slice.npy
  splitfit reconstruct samples.npy --k-space --output scan.png";

#[derive(Args)]
#[group(skip)]
pub struct Reconstruct {
    /// A PNG or a TIFF, whose white is 1; or a .npy array of up to three dimensions, in which NaN is a missing pixel
    pub image: PathBuf,
    /// Write the result, as .png, .tiff or .npy
    #[arg(long, short, visible_alias = "fitted", value_name = "FILE")]
    pub output: Option<PathBuf>,
    #[command(flatten)]
    pub acquisition: Acquisition,
    /// The strength of the penalty [default: from the level of the noise]
    #[arg(long, value_name = "L", help_heading = "Objective")]
    pub lambda: Option<f64>,
    /// The standard deviation of the noise [default: estimated]
    #[arg(long, value_name = "S", conflicts_with = "lambda", help_heading = "Objective")]
    pub noise: Option<f64>,
    /// Total variation, its anisotropic kind, the sizes of the pixels, or those of a wavelet's coefficients
    #[arg(long, default_value = "tv", help_heading = "Objective")]
    pub penalty: PenaltyName,
    #[arg(long, default_value = "squared", help_heading = "Objective")]
    pub loss: ImageLossName,
    /// Where Huber's loss turns linear, in the image's units
    #[arg(long, value_name = "D", required_if_eq("loss", "huber"), help_heading = "Objective")]
    pub delta: Option<f64>,
    /// The quantile [default: 0.5]
    #[arg(long, value_name = "T", help_heading = "Objective")]
    pub tau: Option<f64>,
    #[command(flatten)]
    pub bounds: Bounds,
    #[command(flatten)]
    pub place: Place,
    #[command(flatten)]
    pub method: Method,
    /// The bits in a channel of a PNG or a TIFF [default: the input's, or 16]
    #[arg(long, value_parser = ["8", "16"], help_heading = "Output")]
    pub depth: Option<String>,
    /// Print the result as one JSON object, which has the pixels unless --output does
    #[arg(long, help_heading = "Output")]
    pub json: bool,
    /// Write a self-contained page with the image before and after
    #[arg(long, value_name = "FILE.html", help_heading = "Output")]
    pub report: Option<PathBuf>,
}

#[derive(Args)]
#[group(skip)]
#[command(next_help_heading = "How the data came about (by default it is the image, with noise)")]
pub struct Acquisition {
    /// It was blurred by this kernel: a .npy array as it is, or a picture, which is scaled to sum to 1
    #[arg(long, value_name = "FILE", group = "operator")]
    pub kernel: Option<PathBuf>,
    /// It was blurred by a Gaussian of this standard deviation, in pixels
    #[arg(long, value_name = "S", group = "operator")]
    pub gaussian: Option<f64>,
    /// What the blur took from beyond the edges [default: valid, which assumes nothing]
    #[arg(long)]
    pub boundary: Option<BoundaryName>,
    /// Its rows are the views of a parallel beam, evenly over so many degrees
    #[arg(long, value_name = "DEGREES", group = "operator")]
    pub sinogram: Option<f64>,
    /// The side of the slice [default: the number of detectors]
    #[arg(long, value_name = "N", requires = "sinogram")]
    pub side: Option<usize>,
    /// It is the unitary Fourier transform, with frequency 0 first, and with 0 or NaN where there is no sample
    #[arg(long, group = "operator")]
    pub k_space: bool,
    /// A picture or an array with a weight for each pixel of the data; 0 hides one
    #[arg(long, visible_alias = "mask", value_name = "FILE")]
    pub weights: Option<PathBuf>,
    /// An array's last axis is a side of a volume, though it has the length of a colour's 3 or 4 channels
    #[arg(long)]
    pub volume: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum BoundaryName {
    Valid,
    Periodic,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum PenaltyName {
    Tv,
    Anisotropic,
    L1,
    Haar,
    Db2,
    Db3,
    Db4,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum ImageLossName {
    Squared,
    Huber,
    Absolute,
    Quantile,
}
