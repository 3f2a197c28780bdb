//! Rows that stay in other processes, or on other machines.
//!
//! [`Solver::sharded`](crate::Solver::sharded) takes a function that puts a question to every [`Shard`], and returns
//! their answers [merged](merge).
//! Questions and answers are bytes, which only the same release can read. Carrying them is the caller's job, and the
//! Python package gives it to Dask. A shard keeps nothing between questions, so one that is lost is simply asked again.
//!
//! ```
//! use splitfit::shards::{self, Shard};
//! use splitfit::{Matrix, Problem, Settings, Solver};
//!
//! let a: Vec<f64> = (0..4000).map(|i| f64::from(i % 7)).collect();
//! let b: Vec<f64> = (0..4000).map(|i| f64::from(2 * (i % 7) + i % 3)).collect();
//! let (solver, settings) = (Solver::cpu(), Settings::default());
//! let ask = |question: &[u8]| {
//!     let answer = |first: usize| {
//!         let shard = Shard::new(Matrix::row_major(2000, 1, &a[first..][..2000])?, &b[first..][..2000], first);
//!         shard.answer(question, &solver, &settings)
//!     };
//!     shards::merge(&[answer(0)?, answer(2000)?])
//! };
//! // This states the model. Its own row is not used.
//! let model = Problem::huber(Matrix::row_major(1, 1, &[0.0])?, &[0.0], 0.5)?.with_intercept(true)?;
//! let fit = solver.sharded(&model, 4000, ask, &settings)?.solve()?;
//! assert!((fit.coefficients[0] - 2.0).abs() < 1e-2 && fit.work.round_trips < 30);
//! # Ok::<(), splitfit::Error>(())
//! ```

mod shard;
mod sharded;
mod wire;

pub use shard::Shard;
pub use sharded::Sharded;
#[cfg(test)]
pub(super) use wire::RemoteRows;
pub use wire::merge;
