//! Reports in HTML.

mod coefficients;
pub mod fit;
mod image;
pub mod page;
pub mod plot;
