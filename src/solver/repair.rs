//! Makes a nearly feasible dual point feasible.
//!
//! An unpenalised column needs Kᵀy = 0 exactly, which no scaling of y can give. The least change that
//! does is a weighted least-squares problem, in which each row moves in proportion to the room it has
//! within its bounds. Rows at a bound stay there, so the gap grows only with the square of the change.

use super::certify::allowance;
use super::normal::{Normal, Options, is_banded, suits_dense};
use super::state::State;
use crate::matrix::Pick;
use crate::matrix::vector::{add_scaled, dot, largest, reciprocal, scaled, zip};
use crate::problem::{Block, Form, NULL_LEVEL, Term};

/// A penalty this small beside ‖column‖·‖y‖ is too weak for scaling to help, so its column is repaired too.
const WEAK_PENALTY: f64 = 1e-6;
/// A sample has this many rows for each column, and at least `SMALLEST_SAMPLE`.
const SAMPLE_PER_COLUMN: usize = 8;
const SMALLEST_SAMPLE: usize = 2048;
/// In a complete repair, a row at its bound is given this share of the room of a free one.
const BORROWED_ROOM: f64 = 1e-3;
const REFINEMENTS: usize = 4;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Repair {
    /// Moves only a sample of a tall matrix's rows, which costs no pass over it.
    Sampled,
    /// Moves every row, even past its bound; scaling then brings y back.
    Complete,
}

/// The columns whose balance has to be exact.
fn targets(form: &Form, state: &State, dual_norm: f64) -> Vec<usize> {
    let mut target = form.unpenalised();
    if let Some((rows, block)) = form.coefficient_block() {
        let weak: Vec<f64> = rows
            .columns
            .iter()
            .zip(&rows.entries)
            .map(|(&j, entry)| WEAK_PENALTY * form.norms[j] * dual_norm / entry)
            .collect();
        let pressed = block.terms.pressure(&state.demand(form));
        for ((&j, weakness), pressure) in rows.columns.iter().zip(block.terms.pressure(&weak)).zip(pressed) {
            target[j] = weakness >= 1.0 && (state.x[j] != 0.0 || pressure >= 1.0 || !rows.nonnegative);
        }
    }
    (0..target.len()).filter(|&j| target[j]).collect()
}

/// The square of each row's room, which counts for at most `usual` in scaled units or else `at_least`.
fn freedom(block: &Block, y: &[f64], (usual, at_least): (f64, f64), effort: Repair) -> Vec<f64> {
    let borrowed = if effort == Repair::Complete { BORROWED_ROOM } else { 0.0 };
    let room = |(i, &y): (usize, &f64)| {
        let most = (usual * block.scale[i]).max(at_least);
        let term = block.terms.scalars().map_or(Term::EQUALITY, |terms| terms.at(i));
        term.room(y).max(borrowed * most.min(term.hi - term.lo)).min(most).powi(2)
    };
    y.iter().enumerate().map(room).collect()
}

/// The repaired multipliers of the data and F, with their Σ Kᵀy. `None` if there is nothing to repair.
pub(super) fn repair(form: &Form, state: &State, effort: Repair) -> Option<(Vec<Vec<f64>>, Vec<f64>)> {
    let (data, blocks) = (form.data(), form.coupling());
    let dual_norm = data.dual_square(&state.y[0]).sqrt();
    let columns = targets(form, state, dual_norm);
    if columns.is_empty() || dual_norm == 0.0 {
        return None;
    }
    let pick = Pick::among(&columns, form.columns());
    let usual = dual_norm / (form.rows() as f64).sqrt();
    let mut weights = vec![freedom(data, &state.y[0], (usual, 0.0), effort)];
    if let Some(block) = form.operator() {
        // F's multipliers move for free, so they go first; but in a trend that would cost too many digits.
        let own = if is_banded(blocks.iter().map(|block| &block.k)) {
            0.0
        } else {
            largest(state.y[1].iter().copied())
        };
        weights.push(freedom(block, &state.y[1], (usual, own), effort));
    }
    let slack = allowance(form, &state.y);

    let mut rows: Vec<usize> = (0..form.rows()).filter(|&i| weights[0][i] > 0.0).collect();
    let wanted = (SAMPLE_PER_COLUMN * columns.len()).max(SMALLEST_SAMPLE);
    if effort == Repair::Sampled && !data.k.is_sparse() && suits_dense(&data.k, columns.len(), false) {
        let mut random = fastrand::Rng::with_seed(0);
        rows = rows
            .chunks(rows.len().div_ceil(wanted).max(1))
            .map(|run| run[random.usize(..run.len())])
            .collect();
    }
    let sample = if 4 * rows.len() < form.rows() { Pick::List(&rows) } else { Pick::all(form.rows()) };
    weights[0] = sample.gather(&weights[0]);
    let all_rows = |block: &Block| Pick::all(block.rows());
    let matrices: Vec<_> = [data.k.select(&sample, &pick)]
        .into_iter()
        .chain(form.operator().map(|b| b.k.select(&all_rows(b), &pick)))
        .collect();
    // What no change of y can balance is left with the columns that have the most rounding to put it down to.
    let sink = form
        .null
        .as_ref()
        .map(|null| null.weighted(|j| (slack[j] * form.column_scale[j] / dual_norm).max(1e-3 * NULL_LEVEL)));
    let null = Vec::from_iter(sink.and_then(|sink| sink.rows(&columns, &form.column_scale, usual * usual)));
    let options = Options { careful: effort == Repair::Complete, extras: !null.is_empty() };
    // A ridge takes up an imbalance e at the price e²/ridge, which is its room.
    let give = scaled(state.size / form.rows() as f64, &pick.gather(&form.ridge));
    let mut normal = Normal::new(matrices.clone(), None, give.clone(), options);
    normal.factor(weights.clone(), null);

    // Progress is measured on the changes themselves, so it is not limited by the rounding in Kᵀy.
    let (mut imbalance, slack) = (pick.gather(&state.gradient(form)), pick.gather(&slack));
    let excess = |imbalance: &[f64]| largest(zip(imbalance, &slack, |e, slack| e * reciprocal(slack)));
    let mut changes: Vec<Vec<f64>> = weights.iter().map(|weights| vec![0.0; weights.len()]).collect();
    let mut absorbed = vec![0.0; columns.len()];
    for _ in 0..REFINEMENTS {
        let start = excess(&imbalance);
        let step = normal.solve(imbalance.clone(), (0.1 / start).clamp(1e-12, 0.1));
        for ((k, weights), changes) in matrices.iter().zip(&weights).zip(&mut changes) {
            let change = zip(&k.apply(&step), weights, |s, weight| -weight * s);
            add_scaled(&mut imbalance, 1.0, &k.apply_transposed(&change));
            add_scaled(changes, 1.0, &change);
        }
        let given = zip(&give, &step, |give, step| give * step);
        add_scaled(&mut imbalance, -1.0, &given);
        add_scaled(&mut absorbed, 1.0, &given);
        if !dot(&imbalance, &imbalance).is_finite() {
            return None;
        }
        if excess(&imbalance) <= 0.5 || excess(&imbalance) >= start {
            break;
        }
    }

    let mut spread = vec![0.0; form.rows()];
    changes[0].iter().enumerate().for_each(|(k, &change)| spread[sample.at(k)] = change);
    changes[0] = spread;
    let mut pull = state.pull.clone();
    if columns.len() < form.columns() {
        blocks
            .iter()
            .zip(&changes)
            .for_each(|(block, change)| add_scaled(&mut pull, 1.0, &block.k.apply_transposed(change)));
    }
    add_scaled(&mut imbalance, 1.0, &absorbed);
    let resistance = state.resistance(form);
    columns.iter().zip(imbalance).for_each(|(&j, imbalance)| pull[j] = imbalance - resistance[j]);
    changes.iter_mut().zip(&state.y).for_each(|(change, y)| add_scaled(change, 1.0, y));
    Some((changes, pull))
}
