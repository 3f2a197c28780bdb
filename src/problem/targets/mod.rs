//! Many targets on one design: what the caller states, what all of them share, and each one's own rows.

mod loaded;
mod shared;
mod statement;

pub(crate) use loaded::{LoadedTargets, Tally, Target};
pub(crate) use shared::{Entry, SharedDesign};
pub(crate) use statement::Strength;
pub use statement::Targets;
