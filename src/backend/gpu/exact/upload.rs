//! Puts a matrix on some devices as it is, from the host or from the caller's buffer.

use std::ops::Range;

use wgpu::{Buffer, BufferUsages};

use super::super::Gpu;
use super::super::link::Link;
use super::super::pack::copy;
use super::super::partition::Seat;
use super::kernels::{ROW_BYTES, places_for};
use super::matrix::{DeviceMatrix, Format, Storage, Tile, Witness};
use super::sparse;
use crate::backend::{Layout, Limits};
use crate::error::{Error, Result, require, size};
use crate::host::{ranges, require_memory, subranges};
use crate::matrix::{Matrix, Operator};
use crate::watch::Watch;
use crate::work::Work;

/// The rows and their vectors may take this share of the budget. The rest is for Gram matrices and for gathered rows.
const FILL: f64 = 0.75;
/// So a buffer is at most this fraction of it.
const BUFFERS_IN_MEMORY: u64 = 12;
/// A buffer holds at least so many bytes for each column, which is a few rows.
const LEAST_COLUMN_BYTES: usize = 64;
/// The host's bytes for a sparse entry, by rows and perhaps by columns.
const SPARSE_COPY_BYTES: f64 = 24.0;

/// How many rows a device has room for.
fn capacity(gpu: &Gpu, row_bytes: usize, limits: Limits) -> usize {
    let budget = gpu.with_budget(limits).memory.unwrap_or(u64::MAX);
    (FILL * budget as f64) as usize / (row_bytes + ROW_BYTES)
}

/// A device's share, before it has any tiles.
struct EmptyShare {
    storage: Storage,
    /// The rows of each tile, among the share's own.
    cuts: Vec<Range<usize>>,
}

impl EmptyShare {
    /// `None` if the device's buffers are too small. Sparse rows have these `lengths`.
    fn new(
        gpu: &Gpu,
        rows: Range<usize>,
        columns: usize,
        words: usize,
        lengths: Option<&[usize]>,
        limits: Limits,
    ) -> Result<Option<Self>> {
        let by_memory = gpu.with_budget(limits).memory.unwrap_or(u64::MAX) / BUFFERS_IN_MEMORY;
        // A Gram matrix has a column of ones.
        let layout = Layout::of_buffers(columns + 1, Some(limits.buffer.unwrap_or(u64::MAX).min(by_memory)));
        let mut partition = gpu.partition(&layout, &Seat::Alone)?;
        partition.grain = partition.grain.of_passes();
        let limit = partition.limit;
        let cuts: Vec<Range<usize>> = match lengths {
            Some(lengths) => sparse::cuts(&lengths[rows.clone()], words, limit, limit / ROW_BYTES),
            None => ranges(rows.len(), limit / (4 * words * columns).max(ROW_BYTES)).collect(),
        };
        let column_bytes = if lengths.is_some() { 2 * LEAST_COLUMN_BYTES } else { LEAST_COLUMN_BYTES };
        let needed = places_for(columns, rows.len(), &cuts).buffer_bytes().max(column_bytes * (columns + 4));
        if limit < needed || u32::try_from(rows.len()).is_err() {
            return Ok(None);
        }
        let storage = Storage {
            gpu: gpu.clone(),
            partition,
            rows,
            columns,
            words,
            tiles: Vec::new(),
            sparse_copy: None,
        };
        Ok(Some(EmptyShare { storage, cuts }))
    }

    /// `None` if the watch stops it.
    async fn fill(self, matrix: &Matrix<'_>, link: &mut Link) -> Result<Option<DeviceMatrix>> {
        let EmptyShare { mut storage, cuts } = self;
        let first = storage.rows.start;
        let row_bytes = 4 * storage.words * storage.columns;
        let chunk_rows = storage.partition.grain.chunk.min(storage.partition.limit) / row_bytes;
        for rows in cuts {
            if matrix.is_sparse() {
                let (words, lines) =
                    sparse::lay_out(matrix, first + rows.start..first + rows.end, storage.words);
                let buffer = link.storage(4 * words.len())?;
                link.write_long(&buffer, &words).await?;
                storage.tiles.push(Tile { rows, buffer, lines: Some(lines) });
                continue;
            }
            let buffer = link.storage(row_bytes * rows.len())?;
            for chunk in subranges(rows.clone(), chunk_rows) {
                if link.watch.look().is_err() {
                    return Ok(None);
                }
                let bytes = matrix.bytes_of_rows(first + chunk.start..first + chunk.end);
                let at = row_bytes * (chunk.start - rows.start);
                link.send(&buffer, at, bytes.len(), |out| copy(&bytes, out)).await?;
            }
            storage.tiles.push(Tile { rows, buffer, lines: None });
        }
        let witnesses =
            storage.witnessed_rows().into_iter().map(|row| Witness::of_row(matrix, first, row)).collect();
        storage.measured(witnesses, link).await.map(Some)
    }
}

/// Which device is to hold which rows of a matrix.
pub(crate) struct Allocation<'m> {
    matrix: Matrix<'m>,
    shares: Vec<EmptyShare>,
}

impl<'m> Allocation<'m> {
    /// Shares the rows among the devices by their memory. `None` if those have no room for all of them.
    pub fn new(gpus: &[Gpu], matrix: &Matrix<'m>, limits: Limits) -> Result<Option<Self>> {
        let Format { words, is_sparse } = Format::of(matrix);
        let m = matrix.rows();
        let n = matrix.columns();
        let lengths = if is_sparse { Some(Operator::from(matrix.clone()).lengths(true)) } else { None };
        let row_bytes =
            if is_sparse { sparse::row_bytes(matrix.entries().div_ceil(m), words) } else { 4 * words * n };
        let capacities: Vec<f64> = gpus.iter().map(|gpu| capacity(gpu, row_bytes, limits) as f64).collect();
        let total: f64 = capacities.iter().sum();
        if total < m as f64 {
            return Ok(None);
        }
        let mut shares = Vec::new();
        let mut start = 0;
        for (gpu, capacity) in gpus.iter().zip(capacities) {
            let end = m.min(start + (m as f64 * capacity / total).ceil() as usize);
            if start < end {
                let Some(share) = EmptyShare::new(gpu, start..end, n, words, lengths.as_deref(), limits)?
                else {
                    return Ok(None);
                };
                shares.push(share);
            }
            start = end;
        }
        Ok(Some(Allocation { matrix: matrix.clone(), shares }))
    }

    /// Sends the matrix. `None` if the watch stops that.
    pub async fn fill(self, watch: &Watch, work: &mut Work) -> Result<Option<Vec<DeviceMatrix>>> {
        let mut sparse_copy = None;
        if self.matrix.is_sparse() {
            self.matrix.require_finite("the matrix A")?;
            require_memory("the dataset", SPARSE_COPY_BYTES * self.matrix.entries() as f64)?;
            sparse_copy = Some(Operator::from(self.matrix.clone()).to_rows().into_matrix());
        }
        let mut filled = Vec::new();
        for mut share in self.shares {
            share.storage.sparse_copy = sparse_copy.clone();
            let mut link = share.storage.link(watch)?;
            let held = share.fill(sparse_copy.as_ref().unwrap_or(&self.matrix), &mut link).await;
            *work += link.work;
            let Some(held) = held? else { return Ok(None) };
            filled.push(held);
        }
        Ok(Some(filled))
    }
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
    let share = if has_room { EmptyShare::new(gpu, 0..rows, columns, 1, None, limits)? } else { None };
    let Some(EmptyShare { mut storage, cuts }) = share else {
        let bytes = size(4 * rows as u64 * columns as u64);
        return Err(Error::Device(format!("there is no room for a copy of the buffer's {bytes}")));
    };
    let mut link = storage.link(&Watch::default())?;
    for rows in cuts {
        storage.tiles.push(Tile { buffer: link.storage(4 * columns * rows.len())?, rows, lines: None });
    }
    let copy = |encoder: &mut wgpu::CommandEncoder| {
        for Tile { rows, buffer: tile, .. } in &storage.tiles {
            let [from, bytes] = [rows.start, rows.len()].map(|rows| 4 * columns as u64 * rows as u64);
            encoder.copy_buffer_to_buffer(buffer, from, tile, 0, bytes);
        }
    };
    link.context.submit_checked(copy).map_err(unreadable)?;
    let witnessed = storage.witnessed_rows();
    let mut entries = Vec::new();
    storage.gather_rows(&witnessed, &mut link, &mut entries).await?;
    let witness =
        |(row, entries): (usize, &[f32])| Witness::new(row, entries.iter().map(|&entry| entry.into()));
    let witnesses = witnessed.into_iter().zip(entries.chunks(columns)).map(witness).collect();
    storage.measured(witnesses, &mut link).await
}
