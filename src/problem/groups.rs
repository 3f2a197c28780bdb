//! The sum of the Euclidean norms of groups of rows.

use std::ops::Range;
use std::sync::Arc;

use crate::matrix::Pick;
use crate::matrix::vector::{dot, norm};

/// A point this close to the edge of a ball, relatively, is on it: rescaling to the edge is not exact.
const ON_EDGE: f64 = 1e-13;

/// Σ radius·‖t_group‖₂ over runs of consecutive rows. The conjugate confines each group of y to a ball of that radius.
#[derive(Clone, Debug)]
pub(crate) struct Groups {
    pub offsets: Arc<Vec<usize>>,
    pub radii: Vec<f64>,
}

impl Groups {
    /// Each with the radius weight·√size, where `weight` is asked of its first row.
    pub fn by_size(offsets: Arc<Vec<usize>>, weight: impl Fn(usize) -> f64) -> Self {
        let radius = |ends: &[usize]| weight(ends[0]) * ((ends[1] - ends[0]) as f64).sqrt();
        Groups { radii: offsets.windows(2).map(radius).collect(), offsets }
    }

    /// Sorts some items by their labels. Returns the offsets of the runs that result.
    pub fn sort(items: &mut [usize], labels: &[usize]) -> Vec<usize> {
        items.sort_by_key(|&item| labels[item]);
        let mut offsets = vec![0];
        for run in items.chunk_by(|&i, &j| labels[i] == labels[j]) {
            offsets.push(offsets[offsets.len() - 1] + run.len());
        }
        offsets
    }

    pub fn iter(&self) -> impl Iterator<Item = (Range<usize>, f64)> {
        self.offsets.windows(2).map(|ends| ends[0]..ends[1]).zip(self.radii.iter().copied())
    }

    /// For each row, a value that its group has.
    pub fn for_rows<T: Clone>(&self, value: impl Fn(Range<usize>, f64) -> T) -> Vec<T> {
        self.iter()
            .flat_map(|(rows, radius)| std::iter::repeat_n(value(rows.clone(), radius), rows.len()))
            .collect()
    }

    pub fn length(y: &[f64]) -> f64 {
        y.iter().fold(0.0, |sum, y| sum + y * y).sqrt()
    }

    /// Whether y is inside a ball, and not on its edge.
    pub fn contains(y: &[f64], radius: f64) -> bool {
        Self::length(y) < radius * (1.0 - ON_EDGE)
    }

    pub fn set_length(y: &mut [f64], length: f64) {
        let factor = length / Self::length(y).max(f64::MIN_POSITIVE);
        for y in y {
            *y *= factor;
        }
    }

    /// An infinite radius is a constraint, which counts as 0.
    fn value_of_group(t: &[f64], radius: f64) -> f64 {
        if radius.is_finite() { radius * norm(t) } else { 0.0 }
    }

    pub(super) fn value(&self, t: &[f64]) -> f64 {
        self.iter().map(|(rows, radius)| Self::value_of_group(&t[rows], radius)).sum()
    }

    pub(super) fn gap(&self, t: &[f64], y: &[f64]) -> f64 {
        let of_group = |(rows, radius): (Range<usize>, f64)| {
            let t = &t[rows.clone()];
            (Self::value_of_group(t, radius) - dot(t, &y[rows])).abs()
        };
        self.iter().map(of_group).sum()
    }

    /// The prox of the conjugate.
    pub(super) fn project(&self, y: &mut [f64]) {
        for (rows, radius) in self.iter() {
            if Self::length(&y[rows.clone()]) > radius {
                Self::set_length(&mut y[rows], radius);
            }
        }
    }

    pub(super) fn move_to_subgradient(&self, t: &[f64], y: &mut [f64]) {
        self.project(y);
        for (rows, radius) in self.iter() {
            let length = norm(&t[rows.clone()]);
            if length > 0.0 {
                for i in rows {
                    y[i] = radius * t[i] / length;
                }
            }
        }
    }

    /// The picked rows must be whole groups.
    pub(super) fn select(&self, rows: &Pick) -> Groups {
        let mut offsets = Vec::new();
        let mut radii = Vec::new();
        for k in 0..rows.len() {
            if let Ok(group) = self.offsets.binary_search(&rows.at(k)) {
                offsets.push(k);
                radii.push(self.radii[group]);
            }
        }
        offsets.push(rows.len());
        Groups { offsets: Arc::new(offsets), radii }
    }
}
