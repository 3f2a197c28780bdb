//! ADMM from the host's side. The iteration itself is written out in [`crate::backend`].

mod iteration;
mod method;
mod metric;
mod rho;
mod setup;
mod splitting;

pub(super) use iteration::{Admm, Goal};
pub(super) use method::{Method, Split, Update};
pub(super) use metric::Gram;
