//! A finish by an exact prox: that of total variation along a chain, by Johnson's dynamic programme (JCGS 22, 2013).
//!
//! It solves, in linear time, any problem whose loss is squared and whose rows have one entry each.

use crate::matrix::vector::zip;
use crate::solver::form::{Form, PerBlock};
use crate::solver::incumbent::Incumbent;
use crate::solver::run::Run;
use crate::solver::state::Point;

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

    fn plus(self, sign: f64, other: Line) -> Line {
        Line { slope: self.slope + sign * other.slope, level: self.level + sign * other.level }
    }

    fn flat(level: f64) -> Line {
        Line { slope: 0.0, level }
    }
}

/// The x that minimises Σ (curvatureⱼ·xⱼ²/2 − linearⱼ·xⱼ) + lambda·Σ |xⱼ₊₁ − xⱼ|, for positive curvatures.
fn total_variation(curvature: &[f64], linear: &[f64], lambda: f64) -> Vec<f64> {
    // The derivative of the best value of the terms so far, as a function of the latest x: its knots, and its two ends.
    let mut knots = std::collections::VecDeque::<(f64, Line)>::new();
    let (mut left, mut right, mut ranges) =
        (Line::default(), Line::default(), Vec::with_capacity(linear.len()));
    for (j, (&slope, &linear)) in curvature.iter().zip(linear).enumerate() {
        // Passing on to the next x cuts the derivative off at ±lambda. The last x makes it 0.
        let (own, bound) =
            (Line { slope, level: -linear }, if j + 1 < curvature.len() { lambda } else { 0.0 });
        let (mut low, mut high) = (left.plus(1.0, own), right.plus(1.0, own));
        while let Some(&(_, change)) = knots.front().filter(|(x, _)| low.at(*x) < -bound) {
            low = low.plus(1.0, change);
            knots.pop_front();
        }
        while let Some(&(_, change)) = knots.back().filter(|(x, _)| high.at(*x) > bound) {
            high = high.plus(-1.0, change);
            knots.pop_back();
        }
        let (least, most) = ((-bound - low.level) / low.slope, (bound - high.level) / high.slope);
        (left, right) = (Line::flat(-bound), Line::flat(bound));
        knots.push_front((least, low.plus(-1.0, left)));
        knots.push_back((most, right.plus(-1.0, high)));
        ranges.push((least, most));
    }
    let (mut x, mut next) = (vec![0.0; ranges.len()], 0.0f64);
    for (x, (least, most)) in x.iter_mut().zip(ranges).rev() {
        next = next.max(least).min(most);
        *x = next;
    }
    x
}

/// Whether [`solve`] applies.
pub(crate) fn is_chain(form: &Form) -> bool {
    form.is_squared()
        && form.coefficients.is_none()
        && form.objective.matrices.is_chain
        && form.operator.is_some()
        && form.data.k.bandwidth(1).is_some()
}

pub(super) fn solve(lane: &mut Incumbent, run: &mut Run) {
    let (form, lambda) = (&lane.form, lane.form.objective.operator_weight);
    let weights = form.data.weights();
    let curvature = zip(&form.data.k.column_squares(&weights), &form.ridge, |data, ridge| data + ridge);
    if curvature.contains(&0.0) || !run.polish_step() {
        return;
    }
    let linear = form.data.k.apply_transposed(&zip(&weights, &form.b, |weight, b| weight * b));
    let x = total_variation(&curvature, &linear, lambda);
    // F's multipliers are the running sums of the gradient, and are at their bounds where x jumps.
    let mut sum = 0.0f64;
    let multiplier = |(j, pair): (usize, &[f64])| {
        sum = if pair[0] == pair[1] {
            sum + (curvature[j] * pair[0] - linear[j])
        } else {
            lambda.copysign(pair[1] - pair[0])
        };
        sum.max(-lambda).min(lambda)
    };
    let y = PerBlock { operator: x.windows(2).enumerate().map(multiplier).collect(), ..PerBlock::default() };
    let mut point = Point::new(x, y);
    point.take_slopes(form);
    point.balance_by_loss(form, &curvature, f64::INFINITY);
    run.lap(|stages| &mut stages.polish);
    lane.keep_if_better(point, run);
}
