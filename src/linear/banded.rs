//! Banded normal equations, factorized as UᵀDU by Gentleman's square-root-free Givens rotations.
//!
//! High-order differences over long stretches have condition numbers near 1e10. Rotating the rows in
//! one by one works at that condition; Cholesky would meet its square.

use super::system::{LinearSolver, Part, System};
use crate::cost;
use crate::matrix::Operator;
use crate::watch::{Stoppable, Watch};

/// The widest band: that of a cubic trend.
const WIDEST: usize = 5;

/// Whether normal equations over these matrices have a narrow band, so that a solve takes linear time.
pub(crate) fn is_banded<'m, 'a: 'm>(mut matrices: impl Iterator<Item = &'m Operator<'a>>) -> bool {
    /// Up to this order a dense factor is as quick, and lets the polish end with Newton's exact steps.
    const SMALL: usize = 32;
    matrices.all(|k| k.columns() > SMALL && k.bandwidth(WIDEST).is_some())
}

struct BandedRow {
    part: u32,
    row: u32,
    first: u32,
}

pub(super) struct Banded {
    width: usize,
    /// Rows with one entry, which only add to the diagonal, with that entry's square.
    singles: Vec<(BandedRow, f64)>,
    /// The others by their first column, with `width` entries each in `entries`.
    rows: Vec<BandedRow>,
    entries: Vec<f64>,
    /// For each column: D, and then U's row beyond its unit diagonal. Padded with `width` more columns.
    factor: Vec<f64>,
}

/// Calls a method with the band's width as a constant.
macro_rules! at_width {
    ($self:ident.$method:ident($($argument:expr),*)) => {
        match $self.width {
            2 => $self.$method::<2>($($argument),*),
            3 => $self.$method::<3>($($argument),*),
            4 => $self.$method::<4>($($argument),*),
            _ => $self.$method::<WIDEST>($($argument),*),
        }
    };
}

impl Banded {
    pub fn new(system: &System) -> Self {
        let matrices = || system.parts.iter().map(|part| &part.k);
        let width = matrices().filter_map(|k| k.bandwidth(WIDEST)).fold(2, usize::max);
        let mut singles = Vec::new();
        let mut long = Vec::new();
        for (part, matrix) in matrices().map(Operator::to_rows).enumerate() {
            for i in 0..matrix.rows() {
                let Some((first, first_entry)) = matrix.row(i).next() else { continue };
                let row = BandedRow { part: part as u32, row: i as u32, first: first as u32 };
                if matrix.row(i).len() == 1 {
                    singles.push((row, first_entry * first_entry));
                    continue;
                }
                let mut entries = [0.0; WIDEST];
                for (j, entry) in matrix.row(i) {
                    entries[j - first] = entry;
                }
                long.push((row, entries));
            }
        }
        long.sort_by_key(|(row, _)| row.first);
        let entries = long.iter().flat_map(|(_, entries)| &entries[..width]).copied().collect();
        Banded {
            width,
            singles,
            rows: long.into_iter().map(|(row, _)| row).collect(),
            entries,
            factor: vec![0.0; (system.order() + width) * width],
        }
    }

    fn rotate<const W: usize>(&mut self, parts: &[Part], ridge: &[f64]) {
        let weight = |row: &BandedRow| parts[row.part as usize].weights[row.row as usize];
        self.factor.fill(0.0);
        let factor = self.factor.as_chunks_mut::<W>().0;
        for (column, &ridge) in factor.iter_mut().zip(ridge) {
            column[0] = ridge;
        }
        for (row, square) in &self.singles {
            factor[row.first as usize][0] += weight(row) * square;
        }
        for (row, entries) in self.rows.iter().zip(self.entries.as_chunks::<W>().0) {
            let mut w = weight(row);
            let mut entries = *entries;
            for (k, pivot) in factor[row.first as usize..][..W].iter_mut().enumerate() {
                let entry = entries[k];
                let grown = pivot[0] + w * entry * entry;
                if grown > 0.0 {
                    let cosine = pivot[0] / grown;
                    let sine = w * entry / grown;
                    pivot[0] = grown;
                    w *= cosine;
                    for p in 1..W - k {
                        let own = entries[k + p];
                        entries[k + p] = own - entry * pivot[p];
                        pivot[p] = cosine * pivot[p] + sine * own;
                    }
                }
            }
        }
    }

    /// The few neighbours that each step needs are carried along in registers.
    fn substitute<const W: usize>(&self, x: &mut [f64]) {
        let factor = &self.factor.as_chunks::<W>().0[..x.len()];
        // Forwards through Uᵀ and D: what the entries so far take off each of the next.
        let mut owed = [0.0; W];
        for (x, row) in x.iter_mut().zip(factor) {
            let value = *x - owed[0];
            for p in 1..W {
                owed[p - 1] = owed[p] + row[p] * value;
            }
            *x = if row[0] > 0.0 { value / row[0] } else { 0.0 };
        }
        // Backwards through U: the entries of x that come after this one.
        let mut later = [0.0; W];
        for (x, row) in x.iter_mut().zip(factor).rev() {
            for p in (1..W).rev() {
                later[p] = later[p - 1];
                *x -= row[p] * later[p];
            }
            later[0] = *x;
        }
    }
}

impl LinearSolver for Banded {
    fn factor(&mut self, system: &System, watch: &Watch) -> Stoppable<()> {
        at_width!(self.rotate(&system.parts, &system.ridge));
        watch.spend((self.entries.len() * self.width) as f64 * cost::SPARSE_ENTRY)
    }

    fn solve(&self, _: &System, x: &mut [f64], _: f64, watch: &Watch) -> Stoppable<f64> {
        at_width!(self.substitute(x));
        watch.spend(2.0 * self.factor.len() as f64 * cost::SPARSE_ENTRY)?;
        Ok(0.0)
    }
}
