//! The method of multipliers with semismooth Newton steps: Li, Sun and Toh's algorithms Ssnal and Ssn (arXiv 1607.05428).
//!
//! From a good active set it finishes in a few steps, with every kink met exactly. Each step lowers the
//! augmented Lagrangian by an exact line search, so unlike an active-set method it cannot cycle.

use super::envelope::Envelope;
use super::problem::{Position, Reduced};
use crate::linear::Accuracy;
use crate::matrix::vector::{dot, norm, scaled, zip};
use crate::solver::form::Block;
use crate::solver::run::Run;
use crate::watch::Stoppable;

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
}

/// The augmented Lagrangian around the multipliers y, as a function of x.
struct Lagrangian<'l, 'a> {
    envelopes: Vec<Envelope<'l, 'a>>,
    y: &'l [Vec<f64>],
}

/// The maximisers ŷ at a position, and the gradient that they give.
struct Slopes {
    y: Vec<Vec<f64>>,
    gradient: Vec<f64>,
    /// Whether each kink was taken to stay on the side that the old multipliers say.
    frozen: bool,
}

/// Norms in scaled units, relative to that of the multipliers.
struct Errors {
    /// Of the gradient.
    imbalance: f64,
    /// Of ŷ − y.
    change: f64,
    /// Of the products that ought to be on a kink.
    distance: f64,
}

impl<'l, 'a> Lagrangian<'l, 'a> {
    fn new(blocks: &'l [Block<'a>], y: &'l [Vec<f64>], stiffness: f64) -> Self {
        Lagrangian {
            envelopes: blocks.iter().zip(y).map(|(block, y)| Envelope::new(block, y, stiffness)).collect(),
            y,
        }
    }

    fn slopes(&self, problem: &Reduced, at: &Position, frozen: bool) -> Slopes {
        let y: Vec<Vec<f64>> =
            self.envelopes.iter().zip(&at.t).map(|(envelope, t)| envelope.slopes(t, frozen)).collect();
        Slopes { gradient: problem.gradient(&at.step, &y), y, frozen }
    }

    /// One Newton step with an exact line search. Returns about the decrease, or `None` if that has no bound.
    fn step(
        &self,
        problem: &mut Reduced,
        at: &mut Position,
        from: &Slopes,
        damping: f64,
        tolerance: f64,
    ) -> Stoppable<Option<f64>> {
        let envelopes = || self.envelopes.iter().enumerate();
        let hessians =
            envelopes().map(|(k, envelope)| envelope.curvature(&at.t[k], &from.y[k], from.frozen, damping));
        let (weights, extras): (Vec<_>, Vec<_>) = hessians.unzip();
        problem.factor(weights, extras.into_iter().flatten().collect())?;
        let direction = problem.normal.solve(&scaled(-1.0, &from.gradient), tolerance)?;
        let (s, descent) = (problem.products(&direction), dot(&from.gradient, &direction));
        let curvature = dot(&direction, &problem.normal.system.smooth_product(&direction));
        let derivative = |alpha: f64| {
            let rows =
                envelopes().map(|(k, envelope)| envelope.change_along(&at.t[k], &s[k], alpha, &from.y[k]));
            descent + alpha * curvature + rows.sum::<f64>()
        };
        let alpha = line_search(derivative).inspect(|&alpha| at.advance(alpha, &direction, &s));
        Ok(alpha.map(|alpha| -alpha * descent))
    }

    fn errors(&self, problem: &Reduced, slopes: &Slopes) -> Errors {
        let (mut change, mut distance, mut multipliers) = (0.0, 0.0, problem.rho * problem.size);
        for (k, block) in problem.blocks.iter().enumerate() {
            let (moved, softness) =
                (zip(&slopes.y[k], &self.y[k], |new, old| new - old), &self.envelopes[k].softness);
            change += block.dual_square(&zip(
                &moved,
                softness,
                |moved, softness| if softness > 0.0 { moved } else { 0.0 },
            ));
            distance +=
                block.primal_square(&zip(&moved, softness, |moved, softness| problem.rho * moved * softness));
            multipliers += block.dual_square(&slopes.y[k]);
        }
        let imbalance = norm(&zip(&slopes.gradient, &problem.column_scale, |g, scale| g * scale));
        let [imbalance, change, distance] =
            [imbalance, change.sqrt(), distance.sqrt()].map(|norm| norm / multipliers.sqrt());
        Errors { imbalance, change, distance }
    }
}

/// Improves a position, and says whether it is now exact. It gives up if a factor replaces conjugate gradients.
pub(super) fn newton(problem: &mut Reduced, at: &mut Position, effort: Effort, run: &mut Run) -> bool {
    let (direct, blocks) = (problem.normal.is_direct(), problem.blocks.clone());
    let (damping, stiffest, accuracy) = match (direct, problem.accuracy) {
        (true, Accuracy::Quick) => (DAMPING, STIFFEST, EXACT),
        (true, Accuracy::Careful) => (CAREFUL_DAMPING, STIFFEST, EXACT),
        (false, _) => (ITERATIVE_DAMPING, STIFFEST_ITERATIVE, (1e-4 * run.settings.tolerance).max(EXACT)),
    };
    let (mut stiffness, mut steps_left, mut inner_goal) = (effort.stiffness, effort.steps, 1e-3f64);
    let (mut last_distance, mut least_error, mut idle) = (f64::INFINITY, f64::INFINITY, 0);
    // Each turn of the outer loop minimises the augmented Lagrangian, and updates the multipliers.
    while steps_left > 0 {
        let y = at.y.clone();
        let lagrangian = Lagrangian::new(&blocks, &y, stiffness * problem.rho);
        let (mut slopes, mut inner_steps) = (lagrangian.slopes(problem, at, true), 0);
        let errors = loop {
            if steps_left == 0 || problem.normal.is_direct() != direct || !run.polish_step() {
                return false;
            }
            let tolerance = if inner_steps < 2 { 1e-3 } else { 1e-2 };
            let Ok(Some(decrease)) = lagrangian.step(problem, at, &slopes, damping * problem.rho, tolerance)
            else {
                return least_error <= NEARLY_EXACT;
            };
            (steps_left, inner_steps) = (steps_left - 1, inner_steps + 1);
            slopes = lagrangian.slopes(problem, at, false);
            at.y.clone_from(&slopes.y);

            let errors @ Errors { imbalance, change, distance } = lagrangian.errors(problem, &slopes);
            log::trace!(
                "newton: stiffness {stiffness:.0e}, imbalance {imbalance:.1e}, distance {distance:.1e}"
            );
            // An ill-conditioned direction hides from the gradient, but not from the decrease along the step.
            let error = imbalance.max(distance).max(decrease / problem.size);
            idle = if error < 0.5 * least_error { 0 } else { idle + 1 };
            least_error = least_error.min(error);
            if error <= accuracy || (idle >= 2 && error <= NEARLY_EXACT) {
                return true;
            }
            if imbalance <= (INNER_ACCURACY * change).min(inner_goal).max(accuracy)
                || (decrease == 0.0 && inner_steps > 1)
            {
                break errors;
            }
        };
        // The method converges only if the inner errors have a finite sum.
        inner_goal = 0.3 * inner_goal.min(INNER_ACCURACY * errors.change);
        if errors.distance > accuracy
            && (errors.distance > GOOD_CONTRACTION * last_distance || last_distance.is_infinite())
        {
            stiffness = (stiffness * if inner_steps <= 2 { 100.0 } else { 8.0 }).min(stiffest);
        }
        last_distance = errors.distance;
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
