//! The readable account of a fit.

use std::io::{Result, Write};

use splitfit::{Fit, Loss, Status};

use super::outcome::{Outcome, delta, loss_name, nonzeros};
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

pub fn write(
    out: &mut dyn Write,
    statement: &Statement,
    data: &Dataset,
    outcome: &Outcome,
    names: &[String],
) -> Result<()> {
    let fit = &outcome.fit;
    let features = if data.stored.is_some() {
        format!(", {} feature{}", names.len(), if names.len() == 1 { "" } else { "s" })
    } else {
        String::new()
    };
    writeln!(out, "{}: {} rows{features}\n", title(statement, data), data.b.len())?;
    if data.stored.is_some() { coefficients(out, statement, fit, names) } else { trend(out, data, fit) }?;
    path(out, outcome)?;
    if statement.loss.is_some() {
        outliers(out, statement, data, outcome)?;
    }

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
    let place = place(fit.device.as_deref());
    facts.push((
        "Solved on",
        format!(
            "{place}: {} iterations and {} polish steps in {:.3} s",
            fit.iterations, fit.work.polish_steps, fit.seconds
        ),
    ));
    writeln!(out)?;
    facts.iter().try_for_each(|(name, fact)| writeln!(out, "{name:<10} {fact}"))
}

fn coefficients(out: &mut dyn Write, statement: &Statement, fit: &Fit, names: &[String]) -> Result<()> {
    let (x, many) = (&fit.coefficients, fit.coefficients.len() > MANY);
    let mut listed: Vec<usize> = (0..x.len()).filter(|&j| !many || x[j] != 0.0).collect();
    listed.sort_by(|&i, &j| x[j].abs().total_cmp(&x[i].abs()));
    listed.truncate(MOST_LISTED);
    listed.sort_unstable();
    let row = |name: &str, value: f64, error: Option<f64>| {
        [name.into(), number(value)].into_iter().chain(error.map(number)).collect()
    };
    let mut rows: Vec<Vec<String>> = vec![
        ["", "coefficient"]
            .into_iter()
            .chain(fit.std_errors.as_ref().map(|_| "std. error"))
            .map(String::from)
            .collect(),
    ];
    rows.extend(statement.intercept.then(|| row("(intercept)", fit.intercept, fit.intercept_std_error)));
    rows.extend(
        listed.iter().map(|&j| row(&names[j], x[j], fit.std_errors.as_ref().map(|errors| errors[j]))),
    );
    table(out, &rows)?;
    match (nonzeros(fit), listed.len()) {
        (_, shown) if shown == x.len() => Ok(()),
        (all, shown) if all == shown => {
            writeln!(out, "  The other {} coefficients are zero.", x.len() - shown)
        }
        (all, shown) => writeln!(
            out,
            "  These are the {shown} largest of {all} nonzero coefficients; --json has them all."
        ),
    }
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

fn trend(out: &mut dyn Write, data: &Dataset, fit: &Fit) -> Result<()> {
    let mut order: Vec<usize> = (0..data.b.len()).collect();
    order.sort_by(|&i, &j| data.position(i).total_cmp(&data.position(j)));
    let mut rows = vec![["position", "observed", "trend"].map(String::from).to_vec()];
    let row = |i: usize| {
        vec![position_label(data, data.position(i)), number(data.b[i]), number(fit.coefficients[i])]
    };
    rows.extend(spread(order.len()).into_iter().map(|k| row(order[k])));
    table(out, &rows)?;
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
