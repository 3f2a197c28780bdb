//! Proofs for [`Rows`](crate::rows::Rows), which are known only by the sums that passes return.
//!
//! Two of them state a small problem that is nowhere above the real one. Whoever solves it hands back its proof, and that
//! bounds the real objective from below.
//!
//! | proof | for | the small problem |
//! |---|---|---|
//! | `minorant.rs` | a smooth loss | its tangent, plus a share of its Gram matrix's quadratic |
//! | `averaged.rs` | a robust loss | the means of groups of its rows |
//! | `bracket.rs` | a joint scale | none: it compares the proofs at three scales |

mod averaged;
mod bracket;
mod factor;
mod minorant;
mod subproblem;
#[cfg(test)]
mod tests;

pub(crate) use averaged::{AveragedRows, band_loss};
pub(crate) use bracket::AtScale;
pub(crate) use minorant::{Obstacle, QuadraticModel};
pub(crate) use subproblem::Solved;
