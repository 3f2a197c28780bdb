//! The readable account of a fit.

use std::io::{Result, Write};

use splitfit::{Fit, Loss, Status};

use super::outcome::{ENDS, Estimate, Findings, Outcome, delta, loss_name, nonzeros, worst};
use super::quantiles::{self, ABREAST};
use crate::args::Model;
use crate::console::{number, printable, table};
use crate::input::dataset::Dataset;
use crate::input::statement::Statement;

/// With more coefficients than this, only the nonzero ones are listed; and never more than `MOST_LISTED`.
const MANY: usize = 20;
const MOST_LISTED: usize = 60;
const OUTLIERS: usize = 5;
/// Rows in the listing of a trend or a path.
const SAMPLES: usize = 12;

pub fn title(statement: &Statement, data: &Dataset) -> String {
    let name = match statement.model {
        Model::Huber { .. } => "Huber regression".into(),
        Model::Lad(_) => "Median regression".into(),
        Model::LeastSquares(_) => "Least squares".into(),
        Model::Quantile { .. } => "Quantile regression".into(),
        Model::Lasso { groups: Some(_), .. } => "Group lasso".into(),
        Model::Lasso { .. } => "Lasso".into(),
        Model::Fusion { .. } => "Variable fusion".into(),
        Model::FusedLasso { .. } => "Fused lasso".into(),
        Model::GeneralizedLasso { .. } => "Generalized lasso".into(),
        Model::Trend { order, .. } => format!("Trend filter of order {order}"),
        Model::BasisPursuit { .. } => String::from("Basis pursuit"),
    };
    data.target.as_ref().map_or(name.clone(), |target| format!("{name} for {}", printable(target)))
}

/// Where a fit was made, in words.
pub fn place(device: Option<&str>) -> String {
    device.map_or("the CPU".into(), |name| format!("the GPU, {name}"))
}

fn verdict(fit: &Fit) -> String {
    let unproven = |cause: &str| {
        format!(
            "not certified, because {cause}; the objective may be up to {:.1e} of itself too high",
            fit.gap
        )
    };
    match fit.status {
        Status::Optimal if fit.gap < f64::EPSILON => "optimal: certified to the limit of rounding".into(),
        Status::Optimal => format!(
            "optimal: the objective is certified to within {:.1e} of the best possible (relative gap)",
            fit.gap
        ),
        Status::Infeasible => "infeasible: no solution meets the constraint; this is the nearest".into(),
        Status::IterationLimit => unproven("the iteration limit was reached"),
        Status::TimeLimit => unproven("the time limit was reached"),
        Status::Cancelled => unproven("the fit was cancelled"),
        _ => unproven("progress stalled"),
    }
}

/// Of several quantiles.
fn joint_verdict(outcomes: &[Outcome]) -> String {
    match outcomes.iter().filter(|outcome| outcome.fit.status != Status::Optimal).count() {
        0 => format!("optimal: each of the {} fits is certified to within its relative gap", outcomes.len()),
        count => format!("not certified for {count} of the {} quantiles", outcomes.len()),
    }
}

fn bootstrap_fact(statement: &Statement, data: &Dataset, outcomes: &[Outcome]) -> Option<String> {
    let (asked, each) =
        (statement.draws()?, outcomes.iter().filter_map(|outcome| outcome.bootstrap.as_ref()));
    let made = each.clone().map(|bootstrap| bootstrap.draws).min()?;
    let count = if made < asked.count { format!("{made} of {}", asked.count) } else { made.to_string() };
    let unit = data.cluster_count().map_or("by row".into(), |count| format!("over {count} clusters"));
    let remark = match worst(each.map(|bootstrap| bootstrap.status)) {
        Status::Optimal if made == 0 => String::new(),
        Status::Optimal => "; 95% percentile intervals".into(),
        status @ (Status::Cancelled | Status::TimeLimit) => format!("; cut short ({status})"),
        status => format!("; some did not converge ({status})"),
    };
    Some(format!("{count} draws {unit}, seed {}{remark}", asked.seed))
}

pub fn write(
    out: &mut dyn Write,
    statement: &Statement,
    data: &Dataset,
    findings: &Findings,
    names: &[String],
) -> Result<()> {
    let features = if data.stored.is_some() {
        format!(", {} feature{}", names.len(), if names.len() == 1 { "" } else { "s" })
    } else {
        String::new()
    };
    writeln!(out, "{}: {} rows{features}\n", title(statement, data), data.b.len())?;
    let outcomes = &findings.outcomes[..];
    match outcomes {
        _ if data.stored.is_none() => trend(out, data, statement.taus, outcomes),
        [only] => coefficients(out, statement, only, names),
        several => quantiles::coefficients(out, statement, several, names),
    }?;
    let mut facts = if let [only] = outcomes {
        path(out, only)?;
        if statement.loss.is_some() {
            outliers(out, statement, data, only)?;
        }
        facts(statement, only)
    } else {
        quantiles::certificates(out, statement.taus, outcomes)?;
        let lambda = outcomes[0].fit.lambda.map(|lambda| ("Lambda", number(lambda)));
        [("Status", joint_verdict(outcomes)), ("Loss", "quantile".into())].into_iter().chain(lambda).collect()
    };
    facts.extend(bootstrap_fact(statement, data, outcomes).map(|fact| ("Bootstrap", fact)));
    let Findings { device, iterations, work, seconds, .. } = findings;
    let (place, steps) = (place(device.as_deref()), work.polish_steps);
    facts.push((
        "Solved on",
        format!("{place}: {iterations} iterations and {steps} polish steps in {seconds:.3} s"),
    ));
    writeln!(out)?;
    facts.iter().try_for_each(|(name, fact)| writeln!(out, "{name:<10} {fact}"))
}

fn facts(statement: &Statement, outcome: &Outcome) -> Vec<(&'static str, String)> {
    let fit = &outcome.fit;
    let mut facts = vec![("Status", verdict(fit)), ("Objective", number(fit.objective))];
    let parameter = match statement.loss {
        Some(Loss::Quantile { tau }) => format!(", tau {tau}"),
        loss => delta(loss, fit).map_or(String::new(), |delta| format!(", delta {}", number(delta))),
    };
    facts.extend(statement.loss.map(|loss| ("Loss", format!("{}{parameter}", loss_name(loss)))));
    facts.extend(fit.scale.map(|scale| ("Scale", format!("{} (estimated)", number(scale)))));
    let how =
        outcome.validation.as_ref().filter(|found| !found.scores.is_empty()).map_or(String::new(), |found| {
            let [best, simple] = [found.best, found.one_standard_error]
                .map(|k| number(outcome.path[k].lambda.unwrap_or_default()));
            format!(
                ", by {}-fold cross-validation (best {best}; within one standard error {simple})",
                found.scores.len()
            )
        });
    facts.extend(fit.lambda.map(|lambda| ("Lambda", format!("{}{how}", number(lambda)))));
    facts
}

/// The coefficients to list, in order.
pub(super) fn listed(x: &[f64]) -> Vec<usize> {
    let mut listed: Vec<usize> = (0..x.len()).filter(|&j| x.len() <= MANY || x[j] != 0.0).collect();
    listed.sort_by(|&i, &j| x[j].abs().total_cmp(&x[i].abs()));
    listed.truncate(MOST_LISTED);
    listed.sort_unstable();
    listed
}

/// Accounts for the coefficients that are not among those shown.
pub(super) fn explain_listing(out: &mut dyn Write, x: &[f64], shown: usize) -> Result<()> {
    match x.iter().filter(|&&x| x != 0.0).count() {
        _ if shown == x.len() => Ok(()),
        all if all == shown => writeln!(out, "  The other {} coefficients are zero.", x.len() - shown),
        all => writeln!(
            out,
            "  These are the {shown} largest of {all} nonzero coefficients; --json has them all."
        ),
    }
}

fn coefficients(
    out: &mut dyn Write,
    statement: &Statement,
    outcome: &Outcome,
    names: &[String],
) -> Result<()> {
    let (listed, first) = (listed(&outcome.fit.coefficients), outcome.estimate(0));
    let heads = ["", "coefficient"].into_iter().chain(first.std_error.map(|_| "std. error"));
    let mut rows = vec![heads.chain(first.interval.iter().flat_map(|_| ENDS)).map(String::from).collect()];
    let row = |j: usize| {
        let Estimate { value, std_error, interval } = outcome.estimate(j);
        let numbers = [value].into_iter().chain(std_error).chain(interval.into_iter().flatten());
        [names.get(j).map_or("(intercept)".into(), String::clone)]
            .into_iter()
            .chain(numbers.map(number))
            .collect()
    };
    rows.extend(
        statement.intercept.then_some(names.len()).into_iter().chain(listed.iter().copied()).map(row),
    );
    table(out, &rows)?;
    explain_listing(out, &outcome.fit.coefficients, listed.len())
}

/// At most `SAMPLES` indices, evenly spread over `0..len`.
fn spread(len: usize) -> Vec<usize> {
    let count = len.min(SAMPLES);
    (0..count).map(|k| k * (len - 1) / (count - 1).max(1)).collect()
}

/// A position, as a date if it came from one.
pub fn position_label(data: &Dataset, position: f64) -> String {
    let is_date = data
        .columns
        .as_ref()
        .is_some_and(|columns| columns[0].encoding == crate::input::columns::Encoding::Date);
    match chrono::DateTime::from_timestamp((position * 86_400.0).round() as i64, 0).filter(|_| is_date) {
        Some(time) => {
            time.format(if position.fract() == 0.0 { "%Y-%m-%d" } else { "%Y-%m-%d %H:%M" }).to_string()
        }
        None if position.fract() == 0.0 && position.abs() < 1e15 => position.to_string(),
        None => number(position),
    }
}

fn trend(out: &mut dyn Write, data: &Dataset, taus: &[f64], outcomes: &[Outcome]) -> Result<()> {
    let mut order: Vec<usize> = (0..data.b.len()).collect();
    order.sort_by(|&i, &j| data.position(i).total_cmp(&data.position(j)));
    let heads = if outcomes.len() > 1 { quantiles::heads(taus).collect() } else { vec!["trend".into()] };
    for (k, (heads, outcomes)) in heads.chunks(ABREAST).zip(outcomes.chunks(ABREAST)).enumerate() {
        let mut rows = vec![[&["position".into(), "observed".into()], heads].concat()];
        let row = |i: usize| {
            let trends = outcomes.iter().map(|outcome| number(outcome.fit.coefficients[i]));
            [position_label(data, data.position(i)), number(data.b[i])].into_iter().chain(trends).collect()
        };
        rows.extend(spread(order.len()).into_iter().map(|k| row(order[k])));
        if k > 0 {
            writeln!(out)?;
        }
        table(out, &rows)?;
    }
    if order.len() > SAMPLES {
        writeln!(out, "  These are {SAMPLES} of the {} points; --json has them all.", order.len())
    } else {
        Ok(())
    }
}

fn path(out: &mut dyn Write, Outcome { fit, path, validation, .. }: &Outcome) -> Result<()> {
    let Some(chosen) = path.iter().position(|point| point.lambda == fit.lambda) else { return Ok(()) };
    let mut shown = [spread(path.len()), vec![chosen]].concat();
    shown.sort_unstable();
    shown.dedup();
    let heads = ["lambda", "nonzero", "objective"]
        .into_iter()
        .chain(validation.iter().flat_map(|_| ["held-out loss", "std. error"]));
    let mut rows = vec![heads.map(String::from).collect::<Vec<_>>()];
    rows.extend(shown.into_iter().map(|k| {
        let scores = validation.iter().flat_map(|found| [found.mean[k], found.standard_error[k]]).map(number);
        let own = [
            number(path[k].lambda.unwrap_or_default()),
            nonzeros(&path[k]).to_string(),
            number(path[k].objective),
        ];
        own.into_iter().chain(scores).chain((k == chosen).then(|| "<- chosen".into())).collect()
    }));
    writeln!(out, "\nPath of {} values of lambda", path.len())?;
    table(out, &rows)
}

fn outliers(
    out: &mut dyn Write,
    statement: &Statement,
    data: &Dataset,
    Outcome { fit, fitted, .. }: &Outcome,
) -> Result<()> {
    let residual = |i: usize| data.b[i] - fitted[i];
    let counts = |i: usize| {
        data.weights.as_ref().is_none_or(|weights| weights[i] > 0.0)
            && residual(i).abs() > 1e-12 * data.b[i].abs().max(fit.intercept.abs())
    };
    let mut worst: Vec<usize> = (0..fitted.len()).filter(|&i| counts(i)).collect();
    let larger = |i: &usize, j: &usize| residual(*j).abs().total_cmp(&residual(*i).abs());
    if worst.len() > OUTLIERS {
        worst.select_nth_unstable_by(OUTLIERS, larger);
        worst.truncate(OUTLIERS);
    }
    worst.sort_by(larger);
    if worst.is_empty() {
        return Ok(());
    }
    let huber = delta(statement.loss, fit).is_some();
    let weight = |i: usize| {
        fit.downweighted.binary_search_by_key(&i, |row| row.0).map_or(1.0, |k| fit.downweighted[k].1)
    };
    let mut rows = vec![
        ["row", "observed", "fitted", "residual"]
            .into_iter()
            .chain(huber.then_some("weight"))
            .map(String::from)
            .collect::<Vec<_>>(),
    ];
    rows.extend(worst.into_iter().map(|i| {
        let numbers = [data.b[i], fitted[i], residual(i)].map(number);
        [data.row_number(i).to_string()]
            .into_iter()
            .chain(numbers)
            .chain(huber.then(|| format!("{:.3}", weight(i))))
            .collect()
    }));
    let count = if huber {
        format!(" ({} of {} rows are down-weighted)", fit.downweighted.len(), fitted.len())
    } else {
        String::new()
    };
    writeln!(out, "\nLargest residuals{count}")?;
    table(out, &rows)
}
