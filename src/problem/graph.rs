//! An F whose rows are differences of two coefficients: a chain, a grid or any other graph, however it was given.

use crate::matrix::Operator;

/// Row (Fx) = weight·(x[to] − x[from]), with from < to. A row of zeros is a loop of weight 0.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Edge {
    pub from: u32,
    pub to: u32,
    pub weight: f64,
}

impl Edge {
    pub fn ends(self) -> (usize, usize) {
        (self.from as usize, self.to as usize)
    }
}

#[derive(Debug)]
pub(crate) struct Graph {
    pub nodes: usize,
    /// One for each row of F.
    pub edges: Vec<Edge>,
    /// Whether edge i joins nodes i and i + 1, for all of the nodes.
    pub is_chain: bool,
}

impl Graph {
    /// `None` unless F is a graph on its first `nodes` columns.
    pub(super) fn of(f: &Operator, nodes: usize) -> Option<Self> {
        let few_entries = !f.is_sparse() || f.entries() <= 2 * f.rows();
        if !few_entries || 2 * f.rows() >= u32::MAX as usize {
            return None;
        }
        let mut edges = vec![Edge::default(); f.rows()];
        let mut nonzeros = vec![0u8; f.rows()];
        let mut is_graph = true;
        // In either order of storage, a row's first column is seen first.
        f.for_each(|i, j, entry| {
            if entry == 0.0 {
                return;
            }
            match nonzeros[i] {
                0 => edges[i] = Edge { from: j as u32, to: j as u32, weight: -entry },
                1 if entry == edges[i].weight => edges[i].to = j as u32,
                _ => is_graph = false,
            }
            nonzeros[i] = nonzeros[i].saturating_add(1);
        });
        if !is_graph || nonzeros.contains(&1) {
            return None;
        }
        let is_chain =
            edges.len() + 1 == nodes && edges.iter().enumerate().all(|(i, edge)| edge.ends() == (i, i + 1));
        Some(Graph { nodes, edges, is_chain })
    }

    /// What each edge's difference is multiplied by in lambda·‖Fx‖₁.
    pub fn capacities(&self, lambda: f64) -> Vec<f64> {
        self.edges.iter().map(|edge| lambda * edge.weight.abs()).collect()
    }

    /// Turns the multipliers of the edges' differences into those of F's rows, which are within ±lambda.
    pub fn to_multipliers(&self, flows: &mut [f64], lambda: f64) {
        /// A multiplier this near its bound, relatively, is off it only by rounding.
        const ROUNDING: f64 = 64.0 * f64::EPSILON;
        for (flow, edge) in flows.iter_mut().zip(&self.edges) {
            if *flow == 0.0 {
                continue;
            }
            let y = *flow / edge.weight;
            let is_at_bound = y.abs() >= lambda * (1.0 - ROUNDING);
            *flow = if is_at_bound { lambda.copysign(y) } else { y };
        }
    }

    /// For each node, the number of its component; and how many there are. Only the edges that `joins` picks count,
    /// and it is given each with its number.
    pub fn components(&self, joins: impl Fn(usize, &Edge) -> bool) -> (Vec<usize>, usize) {
        let mut sets = Sets::new(self.nodes);
        for (e, edge) in self.edges.iter().enumerate() {
            if joins(e, edge) {
                let (i, j) = edge.ends();
                sets.join(i, j);
            }
        }
        let mut numbers = Vec::with_capacity(self.nodes);
        let mut count = 0;
        for node in 0..self.nodes {
            let root = sets.root(node);
            if root == node {
                numbers.push(count);
                count += 1;
            } else {
                numbers.push(numbers[root]);
            }
        }
        (numbers, count)
    }
}

/// Disjoint sets, each known by its least member.
pub(crate) struct Sets {
    parent: Vec<usize>,
}

impl Sets {
    pub fn new(len: usize) -> Self {
        Sets { parent: (0..len).collect() }
    }

    pub fn root(&mut self, mut member: usize) -> usize {
        while self.parent[member] != member {
            // Path halving.
            let grandparent = self.parent[self.parent[member]];
            self.parent[member] = grandparent;
            member = grandparent;
        }
        member
    }

    /// Says whether they were apart.
    pub fn join(&mut self, first: usize, second: usize) -> bool {
        let first = self.root(first);
        let second = self.root(second);
        self.parent[first.max(second)] = first.min(second);
        first != second
    }
}
