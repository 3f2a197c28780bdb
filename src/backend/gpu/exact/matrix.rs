//! One device's share of a matrix, and what is known of it.

use std::ops::Range;

use wgpu::Buffer;

use super::super::Gpu;
use super::super::link::Link;
use super::super::partition::{GROUP, Partition};
use super::super::shader::Shader;
use super::sparse::{self, Lines, THREAD_ENTRIES};
use super::wide::{BIAS, Wide, times_power_of_two};
use crate::error::Result;
use crate::matrix::Matrix;
use crate::watch::Watch;

/// Rows in which the host checks the device's work.
pub(super) const WITNESSES: usize = 16;
/// Rows of a column that one thread sums. It then adds to the column's total, so fewer would make the threads queue.
const SLAB_ROWS: usize = 256;

/// Consecutive rows, in one buffer.
pub(super) struct Tile {
    /// Among the share's own.
    pub rows: Range<usize>,
    pub buffer: Buffer,
    /// Unless the entries are dense.
    pub lines: Option<Lines>,
}

/// How a matrix's entries are stored. Each format has kernels of its own.
#[derive(Clone, Copy)]
pub(crate) struct Format {
    /// In an entry: 1 for f32, and 2 for f64.
    pub words: usize,
    pub is_sparse: bool,
}

impl Format {
    pub const DENSE_SINGLE: Format = Format { words: 1, is_sparse: false };

    pub fn of(matrix: &Matrix) -> Self {
        Format { words: matrix.entry_bytes() / 4, is_sparse: matrix.is_sparse() }
    }
}

/// The tiles, before anything is known of their entries.
pub(super) struct Storage {
    pub gpu: Gpu,
    pub partition: Partition,
    /// Among all the matrix's.
    pub rows: Range<usize>,
    pub columns: usize,
    /// In an entry: 1 for f32, and 2 for f64.
    pub words: usize,
    pub tiles: Vec<Tile>,
    /// All of a sparse matrix, by rows. The host takes rows and columns from this, and not from the device.
    pub sparse_copy: Option<Matrix<'static>>,
}

/// A row of which the host has a copy.
#[derive(PartialEq)]
pub(crate) struct Witness {
    /// Among the share's own.
    pub row: usize,
    /// Those that are not 0, after their columns.
    entries: Vec<(usize, f64)>,
}

impl Witness {
    pub(super) fn new(row: usize, entries: impl IntoIterator<Item = f64>) -> Self {
        Witness { row, entries: entries.into_iter().enumerate().filter(|&(_, entry)| entry != 0.0).collect() }
    }

    /// For a row of the share that begins at the `first` of the matrix.
    pub fn of_row(matrix: &Matrix, first: usize, row: usize) -> Self {
        Witness::new(row, matrix.dense_rows(&[first + row]))
    }

    pub fn entry(&self, column: usize) -> f64 {
        let place = self.entries.binary_search_by_key(&column, |&(column, _)| column);
        place.map_or(0.0, |place| self.entries[place].1)
    }
}

pub(crate) struct DeviceMatrix {
    pub(super) storage: Storage,
    /// For each column, a number at or below its entries and one at or above them. One is not finite if an entry is not.
    pub ranges: Vec<[f64; 2]>,
    /// For each column, a power of 2 above the sizes of its entries.
    pub column_bounds: Vec<f64>,
    /// Those powers.
    pub(super) exponents: Vec<i32>,
    pub(super) exponents_buffer: Buffer,
    /// In increasing order.
    pub witnesses: Vec<Witness>,
    /// A random v that gives every column a like share in Av. Then yᵀ(Av) checks all of Aᵀy.
    pub check_point: Vec<f64>,
}

impl Storage {
    pub fn link(&self, watch: &Watch) -> Result<Link> {
        self.gpu.link(&self.partition, watch)
    }

    /// The variant of a kernel for these entries.
    pub fn shader(&self, name: &'static str) -> Shader {
        Shader::new(name, 1, self.words)
    }

    /// A grid of so many threads.
    pub fn grid(&self, threads: usize) -> [usize; 2] {
        self.partition.grid(threads.div_ceil(GROUP))
    }

    /// How many threads share a row.
    pub fn team(&self) -> usize {
        self.columns.div_ceil(THREAD_ENTRIES).next_power_of_two().min(GROUP)
    }

    /// How many threads share a column of a tile.
    pub fn slabs(tile: &Tile) -> usize {
        tile.rows.len().div_ceil(SLAB_ROWS)
    }

    /// Some of the share's rows, drawn at random and in increasing order.
    pub fn witnessed_rows(&self) -> Vec<usize> {
        let mut random = fastrand::Rng::with_seed(self.rows.end as u64);
        let runs = crate::host::ranges(self.rows.len(), self.rows.len().div_ceil(WITNESSES));
        runs.map(|run| random.usize(run)).collect()
    }

    pub async fn dense_ranges(&self, link: &mut Link) -> Result<Vec<[f64; 2]>> {
        let keys = link.storage(8 * self.columns)?;
        for tile in &self.tiles {
            let slabs = Self::slabs(tile);
            let shape = [
                ("rows", tile.rows.len()),
                ("columns", self.columns),
                ("slabs", slabs),
                ("words", self.words),
            ];
            let grid = self.grid(slabs * self.columns);
            let dispatch = link.bind(self.shader("exact_ranges"), &shape, &[&tile.buffer, &keys], grid)?;
            link.dispatch(&dispatch)?;
        }
        let keys = link.read(&keys, 2 * self.columns).await?;
        let range = |keys: &[f32]| {
            [self.end_of_key(!keys[1].to_bits(), true), self.end_of_key(keys[0].to_bits(), false)]
        };
        Ok(keys.chunks_exact(2).map(range).collect())
    }

    /// The least or the largest float that has this key in shaders/exact_ranges.wgsl.
    fn end_of_key(&self, key: u32, is_least: bool) -> f64 {
        let is_negative = key >> 31 == 0;
        let bits = if is_negative { !key } else { key & 0x7fff_ffff };
        if self.words == 1 {
            return f32::from_bits(bits).into();
        }
        let low_word = if is_negative == is_least { u32::MAX } else { 0 };
        f64::from_bits((u64::from(bits) << 32) | u64::from(low_word))
    }

    /// Measures the columns. The `witnesses` are of the [`witnessed_rows`](Self::witnessed_rows).
    pub async fn measured(self, witnesses: Vec<Witness>, link: &mut Link) -> Result<DeviceMatrix> {
        let ranges = match &self.sparse_copy {
            Some(copy) => sparse::ranges(copy),
            None => self.dense_ranges(link).await?,
        };
        // The device gives a subnormal entry the least normal exponent.
        let least = if self.words == 1 { f32::MIN_EXP } else { f64::MIN_EXP };
        let exponent =
            |ends: &[f64; 2]| ends.iter().map(|&end| Wide::from(end).exponent()).fold(least, i32::max);
        let exponents: Vec<i32> = ranges.iter().map(exponent).collect();
        let column_bounds: Vec<f64> = exponents.iter().map(|&power| times_power_of_two(1.0, power)).collect();

        let mut random = fastrand::Rng::with_seed(0);
        let mut check_point = Vec::with_capacity(self.columns);
        for &power in &exponents {
            let size = times_power_of_two(1.0 + random.f64(), -power - 1);
            check_point.push(if random.bool() { size } else { -size });
        }
        let biased: Vec<i32> = exponents.iter().map(|power| BIAS + power).collect();
        let exponents_buffer = link.storage_with(&biased)?;
        Ok(DeviceMatrix {
            storage: self,
            ranges,
            column_bounds,
            exponents,
            exponents_buffer,
            witnesses,
            check_point,
        })
    }
}

impl DeviceMatrix {
    /// Among all the matrix's.
    pub fn rows(&self) -> Range<usize> {
        self.storage.rows.clone()
    }

    pub fn columns(&self) -> usize {
        self.storage.columns
    }

    /// The host's copy of all of a sparse matrix, by rows.
    pub fn sparse_copy(&self) -> Option<&Matrix<'static>> {
        self.storage.sparse_copy.as_ref()
    }

    /// For each column, a bound on the distance of its entries from its `shift`, which may be empty for 0.
    pub fn reaches(&self, shift: &[f64]) -> Vec<f64> {
        let reach = |(j, [low, high]): (usize, &[f64; 2])| {
            let shift = shift.get(j).unwrap_or(&0.0);
            (high - shift).max(shift - low) * (1.0 + 2.0 * f64::EPSILON)
        };
        self.ranges.iter().enumerate().map(reach).collect()
    }

    /// Overwrites the first words of the matrix, as a faulty device might.
    #[cfg(test)]
    pub fn corrupt(&self, words: &[u32]) {
        self.storage.gpu.context.queue.write_buffer(
            &self.storage.tiles[0].buffer,
            0,
            bytemuck::cast_slice(words),
        );
    }
}
