//! The products that the gap is made of, from one pass over the caller's data.

use std::sync::Arc;

use super::allowance::ROUNDING;
use crate::matrix::vector::add_scaled;
use crate::matrix::{Double, ExactSum};
use crate::problem::Objective;

/// A primal and a dual point with their products. Only this module can make or change one.
#[derive(Clone, Debug)]
pub(crate) struct Evaluation {
    pub(super) primal: Arc<Primal>,
    /// The multipliers of the data.
    pub(super) y: Vec<f64>,
    /// Those of F.
    pub(super) v: Vec<f64>,
    /// Aᵀy + Fᵀv
    pub(super) gradient: Vec<ExactSum>,
}

#[derive(Debug)]
pub(super) struct Primal {
    /// The coefficients, and then any intercept. The heads are what is returned.
    pub x: Vec<Double>,
    /// Ax + c − b, whose sizes leave b out.
    pub residuals: Vec<ExactSum>,
    /// Fx
    pub differences: Vec<ExactSum>,
}

/// The coefficients at which an objective is measured.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum At {
    Returned,
    /// With the tails that rounding takes off them.
    Unrounded,
}

impl At {
    #[inline(always)]
    pub fn value(self, sum: &ExactSum) -> f64 {
        match self {
            At::Returned => sum.value.head,
            At::Unrounded => (sum.value.head + sum.of_tails) + sum.value.tail,
        }
    }
}

impl Evaluation {
    /// If `y` is empty, the loss's slopes at the residuals take its place.
    pub fn new(objective: &Objective, x: Vec<Double>, mut y: Vec<f64>, mut v: Vec<f64>) -> Self {
        let takes_slopes = y.is_empty();
        y.resize(objective.b.len(), 0.0);
        let respond = |first: usize, sums: &mut [ExactSum], y: &mut [f64]| {
            for (i, (sum, y)) in (first..).zip(sums.iter_mut().zip(y)) {
                *sum = sum.merge(ExactSum { value: (-objective.b[i]).into(), ..ExactSum::default() });
                if takes_slopes {
                    *y = objective.weight(i) * objective.slope(i, At::Unrounded.value(sum));
                }
            }
        };
        let (residuals, mut gradient) = objective.matrices.a.exact_products(&x, &respond, &mut y);
        let mut differences = Vec::new();
        if let Some((f, _)) = objective.operator() {
            v.resize(f.head.rows(), 0.0);
            let (products, sums) = f.exact_products(&x, &v);
            differences = products;
            ExactSum::merge_all(&mut gradient, sums);
        } else {
            v.clear();
        }
        Evaluation { primal: Arc::new(Primal { x, residuals, differences }), y, v, gradient }
    }

    /// Adds to the dual point, without rounding the sum. Only the rows that change are read; empty means none.
    pub fn add_to_dual(&mut self, objective: &Objective, y: Vec<f64>, v: Vec<f64>) {
        if let Some((f, _)) = objective.operator()
            && v.iter().any(|&v| v != 0.0)
        {
            add_scaled(&mut self.v, 1.0, &v);
            for part in [&f.head].into_iter().chain(&f.tail) {
                ExactSum::merge_all(&mut self.gradient, part.exact_transposed(v.clone()));
            }
        }
        if y.iter().any(|&y| y != 0.0) {
            add_scaled(&mut self.y, 1.0, &y);
            ExactSum::merge_all(&mut self.gradient, objective.matrices.a.exact_transposed(y));
        }
    }

    /// The coefficients to return, and then any intercept.
    pub fn coefficients(&self) -> Vec<f64> {
        self.primal.x.iter().map(|x| x.head + 0.0).collect()
    }

    /// Ax + c − b, before the coefficients are rounded.
    pub fn residuals(&self) -> Vec<f64> {
        self.primal.residuals.iter().map(|sum| At::Unrounded.value(sum)).collect()
    }

    /// |A|·|x| + |c| for a row.
    pub fn row_size(&self, row: usize) -> f64 {
        self.primal.residuals[row].size
    }

    /// Fx, before the coefficients are rounded.
    pub fn differences(&self) -> Vec<f64> {
        self.primal.differences.iter().map(|sum| At::Unrounded.value(sum)).collect()
    }

    pub fn data_multipliers(&self) -> &[f64] {
        &self.y
    }

    /// Aᵀy + Fᵀv, as it would be if the intercept took `shift(j)` out of each column j.
    pub fn gradient(&self, objective: &Objective, shift: impl Fn(usize) -> f64) -> Vec<f64> {
        let n = objective.matrices.penalty_scale.len();
        let of_ones = self.gradient.get(n).map_or(Double::ZERO, |sum| sum.value);
        let entry = |j: usize, sum: Double| {
            let shift = if j < n { shift(j) } else { 0.0 };
            if shift == 0.0 { sum.head } else { (sum - of_ones * shift).head }
        };
        self.gradient.iter().enumerate().map(|(j, sum)| entry(j, sum.value)).collect()
    }

    /// For each column, how much of that gradient can be put down to rounding.
    pub fn gradient_rounding(&self) -> Vec<f64> {
        self.gradient.iter().map(|sum| ROUNDING * sum.size).collect()
    }
}
