//! Work on the lines of an array, on all threads.

use crate::host;

/// What a transform costs for each entry, beside the reading of one entry of a matrix.
pub(crate) const ENTRY_WORK: usize = 8;
/// A transposition moves tiles of this side, which stay in the first cache.
const TILE: usize = 16;

/// Gives each thread some whole lines of so many entries, and the number of its first.
pub(crate) fn share_lines<V: Send>(values: &mut [V], len: usize, work: impl Fn(usize, &mut [V]) + Sync) {
    let lines = host::task_len(values.len() / len, ENTRY_WORK * values.len());
    host::run(values.chunks_mut(lines * len).enumerate(), |(task, own)| work(task * lines, own));
}

/// From so many rows to as many columns.
pub(crate) fn transpose<V: Copy + Send + Sync>(from: &[V], rows: usize, to: &mut [V]) {
    let columns = from.len() / rows;
    share_lines(to, rows, |first, own| {
        for (first, strip) in (first..).step_by(TILE).zip(own.chunks_mut(TILE * rows)) {
            for tile in host::ranges(rows, TILE) {
                for (k, column) in strip.chunks_exact_mut(rows).enumerate() {
                    let source = &from[tile.start * columns + first + k..];
                    for (i, entry) in column[tile.clone()].iter_mut().enumerate() {
                        *entry = source[i * columns];
                    }
                }
            }
        }
    });
}
