//! Passes over a dense matrix in f64. Columns are centred on the fly, before anything is summed.

use std::ops::Range;

use faer::{Mat, MatRef};

use super::bundle::LinePanel;
use super::store::{Real, with_floats};
use super::vector::add_scaled;
use super::{Matrix, Moments, Pick};
use crate::host::{self, STREAMS, Stripes, per_cache_line, prefetch, ranges, subranges, vectorized};

/// Positions that are visited together, so that the vectors along a line stay in the cache.
pub(super) const PANEL: usize = 2048;
/// Entries between two prefetches: a cache line of f64.
const PREFETCH_STEP: usize = 8;

/// A rectangle of the storage.
pub(super) struct Patch {
    pub lines: Range<usize>,
    pub positions: Range<usize>,
}

/// Splits the longer side among threads, and runs `task` on each share.
fn over_patches<R: Send>(matrix: &Matrix, task: impl Fn(&Patch) -> R + Sync) -> Vec<(Patch, R)> {
    /// Even a wide matrix is split by its lines if it has so many for each panel.
    const LINES_PER_PANEL: usize = 64;
    let Matrix { lines, width, .. } = *matrix;
    let shares = |len| ranges(len, host::pass_len(len, lines * width));
    let patches: Vec<Patch> = if lines >= width || lines * PANEL >= LINES_PER_PANEL * width {
        shares(lines).map(|share| Patch { lines: share, positions: 0..width }).collect()
    } else {
        shares(width).map(|share| Patch { lines: 0..lines, positions: share }).collect()
    };
    host::run(patches.into_iter(), |patch| {
        let result = task(&patch);
        (patch, result)
    })
}

/// Room for a product with `vector`, which is empty if there is no vector.
pub(super) fn zeros_for(vector: Option<&[f64]>, len: usize) -> Vec<f64> {
    if vector.is_some() { vec![0.0; len] } else { Vec::new() }
}

/// In one pass: each line's product with `along`, and the sum of the lines weighted by `across`.
pub(super) fn products(
    matrix: &Matrix,
    shift: &[f64],
    along: Option<&[f64]>,
    across: Option<&[f64]>,
) -> (Vec<f64>, Vec<f64>) {
    let mut shares = over_patches(
        matrix,
        |patch| with_floats!(&matrix.values.0, values => patch_products(matrix, values, shift, patch, along, across)),
    );
    if shares.len() == 1 {
        return shares.remove(0).1;
    }
    let mut dots = zeros_for(along, matrix.lines);
    let mut sum = zeros_for(across, matrix.width);
    for (patch, (own_dots, own_sum)) in shares {
        add_scaled(dots.get_mut(patch.lines).unwrap_or_default(), 1.0, &own_dots);
        add_scaled(sum.get_mut(patch.positions).unwrap_or_default(), 1.0, &own_sum);
    }
    (dots, sum)
}

/// One thread's share of [`products`].
fn patch_products<T: Real>(
    matrix: &Matrix,
    values: &[T],
    shift: &[f64],
    patch: &Patch,
    along: Option<&[f64]>,
    across: Option<&[f64]>,
) -> (Vec<f64>, Vec<f64>) {
    /// Stands in for the positions' shifts where the lines are the columns, and so have the shifts.
    static UNUSED: [f64; PANEL] = [0.0; PANEL];
    let Patch { lines, positions } = patch;
    let mut dots = zeros_for(along, lines.len());
    let mut sum = zeros_for(across, positions.len());
    // A line that is only added in, with a zero weight, is not read.
    let needed: Option<Vec<usize>> = match (along, across) {
        (None, Some(c)) if c[lines.clone()].contains(&0.0) => {
            Some(lines.clone().filter(|&line| c[line] != 0.0).collect())
        }
        _ => None,
    };
    let picked = needed.as_deref().map_or(Pick::Range(lines.clone()), Pick::List);
    vectorized(
        #[inline(always)]
        || {
            for panel in subranges(positions.clone(), PANEL) {
                let in_patch = panel.start - positions.start..panel.end - positions.start;
                for stripes in Stripes::cover(picked.len(), 1) {
                    let bundle = LinePanel::new(values, matrix.width, &picked, stripes, &panel);
                    if let Some(needed) = &needed {
                        prefetch_listed(values, matrix.width, needed, stripes, &panel);
                    }
                    let (means, line_means) = if matrix.by_rows {
                        (&shift[panel.clone()], [0.0; STREAMS])
                    } else {
                        (&UNUSED[..], bundle.each(|line| shift[line]))
                    };
                    if let Some(along) = along {
                        let u = &along[panel.clone()];
                        let products = if matrix.by_rows {
                            bundle.reduce(u, means, |_, a, u, mean| [(a - mean) * u])
                        } else {
                            bundle.reduce(u, means, |r, a, u, _| [(a - line_means[r]) * u])
                        };
                        for r in 0..bundle.count {
                            dots[bundle.lines[r] - lines.start] += products[r][0];
                        }
                    }
                    let Some(across) = across else { continue };
                    let c = bundle.each(|line| across[line]);
                    if c == [0.0; STREAMS] {
                        continue;
                    }
                    let sum = &mut sum[in_patch.clone()];
                    if matrix.by_rows {
                        bundle.accumulate(means, sum, |r, a, mean| c[r] * (a - mean));
                    } else {
                        bundle.accumulate(means, sum, |r, a, _| c[r] * (a - line_means[r]));
                    }
                }
            }
        },
    );
    (dots, sum)
}

/// Fetches the start of the listed lines that come two bundles on, which the processor cannot foresee.
#[inline(always)]
fn prefetch_listed<T>(values: &[T], width: usize, listed: &[usize], stripes: Stripes, panel: &Range<usize>) {
    for k in stripes.abreast(2) {
        let Some(line) = listed.get(k) else { continue };
        let start = line * width + panel.start;
        for p in (0..panel.len().min(PANEL / 4)).step_by(PREFETCH_STEP) {
            prefetch(values, start + p);
        }
    }
}

/// For a few fits and some stored rows: adds to each column of `sums` the rows, weighted by that column of `y`.
pub(super) fn add_rows(matrix: &Matrix, shift: &[f64], rows: &Pick, y: MatRef<f64>, sums: &mut Mat<f64>) {
    with_floats!(&matrix.values.0, values => add_stored_rows(values, matrix.width, shift, rows, y, sums));
}

fn add_stored_rows<T: Real>(
    values: &[T],
    width: usize,
    shift: &[f64],
    rows: &Pick,
    y: MatRef<f64>,
    sums: &mut Mat<f64>,
) {
    /// Positions of a bundle that stay in the nearest cache while all the fits use them.
    const NEAR: usize = 512;
    vectorized(
        #[inline(always)]
        || {
            let fits = y.ncols();
            for stripes in Stripes::cover(rows.len(), 1) {
                let picks = stripes.abreast(0);
                for panel in ranges(width, NEAR) {
                    let bundle = LinePanel::new(values, width, rows, stripes, &panel);
                    for fit in 0..fits {
                        // Meanwhile the memory fetches the next panel.
                        for p in (NEAR * fit / fits..NEAR * (fit + 1) / fits).step_by(PREFETCH_STEP) {
                            for line in bundle.entries {
                                prefetch(line, NEAR + p);
                            }
                        }
                        let weight = |r: usize| if r < stripes.count { y[(picks[r], fit)] } else { 0.0 };
                        let c: [f64; STREAMS] = std::array::from_fn(weight);
                        let sum = &mut sums.col_as_slice_mut(fit)[panel.clone()];
                        bundle.accumulate(&shift[panel.clone()], sum, |r, a, mean| c[r] * (a - mean));
                    }
                }
            }
        },
    );
}

/// No sum over so many rows, in [`products`] or [`sweep`], goes through more additions than this.
pub(super) fn depth(rows: usize) -> usize {
    PANEL / 2 + rows / 128 + 2 * rayon::current_num_threads()
}

/// For some stored rows of n `values` each: their products with x, which `respond` turns into y while the rows are in
/// the cache. Returns the sum of the rows weighted by y, and that of what `respond` returned.
///
/// An x that is one entry longer than a row is for a column of ones too.
pub(super) fn sweep<T: Real>(
    values: &[T],
    n: usize,
    shift: &[f64],
    rows: Range<usize>,
    x: &[f64],
    products: &mut [f64],
    respond: &impl Fn(Range<usize>, &mut [f64], &mut [f64]) -> [f64; 2],
) -> (Vec<f64>, [f64; 2]) {
    /// Entries that are used twice at a time. The second use is from the second-level cache, which costs less than
    /// responding to a few rows at a time.
    const ENTRIES: usize = 1 << 15;
    /// The most rows of a stripe that they come from.
    const STRIPE: usize = 64;
    let picked = Pick::Range(rows.clone());
    let intercept = *x.get(n).unwrap_or(&0.0);
    let stripe_len = (ENTRIES / STREAMS / n.max(1)).clamp(1, STRIPE);
    let is_shifted = shift.iter().any(|&shift| shift != 0.0);
    // Rows are added to `recent` first, and that to `sum` now and then, which keeps the `depth` small.
    let mut sum = vec![0.0; x.len()];
    let mut recent = vec![0.0; x.len()];
    let mut recent_rows = 0;
    let mut totals = [0.0; 2];
    vectorized(
        #[inline(always)]
        || {
            let mut y = [[0.0; STRIPE]; STREAMS];
            for stripes in Stripes::cover(rows.len(), stripe_len) {
                let bundle = |k: usize| LinePanel::new(values, n, &picked, stripes.from(k), &(0..n));

                // The products with x.
                for k in 0..stripes.len {
                    let dots = if is_shifted {
                        bundle(k).reduce(x, shift, |_, a, x, mean| [(a - mean) * x])
                    } else {
                        bundle(k).reduce(x, x, |_, a, x, _| [a * x])
                    };
                    for (start, [dot]) in stripes.starts().zip(dots) {
                        products[start + k] = dot + intercept;
                    }
                }

                // The response y.
                for (start, y) in stripes.starts().zip(&mut y) {
                    let end = start + stripes.len;
                    let y = &mut y[..stripes.len];
                    let more = respond(rows.start + start..rows.start + end, &mut products[start..end], y);
                    add_scaled(&mut totals, 1.0, &more);
                    if let Some(of_ones) = recent.get_mut(n) {
                        *of_ones += y.iter().sum::<f64>();
                    }
                }

                // The rows, weighted by y.
                let weights =
                    |k: usize| std::array::from_fn(|r| if r < stripes.count { y[r][k] } else { 0.0 });
                for k in 0..stripes.len {
                    // These rows are in the cache, and would leave the memory idle: it fetches half of the next ones.
                    let ahead = stripes.abreast(stripes.len).map(|row| (rows.start + row) * n + k * n / 2);
                    for entry in (0..(n / 2).min(PANEL / 2)).step_by(per_cache_line::<T>()) {
                        for start in ahead {
                            prefetch(values, start + entry);
                        }
                    }
                    let c: [f64; STREAMS] = weights(k);
                    if is_shifted {
                        bundle(k).accumulate(shift, &mut recent[..n], |r, a, mean| c[r] * (a - mean));
                    } else {
                        bundle(k).accumulate(x, &mut recent[..n], |r, a, _| c[r] * a);
                    }
                }
                recent_rows += STREAMS * stripes.len;
                if recent_rows >= STREAMS * STRIPE {
                    add_scaled(&mut sum, 1.0, &recent);
                    recent.fill(0.0);
                    recent_rows = 0;
                }
            }
        },
    );
    add_scaled(&mut sum, 1.0, &recent);
    (sum, totals)
}

/// The weighted moments of each column about `shift`.
pub(super) fn moments(matrix: &Matrix, shift: &[f64], weights: Option<&[f64]>) -> Moments {
    let shares = over_patches(
        matrix,
        |patch| with_floats!(&matrix.values.0, values => patch_moments(matrix, values, shift, patch, weights)),
    );
    Moments::total(matrix.columns(), shares.into_iter().map(|(_, share)| share))
}

/// One thread's share of [`moments`].
fn patch_moments<T: Real>(
    matrix: &Matrix,
    values: &[T],
    shift: &[f64],
    patch: &Patch,
    weights: Option<&[f64]>,
) -> Moments {
    static UNIT_WEIGHTS: [f64; PANEL] = [1.0; PANEL];
    let mut moments = Moments::zeros(matrix.columns());
    let picked = Pick::Range(patch.lines.clone());
    vectorized(
        #[inline(always)]
        || {
            for panel in subranges(patch.positions.clone(), PANEL) {
                for stripes in Stripes::cover(patch.lines.len(), 1) {
                    let bundle = LinePanel::new(values, matrix.width, &picked, stripes, &panel);
                    if matrix.by_rows {
                        bundle.add_moments(
                            bundle.each(|line| weights.map_or(1.0, |w| w[line])),
                            &shift[panel.clone()],
                            &mut moments.sums[panel.clone()],
                            &mut moments.squares[panel.clone()],
                            &mut moments.sizes[panel.clone()],
                        );
                    } else {
                        let w = weights.map_or(&UNIT_WEIGHTS[..], |w| &w[panel.clone()]);
                        let means = bundle.each(|line| shift[line]);
                        let totals = bundle.reduce(w, w, |r, a, w, _| Moments::of(a - means[r], w));
                        for (&column, &total) in bundle.lines[..bundle.count].iter().zip(&totals) {
                            moments.add(column, total);
                        }
                    }
                }
            }
        },
    );
    moments
}
