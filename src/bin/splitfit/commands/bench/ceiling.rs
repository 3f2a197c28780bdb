//! The most that any GPU could gain: the CPU backend's time, over the time that the GPU backend spends on the host.

use std::time::Instant;

use serde::Serialize;
use splitfit::{Result, Solver};

use super::jobs::{Data, Job};
use super::measure::figure;
use crate::output::outcome::{Findings, worst};

/// A software adapter's transfers say nothing about a real link, so each byte moved counts as this many read.
const LINK: f64 = 3.0;
/// The quickest of this many products with A counts as one read.
const READS: usize = 7;
/// A run of more seconds than this is not repeated.
const LONG: f64 = 5.0;

pub const MEANING: &str = "\
The ceiling is a bound, and not a timing of any GPU. It is the CPU backend's time over the host's share of the
adapter's: all but its upload, gram and iterate stages, with each byte moved charged as three bytes read.
Below --size 1, fixed costs and caches weigh more than they do in large problems.";

#[derive(Serialize)]
pub struct Ceiling {
    pub job: &'static str,
    pub shape: [usize; 2],
    pub backend: String,
    /// Optimal only if the fits of both backends are.
    pub status: String,
    pub cpu_seconds: f64,
    pub host_seconds: f64,
    /// The same in plain reads of A.
    pub host_reads: f64,
    pub ceiling: f64,
}

/// A job on the CPU backend.
pub struct Baseline<'j> {
    job: &'j Job,
    data: Data,
    size: f64,
    cpu: Findings,
    /// The seconds of one product with A.
    read: f64,
}

/// The cheaper of two runs, of which the first also warms up; or a long run alone.
fn least(run: impl Fn() -> Result<Findings>, cost: impl Fn(&Findings) -> f64) -> Result<Findings> {
    let first = run()?;
    if first.seconds > LONG {
        return Ok(first);
    }
    Ok(std::cmp::min_by(first, run()?, |a, b| cost(a).total_cmp(&cost(b))))
}

impl<'j> Baseline<'j> {
    pub fn measure(job: &'j Job, size: f64) -> Result<Self> {
        let data = (job.make)(size)?;
        let (ones, mut read) = (vec![1.0; data.a.columns()], f64::INFINITY);
        for _ in 0..READS {
            let start = Instant::now();
            data.a.multiply(&ones)?;
            read = read.min(start.elapsed().as_secs_f64());
        }
        let cpu = least(|| job.run(&Solver::cpu(), &data, size), |found| found.seconds)?;
        Ok(Baseline { job, data, size, cpu, read })
    }

    fn host_seconds(&self, Findings { seconds, stages, work, .. }: &Findings) -> f64 {
        let moved = (work.bytes_uploaded + work.bytes_read_back) as f64 / self.data.bytes as f64;
        seconds - (stages.upload + stages.gram + stages.iterate) + LINK * moved * self.read
    }

    pub fn ceiling(&self, backend: &str, solver: &Solver) -> Result<Ceiling> {
        let found = least(|| self.job.run(solver, &self.data, self.size), |found| self.host_seconds(found))?;
        let host_seconds = self.host_seconds(&found);
        let status = worst([self.cpu.status, found.status].into_iter());
        Ok(Ceiling {
            job: self.job.name,
            shape: [self.data.a.rows(), self.data.a.columns()],
            backend: backend.into(),
            status: status.to_string(),
            cpu_seconds: self.cpu.seconds,
            host_seconds,
            host_reads: host_seconds / self.read,
            ceiling: self.cpu.seconds / host_seconds,
        })
    }
}

pub fn table(ceilings: &[Ceiling]) -> Vec<Vec<String>> {
    let row = |ceiling: &Ceiling| {
        let Ceiling { job, shape: [m, n], .. } = *ceiling;
        vec![
            format!("{job} {m} x {n}"),
            ceiling.backend.clone(),
            format!("{:.1}", 1e3 * ceiling.cpu_seconds),
            format!("{:.1}", 1e3 * ceiling.host_seconds),
            format!("{:.0}", ceiling.host_reads),
            figure(ceiling.ceiling) + "x",
            ceiling.status.clone(),
        ]
    };
    let heads = ["job", "backend", "on the CPU", "host's share", "in reads of A", "ceiling", "status"];
    [heads.map(String::from).to_vec()].into_iter().chain(ceilings.iter().map(row)).collect()
}
