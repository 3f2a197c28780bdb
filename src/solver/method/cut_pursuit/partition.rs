//! The segments of a graph, and the problem that has one coefficient for each.

use std::collections::HashMap;

use crate::matrix::vector::largest;
use crate::matrix::{Compressed, Operator};
use crate::problem::{Graph, Selection};
use crate::solver::form::{Form, PerBlock};
use crate::solver::point::Point;

/// While a split makes too many segments, the level for its slopes rises by this share of the steepest.
const LEVEL_STEP: f64 = 0.125;
/// A level above this share is the last, since a higher one would leave nothing to split.
const HIGHEST_LEVEL: f64 = 0.8;

/// Where an edge between two segments goes in the operator on the segments.
#[derive(Clone, Copy)]
pub(super) struct EdgeEntry {
    pub row: usize,
    /// Of the edge's difference, beside the row's.
    pub sign: f64,
}

pub(super) struct Segments {
    /// For each node; a segment that stays at the kink of ‖x‖₁ has none.
    pub segments: Vec<Option<usize>>,
    pub count: usize,
    /// For each edge; one within a segment has none.
    pub links: Vec<Option<EdgeEntry>>,
}

/// All the edges between two segments, which make one row of the operator.
struct Border {
    low: Option<usize>,
    high: Option<usize>,
    weight: f64,
}

/// Each node's segment, and how many there are. Neighbours stay together if they are equal and move alike.
fn number_segments(form: &Form, graph: &Graph, x: &[f64], direction: &[f64]) -> (Vec<Option<usize>>, usize) {
    let (labels, components) = graph.components(|_, edge| {
        let (i, j) = edge.ends();
        x[i] == x[j] && direction[i] == direction[j]
    });
    let has_kink = form.coefficients().is_some();
    let mut numbers = vec![None; components];
    let mut count = 0;
    for (j, &label) in labels.iter().enumerate() {
        let stays_at_kink = has_kink && x[j] == 0.0 && direction[j] == 0.0;
        if numbers[label].is_none() && !stays_at_kink {
            numbers[label] = Some(count);
            count += 1;
        }
    }
    (labels.iter().map(|&label| numbers[label]).collect(), count)
}

/// Each edge's link, and the borders that they lead to.
fn link_edges(graph: &Graph, segments: &[Option<usize>]) -> (Vec<Option<EdgeEntry>>, Vec<Border>) {
    let mut rows = HashMap::new();
    let mut borders = Vec::new();
    let mut links = Vec::with_capacity(graph.edges.len());
    for edge in &graph.edges {
        let from = segments[edge.from as usize];
        let to = segments[edge.to as usize];
        if from == to {
            links.push(None);
            continue;
        }
        let low = from.min(to);
        let high = from.max(to);
        let row = *rows.entry((low, high)).or_insert(borders.len());
        if row == borders.len() {
            borders.push(Border { low, high, weight: 0.0 });
        }
        borders[row].weight += edge.weight.abs();
        let orientation = if from < to { 1.0 } else { -1.0 };
        links.push(Some(EdgeEntry { row, sign: orientation * edge.weight.signum() }));
    }
    (links, borders)
}

impl Segments {
    /// Splits the segments of x along a direction. Also returns the operator on the new ones.
    fn new(form: &Form, graph: &Graph, x: &[f64], direction: &[f64]) -> (Self, Compressed<f64>) {
        let (segments, count) = number_segments(form, graph, x, direction);
        let (links, borders) = link_edges(graph, &segments);
        let mut operator = Compressed::new(count + form.columns() - graph.nodes);
        for border in borders {
            if let Some(low) = border.low {
                operator.push(low, -border.weight);
            }
            if let Some(high) = border.high {
                operator.push(high, border.weight);
            }
            operator.end_line();
        }
        (Segments { segments, count, links }, operator)
    }

    /// Splits only along the steepest slopes, where all of them would make more than `most` segments.
    ///
    /// Each level set of the slopes is a minimum cut of its own, and so a way down.
    pub fn of_steepest(
        form: &Form,
        graph: &Graph,
        x: &[f64],
        slopes: &[f64],
        most: usize,
    ) -> (Self, Compressed<f64>) {
        let steepest = largest(slopes.iter().map(|slope| slope.abs()));
        let mut level = 0.0;
        loop {
            let sign = |slope: &f64| if slope.abs() > level * steepest { slope.signum() } else { 0.0 };
            let direction: Vec<f64> = slopes.iter().map(sign).collect();
            let (partition, operator) = Self::new(form, graph, x, &direction);
            if partition.count <= most || level > HIGHEST_LEVEL {
                return (partition, operator);
            }
            level += LEVEL_STEP;
        }
    }

    /// For each segment, the sum of a value over its nodes; and then the intercept's value, if there is one.
    fn sums(&self, values: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; self.count];
        for (&segment, value) in self.segments.iter().zip(values) {
            if let Some(segment) = segment {
                sums[segment] += value;
            }
        }
        sums.extend(&values[self.segments.len()..]);
        sums
    }

    /// The problem with one coefficient for each segment. `data` is the form's A, stored by rows if it is sparse.
    pub fn form<'a>(&self, form: &Form<'a>, data: &Operator<'a>, operator: Compressed<f64>) -> Form<'a> {
        let mut selection = Selection::default();
        if let Some((penalty, _)) = form.coefficients() {
            selection.columns = (0..self.count).collect();
            selection.entries = self.sums(&penalty.entries);
        }
        let merged = data.merged(&self.segments, self.count);
        form.on_columns(merged, operator.into(), selection, self.sums(&form.ridge))
    }

    /// A point as the segments' problem sees it, whose operator has so many rows.
    pub fn gather(&self, graph: &Graph, point: &Point, rows: usize) -> Point {
        let mut x = vec![0.0; self.count];
        for (&segment, &value) in self.segments.iter().zip(&point.x) {
            if let Some(segment) = segment {
                x[segment] = value;
            }
        }
        x.extend(&point.x[graph.nodes..]);
        // A running mean: that of equal multipliers must be that very number, or it would leave its bound.
        let mut operator = vec![0.0; rows];
        let mut weights = vec![0.0; rows];
        for ((link, edge), y) in self.links.iter().zip(&graph.edges).zip(&point.y.operator) {
            if let Some(EdgeEntry { row, sign }) = *link {
                weights[row] += edge.weight.abs();
                operator[row] += (sign * y - operator[row]) * (edge.weight.abs() / weights[row]);
            }
        }
        Point::new(x, PerBlock { operator, ..PerBlock::default() })
    }
}
