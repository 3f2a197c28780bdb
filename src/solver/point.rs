//! A primal and dual point.

use super::form::{Form, PerBlock};
use crate::matrix::Double;
use crate::matrix::vector::{add_scaled, dot, reciprocal, zip};
use crate::problem::Function;

/// The digits beyond f64 of x, and of the multipliers of the data and F. An empty vector has none.
#[derive(Clone, Debug, Default)]
pub(crate) struct Tails {
    pub x: Vec<f64>,
    pub data: Vec<f64>,
    pub operator: Vec<f64>,
}

/// x, and a multiplier y for each row of each block.
#[derive(Clone, Debug)]
pub(crate) struct Point {
    pub x: Vec<f64>,
    /// If the data's are left empty, they are the loss's slopes at the residual.
    pub y: PerBlock,
    pub tails: Tails,
}

impl Point {
    pub fn new(x: Vec<f64>, y: PerBlock) -> Self {
        Point { x, y, tails: Tails::default() }
    }

    pub fn origin(form: &Form) -> Self {
        let mut y = PerBlock::default();
        for (role, block) in form.blocks() {
            y[role] = vec![0.0; block.rows()];
        }
        Point::new(vec![0.0; form.columns()], y)
    }

    /// Sets an entry of x, exactly.
    pub fn set(&mut self, column: usize, value: Double) {
        if value.tail != 0.0 {
            self.tails.x.resize(self.x.len(), 0.0);
        }
        self.x[column] = value.head;
        if let Some(tail) = self.tails.x.get_mut(column) {
            *tail = value.tail;
        }
    }

    pub fn at(&self, column: usize) -> Double {
        Double::sum(self.x[column], *self.tails.x.get(column).unwrap_or(&0.0))
    }

    /// Sets the data's multipliers to the loss's slopes.
    pub(super) fn take_slopes(&mut self, form: &Form) {
        let residual = zip(&form.data.k.apply(&self.x), &form.b, |fitted, b| fitted - b);
        self.y.data.resize(form.rows(), 0.0);
        form.data.function.move_to_subgradient(&residual, &mut self.y.data);
    }

    /// For a squared loss whose rows have one entry each, with this `curvature` for each column: lets those rows take
    /// up what is left of the gradient, unless that would add more than `allowed` to the gap. It spares a repair.
    pub(super) fn balance_by_loss(&mut self, form: &Form, curvature: &[f64], allowed: f64) {
        let mut gradient = zip(&form.ridge, &self.x, |ridge, x| ridge * x);
        for (role, block) in form.blocks() {
            add_scaled(&mut gradient, 1.0, &block.k.apply_transposed(&self.y[role]));
        }
        let step = zip(&gradient, curvature, |g, curvature| g * reciprocal(curvature));
        if 0.5 * dot(&gradient, &step) <= allowed {
            let change = zip(&form.data.k.apply(&step), &form.data.scale, |s, scale| s * scale * scale);
            add_scaled(&mut self.y.data, -1.0, &change);
        }
    }

    /// Moves each coefficient that has passed a constraint back onto it.
    pub fn enter_domain(&mut self, form: &Form) {
        for (selection, block) in form.separable() {
            let blocked = block.function.blocked(&selection.products(&self.x));
            for (i, &j) in selection.columns.iter().enumerate().filter(|&(i, _)| blocked[i]) {
                self.set(j, selection.kink(i).into());
            }
        }
    }

    /// The same, and moves y into the conjugates' domains.
    pub(super) fn make_feasible(&mut self, form: &Form) {
        self.enter_domain(form);
        project(&form.data.function, &mut self.y.data, &mut self.tails.data);
        if let Some(block) = form.operator() {
            project(&block.function, &mut self.y.operator, &mut self.tails.operator);
        }
    }
}

/// A y that has tails keeps its sum with them.
fn project(function: &Function, y: &mut [f64], tails: &mut [f64]) {
    let before = y[..tails.len()].to_vec();
    function.project(y);
    for (tail, (before, y)) in tails.iter_mut().zip(before.iter().zip(&*y)) {
        *tail += before - y;
    }
}
