//! The ways to solve a problem.

pub(crate) mod on_rows;
