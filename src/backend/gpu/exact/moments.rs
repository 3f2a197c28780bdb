//! The launchers of shaders/exact_moments.wgsl and exact_sparse_moments.wgsl.

use wgpu::Buffer;

use super::kernels::Kernels;
use super::wide::Wide;
use crate::error::Result;

/// Rows of a column whose moments one thread sums. Each thread's are read back, which is 1/256 of their size in f32.
const MOMENT_ROWS: usize = 2048;

impl Kernels {
    /// For each column, [Σ w·d, Σ w·d²] for its entries' distances d from its origin. So many rows have any weight, which has this
    /// total.
    pub async fn moments(
        &mut self,
        origins: &[f64],
        counted_rows: usize,
        weight: f64,
    ) -> Result<Vec<[f64; 2]>> {
        let sent =
            self.link.storage_with(&Vec::from_iter(origins.iter().map(|&origin| Wide::from(origin))))?;
        let mut totals = vec![[0.0; 4]; origins.len()];
        for tile in 0..self.vectors.len() {
            self.add_moments(tile, &sent, &mut totals).await?;
        }
        let is_sparse = self.matrix.sparse_copy().is_some();
        let with_zeros = |([sum, squares, stored_weight, stored_rows], origin): ([f64; 4], &f64)| {
            let has_zeros = is_sparse && stored_rows < counted_rows as f64;
            let of_zeros = if has_zeros { (weight - stored_weight).max(0.0) } else { 0.0 };
            [sum - of_zeros * origin, squares + of_zeros * origin * origin]
        };
        Ok(totals.into_iter().zip(origins).map(with_zeros).collect())
    }

    /// Adds the sums of a tile's stored entries: two for a dense column, and four for a sparse one.
    async fn add_moments(&mut self, number: usize, origins: &Buffer, totals: &mut [[f64; 4]]) -> Result<()> {
        let storage = &self.matrix.storage;
        let tile = &storage.tiles[number];
        let n = storage.columns;
        let rows = tile.rows.len();
        let has_weights = ("has_weights", self.constants.has_weights as usize);
        let slabs = rows.div_ceil(MOMENT_ROWS);
        let (kernel, shape) = match &tile.lines {
            Some(lines) => ("exact_sparse_moments", lines.shape(rows, &[has_weights])),
            None => ("exact_moments", vec![("rows", rows), ("columns", n), ("slabs", slabs), has_weights]),
        };
        let threads = tile.lines.as_ref().map_or(slabs * n, |lines| lines.segments.len());
        let sums_in_a_thread = if tile.lines.is_some() { 4 } else { 2 };

        let out = self.link.storage(size_of::<Wide>() * sums_in_a_thread * threads)?;
        let buffers = [&self.vectors[number].given, &tile.buffer, origins, &out];
        let dispatch =
            self.link.bind(storage.shader(kernel), &shape, &buffers, storage.grid(threads.max(1)))?;
        self.link.dispatch(&dispatch)?;
        let words = self.link.read(&out, 4 * sums_in_a_thread * threads).await?;
        self.link.release(out);
        for (thread, sums) in bytemuck::cast_slice::<f32, Wide>(&words).chunks(sums_in_a_thread).enumerate() {
            let column = tile.lines.as_ref().map_or(thread % n, |lines| lines.segments[thread] as usize);
            for (total, sum) in totals[column].iter_mut().zip(sums) {
                *total += sum.value().head;
            }
        }
        Ok(())
    }
}
