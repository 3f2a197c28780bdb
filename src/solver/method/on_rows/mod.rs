//! Methods that read the data only by the passes of [`Rows`](crate::rows::Rows), and hold no vector over the rows.
//!
//! `newton.rs` is for a smooth loss, `band.rs` for one with a kink, and `averaging.rs` for a Huber fit that lacks only its
//! proof. Each reduces the rows to a small problem on the host, which it hands to a [`SmallSolver`].

pub(in crate::solver) mod averaging;
pub(in crate::solver) mod band;
mod iterate;
pub(in crate::solver) mod newton;
mod plan;
mod solver;

pub(crate) use band::BAND_REACH;
pub(crate) use iterate::{NewtonIterate, NewtonTarget};
pub(crate) use plan::{RowBatch, RowFacts, RowMethod, RowPlan};
pub(crate) use solver::{RowFit, RowSolver, SmallSolver};
