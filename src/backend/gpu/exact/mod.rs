//! A matrix that stays on a device in the caller's own bits, and the kernels that read it in integers.
//!
//! No float operation of the device enters a sum that a certificate rests on. Products with A are in fixed point and
//! add up exactly (shaders/shared/digits.wgsl). All else is in a float of 64 significant bits (shaders/shared/wide.wgsl).
//!
//! | step | leaves on the device | returns |
//! |---|---|---|
//! | [`multiply`](Kernels::multiply) | Ax | a bound on its error |
//! | [`respond`](Kernels::respond) | the slopes y, and weights for a Gram matrix | the loss's sums, Aᵀy and a histogram |
//! | [`gram`](Kernels::gram) | | the Gram matrix under those weights |
//! | [`sort_rows`](Kernels::sort_rows) | each row's group in a band | the rows that are near the kink |
//!
//! [`Frames`] iterates on the same matrix in plain f32, and makes no claim.

mod constants;
mod copies;
mod frames;
mod gather;
mod gram;
mod kernels;
mod matrix;
mod moments;
mod rates;
mod sparse;
mod totals;
mod upload;
pub(super) mod wide;

pub(crate) use constants::{Lending, Response, RowFunction};
pub(crate) use frames::{FrameMetric, Frames};
pub(crate) use gram::GramOrder;
pub(crate) use kernels::{Kernels, Sorting};
pub(crate) use matrix::{DeviceMatrix, Format, Witness};
pub(super) use rates::add_kernel_rates;
pub(crate) use totals::Totals;
pub(crate) use upload::{Allocation, adopt};

/// A product in fixed point is off by at most this share of the product of the powers of 2 above its operands. It has
/// room for the rounding of their sum, and of whatever is added to that.
pub(crate) const PRODUCT_ERROR: f64 = 5.2 * f64::EPSILON;
