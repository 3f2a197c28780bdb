//! How a layout is cut to fit the device's limits and the caller's.

use std::ops::Range;

use super::context::fault;
use super::grain::Grain;
use super::rows::row_bytes;
use super::shader::STRIP_VECS;
use crate::backend::{FUSED_LANES, Layout, Limits, MAX_BLOCKS};
use crate::error::{Result, size};
use crate::host::ranges;
use crate::matrix::Scaled;

/// Threads in a workgroup, as in shaders/shared/teams.wgsl.
pub(super) const GROUP: usize = 256;
/// Workgroups in a kernel that strides over its data: enough to fill a large GPU twice over.
pub(super) const MAX_GROUPS: usize = 1024;
const SMALLEST_BUFFER: usize = crate::settings::SMALLEST_BUFFER as usize;
/// A buffer holds at least this many dense rows of a segment. It also bounds a sparse tile's offsets.
const ROWS_IN_A_BUFFER: usize = 16;
/// When streaming, a buffer is at most this fraction of the memory, which leaves room for resident tiles.
const BUFFERS_IN_MEMORY: usize = 8;
/// Buffers held back when streaming: for the streamed tile and its rows, the products, and the Gram kernel.
const STREAMING_BUFFERS: usize = 4;
/// x, the gradient, the linear term, the diagonal, and three for conjugate gradients.
const COLUMN_VECTORS: usize = 7;

/// An engine's place in a [team](super::team), with its share of the first block's rows.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Seat {
    Alone,
    Lead(Range<usize>),
    Helper(Range<usize>),
}

impl Seat {
    /// The rows that it holds of a block.
    pub fn rows(&self, block: usize, matrix: &Scaled) -> Range<usize> {
        match self {
            Seat::Lead(rows) | Seat::Helper(rows) if block == 0 => rows.clone(),
            _ => 0..matrix.rows(),
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Plan {
    pub seat: Seat,
    pub grain: Grain,
    /// The largest buffer, in bytes.
    pub limit: usize,
    /// Bytes left for tiles and their rows to stay on the device.
    pub room: usize,
    /// Bytes of the budget beyond all that the engine needs; 0 if it has to stream.
    pub spare: usize,
    pub lanes: usize,
    /// Vectors over columns are split into these, a buffer each.
    pub segments: Vec<Range<usize>>,
    /// Rows of partial sums: the most workgroups that share a dense transposed product.
    pub partial_rows: usize,
    /// Workgroups that may report residuals for one block.
    pub residual_slots: usize,
    /// Workgroups in one dimension of a grid.
    pub max_side: usize,
}

/// Vec4s in a row of so many columns.
pub(super) fn width(columns: &Range<usize>) -> usize {
    columns.len().div_ceil(4)
}

/// Whether so many lanes go through the `lanes_` kernels. Their vectors over columns hold each column's lanes together.
pub(super) fn is_many(lanes: usize) -> bool {
    lanes > FUSED_LANES
}

/// How the matrix products cut many lanes into strips.
#[derive(Clone, Copy)]
pub(super) struct Strips {
    lanes: usize,
    /// A strip has 32 lanes for each of these.
    pub vecs: usize,
    pub count: usize,
}

impl Strips {
    /// The widest strips that add no idle lanes to those of the narrowest.
    pub fn new(lanes: usize) -> Self {
        let narrow = lanes.div_ceil(32);
        let vecs = if narrow.is_multiple_of(STRIP_VECS) { STRIP_VECS } else { 1 };
        Strips { lanes, vecs, count: narrow / vecs }
    }

    /// The rectangles of shaders/shared/outer.wgsl in KᵀC.
    pub fn rectangles(self, columns: usize) -> usize {
        columns.div_ceil(64) * self.count
    }

    /// Slabs of rows for KᵀC. With four rows for each lane, a slab's partial sums move half as much as its rows of K.
    pub fn slabs(self, rows: usize, columns: usize) -> usize {
        rows.div_ceil(4 * self.lanes).min((2 * MAX_GROUPS).div_ceil(self.rectangles(columns)))
    }
}

fn matrix_bytes(matrix: &Scaled) -> usize {
    let (m, n) = (matrix.rows(), matrix.columns());
    if matrix.is_sparse() { 18 * matrix.operator.entries() + 24 * (m + n) } else { 16 * m * width(&(0..n)) }
}

fn held_bytes(matrix: &Scaled, rows: &Range<usize>) -> usize {
    match (rows.len() == matrix.rows(), matrix.is_sparse()) {
        (true, _) => matrix_bytes(matrix),
        (_, true) => {
            18 * matrix.row_lengths()[rows.clone()].iter().sum::<usize>()
                + 24 * (rows.len() + matrix.columns())
        }
        (_, false) => matrix_bytes(matrix) / matrix.rows() * rows.len(),
    }
}

impl Plan {
    pub fn new(layout: &Layout, seat: Seat, device: &wgpu::Limits, grain: Grain) -> Result<Self> {
        let Limits { buffer, memory } = layout.limits;
        let (n, lanes) = (layout.columns, layout.lanes);
        let bounds =
            [device.max_storage_buffer_binding_size, device.max_buffer_size, buffer.unwrap_or(u64::MAX)];
        let mut limit = bounds.into_iter().fold(grain.buffer as u64, u64::min) as usize;
        let memory = memory.map_or(usize::MAX, |bytes| bytes.min(usize::MAX as u64) as usize);

        let vector = 16 * width(&(0..n)) * lanes;
        let dense_rows =
            layout.blocks.iter().filter(|block| !block.0.is_sparse()).map(|block| block.0.rows());
        // A workgroup should have at least four rows and 16 KiB to read, or its partial sums would outweigh them.
        let few = |m: usize| m.div_ceil(4).min((m * width(&(0..n))).div_ceil(4 * GROUP));
        let slabs = |m| if is_many(lanes) { Strips::new(lanes).slabs(m, n) } else { few(m) };
        let useful = dense_rows.map(slabs).max().unwrap_or(1);
        let max_side = device.max_compute_workgroups_per_dimension as usize;
        // One buffer holds a pair of residuals for each block and workgroup.
        let groups = |limit: usize| (limit / (8 * MAX_BLOCKS)).min(MAX_GROUPS).min(max_side);
        let partial_rows = |limit: usize| useful.min(groups(limit)).min(limit / vector).max(1);
        let fixed = |limit: usize| {
            (COLUMN_VECTORS + partial_rows(limit)) * vector + 8 * layout.blocks.len() * groups(limit)
        };

        let blocks = layout.blocks.iter().enumerate().map(|(block, (matrix, _))| {
            let [terms, states] = row_bytes(lanes, layout.family && block == 0);
            let rows = seat.rows(block, matrix);
            held_bytes(matrix, &rows) + (terms + states + 4 * lanes) * rows.len()
        });
        let squares = usize::from(!layout.iterative) * n * vector / lanes
            + layout.quadratic.as_ref().map_or(0, matrix_bytes);
        let (mut room, spare) =
            (usize::MAX, memory.checked_sub(fixed(limit) + blocks.sum::<usize>() + squares));
        if spare.is_none() {
            limit = limit.min(memory / BUFFERS_IN_MEMORY).max(SMALLEST_BUFFER);
            let needed = fixed(limit) + STREAMING_BUFFERS * limit;
            room = memory.checked_sub(needed).ok_or_else(|| {
                let least = size((2 * (COLUMN_VECTORS + 1) * vector + 8 * SMALLEST_BUFFER) as u64);
                fault(format!(
                    "this problem needs about {least} of device memory, but has {}",
                    size(memory as u64)
                ))
            })?;
        }
        limit = limit / 16 * 16;
        let segments = ranges(n, (limit / (16 * ROWS_IN_A_BUFFER * lanes)).max(1) * 4).collect();
        Ok(Plan {
            seat,
            grain,
            limit,
            room,
            spare: spare.unwrap_or(0),
            lanes,
            segments,
            partial_rows: partial_rows(limit),
            residual_slots: groups(limit),
            max_side,
        })
    }

    pub fn columns(&self) -> usize {
        self.segments[self.segments.len() - 1].end
    }

    /// In a segment of a vector, the distance from one column to the next, and from one lane to the next.
    pub fn strides(&self, segment: &Range<usize>) -> (usize, usize) {
        if is_many(self.lanes) { (self.lanes, 1) } else { (1, 4 * width(segment)) }
    }

    /// A grid of at least so many workgroups.
    pub fn grid(&self, groups: usize) -> [usize; 2] {
        [groups.min(self.max_side), groups.div_ceil(self.max_side)]
    }

    /// Takes `bytes` from the room for resident data, if they are there.
    pub fn claim(&mut self, bytes: usize) -> bool {
        self.room.checked_sub(bytes).map(|left| self.room = left).is_some()
    }
}
