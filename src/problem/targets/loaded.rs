//! The rows of a few targets, copied side by side so that each one's lie together in the cache.

use super::shared::SharedDesign;
use super::statement::Targets;
use crate::host::vectorized;
use crate::matrix::panel::{Panel, multiply_entries, short_max};
use crate::matrix::vector::total;
use crate::matrix::{Operator, Pick};
use crate::problem::Likelihood;

/// Responses and weights within this factor of 1 leave room for every square and product.
const RANGE: f64 = 1e50;

/// What one look at a target's rows shows.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tally {
    pub total_weight: f64,
    /// The largest of its own weights, which multiply the design's.
    pub heaviest: f64,
    /// What has been taken from each response. Under an intercept it is the first one, so that a constant becomes exactly 0.
    pub shift: f64,
    /// The weighted norm of what is left.
    pub norm: f64,
    pub is_constant: bool,
    /// Whether every weight is valid, and every response that has one.
    pub is_valid: bool,
}

impl Tally {
    /// Whether the descent can take it. Any other target is for the checks and the scaling of a separate fit.
    pub fn is_ordinary(&self) -> bool {
        let is_moderate = |size: f64| (RANGE.recip()..RANGE).contains(&size);
        let is_zero = self.is_constant && self.norm == 0.0 && self.shift.abs() < RANGE;
        self.is_valid
            && is_moderate(self.total_weight)
            && is_moderate(self.heaviest)
            && (is_zero || is_moderate(self.norm))
    }
}

/// One target's rows, padded as the design's are.
#[derive(Clone, Copy)]
pub(crate) struct Target<'t> {
    /// Less the tally's shift, and 0 where the weight is.
    pub b: &'t [f64],
    /// Its own times the design's.
    pub weights: &'t [f64],
    pub tally: Tally,
}

impl Target<'_> {
    /// Those with any weight.
    pub fn counted_rows(&self) -> usize {
        total(self.weights, self.weights, |weight, _| f64::from(weight > 0.0)) as usize
    }
}

pub(crate) struct LoadedTargets<'l> {
    design: &'l SharedDesign,
    likelihood: Option<Likelihood>,
    source: Operator<'l>,
    b: Panel,
    own_weights: Option<(Operator<'l>, Panel)>,
    tallies: Vec<Tally>,
}

impl<'l> LoadedTargets<'l> {
    /// With room for so many.
    pub fn new(
        design: &'l SharedDesign,
        likelihood: Option<Likelihood>,
        targets: &Targets<'l>,
        room: usize,
    ) -> Self {
        let panel = || Panel::zeros(design.rows, room);
        LoadedTargets {
            design,
            likelihood,
            source: targets.responses.clone().into(),
            b: panel(),
            own_weights: targets.weights.clone().map(|weights| (weights.into(), panel())),
            tallies: Vec::new(),
        }
    }

    pub fn load(&mut self, targets: &Pick) {
        let design = self.design;
        let rows = Pick::all(design.rows);
        self.b.copy_from(&self.source, &rows, targets);
        if let Some((source, weights)) = &mut self.own_weights {
            weights.copy_from(source, &rows, targets);
        }
        self.tallies.clear();
        for place in 0..targets.len() {
            let mut tally = Tally { heaviest: 1.0, is_valid: true, ..Tally::default() };
            let mut weights = &design.weights[..];
            if let Some((_, own)) = &mut self.own_weights {
                let own = own.column_mut(place);
                tally.is_valid = total(own, own, |weight, _| if weight >= 0.0 { 0.0 } else { 1.0 }) == 0.0;
                tally.heaviest = short_max(own);
                multiply_entries(own, weights);
                weights = own;
            }
            let b = self.b.column_mut(place);
            let first = weights.iter().position(|&weight| weight > 0.0).map_or(0.0, |row| b[row]);
            if design.has_intercept() && self.likelihood.is_none() {
                tally.shift = first;
            }
            lower(b, weights, tally.shift);
            let level = first - tally.shift;
            let squares = total(b, weights, |b, weight| weight * b * b);
            tally.total_weight = total(b, weights, |_, weight| weight);
            // A norm that underflows must not pass for that of zeros.
            tally.norm = squares.sqrt().max(level.abs().min(f64::MIN_POSITIVE));
            tally.is_constant = b.iter().zip(weights).all(|(&b, &weight)| b == level || weight == 0.0);
            tally.is_valid &= squares.is_finite();
            if let Some(likelihood) = self.likelihood {
                tally.is_valid &= b.iter().all(|&b| likelihood.refuses(b).is_none());
            }
            self.tallies.push(tally);
        }
    }

    /// Of all that it has room for.
    pub fn responses(&self) -> &Panel {
        &self.b
    }

    pub fn target(&self, place: usize) -> Target<'_> {
        let weights =
            self.own_weights.as_ref().map_or(&self.design.weights[..], |(_, own)| own.column(place));
        Target { b: self.b.column(place), weights, tally: self.tallies[place] }
    }
}

/// Subtracts the shift where there is any weight, and writes 0 elsewhere.
fn lower(b: &mut [f64], weights: &[f64], shift: f64) {
    vectorized(
        #[inline(always)]
        move || {
            for (b, &weight) in b.iter_mut().zip(weights) {
                *b = if weight > 0.0 { *b - shift } else { 0.0 };
            }
        },
    );
}
