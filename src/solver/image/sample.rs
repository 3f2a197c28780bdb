//! What a sample of each block's rows shows after a cycle, in the backend's units.

use crate::backend::image::{ImageRows, ImageRule};
use crate::operator::Scalar;
use crate::problem::clamp;
use crate::problem::image::ImageSummand;

/// Groups in a sample, at most.
const GROUPS: usize = 1 << 13;
/// A multiplier below this is rounding.
const NEGLIGIBLE: f64 = 1e-5;

/// Sums over a block's groups that have any weight, scaled up from the sample.
#[derive(Clone, Copy, Default)]
pub(super) struct BlockSample {
    pub groups: f64,
    pub weight: f64,
    /// With gross residuals capped, as are all the others.
    pub value: f64,
    /// The Fenchel–Young terms, which are the gap if Σ Kᵀy vanishes.
    pub gap: f64,
    /// Σ |t| and Σ |y|
    pub argument: f64,
    pub multiplier: f64,
    /// Σ t² and Σ y²
    pub argument_squares: f64,
    pub multiplier_squares: f64,
    /// The curvature of those on a quadratic piece.
    pub curvature: f64,
    /// The number whose multiplier is not 0.
    pub active: f64,
}

impl BlockSample {
    pub fn new<T: Scalar>(
        summand: &ImageSummand,
        rule: ImageRule,
        ImageRows { t, y }: &ImageRows<T>,
        gross: f64,
    ) -> Self {
        let grouping = summand.grouping;
        let groups = summand.rows / grouping.members;
        // A constraint on all the rows at once has terms that cancel, so it needs every one.
        let run = if summand.radius.is_some() { 1 } else { groups.div_ceil(GROUPS) };
        let mut random = fastrand::Rng::with_seed(0);
        let mut sample = BlockSample::default();
        for run in crate::host::ranges(groups, run) {
            let count = run.len() as f64;
            let rows = grouping.rows(random.usize(run));
            let dot = |a: &[T], b: &[T]| rows.clone().map(|row| a[row].widen() * b[row].widen()).sum::<f64>();
            let first = rows.clone().next().unwrap_or_default();
            let weight = summand.weight(first);
            if weight == 0.0 {
                continue;
            }
            let term = rule.term.times(weight);
            let whole = if grouping.members == 1 { t[first].widen() } else { dot(t, t).sqrt() };
            let own = clamp(whole, -gross, gross);
            let product = if whole == own { dot(y, t) } else { dot(y, t) * own / whole };
            let y_square = dot(y, y);
            sample.groups += count;
            sample.weight += count * weight;
            sample.value += count * term.value(own);
            sample.gap += count * (term.value(own) + 0.5 * term.gamma * y_square - product);
            sample.argument += count * own.abs();
            sample.multiplier += count * y_square.sqrt();
            sample.argument_squares += count * own * own;
            sample.multiplier_squares += count * y_square;
            if term.is_smooth() && own.abs() <= term.linear_from() {
                sample.curvature += count / term.gamma;
            }
            sample.active += if y_square > NEGLIGIBLE * NEGLIGIBLE { count } else { 0.0 };
        }
        sample.gap += rule.radius * sample.multiplier_squares.sqrt();
        sample
    }
}
