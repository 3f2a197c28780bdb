//! `cargo bench --bench coverage [-- TRIALS]`: how often the bootstrap's 95% intervals hold the truth.

#[path = "../tests/suite/coverage.rs"]
mod coverage;
#[allow(dead_code)]
#[path = "../src/bin/splitfit/synthetic.rs"]
mod synthetic;

use coverage::Experiment;
use rayon::prelude::*;
use splitfit::{Loss, Scale};

const ROWS: usize = 500;
const DRAWS: usize = 199;
const TRIALS: u64 = 250;

fn main() {
    let trials = std::env::args().find_map(|word| word.parse().ok()).unwrap_or(TRIALS);
    let losses = [
        Loss::Squared,
        Loss::ScaledHuber { scale: Scale::Mad, k: Loss::HUBER_K },
        Loss::Quantile { tau: 0.75 },
    ];
    println!("{trials} data sets of {ROWS} rows and four coefficients, with {DRAWS} draws each\n");
    println!("| rows | draws | squared | Huber | quantile 0.75 |\n|---|---|---|---|---|");
    for (cluster_size, by_cluster) in [(1, false), (5, true), (17, true), (50, true), (5, false)] {
        let cell = |&loss: &Loss| {
            let experiment = Experiment { loss, rows: ROWS, cluster_size, by_cluster, draws: DRAWS };
            format!("{:.1}%", 100.0 * experiment.coverage(trials))
        };
        let cells: Vec<String> = losses.par_iter().map(cell).collect();
        let rows = match cluster_size {
            1 => "independent".into(),
            _ => format!("in {} clusters", ROWS.div_ceil(cluster_size)),
        };
        println!("| {rows} | by {} | {} |", if by_cluster { "cluster" } else { "row" }, cells.join(" | "));
    }
}
