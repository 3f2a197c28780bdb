//! Certifies problems beyond one buffer or one device, and records time, peak memory and work.
//!
//! `cargo bench --bench large [-- NAME...]`. Each runs in a process of its own, so that its peak is its own.

#[allow(dead_code)]
#[path = "../src/bin/splitfit/synthetic.rs"]
mod synthetic;
#[allow(dead_code)]
#[path = "../src/bin/splitfit/commands/bench/workloads.rs"]
mod workloads;

use std::process::{Command, ExitCode};
use std::time::Instant;

use rayon::prelude::*;
use splitfit::{Matrix, Problem, Result, Settings, Solver, Status};
use synthetic::Random;
use workloads::{Data, WORKLOADS, lasso, sparse, sparse_lasso};

#[derive(Clone, Copy)]
enum Place {
    Cpu,
    Gpu,
    /// The GPU, with this many MiB of its memory.
    Streamed(u64),
}

type Case = (&'static str, Place, fn() -> Result<Data>, for<'a> fn(&'a Data) -> Result<Problem<'a>>);

/// Gaussian rows in f32, with unit noise and a tenth of the responses raised by up to 50.
fn dense(rows: usize, columns: usize) -> Result<Data> {
    let mut values = vec![0.0f32; rows * columns];
    values.par_chunks_mut(1 << 20).enumerate().for_each(|(seed, chunk)| {
        let mut random = Random::new(seed as u64 + 1);
        chunk.iter_mut().for_each(|value| *value = random.normal() as f32);
    });
    let (a, mut random) = (Matrix::row_major(rows, columns, values)?, Random::new(0));
    let mut b: Vec<f64> =
        a.multiply(&random.normals(columns, 1.0))?.iter().map(|value| value + random.normal()).collect();
    random.raise(&mut b, rows / 10, 50.0);
    Ok(Data { a, b, lambda: 0.0 })
}

fn contaminated_sparse(rows: usize, columns: usize, entries: usize) -> Result<Data> {
    let (mut data, mut random) = (sparse(rows, columns, entries, columns)?, Random::new(1));
    data.b.iter_mut().for_each(|b| *b += random.normal());
    random.raise(&mut data.b, rows / 10, 50.0);
    Ok(data)
}

fn wide(rows: usize, columns: usize) -> Result<Data> {
    let mut random = Random::new(0);
    let a = Matrix::row_major(rows, columns, random.normals(rows * columns, 1.0))?;
    Ok(Data { b: a.multiply(&random.sparse(columns, rows / 10))?, a, lambda: 0.0 })
}

fn huber(data: &Data) -> Result<Problem<'_>> {
    Problem::huber(&data.a, &data.b, 1.0)
}

const CASES: [Case; 14] = [
    ("huber-tenth", Place::Cpu, || dense(200_000, 500), huber),
    ("huber-4gb", Place::Cpu, || dense(2_000_000, 500), huber),
    ("huber-resident", Place::Gpu, || dense(400_000, 256), huber),
    ("huber-streamed", Place::Streamed(128), || dense(400_000, 256), huber),
    ("huber-narrow", Place::Gpu, || dense(20_000_000, 3), huber),
    ("sparse-huber", Place::Cpu, || contaminated_sparse(2_000_000, 100_000, 20_000_000), huber),
    ("sparse-lasso", Place::Cpu, || sparse_lasso(200_000, 1_000_000, 20_000_000, 5000), lasso),
    ("sparse-huber-tenth", Place::Gpu, || contaminated_sparse(200_000, 10_000, 2_000_000), huber),
    ("sparse-lasso-tenth", Place::Gpu, || sparse_lasso(20_000, 100_000, 2_000_000, 500), lasso),
    ("pursuit", Place::Cpu, || wide(2000, 50_000), WORKLOADS[2].state),
    ("trend", Place::Cpu, || (WORKLOADS[4].make)(20.0), WORKLOADS[4].state),
    // The peer workloads at ten times their size, to see what is left to the host.
    ("host-huber", Place::Gpu, || (WORKLOADS[0].make)(10.0), huber),
    ("host-median", Place::Gpu, || (WORKLOADS[1].make)(10.0), WORKLOADS[1].state),
    ("host-pursuit", Place::Gpu, || (WORKLOADS[2].make)(10.0), WORKLOADS[2].state),
];

/// The most memory that this process has held, where Linux says.
fn peak() -> String {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let kilobytes = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse::<f64>().ok());
    kilobytes.map_or("?".into(), |kilobytes| format!("{:.2}", kilobytes * 1024.0 / 1e9))
}

#[cfg(feature = "gpu")]
fn gpu() -> Result<Solver> {
    splitfit::Adapter::find(None)?.open().and_then(|(device, _queue)| Solver::gpu(&device))
}

#[cfg(not(feature = "gpu"))]
fn gpu() -> Result<Solver> {
    Err(splitfit::Error::Device("this build has no GPU backend".into()))
}

fn run((name, place, make, state): Case) -> Result<bool> {
    let (solver, data, mut settings) =
        (if let Place::Cpu = place { Solver::cpu() } else { gpu()? }, make()?, Settings::default());
    settings.device_memory =
        if let Place::Streamed(mebibytes) = place { Some(mebibytes << 20) } else { None };
    let start = Instant::now();
    let fit = solver.solve(&state(&data)?, &settings)?;
    let (seconds, work, megabytes) =
        (start.elapsed().as_secs_f64(), fit.work, |bytes: u64| format!("{:.1}", bytes as f64 / 1e6));
    let software = fit.device.as_ref().is_some_and(|device| device.contains("software"));
    let cells = [
        name.into(),
        format!("{} x {}", data.a.rows(), data.a.columns()),
        fit.device.as_ref().map_or("cpu", |_| if software { "gpu (software)" } else { "gpu" }).into(),
        format!("{}, {:.0e}", fit.status, fit.gap),
        format!("{seconds:.2}"),
        format!("{:.2}", seconds - fit.stages.iterate - fit.stages.gram),
        peak(),
        format!("{} + {}", fit.iterations, work.polish_steps),
        work.host_passes.to_string(),
        format!("{} / {}", work.dispatches, work.readbacks),
        format!("{} / {}", megabytes(work.bytes_uploaded), megabytes(work.bytes_read_back)),
    ];
    println!("| {} |", cells.join(" | "));
    Ok(fit.status == Status::Optimal)
}

fn main() -> Result<ExitCode, Box<dyn std::error::Error>> {
    env_logger::init();
    let names: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let chosen: Vec<Case> = CASES
        .into_iter()
        .filter(|case| names.is_empty() || names.iter().any(|name| name == case.0))
        .collect();
    let mut certified = !chosen.is_empty();
    if let [only] = chosen[..] {
        certified = run(only)?;
    } else {
        println!(
            "| case | shape | backend | status, gap | seconds | on the host | peak GB | iterations + polish steps | host passes | dispatches / readbacks | MB up / back |"
        );
        println!("{}|", "|---".repeat(11));
        for case in chosen {
            certified &= Command::new(std::env::current_exe()?).arg(case.0).status()?.success();
        }
    }
    Ok(if certified { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
