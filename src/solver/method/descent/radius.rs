//! Basis pursuit with noise, as the lasso whose residual is as long as allowed.

use super::subset::Subset;
use super::{CONTINUATION, ROUNDS};
use crate::watch::{Stoppable, Watch};

/// The most that a residual's square aims below its bound, as a share of it.
const INSIDE: f64 = 1e-6;
/// One step multiplies the factor by at most this, since the secant holds only while the support stays.
const LARGEST_RISE: f64 = 3.0;
/// It gives up at so many solves that fall short of the goal.
const MOST_FAILURES: usize = 4;

/// From a `guess`, finds the factor on the penalty, at least `floor`, at which the residual has the length `radius`.
///
/// While the support stays, the residual's square is linear in the factor's, so the secant method ends exactly.
pub(super) fn meet_radius(
    subset: &mut Subset,
    radius: f64,
    guess: f64,
    floor: f64,
    goal: f64,
    watch: &Watch,
) -> Stoppable<Option<f64>> {
    // The aim is just inside the ball, so that whatever comes near enough is feasible.
    let wanted = radius * radius / (1.0 + goal.min(INSIDE));
    let mut factor = guess;
    let mut failures = 0;
    let mut last: Option<(f64, f64)> = None;
    for _ in 0..ROUNDS {
        factor = factor.max(floor);
        let solved = subset.solve(factor, goal, watch)?;
        // Sweeps that are held up only by rounding have still moved to about the solution.
        failures += usize::from(!solved);
        if failures == MOST_FAILURES {
            break;
        }
        let square = subset.residual_square();
        let is_met = (square / wanted - 1.0).abs() <= goal;
        let is_out_of_reach = factor == floor && square > wanted;
        if is_met || is_out_of_reach {
            return Ok(Some(factor));
        }

        // The secant through the last point, or else through the origin.
        let mut slope = square / (factor * factor);
        if let Some((last_factor, last_square)) = last {
            let secant = (square - last_square) / (factor * factor - last_factor * last_factor);
            if secant.is_normal() && secant > 0.0 {
                slope = secant;
            }
        }
        last = Some((factor, square));
        let next = (factor * factor + (wanted - square) / slope).max(0.0).sqrt();
        factor = next.clamp(CONTINUATION * factor, LARGEST_RISE * factor);
    }
    Ok(None)
}
