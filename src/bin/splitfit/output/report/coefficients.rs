//! Plots of the coefficients: by name, along a path, and against the quantile.

use splitfit::Fit;

use super::plot::{BLUE, GREY, PALETTE, Plot, indexed};
use crate::console::printable;
use crate::output::account::Account;
use crate::output::outcome::Outcome;
use crate::output::quantiles::sizes;
use crate::output::selection::{largest, listed};

/// The coefficients that are named in one plot, that are drawn along a path, and that get a plot each by quantile.
const NAMED: usize = 24;
const PATH_LINES: usize = 40;
const PLOTS: usize = 11;
const STANDARDIZED: &str = "effect of one standard deviation";

/// A row for each of the strongest, in order of their effect, with any interval.
pub fn by_name<'p>(account: &Account, outcome: &Outcome) -> Plot<'p> {
    let (x, inference) = (&outcome.fit.coefficients, &account.inference);
    let effect = |j: usize| x[j].abs() * account.deviation(j);
    let mut shown = listed(account, x, NAMED);
    shown.sort_by(|&i, &j| effect(j).total_cmp(&effect(i)));
    let standardized = |j: usize| {
        let estimate = inference.estimate(outcome, j);
        let interval = estimate.known_interval().map(|ends| ends.map(|end| end * account.deviation(j)));
        (estimate.value * account.deviation(j), interval)
    };
    let rows = || shown.iter().enumerate().map(|(k, &j)| (-(k as f64), standardized(j)));
    let which = if shown.len() < x.len() { "The strongest coefficients" } else { "Coefficients" };
    let with = if rows().any(|(_, (_, interval))| interval.is_some()) { ", with 95% intervals" } else { "" };
    let plot = Plot::new(&format!("{which}{with}"), STANDARDIZED, "")
        .named_rows(shown.iter().map(|&j| account.name(j)));
    let plot = plot.line(
        "",
        GREY,
        [(0.0, 0.5), (0.0, 0.5 - shown.len() as f64)].into_iter().filter(|_| !shown.is_empty()),
    );
    let bars = rows().filter_map(|(row, (_, interval))| Some(interval?.map(|end| (end, row))));
    bars.fold(plot, |plot, bar| plot.line("", BLUE, bar)).dots(
        "",
        BLUE,
        rows().map(|(row, (value, _))| (value, row)),
    )
}

/// All of them in their order, if there are too many to name.
pub fn in_order<'p>(account: &Account, x: &[f64], names: &'p dyn Fn(f64) -> String) -> Option<Plot<'p>> {
    let of = |zero: bool| indexed(x).filter(move |point| (point.1 == 0.0) == zero);
    let plot = Plot::new("All the coefficients, in order", "feature", "coefficient").x_format(names);
    (account.names.len() > NAMED).then(|| plot.dots("zero", GREY, of(true)).dots("nonzero", BLUE, of(false)))
}

pub fn along_path<'p>(account: &Account, Outcome { path, .. }: &Outcome) -> Plot<'p> {
    let names = &account.names;
    let effect = |fit: &Fit, j: usize| fit.coefficients[j] * account.deviation(j);
    let peak = |j: usize| path.iter().fold(0.0f64, |peak, fit| peak.max(effect(fit, j).abs()));
    let peaks: Vec<f64> = (0..names.len()).map(peak).collect();
    let mut shown = largest((0..names.len()).filter(|&j| peaks[j] > 0.0), PATH_LINES, |j| peaks[j]);
    shown.sort_by(|&i, &j| peaks[j].total_cmp(&peaks[i]));
    let plot = Plot::new("Coefficients along the path", "lambda", STANDARDIZED).logarithmic(true, false);
    // The largest are drawn last, and named.
    shown.iter().enumerate().rev().fold(plot, |plot, (rank, &j)| {
        let (name, colour) = PALETTE.get(rank).map_or(("", GREY), |&colour| (&names[j], colour));
        plot.line(name, colour, path.iter().rev().filter_map(|fit| Some((fit.lambda?, effect(fit, j)))))
    })
}

/// Each of the largest against tau.
pub fn by_quantile<'p>(account: &Account) -> Vec<Plot<'p>> {
    let (outcomes, inference) = (&account.findings.outcomes, &account.inference);
    let mut fits: Vec<(f64, &Outcome)> = account.statement.taus.iter().copied().zip(outcomes).collect();
    fits.sort_by(|a, b| a.0.total_cmp(&b.0));
    let plot = |j: usize| {
        let estimates = || fits.iter().map(move |&(tau, outcome)| (tau, inference.estimate(outcome, j)));
        let values = || estimates().map(|(tau, estimate)| (tau, estimate.value));
        let ends = |end: usize| {
            estimates().filter_map(move |(tau, estimate)| Some((tau, estimate.known_interval()?[end])))
        };
        Plot::new(&format!("{}, by quantile", printable(account.name(j))), "tau", "coefficient")
            .line("95% interval", GREY, ends(0))
            .line("", GREY, ends(1))
            .line("estimate", BLUE, values())
            .dots("", BLUE, values())
    };
    account.with_intercept(&listed(account, &sizes(outcomes), PLOTS)).into_iter().map(plot).collect()
}
