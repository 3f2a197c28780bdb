//! Reports in HTML.

mod calibration;
mod coefficients;
pub mod fit;
pub mod image;
pub mod page;
pub mod plot;
