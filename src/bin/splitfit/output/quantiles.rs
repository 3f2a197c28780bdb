//! The tables of several quantiles, side by side.

use super::account::Account;
use super::blocks::Block;
use super::inference::{Estimate, p_value};
use super::outcome::{ENDS, Outcome};
use super::selection::shown;
use crate::console::{number, rough};

/// Quantiles in one table, so that it fits a terminal.
pub const ABREAST: usize = 6;

/// A column for each quantile, with any standard error, test and interval beneath each coefficient.
pub fn coefficients(account: &Account) -> Vec<Block> {
    let (outcomes, inference) = (&account.findings.outcomes, &account.inference);
    let (shown, remark) = shown(account, &sizes(outcomes));
    let table = |(taus, outcomes): (&[f64], &[Outcome])| {
        let mut rows = vec![[vec![String::new()], heads(taus)].concat()];
        for &j in &shown {
            let mut add = |name: &str, part: &dyn Fn(Estimate) -> Option<String>| {
                let cells: Vec<_> =
                    outcomes.iter().map(|outcome| part(inference.estimate(outcome, j))).collect();
                if cells.iter().any(Option::is_some) {
                    rows.push(
                        [name.into()]
                            .into_iter()
                            .chain(cells.into_iter().map(Option::unwrap_or_default))
                            .collect(),
                    );
                }
            };
            add(account.name(j), &|estimate| Some(number(estimate.value)));
            add("  std. error", &|estimate| estimate.std_error.map(number));
            add(&format!("  {}", inference.letter()), &|estimate| Some(format!("{:.2}", estimate.test?.0)));
            add("  p-value", &|estimate| Some(p_value(estimate.test?.1)));
            for (end, name) in ENDS.iter().enumerate() {
                add(&format!("  {name}"), &|estimate| Some(number(estimate.interval?[end])));
            }
        }
        Block::Table(rows)
    };
    account.statement.taus.chunks(ABREAST).zip(outcomes.chunks(ABREAST)).map(table).chain(remark).collect()
}

pub fn heads(taus: &[f64]) -> Vec<String> {
    taus.iter().map(|tau| format!("tau {tau}")).collect()
}

/// The largest size of each coefficient.
pub fn sizes(outcomes: &[Outcome]) -> Vec<f64> {
    let largest =
        |j: usize| outcomes.iter().map(|outcome| outcome.fit.coefficients[j].abs()).fold(0.0, f64::max);
    (0..outcomes[0].fit.coefficients.len()).map(largest).collect()
}

/// Each quantile's objective, gap and status.
pub fn certificates(taus: &[f64], outcomes: &[Outcome]) -> Block {
    let row = |(tau, Outcome { fit, .. }): (&f64, &Outcome)| {
        vec![tau.to_string(), number(fit.objective), rough(fit.gap), fit.status.to_string()]
    };
    Block::table(["tau", "objective", "gap", "status"], taus.iter().zip(outcomes).map(row))
}
