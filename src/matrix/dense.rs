//! Passes over a dense matrix in f64. Columns are centred on the fly, before anything is summed.

use std::ops::Range;

use faer::{Mat, MatRef};

use super::store::{Real, with_floats};
use super::vector::add_scaled;
use super::{Matrix, Moments, Pick};
use crate::host::{self, STREAMS, Stripes, prefetch, ranges, vectorized};

/// Positions that are visited together, so that the vectors along a line stay in the cache.
const PANEL: usize = 2048;
/// Independent partial sums in a reduction along a line.
const WAYS: usize = 4;
/// Lines that are copied together: when the copy transposes, one vector register of output.
const BAND: usize = 8;
/// When the copy does not transpose, long lines take turns with this many entries each, so that all keep streaming.
const TURN: usize = 64;

/// A rectangle of the storage: lines by positions.
type Patch = (Range<usize>, Range<usize>);

/// Splits the longer side among threads, and runs `task` on each share.
fn over_patches<R: Send>(matrix: &Matrix, task: impl Fn(&Patch) -> R + Sync) -> Vec<(Patch, R)> {
    let (lines, width) = (matrix.lines, matrix.width);
    let shares = |len| ranges(len, host::pass_len(len, lines * width));
    let patches: Vec<Patch> = if lines >= width || lines * PANEL >= 64 * width {
        shares(lines).map(|share| (share, 0..width)).collect()
    } else {
        shares(width).map(|share| (0..lines, share)).collect()
    };
    host::run(patches.into_iter(), |patch| {
        let result = task(&patch);
        (patch, result)
    })
}

/// The panels of a patch's positions, each as (positions, the same counted from the patch's first).
fn panels(positions: &Range<usize>) -> impl Iterator<Item = (Range<usize>, Range<usize>)> {
    let first = positions.start;
    ranges(positions.len(), PANEL).map(move |local| (first + local.start..first + local.end, local))
}

/// A panel of a few lines that are read side by side. Beyond `count`, the last line is repeated.
struct Bundle<'b, T> {
    lines: [usize; STREAMS],
    count: usize,
    entries: [&'b [T]; STREAMS],
}

impl<'b, T: Real> Bundle<'b, T> {
    #[inline(always)]
    fn new((values, width): (&'b [T], usize), lines: &Pick, stripes: Stripes, panel: &Range<usize>) -> Self {
        let mut bundle = Bundle { lines: stripes.abreast(0), count: stripes.count, entries: [&[]; STREAMS] };
        for (line, entries) in bundle.lines.iter_mut().zip(&mut bundle.entries) {
            *line = lines.at(*line);
            *entries = &values[*line * width + panel.start..][..panel.len()];
        }
        bundle
    }

    /// A value for each line, and 0 for the repeats.
    #[inline(always)]
    fn each(&self, value: impl Fn(usize) -> f64) -> [f64; STREAMS] {
        std::array::from_fn(|r| if r < self.count { value(self.lines[r]) } else { 0.0 })
    }

    /// For each line r, Σ f(r, a[p], u[p], v[p]) for K functions at once.
    #[inline(always)]
    fn reduce<const K: usize>(
        &self,
        u: &[f64],
        v: &[f64],
        f: impl Fn(usize, f64, f64, f64) -> [f64; K],
    ) -> [[f64; K]; STREAMS] {
        let len = self.entries[0].len();
        let (u, v, whole) = (&u[..len], &v[..len], len / WAYS);
        let mut a: [&[[T; WAYS]]; STREAMS] = [&[]; STREAMS];
        a.iter_mut().zip(self.entries).for_each(|(a, entries)| *a = &entries.as_chunks().0[..whole]);
        let (us, vs) = (&u.as_chunks::<WAYS>().0[..whole], &v.as_chunks::<WAYS>().0[..whole]);
        let mut sums = [[[0.0; WAYS]; K]; STREAMS];
        for at in 0..whole {
            for r in 0..STREAMS {
                for p in 0..WAYS {
                    let terms = f(r, a[r][at][p].widen(), us[at][p], vs[at][p]);
                    (0..K).for_each(|k| sums[r][k][p] += terms[k]);
                }
            }
        }
        // Passing through memory keeps the compiler from vectorizing across lines instead of along them.
        let sums = if whole > 0 { std::hint::black_box(sums) } else { sums };
        let mut totals = [[0.0; K]; STREAMS];
        for r in 0..STREAMS {
            (0..K).for_each(|k| totals[r][k] = sums[r][k].iter().sum());
            for p in whole * WAYS..len {
                let terms = f(r, self.entries[r][p].widen(), u[p], v[p]);
                (0..K).for_each(|k| totals[r][k] += terms[k]);
            }
        }
        totals
    }

    /// out[p] += Σ f(r, a[p], u[p]) over the lines r.
    #[inline(always)]
    fn accumulate(&self, u: &[f64], out: &mut [f64], f: impl Fn(usize, f64, f64) -> f64) {
        let len = out.len();
        let (u, mut a) = (&u[..len], self.entries);
        a.iter_mut().for_each(|a| *a = &a[..len]);
        for p in 0..len {
            out[p] +=
                (1..STREAMS).fold(f(0, a[0][p].widen(), u[p]), |sum, r| sum + f(r, a[r][p].widen(), u[p]));
        }
    }

    /// Adds the moments of each position about its mean, where the lines have the weights w.
    #[inline(always)]
    fn add_moments(
        &self,
        w: [f64; STREAMS],
        means: &[f64],
        sums: &mut [f64],
        squares: &mut [f64],
        sizes: &mut [f64],
    ) {
        let (len, once, mut a) = (sums.len(), self.each(|_| 1.0), self.entries);
        let (means, squares, sizes) = (&means[..len], &mut squares[..len], &mut sizes[..len]);
        a.iter_mut().for_each(|a| *a = &a[..len]);
        for p in 0..len {
            let (mut sum, mut square, mut size) = (sums[p], squares[p], sizes[p]);
            for r in 0..STREAMS {
                let deviation = a[r][p].widen() - means[p];
                let weighted = w[r] * deviation;
                (sum, square, size) =
                    (sum + weighted, square + weighted * deviation, size + once[r] * deviation.abs());
            }
            (sums[p], squares[p], sizes[p]) = (sum, square, size);
        }
    }
}

/// In one pass: each line's product with `along`, and the sum of the lines weighted by `across`.
pub(super) fn products(
    matrix: &Matrix,
    shift: &[f64],
    along: Option<&[f64]>,
    across: Option<&[f64]>,
) -> (Vec<f64>, Vec<f64>) {
    let wanted = |vector: Option<&[f64]>, len| vec![0.0; if vector.is_some() { len } else { 0 }];
    let unused = [0.0; PANEL];
    let mut shares = over_patches(matrix, |(lines, positions)| {
        let (mut dots, mut sum) = (wanted(along, lines.len()), wanted(across, positions.len()));
        // A line that is only added in, with a zero weight, is not read.
        let needed: Option<Vec<usize>> = across
            .filter(|c| along.is_none() && c[lines.clone()].contains(&0.0))
            .map(|c| lines.clone().filter(|&line| c[line] != 0.0).collect());
        let picked = needed.as_deref().map_or(Pick::Range(lines.clone()), Pick::List);
        with_floats!(&matrix.values.0, values => vectorized(#[inline(always)] || {
            for (panel, local) in panels(positions) {
                for stripes in Stripes::cover(picked.len(), 1) {
                    let bundle = Bundle::new((values, matrix.width), &picked, stripes, &panel);
                    // The processor cannot foresee which lines are needed.
                    for line in stripes.abreast(2).iter().filter_map(|&k| needed.as_ref()?.get(k)) {
                        let start = line * matrix.width + panel.start;
                        (0..panel.len().min(PANEL / 4)).step_by(8).for_each(|p| prefetch(values, start + p));
                    }
                    let (means, own) = if matrix.by_rows {
                        (&shift[panel.clone()], [0.0; STREAMS])
                    } else {
                        (&unused[..], bundle.each(|line| shift[line]))
                    };
                    if let Some(u) = along.map(|along| &along[panel.clone()]) {
                        let products = if matrix.by_rows {
                            bundle.reduce(u, means, |_, a, u, mean| [(a - mean) * u])
                        } else {
                            bundle.reduce(u, means, |r, a, u, _| [(a - own[r]) * u])
                        };
                        (0..bundle.count).for_each(|r| dots[bundle.lines[r] - lines.start] += products[r][0]);
                    }
                    let Some(c) = across.map(|c| bundle.each(|line| c[line])).filter(|&c| c != [0.0; STREAMS]) else {
                        continue;
                    };
                    if matrix.by_rows {
                        bundle.accumulate(means, &mut sum[local.clone()], |r, a, mean| c[r] * (a - mean));
                    } else {
                        bundle.accumulate(means, &mut sum[local.clone()], |r, a, _| c[r] * (a - own[r]));
                    }
                }
            }
        }));
        (dots, sum)
    });
    if shares.len() == 1 {
        return shares.remove(0).1;
    }
    let (mut dots, mut sum) = (wanted(along, matrix.lines), wanted(across, matrix.width));
    for ((lines, positions), share) in shares {
        add_scaled(dots.get_mut(lines).unwrap_or_default(), 1.0, &share.0);
        add_scaled(sum.get_mut(positions).unwrap_or_default(), 1.0, &share.1);
    }
    (dots, sum)
}

/// For a few fits and some stored rows: adds to each column of `sums` the rows, weighted by that column of `y`.
pub(super) fn add_rows(matrix: &Matrix, shift: &[f64], rows: &Pick, y: MatRef<f64>, sums: &mut Mat<f64>) {
    /// Positions of a bundle that stay in the nearest cache while all the fits use them.
    const NEAR: usize = 512;
    with_floats!(&matrix.values.0, values => vectorized(#[inline(always)] || {
        for stripes in Stripes::cover(rows.len(), 1) {
            for panel in ranges(matrix.width, NEAR) {
                let bundle = Bundle::new((values, matrix.width), rows, stripes, &panel);
                for fit in 0..y.ncols() {
                    // Meanwhile the memory fetches the next panel.
                    for p in (NEAR * fit / y.ncols()..NEAR * (fit + 1) / y.ncols()).step_by(8) {
                        bundle.entries.iter().for_each(|line| prefetch(line, NEAR + p));
                    }
                    let picks = stripes.abreast(0);
                    let c: [f64; STREAMS] = std::array::from_fn(|r| if r < stripes.count { y[(picks[r], fit)] } else { 0.0 });
                    let sum = &mut sums.col_as_slice_mut(fit)[panel.clone()];
                    bundle.accumulate(&shift[panel.clone()], sum, |r, a, mean| c[r] * (a - mean));
                }
            }
        }
    }));
}

/// No sum over so many rows, in [`products`] or [`sweep`], goes through more additions than this.
pub(super) fn depth(rows: usize) -> usize {
    PANEL / 2 + rows / 128 + 2 * rayon::current_num_threads()
}

/// For some stored rows: their products with x, which `answer` turns into y while the rows are in the cache; and the sum
/// of the rows weighted by y. An x that is one entry longer than a row is for a column of ones too.
pub(super) fn sweep(
    matrix: &Matrix,
    shift: &[f64],
    rows: Range<usize>,
    x: &[f64],
    products: &mut [f64],
    answer: &impl Fn(Range<usize>, &mut [f64], &mut [f64]) -> [f64; 2],
) -> (Vec<f64>, [f64; 2]) {
    /// Entries that are used twice at a time, and the most rows of a stripe that they come from. The second use is from
    /// the second-level cache, which costs less than answering a few rows at a time.
    const ENTRIES: usize = 1 << 15;
    const STRIPE: usize = 64;
    let (n, picked, constant) =
        (matrix.width, Pick::Range(rows.clone()), *x.get(matrix.width).unwrap_or(&0.0));
    let (mut sum, mut recent, mut totals, mut unsummed) =
        (vec![0.0; x.len()], vec![0.0; x.len()], [0.0; 2], 0);
    let (step, is_shifted) =
        ((ENTRIES / STREAMS / n.max(1)).clamp(1, STRIPE), shift.iter().any(|&shift| shift != 0.0));
    with_floats!(&matrix.values.0, values => vectorized(#[inline(always)] || {
        let (mut y, line) = ([[0.0; STRIPE]; STREAMS], 64 / size_of_val(&values[..values.len().min(1)]).max(1));
        for stripes in Stripes::cover(rows.len(), step) {
            let bundle = |k: usize| Bundle::new((values, n), &picked, stripes.from(k), &(0..n));
            for k in 0..stripes.len {
                let dots = match is_shifted {
                    true => bundle(k).reduce(x, shift, |_, a, x, mean| [(a - mean) * x]),
                    false => bundle(k).reduce(x, x, |_, a, x, _| [a * x]),
                };
                stripes.starts().zip(dots).for_each(|(start, [dot])| products[start + k] = dot + constant);
            }
            for (start, y) in stripes.starts().zip(&mut y) {
                let (own, y) = (start..start + stripes.len, &mut y[..stripes.len]);
                add_scaled(&mut totals, 1.0, &answer(rows.start + own.start..rows.start + own.end, &mut products[own], y));
                recent[n..].iter_mut().for_each(|ones| *ones += y.iter().sum::<f64>());
            }
            let weights = |k: usize| std::array::from_fn(|r| if r < stripes.count { y[r][k] } else { 0.0 });
            for k in 0..stripes.len {
                // These rows are in the cache, and would leave the memory idle: it fetches half of the next ones.
                let ahead = stripes.abreast(stripes.len).map(|row| (rows.start + row) * n + k * n / 2);
                for entry in (0..(n / 2).min(PANEL / 2)).step_by(line) {
                    ahead.iter().for_each(|start| prefetch(values, start + entry));
                }
                let c: [f64; STREAMS] = weights(k);
                match is_shifted {
                    true => bundle(k).accumulate(shift, &mut recent[..n], |r, a, mean| c[r] * (a - mean)),
                    false => bundle(k).accumulate(x, &mut recent[..n], |r, a, _| c[r] * a),
                }
            }
            unsummed += STREAMS * stripes.len;
            if unsummed >= STREAMS * STRIPE {
                add_scaled(&mut sum, 1.0, &recent);
                recent.fill(0.0);
                unsummed = 0;
            }
        }
    }));
    add_scaled(&mut sum, 1.0, &recent);
    (sum, totals)
}

/// The weighted moments of each column about `shift`.
pub(super) fn moments(matrix: &Matrix, shift: &[f64], weights: Option<&[f64]>) -> Moments {
    let ones = [1.0; PANEL];
    let shares = over_patches(matrix, |(lines, positions)| {
        let (mut share, picked) = (Moments::zeros(matrix.columns()), Pick::Range(lines.clone()));
        with_floats!(&matrix.values.0, values => vectorized(#[inline(always)] || {
            for (panel, _) in panels(positions) {
                for stripes in Stripes::cover(lines.len(), 1) {
                    let bundle = Bundle::new((values, matrix.width), &picked, stripes, &panel);
                    if matrix.by_rows {
                        let (w, means) = (bundle.each(|line| weights.map_or(1.0, |w| w[line])), &shift[panel.clone()]);
                        let Moments { sums, squares, sizes } = &mut share;
                        let [sums, squares, sizes] = [sums, squares, sizes].map(|all| &mut all[panel.clone()]);
                        bundle.add_moments(w, means, sums, squares, sizes);
                    } else {
                        let (w, means) = (weights.map_or(&ones[..], |w| &w[panel.clone()]), bundle.each(|line| shift[line]));
                        let totals = bundle.reduce(w, w, |r, a, w, _| Moments::of(a - means[r], w));
                        (0..bundle.count).for_each(|r| share.add(bundle.lines[r], totals[r]));
                    }
                }
            }
        }));
        share
    });
    Moments::total(matrix.columns(), shares.into_iter().map(|(_, share)| share))
}

/// One side of a rectangle to copy: what is picked, and the shift and scale of each pick.
pub(super) struct Side<'s> {
    pub pick: Pick<'s>,
    pub shift: Vec<f64>,
    pub scale: Vec<f64>,
    /// The distance in the output between one pick and the next.
    pub stride: usize,
}

/// Writes the shifted and scaled entries of a rectangle to `out`.
pub(super) fn fill<U: Real>(matrix: &Matrix, lines: &Side, positions: &Side, out: &mut [U]) {
    let count = positions.pick.len();
    let (shifts, scales) = (&positions.shift[..count], &positions.scale[..count]);
    with_floats!(&matrix.values.0, values => vectorized(#[inline(always)] || {
        let line = |l: usize| &values[lines.pick.at(l) * matrix.width..][..matrix.width];
        let entry = |a: f64, (shift, scale): (f64, f64), p: usize| U::narrow((a - shift - shifts[p]) * scale * scales[p]);
        let factors = |l: usize| (lines.shift[l], lines.scale[l]);
        for band in ranges(lines.pick.len(), BAND) {
            // Short runs end before the processor has seen them coming, so each band fetches the next one's.
            let next: [&[_]; BAND] = std::array::from_fn(|k| line((band.end + k).min(lines.pick.len() - 1)));
            match &positions.pick {
                Pick::Range(range) if positions.stride == 1 => {
                    let is_short = count <= PANEL / 2;
                    for turn in ranges(count, if is_short { count } else { TURN }) {
                        for l in band.clone() {
                            let (a, own) = (&line(l)[range.start + turn.start..][..turn.len()], factors(l));
                            for p in (0..if is_short { count } else { 0 }).step_by(64 / size_of_val(&a[0])) {
                                prefetch(next[l - band.start], range.start + p);
                            }
                            let slots = out[l * lines.stride..][turn.clone()].iter_mut().zip(a);
                            for ((slot, a), (shift, scale)) in slots.zip(shifts[turn.clone()].iter().zip(&scales[turn.clone()])) {
                                *slot = U::narrow((a.widen() - own.0 - shift) * own.1 * scale);
                            }
                        }
                    }
                }
                Pick::Range(range) if band.len() == BAND => {
                    let (mut a, mut own) = ([&values[..0]; BAND], [(0.0, 0.0); BAND]);
                    for k in 0..BAND {
                        (a[k], own[k]) = (&line(band.start + k)[range.start..][..count], factors(band.start + k));
                    }
                    for p in 0..count {
                        prefetch(next[p % BAND], range.start + p);
                        prefetch(out, p * positions.stride + band.start + 2 * BAND);
                        let mut turned = [U::default(); BAND];
                        for k in 0..BAND {
                            turned[k] = entry(a[k][p].widen(), own[k], p);
                        }
                        out[p * positions.stride + band.start..][..BAND].copy_from_slice(&turned);
                    }
                }
                pick if lines.stride == 1 && band.len() == BAND => {
                    let (a, own): ([&[_]; BAND], [_; BAND]) =
                        (std::array::from_fn(|k| line(band.start + k)), std::array::from_fn(|k| factors(band.start + k)));
                    for p in 0..count {
                        let (at, ahead) = (pick.at(p), pick.at((p + 4).min(count - 1)));
                        for (k, slot) in out[p * positions.stride + band.start..][..BAND].iter_mut().enumerate() {
                            prefetch(a[k], ahead);
                            *slot = entry(a[k][at].widen(), own[k], p);
                        }
                    }
                }
                pick => {
                    let (a, own): ([&[_]; BAND], [_; BAND]) = (
                        std::array::from_fn(|k| line((band.start + k).min(band.end - 1))),
                        std::array::from_fn(|k| factors((band.start + k).min(band.end - 1))),
                    );
                    for p in 0..count {
                        let (at, ahead) = (pick.at(p), pick.at((p + 4).min(count - 1)));
                        for (k, l) in band.clone().enumerate() {
                            prefetch(a[k], ahead);
                            out[l * lines.stride + p * positions.stride] = entry(a[k][at].widen(), own[k], p);
                        }
                    }
                }
            }
        }
    }));
}

/// A copy of the picked lines and positions, in the same precision and order.
pub(super) fn select(matrix: &Matrix, lines: &Pick, positions: &Pick) -> Matrix<'static> {
    fn gather<T: Real>(values: &[T], width: usize, lines: &Pick, positions: &Pick) -> Vec<T> {
        let (count, len) = (positions.len(), lines.len() * positions.len());
        let (mut out, step) = (Vec::with_capacity(len), host::task_len(lines.len(), len));
        host::prefer_huge_pages(&mut out);
        host::run(
            out.spare_capacity_mut()[..len].chunks_mut((step * count).max(1)).enumerate(),
            |(task, out)| {
                let line =
                    |l: usize| &values[lines.at((task * step + l).min(lines.len() - 1)) * width..][..width];
                for (l, out) in out.chunks_mut(count).enumerate() {
                    let (line, next) = (line(l), line(l + 1));
                    match positions {
                        Pick::Range(range) => {
                            out.iter_mut().zip(&line[range.clone()]).for_each(|(out, &a)| _ = out.write(a))
                        }
                        Pick::List(list) => {
                            for (out, &p) in out.iter_mut().zip(*list) {
                                prefetch(next, p);
                                out.write(line[p]);
                            }
                        }
                    }
                }
            },
        );
        // SAFETY: the tasks cover the first `len` slots in runs of `count`, and write one entry for each of the
        // `count` positions in every run.
        unsafe { out.set_len(len) };
        out
    }
    let values =
        with_floats!(&matrix.values.0, values => gather(values, matrix.width, lines, positions).into());
    Matrix { lines: lines.len(), width: positions.len(), by_rows: matrix.by_rows, values, pattern: None }
}

/// One row, in f64.
pub(super) fn row(matrix: &Matrix, row: usize) -> Vec<f64> {
    let (first, step) = if matrix.by_rows { (row * matrix.width, 1) } else { (row, matrix.width) };
    with_floats!(&matrix.values.0, values => (0..matrix.columns()).map(|j| values[first + j * step].widen()).collect())
}
