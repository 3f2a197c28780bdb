//! The target of a logistic or a Poisson fit: two labels, or counts.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use splitfit::Loss;

use super::cell::{key, label};
use crate::console::{listing, tell};
use crate::failure::{Result, refuse};

/// Labels that mean class 1 or class 0, whatever the other label is.
const AFFIRMATIVE: [&str; 10] = ["1", "+", "yes", "y", "true", "t", "ja", "oui", "positive", "success"];
const NEGATIVE: [&str; 11] =
    ["0", "-1", "-", "no", "n", "false", "nein", "non", "none", "negative", "failure"];

/// From the mean to the linear predictor. It is saved with a model.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Link {
    Logit,
    Log,
}

impl Link {
    pub fn of(loss: Option<Loss>) -> Option<Link> {
        match loss? {
            Loss::Logistic => Some(Link::Logit),
            Loss::Poisson => Some(Link::Log),
            _ => None,
        }
    }

    pub fn mean(self, eta: f64) -> f64 {
        if self == Link::Logit { (1.0 + (-eta).exp()).recip() } else { eta.exp() }
    }

    /// Turns each Ax + c into a probability or a mean.
    pub fn to_means(self, values: &mut [f64], offset: Option<&[f64]>) {
        for (i, value) in values.iter_mut().enumerate() {
            *value = self.mean(*value + offset.map_or(0.0, |offset| offset[i]));
        }
    }
}

/// Whether a logistic fit's numbers are shares, with their trials as weights. Two values could as well be labels, unless they give whole successes.
pub fn are_shares(b: &[f64], weights: &[f64]) -> bool {
    let rows = || b.iter().zip(weights);
    let Some(&fraction) = b.iter().find(|&&b| b.fract() != 0.0) else { return false };
    let other = b.iter().find(|&&b| b != fraction);
    let has_a_third = b.iter().any(|b| *b != fraction && Some(b) != other);
    let are_whole = || rows().all(|(b, weight)| (b * weight - (b * weight).round()).abs() < 0.01);
    b.iter().all(|b| (0.0..=1.0).contains(b)) && (has_a_third || are_whole())
}

/// The offset of some exposures. `place` names a row.
pub fn logarithms(exposures: &mut [f64], place: impl Fn(usize) -> String) -> Result<()> {
    if let Some(row) = exposures.iter().position(|&exposure| exposure <= 0.0) {
        refuse!("{}: the exposure is {}, but must be above 0", place(row), exposures[row]);
    }
    exposures.iter_mut().for_each(|exposure| *exposure = exposure.ln());
    Ok(())
}

/// Checks a target, and turns two labels into 0 and 1, which it returns in that order.
///
/// If there are `levels`, b holds indices into them. `place` names a row.
pub fn read(
    link: Link,
    b: &mut [f64],
    levels: Option<&[String]>,
    place: impl Fn(usize) -> String,
) -> Result<Option<[String; 2]>> {
    if let Some(row) = b.iter().position(|&b| !b.is_finite() || (link == Link::Log && b < 0.0)) {
        let fault = if b[row].is_finite() {
            "is negative, but a count must be at least 0"
        } else {
            "is not a finite number"
        };
        refuse!("{}: {} {fault}", place(row), b[row]);
    }
    if link == Link::Log {
        return Ok(None);
    }
    let spelling =
        |value: f64| levels.map_or_else(|| value.to_string(), |levels| levels[value as usize].clone());
    // Each label with its first row and its count. Spellings that differ only in case are one label.
    let (mut labels, mut places) = (Vec::<(String, usize, usize)>::new(), HashMap::new());
    let mut by_value = HashMap::new();
    let mut place_of = |(row, &value): (usize, &f64)| {
        let place = *by_value.entry((value + 0.0).to_bits()).or_insert_with(|| {
            let name = label(&key(&spelling(value + 0.0)));
            *places.entry(name.clone()).or_insert_with(|| (labels.push((name, row, 0)), labels.len() - 1).1)
        });
        labels[place].2 += 1;
        place
    };
    let rows: Vec<usize> = b.iter().enumerate().map(&mut place_of).collect();
    let written = |place: usize| spelling(b[labels[place].1] + 0.0);
    let mut commonest: Vec<usize> = (0..labels.len()).collect();
    commonest.sort_by_key(|&place| std::cmp::Reverse(labels[place].2));
    if let Some(&third) = commonest.iter().skip(2).min() {
        let two = listing(commonest[..2].iter().map(|&place| format!("\"{}\"", written(place))), 2);
        let are_fractions = levels.is_none() && b.iter().all(|b| (0.0..=1.0).contains(b));
        let advice = if are_fractions { "; shares need their trials as --weights" } else { "" };
        refuse!(
            "{}: \"{}\" is a third label beside {two}, but a logistic fit takes two{advice}",
            place(labels[third].1),
            written(third)
        );
    }
    let meaning = |name: &str| i8::from(AFFIRMATIVE.contains(&name)) - i8::from(NEGATIVE.contains(&name));
    let one = match &labels[..] {
        [] => return Ok(None),
        [(only, ..)] if meaning(only) == 0 => {
            refuse!("every row has the label \"{}\", but a logistic fit takes two", written(0))
        }
        [(only, ..)] => usize::from(meaning(only) < 0),
        [(first, ..), (second, ..), ..] => usize::from(match (first.parse::<f64>(), second.parse::<f64>()) {
            (Ok(first), Ok(second)) => second > first,
            _ => (meaning(second), second) > (meaning(first), first),
        }),
    };
    let name = |place: usize, class: &str| if place < labels.len() { written(place) } else { class.into() };
    let classes = [name(1 - one, "0"), name(one, "1")];
    if labels.len() == 2 && classes != ["0", "1"] {
        tell("note", format!("\"{}\" is class 1, and \"{}\" is class 0", classes[1], classes[0]));
    }
    b.iter_mut().zip(rows).for_each(|(b, place)| *b = f64::from(place == one));
    Ok(Some(classes))
}
