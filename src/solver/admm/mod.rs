//! ADMM from the host's side. The iteration itself is written out in [`crate::backend`].

mod ensemble;
mod iteration;
mod member;
mod method;
mod metric;
mod resident;
mod rho;
mod setup;
mod splitting;
mod subgradient;

pub(super) use ensemble::Ensemble;
pub(super) use iteration::{Admm, Goal};
pub(super) use member::Common;
pub(crate) use member::Member;
pub(super) use method::{Method, Split, Update};
pub(crate) use metric::Gram;
pub(super) use resident::{Reached, rescaled_gram};
