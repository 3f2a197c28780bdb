//! The polynomials that a trend's penalty leaves free.

use crate::matrix::Double;

/// The positions, mapped onto [−1, 1].
pub(super) fn places(positions: &[f64]) -> Vec<Double> {
    let first = positions[0];
    let last = positions[positions.len() - 1];
    positions.iter().map(|&t| Double::sum(t, -first.midpoint(last)) * (2.0 / (last - first))).collect()
}

/// Each place to the given power.
pub(super) fn monomial(places: &[Double], power: usize) -> Vec<f64> {
    places.iter().map(|place| place.head.powi(power as i32)).collect()
}
