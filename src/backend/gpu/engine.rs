//! Runs a bound [`Program`], and moves vectors across only when the solver asks.

use std::sync::Arc;

use faer::Mat;
use futures::FutureExt;
use futures::future::BoxFuture;
use wgpu::Buffer;

use super::buffers::{Buffers, STATUS_WORDS, Vector};
use super::context::fault;
use super::gram;
use super::link::Link;
use super::plan::{Plan, width};
use super::program::{Op, Program};
use super::rows::{Members, TermBits, shared_bits};
use crate::backend::cpu::streamed_gram;
use crate::backend::{
    Centre, Controls, Engine, Family, Layout, MAX_BLOCKS, Metric, Residuals, SharedRow, Step,
};
use crate::error::Result;
use crate::work::Work;

/// `Status` in shaders/shared/status.wgsl.
#[derive(Clone, Copy, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(super) struct Status {
    pub residuals: [[f32; 4]; MAX_BLOCKS],
    pub iterations: u32,
    pub cg_steps: u32,
    padding: [u32; 2],
}

pub(super) struct GpuEngine<'a> {
    pub link: Link,
    pub plan: Plan,
    pub buffers: Buffers<'a>,
    pub program: Arc<Program>,
    staging: Buffer,
    /// The last status read, whose counters the next must continue.
    status: Status,
    in_slot: Option<[usize; 3]>,
    /// The family's rows that the tiles hold. Keeping them keeps their address from being used again.
    shared_rows: Option<Arc<Vec<SharedRow>>>,
}

impl<'a> GpuEngine<'a> {
    /// On failure, also returns how many bytes had been allocated.
    pub fn new(layout: &Layout<'a>, mut plan: Plan, mut link: Link) -> Result<Self, (crate::Error, usize)> {
        let built = Buffers::new(layout, &mut plan, &mut link).and_then(|buffers| {
            let program = Arc::new(Program::new(&buffers, &plan, &mut link)?);
            link.drain()?;
            Ok((buffers, program, link.staging(4 * STATUS_WORDS)?))
        });
        let (buffers, program, staging) = built.map_err(|error| (error, link.allocated))?;
        Ok(GpuEngine {
            link,
            plan,
            buffers,
            program,
            staging,
            status: Status::default(),
            in_slot: None,
            shared_rows: None,
        })
    }

    /// Writes a vector that holds one lane, to be repeated, or all of them. An empty one is zero.
    fn write_vector(link: &mut Link, plan: &Plan, vector: &Vector, values: &[f32]) -> Result<()> {
        if values.iter().all(|&value| value == 0.0) {
            return vector.iter().try_for_each(|buffer| link.clear(buffer, None));
        }
        let columns = plan.segments[plan.segments.len() - 1].end;
        plan.segments.iter().zip(vector).try_for_each(|(segment, buffer)| {
            let (mut padded, strides) = (vec![0.0; plan.lanes * 4 * width(segment)], plan.strides(segment));
            for (lane, values) in values.chunks(columns).cycle().take(plan.lanes).enumerate() {
                let slots = padded[lane * strides.1..].iter_mut().step_by(strides.0);
                slots.zip(&values[segment.clone()]).for_each(|(slot, &value)| *slot = value);
            }
            link.write(buffer, 0, &padded)
        })
    }

    fn set_family(&mut self, Family { rows, members }: Family) -> Result<()> {
        let members: Vec<Members> = members.as_chunks().0.iter().map(Members::new).collect();
        self.link.write(&self.buffers.members, 0, &members)?;
        if !self.shared_rows.take().is_some_and(|held| Arc::ptr_eq(&held, &rows)) {
            let terms: Vec<TermBits> = rows.iter().map(shared_bits).collect();
            self.buffers.rows[0].iter_mut().try_for_each(|tile| tile.set_terms(&terms, &mut self.link))?;
        }
        self.shared_rows = Some(rows);
        Ok(())
    }

    pub fn perform(&mut self, op: &Op) -> Result<()> {
        let (link, buffers) = (&mut self.link, &mut self.buffers);
        match *op {
            Op::Run(ref dispatch) => link.dispatch(dispatch),
            Op::Load(at) if self.in_slot.replace(at) == Some(at) => Ok(()),
            Op::Load([matrix, tile, segment]) => {
                let matrix = &buffers.matrices[matrix];
                matrix.load(&matrix.tiles[tile][segment], &buffers.slot, link)
            }
            Op::LoadRows([block, tile]) => buffers.rows[block][tile].load(link),
            Op::StoreRows([block, tile]) => buffers.rows[block][tile].store(link),
        }
    }

    async fn batch(&mut self, controls: Controls, iterations: usize) -> Result<Residuals> {
        let ([data, second, third], program) = (controls.rho, self.program.clone());
        self.link.set_controls([
            data,
            second,
            third,
            controls.relaxation,
            controls.gain,
            controls.cg_tolerance,
            controls.gradient_step.into(),
            0.0,
        ])?;
        // After a stop, an iteration is left unfinished. Its point is as good a guess as any, and is never iterated from.
        let ops: Vec<&Op> = program.iteration(controls.cg_steps).collect();
        for op in ops.iter().cycle().take(iterations * ops.len()) {
            if !self.link.proceeds()? {
                break;
            }
            self.perform(op)?;
        }
        let words = self.link.read_async(&self.buffers.status, &self.staging).await?;
        self.link.clear(&self.buffers.status, Some(size_of_val(&self.status.residuals)))?;
        let before =
            std::mem::replace(&mut self.status, bytemuck::pod_read_unaligned(bytemuck::cast_slice(&words)));
        let Status { residuals, iterations: counted, cg_steps, .. } = self.status;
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
    fn gram(&mut self, block: usize) -> Result<Mat<f64>> {
        let matrix = &self.buffers.matrices[block];
        self.in_slot = None;
        match &matrix.source {
            Some(source) if !gram::suits(&self.plan) => Ok(streamed_gram(source, &self.link.watch)),
            _ => gram::gram(matrix, &self.buffers.slot, &self.plan, &mut self.link),
        }
    }

    fn set_metric(&mut self, metric: Metric) -> Result<()> {
        self.in_slot = None;
        match (metric, self.buffers.inverse) {
            (Metric::Inverse(inverse), Some(at)) => {
                self.buffers.matrices[at].replace(inverse, &mut self.link)
            }
            (Metric::Jacobi(jacobi), None) => {
                Self::write_vector(&mut self.link, &self.plan, &self.buffers.jacobi, &jacobi)
            }
            _ => unreachable!("the metric is of the kind that the layout announced"),
        }
    }

    fn centre(&mut self, centre: Centre) -> Result<()> {
        let (link, buffers) = (&mut self.link, &mut self.buffers);
        Self::write_vector(link, &self.plan, &buffers.linear, &centre.linear)?;
        Self::write_vector(link, &self.plan, &buffers.diagonal, &centre.diagonal)?;
        Self::write_vector(link, &self.plan, &buffers.x, &centre.start)?;
        buffers.rows.iter_mut().flatten().try_for_each(|tile| tile.clear_states(link))?;
        for (tiles, terms) in buffers.rows.iter_mut().zip(&centre.terms) {
            for tile in tiles.iter_mut().filter(|tile| !tile.family) {
                tile.set_terms(bytemuck::cast_slice(terms), link)?;
            }
        }
        centre.family.map_or(Ok(()), |family| self.set_family(family))
    }

    fn iterate(&mut self, controls: Controls, iterations: usize) -> BoxFuture<'_, Result<Residuals>> {
        self.batch(controls, iterations).boxed()
    }

    fn step(&mut self, skipped: usize) -> Result<Step> {
        let (link, lanes) = (&mut self.link, self.plan.lanes);
        let mut x = vec![Vec::new(); lanes];
        for (segment, buffer) in self.plan.segments.iter().zip(&self.buffers.x) {
            let padded = link.read(buffer, lanes * 4 * width(segment))?;
            let strides = self.plan.strides(segment);
            for (lane, x) in x.iter_mut().enumerate() {
                x.extend(padded[lane * strides.1..].iter().step_by(strides.0).take(segment.len()));
            }
        }
        let mut y = vec![Vec::new(); self.buffers.rows.len()];
        for (y, tiles) in y.iter_mut().zip(&self.buffers.rows).skip(skipped) {
            tiles.iter().try_for_each(|tile| tile.multipliers(y, link))?;
        }
        Ok(Step { x: x.concat(), y })
    }

    fn take_work(&mut self) -> Work {
        std::mem::take(&mut self.link.work)
    }
}
