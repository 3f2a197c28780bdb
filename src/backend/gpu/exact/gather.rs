//! The launcher of shaders/exact_gather.wgsl.

use wgpu::Buffer;

use super::super::dispatch::Dispatch;
use super::super::link::Link;
use super::matrix::{Storage, Tile};
use crate::error::Result;

/// The `Shape` of shaders/exact_gather.wgsl, but for its number of picks.
pub(super) struct Lines {
    pub cells: usize,
    pub words: usize,
    pub pick_stride: usize,
    pub cell_stride: usize,
    pub out_at: usize,
    pub out_stride: usize,
}

impl Tile {
    /// The place among some `rows` of the first that is the tile's, and those that are, counted from its own first.
    pub fn own(&self, rows: &[usize]) -> (usize, Vec<u32>) {
        let [first, end] = [self.rows.start, self.rows.end].map(|cut| rows.partition_point(|&row| row < cut));
        (first, rows[first..end].iter().map(|row| (row - self.rows.start) as u32).collect())
    }
}

impl Storage {
    /// The dispatch that copies some lines of a table to `out`.
    pub fn gather(
        &self,
        table: &Buffer,
        picks: &[u32],
        lines: Lines,
        out: &Buffer,
        link: &mut Link,
    ) -> Result<Dispatch> {
        let shape = [
            ("picks", picks.len()),
            ("cells", lines.cells),
            ("words", lines.words),
            ("pick_stride", lines.pick_stride),
            ("cell_stride", lines.cell_stride),
            ("out_at", lines.out_at),
            ("out_stride", lines.out_stride),
        ];
        let grid = self.grid(picks.len() * lines.cells * lines.words);
        let picks = link.storage_with(picks)?;
        link.bind(self.shader("exact_gather"), &shape, &[table, &picks, out], grid)
    }

    /// Appends some of the share's rows, which are in increasing order.
    pub async fn gather_rows(&self, rows: &[usize], link: &mut Link, words: &mut Vec<f32>) -> Result<()> {
        let len = self.words * self.columns;
        for rows in rows.chunks(self.partition.limit / (4 * len)) {
            let out = link.storage(4 * len * rows.len())?;
            for tile in &self.tiles {
                let (first, picks) = tile.own(rows);
                if !picks.is_empty() {
                    let lines = Lines {
                        cells: 1,
                        words: len,
                        pick_stride: len,
                        cell_stride: 0,
                        out_at: first * len,
                        out_stride: len,
                    };
                    let dispatch = self.gather(&tile.buffer, &picks, lines, &out, link)?;
                    link.dispatch(&dispatch)?;
                }
            }
            link.read_onto(&out, len * rows.len(), words).await?;
            link.release(out);
        }
        Ok(())
    }
}
