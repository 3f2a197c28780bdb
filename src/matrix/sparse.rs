//! Validation of a sparse matrix, and passes over it in f64.

use std::ops::Range;

use nalgebra_sparse::pattern::SparsityPattern;

use super::compressed::sum_over;
use super::dense::zeros_for;
use super::store::{Index, Real, with_floats, with_integers};
use super::vector::add_scaled;
use super::{Compressed, Indices, Matrix, Moments, Pattern, Pick, Values};
use crate::error::{Error, Result, require_length};
use crate::host;

/// Lines with fewer entries than this, on average, do not repay several partial sums.
const LONG_LINE: usize = 8;

/// Evaluates the body with the positions and values bound as slices of their stored types.
macro_rules! with_entries {
    ($matrix:expr, $pattern:expr, $positions:ident, $values:ident => $body:expr) => {
        with_integers!(&$pattern.positions, $positions => with_floats!(&$matrix.values.0, $values => $body))
    };
}

impl Pattern<'_> {
    #[inline(always)]
    pub(super) fn span(&self, line: usize) -> Range<usize> {
        self.offsets.at(line)..self.offsets.at(line + 1)
    }

    /// Ranges of lines that hold about as many entries each, one range a thread.
    pub(super) fn shares(&self) -> Vec<Range<usize>> {
        host::balanced(self.offsets.len() - 1, |line| self.offsets.at(line) + line)
    }
}

/// Indices are kept in 32 bits, and every row and column costs some memory even if it is empty.
pub(super) fn require_size(rows: usize, columns: usize) -> Result<()> {
    host::require_memory("a sparse matrix of this size", 16.0 * (rows as f64 + columns as f64))?;
    if rows.max(columns) >= u32::MAX as usize {
        return Err(Error::Sparse(format!("{rows} x {columns} has a side beyond {}", u32::MAX - 1)));
    }
    Ok(())
}

pub(super) fn from_nalgebra<'a>(pattern: &'a SparsityPattern, values: Values<'a>) -> Matrix<'a> {
    let lines = pattern.major_dim();
    let width = pattern.minor_dim();
    let offsets = Indices::from(pattern.major_offsets()).0;
    let positions = Indices::from(pattern.minor_indices()).0;
    Matrix { lines, width, by_rows: true, values, pattern: Some(Pattern { offsets, positions }) }
}

/// Whether a line's positions strictly increase, and stay below `width`.
#[inline]
fn is_in_order<I: Index + PartialOrd>(positions: &[I], width: usize) -> bool {
    // With no early exit, this compiles to vector instructions.
    let neighbours = positions.iter().zip(positions.iter().skip(1));
    let is_rising = neighbours.fold(true, |all, (a, b)| all & (a < b));
    is_rising && positions.last().is_none_or(|last| last.index() < width)
}

/// Checks the caller's arrays, and sorts a copy if some line is out of order.
pub(super) fn checked<'a>(
    lines: usize,
    width: usize,
    by_rows: bool,
    pattern: Pattern<'a>,
    values: Values<'a>,
) -> Result<Matrix<'a>> {
    require_size(lines, width)?;
    let line_name = if by_rows { "row" } else { "column" };
    let position_name = if by_rows { "column" } else { "row" };
    let entries = values.len();
    require_length(
        "number of sparse offsets (one more than there are lines)",
        lines + 1,
        pattern.offsets.len(),
    )?;
    require_length("number of sparse indices (one for each value)", entries, pattern.positions.len())?;
    if pattern.offsets.at(0) != 0 || pattern.offsets.at(lines) != entries {
        return Err(Error::Sparse(format!(
            "the offsets must run from 0 to the number of entries, {entries}"
        )));
    }
    if let Some(line) = (0..lines).find(|&line| pattern.offsets.at(line) > pattern.offsets.at(line + 1)) {
        return Err(Error::Sparse(format!("the offsets decrease after {line_name} {line}")));
    }
    let sorted = host::run(pattern.shares().into_iter(), |mut share| {
        with_integers!(&pattern.positions, positions => {
            share.all(|line| is_in_order(&positions[pattern.span(line)], width))
        })
    });
    let matrix = Matrix { lines, width, by_rows: true, values, pattern: Some(pattern) };
    if sorted.contains(&false) {
        let mut stray = None;
        matrix.for_each(|line, position, _| {
            if position >= width && stray.is_none() {
                stray = Some(line);
            }
        });
        if let Some(line) = stray {
            let cause = format!("{line_name} {line} has a {position_name} index outside 0..{width}");
            return Err(Error::Sparse(cause));
        }
        let copy = Compressed::scatter(lines, width, |put| matrix.for_each(put)).canonical().into_matrix();
        return Ok(Matrix { by_rows, ..copy });
    }
    Ok(Matrix { by_rows, ..matrix })
}

/// Visits the entries of the picked lines as (number of the pick, position, value).
#[inline]
pub(super) fn for_each(
    matrix: &Matrix,
    pattern: &Pattern,
    lines: &Pick,
    visit: &mut impl FnMut(usize, usize, f64),
) {
    with_entries!(matrix, pattern, positions, values => for l in 0..lines.len() {
        let span = pattern.span(lines.at(l));
        for (p, a) in positions[span.clone()].iter().zip(&values[span]) {
            visit(l, p.index(), a.widen());
        }
    });
}

/// In one pass: each line's product with `along`, and the sum of the lines weighted by `across`.
pub(super) fn products(
    matrix: &Matrix,
    pattern: &Pattern,
    along: Option<&[f64]>,
    across: Option<&[f64]>,
) -> (Vec<f64>, Vec<f64>) {
    let mut shares = pattern.shares();
    // Each thread has a sum of its own, which a few lines do not repay.
    if shares.len() > 1
        && along.is_none()
        && let Some(c) = across
    {
        let used_lines = (0..matrix.lines).filter(|&line| c[line] != 0.0);
        let used_entries: usize = used_lines.map(|line| pattern.span(line).len()).sum();
        if used_entries < 2 * matrix.width {
            shares = std::iter::once(0..matrix.lines).collect();
        }
    }
    let are_short = matrix.entries() < LONG_LINE * matrix.lines;
    let shares = host::run(shares.into_iter(), |lines| {
        let mut dots = zeros_for(along, lines.len());
        let mut sum = zeros_for(across, matrix.width);
        with_integers!(&pattern.offsets, offsets => with_entries!(matrix, pattern, positions, values => {
            let stored = Lines { offsets: &offsets[lines.start..=lines.end], positions, values };
            if let Some(along) = along {
                stored.multiply(along, are_short, &mut dots);
            }
            if let Some(across) = across {
                stored.add_weighted(&across[lines], &mut sum);
            }
        }));
        (dots, sum)
    });
    let mut shares = shares.into_iter();
    let (mut dots, mut sum) = shares.next().unwrap_or_default();
    for (own_dots, own_sum) in shares {
        dots.extend(own_dots);
        add_scaled(&mut sum, 1.0, &own_sum);
    }
    (dots, sum)
}

/// Some consecutive lines, in the types that they are stored in. The positions and values are the whole matrix's.
struct Lines<'l, O, I, T> {
    offsets: &'l [O],
    positions: &'l [I],
    values: &'l [T],
}

impl<O: Index, I: Index, T: Real> Lines<'_, O, I, T> {
    #[inline(always)]
    fn spans(&self) -> impl Iterator<Item = Range<usize>> {
        self.offsets.windows(2).map(|ends| ends[0].index()..ends[1].index())
    }

    /// Sets each line's product with u.
    #[inline(always)]
    fn multiply(&self, u: &[f64], are_short: bool, dots: &mut [f64]) {
        let Lines { positions, values, .. } = *self;
        if are_short {
            for (dot, span) in dots.iter_mut().zip(self.spans()) {
                *dot = span.map(|k| values[k].widen() * u[positions[k].index()]).sum();
            }
        } else {
            for (dot, span) in dots.iter_mut().zip(self.spans()) {
                *dot = sum_over(&positions[span.clone()], &values[span], |p, a| a.widen() * u[p.index()]);
            }
        }
    }

    /// Adds each line, times its weight, to `sum`.
    #[inline(always)]
    fn add_weighted(&self, weights: &[f64], sum: &mut [f64]) {
        for (span, &weight) in self.spans().zip(weights) {
            if weight == 0.0 {
                continue;
            }
            for (p, a) in self.positions[span.clone()].iter().zip(&self.values[span]) {
                sum[p.index()] += weight * a.widen();
            }
        }
    }
}

/// The moments of some entries of weight 1, in sums that do not wait for one another.
#[inline(always)]
fn plain_moments<T: Real>(values: &[T]) -> [f64; 3] {
    let (chunks, rest) = values.as_chunks::<4>();
    let mut sums = [[0.0; 4]; 3];
    let mut add = |entries: &[T]| {
        for (p, a) in entries.iter().enumerate() {
            for (sums, term) in sums.iter_mut().zip(Moments::of(a.widen(), 1.0)) {
                sums[p] += term;
            }
        }
    };
    for chunk in chunks {
        add(chunk);
    }
    add(rest);
    sums.map(|sums| sums.iter().sum())
}

/// The weighted moments of each column about zero.
pub(super) fn moments(matrix: &Matrix, pattern: &Pattern, weights: Option<&[f64]>) -> Moments {
    let weight = |row: usize| weights.map_or(1.0, |weights| weights[row]);
    let shares = host::run(pattern.shares().into_iter(), |lines| {
        let mut share = Moments::zeros(matrix.columns());
        with_entries!(matrix, pattern, positions, values => for line in lines {
            let span = pattern.span(line);
            let entries = positions[span.clone()].iter().zip(&values[span.clone()]);
            if matrix.by_rows {
                for (p, a) in entries {
                    share.add(p.index(), Moments::of(a.widen(), weight(line)));
                }
            } else if weights.is_none() {
                share.add(line, plain_moments(&values[span]));
            } else {
                let terms = entries.map(|(p, a)| Moments::of(a.widen(), weight(p.index())));
                let total = terms.fold([0.0; 3], |sum, term| std::array::from_fn(|k| sum[k] + term[k]));
                share.add(line, total);
            }
        });
        share
    });
    Moments::total(matrix.columns(), shares.into_iter())
}

/// A copy of the picked lines and positions, line by line. Picked positions must increase.
pub(super) fn select<U: Real>(
    matrix: &Matrix,
    pattern: &Pattern,
    lines: &Pick,
    picked: &Pick,
    scale: impl Fn(usize, usize) -> f64,
) -> Compressed<U> {
    const LEFT_OUT: u32 = u32::MAX;
    let mut renumbered = Vec::new();
    if let Pick::List(list) = picked {
        renumbered = vec![LEFT_OUT; matrix.width];
        for (new, &old) in list.iter().enumerate() {
            renumbered[old] = new as u32;
        }
    }
    let mut copy = Compressed::new(picked.len());
    if picked.len() == matrix.width {
        copy.reserve(lines.len(), (0..lines.len()).map(|l| pattern.span(lines.at(l)).len()).sum());
    }
    with_entries!(matrix, pattern, positions, values => for l in 0..lines.len() {
        let line = lines.at(l);
        let span = pattern.span(line);
        let positions = &positions[span.clone()];
        let values = &values[span];
        let scaled = |p: usize, a: f64| a * scale(line, p);
        match picked {
            Pick::Range(range) => {
                let place_of = |cut: usize| positions.partition_point(|p| p.index() < cut);
                let kept = if range.len() == matrix.width {
                    0..positions.len()
                } else {
                    place_of(range.start)..place_of(range.end)
                };
                copy.indices.extend(positions[kept.clone()].iter().map(|p| (p.index() - range.start) as u32));
                let entries = positions[kept.clone()].iter().zip(&values[kept]);
                copy.values.extend(entries.map(|(p, a)| U::narrow(scaled(p.index(), a.widen()))));
            }
            Pick::List(_) => {
                for (p, a) in positions.iter().zip(values) {
                    let new = renumbered[p.index()];
                    if new != LEFT_OUT {
                        copy.push(new as usize, scaled(p.index(), a.widen()));
                    }
                }
            }
        }
        copy.end_line();
    });
    copy
}
