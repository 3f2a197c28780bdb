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
use crate::backend::cpu::streamed_gram;
use crate::backend::{Centre, Controls, Engine, Layout, MAX_BLOCKS, Metric, Residuals, Step};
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
        Ok(GpuEngine { link, plan, buffers, program, staging, status: Status::default(), in_slot: None })
    }

    /// Writes a vector that holds one lane, to be repeated, or all of them.
    fn write_vector(link: &mut Link, plan: &Plan, vector: &Vector, values: &[f32]) -> Result<()> {
        let columns = plan.segments[plan.segments.len() - 1].end;
        plan.segments.iter().zip(vector).try_for_each(|(segment, buffer)| {
            let mut padded = vec![0.0; plan.lanes * 4 * width(segment)];
            for (padded, lane) in padded.chunks_mut(4 * width(segment)).zip(values.chunks(columns).cycle()) {
                padded[..segment.len()].copy_from_slice(&lane[segment.clone()]);
            }
            link.write(buffer, 0, &padded)
        })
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
            Op::LoadRows([block, tile]) => {
                let rows = &buffers.rows[block][tile];
                rows.spilled.iter().try_for_each(|(terms, states)| {
                    link.write(&rows.terms, 0, terms)?;
                    link.write(&rows.states, 0, states)
                })
            }
            Op::StoreRows([block, tile]) => {
                let rows = &mut buffers.rows[block][tile];
                if let Some((_, states)) = &mut rows.spilled {
                    *states = link.read(&rows.states, states.len())?;
                }
                Ok(())
            }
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
        let (link, buffers, lanes) = (&mut self.link, &mut self.buffers, self.plan.lanes);
        Self::write_vector(link, &self.plan, &buffers.linear, &centre.linear)?;
        Self::write_vector(link, &self.plan, &buffers.diagonal, &centre.diagonal)?;
        buffers.x.iter().try_for_each(|segment| link.clear(segment, None))?;
        for (tiles, terms) in buffers.rows.iter_mut().zip(centre.terms) {
            for tile in tiles {
                let terms = &terms[lanes * tile.rows.start..lanes * tile.rows.end];
                if let Some(spilled) = &mut tile.spilled {
                    *spilled = (terms.to_vec(), vec![0.0; 2 * terms.len()]);
                } else {
                    link.write(&tile.terms, 0, terms)?;
                    link.clear(&tile.states, None)?;
                }
            }
        }
        Ok(())
    }

    fn iterate(&mut self, controls: Controls, iterations: usize) -> BoxFuture<'_, Result<Residuals>> {
        self.batch(controls, iterations).boxed()
    }

    fn step(&mut self, skipped: usize) -> Result<Step> {
        let (link, lanes) = (&mut self.link, self.plan.lanes);
        let mut x = vec![Vec::new(); lanes];
        for (segment, buffer) in self.plan.segments.iter().zip(&self.buffers.x) {
            let padded = link.read(buffer, lanes * 4 * width(segment))?;
            x.iter_mut()
                .zip(padded.chunks(4 * width(segment)))
                .for_each(|(x, lane)| x.extend(&lane[..segment.len()]));
        }
        let mut y = vec![Vec::new(); self.buffers.rows.len()];
        for (y, tiles) in y.iter_mut().zip(&self.buffers.rows).skip(skipped) {
            for tile in tiles {
                match &tile.spilled {
                    Some((_, states)) => y.extend(states.iter().step_by(2)),
                    None => y.extend(link.read(&tile.states, 2 * lanes * tile.rows.len())?.iter().step_by(2)),
                }
            }
        }
        Ok(Step { x: x.concat(), y })
    }

    fn take_work(&mut self) -> Work {
        std::mem::take(&mut self.link.work)
    }
}
