//! Passes over a dense matrix in f64. Columns are centred on the fly, before anything is summed.

use std::ops::Range;

use super::store::{Real, with_floats};
use super::vector::add_scaled;
use super::{Matrix, Moments, Pick};
use crate::host::{self, ranges, vectorized};

/// Positions that are visited together, so that the vectors along a line stay in the cache.
const PANEL: usize = 2048;
/// Independent partial sums in a reduction along a line.
const WAYS: usize = 16;
/// Lines that are copied together when the copy transposes: one cache line of output.
const BAND: usize = 16;

/// A rectangle of the storage: lines by positions.
type Patch = (Range<usize>, Range<usize>);

/// Splits the longer side among threads, and runs `task` on each share.
fn over_patches<R: Send>(matrix: &Matrix, task: impl Fn(&Patch) -> R + Sync) -> Vec<(Patch, R)> {
    let (lines, width) = (matrix.lines, matrix.width);
    let shares = |len| ranges(len, host::task_len(len, lines * width));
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

/// Σ f(a[p], u[p], v[p]) for K functions at once.
#[inline(always)]
fn reduce<T: Real, const K: usize>(
    a: &[T],
    u: &[f64],
    v: &[f64],
    f: impl Fn(f64, f64, f64) -> [f64; K],
) -> [f64; K] {
    let (u, v) = (u[..a.len()].as_chunks::<WAYS>(), v[..a.len()].as_chunks::<WAYS>());
    let a = a.as_chunks::<WAYS>();
    let mut totals = [0.0; K];
    if !a.0.is_empty() {
        let mut sums = [[0.0; WAYS]; K];
        for ((a, u), v) in a.0.iter().zip(u.0).zip(v.0) {
            for p in 0..WAYS {
                let terms = f(a[p].widen(), u[p], v[p]);
                for k in 0..K {
                    sums[k][p] += terms[k];
                }
            }
        }
        for k in 0..K {
            let s: [f64; 8] = std::array::from_fn(|p| sums[k][p] + sums[k][p + 8]);
            totals[k] = ((s[0] + s[4]) + (s[2] + s[6])) + ((s[1] + s[5]) + (s[3] + s[7]));
        }
    }
    for ((a, &u), &v) in a.1.iter().zip(u.1).zip(v.1) {
        let terms = f(a.widen(), u, v);
        for k in 0..K {
            totals[k] += terms[k];
        }
    }
    totals
}

/// In one pass: each line's product with `along`, and the sum of the lines weighted by `across`.
pub(super) fn products(
    matrix: &Matrix,
    shift: &[f64],
    along: Option<&[f64]>,
    across: Option<&[f64]>,
) -> (Vec<f64>, Vec<f64>) {
    let wanted = |vector: Option<&[f64]>, len| vec![0.0; if vector.is_some() { len } else { 0 }];
    let mut shares = over_patches(matrix, |(lines, positions)| {
        let (mut dots, mut sum) = (wanted(along, lines.len()), wanted(across, positions.len()));
        with_floats!(&matrix.values.0, values => vectorized(#[inline(always)] || {
            for (panel, local) in panels(positions) {
                for line in lines.clone() {
                    let a = &values[line * matrix.width..][panel.clone()];
                    if let Some(along) = along {
                        let u = &along[panel.clone()];
                        dots[line - lines.start] += if matrix.by_rows {
                            reduce(a, u, &shift[panel.clone()], |a, u, mean| [(a - mean) * u])[0]
                        } else {
                            let mean = shift[line];
                            reduce(a, u, u, |a, u, _| [(a - mean) * u])[0]
                        };
                    }
                    let Some(c) = across.map(|c| c[line]).filter(|&c| c != 0.0) else { continue };
                    let sum = sum[local.clone()].iter_mut().zip(a);
                    if matrix.by_rows {
                        for ((sum, a), mean) in sum.zip(&shift[panel.clone()]) {
                            *sum += c * (a.widen() - mean);
                        }
                    } else {
                        let mean = shift[line];
                        for (sum, a) in sum {
                            *sum += c * (a.widen() - mean);
                        }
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

/// The weighted moments of each column about `shift`.
pub(super) fn moments(matrix: &Matrix, shift: &[f64], weights: Option<&[f64]>) -> Moments {
    let ones = vec![1.0; PANEL.min(matrix.width)];
    let shares = over_patches(matrix, |(lines, positions)| {
        let mut share = Moments::zeros(matrix.columns());
        with_floats!(&matrix.values.0, values => vectorized(#[inline(always)] || {
            for (panel, _) in panels(positions) {
                for line in lines.clone() {
                    let a = &values[line * matrix.width..][panel.clone()];
                    if matrix.by_rows {
                        let w = weights.map_or(1.0, |weights| weights[line]);
                        let sums = share.sums[panel.clone()].iter_mut().zip(&mut share.squares[panel.clone()]);
                        let entries = a.iter().zip(&shift[panel.clone()]).zip(&mut share.sizes[panel.clone()]);
                        for (((a, mean), size), (sum, square)) in entries.zip(sums) {
                            let d = a.widen() - mean;
                            (*sum, *square, *size) = (*sum + w * d, *square + w * d * d, *size + d.abs());
                        }
                    } else {
                        let (w, mean) = (weights.map_or(&ones[..], |weights| &weights[panel.clone()]), shift[line]);
                        share.add(line, reduce(a, w, w, |a, w, _| Moments::of(a - mean, w)));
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
    let entry = |a: f64, l: usize, p: usize| {
        U::narrow((a - lines.shift[l] - positions.shift[p]) * lines.scale[l] * positions.scale[p])
    };
    let count = positions.pick.len();
    with_floats!(&matrix.values.0, values => vectorized(#[inline(always)] || {
        let line = |l: usize| &values[lines.pick.at(l) * matrix.width..][..matrix.width];
        if let (Pick::Range(range), 1) = (&positions.pick, positions.stride) {
            for l in 0..lines.pick.len() {
                let (line_shift, line_scale) = (lines.shift[l], lines.scale[l]);
                let slots = out[l * lines.stride..][..count].iter_mut().zip(&line(l)[range.clone()]);
                for ((slot, a), (shift, scale)) in slots.zip(positions.shift.iter().zip(&positions.scale)) {
                    *slot = U::narrow((a.widen() - line_shift - shift) * line_scale * scale);
                }
            }
        } else if positions.stride == 1 {
            for l in 0..lines.pick.len() {
                let (a, slots) = (line(l), &mut out[l * lines.stride..][..count]);
                for (p, slot) in slots.iter_mut().enumerate() {
                    *slot = entry(a[positions.pick.at(p)].widen(), l, p);
                }
            }
        } else {
            // Scale a square along its lines, where that vectorizes, and then turn it.
            let mut square = [[U::default(); 4 * BAND]; BAND];
            for band in ranges(lines.pick.len(), BAND) {
                for span in ranges(count, 4 * BAND) {
                    for (l, slots) in band.clone().zip(&mut square) {
                        let a = line(l);
                        if let Pick::Range(range) = &positions.pick {
                            let (line_shift, line_scale) = (lines.shift[l], lines.scale[l]);
                            let factors = positions.shift[span.clone()].iter().zip(&positions.scale[span.clone()]);
                            let entries = &a[range.start + span.start..][..span.len()];
                            for ((slot, a), (shift, scale)) in slots.iter_mut().zip(entries).zip(factors) {
                                *slot = U::narrow((a.widen() - line_shift - shift) * line_scale * scale);
                            }
                        } else {
                            for (p, slot) in span.clone().zip(slots) {
                                *slot = entry(a[positions.pick.at(p)].widen(), l, p);
                            }
                        }
                    }
                    for (k, p) in (0..4 * BAND).zip(span) {
                        let slots = &mut out[p * positions.stride..][band.clone()];
                        slots.iter_mut().zip(&square).for_each(|(slot, entries)| *slot = entries[k]);
                    }
                }
            }
        }
    }));
}

/// A copy of the picked lines and positions, in the same precision and order.
pub(super) fn select(matrix: &Matrix, lines: &Pick, positions: &Pick) -> Matrix<'static> {
    fn gather<T: Real>(values: &[T], width: usize, lines: &Pick, positions: &Pick) -> Vec<T> {
        let (count, mut out) = (positions.len(), bytemuck::zeroed_vec(lines.len() * positions.len()));
        let step = host::task_len(lines.len(), out.len());
        host::run(out.chunks_mut((step * count).max(1)).enumerate(), |(task, out): (usize, &mut [T])| {
            for (l, out) in out.chunks_mut(count).enumerate() {
                let line = &values[lines.at(task * step + l) * width..][..width];
                match positions {
                    Pick::Range(range) => out.copy_from_slice(&line[range.clone()]),
                    Pick::List(list) => out.iter_mut().zip(*list).for_each(|(out, &p)| *out = line[p]),
                }
            }
        });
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
