//! Packs a dense matrix to f32, on all threads, into mapped memory.

use std::ops::Range;

use wgpu::WriteOnly;

use super::plan::width;
use super::ring::CHUNK;
use crate::host::{self, ranges};
use crate::matrix::Scaled;

pub(super) fn row_bytes(columns: &Range<usize>) -> usize {
    16 * width(columns)
}

/// Cuts some rows into those that are sent at a time.
pub(super) fn chunks(
    rows: Range<usize>,
    columns: &Range<usize>,
) -> impl Iterator<Item = Range<usize>> + use<> {
    within(rows, CHUNK / row_bytes(columns))
}

/// Cuts a range into ranges of at most `step`.
pub(super) fn within(whole: Range<usize>, step: usize) -> impl Iterator<Item = Range<usize>> {
    ranges(whole.len(), step).map(move |part| whole.start + part.start..whole.start + part.end)
}

/// Writes a rectangle row by row, each padded with zeros to whole vec4s.
///
/// Mapped memory may be write-combining, where only whole lines in order are quick. So each thread packs a band in its
/// own cache, and copies that.
pub(super) fn pack(source: &Scaled, rows: Range<usize>, columns: &Range<usize>, mut out: WriteOnly<[u8]>) {
    let stride = 4 * width(columns);
    let shares = within(rows.clone(), host::task_len(rows.len(), rows.len() * stride)).map(|share| {
        let out = out.split_off(..4 * stride * share.len()).expect("room for every row");
        (share, out)
    });
    host::run(shares, |(share, mut out)| {
        source.for_each_band(share, columns.clone(), stride, |band| {
            out.split_off(..size_of_val(band))
                .expect("room for the share")
                .copy_from_slice(bytemuck::cast_slice(band));
        });
    });
}
