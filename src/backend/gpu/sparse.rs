//! A sparse tile as shaders/shared/bundles.wgsl reads it, with its work balanced.
//!
//! Rows are binned by length, and each bin is dealt into *bundles*, a workgroup each. All rows of a bundle have one
//! size of team and as many entries for each member, and those entries are stored in the order in which they are loaded.

use std::ops::Range;

use super::pack::within;
use super::partition::{GROUP, is_many};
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

/// Those of a sparse piece's two products.
#[derive(Clone)]
pub(super) struct ProductStages {
    /// Kx
    pub forward: Vec<Stage>,
    /// Kᵀc
    pub backward: Vec<Stage>,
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
struct EntryRun {
    destination: u32,
    entries: Range<usize>,
}

/// The rows of one workgroup.
struct Bundle<'r> {
    runs: &'r [EntryRun],
    team: usize,
    depth: usize,
}

impl Bundle<'_> {
    fn words(&self) -> usize {
        2 * self.depth * self.runs.len() * self.team
    }
}

/// Lays out one stage, a window of rows at a time.
struct StageEncoder<'m> {
    matrix: &'m Compressed<f32>,
    /// Where each row's sum goes.
    destinations: &'m [u32],
    seating: Seating,
    headers: Vec<BundleHeader>,
    /// The destination of each run, bundle after bundle.
    order: Vec<u32>,
    /// The next stage's matrix, which has a row of ones for each row that is cut.
    next_matrix: Compressed<f32>,
    next_destinations: Vec<u32>,
}

/// Where a workgroup finds its bundle.
struct BundleHeader {
    /// In pairs of words.
    entries_at: usize,
    /// In the stage's order of runs.
    first_run: usize,
    runs: usize,
    team: usize,
    depth: usize,
}

impl<'m> StageEncoder<'m> {
    fn new(matrix: &'m Compressed<f32>, destinations: &'m [u32], seating: Seating) -> Self {
        StageEncoder {
            matrix,
            destinations,
            seating,
            headers: Vec::new(),
            order: Vec::new(),
            next_matrix: Compressed::new(0),
            next_destinations: Vec::new(),
        }
    }

    /// Bins some rows by length, after cutting those that are too long for one team.
    fn bin_rows(&mut self, window: Range<usize>) -> Vec<Vec<EntryRun>> {
        let seating = self.seating;
        let mut bins = vec![Vec::new(); seating.bin(seating.longest()) + 1];
        let mut put = |run: EntryRun| bins[seating.bin(run.entries.len())].push(run);
        for row in window {
            let start = self.matrix.offsets[row];
            let end = self.matrix.offsets[row + 1];
            if end - start <= seating.longest() {
                put(EntryRun { destination: self.destinations[row], entries: start..end });
                continue;
            }
            for entries in within(start..end, seating.longest()) {
                let part = self.next_matrix.indices.len();
                put(EntryRun { destination: PART + part as u32, entries });
                self.next_matrix.push(part, 1.0);
            }
            self.next_matrix.end_line();
            self.next_destinations.push(self.destinations[row]);
        }
        bins
    }

    /// Deals each bin into bundles, and appends their entries to `words`.
    fn deal(&mut self, bins: &[Vec<EntryRun>], words: &mut Vec<u32>) {
        let mut bundles = Vec::new();
        let mut end = words.len();
        for (bin, runs) in bins.iter().enumerate() {
            let (team, depth) = self.seating.team_and_depth(bin);
            for runs in runs.chunks(self.seating.seats / team) {
                self.headers.push(BundleHeader {
                    entries_at: end / 2,
                    first_run: self.order.len(),
                    runs: runs.len(),
                    team,
                    depth,
                });
                self.order.extend(runs.iter().map(|run| run.destination));
                let bundle = Bundle { runs, team, depth };
                end += bundle.words();
                bundles.push(bundle);
            }
        }
        append(self.matrix, &bundles, words);
    }

    /// Appends the runs' destinations, and then the bundles' headers.
    fn append_tables(&self, words: &mut Vec<u32>) -> Stage {
        let order_at = words.len();
        words.extend(&self.order);
        words.resize(words.len().next_multiple_of(2), 0);
        let bundles_at = words.len() / 2;
        for header in &self.headers {
            let shape = header.team << 16 | header.depth;
            let fields = [header.entries_at, order_at + header.first_run, header.runs, shape];
            words.extend(fields.map(|field| field as u32));
        }
        Stage { bundles: self.headers.len(), bundles_at, parts: self.next_matrix.indices.len() }
    }
}

/// Appends a matrix to `words`, and returns the stages that multiply by it.
pub(super) fn encode(mut matrix: Compressed<f32>, lanes: usize, words: &mut Vec<u32>) -> Vec<Stage> {
    let mut stages = Vec::new();
    let mut destinations: Vec<u32> = (0..matrix.rows() as u32).collect();
    while !destinations.is_empty() {
        let mut encoder = StageEncoder::new(&matrix, &destinations, Seating::new(lanes));
        for window in ranges(matrix.rows(), WINDOW) {
            let bins = encoder.bin_rows(window);
            encoder.deal(&bins, words);
        }
        stages.push(encoder.append_tables(words));
        let StageEncoder { next_matrix, next_destinations, .. } = encoder;
        matrix = next_matrix;
        destinations = next_destinations;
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
        let out = rest.split_off_mut(..bundle.words()).expect("room for every bundle");
        places.push((bundle, out));
    }
    host::run(places.chunks_mut(host::task_len(bundles.len(), len)), |share| {
        for (bundle, out) in share {
            interleave(matrix, bundle, out);
        }
    });
}

/// Writes a bundle's entries layer by layer. What is left of `out` stays zero.
fn interleave(matrix: &Compressed<f32>, bundle: &Bundle, out: &mut [u32]) {
    let Bundle { runs, team, .. } = *bundle;
    let seats = runs.len() * team;
    let pairs = out.as_chunks_mut::<2>().0;
    for (row, run) in runs.iter().enumerate() {
        let entries = matrix.indices[run.entries.clone()].iter().zip(&matrix.values[run.entries.clone()]);
        for (k, (&index, value)) in entries.enumerate() {
            let layer = k >> team.ilog2();
            let member = k & (team - 1);
            pairs[layer * seats + row * team + member] = [index, value.to_bits()];
        }
    }
}
