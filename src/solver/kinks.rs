//! Puts x exactly on the kinks that y says it is on: zero coefficients, bounds, and equal neighbours.

use super::form::{Block, Form};
use super::null::Null;
use super::point::Point;
use crate::matrix::Double;
use crate::matrix::vector::{largest, reciprocal};
use crate::problem::{Role, Sets};

/// Under a constraint on the data, a coefficient is zero if its effect is within this share of the largest.
const ROUNDING: f64 = 64.0 * f64::EPSILON;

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
    /// Also takes out any part in the null space, and leaves x within its constraints.
    pub(super) fn round_to_kinks(&mut self, form: &Form, null: Option<&Null>, latitude: Latitude) {
        if let Some(null) = null {
            null.remove(&mut self.x, &form.column_scale);
        }
        let mut kinks = self.separable_kinks(form, latitude);
        if let Some(block) = form.operator() {
            let sets = tied_sets(block, &self.y.operator, &mut kinks);
            let lambda = form.objective.operator_weight;
            self.fuse(form, &sets, &kinks, |change, moved| latitude.allows(change, lambda * moved));
        } else {
            for j in (0..kinks.len()).filter(|&j| form.norms[j] == 0.0) {
                kinks[j] = Some(0.0);
            }
        }
        for (j, kink) in kinks.into_iter().enumerate() {
            if let Some(kink) = kink {
                self.set(j, kink.into());
            }
        }
        self.enter_domain(form);
    }

    /// For each coefficient, the kink of a separable block that it should move to, if any.
    fn separable_kinks(&self, form: &Form, latitude: Latitude) -> Vec<Option<f64>> {
        let x = &self.x;
        let mut kinks = vec![None; form.columns()];
        // In a degenerate solution y can be at its bound although x is on the kink.
        let mut rounding = 0.0;
        if form.objective.is_constrained() {
            rounding = ROUNDING * largest(form.penalised().iter().map(|&j| x[j] * form.norms[j]));
        }
        for (selection, block) in form.separable() {
            let y = &self.y[block.role];
            let is_on_kink = block.function.kinks(y);
            let per_weight = block.function.gauge(&selection.multipliers(|_| 1.0));
            for (i, (&j, is_on_kink)) in selection.columns.iter().zip(is_on_kink).enumerate() {
                let distance = (x[j] - selection.kink(i)).abs();
                let change = distance * form.norms[j];
                let saving =
                    if block.role == Role::Bounds { distance * y[i].abs() } else { distance / per_weight[i] };
                if (is_on_kink || change < rounding) && latitude.allows(change, saving) {
                    kinks[j] = Some(selection.kink(i));
                }
            }
        }
        kinks
    }

    /// Gives each set one value, where `allowed(change in Ax, change in x)` says so.
    fn fuse(
        &mut self,
        form: &Form,
        sets: &[usize],
        kinks: &[Option<f64>],
        allowed: impl Fn(f64, f64) -> bool,
    ) {
        let n = sets.len();
        let mut sums = vec![0.0; n];
        let mut weights = vec![0.0; n];
        let mut kink_of_set = vec![None; n];
        for (j, &set) in sets.iter().enumerate() {
            // A coefficient is known the better, the larger its column.
            let weight = form.column_scale[j].powi(-2);
            sums[set] += weight * (self.at(j) - self.at(set)).head;
            weights[set] += weight;
            kink_of_set[set] = kink_of_set[set].or(kinks[j]);
        }
        let value = |set: usize| {
            kink_of_set[set].map_or_else(|| self.at(set) + sums[set] / weights[set], Double::from)
        };
        let values: Vec<Double> = sets.iter().map(|&set| value(set)).collect();
        let mut changes = vec![0.0f64; n];
        let mut moves = vec![0.0f64; n];
        for (j, &set) in sets.iter().enumerate() {
            let moved = (values[j].head - self.x[j]).abs();
            changes[set] = changes[set].max(moved * form.norms[j]);
            moves[set] = moves[set].max(moved);
        }
        for (j, &set) in sets.iter().enumerate() {
            if allowed(changes[set], moves[set]) {
                self.set(j, values[j]);
            }
        }
    }
}

/// For each coefficient, a member of the set that rows of the form c·(xⱼ − xᵢ) tie it to.
/// A row with one entry gives its coefficient a kink at 0.
fn tied_sets(block: &Block, y: &[f64], kinks: &mut [Option<f64>]) -> Vec<usize> {
    let n = kinks.len();
    if block.k.entries() > 2 * block.rows() + 64 {
        return (0..n).collect();
    }
    let mut sets = Sets::new(n);
    let rows = block.k.to_rows();
    for (i, _) in block.function.kinks(y).into_iter().enumerate().filter(|(_, kink)| *kink) {
        let mut entries = rows.row(i).filter(|entry| entry.1 != 0.0);
        match (entries.next(), entries.next(), entries.next()) {
            (Some((j, _)), None, _) => kinks[j] = Some(0.0),
            (Some((j, a)), Some((k, b)), None) if a == -b => _ = sets.join(j, k),
            _ => {}
        }
    }
    (0..n).map(|j| sets.root(j)).collect()
}
