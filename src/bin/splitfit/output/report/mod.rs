//! Reports in HTML.

pub mod fit;
pub mod page;
pub mod plot;
mod quantiles;
