//! The duality gap, in f64. Nothing else decides whether an answer is optimal.
//!
//! For any y with Σ Kᵀy + ridge·x' = 0, the objective at x exceeds the optimum by at most the sum of
//! the Fenchel–Young terms g(t) + g*(y) − yᵀt. Each is nonnegative, so the sum does not cancel. Both t
//! and Kᵀy are only known up to rounding, and each may be moved that far in the certificate's favour.

use super::repair::{Repair, repair};
use super::state::State;
use crate::matrix::vector::{add_scaled, dot, largest, scaled, zip};
use crate::problem::{Form, Scalars, clamp};

/// The rounding in a residual, relative to the sizes of the terms that make it up.
const ROUNDING: f64 = 8.0 * f64::EPSILON;
/// Those terms count for at most this many times the largest fitted value, or huge coefficients would excuse any error.
const LARGEST_CANCELLATION: f64 = 1e8;

/// A bound on how far a point is from optimal.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Certificate {
    /// Relative to the objective.
    pub gap: f64,
    /// Σ γ·y² over the data at the dual point that was used, which certifies a joint scale.
    pub dual_energy: f64,
}

impl Certificate {
    pub const NONE: Certificate = Certificate { gap: f64::INFINITY, dual_energy: 0.0 };

    fn or(self, other: Certificate) -> Certificate {
        if other.gap < self.gap { other } else { self }
    }
}

/// The best certificate that can be had cheaply, or failing that the first within `tolerance`.
///
/// A dual point is only repaired if that could bring the gap within the tolerance, or if `thorough`.
pub(crate) fn certify(form: &Form, state: &State, tolerance: f64, thorough: bool) -> Certificate {
    if !state.objective.is_finite() {
        return Certificate::NONE;
    }
    let judge = Judge::new(form, state);
    let coupling = &state.y[..form.coupling().len()];
    let (mut best, gaps) = judge.bound(coupling, &state.pull);
    if best.gap <= tolerance || (!thorough && judge.promise(gaps) > tolerance) {
        return best;
    }
    for effort in [Repair::Sampled, Repair::Complete] {
        if let Some((y, pull)) = repair(form, state, effort) {
            let repaired = judge.bound(&y, &pull).0;
            best = best.or(repaired);
            if best.gap <= tolerance || (repaired.gap < 1e-2 && !thorough) {
                break;
            }
        }
    }
    best
}

/// How much of Kᵀy may be rounding, for each column.
pub(super) fn allowance(form: &Form, y: &[Vec<f64>]) -> Vec<f64> {
    let mut allowance = scaled(form.data().dual_square(&y[0]).sqrt(), &form.noise);
    if let Some(block) = form.operator() {
        let sizes = block.k.transposed().apply_absolute(&vec![1.0; block.rows()]);
        add_scaled(&mut allowance, ROUNDING * largest(y[1].iter().copied()), &sizes);
    }
    allowance
}

struct Judge<'j, 'a> {
    form: &'j Form<'a>,
    state: &'j State,
    /// The size of the terms of Ax.
    magnitude: f64,
    /// Fx, moved towards 0 by its rounding.
    differences: Vec<f64>,
    /// The objective less its rounding: as it is, and with gross residuals capped.
    objectives: [f64; 2],
    violation: f64,
}

impl<'j, 'a> Judge<'j, 'a> {
    fn new(form: &'j Form<'a>, state: &'j State) -> Self {
        let total_weight = dot(&form.data().scale, &form.data().scale);
        let terms = state.x.iter().zip(&form.norms).map(|(x, norm)| (x * norm).abs()).sum::<f64>()
            / total_weight.sqrt();
        let differences = form.operator().map_or(Vec::new(), |block| {
            zip(&state.t[1], &block.k.apply_absolute(&state.x), |t, size| {
                t - clamp(t, -ROUNDING * size, ROUNDING * size)
            })
        });
        let magnitude =
            terms.min(LARGEST_CANCELLATION * largest(state.t[0].iter().zip(&*form.b).map(|(t, b)| t + b)));
        let mut judge = Judge {
            form,
            state,
            magnitude,
            differences,
            objectives: [0.0; 2],
            violation: state.violation(form),
        };
        let penalties: f64 =
            (1..form.blocks.len()).map(|k| form.blocks[k].terms.value(judge.products(k))).sum();
        let residual = judge.residual(&state.y[0], 0.0);
        let value = |t: &[f64]| form.data().terms.value(t) + penalties + state.ridge_value(form);
        let whole = value(&residual);
        judge.objectives = [whole, state.capped(&residual).map_or(whole, |capped| value(&capped))];
        judge
    }

    fn products(&self, block: usize) -> &[f64] {
        if block == 1 && self.form.operator().is_some() { &self.differences } else { &self.state.t[block] }
    }

    /// The residual, moved by its rounding towards the value at which θ·y is the slope.
    fn residual(&self, y: &[f64], theta: f64) -> Vec<f64> {
        let (mut residual, magnitude) = (self.state.t[0].clone(), self.magnitude);
        if let Some(terms) = self.form.data().terms.scalars() {
            terms.for_each(residual.iter_mut().zip(y.iter().zip(&*self.form.b)), |term, (t, (y, b))| {
                let rounding = ROUNDING * (b.abs() + magnitude);
                *t = clamp(term.gamma * (theta * y), *t - rounding, *t + rounding);
            });
        }
        residual
    }

    /// The Fenchel–Young terms of the data and F at θ·y, as they are and with gross residuals capped.
    fn coupling_gaps(&self, y: &[Vec<f64>], theta: f64) -> [f64; 2] {
        let operator = self
            .form
            .operator()
            .map_or(0.0, |block| block.terms.gap(&self.differences, &scaled(theta, &y[1])));
        let (y, terms) = (
            if theta == 1.0 { std::borrow::Cow::from(&y[0]) } else { scaled(theta, &y[0]).into() },
            &self.form.data().terms,
        );
        let residual = self.residual(&y, 1.0);
        let whole = terms.gap(&residual, &y);
        let capped = self.state.capped(&residual).map_or(whole, |capped| terms.gap(&capped, &y));
        [whole + operator, capped + operator]
    }

    fn relative(&self, gaps: [f64; 2], extra: f64) -> f64 {
        // No objective is negative, which bounds the error by the objective itself.
        let share = |k: usize| {
            if self.objectives[k] == 0.0 { 0.0 } else { ((gaps[k] + extra) / self.objectives[k]).min(1.0) }
        };
        share(0).max(share(1)).max(self.violation)
    }

    /// The gap at the multiple of y that is dual feasible; and if that is y itself, its coupling gaps.
    fn bound(&self, y: &[Vec<f64>], pull: &[f64]) -> (Certificate, Option<[f64; 2]>) {
        let (form, state) = (self.form, self.state);
        // What the penalty and the ridge must supply, as near as rounding allows to what they do supply.
        let (allowance, resistance) = (allowance(form, &state.y), state.resistance(form));
        let mut supply: Vec<f64> = (0..pull.len())
            .map(|j| clamp(resistance[j], -pull[j] - allowance[j], -pull[j] + allowance[j]))
            .collect();

        let mut theta =
            form.coupling().iter().zip(y).map(|(block, y)| block.terms.reach(y)).fold(1.0, f64::min);
        let mut unbalanced = 0.0;
        if let Some((rows, block)) = form.coefficient_block() {
            let demand = |(i, &j): (usize, &usize)| match supply[j] {
                _ if supply[j] == resistance[j] => {
                    state.y[form.blocks.len() - 1][i] + form.ridge[j] * state.x[j] / rows.entries[i]
                }
                supply => supply / rows.entries[i],
            };
            let mut multipliers: Vec<f64> = rows.columns.iter().enumerate().map(demand).collect();
            // A ridge can take up any excess, at a price; without one, y has to shrink until there is none.
            if form.ridge[rows.columns[0]] == 0.0 {
                theta = theta.min(block.terms.reach(&multipliers));
            }
            multipliers = scaled(theta, &multipliers);
            block.terms.project(&mut multipliers);
            unbalanced = block.terms.gap(&state.t[form.blocks.len() - 1], &multipliers);
            supply = scaled(theta, &supply);
            rows.columns
                .iter()
                .zip(&rows.entries)
                .zip(&multipliers)
                .for_each(|((&j, entry), y)| supply[j] -= entry * y);
        } else {
            supply = scaled(theta, &supply);
        }
        let mut feasible = true;
        for (j, free) in form.unpenalised().into_iter().enumerate() {
            if form.ridge[j] > 0.0 {
                unbalanced += (form.ridge[j] * state.x[j] - supply[j]).powi(2) / (2.0 * form.ridge[j]);
            } else if free {
                feasible &= supply[j] == 0.0;
            }
        }

        let gaps = self.coupling_gaps(y, theta);
        log::trace!(
            "dual point: feasible {feasible}, 1 − θ {:.1e}, terms {:.1e} and {unbalanced:.1e} of {:.1e}",
            1.0 - theta,
            gaps[1],
            self.objectives[1]
        );
        let gap = self.relative(gaps, if feasible { unbalanced } else { f64::INFINITY });
        let energy =
            |terms: &Scalars| terms.total(&y[0], &y[0], |term, y, _| term.gamma * (theta * y).powi(2));
        let certificate = Certificate { gap, dual_energy: form.data().terms.scalars().map_or(0.0, energy) };
        (certificate, (theta == 1.0).then_some(gaps))
    }

    /// An estimate of the gap after a repair: the terms at y itself, and the square of what is unbalanced.
    fn promise(&self, gaps: Option<[f64; 2]>) -> f64 {
        let (y, gradient) = (&self.state.y, self.state.gradient(self.form));
        let imbalance = largest(zip(&gradient, &self.form.column_scale, |g, scale| g * scale));
        let dual = self.form.data().dual_square(&y[0]).sqrt();
        self.relative(gaps.unwrap_or_else(|| self.coupling_gaps(y, 1.0)), 0.0)
            .max(0.01 * (imbalance / dual).powi(2))
    }
}
