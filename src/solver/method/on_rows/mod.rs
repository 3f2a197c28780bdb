//! Methods that read the data only by the passes of [`Rows`](crate::rows::Rows), and hold no vector over the rows.
//!
//! `newton.rs` is for a smooth loss, and `band.rs` for one with a kink. Both reduce the rows to a small problem on the
//! host, which they hand to a [`SmallSolver`].

mod band;
mod iterate;
mod newton;
mod solver;

pub(crate) use band::BAND_REACH;
pub(crate) use iterate::{NewtonIterate, NewtonTarget};
pub(crate) use solver::{RowFit, RowSolver, SmallSolver};
