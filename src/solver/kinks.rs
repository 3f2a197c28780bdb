//! Puts x exactly on the kinks that y says it is on: zero coefficients, and equal neighbours.

use super::form::{Block, Form};
use super::null::Null;
use super::state::Point;
use crate::matrix::Double;
use crate::matrix::vector::{largest, reciprocal};
use crate::problem::Sets;

/// How much a move onto a kink may change Ax, in scaled units.
#[derive(Clone, Copy)]
pub(super) struct Latitude {
    /// A change up to this is always allowed.
    pub harmless: f64,
    /// A larger one must save at least this much penalty for each unit.
    pub price: f64,
}

impl Latitude {
    pub const ANY: Latitude = Latitude { harmless: f64::INFINITY, price: 0.0 };

    fn allows(self, change: f64, saving: f64) -> bool {
        change <= self.harmless.max(saving * reciprocal(self.price))
    }
}

impl Point {
    /// Also takes out any part in the null space.
    pub(super) fn round_to_kinks(&mut self, form: &Form, null: Option<&Null>, latitude: Latitude) {
        if let Some(null) = null {
            null.remove(&mut self.x, &form.column_scale);
        }
        let (x, mut zero) = (&self.x, vec![false; form.columns()]);
        if let Some((penalty, block)) = &form.coefficients {
            let kinks = block.function.kinks(&self.y.coefficients);
            let per_weight = block.function.gauge(&penalty.multipliers(|_| 1.0));
            // In a degenerate solution y can be at its bound although x is zero.
            let rounding =
                64.0 * f64::EPSILON * largest(penalty.columns.iter().map(|&j| x[j] * form.norms[j]));
            for ((&j, kink), per_weight) in penalty.columns.iter().zip(kinks).zip(per_weight) {
                let change = x[j].abs() * form.norms[j];
                zero[j] = (kink || (change < rounding && form.objective.is_constrained()))
                    && latitude.allows(change, x[j].abs() / per_weight);
            }
        }
        match &form.operator {
            Some(block) => {
                let sets = tied_sets(block, &self.y.operator, &mut zero);
                self.fuse(form, &sets, &zero, |change, moved| {
                    latitude.allows(change, block.term(0).hi * moved)
                });
            }
            None => zero.iter_mut().zip(&form.norms).for_each(|(zero, &norm)| *zero |= norm == 0.0),
        }
        (0..zero.len()).filter(|&j| zero[j]).for_each(|j| self.set(j, Double::ZERO));
    }

    /// Gives each set one value, where `allowed(change in Ax, change in x)` says so.
    fn fuse(&mut self, form: &Form, sets: &[usize], zero: &[bool], allowed: impl Fn(f64, f64) -> bool) {
        // A coefficient is known the better, the larger its column.
        let n = sets.len();
        let (mut sums, mut weights, mut vanishes) = (vec![0.0; n], vec![0.0; n], vec![false; n]);
        for (j, &set) in sets.iter().enumerate() {
            let weight = form.column_scale[j].powi(-2);
            sums[set] += weight * (self.at(j) - self.at(set)).head;
            weights[set] += weight;
            vanishes[set] |= zero[j];
        }
        let mean =
            |set: usize| if vanishes[set] { Double::ZERO } else { self.at(set) + sums[set] / weights[set] };
        let values: Vec<Double> = sets.iter().map(|&set| mean(set)).collect();
        let mut changes = vec![(0.0f64, 0.0f64); n];
        for (j, &set) in sets.iter().enumerate() {
            let moved = (values[j].head - self.x[j]).abs();
            changes[set] = (changes[set].0.max(moved * form.norms[j]), changes[set].1.max(moved));
        }
        for j in (0..n).filter(|&j| allowed(changes[sets[j]].0, changes[sets[j]].1)) {
            self.set(j, values[j]);
        }
    }
}

/// For each coefficient, a member of the set that rows of the form c·(xⱼ − xᵢ) tie it to.
/// A row with one entry marks its coefficient as zero.
fn tied_sets(block: &Block, y: &[f64], zero: &mut [bool]) -> Vec<usize> {
    let mut sets = Sets::new(zero.len());
    if block.k.entries() > 2 * block.rows() + 64 {
        return (0..zero.len()).collect();
    }
    let rows = block.k.to_rows();
    for (i, _) in block.function.kinks(y).into_iter().enumerate().filter(|(_, kink)| *kink) {
        let mut entries = rows.row(i).filter(|entry| entry.1 != 0.0);
        match (entries.next(), entries.next(), entries.next()) {
            (Some((j, _)), None, _) => zero[j] = true,
            (Some((j, a)), Some((k, b)), None) if a == -b => _ = sets.join(j, k),
            _ => {}
        }
    }
    (0..zero.len()).map(|j| sets.root(j)).collect()
}
