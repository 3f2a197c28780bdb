//! The proof by duality: from an evaluation in double-double to a bound on how far its objective is above the optimum.

use std::ops::Range;

use super::allowance::{self, ROUNDING};
use super::evaluation::{At, Evaluation};
use super::proof::{Proof, SMALLEST_OBJECTIVE, Subject};
use super::violation::violation;
use crate::host::{self, ranges};
use crate::matrix::vector::{largest, magnitude, norm, scaled, typical};
use crate::matrix::{ExactSum, Operator};
use crate::problem::{Fidelity, Function, Objective, Term, clamp};

/// Rows that are summed before their sum joins the total.
const BLOCK: usize = 1024;

/// A sum over the rows: as it is, and with gross residuals capped.
#[derive(Clone, Copy, Default)]
struct Both {
    whole: f64,
    capped: f64,
}

/// The objective, and the Fenchel–Young terms, of some rows.
#[derive(Clone, Copy, Default)]
struct Totals {
    value: Both,
    gap: Both,
    dual_energy: f64,
}

impl std::ops::Add for Totals {
    type Output = Totals;

    #[inline(always)]
    fn add(self, other: Totals) -> Totals {
        let add = |a: Both, b: Both| Both { whole: a.whole + b.whole, capped: a.capped + b.capped };
        let dual_energy = self.dual_energy + other.dual_energy;
        Totals { value: add(self.value, other.value), gap: add(self.gap, other.gap), dual_energy }
    }
}

impl Totals {
    fn uncapped(value: f64, gap: f64) -> Totals {
        let both = |sum: f64| Both { whole: sum, capped: sum };
        Totals { value: both(value), gap: both(gap), dual_energy: 0.0 }
    }

    /// One row, whose product t may be off by `error`.
    #[inline(always)]
    fn of_row(term: Term, weight: f64, t: f64, error: f64, y: f64, cap: f64) -> Totals {
        if weight == 0.0 {
            return Totals::default();
        }
        let y = y / weight;
        let worst = t + error.copysign(t - term.gamma * y);
        let both = |t: f64, f: &dyn Fn(f64) -> f64| {
            let whole = weight * f(t);
            Both { whole, capped: if t.abs() > cap { weight * f(cap.copysign(t)) } else { whole } }
        };
        let value = both(t, &|t| term.value(t));
        let gap = both(worst, &|t| term.gap(t, y));
        Totals { value, gap, dual_energy: weight * y * y }
    }

    fn sum(parts: impl Iterator<Item = Totals>) -> Totals {
        parts.fold(Totals::default(), |sum, more| sum + more)
    }

    fn over(rows: usize, row: impl Fn(usize) -> Totals + Sync) -> Totals {
        let of_share = |share: Range<usize>| {
            let of_block = |block: Range<usize>| Totals::sum(block.map(|i| row(share.start + i)));
            Totals::sum(ranges(share.len(), BLOCK).map(of_block))
        };
        Totals::sum(host::run(ranges(rows, host::task_len(rows, 16 * rows)), of_share).into_iter())
    }
}

impl Proof {
    /// The tolerance only says when to stop looking for a better bound.
    pub fn by_duality(objective: &Objective, evaluation: &Evaluation, tolerance: f64) -> Self {
        let bound = GapTerms::new(objective, evaluation, tolerance);
        let strict = bound.dual_scale(0.0);
        let mut best = bound.best_at(strict);
        if best.is_within(tolerance) {
            return best;
        }
        let lenient = bound.dual_scale(allowance::EXCUSED);
        if 1.0 - lenient < 0.5 * (1.0 - strict) {
            best = best.or_better(bound.best_at(lenient));
        }
        if !best.is_within(tolerance) && bound.is_exact_fit() {
            return Proof { gap: 0.0, lower_bound: 0.0, capped_gap: 0.0, ..best };
        }
        best
    }
}

/// The relative error of an operator's products in double-double.
fn product_error(k: &Operator) -> f64 {
    ExactSum::relative_error(k.bandwidth(8).unwrap_or(k.columns()))
}

/// The largest multiple θ ≤ 1 of the dual point that the conjugates of the loss and of F's norm allow.
fn scale_for_rows(objective: &Objective, evaluation: &Evaluation) -> f64 {
    let mut theta = objective.operator().map_or(1.0, |(_, function)| function.feasible_scale(&evaluation.v));
    for (i, &y) in evaluation.y.iter().enumerate() {
        let (lo, hi) = match objective.fidelity {
            Fidelity::Loss(loss) => (loss.lo, loss.hi),
            Fidelity::Likelihood(likelihood) => likelihood.slopes(objective.outcomes[i]),
            Fidelity::Equality | Fidelity::Ball(_) => break,
        };
        let inside = Term { lo, hi, gamma: 0.0 }.times(objective.weight(i)).project(y);
        if inside != y {
            theta = theta.min(inside / y);
        }
    }
    theta
}

/// An evaluation, with what all of its proofs share.
struct GapTerms<'b, 'a> {
    objective: &'b Objective<'a>,
    evaluation: &'b Evaluation,
    tolerance: f64,
    /// The coefficients returned, and any intercept.
    x: Vec<f64>,
    /// Aᵀy + Fᵀv, with large offsets left to the intercept, each entry enlarged by its possible error, and less what
    /// the bounds bear.
    gradient: Vec<f64>,
    /// Infinite if x is outside its bounds, and otherwise 0.
    value_of_bounds: f64,
    /// The intercept's distance from the median of b, once it has taken up those offsets.
    intercept: f64,
    gross: f64,
    scale_for_rows: f64,
    violation: f64,
}

impl<'b, 'a> GapTerms<'b, 'a> {
    fn new(objective: &'b Objective<'a>, evaluation: &'b Evaluation, tolerance: f64) -> Self {
        let survey = &objective.matrices.survey;
        let n = survey.means.len();
        let x = evaluation.coefficients();
        let offset = |j: usize| {
            let is_large = objective.matrices.a.has_ones() && survey.means[j].abs() > survey.deviation(j);
            if is_large { survey.means[j] } else { 0.0 }
        };
        let error = ExactSum::relative_error(evaluation.y.len() + evaluation.v.len());
        let mut gradient = evaluation.gradient(objective, offset);
        for (g, sum) in gradient.iter_mut().zip(&evaluation.gradient) {
            *g += (error * sum.size).copysign(*g);
        }
        let value_of_bounds = objective.balance_by_bounds(&x, &mut gradient);
        let taken_up = || (0..n).map(|j| offset(j) * x[j]).sum::<f64>();
        GapTerms {
            objective,
            evaluation,
            tolerance,
            gradient,
            value_of_bounds,
            intercept: x.get(n).map_or(0.0, |c| c + taken_up() - objective.spread.median),
            gross: objective.gross_residual(|i| At::Unrounded.value(&evaluation.primal.residuals[i])),
            scale_for_rows: scale_for_rows(objective, evaluation),
            violation: violation(objective, &evaluation.primal.residuals, tolerance),
            x,
        }
    }

    /// The largest multiple θ of the dual point that is in every conjugate's domain. If a share of each column's terms is
    /// `excused`, it may leave the penalty that much excess, and any that a ridge can take up.
    fn dual_scale(&self, excused: f64) -> f64 {
        let Some((penalty, function)) = self.objective.coefficient_penalty() else {
            return self.scale_for_rows;
        };
        let is_lenient = excused > 0.0;
        let share = |j: usize| {
            if is_lenient && self.objective.ridge[j] > 0.0 {
                return 0.0;
            }
            let excess = excused * self.evaluation.gradient[j].size;
            -self.gradient[j] - clamp(-self.gradient[j], -excess, excess)
        };
        // No scaling helps a column whose bound is 0, so the lenient try leaves it to be charged.
        let gauges = function.gauge(&penalty.multipliers(share));
        let theta = largest(gauges.into_iter().filter(|gauge| !is_lenient || gauge.is_finite())).recip();
        self.scale_for_rows.min(if theta < 1.0 { theta * (1.0 - ROUNDING) } else { 1.0 })
    }

    /// The proof from θ times the dual point: for the coefficients returned, or else for those that they are rounded from.
    fn best_at(&self, theta: f64) -> Proof {
        let columns = self.column_totals(theta);
        let returned = self.proof(At::Returned, theta, columns);
        let rows_are_to_blame =
            !returned.is_within(self.tolerance) && columns.gap.whole <= self.tolerance * returned.objective;
        if rows_are_to_blame && self.rounding_keeps_fit() {
            let unrounded = self.proof(At::Unrounded, theta, columns);
            if unrounded.is_within(self.tolerance) {
                let rounding_cost = Some(returned.objective - unrounded.objective);
                return Proof { objective: returned.objective, rounding_cost, ..unrounded };
            }
        }
        returned
    }

    /// The separable summands and the ridge, with the charges for what they leave of the gradient at θ times the dual point.
    fn column_totals(&self, theta: f64) -> Totals {
        let objective = self.objective;
        let x = &self.x;
        let mut left = scaled(-theta, &self.gradient);
        let mut value = self.value_of_bounds;
        let mut gap = 0.0;
        if let Some((penalty, function)) = objective.coefficient_penalty() {
            let t = penalty.products(x);
            let wanted = penalty.multipliers(|j| left[j]);
            let mut multipliers = wanted.clone();
            function.project(&mut multipliers);
            for (i, &j) in penalty.columns.iter().enumerate() {
                left[j] = penalty.entries[i] * (wanted[i] - multipliers[i]);
            }
            value += function.strict_value(&t);
            gap += function.gap(&t, &multipliers);
        }
        let y = &self.evaluation.y;
        let usual_multiplier = theta * typical(y.len(), |i| magnitude(y[i])).unwrap_or(0.0);
        let largest_x = largest(x.iter().copied());
        let charge = |j: usize, imbalance: f64| {
            let is_intercept = j == objective.matrices.penalty_scale.len();
            let own = if is_intercept { self.intercept } else { x[j] };
            let entry = if is_intercept { 1.0 } else { objective.matrices.typical()[j].finest };
            let size = theta * self.evaluation.gradient[j].size + entry * usual_multiplier;
            let distance = allowance::plausible_move(objective, own, entry, largest_x);
            // Between two bounds the distance is known, and needs no allowance.
            let reach = objective.interval(j).reach_from(own);
            allowance::charge(imbalance, size, distance).min(imbalance * reach)
        };
        for (j, (&ridge, left)) in objective.ridge.iter().zip(left).enumerate() {
            let imbalance = (ridge * x[j] - left).abs();
            let by_ridge = if imbalance == 0.0 { 0.0 } else { imbalance / ridge * imbalance / 2.0 };
            // A charge is seldom below this, so most columns never need their typical entries.
            let least_charge = imbalance * x[j].abs();
            value += 0.5 * ridge * x[j] * x[j];
            gap += if by_ridge <= least_charge { by_ridge } else { by_ridge.min(charge(j, imbalance)) };
        }
        Totals::uncapped(value, gap)
    }

    /// The loss at θ times the dual point.
    fn data_totals(&self, at: At, theta: f64) -> Totals {
        let objective = self.objective;
        let Evaluation { primal, y, .. } = self.evaluation;
        let relative_error = product_error(&objective.matrices.a);
        let t = |i: usize| at.value(&primal.residuals[i]);
        let error = |i: usize| relative_error * primal.residuals[i].size;
        match objective.fidelity {
            Fidelity::Loss(loss) => Totals::over(y.len(), |i| {
                Totals::of_row(loss, objective.weight(i), t(i), error(i), theta * y[i], self.gross)
            }),
            Fidelity::Likelihood(likelihood) => Totals::over(y.len(), |i| {
                let weight = objective.weight(i);
                if weight == 0.0 {
                    return Totals::default();
                }
                let b = objective.outcomes[i];
                let gap = likelihood.gap(b, t(i), error(i), theta * y[i] / weight);
                Totals::uncapped(weight * likelihood.value(b, t(i)), weight * gap)
            }),
            Fidelity::Equality => Totals::over(y.len(), |i| {
                Totals::of_row(Term::EQUALITY, 1.0, t(i), error(i), theta * y[i], f64::INFINITY)
            }),
            Fidelity::Ball(radius) => {
                let t = Vec::from_iter((0..y.len()).map(t));
                let errors = Vec::from_iter((0..y.len()).map(error));
                let gap = Function::Ball(radius).gap(&t, y) + norm(&errors) * norm(y);
                Totals::uncapped(0.0, theta * gap)
            }
        }
    }

    /// The norm of Fx at θ times the dual point. An error in Fx moves its Fenchel–Young terms by twice its own norm at most.
    fn operator_totals(&self, at: At, theta: f64) -> Totals {
        let Some((f, function)) = self.objective.operator() else { return Totals::default() };
        let sums = &self.evaluation.primal.differences;
        let relative_error = product_error(&f.head);
        let error = |sum: &ExactSum| {
            // Equal neighbours give an exact zero, which no weight can magnify.
            let is_zero = at.value(sum) == 0.0 && sum.value.tail == 0.0;
            if is_zero && relative_error <= ExactSum::relative_error(2) {
                0.0
            } else {
                relative_error * sum.size
            }
        };
        let t = Vec::from_iter(sums.iter().map(|sum| at.value(sum)));
        let errors = Vec::from_iter(sums.iter().map(error));
        let gap = function.gap(&t, &scaled(theta, &self.evaluation.v)) + 2.0 * function.value(&errors);
        Totals::uncapped(function.value(&t), gap)
    }

    fn proof(&self, at: At, theta: f64, columns: Totals) -> Proof {
        let rows = self.data_totals(at, theta) + self.operator_totals(at, theta);
        let Totals { value, gap, dual_energy } = rows + columns;
        log::trace!(
            "certificate {at:?}: objective {:.6e}, gap {:.1e} with {:.1e} from the columns, 1 − θ {:.1e}",
            value.whole,
            gap.whole,
            columns.gap.whole,
            1.0 - theta
        );
        // No objective is negative, so it bounds its own error. This also turns NaN into no bound at all.
        let bounded = |gap: f64, value: f64| if gap <= value { gap } else { value };
        let relative = |gap: f64, value: f64| match value {
            SMALLEST_OBJECTIVE..f64::INFINITY => bounded(gap, value) / value,
            // A norm of x does not underflow, and a loss that has is left to the proof of an exact fit.
            0.0 if self.objective.is_constrained() => 0.0,
            _ => 1.0,
        };
        let lower_bound =
            if value.whole.is_finite() { value.whole - bounded(gap.whole, value.whole) } else { 0.0 };
        Proof {
            subject: Subject::Coefficients,
            argument: "by duality",
            objective: value.whole,
            gap: relative(gap.whole, value.whole).max(relative(gap.capped, value.capped)).max(self.violation),
            lower_bound: lower_bound.max(0.0),
            rounding_cost: None,
            capped_objective: value.capped,
            capped_gap: bounded(gap.capped, value.capped),
            dual_energy: [dual_energy; 2],
        }
    }

    /// The rows that count, with their residuals.
    fn rows(&self) -> impl Iterator<Item = (usize, &ExactSum)> {
        self.evaluation.primal.residuals.iter().enumerate().filter(|(i, _)| self.objective.weight(*i) > 0.0)
    }

    /// Whether there is a rounding, and it leaves the fitted values alone.
    fn rounding_keeps_fit(&self) -> bool {
        self.evaluation.primal.x.iter().any(|x| x.tail != 0.0)
            && self.rows().all(|(i, sum)| allowance::keeps_fit(self.objective, i, sum.of_tails))
    }

    /// Whether every term of the objective is 0 up to its own rounding.
    fn is_exact_fit(&self) -> bool {
        let objective = self.objective;
        let is_exact = |(i, sum): (usize, &ExactSum)| {
            let best = match objective.fidelity {
                Fidelity::Likelihood(likelihood) => likelihood.link(objective.outcomes[i]),
                _ => 0.0,
            };
            allowance::keeps_fit(objective, i, sum.of_tails)
                && allowance::is_exact(
                    objective,
                    i,
                    sum.size,
                    sum.value.head - best,
                    At::Unrounded.value(sum) - best,
                )
        };
        let largest_x = largest(self.x.iter().copied());
        let differences = &self.evaluation.primal.differences;
        !objective.is_constrained()
            && self.rows().all(is_exact)
            && differences.iter().all(|sum| allowance::vanishes(sum.value.head, sum.size, largest_x))
            && self.column_totals(0.0).value.whole == 0.0
    }
}
