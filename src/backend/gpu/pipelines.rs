//! Compiling kernels: each once for a device, and side by side with one another and with the upload.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;

use wgpu::ComputePipeline;

use super::context::Context;
use super::shader::Shader;
use crate::error::Result;

/// Locked for as long as its shader is being compiled.
type Slot = Arc<Mutex<Option<ComputePipeline>>>;

#[derive(Default)]
pub(super) struct Pipelines(Mutex<HashMap<Shader, Slot>>);

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Pipelines {
    /// Compiles a shader the first time that it is asked for, or waits for the thread that is doing so.
    pub fn get(&self, context: &Context, shader: Shader) -> Result<ComputePipeline> {
        let slot = lock(&self.0).entry(shader).or_default().clone();
        let mut slot = lock(&slot);
        if let Some(pipeline) = &*slot {
            return Ok(pipeline.clone());
        }
        let pipeline = compile(context, shader)?;
        *slot = Some(pipeline.clone());
        Ok(pipeline)
    }

    /// Starts on those that are new, with a thread for each. Any that fails is tried again, and reported, at its first use.
    pub fn compile_ahead(
        self: &Arc<Self>,
        context: &Arc<Context>,
        shaders: impl IntoIterator<Item = Shader>,
    ) -> Compiling {
        let new: HashSet<Shader> = shaders.into_iter().filter(|&shader| !self.has(shader)).collect();
        let mut threads = Vec::new();
        for shader in new {
            let pipelines = self.clone();
            let context = context.clone();
            if let Ok(thread) = std::thread::Builder::new().spawn(move || _ = pipelines.get(&context, shader))
            {
                threads.push(thread);
            }
        }
        Compiling(threads)
    }

    /// Whether anyone has asked for this one yet.
    fn has(&self, shader: Shader) -> bool {
        lock(&self.0).contains_key(&shader)
    }

    #[cfg(test)]
    pub fn len(&self) -> usize {
        lock(&self.0).len()
    }
}

/// Threads that are compiling. Dropping this waits for them, since a driver must not be at work when the program exits.
pub(super) struct Compiling(Vec<JoinHandle<()>>);

impl Drop for Compiling {
    fn drop(&mut self) {
        for thread in self.0.drain(..) {
            thread.join().ok();
        }
    }
}

fn compile(context: &Context, shader: Shader) -> Result<ComputePipeline> {
    let label = Some(shader.name);
    let source = wgpu::ShaderSource::Wgsl(shader.source().into());
    let checks = wgpu::ShaderRuntimeChecks {
        force_loop_bounding: shader.has_loops_bounded(),
        ..wgpu::ShaderRuntimeChecks::checked()
    };
    let descriptor = wgpu::ShaderModuleDescriptor { label, source };
    context.guarded(|| {
        // SAFETY: the only check that is ever left out is that loops end, and only for a kernel whose loops all count.
        let module = unsafe { context.device.create_shader_module_trusted(descriptor, checks) };
        context.device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
            label,
            layout: None,
            module: &module,
            entry_point: None,
            // Every kernel writes its workgroup memory before it reads it.
            compilation_options: wgpu::PipelineCompilationOptions {
                constants: &[],
                zero_initialize_workgroup_memory: false,
            },
            cache: None,
        })
    })
}
