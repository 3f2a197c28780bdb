//! ADMM from the host's side. The loop is [`Admm::converge`], and one iteration is written out in [`crate::backend`].

mod cost;
mod ensemble;
mod goal;
mod held_gram;
mod iteration;
mod least_squares;
mod member;
mod metric;
mod rho;
mod setup;
mod splitting;
mod subgradient;
mod variant;

pub(crate) use cost::AdmmCosts;
pub(super) use cost::{Workload, cheapest_for_shape, cheapest_variant};
pub(super) use ensemble::Ensemble;
pub(crate) use goal::Purpose;
pub(super) use goal::{Goal, Outcome};
pub(super) use held_gram::rescaled_gram;
pub(super) use iteration::Admm;
pub(crate) use member::Common;
pub(crate) use member::Member;
pub(crate) use metric::Gram;
pub(super) use splitting::StepCentre;
#[cfg(test)]
pub(super) use variant::Split;
pub(super) use variant::{Update, Variant};
