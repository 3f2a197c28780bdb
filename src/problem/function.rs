//! The function that a block applies to its rows, with what the certificate and the polish need of it.

use std::ops::Range;
use std::sync::Arc;

use super::likelihood::Outcomes;
use super::term::{Scalars, Term};
use crate::matrix::Pick;
use crate::matrix::vector::{dot, norm, scaled};

/// A point this close to the edge of a ball, relatively, is on it: rescaling to the edge is not exact.
const ON_EDGE: f64 = 1e-13;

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

/// Σ radius·‖t_group‖₂ over runs of consecutive rows, perhaps with t ≥ 0.
///
/// The conjugate confines each group of y, or only its positive part, to a ball of that radius.
#[derive(Clone, Debug)]
pub(crate) struct Groups {
    pub offsets: Arc<Vec<usize>>,
    pub radii: Vec<f64>,
    pub nonnegative: bool,
}

impl Groups {
    pub fn iter(&self) -> impl Iterator<Item = (Range<usize>, f64)> {
        self.offsets.windows(2).map(|ends| ends[0]..ends[1]).zip(self.radii.iter().copied())
    }

    /// Whether this entry of y counts towards its group's length.
    pub fn counts(&self, y: f64) -> bool {
        y > 0.0 || !self.nonnegative
    }

    pub fn length(&self, y: &[f64]) -> f64 {
        y.iter().filter(|&&y| self.counts(y)).fold(0.0, |sum, y| sum + y * y).sqrt()
    }

    pub fn contains(&self, y: &[f64], radius: f64) -> bool {
        self.length(y) < radius * (1.0 - ON_EDGE)
    }

    pub fn set_length(&self, y: &mut [f64], length: f64) {
        let factor = length / self.length(y).max(f64::MIN_POSITIVE);
        y.iter_mut().filter(|y| self.counts(**y)).for_each(|y| *y *= factor);
    }

    fn value(t: &[f64], radius: f64) -> f64 {
        if radius.is_finite() { radius * norm(t) } else { 0.0 }
    }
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
            Function::Groups(groups) => {
                Function::Groups(Groups { radii: scaled(weight, &groups.radii), ..groups.clone() })
            }
            Function::Ball(radius) => Function::Ball(*radius),
            Function::Likelihood(rows) => Function::Likelihood(Outcomes {
                weights: scaled(weight, &rows.weights).into(),
                ..rows.clone()
            }),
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
            Function::Groups(groups) => {
                groups.iter().map(|(rows, radius)| Groups::value(&t[rows], radius)).sum()
            }
            Function::Ball(_) => 0.0,
            Function::Likelihood(rows) => rows.total(|i| rows.loss().value(i, t[i])),
        }
    }

    /// g(t) + g*(y) − yᵀt for y in the conjugate's domain. A violated constraint is charged at the price y.
    pub fn gap(&self, t: &[f64], y: &[f64]) -> f64 {
        match self {
            Function::Scalar(terms) => terms.total(t, y, Term::gap),
            Function::Likelihood(rows) => {
                rows.total(|i| rows.likelihood.gap(rows.b[i], (t[i], 0.0), y[i] / rows.weights[i]))
            }
            Function::Groups(groups) => {
                let gap = |(rows, radius): (Range<usize>, f64)| {
                    (Groups::value(&t[rows.clone()], radius) - dot(&t[rows.clone()], &y[rows])).abs()
                };
                groups.iter().map(gap).sum()
            }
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
                y.iter_mut().enumerate().for_each(|(i, y)| *y = rows.bounds(i).project(*y))
            }
            Function::Groups(groups) => {
                for (rows, radius) in groups.iter() {
                    if groups.length(&y[rows.clone()]) > radius {
                        groups.set_length(&mut y[rows], radius);
                    }
                }
            }
            Function::Ball(_) => {}
        }
    }

    /// The largest θ ≤ 1 for which θ·y lies in the conjugate's domain.
    pub fn feasible_scale(&self, y: &[f64]) -> f64 {
        match self {
            Function::Scalar(_) | Function::Likelihood(_) => {
                y.iter().enumerate().fold(1.0, |theta, (i, &y)| {
                    let inside = self.term(i).project(y);
                    if inside == y { theta } else { theta.min(inside / y) }
                })
            }
            Function::Groups(groups) => {
                groups.iter().fold(1.0, |theta, (rows, radius)| theta.min(radius / groups.length(&y[rows])))
            }
            Function::Ball(_) => 1.0,
        }
    }

    /// Replaces y by the subgradient at t that is nearest to it.
    pub fn move_to_subgradient(&self, t: &[f64], y: &mut [f64]) {
        match self {
            Function::Scalar(terms) => {
                terms.for_each(y.iter_mut().zip(t), |term, (y, &t)| *y = term.slope(t, *y));
            }
            Function::Likelihood(rows) => {
                y.iter_mut().zip(t).enumerate().for_each(|(i, (y, &t))| *y = rows.slope(i, t))
            }
            Function::Groups(groups) => {
                self.project(y);
                for (rows, radius) in groups.iter() {
                    let length = norm(&t[rows.clone()]);
                    for i in rows.filter(|_| length > 0.0) {
                        y[i] = if groups.counts(t[i]) { radius * t[i] / length } else { y[i].min(0.0) };
                    }
                }
            }
            Function::Ball(_) => {}
        }
    }

    /// For each row, whether y says that t sits exactly on a kink, at 0.
    pub fn kinks(&self, y: &[f64]) -> Vec<bool> {
        match self {
            Function::Scalar(terms) => y
                .iter()
                .enumerate()
                .map(|(i, &y)| terms.at(i).gamma == 0.0 && terms.at(i).contains(y))
                .collect(),
            Function::Groups(groups) => {
                let kinks = |(rows, radius): (Range<usize>, f64)| {
                    let inside = groups.contains(&y[rows.clone()], radius);
                    rows.map(move |i| inside || (groups.nonnegative && y[i] < 0.0))
                };
                groups.iter().flat_map(kinks).collect()
            }
            Function::Ball(_) | Function::Likelihood(_) => vec![false; y.len()],
        }
    }

    /// For each of the rows, whether an infinite weight allows only t = 0.
    pub fn forced_to_zero(&self, rows: usize) -> Vec<bool> {
        match self {
            Function::Scalar(terms) => (0..rows).map(|i| terms.at(i).hi.is_infinite()).collect(),
            Function::Groups(groups) => {
                groups.iter().flat_map(|(rows, radius)| rows.map(move |_| radius.is_infinite())).collect()
            }
            Function::Ball(_) | Function::Likelihood(_) => vec![false; rows],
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
            Function::Groups(groups) => {
                let shares = |(rows, radius): (Range<usize>, f64)| {
                    std::iter::repeat_n(groups.length(&y[rows.clone()]) / radius, rows.len())
                };
                groups.iter().flat_map(shares).collect()
            }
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
        let picked = (0..rows.len()).map(|k| rows.at(k));
        match self {
            Function::Scalar(terms) => Function::Scalar(terms.select(picked)),
            Function::Likelihood(all) => Function::Likelihood(all.select(rows)),
            Function::Groups(groups) => {
                let starts = picked
                    .enumerate()
                    .filter_map(|(k, row)| Some((k, groups.offsets.binary_search(&row).ok()?)));
                let (mut offsets, radii): (Vec<usize>, _) =
                    starts.map(|(k, group)| (k, groups.radii[group])).unzip();
                offsets.push(rows.len());
                Function::Groups(Groups { offsets: Arc::new(offsets), radii, ..*groups })
            }
            Function::Ball(radius) => Function::Ball(*radius),
        }
    }
}
