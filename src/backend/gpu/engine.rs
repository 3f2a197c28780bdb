//! Runs a bound [`Program`], and moves vectors across only when the solver asks.

use std::sync::Arc;

use faer::Mat;
use futures::FutureExt;
use futures::future::BoxFuture;
use wgpu::Buffer;

use super::Gpu;
use super::buffers::{Buffers, STATUS_WORDS, Vector};
use super::context::fault;
use super::gram::{self, Resident};
use super::link::Link;
use super::partition::{Partition, Seat, width};
use super::program::{Op, Program};
use super::rows::{MemberQuad, TermBits, shared_bits};
use super::tiles::{self, Held, PieceId, Tiled};
use crate::backend::cpu::streamed_gram;
use crate::backend::{
    Centre, Controls, Displacement, Engine, Family, Layout, MAX_BLOCKS, Metric, PickedRow, Residuals,
    SharedRow,
};
use crate::error::{Error, Result};
use crate::work::Work;

/// `Status` in shaders/shared/status.wgsl.
#[derive(Clone, Copy, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(super) struct StatusBlock {
    pub residuals: [[f32; 4]; MAX_BLOCKS],
    pub iterations: u32,
    pub cg_steps: u32,
    padding: [u32; 2],
}

/// How the first block gets to the device.
#[derive(Default)]
pub(super) struct Arrival {
    /// A packed copy's tiles of it. If there are none, it is sent.
    pub held: Vec<Held>,
    /// Whether the device forms its Gram matrix while it is sent.
    pub with_gram: bool,
}

/// What one device has of a packed copy's matrix.
pub(super) struct DeviceShare {
    pub gpu: Gpu,
    pub seat: Seat,
    /// There are none if its rows have to be sent.
    pub tiles: Vec<Held>,
}

/// Why an engine could not be built.
pub(super) struct BuildFailure {
    pub error: Error,
    /// The bytes that it had been granted by then.
    pub allocated: usize,
}

/// What an upload leaves on the device, and what it found on the way.
struct Upload<'a> {
    buffers: Buffers<'a>,
    program: Arc<Program>,
    first_gram: Option<Mat<f64>>,
    staging: Buffer,
}

impl<'a> Upload<'a> {
    /// Allocates everything and then uploads the matrices.
    async fn new(
        gpu: &Gpu,
        layout: &Layout<'a>,
        arrival: &Arrival,
        partition: &mut Partition,
        link: &mut Link,
    ) -> Result<Self> {
        let held = &arrival.held;
        let first_block = layout.blocks.first().map(|(matrix, _)| matrix);
        let is_dense = first_block.is_some_and(|matrix| !matrix.is_sparse());
        let with_gram = arrival.with_gram && held.is_empty() && is_dense && gram::suits(partition);

        // The kernels are compiled meanwhile: first those that the upload needs, and then the iteration's.
        let mut for_upload = Vec::from_iter(first_block.and_then(tiles::shaders));
        if with_gram {
            for_upload.extend(gram::shaders());
        }
        let _compiling = gpu.compile_ahead(for_upload);
        let buffers = Buffers::new(layout, held, partition, link).await?;
        let program = Arc::new(Program::new(&buffers, partition, link)?);
        let _compiling = gpu.compile_ahead(program.shaders());

        let mut first_gram = None;
        if let Some((first, others)) = buffers.matrices.split_first() {
            if with_gram {
                first_gram = Some(gram::gram(first, Resident::Empty, &buffers.slot, partition, link).await?);
            } else if held.is_empty() {
                first.fill(link).await?;
            } else {
                first.copy_from(held, link)?;
            }
            for matrix in others {
                matrix.fill(link).await?;
            }
        }
        link.drained().await?;
        link.release_landing();
        let staging = link.staging(4 * STATUS_WORDS)?;
        Ok(Upload { buffers, program, first_gram, staging })
    }
}

pub(super) struct GpuEngine<'a> {
    gpu: Gpu,
    pub link: Link,
    pub partition: Partition,
    pub buffers: Buffers<'a>,
    pub program: Arc<Program>,
    staging: Buffer,
    /// The last status read, whose counters the next must continue.
    status: StatusBlock,
    /// The streamed piece that was sent last.
    in_slot: Option<PieceId>,
    /// The family's rows that the tiles hold. Keeping them keeps their address from being used again.
    shared_rows: Option<Arc<Vec<SharedRow>>>,
    /// The first block's Gram matrix, from its upload until it is asked for.
    first_gram: Option<Mat<f64>>,
}

impl<'a> GpuEngine<'a> {
    pub async fn new(
        gpu: &Gpu,
        layout: &Layout<'a>,
        arrival: &Arrival,
        mut partition: Partition,
        mut link: Link,
    ) -> Result<Self, BuildFailure> {
        let upload = Upload::new(gpu, layout, arrival, &mut partition, &mut link).await;
        let Upload { buffers, program, first_gram, staging } =
            upload.map_err(|error| BuildFailure { error, allocated: link.allocated })?;
        let status = StatusBlock::default();
        Ok(GpuEngine {
            gpu: gpu.clone(),
            link,
            partition,
            buffers,
            program,
            staging,
            status,
            in_slot: None,
            shared_rows: None,
            first_gram,
        })
    }

    /// Its part of the first block, for a packed copy to keep.
    pub fn device_share(&self) -> DeviceShare {
        let tiles = self.buffers.matrices.first().map_or_else(Vec::new, Tiled::held);
        DeviceShare { gpu: self.gpu.clone(), seat: self.partition.seat.clone(), tiles }
    }

    /// Writes a vector that holds one lane, to be repeated, or all of them. An empty one is zero.
    pub fn write_vector(
        link: &mut Link,
        partition: &Partition,
        vector: &Vector,
        values: &[f32],
    ) -> Result<()> {
        if values.iter().all(|&value| value == 0.0) {
            for buffer in vector {
                link.clear(buffer, None)?;
            }
            return Ok(());
        }
        for (segment, buffer) in partition.segments.iter().zip(vector) {
            let strides = partition.strides(segment);
            let mut padded = vec![0.0; partition.lanes * 4 * width(segment)];
            for (lane, values) in values.chunks(partition.columns()).cycle().take(partition.lanes).enumerate()
            {
                let slots = padded[lane * strides.lane..].iter_mut().step_by(strides.row);
                for (slot, &value) in slots.zip(&values[segment.clone()]) {
                    *slot = value;
                }
            }
            link.write(buffer, &padded)?;
        }
        Ok(())
    }

    /// Every lane of a vector, one after another.
    pub async fn read_vector(&mut self, vector: Vector) -> Result<Vec<f32>> {
        let mut lanes = vec![Vec::new(); self.partition.lanes];
        for (segment, buffer) in self.partition.segments.iter().zip(&vector) {
            let strides = self.partition.strides(segment);
            let padded = self.link.read(buffer, lanes.len() * 4 * width(segment)).await?;
            for (lane, values) in lanes.iter_mut().enumerate() {
                values.extend(padded[lane * strides.lane..].iter().step_by(strides.row).take(segment.len()));
            }
        }
        Ok(lanes.concat())
    }

    /// The y of the rows that it holds of a block.
    pub async fn multipliers(&mut self, block: usize) -> Result<Vec<f32>> {
        let tiles = &self.buffers.rows[block];
        let mut all = Vec::with_capacity(tiles.iter().map(|tile| tile.lanes * tile.rows.len()).sum());
        for tile in tiles {
            tile.append_multipliers(&mut all, &mut self.link).await?;
        }
        Ok(all)
    }

    /// Gives those rows their terms for a new centre.
    pub async fn centre_rows(&mut self, centre: &Centre) -> Result<()> {
        let GpuEngine { link, buffers, .. } = self;
        for tile in buffers.rows.iter_mut().flatten() {
            tile.clear_states(link)?;
        }
        for (tiles, terms) in buffers.rows.iter_mut().zip(&centre.terms) {
            for tile in tiles.iter_mut().filter(|tile| !tile.family) {
                tile.set_terms(bytemuck::cast_slice(terms), link).await?;
            }
        }
        if let Some(family) = &centre.family {
            self.set_family(family).await?;
        }
        Ok(())
    }

    async fn set_family(&mut self, family: &Family) -> Result<()> {
        let Family { rows, members } = family;
        let members: Vec<MemberQuad> = members.as_chunks().0.iter().map(MemberQuad::new).collect();
        self.link.write(&self.buffers.members, &members)?;
        // No rows count as held until all have arrived.
        let held = self.shared_rows.take();
        let is_held = held.is_some_and(|held| Arc::ptr_eq(&held, rows));
        if !is_held {
            let terms: Vec<TermBits> = rows.iter().map(shared_bits).collect();
            for tile in &mut self.buffers.rows[0] {
                tile.set_terms(&terms, &mut self.link).await?;
            }
        }
        self.shared_rows = Some(rows.clone());
        Ok(())
    }

    pub async fn perform(&mut self, op: &Op) -> Result<()> {
        let GpuEngine { link, buffers, .. } = self;
        match *op {
            Op::Run(ref dispatch) => link.dispatch(dispatch),
            Op::Load(id) if self.in_slot == Some(id) => Ok(()),
            Op::Load(id) => {
                self.in_slot = Some(id);
                let matrix = &buffers.matrices[id.matrix];
                matrix.load(&matrix.tiles[id.tile][id.segment], &buffers.slot, link).await
            }
            Op::LoadRows { block, tile } => buffers.rows[block][tile].load(link).await,
            Op::StoreRows { block, tile } => buffers.rows[block][tile].store(link).await,
            // These are for the team.
            Op::Share { .. } | Op::Collect { .. } => Ok(()),
        }
    }

    async fn batch(&mut self, controls: Controls, iterations: usize) -> Result<Residuals> {
        self.link.set_controls(controls)?;
        let program = self.program.clone();
        // After a stop, an iteration is left unfinished. Its point is as good a guess as any, and is never iterated from.
        let ops: Vec<&Op> = program.iteration(controls.cg_steps).collect();
        for op in ops.iter().cycle().take(iterations * ops.len()) {
            if !self.link.proceeds().await? {
                break;
            }
            self.perform(op).await?;
        }
        self.report(iterations).await
    }

    /// Ends a batch of so many iterations.
    pub async fn report(&mut self, iterations: usize) -> Result<Residuals> {
        let words = self.link.read_through(&self.staging, &self.buffers.status, STATUS_WORDS).await?;
        self.link.clear(&self.buffers.status, Some(size_of_val(&self.status.residuals)))?;
        let before = self.status;
        self.status = bytemuck::pod_read_unaligned(bytemuck::cast_slice(&words));
        let StatusBlock { residuals, iterations: counted, cg_steps, .. } = self.status;
        let done = counted.wrapping_sub(before.iterations);
        if done as usize != iterations && self.link.watch.stop().is_none() {
            return Err(fault(format!(
                "the device ran {done} of {iterations} iterations without reporting an error"
            )));
        }
        self.link.work.device_iterations += u64::from(done);
        Ok(Residuals {
            last: residuals.map(|[primal, dual, _, _]| [primal.into(), dual.into()]),
            total: residuals.map(|[_, _, primal, dual]| [primal.into(), dual.into()]),
            cg_steps: cg_steps.wrapping_sub(before.cg_steps) as usize,
            iterations: done as usize,
        })
    }
}

impl Engine for GpuEngine<'_> {
    fn gram(&mut self, block: usize) -> BoxFuture<'_, Result<Mat<f64>>> {
        async move {
            if block == 0 {
                let formed_on_arrival = self.first_gram.take();
                if let Some(gram) = formed_on_arrival {
                    return Ok(gram);
                }
            }
            let matrix = &self.buffers.matrices[block];
            self.in_slot = None;
            match &matrix.source {
                Some(source) if !gram::suits(&self.partition) => Ok(streamed_gram(source, &self.link.watch)),
                _ => {
                    gram::gram(matrix, Resident::Filled, &self.buffers.slot, &self.partition, &mut self.link)
                        .await
                }
            }
        }
        .boxed()
    }

    fn picked_gram<'f>(&'f mut self, rows: &'f [PickedRow]) -> BoxFuture<'f, Result<Option<Mat<f64>>>> {
        gram::picked_gram(&self.buffers.matrices[0], rows, &self.partition, &mut self.link).boxed()
    }

    fn set_metric(&mut self, metric: Metric) -> BoxFuture<'_, Result<()>> {
        async move {
            self.in_slot = None;
            match (metric, self.buffers.inverse) {
                (Metric::Inverse(inverse), Some(at)) => {
                    self.buffers.matrices[at].source = Some(inverse);
                    self.buffers.matrices[at].fill(&mut self.link).await?;
                    self.link.release_landing();
                    Ok(())
                }
                (Metric::Jacobi(jacobi), None) => {
                    Self::write_vector(&mut self.link, &self.partition, &self.buffers.jacobi, &jacobi)
                }
                _ => unreachable!("the metric is of the kind that the layout announced"),
            }
        }
        .boxed()
    }

    fn centre(&mut self, centre: Centre) -> BoxFuture<'_, Result<()>> {
        async move {
            let GpuEngine { link, partition, buffers, .. } = self;
            Self::write_vector(link, partition, &buffers.linear, &centre.linear)?;
            Self::write_vector(link, partition, &buffers.diagonal, &centre.diagonal)?;
            Self::write_vector(link, partition, &buffers.x, &centre.start)?;
            self.centre_rows(&centre).await
        }
        .boxed()
    }

    fn iterate(&mut self, controls: Controls, iterations: usize) -> BoxFuture<'_, Result<Residuals>> {
        self.batch(controls, iterations).boxed()
    }

    fn step(&mut self, skipped: usize) -> BoxFuture<'_, Result<Displacement>> {
        async move {
            let x = self.read_vector(self.buffers.x.clone()).await?;
            let mut y = vec![Vec::new(); self.buffers.rows.len()];
            for (block, y) in y.iter_mut().enumerate().skip(skipped) {
                *y = self.multipliers(block).await?;
            }
            Ok(Displacement { x, y })
        }
        .boxed()
    }

    fn take_work(&mut self) -> Work {
        std::mem::take(&mut self.link.work)
    }
}
