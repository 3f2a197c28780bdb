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

/// Of an offset that looks like an exposure whose logarithm was not taken: amounts, whole numbers, or shares of a year.
pub fn warn_of_offset(statement: &Statement, data: &Dataset) {
    let (Some(offset), Some(name)) = (&data.offset, statement.offset_name(data)) else { return };
    let (low, high) =
        offset.iter().fold((f64::MAX, f64::MIN), |(low, high), &value| (low.min(value), high.max(value)));
    let is_named_so = name.to_lowercase().contains("log");
    let is_plain =
        !is_named_so && low > 0.0 && (high <= 1.01 || offset.iter().all(|value| value.fract() == 0.0));
    if statement.link() == Some(Link::Log)
        && low >= 0.0
        && low < high
        && (high > LARGEST_LOGARITHM || is_plain)
    {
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
