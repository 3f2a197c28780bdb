//! How fast the GPU's kernels read a matrix.

use std::sync::Arc;
use std::time::Instant;

use super::Gpu;
use super::engine::GpuEngine;
use super::link::Dispatch;
use super::pack::{chunks, pack, pack_columns, row_bytes};
use super::plan::MAX_GROUPS;
use super::program::Op;
use super::ring::{self, CHUNK};
use super::shader::Shader;
use crate::backend::probe::{COLUMNS, REPEATS, Rate, layout, rate};
use crate::backend::{Engine, Norm, Rule};
use crate::error::Result;
use crate::matrix::{Matrix, Scaled};

fn time(engine: &mut GpuEngine, name: &'static str, bytes: usize, dispatches: &[Dispatch]) -> Result<Rate> {
    rate(name, REPEATS * bytes, || {
        (0..REPEATS).flat_map(|_| dispatches).try_for_each(|dispatch| engine.link.dispatch(dispatch))?;
        engine.link.drain()
    })
}

/// Times one kernel's dispatches in the engine's iteration, leaving out the x-update, which ends it.
fn time_kernel(engine: &mut GpuEngine, kernel: &'static str, bytes: usize) -> Result<Rate> {
    let dispatches = engine
        .program
        .row_pass
        .iter()
        .filter_map(|op| if let Op::Run(dispatch) = op { Some(dispatch.clone()) } else { None });
    let own: Vec<Dispatch> = dispatches
        .take_while(|dispatch| dispatch.kernel != "gather")
        .filter(|dispatch| dispatch.kernel == kernel)
        .collect();
    time(engine, kernel, bytes, &own)
}

/// The host's share of an upload in either memory order, without the copies; and then a whole upload.
fn upload_rates(engine: &mut GpuEngine, dense: &Scaled, bytes: usize) -> Result<[Rate; 3]> {
    let (context, columns) = (engine.link.context.clone(), 0..dense.columns());
    let staging = context.buffer(CHUNK, wgpu::BufferUsages::MAP_WRITE | wgpu::BufferUsages::COPY_SRC)?;
    let packing = |name, matrix: &Scaled| {
        let pack = if matrix.lies_by_columns() { pack_columns } else { pack };
        rate(name, bytes, || {
            chunks(0..matrix.rows(), &columns).try_for_each(|rows| {
                let bytes = rows.len() * row_bytes(&columns);
                ring::fill(&context, &staging, bytes, |out| pack(matrix, rows, &columns, out))
            })
        })
    };
    let by_columns = Matrix::column_major(dense.rows(), dense.columns(), vec![0.5f32; bytes / 4])?;
    let (by_rows, by_columns) = (
        packing("packing (on the host)", dense)?,
        packing("packing columns (on the host)", &Scaled::plain(by_columns))?,
    );
    let upload = rate("upload (packing and copying)", bytes, || {
        pollster::block_on(engine.buffers.matrices[0].fill(&mut engine.link))?;
        engine.link.drain()
    })?;
    Ok([by_rows, by_columns, upload])
}

/// The bytes a second of a device's sweep, to the nearest power of 2 so that noise seldom changes it. It takes a few
/// tenths of a second.
pub(super) fn speed(gpu: &Gpu) -> Result<f64> {
    // A card's cache would hold a small matrix, and a software adapter would take long over a large one.
    let rows = if gpu.memory.kind == wgpu::DeviceType::Cpu { 512 } else { 1 << 16 };
    let matrix = Scaled::plain(Matrix::row_major(rows, COLUMNS, vec![0.0f32; rows * COLUMNS])?);
    let (mut engine, mut least) = (gpu.build(layout(&matrix, Rule::Clamp))?, f64::INFINITY);
    let program = engine.program.clone();
    for _ in 0..4 {
        let start = Instant::now();
        program.row_pass.iter().try_for_each(|op| pollster::block_on(engine.perform(op)))?;
        engine.link.drain()?;
        least = least.min(start.elapsed().as_secs_f64());
    }
    Ok(((4 * rows * COLUMNS) as f64 / least.max(1e-6)).log2().round().exp2())
}

pub(super) fn kernel_rates(gpu: &Gpu, dense: &Scaled, sparse: &Scaled) -> Result<Vec<Rate>> {
    let bytes = 4 * dense.operator.entries();
    let mut engine = gpu.build(layout(dense, Rule::Clamp))?;
    let (sums, mut streams) = (engine.link.storage(16 * MAX_GROUPS)?, Vec::new());
    for buffer in engine.buffers.matrices[0].tiles.iter().flatten().filter_map(|piece| piece.buffer.as_ref())
    {
        let shape = [("count", buffer.size() as usize / 16)];
        streams.push(engine.link.bind(
            Shader::new("stream", 1, 1),
            &shape,
            &[buffer, &sums],
            [MAX_GROUPS, 1],
        )?);
    }
    let mut rates =
        vec![time(&mut engine, "stream", bytes, &streams)?, time_kernel(&mut engine, "sweep", bytes)?];
    rates.push(rate("gram (bound by arithmetic)", bytes, || engine.gram(0).map(drop))?);
    rates.extend(upload_rates(&mut engine, dense, bytes)?);
    drop(engine);

    // A block with norms cannot be swept, so its iteration has the separate products.
    let mut engine = gpu.build(layout(
        dense,
        Rule::Norm { offsets: Arc::new((0..=dense.rows()).collect()), kind: Norm::Project },
    ))?;
    rates.extend([
        time_kernel(&mut engine, "product", bytes)?,
        time_kernel(&mut engine, "transposed", bytes)?,
    ]);
    drop(engine);
    rates.push(time_kernel(
        &mut gpu.build(layout(sparse, Rule::Clamp))?,
        "sparse",
        16 * sparse.operator.entries(),
    )?);
    Ok(rates)
}
