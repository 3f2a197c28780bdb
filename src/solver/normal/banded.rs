//! Banded normal equations, factorized as UᵀDU by Gentleman's square-root-free Givens rotations.
//!
//! High-order differences over long stretches have condition numbers near 1e10. Rotating the rows in
//! one by one works at that condition; Cholesky would meet its square.

use super::Part;
use super::augmented::Augmented;
use crate::matrix::Operator;

/// The widest band: that of a cubic trend.
pub(super) const WIDEST: usize = 5;

struct Row {
    part: u32,
    row: u32,
    first: u32,
}

pub(super) struct Banded {
    width: usize,
    /// Rows with one entry, which only add to the diagonal, with that entry's square.
    singles: Vec<(Row, f64)>,
    /// The others by their first column, with `width` entries each in `entries`.
    rows: Vec<Row>,
    entries: Vec<f64>,
    /// For each column: D, and then U's row beyond its unit diagonal. Padded with `width` more columns.
    factor: Vec<f64>,
    /// Takes the place of that factor when some rows are very stiff.
    augmented: Option<Augmented>,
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
    pub fn new(matrices: &[Operator], n: usize) -> Self {
        let width = matrices.iter().filter_map(|k| k.bandwidth(WIDEST)).fold(2, usize::max);
        let (mut singles, mut long) = (Vec::new(), Vec::new());
        for (part, matrix) in matrices.iter().map(Operator::to_rows).enumerate() {
            for i in 0..matrix.rows() {
                let Some((first, entry)) = matrix.row(i).next() else { continue };
                let (row, mut entries) =
                    (Row { part: part as u32, row: i as u32, first: first as u32 }, [0.0; WIDEST]);
                matrix.row(i).for_each(|(j, entry)| entries[j - first] = entry);
                if matrix.row(i).len() == 1 {
                    singles.push((row, entry * entry))
                } else {
                    long.push((row, entries))
                }
            }
        }
        long.sort_by_key(|(row, _)| row.first);
        let entries = long.iter().flat_map(|(_, entries)| &entries[..width]).copied().collect();
        Banded {
            width,
            singles,
            rows: long.into_iter().map(|(row, _)| row).collect(),
            entries,
            factor: vec![0.0; (n + width) * width],
            augmented: None,
        }
    }

    pub fn factor(&mut self, parts: &[Part], ridge: &[f64], stiff: bool) {
        self.augmented = None;
        if stiff {
            let (weight, mut diagonal) =
                (|row: &Row| parts[row.part as usize].1[row.row as usize], ridge.to_vec());
            self.singles
                .iter()
                .for_each(|(row, square)| diagonal[row.first as usize] += weight(row) * square);
            let rows = self.rows.iter().zip(self.entries.chunks(self.width));
            self.augmented = Augmented::new(
                &diagonal,
                rows.map(|(row, entries)| (row.first as usize, entries, weight(row))),
            );
        }
        if self.augmented.is_none() {
            at_width!(self.rotate(parts, ridge));
        }
    }

    /// Also returns W·K·x, as (part, row, value), for the rows where that is known better than x can tell.
    pub fn solve(&self, x: &mut [f64]) -> impl Iterator<Item = (usize, usize, f64)> + use<'_> {
        let responses = self.augmented.as_ref().map(|augmented| augmented.solve(x)).unwrap_or_else(|| {
            at_width!(self.substitute(x));
            Vec::new()
        });
        self.rows.iter().zip(responses).map(|(row, response)| (row.part as usize, row.row as usize, response))
    }

    fn rotate<const W: usize>(&mut self, parts: &[Part], ridge: &[f64]) {
        let weight = |row: &Row| parts[row.part as usize].1[row.row as usize];
        self.factor.fill(0.0);
        let factor = self.factor.as_chunks_mut::<W>().0;
        factor.iter_mut().zip(ridge).for_each(|(column, &ridge)| column[0] = ridge);
        self.singles.iter().for_each(|(row, square)| factor[row.first as usize][0] += weight(row) * square);
        for (row, entries) in self.rows.iter().zip(self.entries.as_chunks::<W>().0) {
            let (mut w, mut entries) = (weight(row), *entries);
            for (k, pivot) in factor[row.first as usize..][..W].iter_mut().enumerate() {
                let (entry, grown) = (entries[k], pivot[0] + w * entries[k] * entries[k]);
                if grown > 0.0 {
                    let (cosine, sine) = (pivot[0] / grown, w * entry / grown);
                    (pivot[0], w) = (grown, w * cosine);
                    for p in 1..W - k {
                        (entries[k + p], pivot[p]) =
                            (entries[k + p] - entry * pivot[p], cosine * pivot[p] + sine * entries[k + p]);
                    }
                }
            }
        }
    }

    /// The few neighbours that each step needs are carried along in registers.
    fn substitute<const W: usize>(&self, x: &mut [f64]) {
        let factor = &self.factor.as_chunks::<W>().0[..x.len()];
        let mut owed = [0.0; W];
        for (x, row) in x.iter_mut().zip(factor) {
            let value = *x - owed[0];
            (1..W).for_each(|p| owed[p - 1] = owed[p] + row[p] * value);
            *x = if row[0] > 0.0 { value / row[0] } else { 0.0 };
        }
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
