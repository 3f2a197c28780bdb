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
use super::centred::Centred;
use super::claim::{Coupled, Measured, loss_of};
use super::proof::Proof;
use crate::cost::{self, Shape};
use crate::host::require_memory;
use crate::matrix::vector::smallest;
use crate::problem::{Objective, Smooth};
use crate::watch::{Stoppable, Watch};

/// An anchor first has this many rows for each column.
const ROWS_PER_COLUMN: f64 = 6.0;
/// It has fewer where those would cost more than this many passes.
const CHEAP_PASSES: f64 = 3.0;
/// With fewer rows for each column than this, its Gram matrix would be nearly singular.
const FEWEST_PER_COLUMN: f64 = 1.1;
/// Fewer columns count as this many, as so small an anchor costs next to nothing.
const FEWEST_COLUMNS: usize = 64;
/// The bound grows with the rows that are left out, so an anchor has at least one in this many.
const SPARSEST: usize = 256;
/// After an anchor that fails, the next has this many times as many rows.
const GROWTH: usize = 8;
/// Its rows are those with the most room, out of this many times as many.
const CANDIDATES: usize = 8;
/// An anchor that will not last may cost this many passes, which is about what the repair of a dual point would.
const MOST_PASSES: f64 = 60.0;

/// How far the rows' slopes can move at a claim.
struct Room<'r, 'a> {
    objective: &'r Objective<'a>,
    loss: Smooth<'r>,
    residuals: &'r [f64],
}

/// A change in y on an anchor's rows that cancels the subgradient.
struct DualChange {
    /// d
    distance: f64,
    /// The least curvature that those rows are left with.
    curvature: f64,
}

impl Room<'_, '_> {
    /// How far a row's slope can move before its curvature is gone.
    fn reach(&self, row: usize) -> f64 {
        match self.loss.term() {
            Some(term) => term.hi - self.residuals.get(row).map_or(0.0, |t| t.abs()),
            None => self.loss.derivatives(row, self.residuals[row]).1,
        }
    }

    /// The largest d that a row allows.
    fn of_row(&self, row: usize) -> f64 {
        self.objective.weight(row).sqrt() * self.reach(row)
    }

    /// `None` unless each of the rows has room for a change of this size.
    fn repair(&self, rows: &[usize], distance: f64) -> Option<DualChange> {
        if self.loss.is_squared() {
            return Some(DualChange { distance, curvature: 1.0 });
        }
        let left = rows.iter().map(|&i| self.reach(i) - distance / self.objective.weight(i).sqrt());
        let least_left = left.fold(f64::INFINITY, f64::min);
        let curvature = if self.loss.term().is_some() { 1.0 } else { least_left };
        if least_left >= 0.0 { Some(DualChange { distance, curvature }) } else { None }
    }

    /// Up to `wanted` rows for an anchor, in order; and whether it would be futile to ask for more.
    fn choose_rows(&self, m: usize, wanted: usize) -> (Vec<usize>, bool) {
        // One candidate is drawn from each run of rows.
        let mut random = fastrand::Rng::with_seed(0);
        let run = (m / (CANDIDATES * wanted)).max(1);
        let mut candidates = Vec::new();
        for k in 0..m / run {
            let row = k * run + random.usize(..run);
            if self.of_row(row) > 0.0 {
                candidates.push(row);
            }
        }

        // Where all have room without end, any will do.
        let is_endless = self.loss.is_squared();
        let mut ranked = Vec::with_capacity(candidates.len());
        for &row in &candidates {
            let rank = if is_endless { random.f64() } else { -self.of_row(row) };
            ranked.push((rank, row));
        }
        let count = if is_endless { wanted } else { wanted.min(candidates.len() * 3 / 4) };
        let mut rows: Vec<usize> = smallest(ranked, count).collect();
        rows.sort_unstable();
        let most_wanted = if is_endless { m } else { candidates.len() / 2 };
        (rows, wanted >= most_wanted)
    }
}

pub(crate) struct CurvatureProver {
    shape: Shape,
    anchor: Option<Anchor>,
    /// Rows to ask of the next anchor, or `None` once there is no hope of one.
    wanted: Option<usize>,
}

impl CurvatureProver {
    pub(super) fn new(shape: Shape) -> Self {
        let m = shape.rows as f64;
        let n = shape.columns.max(FEWEST_COLUMNS) as f64;
        let affordable = m * (CHEAP_PASSES * shape.pass() + cost::NEGLIGIBLE) / shape.gram();
        let rows = affordable.clamp(FEWEST_PER_COLUMN * n, ROWS_PER_COLUMN * n) as usize;
        let rows = rows.max(shape.rows / SPARSEST);
        let is_tall_and_dense = !shape.sparse && shape.rows > shape.columns;
        CurvatureProver { shape, anchor: None, wanted: is_tall_and_dense.then_some(rows) }
    }

    pub(super) fn anchor_everywhere(
        &mut self,
        objective: &Objective,
        data: &Centred,
        watch: &Watch,
    ) -> Stoppable<Option<Mat<f64>>> {
        let rows: Vec<usize> = (0..data.a.rows()).filter(|&i| objective.weight(i) > 0.0).collect();
        let gram = Anchor::gram(objective, &data.a, &rows, watch)?;
        self.anchor = Anchor::new(rows, gram.clone(), &data.norms, SAFE_EIGENVALUE, watch)?;
        self.wanted = None;
        Ok(self.anchor.is_some().then_some(gram))
    }

    /// Whether further claims could be certified.
    pub fn has_hope(&self) -> bool {
        self.anchor.is_some() || self.wanted.is_some()
    }

    /// About how many times the true error the bound is.
    pub fn looseness(&self) -> f64 {
        let rows = match &self.anchor {
            Some(anchor) => anchor.rows.len(),
            None => self.wanted.unwrap_or(usize::MAX),
        };
        (self.shape.rows as f64 / rows.saturating_sub(self.shape.columns).max(1) as f64).max(1.0)
    }

    pub(super) fn prove(
        &mut self,
        measured: &Measured,
        mut coupled: Coupled,
        data: &Centred,
        watch: &Watch,
    ) -> Proof {
        coupled.add_coefficient_penalty(&measured.claim);
        let objective = measured.claim.objective;
        let room = Room { objective, loss: loss_of(objective), residuals: &measured.residuals };
        let repair_on = |anchor: &Anchor| {
            let distance = anchor.distance(&coupled.gradient, &coupled.errors) + measured.residual_error;
            room.repair(&anchor.rows, distance)
        };
        let mut repair = self.anchor.as_ref().and_then(repair_on);
        if repair.is_none() && self.move_anchor(&room, data, watch).is_ok() {
            repair = self.anchor.as_ref().and_then(repair_on);
        }
        let DualChange { distance, curvature } =
            repair.unwrap_or(DualChange { distance: f64::INFINITY, curvature: 1.0 });
        let gap = coupled.gap + 0.5 * distance * distance / curvature;
        let proof = measured.proof(gap, measured.capped_loss(), coupled.value).by("by curvature");

        // The norm of the repaired y is within `moved` of that of the slopes.
        let slopes = measured.energy.sqrt();
        let moved = distance + measured.sum_error * slopes;
        Proof { dual_energy: [(slopes - moved).max(0.0).powi(2), (slopes + moved).powi(2)], ..proof }
    }

    /// Whether there is the memory and the time for an anchor of so many rows. One that `lasts` serves every claim.
    fn can_afford(&self, rows: usize, lasts: bool) -> bool {
        let shape = self.shape;
        let bytes = 8.0 * (shape.columns * (3 * shape.columns + rows)) as f64;
        let cost = shape.gram() * rows as f64 / shape.rows as f64 + cost::cholesky(shape.columns);
        let is_too_slow = !lasts && cost > MOST_PASSES * shape.pass() + cost::NEGLIGIBLE;
        require_memory("", bytes).is_ok() && !is_too_slow
    }

    /// Looks for an anchor among the rows that have the most room.
    fn move_anchor(&mut self, room: &Room, data: &Centred, watch: &Watch) -> Stoppable<()> {
        let lasts = room.loss.is_squared();
        while let Some(wanted) = self.wanted {
            let (rows, is_last_try) = room.choose_rows(self.shape.rows, wanted);
            self.anchor = None;
            if !self.can_afford(rows.len(), lasts) {
                self.wanted = None;
                break;
            }
            if rows.len() > self.shape.columns {
                let gram = Anchor::gram(room.objective, &data.a, &rows, watch)?;
                self.anchor = Anchor::new(rows, gram, &data.norms, SAFE_EIGENVALUE, watch)?;
            } else if !lasts {
                // Another claim may have more rows on the quadratic piece.
                break;
            }
            if self.anchor.is_some() {
                break;
            }
            self.wanted = if is_last_try { None } else { Some(GROWTH * wanted) };
        }
        Ok(())
    }
}
