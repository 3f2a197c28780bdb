//! A shard's Gram matrix: in f32 on its backend to steer by, or on the host to prove with.

use std::sync::Arc;

use faer::Mat;

use super::message::{Curvature, Frame, Means, Summary, Weighing, mismatch};
use crate::backend::cpu::Cpu;
use crate::backend::{Backend, Limits};
use crate::cost;
use crate::error::{Error, Result};
use crate::linear::dense::scale_both_sides;
use crate::matrix::vector::largest;
use crate::matrix::{Operator, Scaled};
use crate::model::placement::Stakes;
use crate::model::solver::{Choice, Solver};
use crate::settings::Settings;
use crate::watch::Watch;
use crate::work::Work;

/// A dense Gram matrix is summed in runs of at most so many rows.
const GRAM_RUN: usize = 1 << 14;

/// The summary is told what the backend did.
pub(super) fn curvature(
    (k, frame): (&Operator, &Frame),
    weights: Vec<f64>,
    Weighing { means, damped }: Weighing,
    (solver, settings): (&Solver, &Settings),
    summary: &mut Summary,
) -> Result<Curvature> {
    let (watch, (m, n)) = (Watch::default(), (k.rows(), k.columns()));
    let (mass, lightest) = (
        weights.iter().sum::<f64>(),
        weights.iter().copied().filter(|&weight| weight > 0.0).fold(f64::INFINITY, f64::min),
    );
    let matrix = match means {
        _ if mass == 0.0 => Ok(Mat::zeros(n, n)),
        Means::Backend if !k.is_sparse() => {
            Ok(backend_gram((k, frame), &weights, (solver, settings), summary)?)
        }
        Means::Triangle => k.triangle(&weights, &watch),
        _ => k.gram(&weights, &watch),
    };
    let squares = if damped || mass == 0.0 { Vec::new() } else { k.row_squares(&frame.scale) };
    let longest = largest(squares.iter().zip(&weights).filter(|row| *row.1 > 0.0).map(|row| *row.0)).sqrt();
    let (packed, depth) = (
        Curvature::pack(&matrix.map_err(|_| mismatch())?),
        if k.is_sparse() { m } else { m.min(GRAM_RUN) + m / GRAM_RUN },
    );
    Ok(Curvature { is_triangle: means == Means::Triangle, packed, mass, lightest, longest, depth })
}

fn backend_gram(
    (k, frame): (&Operator, &Frame),
    weights: &[f64],
    (solver, settings): (&Solver, &Settings),
    summary: &mut Summary,
) -> Result<Mat<f64>> {
    let (shape, heaviest) = (k.shape(), largest(weights.iter().copied()));

    let column_scale = frame.scale.clone();
    let row_scale = Arc::new(weights.iter().map(|weight| (weight / heaviest).sqrt()).collect());
    let matrix = Scaled {
        operator: k.clone(),
        transposed: false,
        row_scale,
        column_scale: column_scale.clone().into(),
        basis: None,
        only_rows: None,
    };
    let cost = cost::SINGLE * shape.gram();
    let stakes = Stakes { shape, work: cost, spared: cost };
    let backend = solver.backend_that(|kind| kind.repays(stakes, rayon::current_num_threads()));
    let (limits, watch, mut work) = (
        Limits { buffer: settings.max_buffer_bytes, memory: settings.device_memory },
        Watch::default(),
        Work::default(),
    );
    let mut gram = match backend.gram(&matrix, limits, &watch, &mut work) {
        Err(error @ Error::Device(_)) if solver.choice != Choice::Always => {
            summary.fallback = Some(format!("The GPU failed, so a worker went on with its CPU ({error})."));
            Cpu.gram(&matrix, limits, &watch, &mut work)?
        }
        gram => gram?,
    };
    summary.device = backend.device().filter(|_| work.dispatches > 0).map(String::from);
    summary.work = [work.dispatches, work.readbacks, work.waits, work.bytes_uploaded, work.bytes_read_back];
    scale_both_sides(&mut gram, &Vec::from_iter(column_scale.iter().map(|scale| heaviest.sqrt() / scale)));
    Ok(gram)
}
