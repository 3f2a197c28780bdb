//! A prepared problem in the caller's own buffers, for a fit in every frame.

use pollster::block_on;
use wgpu::{Buffer, CommandEncoder};

use super::prepared::Prepared;
use super::resident::frame_delta;
use crate::error::Result;

/// These need a problem whose A is a [`Dataset`](crate::Dataset) in f32, on one device. The first call among them forms its
/// Gram matrix, and so waits for the device; later ones do not.
impl Prepared<'_> {
    /// Takes the response from the caller's buffer, which has an f32 for each row and the usage `STORAGE`.
    ///
    /// It is read whenever iterations run, so the caller can write the next frame's into it. [`solve`](Self::solve) reads it
    /// back, and refuses a NaN. [`encode`](Self::encode) cannot, and leaves out any row whose response is not finite.
    pub fn set_response_buffer(&mut self, buffer: &Buffer) -> Result<()> {
        block_on(self.frames())?.set_response_buffer(buffer)?;
        self.has_response_buffer = true;
        Ok(())
    }

    /// Records so many iterations in f32, from the present coefficients. Nothing is read back, and nothing is certified.
    ///
    /// The loss must be squared, or Huber's with a fixed δ, and any penalty a ridge. An iteration moves the fitted values by
    /// at most about δ, so [`solve`](Self::solve) first if the coefficients are far from the answer.
    pub fn encode(&mut self, encoder: &mut CommandEncoder, iterations: usize) -> Result<()> {
        let delta = frame_delta(&self.problem)?;
        block_on(self.frames())?.encode(encoder, iterations, delta)
    }

    /// The coefficients of the last solve or iteration, in f32 and in the data's units, and then the intercept or 0.
    ///
    /// It has the usages `STORAGE`, `COPY_SRC` and `COPY_DST`, and stays the same buffer.
    pub fn coefficients_buffer(&mut self) -> Result<&Buffer> {
        Ok(&block_on(self.frames())?.coefficients)
    }

    /// The same for each row's residual b − Ax − c.
    pub fn residuals_buffer(&mut self) -> Result<&Buffer> {
        Ok(&block_on(self.frames())?.residuals)
    }
}
