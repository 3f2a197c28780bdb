//! The [iteration for an image](crate::backend::image) on a device. Its vectors stay there, and are read back after each cycle.
//!
//! `program.rs` lists the dispatches of one iteration, with `steps.rs` for an operator's products and `fft.rs` for the transforms.

mod engine;
mod fft;
mod program;
mod steps;
#[cfg(test)]
mod tests;

pub(crate) use engine::GpuImageEngine;
