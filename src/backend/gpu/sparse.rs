//! A sparse tile as shaders/sparse.wgsl reads it, with its work balanced.

use crate::matrix::Compressed;

/// Entries that one thread takes from a row before the row is cut.
const THREAD_ENTRIES: usize = 64;
/// The widest team: one subgroup on most hardware.
const WIDEST_TEAM: usize = 32;

/// One dispatch of a product. The first multiplies; any others add up the pieces of rows that were cut.
#[derive(Clone, Copy, Debug)]
pub(super) struct Stage {
    pub rows: usize,
    pub team: usize,
    pub offsets_at: usize,
    pub entries_at: usize,
}

/// An upper bound on the words that a row adds to its tile, which holds both K and Kᵀ.
pub(super) fn row_words(entries: usize) -> usize {
    5 * entries + 4
}

/// Appends a matrix to `words`, and returns the stages that multiply by it.
pub(super) fn encode(matrix: Compressed<f32>, words: &mut Vec<u32>) -> Vec<Stage> {
    // Word 0 is never an entry, since `entries_at` = 0 means that there are none.
    words.push(0);
    let (mut entries_at, mut offsets, mut stages) = (words.len(), matrix.offsets, Vec::new());
    words.extend(
        matrix.indices.iter().zip(&matrix.values).flat_map(|(&index, value)| [index, value.to_bits()]),
    );
    loop {
        let (rows, total) = (offsets.len() - 1, offsets[offsets.len() - 1]);
        let team = (total / (4 * rows)).next_power_of_two().min(WIDEST_TEAM);
        let offsets_at = words.len();
        let mut pieces = vec![0];
        for ends in offsets.windows(2) {
            words.extend(
                (ends[0]..ends[1].max(ends[0] + 1)).step_by(team * THREAD_ENTRIES).map(|start| start as u32),
            );
            pieces.push(words.len() - offsets_at);
        }
        words.push(total as u32);
        stages.push(Stage { rows: pieces[rows], team, offsets_at, entries_at });
        if pieces[rows] == rows {
            return stages;
        }
        (entries_at, offsets) = (0, pieces);
    }
}
