//! Bounds on the coefficients: low ≤ x ≤ high.
//!
//! Each finite bound is a row t = x − bound under a [`Term`] whose slope is infinite on the wrong side. So its prox,
//! its conjugate and its place in every finish are those of any other term.

use std::sync::Arc;

use super::function::Function;
use super::summand::Selection;
use super::term::{Term, clamp};

/// The values that one coefficient may take.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Interval {
    pub low: f64,
    pub high: f64,
}

impl Interval {
    pub const ALL: Interval = Interval { low: f64::NEG_INFINITY, high: f64::INFINITY };

    pub fn contains(self, x: f64) -> bool {
        self.low <= x && x <= self.high
    }

    #[inline(always)]
    pub fn clamp(self, x: f64) -> f64 {
        clamp(x, self.low, self.high)
    }

    /// Its constraints on the sign alone.
    #[inline(always)]
    pub fn signs(self) -> Interval {
        let low = if self.low >= 0.0 { 0.0 } else { f64::NEG_INFINITY };
        let high = if self.high <= 0.0 { 0.0 } else { f64::INFINITY };
        Interval { low, high }
    }

    pub fn intersection(self, other: Interval) -> Interval {
        Interval { low: self.low.max(other.low), high: self.high.min(other.high) }
    }

    /// How far x can move within it.
    pub fn reach_from(self, x: f64) -> f64 {
        (self.high - x).max(x - self.low)
    }

    /// Whether its lower end is the kink of |x|.
    pub fn starts_at_zero(self) -> bool {
        self.low == 0.0 && self.high > 0.0
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Bounds {
    /// One for each coefficient.
    pub(super) given: Option<Arc<[Interval]>>,
    pub(super) nonnegative: bool,
}

impl Bounds {
    pub fn is_none(&self) -> bool {
        self.given.is_none() && !self.nonnegative
    }

    /// For a coefficient, which the intercept is not.
    pub fn at(&self, column: usize) -> Interval {
        let given = self.given.as_ref().map_or(Interval::ALL, |given| given[column]);
        if self.nonnegative { Interval { low: given.low.max(0.0), ..given } } else { given }
    }

    pub fn allow_zero(&self) -> bool {
        self.given.iter().flat_map(|given| given.iter()).all(|interval| interval.contains(0.0))
    }

    /// Moves the coefficients inside.
    pub fn clamp(&self, coefficients: &mut [f64]) {
        for (j, x) in coefficients.iter_mut().enumerate() {
            *x = self.at(j).clamp(*x);
        }
    }

    pub(super) fn select(&self, columns: &[usize]) -> Bounds {
        let given = self.given.as_ref().map(|given| columns.iter().map(|&j| given[j]).collect());
        Bounds { given, ..*self }
    }

    /// The rows for so many coefficients, if there are any. Lower bounds of 0 are left out if the penalty `takes_zeros`.
    pub(super) fn rows(&self, coefficients: usize, takes_zeros: bool) -> Option<(Selection, Function)> {
        if self.is_none() {
            return None;
        }
        let mut selection = Selection::default();
        let mut terms = Vec::new();
        let mut add_row = |column: usize, bound: f64, term: Term| {
            selection.columns.push(column);
            selection.entries.push(1.0);
            selection.offsets.push(bound);
            terms.push(term);
        };
        for j in 0..coefficients {
            let interval = self.at(j);
            if interval.low == interval.high {
                add_row(j, interval.low, Term::EQUALITY);
                continue;
            }
            if interval.low.is_finite() && !(takes_zeros && interval.starts_at_zero()) {
                add_row(j, interval.low, Term { lo: f64::NEG_INFINITY, ..Term::ZERO });
            }
            if interval.high.is_finite() {
                add_row(j, interval.high, Term { hi: f64::INFINITY, ..Term::ZERO });
            }
        }
        if terms.is_empty() { None } else { Some((selection, Function::Scalar(terms.into_iter().collect()))) }
    }
}
