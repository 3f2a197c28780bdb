//! The sizes that are usual in a response, by which residuals and their rounding are judged.

use super::Problem;
use super::likelihood::Likelihood;
use crate::matrix::vector::{beneath_sentinels, magnitude, typical};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Spread {
    /// About the median of b; or under a likelihood, about the intercept that would fit it alone.
    pub median: f64,
    /// The typical distance of b from that median, leaving out zeros; or the median's size, if b is constant.
    pub variation: f64,
    /// The typical size of what the columns have to explain: b, less its median if there is an intercept.
    pub signal: f64,
    /// The typical size of b beneath any sentinels, or infinity if there are none. No allowance looks beyond it.
    pub finest: f64,
    /// No residual below this is gross.
    pub ordinary: f64,
}

impl Spread {
    pub(crate) fn of(b: &[f64], weights: Option<&[f64]>, intercept: bool) -> Self {
        let response = |i: usize| weights.is_none_or(|weights| weights[i] > 0.0).then_some(b[i]);
        let distance = |from: f64| typical(b.len(), |i| magnitude(response(i)? - from));
        let median = typical(b.len(), response).unwrap_or(0.0);
        let variation = distance(median);
        let finest = beneath_sentinels(b.len(), |i| response(i).unwrap_or(0.0)).unwrap_or(f64::INFINITY);
        // Where most responses are equal, the few others may all be sentinels.
        let mostly_equal = typical(b.len(), |i| Some((response(i)? - median).abs())) == Some(0.0);
        let common_size = magnitude(median).filter(|_| mostly_equal);
        let ordinary = variation.into_iter().chain(common_size).reduce(f64::min);
        let signal = if intercept { variation } else { distance(0.0) };
        Spread {
            median,
            finest,
            ordinary: ordinary.unwrap_or(0.0).min(finest),
            variation: variation.unwrap_or(median.abs()),
            signal: signal.unwrap_or(0.0),
        }
    }

    /// η has a unit of its own. `b` is minus the offset.
    pub(super) fn of_predictor(problem: &Problem, likelihood: Likelihood, b: &[f64]) -> Self {
        let rows = || (0..b.len()).filter(|&i| problem.weight(i) > 0.0);
        let mean = |value: &dyn Fn(usize) -> f64| {
            rows().map(|i| problem.weight(i) * value(i)).sum::<f64>() / problem.total_weight()
        };
        // A mean that has no bound goes by the mean of the exposures, so that no row starts far above its outcome.
        let is_unbounded = likelihood.link(f64::MAX).is_finite();
        let offset = if is_unbounded {
            let least = rows().map(|i| b[i]).fold(f64::INFINITY, f64::min);
            mean(&|i| (least - b[i]).exp()).ln() - least
        } else {
            -mean(&|i| b[i])
        };
        let level = likelihood.link(mean(&|i| problem.b[i]));
        let median = if level.is_finite() { level - offset } else { 0.0 - offset };
        Spread { median, variation: 1.0, signal: 1.0, finest: f64::INFINITY, ordinary: 0.0 }
    }
}
