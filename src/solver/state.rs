//! A primal and dual point, with everything that one pass over the data tells about it.

use crate::matrix::vector::{add_scaled, dot, magnitude, norm, typical, zip};
use crate::problem::{Block, Form, Terms};

/// A residual is gross when it is this many times the median, and beyond the spread of the response.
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

    /// Puts x exactly on the kinks that y says it is on: zero coefficients, and equal neighbours.
    pub fn snap(&mut self, form: &Form) {
        if let Some(null) = &form.null {
            null.remove(&mut self.x, &form.column_scale);
        }
        let mut zero = vec![false; self.x.len()];
        if let Some((coefficients, block)) = form.coefficient_block() {
            let kinks = block.terms.kinks(&self.y[form.blocks.len() - 1]);
            coefficients.columns.iter().zip(kinks).for_each(|(&j, kink)| zero[j] = kink);
        }
        if let Some(block) = form.operator() {
            fuse(block, &self.y[1], &form.column_scale, &mut self.x, &mut zero);
        } else {
            zero.iter_mut().zip(&form.norms).for_each(|(zero, &norm)| *zero |= norm == 0.0);
        }
        self.x.iter_mut().zip(zero).filter(|(_, zero)| *zero).for_each(|(x, _)| *x = 0.0);
    }
}

/// Gives one value to each set of coefficients that rows of the form c·(xⱼ − xᵢ) tie together.
fn fuse(block: &Block, y: &[f64], column_scale: &[f64], x: &mut [f64], zero: &mut [bool]) {
    if block.k.entries() > 2 * block.rows() + 64 {
        return;
    }
    let (rows, mut parent) = (block.k.to_rows(), (0..x.len()).collect::<Vec<_>>());
    let root = |parent: &mut [usize], mut j: usize| {
        while parent[j] != j {
            (parent[j], j) = (parent[parent[j]], parent[parent[j]]);
        }
        j
    };
    for (i, _) in block.terms.kinks(y).into_iter().enumerate().filter(|(_, kink)| *kink) {
        let mut entries = rows.row(i);
        match (entries.next(), entries.next(), entries.next()) {
            (Some((j, _)), None, _) => zero[j] = true,
            (Some((j, a)), Some((k, b)), None) if a == -b => {
                let (j, k) = (root(&mut parent, j), root(&mut parent, k));
                parent[k] = j;
            }
            _ => {}
        }
    }
    // A coefficient is known the better, the larger its column.
    let (mut sums, mut weights) = (vec![0.0; x.len()], vec![0.0; x.len()]);
    for j in 0..x.len() {
        let (set, weight) = (root(&mut parent, j), column_scale[j].powi(-2));
        (sums[set], weights[set], parent[j]) =
            (sums[set] + weight * (x[j] - x[set]), weights[set] + weight, set);
        zero[set] |= zero[j];
    }
    let means: Vec<f64> = parent.iter().map(|&set| x[set] + sums[set] / weights[set]).collect();
    x.copy_from_slice(&means);
    (0..x.len()).for_each(|j| zero[j] = zero[parent[j]]);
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

        let linear = form.loss.is_some_and(|loss| loss.hi.is_finite());
        let median = || typical(form.rows(), |i| (data.scale[i] > 0.0).then(|| t[0][i].abs())).unwrap_or(0.0);
        let cap = if linear {
            magnitude((GROSS * median()).max(form.spread)).unwrap_or(f64::INFINITY)
        } else {
            f64::INFINITY
        };
        let mut state = State { x, y, t, pull, objective: 0.0, cap, size: 0.0 };
        if let Some((_, block)) = form.coefficient_block() {
            let last = form.blocks.len() - 1;
            state.y[last] = state.demand(form);
            block.terms.settle(&state.t[last], &mut state.y[last]);
        }
        let ridge = state.ridge_value(form);
        state.objective =
            form.blocks.iter().zip(&state.t).map(|(block, t)| block.terms.value(t)).sum::<f64>() + ridge;
        let penalties = state
            .y
            .iter()
            .zip(&state.t)
            .skip(1)
            .flat_map(|(y, t)| y.iter().zip(t).map(|(y, t)| (y * t).abs()));
        state.size = data.terms.value(&state.capped(&state.t[0])) + penalties.sum::<f64>() + ridge;
        if !(state.x.iter().chain(&state.pull).chain(&state.t[0]).all(|value| value.is_finite())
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

    pub fn capped<'t>(&self, residual: &'t [f64]) -> std::borrow::Cow<'t, [f64]> {
        if residual.iter().all(|t| t.abs() <= self.cap) {
            return residual.into();
        }
        residual.iter().map(|&t| crate::problem::clamp(t, -self.cap, self.cap)).collect()
    }

    /// The multipliers of the coefficient block that would make the gradient vanish.
    pub fn demand(&self, form: &Form) -> Vec<f64> {
        let rows = form.coefficients.iter().flat_map(|rows| rows.columns.iter().zip(&rows.entries));
        rows.map(|(&j, entry)| -(self.pull[j] + form.ridge[j] * self.x[j]) / entry).collect()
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
