//! A few lines of a dense matrix that are read side by side: the inner loops of the [dense passes](super::dense).

use std::ops::Range;

use super::Pick;
use super::store::Real;
use crate::host::{STREAMS, Stripes};

/// Independent partial sums in a reduction along a line.
const WAYS: usize = 4;

/// A panel of up to [`STREAMS`] lines. Beyond `count`, the last line is repeated.
pub(super) struct LinePanel<'b, T> {
    pub lines: [usize; STREAMS],
    pub count: usize,
    pub entries: [&'b [T]; STREAMS],
}

impl<'b, T: Real> LinePanel<'b, T> {
    /// The first of the picked `lines` in each stripe, out of `values` whose lines are `width` long.
    #[inline(always)]
    pub fn new(values: &'b [T], width: usize, lines: &Pick, stripes: Stripes, panel: &Range<usize>) -> Self {
        let mut bundle =
            LinePanel { lines: stripes.abreast(0), count: stripes.count, entries: [&[]; STREAMS] };
        for (line, entries) in bundle.lines.iter_mut().zip(&mut bundle.entries) {
            *line = lines.at(*line);
            *entries = &values[*line * width + panel.start..][..panel.len()];
        }
        bundle
    }

    /// A value for each line, and 0 for the repeats.
    #[inline(always)]
    pub fn each(&self, value: impl Fn(usize) -> f64) -> [f64; STREAMS] {
        std::array::from_fn(|r| if r < self.count { value(self.lines[r]) } else { 0.0 })
    }

    /// The entries, cut to a length that the compiler then knows, so that it checks no bounds.
    #[inline(always)]
    fn cut_to(&self, len: usize) -> [&'b [T]; STREAMS] {
        let mut entries = self.entries;
        for line in &mut entries {
            *line = &line[..len];
        }
        entries
    }

    /// For each line r, Σ f(r, a[p], u[p], v[p]) for K functions at once.
    #[inline(always)]
    pub fn reduce<const K: usize>(
        &self,
        u: &[f64],
        v: &[f64],
        f: impl Fn(usize, f64, f64, f64) -> [f64; K],
    ) -> [[f64; K]; STREAMS] {
        let len = self.entries[0].len();
        let u = &u[..len];
        let v = &v[..len];
        let whole = len / WAYS;
        let mut a_chunks: [&[[T; WAYS]]; STREAMS] = [&[]; STREAMS];
        for (chunks, entries) in a_chunks.iter_mut().zip(self.entries) {
            *chunks = &entries.as_chunks().0[..whole];
        }
        let u_chunks = &u.as_chunks::<WAYS>().0[..whole];
        let v_chunks = &v.as_chunks::<WAYS>().0[..whole];

        let mut sums = [[[0.0; WAYS]; K]; STREAMS];
        for at in 0..whole {
            for r in 0..STREAMS {
                for p in 0..WAYS {
                    let terms = f(r, a_chunks[r][at][p].widen(), u_chunks[at][p], v_chunks[at][p]);
                    for k in 0..K {
                        sums[r][k][p] += terms[k];
                    }
                }
            }
        }
        // Passing through memory keeps the compiler from vectorizing across lines instead of along them.
        let sums = if whole > 0 { std::hint::black_box(sums) } else { sums };

        let mut totals = [[0.0; K]; STREAMS];
        for r in 0..STREAMS {
            for k in 0..K {
                totals[r][k] = sums[r][k].iter().sum();
            }
            for p in whole * WAYS..len {
                let terms = f(r, self.entries[r][p].widen(), u[p], v[p]);
                for k in 0..K {
                    totals[r][k] += terms[k];
                }
            }
        }
        totals
    }

    /// out[p] += Σ f(r, a[p], u[p]) over the lines r.
    #[inline(always)]
    pub fn accumulate(&self, u: &[f64], out: &mut [f64], f: impl Fn(usize, f64, f64) -> f64) {
        let len = out.len();
        let u = &u[..len];
        let a = self.cut_to(len);
        for p in 0..len {
            let first = f(0, a[0][p].widen(), u[p]);
            out[p] += (1..STREAMS).fold(first, |sum, r| sum + f(r, a[r][p].widen(), u[p]));
        }
    }

    /// Adds the moments of each position about its mean, where the lines have the weights w.
    #[inline(always)]
    pub fn add_moments(
        &self,
        w: [f64; STREAMS],
        means: &[f64],
        sums: &mut [f64],
        squares: &mut [f64],
        sizes: &mut [f64],
    ) {
        let len = sums.len();
        let once = self.each(|_| 1.0);
        let means = &means[..len];
        let squares = &mut squares[..len];
        let sizes = &mut sizes[..len];
        let a = self.cut_to(len);
        for p in 0..len {
            let mut sum = sums[p];
            let mut square = squares[p];
            let mut size = sizes[p];
            for r in 0..STREAMS {
                let deviation = a[r][p].widen() - means[p];
                let weighted = w[r] * deviation;
                sum += weighted;
                square += weighted * deviation;
                size += once[r] * deviation.abs();
            }
            sums[p] = sum;
            squares[p] = square;
            sizes[p] = size;
        }
    }
}
