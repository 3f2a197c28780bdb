//! The sizes of what a device keeps for each target, as shaders/shared/targets.wgsl and targets_model.wgsl lay it out.

use crate::backend::gpu::Gpu;
use crate::backend::gpu::partition::{Partition, Seat};
use crate::backend::{Layout, Limits};
use crate::error::Result;
use crate::problem::targets::{SharedDesign, Targets};
use crate::problem::{Loss, Problem, Scale};

/// A thread's loops take at most so many turns in a dispatch. The software adapter cuts them short at 65,535.
const TURNS: usize = 55_000;
/// Hardware has no such limit, and takes some milliseconds over this many.
const TURNS_ON_HARDWARE: usize = 1 << 20;
/// One thread goes twice through a target's rows, or 32 times for a median.
const MOST_ROWS: usize = TURNS / 2;
const MOST_ROWS_FOR_A_MEDIAN: usize = TURNS / 32;
/// An active set has room for up to so many members. With room for fewer than the second, it would seldom do.
const MOST_MEMBERS: usize = 128;
const FEWEST_MEMBERS: usize = 16;
/// The Gram matrix for a proof has all the columns if they are so few, and otherwise up to so many that no penalty holds.
const FEW_COLUMNS: usize = 16;
const MOST_ANCHORED: usize = 32;
/// Enough to fill a large GPU.
const MOST_TARGETS: usize = 1 << 16;
/// A summary's words before its pairs.
pub(super) const SUMMARY_WORDS: usize = 10;
/// Of a column in the list: its number, its coefficient and its gradient.
pub(super) const ENTRY_WORDS: usize = 3;
pub(super) const REQUEST_BYTES: usize = 64;

#[derive(Clone)]
pub(crate) struct TargetLayout {
    pub(super) rows: usize,
    pub(super) columns: usize,
    pub(super) by_rows: bool,
    pub(super) is_robust: bool,
    pub(super) needs_a_median: bool,
    pub(super) capacity: usize,
    /// The columns whose Gram matrix a pass forms for each target, in increasing order.
    pub(super) anchored: Vec<usize>,
    /// Of a target's responses and weights.
    given_bytes: usize,
}

/// The bytes of each buffer for one target.
pub(super) struct Bytes {
    pub work: usize,
    pub state: usize,
    pub summary: usize,
    pub given: usize,
    pub listed: usize,
}

/// How much of the descent a dispatch takes.
pub(super) struct Ration {
    pub cycles: usize,
    pub borders: usize,
    /// After so many dispatches, the targets that are left are taken to be cycling.
    pub dispatches: usize,
}

impl TargetLayout {
    /// Or why a device's descent does not take these targets.
    pub fn new(problem: &Problem, targets: &Targets) -> Result<Self, &'static str> {
        if problem.loss.likelihood().is_some() {
            return Err("a device's descent takes no likelihood");
        }
        let rows = problem.a.rows();
        let features = problem.a.columns();
        let columns = features + usize::from(problem.intercept);
        let has_lambda = problem.lambda > 0.0 || targets.has_lambdas();
        let unpenalised = || (0..features).filter(|&j| !has_lambda || problem.penalty_weight(j) == 0.0);
        let is_open = |j: usize| problem.bounds.at(j).reach_from(0.0).is_infinite();
        let is_in_a_simplex = |j: usize| targets.sums_to_one && problem.bounds.at(j).low.is_finite();
        let is_loose = |&j: &usize| problem.ridge == 0.0 && is_open(j) && !is_in_a_simplex(j);
        let by_rows = !SharedDesign::shares_a_hessian(problem, targets);
        let anchored: Vec<usize> = match columns {
            _ if !by_rows => Vec::new(),
            ..=FEW_COLUMNS => (0..columns).collect(),
            _ => unpenalised().filter(is_loose).chain(features..columns).collect(),
        };
        let matrices = [Some(&targets.responses), targets.weights.as_ref()].into_iter().flatten();
        let mut layout = TargetLayout {
            rows,
            columns,
            by_rows,
            is_robust: problem.loss != Loss::Squared,
            needs_a_median: matches!(problem.loss, Loss::ScaledHuber { scale: Scale::Mad, .. }),
            capacity: columns.min(MOST_MEMBERS),
            anchored,
            given_bytes: matrices
                .map(|matrix| rows * if matrix.is_sparse() { 8 } else { matrix.entry_bytes() })
                .sum(),
        };
        if problem.ridge == 0.0 {
            layout.capacity = layout.capacity.min(rows + 2);
        }
        let fewest = layout.capacity.min(FEWEST_MEMBERS);
        while layout.capacity > 0 && layout.step_turns() + layout.border_turns() > TURNS {
            layout.capacity -= 1;
        }
        let is_free = |&j: &usize| problem.bounds.at(j).low < 0.0 && problem.bounds.at(j).high > 0.0;
        let free = unpenalised().filter(is_free).count() + columns - features;
        let most_rows = if layout.needs_a_median { MOST_ROWS_FOR_A_MEDIAN } else { MOST_ROWS };
        if rows > most_rows || layout.capacity < fewest.max(free) || layout.anchored.len() > MOST_ANCHORED {
            return Err("A is too large for a device's descent");
        }
        Ok(layout)
    }

    pub(super) fn quads(&self) -> usize {
        self.columns.div_ceil(4)
    }

    pub(super) fn pairs(&self) -> usize {
        self.anchored.len() * (self.anchored.len() + 1) / 2
    }

    pub(super) fn summary_words(&self) -> usize {
        SUMMARY_WORDS + self.pairs() + if self.is_robust { self.rows.div_ceil(64) } else { 0 }
    }

    /// The list has room for so many columns of each target, on average.
    pub(super) fn listed(&self) -> usize {
        self.columns.min(2 * self.capacity)
    }

    /// The turns of a thread's loops in one step, at most: two solves, a removal, the pull and the search for a column.
    fn step_turns(&self) -> usize {
        let k = self.capacity + 1;
        let of_pull = if self.by_rows { self.rows * (self.quads() + k + 8) } else { self.quads() * k };
        2 * k * k + 12 * k + self.columns + of_pull
    }

    fn border_turns(&self) -> usize {
        let k = self.capacity + 1;
        k * k / 2 + 2 * k + if self.by_rows { self.rows * k } else { 0 }
    }

    pub(super) fn ration(&self, is_software: bool) -> Ration {
        /// A descent takes at most so many steps for each member that it has room for, and a few more.
        const STEPS_PER_MEMBER: usize = 4;
        const SPARE_STEPS: usize = 60;
        let turns = if is_software { TURNS } else { TURNS_ON_HARDWARE };
        // Huber's Hessian changes with every step. Any other is bordered by one row.
        let wanted = if self.is_robust { self.capacity } else { self.step_turns() / self.border_turns() };
        let borders = wanted.min((turns - self.step_turns()) / self.border_turns()).max(1);
        let cycles = turns / (self.step_turns() + borders * self.border_turns());
        let cycles_to_factor = self.capacity.div_ceil(borders);
        let steps = STEPS_PER_MEMBER * self.capacity + SPARE_STEPS;
        let most = if self.is_robust { steps * cycles_to_factor } else { steps + cycles_to_factor };
        Ration { cycles: cycles.min(most), borders, dispatches: most.div_ceil(cycles) }
    }

    pub(super) fn bytes(&self) -> Bytes {
        let k = self.capacity;
        let own_rows = if self.by_rows { self.rows } else { 0 };
        Bytes {
            work: 4 * (9 + 40 * self.quads() + 4 * k + k * (k + 1) / 2 + 4 * own_rows),
            state: 16 * (4 + 3 * self.columns + self.pairs() + self.rows + own_rows),
            summary: 8 * self.summary_words(),
            given: self.given_bytes,
            listed: 8 * (1 + ENTRY_WORDS * self.listed()),
        }
    }

    /// At least those of the buffer that design.rs fills.
    fn design_bytes(&self) -> usize {
        let digits = (self.columns + self.pairs()) * (self.rows + 1);
        let singles = self.quads() * if self.by_rows { self.rows } else { self.columns };
        16 * (8 + 7 * self.columns + self.rows * (1 + self.columns) + digits + singles)
    }

    pub(super) fn partition(gpu: &Gpu, limits: Limits) -> Result<Partition> {
        gpu.partition(&Layout::of_buffers(1, limits.buffer), &Seat::Alone)
    }

    /// How many targets a device has room for at a time. It may be 0.
    pub fn block_len(&self, gpu: &Gpu, limits: Limits) -> usize {
        let Ok(partition) = Self::partition(gpu, limits) else { return 0 };
        let Bytes { work, state, summary, given, listed } = self.bytes();
        let each = [work, state, summary, given, listed, REQUEST_BYTES];
        let budget = gpu.with_budget(limits).memory.unwrap_or(u64::MAX);
        let left = budget.saturating_sub(self.design_bytes() as u64);
        let by_memory = left / each.iter().sum::<usize>() as u64;
        let by_buffers = partition.limit / each.into_iter().fold(1, usize::max);
        if self.design_bytes() > partition.limit {
            0
        } else {
            by_memory.min(by_buffers.min(MOST_TARGETS) as u64) as usize
        }
    }
}
