//! The [pass](super::passes) that hands a dense matrix on in f32, in order, for memory that may only be written so.
//!
//! A stored line goes by itself, so that the next is on its way from memory while it is written.

use std::ops::Range;

use super::store::{Real, with_floats};
use super::{Operator, Pick, Scaled};
use crate::host::{prefetch, ranges, vectorized};

/// Entries are fetched about this far ahead, a run of them at a time.
const AHEAD: usize = 2048;
const RUN: usize = 256;
/// Shorter rows than this go in bands, as do those that are not stored.
const LONG_ROW: usize = 32;
/// A band has about so many entries, which stay in the cache.
const BAND_ENTRIES: usize = 1 << 15;
/// And at least so many rows, which share the work of looking up the columns' scales.
const FEWEST_ROWS: usize = 32;
/// Or so many if the matrix lies by columns, so that each column is read in long runs.
const FEWEST_ROWS_ACROSS: usize = 512;

impl Operator<'_> {
    /// Visits some lines of a dense K at the start of `out`, with each line and each position scaled.
    fn for_each_line(
        &self,
        (lines, positions): (&Pick, Range<usize>),
        (line_scale, position_scale): (&[f64], &[f64]),
        out: &mut [f32],
        mut visit: impl FnMut(&[f32]),
    ) {
        let (matrix, width) = (&self.matrix, self.matrix.width);
        // The column of ones is a further position, or else a further line.
        let (stored, own) = (lines.below(matrix.lines), positions.start.min(width)..positions.end.min(width));
        let (scales, n) = (&position_scale[own.clone()], own.len());
        // So many lines on, and at this position.
        let further = AHEAD / n.max(1);
        let ahead = |p: usize| match p + AHEAD {
            _ if further > 0 => (further, p),
            later if later < n => (0, later),
            later => (1, later - n),
        };
        self.reads.add(stored.len() * n);
        with_floats!(&matrix.values.0, values => vectorized(#[inline(always)] || {
            let entries = |k: usize| &values[stored.at(k.min(stored.len() - 1)) * width..][own.clone()];
            for k in 0..stored.len() {
                let (a, factor) = (entries(k), line_scale[stored.at(k)]);
                for run in ranges(n, RUN) {
                    let (lines_on, first) = ahead(run.start);
                    let next = entries(k + lines_on);
                    (0..run.len()).step_by(64 / size_of_val(&a[0])).for_each(|p| prefetch(next, first + p));
                    let slots = out[run.clone()].iter_mut().zip(a[run.clone()].iter().zip(&scales[run.clone()]));
                    if matrix.by_rows {
                        for ((slot, (a, scale)), shift) in slots.zip(&self.shift[own.start + run.start..]) {
                            *slot = ((a.widen() - shift) * factor * scale) as f32;
                        }
                    } else {
                        let shift = self.shift[stored.at(k)];
                        slots.for_each(|(slot, (a, scale))| *slot = ((a.widen() - shift) * factor * scale) as f32);
                    }
                }
                if positions.end > width {
                    out[n] = (factor * position_scale[width]) as f32;
                }
                visit(out);
            }
        }));
        if stored.len() < lines.len() {
            out.iter_mut()
                .zip(scales)
                .for_each(|(slot, scale)| *slot = (line_scale[matrix.lines] * scale) as f32);
            visit(out);
        }
    }
}

impl Scaled<'_> {
    /// Visits a rectangle a few rows at a time, each padded with zeros to the `stride`.
    pub fn for_each_band(
        &self,
        rows: Range<usize>,
        columns: Range<usize>,
        stride: usize,
        mut visit: impl FnMut(&[f32]),
    ) {
        if self.basis.is_none() && !self.prefers_columns() && stride >= LONG_ROW {
            let scales = (&self.row_scale[..], &self.column_scale[..]);
            return self.operator.for_each_line(
                (&self.picked(rows), columns),
                scales,
                &mut vec![0.0; stride],
                visit,
            );
        }
        let band = (BAND_ENTRIES / stride).max(if self.prefers_columns() {
            FEWEST_ROWS_ACROSS
        } else {
            FEWEST_ROWS
        });
        let mut packed = vec![0.0; band.min(rows.len()) * stride];
        for band in ranges(rows.len(), band) {
            let packed = &mut packed[..band.len() * stride];
            self.pack_serial(rows.start + band.start..rows.start + band.end, columns.clone(), stride, packed);
            visit(packed);
        }
    }

    /// Whether each column is a stored line.
    pub fn lies_by_columns(&self) -> bool {
        self.prefers_columns() && self.only_rows.is_none()
    }

    /// Visits a rectangle of a matrix that [lies by columns](Self::lies_by_columns), a column at a time.
    pub fn for_each_column(&self, rows: Range<usize>, columns: Range<usize>, visit: impl FnMut(&[f32])) {
        let (scales, mut column) = ((&self.column_scale[..], &self.row_scale[..]), vec![0.0; rows.len()]);
        self.operator.for_each_line((&Pick::Range(columns), rows), scales, &mut column, visit);
    }
}
