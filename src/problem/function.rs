//! The function that a summand applies to its rows, with what the certificate and the finishes need of it.

use super::groups::Groups;
use super::likelihood::Outcomes;
use super::term::{Scalars, Term};
use crate::matrix::Pick;
use crate::matrix::vector::{dot, norm, scaled};

/// A convex function g of t = Kx. The solver and the certificate know it only by these methods.
#[derive(Clone, Debug)]
pub(crate) enum Function {
    /// A sum over the rows.
    Scalar(Scalars),
    Groups(Groups),
    Likelihood(Outcomes),
    /// The constraint ‖t‖₂ ≤ radius, whose conjugate is radius·‖y‖₂.
    Ball(f64),
}

impl Function {
    pub fn scalars(&self) -> Option<&Scalars> {
        if let Function::Scalar(scalars) = self { Some(scalars) } else { None }
    }

    /// Whether the conjugate's domain has 0 inside it.
    pub fn has_interior(&self) -> bool {
        match self {
            Function::Scalar(terms) => terms.all(|term| term.contains(0.0)),
            Function::Groups(groups) => groups.radii.iter().all(|&radius| radius > 0.0),
            Function::Ball(_) => true,
            Function::Likelihood(_) => false,
        }
    }

    /// weight·g, for a positive weight.
    pub fn times(&self, weight: f64) -> Function {
        match self {
            Function::Scalar(terms) => Function::Scalar(terms.times(weight)),
            Function::Groups(groups) => Function::Groups(Groups {
                offsets: groups.offsets.clone(),
                radii: scaled(weight, &groups.radii),
            }),
            Function::Ball(radius) => Function::Ball(*radius),
            Function::Likelihood(rows) => {
                let weights = scaled(weight, &rows.weights).into();
                Function::Likelihood(Outcomes { weights, ..rows.clone() })
            }
        }
    }

    /// A row's term, of which only the bounds hold for a likelihood. A row of a norm has no bounds of its own.
    #[inline(always)]
    pub fn term(&self, row: usize) -> Term {
        match self {
            Function::Scalar(terms) => terms.at(row),
            Function::Likelihood(rows) => rows.bounds(row),
            Function::Groups(_) | Function::Ball(_) => Term::EQUALITY,
        }
    }

    /// A row's slope at t; at a kink, the one nearest to 0.
    #[inline(always)]
    pub fn slope(&self, row: usize, t: f64) -> f64 {
        if let Function::Likelihood(rows) = self { rows.slope(row, t) } else { self.term(row).slope(t, 0.0) }
    }

    /// g(t), in which a constraint counts as 0.
    pub fn value(&self, t: &[f64]) -> f64 {
        match self {
            Function::Scalar(terms) => terms.total(t, t, |term, t, _| term.value(t)),
            Function::Groups(groups) => groups.value(t),
            Function::Ball(_) => 0.0,
            Function::Likelihood(rows) => rows.total(|i| rows.loss().value(i, t[i])),
        }
    }

    /// g(t) for a penalty, which is infinite if t breaks a constraint.
    pub fn strict_value(&self, t: &[f64]) -> f64 {
        let is_broken = t.iter().zip(self.blocked(t)).any(|(&t, blocked)| blocked && t != 0.0);
        if is_broken { f64::INFINITY } else { self.value(t) }
    }

    /// g(t) + g*(y) − yᵀt for y in the conjugate's domain. A violated constraint is charged at the price y.
    pub fn gap(&self, t: &[f64], y: &[f64]) -> f64 {
        match self {
            Function::Scalar(terms) => terms.total(t, y, Term::gap),
            Function::Likelihood(rows) => {
                rows.total(|i| rows.likelihood.gap(rows.b[i], t[i], 0.0, y[i] / rows.weights[i]))
            }
            Function::Groups(groups) => groups.gap(t, y),
            Function::Ball(radius) => {
                let length = norm(t).max(*radius);
                (length * norm(y) - dot(t, y)).abs() + (length - radius) * norm(y)
            }
        }
    }

    /// Moves y into the conjugate's domain.
    pub fn project(&self, y: &mut [f64]) {
        match self {
            Function::Scalar(terms) => terms.for_each(y.iter_mut(), |term, y| *y = term.project(*y)),
            Function::Likelihood(rows) => {
                for (i, y) in y.iter_mut().enumerate() {
                    *y = rows.bounds(i).project(*y);
                }
            }
            Function::Groups(groups) => groups.project(y),
            Function::Ball(_) => {}
        }
    }

    /// The largest θ ≤ 1 for which θ·y lies in the conjugate's domain.
    pub fn feasible_scale(&self, y: &[f64]) -> f64 {
        let mut theta = 1.0f64;
        match self {
            Function::Scalar(_) | Function::Likelihood(_) => {
                for (i, &y) in y.iter().enumerate() {
                    let inside = self.term(i).project(y);
                    if inside != y {
                        theta = theta.min(inside / y);
                    }
                }
            }
            Function::Groups(groups) => {
                for (rows, radius) in groups.iter() {
                    // A length is rounded, so it counts as the most that it can be.
                    let most = 1.0 + (rows.len() + 2) as f64 * f64::EPSILON;
                    theta = theta.min(radius / (most * norm(&y[rows])));
                }
            }
            Function::Ball(_) => {}
        }
        theta
    }

    /// Replaces y by the subgradient at t that is nearest to it.
    pub fn move_to_subgradient(&self, t: &[f64], y: &mut [f64]) {
        match self {
            Function::Scalar(terms) => {
                terms.for_each(y.iter_mut().zip(t), |term, (y, &t)| *y = term.slope(t, *y));
            }
            Function::Likelihood(rows) => {
                for (i, (y, &t)) in y.iter_mut().zip(t).enumerate() {
                    *y = rows.slope(i, t);
                }
            }
            Function::Groups(groups) => groups.move_to_subgradient(t, y),
            Function::Ball(_) => {}
        }
    }

    /// For each row, whether y says that t sits exactly on a kink, at 0.
    pub fn kinks(&self, y: &[f64]) -> Vec<bool> {
        match self {
            Function::Scalar(terms) => {
                (0..y.len()).map(|i| !terms.at(i).is_smooth() && terms.at(i).contains(y[i])).collect()
            }
            Function::Groups(groups) => groups.for_rows(|rows, radius| Groups::contains(&y[rows], radius)),
            Function::Ball(_) | Function::Likelihood(_) => vec![false; y.len()],
        }
    }

    /// For each row of a penalty, whether t has reached or passed a constraint. Every constraint is at t = 0.
    pub fn blocked(&self, t: &[f64]) -> Vec<bool> {
        let is_blocked = |term: Term, t: f64| {
            (term.hi.is_infinite() && !t.lt(&0.0)) || (term.lo.is_infinite() && !t.gt(&0.0))
        };
        match self {
            Function::Scalar(terms) => (0..t.len()).map(|i| is_blocked(terms.at(i), t[i])).collect(),
            Function::Groups(groups) => groups.for_rows(|_, radius| radius.is_infinite()),
            Function::Ball(_) | Function::Likelihood(_) => vec![false; t.len()],
        }
    }

    /// For each row, the gauge of the conjugate's domain: y as a share of the largest that it allows.
    pub fn gauge(&self, y: &[f64]) -> Vec<f64> {
        match self {
            Function::Scalar(terms) => {
                let mut shares = y.to_vec();
                terms.for_each(shares.iter_mut(), |term, y| {
                    let share = *y / if *y > 0.0 { term.hi } else { term.lo };
                    *y = if share.is_nan() { 0.0 } else { share.abs() };
                });
                shares
            }
            Function::Groups(groups) => groups.for_rows(|rows, radius| Groups::length(&y[rows]) / radius),
            Function::Ball(_) | Function::Likelihood(_) => vec![0.0; y.len()],
        }
    }

    /// Marks the whole of every group that has a marked row.
    pub fn complete(&self, marked: &mut [bool]) {
        match self {
            Function::Scalar(_) | Function::Likelihood(_) => {}
            Function::Groups(groups) => {
                for (rows, _) in groups.iter() {
                    let any = marked[rows.clone()].contains(&true);
                    marked[rows].fill(any);
                }
            }
            Function::Ball(_) => marked.fill(true),
        }
    }

    /// The terms of the picked rows, which must be whole groups.
    pub fn select(&self, rows: &Pick) -> Function {
        match self {
            Function::Scalar(terms) => Function::Scalar(terms.select((0..rows.len()).map(|k| rows.at(k)))),
            Function::Likelihood(all) => Function::Likelihood(all.select(rows)),
            Function::Groups(groups) => Function::Groups(groups.select(rows)),
            Function::Ball(radius) => Function::Ball(*radius),
        }
    }
}
