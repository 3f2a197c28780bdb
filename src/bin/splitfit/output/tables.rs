//! The tables of a summary.

use splitfit::Loss;

use super::account::Account;
use super::blocks::Block;
use super::inference::{Estimate, p_value};
use super::outcome::{ENDS, Outcome, delta, nonzeros};
use super::pieces::{self, Knot, Segment};
use super::quantiles::{self, ABREAST};
use super::selection::{largest, shown};
use super::wald::{self, TermTest};
use crate::args::Model;
use crate::console::{number, rough};
use crate::input::dataset::Dataset;
use crate::input::dates;
use crate::input::outcomes::Link;

const OUTLIERS: usize = 5;
/// Rows in the listing of a trend or a path.
const SAMPLES: usize = 12;
/// Knots or segments.
const PIECES: usize = 25;

pub fn coefficients(account: &Account, outcome: &Outcome) -> Vec<Block> {
    let (inference, (shown, remark)) = (&account.inference, shown(account, &outcome.fit.coefficients));
    let first = inference.estimate(outcome, 0);
    let tests = first.test.iter().flat_map(|_| ["std. error", inference.letter(), "p-value"]);
    let heads = ["", "coefficient"].into_iter().chain(tests).chain(first.interval.iter().flat_map(|_| ENDS));
    let row = |j: usize| {
        if account.is_held(&outcome.fit, j) {
            return vec![account.name(j).into(), "aliased".into()];
        }
        let Estimate { value, std_error, test, interval } = inference.estimate(outcome, j);
        let test = test.into_iter().flat_map(|(statistic, p)| {
            [if statistic.abs() < 1e6 { format!("{statistic:.2}") } else { rough(statistic) }, p_value(p)]
        });
        let own = [account.name(j).into(), number(value)].into_iter().chain(std_error.map(number));
        own.chain(test).chain(interval.into_iter().flatten().map(number)).collect()
    };
    [Block::table(heads, shown.into_iter().map(row))].into_iter().chain(remark).collect()
}

/// Under a link, the factor by which each coefficient multiplies the odds or the rate.
pub fn ratios(account: &Account, outcome: &Outcome) -> Vec<Block> {
    let Some(link) = account.statement.link().filter(|_| outcome.fit.diverging.is_empty()) else {
        return Vec::new();
    };
    let (mut shown, _) = shown(account, &outcome.fit.coefficients);
    shown.retain(|&j| j < account.names.len() && !account.is_held(&outcome.fit, j));
    let ends = account.inference.estimate(outcome, 0).interval.into_iter().flat_map(|_| ENDS);
    let heads = ["", if link == Link::Logit { "odds ratio" } else { "rate ratio" }].into_iter().chain(ends);
    let row = |&j: &usize| {
        let Estimate { value, interval, .. } = account.inference.estimate(outcome, j);
        let ratios = [value].into_iter().chain(interval.into_iter().flatten()).map(f64::exp);
        [account.name(j).into()].into_iter().chain(ratios.map(number)).collect()
    };
    Vec::from_iter((!shown.is_empty()).then(|| Block::table(heads, shown.iter().map(row))))
}

pub fn term_tests(account: &Account, outcome: &Outcome) -> Vec<Block> {
    let tests = wald::tests(account, &outcome.fit);
    if tests.is_empty() {
        return Vec::new();
    }
    let law = if account.inference.degrees.is_some() { "F" } else { "chi-squared" };
    let row = |test: &TermTest| {
        vec![test.name.into(), test.degrees.to_string(), number(test.statistic), p_value(test.p_value)]
    };
    let table = Block::table(["", "degrees of freedom", law, "p-value"], tests.iter().map(row));
    vec![Block::Heading("Wald tests of whole terms".into()), table]
}

/// At most `SAMPLES` indices, evenly spread over `0..len`.
fn spread(len: usize) -> Vec<usize> {
    let count = len.min(SAMPLES);
    (0..count).map(|k| k * (len - 1) / (count - 1).max(1)).collect()
}

/// A position, as a date if it came from one.
pub fn position_label(data: &Dataset, position: f64) -> String {
    match dates::written(position).filter(|_| data.has_dates()) {
        Some(date) => date,
        None if position.fract() == 0.0 && position.abs() < 1e15 => position.to_string(),
        None => number(position),
    }
}

pub fn trend(Account { statement, data, findings, .. }: &Account) -> Vec<Block> {
    let (order, outcomes) = (data.order(), &findings.outcomes);
    let heads = match statement.link() {
        _ if outcomes.len() > 1 => quantiles::heads(statement.taus),
        Some(Link::Logit) => vec!["trend in log odds".into()],
        Some(Link::Log) => vec!["trend in log mean".into()],
        None => vec!["trend".into()],
    };
    let table = |(heads, outcomes): (&[String], &[Outcome])| {
        let row = |i: usize| {
            let trends = outcomes.iter().map(|outcome| number(outcome.fit.coefficients[i]));
            [position_label(data, data.position(i)), number(data.b[i])].into_iter().chain(trends).collect()
        };
        let heads = ["position", "observed"].into_iter().chain(heads.iter().map(String::as_str));
        Block::table(heads, spread(order.len()).into_iter().map(|k| row(order[k])))
    };
    let remark = (order.len() > SAMPLES).then(|| {
        Block::Remark(format!("These are {SAMPLES} of the {} points; --fitted writes them all.", order.len()))
    });
    heads.chunks(ABREAST).zip(outcomes.chunks(ABREAST)).map(table).chain(remark).collect()
}

/// A heading that counts some pieces, and a table of those that are shown.
fn counted(noun: &str, count: usize, of: &str, table: Block) -> Vec<Block> {
    let heading = Block::Heading(format!("{count} {noun}{}{of}", if count == 1 { "" } else { "s" }));
    let remark = (count > PIECES)
        .then(|| Block::Remark(format!("These are the {PIECES} largest; --json has them all.")));
    [heading].into_iter().chain((count > 0).then_some(table)).chain(remark).collect()
}

/// `of` follows the heading, and says which of several fits it is.
pub fn knots(account: &Account, x: &[f64], of: &str) -> Vec<Block> {
    let (Some(knots), Model::Trend { order, .. }) = (pieces::knots(account, x), account.statement.model)
    else {
        return Vec::new();
    };
    let changes = ["step", "change of slope", "change of 2nd derivative", "change of 3rd derivative"];
    let row = |k: usize| {
        let Knot { row, change } = knots[k];
        vec![position_label(account.data, account.data.position(row)), number(x[row]), number(change)]
    };
    let rows = largest(0..knots.len(), PIECES, |k| knots[k].change.abs()).into_iter().map(row);
    counted("knot", knots.len(), of, Block::table(["position", "trend", changes[*order]], rows))
}

pub fn segments(account: &Account, x: &[f64], of: &str) -> Vec<Block> {
    let Some(segments) = pieces::segments(account, x) else { return Vec::new() };
    let row = |k: usize| {
        let Segment { ends, size, value } = segments[k];
        vec![account.name(ends[0]).into(), account.name(ends[1]).into(), size.to_string(), number(value)]
    };
    let rows = largest(0..segments.len(), PIECES, |k| segments[k].size as f64).into_iter().map(row);
    counted("segment", segments.len(), of, Block::table(["first", "last", "size", "value"], rows))
}

pub fn path(Outcome { fit, path, validation, .. }: &Outcome) -> Vec<Block> {
    let Some(chosen) = path.iter().position(|point| point.lambda == fit.lambda) else { return Vec::new() };
    let mut shown = [spread(path.len()), vec![chosen]].concat();
    shown.sort_unstable();
    shown.dedup();
    let heads = ["lambda", "nonzero", "objective"]
        .into_iter()
        .chain(validation.iter().flat_map(|_| ["held-out loss", "std. error"]));
    let row = |k: usize| {
        let scores = validation.iter().flat_map(|found| [found.mean[k], found.standard_error[k]]).map(number);
        let own = [
            number(path[k].lambda.unwrap_or_default()),
            nonzeros(&path[k]).to_string(),
            number(path[k].objective),
        ];
        own.into_iter().chain(scores).chain((k == chosen).then(|| "<- chosen".into())).collect()
    };
    vec![
        Block::Heading(format!("Path of {} values of lambda", path.len())),
        Block::table(heads, shown.into_iter().map(row)),
    ]
}

pub fn outliers(account: &Account, outcome: &Outcome) -> Vec<Block> {
    let (Account { statement, data, .. }, Outcome { fit, fitted, .. }) = (account, outcome);
    let residuals = outcome.residuals(data);
    let counts = |&i: &usize| {
        data.weight(i) > 0.0 && residuals[i].abs() > 1e-12 * data.b[i].abs().max(fit.intercept.abs())
    };
    // A count varies by the root of its mean, so the largest counts would otherwise always lead.
    let is_count = statement.loss == Some(Loss::Poisson);
    let size = |i: usize| residuals[i].abs() / if is_count { fitted[i].sqrt() } else { 1.0 };
    let mut worst = largest((0..fitted.len()).filter(counts), OUTLIERS, size);
    worst.sort_by(|&i, &j| size(j).total_cmp(&size(i)));
    if worst.is_empty() || statement.loss.is_none() {
        return Vec::new();
    }
    let huber = delta(statement.loss, fit).is_some();
    let heads = [data.ids.as_ref().map_or("row", |ids| &ids.name), "observed", "fitted", "residual"];
    let row = |i: usize| {
        let numbers = [data.b[i], fitted[i], residuals[i]].map(number);
        [account.row_label(i)]
            .into_iter()
            .chain(numbers)
            .chain(huber.then(|| format!("{:.3}", outcome.huber_weight(i))))
            .collect()
    };
    let count = if huber {
        format!(" ({} of {} rows are down-weighted)", fit.downweighted.len(), fitted.len())
    } else if is_count {
        " (beside the root of the fitted count)".into()
    } else {
        String::new()
    };
    vec![
        Block::Heading(format!("Largest residuals{count}")),
        Block::table(heads.into_iter().chain(huber.then_some("weight")), worst.into_iter().map(row)),
    ]
}
