//! The method of multipliers with semismooth Newton steps (as in arXiv 1607.05428).
//!
//! From a good active set it finishes in a few steps, with every kink met exactly. Each step lowers the
//! augmented Lagrangian by an exact line search, so unlike an active-set method it cannot cycle.

use super::envelope::Envelope;
use super::reduced::{Position, Reduced};
use crate::matrix::vector::{dot, norm, scaled, zip};
use crate::solver::run::Run;

/// The curvature given to flat pieces, relative to ρ, so that there is a step even with too few active rows.
const DAMPING: f64 = 1e-8;
const CAREFUL_DAMPING: f64 = 1e-15;
/// Conjugate gradients need more of it, and cannot take kinks as stiff as a factor can.
const ITERATIVE_DAMPING: f64 = 1e-6;
const STIFFEST: f64 = 1e13;
const STIFFEST_ITERATIVE: f64 = 1e7;
/// The multipliers are updated once the gradient is below this share of their change.
const INNER_ACCURACY: f64 = 0.05;
/// Kinks are stiffened unless an update brings the rows this much closer to them.
const GOOD_CONTRACTION: f64 = 0.02;
/// The error, relative to the multipliers, at which a direct solver has nothing left to gain.
const EXACT: f64 = 1e-14;
/// Below this error, steps that do not help are put down to rounding.
const NEARLY_EXACT: f64 = 1e-10;

#[derive(Clone, Copy)]
pub(super) struct Effort {
    pub steps: usize,
    /// The first curvature of a kink, relative to ρ. Higher trusts the active set more.
    pub stiffness: f64,
    pub careful: bool,
}

/// Improves a position, and says whether it is now exact.
pub(super) fn newton(problem: &mut Reduced, at: &mut Position, effort: Effort, run: &mut Run) -> bool {
    let direct = problem.normal.is_direct();
    let (damping, stiffest, accuracy) = match (direct, effort.careful) {
        (true, careful) => (if careful { CAREFUL_DAMPING } else { DAMPING }, STIFFEST, EXACT),
        (false, _) => (ITERATIVE_DAMPING, STIFFEST_ITERATIVE, (1e-4 * run.settings.tolerance).max(EXACT)),
    };
    let blocks = problem.blocks.clone();
    let (mut stiffness, mut frozen, mut inner_steps) = (effort.stiffness, true, 0);
    let (mut last_distance, mut least_error, mut idle) = (f64::INFINITY, f64::INFINITY, 0);
    let mut inner_goal = 1e-3f64;
    let mut known: Option<(Vec<Vec<f64>>, Vec<f64>)> = None;
    for _ in 0..effort.steps {
        if !run.polish_step() {
            break;
        }
        let y = at.y.clone();
        let envelopes: Vec<Envelope> = blocks
            .iter()
            .zip(&y)
            .map(|(block, y)| Envelope::new(block, y, stiffness * problem.rho))
            .collect();
        let evaluate = |problem: &Reduced, at: &Position, frozen: bool| {
            let slopes: Vec<Vec<f64>> =
                envelopes.iter().zip(&at.t).map(|(envelope, t)| envelope.slopes(t, frozen)).collect();
            let gradient = problem.gradient(&at.step, &slopes);
            (slopes, gradient)
        };
        let (slopes, gradient) = known.take().unwrap_or_else(|| evaluate(problem, at, frozen));

        let hessians = (0..blocks.len())
            .map(|k| envelopes[k].curvature(&at.t[k], &slopes[k], frozen, damping * problem.rho));
        let (weights, extras): (Vec<_>, Vec<_>) = hessians.unzip();
        problem.normal.factor(weights, extras.into_iter().chain([problem.null.clone()]).flatten().collect());
        let direction =
            problem.normal.solve(scaled(-1.0, &gradient), if inner_steps < 2 { 1e-3 } else { 1e-2 });
        let s = problem.products(&direction);
        let (descent, curvature) =
            (dot(&gradient, &direction), dot(&direction, &problem.normal.smooth(&direction)));
        let derivative = |alpha: f64| {
            let rows =
                (0..blocks.len()).map(|k| envelopes[k].change_along(&at.t[k], &s[k], alpha, &slopes[k]));
            descent + alpha * curvature + rows.sum::<f64>()
        };
        let Some(alpha) = line_search(derivative) else { return least_error <= NEARLY_EXACT };
        at.advance(alpha, &direction, &s);
        (frozen, inner_steps) = (false, inner_steps + 1);

        let (slopes, gradient) = evaluate(problem, at, false);
        let (mut change, mut distance, mut multipliers) = (0.0, 0.0, problem.rho * problem.size);
        for (k, block) in blocks.iter().enumerate() {
            let moved = zip(&slopes[k], &y[k], |new, old| new - old);
            change += block.dual_square(&zip(&moved, &envelopes[k].softness, |moved, softness| {
                if softness > 0.0 { moved } else { 0.0 }
            }));
            distance += (0..moved.len())
                .map(|i| (problem.rho * moved[i] * envelopes[k].softness[i] * block.scale[i]).powi(2))
                .sum::<f64>();
            multipliers += block.dual_square(&slopes[k]);
        }
        let imbalance = norm(&zip(&gradient, &problem.column_scale, |g, scale| g * scale));
        let [imbalance, change, distance] =
            [imbalance, change.sqrt(), distance.sqrt()].map(|value| value / multipliers.sqrt());
        // An ill-conditioned direction hides from the gradient, but not from the decrease along the step.
        let error = imbalance.max(distance).max(-alpha * descent / problem.size);
        log::trace!(
            "newton: stiffness {stiffness:.0e}, step {alpha:.1e}, imbalance {imbalance:.1e}, distance {distance:.1e}"
        );
        idle = if error < 0.5 * least_error { 0 } else { idle + 1 };
        least_error = least_error.min(error);
        if error <= accuracy || (idle >= 2 && error <= NEARLY_EXACT) {
            at.y = slopes;
            return true;
        }
        if imbalance <= (INNER_ACCURACY * change).min(inner_goal).max(accuracy)
            || (alpha == 0.0 && inner_steps > 1)
        {
            // The method converges only if these errors have a finite sum.
            inner_goal = 0.3 * inner_goal.min(INNER_ACCURACY * change);
            if distance > accuracy
                && (distance > GOOD_CONTRACTION * last_distance || last_distance.is_infinite())
            {
                stiffness = (stiffness * if inner_steps <= 2 { 100.0 } else { 8.0 }).min(stiffest);
            }
            (at.y, frozen, inner_steps, last_distance) = (slopes, true, 0, distance);
        } else {
            known = Some((slopes, gradient));
        }
    }
    if let Some((slopes, _)) = known {
        at.y = slopes;
    }
    false
}

/// The root in α ≥ 0 of an increasing derivative, or `None` if it has none and the problem is unbounded.
fn line_search(derivative: impl Fn(f64) -> f64) -> Option<f64> {
    /// The search ends when the derivative has fallen to this share of its first value.
    const FLAT: f64 = 1e-4;
    let first = derivative(0.0);
    if first >= 0.0 {
        return Some(0.0);
    }
    let (mut low, mut high) = ((0.0, first), (1.0, derivative(1.0)));
    while high.1 < FLAT * first {
        (low, high) = (high, (4.0 * high.0, derivative(4.0 * high.0)));
        if high.0 > 1e20 {
            return None;
        }
    }
    if !high.1.is_finite() {
        return None;
    }
    // Secant steps are exact on one linear piece; bisection between them finds that piece.
    let mut best = high;
    for turn in 0..120 {
        if best.1.abs() <= -FLAT * first || high.0 - low.0 <= f64::EPSILON * high.0 {
            break;
        }
        let secant = low.0 - low.1 * (high.0 - low.0) / (high.1 - low.1);
        let middle = if low.0 > 0.0 { (low.0 * high.0).sqrt() } else { high.0 / 16.0 };
        let alpha = if turn % 2 == 0 { secant } else { middle };
        best = (alpha, derivative(alpha));
        *(if best.1 < 0.0 { &mut low } else { &mut high }) = best;
    }
    Some(best.0)
}
