//! Copies of the matrix's entries for the host: some rows, some columns, or all. They come as words, in the caller's bits.

use super::gather::Lines;
use super::kernels::Kernels;
use crate::error::Result;
use crate::matrix::Values;

impl Kernels {
    /// Some of the share's rows, which are in increasing order, one after another and with their zeros.
    pub async fn gather_rows(&mut self, rows: &[usize]) -> Result<Values<'static>> {
        let storage = &self.matrix.storage;
        if let Some(copy) = &storage.sparse_copy {
            return Ok(copy
                .dense_rows(&Vec::from_iter(rows.iter().map(|row| storage.rows.start + row)))
                .into());
        }
        let mut words = Vec::new();
        storage.gather_rows(rows, &mut self.link, &mut words).await?;
        Ok(self.values(words))
    }

    /// Appends some dense columns, one after another.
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

    /// Appends every row of a dense matrix.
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
