//! A Gram matrix under the weights that the rows last lent: in f32 to steer by, or in integers to prove with.
//!
//! Either way the rows are first centred, weighted and scaled into a buffer. The integer kernel then forms the Gram matrix
//! of those rounded rows exactly, so its only error is that rounding, which grows with the condition number and not with
//! its square.

use std::ops::Range;

use faer::Mat;
use wgpu::Buffer;

use super::super::gram::{Cut, GramBatches, SIDE};
use super::super::shader::Shader;
use super::kernels::{GRAM_WEIGHTS, Kernels, SLOPES};
use super::sparse::SEGMENT;
use super::wide::{Wide, long_sum, times_power_of_two};
use crate::error::Result;
use crate::host::ranges;
use crate::linear::dense::scale_both_sides;
use crate::matrix::mirror;

/// A staged entry is rounded to so many bits after the point.
const FRACTION_BITS: i32 = 30;
/// Products of two digits are at most 2²⁰, so the sum of so many fits an i32.
const SLAB_ROWS: usize = 2040;
/// Workgroups for a square and a slab: its two halves, for each of nine pairs of digits.
const SQUARE_GROUPS: usize = 18;
/// Of the sums of a square, in 128 bits.
const SQUARE_BYTES: usize = 16 * SIDE * SIDE;

/// Which Gram matrix to form. Its columns are those of A less the `shift`, and then a column of ones.
#[derive(Clone, Copy)]
pub(crate) struct GramOrder<'o> {
    /// Empty for 0.
    pub shift: &'o [f64],
    /// No row has lent more.
    pub most_lent: f64,
    /// One row is drawn from each run of so many.
    pub stride: usize,
    /// Whether that row gets the whole run's weight, which makes the matrix an estimate and no bound.
    pub stands_for_all: bool,
    pub in_integers: bool,
}

pub(crate) struct DeviceGram {
    pub matrix: Mat<f64>,
    /// In integers: for each weighted column, a bound on the norm of its rounding.
    pub column_errors: Vec<f64>,
}

/// `Column` in shaders/exact_stage.wgsl.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
struct Column {
    shift: Wide,
    power: [i32; 4],
}

/// The rows that are staged at a time: some runs of one tile.
struct Stretch {
    tile: usize,
    runs: Range<usize>,
}

/// What staging needs for one Gram matrix.
struct Stage {
    columns: Buffer,
    staged: Buffer,
    /// Of a staged row.
    width: usize,
    stride: usize,
    in_integers: bool,
    stretches: Vec<Stretch>,
}

impl Stage {
    fn rows(&self) -> usize {
        self.stretches.iter().map(|stretch| stretch.runs.len()).sum()
    }
}

impl Kernels {
    /// `None` if the watch stops it. It overwrites the slopes.
    pub async fn gram(&mut self, order: &GramOrder<'_>) -> Result<Option<DeviceGram>> {
        let is_sparse = self.matrix.sparse_copy().is_some();
        // A sample of sparse rows would miss most levels.
        let order = &if is_sparse { GramOrder { stride: 1, in_integers: true, ..*order } } else { *order };
        let mut reaches = self.matrix.reaches(order.shift);
        reaches.push(1.0);
        // Just above the largest root, which the device rounds.
        let rows_in_a_weight = if order.stands_for_all { order.stride } else { 1 };
        let root = (order.most_lent * rows_in_a_weight as f64).sqrt() * (1.0 + 4.0 * f64::EPSILON);
        let mut columns = Vec::new();
        let mut units = Vec::new();
        for (j, reach) in reaches.iter().enumerate() {
            let bound = reach * root;
            let exponent = if bound > 0.0 { Wide::from(bound).exponent() } else { 0 };
            let shift = order.shift.get(j).copied().unwrap_or(0.0);
            columns.push(Column { shift: shift.into(), power: [-exponent; 4] });
            let unit = if order.in_integers { exponent - FRACTION_BITS } else { exponent };
            units.push(if bound > 0.0 { times_power_of_two(1.0, unit) } else { 0.0 });
        }

        self.draw_rows(order)?;
        let summed = if is_sparse {
            self.sum_sparse(&columns).await?
        } else {
            let stage = self.stage(&columns, order)?;
            if order.in_integers {
                self.sum_in_integers(&stage).await?
            } else {
                self.sum_in_f32(&stage).await?
            }
        };
        let Some(mut matrix) = summed else { return Ok(None) };
        scale_both_sides(&mut matrix, &units);
        // Half a unit in each row, and far less for the arithmetic before that.
        let tiles = self.matrix.storage.tiles.iter();
        let drawn_rows: usize = tiles.map(|tile| tile.rows.len().div_ceil(order.stride)).sum();
        let in_units = 0.501 * (drawn_rows as f64).sqrt();
        let column_errors =
            if order.in_integers { units.iter().map(|unit| in_units * unit).collect() } else { Vec::new() };
        Ok(Some(DeviceGram { matrix, column_errors }))
    }

    fn draw_rows(&mut self, order: &GramOrder) -> Result<()> {
        let storage = &self.matrix.storage;
        for (tile, vectors) in storage.tiles.iter().zip(&self.vectors) {
            let rows = tile.rows.len();
            let shape = [
                ("rows", rows),
                ("stride", order.stride),
                ("weights_at", GRAM_WEIGHTS * rows),
                ("drawn_at", SLOPES * rows),
                ("stands_for_all", order.stands_for_all.into()),
            ];
            let grid = storage.grid(rows.div_ceil(order.stride));
            let dispatch = self.link.bind(storage.shader("exact_sample"), &shape, &[&vectors.state], grid)?;
            self.link.dispatch(&dispatch)?;
        }
        Ok(())
    }

    fn stage(&mut self, columns: &[Column], order: &GramOrder) -> Result<Stage> {
        let storage = &self.matrix.storage;
        let width = columns.len().next_multiple_of(4);
        let most_rows = (storage.partition.limit / (4 * width)).min(storage.tiles[0].rows.len());
        let staged = match self.staged.take() {
            Some(staged) => staged,
            None => self.link.storage(4 * width * most_rows)?,
        };
        self.staged = Some(staged.clone());
        let mut stretches = Vec::new();
        for (number, tile) in storage.tiles.iter().enumerate() {
            let runs = tile.rows.len().div_ceil(order.stride);
            let even = runs.div_ceil(runs.div_ceil(most_rows));
            stretches.extend(ranges(runs, even).map(|runs| Stretch { tile: number, runs }));
        }
        let columns = self.link.storage_with(columns)?;
        Ok(Stage { columns, staged, width, stride: order.stride, in_integers: order.in_integers, stretches })
    }

    fn fill(&mut self, stage: &Stage, stretch: &Stretch) -> Result<()> {
        let storage = &self.matrix.storage;
        let tile = &storage.tiles[stretch.tile];
        let shape = [
            ("columns", storage.columns),
            ("width", stage.width),
            ("stride", stage.stride),
            ("first_run", stretch.runs.start),
            ("runs", stretch.runs.len()),
            ("drawn_at", SLOPES * tile.rows.len()),
            ("is_integer", stage.in_integers.into()),
        ];
        let buffers = [&stage.columns, &tile.buffer, &self.vectors[stretch.tile].state, &stage.staged];
        let entries = stretch.runs.len() * stage.width;
        let mut dispatch =
            self.link.bind(storage.shader("exact_stage"), &shape, &buffers, storage.grid(entries))?;
        dispatch.traffic = 4 * (storage.words + 1) * entries;
        self.link.dispatch(&dispatch)
    }

    async fn sum_in_f32(&mut self, stage: &Stage) -> Result<Option<Mat<f64>>> {
        let partition = self.link.partition.clone();
        let mut sums = GramBatches::new(Cut::new(stage.rows(), &partition).folded_whole(), &mut self.link)?;
        for batch in sums.batches() {
            for stretch in &stage.stretches {
                self.fill(stage, stretch)?;
                if !sums.add(&batch, &stage.staged, 0..stretch.runs.len(), &mut self.link).await? {
                    return Ok(None);
                }
            }
            sums.collect(&batch, &partition, &mut self.link).await?;
        }
        Ok(Some(sums.finish(&mut self.link)))
    }

    async fn sum_in_integers(&mut self, stage: &Stage) -> Result<Option<Mat<f64>>> {
        let p = self.matrix.columns() + 1;
        let squares = Cut::new(stage.rows(), &self.link.partition).squares;
        let list = self.link.storage_with(&squares)?;
        let mut gram = Mat::zeros(p, p);
        for batch in ranges(squares.len(), self.link.partition.limit / SQUARE_BYTES) {
            let sums = self.link.storage(SQUARE_BYTES * batch.len())?;
            for stretch in &stage.stretches {
                self.fill(stage, stretch)?;
                if !self.add_squares(stage, stretch.runs.len(), &batch, &list, &sums).await? {
                    return Ok(None);
                }
            }
            let words = self.link.read(&sums, SQUARE_BYTES / 4 * batch.len()).await?;
            self.link.release(sums);
            let of_squares = bytemuck::cast_slice::<f32, u32>(&words).chunks(SQUARE_BYTES / 4);
            for (words, square) in of_squares.zip(&squares[batch]) {
                let [top, left] = square.map(|strip| strip as usize * SIDE);
                for (i, row) in (top..p).zip(words.chunks(4 * SIDE)) {
                    for (j, sum) in (left..=i).zip(row.chunks_exact(4)) {
                        gram[(i, j)] = long_sum(sum).head;
                    }
                }
            }
        }
        mirror(&mut gram);
        Ok(Some(gram))
    }

    /// With no staging, since sparse columns are not centred.
    async fn sum_sparse(&mut self, columns: &[Column]) -> Result<Option<Mat<f64>>> {
        let storage = &self.matrix.storage;
        let p = columns.len();
        let columns = self.link.storage_with(columns)?;
        let first_cell = |column: usize| column * (column + 1) / 2;
        let mut gram = Mat::zeros(p, p);
        for batch in ranges(p, self.link.partition.limit / (16 * p)) {
            let cells = first_cell(batch.end) - first_cell(batch.start);
            let sums = self.link.storage(16 * cells)?;
            for (tile, vectors) in storage.tiles.iter().zip(&self.vectors) {
                let Some(lines) = &tile.lines else { continue };
                let rows = tile.rows.len();
                let own = [
                    ("columns", storage.columns),
                    ("roots_at", SLOPES * rows),
                    ("first_column", batch.start),
                    ("end_column", batch.end),
                ];
                let grid = storage.grid(SEGMENT * lines.segments.len() + rows);
                let buffers = [&sums, &tile.buffer, &vectors.state, &columns];
                let shader = storage.shader("exact_sparse_gram");
                let dispatch = self.link.bind(shader, &lines.shape(rows, &own), &buffers, grid)?;
                self.link.dispatch(&dispatch)?;
                if !self.link.proceeds().await? {
                    return Ok(None);
                }
            }
            let words = self.link.read(&sums, 4 * cells).await?;
            self.link.release(sums);
            let places = batch.flat_map(|i| (0..=i).map(move |j| (i, j)));
            for (place, sum) in places.zip(bytemuck::cast_slice::<f32, u32>(&words).chunks_exact(4)) {
                gram[place] = long_sum(sum).head;
            }
        }
        mirror(&mut gram);
        Ok(Some(gram))
    }

    /// Adds so many staged `rows` to the `sums` of a batch of the squares in the `list`. Says whether work may go on.
    async fn add_squares(
        &mut self,
        stage: &Stage,
        rows: usize,
        batch: &Range<usize>,
        list: &Buffer,
        sums: &Buffer,
    ) -> Result<bool> {
        let row_traffic = 4 * SIDE * SQUARE_GROUPS * batch.len();
        let most_slabs = (self.link.partition.grain.submission as usize / (row_traffic * SLAB_ROWS)).max(1);
        for rows in ranges(rows, most_slabs * SLAB_ROWS) {
            let shape = [
                ("first_row", rows.start),
                ("end_row", rows.end),
                ("slab_rows", SLAB_ROWS),
                ("width", stage.width / 4),
                ("first_square", batch.start),
                ("squares", batch.len()),
            ];
            let grid = self.link.partition.grid(SQUARE_GROUPS * batch.len() * rows.len().div_ceil(SLAB_ROWS));
            let shader = Shader::new("exact_gram", 1, 1);
            let mut dispatch = self.link.bind(shader, &shape, &[sums, &stage.staged, list], grid)?;
            dispatch.traffic = row_traffic * rows.len();
            self.link.dispatch(&dispatch)?;
            if !self.link.proceeds().await? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
