//! Everything that an engine keeps on the device.

use std::ops::Range;

use wgpu::Buffer;

use super::link::Link;
use super::plan::{GROUP, Plan, width};
use super::rows::{Members, RowVectors, row_bytes};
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

impl<'a> Buffers<'a> {
    /// The first block keeps what it can of any tiles that an earlier engine has `held`.
    pub async fn new(
        layout: &Layout<'a>,
        mut held: &[Held],
        plan: &mut Plan,
        link: &mut Link,
    ) -> Result<Self> {
        let lanes = plan.lanes;
        let mut vector = |rows: usize| -> Result<Vector> {
            plan.segments
                .iter()
                .filter(|_| rows > 0)
                .map(|segment| link.storage(16 * rows * lanes * width(segment)))
                .collect()
        };
        let (x, gradient, linear, diagonal) = (vector(1)?, vector(1)?, vector(1)?, vector(1)?);
        let iterative = usize::from(layout.iterative);
        let (jacobi, direction, response) = (vector(iterative)?, vector(iterative)?, vector(iterative)?);
        let partials = vector(plan.partial_rows)?;

        // Row vectors are claimed first, since streaming them costs a readback as well as an upload.
        let cuts: Vec<_> = layout
            .blocks
            .iter()
            .enumerate()
            .map(|(block, (matrix, rule))| cut_block(matrix, plan.seat.rows(block, matrix), rule, plan))
            .collect::<Result<_>>()?;
        let tallest = cuts.iter().flatten().map(Range::len).max().unwrap_or(0);
        let mut shared = None;
        let mut rows = Vec::new();
        for (block, tiles) in cuts.iter().enumerate() {
            let family = layout.family && block == 0;
            let mut row_vectors = |rows: &Range<usize>| {
                let mut pair =
                    |[terms, states]: [usize; 2]| Ok((link.storage(terms)?, link.storage(states)?));
                let bytes = row_bytes(lanes, family).map(|bytes| bytes * rows.len());
                let resident = plan.claim(bytes.iter().sum());
                let (terms, states) = if resident {
                    pair(bytes)
                } else {
                    let largest = row_bytes(lanes, false).map(|bytes| bytes * tallest);
                    shared.get_or_insert_with(|| pair(largest)).clone()
                }?;
                let spilled = (!resident).then(Default::default);
                Ok(RowVectors { rows: rows.clone(), lanes, family, terms, states, spilled })
            };
            rows.push(tiles.iter().map(&mut row_vectors).collect::<Result<_>>()?);
        }

        let mut matrices = Vec::new();
        for ((matrix, _), cuts) in layout.blocks.iter().zip(&cuts) {
            matrices
                .push(Tiled::new(Some(matrix.clone()), cuts, std::mem::take(&mut held), plan, link).await?);
        }
        let (mut quadratic, mut inverse) = (None, None);
        for (place, source, wanted) in [
            (&mut quadratic, layout.quadratic.clone(), layout.quadratic.is_some()),
            (&mut inverse, None, !layout.iterative),
        ] {
            if wanted {
                let cuts = cut_square(source.as_ref(), plan)?;
                *place = Some(matrices.len());
                matrices.push(Tiled::new(source, &cuts, &[], plan, link).await?);
            }
        }

        let staged = matrices
            .iter()
            .flat_map(|matrix| matrix.tiles.iter().flatten())
            .flat_map(|piece| piece.stages.iter().flatten());
        let sums = 4 * lanes * staged.flatten().map(|stage| stage.parts).max().unwrap_or(0);
        let slot_groups = plan.limit / (4 * DOT_SLOTS * plan.segments.len());
        let dot_groups =
            (lanes * width(&plan.segments[0])).div_ceil(GROUP).min(GROUP).min(slot_groups).max(1);
        Ok(Buffers {
            slot: link.storage(matrices.iter().map(Tiled::slot_bytes).max().unwrap_or(0))?,
            products: link.storage(4 * lanes * tallest)?,
            sums: [link.storage(sums)?, link.storage(sums)?],
            dots: link.storage(4 * DOT_SLOTS * dot_groups * jacobi.len())?,
            residuals: link.storage(8 * layout.blocks.len() * plan.residual_slots)?,
            status: link.storage(4 * STATUS_WORDS)?,
            members: link.uniform(Members::BUFFER_BYTES)?,
            rules: layout.blocks.iter().map(|block| block.1.clone()).collect(),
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
