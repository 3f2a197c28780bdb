//! Nominal seconds for each kind of work, by which plans and linear solvers are chosen and work is counted.
//!
//! They are rates measured on two cores. Only their ratios matter, and they are never read from a clock, so the
//! same input always takes the same plan.

/// An entry of a dense matrix, in a pass in f64.
pub(crate) const DENSE_ENTRY: f64 = 3e-10;
/// An entry of a sparse matrix, in a pass.
pub(crate) const SPARSE_ENTRY: f64 = 1e-9;
/// An operation in a product or a factor of dense f64 matrices.
pub(crate) const FLOP: f64 = 1.5e-11;
/// An operation in a Householder reflection or a sparse factor, which reuse less of the cache.
pub(crate) const SLOW_FLOP: f64 = 1e-10;
/// A product and a sum in double-double arithmetic.
pub(crate) const EXTENDED_FLOP: f64 = 1.5e-9;
/// Whatever runs in f32 costs this share of the same in f64.
pub(crate) const SINGLE: f64 = 0.5;
/// Work below this is not worth saving.
pub(crate) const NEGLIGIBLE: f64 = 2e-3;

/// Cholesky's factor of order n, with the passes that assemble and scale the matrix.
pub(crate) fn cholesky(n: usize) -> f64 {
    (n as f64).powi(2) * (n as f64 / 3.0 * FLOP + 8.0 * DENSE_ENTRY)
}

/// The size of a matrix, as far as costs depend on it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    pub rows: usize,
    pub columns: usize,
    pub entries: usize,
    pub sparse: bool,
}

impl Shape {
    /// One product with a vector.
    pub fn pass(self) -> f64 {
        let entry_cost = if self.sparse { SPARSE_ENTRY } else { DENSE_ENTRY };
        self.entries as f64 * entry_cost
    }

    /// An iteration in f32, for one lane among many.
    pub fn lane(self) -> f64 {
        if self.sparse { 2.0 * self.pass() } else { 4.0 * self.entries as f64 * FLOP * SINGLE }
    }

    /// Pairs of entries that share a row, if the rows are equally long.
    pub fn pairs(self) -> f64 {
        (self.entries as f64).powi(2) / self.rows.max(1) as f64
    }

    /// KᵀK in f64.
    pub fn gram(self) -> f64 {
        let pair_cost = if self.sparse { SPARSE_ENTRY } else { FLOP };
        self.pass() + self.pairs() * pair_cost
    }

    pub fn transposed(self) -> Shape {
        Shape { rows: self.columns, columns: self.rows, ..self }
    }

    /// So many typical columns.
    pub fn with_columns(self, columns: usize) -> Shape {
        let entries = self.entries as f64 * columns as f64 / self.columns.max(1) as f64;
        Shape { columns, entries: entries as usize, ..self }
    }
}

/// A device's rates, beside the two cores on which the costs above were measured.
///
/// They were measured on an H200 beside 16 cores. docs/backends.md says what is assumed of other devices.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Rates {
    /// How many times as fast it iterates.
    pub speed: f64,
    /// The bytes a second that it can be sent, allocating and freeing the memory included.
    pub link: f64,
}

impl Rates {
    /// The fastest that has been measured.
    pub const BEST: Self = Rates { speed: 150.0, link: 13e9 };
    /// It shares the host's memory, and its bandwidth.
    #[cfg(any(feature = "gpu", test))]
    pub const INTEGRATED: Self = Rates { speed: 4.0, link: 15e9 };
    /// Plans count on no more speed than this, since each further iteration also costs its dispatches.
    const USABLE_SPEED: f64 = 20.0;

    /// A card's speed goes with its memory. One that does not tell is taken to be small.
    #[cfg(any(feature = "gpu", test))]
    pub fn discrete(memory: Option<u64>) -> Self {
        const SMALL_CARD: f64 = 8e9;
        const BEST_CARD: f64 = 150e9;
        let memory = memory.map_or(SMALL_CARD, |bytes| bytes as f64).clamp(SMALL_CARD, BEST_CARD);
        Rates { speed: Self::BEST.speed * memory / BEST_CARD, ..Self::BEST }
    }

    /// What work on the device counts for, beside the same on the host.
    pub fn share(self) -> f64 {
        self.speed.min(Self::USABLE_SPEED).recip()
    }

    /// How many times the host's iterations it can take, to leave the host less, and still take under half as long.
    pub fn extra_iterations(self) -> usize {
        const SHARE_OF_TIME: f64 = 0.4;
        (SHARE_OF_TIME * self.speed.min(Self::USABLE_SPEED)).round().max(1.0) as usize
    }
}
