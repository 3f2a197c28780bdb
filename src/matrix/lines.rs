//! The [pass](super::passes) that hands a dense matrix on in f32, in order, for memory that may only be written so.
//!
//! A stored line goes by itself, so that the next is on its way from memory while it is written.

use std::ops::Range;

use super::store::{Real, with_floats};
use super::{Operator, Pick, Scaled};
use crate::host::{per_cache_line, prefetch, ranges, subranges, vectorized};

/// Entries are fetched about this far ahead.
const AHEAD: usize = 2048;
/// So many entries are fetched, and as many written, at a time.
const RUN: usize = 256;
/// Shorter rows than this go in bands, as do those that are not stored.
const LONG_ROW: usize = 32;
/// A band has about so many entries, which stay in the cache.
const BAND_ENTRIES: usize = 1 << 15;
/// And at least so many rows, which share the work of looking up the columns' scales.
const FEWEST_ROWS: usize = 32;
/// Or so many if the matrix lies by columns, so that each column is read in long runs.
const FEWEST_ROWS_ACROSS: usize = 512;

/// Some lines and positions of K, with the scales of all lines and all positions.
struct ScaledLines<'s> {
    lines: Pick<'s>,
    positions: Range<usize>,
    line_scale: &'s [f64],
    position_scale: &'s [f64],
}

/// What lies about [`AHEAD`] entries beyond position p, in lines of n: how many lines on, and at which position.
/// That distance holds so many `whole_lines`.
#[inline(always)]
fn ahead_of(p: usize, n: usize, whole_lines: usize) -> (usize, usize) {
    if whole_lines > 0 {
        (whole_lines, p)
    } else if p + AHEAD < n {
        (0, p + AHEAD)
    } else {
        (1, p + AHEAD - n)
    }
}

impl Operator<'_> {
    /// Visits some lines of a dense K at the start of `out`, with each line and each position scaled.
    fn for_each_line(&self, part: &ScaledLines, out: &mut [f32], mut visit: impl FnMut(&[f32])) {
        let matrix = &self.matrix;
        with_floats!(&matrix.values.0, values => self.for_each_stored_line(values, part, out, &mut visit));
        // Where the lines are columns, the column of ones is a further line.
        if part.lines.below(matrix.lines).len() < part.lines.len() {
            let scales = &part.position_scale[self.stored_positions(part)];
            for (slot, scale) in out.iter_mut().zip(scales) {
                *slot = (part.line_scale[matrix.lines] * scale) as f32;
            }
            visit(out);
        }
    }

    fn stored_positions(&self, part: &ScaledLines) -> Range<usize> {
        let width = self.matrix.width;
        part.positions.start.min(width)..part.positions.end.min(width)
    }

    fn for_each_stored_line<T: Real>(
        &self,
        values: &[T],
        part: &ScaledLines,
        out: &mut [f32],
        visit: &mut impl FnMut(&[f32]),
    ) {
        let width = self.matrix.width;
        let lines = part.lines.below(self.matrix.lines);
        let positions = self.stored_positions(part);
        let scales = &part.position_scale[positions.clone()];
        let n = positions.len();
        let lines_ahead = AHEAD / n.max(1);
        self.reads.add(lines.len() * n);
        vectorized(
            #[inline(always)]
            || {
                let entries =
                    |k: usize| &values[lines.at(k.min(lines.len() - 1)) * width..][positions.clone()];
                for k in 0..lines.len() {
                    let line = entries(k);
                    let factor = part.line_scale[lines.at(k)];
                    for run in ranges(n, RUN) {
                        let (lines_on, first) = ahead_of(run.start, n, lines_ahead);
                        let next = entries(k + lines_on);
                        for p in (0..run.len()).step_by(per_cache_line::<T>()) {
                            prefetch(next, first + p);
                        }
                        let sources = line[run.clone()].iter().zip(&scales[run.clone()]);
                        let slots = out[run.clone()].iter_mut().zip(sources);
                        if self.matrix.by_rows {
                            let shifts = &self.shift[positions.start + run.start..];
                            for ((slot, (a, scale)), shift) in slots.zip(shifts) {
                                *slot = ((a.widen() - shift) * factor * scale) as f32;
                            }
                        } else {
                            let shift = self.shift[lines.at(k)];
                            for (slot, (a, scale)) in slots {
                                *slot = ((a.widen() - shift) * factor * scale) as f32;
                            }
                        }
                    }
                    // Where the lines are rows, the column of ones is a further position.
                    if part.positions.end > width {
                        out[n] = (factor * part.position_scale[width]) as f32;
                    }
                    visit(out);
                }
            },
        );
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
            let part = ScaledLines {
                lines: self.picked(rows),
                positions: columns,
                line_scale: &self.row_scale,
                position_scale: &self.column_scale,
            };
            self.operator.for_each_line(&part, &mut vec![0.0; stride], visit);
            return;
        }
        let fewest_rows = if self.prefers_columns() { FEWEST_ROWS_ACROSS } else { FEWEST_ROWS };
        let band_rows = (BAND_ENTRIES / stride).max(fewest_rows);
        let mut packed = vec![0.0; band_rows.min(rows.len()) * stride];
        for band in subranges(rows, band_rows) {
            let packed = &mut packed[..band.len() * stride];
            self.pack_serial(band, columns.clone(), stride, packed);
            visit(packed);
        }
    }

    /// Whether each column is a stored line.
    pub fn lies_by_columns(&self) -> bool {
        self.prefers_columns() && self.only_rows.is_none()
    }

    /// Visits a rectangle of a matrix that [lies by columns](Self::lies_by_columns), a column at a time.
    pub fn for_each_column(&self, rows: Range<usize>, columns: Range<usize>, visit: impl FnMut(&[f32])) {
        let mut column = vec![0.0; rows.len()];
        let part = ScaledLines {
            lines: Pick::Range(columns),
            positions: rows,
            line_scale: &self.column_scale,
            position_scale: &self.row_scale,
        };
        self.operator.for_each_line(&part, &mut column, visit);
    }
}
