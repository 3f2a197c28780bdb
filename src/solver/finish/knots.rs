//! A finish for a linear trend under a squared loss, by an active-set method on its knots.
//!
//! With the knots and the signs of their bends held, the values at the knots solve a tridiagonal system. A knot leaves
//! when its bend reaches 0, and one joins in each run of points whose multipliers, which are running sums, exceed lambda.

use crate::matrix::Double;
use crate::problem::clamp;
use crate::solver::form::{Form, PerBlock};
use crate::solver::incumbent::Incumbent;
use crate::solver::run::Run;
use crate::solver::state::Point;

const ROUNDS: usize = 120;
/// The tridiagonal solves may visit this many knots for each point. Beyond that the interior-point method is quicker.
const BUDGET: usize = 40;
/// A multiplier may exceed lambda by this share of the tolerance.
const SLACK: f64 = 0.05;

/// Whether [`solve`] applies.
pub(crate) fn has_knots(form: &Form) -> bool {
    form.is_squared()
        && form.coefficients.is_none()
        && form.operator.is_some()
        && form.objective.matrices.bends_at.is_some()
}

/// minimise Σ (massⱼ·xⱼ²/2 − linearⱼ·xⱼ) + lambda·Σ |change of slope|, over increasing positions.
struct Series<'s> {
    positions: &'s [f64],
    mass: &'s [f64],
    linear: &'s [f64],
    lambda: f64,
}

/// A knot, or one of the two ends, with the points from it up to the next.
#[derive(Clone, Copy)]
struct Knot {
    point: usize,
    /// Of its bend; 0 at an end.
    sign: f64,
    value: f64,
    /// Σ mass·uᵏ and Σ linear·uᵏ, where u is the distance from the knot.
    masses: [f64; 3],
    linears: [f64; 2],
}

impl Knot {
    fn new(point: usize, sign: f64, value: f64) -> Self {
        Knot { point, sign, value, masses: [0.0; 3], linears: [0.0; 2] }
    }

    /// Takes in the points of a knot that lies `u` further on.
    fn absorb(&mut self, u: f64, [m0, m1, m2]: [f64; 3], [l0, l1]: [f64; 2]) {
        let ([a, b, c], [d, e]) = (self.masses, self.linears);
        (self.masses, self.linears) =
            ([a + m0, b + m1 + u * m0, c + m2 + u * (2.0 * m1 + u * m0)], [d + l0, e + l1 + u * l0]);
    }
}

impl Series<'_> {
    fn width(&self, knots: &[Knot], k: usize) -> f64 {
        self.positions[knots[k + 1].point] - self.positions[knots[k].point]
    }

    /// The change of slope at an inner knot, times its sign.
    fn bend(&self, knots: &[Knot], k: usize, value: impl Fn(usize) -> f64) -> f64 {
        let slope = |k: usize| (value(k + 1) - value(k)) / self.width(knots, k);
        knots[k].sign * (slope(k) - slope(k - 1))
    }

    fn sum_points(&self, knots: &mut [Knot]) {
        for k in 0..knots.len() {
            let (first, mut knot) =
                (knots[k].point, Knot::new(knots[k].point, knots[k].sign, knots[k].value));
            for j in first..knots.get(k + 1).map_or(first + 1, |next| next.point) {
                knot.absorb(
                    self.positions[j] - self.positions[first],
                    [self.mass[j], 0.0, 0.0],
                    [self.linear[j], 0.0],
                );
            }
            knots[k] = knot;
        }
    }

    /// The best values at the knots, if every bend may pass through 0 at the price that its sign gives.
    fn free_values(&self, knots: &[Knot]) -> Vec<f64> {
        let (mut diagonal, mut values, mut ratios) = (0.0, vec![0.0; knots.len()], vec![0.0; knots.len()]);
        for (k, Knot { masses: [m0, m1, m2], linears: [l0, l1], sign, .. }) in knots.iter().enumerate() {
            let Some(next) = knots.get(k + 1) else {
                values[k] = (values[k] + l0) / (diagonal + m0);
                break;
            };
            let per_width = self.width(knots, k).recip();
            let (m1, m2) = (m1 * per_width, m2 * per_width * per_width);
            let ahead = (l1 + self.lambda * (next.sign - sign)) * per_width;
            let (pivot, side) = (diagonal + (m0 - 2.0 * m1 + m2), m1 - m2);
            (ratios[k], values[k]) = (side / pivot, (values[k] + l0 - ahead) / pivot);
            (diagonal, values[k + 1]) = (m2 - side * ratios[k], ahead - side * values[k]);
        }
        (1..knots.len()).rev().for_each(|k| values[k - 1] -= ratios[k - 1] * values[k]);
        values
    }

    /// Moves to the free values, dropping each knot whose bend reaches 0 on the way; unless that overruns the budget.
    fn descend(&self, knots: &mut Vec<Knot>, budget: &mut usize) -> Option<()> {
        loop {
            *budget = budget.checked_sub(knots.len())?;
            let free = self.free_values(knots);
            let reach = |k: usize| {
                let to = Some(self.bend(knots, k, |k| free[k])).filter(|&to| to < 0.0)?;
                let from = self.bend(knots, k, |k| knots[k].value).max(0.0);
                Some((from / (from - to), k))
            };
            let first = (1..knots.len() - 1).filter_map(reach).min_by(|a, b| a.0.total_cmp(&b.0));
            let share = first.map_or(1.0, |(share, _)| share);
            knots.iter_mut().zip(free).for_each(|(knot, free)| knot.value += share * (free - knot.value));
            let Some((_, k)) = first else { return Some(()) };
            let (width, gone) = (self.width(knots, k - 1), knots.remove(k));
            knots[k - 1].absorb(width, gone.masses, gone.linears);
        }
    }

    /// Sets the multiplier of each point's bend. Returns the knots, with one more in each run beyond `limit`.
    fn widened(&self, knots: &[Knot], limit: f64, v: &mut [f64]) -> Vec<Knot> {
        let (t, mut wider) = (self.positions, vec![knots[0]]);
        for (k, pair) in knots.windows(2).enumerate() {
            let (first, last, width) = (pair[0].point, pair[1].point, self.width(knots, k));
            let value =
                |j: usize| pair[0].value + (pair[1].value - pair[0].value) / width * (t[j] - t[first]);
            let (mut sum, mut slope) = (0.0, 0.0);
            for j in first + 1..=last {
                sum += slope * (t[j] - t[j - 1]);
                slope += self.linear[j] - self.mass[j] * value(j);
                v[j] = sum;
            }
            // Those sums are right up to a line, which the multipliers at both ends fix.
            let (start, tilt) =
                (self.lambda * pair[0].sign, (self.lambda * (pair[1].sign - pair[0].sign) - sum) / width);
            let mut worst = None::<usize>;
            v[last] = self.lambda * pair[1].sign;
            for j in first + 1..=last {
                v[j] += if j < last { start + tilt * (t[j] - t[first]) } else { 0.0 };
                if let Some(peak) = worst.take_if(|peak| v[j].abs() <= limit || v[j] * v[*peak] < 0.0) {
                    wider.push(Knot::new(peak, v[peak].signum(), value(peak)));
                }
                if v[j].abs() > limit
                    && self.mass[j] > 0.0
                    && worst.is_none_or(|peak| v[j].abs() > v[peak].abs())
                {
                    worst = Some(j);
                }
            }
            wider.push(pair[1]);
        }
        wider
    }

    /// From the knots of a start. Returns those of the solution, and the multiplier of each point's bend.
    fn solve(&self, mut knots: Vec<Knot>, run: &mut Run) -> Option<(Vec<Knot>, Vec<f64>)> {
        let (mut v, mut budget) = (vec![0.0; self.mass.len()], BUDGET * self.mass.len());
        let limit = self.lambda * (1.0 + (SLACK * run.settings.tolerance).max(1e-13));
        for _ in (0..ROUNDS).take_while(|_| run.polish_step()) {
            self.sum_points(&mut knots);
            self.descend(&mut knots, &mut budget)?;
            let wider = self.widened(&knots, limit, &mut v);
            if wider.len() == knots.len() {
                return Some((knots, v));
            }
            knots = wider;
        }
        None
    }

    /// The lines between the knots and beyond the ends, straight to twice the digits of f64.
    fn draw(&self, knots: &[Knot], point: &mut Point) {
        let t = self.positions;
        for (k, pair) in knots.windows(2).enumerate() {
            let (first, last) = (pair[0].point, pair[1].point);
            let slope = Double::sum(pair[1].value, -pair[0].value) / Double::sum(t[last], -t[first]);
            for j in (if k == 0 { 0 } else { first })..(if k + 2 == knots.len() { t.len() } else { last }) {
                point.set(j, slope * Double::sum(t[j], -t[first]) + pair[0].value);
            }
        }
    }
}

pub(super) fn solve(lane: &mut Incumbent, run: &mut Run) {
    let (form, start) = (&lane.form, &lane.current);
    let (Some(positions), lambda) = (&form.objective.matrices.bends_at, form.objective.operator_weight)
    else {
        return;
    };
    let (mass, linear) = form.diagonal_loss();
    let series = Series { positions, mass: &mass, linear: &linear, lambda };
    let (x, y) = (&start.point.x, &start.point.y.operator);
    // Some solution bends only at points that have mass, and those keep the system definite.
    let mut heavy = (0..mass.len()).filter(|&j| mass[j] > 0.0);
    let (Some(first), Some(last)) = (heavy.next(), heavy.next_back()) else { return };
    let inner = heavy
        .filter(|&j| y[j - 1].abs() >= lambda * (1.0 - 1e-9) && y[j - 1] * start.t.operator[j - 1] > 0.0);
    let end = |j: usize| [Knot::new(j, 0.0, x[j])].into_iter();
    let knots =
        end(first).chain(inner.map(|j| Knot::new(j, y[j - 1].signum(), x[j]))).chain(end(last)).collect();
    let Some((knots, v)) = series.solve(knots, run) else { return };

    let operator = v[1..v.len() - 1].iter().map(|&v| clamp(v, -lambda, lambda)).collect();
    let mut point = Point::new(vec![0.0; mass.len()], PerBlock { operator, ..PerBlock::default() });
    series.draw(&knots, &mut point);
    point.take_slopes(form);
    point.balance_by_loss(form, &mass, f64::INFINITY);
    run.lap(|stages| &mut stages.polish);
    lane.keep_if_better(point, run);
}
