//! The methods. Each has a function `plans`, which says whether it applies and what it would cost, and a [`Method`](plan::Method),
//! which says how it runs. None knows of the planner or the driver.

pub(super) mod admm_alone;
pub(super) mod cut_pursuit;
pub(super) mod denoise;
pub(crate) mod descent;
pub(super) mod extended;
mod facts;
pub(crate) mod on_rows;
mod plan;
pub(super) mod polish;
pub(super) mod proximal_newton;
pub(super) mod quasi_newton;
pub(super) mod recovery;
pub(super) mod routing;

pub(super) use facts::Facts;
pub(super) use plan::{Plan, Rank, Rounds, Start};
