//! How a layout is cut to fit the device's limits and the caller's.

use std::ops::Range;

use super::context::fault;
use super::grain::Grain;
use super::shader::STRIP_VECS;
use crate::backend::{FUSED_LANES, Layout, Limits, MAX_BLOCKS, RowTerm};
use crate::error::{Error, Result, size};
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
/// Bytes for an entry of a sparse matrix: an index and a value in both K and Kᵀ, and an eighth more for padding.
pub(super) const SPARSE_ENTRY_BYTES: usize = 18;
/// About the bytes that a row or a column of a sparse matrix takes beside its entries.
pub(super) const SPARSE_LINE_BYTES: usize = 24;
/// A workgroup's primal and dual residual.
pub(super) const RESIDUAL_BYTES: usize = 8;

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

/// How an engine's matrices and vectors are cut into buffers, and its kernels into workgroups.
#[derive(Clone, Debug)]
pub(super) struct Partition {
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

/// Entry (index, lane) of a vector is at `index·row + lane·lane`. A vector over columns is indexed by column.
#[derive(Clone, Copy)]
pub(super) struct Strides {
    pub row: usize,
    pub lane: usize,
}

impl Strides {
    /// Each row's lanes lie together.
    pub fn interleaved(lanes: usize) -> Self {
        Strides { row: lanes, lane: 1 }
    }
}

/// The bytes that each row of a block has in the vectors over rows.
#[derive(Clone, Copy)]
pub(super) struct RowBytes {
    pub terms: usize,
    pub states: usize,
    pub products: usize,
}

impl RowBytes {
    /// The lanes of a `family` share one term.
    pub fn new(lanes: usize, family: bool) -> Self {
        let terms = if family { 1 } else { lanes };
        RowBytes { terms: size_of::<RowTerm>() * terms, states: 8 * lanes, products: 4 * lanes }
    }

    pub fn total(self) -> usize {
        self.terms + self.states + self.products
    }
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

/// What some rows of a matrix take on the device.
fn matrix_bytes(matrix: &Scaled, rows: Range<usize>) -> usize {
    let n = matrix.columns();
    if !matrix.is_sparse() {
        return 16 * rows.len() * width(&(0..n));
    }
    let entries = if rows.len() == matrix.rows() {
        matrix.operator.entries()
    } else {
        matrix.row_lengths()[rows.clone()].iter().sum()
    };
    SPARSE_ENTRY_BYTES * entries + SPARSE_LINE_BYTES * (rows.len() + n)
}

/// What the matrices and their row vectors take if none is streamed.
fn resident_bytes(layout: &Layout, seat: &Seat) -> usize {
    let mut bytes = 0;
    for (block, (matrix, _)) in layout.blocks.iter().enumerate() {
        let rows = seat.rows(block, matrix);
        bytes += RowBytes::new(layout.lanes, layout.family && block == 0).total() * rows.len();
        bytes += matrix_bytes(matrix, rows);
    }
    if let Some(quadratic) = &layout.quadratic {
        bytes += matrix_bytes(quadratic, 0..quadratic.rows());
    }
    if !layout.iterative {
        // The inverse.
        bytes += 16 * layout.columns * width(&(0..layout.columns));
    }
    bytes
}

/// The most workgroups that are worth sharing a dense transposed product among.
fn useful_slabs(layout: &Layout) -> usize {
    let n = layout.columns;
    let slabs = |m: usize| {
        if is_many(layout.lanes) {
            return Strips::new(layout.lanes).slabs(m, n);
        }
        // A workgroup should have at least four rows and 16 KiB to read, or its partial sums would outweigh them.
        m.div_ceil(4).min((m * width(&(0..n))).div_ceil(4 * GROUP))
    };
    let dense = layout.blocks.iter().map(|(matrix, _)| matrix).filter(|matrix| !matrix.is_sparse());
    dense.map(|matrix| slabs(matrix.rows())).max().unwrap_or(1)
}

/// The buffers that are never streamed. Their sizes follow from the `limit` on a buffer.
struct FixedBuffers {
    /// Of one vector over the columns, in all its lanes.
    vector_bytes: usize,
    blocks: usize,
    useful_slabs: usize,
    max_side: usize,
}

impl FixedBuffers {
    /// One buffer holds the residuals of every block and workgroup.
    fn residual_slots(&self, limit: usize) -> usize {
        (limit / (RESIDUAL_BYTES * MAX_BLOCKS)).min(MAX_GROUPS).min(self.max_side)
    }

    fn partial_rows(&self, limit: usize) -> usize {
        self.useful_slabs.min(self.residual_slots(limit)).min(limit / self.vector_bytes).max(1)
    }

    fn bytes(&self, limit: usize) -> usize {
        let vectors = COLUMN_VECTORS + self.partial_rows(limit);
        vectors * self.vector_bytes + RESIDUAL_BYTES * self.blocks * self.residual_slots(limit)
    }

    fn exceeds(&self, memory: usize) -> Error {
        let least = 2 * (COLUMN_VECTORS + 1) * self.vector_bytes + BUFFERS_IN_MEMORY * SMALLEST_BUFFER;
        fault(format!(
            "this problem needs about {} of device memory, but has {}",
            size(least as u64),
            size(memory as u64)
        ))
    }
}

impl Partition {
    pub fn new(layout: &Layout, seat: Seat, device: &wgpu::Limits, grain: Grain) -> Result<Self> {
        let Limits { buffer, memory } = layout.limits;
        let bounds =
            [device.max_storage_buffer_binding_size, device.max_buffer_size, buffer.unwrap_or(u64::MAX)];
        let mut limit = bounds.into_iter().fold(grain.buffer as u64, u64::min) as usize;
        let memory = memory.map_or(usize::MAX, |bytes| bytes.min(usize::MAX as u64) as usize);
        let max_side = device.max_compute_workgroups_per_dimension as usize;
        let workspace = FixedBuffers {
            vector_bytes: 16 * width(&(0..layout.columns)) * layout.lanes,
            blocks: layout.blocks.len(),
            useful_slabs: useful_slabs(layout),
            max_side,
        };

        let spare = memory.checked_sub(workspace.bytes(limit) + resident_bytes(layout, &seat));
        let mut room = usize::MAX;
        if spare.is_none() {
            // It has to stream.
            limit = limit.min(memory / BUFFERS_IN_MEMORY).max(SMALLEST_BUFFER);
            let needed = workspace.bytes(limit) + STREAMING_BUFFERS * limit;
            room = memory.checked_sub(needed).ok_or_else(|| workspace.exceeds(memory))?;
        }
        limit = limit / 16 * 16;
        let segment_width = (limit / (16 * ROWS_IN_A_BUFFER * layout.lanes)).max(1);
        Ok(Partition {
            seat,
            grain,
            limit,
            room,
            spare: spare.unwrap_or(0),
            lanes: layout.lanes,
            segments: ranges(layout.columns, 4 * segment_width).collect(),
            partial_rows: workspace.partial_rows(limit),
            residual_slots: workspace.residual_slots(limit),
            max_side,
        })
    }

    pub fn columns(&self) -> usize {
        self.segments[self.segments.len() - 1].end
    }

    /// Those of a segment of a vector over the columns.
    pub fn strides(&self, segment: &Range<usize>) -> Strides {
        if is_many(self.lanes) {
            Strides::interleaved(self.lanes)
        } else {
            Strides { row: 1, lane: 4 * width(segment) }
        }
    }

    /// A grid of at least so many workgroups.
    pub fn grid(&self, groups: usize) -> [usize; 2] {
        [groups.min(self.max_side), groups.div_ceil(self.max_side)]
    }

    /// Takes `bytes` from the room for resident data, if they are there.
    pub fn claim(&mut self, bytes: usize) -> bool {
        if bytes > self.room {
            return false;
        }
        self.room -= bytes;
        true
    }
}
