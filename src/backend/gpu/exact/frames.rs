//! Iterations in f32 that are recorded into the caller's encoder, for a response that is in the caller's buffer.
//!
//! One is a gradient step in the metric of the Gram matrix, which no row of Huber's loss curves more than. So it never raises
//! the objective, keeps no state beside x, and solves least squares at once.

use std::sync::Arc;

use wgpu::{Buffer, BufferUsages, CommandEncoder};

use super::super::dispatch::CompiledDispatch;
use super::super::link::Link;
use super::gather::Lines;
use super::matrix::{DeviceMatrix, Storage};
use super::upload::{require_buffer, unreadable};
use crate::error::{Error, Result};
use crate::watch::Watch;

/// What the host has worked out for all the frames. Each but the weights has an entry for an intercept, even if there is none.
pub(crate) struct FrameMetric {
    /// From the centred columns' descent to the step in the caller's coefficients, column by column.
    pub matrix: Vec<f32>,
    /// Each column's shift, and its ridge.
    pub columns: Vec<[f32; 2]>,
    pub weights: Vec<f32>,
}

pub(crate) struct Frames {
    matrix: Arc<DeviceMatrix>,
    link: Link,
    pub coefficients: Buffer,
    pub residuals: Buffer,
    slopes: Buffer,
    /// The caller's, or else ours.
    response: Buffer,
    /// From the slopes to the next x.
    step: Vec<CompiledDispatch>,
}

impl Frames {
    pub fn new(matrix: &Arc<DeviceMatrix>, metric: &FrameMetric) -> Result<Self> {
        let storage = &matrix.storage;
        if storage.words != 1 {
            return Err(Error::Unsupported(
                "iterations in the caller's encoder need a dataset in f32".into(),
            ));
        }
        let mut link = storage.link(&Watch::default())?;
        let len = storage.columns + 1;
        let coefficients = link.storage(4 * len)?;
        let slopes =
            link.storage_with(&Vec::from_iter(metric.weights.iter().map(|&weight| [weight, 0.0])))?;
        let columns = link.storage_with(&metric.columns)?;
        let all_slabs: usize = storage.tiles.iter().map(Storage::slabs).sum();
        let partials = link.storage(4 * len * all_slabs)?;
        let descent = link.storage(4 * len)?;
        let inverse = link.storage_with(&metric.matrix)?;

        let mut step = Vec::new();
        let mut first_slab = 0;
        for tile in &storage.tiles {
            let slabs = Storage::slabs(tile);
            let shape = [
                ("rows", tile.rows.len()),
                ("columns", storage.columns),
                ("slabs", slabs),
                ("first_row", tile.rows.start),
                ("first_slab", first_slab),
            ];
            let buffers = [&tile.buffer, &columns, &slopes, &partials];
            step.push(link.bind(
                storage.shader("frame_transposed"),
                &shape,
                &buffers,
                storage.grid(slabs * len),
            )?);
            first_slab += slabs;
        }
        let shape = [("len", len), ("slabs", all_slabs)];
        let buffers = [&partials, &columns, &coefficients, &descent];
        step.push(link.bind(
            storage.shader("frame_gradient"),
            &shape,
            &buffers,
            storage.partition.grid(len),
        )?);
        let buffers = [&inverse, &descent, &coefficients];
        step.push(link.bind(storage.shader("frame_step"), &[("len", len)], &buffers, storage.grid(len))?);

        Ok(Frames {
            matrix: matrix.clone(),
            step: step.iter().map(|dispatch| link.bound(dispatch)).collect::<Result<_>>()?,
            residuals: link.storage(4 * storage.rows.len())?,
            response: link.storage(4 * storage.rows.len())?,
            coefficients,
            slopes,
            link,
        })
    }

    pub fn set_response(&mut self, b: &[f64]) -> Result<()> {
        self.response = self.link.storage_with(&Vec::from_iter(b.iter().map(|&b| b as f32)))?;
        Ok(())
    }

    pub fn set_response_buffer(&mut self, buffer: &Buffer) -> Result<()> {
        require_buffer(buffer, self.matrix.rows().len(), BufferUsages::STORAGE)?;
        self.read_rows(buffer, f32::MAX)?;
        self.response = buffer.clone();
        Ok(())
    }

    /// As it is after all that has been submitted.
    pub async fn response(&mut self) -> Result<Vec<f32>> {
        let rows = self.matrix.rows().len();
        let out = self.link.storage(4 * rows)?;
        let lines = Lines { cells: 1, words: rows, pick_stride: 0, cell_stride: 0, out_at: 0, out_stride: 0 };
        let copy = self.matrix.storage.gather(&self.response, &[0], lines, &out, &mut self.link)?;
        self.submit(&[self.link.bound(&copy).map_err(unreadable)?])?;
        let response = self.link.read(&out, rows).await;
        self.link.release(out);
        response
    }

    /// Submits coefficients and an intercept, and their residuals.
    pub fn set_point(&mut self, x: &[f32]) -> Result<()> {
        self.link.write(&self.coefficients, x)?;
        let read_rows = self.read_rows(&self.response.clone(), f32::MAX)?;
        self.submit(&read_rows)
    }

    /// Of kernels that read the response.
    fn submit(&self, dispatches: &[CompiledDispatch]) -> Result<()> {
        let record = |encoder: &mut CommandEncoder| {
            let mut pass = encoder.begin_compute_pass(&Default::default());
            for dispatch in dispatches {
                dispatch.record(&mut pass);
            }
        };
        self.link.context.submit_checked(record).map_err(unreadable)
    }

    /// Records so many iterations under Huber's loss with this δ, and then the residuals.
    pub fn encode(&mut self, encoder: &mut CommandEncoder, iterations: usize, delta: f32) -> Result<()> {
        let read_rows = self.read_rows(&self.response.clone(), delta)?;
        self.link.context.guarded(|| {
            let mut pass = encoder.begin_compute_pass(&Default::default());
            for _ in 0..iterations {
                for dispatch in read_rows.iter().chain(&self.step) {
                    dispatch.record(&mut pass);
                }
            }
            for dispatch in &read_rows {
                dispatch.record(&mut pass);
            }
        })
    }

    /// They are bound anew each time, which is what shows that the caller's buffer is still there.
    fn read_rows(&mut self, response: &Buffer, delta: f32) -> Result<Vec<CompiledDispatch>> {
        let storage = &self.matrix.storage;
        let team = storage.team();
        let mut dispatches = Vec::new();
        for tile in &storage.tiles {
            let shape = [
                ("rows", tile.rows.len()),
                ("columns", storage.columns),
                ("team", team),
                ("first_row", tile.rows.start),
                ("delta", delta.to_bits() as usize),
            ];
            let buffers = [&tile.buffer, &self.coefficients, response, &self.slopes, &self.residuals];
            let grid = storage.grid(tile.rows.len() * team);
            let dispatch = self.link.bind(storage.shader("frame_rows"), &shape, &buffers, grid)?;
            dispatches.push(self.link.bound(&dispatch).map_err(unreadable)?);
        }
        Ok(dispatches)
    }
}
