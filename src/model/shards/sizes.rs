//! The sizes of residuals, in bins that add up over rows. They narrow towards a pivot, so a scale that is near the pivot
//! can be read to nearly all its digits.

use serde::{Deserialize, Serialize};

/// Each side has 8 bins for each power of 2 in the relative distance from the pivot, from 2⁻⁴⁰ to 2⁴⁰.
const NEAREST: f64 = 1.0 / (1u64 << 40) as f64;
const SIDE: usize = 640;

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Bin {
    weight: f64,
    /// Σ w·r²
    squares: f64,
    least: f64,
    most: f64,
}

impl Bin {
    fn join(&mut self, other: Bin) {
        (self.weight, self.squares) = (self.weight + other.weight, self.squares + other.squares);
        (self.least, self.most) = (self.least.min(other.least), self.most.max(other.most));
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Sizes {
    pivot: f64,
    bins: Vec<Bin>,
}

impl Sizes {
    pub fn new(pivot: f64) -> Self {
        Sizes {
            pivot,
            bins: vec![Bin { weight: 0.0, squares: 0.0, least: f64::INFINITY, most: 0.0 }; 2 * SIDE],
        }
    }

    pub fn add(&mut self, size: f64, weight: f64) {
        let distance = ((size - self.pivot).abs() / size.min(self.pivot)).max(NEAREST);
        let steps = (((distance.to_bits() - NEAREST.to_bits()) >> 49) as usize).min(SIDE - 1);
        let bin = Bin { weight, squares: weight * (size * size).min(1e250), least: size, most: size };
        self.bins[if size < self.pivot { SIDE - 1 - steps } else { SIDE + steps }].join(bin);
    }

    pub fn join(mut self, other: Sizes) -> Sizes {
        self.bins.iter_mut().zip(other.bins).for_each(|(sum, more)| sum.join(more));
        self
    }

    /// The weight and the mean square of each bin that has any rows.
    pub fn squares(&self) -> impl Iterator<Item = (f64, f64)> + Clone {
        self.bins.iter().filter(|bin| bin.weight > 0.0).map(|bin| (bin.weight, bin.squares / bin.weight))
    }

    pub fn median(&self) -> f64 {
        let half = self.squares().map(|bin| bin.0).sum::<f64>() / 2.0;
        let at = |level: f64| {
            let mut sum = 0.0;
            let bin = self.bins.iter().find(|bin| (sum += bin.weight, sum > level).1);
            bin.map_or(0.0, |bin| bin.most - (bin.most - bin.least) * (sum - level) / bin.weight)
        };
        at(half * (1.0 - 1e-12)).midpoint(at(half * (1.0 + 1e-12)))
    }
}
