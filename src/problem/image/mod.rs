//! The [`Reconstruction`] of an image, as users state it, and its objective.

mod objective;
mod statement;

pub(crate) use objective::{Grouping, ImageMap, ImageObjective, ImageSummand};
pub use statement::{Penalty, Reconstruction};
