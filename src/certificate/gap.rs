//! From an evaluation to a bound on how far its objective is above the optimum.

use super::allowance::{self, ROUNDING};
use super::evaluation::{At, Evaluation};
use super::proof::{Proof, Subject};
use crate::host::{self, ranges};
use crate::matrix::ExactSum;
use crate::matrix::vector::{largest, magnitude, norm, scaled, typical};
use crate::problem::{Fidelity, Function, Objective, Term, clamp};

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
    fn of_row(term: Term, weight: f64, (t, error): (f64, f64), y: f64, cap: f64) -> Totals {
        if weight == 0.0 {
            return Totals::default();
        }
        let y = y / weight;
        let worst = t + error.copysign(t - term.gamma * y);
        let both = |t: f64, f: &dyn Fn(f64) -> f64| {
            let whole = weight * f(t);
            Both { whole, capped: if t.abs() > cap { weight * f(cap.copysign(t)) } else { whole } }
        };
        let (value, gap) = (both(t, &|t| term.value(t)), both(worst, &|t| term.gap(t, y)));
        Totals { value, gap, dual_energy: weight * y * y }
    }

    fn over(rows: usize, row: impl Fn(usize) -> Totals + Sync) -> Totals {
        let sum =
            |totals: &mut dyn Iterator<Item = Totals>| totals.fold(Totals::default(), |sum, more| sum + more);
        let blocks = |share: std::ops::Range<usize>| {
            let block = |block: std::ops::Range<usize>| {
                block.fold(Totals::default(), |sum, i| sum + row(share.start + i))
            };
            sum(&mut ranges(share.len(), 1024).map(block))
        };
        sum(&mut host::run(ranges(rows, host::task_len(rows, 16 * rows)), blocks).into_iter())
    }
}

impl Proof {
    /// The tolerance only says when to stop looking for a better bound.
    pub fn by_duality(objective: &Objective, evaluation: &Evaluation, tolerance: f64) -> Self {
        let bound = Bound::new(objective, evaluation);
        let violation = bound.violation(tolerance);
        let mut best: Option<Proof> = None;
        for theta in bound.dual_scales() {
            let (columns, earlier) = (bound.column_totals(theta), best);
            let returned = bound.proof(At::Returned, theta, columns, violation);
            let mut found = returned;
            let rows_are_to_blame =
                returned.gap > tolerance && columns.gap.whole <= tolerance * returned.objective;
            if rows_are_to_blame && bound.rounding_keeps_fit() {
                let unrounded = bound.proof(At::Unrounded, theta, columns, violation);
                if unrounded.gap <= tolerance {
                    let rounding_cost = Some(returned.objective - unrounded.objective);
                    found = Proof { objective: returned.objective, rounding_cost, ..unrounded };
                }
            }
            best = earlier.filter(|earlier| earlier.gap <= found.gap).or(Some(found));
            if found.gap <= tolerance {
                return found;
            }
        }
        let best = best.expect("there is always a scale to try");
        if bound.is_exact_fit() {
            return Proof { gap: 0.0, lower_bound: 0.0, capped_gap: 0.0, ..best };
        }
        best
    }
}

struct Bound<'b, 'a> {
    objective: &'b Objective<'a>,
    evaluation: &'b Evaluation,
    /// Aᵀy + Fᵀv, with large offsets left to the intercept, and each entry enlarged by its possible error.
    gradient: Vec<f64>,
    /// The intercept's distance from the median of b, once it has taken up those offsets.
    intercept: f64,
    gross: f64,
}

impl<'b, 'a> Bound<'b, 'a> {
    fn new(objective: &'b Objective<'a>, evaluation: &'b Evaluation) -> Self {
        let (survey, primal) = (&objective.matrices.survey, &evaluation.primal);
        let (n, centred) = (survey.means.len(), objective.matrices.a.has_ones());
        let offset = |j: usize| {
            let large = centred && survey.means[j].abs() > survey.deviation(j);
            if large { survey.means[j] } else { 0.0 }
        };
        let error = ExactSum::relative_error(evaluation.y.len() + evaluation.v.len());
        let mut gradient = evaluation.gradient(objective, offset);
        gradient
            .iter_mut()
            .zip(&evaluation.gradient)
            .for_each(|(g, sum)| *g += (error * sum.size).copysign(*g));
        let taken_up = || (0..n).map(|j| offset(j) * primal.x[j].head).sum::<f64>();
        let intercept = primal.x.get(n).map_or(0.0, |c| c.head + taken_up() - objective.median);
        let gross = objective.gross_residual(|i| At::Unrounded.value(&primal.residuals[i]));
        Bound { objective, evaluation, gradient, intercept, gross }
    }

    /// The multiples θ of the dual point to try: the largest in every conjugate's domain, and then the largest
    /// that leaves the penalty no more excess than rounding or a ridge can take up.
    fn dual_scales(&self) -> impl Iterator<Item = f64> {
        let (objective, Evaluation { y, v, gradient: sums, .. }) = (self.objective, self.evaluation);
        let within = |theta: f64, y: f64, lo: f64, hi: f64| match clamp(y, lo, hi) {
            inside if inside == y => theta,
            inside => theta.min(inside / y),
        };
        let weight = objective.operator_weight;
        let mut rows = v.iter().fold(1.0, |theta, &v| within(theta, v, -weight, weight));
        if !objective.is_constrained() {
            for (i, &y) in y.iter().enumerate() {
                let (lo, hi) = match objective.fidelity {
                    Fidelity::Likelihood(likelihood) => likelihood.slopes(objective.outcomes[i]),
                    _ => objective.loss().map_or((0.0, 0.0), |loss| (loss.lo, loss.hi)),
                };
                let Term { lo, hi, .. } = Term { lo, hi, gamma: 0.0 }.times(objective.weight(i));
                rows = within(rows, y, lo, hi);
            }
        }
        let for_penalty = move |excused: f64| {
            let share = |j: usize| match (-self.gradient[j], excused * sums[j].size) {
                _ if excused > 0.0 && objective.ridge[j] > 0.0 => 0.0,
                (share, excess) => share - clamp(share, -excess, excess),
            };
            // No scaling helps a column whose bound is 0, so the second try leaves it to be charged.
            let gauges = objective.penalty.iter().flat_map(|p| p.function.gauge(&p.multipliers(share)));
            let theta = largest(gauges.filter(|gauge| excused == 0.0 || gauge.is_finite())).recip();
            rows.min(if theta < 1.0 { theta * (1.0 - ROUNDING) } else { 1.0 })
        };
        let strict = for_penalty(0.0);
        let lenient =
            move || Some(for_penalty(0.99 * ROUNDING)).filter(|theta| 1.0 - theta < 0.5 * (1.0 - strict));
        [strict].into_iter().chain(std::iter::once_with(lenient).flatten())
    }

    /// The penalty and the ridge, with the charges for what they leave of the gradient at θ times the dual point.
    fn column_totals(&self, theta: f64) -> Totals {
        let (objective, x) = (self.objective, &self.evaluation.primal.x);
        let (mut left, mut value, mut gap) = (scaled(-theta, &self.gradient), 0.0, 0.0);
        if let Some(penalty) = &objective.penalty {
            let (t, wanted) = (penalty.products(|j| x[j].head), penalty.multipliers(|j| left[j]));
            let mut multipliers = wanted.clone();
            penalty.function.project(&mut multipliers);
            for (i, &j) in penalty.columns.iter().enumerate() {
                left[j] = penalty.entries[i] * (wanted[i] - multipliers[i]);
            }
            value = penalty.value(&t);
            gap = penalty.function.gap(&t, &multipliers);
        }
        let y = &self.evaluation.y;
        let usual_multiplier = theta * typical(y.len(), |i| magnitude(y[i])).unwrap_or(0.0);
        let largest_x = largest(x.iter().map(|x| x.head));
        let charge = |j: usize, imbalance: f64| {
            let (x, entry) = match objective.matrices.penalty_scale.get(j) {
                Some(_) => (x[j].head, objective.matrices.typical()[j].finest),
                None => (self.intercept, 1.0),
            };
            // Only F can move the coefficient of a column of zeros, and no further than it moves the others.
            let distance = match entry {
                0.0 => largest_x.max(objective.signal),
                entry => allowance::plausible_move(objective, x, entry),
            };
            allowance::charge(
                imbalance,
                theta * self.evaluation.gradient[j].size + entry * usual_multiplier,
                distance,
            )
        };
        for (j, (&ridge, left)) in objective.ridge.iter().zip(left).enumerate() {
            let imbalance = (ridge * x[j].head - left).abs();
            let by_ridge = if imbalance == 0.0 { 0.0 } else { imbalance / ridge * imbalance / 2.0 };
            // No charge is below this, so most columns never need their typical entries.
            let least_charge = imbalance * x[j].head.abs();
            value += 0.5 * ridge * x[j].head * x[j].head;
            gap += if by_ridge <= least_charge { by_ridge } else { by_ridge.min(charge(j, imbalance)) };
        }
        Totals::uncapped(value, gap)
    }

    /// The data and F at θ times the dual point.
    fn row_totals(&self, at: At, theta: f64) -> Totals {
        let (objective, Evaluation { primal, y, v, .. }) = (self.objective, self.evaluation);
        let width =
            |k: &crate::matrix::Operator| ExactSum::relative_error(k.bandwidth(8).unwrap_or(k.columns()));
        let data_error = width(&objective.matrices.a);
        let residual = |i: usize| (at.value(&primal.residuals[i]), data_error * primal.residuals[i].size);
        let data = match objective.fidelity {
            Fidelity::Loss(loss) => Totals::over(y.len(), |i| {
                Totals::of_row(loss, objective.weight(i), residual(i), theta * y[i], self.gross)
            }),
            Fidelity::Likelihood(likelihood) => Totals::over(y.len(), |i| match objective.weight(i) {
                0.0 => Totals::default(),
                weight => {
                    let (b, t) = (objective.outcomes[i], residual(i));
                    Totals::uncapped(
                        weight * likelihood.value(b, t.0),
                        weight * likelihood.gap(b, t, theta * y[i] / weight),
                    )
                }
            }),
            Fidelity::Equality => Totals::over(y.len(), |i| {
                Totals::of_row(Term::EQUALITY, 1.0, residual(i), theta * y[i], f64::INFINITY)
            }),
            Fidelity::Ball(radius) => {
                let (t, errors): (Vec<f64>, Vec<f64>) = (0..y.len()).map(residual).unzip();
                let gap = Function::Ball(radius).gap(&t, y) + norm(&errors) * norm(y);
                Totals::uncapped(0.0, theta * gap)
            }
        };
        let (term, error) =
            (Term::absolute(objective.operator_weight), objective.operator().map(|f| width(&f.head)));
        let of_operator = Totals::over(v.len(), |i| {
            let sum = &primal.differences[i];
            let t = (at.value(sum), error.unwrap_or(0.0) * sum.size);
            // Equal neighbours give an exact zero, which no weight can magnify.
            let is_tie = t.0 == 0.0 && sum.value.tail == 0.0 && error <= Some(ExactSum::relative_error(2));
            Totals::of_row(term, 1.0, if is_tie { (0.0, 0.0) } else { t }, theta * v[i], f64::INFINITY)
        });
        data + Totals { dual_energy: 0.0, ..of_operator }
    }

    fn proof(&self, at: At, theta: f64, columns: Totals, violation: f64) -> Proof {
        let Totals { value, gap, dual_energy } = self.row_totals(at, theta) + columns;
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
            0.0 => 0.0,
            value if value.is_finite() => bounded(gap, value) / value,
            _ => 1.0,
        };
        Proof {
            subject: Subject::Coefficients,
            gap: relative(gap.whole, value.whole).max(relative(gap.capped, value.capped)).max(violation),
            objective: value.whole,
            lower_bound: (value.whole - bounded(gap.whole, value.whole)).max(0.0),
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
        let (objective, primal) = (self.objective, &self.evaluation.primal);
        let is_exact = |(i, sum): (usize, &ExactSum)| {
            let change_is_small = allowance::keeps_fit(objective, i, sum.of_tails);
            let best = match objective.fidelity {
                Fidelity::Likelihood(likelihood) => likelihood.link(objective.outcomes[i]),
                _ => 0.0,
            };
            change_is_small
                && allowance::is_exact(
                    objective,
                    i,
                    sum.size,
                    sum.value.head - best,
                    At::Unrounded.value(sum) - best,
                )
        };
        let scale_of_x = largest(primal.x.iter().map(|x| x.head));
        let vanishes =
            |sum: &ExactSum| sum.value.head.abs() <= ROUNDING * sum.size.max(f64::EPSILON * scale_of_x);
        !objective.is_constrained()
            && self.rows().all(is_exact)
            && primal.differences.iter().all(vanishes)
            && self.column_totals(0.0).value.whole == 0.0
    }

    /// How far the coefficients returned are from meeting a constraint, relatively.
    fn violation(&self, tolerance: f64) -> f64 {
        let (objective, residuals) = (self.objective, &self.evaluation.primal.residuals);
        let share = |excess: f64, of: f64| if excess <= 0.0 { 0.0 } else { (excess / of).min(f64::MAX) };
        let length = |entry: &dyn Fn(usize, f64) -> f64| {
            norm(&residuals.iter().enumerate().map(|(i, sum)| entry(i, sum.value.head)).collect::<Vec<_>>())
        };
        match objective.fidelity {
            Fidelity::Loss(_) | Fidelity::Likelihood(_) => 0.0,
            // Beside a huge b any radius is small, so the excess must be small beside the radius too.
            Fidelity::Ball(radius) => {
                let rounding = |i: usize| allowance::residual_rounding(objective, i, residuals[i].size);
                let beyond_rounding = length(&|i, t| (t.abs() - rounding(i)).max(0.0));
                share(length(&|_, t| t) - radius, norm(&objective.b))
                    .max(share(beyond_rounding - radius, radius).powi(2))
            }
            // Each row must hold on its own scale, where coefficients count as at least typical.
            Fidelity::Equality => {
                let by_row = |least: &[f64]| {
                    let size =
                        |i: usize| objective.b[i].abs() + residuals[i].size + least.get(i).unwrap_or(&0.0);
                    largest((0..residuals.len()).map(|i| share(residuals[i].value.head.abs(), size(i))))
                };
                let overall = share(length(&|_, t| t), norm(&objective.b));
                if overall > tolerance {
                    return overall;
                }
                let typical_terms = || {
                    let unit = |size: f64| magnitude(objective.signal / size).unwrap_or(0.0);
                    let x: Vec<f64> =
                        objective.matrices.typical().iter().map(|column| unit(column.size)).collect();
                    objective.matrices.a.apply_absolute(&x)
                };
                overall.max(
                    Some(by_row(&[]))
                        .filter(|&worst| worst <= tolerance)
                        .unwrap_or_else(|| by_row(&typical_terms())),
                )
            }
        }
    }
}
