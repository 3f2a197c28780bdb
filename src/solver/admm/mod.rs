//! ADMM from the host's side. The iteration itself is written out in [`crate::backend`].

mod ensemble;
mod iteration;
mod method;
mod metric;
mod rho;
mod setup;
mod splitting;

pub(crate) use ensemble::Member;
pub(super) use ensemble::{Common, Ensemble};
pub(super) use iteration::{Admm, Goal};
pub(super) use method::{Method, Split, Update};
pub(crate) use metric::Gram;
