//! The structure in a fit: a trend's knots, and a fused fit's segments.

use super::account::Account;
use crate::args::Model;

/// A difference is no change while it is below this share of the largest, or within the rounding of its terms.
const NEGLIGIBLE: f64 = 1e-6;
const ROUNDING: f64 = 64.0 * f64::EPSILON;

/// Where a trend changes its level, slope or highest derivative.
pub struct Knot {
    /// The row at which it does; for a level, the first with the new one.
    pub row: usize,
    pub change: f64,
}

/// Neighbouring coefficients that share a value.
pub struct Segment {
    /// The lowest and highest of them.
    pub ends: [usize; 2],
    pub size: usize,
    pub value: f64,
}

/// For a trend along a line.
pub fn knots(account: &Account, x: &[f64]) -> Option<Vec<Knot>> {
    let (Model::Trend { order, .. }, None) = (account.statement.model, account.edges) else { return None };
    let (t, mut rows) = (|row: usize| account.data.position(row), account.data.order());
    rows.dedup_by_key(|row| t(*row));
    // Each difference goes with the size of its terms.
    let mut differences: Vec<(f64, f64)> = rows.iter().map(|&row| (x[row], x[row].abs())).collect();
    for k in 1..=order + 1 {
        let difference = |(i, pair): (usize, &[(f64, f64)])| {
            let factor = if k > *order { 1.0 } else { k as f64 / (t(rows[i + k]) - t(rows[i])) };
            (factor * (pair[1].0 - pair[0].0), factor * (pair[1].1 + pair[0].1))
        };
        differences = differences.windows(2).enumerate().map(difference).collect();
    }
    let largest = differences.iter().fold(0.0f64, |largest, pair| largest.max(pair.0.abs()));
    let changes = differences
        .iter()
        .enumerate()
        .filter(|(_, (change, size))| change.abs() > (NEGLIGIBLE * largest).max(ROUNDING * size));
    Some(changes.map(|(i, &(change, _))| Knot { row: rows[i + order / 2 + 1], change }).collect())
}

/// For a fusion, or a trend on a grid or a graph. They are in the order of their first coefficients.
pub fn segments(account: &Account, x: &[f64]) -> Option<Vec<Segment>> {
    let chain: Vec<(usize, usize)>;
    let edges = match (account.statement.model, account.edges) {
        (_, Some(edges)) => edges,
        (Model::Fusion { .. } | Model::FusedLasso { .. }, None) => {
            chain = (1..x.len()).map(|j| (j - 1, j)).collect();
            &chain
        }
        _ => return None,
    };
    let step = |&(i, j): &(usize, usize)| (x[i] - x[j]).abs();
    let least = NEGLIGIBLE * edges.iter().map(step).fold(0.0, f64::max);
    let mut parents: Vec<usize> = (0..x.len()).collect();
    let root = |parents: &mut [usize], mut j: usize| {
        while parents[j] != j {
            parents[j] = parents[parents[j]];
            j = parents[j];
        }
        j
    };
    for &(i, j) in edges.iter().filter(|edge| step(edge) <= least.max(ROUNDING * x[edge.0].abs())) {
        let (i, j) = (root(&mut parents, i), root(&mut parents, j));
        parents[i.max(j)] = i.min(j);
    }
    let (mut segments, mut places) = (Vec::<Segment>::new(), vec![0; x.len()]);
    for (j, &value) in x.iter().enumerate() {
        let first = root(&mut parents, j);
        if first == j {
            places[j] = segments.len();
            segments.push(Segment { ends: [j; 2], size: 0, value });
        }
        let segment = &mut segments[places[first]];
        (segment.ends[1], segment.size) = (j, segment.size + 1);
    }
    Some(segments)
}
