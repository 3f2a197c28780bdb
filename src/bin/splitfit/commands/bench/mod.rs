//! The `bench` command: the same problems on the CPU backend and on each adapter, timed and compared.

mod adapters;
mod bug_report;
mod ceiling;
mod images;
mod jobs;
mod kernels;
mod large;
mod measure;
mod session;
mod targets;
#[cfg(test)]
mod tests;
mod tomography;
mod verify;
mod workloads;

use std::io::Write;

use serde_json::{Value, json};

use crate::args::Bench;
use crate::console::{self, table, tell};
use crate::failure::{Result, refuse};
use adapters::Facts;
use jobs::JOBS;
use large::LARGE;
use session::{Results, Session};
use workloads::WORKLOADS;

/// The default size when a software adapter takes part, which is some fifty times slower than the CPU.
const SOFTWARE_SIZE: f64 = 0.05;
/// The matrix that kernels are timed on at size 1: larger than any cache. It grows up to the second size.
const PROBE_BYTES: f64 = 512e6;
const LARGEST_PROBE: f64 = 8.0;

/// Returns whether every fit was certified. If an adapter failed, the error comes after the results are printed.
pub fn run(Bench { place, size, only, save_data, json }: &Bench) -> Result<bool> {
    let names: Vec<&str> = WORKLOADS
        .iter()
        .map(|workload| workload.name)
        .chain(["kernels", "ceiling"])
        .chain(LARGE.map(|large| large.name))
        .collect();
    if let Some(unknown) = only.iter().find(|name| !names.contains(&name.as_str())) {
        refuse!("there is no benchmark \"{unknown}\"; there are: {}", names.join(", "));
    }
    let wanted = |name: &str| only.is_empty() || only.iter().any(|other| other == name);
    let large: Vec<_> = LARGE.iter().filter(|large| !only.is_empty() && wanted(large.name)).collect();
    if save_data.is_some() && large.is_empty() {
        refuse!("--save-data applies to the large fits, and --only names none of them");
    }
    let candidates = adapters::candidates(place)?;
    let adapters: Vec<&Facts> = candidates.iter().map(|candidate| &candidate.facts).collect();
    let size = size.unwrap_or(if adapters.iter().any(|facts| facts.software) { SOFTWARE_SIZE } else { 1.0 });
    if !(1e-4..=20.0).contains(&size) {
        refuse!("the size is {size}, but must be between 0.0001 and 20");
    }

    let mut session = Session::new(&candidates);
    if wanted("kernels") {
        session.time_start_up();
    }
    for workload in WORKLOADS.iter().filter(|workload| wanted(workload.name)) {
        tell("timing", workload.name);
        session.time(workload, size)?;
    }
    if wanted("kernels") {
        session.time_kernels((size.min(LARGEST_PROBE) * PROBE_BYTES) as usize)?;
    }
    for large in large {
        tell("timing", large.name);
        let data = (large.make)(size)?;
        session.time_large(large, &data)?;
        // Afterwards, so that no writing to disk goes on during the timings.
        if let Some(folder) = save_data {
            data.save(&folder.join(large.name)).or_else(|error| refuse!("{}: {error}", folder.display()))?;
        }
    }
    if wanted("ceiling") && !adapters.is_empty() {
        for job in &JOBS {
            tell("timing", format!("the ceiling of {}", job.name));
            session.time_ceiling(job, size)?;
        }
    } else if !only.is_empty() && wanted("ceiling") {
        tell("warning", "there is no ceiling table without an adapter; a software one will do");
    }
    if *json {
        console::print_json(&to_json(&adapters, size, &session.results))?;
    } else {
        console::print(|out| write(out, &adapters, size, &session.results))?;
    }
    session.results.verdict()
}

/// Each backend's short name, and what it stands for.
fn legend(adapters: &[&Facts]) -> impl Iterator<Item = (String, String)> {
    let cpu = ("cpu".into(), format!("{} threads", rayon::current_num_threads()));
    [cpu].into_iter().chain(adapters.iter().map(|facts| (facts.backend.clone(), facts.name.clone())))
}

fn to_json(adapters: &[&Facts], size: f64, results: &Results) -> Value {
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "system": bug_report::system(),
        "size": size,
        "backends": Value::from_iter(legend(adapters)),
        "adapters": adapters,
        "timings": results.timings,
        "kernels": results.kernels.rates,
        "latencies": results.kernels.latencies,
        "ceilings": results.ceilings,
        "failures": results.faults,
    })
}

fn write(out: &mut dyn Write, adapters: &[&Facts], size: f64, results: &Results) -> std::io::Result<()> {
    let (version, tolerance) = (env!("CARGO_PKG_VERSION"), measure::TOLERANCE);
    writeln!(out, "splitfit {version}, size {size}, tolerance {tolerance:e}; times in milliseconds\n")?;
    legend(adapters).try_for_each(|(label, name)| writeln!(out, "  {label}: {name}"))?;
    let tables = [
        measure::timing_table(&results.timings),
        results.kernels.rate_table(),
        results.kernels.latency_table(),
    ];
    for rows in tables.iter().filter(|rows| rows.len() > 1) {
        writeln!(out)?;
        table(out, rows)?;
    }
    if !results.ceilings.is_empty() {
        writeln!(out)?;
        table(out, &ceiling::table(&results.ceilings))?;
        writeln!(out, "\n{}", ceiling::MEANING)?;
    }
    if adapters.iter().any(|facts| facts.software) {
        writeln!(out, "\nA software adapter runs on the CPU: its times say nothing about a GPU.")?;
    }
    writeln!(out, "\nFor a bug report:\n\n```\n{}```", bug_report::text(adapters, size, results))
}
