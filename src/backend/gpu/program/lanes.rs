//! The launchers of the kernels for many lanes, whose products are matrix products.

use wgpu::Buffer;

use super::{Builder, Factor, LINE_VECS, Target};
use crate::backend::gpu::plan::{GROUP, Strips, width};
use crate::backend::gpu::rows::RowVectors;
use crate::backend::gpu::tiles::Piece;
use crate::error::Result;
use crate::host::ranges;

/// Rows in a rectangle of shaders/shared/inner.wgsl.
const TALL: usize = 128;
/// Up to so many rows times lanes, a product has at most a few dozen such rectangles, and goes to shaders/lanes_short.wgsl.
const SHORT: usize = 1 << 17;
/// Multiply-adds that take a slow GPU as long as moving a byte.
const ARITHMETIC_IN_A_BYTE: usize = 8;

impl Builder<'_, '_> {
    /// A matrix product's arithmetic, as traffic.
    fn arithmetic(&self, piece: &Piece) -> usize {
        piece.rows.len() * piece.columns.len() / ARITHMETIC_IN_A_BYTE * self.plan.lanes
    }

    /// The fields that the two kernels with a row rule share.
    fn row_shape(&self, block: usize, rows: &RowVectors, rule: usize) -> Vec<(&'static str, usize)> {
        vec![
            ("rows", rows.rows.len()),
            ("quads", self.plan.lanes / 4),
            ("block", block),
            ("rule", rule),
            ("family", rows.family.into()),
            ("residuals_at", block * self.plan.residual_slots),
        ]
    }

    pub(super) fn lanes_answer(&mut self, [block, tile]: [usize; 2], rule: usize, x: &Buffer) -> Result<()> {
        let (buffers, (piece, matrix)) = (self.buffers, self.piece([block, tile, 0]));
        let (rows, strips) = (&buffers.rows[block][tile], Strips::new(self.plan.lanes));
        let rectangles = piece.rows.len().div_ceil(TALL) * strips.count;
        let mut shape = self.row_shape(block, rows, rule);
        shape.extend([("width", width(&piece.columns)), ("rectangles", rectangles)]);
        let bound =
            [&rows.terms, &rows.states, &buffers.residuals, &buffers.members, &buffers.products, matrix, x];
        self.run("lanes_answer", strips.vecs, &shape, &bound, [rectangles.min(self.plan.residual_slots), 1])?;
        self.charge(self.arithmetic(piece));
        Ok(())
    }

    pub(super) fn lanes_rows(&mut self, block: usize, rows: &RowVectors, rule: usize) -> Result<()> {
        let (buffers, shape) = (self.buffers, self.row_shape(block, rows, rule));
        let groups = rows.rows.len().div_ceil(GROUP / (self.plan.lanes / 4)).min(self.plan.residual_slots);
        let bound = [&rows.terms, &rows.states, &buffers.residuals, &buffers.members, &buffers.products];
        self.run("lanes_rows", 1, &shape, &bound, [groups, 1])
    }

    pub(super) fn lanes_product(
        &mut self,
        (piece, matrix): (&Piece, &Buffer),
        factor: Factor,
        x: &Buffer,
        target: Target,
    ) -> Result<()> {
        let (rows, quads) = (piece.rows.len(), self.plan.lanes / 4);
        let bound = [matrix, x, target.buffer];
        let mut shape = vec![
            ("rows", rows),
            ("width", width(&piece.columns)),
            ("quads", quads),
            ("factor", factor as usize),
            ("add", target.add.into()),
            ("out_at", target.at / 4),
        ];
        if rows * self.plan.lanes <= SHORT {
            let team = quads.min(LINE_VECS);
            shape.push(("team", team));
            let grid = self.plan.grid(rows.div_ceil(4) * quads.div_ceil(team));
            self.run("lanes_short", 1, &shape, &bound, grid)?;
        } else {
            let strips = Strips::new(self.plan.lanes);
            let grid = self.plan.grid(rows.div_ceil(TALL) * strips.count);
            self.run("lanes_product", strips.vecs, &shape, &bound, grid)?;
        }
        self.charge(self.arithmetic(piece));
        Ok(())
    }

    pub(super) fn lanes_transposed(&mut self, piece: &Piece, matrix: &Buffer) -> Result<()> {
        let (buffers, strips) = (self.buffers, Strips::new(self.plan.lanes));
        let slabs = strips.slabs(piece.rows.len(), piece.columns.len()).min(self.plan.partial_rows);
        let bound = [matrix, &buffers.products, &buffers.partials[piece.segment]];
        for rectangles in ranges(strips.rectangles(piece.columns.len()), self.plan.max_side) {
            let shape = [
                ("rows", piece.rows.len()),
                ("width", width(&piece.columns)),
                ("quads", self.plan.lanes / 4),
                ("first_rectangle", rectangles.start),
            ];
            self.run("lanes_transposed", strips.vecs, &shape, &bound, [rectangles.len(), slabs])?;
            self.charge(self.arithmetic(piece));
        }
        Ok(())
    }
}
