//! Huber's loss with an estimated scale: a root of F(s) = s, where F(s) is the scale of the residuals of the fit with δ = k·s.
//!
//! `search.rs` has the one loop. It asks for its fits through a trait, which `host.rs` implements for a matrix at hand,
//! `on_rows.rs` for rows that are only read by passes, and `target.rs` for one of many targets.

mod estimator;
mod host;
mod on_rows;
mod search;
mod secant;
mod target;

pub(super) use estimator::Estimator;
pub(super) use host::estimate;
pub(super) use on_rows::{ScaleStart, estimate_on_rows};
#[cfg(feature = "gpu")]
pub(super) use target::DeviceSearch;
pub(super) use target::estimate_for_target;
