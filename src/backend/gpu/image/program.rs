//! A list of dispatches over vectors on the device, as it is being written.

use std::sync::Arc;

use wgpu::Buffer;

use super::super::context::fault;
use super::super::dispatch::Dispatch;
use super::super::link::Link;
use super::super::partition::GROUP;
use super::super::shader::Shader;
use crate::error::{Result, size};
use crate::operator::{Direction, Step};

/// Some consecutive numbers of a buffer.
#[derive(Clone)]
pub(super) struct Vector {
    pub buffer: Buffer,
    pub at: usize,
    pub len: usize,
}

impl Vector {
    pub fn part(&self, at: usize, len: usize) -> Vector {
        Vector { buffer: self.buffer.clone(), at: self.at + at, len }
    }
}

pub(super) enum Op {
    Dispatch(Dispatch),
    /// The product of the caller's own step with one image. Both vectors begin their buffers.
    Custom {
        step: Arc<Step>,
        direction: Direction,
        input: Vector,
        output: Vector,
    },
}

/// `how` in shaders/image_add.wgsl.
#[derive(Clone, Copy)]
pub(super) enum Addition {
    Copy,
    Add,
    Step,
    Mean,
}

pub(super) struct Program<'l> {
    pub link: &'l mut Link,
    pub ops: Vec<Op>,
    /// Buffers that later dispatches may overwrite.
    spare: Vec<Buffer>,
    /// The most bytes that all buffers may take.
    budget: usize,
}

impl<'l> Program<'l> {
    pub fn new(link: &'l mut Link, budget: usize) -> Self {
        Program { link, ops: Vec::new(), spare: Vec::new(), budget }
    }

    fn storage(&mut self, bytes: usize) -> Result<Buffer> {
        if self.link.allocated + bytes > self.budget {
            return Err(fault(format!(
                "this image needs more than {} of device memory",
                size(self.budget as u64)
            )));
        }
        self.link.storage(bytes)
    }

    pub fn table<T: bytemuck::Pod>(&mut self, values: &[T]) -> Result<Buffer> {
        let buffer = self.storage(size_of_val(values))?;
        self.link.write(&buffer, values)?;
        Ok(buffer)
    }

    /// One of zeros, which nothing else will use.
    pub fn vector(&mut self, len: usize) -> Result<Vector> {
        Ok(Vector { buffer: self.storage(4 * len)?, at: 0, len })
    }

    /// One that holds anything, until it is [released](Self::release).
    pub fn temporary(&mut self, len: usize) -> Result<Vector> {
        let fitting = (0..self.spare.len()).filter(|&k| self.spare[k].size() >= 4 * len as u64);
        match fitting.min_by_key(|&k| self.spare[k].size()) {
            Some(k) => Ok(Vector { buffer: self.spare.swap_remove(k), at: 0, len }),
            None => self.vector(len),
        }
    }

    pub fn release(&mut self, temporary: Vector) {
        self.spare.push(temporary.buffer);
    }

    pub fn launch(
        &mut self,
        kernel: &'static str,
        shape: &[(&str, usize)],
        buffers: &[&Buffer],
        threads: usize,
    ) -> Result<()> {
        let grid = self.link.partition.grid(threads.div_ceil(GROUP));
        let dispatch = self.link.bind(Shader::new(kernel, 1, 1), shape, buffers, grid)?;
        self.ops.push(Op::Dispatch(dispatch));
        Ok(())
    }

    /// The same for a kernel whose first two buffers are its input and its output.
    pub fn map(
        &mut self,
        kernel: &'static str,
        [input, output]: [&Vector; 2],
        shape: &[(&str, usize)],
        tables: &[&Buffer],
        threads: usize,
    ) -> Result<()> {
        let shape = [&[("input_at", input.at), ("output_at", output.at)], shape].concat();
        self.launch(kernel, &shape, &[&[&input.buffer, &output.buffer], tables].concat(), threads)
    }

    pub fn add(&mut self, how: Addition, input: &Vector, output: &Vector) -> Result<()> {
        self.map("image_add", [input, output], &[("len", input.len), ("how", how as usize)], &[], input.len)
    }
}
