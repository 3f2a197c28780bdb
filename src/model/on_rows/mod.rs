//! Fits and paths for a problem whose data is behind [`Rows`](crate::rows::Rows): where each starts, and which share their passes.

mod fits;
mod host_solver;
mod start;
#[cfg(test)]
mod tests;

pub(super) use fits::RowProblem;
#[cfg(any(test, feature = "gpu"))]
pub(crate) use host_solver::HostSolver;
