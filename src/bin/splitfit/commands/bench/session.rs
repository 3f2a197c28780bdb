//! Runs the workloads on the CPU and on each adapter. An adapter's failure is recorded, and the run goes on.

use std::time::Instant;

use serde::Serialize;
use splitfit::{Result, Solver};

use super::adapters::Candidate;
use super::ceiling::{Baseline, Ceiling};
use super::jobs::Job;
use super::kernels::Kernels;
use super::large::{self, Large};
use super::measure::{self, Timing};
use super::verify::{Answer, disagreement, first_iterates};
use super::workloads::Workload;
use crate::console::tell;
use crate::failure::{self, Failure};

/// Something that went wrong on an adapter.
#[derive(Serialize)]
pub struct Fault {
    pub backend: String,
    /// `opening`, `start-up`, a workload's name, `kernels` or `ceiling`.
    pub during: &'static str,
    pub message: String,
}

#[derive(Default)]
pub struct Results {
    pub timings: Vec<Timing>,
    pub kernels: Kernels,
    pub ceilings: Vec<Ceiling>,
    pub faults: Vec<Fault>,
}

pub struct Session<'c> {
    /// No solver, if the adapter cannot be opened.
    adapters: Vec<(&'c Candidate, Option<Solver>)>,
    pub results: Results,
}

impl Results {
    /// Whether every fit is certified; or a device failure, if any adapter had a fault.
    pub fn verdict(&self) -> failure::Result<bool> {
        if self.faults.is_empty() {
            let ceilings = self.ceilings.iter().map(|ceiling| &ceiling.status);
            return Ok(self
                .timings
                .iter()
                .map(|timing| &timing.status)
                .chain(ceilings)
                .all(|status| status == "optimal"));
        }
        let places: Vec<String> =
            self.faults.iter().map(|fault| format!("{} in {}", fault.backend, fault.during)).collect();
        Err(Failure::Device(format!("these failed: {}", places.join(", "))))
    }

    /// Records an adapter's timing, and a fault if its answer is not the CPU's.
    pub fn compare(&mut self, candidate: &Candidate, timing: Timing, own: &Answer, cpu: &Answer) {
        let (difference, during) = (disagreement(own, cpu), timing.workload);
        self.timings.push(Timing { agrees: Some(difference.is_none()), ..timing });
        if let Some(message) = difference {
            self.fault(candidate, during, message);
        }
    }

    fn fault(&mut self, candidate: &Candidate, during: &'static str, message: String) {
        let backend = candidate.facts.backend.clone();
        tell("warning", format!("{backend} failed in {during}: {message}"));
        self.faults.push(Fault { backend, during, message });
    }

    fn open(&mut self, candidate: &Candidate) -> Option<Solver> {
        (candidate.open)().inspect_err(|error| self.fault(candidate, "opening", error.to_string())).ok()
    }
}

impl<'c> Session<'c> {
    pub fn new(candidates: &'c [Candidate]) -> Self {
        let mut results = Results::default();
        let adapters = candidates.iter().map(|candidate| (candidate, results.open(candidate))).collect();
        Session { adapters, results }
    }

    /// On a device of its own, before anything else has been compiled.
    pub fn time_start_up(&mut self) {
        self.on_each_adapter("start-up", |candidate, _, Results { kernels, .. }| {
            let backend = &candidate.facts.backend;
            kernels.add_latency(backend, "finding the adapters", candidate.seconds_to_find);
            let start = Instant::now();
            let solver = (candidate.open)()?;
            kernels.add_latency(backend, "opening a device", start.elapsed().as_secs_f64());
            kernels.time_first_fit(backend, &solver)
        });
    }

    fn on_each_adapter(
        &mut self,
        during: &'static str,
        task: impl Fn(&Candidate, &Solver, &mut Results) -> Result<()>,
    ) {
        for (candidate, solver) in &mut self.adapters {
            if let Some(Err(error)) = solver.as_ref().map(|solver| task(candidate, solver, &mut self.results))
            {
                self.results.fault(candidate, during, error.to_string());
                // The device may be lost, and would then fail all that follows.
                *solver = self.results.open(candidate);
            }
        }
    }

    /// Fails only if the CPU does.
    pub fn time(&mut self, workload: &Workload, size: f64) -> Result<()> {
        let data = (workload.make)(size)?;
        let shape = [data.a.rows(), data.a.columns()];
        let timed = measure::quickest(&Solver::cpu(), workload, &data)?;
        self.results.timings.push(Timing::new("cpu", workload.name, shape, &timed, timed.fit.seconds));
        if self.adapters.iter().all(|(_, solver)| solver.is_none()) {
            return Ok(());
        }
        let cpu = Answer { fit: timed.fit, iterates: first_iterates(&Solver::cpu(), workload, &data)? };
        self.on_each_adapter(workload.name, |candidate, solver, results| {
            let timed = measure::quickest(solver, workload, &data)?;
            let timing = Timing::new(&candidate.facts.backend, workload.name, shape, &timed, cpu.fit.seconds);
            let own = Answer { fit: timed.fit, iterates: first_iterates(solver, workload, &data)? };
            results.compare(candidate, timing, &own, &cpu);
            Ok(())
        });
        Ok(())
    }

    /// As [`time`](Self::time), but only the certified fits are compared.
    pub fn time_large(&mut self, large: &Large, data: &large::Data) -> Result<()> {
        let timed = (large.time)(&Solver::cpu(), data)?;
        self.results.timings.push(Timing::new("cpu", large.name, data.shape, &timed, timed.fit.seconds));
        let cpu = Answer { fit: timed.fit, iterates: Vec::new() };
        self.on_each_adapter(large.name, |candidate, solver, results| {
            let timed = (large.time)(solver, data)?;
            let timing =
                Timing::new(&candidate.facts.backend, large.name, data.shape, &timed, cpu.fit.seconds);
            results.compare(candidate, timing, &Answer { fit: timed.fit, iterates: Vec::new() }, &cpu);
            Ok(())
        });
        Ok(())
    }

    /// Any adapter gives the same bound, so the first that works is enough. Fails only if the CPU does.
    pub fn time_ceiling(&mut self, job: &Job, size: f64) -> Result<()> {
        let (baseline, before) = (Baseline::measure(job, size)?, self.results.ceilings.len());
        self.on_each_adapter("ceiling", |candidate, solver, results| {
            if results.ceilings.len() == before {
                results.ceilings.push(baseline.ceiling(&candidate.facts.backend, solver)?);
            }
            Ok(())
        });
        Ok(())
    }

    /// Times the kernels on a matrix of about so many bytes. Fails only if the CPU does.
    pub fn time_kernels(&mut self, bytes: usize) -> Result<()> {
        self.results.kernels.measure("cpu", &Solver::cpu(), bytes)?;
        self.on_each_adapter("kernels", |candidate, solver, results| {
            results.kernels.measure(&candidate.facts.backend, solver, bytes)
        });
        Ok(())
    }
}
