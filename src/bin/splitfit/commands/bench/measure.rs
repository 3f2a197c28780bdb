//! Timing whole fits on one solver, and the table of those times.

use std::time::Instant;

use serde::{Serialize, Serializer};
use splitfit::{Fit, Result, Settings, Solver, Stages};

use super::workloads::{Data, Workload};
use crate::output::particulars::named_stages;

/// The tolerance of the peer benchmark.
pub const TOLERANCE: f64 = 1e-6;
/// A solve is run up to so many times within the first seconds; and twice, unless it takes more than the second.
const REPEATS: usize = 5;
const SECONDS_TO_REPEAT: f64 = 3.0;
const SECONDS_TO_WARM_UP: f64 = 12.0;

#[derive(Serialize)]
pub struct Timing {
    pub workload: &'static str,
    pub shape: [usize; 2],
    pub backend: String,
    pub status: String,
    /// Whether an adapter's answer is the CPU's.
    pub agrees: Option<bool>,
    pub objective: f64,
    pub plan: String,
    pub seconds: f64,
    /// Of the first run, which also compiles any kernels that are new.
    pub first_seconds: f64,
    /// The CPU backend's time over this one's.
    pub speed_up: f64,
    #[serde(flatten, serialize_with = "by_name")]
    pub stages: Stages,
    pub iterations: usize,
    pub polish_steps: u64,
    pub host_passes: u64,
    pub dispatches: u64,
    pub waits: u64,
    pub bytes_uploaded: u64,
    pub bytes_read_back: u64,
}

fn by_name<S: Serializer>(stages: &Stages, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(named_stages(stages))
}

/// The quickest of a few solves. The first also warms up, so its time is kept apart.
pub struct Timed {
    pub fit: Fit,
    pub first_seconds: f64,
}

/// From stating the problem to its certificate.
pub fn repeated<P>(state: impl Fn() -> Result<P>, solve: impl Fn(&P) -> Result<Fit>) -> Result<Timed> {
    let once = || -> Result<Fit> {
        let start = Instant::now();
        let problem = state()?;
        let stated = start.elapsed().as_secs_f64();
        let mut fit = solve(&problem)?;
        fit.seconds = start.elapsed().as_secs_f64();
        fit.stages.prepare += stated;
        Ok(fit)
    };
    let start = Instant::now();
    let mut fit = once()?;
    let first_seconds = fit.seconds;
    for done in 1..REPEATS {
        if start.elapsed().as_secs_f64() > if done == 1 { SECONDS_TO_WARM_UP } else { SECONDS_TO_REPEAT } {
            break;
        }
        fit = std::cmp::min_by(fit, once()?, |a, b| a.seconds.total_cmp(&b.seconds));
    }
    Ok(Timed { fit, first_seconds })
}

pub fn quickest(solver: &Solver, workload: &Workload, data: &Data) -> Result<Timed> {
    let mut settings = Settings::default();
    settings.tolerance = TOLERANCE;
    repeated(|| (workload.state)(data), |problem| solver.solve(problem, &settings))
}

impl Timing {
    pub fn new(
        backend: &str,
        workload: &'static str,
        shape: [usize; 2],
        timed: &Timed,
        cpu_seconds: f64,
    ) -> Self {
        let Fit { status, objective, seconds, stages, iterations, work, .. } = timed.fit;
        Timing {
            workload,
            shape,
            backend: backend.into(),
            status: status.to_string(),
            agrees: None,
            objective,
            plan: timed.fit.plan.clone(),
            seconds,
            first_seconds: timed.first_seconds,
            speed_up: cpu_seconds / seconds,
            stages,
            iterations,
            polish_steps: work.polish_steps,
            host_passes: work.host_passes,
            dispatches: work.dispatches,
            waits: work.waits,
            bytes_uploaded: work.bytes_uploaded,
            bytes_read_back: work.bytes_read_back,
        }
    }
}

/// With three significant digits, or all that come before the point.
pub fn figure(value: f64) -> String {
    let digits = if value.is_normal() { 2.0 - value.abs().log10().floor() } else { 0.0 };
    format!("{value:.*}", digits.max(0.0) as usize)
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
        let speed_up = figure(timing.speed_up) + "x";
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
