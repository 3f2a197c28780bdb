//! The `demo` command: three classic experiments, each against its known truth.

use std::path::Path;

use serde_json::json;
use splitfit::{Fit, Matrix, Problem, Settings, Solver, Status};

use super::backend;
use crate::args::{BackendName, Place};
use crate::console::{self, number, rough};
use crate::failure::Result;
use crate::files::Output;
use crate::output::blocks::{self, Block};
use crate::output::outcome::nonzeros;
use crate::output::report::page::{self, Section};
use crate::output::report::plot::{BLUE, GREY, PALETTE, Plot, RED, indexed, trace};
use crate::output::summary;
use crate::synthetic::Random;

struct Experiment {
    title: &'static str,
    truth: Vec<f64>,
    fits: Vec<(&'static str, Fit)>,
}

impl Experiment {
    /// ‖x − truth‖/‖truth‖
    fn error(&self, fit: &Fit) -> f64 {
        let squares = fit.coefficients.iter().zip(&self.truth).map(|(x, truth)| (x - truth).powi(2));
        (squares.sum::<f64>() / self.truth.iter().map(|truth| truth * truth).sum::<f64>()).sqrt()
    }

    fn over_truth<'p>(&self, title: &str, k: usize) -> Plot<'p> {
        let (name, fit) = &self.fits[k];
        Plot::new(title, "index", "weight").line("true", GREY, indexed(&self.truth)).dots(
            name,
            PALETTE[k],
            indexed(&fit.coefficients),
        )
    }
}

fn unit_columns(random: &mut Random, rows: usize, columns: usize) -> Vec<f64> {
    let mut a = random.correlated(rows, columns, 0.0);
    for j in 0..columns {
        let norm = a.iter().skip(j).step_by(columns).map(|entry| entry * entry).sum::<f64>().sqrt();
        a.iter_mut().skip(j).step_by(columns).for_each(|entry| *entry /= norm);
    }
    a
}

fn solve_all(
    solver: &Solver,
    problems: Vec<(&'static str, Problem, &Settings)>,
) -> Result<Vec<(&'static str, Fit)>> {
    problems
        .into_iter()
        .map(|(name, problem, settings)| Ok((name, solver.solve(&problem, settings)?)))
        .collect()
}

const DELTA: f64 = 0.15;
/// The gap that ADMM alone is run to.
const ADMM_TOLERANCE: f64 = 1e-4;

/// Also returns the fitted values and residuals of the Huber fit.
fn outliers(solver: &Solver, settings: &Settings) -> Result<(Experiment, Vec<(f64, f64)>)> {
    let mut random = Random::new(1);
    let (values, truth) = (unit_columns(&mut random, 5000, 200), random.normals(200, 1.0));
    let mut b = random.response(&values, &truth, 0.1);
    random.raise(&mut b, 200, 10.0);
    let a = Matrix::row_major(5000, 200, &values)?;
    let problems = [
        ("Huber", Problem::huber(&a, &b, DELTA)?),
        ("least squares", Problem::least_squares(&a, &b)?),
        ("LAD", Problem::lad(&a, &b)?),
    ];
    let fits =
        solve_all(solver, problems.into_iter().map(|(name, problem)| (name, problem, settings)).collect())?;
    let rows = a
        .multiply(&fits[0].1.coefficients)?
        .into_iter()
        .zip(&b)
        .map(|(fitted, b)| (fitted, b - fitted))
        .collect();
    Ok((
        Experiment {
            title: "1. Outliers: 5,000 x 200, noise 0.1, and 200 responses raised by up to 10",
            truth,
            fits,
        },
        rows,
    ))
}

fn blockwise(solver: &Solver, settings: &Settings) -> Result<Experiment> {
    let mut random = Random::new(2);
    let truth: Vec<f64> = [(8, 0.0), (7, 2.0), (10, 0.0), (6, -1.5), (9, 0.0), (5, 1.0), (5, 0.0)]
        .iter()
        .flat_map(|&(len, value)| vec![value; len])
        .collect();
    let values = unit_columns(&mut random, 100, 50);
    let (a, b) = (Matrix::row_major(100, 50, &values)?, random.response(&values, &truth, 0.2));
    let problems = [
        ("lasso", Problem::lasso(&a, &b, 0.15)?),
        ("fusion", Problem::fusion(&a, &b, 0.4)?),
        ("fused lasso", Problem::fused_lasso(&a, &b, 0.08, 0.3)?),
    ];
    let fits =
        solve_all(solver, problems.into_iter().map(|(name, problem)| (name, problem, settings)).collect())?;
    Ok(Experiment { title: "2. Blockwise constant sparse weights: 100 x 50, noise 0.2", truth, fits })
}

fn recovery(solver: &Solver, settings: &Settings) -> Result<Experiment> {
    let mut random = Random::new(3);
    let (values, truth) = (unit_columns(&mut random, 100, 400), random.sparse(400, 15));
    let (a, b) = (Matrix::row_major(100, 400, &values)?, random.response(&values, &truth, 0.0));
    let problem = Problem::basis_pursuit(&a, &b)?;
    // The polish would end both runs at the same moment, and hide what ADMM does alone.
    let mut relaxed = settings.clone();
    (relaxed.polish, relaxed.tolerance) = (false, ADMM_TOLERANCE);
    let mut plain = relaxed.clone();
    plain.relaxation = 1.0;
    let fits = solve_all(
        solver,
        vec![
            ("over-relaxed", problem.clone(), &relaxed),
            ("not relaxed", problem.clone(), &plain),
            ("polished", problem, settings),
        ],
    )?;
    Ok(Experiment {
        title: "3. Basis pursuit: 15 nonzeros among 400, from 100 exact measurements",
        truth,
        fits,
    })
}

fn describe(experiments: &[Experiment]) -> Vec<Block> {
    let heads = ["", "error against truth", "nonzero", "objective", "status", "gap", "iterations"];
    let blocks = |experiment: &Experiment| {
        let row = |(name, fit): &(&str, Fit)| {
            let (error, status) = (rough(experiment.error(fit)), fit.status.to_string());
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
    let [relaxed, plain] = [0, 1].map(|k| experiments[2].fits[k].1.iterations as f64);
    let remark = Block::Remark(format!(
        "The first two are ADMM alone, to a gap of {ADMM_TOLERANCE}. Here a relaxation of {} takes {:.2} times the iterations of none.",
        Settings::default().relaxation,
        relaxed / plain
    ));
    let place =
        Block::Heading(format!("Solved on {}.", summary::place(experiments[0].fits[0].1.device.as_deref())));
    experiments.iter().flat_map(blocks).chain([remark, place]).collect()
}

fn plots<'p>([robust, blocks, recovery]: &[Experiment; 3], rows: &[(f64, f64)]) -> Vec<Plot<'p>> {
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
    let experiments = [robust, blockwise(&solver, &settings)?, recovery(&solver, &settings)?];
    if json {
        let fit_json = |experiment: &Experiment, name: &str, fit: &Fit| {
            let (status, error) = (fit.status.to_string(), experiment.error(fit));
            json!({ "name": name, "error": error, "objective": fit.objective, "status": status, "gap": fit.gap, "iterations": fit.iterations })
        };
        let fits = |experiment: &Experiment| {
            experiment.fits.iter().map(|(name, fit)| fit_json(experiment, name, fit)).collect::<Vec<_>>()
        };
        let device = &experiments[0].fits[0].1.device;
        console::print_json(&json!({
            "backend": if device.is_some() { "gpu" } else { "cpu" },
            "device": device.as_deref().unwrap_or("cpu"),
            "experiments": experiments.iter().map(|experiment| json!({ "title": experiment.title, "fits": fits(experiment) })).collect::<Vec<_>>(),
        }))?;
    } else {
        console::print(|out| blocks::write(out, &describe(&experiments)))?;
    }
    if let Some(page) = page {
        page.write(|out| {
            let figures = page::figures(plots(&experiments, &rows))?;
            page::write(
                out,
                "splitfit: three classic experiments",
                &[Section { blocks: describe(&experiments), figures, ..Section::default() }],
            )
        })?;
    }
    Ok(experiments
        .iter()
        .flat_map(|experiment| &experiment.fits)
        .all(|(_, fit)| fit.status == Status::Optimal))
}
