//! A kernel with its arguments, ready to run any number of times.

use std::sync::{Arc, OnceLock};

use wgpu::{BindGroup, Buffer, ComputePass, ComputePipeline};

use super::context::Context;
use super::pipelines::Pipelines;
use super::shader::Shader;
use crate::error::Result;

/// Making one needs no pipeline, so a program is laid out before its kernels are compiled.
#[derive(Clone)]
pub(super) struct Dispatch {
    pub shader: Shader,
    pub grid: [u32; 2],
    /// Roughly the bytes that it moves.
    pub traffic: usize,
    arguments: Arc<Arguments>,
}

struct Arguments {
    /// With their binding numbers.
    buffers: Vec<(u32, Buffer)>,
    bound: OnceLock<(ComputePipeline, BindGroup)>,
}

/// A dispatch whose kernel is compiled.
pub(super) struct CompiledDispatch {
    pipeline: ComputePipeline,
    bindings: BindGroup,
    grid: [u32; 2],
}

impl Dispatch {
    pub fn new(shader: Shader, buffers: Vec<(u32, Buffer)>, grid: [usize; 2], traffic: usize) -> Self {
        let arguments = Arc::new(Arguments { buffers, bound: OnceLock::new() });
        Dispatch { shader, grid: grid.map(|side| side as u32), traffic, arguments }
    }

    /// The first call waits for the kernel to be compiled, and makes the bind group.
    pub fn bound(&self, context: &Context, pipelines: &Pipelines) -> Result<CompiledDispatch> {
        let (pipeline, bindings) = match self.arguments.bound.get() {
            Some(bound) => bound,
            None => {
                let made = self.bind(context, pipelines)?;
                self.arguments.bound.get_or_init(|| made)
            }
        };
        Ok(CompiledDispatch { pipeline: pipeline.clone(), bindings: bindings.clone(), grid: self.grid })
    }

    fn bind(&self, context: &Context, pipelines: &Pipelines) -> Result<(ComputePipeline, BindGroup)> {
        let pipeline = pipelines.get(context, self.shader)?;
        let mut entries = Vec::new();
        for (binding, buffer) in &self.arguments.buffers {
            entries.push(wgpu::BindGroupEntry { binding: *binding, resource: buffer.as_entire_binding() });
        }
        let bindings = context.guarded(|| {
            let layout = &pipeline.get_bind_group_layout(0);
            context.device.create_bind_group(&wgpu::BindGroupDescriptor {
                label: None,
                layout,
                entries: &entries,
            })
        })?;
        Ok((pipeline, bindings))
    }
}

impl CompiledDispatch {
    pub fn record(&self, pass: &mut ComputePass) {
        pass.set_pipeline(&self.pipeline);
        pass.set_bind_group(0, &self.bindings, &[]);
        pass.dispatch_workgroups(self.grid[0], self.grid[1], 1);
    }
}
