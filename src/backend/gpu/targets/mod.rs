//! The descent for a block of many targets on a device. Every dispatch serves all that are still open.
//!
//! | step | kernels | in |
//! |---|---|---|
//! | [`load`](TargetKernels::load) | `targets_tally` | integers |
//! | [`pass`](TargetKernels::pass) | `targets_residuals`, `targets_sums`, `targets_products`, `targets_report`, and `targets_median` for a MAD scale | integers |
//! | [`descend`](TargetKernels::descend) | `targets_descend`, and then `targets_advance` | f32, for a step from x; which stays in f64 |
//!
//! A pass leaves a [`Report`], from which the host makes each proof; and the model for the next descent.

mod design;
mod kernels;
mod layout;
mod report;

pub(crate) use kernels::{TargetKernels, TargetRequest};
pub(crate) use layout::TargetLayout;
pub(crate) use report::{Report, Scatter, Summary};
