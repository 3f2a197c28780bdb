//! The one buffer in which a step hands everything to the host: shaders/shared/totals.wgsl.

use super::wide::{Wide, long_sum, times_power_of_two};
use crate::matrix::Double;

/// Words, as there.
const LARGEST_SLOPE: usize = 0;
const LARGEST_CURVATURE: usize = 1;
const LARGEST_GRAM_WEIGHT: usize = 2;
const CURVED_ROWS: usize = 3;
pub(super) const NEAR_ROWS: usize = 4;
pub(super) const FAR_GROUPS: usize = 8;
const GRADIENT: usize = 12;

/// A row's product and its slope.
pub(super) const WITNESS_WORDS: usize = 8;
/// A workgroup's six sums over its rows.
pub(super) const GROUP_WORDS: usize = 24;
/// As in shaders/exact_histogram.wgsl.
const BINS: usize = 1280;
const BIN_WORDS: usize = 10;
const REACH_POWER: i32 = 6;
/// The most rows that a band can list. They lie where the bins do.
pub(super) const LIST_WORDS: usize = 1 << 15;

/// The first word of each part, after the gradient.
#[derive(Clone, Copy)]
pub(super) struct Places {
    pub witnesses: usize,
    pub row_sums: usize,
    pub bins: usize,
}

impl Places {
    pub fn new(columns: usize, witnesses: usize, row_groups: usize) -> Self {
        let first_witness = GRADIENT + 4 * columns;
        let row_sums = first_witness + WITNESS_WORDS * witnesses;
        Places { witnesses: first_witness, row_sums, bins: row_sums + GROUP_WORDS * row_groups }
    }

    /// Those that a step writes.
    pub fn words(self, has_histogram: bool) -> usize {
        self.bins + if has_histogram { BINS * BIN_WORDS } else { 0 }
    }

    pub fn buffer_bytes(self) -> usize {
        4 * (self.bins + LIST_WORDS)
    }
}

/// Weighted sums over the rows, in the order of shaders/shared/row_sums.wgsl.
#[derive(Clone, Copy)]
pub(crate) struct RowSums {
    pub loss: f64,
    pub capped_loss: f64,
    pub curvature: f64,
    /// Σ y, for the weighted slopes y.
    pub slope: Double,
    /// Σ y²/w
    pub energy: f64,
    /// Σ y·(Av), for the matrix's own [`check_point`](super::DeviceMatrix::check_point) v.
    pub checksum: Double,
}

/// What the device has found in one of the [witnessed rows](super::DeviceMatrix::witnesses).
#[derive(Clone, Copy)]
pub(crate) struct Testimony {
    pub product: Double,
    pub weighted_slope: f64,
}

/// A bin of a histogram that has any rows.
pub(crate) struct Bin {
    pub place: usize,
    pub weight: f64,
    /// Σ w·r², where a size counts as at most 64 times the pivot.
    pub squares: f64,
    /// How far through the bin its rows begin and end, going away from the pivot.
    pub span: [f64; 2],
}

pub(crate) struct Totals {
    pub sums: RowSums,
    /// Aᵀy, if it was asked for.
    pub gradient: Vec<Double>,
    /// A power of 2 above every |y|.
    pub slope_bound: f64,
    /// At least the largest curvature at weight 1.
    pub most_curvature: f64,
    /// At least the largest weight that a row lends.
    pub most_lent: f64,
    pub curved_rows: usize,
    pub testimonies: Vec<Testimony>,
    pub bins: Vec<Bin>,
}

impl Totals {
    /// `column_bounds` are the powers of 2 above the columns. It leaves the bins to [`read_bins`].
    pub(super) fn read(words: &[u32], places: Places, column_bounds: &[f64]) -> Self {
        let slope_exponent = Wide::above_key(words[LARGEST_SLOPE]).exponent();
        let unit = times_power_of_two(1.0, slope_exponent - 65);
        let mut gradient = Vec::with_capacity(column_bounds.len());
        for (sum, bound) in words[GRADIENT..].chunks_exact(4).zip(column_bounds) {
            let Double { head, tail } = long_sum(sum);
            gradient.push(Double { head: head * unit * bound, tail: tail * unit * bound });
        }

        let witnessed: &[[Wide; 2]] = bytemuck::cast_slice(&words[places.witnesses..places.row_sums]);
        let testimony = |[product, slope]: &[Wide; 2]| Testimony {
            product: product.value(),
            weighted_slope: slope.value().head,
        };
        Totals {
            sums: read_sums(bytemuck::cast_slice(&words[places.row_sums..places.bins])),
            gradient,
            slope_bound: times_power_of_two(1.0, slope_exponent),
            most_curvature: Wide::above_key(words[LARGEST_CURVATURE]).value().head,
            most_lent: Wide::above_key(words[LARGEST_GRAM_WEIGHT]).value().head,
            curved_rows: words[CURVED_ROWS] as usize,
            testimonies: witnessed.iter().map(testimony).collect(),
            bins: Vec::new(),
        }
    }
}

fn read_sums(groups: &[[Wide; 6]]) -> RowSums {
    let total = |k: usize| groups.iter().map(|sums| sums[k].value()).sum::<Double>();
    // In double-double, a sum that overflows is not a number.
    let of_sizes = |k: usize| total(k).head.min(f64::INFINITY);
    RowSums {
        loss: of_sizes(0),
        capped_loss: of_sizes(1),
        curvature: of_sizes(2),
        slope: total(3),
        energy: of_sizes(4),
        checksum: total(5),
    }
}

/// The weights are below 2 to the `weight_exponent`.
pub(super) fn read_bins(words: &[u32], weight_exponent: i32, pivot: Wide) -> Vec<Bin> {
    let square_exponent = weight_exponent + 2 * (pivot.exponent() + REACH_POWER);
    let share = |bits: u32| times_power_of_two(bits.into(), -32);
    let mut bins = Vec::new();
    for (place, words) in words.chunks_exact(BIN_WORDS).enumerate() {
        let weight = times_power_of_two(long_sum(&words[..4]).head, weight_exponent - 64);
        if weight > 0.0 {
            let squares = times_power_of_two(long_sum(&words[4..8]).head, square_exponent - 64);
            bins.push(Bin { place, weight, squares, span: [share(!words[9]), share(words[8])] });
        }
    }
    bins
}
