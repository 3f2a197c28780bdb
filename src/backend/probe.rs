//! Measures a backend, kernel by kernel.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{
    Backend, Centre, Controls, Engine, Family, FamilyMember, Layout, Limits, MAX_BLOCKS, Metric, Rule,
    SharedRow, Weighting,
};
use crate::error::Result;
use crate::host;
use crate::matrix::{Matrix, Scaled};
use crate::watch::Watch;

pub(super) const COLUMNS: usize = 512;
/// Whole iterations are also timed on the same entries in other shapes, as far as those are tall.
const OTHER_SHAPES: [(&str, usize); 4] = [
    ("iteration, 64 columns", 64),
    ("iteration, 256 columns", 256),
    ("iteration, 2048 columns", 2048),
    ("iteration, 8192 columns", 8192),
];
/// Entries in a row of the sparse matrix.
const SPARSE_ROW: usize = 32;
/// The sparse matrix has as many rows as the dense one, up to this.
const SPARSE_ROWS: usize = 1 << 19;
/// A timed batch has an iteration for each of these bytes of the matrix.
const BYTES_FOR_AN_ITERATION: usize = 64 << 20;
/// Iterations in a timed batch: as many as a solve's batches have.
const BATCH: std::ops::RangeInclusive<usize> = 4..=25;
/// Each figure is the quickest of so many runs.
const RUNS: std::ops::RangeInclusive<usize> = 2..=30;
/// After this time, the fewest runs will do.
const PATIENCE: Duration = Duration::from_millis(400);

/// One timing of [`Solver::measure`](crate::Solver::measure).
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Measurement {
    /// A kernel, or what else was timed.
    pub name: &'static str,
    /// The quickest of a few runs.
    pub seconds: f64,
    /// Of the matrix that it read; 0 if it reads none.
    pub bytes: u64,
    /// Floating-point operations, if arithmetic bounds it; otherwise 0.
    pub operations: u64,
    /// Whether the time is by the device's timestamps, and not by the host's clock.
    pub by_timestamps: bool,
    /// Whether it is part of an upload, and so reads the host's memory and not the device's.
    pub reads_the_host: bool,
}

impl Measurement {
    pub(super) fn of(name: &'static str) -> Self {
        Measurement {
            name,
            seconds: 0.0,
            bytes: 0,
            operations: 0,
            by_timestamps: false,
            reads_the_host: false,
        }
    }

    pub(super) fn reading(self, bytes: usize) -> Self {
        Measurement { bytes: bytes as u64, ..self }
    }

    #[cfg(feature = "gpu")]
    pub(super) fn computing(self, operations: usize) -> Self {
        Measurement { operations: operations as u64, ..self }
    }
}

/// The least of the seconds that a few runs report. The first also warms up.
pub(super) fn quickest(mut run: impl FnMut() -> Result<f64>) -> Result<f64> {
    let start = Instant::now();
    let mut least = f64::INFINITY;
    for done in 0..*RUNS.end() {
        if done >= *RUNS.start() && start.elapsed() > PATIENCE {
            break;
        }
        least = least.min(run()?);
    }
    Ok(least)
}

/// The same by the host's clock.
pub(super) fn timed(mut run: impl FnMut() -> Result<()>) -> Result<f64> {
    quickest(|| {
        let start = Instant::now();
        run()?;
        Ok(start.elapsed().as_secs_f64())
    })
}

pub(super) fn layout<'a>(matrix: &Scaled<'a>, rule: Rule) -> Layout<'a> {
    Layout {
        family: false,
        blocks: vec![(matrix.clone(), rule)],
        quadratic: None,
        columns: matrix.columns(),
        lanes: 1,
        iterative: false,
        limits: Limits::default(),
        watch: Watch::default(),
    }
}

fn controls(layout: &Layout) -> Controls {
    let gain = 0.1 / layout.blocks[0].0.rows() as f32;
    Controls {
        rho: [1.0; MAX_BLOCKS],
        relaxation: 1.0,
        gradient_step: false,
        gain,
        cg_tolerance: 0.0,
        cg_steps: 1,
    }
}

/// Poses a Huber fit and takes a first step, so that nothing is timed on zeros.
pub(super) fn start(engine: &mut dyn Engine, layout: &Layout) -> Result<()> {
    let rows = layout.blocks[0].0.rows();
    let n = layout.columns;
    let metric = if layout.iterative {
        Metric::Jacobi(vec![1.0; n])
    } else {
        Metric::Inverse(Scaled::symmetric(&faer::Mat::<f32>::identity(n, n))?)
    };
    pollster::block_on(engine.set_metric(metric))?;
    let mut centre =
        Centre { terms: vec![Vec::new()], linear: vec![0.0; n], diagonal: vec![0.0; n], ..Centre::default() };
    if layout.family {
        let shared = (0..rows as u32).map(|key| SharedRow { product: 0.5, scale: 1.0, key }).collect();
        let member = |seed| FamilyMember { gamma: 1.0, lo: -1.0, hi: 1.0, weighting: Weighting::Drawn(seed) };
        let members = (0..layout.lanes as u32).map(member).collect();
        centre.family = Some(Family { rows: Arc::new(shared), members });
    } else {
        centre.terms[0] = vec![[0.5, 1.0, -1.0, 1.0]; rows];
    }
    pollster::block_on(engine.centre(centre))?;
    pollster::block_on(engine.iterate(controls(layout), 1)).map(drop)
}

fn iteration(backend: &dyn Backend, name: &'static str, matrix: &Scaled) -> Result<Measurement> {
    let layout = layout(matrix, Rule::Clamp);
    let mut engine = backend.engine(layout.clone())?;
    start(&mut *engine, &layout)?;
    let bytes = 4 * matrix.operator.entries();
    let batch = (bytes / BYTES_FOR_AN_ITERATION).clamp(*BATCH.start(), *BATCH.end());
    let seconds = timed(|| pollster::block_on(engine.iterate(controls(&layout), batch)).map(drop))?;
    Ok(Measurement { seconds: seconds / batch as f64, ..Measurement::of(name).reading(bytes) })
}

fn random_values(len: usize) -> Vec<f32> {
    let mut values = host::huge_zeros(len);
    host::run(values.chunks_mut(host::task_len(len, len)).zip(0..), |(share, seed)| {
        let mut random = fastrand::Rng::with_seed(seed);
        share.fill_with(|| random.f32() - 0.5);
    });
    values
}

fn sparse_matrix(rows: usize, values: &[f32]) -> Result<Scaled<'_>> {
    let mut random = fastrand::Rng::with_seed(0);
    let stretch = COLUMNS / SPARSE_ROW;
    let indices: Vec<u32> =
        (0..rows * SPARSE_ROW).map(|k| (k % SPARSE_ROW * stretch + random.usize(..stretch)) as u32).collect();
    let offsets: Vec<usize> = (0..=rows).map(|row| row * SPARSE_ROW).collect();
    Ok(Scaled::plain(Matrix::csr(rows, COLUMNS, offsets, indices, &values[..rows * SPARSE_ROW])?))
}

/// Plain streaming first, then the backend's own kernels, and then whole iterations.
pub(crate) fn measure(backend: &dyn Backend, bytes: usize) -> Result<Vec<Measurement>> {
    let rows = (bytes / (4 * COLUMNS)).max(COLUMNS);
    host::require_memory("the matrices to measure with", 12.0 * rows as f64 * COLUMNS as f64)?;
    let values = random_values(rows * COLUMNS);
    let by_rows = Scaled::plain(Matrix::row_major(rows, COLUMNS, &values)?);
    let by_columns = Scaled::plain(Matrix::column_major(rows, COLUMNS, &values)?);

    let mut found = backend.kernel_rates(&by_rows, &sparse_matrix(rows.min(SPARSE_ROWS), &values)?)?;
    found.push(iteration(backend, "iteration, row-major", &by_rows)?);
    found.push(iteration(backend, "iteration, column-major", &by_columns)?);
    for (name, columns) in OTHER_SHAPES {
        let rows = values.len() / columns;
        if rows >= 4 * columns {
            let matrix = Scaled::plain(Matrix::row_major(rows, columns, &values[..rows * columns])?);
            found.push(iteration(backend, name, &matrix)?);
        }
    }
    Ok(found)
}
