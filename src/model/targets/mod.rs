//! Many targets on one design, a block at a time.
//!
//! | file | has |
//! |---|---|
//! | `route.rs` | which way they go |
//! | `course.rs` | what is asked of one target, and how it is told of each fit |
//! | `host.rs`, `device.rs` | the descent for a block of them, on the host's threads and on a GPU |
//! | `together.rs` | the one and then the other |
//! | `separate.rs` | a fit of its own for any that the descent does not take or does not certify |
//! | `fits.rs` | the arrays that are returned |
//! | `validation.rs` | a lambda for each, by cross-validation |

mod course;
#[cfg(feature = "gpu")]
mod device;
mod fits;
mod host;
mod route;
mod separate;
mod together;
mod validation;

pub use fits::Fits;
pub use validation::CrossValidations;

use fits::Sheet;
use route::Call;
use together::Together;

use super::solver::Solver;
use crate::error::Result;
use crate::host::ranges;
use crate::problem::Problem;
use crate::problem::targets::Targets;
use crate::settings::Settings;

/// Targets that are under way at once.
const BLOCK: usize = 1 << 16;

impl Solver {
    /// Fits the problem to each of many targets, whose responses take the place of its own.
    ///
    /// Each has its own gap and status. After a time limit or a cancellation, those that were not reached have that status,
    /// coefficients of 0 and an objective of NaN. There are no standard errors.
    pub fn solve_targets(&self, problem: &Problem, targets: &Targets, settings: &Settings) -> Result<Fits> {
        let mut call = Call::new(self, problem, targets, settings, 1)?;
        let mut sheet = Sheet::new(problem, targets)?;
        let design = call.design_for(&call.problem.clone())?;
        let mut together = Together::new(design.as_ref(), &call);
        for block in ranges(targets.count(), BLOCK) {
            let mut slots = sheet.slots(block, |target| targets.strength(problem, target));
            together.follow(&mut slots, &mut call)?;
            separate::finish(&mut slots, &mut call)?;
        }
        Ok(sheet.into_fits(call))
    }
}
