//! A sparse tile as shaders/shared/bundles.wgsl reads it, with its work balanced.
//!
//! Rows are binned by length, and each bin is dealt into *bundles*, a workgroup each. All rows of a bundle have one
//! size of team and as many entries for each member, and those entries are stored in the order in which they are loaded.

use std::ops::Range;

use super::plan::{GROUP, is_many};
use crate::host::{self, ranges};
use crate::matrix::{Compressed, Scaled};

/// Entries that a thread takes before the row's team doubles. Padding is then less than an eighth.
const THREAD_ENTRIES: usize = 16;
/// With many lanes a row's threads share out the lanes, and each takes this many entries before the row is cut.
const QUAD_ENTRIES: usize = 256;
/// Rows that are binned together: few enough that their results, which are written out of order, meet in the cache.
const WINDOW: usize = 1 << 16;
/// `PART` in the shader.
const PART: u32 = 1 << 31;

/// One dispatch of a product. The first multiplies; any others add up the parts of rows that were cut.
#[derive(Clone, Copy, Debug)]
pub(super) struct Stage {
    pub bundles: usize,
    /// In pairs of words.
    pub bundles_at: usize,
    /// The parts that it leaves for the next stage.
    pub parts: usize,
}

/// An upper bound on the words that a row adds to its tile, which holds both K and Kᵀ.
pub(super) fn row_words(entries: usize) -> usize {
    5 * entries + entries / 4 + 4
}

/// With [`row_words`], an upper bound on a tile: these are for the rows of Kᵀ, and for bundles that are not full.
pub(super) fn fixed_words(columns: usize) -> usize {
    4 * columns + 128
}

/// About the most that all the tiles of a matrix can take.
pub(super) fn most_bytes(matrix: &Scaled) -> usize {
    4 * (row_words(matrix.operator.entries()) + 4 * matrix.rows()) + 8 * fixed_words(matrix.columns())
}

/// How a workgroup's threads share out entries.
#[derive(Clone, Copy)]
struct Seating {
    /// Entries that a workgroup loads side by side.
    seats: usize,
    widest_team: usize,
    deepest: usize,
}

impl Seating {
    fn new(lanes: usize) -> Self {
        if is_many(lanes) {
            Seating { seats: GROUP / (lanes / 4), widest_team: 1, deepest: QUAD_ENTRIES }
        } else {
            Seating { seats: GROUP, widest_team: GROUP, deepest: THREAD_ENTRIES }
        }
    }

    fn longest(self) -> usize {
        self.widest_team * self.deepest
    }

    fn bin(self, length: usize) -> usize {
        let doublings = length.div_ceil(self.deepest).next_power_of_two().ilog2() as usize;
        doublings * (self.deepest + 1) + length.div_ceil(1 << doublings)
    }

    fn team_and_depth(self, bin: usize) -> (usize, usize) {
        (1 << (bin / (self.deepest + 1)), bin % (self.deepest + 1))
    }
}

/// A row, or a part of one.
#[derive(Clone)]
struct Run {
    destination: u32,
    entries: Range<usize>,
}

/// The rows of one workgroup.
struct Bundle<'r> {
    runs: &'r [Run],
    team: usize,
    depth: usize,
}

impl Bundle<'_> {
    fn words(&self) -> usize {
        2 * self.depth * self.runs.len() * self.team
    }
}

/// Appends a matrix to `words`, and returns the stages that multiply by it.
pub(super) fn encode(mut matrix: Compressed<f32>, lanes: usize, words: &mut Vec<u32>) -> Vec<Stage> {
    let (seating, mut stages) = (Seating::new(lanes), Vec::new());
    let mut destinations: Vec<u32> = (0..matrix.rows() as u32).collect();
    while !destinations.is_empty() {
        // The next stage's matrix has a row of ones for each row that is cut.
        let (mut sums, mut cut) = (Compressed::new(0), Vec::new());
        let (mut bundles, mut order) = (Vec::new(), Vec::new());
        for window in ranges(matrix.rows(), WINDOW) {
            let mut bins = vec![Vec::new(); seating.bin(seating.longest()) + 1];
            let mut put = |run: Run| bins[seating.bin(run.entries.len())].push(run);
            for row in window {
                let Range { start, end } = matrix.offsets[row]..matrix.offsets[row + 1];
                if end - start <= seating.longest() {
                    put(Run { destination: destinations[row], entries: start..end });
                    continue;
                }
                for part in ranges(end - start, seating.longest()) {
                    let (number, entries) = (sums.indices.len(), start + part.start..start + part.end);
                    put(Run { destination: PART + number as u32, entries });
                    sums.push(number, 1.0);
                }
                sums.end_line();
                cut.push(destinations[row]);
            }
            let mut dealt = Vec::new();
            let mut end = words.len();
            for (bin, runs) in bins.iter().enumerate() {
                let (team, depth) = seating.team_and_depth(bin);
                for runs in runs.chunks(seating.seats / team) {
                    bundles.push([end / 2, order.len(), runs.len(), team << 16 | depth]);
                    order.extend(runs.iter().map(|run| run.destination));
                    let bundle = Bundle { runs, team, depth };
                    end += bundle.words();
                    dealt.push(bundle);
                }
            }
            append(&matrix, &dealt, words);
        }
        bundles.iter_mut().for_each(|bundle| bundle[1] += words.len());
        words.extend(order);
        words.resize(words.len().next_multiple_of(2), 0);
        stages.push(Stage { bundles: bundles.len(), bundles_at: words.len() / 2, parts: sums.indices.len() });
        words.extend(bundles.as_flattened().iter().map(|&word| word as u32));
        (matrix, destinations) = (sums, cut);
    }
    stages
}

/// Appends the entries of some bundles, on all threads.
fn append(matrix: &Compressed<f32>, bundles: &[Bundle], words: &mut Vec<u32>) {
    let start = words.len();
    let len = bundles.iter().map(Bundle::words).sum();
    words.reserve(len);
    host::prefer_huge_pages(words);
    words.resize(start + len, 0);
    let mut rest = &mut words[start..];
    let mut places = Vec::new();
    for bundle in bundles {
        places.push((bundle, rest.split_off_mut(..bundle.words()).expect("room for every bundle")));
    }
    host::run(places.chunks_mut(host::task_len(bundles.len(), len)), |share| {
        share.iter_mut().for_each(|(bundle, out)| interleave(matrix, bundle, out));
    });
}

/// Writes a bundle's entries layer by layer. What is left of `out` stays zero.
fn interleave(matrix: &Compressed<f32>, &Bundle { runs, team, .. }: &Bundle, out: &mut [u32]) {
    let seats = runs.len() * team;
    let pairs = out.as_chunks_mut::<2>().0;
    for (row, run) in runs.iter().enumerate() {
        let entries = matrix.indices[run.entries.clone()].iter().zip(&matrix.values[run.entries.clone()]);
        for (k, (&index, value)) in entries.enumerate() {
            let (layer, member) = (k >> team.ilog2(), k & (team - 1));
            pairs[layer * seats + row * team + member] = [index, value.to_bits()];
        }
    }
}
