//! The sizes of residuals, in bins that add up over rows. The bins narrow towards a pivot, so a scale that is near the
//! pivot can be read to nearly all its digits.

use serde::{Deserialize, Serialize};

/// The relative distance from the pivot at which the bins stop narrowing.
const NEAREST: f64 = 1.0 / (1u64 << 40) as f64;
/// On each side of the pivot: 8 for each power of 2 in the relative distance, from 2⁻⁴⁰ to 2⁴⁰.
const BINS_PER_SIDE: usize = 640;
/// Leaves a float's exponent and the 3 leading bits of its fraction, which number those 8 bins.
const DROPPED_BITS: u32 = 49;
/// Squares are cut to this, so that their sums stay finite.
const LARGEST_SQUARE: f64 = 1e250;

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Bin {
    weight: f64,
    /// Σ w·r²
    squares: f64,
    least: f64,
    most: f64,
}

impl Bin {
    const EMPTY: Bin = Bin { weight: 0.0, squares: 0.0, least: f64::INFINITY, most: 0.0 };

    fn join(&mut self, other: Bin) {
        self.weight += other.weight;
        self.squares += other.squares;
        self.least = self.least.min(other.least);
        self.most = self.most.max(other.most);
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Histogram {
    pivot: f64,
    bins: Vec<Bin>,
}

impl Histogram {
    pub(super) fn new(pivot: f64) -> Self {
        Histogram { pivot, bins: vec![Bin::EMPTY; 2 * BINS_PER_SIDE] }
    }

    pub(super) fn add(&mut self, size: f64, weight: f64) {
        let distance = ((size - self.pivot).abs() / size.min(self.pivot)).max(NEAREST);
        let steps = ((distance.to_bits() - NEAREST.to_bits()) >> DROPPED_BITS) as usize;
        let steps = steps.min(BINS_PER_SIDE - 1);
        let place = if size < self.pivot { BINS_PER_SIDE - 1 - steps } else { BINS_PER_SIDE + steps };
        let squares = weight * (size * size).min(LARGEST_SQUARE);
        self.bins[place].join(Bin { weight, squares, least: size, most: size });
    }

    /// Fills a bin that was counted elsewhere. Its rows `span` these shares of the way through it, from the pivot's side.
    #[cfg(feature = "gpu")]
    pub(super) fn set_bin(&mut self, place: usize, weight: f64, squares: f64, span: [f64; 2]) {
        let is_below = place < BINS_PER_SIDE;
        let steps = if is_below { BINS_PER_SIDE - 1 - place } else { place - BINS_PER_SIDE };
        let start = |steps: usize| f64::from_bits(NEAREST.to_bits() + ((steps as u64) << DROPPED_BITS));
        let [nearest, furthest] =
            span.map(|share| 1.0 + start(steps) + share * (start(steps + 1) - start(steps)));
        let [least, most] = if is_below { [furthest.recip(), nearest.recip()] } else { [nearest, furthest] };
        self.bins[place] = Bin { weight, squares, least: least * self.pivot, most: most * self.pivot };
    }

    pub(super) fn join(&mut self, other: Histogram) {
        for (bin, more) in self.bins.iter_mut().zip(other.bins) {
            bin.join(more);
        }
    }

    /// The weight and the mean square of each bin that has any rows.
    pub fn squares(&self) -> impl Iterator<Item = (f64, f64)> + Clone {
        self.bins.iter().filter(|bin| bin.weight > 0.0).map(|bin| (bin.weight, bin.squares / bin.weight))
    }

    pub fn median(&self) -> f64 {
        /// Half of the weight may fall just between two rows, which this tells from the rounding of its sum.
        const NUDGE: f64 = 1e-12;
        let half = self.bins.iter().map(|bin| bin.weight).sum::<f64>() / 2.0;
        self.size_above(half * (1.0 - NUDGE)).midpoint(self.size_above(half * (1.0 + NUDGE)))
    }

    /// The size that has so much weight below it, if each bin's rows are evenly spread.
    fn size_above(&self, weight: f64) -> f64 {
        let mut sum = 0.0;
        for bin in &self.bins {
            sum += bin.weight;
            if sum > weight {
                return bin.most - (bin.most - bin.least) * (sum - weight) / bin.weight;
            }
        }
        0.0
    }
}
