//! Solves a [`Form`]. Each [method] proposes plans, the [planner] sorts them, and the [driver] follows them.

mod admm;
mod batch;
mod components;
mod driver;
mod form;
pub(crate) mod image;
mod incumbent;
mod kinks;
mod method;
mod newton;
mod null;
mod planner;
mod point;
mod reduced;
mod repair;
mod request;
mod run;
mod scaling;
mod separation;
mod session;
mod sharing;
mod state;
mod subsets;
#[cfg(test)]
mod tests;
mod variation;
mod working_set;

pub(crate) use admm::{AdmmCosts, Common, Member, Purpose};
pub(crate) use driver::drive_on_rows;
pub(crate) use form::{Block, Form, PerBlock};
pub(crate) use method::descent::{self, PathFit, follow_path};
pub(crate) use method::on_rows;
pub(crate) use planner::{plans_on_rows, spared_by_a_device};
pub(crate) use point::Point;
pub(crate) use request::{Origin, Persistence, Request, Solution};
pub(crate) use run::{PlanContext, Run};
pub(crate) use scaling::Scaling;
pub(crate) use separation::{Separation, separation};
pub(crate) use session::Session;
pub(crate) use sharing::{compresses, descends_path, ensemble_lanes, sums_in_single};
pub(crate) use state::State;
pub(crate) use variation::{Prox, prox, steps};
