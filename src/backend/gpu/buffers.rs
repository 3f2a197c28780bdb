//! Everything that an engine keeps on the device.

use std::ops::Range;

use wgpu::Buffer;

use super::link::Link;
use super::partition::{GROUP, Partition, RESIDUAL_BYTES, RowBytes, width};
use super::rows::{MemberQuad, RowVectors, Spilled};
use super::tiles::{Held, Tiled, cut_block, cut_square};
use crate::backend::{Layout, MAX_BLOCKS, Rule};
use crate::error::Result;

/// Words in `Status` of shaders/shared/status.wgsl: four for each block, two counters, and their padding.
pub(super) const STATUS_WORDS: usize = 4 * MAX_BLOCKS + 4;
/// Slots for the scalars of conjugate gradients: the first size, two alternating sizes, and the curvature.
pub(super) const DOT_SLOTS: usize = 4;

/// A vector over the columns: one buffer for each segment, holding its lanes one after another.
pub(super) type Vector = Vec<Buffer>;

pub(super) struct Buffers<'a> {
    /// The blocks, then the quadratic if there is one, then the inverse if there is one.
    pub matrices: Vec<Tiled<'a>>,
    pub rules: Vec<Rule>,
    pub quadratic: Option<usize>,
    pub inverse: Option<usize>,
    /// For each block and tile.
    pub rows: Vec<Vec<RowVectors>>,
    /// A uniform, with the members of the family if there is one.
    pub members: Buffer,
    /// Streamed pieces pass through this.
    pub slot: Buffer,
    /// A tile's products, and then its weights.
    pub products: Buffer,
    /// Sums of the parts of long sparse rows, for alternate stages.
    pub sums: [Buffer; 2],
    pub x: Vector,
    pub gradient: Vector,
    pub linear: Vector,
    pub diagonal: Vector,
    pub partials: Vector,
    /// These three are empty unless the x-update is by conjugate gradients.
    pub jacobi: Vector,
    pub direction: Vector,
    pub response: Vector,
    pub dots: Buffer,
    /// Workgroups for each segment in the kernels of conjugate gradients.
    pub dot_groups: usize,
    pub residuals: Buffer,
    pub status: Buffer,
}

/// So many vectors over the columns, one after another in the buffer of each segment.
fn vectors(count: usize, partition: &Partition, link: &mut Link) -> Result<Vector> {
    let mut vector = Vec::new();
    if count > 0 {
        for segment in &partition.segments {
            vector.push(link.storage(16 * count * partition.lanes * width(segment))?);
        }
    }
    Ok(vector)
}

/// For each block and tile. Tiles that have no room share two buffers, which are large enough for the `tallest`.
fn row_vectors(
    layout: &Layout,
    cuts: &[Vec<Range<usize>>],
    tallest: usize,
    partition: &mut Partition,
    link: &mut Link,
) -> Result<Vec<Vec<RowVectors>>> {
    let lanes = partition.lanes;
    let mut allocate = |bytes: RowBytes, rows: usize| -> Result<(Buffer, Buffer)> {
        let terms = link.storage(bytes.terms * rows)?;
        let states = link.storage(bytes.states * rows)?;
        Ok((terms, states))
    };
    let mut shared = None;
    let mut blocks = Vec::new();
    for (block, cuts) in cuts.iter().enumerate() {
        let family = layout.family && block == 0;
        let bytes = RowBytes::new(lanes, family);
        let mut tiles = Vec::new();
        for rows in cuts {
            let is_resident = partition.claim((bytes.terms + bytes.states) * rows.len());
            let (terms, states) = if is_resident {
                allocate(bytes, rows.len())?
            } else {
                shared.get_or_insert_with(|| allocate(RowBytes::new(lanes, false), tallest)).clone()?
            };
            let spilled = if is_resident { None } else { Some(Spilled::default()) };
            tiles.push(RowVectors { rows: rows.clone(), lanes, family, terms, states, spilled });
        }
        blocks.push(tiles);
    }
    Ok(blocks)
}

impl<'a> Buffers<'a> {
    /// The first block keeps what it can of the tiles that a packed copy has `held`.
    pub async fn new(
        layout: &Layout<'a>,
        held: &[Held],
        partition: &mut Partition,
        link: &mut Link,
    ) -> Result<Self> {
        let lanes = partition.lanes;
        let x = vectors(1, partition, link)?;
        let gradient = vectors(1, partition, link)?;
        let linear = vectors(1, partition, link)?;
        let diagonal = vectors(1, partition, link)?;
        let if_iterative = usize::from(layout.iterative);
        let jacobi = vectors(if_iterative, partition, link)?;
        let direction = vectors(if_iterative, partition, link)?;
        let response = vectors(if_iterative, partition, link)?;
        let partials = vectors(partition.partial_rows, partition, link)?;

        let mut cuts = Vec::new();
        for (block, (matrix, rule)) in layout.blocks.iter().enumerate() {
            cuts.push(cut_block(matrix, partition.seat.rows(block, matrix), rule, partition)?);
        }
        let tallest = cuts.iter().flatten().map(Range::len).max().unwrap_or(0);
        // Row vectors are claimed first, since streaming them costs a readback as well as an upload.
        let rows = row_vectors(layout, &cuts, tallest, partition, link)?;

        let mut matrices = Vec::new();
        for (block, (matrix, _)) in layout.blocks.iter().enumerate() {
            let held = if block == 0 { held } else { &[] };
            matrices.push(Tiled::new(Some(matrix.clone()), &cuts[block], held, partition, link).await?);
        }
        let mut quadratic = None;
        if let Some(source) = &layout.quadratic {
            quadratic = Some(matrices.len());
            let cuts = cut_square(Some(source), partition)?;
            matrices.push(Tiled::new(Some(source.clone()), &cuts, &[], partition, link).await?);
        }
        let mut inverse = None;
        if !layout.iterative {
            inverse = Some(matrices.len());
            let cuts = cut_square(None, partition)?;
            matrices.push(Tiled::new(None, &cuts, &[], partition, link).await?);
        }

        let sums = 4 * lanes * matrices.iter().map(Tiled::most_parts).max().unwrap_or(0);
        let slot_groups = partition.limit / (4 * DOT_SLOTS * partition.segments.len());
        let dot_groups =
            (lanes * width(&partition.segments[0])).div_ceil(GROUP).min(GROUP).min(slot_groups).max(1);
        Ok(Buffers {
            slot: link.storage(matrices.iter().map(Tiled::slot_bytes).max().unwrap_or(0))?,
            products: link.storage(4 * lanes * tallest)?,
            sums: [link.storage(sums)?, link.storage(sums)?],
            dots: link.storage(4 * DOT_SLOTS * dot_groups * jacobi.len())?,
            residuals: link.storage(RESIDUAL_BYTES * layout.blocks.len() * partition.residual_slots)?,
            status: link.storage(4 * STATUS_WORDS)?,
            members: link.uniform(MemberQuad::BUFFER_BYTES)?,
            rules: layout.blocks.iter().map(|(_, rule)| rule.clone()).collect(),
            matrices,
            quadratic,
            inverse,
            rows,
            x,
            gradient,
            linear,
            diagonal,
            partials,
            jacobi,
            direction,
            response,
            dot_groups,
        })
    }
}
