//! One fit's vectors over a device's rows, and the steps that work on them.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use wgpu::Buffer;

use super::super::dispatch::Dispatch;
use super::super::link::Link;
use super::PRODUCT_ERROR;
use super::constants::{Constants, Response};
use super::gather::Lines;
use super::matrix::{DeviceMatrix, Storage};
use super::totals::{
    FAR_GROUPS, GROUP_WORDS, LIST_WORDS, NEAR_ROWS, Places, Totals, WITNESS_WORDS, read_bins,
};
use super::wide::{BIAS, Wide, times_power_of_two};
use crate::error::Result;
use crate::matrix::Double;
use crate::matrix::vector::largest;
use crate::watch::Watch;
use crate::work::Work;

/// The vectors of shaders/shared/row_state.wgsl: three in f64, and then these four, and two that only a likelihood's kernels use.
const GIVEN_BYTES: usize = 3 * 8;
const PRODUCTS: usize = 0;
pub(super) const SLOPES: usize = 1;
pub(super) const GRAM_WEIGHTS: usize = 2;
const CHECKSUMS: usize = 3;
const STATE_BYTES: usize = 6 * size_of::<Wide>();
pub(super) const ROW_BYTES: usize = GIVEN_BYTES + STATE_BYTES;

/// Rows that a workgroup of shaders/shared/row_sums.wgsl takes, at most.
const GROUP_ROWS: usize = 2048;

/// For tiles that have these `cuts` of so many rows.
pub(super) fn places_for(columns: usize, witnesses: usize, cuts: &[Range<usize>]) -> Places {
    let groups = cuts.iter().map(|rows| rows.len().div_ceil(GROUP_ROWS)).sum();
    Places::new(columns, witnesses.min(super::matrix::WITNESSES), groups)
}

/// A tile's.
pub(super) struct Vectors {
    pub given: Buffer,
    pub state: Buffer,
    /// The word of the totals at which its workgroups' sums begin.
    sums_at: usize,
}

/// One of a band's points.
#[derive(Clone, Copy)]
pub(crate) struct Sorting {
    /// A row is near if its residual is within this of 0, or on another side than at the first point.
    pub reach: f64,
    /// Residuals beyond this at the first point are gross.
    pub cap: f64,
    pub is_first: bool,
    pub is_last: bool,
}

/// What the last of them shows.
pub(crate) struct Sorted {
    /// In increasing order; or `None` if they are too many to list.
    pub near: Option<Vec<usize>>,
    /// The far groups that have any rows.
    pub far_groups: Vec<usize>,
}

pub(crate) struct Kernels {
    pub matrix: Arc<DeviceMatrix>,
    pub(super) link: Link,
    pub(super) vectors: Vec<Vectors>,
    /// Where rows are staged for a Gram matrix, once one has been formed.
    pub(super) staged: Option<Buffer>,
    pub(super) constants: Constants,
    constants_buffer: Buffer,
    point: Buffer,
    totals: Buffer,
    places: Places,
    /// For each kernel whose arguments never change, its dispatch for each tile.
    bound: HashMap<&'static str, Vec<Dispatch>>,
}

impl Kernels {
    pub fn new(matrix: &Arc<DeviceMatrix>) -> Result<Self> {
        let storage = &matrix.storage;
        let mut link = storage.link(&Watch::default())?;
        let cuts: Vec<Range<usize>> = storage.tiles.iter().map(|tile| tile.rows.clone()).collect();
        let places = places_for(storage.columns, matrix.witnesses.len(), &cuts);
        let mut vectors = Vec::new();
        let mut sums_at = places.row_sums;
        for rows in cuts {
            let given = link.storage(GIVEN_BYTES * rows.len())?;
            vectors.push(Vectors { given, state: link.storage(STATE_BYTES * rows.len())?, sums_at });
            sums_at += GROUP_WORDS * rows.len().div_ceil(GROUP_ROWS);
        }
        let mut kernels = Kernels {
            matrix: matrix.clone(),
            vectors,
            staged: None,
            constants: Constants::new(),
            constants_buffer: link.storage(size_of::<Constants>())?,
            point: link.storage(16 * storage.columns)?,
            totals: link.storage(places.buffer_bytes())?,
            places,
            bound: HashMap::new(),
            link,
        };
        kernels.set_point(&matrix.check_point)?;
        for tile in 0..kernels.vectors.len() {
            let dispatch = kernels.bind_product(tile, CHECKSUMS)?;
            kernels.link.dispatch(&dispatch)?;
        }
        Ok(kernels)
    }

    /// Before a fit. Long steps look at the watch.
    pub fn resume(&mut self, watch: &Watch) {
        self.link.watch = watch.clone();
        self.link.take_ring();
    }

    /// After one. It lets go of the watch, which holds the caller's callback, and of what other datasets can use.
    pub fn rest(&mut self) {
        self.link.watch = Watch::default();
        self.link.leave_ring();
        if let Some(staged) = self.staged.take() {
            self.link.release(staged);
        }
        self.take_work();
    }

    /// The work done since the last call.
    pub fn take_work(&mut self) -> Work {
        std::mem::take(&mut self.link.work)
    }

    /// Each of the three takes a vector over all the matrix's rows, and sends the share's own.
    pub async fn set_response(&mut self, b: &[f64]) -> Result<()> {
        self.send(0, b).await
    }

    pub async fn set_weights(&mut self, weights: Option<&[f64]>) -> Result<()> {
        let heaviest = weights.map_or(1.0, |weights| largest(weights[self.matrix.rows()].iter().copied()));
        self.constants.has_weights = weights.is_some().into();
        self.constants.weight_exponent =
            (BIAS + Wide::from(heaviest.max(f64::MIN_POSITIVE)).exponent()) as u32;
        self.send(1, weights.unwrap_or_default()).await
    }

    pub async fn set_offset(&mut self, offset: Option<&[f64]>) -> Result<()> {
        self.constants.has_offset = offset.is_some().into();
        self.send(2, offset.unwrap_or_default()).await
    }

    async fn send(&mut self, vector: usize, values: &[f64]) -> Result<()> {
        let Some(own) = values.get(self.matrix.rows()) else { return Ok(()) };
        for (tile, vectors) in self.matrix.storage.tiles.iter().zip(&self.vectors) {
            self.link.write_at(&vectors.given, 8 * vector * tile.rows.len(), &own[tile.rows.clone()]).await?;
        }
        Ok(())
    }

    /// Sends x, and returns a bound on the error in each entry of Ax.
    fn set_point(&mut self, x: &[f64]) -> Result<f64> {
        let exponents = &self.matrix.exponents;
        let used: Vec<usize> = (0..x.len()).filter(|&j| x[j] != 0.0).collect();
        let top = used.iter().map(|&j| Wide::from(x[j]).exponent() + exponents[j]).max().unwrap_or(0);
        let mut digits = vec![[0; 4]; x.len()];
        for &j in &used {
            digits[j] = Wide::from(x[j]).digits(top - exponents[j]);
        }
        self.constants.product_exponent = (BIAS + top - 65) as u32;
        self.link.write(&self.point, &digits)?;
        self.send_constants()?;
        Ok(times_power_of_two(PRODUCT_ERROR * used.len() as f64, top))
    }

    fn send_constants(&mut self) -> Result<()> {
        self.link.write(&self.constants_buffer, &[self.constants])
    }

    /// Forms Ax, for later steps to add the `intercept` to. Returns a bound on the error in each entry of Ax + c.
    pub fn multiply(&mut self, x: &[f64], intercept: f64) -> Result<f64> {
        self.constants.intercept = intercept.into();
        let error = self.set_point(x)?;
        self.run("exact_product")?;
        Ok(error + times_power_of_two(intercept.abs(), -59))
    }

    /// Ax, from the last product.
    pub async fn products(&mut self) -> Result<Vec<Double>> {
        let mut words = Vec::new();
        for (tile, vectors) in self.matrix.storage.tiles.iter().zip(&self.vectors) {
            self.link.read_onto(&vectors.state, 4 * tile.rows.len(), &mut words).await?;
        }
        Ok(bytemuck::cast_slice::<f32, Wide>(&words).iter().map(|product| product.value()).collect())
    }

    /// Has the rows answer the last product.
    pub async fn respond(&mut self, response: &Response) -> Result<Totals> {
        let kernels = self.constants.set_response(response);
        self.send_constants()?;
        let len = self.places.words(response.pivot.is_some());
        self.link.clear(&self.totals, Some(4 * len))?;
        for kernel in kernels {
            self.run(kernel)?;
        }
        self.run("exact_gather")?;
        if response.pivot.is_some() {
            self.run("exact_histogram")?;
        }
        if response.wants_gradient {
            self.run("exact_slope_digits")?;
            self.run("exact_transposed")?;
        }
        let words: Vec<u32> = bytemuck::cast_vec(self.link.read(&self.totals, len).await?);
        let columns = if response.wants_gradient { &self.matrix.column_bounds[..] } else { &[] };
        let weight_exponent = self.constants.weight_exponent as i32 - BIAS;
        let bins = read_bins(&words[self.places.bins..], weight_exponent, self.constants.pivot);
        Ok(Totals { bins, ..Totals::read(&words, self.places, columns) })
    }

    /// Sorts the rows by their residuals at the last product.
    pub fn sort_rows(&mut self, sorting: Sorting) -> Result<()> {
        self.constants.reach = sorting.reach.into();
        self.constants.cap = sorting.cap.into();
        self.constants.is_first = sorting.is_first.into();
        self.constants.is_last = sorting.is_last.into();
        self.send_constants()?;
        if sorting.is_last {
            self.link.clear(&self.totals, Some(4 * self.places.witnesses))?;
        }
        self.run("exact_band")
    }

    /// After the last point of a band.
    pub async fn sorted(&mut self) -> Result<Sorted> {
        let head: Vec<u32> = bytemuck::cast_vec(self.link.read(&self.totals, FAR_GROUPS + 4).await?);
        let far_groups = (0..4).filter(|group| head[FAR_GROUPS + group] != 0).collect();
        let count = head[NEAR_ROWS] as usize;
        if count > LIST_WORDS {
            return Ok(Sorted { near: None, far_groups });
        }
        let words = self.link.read(&self.totals, self.places.bins + count).await?;
        let mut near: Vec<usize> =
            words[self.places.bins..].iter().map(|row| row.to_bits() as usize).collect();
        near.sort_unstable();
        Ok(Sorted { near: Some(near), far_groups })
    }

    /// Appends the residuals at the last product, each times the `factor`, in f32. A row of weight 0 has 0.
    pub async fn residuals(&mut self, factor: f64, residuals: &mut Vec<f32>) -> Result<()> {
        self.constants.pivot = factor.into();
        self.send_constants()?;
        let storage = &self.matrix.storage;
        for (tile, vectors) in storage.tiles.iter().zip(&self.vectors) {
            let rows = tile.rows.len();
            let out = self.link.storage(4 * rows)?;
            let buffers = [&vectors.given, &vectors.state, &self.constants_buffer, &out];
            let shader = storage.shader("exact_residuals");
            let dispatch = self.link.bind(shader, &[("rows", rows)], &buffers, storage.grid(rows))?;
            self.link.dispatch(&dispatch)?;
            self.link.read_onto(&out, rows, residuals).await?;
            self.link.release(out);
        }
        Ok(())
    }

    /// Dispatches a kernel for every tile.
    fn run(&mut self, kernel: &'static str) -> Result<()> {
        if !self.bound.contains_key(kernel) {
            let mut dispatches = Vec::new();
            for tile in 0..self.vectors.len() {
                dispatches.extend(self.bind(kernel, tile)?);
            }
            self.bound.insert(kernel, dispatches);
        }
        self.bound[kernel].iter().try_for_each(|dispatch| self.link.dispatch(dispatch))
    }

    /// `None` if the kernel has nothing to do in this tile.
    fn bind(&mut self, kernel: &'static str, number: usize) -> Result<Option<Dispatch>> {
        let storage = &self.matrix.storage;
        let tile = &storage.tiles[number];
        let Vectors { given, state, sums_at } = &self.vectors[number];
        let rows = tile.rows.len();
        let shader = storage.shader(kernel);
        let by_rows = storage.grid(rows);
        let of_rows = [given, state, &self.constants_buffer, &self.totals];
        let link = &mut self.link;
        let dispatch = match kernel {
            "exact_product" => self.bind_product(number, PRODUCTS),
            "exact_gather" => return self.bind_witnesses(number),
            "exact_histogram" => {
                link.bind(shader, &[("rows", rows), ("bins_at", self.places.bins)], &of_rows, by_rows)
            }
            "exact_logistic" | "exact_poisson" => {
                link.bind(shader, &[("rows", rows)], &of_rows[..3], by_rows)
            }
            "exact_band" => {
                let shape = [
                    ("rows", rows),
                    ("first_row", tile.rows.start),
                    ("list_at", self.places.bins),
                    ("capacity", LIST_WORDS),
                ];
                link.bind(shader, &shape, &of_rows, by_rows)
            }
            "exact_slope_digits" => link.bind(
                shader,
                &[("rows", rows), ("slopes_at", SLOPES * rows)],
                &[&self.totals, state],
                by_rows,
            ),
            "exact_transposed" => {
                let buffers = [&self.totals, &tile.buffer, state, &self.matrix.exponents_buffer];
                let slopes_at = ("slopes_at", SLOPES * rows);
                if let Some(lines) = &tile.lines {
                    let shape = lines.shape(rows, &[("team", lines.segment_team), slopes_at]);
                    let grid = storage.grid((lines.segment_team * lines.segments.len()).max(1));
                    link.bind(storage.shader("exact_sparse_transposed"), &shape, &buffers, grid)
                } else {
                    let slabs = Storage::slabs(tile);
                    let shape = [("rows", rows), ("columns", storage.columns), ("slabs", slabs), slopes_at];
                    link.bind(shader, &shape, &buffers, storage.grid(slabs * storage.columns))
                }
            }
            _ => {
                let groups = rows.div_ceil(GROUP_ROWS);
                let shape = [("rows", rows), ("groups", groups), ("sums_at", *sums_at)];
                link.bind(shader, &shape, &of_rows, storage.partition.grid(groups))
            }
        };
        dispatch.map(Some)
    }

    /// The product goes to this `vector` of the tile's state.
    fn bind_product(&mut self, number: usize, vector: usize) -> Result<Dispatch> {
        let storage = &self.matrix.storage;
        let tile = &storage.tiles[number];
        let rows = tile.rows.len();
        let team = tile.lines.as_ref().map_or(storage.team(), |lines| lines.row_team);
        let own = [("team", team), ("products_at", vector * rows)];
        let (kernel, shape) = match &tile.lines {
            Some(lines) => ("exact_sparse_product", lines.shape(rows, &own)),
            None => ("exact_product", [[("rows", rows), ("columns", storage.columns)], own].concat()),
        };
        let state = &self.vectors[number].state;
        let buffers =
            [&self.matrix.exponents_buffer, &tile.buffer, &self.constants_buffer, state, &self.point];
        self.link.bind(storage.shader(kernel), &shape, &buffers, storage.grid(rows * team))
    }

    /// Copies the products and the slopes of the tile's witnessed rows to the totals.
    fn bind_witnesses(&mut self, number: usize) -> Result<Option<Dispatch>> {
        let storage = &self.matrix.storage;
        let tile = &storage.tiles[number];
        let (first, picks) =
            tile.own(&Vec::from_iter(self.matrix.witnesses.iter().map(|witness| witness.row)));
        if picks.is_empty() {
            return Ok(None);
        }
        let lines = Lines {
            cells: 2,
            words: 4,
            pick_stride: 4,
            cell_stride: 4 * tile.rows.len(),
            out_at: self.places.witnesses + WITNESS_WORDS * first,
            out_stride: WITNESS_WORDS,
        };
        storage.gather(&self.vectors[number].state, &picks, lines, &self.totals, &mut self.link).map(Some)
    }
}
