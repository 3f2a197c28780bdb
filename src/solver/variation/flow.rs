//! Total variation on any graph, by minimum cuts (Hochbaum 2001; Chambolle and Darbon 2009).
//!
//! Suppose that a connected part has one value, its mean. Each node then has an excess to send along the edges. If a
//! flow can even that out, the value is right. Otherwise the minimum cut parts the nodes that lie higher from the others,
//! and each side goes on from the flow that it has. Flows are found by Goldberg and Tarjan's push and relabel.

use std::ops::Range;

use super::Prox;
use crate::cost;
use crate::host;
use crate::problem::Graph;
use crate::watch::{PIECE, Stoppable, Watch};

/// The height of a node that cannot reach a deficit.
const CUT_OFF: u32 = u32::MAX;
/// The height, or the label, of one that a search has not reached yet.
const UNSEEN: u32 = u32::MAX - 1;
/// What a visit to one arc costs.
const VISIT: f64 = 5.0 * cost::SPARSE_ENTRY;

#[derive(Clone, Copy, Default)]
struct Arc {
    head: u32,
    reverse: u32,
    /// What more it can carry.
    room: f64,
}

/// Some nodes and the edges among them, numbered anew.
#[derive(Default)]
struct Subgraph {
    nodes: Vec<u32>,
    mass: Vec<f64>,
    /// At the value `level`.
    excess: Vec<f64>,
    level: f64,
    /// At most the number of arcs from each node to a deficit.
    height: Vec<u32>,
    /// Where each node's arcs end.
    ends: Vec<u32>,
    arcs: Vec<Arc>,
    /// For each arc, twice the number of its edge; and 1 more if it runs backwards.
    edges: Vec<u32>,
}

/// What is known for good: (node, value) and (edge, flow).
#[derive(Default)]
struct Settled {
    x: Vec<(u32, f64)>,
    flows: Vec<(u32, f64)>,
}

impl Subgraph {
    /// It may have several components.
    fn whole(graph: &Graph, mass: &[f64], linear: &[f64], capacity: &[f64]) -> Self {
        let used = || graph.edges.iter().enumerate().filter(|&(e, _)| capacity[e] > 0.0);
        let mut degrees = vec![0; graph.nodes];
        for (_, edge) in used() {
            degrees[edge.from as usize] += 1;
            degrees[edge.to as usize] += 1;
        }
        // Each node's arcs end where they start, until they are filled in.
        let mut ends = degrees;
        let mut count = 0;
        for end in &mut ends {
            let degree = *end;
            *end = count;
            count += degree;
        }
        let mut arcs = vec![Arc::default(); count as usize];
        let mut edges = vec![0; count as usize];
        // No edge can carry more than all of the excess, and a far larger room would round its flow away.
        let mean = linear.iter().sum::<f64>() / mass.iter().sum::<f64>().max(f64::MIN_POSITIVE);
        let excess: Vec<f64> = linear.iter().zip(mass).map(|(linear, mass)| linear - mean * mass).collect();
        let most = 4.0 * excess.iter().map(|excess| excess.abs()).sum::<f64>();
        for (e, edge) in used() {
            let forward = ends[edge.from as usize];
            ends[edge.from as usize] += 1;
            let backward = ends[edge.to as usize];
            ends[edge.to as usize] += 1;
            let room = capacity[e].min(most);
            arcs[forward as usize] = Arc { head: edge.to, reverse: backward, room };
            arcs[backward as usize] = Arc { head: edge.from, reverse: forward, room };
            edges[forward as usize] = 2 * e as u32;
            edges[backward as usize] = 2 * e as u32 + 1;
        }
        let nodes = (0..graph.nodes as u32).collect();
        let height = vec![0; graph.nodes];
        Subgraph { nodes, mass: mass.to_vec(), excess, level: mean, height, ends, arcs, edges }
    }

    /// One with no nodes yet, and room for so many nodes and arcs.
    fn with_room(nodes: usize, arcs: usize, level: f64) -> Self {
        Subgraph {
            nodes: Vec::with_capacity(nodes),
            mass: Vec::with_capacity(nodes),
            excess: Vec::with_capacity(nodes),
            level,
            height: vec![0; nodes],
            ends: Vec::with_capacity(nodes),
            arcs: Vec::with_capacity(arcs),
            edges: Vec::with_capacity(arcs),
        }
    }

    /// The places of a node's arcs.
    #[inline(always)]
    fn span(&self, node: usize) -> Range<usize> {
        let start = if node == 0 { 0 } else { self.ends[node - 1] };
        start as usize..self.ends[node] as usize
    }

    /// Moves the level to the mean.
    fn centre(&mut self) {
        let shift = self.excess.iter().sum::<f64>() / self.mass.iter().sum::<f64>();
        if shift.is_finite() {
            self.level += shift;
            for (excess, mass) in self.excess.iter_mut().zip(&self.mass) {
                *excess -= shift * mass;
            }
        }
    }

    /// Makes the heights exact. Returns the nodes that have no deficit but can reach one, nearest first.
    fn search(&mut self) -> Vec<u32> {
        let mut found = Vec::new();
        for node in 0..self.nodes.len() {
            if self.excess[node] < 0.0 {
                self.height[node] = 0;
            } else if self.height[node] != CUT_OFF {
                // Without branches, which would be hard to predict.
                let leads_to_deficit = |arc: &Arc| (arc.room > 0.0) & (self.excess[arc.head as usize] < 0.0);
                let is_next =
                    self.arcs[self.span(node)].iter().fold(false, |any, arc| any | leads_to_deficit(arc));
                if is_next {
                    self.height[node] = 1;
                    found.push(node as u32);
                } else {
                    self.height[node] = UNSEEN;
                }
            }
        }
        let mut next = 0;
        while let Some(&node) = found.get(next) {
            next += 1;
            for arc in &self.arcs[self.span(node as usize)] {
                if self.height[arc.head as usize] == UNSEEN && self.arcs[arc.reverse as usize].room > 0.0 {
                    self.height[arc.head as usize] = self.height[node as usize] + 1;
                    found.push(arc.head);
                }
            }
        }
        for height in &mut self.height {
            if *height == UNSEEN {
                *height = CUT_OFF;
            }
        }
        found
    }

    /// Pushes a node's excess downhill, raising the node as needed. Returns how often it was raised.
    #[inline(always)]
    fn discharge(&mut self, node: usize, active: &mut Vec<u32>) -> usize {
        let mut excess = self.excess[node];
        let mut raised = 0;
        while excess > 0.0 && self.height[node] != CUT_OFF {
            let mut lowest = CUT_OFF;
            for at in self.span(node) {
                let Arc { head, reverse, room } = self.arcs[at];
                if room <= 0.0 {
                    continue;
                }
                if self.height[head as usize] >= self.height[node] {
                    lowest = lowest.min(self.height[head as usize]);
                    continue;
                }
                let sent = excess.min(room);
                let theirs = self.excess[head as usize];
                self.arcs[at].room = room - sent;
                self.arcs[reverse as usize].room += sent;
                self.excess[head as usize] = theirs + sent;
                excess -= sent;
                if theirs <= 0.0 && theirs + sent > 0.0 {
                    active.push(head);
                }
                if excess == 0.0 {
                    self.excess[node] = 0.0;
                    return raised;
                }
            }
            self.height[node] = if lowest as usize >= self.nodes.len() { CUT_OFF } else { lowest + 1 };
            raised += 1;
        }
        self.excess[node] = excess;
        raised
    }

    /// One search, and pushes until the heights are stale. Says whether there was any excess that could move.
    fn push(&mut self) -> bool {
        let mut active = self.search();
        // After so many raisings, a new search costs less than going on with these heights.
        let stale = (active.len() + self.nodes.len() / 16) / 2 + 4;
        active.retain(|&node| self.excess[node as usize] > 0.0);
        active.reverse();
        let mut next = 0;
        let mut raised = 0;
        while next < active.len() && raised < stale {
            raised += self.discharge(active[next] as usize, &mut active);
            next += 1;
        }
        !active.is_empty()
    }

    /// Records the flow along an arc's edge, if the arc is the one that runs forwards.
    fn settle_edge(&self, at: usize, settled: &mut Settled) {
        if self.edges[at].is_multiple_of(2) {
            let arc = self.arcs[at];
            let flow = 0.5 * (arc.room - self.arcs[arc.reverse as usize].room);
            settled.flows.push((self.edges[at] / 2, flow));
        }
    }

    /// For each node, its component on its own side of the cut; and empty parts with room for those.
    fn components(&self) -> (Vec<u32>, Vec<Subgraph>) {
        let mut labels = vec![UNSEEN; self.nodes.len()];
        let mut parts = Vec::new();
        let mut found = Vec::new();
        for first in 0..self.nodes.len() {
            if labels[first] != UNSEEN {
                continue;
            }
            let label = parts.len() as u32;
            let side = self.height[first] == CUT_OFF;
            let mut nodes = 0;
            let mut arcs = 0;
            labels[first] = label;
            found.push(first);
            while let Some(node) = found.pop() {
                nodes += 1;
                arcs += self.span(node).len();
                for head in self.arcs[self.span(node)].iter().map(|arc| arc.head as usize) {
                    if labels[head] == UNSEEN && (self.height[head] == CUT_OFF) == side {
                        labels[head] = label;
                        found.push(head);
                    }
                }
            }
            parts.push(Subgraph::with_room(nodes, arcs, self.level));
        }
        (labels, parts)
    }

    /// Once no excess can move: the components of both sides, or none if the part has one value.
    fn split(mut self, settled: &mut Settled) -> Vec<Subgraph> {
        let has_one_value = self.excess.iter().all(|&excess| excess <= 0.0)
            || self.excess.iter().all(|&excess| excess >= 0.0);
        if has_one_value {
            settled.x.extend(self.nodes.iter().map(|&node| (node, self.level)));
            for at in 0..self.arcs.len() {
                self.settle_edge(at, settled);
            }
            return Vec::new();
        }
        let (labels, mut parts) = self.components();
        for node in 0..self.nodes.len() {
            let part = &mut parts[labels[node] as usize];
            // From here on a node's height holds its new number, and an arc's edge its new place.
            self.height[node] = part.nodes.len() as u32;
            for at in self.span(node) {
                let mut arc = self.arcs[at];
                if labels[arc.head as usize] != labels[node] {
                    self.settle_edge(at, settled);
                    continue;
                }
                let place = part.arcs.len() as u32;
                part.edges.push(self.edges[at]);
                self.edges[at] = place;
                // Of an edge's two arcs, the one that moves second renumbers both.
                if (arc.head as usize) < node {
                    arc.head = self.height[arc.head as usize];
                    arc.reverse = self.edges[arc.reverse as usize];
                    let reverse = &mut part.arcs[arc.reverse as usize];
                    reverse.head = self.height[node];
                    reverse.reverse = place;
                }
                part.arcs.push(arc);
            }
            part.nodes.push(self.nodes[node]);
            part.mass.push(self.mass[node]);
            part.excess.push(self.excess[node]);
            part.ends.push(part.arcs.len() as u32);
        }
        for part in &mut parts {
            part.centre();
        }
        parts
    }
}

/// What [`advance`] has done with some parts.
struct Advanced {
    left: Vec<Subgraph>,
    settled: Settled,
    cost: f64,
}

/// Works on some parts for about a piece of time.
fn advance(mut parts: Vec<Subgraph>) -> Advanced {
    let mut settled = Settled::default();
    let mut cost = 0.0;
    while cost < 0.5 * PIECE {
        let Some(mut part) = parts.pop() else { break };
        cost += (part.arcs.len() + part.nodes.len()) as f64 * VISIT;
        let has_moved = part.push();
        if has_moved {
            parts.push(part);
        } else {
            parts.extend(part.split(&mut settled));
        }
    }
    Advanced { left: parts, settled, cost }
}

pub(super) fn prox(
    graph: &Graph,
    mass: &[f64],
    linear: &[f64],
    capacity: &[f64],
    watch: &Watch,
) -> Stoppable<Prox> {
    let mut found = Prox { x: vec![0.0; graph.nodes], flows: vec![0.0; graph.edges.len()] };
    let mut parts = vec![Subgraph::whole(graph, mass, linear, capacity)];
    parts[0].centre();
    while !parts.is_empty() {
        // Each part's result is its own, so it does not matter how they are dealt out.
        parts.sort_by_key(|part| part.arcs.len());
        let count = rayon::current_num_threads().min(parts.len());
        let mut hands: Vec<Vec<Subgraph>> = (0..count).map(|_| Vec::new()).collect();
        for (k, part) in parts.drain(..).enumerate() {
            hands[k % count].push(part);
        }
        for Advanced { left, settled, cost } in host::run(hands.into_iter(), advance) {
            parts.extend(left);
            for (node, x) in settled.x {
                found.x[node as usize] = x;
            }
            for (edge, flow) in settled.flows {
                found.flows[edge as usize] = flow;
            }
            watch.spend(cost)?;
        }
    }
    Ok(found)
}
