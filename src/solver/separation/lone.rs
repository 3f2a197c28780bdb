//! Columns that separate the rows on their own, which one pass finds.

use super::side;
use crate::problem::{Interval, Outcomes};
use crate::solver::form::Form;

/// The range of some of a column's entries, and how many they are.
#[derive(Clone, Copy)]
struct Extent {
    low: f64,
    high: f64,
    entries: usize,
}

impl Extent {
    const EMPTY: Extent = Extent { low: f64::INFINITY, high: f64::NEG_INFINITY, entries: 0 };

    fn with(self, entry: f64) -> Extent {
        Extent { low: self.low.min(entry), high: self.high.max(entry), entries: self.entries + 1 }
    }

    /// Over so many rows, of which those that have no stored entry hold 0.
    fn over(self, rows: usize) -> Extent {
        if self.entries < rows { self.with(0.0) } else { self }
    }
}

/// Those of some columns that separate the rows on their own, at a threshold if there is an intercept and otherwise at 0.
pub(super) fn lone_separators(form: &Form, outcomes: &Outcomes, columns: &[usize]) -> Vec<usize> {
    // A row that counts is of kind 0 if its η may only fall, 1 if that must stay, and 2 if it may only rise.
    let kind = |i: usize| (outcomes.weights[i] > 0.0).then(|| (side(outcomes, i) + 1.0) as usize);
    let kinds: Vec<Option<usize>> = (0..form.rows()).map(kind).collect();
    let mut rows = [0; 3];
    for &kind in kinds.iter().flatten() {
        rows[kind] += 1;
    }
    let mut extents = vec![[Extent::EMPTY; 3]; form.columns()];
    form.data.k.for_each(|i, j, a| {
        if let Some(kind) = kinds[i] {
            extents[j][kind] = extents[j][kind].with(a);
        }
    });

    let has_ones = form.data.k.has_ones();
    let separates = |j: usize| {
        let [falls, stays, rises] = [0, 1, 2].map(|kind| extents[j][kind].over(rows[kind]));
        // The threshold is at the rows that stay, and without an intercept it is also at 0.
        let stays = if has_ones { stays } else { stays.with(0.0) };
        let varies = falls.low.min(stays.low).min(rises.low) < falls.high.max(stays.high).max(rises.high);
        let is_below = |lower: Extent, upper: Extent| lower.high.max(stays.high) <= upper.low.min(stays.low);
        let Interval { low, high } = form.objective.interval(j);
        let by_growing = high.is_infinite() && is_below(falls, rises);
        let by_shrinking = low.is_infinite() && is_below(rises, falls);
        varies && (by_growing || by_shrinking)
    };
    let is_feature = |j: usize| j + usize::from(has_ones) < form.columns();
    columns.iter().copied().filter(|&j| is_feature(j) && separates(j)).collect()
}
