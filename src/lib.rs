//! splitfit

mod backend;
mod error;
mod fit;
mod host;
mod matrix;
mod model;
mod problem;
mod settings;
mod solver;
mod work;

#[cfg(feature = "gpu")]
pub use backend::gpu::{Adapter, adapters};
pub use error::{Error, Result};
pub use fit::{Fit, Iterate, Status};
pub use matrix::{Indices, Matrix, Values};
pub use model::{CrossValidation, Folds, Grid, Prepared, Solver};
pub use problem::{Loss, Problem, Scale};
pub use settings::{Callback, Progress, Settings, XUpdate};
#[cfg(feature = "gpu")]
pub use wgpu;
pub use work::{Stages, Work};
pub use {nalgebra, nalgebra_sparse};
