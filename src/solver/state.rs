//! A primal and dual point, with everything that one pass over the data tells about it.

use crate::matrix::vector::{add_scaled, dot, magnitude, norm, total, typical, within, zip};
use crate::problem::{Form, Term, Terms};

/// A residual is gross when it is this many times the median, beyond the spread of b, and on a linear piece.
const GROSS: f64 = 1e3;

/// x, and a multiplier y for each row of each block.
#[derive(Clone, Debug)]
pub(crate) struct Point {
    pub x: Vec<f64>,
    /// For a squared loss the data block's may be left empty, to be taken from the residual.
    pub y: Vec<Vec<f64>>,
}

impl Point {
    pub fn origin(form: &Form) -> Self {
        Point {
            x: vec![0.0; form.columns()],
            y: form.blocks.iter().map(|block| vec![0.0; block.rows()]).collect(),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct State {
    pub x: Vec<f64>,
    /// In the conjugates' domains. The coefficient block's is the best reply to the others.
    pub y: Vec<Vec<f64>>,
    /// Kx for each block, less b for the data.
    pub t: Vec<Vec<f64>>,
    /// Σ Kᵀy over the data and F: what the coefficient block and the ridge have to balance.
    pub pull: Vec<f64>,
    pub objective: f64,
    /// Residuals beyond this are gross. It is infinite unless the loss grows linearly.
    pub cap: f64,
    /// The scale of the objective, unswayed by gross residuals or by a huge lambda on an inexact zero.
    pub size: f64,
}

impl State {
    pub fn new(form: &Form, Point { mut x, mut y }: Point) -> Self {
        if let Some((coefficients, block)) = form.coefficient_block() {
            for (&j, removed) in coefficients.columns.iter().zip(block.terms.forced_to_zero(block.rows())) {
                if removed || (coefficients.nonnegative && x[j] <= 0.0) {
                    x[j] = 0.0;
                }
            }
        }
        form.blocks.iter().zip(&mut y).for_each(|(block, y)| block.terms.project(y));
        let data = form.data();
        let is_zero = |values: &[f64]| values.iter().all(|&value| value == 0.0);
        let (mut residual, mut pull) = match (is_zero(&x), is_zero(&y[0])) {
            (_, true) => (data.k.apply(&x), vec![0.0; x.len()]),
            (true, false) => (vec![0.0; form.rows()], data.k.apply_transposed(&y[0])),
            (false, false) => data.k.products(Some(&x), Some(&y[0])),
        };
        add_scaled(&mut residual, -1.0, &form.b);
        if y[0].is_empty() {
            y[0] = vec![0.0; form.rows()];
            data.terms.settle(&residual, &mut y[0]);
            pull = data.k.apply_transposed(&y[0]);
        }
        let t: Vec<Vec<f64>> =
            [residual].into_iter().chain(form.blocks[1..].iter().map(|block| block.k.apply(&x))).collect();
        if let Some(block) = form.operator() {
            add_scaled(&mut pull, 1.0, &block.k.apply_transposed(&y[1]));
        }

        let median = || typical(form.rows(), |i| (data.scale[i] > 0.0).then(|| t[0][i].abs())).unwrap_or(0.0);
        let beyond =
            |loss: Term| magnitude((GROSS * median()).max(form.spread).max(2.0 * loss.gamma * loss.hi));
        let cap = form.loss.filter(|loss| loss.hi.is_finite()).and_then(beyond).unwrap_or(f64::INFINITY);
        let mut state = State { x, y, t, pull, objective: 0.0, cap, size: 0.0 };
        if let Some((_, block)) = form.coefficient_block() {
            let last = form.blocks.len() - 1;
            state.y[last] = state.demand(form);
            block.terms.settle(&state.t[last], &mut state.y[last]);
        }
        let ridge = state.ridge_value(form);
        let values: Vec<f64> =
            form.blocks.iter().zip(&state.t).map(|(block, t)| block.terms.value(t)).collect();
        state.objective = values.iter().sum::<f64>() + ridge;
        let penalties = state.y.iter().zip(&state.t).skip(1).map(|(y, t)| total(y, t, |y, t| (y * t).abs()));
        let loss = state.capped(&state.t[0]).map_or(values[0], |capped| data.terms.value(&capped));
        state.size = loss + penalties.sum::<f64>() + ridge;
        if !([&state.x, &state.pull, &state.t[0]].iter().all(|values| within(values, f64::MAX))
            && state.objective.is_finite())
        {
            state.objective = f64::INFINITY;
        }
        state
    }

    pub fn point(&self) -> Point {
        Point { x: self.x.clone(), y: self.y.clone() }
    }

    pub fn ridge_value(&self, form: &Form) -> f64 {
        0.5 * dot(&zip(&form.ridge, &self.x, |ridge, x| ridge * x), &self.x)
    }

    /// The residual with its gross entries capped, if it has any.
    pub fn capped(&self, residual: &[f64]) -> Option<Vec<f64>> {
        (self.cap.is_finite() && !within(residual, self.cap))
            .then(|| residual.iter().map(|&t| crate::problem::clamp(t, -self.cap, self.cap)).collect())
    }

    /// The multipliers of the coefficient block that would make the gradient vanish.
    pub fn demand(&self, form: &Form) -> Vec<f64> {
        let Some(rows) = &form.coefficients else { return Vec::new() };
        rows.columns
            .iter()
            .zip(&rows.entries)
            .map(|(&j, entry)| -(self.pull[j] + form.ridge[j] * self.x[j]) / entry)
            .collect()
    }

    /// The subgradient of the penalty on the coefficients, and of the ridge, that y stands for.
    pub fn resistance(&self, form: &Form) -> Vec<f64> {
        let mut sum = zip(&form.ridge, &self.x, |ridge, x| ridge * x);
        if let Some((rows, y)) = form.coefficients.as_ref().zip(self.y.last()) {
            rows.columns.iter().zip(&rows.entries).zip(y).for_each(|((&j, entry), y)| sum[j] += entry * y);
        }
        sum
    }

    /// The gradient in x of the Lagrangian.
    pub fn gradient(&self, form: &Form) -> Vec<f64> {
        zip(&self.pull, &self.resistance(form), |pull, resistance| pull + resistance)
    }

    /// How far a constraint on the residual is from being met, relative to b.
    pub fn violation(&self, form: &Form) -> f64 {
        let data = form.data();
        let relative = |excess: f64, b: &[f64]| {
            if excess <= 0.0 { 0.0 } else { excess / norm(b).max(f64::MIN_POSITIVE) }
        };
        match data.terms {
            _ if form.loss.is_some() => 0.0,
            Terms::Ball(radius) => relative(norm(&self.t[0]) - radius, &form.b),
            _ => {
                let [t, b] = [&self.t[0], &*form.b]
                    .map(|values| zip(values, &data.scale, |value, scale| value * scale));
                relative(norm(&t), &b).max(relative(norm(&self.t[0]), &form.b))
            }
        }
    }

    /// Whether this is at least as good a primal point as `other`, up to rounding.
    pub fn is_no_worse(&self, other: &State, form: &Form) -> bool {
        /// A relative violation counts as this many times the same relative excess in the objective.
        const VIOLATION_PRICE: f64 = 100.0;
        let price = VIOLATION_PRICE * self.objective.max(other.objective).min(f64::MAX);
        let [own, theirs] = [self, other].map(|state| state.objective + state.violation(form) * price);
        self.objective.is_finite() && own <= theirs * (1.0 + 1e-13)
    }
}
