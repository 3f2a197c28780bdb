//! Copies of the matrix's entries for the host: some rows, some columns, or all. They come as words, in the caller's bits.

use wgpu::Buffer;

use super::super::dispatch::Dispatch;
use super::super::link::Link;
use super::kernels::Kernels;
use super::matrix::{Storage, Tile};
use crate::error::Result;
use crate::matrix::Values;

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

impl Kernels {
    /// Appends some of the share's rows, which are in increasing order.
    pub async fn gather_rows(&mut self, rows: &[usize], words: &mut Vec<f32>) -> Result<()> {
        self.matrix.storage.gather_rows(rows, &mut self.link, words).await
    }

    /// Appends some columns, one after another.
    pub async fn gather_columns(&mut self, columns: &[usize], words: &mut Vec<f32>) -> Result<()> {
        let storage = &self.matrix.storage;
        let len = storage.words * storage.rows.len();
        // A column that is longer than a buffer comes tile by tile.
        let together = storage.partition.limit / (4 * len);
        let tiles_together = if together == 0 { 1 } else { storage.tiles.len() };
        for columns in columns.chunks(together.max(1)) {
            let picks: Vec<u32> = columns.iter().map(|&column| column as u32).collect();
            for tiles in storage.tiles.chunks(tiles_together) {
                let first = tiles[0].rows.start;
                let out_stride = storage.words * (tiles[tiles.len() - 1].rows.end - first);
                let out = self.link.storage(4 * out_stride * picks.len())?;
                for tile in tiles {
                    let lines = Lines {
                        cells: tile.rows.len(),
                        words: storage.words,
                        pick_stride: storage.words,
                        cell_stride: storage.words * storage.columns,
                        out_at: storage.words * (tile.rows.start - first),
                        out_stride,
                    };
                    let dispatch = storage.gather(&tile.buffer, &picks, lines, &out, &mut self.link)?;
                    self.link.dispatch(&dispatch)?;
                }
                self.link.read_onto(&out, out_stride * picks.len(), words).await?;
                self.link.release(out);
            }
        }
        Ok(())
    }

    /// Appends every row.
    pub async fn copy_all(&mut self, words: &mut Vec<f32>) -> Result<()> {
        let storage = &self.matrix.storage;
        for tile in &storage.tiles {
            self.link
                .read_onto(&tile.buffer, storage.words * storage.columns * tile.rows.len(), words)
                .await?;
        }
        Ok(())
    }

    /// The words in an entry.
    pub fn entry_words(&self) -> usize {
        self.matrix.storage.words
    }

    /// The numbers that some words hold.
    pub fn values(&self, words: Vec<f32>) -> Values<'static> {
        if self.entry_words() == 1 {
            words.into()
        } else {
            bytemuck::pod_collect_to_vec::<f32, f64>(&words).into()
        }
    }
}
