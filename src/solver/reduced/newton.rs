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
/// A careful solve has far less of it, which would hide the directions of least curvature.
const CAREFUL_DAMPING: f64 = 1e-15;
/// Conjugate gradients need more of it, since their steps grow with the condition number.
const ITERATIVE_DAMPING: f64 = 1e-6;
/// The most curvature given to a kink, relative to ρ, which leaves a factor in f64 a few digits.
const STIFFEST: f64 = 1e13;
/// Conjugate gradients cannot take kinks as stiff as a factor can.
const STIFFEST_ITERATIVE: f64 = 1e7;
/// An inner problem of at most this many steps was easy: its active set was right.
const FEW_STEPS: usize = 2;
/// After an easy inner problem, kinks can be stiffened by this factor.
const FAST_STIFFENING: f64 = 100.0;
/// After a hard one they are stiffened only by this, since stiff kinks make the next harder.
const SLOW_STIFFENING: f64 = 8.0;
/// The residual left by conjugate gradients in the first few steps, which may be all that are needed.
const FIRST_CG_TOLERANCE: f64 = 1e-3;
/// The same in later steps, when the active set is still changing and digits would be wasted.
const LATER_CG_TOLERANCE: f64 = 1e-2;
/// The gradient must fall at least to this before the multipliers are first updated, however much they change.
const FIRST_INNER_GOAL: f64 = 1e-3;
/// That goal shrinks by this factor each time: the method converges only if the inner errors have a finite sum.
const INNER_GOAL_DECAY: f64 = 0.3;
/// The multipliers are updated once the gradient is below this share of their change.
const INNER_ACCURACY: f64 = 0.05;
/// Kinks are stiffened unless an update brings the rows this much closer to them.
const GOOD_CONTRACTION: f64 = 0.02;
/// The error, relative to the multipliers, at which a direct solver has nothing left to gain.
const EXACT: f64 = 1e-14;
/// Below this error, steps that do not help are put down to rounding.
const NEARLY_EXACT: f64 = 1e-10;
/// With conjugate gradients every digit has a price, so the error only goes to this share of the tolerance.
const ITERATIVE_SHARE: f64 = 1e-4;
/// A step helps if it brings the error below this share of the least so far.
const HELPFUL: f64 = 0.5;
/// So many steps in a row that do not help are no accident.
const IDLE_STEPS: usize = 2;

/// The line search ends when the derivative has fallen to this share of its first value.
const FLAT: f64 = 1e-4;
/// Its trial step grows by this factor until it passes the minimum.
const EXPANSION: f64 = 4.0;
/// A step this many times Newton's that still descends shows the problem to be unbounded.
const LONGEST_STEP: f64 = 1e20;
/// A bracket that starts at 0 has no geometric mean, so it is divided by this.
const BACKTRACKING: f64 = 16.0;
/// Half of these turns are bisections, which is enough to exhaust the digits of f64.
const SEARCH_TURNS: usize = 120;

#[derive(Clone, Copy)]
pub(super) struct NewtonEffort {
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
struct EnvelopeGradient {
    y: Vec<Vec<f64>>,
    gradient: Vec<f64>,
    /// Whether each kink was taken to stay on the side that the old multipliers say.
    frozen: bool,
}

/// Norms in scaled units, relative to that of the multipliers.
struct KktErrors {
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

    fn slopes(&self, problem: &Reduced, at: &Position, frozen: bool) -> EnvelopeGradient {
        let y: Vec<Vec<f64>> =
            self.envelopes.iter().zip(&at.t).map(|(envelope, t)| envelope.slopes(t, frozen)).collect();
        EnvelopeGradient { gradient: problem.gradient(&at.step, &y), y, frozen }
    }

    /// One Newton step with an exact line search. Returns about the decrease, or `None` if that has no bound.
    fn step(
        &self,
        problem: &mut Reduced,
        at: &mut Position,
        from: &EnvelopeGradient,
        damping: f64,
        tolerance: f64,
    ) -> Stoppable<Option<f64>> {
        self.factor_hessian(problem, at, from, damping)?;
        let direction = problem.normal.solve(&scaled(-1.0, &from.gradient), tolerance)?;
        let s = problem.products(&direction);
        let descent = dot(&from.gradient, &direction);
        let curvature = dot(&direction, &problem.normal.system.smooth_product(&direction));
        let derivative = |alpha: f64| {
            let envelopes = self.envelopes.iter().enumerate();
            let changes =
                envelopes.map(|(k, envelope)| envelope.change_along(&at.t[k], &s[k], alpha, &from.y[k]));
            descent + alpha * curvature + changes.sum::<f64>()
        };
        let Some(alpha) = line_search(derivative) else { return Ok(None) };
        at.advance(alpha, &direction, &s);
        Ok(Some(-alpha * descent))
    }

    fn factor_hessian(
        &self,
        problem: &mut Reduced,
        at: &Position,
        slopes: &EnvelopeGradient,
        damping: f64,
    ) -> Stoppable<()> {
        let mut weights = Vec::with_capacity(self.envelopes.len());
        let mut rank_ones = Vec::new();
        for (k, envelope) in self.envelopes.iter().enumerate() {
            let curvature = envelope.curvature(&at.t[k], &slopes.y[k], slopes.frozen, damping);
            weights.push(curvature.weights);
            rank_ones.extend(curvature.rank_ones);
        }
        problem.factor(weights, rank_ones)
    }

    fn errors(&self, problem: &Reduced, slopes: &EnvelopeGradient) -> KktErrors {
        let mut change_square = 0.0;
        let mut distance_square = 0.0;
        let mut multiplier_square = problem.rho * problem.size;
        for (k, block) in problem.blocks.iter().enumerate() {
            let softness = &self.envelopes[k].softness;
            let moved = zip(&slopes.y[k], &self.y[k], |new, old| new - old);
            let moved_at_kinks =
                zip(&moved, softness, |moved, softness| if softness > 0.0 { moved } else { 0.0 });
            change_square += block.dual_square(&moved_at_kinks);
            let distances = zip(&moved, softness, |moved, softness| problem.rho * moved * softness);
            distance_square += block.primal_square(&distances);
            multiplier_square += block.dual_square(&slopes.y[k]);
        }
        let gradient_norm = norm(&zip(&slopes.gradient, &problem.column_scale, |g, scale| g * scale));
        let multiplier_norm = multiplier_square.sqrt();
        KktErrors {
            imbalance: gradient_norm / multiplier_norm,
            change: change_square.sqrt() / multiplier_norm,
            distance: distance_square.sqrt() / multiplier_norm,
        }
    }
}

/// What the linear solver allows.
struct SolverLimits {
    is_direct: bool,
    /// The curvature of flat pieces, and the most for a kink, relative to ρ.
    damping: f64,
    stiffest: f64,
    /// The error at which the problem is solved.
    accuracy: f64,
}

impl SolverLimits {
    fn new(problem: &Reduced, tolerance: f64) -> Self {
        let is_direct = problem.normal.is_direct();
        if !is_direct {
            let accuracy = (ITERATIVE_SHARE * tolerance).max(EXACT);
            return SolverLimits {
                is_direct,
                damping: ITERATIVE_DAMPING,
                stiffest: STIFFEST_ITERATIVE,
                accuracy,
            };
        }
        let damping = match problem.accuracy {
            Accuracy::Quick => DAMPING,
            Accuracy::Careful => CAREFUL_DAMPING,
        };
        SolverLimits { is_direct, damping, stiffest: STIFFEST, accuracy: EXACT }
    }
}

/// How the minimisation of one augmented Lagrangian ended.
enum Inner {
    /// Near enough to its minimum for the multipliers to be updated.
    Minimised {
        errors: KktErrors,
        steps: usize,
    },
    /// With the whole problem solved.
    Exact,
    GaveUp,
}

/// What the method of multipliers keeps from one augmented Lagrangian to the next.
struct Newton {
    limits: SolverLimits,
    steps_left: usize,
    /// The curvature of a kink, relative to ρ.
    stiffness: f64,
    /// The most imbalance at which the multipliers may be updated.
    inner_goal: f64,
    /// The distance from the kinks at the last update.
    last_distance: f64,
    least_error: f64,
    /// The latest steps in a row that did not help.
    idle_steps: usize,
}

impl Newton {
    fn minimise(
        &mut self,
        lagrangian: &Lagrangian,
        problem: &mut Reduced,
        at: &mut Position,
        run: &mut Run,
    ) -> Inner {
        let mut slopes = lagrangian.slopes(problem, at, true);
        let mut steps = 0;
        loop {
            let has_other_solver = problem.normal.is_direct() != self.limits.is_direct;
            if self.steps_left == 0 || has_other_solver || !run.polish_step() {
                return Inner::GaveUp;
            }
            let damping = self.limits.damping * problem.rho;
            let tolerance = if steps < FEW_STEPS { FIRST_CG_TOLERANCE } else { LATER_CG_TOLERANCE };
            let Ok(Some(decrease)) = lagrangian.step(problem, at, &slopes, damping, tolerance) else {
                return if self.least_error <= NEARLY_EXACT { Inner::Exact } else { Inner::GaveUp };
            };
            self.steps_left -= 1;
            steps += 1;
            slopes = lagrangian.slopes(problem, at, false);
            at.y.clone_from(&slopes.y);

            let errors = lagrangian.errors(problem, &slopes);
            let KktErrors { imbalance, change, distance } = errors;
            log::trace!(
                "newton: stiffness {:.0e}, imbalance {imbalance:.1e}, distance {distance:.1e}",
                self.stiffness
            );
            // An ill-conditioned direction hides from the gradient, but not from the decrease along the step.
            let error = imbalance.max(distance).max(decrease / problem.size);
            self.record_error(error);
            let is_at_rounding = self.idle_steps >= IDLE_STEPS && error <= NEARLY_EXACT;
            if error <= self.limits.accuracy || is_at_rounding {
                return Inner::Exact;
            }
            let goal = (INNER_ACCURACY * change).min(self.inner_goal).max(self.limits.accuracy);
            let has_stalled = decrease == 0.0 && steps > 1;
            if imbalance <= goal || has_stalled {
                return Inner::Minimised { errors, steps };
            }
        }
    }

    fn record_error(&mut self, error: f64) {
        self.idle_steps = if error < HELPFUL * self.least_error { 0 } else { self.idle_steps + 1 };
        self.least_error = self.least_error.min(error);
    }

    /// Sets the goal and the stiffness for the next inner problem, after one that took `steps`.
    fn tighten(&mut self, errors: &KktErrors, steps: usize) {
        self.inner_goal = INNER_GOAL_DECAY * self.inner_goal.min(INNER_ACCURACY * errors.change);
        let is_first = self.last_distance.is_infinite();
        let is_slow = errors.distance > GOOD_CONTRACTION * self.last_distance;
        if errors.distance > self.limits.accuracy && (is_first || is_slow) {
            let factor = if steps <= FEW_STEPS { FAST_STIFFENING } else { SLOW_STIFFENING };
            self.stiffness = (self.stiffness * factor).min(self.limits.stiffest);
        }
        self.last_distance = errors.distance;
    }
}

/// Improves a position, and says whether it is now exact. It gives up if a factor replaces conjugate gradients.
pub(super) fn newton(problem: &mut Reduced, at: &mut Position, effort: NewtonEffort, run: &mut Run) -> bool {
    let blocks = problem.blocks.clone();
    let mut method = Newton {
        limits: SolverLimits::new(problem, run.settings.tolerance),
        steps_left: effort.steps,
        stiffness: effort.stiffness,
        inner_goal: FIRST_INNER_GOAL,
        last_distance: f64::INFINITY,
        least_error: f64::INFINITY,
        idle_steps: 0,
    };
    // Each turn minimises the augmented Lagrangian around the latest multipliers.
    while method.steps_left > 0 {
        let y = at.y.clone();
        let lagrangian = Lagrangian::new(&blocks, &y, method.stiffness * problem.rho);
        match method.minimise(&lagrangian, problem, at, run) {
            Inner::Minimised { errors, steps } => method.tighten(&errors, steps),
            Inner::Exact => return true,
            Inner::GaveUp => return false,
        }
    }
    false
}

/// A step that the line search has tried, and the derivative there.
#[derive(Clone, Copy)]
struct TrialStep {
    alpha: f64,
    slope: f64,
}

/// The root in α ≥ 0 of an increasing derivative, or `None` if it has none and the problem is unbounded.
fn line_search(derivative: impl Fn(f64) -> f64) -> Option<f64> {
    let trial = |alpha: f64| TrialStep { alpha, slope: derivative(alpha) };
    let first = trial(0.0);
    if first.slope >= 0.0 {
        return Some(0.0);
    }
    let mut low = first;
    let mut high = trial(1.0);
    while high.slope < FLAT * first.slope {
        low = high;
        high = trial(EXPANSION * high.alpha);
        if high.alpha > LONGEST_STEP {
            return None;
        }
    }
    if !high.slope.is_finite() {
        return None;
    }
    // Secant steps are exact on one linear piece; bisection between them finds that piece.
    let mut best = high;
    for turn in 0..SEARCH_TURNS {
        let width = high.alpha - low.alpha;
        let is_flat = best.slope.abs() <= -FLAT * first.slope;
        if is_flat || width <= f64::EPSILON * high.alpha {
            break;
        }
        let secant = low.alpha - low.slope * width / (high.slope - low.slope);
        let middle =
            if low.alpha > 0.0 { (low.alpha * high.alpha).sqrt() } else { high.alpha / BACKTRACKING };
        best = trial(if turn % 2 == 0 { secant } else { middle });
        if best.slope < 0.0 {
            low = best;
        } else {
            high = best;
        }
    }
    Some(best.alpha)
}
