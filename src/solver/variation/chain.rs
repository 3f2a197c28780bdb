//! Total variation along a chain, by pulling a string taut (Condat 2013).
//!
//! That reads a point again after each jump that it was needed to see, which is quadratic for a smooth series.
//! Johnson's dynamic programme (JCGS 22, 2013) then takes over: it is always linear, but three times as slow.

use super::Prox;
use crate::host::{self, ranges};
use crate::problem::clamp;

/// The string gives up after reading the points this many times over.
const READS: usize = 8;

#[derive(Clone, Copy)]
struct Node {
    mass: f64,
    linear: f64,
    /// Of the edge to the next node, which is 0 for the last.
    capacity: f64,
}

/// Gives each node by its number.
trait Nodes: Fn(usize) -> Node + Sync {}
impl<F: Fn(usize) -> Node + Sync> Nodes for F {}

/// A run of equal values, and the multiplier of the edge that ends it.
#[derive(Clone, Copy, Default, PartialEq)]
struct Step {
    end: usize,
    value: f64,
    flow: f64,
}

/// The step that follows another, and how far it had to look.
#[inline(always)]
fn next_step(nodes: &impl Nodes, n: usize, before: Step) -> (Step, usize) {
    // The values that keep every running sum of the gradient within its edge's capacity.
    let mut low = Step { value: f64::NEG_INFINITY, ..before };
    let mut high = Step { value: f64::INFINITY, ..before };
    // Sums over the step so far.
    let mut mass = 0.0;
    let mut linear = -before.flow;
    for j in before.end..n {
        let node = nodes(j);
        let capacity = node.capacity;
        mass += node.mass;
        linear += node.linear;
        let least = low.value * mass;
        let most = high.value * mass;
        if linear - capacity >= least {
            if linear - capacity > most {
                return (high, j);
            }
            low = Step { end: j + 1, value: (linear - capacity) / mass, flow: -capacity };
        }
        if linear + capacity <= most {
            if linear + capacity < least {
                return (low, j);
            }
            high = Step { end: j + 1, value: (linear + capacity) / mass, flow: capacity };
        }
        if capacity == 0.0 {
            return (low, j);
        }
    }
    (low, n)
}

/// Steps from one until `is_last` says so, or `None` after too many reads.
fn pull(
    nodes: &impl Nodes,
    n: usize,
    mut at: Step,
    mut is_last: impl FnMut(Step) -> bool,
) -> Option<Vec<Step>> {
    let mut steps = Vec::new();
    let mut reads = 0;
    while at.end < n && !is_last(at) {
        let (next, seen) = next_step(nodes, n, at);
        reads += seen - at.end;
        if reads > READS * n || next.end == at.end {
            return None;
        }
        at = next;
        steps.push(at);
    }
    Some(steps)
}

/// Each thread starts a stretch as if it were the series' first. From a jump that the true string has too, it is right.
fn taut_string(nodes: &impl Nodes, n: usize) -> Option<Vec<f64>> {
    let share = host::task_len(n, 4 * n);
    let stretches = host::run(ranges(n, share), |stretch| {
        pull(nodes, n, Step { end: stretch.start, ..Step::default() }, |step| step.end >= stretch.end)
    });
    let mut stretches = stretches.into_iter();
    let mut steps = stretches.next()??;
    for stretch in stretches {
        // The true string goes on until it meets this stretch's, or has passed its end.
        let stretch = stretch?;
        let mut passed = 0;
        let has_met = |step: Step| {
            passed += stretch[passed..].partition_point(|other| other.end < step.end);
            stretch.get(passed).is_none_or(|other| other.end == step.end && other.flow == step.flow)
        };
        steps.extend(pull(nodes, n, *steps.last()?, has_met)?);
        let end = steps.last()?.end;
        steps.extend(stretch.into_iter().filter(|step| step.end > end));
    }
    Some(values_of(&steps, n, share))
}

/// Writes the steps out, with `share` nodes for each thread.
fn values_of(steps: &[Step], n: usize, share: usize) -> Vec<f64> {
    let mut x = host::huge_zeros(n);
    host::run(ranges(n, share).zip(x.chunks_mut(share)), |(stretch, x)| {
        let first = steps.partition_point(|step| step.end <= stretch.start);
        let mut start = 0;
        for step in &steps[first..] {
            let end = step.end.min(stretch.end) - stretch.start;
            x[start..end].fill(step.value);
            start = end;
        }
    });
    x
}

/// The derivative of a piecewise quadratic on one piece, or the change in it from one piece to the next.
#[derive(Clone, Copy, Default)]
struct Line {
    slope: f64,
    level: f64,
}

impl Line {
    fn at(self, x: f64) -> f64 {
        self.slope * x + self.level
    }

    fn plus(self, other: Line) -> Line {
        Line { slope: self.slope + other.slope, level: self.level + other.level }
    }

    fn minus(self, other: Line) -> Line {
        Line { slope: self.slope - other.slope, level: self.level - other.level }
    }

    fn flat(level: f64) -> Line {
        Line { slope: 0.0, level }
    }
}

fn dynamic_programme(nodes: &impl Nodes, n: usize) -> Vec<f64> {
    // The derivative of the best value of the terms so far, as a function of the latest x: its knots, and its two ends.
    let mut knots = std::collections::VecDeque::<(f64, Line)>::new();
    let mut left = Line::default();
    let mut right = Line::default();
    // For each node, the interval that its x lies in, as near to the next x as it can.
    let mut intervals = Vec::with_capacity(n);
    for Node { mass, linear, capacity } in (0..n).map(nodes) {
        // Passing on to the next x cuts the derivative off at the edge's capacity.
        let own = Line { slope: mass, level: -linear };
        let mut low = left.plus(own);
        while let Some(&(x, change)) = knots.front()
            && low.at(x) < -capacity
        {
            low = low.plus(change);
            knots.pop_front();
        }
        let mut high = right.plus(own);
        while let Some(&(x, change)) = knots.back()
            && high.at(x) > capacity
        {
            high = high.minus(change);
            knots.pop_back();
        }
        let least = (-capacity - low.level) / low.slope;
        let most = (capacity - high.level) / high.slope;
        left = Line::flat(-capacity);
        right = Line::flat(capacity);
        knots.push_front((least, low.minus(left)));
        knots.push_back((most, right.minus(high)));
        intervals.push((least, most));
    }
    let mut x = vec![0.0; n];
    let mut next = 0.0f64;
    for (x, (least, most)) in x.iter_mut().zip(intervals).rev() {
        next = next.max(least).min(most);
        *x = next;
    }
    x
}

fn solve(nodes: impl Nodes, n: usize) -> Vec<f64> {
    taut_string(&nodes, n).unwrap_or_else(|| dynamic_programme(&nodes, n))
}

/// The x that minimises Σ (xⱼ − bⱼ)²/2 + lambda·Σ |xⱼ₊₁ − xⱼ|.
pub(crate) fn steps(b: &[f64], lambda: f64) -> Vec<f64> {
    let n = b.len();
    solve(|j| Node { mass: 1.0, linear: b[j], capacity: if j + 1 < b.len() { lambda } else { 0.0 } }, n)
}

/// Across a run of nodes without mass, any jump is at the weakest edge. So the run is solved as that one edge.
fn solve_with_gaps(mass: &[f64], linear: &[f64], capacity: &[f64]) -> Vec<f64> {
    let heavy: Vec<usize> = (0..mass.len()).filter(|&j| mass[j] > 0.0).collect();
    let weakest = |pair: &[usize]| (pair[0]..pair[1]).min_by(|&e, &f| capacity[e].total_cmp(&capacity[f]));
    let edges: Vec<usize> = heavy.windows(2).filter_map(weakest).collect();
    let node = |k: usize| Node {
        mass: mass[heavy[k]],
        linear: linear[heavy[k]],
        capacity: edges.get(k).map_or(0.0, |&e| capacity[e]),
    };
    let values = solve(node, heavy.len());
    let mut x = Vec::with_capacity(mass.len());
    for (k, value) in values.into_iter().enumerate() {
        x.resize(edges.get(k).map_or(mass.len(), |e| e + 1), value);
    }
    x
}

/// Some node must have a mass.
pub(super) fn prox(mass: &[f64], linear: &[f64], capacity: &[f64]) -> Prox {
    let x = if mass.contains(&0.0) {
        solve_with_gaps(mass, linear, capacity)
    } else {
        let node =
            |j: usize| Node { mass: mass[j], linear: linear[j], capacity: *capacity.get(j).unwrap_or(&0.0) };
        solve(node, mass.len())
    };
    // The multipliers are the running sums of the gradient, and are at their bounds where x jumps.
    let mut flows = vec![0.0; x.len().saturating_sub(1)];
    let mut sum = 0.0;
    for (j, (flow, pair)) in flows.iter_mut().zip(x.windows(2)).enumerate() {
        let is_tied = pair[0] == pair[1] && capacity[j] > 0.0;
        if is_tied {
            sum += mass[j] * pair[0] - linear[j];
        } else {
            sum = capacity[j].copysign(pair[1] - pair[0]);
        }
        *flow = clamp(sum, -capacity[j], capacity[j]);
    }
    Prox { x, flows }
}
