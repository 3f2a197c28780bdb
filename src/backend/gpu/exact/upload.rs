//! Puts a dense matrix on some devices as it is, from the host or from the caller's buffer.

use std::ops::Range;

use wgpu::{Buffer, BufferUsages};

use super::super::Gpu;
use super::super::link::Link;
use super::super::pack::copy;
use super::super::partition::Seat;
use super::kernels::{ROW_BYTES, places_for};
use super::matrix::{DeviceMatrix, Storage, Tile};
use crate::backend::{Layout, Limits};
use crate::error::{Error, Result, require, size};
use crate::host::{ranges, subranges};
use crate::matrix::Matrix;
use crate::watch::Watch;
use crate::work::Work;

/// The rows and their vectors may take this share of the budget. The rest is for Gram matrices and for gathered rows.
const FILL: f64 = 0.75;
/// So a buffer is at most this fraction of it.
const BUFFERS_IN_MEMORY: u64 = 12;
/// A buffer holds at least so many bytes for each column, which is a few rows.
const LEAST_COLUMN_BYTES: usize = 64;

/// How many rows a device has room for.
fn capacity(gpu: &Gpu, row_bytes: usize, limits: Limits) -> usize {
    let budget = gpu.with_budget(limits).memory.unwrap_or(u64::MAX);
    (FILL * budget as f64) as usize / (row_bytes + ROW_BYTES)
}

/// Empty tiles for these rows, unless the device's buffers are too small for them.
fn allocate(
    gpu: &Gpu,
    rows: Range<usize>,
    columns: usize,
    words: usize,
    limits: Limits,
) -> Result<Option<(Storage, Link)>> {
    let by_memory = gpu.with_budget(limits).memory.unwrap_or(u64::MAX) / BUFFERS_IN_MEMORY;
    let layout = Layout {
        blocks: Vec::new(),
        quadratic: None,
        // A Gram matrix has a column of ones.
        columns: columns + 1,
        lanes: 1,
        family: false,
        iterative: true,
        limits: Limits { buffer: Some(limits.buffer.unwrap_or(u64::MAX).min(by_memory)), memory: None },
        watch: Watch::default(),
    };
    let mut partition = gpu.partition(&layout, &Seat::Alone)?;
    partition.grain = partition.grain.of_passes();
    let row_bytes = 4 * words * columns;
    let tile_rows = partition.limit / row_bytes.max(ROW_BYTES);
    let cuts: Vec<Range<usize>> = ranges(rows.len(), tile_rows).collect();
    let needed =
        places_for(columns, rows.len(), &cuts).buffer_bytes().max(LEAST_COLUMN_BYTES * (columns + 4));
    if partition.limit < needed || u32::try_from(rows.len()).is_err() {
        return Ok(None);
    }

    let mut link = gpu.link(&partition, &layout.watch)?;
    let mut tiles = Vec::new();
    for rows in cuts {
        tiles.push(Tile { buffer: link.storage(row_bytes * rows.len())?, rows });
    }
    Ok(Some((Storage { gpu: gpu.clone(), partition, rows, columns, words, tiles }, link)))
}

async fn send(
    storage: Storage,
    mut link: Link,
    matrix: &Matrix<'_>,
    work: &mut Work,
) -> Result<DeviceMatrix> {
    let first = storage.rows.start;
    let row_bytes = 4 * storage.words * storage.columns;
    let chunk_rows = storage.partition.grain.chunk.min(storage.partition.limit) / row_bytes;
    for tile in &storage.tiles {
        for rows in subranges(tile.rows.clone(), chunk_rows) {
            let bytes = matrix.bytes_of_rows(first + rows.start..first + rows.end);
            let at = row_bytes * (rows.start - tile.rows.start);
            link.send(&tile.buffer, at, bytes.len(), |out| copy(&bytes, out)).await?;
        }
    }
    let witnessed: Vec<f64> =
        storage.witnessed_rows().iter().flat_map(|row| matrix.dense_row(first + row)).collect();
    let held = storage.measured(&witnessed, &mut link).await;
    *work += link.work;
    held
}

/// Shares the rows among the devices by their memory. `None` if those have no room for all of them.
pub(crate) async fn upload(
    gpus: &[Gpu],
    matrix: &Matrix<'_>,
    limits: Limits,
    work: &mut Work,
) -> Result<Option<Vec<DeviceMatrix>>> {
    let words = matrix.entry_bytes() / 4;
    let capacities: Vec<f64> =
        gpus.iter().map(|gpu| capacity(gpu, 4 * words * matrix.columns(), limits) as f64).collect();
    let total: f64 = capacities.iter().sum();
    if total < matrix.rows() as f64 {
        return Ok(None);
    }
    let mut empty = Vec::new();
    let mut start = 0;
    for (gpu, capacity) in gpus.iter().zip(capacities) {
        let end = matrix.rows().min(start + (matrix.rows() as f64 * capacity / total).ceil() as usize);
        if start < end {
            let Some(share) = allocate(gpu, start..end, matrix.columns(), words, limits)? else {
                return Ok(None);
            };
            empty.push(share);
        }
        start = end;
    }
    let mut shares = Vec::new();
    for (storage, link) in empty {
        shares.push(send(storage, link, matrix, work).await?);
    }
    Ok(Some(shares))
}

/// Fails unless the caller's buffer has so many entries in f32, and this usage.
pub(super) fn require_buffer(buffer: &Buffer, entries: usize, usage: BufferUsages) -> Result<()> {
    let needed = (entries as u64).saturating_mul(4);
    let expected = format!("at least {needed} bytes, for {entries} entries in f32");
    require(buffer.size() >= needed, "the buffer's size", format!("{} bytes", buffer.size()), &expected)?;
    let own = buffer.usage();
    require(own.contains(usage), "the buffer's usage", format!("{own:?}"), &format!("one that has {usage:?}"))
}

/// For wgpu's refusal of the caller's buffer.
pub(super) fn unreadable(error: Error) -> Error {
    Error::Unsupported(format!(
        "the buffer cannot be read: it must belong to the solver's device, and be neither destroyed nor mapped ({error})"
    ))
}

/// Copies a matrix in f32, which lies row by row in a buffer of the same device.
pub(crate) async fn adopt(gpu: &Gpu, buffer: &Buffer, rows: usize, columns: usize) -> Result<DeviceMatrix> {
    require_buffer(buffer, rows.saturating_mul(columns), BufferUsages::COPY_SRC)?;
    let limits = Limits::default();
    let has_room = rows <= capacity(gpu, 4 * columns, limits);
    let share = if has_room { allocate(gpu, 0..rows, columns, 1, limits)? } else { None };
    let Some((storage, mut link)) = share else {
        let bytes = size(4 * rows as u64 * columns as u64);
        return Err(Error::Device(format!("there is no room for a copy of the buffer's {bytes}")));
    };
    let copy = |encoder: &mut wgpu::CommandEncoder| {
        for Tile { rows, buffer: tile } in &storage.tiles {
            let [from, bytes] = [rows.start, rows.len()].map(|rows| 4 * columns as u64 * rows as u64);
            encoder.copy_buffer_to_buffer(buffer, from, tile, 0, bytes);
        }
    };
    link.context.submit_checked(copy).map_err(unreadable)?;
    let mut witnessed = Vec::new();
    storage.gather_rows(&storage.witnessed_rows(), &mut link, &mut witnessed).await?;
    let witnessed: Vec<f64> = witnessed.into_iter().map(f64::from).collect();
    storage.measured(&witnessed, &mut link).await
}
