//! Copies out of a dense matrix: a shifted and scaled rectangle, some lines and positions, or a row.

use std::mem::MaybeUninit;
use std::ops::Range;

use super::dense::PANEL;
use super::store::{Real, with_floats};
use super::{Matrix, Pick};
use crate::host::{self, per_cache_line, prefetch, ranges, vectorized};

/// Lines that are copied together: when the copy transposes, one vector register of output.
const BAND: usize = 8;
/// When the copy does not transpose, long lines take turns with this many entries each, so that all keep streaming.
const TURN: usize = 64;
/// Scattered positions are fetched this many picks ahead.
const PICKS_AHEAD: usize = 4;

/// One side of a rectangle to copy: what is picked, and the shift and scale of each pick.
pub(super) struct Axis<'s> {
    pub pick: Pick<'s>,
    pub shift: Vec<f64>,
    pub scale: Vec<f64>,
    /// The distance in the output between one pick and the next.
    pub stride: usize,
}

/// Writes the shifted and scaled entries of a rectangle to `out`.
pub(super) fn fill<U: Real>(matrix: &Matrix, lines: &Axis, positions: &Axis, out: &mut [U]) {
    with_floats!(&matrix.values.0, values => {
        vectorized(#[inline(always)] || Rectangle::new(values, matrix.width, lines, positions).fill(out))
    });
}

/// A stored line, with the shift and the scale that all of its entries take.
#[derive(Clone, Copy)]
struct ScaledLine<'l, T> {
    entries: &'l [T],
    shift: f64,
    scale: f64,
}

impl<T: Real> ScaledLine<'_, T> {
    /// An entry a as it is copied, given the shift and the scale of its position.
    #[inline(always)]
    fn convert<U: Real>(&self, a: T, shift: f64, scale: f64) -> U {
        U::narrow((a.widen() - self.shift - shift) * self.scale * scale)
    }
}

/// What [`fill`] copies. It goes a band of lines at a time, by whichever loop suits the picks and the strides.
struct Rectangle<'r, T> {
    values: &'r [T],
    width: usize,
    lines: &'r Axis<'r>,
    positions: &'r Axis<'r>,
    /// The number of picked positions. Their shifts and scales are cut to it, which spares the checks of bounds.
    count: usize,
    shifts: &'r [f64],
    scales: &'r [f64],
}

impl<'r, T: Real> Rectangle<'r, T> {
    #[inline(always)]
    fn new(values: &'r [T], width: usize, lines: &'r Axis<'r>, positions: &'r Axis<'r>) -> Self {
        let count = positions.pick.len();
        let shifts = &positions.shift[..count];
        let scales = &positions.scale[..count];
        Rectangle { values, width, lines, positions, count, shifts, scales }
    }

    /// All the stored entries of the l-th picked line.
    #[inline(always)]
    fn entries(&self, l: usize) -> &'r [T] {
        &self.values[self.lines.pick.at(l) * self.width..][..self.width]
    }

    #[inline(always)]
    fn line(&self, l: usize) -> ScaledLine<'r, T> {
        ScaledLine { entries: self.entries(l), shift: self.lines.shift[l], scale: self.lines.scale[l] }
    }

    /// The lines of a band. A short band repeats its last.
    #[inline(always)]
    fn band(&self, band: &Range<usize>) -> [ScaledLine<'r, T>; BAND] {
        let mut lines = [ScaledLine { entries: &[], shift: 0.0, scale: 0.0 }; BAND];
        for (k, line) in lines.iter_mut().enumerate() {
            *line = self.line((band.start + k).min(band.end - 1));
        }
        lines
    }

    /// The entries of the band after this. Short runs end before the processor has seen them coming, so each band
    /// fetches the next one's.
    #[inline(always)]
    fn next_band(&self, band: &Range<usize>) -> [&'r [T]; BAND] {
        std::array::from_fn(|k| self.entries((band.end + k).min(self.lines.pick.len() - 1)))
    }

    #[inline(always)]
    fn fill<U: Real>(&self, out: &mut [U]) {
        for band in ranges(self.lines.pick.len(), BAND) {
            let is_full = band.len() == BAND;
            match &self.positions.pick {
                Pick::Range(range) if self.positions.stride == 1 => self.copy_runs(band, range.start, out),
                Pick::Range(range) if is_full => self.transpose_runs(band, range.start, out),
                _ if self.lines.stride == 1 && is_full => self.transpose_picks(band, out),
                _ => self.copy_picks(band, out),
            }
        }
    }

    /// Consecutive positions from `first` on, which stay consecutive in the output.
    #[inline(always)]
    fn copy_runs<U: Real>(&self, band: Range<usize>, first: usize, out: &mut [U]) {
        let next = self.next_band(&band);
        let is_short = self.count <= PANEL / 2;
        for turn in ranges(self.count, if is_short { self.count } else { TURN }) {
            for l in band.clone() {
                let line = self.line(l);
                let entries = &line.entries[first + turn.start..][..turn.len()];
                if is_short {
                    for p in (0..self.count).step_by(per_cache_line::<T>()) {
                        prefetch(next[l - band.start], first + p);
                    }
                }
                let slots = out[l * self.lines.stride..][turn.clone()].iter_mut().zip(entries);
                let factors = self.shifts[turn.clone()].iter().zip(&self.scales[turn.clone()]);
                for ((slot, &a), (&shift, &scale)) in slots.zip(factors) {
                    *slot = line.convert(a, shift, scale);
                }
            }
        }
    }

    /// Consecutive positions from `first` on, of a full band whose lines lie side by side in the output.
    #[inline(always)]
    fn transpose_runs<U: Real>(&self, band: Range<usize>, first: usize, out: &mut [U]) {
        let next = self.next_band(&band);
        let mut lines = self.band(&band);
        for line in &mut lines {
            line.entries = &line.entries[first..][..self.count];
        }
        let stride = self.positions.stride;
        for p in 0..self.count {
            let start = p * stride + band.start;
            prefetch(next[p % BAND], first + p);
            prefetch(out, start + 2 * BAND);
            let mut turned = [U::default(); BAND];
            for k in 0..BAND {
                turned[k] = lines[k].convert(lines[k].entries[p], self.shifts[p], self.scales[p]);
            }
            out[start..][..BAND].copy_from_slice(&turned);
        }
    }

    /// Any positions, of a full band whose lines lie side by side in the output.
    #[inline(always)]
    fn transpose_picks<U: Real>(&self, band: Range<usize>, out: &mut [U]) {
        let lines = self.band(&band);
        let Axis { pick, stride, .. } = self.positions;
        for p in 0..self.count {
            let at = pick.at(p);
            let ahead = pick.at((p + PICKS_AHEAD).min(self.count - 1));
            for (slot, line) in out[p * stride + band.start..][..BAND].iter_mut().zip(&lines) {
                prefetch(line.entries, ahead);
                *slot = line.convert(line.entries[at], self.shifts[p], self.scales[p]);
            }
        }
    }

    /// Any positions of any band, with any strides.
    #[inline(always)]
    fn copy_picks<U: Real>(&self, band: Range<usize>, out: &mut [U]) {
        let lines = self.band(&band);
        let Axis { pick, stride, .. } = self.positions;
        for p in 0..self.count {
            let at = pick.at(p);
            let ahead = pick.at((p + PICKS_AHEAD).min(self.count - 1));
            for (l, line) in band.clone().zip(&lines) {
                prefetch(line.entries, ahead);
                out[l * self.lines.stride + p * stride] =
                    line.convert(line.entries[at], self.shifts[p], self.scales[p]);
            }
        }
    }
}

/// A copy of the picked lines and positions, in the same precision and order.
pub(super) fn select(matrix: &Matrix, lines: &Pick, positions: &Pick) -> Matrix<'static> {
    let values =
        with_floats!(&matrix.values.0, values => gather(values, matrix.width, lines, positions).into());
    Matrix { lines: lines.len(), width: positions.len(), by_rows: matrix.by_rows, values, pattern: None }
}

fn gather<T: Real>(values: &[T], width: usize, lines: &Pick, positions: &Pick) -> Vec<T> {
    let count = positions.len();
    let len = lines.len() * count;
    let step = host::task_len(lines.len(), len);
    let mut out = Vec::with_capacity(len);
    host::prefer_huge_pages(&mut out);
    let tasks = out.spare_capacity_mut()[..len].chunks_mut((step * count).max(1));
    host::run(tasks.enumerate(), |(task, out)| {
        let line = |l: usize| &values[lines.at((task * step + l).min(lines.len() - 1)) * width..][..width];
        for (l, out) in out.chunks_mut(count).enumerate() {
            gather_line(line(l), line(l + 1), positions, out);
        }
    });
    // SAFETY: the tasks cover the first `len` slots in runs of `count`, and write one entry for each of the
    // `count` positions in every run.
    unsafe { out.set_len(len) };
    out
}

/// Writes the picked positions of a line. If they are scattered, it fetches those of the `next` line meanwhile.
#[inline(always)]
fn gather_line<T: Real>(line: &[T], next: &[T], positions: &Pick, out: &mut [MaybeUninit<T>]) {
    match positions {
        Pick::Range(range) => {
            for (out, &a) in out.iter_mut().zip(&line[range.clone()]) {
                out.write(a);
            }
        }
        Pick::List(list) => {
            for (out, &p) in out.iter_mut().zip(*list) {
                prefetch(next, p);
                out.write(line[p]);
            }
        }
    }
}

/// One row, in f64.
pub(super) fn row(matrix: &Matrix, row: usize) -> Vec<f64> {
    let first = if matrix.by_rows { row * matrix.width } else { row };
    let step = if matrix.by_rows { 1 } else { matrix.width };
    with_floats!(&matrix.values.0, values => {
        (0..matrix.columns()).map(|j| values[first + j * step].widen()).collect()
    })
}
