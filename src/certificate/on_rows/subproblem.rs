//! The small problems that stand for the rows: what a solver says of one, and what the certificate measures itself.

use crate::certificate::evaluation::Evaluation;
use crate::certificate::proof::Proof;
use crate::matrix::vector::total;
use crate::problem::{Map, Objective};

/// Where the solve of a small problem ended.
pub(crate) struct Solved {
    /// The coefficients, and then any intercept.
    pub x: Vec<f64>,
    /// If the problem has a joint one.
    pub scale: Option<f64>,
    pub proof: Proof,
}

/// A small problem's terms at a point, from products in double-double.
pub(super) struct Valuation {
    /// Ax + c − b
    pub residuals: Vec<f64>,
    /// The value of all of them, which is infinite if the point breaks a constraint.
    pub penalties: f64,
}

impl Valuation {
    pub fn new(objective: &Objective, x: &[f64]) -> Self {
        let point = x.iter().map(|&x| x.into()).collect();
        let evaluation = Evaluation::new(objective, point, vec![0.0; objective.b.len()], Vec::new());
        let mut penalties = 0.5 * total(&objective.ridge, x, |ridge, x| ridge * x * x);
        for summand in objective.penalties.iter() {
            let t = match &summand.operator {
                Map::Matrix(_) => evaluation.differences(),
                Map::Selection(selection) => selection.products(x),
            };
            penalties += summand.function.strict_value(&t);
        }
        Valuation { residuals: evaluation.residuals(), penalties }
    }
}

/// How large the penalties let a coefficient be.
#[derive(Clone, Copy)]
pub(super) struct Confinement {
    /// By a norm: where the penalties are at most P, the coefficient is within this times P.
    by_norm: f64,
    /// By a ridge: it is within this times √P.
    by_ridge: f64,
}

impl Confinement {
    /// For each column.
    pub fn of_columns(objective: &Objective) -> Vec<Confinement> {
        let by_ridge = |ridge: &f64| Confinement { by_norm: f64::INFINITY, by_ridge: (2.0 / ridge).sqrt() };
        let mut columns: Vec<Confinement> = objective.ridge.iter().map(by_ridge).collect();
        if let Some((penalty, function)) = objective.coefficient_penalty() {
            let gauges = function.gauge(&penalty.multipliers(|_| 1.0));
            for (&j, gauge) in penalty.columns.iter().zip(gauges) {
                columns[j].by_norm = gauge;
            }
        }
        columns
    }

    /// Where the penalties are at most so much.
    pub fn largest_size(self, penalties: f64) -> f64 {
        (self.by_norm * penalties).min(self.by_ridge * penalties.sqrt())
    }
}
