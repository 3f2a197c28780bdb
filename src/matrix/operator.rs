//! A matrix as the solver sees it: columns centred, and a column of ones appended, without a copy.

use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, OnceLock};

use super::{Compressed, Matrix};
use crate::cost::Shape;

/// A count of entries read. An operator shares it with its clones, its transpose and its copies.
#[derive(Clone, Debug, Default)]
pub(crate) struct Reads(Arc<AtomicI64>);

impl Reads {
    pub fn add(&self, entries: usize) {
        self.0.fetch_add(entries as i64, Ordering::Relaxed);
    }

    pub fn count(&self) -> usize {
        self.0.load(Ordering::Relaxed).max(0) as usize
    }

    /// Takes the count in whole passes over so many entries. What is rounded up comes off the next count.
    pub fn take_passes(&self, entries: usize) -> u64 {
        let passes = self.count().div_ceil(entries.max(1));
        self.0.fetch_sub((passes * entries.max(1)) as i64, Ordering::Relaxed);
        passes as u64
    }
}

/// K = [A − 1·shiftᵀ, 1], where the last column is optional. Only a dense A is shifted.
///
/// Its entries are read only by the [passes](super::passes).
#[derive(Clone, Debug)]
pub(crate) struct Operator<'a> {
    pub(super) matrix: Matrix<'a>,
    pub(super) shift: Arc<Vec<f64>>,
    pub(super) ones: bool,
    pub(super) reads: Reads,
    /// The most columns that a row spans, once that has been asked.
    pub(super) span: Arc<OnceLock<usize>>,
}

impl<'a> From<Matrix<'a>> for Operator<'a> {
    fn from(matrix: Matrix<'a>) -> Self {
        Operator::new(matrix, None, false)
    }
}

impl From<Compressed<f64>> for Operator<'_> {
    fn from(rows: Compressed<f64>) -> Self {
        rows.into_matrix().into()
    }
}

impl<'a> Operator<'a> {
    pub fn new(matrix: Matrix<'a>, shift: Option<Vec<f64>>, ones: bool) -> Self {
        let shift = if matrix.is_sparse() {
            Vec::new()
        } else {
            shift.unwrap_or_else(|| vec![0.0; matrix.columns()])
        };
        Operator { matrix, shift: Arc::new(shift), ones, reads: Reads::default(), span: Arc::default() }
    }

    pub fn rows(&self) -> usize {
        self.matrix.rows()
    }

    pub fn columns(&self) -> usize {
        self.matrix.columns() + usize::from(self.ones)
    }

    pub fn entries(&self) -> usize {
        self.matrix.entries() + usize::from(self.ones) * self.rows()
    }

    pub fn is_sparse(&self) -> bool {
        self.matrix.is_sparse()
    }

    pub fn has_ones(&self) -> bool {
        self.ones
    }

    /// Whether K is just A, with no shift and no column of ones.
    pub(super) fn is_as_stored(&self) -> bool {
        !self.ones && self.shift.iter().all(|&shift| shift == 0.0)
    }

    /// What is subtracted from each column of A; empty for a sparse one.
    pub fn shift(&self) -> &[f64] {
        &self.shift
    }

    /// Counts entries that were read through another operator on the same matrix.
    pub fn count_reads(&self, entries: usize) {
        self.reads.add(entries);
    }

    /// The same operator, with its reads added to this count.
    pub fn counted_in(self, reads: &Reads) -> Self {
        Operator { reads: reads.clone(), ..self }
    }

    /// The same matrix with another shift, which a sparse one ignores.
    pub fn shifted(&self, shift: Option<Vec<f64>>) -> Self {
        Operator::new(self.matrix.clone(), shift, self.ones).counted_in(&self.reads)
    }

    pub fn shape(&self) -> Shape {
        Shape {
            rows: self.rows(),
            columns: self.columns(),
            entries: self.entries(),
            sparse: self.is_sparse(),
        }
    }

    /// A, before any shift.
    pub fn into_matrix(self) -> Matrix<'a> {
        self.matrix
    }

    pub fn is_stored_by_rows(&self) -> bool {
        self.matrix.by_rows
    }
}
