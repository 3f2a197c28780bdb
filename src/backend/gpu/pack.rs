//! Fills mapped memory on all threads: with a dense matrix in f32, or with bytes as they are.

use std::ops::Range;

use wgpu::WriteOnly;

use super::partition::width;
use crate::host::{self, ranges};
use crate::matrix::Scaled;

pub(super) fn row_bytes(columns: &Range<usize>) -> usize {
    16 * width(columns)
}

/// Cuts a range into ranges of at most `step`.
pub(super) fn within(whole: Range<usize>, step: usize) -> impl Iterator<Item = Range<usize>> {
    ranges(whole.len(), step).map(move |part| whole.start + part.start..whole.start + part.end)
}

/// Cuts some lines of `len` entries among the threads, each of which appends its own to its part of `out`.
///
/// Mapped memory may be write-combining, where only whole cache lines in order are quick. So each thread packs in its own
/// cache, and copies from there.
fn share_out(
    lines: Range<usize>,
    len: usize,
    mut out: WriteOnly<[u8]>,
    pack: impl Fn(Range<usize>, &mut dyn FnMut(&[f32])) + Sync,
) {
    let mut shares = Vec::new();
    for share in within(lines.clone(), host::task_len(lines.len(), lines.len() * len)) {
        let own = out.split_off(..4 * len * share.len()).expect("room for every line");
        shares.push((share, own));
    }
    host::run(shares.into_iter(), |(share, mut out)| {
        pack(share, &mut |packed| {
            out.split_off(..size_of_val(packed))
                .expect("room for the share")
                .copy_from_slice(bytemuck::cast_slice(packed));
        });
    });
}

/// Writes a rectangle row by row, each padded with zeros to whole vec4s.
pub(super) fn pack(source: &Scaled, rows: Range<usize>, columns: &Range<usize>, out: WriteOnly<[u8]>) {
    let stride = 4 * width(columns);
    share_out(rows, stride, out, |rows, append| source.for_each_band(rows, columns.clone(), stride, append));
}

/// Writes a rectangle of a matrix that lies by columns, as it lies. The device then turns it.
pub(super) fn pack_columns(
    source: &Scaled,
    rows: Range<usize>,
    columns: &Range<usize>,
    out: WriteOnly<[u8]>,
) {
    share_out(columns.clone(), rows.len(), out, |columns, append| {
        source.for_each_column(rows.clone(), columns, append)
    });
}

/// Copies runs of one length, one after another.
pub(super) fn copy_runs(runs: &[&[u8]], mut out: WriteOnly<[u8]>) {
    let len = runs[0].len();
    let mut shares = Vec::new();
    for share in runs.chunks(host::task_len(runs.len(), runs.len() * len / 4)) {
        shares.push((share, out.split_off(..len * share.len()).expect("room for every run")));
    }
    host::run(shares.into_iter(), |(share, mut out)| {
        for run in share {
            out.split_off(..len).expect("room for the run").copy_from_slice(run);
        }
    });
}

pub(super) fn copy(bytes: &[u8], mut out: WriteOnly<[u8]>) {
    // Each thread gets whole cache lines.
    let share_len = host::task_len(bytes.len(), bytes.len() / 4).next_multiple_of(64);
    let mut shares = Vec::new();
    for share in bytes.chunks(share_len) {
        let own = out.split_off(..share.len()).expect("room for every byte");
        shares.push((share, own));
    }
    host::run(shares.into_iter(), |(share, mut out)| out.copy_from_slice(share));
}
