//! The proof for one of many targets, under a smooth loss and a penalty that takes each coefficient alone.
//!
//! Let y be the loss's slopes at x, and l what the penalty's subgradient leaves of Aᵀy. The loss lies above its tangent,
//! so the objective exceeds the optimum by at most Σ lⱼ·|xⱼ − xⱼ*|. A penalty or a bound limits each such distance, since
//! the optimum's penalty is no more than the objective here.
//!
//! Where nothing limits it, or too loosely, y first moves until l is 0 in some columns S. If the loss has the curvature μ
//! there, that move has the norm D = ‖l_S‖/√μ. It costs a multiple of D², and adds at most D times its norm to any other lⱼ.
//!
//! A pass, on the host (`pass.rs`) or on a device, gives only [`Sums`] and a short list of columns. `prover.rs` does the rest.

mod curvature;
mod pass;
mod prover;
mod sums;
#[cfg(test)]
mod tests;

pub(crate) use pass::TargetPass;
#[cfg(feature = "gpu")]
pub(crate) use prover::{Evidence, Scratch};
pub(crate) use prover::{TargetObjective, TargetProver};
#[cfg(feature = "gpu")]
pub(crate) use sums::{RowSums, Sums};
