//! Robust and sparse regression on any GPU, with every answer certified in f64.
//!
//! State a [`Problem`], hand it to a [`Solver`], and read the [`Fit`]:
//!
//! ```
//! use splitfit::nalgebra::{DMatrix, DVector};
//! use splitfit::{Problem, Settings, Solver, Status};
//!
//! let a = DMatrix::from_row_slice(5, 1, &[0.0, 1.0, 2.0, 3.0, 4.0]);
//! let b = DVector::from_row_slice(&[1.0, 3.0, 5.0, 70.0, 9.0]);
//! let problem = Problem::lad(&a, &b)?.with_intercept(true)?;
//! let fit = Solver::auto().solve(&problem, &Settings::default())?;
//!
//! assert_eq!(fit.status, Status::Optimal);
//! assert!((fit.coefficients[0] - 2.0).abs() < 1e-9 && (fit.intercept - 1.0).abs() < 1e-9);
//! # Ok::<(), splitfit::Error>(())
//! ```
//!
//! - A [`Problem`] is a [`Loss`] and a penalty over a [`Matrix`], which borrows dense or sparse data.
//! - A [`Solver`] runs ADMM in f32, on the CPU or on your `wgpu::Device`. The host then polishes the result and
//!   computes its duality gap in f64. [`Status::Optimal`] means that this gap is within the tolerance.
//! - [`Solver::prepare`] keeps a matrix and its factor for many solves. [`Solver::path`] and
//!   [`Solver::cross_validate`] are for when lambda is unknown, and [`Loss::ScaledHuber`] for when delta is.
//! - [`Solver::solve_targets`] fits one design to very many responses, each with its own certificate.
//! - [`Solver::upload`] makes a [`Dataset`], which stays on the GPU: its fits survey, iterate and certify there.
//! - [`imaging`] has operators without entries, and total variation for images.
//! - [`Solver::gpus`] shares the rows among devices, and [`shards`] among machines.
//! - Bad input and device failure are an [`Error`]. Running out of iterations or time is a [`Status`].
//!
//! The features `gpu` and `cli` are on by default. A library user needs only `gpu`, and without that this is a CPU crate that does not depend on wgpu.

mod backend;
mod certificate;
mod cost;
mod error;
mod fit;
mod host;
mod linear;
mod matrix;
mod model;
mod operator;
mod problem;
mod rows;
mod settings;
mod solver;
mod watch;
mod work;

#[cfg(feature = "gpu")]
pub use backend::gpu::{Adapter, adapters};
pub use backend::probe::Measurement;
pub use error::{Error, Result};
pub use fit::{Fit, Iterate, Status};
pub use matrix::{Indices, Matrix, Values};
pub use model::{
    Bootstrap, CrossValidation, CrossValidations, Dataset, Draws, Fits, Folds, Grid, Prepared, Solver, shards,
};
pub use problem::targets::Targets;
pub use problem::{Design, Loss, Problem, Scale};
pub use settings::{Callback, Covariance, Progress, Settings, XUpdate};
#[cfg(feature = "gpu")]
pub use wgpu;
pub use work::{Stages, Work};
pub use {nalgebra, nalgebra_sparse};

/// Images without a matrix: denoising, deblurring, inpainting, CT and MRI.
///
/// State a [`Reconstruction`](imaging::Reconstruction) with an [`Operator`](imaging::Operator), and hand it to [`Solver::reconstruct`].
pub mod imaging {
    pub use crate::operator::{Boundary, Direction, Fan, LinearMap, MOST_VALUES, Operator};
    pub use crate::problem::image::{Penalty, Reconstruction};
}

/// Runs the README's Rust as a test.
#[cfg(all(doctest, feature = "gpu"))]
#[doc = include_str!("../README.md")]
struct Readme;
