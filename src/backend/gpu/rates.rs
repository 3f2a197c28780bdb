//! How fast the GPU's kernels run, and what it costs to reach them.

use std::sync::Arc;
use std::time::Instant;

use pollster::block_on;

use super::Gpu;
use super::buffers::STATUS_WORDS;
use super::dispatch::Dispatch;
use super::engine::GpuEngine;
use super::pack::{pack, pack_columns, row_bytes, within};
use super::partition::{GROUP, MAX_GROUPS};
use super::program::Op;
use super::ring;
use super::shader::Shader;
use super::timer::Timer;
use crate::backend::probe::{COLUMNS, Measurement, layout, start, timed};
use crate::backend::{Engine, Layout, Norm, PickedRow, Rule};
use crate::error::Result;
use crate::matrix::{Matrix, Scaled};

/// The kernels for many lanes are timed with so many.
const LANES: usize = 64;
/// Vec4s for each thread of the streaming kernel, until the device is full.
const STREAM_VECS: usize = 64;
/// Rows in each norm of the block that times the separate products: enough that every norm is cut into parts.
const NORM_ROWS: usize = 4096;
/// A device's [`speed`] is that of the quickest of so many sweeps.
const SPEED_RUNS: usize = 4;

/// An engine whose kernels are being timed.
struct Bench<'a, 'm> {
    engine: GpuEngine<'a>,
    timer: Timer,
    found: &'m mut Vec<Measurement>,
}

/// Those of one kernel.
pub(super) fn of_kernel<'d>(
    kernel: &str,
    dispatches: impl IntoIterator<Item = &'d Dispatch>,
) -> Vec<Dispatch> {
    dispatches.into_iter().filter(|dispatch| dispatch.shader.name == kernel).cloned().collect()
}

impl<'a, 'm> Bench<'a, 'm> {
    fn new(gpu: &Gpu, layout: Layout<'a>, found: &'m mut Vec<Measurement>) -> Result<Self> {
        let mut engine = gpu.build(layout.clone())?;
        start(&mut engine, &layout)?;
        Ok(Bench { timer: Timer::new(&engine.link)?, engine, found })
    }

    /// `what` has all but the time.
    fn time(&mut self, what: Measurement, dispatches: &[Dispatch]) -> Result<()> {
        // A small matrix does not reach every kernel.
        if dispatches.is_empty() {
            return Ok(());
        }
        self.found.push(self.timer.measure(what, dispatches, &mut self.engine.link)?);
        Ok(())
    }

    /// A kernel of the row pass.
    fn time_rows(&mut self, what: Measurement) -> Result<()> {
        let dispatches = of_kernel(what.name, self.engine.program.row_pass.iter().filter_map(Op::dispatch));
        self.time(what, &dispatches)
    }

    /// Kernels that work on vectors over the columns, wherever they are in an iteration.
    fn time_vectors(&mut self, kernels: &[&'static str]) -> Result<()> {
        let program = self.engine.program.clone();
        for &kernel in kernels {
            let dispatches = of_kernel(kernel, program.iteration(1).filter_map(Op::dispatch));
            self.time(Measurement::of(kernel), &dispatches[..dispatches.len().min(1)])?;
        }
        Ok(())
    }

    /// The dispatches that some work makes.
    fn record(&mut self, work: impl FnOnce(&mut GpuEngine<'a>) -> Result<()>) -> Result<Vec<Dispatch>> {
        self.engine.link.recording = Some(Vec::new());
        work(&mut self.engine)?;
        Ok(self.engine.link.recording.take().unwrap_or_default())
    }

    fn time_stream(&mut self) -> Result<()> {
        let GpuEngine { link, buffers, .. } = &mut self.engine;
        let sums = link.storage(16 * MAX_GROUPS)?;
        let mut streams = Vec::new();
        let mut bytes = 0;
        for buffer in buffers.matrices[0].pieces().filter_map(|piece| piece.buffer.as_ref()) {
            let count = buffer.size() as usize / 16;
            let grid = [count.div_ceil(STREAM_VECS * GROUP).min(MAX_GROUPS), 1];
            let shader = Shader::new("stream", 1, 1);
            streams.push(link.bind(shader, &[("count", count)], &[buffer, &sums], grid)?);
            bytes += 16 * count;
        }
        self.time(Measurement::of("stream").reading(bytes), &streams)
    }

    /// Only the lower triangle counts as operations.
    fn time_gram(&mut self, rows: usize) -> Result<()> {
        let whole = self.record(|engine| block_on(engine.gram(0)).map(drop))?;
        let what = Measurement::of("gram (bound by arithmetic)").reading(4 * rows * COLUMNS);
        self.time(what.computing(rows * COLUMNS * (COLUMNS + 1)), &of_kernel("gram", &whole))?;
        self.time(Measurement::of("gram_fold"), &of_kernel("gram_fold", &whole))?;

        let picks: Vec<PickedRow> = (0..rows).step_by(4).map(|row| (row, 0.5)).collect();
        let picked = self.record(|engine| block_on(engine.picked_gram(&picks)).map(drop))?;
        let mut dispatches = of_kernel("pick_rows", &picked);
        dispatches.truncate(1);
        self.time(Measurement::of("pick_rows"), &dispatches)
    }

    /// The host's share of an upload, without the copies; and then a whole upload.
    fn time_upload(
        &mut self,
        matrix: &Scaled,
        packing_name: &'static str,
        upload_name: &'static str,
    ) -> Result<()> {
        let GpuEngine { link, buffers, partition, .. } = &mut self.engine;
        let columns = 0..matrix.columns();
        let bytes = 4 * matrix.operator.entries();
        let staging = link
            .context
            .buffer(partition.grain.chunk, wgpu::BufferUsages::MAP_WRITE | wgpu::BufferUsages::COPY_SRC)?;
        let pack = if matrix.lies_by_columns() { pack_columns } else { pack };
        let packing = timed(|| {
            for rows in within(0..matrix.rows(), partition.grain.chunk / row_bytes(&columns)) {
                let bytes = rows.len() * row_bytes(&columns);
                ring::fill(&link.context, &staging, bytes, |out| pack(matrix, rows, &columns, out))?;
            }
            Ok(())
        })?;
        let upload = timed(|| {
            block_on(buffers.matrices[0].fill(link))?;
            block_on(link.drained())
        })?;
        for (name, seconds) in [(packing_name, packing), (upload_name, upload)] {
            self.found.push(Measurement {
                seconds,
                reads_the_host: true,
                ..Measurement::of(name).reading(bytes)
            });
        }
        Ok(())
    }

    /// What the host pays, by its own clock.
    fn time_latencies(&mut self) -> Result<()> {
        const DISPATCHES: usize = 256;
        let GpuEngine { link, buffers, program, .. } = &mut self.engine;
        let tally = of_kernel("tally", program.tally.iter().filter_map(Op::dispatch));
        let dispatches = timed(|| {
            for dispatch in tally.iter().cycle().take(DISPATCHES) {
                link.dispatch(dispatch)?;
            }
            block_on(link.drained())
        })?;
        let staging = link.staging(4 * STATUS_WORDS)?;
        let readback =
            timed(|| block_on(link.read_through(&staging, &buffers.status, STATUS_WORDS)).map(drop))?;
        self.found
            .push(Measurement { seconds: dispatches / DISPATCHES as f64, ..Measurement::of("a dispatch") });
        self.found.push(Measurement { seconds: readback, ..Measurement::of("a readback") });
        Ok(())
    }
}

pub(super) fn kernel_rates(gpu: &Gpu, dense: &Scaled, sparse: &Scaled) -> Result<Vec<Measurement>> {
    let rows = dense.rows();
    let entries = dense.operator.entries();
    let reading_dense = |kernel| Measurement::of(kernel).reading(4 * entries);
    let reading_sparse = |kernel| Measurement::of(kernel).reading(16 * sparse.operator.entries());
    let mut found = Vec::new();

    let mut bench = Bench::new(gpu, layout(dense, Rule::Clamp), &mut found)?;
    bench.time_upload(dense, "packing (on the host)", "upload (packing and copying)")?;
    // The Gram matrix comes before the streaming kernel, since an idle card takes a while to reach its speed.
    bench.time_gram(rows)?;
    bench.time_rows(reading_dense("sweep"))?;
    bench.time_stream()?;
    bench.time_vectors(&["gather", "tally"])?;
    bench.time_latencies()?;
    drop(bench);

    // A block with a norm cannot be swept, so its iteration has the separate products.
    let norm = Rule::Norm {
        offsets: Arc::new((0..rows).step_by(NORM_ROWS).chain([rows]).collect()),
        kind: Norm::Project,
    };
    let mut bench = Bench::new(gpu, layout(dense, norm), &mut found)?;
    bench.time_rows(reading_dense("product"))?;
    bench.time_rows(reading_dense("transposed"))?;
    bench.time_rows(Measurement::of("norm_rows"))?;
    drop(bench);

    let many = |matrix| Layout { lanes: LANES, family: true, ..layout(matrix, Rule::Clamp) };
    let mut bench = Bench::new(gpu, many(dense), &mut found)?;
    bench.time_rows(reading_dense("lanes_answer").computing(2 * LANES * entries))?;
    bench.time_rows(reading_dense("lanes_transposed").computing(2 * LANES * entries))?;
    bench.time_vectors(&["lanes_short"])?;
    drop(bench);

    let groups = Rule::Norm { offsets: Arc::new((0..=rows).collect()), kind: Norm::Project };
    let mut bench =
        Bench::new(gpu, Layout { blocks: vec![(dense.clone(), groups)], ..many(dense) }, &mut found)?;
    bench.time_rows(reading_dense("lanes_product").computing(2 * LANES * entries))?;
    drop(bench);

    let mut bench = Bench::new(gpu, Layout { iterative: true, ..layout(sparse, Rule::Clamp) }, &mut found)?;
    bench.time_rows(reading_sparse("sparse"))?;
    bench.time_rows(Measurement::of("scalar_rows"))?;
    bench.time_vectors(&["cg_dot", "cg_turn", "cg_advance"])?;
    drop(bench);

    let mut bench = Bench::new(gpu, many(sparse), &mut found)?;
    bench.time_rows(reading_sparse("lanes_sparse").computing(4 * LANES * sparse.operator.entries()))?;
    bench.time_rows(Measurement::of("lanes_rows"))?;
    drop(bench);

    let mut values = crate::host::huge_zeros(entries);
    values.fill(0.5f32);
    let by_columns = Scaled::plain(Matrix::column_major(rows, COLUMNS, values)?);
    let mut bench = Bench::new(gpu, layout(&by_columns, Rule::Clamp), &mut found)?;
    bench.time_upload(&by_columns, "packing columns (on the host)", "upload of columns")?;
    let upload = bench.record(|engine| block_on(engine.buffers.matrices[0].fill(&mut engine.link)))?;
    bench.time(reading_dense("turn"), &of_kernel("turn", &upload))?;
    drop(bench);

    found.sort_by_key(|measurement| measurement.name != "stream");
    Ok(found)
}

/// The bytes a second of a device's sweep, to the nearest power of 2 so that noise seldom changes it. It takes a few
/// tenths of a second.
pub(super) fn speed(gpu: &Gpu) -> Result<f64> {
    // A card's cache would hold a small matrix, and a software adapter would take long over a large one.
    let rows = if gpu.memory.kind == wgpu::DeviceType::Cpu { 512 } else { 1 << 16 };
    let matrix = Scaled::plain(Matrix::row_major(rows, COLUMNS, vec![0.0f32; rows * COLUMNS])?);
    let mut engine = gpu.build(layout(&matrix, Rule::Clamp))?;
    let mut least = f64::INFINITY;
    let program = engine.program.clone();
    for _ in 0..SPEED_RUNS {
        let start = Instant::now();
        for op in &program.row_pass {
            block_on(engine.perform(op))?;
        }
        block_on(engine.link.drained())?;
        least = least.min(start.elapsed().as_secs_f64());
    }
    let rate = (4 * rows * COLUMNS) as f64 / least.max(1e-6);
    Ok(rate.log2().round().exp2())
}
