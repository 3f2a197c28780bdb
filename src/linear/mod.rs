//! Weighted normal equations in f64, which the polish and the repair of a dual point both come down to:
//!
//! (Σ Kᵀ·diag(w)·K + Q + diag(ridge))·x = rhs
//!
//! Six methods stand behind [`LinearSolver`](system::LinearSolver), and [`Normal`] chooses among them by cost.

mod banded;
mod cg;
pub(crate) mod dense;
pub(crate) mod extended;
mod normal;
pub(crate) mod rank;
mod sparse;
mod system;
pub(crate) mod updated;
mod wide;

pub(crate) use banded::is_banded;
pub(crate) use normal::{Needs, Normal, NormalMethod};
pub(crate) use system::{Accuracy, Part, System};
