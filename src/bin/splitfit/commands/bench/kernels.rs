//! The rates of the kernels, and the fixed costs of using a device.

use std::time::Instant;

use serde::Serialize;
use splitfit::{Measurement, Problem, Result, Settings, Solver};

use super::measure::figure;
use crate::synthetic::Random;

#[derive(Serialize)]
pub struct Bandwidth {
    pub backend: String,
    pub kernel: &'static str,
    pub gigabytes_per_second: f64,
    /// Of the plain streaming kernel on the same backend; or on the host, for an upload and its packing.
    pub share: f64,
    pub share_is_of_host: bool,
    /// If arithmetic bounds it.
    pub teraflops: Option<f64>,
    pub timestamps: bool,
}

/// What reads no matrix.
#[derive(Serialize)]
pub struct Latency {
    pub backend: String,
    pub name: &'static str,
    pub seconds: f64,
    pub timestamps: bool,
}

#[derive(Default)]
pub struct Kernels {
    /// The CPU's streaming kernel is the first.
    pub rates: Vec<Bandwidth>,
    pub latencies: Vec<Latency>,
}

impl Kernels {
    /// On a matrix of about so many bytes. The CPU must be measured first.
    pub fn measure(&mut self, backend: &str, solver: &Solver, bytes: usize) -> Result<()> {
        let measurements = solver.measure(bytes)?;
        let rate = |measurement: &Measurement| measurement.bytes as f64 / measurement.seconds / 1e9;
        let stream = rate(&measurements[0]);
        let host_stream = self.rates.first().map_or(stream, |first| first.gigabytes_per_second);
        for measurement in &measurements {
            let Measurement { name, seconds, bytes, operations, by_timestamps, reads_the_host, .. } =
                *measurement;
            if bytes == 0 {
                self.latencies.push(Latency {
                    backend: backend.into(),
                    name,
                    seconds,
                    timestamps: by_timestamps,
                });
                continue;
            }
            self.rates.push(Bandwidth {
                backend: backend.into(),
                kernel: name,
                gigabytes_per_second: rate(measurement),
                share: rate(measurement) / if reads_the_host { host_stream } else { stream },
                share_is_of_host: reads_the_host,
                teraflops: (operations > 0).then_some(operations as f64 / seconds / 1e12),
                timestamps: by_timestamps,
            });
        }
        Ok(())
    }

    /// By the host's clock.
    pub fn add_latency(&mut self, backend: &str, name: &'static str, seconds: f64) {
        self.latencies.push(Latency { backend: backend.into(), name, seconds, timestamps: false });
    }

    /// A small Huber fit, twice: the difference is the compiling of its kernels, if the solver is new.
    pub fn time_first_fit(&mut self, backend: &str, solver: &Solver) -> Result<()> {
        const SHAPE: [usize; 2] = [1000, 32];
        let mut random = Random::new(0);
        let a = splitfit::Matrix::row_major(SHAPE[0], SHAPE[1], random.normals(SHAPE[0] * SHAPE[1], 1.0))?;
        let problem = Problem::huber(a, random.normals(SHAPE[0], 1.0), 1.0)?;
        for name in ["a first small fit", "the same fit again"] {
            let start = Instant::now();
            solver.solve(&problem, &Settings::default())?;
            self.add_latency(backend, name, start.elapsed().as_secs_f64());
        }
        Ok(())
    }

    pub fn rate_table(&self) -> Vec<Vec<String>> {
        let row = |rate: &Bandwidth| {
            let whose = if rate.share_is_of_host { " of the host's" } else { "" };
            vec![
                rate.kernel.into(),
                rate.backend.clone(),
                figure(rate.gigabytes_per_second),
                format!("{}%{whose}", figure(100.0 * rate.share)),
                rate.teraflops.map_or(String::new(), figure),
            ]
        };
        let heads = ["kernel", "backend", "GB/s", "of streaming", "TFLOP/s"];
        [heads.map(String::from).to_vec()].into_iter().chain(self.rates.iter().map(row)).collect()
    }

    pub fn latency_table(&self) -> Vec<Vec<String>> {
        let row = |latency: &Latency| {
            vec![latency.name.into(), latency.backend.clone(), figure(1e3 * latency.seconds)]
        };
        let heads = ["fixed cost", "backend", "time"];
        [heads.map(String::from).to_vec()].into_iter().chain(self.latencies.iter().map(row)).collect()
    }
}
