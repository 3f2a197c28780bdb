//! The tables of several quantiles, side by side.

use std::io::{Result, Write};

use super::outcome::{ENDS, Estimate, Outcome};
use super::summary::{explain_listing, listed};
use crate::console::{number, table};
use crate::input::statement::Statement;

/// Quantiles in one table, so that it fits a terminal.
pub const ABREAST: usize = 6;

/// A column for each quantile, with any standard error and interval beneath each coefficient.
pub fn coefficients(
    out: &mut dyn Write,
    statement: &Statement,
    outcomes: &[Outcome],
    names: &[String],
) -> Result<()> {
    let sizes = sizes(outcomes);
    let listed = listed(&sizes);
    for (k, (taus, outcomes)) in statement.taus.chunks(ABREAST).zip(outcomes.chunks(ABREAST)).enumerate() {
        let mut rows = vec![[String::new()].into_iter().chain(heads(taus)).collect::<Vec<_>>()];
        for j in statement.intercept.then_some(names.len()).into_iter().chain(listed.iter().copied()) {
            let mut add = |name: &str, part: &dyn Fn(Estimate) -> Option<f64>| {
                let values: Vec<_> = outcomes.iter().map(|outcome| part(outcome.estimate(j))).collect();
                if values.iter().any(Option::is_some) {
                    let cells = values.iter().map(|value| value.map_or(String::new(), number));
                    rows.push([name.into()].into_iter().chain(cells).collect());
                }
            };
            add(names.get(j).map_or("(intercept)", String::as_str), &|estimate| Some(estimate.value));
            add("  std. error", &|estimate| estimate.std_error);
            for (end, name) in ENDS.iter().enumerate() {
                add(&format!("  {name}"), &|estimate| Some(estimate.interval?[end]));
            }
        }
        if k > 0 {
            writeln!(out)?;
        }
        table(out, &rows)?;
    }
    explain_listing(out, &sizes, listed.len())
}

pub fn heads(taus: &[f64]) -> impl Iterator<Item = String> {
    taus.iter().map(|tau| format!("tau {tau}"))
}

/// The largest size of each coefficient.
pub fn sizes(outcomes: &[Outcome]) -> Vec<f64> {
    let largest =
        |j: usize| outcomes.iter().map(|outcome| outcome.fit.coefficients[j].abs()).fold(0.0, f64::max);
    (0..outcomes[0].fit.coefficients.len()).map(largest).collect()
}

/// Each quantile's objective, gap and status.
pub fn certificates(out: &mut dyn Write, taus: &[f64], outcomes: &[Outcome]) -> Result<()> {
    let mut rows = vec![["tau", "objective", "gap", "status"].map(String::from).to_vec()];
    rows.extend(taus.iter().zip(outcomes).map(|(tau, Outcome { fit, .. })| {
        vec![tau.to_string(), number(fit.objective), format!("{:.1e}", fit.gap), fit.status.to_string()]
    }));
    writeln!(out)?;
    table(out, &rows)
}
