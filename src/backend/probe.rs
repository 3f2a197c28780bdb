//! Measures how fast a backend reads a matrix, kernel by kernel.

use std::time::Instant;

use super::{Backend, Centre, Controls, Layout, Limits, Metric, Rule};
use crate::error::Result;
use crate::matrix::{Matrix, Scaled};
use crate::watch::Watch;

pub(super) const COLUMNS: usize = 512;
/// The sparse matrix has this many entries in a row, and as many rows as the dense one.
const SPARSE_ROW: usize = 32;

/// Passes in one timed run, so that waiting for the device is a small part of it.
pub(super) const REPEATS: usize = 4;

/// A name, and bytes of matrix read in a second.
pub(crate) type Rate = (&'static str, f64);

/// The rate of the quickest of a few runs. The first also warms up.
pub(super) fn rate(name: &'static str, bytes: usize, mut run: impl FnMut() -> Result<()>) -> Result<Rate> {
    let (start, mut least) = (Instant::now(), f64::INFINITY);
    for _ in (0..30).take_while(|&k| k < 2 || start.elapsed().as_secs() < 2) {
        let lap = Instant::now();
        run()?;
        least = least.min(lap.elapsed().as_secs_f64());
    }
    Ok((name, bytes as f64 / least))
}

pub(super) fn layout<'a>(matrix: &Scaled<'a>, rule: Rule) -> Layout<'a> {
    Layout {
        family: false,
        blocks: vec![(matrix.clone(), rule)],
        quadratic: None,
        columns: COLUMNS,
        lanes: 1,
        iterative: false,
        limits: Limits::default(),
        watch: Watch::default(),
    }
}

/// Plain streaming first, then the backend's own kernels, and then whole iterations in either memory order.
pub(crate) fn bandwidths(backend: &dyn Backend, bytes: usize) -> Result<Vec<Rate>> {
    let rows = (bytes / (4 * COLUMNS)).max(COLUMNS);
    crate::host::require_memory("the matrices to measure with", 12.0 * rows as f64 * COLUMNS as f64)?;
    let mut random = fastrand::Rng::with_seed(0);
    let values: Vec<f32> = (0..rows * COLUMNS).map(|_| random.f32() - 0.5).collect();
    let stretch = COLUMNS / SPARSE_ROW;
    let indices: Vec<u32> =
        (0..rows * SPARSE_ROW).map(|k| (k % SPARSE_ROW * stretch + random.usize(..stretch)) as u32).collect();
    let offsets: Vec<usize> = (0..=rows).map(|row| row * SPARSE_ROW).collect();
    let sparse = Scaled::plain(Matrix::csr(rows, COLUMNS, offsets, indices, &values[..rows * SPARSE_ROW])?);
    let by_rows = Scaled::plain(Matrix::row_major(rows, COLUMNS, &values)?);
    let by_columns = Scaled::plain(Matrix::column_major(rows, COLUMNS, &values)?);

    let mut rates = backend.kernel_rates(&by_rows, &sparse)?;
    for (name, matrix) in [("iteration, row-major", by_rows), ("iteration, column-major", by_columns)] {
        let mut engine = backend.engine(layout(&matrix, Rule::Clamp))?;
        engine
            .set_metric(Metric::Inverse(Scaled::symmetric(&faer::Mat::<f32>::identity(COLUMNS, COLUMNS))?))?;
        engine.centre(Centre {
            family: None,
            start: Vec::new(),
            terms: vec![vec![[0.5, 1.0, -1.0, 1.0]; rows]],
            linear: vec![0.0; COLUMNS],
            diagonal: vec![0.0; COLUMNS],
        })?;
        let controls = Controls {
            rho: [1.0; 3],
            relaxation: 1.0,
            gradient_step: false,
            gain: 0.1 / rows as f32,
            cg_tolerance: 0.0,
            cg_steps: 0,
        };
        rates.push(rate(name, REPEATS * 4 * values.len(), || {
            pollster::block_on(engine.iterate(controls, REPEATS)).map(drop)
        })?);
    }
    Ok(rates)
}
