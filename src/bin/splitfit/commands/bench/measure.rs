//! Timing the workloads and the kernels on one solver, and the tables of those times.

use std::time::Instant;

use serde::{Serialize, Serializer};
use splitfit::{Fit, Result, Settings, Solver, Stages};

use super::workloads::{Data, Workload};
use crate::output::record::named_stages;

/// The tolerance of the peer benchmark.
pub const TOLERANCE: f64 = 1e-6;
/// A solve is repeated up to this many times within this many seconds, and the quickest counts.
const REPEATS: (usize, f64) = (5, 3.0);

#[derive(Serialize)]
pub struct Timing {
    pub workload: &'static str,
    pub shape: [usize; 2],
    pub backend: String,
    pub status: String,
    /// Whether an adapter's answer is the CPU's.
    pub agrees: Option<bool>,
    pub seconds: f64,
    /// The CPU backend's time over this one's.
    pub speed_up: f64,
    #[serde(flatten, serialize_with = "by_name")]
    pub stages: Stages,
    pub iterations: usize,
    pub polish_steps: u64,
    pub host_passes: u64,
    pub bytes_uploaded: u64,
    pub bytes_read_back: u64,
}

fn by_name<S: Serializer>(stages: &Stages, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(named_stages(stages))
}

#[derive(Serialize)]
pub struct Bandwidth {
    pub backend: String,
    pub kernel: &'static str,
    pub gigabytes_per_second: f64,
    /// Of the plain streaming kernel on the same backend, or on the host for packing, which runs there.
    pub share: f64,
}

/// The quickest of a few solves, from stating the problem to its certificate. The first also warms up.
pub fn quickest(solver: &Solver, workload: &Workload, data: &Data) -> Result<Fit> {
    let (repeats, seconds) = REPEATS;
    let mut settings = Settings::default();
    settings.tolerance = TOLERANCE;
    let once = || {
        let start = Instant::now();
        let problem = (workload.state)(data)?;
        let stated = start.elapsed().as_secs_f64();
        let mut fit = solver.solve(&problem, &settings)?;
        (fit.seconds, fit.stages.prepare) = (start.elapsed().as_secs_f64(), fit.stages.prepare + stated);
        Ok(fit)
    };
    let (start, mut best): (_, Fit) = (Instant::now(), once()?);
    for _ in (1..repeats).take_while(|_| start.elapsed().as_secs_f64() < seconds) {
        best = std::cmp::min_by(best, once()?, |a, b| a.seconds.total_cmp(&b.seconds));
    }
    Ok(best)
}

impl Timing {
    pub fn new(backend: &str, workload: &Workload, data: &Data, fit: &Fit, cpu_seconds: f64) -> Self {
        let Fit { status, seconds, stages, iterations, work, .. } = *fit;
        Timing {
            workload: workload.name,
            shape: [data.a.rows(), data.a.columns()],
            backend: backend.into(),
            status: status.to_string(),
            agrees: None,
            seconds,
            speed_up: cpu_seconds / seconds,
            stages,
            iterations,
            polish_steps: work.polish_steps,
            host_passes: work.host_passes,
            bytes_uploaded: work.bytes_uploaded,
            bytes_read_back: work.bytes_read_back,
        }
    }
}

/// Each kernel's rate on a matrix of about so many bytes. `host` is the CPU's streaming kernel, if the backend is another.
pub fn bandwidths(
    backend: &str,
    solver: &Solver,
    bytes: usize,
    host: Option<&Bandwidth>,
) -> Result<Vec<Bandwidth>> {
    let rates = solver.bandwidths(bytes)?;
    let row = |&(kernel, rate): &(&'static str, f64)| Bandwidth {
        backend: backend.into(),
        kernel,
        gigabytes_per_second: rate / 1e9,
        share: match host {
            Some(host) if kernel.starts_with("packing") => rate / 1e9 / host.gigabytes_per_second,
            _ => rate / rates[0].1,
        },
    };
    Ok(rates.iter().map(row).collect())
}

pub fn timing_table(timings: &[Timing]) -> Vec<Vec<String>> {
    let stages = named_stages(&Stages::default()).map(|(name, _)| name);
    let heads = [
        &["workload", "backend", "total", "speed-up"][..],
        &stages,
        &["iterations", "steps", "passes", "status", "answer"],
    ]
    .concat();
    let row = |timing: &Timing| {
        let Timing { workload, shape: [m, n], .. } = *timing;
        let milliseconds = |seconds: f64| format!("{:.1}", 1e3 * seconds);
        let speed_up = format!("{:.2}x", timing.speed_up);
        let answer = timing.agrees.map_or("", |agrees| if agrees { "agrees" } else { "DIFFERS" });
        let counts = [timing.iterations as u64, timing.polish_steps, timing.host_passes]
            .map(|count| count.to_string());
        let lead =
            [format!("{workload} {m} x {n}"), timing.backend.clone(), milliseconds(timing.seconds), speed_up];
        [
            &lead[..],
            &named_stages(&timing.stages).map(|(_, seconds)| milliseconds(seconds)),
            &counts,
            &[timing.status.clone(), answer.into()],
        ]
        .concat()
    };
    [heads.into_iter().map(String::from).collect()].into_iter().chain(timings.iter().map(row)).collect()
}

pub fn bandwidth_table(rates: &[Bandwidth]) -> Vec<Vec<String>> {
    let row = |rate: &Bandwidth| {
        vec![
            rate.kernel.into(),
            rate.backend.clone(),
            format!("{:.2}", rate.gigabytes_per_second),
            format!("{:.0}%", 100.0 * rate.share),
        ]
    };
    [["kernel", "backend", "GB/s", "of streaming"].map(String::from).to_vec()]
        .into_iter()
        .chain(rates.iter().map(row))
        .collect()
}
