//! Whole fits that fill a large card at size 1. benches/hardware solves those of a matrix by hand.

use std::path::Path;
use std::time::Duration;

use rayon::prelude::*;
use serde_json::json;
use splitfit::{Draws, Error, Fit, Matrix, Problem, Result, Settings, Solver};

use super::images::{Acquisition, BLUR, CT, MRI};
use super::measure::{self, Timed};
use super::targets::{self, Batch, PATCH_LAMBDA, PIXEL_DELTA};
use super::tomography::{self, Beams};
use super::workloads::{heavy_noise, times};
use crate::output::outcome::worst;
use crate::synthetic::Random;

/// So that one slow fit leaves time for the others.
const TIME_LIMIT: Duration = Duration::from_secs(30);
const DRAWS: usize = 200;
/// Rows that are drawn from one seed, so that the data does not depend on the number of threads.
const SEEDED_ROWS: usize = 64;

/// As arrays, so that they can be saved.
pub struct Data {
    pub shape: [usize; 2],
    /// Row by row; or if there is a `pattern`, in compressed columns.
    values: Vec<f32>,
    pattern: Option<Pattern>,
    /// Those of many targets follow one another, as any `weights` do.
    b: Vec<f64>,
    weights: Vec<f32>,
    lambda: f64,
    /// Of the bootstrap, if there is one.
    draws: usize,
}

struct Pattern {
    offsets: Vec<u32>,
    indices: Vec<u32>,
}

pub struct Large {
    pub name: &'static str,
    /// Makes about `size` times the usual number of entries.
    pub make: fn(size: f64) -> Result<Data>,
    /// From the arrays on the host to the last certificate, unless the data is resident.
    pub time: fn(&Solver, &Data) -> Result<Timed>,
}

fn settings() -> Settings {
    let mut settings = Settings::default();
    settings.tolerance = measure::TOLERANCE;
    settings.time_limit = Some(TIME_LIMIT);
    settings
}

fn time_fit<'a>(solver: &Solver, state: impl Fn() -> Result<Problem<'a>>) -> Result<Timed> {
    measure::repeated(state, |problem| solver.solve(problem, &settings()))
}

fn time_draws(solver: &Solver, data: &Data) -> Result<Timed> {
    let solve = |problem: &Problem| -> Result<Fit> {
        let mut found = solver.bootstrap(problem, &Draws::new(data.draws, 0), &settings())?;
        found.fit.status = worst([found.fit.status, found.status].into_iter());
        Ok(found.fit)
    };
    measure::repeated(|| huber(data), solve)
}

fn time_resident(solver: &Solver, data: &Data) -> Result<Timed> {
    let dataset = solver.upload(data.a()?)?;
    time_fit(solver, || Problem::huber(&dataset, &data.b, 1.0))
}

fn time_image(solver: &Solver, data: &Data, acquisition: &Acquisition) -> Result<Timed> {
    let mut settings = Settings::for_images();
    settings.time_limit = Some(TIME_LIMIT);
    let state = || acquisition.state(data.shape[0], &data.b);
    measure::repeated(state, |problem| solver.reconstruct(problem, &settings))
}

/// `state` is given a response of zeros.
fn time_targets(
    solver: &Solver,
    data: &Data,
    state: for<'a> fn(Matrix<'a>, &'a [f64]) -> Result<Problem<'a>>,
) -> Result<Timed> {
    let zeros = vec![0.0; data.shape[0]];
    let solve =
        |problem: &Problem| targets::solve(solver, problem, &data.b, &data.weights, zeros.len(), &settings());
    measure::repeated(|| state(data.a()?, &zeros), solve)
}

impl From<Batch> for Data {
    fn from(Batch { shape, a, responses, weights }: Batch) -> Self {
        Data { shape, values: a, pattern: None, b: responses, weights, lambda: 0.0, draws: 0 }
    }
}

impl Data {
    fn a(&self) -> Result<Matrix<'_>> {
        let [rows, columns] = self.shape;
        match &self.pattern {
            Some(Pattern { offsets, indices }) => Matrix::csc(rows, columns, offsets, indices, &self.values),
            None => Matrix::row_major(rows, columns, &self.values),
        }
    }

    /// Each array as its bare bytes, and problem.json with their types as NumPy names them.
    pub fn save(&self, folder: &Path) -> std::io::Result<()> {
        let mut arrays: Vec<(&str, &str, &[u8])> = vec![
            ("values", "f4", bytemuck::cast_slice(&self.values)),
            ("b", "f8", bytemuck::cast_slice(&self.b)),
        ];
        if let Some(Pattern { offsets, indices }) = &self.pattern {
            arrays.push(("offsets", "u4", bytemuck::cast_slice(offsets)));
            arrays.push(("indices", "u4", bytemuck::cast_slice(indices)));
        }
        std::fs::create_dir_all(folder)?;
        for (name, _, bytes) in &arrays {
            std::fs::write(folder.join(name), bytes)?;
        }
        let types = serde_json::Value::from_iter(arrays.iter().map(|&(name, kind, _)| (name, kind)));
        let facts = json!({"shape": self.shape, "lambda": self.lambda, "draws": self.draws, "arrays": types});
        std::fs::write(folder.join("problem.json"), facts.to_string())
    }
}

/// Independent Gaussian entries, and the response of a truth with so many nonzeros, plus the `noise`.
fn gaussian(shape: [usize; 2], nonzeros: usize, noise: fn(&mut Random) -> f64) -> Result<Data> {
    let [rows, columns] = shape;
    let mut system = sysinfo::System::new();
    system.refresh_memory();
    let needed = 4 * (rows * columns) as u64;
    if system.total_memory() > 0 && needed > system.available_memory() {
        return Err(Error::Unsupported(format!(
            "a matrix of {rows} x {columns} exceeds the free memory; lower --size"
        )));
    }
    let mut values = vec![0.0f32; rows * columns];
    values.par_chunks_mut(SEEDED_ROWS * columns).enumerate().for_each(|(k, block)| {
        let mut random = Random::new(Random::new(k as u64 + 1).0.u64(..));
        block.fill_with(|| random.normal() as f32);
    });
    let mut data =
        Data { shape, values, pattern: None, b: Vec::new(), weights: Vec::new(), lambda: 0.0, draws: 0 };
    let mut random = Random::new(0);
    let signal = data.a()?.multiply(&random.sparse(columns, nonzeros))?;
    data.b = signal.iter().map(|value| value + noise(&mut random)).collect();
    Ok(data)
}

/// It keeps 50 rows for each column, however small the size.
fn tall(rows: usize, columns: usize, size: f64) -> Result<Data> {
    let rows = times(rows, size).max(400);
    let columns = columns.min(rows / 50);
    gaussian([rows, columns], columns, heavy_noise)
}

/// Both sides grow with the square root of the size.
fn wide(sizes: [usize; 3], size: f64, noise: fn(&mut Random) -> f64) -> Result<Data> {
    let [rows, columns, nonzeros] = sizes.map(|count| times(count, size.sqrt()));
    gaussian([rows, columns], nonzeros, noise)
}

fn lasso(size: f64) -> Result<Data> {
    let data = wide([20_000, 100_000, 2000], size, Random::normal)?;
    let correlations = data.a()?.transposed().multiply(&data.b)?;
    let largest = correlations.iter().fold(0.0, |most: f64, value| most.max(value.abs()));
    Ok(Data { lambda: largest / 100.0, ..data })
}

fn tomography(size: f64) -> Result<Data> {
    let side = times(512, size.sqrt());
    let Beams { rows, offsets, indices, values } = Beams::new(side);
    let pattern = Some(Pattern { offsets, indices });
    let data = Data {
        shape: [rows, side * side],
        values,
        pattern,
        b: Vec::new(),
        weights: Vec::new(),
        lambda: tomography::LAMBDA,
        draws: 0,
    };
    Ok(Data { b: tomography::sinogram(&data.a()?, side)?, ..data })
}

fn total_variation(data: &Data) -> Result<Problem<'_>> {
    let side = data.shape[1].isqrt();
    Problem::generalized_lasso(data.a()?, &data.b, Matrix::grid(side, side)?, data.lambda)
}

fn huber(data: &Data) -> Result<Problem<'_>> {
    Problem::huber(data.a()?, &data.b, 1.0)
}

/// The shape is the image's, and there is no matrix.
fn image(acquisition: &Acquisition, size: f64) -> Result<Data> {
    let side = times(acquisition.side, size.sqrt());
    let b = acquisition.measure(side)?;
    Ok(Data {
        shape: [side, side],
        values: Vec::new(),
        pattern: None,
        b,
        weights: Vec::new(),
        lambda: 0.0,
        draws: 0,
    })
}

pub const LARGE: [Large; 11] = [
    Large {
        name: "large-huber",
        make: |size| tall(4_000_000, 256, size),
        time: |solver, data| time_fit(solver, || huber(data)),
    },
    Large { name: "large-resident", make: |size| tall(4_000_000, 256, size), time: time_resident },
    Large {
        name: "large-lasso",
        make: lasso,
        time: |solver, data| time_fit(solver, || Problem::lasso(data.a()?, &data.b, data.lambda)),
    },
    Large {
        name: "large-pursuit",
        make: |size| wide([8000, 32_000, 1600], size, |_| 0.0),
        time: |solver, data| time_fit(solver, || Problem::basis_pursuit(data.a()?, &data.b)),
    },
    Large {
        name: "large-tomography",
        make: tomography,
        time: |solver, data| time_fit(solver, || total_variation(data)),
    },
    Large {
        name: "large-bootstrap",
        make: |size| Ok(Data { draws: DRAWS, ..tall(1_000_000, 100, size)? }),
        time: time_draws,
    },
    Large {
        name: "large-patches",
        make: |size| Ok(targets::patches(times(1_000_000, size)).into()),
        time: |solver, data| time_targets(solver, data, |a, b| Problem::lasso(a, b, PATCH_LAMBDA)),
    },
    Large {
        name: "large-pixels",
        make: |size| Ok(targets::pixels(times(2_000_000, size)).into()),
        time: |solver, data| time_targets(solver, data, |a, b| Problem::huber(a, b, PIXEL_DELTA)),
    },
    Large {
        name: "large-deblurring",
        make: |size| image(&BLUR, size),
        time: |solver, data| time_image(solver, data, &BLUR),
    },
    Large {
        name: "large-ct",
        make: |size| image(&CT, size),
        time: |solver, data| time_image(solver, data, &CT),
    },
    Large {
        name: "large-mri",
        make: |size| image(&MRI, size),
        time: |solver, data| time_image(solver, data, &MRI),
    },
];
