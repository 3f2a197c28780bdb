//! The proofs, which alone decide whether an answer is optimal.
//!
//! For any dual point y with Σ Kᵀy = 0 over the data, F and the penalty, the objective at x exceeds the optimum by at
//! most the sum of the Fenchel–Young terms g(t) + g*(y) − yᵀt. Each is nonnegative, so the sum does not cancel.
//!
//! | file | has |
//! |---|---|
//! | `proof.rs` | [`Proof`], which only this module can make, and [`status`], the gate |
//! | `gap.rs` | that sum, for any problem, from an [`Evaluation`] in double-double |
//! | `rescaling.rs`, `curvature.rs`, `vertex.rs`, `steps.rs` | cheaper ways to a feasible y, from a pass in f64 |
//! | `image.rs` | the same sum for an image, whose operators have no entries |
//! | `on_rows/` | the proofs that need only the sums of a pass |
//! | `targets/` | the proof for each of many small fits on one design |
//! | `joint.rs`, `infeasible.rs` | what follows from one of those for a joint scale, and for constraints that cannot be met |
//! | `allowance.rs` | every allowance for rounding |
//!
//! This module trusts nothing. It is given the caller's objective, the coefficients that will be returned, and a
//! dual point, and computes every product itself, in double-double or with a bound on its error. It imports
//! only `problem`, `matrix`, `operator`, `rows`, and Cholesky's factor.

mod allowance;
mod anchor;
mod centred;
mod claim;
mod curvature;
mod evaluation;
mod gap;
mod image;
mod infeasible;
mod joint;
mod on_rows;
mod proof;
mod prover;
mod rescaling;
mod span;
mod steps;
pub(crate) mod targets;
#[cfg(test)]
mod tests;
mod vertex;
mod violation;

pub(crate) use allowance::{ROUNDING, loss_error, residual_rounding};
pub(crate) use anchor::SAFE_EIGENVALUE;
pub(crate) use claim::Claim;
pub(crate) use evaluation::Evaluation;
pub(crate) use image::{ImageProof, gross_residual, largest_gauge, prove_image};
pub(crate) use on_rows::{AtScale, AveragedRows, Obstacle, QuadraticModel, Solved, band_loss};
#[cfg(feature = "gpu")]
pub(crate) use on_rows::{Screen, StandIn};
pub(crate) use proof::{Proof, status};
pub(crate) use prover::Prover;
pub(crate) use rescaling::applies as can_rescale;
pub(crate) use steps::prove_steps;
pub(crate) use vertex::{Verdict, VertexProver};
