//! The `bench` command: the same problems on the CPU backend and on each adapter.

mod measure;
mod workloads;

use serde_json::json;
use splitfit::Solver;

use super::backend;
use crate::args::{BackendName, Place};
use crate::console::{self, table, tell};
use crate::failure::{Result, refuse};
use workloads::WORKLOADS;

/// The default size when a software adapter takes part, which is some fifty times slower than the CPU.
const SOFTWARE_SIZE: f64 = 0.05;
/// The matrix that kernels are timed on at size 1: larger than any cache.
const PROBE_BYTES: f64 = 512e6;

/// Returns whether every fit was certified.
pub fn run(place: &Place, size: Option<f64>, only: &[String], json: bool) -> Result<bool> {
    let names: Vec<&str> = WORKLOADS.iter().map(|workload| workload.name).chain(["kernels"]).collect();
    if let Some(unknown) = only.iter().find(|name| !names.contains(&name.as_str())) {
        refuse!("there is no benchmark \"{unknown}\"; there are: {}", names.join(", "));
    }
    let wanted = |name: &str| only.is_empty() || only.iter().any(|other| other == name);
    if place.device.is_some() || place.backend == Some(BackendName::Gpu) {
        backend::solver(place)?;
    }
    let mut devices = if place.backend == Some(BackendName::Cpu) { Vec::new() } else { backend::devices() };
    devices.retain(|device| {
        place.device.as_ref().is_none_or(|name| device.name.to_lowercase().contains(&name.to_lowercase()))
    });
    // A software adapter would only slow a run that has hardware to time.
    let software = devices.iter().all(|device| device.software);
    devices.retain(|device| software || !device.software);
    let size = size.unwrap_or(if software && !devices.is_empty() { SOFTWARE_SIZE } else { 1.0 });
    if !(1e-3..=20.0).contains(&size) {
        refuse!("the size is {size}, but must be between 0.001 and 20");
    }
    let (mut solvers, mut legend) =
        (vec![("cpu".to_owned(), Solver::cpu())], vec![format!("{} threads", rayon::current_num_threads())]);
    for (k, device) in devices.into_iter().enumerate() {
        solvers.push((
            format!("{}{k}", if device.software { "software" } else { "gpu" }),
            backend::on_device(Some(&device.name), false)?,
        ));
        legend.push(device.name);
    }

    let (mut timings, mut rates) = (Vec::new(), Vec::new());
    for workload in WORKLOADS.iter().filter(|workload| wanted(workload.name)) {
        tell("timing", workload.name);
        timings.extend(measure::time(&solvers, workload, size)?);
    }
    for solver in solvers.iter().filter(|_| wanted("kernels")) {
        rates.extend(measure::bandwidths(solver, (size.min(1.0) * PROBE_BYTES) as usize)?);
    }
    let backends = solvers.iter().map(|solver| &solver.0).zip(&legend);
    if json {
        let backends: serde_json::Map<_, _> =
            backends.map(|(label, name)| (label.clone(), json!(name))).collect();
        let version = env!("CARGO_PKG_VERSION");
        console::print_json(
            &json!({ "version": version, "size": size, "backends": backends, "timings": timings, "kernels": rates }),
        )?;
    } else {
        console::print(|out| {
            writeln!(
                out,
                "splitfit {}, size {size}, tolerance {:e}; times in milliseconds\n",
                env!("CARGO_PKG_VERSION"),
                measure::TOLERANCE
            )?;
            backends.into_iter().try_for_each(|(label, name)| writeln!(out, "  {label}: {name}"))?;
            for rows in [measure::timing_table(&timings), measure::bandwidth_table(&rates)]
                .iter()
                .filter(|rows| rows.len() > 1)
            {
                writeln!(out)?;
                table(out, rows)?;
            }
            if software && solvers.len() > 1 {
                writeln!(out, "\nA software adapter runs on the CPU: its times say nothing about a GPU.")
            } else {
                Ok(())
            }
        })?;
    }
    Ok(timings.iter().all(|timing| timing.status == "optimal"))
}
