//! What an objective is a list of, beside its loss: an operator, and a function of that operator's product with x.

use std::sync::Arc;

use super::function::Function;
use crate::matrix::{Double, ExactSum, Operator, Pick};

/// What a summand is for. An objective has at most one of each, in this order.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Role {
    Data,
    /// A norm of Fx.
    Operator,
    /// A norm of x.
    Coefficients,
    Bounds,
}

/// g(Kx)
#[derive(Clone, Debug)]
pub(crate) struct Summand<'a> {
    pub role: Role,
    pub operator: Map<'a>,
    pub function: Function,
}

/// A summand's K.
#[derive(Clone, Debug)]
pub(crate) enum Map<'a> {
    /// Its multipliers are part of a dual point, and a solver has to find them.
    Matrix(Box<ExactOperator<'a>>),
    /// Its multipliers follow from the others', as the ones that balance them best.
    Selection(Arc<Selection>),
}

/// A matrix whose entries need more than f64: the nearest matrix in f64, and what that leaves, if anything.
#[derive(Clone, Debug)]
pub(crate) struct ExactOperator<'a> {
    pub head: Operator<'a>,
    pub tail: Option<Operator<'a>>,
}

impl ExactOperator<'_> {
    /// (Fx, Fᵀv) in double-double.
    pub fn exact_products(&self, x: &[Double], v: &[f64]) -> (Vec<ExactSum>, Vec<ExactSum>) {
        let of = |f: &Operator| f.exact_products(x, &|_, _, _| (), &mut v.to_vec());
        let (mut products, mut sums) = of(&self.head);
        if let Some((more_products, more_sums)) = self.tail.as_ref().map(of) {
            ExactSum::merge_all(&mut products, more_products);
            ExactSum::merge_all(&mut sums, more_sums);
        }
        (products, sums)
    }
}

/// Rows with one entry each: tᵢ = entries[i]·x[columns[i]] − offsets[i].
#[derive(Clone, Debug, Default)]
pub(crate) struct Selection {
    /// The members of a group are together.
    pub columns: Vec<usize>,
    pub entries: Vec<f64>,
    /// Empty if all are 0.
    pub offsets: Vec<f64>,
}

/// A summand whose operator is a selection.
pub(crate) type Separable<'s> = (&'s Selection, &'s Function);

impl Selection {
    pub fn offset(&self, row: usize) -> f64 {
        self.offsets.get(row).copied().unwrap_or(0.0)
    }

    /// The value of a row's coefficient at which its t is 0.
    pub fn kink(&self, row: usize) -> f64 {
        self.offset(row) / self.entries[row]
    }

    /// t
    pub fn products(&self, x: &[f64]) -> Vec<f64> {
        let mut t: Vec<f64> =
            self.columns.iter().zip(&self.entries).map(|(&j, entry)| entry * x[j]).collect();
        for (t, offset) in t.iter_mut().zip(&self.offsets) {
            *t -= offset;
        }
        t
    }

    /// Adds Kᵀy to a gradient.
    pub fn add_transposed(&self, y: &[f64], gradient: &mut [f64]) {
        for ((&j, entry), y) in self.columns.iter().zip(&self.entries).zip(y) {
            gradient[j] += entry * y;
        }
    }

    /// The multipliers whose share of the gradient is `share`.
    pub fn multipliers(&self, share: impl Fn(usize) -> f64) -> Vec<f64> {
        self.columns.iter().zip(&self.entries).map(|(&j, entry)| share(j) / entry).collect()
    }

    /// Its rows on the columns that have a new place, and which rows those are.
    pub fn restricted(&self, places: &[Option<usize>]) -> (Selection, Vec<usize>) {
        let kept = self.columns.iter().enumerate().filter_map(|(i, &j)| Some((i, places[j]?)));
        let (rows, columns): (Vec<usize>, Vec<usize>) = kept.unzip();
        let pick = Pick::List(&rows);
        let offsets = if self.offsets.is_empty() { Vec::new() } else { pick.gather(&self.offsets) };
        (Selection { columns, entries: pick.gather(&self.entries), offsets }, rows)
    }
}

/// The multipliers of the bounds at x. Where x is on a bound and the `gradient` of the loss and F presses it against
/// that, the bound takes all that the ridge and the `penalty` do not, and the gradient is left with their share alone.
pub(crate) fn balance_by_bounds(
    bounds: Separable,
    penalty: Option<Separable>,
    ridge: &[f64],
    x: &[f64],
    gradient: &mut [f64],
) -> Vec<f64> {
    let mut slopes: Vec<f64> = ridge.iter().zip(x).map(|(ridge, x)| ridge * x).collect();
    if let Some((selection, function)) = penalty {
        let mut least = vec![0.0; selection.columns.len()];
        function.move_to_subgradient(&selection.products(x), &mut least);
        selection.add_transposed(&least, &mut slopes);
    }
    let (selection, function) = bounds;
    let mut y = selection.multipliers(|j| -(gradient[j] + slopes[j]));
    function.move_to_subgradient(&selection.products(x), &mut y);
    for (&j, &y) in selection.columns.iter().zip(&y) {
        if y != 0.0 && y.is_finite() {
            gradient[j] = -slopes[j];
        }
    }
    y
}
