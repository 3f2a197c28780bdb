//! Products with a matrix whose sums carry their own rounding errors along, and so are as accurate as if they had
//! been formed in twice the precision (Ogita, Rump and Oishi 2005, "Accurate sum and dot product").
//!
//! The dense kernels halve the arithmetic by finding Σ |a·u| first. A sum that starts at three times that stays within
//! a factor of 2 of itself, so each step's change is an exact difference, and one fused multiply-add gives its error.

use std::ops::Range;

use super::dense::Patch;
use super::store::{Index, Real, with_floats, with_integers};
use super::{Double, ExactSum, Matrix, Pattern};
use crate::host::{self, prefetch, ranges, vectorized};

/// Independent sums along a line: one vector register.
const WAYS: usize = 8;
/// Lines that are added up before their sum joins the total.
const BUNDLE: usize = 8;
/// Entries in a block of rows, which stays in the cache from its first product to its second.
const BLOCK_ENTRIES: usize = 1 << 14;
/// Rows in a block at least, where columns are stored and each gives only that long a run.
const COLUMN_RUN: usize = 1024;
/// Only the nonzeros of x are multiplied if they are fewer than one in so many.
const MOSTLY_ZERO: usize = 4;
/// Entries are fetched this far ahead.
const AHEAD: usize = 512;

/// [`WAYS`] sums side by side, laid out for vector instructions.
#[derive(Clone, Copy, Default)]
struct Abreast {
    heads: [f64; WAYS],
    tails: [f64; WAYS],
    of_tails: [f64; WAYS],
    sizes: [f64; WAYS],
}

impl Abreast {
    #[inline(always)]
    fn at(&self, k: usize) -> ExactSum {
        let value = Double { head: self.heads[k], tail: self.tails[k] };
        ExactSum { value, of_tails: self.of_tails[k], size: self.sizes[k] }
    }

    #[inline(always)]
    fn set(&mut self, k: usize, sum: ExactSum) {
        self.heads[k] = sum.value.head;
        self.tails[k] = sum.value.tail;
        self.of_tails[k] = sum.of_tails;
        self.sizes[k] = sum.size;
    }

    /// Adds sums whose values' two parts may overlap.
    #[inline(always)]
    fn add(&mut self, other: &Abreast) {
        for k in 0..WAYS {
            let sum = Double::sum(self.heads[k], other.heads[k]);
            self.heads[k] = sum.head;
            self.tails[k] += sum.tail + other.tails[k];
            self.of_tails[k] += other.of_tails[k];
            self.sizes[k] += other.sizes[k];
        }
    }
}

/// Adds a·u to a sum that is far from 0, and what that rounds away to `error`.
#[inline(always)]
fn add_offset(sum: &mut f64, error: &mut f64, a: f64, u: f64) {
    let next = a.mul_add(u, *sum);
    *error += a.mul_add(u, *sum - next);
    *sum = next;
}

/// A vector, with its heads and tails apart.
#[derive(Clone, Copy)]
struct HeadsAndTails<'v> {
    heads: &'v [f64],
    tails: &'v [f64],
}

#[inline(always)]
fn dot<T: Real>(line: &[T], u: HeadsAndTails) -> ExactSum {
    let (whole, rest) = line.as_chunks::<WAYS>();
    let (heads, last_heads) = u.heads[..line.len()].as_chunks::<WAYS>();
    let (tails, last_tails) = u.tails[..line.len()].as_chunks::<WAYS>();
    let mut sizes = [0.0; WAYS];
    let mut of_tails = [0.0; WAYS];
    for ((a, heads), tails) in whole.iter().zip(heads).zip(tails) {
        prefetch(a, AHEAD);
        for k in 0..WAYS {
            sizes[k] += (a[k].widen() * heads[k]).abs();
            of_tails[k] = a[k].widen().mul_add(tails[k], of_tails[k]);
        }
    }
    // Passing through memory keeps the compiler from building the vectors around the reduction.
    let total = |ways: [f64; WAYS]| {
        let [a, b, c, d, e, f, g, h] = std::hint::black_box(ways);
        ((a + e) + (c + g)) + ((b + f) + (d + h))
    };
    let mut sum = ExactSum::default();
    if !whole.is_empty() {
        sum.size = total(sizes);
        sum.of_tails = total(of_tails);
        let offset = 3.0 * sum.size;
        let mut sums = [offset; WAYS];
        let mut errors = [0.0; WAYS];
        for (a, heads) in whole.iter().zip(heads) {
            for k in 0..WAYS {
                add_offset(&mut sums[k], &mut errors[k], a[k].widen(), heads[k]);
            }
        }
        // These are all multiples of one unit in the last place, so they add up exactly.
        for sum in &mut sums {
            *sum -= offset;
        }
        sum.value = Double { head: total(sums), tail: total(errors) };
    }
    for ((a, &head), &tail) in rest.iter().zip(last_heads).zip(last_tails) {
        sum.add(a.widen(), head, tail);
    }
    sum.merge(ExactSum::default())
}

/// Adds the product with u of each line of a patch. Where u is mostly zeros only its `support` is read.
fn line_products(
    matrix: &Matrix,
    patch: &Patch,
    u: HeadsAndTails,
    support: Option<&[usize]>,
    out: &mut [ExactSum],
) {
    let mut gathered = vec![0.0; support.map_or(0, <[usize]>::len)];
    with_floats!(&matrix.values.0, values => vectorized(#[inline(always)] || {
        for (line, out) in patch.lines.clone().zip(out) {
            let entries = &values[line * matrix.width..][patch.positions.clone()];
            let sum = match support {
                None => dot(entries, u),
                Some(support) => {
                    for (entry, &p) in gathered.iter_mut().zip(support) {
                        *entry = entries[p].widen();
                    }
                    dot(&gathered, u)
                }
            };
            *out = out.merge(sum);
        }
    }));
}

/// A line, and the number that it is multiplied by.
#[derive(Clone, Copy)]
struct Multiple<'m, T> {
    entries: &'m [T],
    factor: Double,
}

/// Adds each line of a patch, times its entry of u, to the sums over the patch's positions. A line times 0 is not read.
fn add_lines(matrix: &Matrix, patch: &Patch, u: HeadsAndTails, out: &mut [Abreast]) {
    let Patch { lines, positions } = patch;
    let used: Vec<usize> = (0..lines.len()).filter(|&l| u.heads[l] != 0.0).collect();
    with_floats!(&matrix.values.0, values => vectorized(#[inline(always)] || {
        let line = |l: usize| &values[(lines.start + l) * matrix.width..][positions.clone()];
        for bundle in used.chunks(BUNDLE) {
            // A short bundle is filled up with its first line, times 0.
            let mut multiples = [Multiple { entries: line(bundle[0]), factor: Double::ZERO }; BUNDLE];
            for (multiple, &l) in multiples.iter_mut().zip(bundle) {
                multiple.entries = line(l);
                multiple.factor = Double { head: u.heads[l], tail: u.tails[l] };
            }
            add_bundle(multiples, positions.len(), out);
        }
    }));
}

/// Adds up some lines of `len` entries, [`WAYS`] positions at a time.
#[inline(always)]
fn add_bundle<T: Real>(lines: [Multiple<T>; BUNDLE], len: usize, out: &mut [Abreast]) {
    let whole = len / WAYS;
    let has_tails = lines.iter().any(|line| line.factor.tail != 0.0);
    let chunks = lines.map(|line| &line.entries.as_chunks::<WAYS>().0[..whole]);
    for (at, out) in out[..whole].iter_mut().enumerate() {
        let mut sizes = [0.0; WAYS];
        for r in 0..BUNDLE {
            for k in 0..WAYS {
                sizes[k] = chunks[r][at][k].widen().abs().mul_add(lines[r].factor.head.abs(), sizes[k]);
            }
        }
        let mut of_tails = [0.0; WAYS];
        if has_tails {
            for r in 0..BUNDLE {
                for k in 0..WAYS {
                    of_tails[k] = chunks[r][at][k].widen().mul_add(lines[r].factor.tail, of_tails[k]);
                }
            }
        }
        let mut sums = [0.0; WAYS];
        let mut errors = [0.0; WAYS];
        for k in 0..WAYS {
            sums[k] = 3.0 * sizes[k];
        }
        for r in 0..BUNDLE {
            for k in 0..WAYS {
                add_offset(&mut sums[k], &mut errors[k], chunks[r][at][k].widen(), lines[r].factor.head);
            }
        }
        for k in 0..WAYS {
            sums[k] -= 3.0 * sizes[k];
        }
        out.add(&Abreast { heads: sums, tails: errors, of_tails, sizes });
    }
    for k in 0..len % WAYS {
        let mut sum = out[whole].at(k);
        for Multiple { entries, factor } in lines {
            sum.add(entries[whole * WAYS + k].widen(), factor.head, factor.tail);
        }
        out[whole].set(k, sum);
    }
}

fn merge_into(sums: &mut [ExactSum], abreast: &[Abreast]) {
    for (k, sum) in sums.iter_mut().enumerate() {
        *sum = sum.merge(abreast[k / WAYS].at(k % WAYS));
    }
}

/// Is given a block's first row and its products with x, which it may change, and sets the block's entries of y.
pub(crate) type Respond<'r> = &'r (dyn Fn(usize, &mut [ExactSum], &mut [f64]) + Sync);

/// One thread's rows, with their products (if there is an x) and their entries of y.
struct ThreadRows<'s> {
    rows: Range<usize>,
    products: &'s mut [ExactSum],
    y: &'s mut [f64],
}

/// The nonzeros of a vector.
struct Nonzeros {
    support: Vec<usize>,
    heads: Vec<f64>,
    tails: Vec<f64>,
}

impl Nonzeros {
    /// `None` unless they are few enough to repay picking out their columns.
    fn if_few(x: HeadsAndTails) -> Option<Self> {
        let n = x.heads.len();
        let support: Vec<usize> = (0..n).filter(|&j| x.heads[j] != 0.0).collect();
        if MOSTLY_ZERO * support.len() >= n {
            return None;
        }
        let heads = support.iter().map(|&j| x.heads[j]).collect();
        let tails = support.iter().map(|&j| x.tails[j]).collect();
        Some(Nonzeros { support, heads, tails })
    }
}

fn dense_share(matrix: &Matrix, x: Option<(HeadsAndTails, Respond)>, share: ThreadRows) -> Vec<ExactSum> {
    let n = matrix.columns();
    let nonzeros = x.and_then(|(x, _)| Nonzeros::if_few(x));
    let fewest_rows = if matrix.by_rows { 1 } else { COLUMN_RUN };
    let block_rows = (BLOCK_ENTRIES / n).max(fewest_rows).next_multiple_of(BUNDLE);
    let no_tails = vec![0.0; block_rows.min(share.rows.len())];
    let mut sums = vec![ExactSum::default(); n];
    // The sums of lines: Aᵀy for stored rows, and a block's Ax for stored columns.
    let line_len = if matrix.by_rows { n } else { no_tails.len() };
    let mut abreast = vec![Abreast::default(); line_len.div_ceil(WAYS)];
    for block in ranges(share.rows.len(), block_rows) {
        let rows = share.rows.start + block.start..share.rows.start + block.end;
        let (lines, positions) = matrix.orient(rows.clone(), 0..n);
        let patch = Patch { lines, positions };
        let y = &mut share.y[block.clone()];
        if let Some((x, respond)) = x {
            let products = &mut share.products[block];
            if !matrix.by_rows {
                abreast.fill(Abreast::default());
                add_lines(matrix, &patch, x, &mut abreast);
                merge_into(products, &abreast);
            } else if let Some(Nonzeros { support, heads, tails }) = &nonzeros {
                line_products(matrix, &patch, HeadsAndTails { heads, tails }, Some(support), products);
            } else {
                line_products(matrix, &patch, x, None, products);
            }
            respond(rows.start, products, y);
        }
        let y = HeadsAndTails { heads: y, tails: &no_tails };
        if matrix.by_rows {
            add_lines(matrix, &patch, y, &mut abreast);
        } else if y.heads.iter().any(|&y| y != 0.0) {
            line_products(matrix, &patch, y, None, &mut sums);
        }
    }
    if matrix.by_rows {
        merge_into(&mut sums, &abreast);
    }
    sums
}

/// Each line's product with u, whose tails may be left empty.
fn sparse_products(matrix: &Matrix, pattern: &Pattern, first: usize, u: HeadsAndTails, out: &mut [ExactSum]) {
    with_integers!(&pattern.positions, positions => with_floats!(&matrix.values.0, values => {
        vectorized(#[inline(always)] || for (l, out) in out.iter_mut().enumerate() {
            let span = pattern.span(first + l);
            let mut sum = ExactSum::default();
            for (p, a) in positions[span.clone()].iter().zip(&values[span]) {
                sum.add(a.widen(), u.heads[p.index()], *u.tails.get(p.index()).unwrap_or(&0.0));
            }
            *out = sum.merge(ExactSum::default());
        })
    }));
}

/// Adds each line times its entry of u, whose tails may be left empty.
fn add_sparse_lines(
    matrix: &Matrix,
    pattern: &Pattern,
    first: usize,
    u: HeadsAndTails,
    out: &mut [ExactSum],
) {
    with_integers!(&pattern.positions, positions => with_floats!(&matrix.values.0, values => {
        vectorized(#[inline(always)] || for (l, &head) in u.heads.iter().enumerate() {
            if head == 0.0 {
                continue;
            }
            let span = pattern.span(first + l);
            let tail = *u.tails.get(l).unwrap_or(&0.0);
            for (p, a) in positions[span.clone()].iter().zip(&values[span]) {
                out[p.index()].add(a.widen(), head, tail);
            }
        })
    }));
    for sum in out {
        *sum = sum.merge(ExactSum::default());
    }
}

fn sparse_share(
    matrix: &Matrix,
    pattern: &Pattern,
    x: Option<(HeadsAndTails, Respond)>,
    share: ThreadRows,
) -> Vec<ExactSum> {
    let mut sums = vec![ExactSum::default(); matrix.columns()];
    let first = share.rows.start;
    if let Some((x, respond)) = x {
        let multiply = if matrix.by_rows { sparse_products } else { add_sparse_lines };
        multiply(matrix, pattern, first, x, share.products);
        respond(first, share.products, share.y);
    }
    let y = HeadsAndTails { heads: share.y, tails: &[] };
    if matrix.by_rows {
        add_sparse_lines(matrix, pattern, first, y, &mut sums);
    } else {
        let mut rest = &mut sums[..];
        let mut tasks = Vec::new();
        for lines in pattern.shares() {
            let out = rest.split_off_mut(..lines.len()).unwrap_or_default();
            tasks.push((lines.start, out));
        }
        host::run(tasks.into_iter(), |(first, out)| sparse_products(matrix, pattern, first, y, out));
    }
    sums
}

/// Returns Ax, if there is an x, and Aᵀy. With an x, y is set block by block from the products.
pub(super) fn products(
    matrix: &Matrix,
    x: Option<(&[Double], Respond)>,
    mut y: &mut [f64],
) -> (Vec<ExactSum>, Vec<ExactSum>) {
    let x_entries = x.map_or(&[][..], |(x, _)| x);
    let heads: Vec<f64> = x_entries.iter().map(|x| x.head).collect();
    let tails: Vec<f64> = x_entries.iter().map(|x| x.tail).collect();
    let x = x.map(|(_, respond)| (HeadsAndTails { heads: &heads, tails: &tails }, respond));

    let m = matrix.rows();
    let product_count = if x.is_some() { m } else { 0 };
    let mut products = Vec::with_capacity(product_count);
    host::prefer_huge_pages(&mut products);
    products.resize(product_count, ExactSum::default());

    let row_ranges = match &matrix.pattern {
        None => ranges(m, host::pass_len(m, 2 * matrix.entries())).collect(),
        Some(pattern) if matrix.by_rows => pattern.shares(),
        Some(_) => ranges(m, m).collect(),
    };
    let mut rest = &mut products[..];
    let mut shares = Vec::with_capacity(row_ranges.len());
    for rows in row_ranges {
        let products = rest.split_off_mut(..rows.len()).unwrap_or_default();
        let y = y.split_off_mut(..rows.len()).unwrap_or_default();
        shares.push(ThreadRows { rows, products, y });
    }
    let partial_sums = host::run(shares.into_iter(), |share| match &matrix.pattern {
        Some(pattern) => sparse_share(matrix, pattern, x, share),
        None => dense_share(matrix, x, share),
    });

    let mut partial_sums = partial_sums.into_iter();
    let mut sums = partial_sums.next().unwrap_or_else(|| vec![ExactSum::default(); matrix.columns()]);
    for more in partial_sums {
        ExactSum::merge_all(&mut sums, more);
    }
    (products, sums)
}

/// Σ y, for a column of ones.
pub(super) fn total(y: &[f64]) -> ExactSum {
    /// Entries that are summed at a time.
    const RUN: usize = 512;
    let ones = [1.0; RUN];
    let no_tails = [0.0; RUN];
    vectorized(
        #[inline(always)]
        || {
            let mut sum = ExactSum::default();
            for run in y.chunks(RUN) {
                sum = sum.merge(dot(run, HeadsAndTails { heads: &ones, tails: &no_tails }));
            }
            sum
        },
    )
}
