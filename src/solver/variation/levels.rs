//! Total variation under a loss with a kink, by bisection on its levels (Hochbaum 2001).
//!
//! Some solution takes only values at which the loss has a kink. Whether a node lies above one of those is a minimum cut, and all the
//! nodes that are still between the same two levels share it. The sign of a [prox](super::prox) is that cut.

use super::{Prox, prox};
use crate::problem::{Edge, Graph};
use crate::watch::{Stoppable, Watch};

/// A row's loss as a function of its node's value.
pub(crate) struct Kink {
    pub node: usize,
    pub value: f64,
    /// Below that value, and above it.
    pub slopes: [f64; 2],
}

pub(crate) struct Levels {
    pub x: Vec<f64>,
    /// As in [`Prox`].
    pub flows: Vec<f64>,
    /// That of each kink's loss, which balances them.
    pub slopes: Vec<f64>,
}

/// Adds the pull of the edges whose ends are known to differ to `linear`, and returns the flow in each of those.
fn pull_apart(graph: &Graph, capacity: &[f64], lowest: &[usize], linear: &mut [f64]) -> Vec<Option<f64>> {
    let mut flows = Vec::with_capacity(capacity.len());
    for (edge, &capacity) in graph.edges.iter().zip(capacity) {
        let (from, to) = edge.ends();
        let flow = if lowest[to] > lowest[from] { capacity } else { -capacity };
        if lowest[to] == lowest[from] {
            flows.push(None);
        } else {
            linear[to] -= flow;
            linear[from] += flow;
            flows.push(Some(flow));
        }
    }
    flows
}

fn open_capacities(capacity: &[f64], flows: &[Option<f64>]) -> Vec<f64> {
    capacity.iter().zip(flows).map(|(&capacity, flow)| if flow.is_none() { capacity } else { 0.0 }).collect()
}

/// There must be a kink.
pub(crate) fn levels(graph: &Graph, kinks: &[Kink], capacity: &[f64], watch: &Watch) -> Stoppable<Levels> {
    let mut values: Vec<f64> = kinks.iter().map(|kink| kink.value).collect();
    values.sort_unstable_by(f64::total_cmp);
    values.dedup();
    let mass = vec![1.0; graph.nodes + 1];

    // Each round finds one bit of every node's level.
    let mut lowest = vec![0; graph.nodes];
    for bit in (0..values.len().next_power_of_two().ilog2()).rev() {
        let level = |node: usize| values.get(lowest[node] + (1 << bit));
        let mut linear = vec![0.0; graph.nodes];
        for kink in kinks {
            linear[kink.node] -=
                kink.slopes[usize::from(level(kink.node).is_none_or(|&level| kink.value < level))];
        }
        let open = open_capacities(capacity, &pull_apart(graph, capacity, &lowest, &mut linear));
        let side = prox(graph, &mass[1..], &linear, &open, watch)?.x;
        let rises: Vec<bool> =
            (0..graph.nodes).map(|node| side[node] > 0.0 && level(node).is_some()).collect();
        for (lowest, rises) in lowest.iter_mut().zip(rises) {
            *lowest += usize::from(rises) << bit;
        }
    }
    let x: Vec<f64> = lowest.iter().map(|&level| values[level]).collect();

    // A row at its kink may have any slope between its two, so it is an edge to one more node, which takes up what is left.
    let mut linear = vec![0.0; graph.nodes];
    let fixed_flows = pull_apart(graph, capacity, &lowest, &mut linear);
    let mut open = open_capacities(capacity, &fixed_flows);
    let mut edges = graph.edges.clone();
    let mut slopes = Vec::with_capacity(kinks.len());
    for &Kink { node, value, slopes: [below, above] } in kinks {
        let (slope, room) = match x[node].total_cmp(&value) {
            _ if x[node] == value => (below.midpoint(above), (above - below) / 2.0),
            std::cmp::Ordering::Less => (below, 0.0),
            _ => (above, 0.0),
        };
        linear[node] -= slope;
        slopes.push(slope);
        open.push(room);
        edges.push(Edge { from: node as u32, to: graph.nodes as u32, weight: 1.0 });
    }
    linear.push(-linear.iter().sum::<f64>());
    let grounded = Graph { nodes: graph.nodes + 1, edges, is_chain: false };
    let Prox { mut flows, .. } = prox(&grounded, &mass, &linear, &open, watch)?;
    for (slope, flow) in slopes.iter_mut().zip(flows.split_off(graph.edges.len())) {
        *slope -= flow;
    }
    for (flow, fixed) in flows.iter_mut().zip(fixed_flows) {
        *flow = fixed.unwrap_or(*flow);
    }
    Ok(Levels { x, flows, slopes })
}
