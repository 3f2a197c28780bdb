//! A problem's penalties and constraints, written out as a list of summands.

use std::sync::Arc;

use super::function::Function;
use super::groups::Groups;
use super::matrices::Matrices;
use super::summand::{Map, Role, Selection, Summand};
use super::term::{Scalars, Term};
use super::{Penalty, Problem};
use crate::matrix::Pick;

/// What the norm of x is multiplied by.
fn coefficient_weight(problem: &Problem) -> f64 {
    if matches!(problem.penalty, Penalty::Operator(_) | Penalty::Trend { .. }) { 0.0 } else { problem.lambda }
}

/// What the norm of Fx is multiplied by.
pub(super) fn operator_weight(problem: &Problem) -> f64 {
    match problem.penalty {
        Penalty::Fused { fusion } => fusion,
        Penalty::Operator(_) | Penalty::Trend { .. } => problem.lambda,
        _ => 0.0,
    }
}

/// Those that have any effect, in the order of their roles.
pub(super) fn summands<'a>(problem: &Problem, matrices: &Matrices<'a>) -> Vec<Summand<'a>> {
    let separable = |role: Role, (selection, function): (Selection, Function)| Summand {
        role,
        operator: Map::Selection(Arc::new(selection)),
        function,
    };
    let scale = &matrices.penalty_scale;
    let labels = problem.groups.as_deref().filter(|_| coefficient_weight(problem) > 0.0);
    let on_coefficients = match labels {
        Some(labels) => group_lasso(problem, labels, scale),
        None => lasso(problem, scale),
    };
    let bounds = problem.bounds.rows(scale.len(), labels.is_none());

    let mut summands = Vec::new();
    summands.extend(on_operator(problem, matrices));
    summands.extend(on_coefficients.map(|rows| separable(Role::Coefficients, rows)));
    summands.extend(bounds.map(|rows| separable(Role::Bounds, rows)));
    summands
}

fn on_operator<'a>(problem: &Problem, matrices: &Matrices<'a>) -> Option<Summand<'a>> {
    let weight = operator_weight(problem);
    let f = matrices.operator.as_ref().filter(|_| weight > 0.0)?;
    let function = match &matrices.operator_groups {
        Some(offsets) => Function::Groups(Groups::by_size(offsets.clone(), |_| weight)),
        None => Function::Scalar(Scalars::uniform(Term::absolute(weight))),
    };
    Some(Summand { role: Role::Operator, operator: Map::Matrix(Box::new(f.clone())), function })
}

/// A factor of 0 frees a coefficient, and an infinite one removes it, whatever lambda is.
fn weight_of(problem: &Problem, column: usize) -> f64 {
    match problem.penalty_weight(column) {
        0.0 => 0.0,
        f64::INFINITY => f64::INFINITY,
        factor => coefficient_weight(problem) * factor,
    }
}

fn selection(columns: Vec<usize>, scale: &[f64]) -> Option<Selection> {
    let entries = Pick::List(&columns).gather(scale);
    if columns.is_empty() { None } else { Some(Selection { columns, entries, offsets: Vec::new() }) }
}

/// A lower bound of 0 is an infinite slope to the left of the kink. So the methods that leave zeros out serve it too.
fn lasso(problem: &Problem, scale: &[f64]) -> Option<(Selection, Function)> {
    let term = |j: usize| {
        let term = Term::absolute(weight_of(problem, j));
        if problem.bounds.at(j).starts_at_zero() { Term { lo: f64::NEG_INFINITY, ..term } } else { term }
    };
    let selection = selection((0..scale.len()).filter(|&j| term(j) != Term::ZERO).collect(), scale)?;
    let function = Function::Scalar(selection.columns.iter().map(|&j| term(j)).collect());
    Some((selection, function))
}

fn group_lasso(problem: &Problem, labels: &[usize], scale: &[f64]) -> Option<(Selection, Function)> {
    let mut columns: Vec<usize> = (0..scale.len()).filter(|&j| weight_of(problem, j) > 0.0).collect();
    let offsets = Groups::sort(&mut columns, labels);
    let groups = Groups::by_size(Arc::new(offsets), |first| weight_of(problem, columns[first]));
    Some((selection(columns, scale)?, Function::Groups(groups)))
}
