//! Operators on images, which have no entries. Each gives its two products in f32 and in f64, a bound on their rounding, and a
//! circulant bound on its Gram matrix.
//!
//! | file | has |
//! |---|---|
//! | `kinds.rs`, `composition.rs` | the [`Operator`]s that users name, each a list of steps |
//! | `step.rs` | the steps: `spectral.rs`, `wavelet.rs`, `beam.rs`, `custom.rs`, a selection and a matrix |
//! | `differences.rs`, `poisson.rs` | the operator of total variation, and the inverse of its Gram matrix |
//! | `symbol.rs` | the bounds on Gram matrices, and the test of an adjoint |

mod beam;
mod composition;
mod custom;
mod differences;
mod direction;
mod fft;
mod kinds;
mod lines;
mod poisson;
mod scalar;
mod spectral;
mod step;
mod symbol;
#[cfg(test)]
pub(crate) mod tests;
mod wavelet;

pub use beam::Fan;
#[cfg(feature = "gpu")]
pub(crate) use beam::{Beam, FRACTION_BITS};
pub use composition::Operator;
pub use custom::LinearMap;
pub(crate) use differences::{Differences, add};
pub use direction::Direction;
pub(crate) use fft::{Fft, Spectrum};
pub use kinds::{Boundary, MOST_VALUES};
pub(crate) use lines::{ENTRY_WORK, share_lines};
pub(crate) use poisson::Poisson;
pub(crate) use scalar::{Scalar, converted};
#[cfg(feature = "gpu")]
pub(crate) use spectral::Filter;
#[cfg(feature = "gpu")]
pub(crate) use step::Selection;
pub(crate) use step::Step;
pub(crate) use symbol::{Symbol, laplacian, signs, sum_over_axes};
