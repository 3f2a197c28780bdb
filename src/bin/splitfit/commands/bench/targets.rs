//! Very many small fits on one design.

use std::f64::consts::{PI, TAU};

use rayon::prelude::*;
use splitfit::{Fit, Matrix, Problem, Result, Settings, Solver, Targets};

use crate::synthetic::Random;

/// Of a patch, and of its cosines' frequencies.
const SIDE: usize = 8;
const WAVES: usize = 16;
pub const PATCH_LAMBDA: f64 = 0.05;
/// The looks at a pixel, and the terms of its seasons and trend.
const LOOKS: usize = 120;
const TERMS: usize = 6;
pub const PIXEL_DELTA: f64 = 0.4;

/// A design, and the responses and any weights of its targets, one target after another.
pub struct Batch {
    pub shape: [usize; 2],
    pub a: Vec<f32>,
    pub responses: Vec<f64>,
    pub weights: Vec<f32>,
}

/// So many targets, each of which is drawn from a seed of its own.
fn drawn<T: Copy + Default + Send>(
    rows: usize,
    count: usize,
    seed: u64,
    draw: impl Fn(&mut Random, &mut [T]) + Sync,
) -> Vec<T> {
    let mut values = vec![T::default(); rows * count];
    values.par_chunks_mut(rows).enumerate().for_each(|(target, values)| {
        draw(&mut Random::new(Random::new(2 * target as u64 + seed).0.u64(..)), values);
    });
    values
}

/// Patches of 8 x 8 pixels with an edge and some noise, in a dictionary of 256 cosines.
pub fn patches(count: usize) -> Batch {
    let wave = |frequency: usize| {
        let values = Vec::from_iter((0..SIDE).map(|i| (PI * (i * frequency) as f64 / WAVES as f64).cos()));
        let mean = if frequency == 0 { 0.0 } else { values.iter().sum::<f64>() / SIDE as f64 };
        let norm = values.iter().map(|value| (value - mean).powi(2)).sum::<f64>().sqrt();
        Vec::from_iter(values.iter().map(|value| (value - mean) / norm))
    };
    let waves = Vec::from_iter((0..WAVES).map(wave));
    let shape = [SIDE * SIDE, WAVES * WAVES];
    let entry = |i: usize, j: usize| waves[j / WAVES][i / SIDE] * waves[j % WAVES][i % SIDE];
    let a = (0..shape[0] * shape[1]).map(|k| entry(k / shape[1], k % shape[1]) as f32).collect();
    let responses = drawn(shape[0], count, 0, |random, patch: &mut [f64]| {
        let (sine, cosine) = (TAU * random.0.f64()).sin_cos();
        let contrast = 0.3 * random.0.f64().powi(4);
        let place = 2.0 * random.normal();
        for (i, pixel) in patch.iter_mut().enumerate() {
            let across = ((i / SIDE) as f64 - 3.5) * sine + ((i % SIDE) as f64 - 3.5) * cosine;
            *pixel = contrast * (across - place).tanh() + 0.02 * random.normal();
        }
    });
    Batch { shape, a, responses, weights: Vec::new() }
}

/// Each pixel's series has seasons and a trend. Clouds hide a third of it, and others get through as outliers.
pub fn pixels(count: usize) -> Batch {
    let mut random = Random::new(0);
    let terms =
        |t: f64| [1.0, t, (TAU * t).sin(), (TAU * t).cos(), (2.0 * TAU * t).sin(), (2.0 * TAU * t).cos()];
    let a: Vec<f32> = (0..LOOKS).flat_map(|_| terms(5.0 * random.0.f64()).map(|term| term as f32)).collect();
    let wide = Vec::from_iter(a.iter().map(|&entry| f64::from(entry)));
    let responses = drawn(LOOKS, count, 0, |random, series: &mut [f64]| {
        let truth = random.normals(TERMS, 1.0);
        series.copy_from_slice(&random.response(&wide, &truth, 0.3));
        random.raise(series, LOOKS / 20, 16.0);
    });
    let weights = drawn(LOOKS, count, 1, |random, weights: &mut [f32]| {
        weights.fill_with(|| f32::from(random.0.u8(..3) > 0))
    });
    Batch { shape: [LOOKS, TERMS], a, responses, weights }
}

/// A fit that stands for all the targets': it has their work and their worst status, and the sum of their objectives.
pub fn solve(
    solver: &Solver,
    problem: &Problem,
    responses: &[f64],
    weights: &[f32],
    rows: usize,
    settings: &Settings,
) -> Result<Fit> {
    let count = responses.len() / rows;
    let mut targets = Targets::new(Matrix::column_major(rows, count, responses)?)?;
    if !weights.is_empty() {
        targets = targets.with_weights(Matrix::column_major(rows, count, weights)?)?;
    }
    let fits = solver.solve_targets(problem, &targets, settings)?;
    // Only the library can make a fit, so that of one number lends its shell.
    let mut fit = Solver::cpu().solve(&Problem::least_squares(Matrix::identity(1)?, &[0.0])?, settings)?;
    fit.status = fits.status;
    fit.objective = fits.objectives.iter().sum();
    fit.gap = fits.gaps.iter().copied().fold(0.0, f64::max);
    fit.iterations = fits.iterations.iter().sum();
    fit.plan = [fits.plan].into_iter().chain(fits.notes).collect::<Vec<_>>().join(". ");
    fit.device = fits.device;
    fit.stages = fits.stages;
    fit.work = fits.work;
    Ok(fit)
}
