//! Solves a [`Form`]. `plan.rs` decides how, and `driver.rs` does it: iterate in f32, finish and certify in f64.

mod admm;
mod batch;
mod descent;
mod driver;
mod finish;
mod form;
mod incumbent;
mod kinks;
mod method;
mod null;
mod plan;
mod pricing;
mod quasi_newton;
mod repair;
mod routing;
mod run;
mod scaling;
mod schedule;
mod screen;
mod separation;
mod sharing;
mod state;
#[cfg(test)]
mod tests;
mod variation;
mod working_set;

pub(crate) use admm::Member;
pub(crate) use descent::{PathFit, follow_path};
pub(crate) use driver::{Request, Session, Solution};
pub(crate) use form::{Block, Form, PerBlock, Role};
pub(crate) use method::on_rows;
pub(crate) use plan::{Iterate, Origin, Persistence, Planner};
pub(crate) use run::Run;
pub(crate) use scaling::Scaling;
pub(crate) use schedule::Purpose;
pub(crate) use separation::{Separation, separation};
pub(crate) use state::{Point, State};
pub(crate) use variation::{Prox, prox, steps};
