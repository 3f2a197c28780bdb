//! Safeguarded secant steps towards the root of F(s) − s.

/// A step may at first go this factor beyond F itself.
const FIRST_REACH: f64 = 2.0;
/// It never goes further than this, lest it jump far over the root.
pub(super) const LONGEST_REACH: f64 = 30.0;
/// Steps stop doubling after so many.
const LONGEST_STREAK: i32 = 20;
/// A relative change in s that is only rounding.
const STUCK: f64 = 1e-14;
/// F(s) − s is never this many times the distance to its root, unless a fit was too inexact to place that.
const STEEPEST: f64 = 30.0;

#[derive(Clone, Copy)]
struct SecantPoint {
    s: f64,
    /// F(s) − s
    excess: f64,
}

#[derive(Default)]
pub(super) struct Secant {
    last: Option<SecantPoint>,
    /// The largest s that is known to lie below the root.
    below: Option<f64>,
    /// The smallest that is known to lie above it.
    above: Option<f64>,
    /// Steps in a row for which the secant has pointed backwards, or too far.
    streak: i32,
}

impl Secant {
    /// Whether the last step was too small to move s.
    pub fn is_stuck_at(&self, s: f64) -> bool {
        self.last.is_some_and(|last| (last.s / s - 1.0).abs() <= STUCK)
    }

    /// Whether F(s) is too far from s for the root to be where earlier fits have put it.
    pub fn is_contradicted(&self, s: f64, image: f64) -> bool {
        self.below.zip(self.above).is_some_and(|(low, high)| (image - s).abs() > STEEPEST * (high - low))
    }

    /// The next s to try, where `image` is F(s). Only one that `is_accurate` tells on which side the root is.
    pub fn next(&mut self, s: f64, image: f64, is_accurate: bool) -> f64 {
        let excess = image - s;
        if is_accurate && excess > 0.0 {
            self.below = Some(s);
        } else if is_accurate {
            self.above = Some(s);
        }
        let Some(last) = self.last.replace(SecantPoint { s, excess }) else { return image };

        let secant = s - excess * (s - last.s) / (excess - last.excess);
        let points_onward = (secant - s) * excess > 0.0;
        // Where F hardly moves s and the secant is no guide, each step doubles the last.
        let wanted = if points_onward { secant } else { s * (image / s).powi(2 << self.streak) };
        let reach = FIRST_REACH.powi(1 + self.streak).min(LONGEST_REACH);
        let guess = wanted.max(image / reach).min(image * reach);
        self.streak =
            if points_onward && guess == secant { 0 } else { (self.streak + 1).min(LONGEST_STREAK) };
        match (self.below, self.above) {
            (Some(low), Some(high)) if !(low < guess && guess < high) => low.midpoint(high),
            _ => guess,
        }
    }
}
