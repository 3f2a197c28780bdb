//! The launchers of the kernels for many lanes, whose products are matrix products.

use wgpu::Buffer;

use super::{Builder, Destination, Factor, LINE_VECS};
use crate::backend::gpu::partition::{GROUP, Strips, width};
use crate::backend::gpu::rows::RowVectors;
use crate::backend::gpu::tiles::{Piece, PieceId};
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
        piece.rows.len() * piece.columns.len() / ARITHMETIC_IN_A_BYTE * self.partition.lanes
    }

    /// The fields that the two kernels with a row rule share.
    fn row_shape(&self, block: usize, rows: &RowVectors, rule: usize) -> Vec<(&'static str, usize)> {
        vec![
            ("rows", rows.rows.len()),
            ("quads", self.partition.lanes / 4),
            ("block", block),
            ("rule", rule),
            ("family", rows.family.into()),
            ("residuals_at", block * self.partition.residual_slots),
        ]
    }

    pub(super) fn lanes_answer(&mut self, id: PieceId, rule: usize, x: &Buffer) -> Result<()> {
        let buffers = self.buffers;
        let block = id.matrix;
        let (piece, matrix) = self.piece(id);
        let rows = &buffers.rows[block][id.tile];
        let strips = Strips::new(self.partition.lanes);
        let rectangles = piece.rows.len().div_ceil(TALL) * strips.count;
        let mut shape = self.row_shape(block, rows, rule);
        shape.extend([("width", width(&piece.columns)), ("rectangles", rectangles)]);
        let bound =
            [&rows.terms, &rows.states, &buffers.residuals, &buffers.members, &buffers.products, matrix, x];
        self.run(
            "lanes_answer",
            strips.vecs,
            &shape,
            &bound,
            [rectangles.min(self.partition.residual_slots), 1],
        )?;
        self.charge(self.arithmetic(piece));
        Ok(())
    }

    pub(super) fn lanes_rows(&mut self, block: usize, rows: &RowVectors, rule: usize) -> Result<()> {
        let buffers = self.buffers;
        let shape = self.row_shape(block, rows, rule);
        let groups =
            rows.rows.len().div_ceil(GROUP / (self.partition.lanes / 4)).min(self.partition.residual_slots);
        let bound = [&rows.terms, &rows.states, &buffers.residuals, &buffers.members, &buffers.products];
        self.run("lanes_rows", 1, &shape, &bound, [groups, 1])
    }

    pub(super) fn lanes_product(
        &mut self,
        piece: &Piece,
        matrix: &Buffer,
        factor: Factor,
        x: &Buffer,
        target: Destination,
    ) -> Result<()> {
        let rows = piece.rows.len();
        let quads = self.partition.lanes / 4;
        let bound = [matrix, x, target.buffer];
        let mut shape = vec![
            ("rows", rows),
            ("width", width(&piece.columns)),
            ("quads", quads),
            ("factor", factor as usize),
            ("add", target.add.into()),
            ("out_at", target.at / 4),
        ];
        if rows * self.partition.lanes <= SHORT {
            let team = quads.min(LINE_VECS);
            shape.push(("team", team));
            let grid = self.partition.grid(rows.div_ceil(4) * quads.div_ceil(team));
            self.run("lanes_short", 1, &shape, &bound, grid)?;
        } else {
            let strips = Strips::new(self.partition.lanes);
            let grid = self.partition.grid(rows.div_ceil(TALL) * strips.count);
            self.run("lanes_product", strips.vecs, &shape, &bound, grid)?;
        }
        self.charge(self.arithmetic(piece));
        Ok(())
    }

    pub(super) fn lanes_transposed(&mut self, piece: &Piece, matrix: &Buffer) -> Result<()> {
        let buffers = self.buffers;
        let strips = Strips::new(self.partition.lanes);
        let slabs = strips.slabs(piece.rows.len(), piece.columns.len()).min(self.partition.partial_rows);
        let bound = [matrix, &buffers.products, &buffers.partials[piece.segment]];
        for rectangles in ranges(strips.rectangles(piece.columns.len()), self.partition.max_side) {
            let shape = [
                ("rows", piece.rows.len()),
                ("width", width(&piece.columns)),
                ("quads", self.partition.lanes / 4),
                ("first_rectangle", rectangles.start),
            ];
            self.run("lanes_transposed", strips.vecs, &shape, &bound, [rectangles.len(), slabs])?;
            self.charge(self.arithmetic(piece));
        }
        Ok(())
    }
}
