//! The exact prox of total variation on a graph:
//!
//! minimise Σⱼ (massⱼ·xⱼ²/2 − linearⱼ·xⱼ) + Σₑ capacityₑ·|x[to] − x[from]|

mod chain;
mod flow;
mod levels;

pub(crate) use chain::steps;
pub(crate) use levels::{Kink, Levels, levels};

use crate::problem::Graph;
use crate::watch::{Stoppable, Watch};

pub(crate) struct Prox {
    pub x: Vec<f64>,
    /// The multiplier of each edge's difference, at most its capacity in size.
    pub flows: Vec<f64>,
}

/// A node without mass must have no linear term. It takes the value of a neighbour.
pub(crate) fn prox(
    graph: &Graph,
    mass: &[f64],
    linear: &[f64],
    capacity: &[f64],
    watch: &Watch,
) -> Stoppable<Prox> {
    if graph.is_chain && mass.iter().any(|&mass| mass > 0.0) {
        return Ok(chain::prox(mass, linear, capacity));
    }
    flow::prox(graph, mass, linear, capacity, watch)
}
