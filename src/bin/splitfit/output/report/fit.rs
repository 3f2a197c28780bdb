//! The plots that suit a fit.

use std::io::{Result, Write};

use splitfit::{Iterate, Loss};

use super::page::{self, convergence, huber, losses};
use super::plot::{BLUE, GREEN, GREY, PALETTE, Plot, RED, indexed};
use super::quantiles;
use crate::input::dataset::Dataset;
use crate::input::statement::Statement;
use crate::output::outcome::{Findings, Outcome, delta};
use crate::output::summary;

/// Without Huber's δ, an outlier is a residual of this many times the median: three deviations of Gaussian noise.
const OUTLYING: f64 = 4.45;
/// The coefficients that are drawn along a path.
const PATH_LINES: usize = 40;

pub fn write(
    out: &mut dyn Write,
    statement: &Statement,
    data: &Dataset,
    findings: &Findings,
    names: &[String],
    history: &[Iterate],
) -> Result<()> {
    let label = |position: f64| {
        summary::position_label(data, if position.abs() > 100.0 { position.round() } else { position })
    };
    let mut plots = Vec::new();
    plots.extend(data.stored.is_none().then(|| trend(data, statement.taus, &findings.outcomes, &label)));
    match &findings.outcomes[..] {
        [only] => plots.extend(of_one_fit(statement, data, only, names)),
        several if data.stored.is_some() => plots.extend(quantiles::plots(statement, several, names)),
        _ => {}
    }
    plots.extend(convergence(history));

    let mut text = Vec::new();
    summary::write(&mut text, statement, data, findings, names)?;
    page::write(out, &summary::title(statement, data), &text, &plots)
}

fn trend<'p>(
    data: &Dataset,
    taus: &[f64],
    outcomes: &[Outcome],
    label: &'p dyn Fn(f64) -> String,
) -> Plot<'p> {
    let mut order: Vec<usize> = (0..data.b.len()).collect();
    order.sort_by(|&i, &j| data.position(i).total_cmp(&data.position(j)));
    let column = data.columns.as_ref().map(|columns| &columns[0]);
    let mut plot = Plot::new(
        "The trend over its data",
        column.map_or("row", |column| &column.name),
        data.target.as_deref().unwrap_or("value"),
    );
    if column.is_some_and(|column| column.encoding == crate::input::columns::Encoding::Date)
        && data.position(order[order.len() - 1]) - data.position(order[0]) > 7.0
    {
        plot = plot.x_format(label);
    }
    plot = plot.dots("data", GREY, (0..data.b.len()).map(|i| (data.position(i), data.b[i])));
    for (k, Outcome { fit, .. }) in outcomes.iter().enumerate() {
        let name = if outcomes.len() > 1 { format!("tau {}", taus[k]) } else { "trend".into() };
        let points = order.iter().map(|&i| (data.position(i), fit.coefficients[i]));
        plot = plot.line(&name, PALETTE[k % PALETTE.len()], points);
    }
    plot
}

fn of_one_fit<'p>(
    statement: &Statement,
    data: &Dataset,
    outcome: &Outcome,
    names: &[String],
) -> Vec<Plot<'p>> {
    let Outcome { fit, fitted, .. } = outcome;
    let residuals: Vec<f64> = data.b.iter().zip(fitted).map(|(b, fitted)| b - fitted).collect();
    let mut sizes: Vec<f64> = residuals.iter().map(|r| r.abs()).collect();
    let median = *sizes.select_nth_unstable_by(residuals.len() / 2, f64::total_cmp).1;
    let delta = delta(statement.loss, fit).filter(|&delta| delta > 0.0);
    let limit = delta.unwrap_or(OUTLYING * median).max(1e-12 * fit.intercept.abs());
    let rows = |outlying: bool| {
        fitted
            .iter()
            .copied()
            .zip(residuals.iter().copied())
            .filter(move |(_, r)| (r.abs() > limit) == outlying)
    };

    let mut plots = Vec::new();
    if statement.loss.is_some() {
        let marked = if delta.is_some() { "down-weighted" } else { "outliers" };
        plots.push(
            Plot::new("Residuals against fitted values", "fitted", "residual")
                .dots("rows", BLUE, rows(false))
                .dots(marked, RED, rows(true)),
        );
    }
    if data.stored.is_some() {
        let of = |zero: bool| indexed(&fit.coefficients).filter(move |point| (point.1 == 0.0) == zero);
        let ends = (0..names.len()).flat_map(|j| {
            outcome.estimate(j).interval.into_iter().flatten().map(move |end| (j as f64 + 1.0, end))
        });
        plots.push(
            Plot::new("Coefficients by index", "feature", "coefficient")
                .dots("95% interval", GREEN, ends)
                .dots("zero", GREY, of(true))
                .dots("nonzero", BLUE, of(false)),
        );
    }
    plots.extend(match (statement.loss, delta) {
        (_, Some(delta)) => Some(losses("Huber", huber(delta), 4.0 * delta, delta)),
        (Some(Loss::Quantile { tau }), _) => {
            Some(losses("quantile", |r| r * (tau - f64::from(r < 0.0)), 3.0, 1.0))
        }
        (Some(Loss::Absolute), _) => Some(losses("this fit", f64::abs, 3.0, 1.0)),
        (Some(Loss::Squared), _) => Some(losses("this fit", |r| r * r / 2.0, 3.0, 1.0)),
        _ => None,
    });
    plots.extend(data.stored.as_ref().map(|_| path(outcome, names)));
    plots.extend(validation(outcome));
    plots
}

fn path<'p>(Outcome { path, .. }: &Outcome, names: &[String]) -> Plot<'p> {
    let peak = |j: usize| path.iter().fold(0.0f64, |peak, fit| peak.max(fit.coefficients[j].abs()));
    let mut peaks: Vec<(f64, usize)> =
        (0..names.len()).map(|j| (peak(j), j)).filter(|(peak, _)| *peak > 0.0).collect();
    peaks.sort_by(|a, b| b.0.total_cmp(&a.0));
    let plot = Plot::new("Coefficients along the path", "lambda", "coefficient").logarithmic(true, false);
    // The largest are drawn last, and named.
    peaks.iter().take(PATH_LINES).enumerate().rev().fold(plot, |plot, (rank, &(_, j))| {
        let (name, colour) = PALETTE.get(rank).map_or(("", GREY), |&colour| (&names[j], colour));
        plot.line(name, colour, path.iter().rev().filter_map(|fit| Some((fit.lambda?, fit.coefficients[j]))))
    })
}

fn validation<'p>(Outcome { path, validation, .. }: &Outcome) -> Option<Plot<'p>> {
    let found = validation.as_ref()?;
    let point = |k: usize, errors: f64| {
        (path[k].lambda.unwrap_or_default(), found.mean[k] + errors * found.standard_error[k])
    };
    let curve = |errors: f64| (0..path.len()).rev().map(move |k| point(k, errors));
    let plot = Plot::new("Cross-validation, with one standard error each way", "lambda", "held-out loss")
        .logarithmic(true, false);
    let plot = plot.line("", GREY, curve(-1.0)).line("", GREY, curve(1.0)).line("mean", BLUE, curve(0.0));
    Some(plot.dots("best", RED, [point(found.best, 0.0)]).dots(
        "one standard error",
        GREEN,
        [point(found.one_standard_error, 0.0)],
    ))
}
