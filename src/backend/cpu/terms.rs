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
        // A run spans two cache lines.
        prefetch(run, ahead);
        prefetch(run, ahead + WAYS / 2);
        *self = rest;
        *run
    }

    fn rest(&self) -> &[RowTerm] {
        self
    }
}

/// [`WAYS`] members side by side, laid out for vector instructions.
#[derive(Clone, Copy, Default)]
struct MemberLanes {
    gamma: [f32; WAYS],
    lo: [f32; WAYS],
    hi: [f32; WAYS],
    /// A mask or a seed.
    bits: [u32; WAYS],
    is_masked: [u32; WAYS],
    is_drawn: [u32; WAYS],
}

/// A [`Family`], laid out for the prox.
pub(super) struct FamilyTerms {
    rows: Arc<Vec<SharedRow>>,
    runs: Vec<MemberLanes>,
}

impl From<Family> for FamilyTerms {
    fn from(Family { rows, members }: Family) -> Self {
        let mut runs = vec![MemberLanes::default(); members.len() / WAYS];
        for (lane, member) in members.iter().enumerate() {
            let run = &mut runs[lane / WAYS];
            let k = lane % WAYS;
            run.gamma[k] = member.gamma;
            run.lo[k] = member.lo;
            run.hi[k] = member.hi;
            match member.weighting {
                Weighting::Even => {}
                Weighting::Mask(mask) => {
                    run.bits[k] = mask;
                    run.is_masked[k] = 1;
                }
                Weighting::Drawn(seed) => {
                    run.bits[k] = seed;
                    run.is_drawn[k] = 1;
                }
            }
        }
        FamilyTerms { rows, runs }
    }
}

impl FamilyTerms {
    /// The terms from this index on, which must be that of a row's first lane.
    pub fn terms_from(&self, index: usize) -> impl Terms {
        Derived { family: self, row: index / (WAYS * self.runs.len()), run: 0 }
    }
}

struct Derived<'m> {
    family: &'m FamilyTerms,
    row: usize,
    run: usize,
}

impl Terms for Derived<'_> {
    #[inline(always)]
    fn next_run(&mut self, _: usize) -> [RowTerm; WAYS] {
        let row = self.family.rows[self.row];
        let run = &self.family.runs[self.run];
        self.run += 1;
        if self.run == self.family.runs.len() {
            self.row += 1;
            self.run = 0;
        }
        let mut terms = [[0.0; 4]; WAYS];
        for (k, term) in terms.iter_mut().enumerate() {
            let kept = if (run.is_masked[k] != 0) & (row.key & run.bits[k] == 0) { 0.0 } else { 1.0 };
            let drawn = drawn_weight(row.key, run.bits[k]);
            let weight = if run.is_drawn[k] != 0 { drawn } else { kept };
            *term = row.term(run.gamma[k], run.lo[k], run.hi[k], weight);
        }
        terms
    }

    fn rest(&self) -> &[RowTerm] {
        &[]
    }
}
