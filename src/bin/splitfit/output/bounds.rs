//! The bounds of a fit, and which coefficients lie on them. One that does equals its bound exactly.

use serde_json::{Value, json};

use super::account::Account;
use crate::args::Interval;
use crate::console::{listing, printable};

/// The names that a summary lists for each bound, so that it stays one line.
const LISTED: usize = 6;

/// A bound with all the digits that it was given.
fn written(bound: f64) -> String {
    let is_short = bound == 0.0 || (1e-4..1e15).contains(&bound.abs());
    if is_short { bound.to_string() } else { format!("{bound:e}") }
}

fn in_words(Interval { low, high }: Interval) -> String {
    if high.is_infinite() {
        format!("at least {}", written(low))
    } else if low.is_infinite() {
        format!("at most {}", written(high))
    } else {
        format!("from {} to {}", written(low), written(high))
    }
}

/// Names the coefficients that equal this bound in any of the fits, or counts a trend's points.
fn on_bound(account: &Account, bound: f64) -> Option<String> {
    let outcomes = &account.findings.outcomes;
    let count = account.names.len();
    let is_on_bound = |&j: &usize| outcomes.iter().any(|outcome| outcome.fit.coefficients[j] == bound);
    let held: Vec<usize> = (0..count).filter(is_on_bound).collect();
    if held.is_empty() {
        return None;
    }
    let which = if account.data.stored.is_some() {
        listing(held.iter().map(|&j| printable(account.name(j))), LISTED)
    } else {
        format!("{} of the {count} points", held.len())
    };
    let when = if outcomes.len() > 1 { " for some tau" } else { "" };
    Some(format!("at {}{when}: {which}", written(bound)))
}

/// The summary's line, such as "from 0 to 1; at 0: age, height; at 1: dose".
pub fn fact(account: &Account) -> Option<String> {
    let interval = account.statement.bounds()?;
    let mut ends = vec![interval.low, interval.high];
    ends.dedup();
    let mut parts: Vec<String> = ends.into_iter().filter_map(|bound| on_bound(account, bound)).collect();
    if parts.is_empty() {
        parts.push("no coefficient is on a bound".into());
    }
    Some(format!("{}; {}", in_words(interval), parts.join("; ")))
}

/// `[low, high]`, with null for no bound.
pub fn interval_json(account: &Account) -> Option<Value> {
    let Interval { low, high } = account.statement.bounds()?;
    let finite = |bound: f64| if bound.is_finite() { Some(bound) } else { None };
    Some(json!([finite(low), finite(high)]))
}

/// The features whose coefficients in `x` equal each bound.
pub fn on_bounds_json(account: &Account, x: &[f64]) -> Option<Value> {
    let Interval { low, high } = account.statement.bounds()?;
    let names =
        |bound: f64| Value::from_iter((0..x.len()).filter(|&j| x[j] == bound).map(|j| account.name(j)));
    Some(json!({ "low": names(low), "high": names(high) }))
}
