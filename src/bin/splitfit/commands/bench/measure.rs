//! Timing the workloads on several solvers, for `splitfit bench` and `cargo bench`.

use std::time::Instant;

use serde::{Serialize, Serializer};
use splitfit::{Fit, Result, Settings, Solver, Stages};

use super::workloads::{Data, Workload};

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
    pub seconds: f64,
    /// The CPU backend's time over this one's.
    pub speed_up: Option<f64>,
    #[serde(flatten, serialize_with = "by_name")]
    pub stages: Stages,
    pub iterations: usize,
    pub polish_steps: u64,
    pub host_passes: u64,
    pub bytes_uploaded: u64,
    pub bytes_read_back: u64,
}

fn named(stages: &Stages) -> [(&'static str, f64); 6] {
    let Stages { prepare, upload, gram, iterate, polish, certify, .. } = *stages;
    [
        ("prepare", prepare),
        ("upload", upload),
        ("gram", gram),
        ("iterate", iterate),
        ("polish", polish),
        ("certify", certify),
    ]
}

fn by_name<S: Serializer>(stages: &Stages, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(named(stages))
}

#[derive(Serialize)]
pub struct Bandwidth {
    pub backend: String,
    pub kernel: &'static str,
    pub gigabytes_per_second: f64,
    /// Of the plain streaming kernel on the same backend.
    pub share: f64,
}

/// The quickest of a few solves, from stating the problem to its certificate. The first also warms up.
pub fn quickest(
    solver: &Solver,
    workload: &Workload,
    data: &Data,
    (repeats, seconds): (usize, f64),
) -> Result<Fit> {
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

/// One timing for each solver. The CPU's must come first, if it is among them.
pub fn time(solvers: &[(String, Solver)], workload: &Workload, size: f64) -> Result<Vec<Timing>> {
    let (data, mut baseline) = ((workload.make)(size)?, None);
    let timing = |(backend, solver): &(String, Solver)| {
        let Fit { status, seconds, stages, iterations, work, device, .. } =
            quickest(solver, workload, &data, REPEATS)?;
        baseline = baseline.or(device.is_none().then_some(seconds));
        Ok(Timing {
            workload: workload.name,
            shape: [data.a.rows(), data.a.columns()],
            backend: backend.clone(),
            status: status.to_string(),
            seconds,
            speed_up: baseline.map(|cpu| cpu / seconds),
            stages,
            iterations,
            polish_steps: work.polish_steps,
            host_passes: work.host_passes,
            bytes_uploaded: work.bytes_uploaded,
            bytes_read_back: work.bytes_read_back,
        })
    };
    solvers.iter().map(timing).collect()
}

/// Each kernel's rate on a matrix of about so many bytes.
pub fn bandwidths((backend, solver): &(String, Solver), bytes: usize) -> Result<Vec<Bandwidth>> {
    let rates = solver.bandwidths(bytes)?;
    let row = |&(kernel, rate): &(&'static str, f64)| Bandwidth {
        backend: backend.clone(),
        kernel,
        gigabytes_per_second: rate / 1e9,
        share: rate / rates[0].1,
    };
    Ok(rates.iter().map(row).collect())
}

pub fn timing_table(timings: &[Timing]) -> Vec<Vec<String>> {
    let stages = named(&Stages::default()).map(|(name, _)| name);
    let heads = [
        &["workload", "backend", "total", "speed-up"][..],
        &stages,
        &["iterations", "steps", "passes", "status"],
    ]
    .concat();
    let row = |timing: &Timing| {
        let Timing { workload, shape: [m, n], .. } = *timing;
        let milliseconds = |seconds: f64| format!("{:.1}", 1e3 * seconds);
        let speed_up = timing.speed_up.map_or(String::new(), |ratio| format!("{ratio:.2}x"));
        let counts = [timing.iterations as u64, timing.polish_steps, timing.host_passes]
            .map(|count| count.to_string());
        let lead =
            [format!("{workload} {m} x {n}"), timing.backend.clone(), milliseconds(timing.seconds), speed_up];
        [
            &lead[..],
            &named(&timing.stages).map(|(_, seconds)| milliseconds(seconds)),
            &counts,
            std::slice::from_ref(&timing.status),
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
