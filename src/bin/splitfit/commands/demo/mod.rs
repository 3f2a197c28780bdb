//! The `demo` command: four classic experiments, each against its known truth, and the effect of over-relaxation.

mod experiments;
mod relaxation;

use std::path::Path;

use experiments::{ADMM_TOLERANCE, DELTA, Experiment, SIDE, blockwise, deblurring, outliers, recovery};
use serde_json::json;
use splitfit::{Fit, Settings, Status};

use super::backend;
use crate::args::{BackendName, Place};
use crate::console::{self, number, rough};
use crate::failure::Result;
use crate::files::Output;
use crate::output::blocks::{self, Block};
use crate::output::outcome::nonzeros;
use crate::output::report::image;
use crate::output::report::page::{self, Section};
use crate::output::report::plot::{BLUE, PALETTE, Plot, RED, trace};
use crate::output::summary;

fn describe(experiments: &[Experiment; 4], blurred: &[f64]) -> Vec<Block> {
    let heads = ["", "error against truth", "nonzero", "objective", "status", "gap", "iterations"];
    let blocks = |experiment: &Experiment| {
        let row = |(name, fit): &(&str, Fit)| {
            let (error, status) = (rough(experiment.error(&fit.coefficients)), fit.status.to_string());
            vec![
                name.to_string(),
                error,
                nonzeros(fit).to_string(),
                number(fit.objective),
                status,
                rough(fit.gap),
                fit.iterations.to_string(),
            ]
        };
        [Block::Title(experiment.title.into()), Block::table(heads, experiment.fits.iter().map(row))]
    };
    let of_pursuit = format!(
        "The first two are ADMM alone, to a gap of {ADMM_TOLERANCE}; the last table has more instances."
    );
    let of_image =
        format!("The blurred image itself has an error of {}.", rough(experiments[3].error(blurred)));
    let mut all = vec![Block::Heading(
        "Each problem is made from known coefficients. The error against truth is ‖x − truth‖/‖truth‖."
            .into(),
    )];
    for (experiment, remark) in experiments.iter().zip([None, None, Some(of_pursuit), Some(of_image)]) {
        all.extend(blocks(experiment).into_iter().chain(remark.map(Block::Remark)));
    }
    all.push(Block::Heading(format!(
        "Solved on {}.",
        summary::place(experiments[0].fits[0].1.device.as_deref())
    )));
    all
}

fn plots<'p>([robust, blocks, recovery, _]: &[Experiment; 4], rows: &[(f64, f64)]) -> Vec<Plot<'p>> {
    let of = |raised: bool| rows.iter().copied().filter(move |row| (row.1.abs() > 3.0 * DELTA) == raised);
    let against_truth =
        robust.fits.iter().enumerate().skip(1).chain(robust.fits.iter().enumerate().take(1)).fold(
            Plot::new("1. Estimated against true coefficients", "true", "estimated"),
            |plot, (k, (name, fit))| {
                plot.dots(
                    name,
                    PALETTE[k],
                    robust.truth.iter().copied().zip(fit.coefficients.iter().copied()),
                )
            },
        );
    let relaxation = recovery.fits[..2].iter().zip(PALETTE).fold(
        Plot::new("3. ADMM with and without over-relaxation", "iteration", "primal and dual residual")
            .logarithmic(false, true),
        |plot, ((name, fit), colour)| {
            plot.line(
                name,
                colour,
                trace(&fit.history, |iterate| iterate.primal_residual.hypot(iterate.dual_residual)),
            )
        },
    );
    let mut plots =
        vec![
            Plot::new("1. Residuals of the Huber fit", "fitted", "residual")
                .dots("rows", BLUE, of(false))
                .dots("outliers", RED, of(true)),
            against_truth,
            blocks.over_truth("2. Lasso over the true weights", 0),
            blocks.over_truth("2. Fusion over the true weights", 1),
            blocks.over_truth("2. Fused lasso over the true weights", 2),
            recovery.over_truth("3. Basis pursuit over the true vector", 2),
            relaxation,
            page::losses("Huber", page::huber(DELTA), 4.0 * DELTA, DELTA),
        ];
    plots.extend(page::convergence(&robust.fits[0].1.history));
    plots
}

/// Returns whether every fit is certified.
pub fn run(place: &Place, json: bool, report: Option<&Path>) -> Result<bool> {
    let [page] = Output::check([report], &[])?;
    // These problems are too small for `auto` to start a GPU, but a demo should show one if it is there.
    let auto = place.device.is_empty() && place.backend.is_none_or(|backend| backend == BackendName::Auto);
    let hardware =
        auto.then(backend::devices).and_then(|devices| devices.into_iter().find(|device| !device.software));
    let solver = hardware
        .and_then(|device| backend::on_devices(&[device.name], false).ok())
        .map_or_else(|| backend::solver(place), Ok)?;
    let mut settings = Settings::default();
    settings.history = page.is_some();

    let (robust, rows) = outliers(&solver, &settings)?;
    let (picture, blurred) = deblurring(&solver)?;
    let experiments = [robust, blockwise(&solver, &settings)?, recovery(&solver, &settings)?, picture];
    let effects = relaxation::effects()?;
    let all_blocks =
        || Vec::from_iter(describe(&experiments, &blurred).into_iter().chain(relaxation::describe(&effects)));
    if json {
        let fit_json = |experiment: &Experiment, name: &str, fit: &Fit| {
            let (status, error) = (fit.status.to_string(), experiment.error(&fit.coefficients));
            json!({ "name": name, "error": error, "objective": fit.objective, "status": status, "gap": fit.gap, "iterations": fit.iterations })
        };
        let fits = |experiment: &Experiment| {
            experiment.fits.iter().map(|(name, fit)| fit_json(experiment, name, fit)).collect::<Vec<_>>()
        };
        let device = &experiments[0].fits[0].1.device;
        console::print_json(&json!({
            "backend": if device.is_some() { "gpu" } else { "cpu" },
            "device": device.as_deref().unwrap_or("cpu"),
            "relaxation": effects,
            "experiments": experiments.iter().map(|experiment| json!({ "title": experiment.title, "fits": fits(experiment) })).collect::<Vec<_>>(),
        }))?;
    } else {
        console::print(|out| blocks::write(out, &all_blocks()))?;
    }
    if let Some(page) = page {
        page.write(|out| {
            let mut figures =
                page::figures(plots(&experiments, &rows).into_iter().chain([relaxation::plot(&effects)]))?;
            let Experiment { truth, fits, .. } = &experiments[3];
            for (title, pixels) in
                [("4. Blurred", &blurred), ("4. Reconstructed", &fits[0].1.coefficients), ("4. True", truth)]
            {
                figures.push(image::figure(title, pixels, &[SIDE, SIDE], image::shades(truth))?);
            }
            page::write(
                out,
                "splitfit: four classic experiments",
                &[Section { blocks: all_blocks(), figures, ..Section::default() }],
            )
        })?;
    }
    Ok(experiments
        .iter()
        .flat_map(|experiment| &experiment.fits)
        .all(|(_, fit)| fit.status == Status::Optimal))
}
