//! Warnings about what a model assumes.

use crate::console::{rough, tell};
use crate::input::dataset::Dataset;
use crate::input::outcomes::Link;
use crate::input::statement::Statement;
use crate::output::inference::Inference;
use crate::output::outcome::Outcome;

/// With fewer clusters, the intervals fall well short of their level: see docs/models.md.
const FEW_CLUSTERS: usize = 30;
/// The logarithm of an exposure is seldom above this, which is that of 7e10.
const LARGEST_LOGARITHM: f64 = 25.0;
/// In the log-likelihood.
const CLEAR_GAIN: f64 = 2.0;

/// The log-likelihood of the counts under an offset and an intercept alone, but for a constant.
fn null_likelihood(data: &Dataset, offset: impl Fn(usize) -> f64) -> f64 {
    let total =
        |term: &dyn Fn(usize) -> f64| (0..data.b.len()).map(|i| data.weight(i) * term(i)).sum::<f64>();
    total(&|i| data.b[i] * offset(i)) - total(&|i| data.b[i]) * total(&|i| offset(i).exp()).ln()
}

/// Of an offset that looks like an exposure whose logarithm was not taken: it is huge, or its logarithm suits the counts better.
pub fn warn_of_offset(statement: &Statement, data: &Dataset) {
    let (Some(offset), Some(name)) = (&data.offset, statement.offset_name(data)) else { return };
    let low = offset.iter().copied().fold(f64::MAX, f64::min);
    let high = offset.iter().copied().fold(f64::MIN, f64::max);
    let gain = || null_likelihood(data, |i| offset[i].ln()) - null_likelihood(data, |i| offset[i]);
    let is_named_so = name.to_lowercase().contains("log");
    let is_raw = || high > LARGEST_LOGARITHM || (!is_named_so && low > 0.0 && gain() > CLEAR_GAIN);
    if statement.link() == Some(Link::Log) && low >= 0.0 && low < high && is_raw() {
        let range = format!("the offset {name} runs from {} to {}", rough(low), rough(high));
        tell("warning", format!("{range}, like an exposure and not its logarithm; --exposure takes that"));
    }
}

/// Notes on standard errors that are likely to be wrong.
pub fn of_errors(
    statement: &Statement,
    data: &Dataset,
    outcome: &Outcome,
    inference: &Inference,
) -> Vec<String> {
    let mut notes = Vec::new();
    if outcome.fit.std_errors.is_none() {
        return notes;
    }
    if let Some(count @ ..FEW_CLUSTERS) = data.cluster_count() {
        notes.push(format!(
            "With only {count} clusters, the standard errors and intervals are likely to be too small."
        ));
    }
    let is_unstated = statement.inference.is_some_and(|options| options.weight_kind.is_none());
    let are_fractions = data.weights.iter().flatten().any(|weight| weight.fract() != 0.0);
    if is_unstated && are_fractions && !data.has_trials && statement.draws().is_none() {
        notes.push(
            "The weights are not whole numbers, but the standard errors count them as repeated rows. \
             For survey or precision weights, add --weight-kind sampling or --weight-kind precision."
                .into(),
        );
    }
    let dispersion = outcome.deviance.as_ref().and_then(|deviance| deviance.large_dispersion());
    if let Some(dispersion) = dispersion.filter(|_| inference.covariance == "classical") {
        notes.push(format!(
            "The dispersion is {}, so these standard errors are about {} times too small; --robust allows for that.",
            rough(dispersion),
            rough(dispersion.sqrt())
        ));
    }
    notes
}
