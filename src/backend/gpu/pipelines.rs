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
    /// Whether anyone has asked for this one yet.
    pub fn has(&self, shader: Shader) -> bool {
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

impl Context {
    /// Compiles a shader the first time that it is asked for, or waits for the thread that is doing so.
    pub fn pipeline(&self, shader: Shader) -> Result<ComputePipeline> {
        let slot = lock(&self.pipelines.0).entry(shader).or_default().clone();
        let mut slot = lock(&slot);
        match &*slot {
            Some(pipeline) => Ok(pipeline.clone()),
            None => Ok(slot.insert(self.compile(shader)?).clone()),
        }
    }

    /// Starts on those that are new, with a thread for each. Any that fails is tried again, and reported, at its first use.
    pub fn compile_ahead(self: &Arc<Self>, shaders: impl Iterator<Item = Shader>) -> Compiling {
        let new: HashSet<Shader> = shaders.filter(|&shader| !self.pipelines.has(shader)).collect();
        let start = |shader| {
            let context = self.clone();
            std::thread::Builder::new().spawn(move || _ = context.pipeline(shader)).ok()
        };
        Compiling(new.into_iter().filter_map(start).collect())
    }

    fn compile(&self, shader: Shader) -> Result<ComputePipeline> {
        let label = Some(shader.name);
        let source = wgpu::ShaderSource::Wgsl(shader.source().into());
        self.guarded(|| {
            self.device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
                label,
                layout: None,
                module: &self.device.create_shader_module(wgpu::ShaderModuleDescriptor { label, source }),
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
}
