//! Proofs for [`Rows`](crate::rows::Rows), which are known only by the sums that passes return.
//!
//! Most of them state a small problem. Whoever solves it hands back its proof, and that bounds the real objective from
//! below.
//!
//! | proof | for | the small problem |
//! |---|---|---|
//! | `minorant.rs` | a smooth loss | its tangent, plus a share of its Gram matrix's quadratic |
//! | `averaged.rs` | a robust loss | the means of groups of its rows |
//! | `stand_in.rs` | a path under the squared loss | the rows of its Gram matrix's factor, which is not quite exact |
//! | `screening.rs` | a wide lasso | all its rows, in some of its columns |
//! | `bracket.rs` | a joint scale | none: it compares the proofs at three scales |

mod averaged;
mod bracket;
mod factor;
mod minorant;
#[cfg(feature = "gpu")]
mod screening;
#[cfg(feature = "gpu")]
mod stand_in;
mod subproblem;
#[cfg(test)]
mod tests;

pub(crate) use averaged::{AveragedRows, band_loss};
pub(crate) use bracket::AtScale;
pub(crate) use minorant::{Obstacle, QuadraticModel};
#[cfg(feature = "gpu")]
pub(crate) use screening::Screen;
#[cfg(feature = "gpu")]
pub(crate) use stand_in::StandIn;
pub(crate) use subproblem::Solved;
