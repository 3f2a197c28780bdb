//! The caller's own operator.

use super::direction::Direction;
use super::scalar::{Scalar, converted};
use crate::error::{Error, Result};

/// An operator of your own, for [`Operator::custom`](super::Operator::custom).
///
/// Each call is for one image, row by row. A complex one has all of its real parts, and then all of its imaginary parts.
pub trait LinearMap: Send + Sync {
    /// For messages.
    fn name(&self) -> &str;

    /// Overwrites the output with a product. The iterations use this.
    fn apply(&self, direction: Direction, input: &[f32], output: &mut [f32]) -> Result<()>;

    /// The same in f64, which the certificate needs. Without it, a fit is never [`Optimal`](crate::Status::Optimal).
    fn apply_f64(&self, _direction: Direction, _input: &[f64], _output: &mut [f64]) -> Option<Result<()>> {
        None
    }

    /// Records the product in f32 on the solver's device, and says whether it has. Both buffers have the usages `STORAGE`, `COPY_SRC`
    /// and `COPY_DST`, and may be longer than their vectors.
    ///
    /// Without this, a GPU sends each vector to [`apply`](Self::apply) and waits for the answer.
    #[cfg(feature = "gpu")]
    fn record(
        &self,
        _direction: Direction,
        _encoder: &mut wgpu::CommandEncoder,
        _input: &wgpu::Buffer,
        _output: &wgpu::Buffer,
    ) -> bool {
        false
    }
}

pub(crate) struct Custom {
    pub map: Box<dyn LinearMap>,
    /// Of one plane of the input, and of the output.
    pub lengths: [usize; 2],
    pub is_complex: bool,
}

impl Custom {
    pub fn apply<T: Scalar>(&self, direction: Direction, input: &[T], output: &mut [T]) -> Result<()> {
        let mut outcome = None;
        if size_of::<T>() == size_of::<f64>() {
            outcome =
                self.map.apply_f64(direction, bytemuck::cast_slice(input), bytemuck::cast_slice_mut(output));
        }
        if outcome.transpose()?.is_none() {
            let mut in_f32 = vec![0.0; output.len()];
            self.map.apply(direction, &converted(input), &mut in_f32)?;
            output.copy_from_slice(&converted(&in_f32));
        }
        if input.iter().all(|value| value.is_finite()) && !output.iter().all(|value| value.is_finite()) {
            return Err(Error::Unsupported(format!(
                "a product of the operator {} is not finite",
                self.map.name()
            )));
        }
        Ok(())
    }
}
