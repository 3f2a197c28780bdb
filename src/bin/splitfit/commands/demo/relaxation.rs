//! What over-relaxation does to ADMM's iterations, over several instances of three problems.

use serde::Serialize;
use splitfit::{Matrix, Problem, Settings, Solver};

use super::experiments::{ADMM_TOLERANCE, unit_columns};
use crate::failure::Result;
use crate::output::blocks::Block;
use crate::output::report::plot::{PALETTE, Plot};
use crate::synthetic::Random;

/// The first is none.
const RELAXATIONS: [f64; 5] = [1.0, 1.2, 1.4, 1.6, 1.8];
const INSTANCES: u64 = 6;

struct Kind {
    name: &'static str,
    columns: usize,
    noise: f64,
    state: for<'a> fn(Matrix<'a>, Vec<f64>) -> splitfit::Result<Problem<'a>>,
}

const ROWS: usize = 100;
const KINDS: [Kind; 3] = [
    Kind { name: "lasso", columns: 400, noise: 0.05, state: |a, b| Problem::lasso(a, b, 0.05) },
    Kind {
        name: "fused lasso",
        columns: 50,
        noise: 0.05,
        state: |a, b| Problem::fused_lasso(a, b, 0.08, 0.3),
    },
    Kind { name: "basis pursuit", columns: 400, noise: 0.0, state: |a, b| Problem::basis_pursuit(a, b) },
];

#[derive(Serialize)]
pub struct Effect {
    problem: &'static str,
    relaxations: [f64; 5],
    /// For each, the iterations over those without, as a geometric mean over the instances.
    ratios: [f64; 5],
}

fn measure(kind: &Kind) -> Result<Effect> {
    let mut logarithms = [0.0; 5];
    for seed in 0..INSTANCES {
        let mut random = Random::new(seed);
        let values = unit_columns(&mut random, ROWS, kind.columns);
        let truth = random.sparse(kind.columns, 15);
        let b = random.response(&values, &truth, kind.noise);
        let problem = (kind.state)(Matrix::row_major(ROWS, kind.columns, values)?, b)?;
        for (logarithm, relaxation) in logarithms.iter_mut().zip(RELAXATIONS) {
            let mut settings = Settings::default();
            settings.polish = false;
            settings.tolerance = ADMM_TOLERANCE;
            settings.relaxation = relaxation;
            *logarithm +=
                (Solver::cpu().solve(&problem, &settings)?.iterations as f64).ln() / INSTANCES as f64;
        }
    }
    let ratios = logarithms.map(|logarithm| (logarithm - logarithms[0]).exp());
    Ok(Effect { problem: kind.name, relaxations: RELAXATIONS, ratios })
}

/// Iterations are counted on the CPU, since every backend runs the same ones.
pub fn effects() -> Result<Vec<Effect>> {
    KINDS.iter().map(measure).collect()
}

pub fn describe(effects: &[Effect]) -> Vec<Block> {
    let heads = RELAXATIONS.map(|relaxation| format!("{relaxation:.1}"));
    let row = |effect: &Effect| {
        [effect.problem.into()].into_iter().chain(effect.ratios.map(|ratio| format!("{ratio:.2}"))).collect()
    };
    vec![
        Block::Title(format!("Over-relaxation: iterations as a multiple of plain ADMM's, over {INSTANCES} instances, on the CPU")),
        Block::table(["relaxation"].into_iter().chain(heads.iter().map(String::as_str)), effects.iter().map(row)),
        Block::Remark("Under a squared loss the iterates creep towards the solution, and a longer step saves iterations.".into()),
        Block::Remark("Basis pursuit is piecewise linear. Its iterates spiral inwards, and a longer step widens the spiral.".into()),
        Block::Remark(format!("The default is {}. These are geometric means.", Settings::default().relaxation)),
    ]
}

pub fn plot<'p>(effects: &[Effect]) -> Plot<'p> {
    let plot =
        Plot::new("Over-relaxation, over several instances", "relaxation", "iterations, over those without");
    effects.iter().zip(PALETTE).fold(plot, |plot, (effect, colour)| {
        plot.line(effect.problem, colour, effect.relaxations.into_iter().zip(effect.ratios))
    })
}
