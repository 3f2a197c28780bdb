//! Basis pursuit with a sparse solution, finished by a few least-squares problems.
//!
//! With fewer nonzeros than rows, the constraint alone fixes x on its support, and the dual solutions
//! fill a set with an interior. Newton's method would creep along that set's edge; this aims inside it.

use std::sync::Arc;

use crate::matrix::vector::{add_scaled, largest, norm, smallest, zip};
use crate::matrix::{Operator, Pick};
use crate::problem::Form;
use crate::solver::lane::Lane;
use crate::solver::normal::{Normal, Options};
use crate::solver::run::Run;
use crate::solver::state::{Point, State};

/// Least squares gets within this share of b of a residual that is really zero.
pub(super) const MET: f64 = 1e-12;
/// A search gives up after this many passes, unless each cuts its residual by this factor.
const PASSES: usize = 6;
const STEEP: f64 = 4.0;
/// It also gives up once it holds this many columns for each row.
const CROWDED: f64 = 0.85;
/// Each pass of the search for the support adds a column for this many rows, or more while it has few.
const ROWS_PER_ADDITION: usize = 16;
/// A multiplier within this share of its bound is pinned that far inside. Pinning moves the others a
/// little, so a narrower margin takes more passes, and a wider one more columns.
const MARGIN: f64 = 0.04;

/// Whether the problem is to minimise ‖x‖₁ subject to Ax = b.
pub(crate) fn applies(form: &Form) -> bool {
    form.loss.is_none()
        && form.data().terms.scalars().is_some()
        && form.ridge.iter().all(|&ridge| ridge == 0.0)
}

/// Offers the lane a solution with its certificate, if its current state leads to one.
pub(crate) fn recover(form: &Form, lane: &mut Lane, run: &mut Run) {
    let start = lane.current.clone();
    let found = sparse_solution(form, &start.x, run).and_then(|x| with_multipliers(form, x, &start, run));
    run.lap(|stages| &mut stages.polish);
    if let Some(state) = found {
        lane.offer(form, Arc::new(state), run);
    }
}

/// Some columns K of the data, with a factor of KᵀWK.
struct Span<'a> {
    k: Operator<'a>,
    weights: Vec<f64>,
    normal: Normal<'a>,
}

impl<'a> Span<'a> {
    /// `None` if there are too many columns, or the run must stop.
    fn new(form: &Form<'a>, columns: &[usize], run: &mut Run) -> Option<Self> {
        if columns.is_empty() || columns.len() as f64 > CROWDED * form.rows() as f64 || !run.polish_step() {
            return None;
        }
        let (k, weights) =
            (form.data().k.select(&Pick::all(form.rows()), &Pick::List(columns)), form.data().weights());
        let mut normal = Normal::new(vec![k.clone()], None, vec![0.0; columns.len()], Options::default());
        normal.factor(vec![weights.clone()], Vec::new());
        Some(Span { k, weights, normal })
    }

    fn weighted(&self, values: &[f64]) -> Vec<f64> {
        zip(values, &self.weights, |value, weight| value * weight)
    }

    /// The least-squares x, and Kx − b. The second solve refines the first.
    fn fit(&self, b: &[f64]) -> (Vec<f64>, Vec<f64>) {
        let (mut x, mut t) = (vec![0.0; self.k.columns()], b.iter().map(|b| -b).collect::<Vec<_>>());
        for _ in 0..2 {
            let step = self.normal.solve(self.k.apply_transposed(&self.weighted(&t)), 1e-8);
            add_scaled(&mut x, -1.0, &step);
            add_scaled(&mut t, -1.0, &self.k.apply(&step));
        }
        (x, t)
    }

    /// The nearest point to y at which Kᵀy is `pull`.
    fn project(&self, mut y: Vec<f64>, pull: &[f64]) -> Vec<f64> {
        for _ in 0..2 {
            let step =
                self.normal.solve(zip(pull, &self.k.apply_transposed(&y), |wanted, has| wanted - has), 1e-8);
            add_scaled(&mut y, 1.0, &self.weighted(&self.k.apply(&step)));
        }
        y
    }
}

/// An exact solution of Ax = b on the columns where `guess` is largest, and those that the residual asks for.
fn sparse_solution(form: &Form, guess: &[f64], run: &mut Run) -> Option<Vec<f64>> {
    let (data, m) = (form.data(), form.rows());
    let size = |t: &[f64]| norm(&zip(t, &data.scale, |t, scale| t * scale));
    let rounding = MET * size(&form.b);
    let nonzeros = (0..guess.len()).filter(|&j| guess[j] != 0.0);
    let mut columns: Vec<usize> =
        smallest(nonzeros.map(|j| (-guess[j].abs() * form.norms[j], j)).collect(), m / 2).collect();
    let mut missed = f64::INFINITY;
    for pass in 1.. {
        columns.sort_unstable();
        let span = Span::new(form, &columns, run)?;
        let (values, t) = span.fit(&form.b);
        log::debug!("recovery: {} columns leave a residual of {:.1e}", columns.len(), size(&t));
        if size(&t) <= rounding {
            let mut x = vec![0.0; guess.len()];
            for (&j, value) in
                columns.iter().zip(values).filter(|(j, value)| value.abs() * form.norms[**j] > rounding)
            {
                x[j] = value;
            }
            return Some(x);
        }
        // More columns can only fit worse if they are dependent, and their factor is spoilt.
        let fall = std::mem::replace(&mut missed, size(&t)) / missed;
        if !fall.gt(if pass < PASSES { &1.0 } else { &STEEP }) {
            break;
        }
        let gains = zip(&data.k.apply_transposed(&span.weighted(&t)), &form.column_scale, |pull, scale| {
            pull.abs() * scale
        });
        let others =
            (0..guess.len()).filter(|j| columns.binary_search(j).is_err()).map(|j| (-gains[j], j)).collect();
        let room = (m / 2).saturating_sub(columns.len());
        columns.extend(smallest(others, m.div_ceil(ROWS_PER_ADDITION).max(room / 2)));
    }
    None
}

/// x with a y near `start`'s that proves it optimal: on its bound at each nonzero, and within it elsewhere.
fn with_multipliers(form: &Form, x: Vec<f64>, start: &State, run: &mut Run) -> Option<State> {
    let (rows, block) = form.coefficient_block()?;
    let terms = block.terms.scalars()?;
    // For each pinned column, what Aᵀy has to be there.
    let pin = |i: usize, side: f64, share: f64| -share * rows.entries[i] * terms.at(i).slope(side, 0.0);
    let mut pins: std::collections::BTreeMap<usize, f64> = rows
        .columns
        .iter()
        .enumerate()
        .filter(|&(_, &j)| x[j] != 0.0)
        .map(|(i, &j)| (j, pin(i, x[j], 1.0)))
        .collect();
    for _ in 0..PASSES {
        let (columns, pull): (Vec<usize>, Vec<f64>) = pins.iter().unzip();
        let y = vec![Span::new(form, &columns, run)?.project(start.y[0].clone(), &pull), start.y[1].clone()];
        let state = State::new(form, Point { x: x.clone(), y });
        let demand = state.demand(form);
        let pressure = block.terms.pressure(&demand);
        let worst = largest(
            rows.columns.iter().zip(&pressure).filter(|(j, _)| x[**j] == 0.0).map(|(_, &share)| share),
        );
        log::debug!(
            "recovery: with {} columns pinned, the largest multiplier is {worst:.3} of its bound",
            columns.len()
        );
        if worst <= 1.0 {
            return Some(state);
        }
        for (i, &j) in rows.columns.iter().enumerate().filter(|&(i, _)| pressure[i] > 1.0 - MARGIN) {
            pins.entry(j).or_insert(pin(i, demand[i], 1.0 - MARGIN));
        }
    }
    None
}
