//! The bound for a tall dense A, by the objective's curvature.
//!
//! Let l be the subgradient that the loss's slopes y leave. Take some rows on the loss's quadratic piece, with the Gram
//! matrix G. Changing y on them alone can cancel l, and adds d²/2 to the gap, where d² = lᵀG⁻¹l. No row's slope moves by
//! more than d/√w, so the new y is feasible if each of those rows has that much room.
//!
//! A likelihood has no such piece, but its curvature changes by no more than its slope does. So the same change adds d²/2
//! over the least curvature that those rows are left with.

use faer::Mat;

use super::anchor::{Anchor, SAFE_EIGENVALUE};
use super::proof::Proof;
use super::prover::{Coupled, Measured, loss_of};
use crate::cost::{self, Shape};
use crate::host::require_memory;
use crate::matrix::Operator;
use crate::matrix::vector::smallest;
use crate::problem::Objective;
use crate::watch::{Stoppable, Watch};

/// An anchor first has this many rows for each column, and this many times as many after each that fails.
const ROWS_PER_COLUMN: f64 = 6.0;
const GROWTH: usize = 8;
/// Where that would cost more than this many passes it has fewer, down to this many for each column.
const CHEAP: f64 = 3.0;
const FEWEST_PER_COLUMN: f64 = 1.1;
/// The bound grows with the rows that are left out, so it has at least one in this many.
const SPARSEST: usize = 256;
/// They are those with the most room, out of this many times as many.
const CANDIDATES: usize = 8;
/// An anchor that will not last may cost this many passes, which is about what the repair of a dual point would.
const DEAREST: f64 = 60.0;

/// A, with bounds on the norms of its columns.
type Columns<'c, 'a> = (&'c Operator<'a>, &'c [f64]);

pub(crate) struct Curvature {
    shape: Shape,
    anchor: Option<Anchor>,
    /// Rows to ask of the next anchor, or `None` once there is no hope of one.
    wanted: Option<usize>,
}

impl Curvature {
    pub(super) fn new(shape: Shape) -> Self {
        let (m, n) = (shape.rows as f64, shape.columns.max(64) as f64);
        let affordable = m * (CHEAP * shape.pass() + cost::NEGLIGIBLE) / shape.gram();
        let wanted = (affordable.clamp(FEWEST_PER_COLUMN * n, ROWS_PER_COLUMN * n) as usize)
            .max(shape.rows / SPARSEST);
        Curvature {
            shape,
            anchor: None,
            wanted: (!shape.sparse && shape.rows > shape.columns).then_some(wanted),
        }
    }

    pub(super) fn anchor_everywhere(
        &mut self,
        objective: &Objective,
        (a, norms): Columns,
        watch: &Watch,
    ) -> Stoppable<Option<Mat<f64>>> {
        let rows: Vec<usize> = (0..a.rows()).filter(|&i| objective.weight(i) > 0.0).collect();
        let gram = Anchor::gram(objective, a, &rows, watch)?;
        (self.anchor, self.wanted) =
            (Anchor::new(rows, gram.clone(), (norms, SAFE_EIGENVALUE), watch)?, None);
        Ok(self.anchor.is_some().then_some(gram))
    }

    /// Whether further claims could be certified.
    pub fn has_hope(&self) -> bool {
        self.anchor.is_some() || self.wanted.is_some()
    }

    /// About how many times the true error the bound is.
    pub fn looseness(&self) -> f64 {
        let rows = self.anchor.as_ref().map(|anchor| anchor.rows.len()).or(self.wanted).unwrap_or(usize::MAX);
        (self.shape.rows as f64 / rows.saturating_sub(self.shape.columns).max(1) as f64).max(1.0)
    }

    pub(super) fn prove(
        &mut self,
        measured: &Measured,
        mut coupled: Coupled,
        a: Columns,
        watch: &Watch,
    ) -> Proof {
        let (objective, x) = (measured.claim.objective, &measured.claim.x);
        if let Some((penalty, function)) = objective.coefficient_penalty() {
            let t = penalty.products(x);
            let mut y = penalty.multipliers(|j| -coupled.gradient[j]);
            function.move_to_subgradient(&t, &mut y);
            coupled.value += function.strict_value(&t);
            coupled.gap += function.gap(&t, &y);
            for ((&j, entry), y) in penalty.columns.iter().zip(&penalty.entries).zip(y) {
                coupled.gradient[j] += entry * y;
                coupled.errors[j] += 8.0 * f64::EPSILON * (entry * y).abs();
            }
        }
        let (loss, residuals) = (loss_of(objective), &measured.residuals);
        // How far a row's slope can move before its curvature is gone.
        let reach = |i: usize| match loss.term() {
            Some(term) => term.hi - residuals.get(i).map_or(0.0, |t| t.abs()),
            None => loss.derivatives(i, residuals[i]).1,
        };
        let room = |i: usize| objective.weight(i).sqrt() * reach(i);
        // The distance, and the curvature that is left.
        let with_room = |anchor: &Anchor| {
            let distance = anchor.distance(&coupled.gradient, &coupled.errors) + measured.residual_error;
            let left = anchor.rows.iter().map(|&i| reach(i) - distance / objective.weight(i).sqrt());
            let left = if loss.is_squared() { 1.0 } else { left.fold(f64::INFINITY, f64::min) };
            (left >= 0.0).then(|| (distance, if loss.term().is_some() { 1.0 } else { left }))
        };
        let found = self.anchor.as_ref().and_then(with_room).or_else(|| {
            self.move_anchor(objective, a, &room, watch).ok()?;
            self.anchor.as_ref().and_then(with_room)
        });
        let (distance, curvature) = found.unwrap_or((f64::INFINITY, 1.0));
        let proof = measured.proof(
            coupled.gap + 0.5 * distance * distance / curvature,
            measured.capped_loss(),
            coupled.value,
        );
        let (slopes, moved) =
            (measured.energy.sqrt(), distance + measured.sum_error * measured.energy.sqrt());
        Proof { dual_energy: [(slopes - moved).max(0.0).powi(2), (slopes + moved).powi(2)], ..proof }
    }

    /// Looks for an anchor among the rows that have the most room.
    fn move_anchor(
        &mut self,
        objective: &Objective,
        (a, norms): Columns,
        room: &dyn Fn(usize) -> f64,
        watch: &Watch,
    ) -> Stoppable<()> {
        let (shape, lasts) = (self.shape, loss_of(objective).is_squared());
        while let Some(wanted) = self.wanted {
            let (mut random, run) =
                (fastrand::Rng::with_seed(0), (shape.rows / (CANDIDATES * wanted)).max(1));
            let drawn = (0..shape.rows / run).map(|k| k * run + random.usize(..run));
            let candidates: Vec<usize> = drawn.filter(|&i| room(i) > 0.0).collect();
            // Where all have room without end, any will do.
            let key = |&i: &usize| (if lasts { random.f64() } else { -room(i) }, i);
            let is_last = wanted >= if lasts { shape.rows } else { candidates.len() / 2 };
            let count = if lasts { wanted } else { wanted.min(candidates.len() * 3 / 4) };
            let mut rows: Vec<usize> = smallest(candidates.iter().map(key).collect(), count).collect();
            rows.sort_unstable();
            let cost = shape.gram() * rows.len() as f64 / shape.rows as f64 + cost::cholesky(shape.columns);
            self.anchor = None;
            let fits =
                require_memory("", 8.0 * (shape.columns * (3 * shape.columns + rows.len())) as f64).is_ok();
            if !fits || (!lasts && cost > DEAREST * shape.pass() + cost::NEGLIGIBLE) {
                self.wanted = None;
                break;
            }
            if rows.len() > shape.columns {
                let gram = Anchor::gram(objective, a, &rows, watch)?;
                self.anchor = Anchor::new(rows, gram, (norms, SAFE_EIGENVALUE), watch)?;
            } else if !lasts {
                // Another claim may have more rows on the quadratic piece.
                break;
            }
            if self.anchor.is_some() {
                break;
            }
            self.wanted = (!is_last).then_some(GROWTH * wanted);
        }
        Ok(())
    }
}
