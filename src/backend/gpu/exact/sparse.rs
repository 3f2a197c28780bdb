//! How a tile of a sparse matrix lies in its buffer: shaders/shared/lines.wgsl.
//!
//! It holds each entry twice, by rows and by columns, so that neither product adds to a total for each entry. A column is cut into
//! segments, so that a long one has many threads.

use std::ops::Range;

use super::super::partition::GROUP;
use crate::host::subranges;
use crate::matrix::{Compressed, Matrix, Operator, Pick};

/// Entries of a row that a thread multiplies, about.
pub(super) const THREAD_ENTRIES: usize = 32;
/// The most entries in a segment: one for each thread of a workgroup.
pub(super) const SEGMENT: usize = GROUP;
/// No thread has more entries of a row than this, however short the other rows are.
const MOST_THREAD_ENTRIES: usize = 4096;

pub(super) struct Lines {
    pub entries: usize,
    /// The column of each segment.
    pub segments: Vec<u32>,
    /// The threads that share a row: a power of 2.
    pub row_team: usize,
    /// Those that share a segment.
    pub segment_team: usize,
}

/// The most bytes that a row of so many entries takes, which it does if each is a segment of its own.
pub(super) fn row_bytes(entries: usize, words: usize) -> usize {
    8 * (words + 2) * entries + 8
}

/// Cuts some rows of a matrix into tiles, each of at most `limit` bytes and `most_rows`. They count from the first of those rows.
pub(super) fn cuts(lengths: &[usize], words: usize, limit: usize, most_rows: usize) -> Vec<Range<usize>> {
    let mut cuts = Vec::new();
    let mut start = 0;
    let mut bytes = 0;
    for (row, &len) in lengths.iter().enumerate() {
        if row > start && (bytes + row_bytes(len, words) > limit || row - start == most_rows) {
            cuts.push(start..row);
            start = row;
            bytes = 0;
        }
        bytes += row_bytes(len, words);
    }
    cuts.push(start..lengths.len());
    cuts
}

/// The words of a tile that has these rows of the matrix, with entries of so many `words`.
pub(super) fn lay_out(matrix: &Matrix, rows: Range<usize>, words: usize) -> (Vec<u32>, Lines) {
    let columns = Pick::all(matrix.columns());
    let by_rows: Compressed<f64> =
        Operator::from(matrix.clone()).compress(&Pick::Range(rows), &columns, |_| 1.0, |_| 1.0, true);
    let by_columns = by_rows.transposed();
    let entries = by_rows.values.len();
    let mut out = Vec::new();
    for &value in by_rows.values.iter().chain(&by_columns.values) {
        if words == 1 {
            out.push((value as f32).to_bits());
        } else {
            out.extend(bytemuck::cast::<f64, [u32; 2]>(value));
        }
    }
    out.extend(&by_rows.indices);
    out.extend(&by_columns.indices);
    out.extend(by_rows.offsets.iter().map(|&offset| offset as u32));
    let mut segments = Vec::new();
    for (column, ends) in by_columns.offsets.windows(2).enumerate() {
        for segment in subranges(ends[0]..ends[1], SEGMENT) {
            out.push((entries + segment.end) as u32);
            segments.push(column as u32);
        }
    }
    out.extend(&segments);

    let longest = by_rows.offsets.windows(2).map(|ends| ends[1] - ends[0]).max().unwrap_or(0);
    let team = |lines: usize| entries.div_ceil(THREAD_ENTRIES * lines.max(1)).next_power_of_two();
    let for_longest = longest.div_ceil(MOST_THREAD_ENTRIES).next_power_of_two();
    let row_team = team(by_rows.rows()).max(for_longest).min(GROUP);
    (out, Lines { entries, row_team, segment_team: team(segments.len()), segments })
}

/// For each column, the least and the largest of its entries and 0.
pub(super) fn ranges(matrix: &Matrix) -> Vec<[f64; 2]> {
    let mut ranges = vec![[0.0f64; 2]; matrix.columns()];
    matrix.for_each(|_, column, entry| {
        let [low, high] = ranges[column];
        ranges[column] = [low.min(entry), high.max(entry)];
    });
    ranges
}

impl Lines {
    /// The fields that every sparse kernel's `Shape` has, for a tile of so many rows; and then its own.
    pub fn shape<'n>(&self, rows: usize, own: &[(&'n str, usize)]) -> Vec<(&'n str, usize)> {
        [&[("rows", rows), ("entries", self.entries), ("segments", self.segments.len())], own].concat()
    }
}
