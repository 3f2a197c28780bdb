//! What is built on solves: the public entry points, scale estimation, paths and cross-validation.

mod answer;
mod bootstrap;
mod bounded_path;
#[cfg(feature = "gpu")]
mod buffers;
mod claims;
mod compress;
mod covariance;
mod dataset;
mod degenerate;
mod descent;
mod dispatch;
mod elastic_net;
mod fitter;
mod folds;
mod gaussian;
mod grid;
mod handover;
mod held_out;
mod image;
mod inference;
mod kernel_errors;
mod likelihood;
mod listing;
mod noise;
mod null_fit;
mod on_rows;
mod path;
mod placement;
mod polynomials;
mod prepared;
mod pursuit;
mod quantiles;
#[cfg(feature = "gpu")]
mod resident;
mod sandwich;
mod scale;
mod settling;
pub mod shards;
mod solve;
mod solver;
mod steps;
mod targets;
mod together;
mod workspace;

pub use bootstrap::{Bootstrap, Draws};
pub use dataset::Dataset;
pub use folds::{CrossValidation, Folds};
pub use grid::Grid;
#[cfg(test)]
pub(crate) use on_rows::HostSolver;
pub use prepared::Prepared;
#[cfg(all(test, feature = "gpu"))]
pub(crate) use solver::Choice;
pub use solver::Solver;
pub use targets::{CrossValidations, Fits};
