//! Products with a matrix whose sums carry their own rounding errors along, and so are as accurate as if they had
//! been formed in twice the precision (Ogita, Rump and Oishi 2005, "Accurate sum and dot product").
//!
//! The dense kernels halve the arithmetic by finding Σ |a·u| first. A sum that starts at three times that stays within
//! a factor of 2 of itself, so each step's change is an exact difference, and one fused multiply-add gives its error.

use std::ops::Range;

use super::store::{Index, Real, with_floats, with_integers};
use super::{Double, Matrix, Pattern};
use crate::host::{self, prefetch, ranges, vectorized};

/// Independent sums along a line: one vector register.
const WAYS: usize = 8;
/// Lines that are added up before their sum joins the total.
const BUNDLE: usize = 8;
/// Entries in a block of rows, which stays in the cache from its first product to its second.
const BLOCK_ENTRIES: usize = 1 << 14;
/// Rows in a block at least, where columns are stored and each gives only that long a run.
const COLUMN_RUN: usize = 1024;
/// Entries are fetched this far ahead.
const AHEAD: usize = 512;

/// Σ a·u along a row or a column.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ExactSum {
    /// With the heads of u.
    pub value: Double,
    /// With the tails of u.
    pub of_tails: f64,
    /// Σ |a·u|
    pub size: f64,
}

impl ExactSum {
    /// A bound on the error in a sum of so many terms, as a share of its size.
    pub fn relative_error(terms: usize) -> f64 {
        ((terms + 2) as f64 * f64::EPSILON).powi(2) / 2.0
    }

    /// A bound on the error in this sum, if it has so many terms.
    pub fn error(&self, terms: usize) -> f64 {
        Self::relative_error(terms) * self.size
    }

    /// Adds a term, and leaves the value's two parts overlapping until [`merge`](Self::merge).
    #[inline(always)]
    fn add(&mut self, a: f64, head: f64, tail: f64) {
        let product = Double::product(a, head);
        let sum = Double::sum(self.value.head, product.head);
        self.value = Double { head: sum.head, tail: self.value.tail + (sum.tail + product.tail) };
        self.of_tails = a.mul_add(tail, self.of_tails);
        self.size += product.head.abs();
    }

    #[inline(always)]
    pub fn merge(self, other: ExactSum) -> ExactSum {
        let sum = Double::sum(self.value.head, other.value.head);
        ExactSum {
            value: Double::sum(sum.head, sum.tail + (self.value.tail + other.value.tail)),
            of_tails: self.of_tails + other.of_tails,
            size: self.size + other.size,
        }
    }

    pub fn merge_all(sums: &mut [ExactSum], more: Vec<ExactSum>) {
        sums.iter_mut().zip(more).for_each(|(sum, more)| *sum = sum.merge(more));
    }

    #[inline(always)]
    pub fn term(a: f64, u: Double) -> ExactSum {
        ExactSum { value: Double::product(a, u.head), of_tails: a * u.tail, size: (a * u.head).abs() }
    }
}

/// [`WAYS`] sums side by side, laid out for vector instructions.
#[derive(Clone, Copy, Default)]
struct Abreast([[f64; WAYS]; 4]);

impl Abreast {
    #[inline(always)]
    fn at(&self, k: usize) -> ExactSum {
        let [head, tail, of_tails, size] = &self.0;
        ExactSum { value: Double { head: head[k], tail: tail[k] }, of_tails: of_tails[k], size: size[k] }
    }

    #[inline(always)]
    fn set(&mut self, k: usize, sum: ExactSum) {
        let [head, tail, of_tails, size] = &mut self.0;
        (head[k], tail[k], of_tails[k], size[k]) = (sum.value.head, sum.value.tail, sum.of_tails, sum.size);
    }

    /// Adds sums whose values' two parts may overlap.
    #[inline(always)]
    fn add(&mut self, [head, tail, of_tails, size]: &[[f64; WAYS]; 4]) {
        for k in 0..WAYS {
            let (sum, own) = (Double::sum(self.0[0][k], head[k]), &mut self.0);
            (own[0][k], own[1][k]) = (sum.head, own[1][k] + (sum.tail + tail[k]));
            (own[2][k], own[3][k]) = (own[2][k] + of_tails[k], own[3][k] + size[k]);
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
struct Split<'v> {
    heads: &'v [f64],
    tails: &'v [f64],
}

#[inline(always)]
fn dot<T: Real>(line: &[T], u: Split) -> ExactSum {
    let (whole, rest) = line.as_chunks::<WAYS>();
    let (heads, tails) =
        (u.heads[..line.len()].as_chunks::<WAYS>(), u.tails[..line.len()].as_chunks::<WAYS>());
    let (mut sizes, mut of_tails) = ([0.0; WAYS], [0.0; WAYS]);
    for ((a, heads), tails) in whole.iter().zip(heads.0).zip(tails.0) {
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
        (sum.size, sum.of_tails) = (total(sizes), total(of_tails));
        let (offset, mut errors) = (3.0 * sum.size, [0.0; WAYS]);
        let mut sums = [offset; WAYS];
        for (a, heads) in whole.iter().zip(heads.0) {
            for k in 0..WAYS {
                add_offset(&mut sums[k], &mut errors[k], a[k].widen(), heads[k]);
            }
        }
        // These are all multiples of one unit in the last place, so they add up exactly.
        sums.iter_mut().for_each(|sum| *sum -= offset);
        sum.value = Double { head: total(sums), tail: total(errors) };
    }
    for ((a, &head), &tail) in rest.iter().zip(heads.1).zip(tails.1) {
        sum.add(a.widen(), head, tail);
    }
    sum.merge(ExactSum::default())
}

/// Each line's product with u, over some positions. Where u is mostly zeros only its `support` is read.
fn line_products(
    matrix: &Matrix,
    (lines, positions): (Range<usize>, Range<usize>),
    (u, support): (Split, Option<&[usize]>),
    out: &mut [ExactSum],
) {
    let mut gathered = vec![0.0; support.map_or(0, <[usize]>::len)];
    with_floats!(&matrix.values.0, values => vectorized(#[inline(always)] || {
        for (line, out) in lines.zip(out) {
            let entries = &values[line * matrix.width..][positions.clone()];
            let sum = match support {
                None => dot(entries, u),
                Some(support) => {
                    gathered.iter_mut().zip(support).for_each(|(entry, &p)| *entry = entries[p].widen());
                    dot(&gathered, u)
                }
            };
            *out = out.merge(sum);
        }
    }));
}

/// Adds each line times its entry of u to the sums over some positions. A line times 0 is not read.
fn add_lines(
    matrix: &Matrix,
    (lines, positions): (Range<usize>, Range<usize>),
    u: Split,
    out: &mut [Abreast],
) {
    let used: Vec<usize> = (0..lines.len()).filter(|&l| u.heads[l] != 0.0).collect();
    with_floats!(&matrix.values.0, values => vectorized(#[inline(always)] || {
        for bundle in used.chunks(BUNDLE) {
            // A short bundle is filled up with its first line, times 0.
            let line = |r: usize| &values[(lines.start + bundle.get(r).unwrap_or(&bundle[0])) * matrix.width..][positions.clone()];
            let factor = |part: &[f64], r: usize| bundle.get(r).map_or(0.0, |&l| part[l]);
            let runs: [_; BUNDLE] = std::array::from_fn(|r| (line(r), factor(u.heads, r), factor(u.tails, r)));
            let (whole, has_tails) = (positions.len() / WAYS, runs.iter().any(|run| run.2 != 0.0));
            let chunks = runs.map(|run| &run.0.as_chunks::<WAYS>().0[..whole]);
            for (at, out) in out[..whole].iter_mut().enumerate() {
                let [mut sums, mut errors, mut of_tails, mut sizes] = [[0.0; WAYS]; 4];
                for r in 0..BUNDLE {
                    for k in 0..WAYS {
                        sizes[k] = chunks[r][at][k].widen().abs().mul_add(runs[r].1.abs(), sizes[k]);
                    }
                }
                if has_tails {
                    for r in 0..BUNDLE {
                        for k in 0..WAYS {
                            of_tails[k] = chunks[r][at][k].widen().mul_add(runs[r].2, of_tails[k]);
                        }
                    }
                }
                for k in 0..WAYS {
                    sums[k] = 3.0 * sizes[k];
                }
                for r in 0..BUNDLE {
                    for k in 0..WAYS {
                        add_offset(&mut sums[k], &mut errors[k], chunks[r][at][k].widen(), runs[r].1);
                    }
                }
                for k in 0..WAYS {
                    sums[k] -= 3.0 * sizes[k];
                }
                out.add(&[sums, errors, of_tails, sizes]);
            }
            for k in 0..positions.len() % WAYS {
                let mut sum = out[whole].at(k);
                for (entries, head, tail) in runs {
                    sum.add(entries[whole * WAYS + k].widen(), head, tail);
                }
                out[whole].set(k, sum);
            }
        }
    }));
}

fn merge_into(sums: &mut [ExactSum], abreast: &[Abreast]) {
    sums.iter_mut().enumerate().for_each(|(k, sum)| *sum = sum.merge(abreast[k / WAYS].at(k % WAYS)));
}

/// Is given a block's first row and its products with x, which it may change, and sets the block's entries of y.
pub(crate) type Respond<'r> = &'r (dyn Fn(usize, &mut [ExactSum], &mut [f64]) + Sync);

/// One thread's rows, with their products (if there is an x) and their entries of y.
struct Share<'s> {
    rows: Range<usize>,
    products: &'s mut [ExactSum],
    y: &'s mut [f64],
}

fn dense_share(matrix: &Matrix, x: Option<(Split, Respond)>, share: Share) -> Vec<ExactSum> {
    let n = matrix.columns();
    let nonzeros = x.map_or(Vec::new(), |(x, _)| (0..n).filter(|&j| x.heads[j] != 0.0).collect());
    let few = x
        .filter(|_| 4 * nonzeros.len() < n)
        .map(|(x, _)| [x.heads, x.tails].map(|part| nonzeros.iter().map(|&j| part[j]).collect::<Vec<f64>>()));
    let step = (BLOCK_ENTRIES / n).max(if matrix.by_rows { 1 } else { COLUMN_RUN }).next_multiple_of(BUNDLE);
    let (mut sums, no_tails) = (vec![ExactSum::default(); n], vec![0.0; step.min(share.rows.len())]);
    let mut abreast =
        vec![Abreast::default(); if matrix.by_rows { n } else { no_tails.len() }.div_ceil(WAYS)];
    for block in ranges(share.rows.len(), step) {
        let rows = share.rows.start + block.start..share.rows.start + block.end;
        let (patch, y) = (matrix.orient((rows.clone(), 0..n)), &mut share.y[block.clone()]);
        if let Some((x, respond)) = x {
            let products = &mut share.products[block];
            if !matrix.by_rows {
                abreast.fill(Abreast::default());
                add_lines(matrix, patch.clone(), x, &mut abreast);
                merge_into(products, &abreast);
            } else if let Some([heads, tails]) = &few {
                line_products(matrix, patch.clone(), (Split { heads, tails }, Some(&nonzeros)), products);
            } else {
                line_products(matrix, patch.clone(), (x, None), products);
            }
            respond(rows.start, products, y);
        }
        if matrix.by_rows {
            add_lines(matrix, patch, Split { heads: y, tails: &no_tails }, &mut abreast);
        } else if y.iter().any(|&y| y != 0.0) {
            line_products(matrix, patch, (Split { heads: y, tails: &no_tails }, None), &mut sums);
        }
    }
    if matrix.by_rows {
        merge_into(&mut sums, &abreast);
    }
    sums
}

/// Each line's product with u, whose tails may be left empty.
fn sparse_products(matrix: &Matrix, pattern: &Pattern, first: usize, u: Split, out: &mut [ExactSum]) {
    with_integers!(&pattern.positions, positions => with_floats!(&matrix.values.0, values => {
        vectorized(#[inline(always)] || for (l, out) in out.iter_mut().enumerate() {
            let (span, mut sum) = (pattern.span(first + l), ExactSum::default());
            for (p, a) in positions[span.clone()].iter().zip(&values[span]) {
                sum.add(a.widen(), u.heads[p.index()], *u.tails.get(p.index()).unwrap_or(&0.0));
            }
            *out = sum.merge(ExactSum::default());
        })
    }));
}

/// Adds each line times its entry of u, whose tails may be left empty.
fn add_sparse_lines(matrix: &Matrix, pattern: &Pattern, first: usize, u: Split, out: &mut [ExactSum]) {
    with_integers!(&pattern.positions, positions => with_floats!(&matrix.values.0, values => {
        vectorized(#[inline(always)] || for (l, &head) in u.heads.iter().enumerate() {
            let span = if head == 0.0 { 0..0 } else { pattern.span(first + l) };
            let tail = *u.tails.get(l).unwrap_or(&0.0);
            for (p, a) in positions[span.clone()].iter().zip(&values[span]) {
                out[p.index()].add(a.widen(), head, tail);
            }
        })
    }));
    out.iter_mut().for_each(|sum| *sum = sum.merge(ExactSum::default()));
}

fn sparse_share(
    matrix: &Matrix,
    pattern: &Pattern,
    x: Option<(Split, Respond)>,
    share: Share,
) -> Vec<ExactSum> {
    let (mut sums, first) = (vec![ExactSum::default(); matrix.columns()], share.rows.start);
    if let Some((x, respond)) = x {
        let multiply = if matrix.by_rows { sparse_products } else { add_sparse_lines };
        multiply(matrix, pattern, first, x, share.products);
        respond(first, share.products, share.y);
    }
    let y = Split { heads: share.y, tails: &[] };
    if matrix.by_rows {
        add_sparse_lines(matrix, pattern, first, y, &mut sums);
    } else {
        let mut rest = &mut sums[..];
        let tasks = pattern.shares().into_iter();
        let tasks = tasks.map(|lines| (lines.start, rest.split_off_mut(..lines.len()).unwrap_or_default()));
        host::run(tasks, |(first, out)| sparse_products(matrix, pattern, first, y, out));
    }
    sums
}

/// Returns Ax, if there is an x, and Aᵀy. With an x, y is set block by block from the products.
pub(super) fn products(
    matrix: &Matrix,
    x: Option<(&[Double], Respond)>,
    mut y: &mut [f64],
) -> (Vec<ExactSum>, Vec<ExactSum>) {
    let (heads, tails): (Vec<f64>, Vec<f64>) = x.iter().flat_map(|x| x.0).map(|x| (x.head, x.tail)).unzip();
    let (m, x) = (matrix.rows(), x.map(|(_, respond)| (Split { heads: &heads, tails: &tails }, respond)));
    let mut products = Vec::with_capacity(x.map_or(0, |_| m));
    host::prefer_huge_pages(&mut products);
    products.resize(x.map_or(0, |_| m), ExactSum::default());
    let shares = match &matrix.pattern {
        None => ranges(m, host::pass_len(m, 2 * matrix.entries())).collect(),
        Some(pattern) if matrix.by_rows => pattern.shares(),
        Some(_) => ranges(m, m).collect(),
    };
    let mut rest = &mut products[..];
    let shares = shares.into_iter().map(|rows| Share {
        products: rest.split_off_mut(..rows.len()).unwrap_or_default(),
        y: y.split_off_mut(..rows.len()).unwrap_or_default(),
        rows,
    });
    let sums = host::run(shares, |share| match &matrix.pattern {
        Some(pattern) => sparse_share(matrix, pattern, x, share),
        None => dense_share(matrix, x, share),
    });
    let join = |mut total: Vec<ExactSum>, share: Vec<ExactSum>| {
        ExactSum::merge_all(&mut total, share);
        total
    };
    let sums = sums.into_iter().reduce(join).unwrap_or_else(|| vec![ExactSum::default(); matrix.columns()]);
    (products, sums)
}

/// Σ y, for a column of ones.
pub(super) fn total(y: &[f64]) -> ExactSum {
    let (ones, no_tails) = ([1.0; 512], [0.0; 512]);
    vectorized(
        #[inline(always)]
        || {
            let mut sum = ExactSum::default();
            for run in y.chunks(ones.len()) {
                sum = sum.merge(dot(run, Split { heads: &ones, tails: &no_tails }));
            }
            sum
        },
    )
}
