//! Where the prox gets each row's term: from a list, or from a [`Family`].

use std::sync::Arc;

use crate::backend::{Family, LANE_STEP, RowTerm, SharedRow, Weighting, drawn_weight};
use crate::host::prefetch;

/// Terms that are updated side by side, each with its own partial sums.
pub(super) const WAYS: usize = LANE_STEP;

/// Terms in order, with each row's lanes together.
pub(super) trait Terms {
    /// Those that lie `ahead` of them will be wanted soon.
    fn next_run(&mut self, ahead: usize) -> [RowTerm; WAYS];

    /// What is left after the last whole run.
    fn rest(&self) -> &[RowTerm];
}

impl Terms for &[RowTerm] {
    #[inline(always)]
    fn next_run(&mut self, ahead: usize) -> [RowTerm; WAYS] {
        let (run, rest) = self.split_first_chunk().expect("there is a term for each product");
        [0, WAYS / 2].into_iter().for_each(|k| prefetch(run, ahead + k));
        *self = rest;
        *run
    }

    fn rest(&self) -> &[RowTerm] {
        self
    }
}

/// [`WAYS`] members side by side, laid out for vector instructions.
#[derive(Clone, Copy, Default)]
struct Abreast {
    /// γ, lo and hi.
    loss: [[f32; WAYS]; 3],
    /// A mask or a seed.
    bits: [u32; WAYS],
    is_masked: [u32; WAYS],
    is_drawn: [u32; WAYS],
}

pub(super) struct Members {
    rows: Arc<Vec<SharedRow>>,
    runs: Vec<Abreast>,
}

impl From<Family> for Members {
    fn from(Family { rows, members }: Family) -> Self {
        let mut runs = vec![Abreast::default(); members.len() / WAYS];
        for (lane, member) in members.iter().enumerate() {
            let (run, k) = (&mut runs[lane / WAYS], lane % WAYS);
            [run.loss[0][k], run.loss[1][k], run.loss[2][k]] = [member.gamma, member.lo, member.hi];
            match member.weighting {
                Weighting::Even => {}
                Weighting::Mask(mask) => (run.bits[k], run.is_masked[k]) = (mask, 1),
                Weighting::Drawn(seed) => (run.bits[k], run.is_drawn[k]) = (seed, 1),
            }
        }
        Members { rows, runs }
    }
}

impl Members {
    /// The terms from this index on, which must be that of a row's first lane.
    pub fn terms_from(&self, index: usize) -> impl Terms {
        Derived { members: self, row: index / (WAYS * self.runs.len()), run: 0 }
    }
}

struct Derived<'m> {
    members: &'m Members,
    row: usize,
    run: usize,
}

impl Terms for Derived<'_> {
    #[inline(always)]
    fn next_run(&mut self, _: usize) -> [RowTerm; WAYS] {
        let (row, run) = (self.members.rows[self.row], &self.members.runs[self.run]);
        self.run += 1;
        if self.run == self.members.runs.len() {
            (self.row, self.run) = (self.row + 1, 0);
        }
        let mut terms = [[0.0; 4]; WAYS];
        for (k, term) in terms.iter_mut().enumerate() {
            let kept = if (run.is_masked[k] != 0) & (row.key & run.bits[k] == 0) { 0.0 } else { 1.0 };
            let drawn = drawn_weight(row.key, run.bits[k]);
            let weight = if run.is_drawn[k] != 0 { drawn } else { kept };
            *term = row.term([run.loss[0][k], run.loss[1][k], run.loss[2][k]], weight);
        }
        terms
    }

    fn rest(&self) -> &[RowTerm] {
        &[]
    }
}
