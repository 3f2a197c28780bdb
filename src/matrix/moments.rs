//! What the pass for column statistics returns.

use super::vector::add_scaled;

/// For each column, over its deviations d from a shift: Σ w·d, Σ w·d² and Σ |d|.
#[derive(Clone, Debug)]
pub(crate) struct Moments {
    pub sums: Vec<f64>,
    pub squares: Vec<f64>,
    pub sizes: Vec<f64>,
}

impl Moments {
    pub(super) fn zeros(columns: usize) -> Self {
        Moments { sums: vec![0.0; columns], squares: vec![0.0; columns], sizes: vec![0.0; columns] }
    }

    #[inline(always)]
    pub(super) fn of(deviation: f64, weight: f64) -> [f64; 3] {
        [weight * deviation, weight * deviation * deviation, deviation.abs()]
    }

    #[inline(always)]
    pub(super) fn add(&mut self, column: usize, [sum, square, size]: [f64; 3]) {
        self.sums[column] += sum;
        self.squares[column] += square;
        self.sizes[column] += size;
    }

    pub(super) fn total(columns: usize, mut shares: impl Iterator<Item = Moments>) -> Self {
        let mut total = shares.next().unwrap_or_else(|| Moments::zeros(columns));
        for share in shares {
            add_scaled(&mut total.sums, 1.0, &share.sums);
            add_scaled(&mut total.squares, 1.0, &share.squares);
            add_scaled(&mut total.sizes, 1.0, &share.sizes);
        }
        total
    }
}
