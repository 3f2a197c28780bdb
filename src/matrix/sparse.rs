//! Validation of a sparse matrix, and passes over it in f64.

use std::ops::Range;

use nalgebra_sparse::pattern::SparsityPattern;

use super::compressed::sum_over;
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
    let (lines, width) = (pattern.major_dim(), pattern.minor_dim());
    let (offsets, positions) =
        (Indices::from(pattern.major_offsets()).0, Indices::from(pattern.minor_indices()).0);
    Matrix { lines, width, by_rows: true, values, pattern: Some(Pattern { offsets, positions }) }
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
    let (line_name, position_name) = if by_rows { ("row", "column") } else { ("column", "row") };
    let entries = values.len();
    require_length(
        "number of sparse offsets (one more than there are lines)",
        lines + 1,
        pattern.offsets.len(),
    )?;
    require_length("number of sparse indices (one for each value)", entries, pattern.positions.len())?;
    if (pattern.offsets.at(0), pattern.offsets.at(lines)) != (0, entries) {
        return Err(Error::Sparse(format!(
            "the offsets must run from 0 to the number of entries, {entries}"
        )));
    }
    if let Some(line) = (0..lines).find(|&line| pattern.offsets.at(line) > pattern.offsets.at(line + 1)) {
        return Err(Error::Sparse(format!("the offsets decrease after {line_name} {line}")));
    }
    let sorted = host::run(pattern.shares().into_iter(), |mut share| {
        with_integers!(&pattern.positions, positions => share.all(|line| {
            let positions = &positions[pattern.span(line)];
            let rising = positions.iter().zip(positions.iter().skip(1)).fold(true, |all, (a, b)| all & (a < b));
            rising && positions.last().is_none_or(|last| last.index() < width)
        }))
    });
    let matrix = Matrix { lines, width, by_rows: true, values, pattern: Some(pattern) };
    if sorted.contains(&false) {
        let mut stray = None;
        matrix.for_each(|line, position, _| stray = stray.or((position >= width).then_some(line)));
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
        positions[span.clone()].iter().zip(&values[span]).for_each(|(p, a)| visit(l, p.index(), a.widen()));
    });
}

/// In one pass: each line's product with `along`, and the sum of the lines weighted by `across`.
pub(super) fn products(
    matrix: &Matrix,
    pattern: &Pattern,
    along: Option<&[f64]>,
    across: Option<&[f64]>,
) -> (Vec<f64>, Vec<f64>) {
    let short = matrix.entries() < LONG_LINE * matrix.lines;
    // Each thread has a sum of its own, which a few lines do not repay.
    let work = |c: &[f64]| {
        (0..matrix.lines).filter(|&line| c[line] != 0.0).map(|line| pattern.span(line).len()).sum::<usize>()
    };
    let shares = pattern.shares();
    let few = shares.len() > 1 && along.is_none() && across.is_some_and(|c| work(c) < 2 * matrix.width);
    let shares = if few { std::iter::once(0..matrix.lines).collect() } else { shares };
    let shares = host::run(shares.into_iter(), |lines| {
        let mut dots = vec![0.0; along.map_or(0, |_| lines.len())];
        let mut sum = vec![0.0; across.map_or(0, |_| matrix.width)];
        with_integers!(&pattern.offsets, offsets => with_entries!(matrix, pattern, positions, values => {
            let spans = || offsets[lines.start..=lines.end].windows(2).map(|ends| ends[0].index()..ends[1].index());
            if let Some(along) = along.filter(|_| short) {
                let term = |k: usize| values[k].widen() * along[positions[k].index()];
                dots.iter_mut().zip(spans()).for_each(|(dot, span)| *dot = span.map(term).sum());
            } else if let Some(along) = along {
                for (dot, span) in dots.iter_mut().zip(spans()) {
                    *dot = sum_over(&positions[span.clone()], &values[span], |p, a| a.widen() * along[p.index()]);
                }
            }
            for (span, &c) in spans().zip(across.map_or(&[][..], |c| &c[lines.clone()])).filter(|(_, c)| **c != 0.0) {
                positions[span.clone()].iter().zip(&values[span]).for_each(|(p, a)| sum[p.index()] += c * a.widen());
            }
        }));
        (dots, sum)
    });
    let join = |(mut dots, mut sum): (Vec<f64>, Vec<f64>), share: (Vec<f64>, Vec<f64>)| {
        dots.extend(share.0);
        add_scaled(&mut sum, 1.0, &share.1);
        (dots, sum)
    };
    shares.into_iter().reduce(join).unwrap_or_default()
}

/// The moments of some entries of weight 1, in sums that do not wait for one another.
#[inline(always)]
fn plain_moments<T: Real>(values: &[T]) -> [f64; 3] {
    let ((chunks, rest), mut sums) = (values.as_chunks::<4>(), [[0.0; 4]; 3]);
    let mut add = |entries: &[T]| {
        for (p, a) in entries.iter().enumerate() {
            sums.iter_mut().zip(Moments::of(a.widen(), 1.0)).for_each(|(sums, term)| sums[p] += term);
        }
    };
    chunks.iter().for_each(|chunk| add(chunk));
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
                entries.for_each(|(p, a)| share.add(p.index(), Moments::of(a.widen(), weight(line))));
            } else if weights.is_none() {
                share.add(line, plain_moments(&values[span]));
            } else {
                let terms = entries.map(|(p, a)| Moments::of(a.widen(), weight(p.index())));
                share.add(line, terms.fold([0.0; 3], |sum, term| std::array::from_fn(|k| sum[k] + term[k])));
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
        list.iter().enumerate().for_each(|(new, &old)| renumbered[old] = new as u32);
    }
    let mut copy = Compressed::new(picked.len());
    if picked.len() == matrix.width {
        copy.reserve(lines.len(), (0..lines.len()).map(|l| pattern.span(lines.at(l)).len()).sum());
    }
    with_entries!(matrix, pattern, positions, values => for line in (0..lines.len()).map(|l| lines.at(l)) {
        let span = pattern.span(line);
        let (positions, values) = (&positions[span.clone()], &values[span]);
        let scaled = |p: usize, a: f64| a * scale(line, p);
        match picked {
            Pick::Range(range) => {
                let [first, end] = if range.len() == matrix.width {
                    [0, positions.len()]
                } else {
                    [range.start, range.end].map(|cut| positions.partition_point(|p| p.index() < cut))
                };
                copy.indices.extend(positions[first..end].iter().map(|p| (p.index() - range.start) as u32));
                let entries = positions[first..end].iter().zip(&values[first..end]);
                copy.values.extend(entries.map(|(p, a)| U::narrow(scaled(p.index(), a.widen()))));
            }
            Pick::List(_) => {
                for (p, a) in positions.iter().map(|p| p.index()).zip(values).filter(|&(p, _)| renumbered[p] != LEFT_OUT) {
                    copy.push(renumbered[p] as usize, scaled(p, a.widen()));
                }
            }
        }
        copy.end_line();
    });
    copy
}
