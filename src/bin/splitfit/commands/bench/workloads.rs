//! The problems that are timed. At size 1 they have the shapes of the peer benchmark.

use splitfit::{Matrix, Problem, Result};

use crate::synthetic::Random;

pub struct Data {
    pub a: Matrix<'static>,
    pub b: Vec<f64>,
    pub lambda: f64,
}

pub struct Workload {
    pub name: &'static str,
    /// Makes about `size` times the usual number of entries.
    pub make: fn(size: f64) -> Result<Data>,
    pub state: for<'a> fn(&'a Data) -> Result<Problem<'a>>,
}

pub fn times(count: usize, factor: f64) -> usize {
    ((count as f64 * factor) as usize).max(8)
}

/// Student's t with two degrees of freedom.
pub fn heavy_noise(random: &mut Random) -> f64 {
    random.normal() / (-(1.0 - random.0.f64()).ln()).sqrt()
}

/// Gaussian columns with correlation c^|i − j|, and a response that `truth` explains up to the noise.
fn dense(random: &mut Random, rows: usize, c: f64, truth: &[f64], noise: f64) -> Result<Data> {
    let values = random.correlated(rows, truth.len(), c);
    let b = random.response(&values, truth, noise);
    Ok(Data { a: Matrix::row_major(rows, truth.len(), values)?, b, lambda: 0.0 })
}

fn with_lambda_max_over(divisor: f64, data: Data) -> Result<Data> {
    let correlations = data.a.clone().transposed().multiply(&data.b)?;
    Ok(Data {
        lambda: correlations.iter().fold(0.0, |most: f64, value| most.max(value.abs())) / divisor,
        ..data
    })
}

/// Both sides grow with the square root of the size.
fn with_sparse_truth([rows, columns, nonzeros]: [usize; 3], size: f64, c: f64, noise: f64) -> Result<Data> {
    let ([rows, columns, nonzeros], mut random) =
        ([rows, columns, nonzeros].map(|count| times(count, size.sqrt())), Random::new(0));
    let truth = random.sparse(columns, nonzeros);
    dense(&mut random, rows, c, &truth, noise)
}

fn huber(size: f64) -> Result<Data> {
    // With as few rows as columns the fit would be exact, and its objective only rounding.
    let (mut random, rows) = (Random::new(0), times(200_000, size).max(400));
    let truth = random.normals(200, 1.0);
    let mut data = dense(&mut random, rows, 0.9, &truth, 1.0)?;
    random.raise(&mut data.b, rows / 10, 50.0);
    Ok(data)
}

fn median(size: f64) -> Result<Data> {
    let mut random = Random::new(0);
    let truth = random.normals(50, 1.0);
    let mut data = dense(&mut random, times(100_000, size), 0.5, &truth, 0.0)?;
    data.b.iter_mut().for_each(|b| *b += heavy_noise(&mut random));
    Ok(data)
}

fn fused(size: f64) -> Result<Data> {
    let (mut random, block) = (Random::new(0), times(1000, size.sqrt()).div_ceil(40));
    let truth: Vec<f64> = random.sparse(40, 10).into_iter().flat_map(|value| vec![value; block]).collect();
    Ok(Data { lambda: 50.0, ..dense(&mut random, times(2000, size.sqrt()), 0.5, &truth, 1.0)? })
}

fn trend(size: f64) -> Result<Data> {
    let (mut random, points) = (Random::new(0), times(50_000, size));
    let (mut slope, mut level) = (0.0, 0.0);
    let mut value = |knot: f64| {
        slope = if knot == 0.0 { slope } else { 0.05 * knot };
        level += slope;
        level
    };
    let b =
        random.sparse(points, points / 250).into_iter().map(|knot| value(knot) + random.normal()).collect();
    Ok(Data { a: Matrix::identity(points)?, b, lambda: 500.0 })
}

/// A sparse matrix in compressed columns with about `entries` Gaussian entries, and a sparse truth.
pub fn sparse(rows: usize, columns: usize, entries: usize, nonzeros: usize) -> Result<Data> {
    let (mut random, each) = (Random::new(0), entries.div_ceil(columns).min(rows));
    // Each column has one entry in each of `each` stretches of the rows, so its indices are sorted.
    let indices: Vec<u32> = (0..columns * each)
        .map(|k| random.0.usize(k % each * rows / each..(k % each + 1) * rows / each) as u32)
        .collect();
    let offsets: Vec<usize> = (0..=columns).map(|j| j * each).collect();
    let a = Matrix::csc(rows, columns, offsets, indices, random.normals(columns * each, 1.0))?;
    let b = a
        .multiply(&random.sparse(columns, nonzeros))?
        .iter()
        .map(|value| value + 0.1 * random.normal())
        .collect();
    Ok(Data { a, b, lambda: 0.0 })
}

pub fn sparse_lasso(rows: usize, columns: usize, entries: usize, nonzeros: usize) -> Result<Data> {
    with_lambda_max_over(100.0, sparse(rows, columns, entries, nonzeros)?)
}

pub fn lasso(data: &Data) -> Result<Problem<'_>> {
    Problem::lasso(&data.a, &data.b, data.lambda)
}

pub const WORKLOADS: [Workload; 8] = [
    Workload { name: "huber", make: huber, state: |data| Problem::huber(&data.a, &data.b, 1.0) },
    Workload { name: "median", make: median, state: |data| Problem::lad(&data.a, &data.b) },
    Workload {
        name: "basis-pursuit",
        make: |size| with_sparse_truth([1000, 4000, 200], size, 0.0, 0.0),
        state: |data| Problem::basis_pursuit(&data.a, &data.b),
    },
    Workload {
        name: "fused-lasso",
        make: fused,
        state: |data| Problem::fused_lasso(&data.a, &data.b, data.lambda, 200.0),
    },
    Workload { name: "trend", make: trend, state: |data| Problem::trend(&data.b, None, 1, data.lambda) },
    Workload {
        name: "tall-lasso",
        make: |size| with_lambda_max_over(1000.0, with_sparse_truth([20_000, 1000, 100], size, 0.9, 1.0)?),
        state: lasso,
    },
    Workload {
        name: "wide-lasso",
        make: |size| with_lambda_max_over(100.0, with_sparse_truth([1500, 10_000, 150], size, 0.6, 1.0)?),
        state: lasso,
    },
    Workload {
        name: "sparse-lasso",
        make: |size| {
            sparse_lasso(times(100_000, size), times(20_000, size), times(2_000_000, size), times(500, size))
        },
        state: lasso,
    },
];
