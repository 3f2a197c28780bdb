//! The report of a fit: its result, then how well it fits, and last how it was found.

use std::io::{Result, Write};

use splitfit::{Iterate, Loss};
use statrs::distribution::{ContinuousCDF, Normal};

use super::page::{self, Figure, Section, convergence, figures, huber, losses};
use super::plot::{BLUE, GREEN, GREY, PALETTE, Plot, RED};
use super::{calibration, coefficients, image};
use crate::output::account::Account;
use crate::output::blocks::Block;
use crate::output::outcome::{Outcome, delta};
use crate::output::summary::{self, Summary};
use crate::output::{pieces, tables};

/// Without Huber's δ, an outlier is a residual of this many times the median: three deviations of Gaussian noise.
const OUTLYING: f64 = 4.45;
/// With more knots than this, they are not marked.
const MARKED_KNOTS: usize = 60;
/// Rows that fit on a screen.
const SHORT_TABLE: usize = 20;

pub fn write(out: &mut dyn Write, account: &Account, history: &[Iterate]) -> Result<()> {
    let Summary { result, details, facts } = Summary::new(account);
    let (checks, choice) = match &account.findings.outcomes[..] {
        [only] => {
            let path = account.data.stored.as_ref().map(|_| coefficients::along_path(account, only));
            (residual_plots(account, only), path.into_iter().chain(validation(only)).collect::<Vec<_>>())
        }
        _ => Default::default(),
    };
    // A picture shows a trend or an image better than a sample of its points does, and a long table would hide it.
    let is_short = !matches!(&result[0], Block::Table(rows) if rows.len() > SHORT_TABLE);
    let (first, second) =
        if account.data.stored.is_some() && is_short { (result, Vec::new()) } else { (Vec::new(), result) };
    let sections = [
        Section {
            blocks: first.into_iter().chain([facts]).collect(),
            notes: account.notes.clone(),
            figures: result_figures(account)?,
            heading: "",
        },
        Section { heading: "Values", blocks: second, ..Section::default() },
        Section {
            heading: "Diagnostics",
            blocks: details,
            figures: figures(choice.into_iter().chain(checks))?,
            ..Section::default()
        },
        Section { heading: "Convergence", figures: figures(convergence(history))?, ..Section::default() },
    ];
    page::write(out, &summary::title(account), &sections)
}

fn result_figures(account: &Account) -> Result<Vec<Figure>> {
    let Account { statement, data, findings, names, .. } = account;
    let position = |position: f64| {
        tables::position_label(data, if position.abs() > 100.0 { position.round() } else { position })
    };
    let name = |place: f64| {
        names
            .get((place.round() as usize).wrapping_sub(1))
            .map_or(String::new(), |name| name.chars().take(12).collect())
    };
    let mut all = images(account, statement.request().grid)?;
    all.extend(match (&data.stored, &findings.outcomes[..]) {
        _ if !all.is_empty() => Vec::new(),
        (None, _) => figures([trend(account, &position)])?,
        (_, [only]) => {
            figures([coefficients::by_name(account, only)].into_iter().chain(coefficients::in_order(
                account,
                &only.fit.coefficients,
                &name,
            )))?
        }
        _ => figures(coefficients::by_quantile(account))?,
    });
    Ok(all)
}

/// For a grid: a trend's data, its fit and what that removed; or a regression's coefficients.
fn images(Account { statement, data, findings, .. }: &Account, sides: &[usize]) -> Result<Vec<Figure>> {
    if sides.is_empty() {
        return Ok(Vec::new());
    }
    let (is_trend, outcomes) = (data.stored.is_none(), &findings.outcomes);
    let shades = image::shades(if is_trend { &data.b } else { &outcomes[0].fit.coefficients });
    let mut all = Vec::from_iter(is_trend.then(|| image::figure("Before", &data.b, sides, shades)));
    for (k, outcome) in outcomes.iter().enumerate() {
        let tau = if outcomes.len() > 1 { format!(", tau {}", statement.taus[k]) } else { String::new() };
        let title = format!("{}{tau}", if is_trend { "After" } else { "Coefficients" });
        all.push(image::figure(
            &title,
            if is_trend { outcome.curve() } else { &outcome.fit.coefficients },
            sides,
            shades,
        ));
    }
    if let (true, [only]) = (is_trend, &outcomes[..]) {
        let removed = only.residuals(data);
        all.push(image::figure("Removed", &removed, sides, image::shades(&removed)));
    }
    all.into_iter().collect()
}

fn trend<'p>(account: &Account, label: &'p dyn Fn(f64) -> String) -> Plot<'p> {
    let Account { statement, data, findings, .. } = account;
    let (order, outcomes) = (data.order(), &findings.outcomes);
    let axis = data.columns.as_ref().map_or("row", |columns| &columns[0].name);
    let mut plot = Plot::new("The trend over its data", axis, data.target.as_deref().unwrap_or("value"));
    if data.has_dates() && data.position(order[order.len() - 1]) - data.position(order[0]) > 7.0 {
        plot = plot.x_format(label);
    }
    plot = plot.dots("data", GREY, (0..data.b.len()).map(|i| (data.position(i), data.b[i])));
    for (k, outcome) in outcomes.iter().enumerate() {
        let name = if outcomes.len() > 1 { format!("tau {}", statement.taus[k]) } else { "trend".into() };
        let points = order.iter().map(|&i| (data.position(i), outcome.curve()[i]));
        plot = plot.line(&name, PALETTE[k % PALETTE.len()], points);
    }
    let x = &outcomes[0].fit.coefficients;
    let knots = pieces::knots(account, x).filter(|knots| outcomes.len() == 1 && knots.len() <= MARKED_KNOTS);
    plot.dots(
        "knots",
        RED,
        knots.iter().flatten().map(|knot| (data.position(knot.row), outcomes[0].curve()[knot.row])),
    )
}

/// The sorted residuals against those of a Gaussian, with the line through their quartiles.
fn quantile_quantile<'p>(mut residuals: Vec<f64>) -> Plot<'p> {
    residuals.sort_unstable_by(f64::total_cmp);
    let count = residuals.len();
    let point = |k: usize| (Normal::standard().inverse_cdf((k as f64 + 0.5) / count as f64), residuals[k]);
    let (first, third) = (point(count / 4), point(count - 1 - count / 4));
    let on_line =
        |k: usize| (point(k).0, first.1 + (point(k).0 - first.0) * (third.1 - first.1) / (third.0 - first.0));
    Plot::new("Q-Q plot of the residuals", "Gaussian quantile", "residual")
        .line("", GREY, [0, count - 1].map(on_line))
        .dots("", BLUE, (0..count).map(point))
}

fn residual_plots<'p>(Account { statement, data, .. }: &Account, outcome: &Outcome) -> Vec<Plot<'p>> {
    let Some(loss) = statement.loss else { return Vec::new() };
    if let Some(link) = statement.link() {
        return calibration::plots(link, data, &outcome.fitted);
    }
    let (Outcome { fit, fitted, .. }, residuals) = (outcome, outcome.residuals(data));
    let counted = || (0..fitted.len()).filter(|&i| data.weight(i) > 0.0).map(|i| (fitted[i], residuals[i]));
    let mut sizes: Vec<f64> = counted().map(|(_, r)| r.abs()).collect();
    let median = *sizes.select_nth_unstable_by(counted().count() / 2, f64::total_cmp).1;
    let delta = delta(statement.loss, fit).filter(|&delta| delta > 0.0);
    let limit = delta.unwrap_or(OUTLYING * median).max(1e-12 * fit.intercept.abs());
    let rows = |outlying: bool| counted().filter(move |(_, r)| (r.abs() > limit) == outlying);
    let marked = if delta.is_some() { "down-weighted" } else { "outliers" };
    let against_fitted = Plot::new("Residuals against fitted values", "fitted", "residual")
        .dots("rows", BLUE, rows(false))
        .dots(marked, RED, rows(true));
    let shape = match (loss, delta) {
        (_, Some(delta)) => Some(losses("Huber", huber(delta), 4.0 * delta, delta)),
        (Loss::Quantile { tau }, _) => Some(losses("quantile", |r| r * (tau - f64::from(r < 0.0)), 3.0, 1.0)),
        (Loss::Absolute, _) => Some(losses("this fit", f64::abs, 3.0, 1.0)),
        _ => None,
    };
    [against_fitted, quantile_quantile(counted().map(|(_, r)| r).collect())]
        .into_iter()
        .chain(shape)
        .collect()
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
