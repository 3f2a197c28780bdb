//! Puts x exactly on the kinks that y says it is on: zero coefficients, and equal neighbours.

use super::state::Point;
use crate::matrix::vector::{largest, reciprocal};
use crate::problem::{Block, Form};

impl Point {
    /// No move is made that would change Ax, in scaled units, by more than `limit`, unless the penalty that
    /// it saves is worth as much at the `price` of such a change. An infinite limit allows every move.
    pub fn snap(&mut self, form: &Form, (limit, price): (f64, f64)) {
        if let Some(null) = &form.null {
            null.remove(&mut self.x, &form.column_scale);
        }
        let (x, mut zero) = (&mut self.x, vec![false; form.columns()]);
        let allowed = |harm: f64, saving: f64| harm <= limit.max(saving * reciprocal(price));
        if let Some((rows, block)) = form.coefficient_block() {
            let (kinks, pressure) = (
                block.terms.kinks(&self.y[form.blocks.len() - 1]),
                block.terms.pressure(&rows.entries.iter().map(|entry| entry.recip()).collect::<Vec<_>>()),
            );
            // In a degenerate solution y can be at its bound although x is zero.
            let rounding = 64.0 * f64::EPSILON * largest(rows.columns.iter().map(|&j| x[j] * form.norms[j]));
            for ((&j, kink), pressure) in rows.columns.iter().zip(kinks).zip(pressure) {
                let harm = x[j].abs() * form.norms[j];
                zero[j] = (kink || (harm < rounding && form.loss.is_none()))
                    && allowed(harm, x[j].abs() / pressure);
            }
        }
        match form.operator() {
            Some(block) => {
                let (sets, weight) = (
                    tied_sets(block, &self.y[1], &mut zero),
                    block.terms.scalars().map_or(0.0, |terms| terms.at(0).hi),
                );
                fuse(form, &sets, x, &zero, |harm, moved| allowed(harm, weight * moved));
            }
            None => zero.iter_mut().zip(&form.norms).for_each(|(zero, &norm)| *zero |= norm == 0.0),
        }
        x.iter_mut().zip(zero).filter(|(_, zero)| *zero).for_each(|(x, _)| *x = 0.0);
    }
}

/// For each coefficient, a member of the set that rows of the form c·(xⱼ − xᵢ) tie it to.
/// A row with one entry marks its coefficient as zero.
fn tied_sets(block: &Block, y: &[f64], zero: &mut [bool]) -> Vec<usize> {
    let mut parent: Vec<usize> = (0..zero.len()).collect();
    if block.k.entries() > 2 * block.rows() + 64 {
        return parent;
    }
    let root = |parent: &mut [usize], mut j: usize| {
        while parent[j] != j {
            (parent[j], j) = (parent[parent[j]], parent[parent[j]]);
        }
        j
    };
    let rows = block.k.to_rows();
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
    (0..zero.len()).map(|j| root(&mut parent, j)).collect()
}

/// Gives each set one value, where `allowed(change in Ax, change in x)` says so.
fn fuse(form: &Form, sets: &[usize], x: &mut [f64], zero: &[bool], allowed: impl Fn(f64, f64) -> bool) {
    // A coefficient is known the better, the larger its column.
    let (mut sums, mut weights, mut vanishes) =
        (vec![0.0; x.len()], vec![0.0; x.len()], vec![false; x.len()]);
    for (j, &set) in sets.iter().enumerate() {
        let weight = form.column_scale[j].powi(-2);
        (sums[set], weights[set]) = (sums[set] + weight * (x[j] - x[set]), weights[set] + weight);
        vanishes[set] |= zero[j];
    }
    let values: Vec<f64> =
        sets.iter().map(|&set| if vanishes[set] { 0.0 } else { x[set] + sums[set] / weights[set] }).collect();
    let mut changes = vec![(0.0f64, 0.0f64); x.len()];
    for (j, &set) in sets.iter().enumerate() {
        let moved = (values[j] - x[j]).abs();
        changes[set] = (changes[set].0.max(moved * form.norms[j]), changes[set].1.max(moved));
    }
    sets.iter()
        .enumerate()
        .filter(|&(_, &set)| allowed(changes[set].0, changes[set].1))
        .for_each(|(j, _)| x[j] = values[j]);
}
