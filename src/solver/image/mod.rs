//! Solves for an image: cycles of [ADMM](crate::backend::image) on a backend, and a certificate on the host.
//!
//! | file | has |
//! |---|---|
//! | `cycles.rs` | the loop |
//! | `centre.rs` | the point in f64 from which the backend steps, and its units |
//! | `sample.rs`, `rho.rs` | what some rows show after a cycle; and the ρ of each stage of the next |
//! | `repair.rs`, `balance.rs` | the change in y that makes Σ Kᵀy vanish |

mod balance;
mod centre;
mod cycles;
mod repair;
mod rho;
mod sample;

pub(crate) use cycles::{ImageSolve, SINGLE_REACH};
