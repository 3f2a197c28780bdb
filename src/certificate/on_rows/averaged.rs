//! The bound for a robust loss, from a problem in which groups of rows are replaced by their means.
//!
//! The loss is convex, so a mean never has more loss than its rows (Portnoy and Koenker, 1997). The averaged problem is
//! therefore nowhere above the real one, even over a joint scale, and its own proof bounds the real optimum from below.
//!
//! The two objectives are not subtracted, since one gross residual would leave no digits. The rows that are far from the
//! kink lie on linear pieces in both, so their share of the difference is formed from the step between the two points.

use std::sync::Arc;

use super::subproblem::{Solved, Valuation};
use crate::certificate::allowance;
use crate::certificate::proof::{Proof, Subject};
use crate::error::Result;
use crate::matrix::vector::{total, zip};
use crate::matrix::{Double, Reads};
use crate::problem::{Loss, Matrices, Objective, Problem, Scale, Term};
use crate::rows::{FarRows, MeasuredBand, Overview, problem_on_rows};

/// An objective with its joint scale σ held fixed, if it has one: Σ w·(σ + term(t)) + penalty_factor·penalties.
#[derive(Clone, Copy)]
struct FixedScale {
    term: Term,
    sigma: f64,
    penalty_factor: f64,
    subject: Subject,
}

impl FixedScale {
    fn new(loss: Loss, scale: Option<f64>) -> Self {
        match (loss, scale) {
            (Loss::ScaledHuber { scale: Scale::Joint, k }, Some(sigma)) => {
                // 2·huber(t)/σ, where δ = k·σ.
                let term = Term { gamma: sigma / 2.0, ..Term::absolute(2.0 * k) };
                FixedScale { term, sigma, penalty_factor: 2.0, subject: Subject::JointScale }
            }
            _ => {
                let term = loss.term().expect("only a loss of the residual has a band");
                FixedScale { term, sigma: 0.0, penalty_factor: 1.0, subject: Subject::Coefficients }
            }
        }
    }
}

/// The loss that a band has to measure for a proof, where any joint scale is `scale`.
pub(crate) fn band_loss(loss: Loss, scale: Option<f64>) -> Term {
    FixedScale::new(loss, scale).term
}

/// A band as a problem of its own, whose rows are the near ones and then the far ones.
pub(crate) struct AveragedRows<'m, 'a> {
    source: &'m MeasuredBand,
    problem: Problem<'a>,
    objective: Objective<'a>,
}

/// What averaged rows show of a point.
pub(crate) struct AveragedBound {
    pub proof: Proof,
    /// Whether nearly all of its gap is the allowance for rounding, which no other band would lower.
    pub is_all_rounding: bool,
}

/// How far the real objective at one point is above the averaged one at another.
struct Difference {
    value: f64,
    rounding: f64,
}

impl<'m, 'a> AveragedRows<'m, 'a> {
    /// With the loss and the penalties of `problem`.
    pub fn new(source: &'m MeasuredBand, problem: &Problem<'a>, overview: &Overview) -> Result<Self> {
        let near = source.band.near.iter().map(|rows| &rows.mean);
        let far = source.band.far.iter().map(|rows| &rows.mean).filter(|mean| mean.weight > 0.0);
        let problem = problem_on_rows(problem, &Vec::from_iter(near.chain(far)), &overview.penalty_scale)?;
        let objective = Objective::new(&problem, &Arc::new(Matrices::new(&problem, &Reads::default())?));
        Ok(AveragedRows { source, problem, objective })
    }

    /// The one to solve.
    pub fn problem(&self) -> &Problem<'a> {
        &self.problem
    }

    /// The proof for the last point of `measured`, with any joint `scale`.
    ///
    /// That pass must be this band's own, or have one more point. Without a solution of [`problem`](Self::problem), only
    /// an exact fit is proved. The tolerance only says whether the rounding of the coefficients has to be set aside.
    pub fn prove(
        &self,
        measured: &MeasuredBand,
        scale: Option<f64>,
        solved: Option<&Solved>,
        overview: &Overview,
        tolerance: f64,
    ) -> AveragedBound {
        let own = FixedScale::new(self.problem.loss, scale);
        let penalties = own.penalty_factor * Valuation::new(&self.objective, measured.x()).penalties;
        let beside_loss = overview.total_weight * own.sigma + penalties;
        let objective = measured.band.loss + beside_loss;
        let size = (measured.band.capped_loss - measured.band.loss_error).max(0.0) + beside_loss;
        let with_excess = |excess: f64| {
            Proof { subject: own.subject, ..Proof::new(objective, size, excess / size) }
                .by("by averaged rows")
        };

        if beside_loss == 0.0 && allowance::is_all_rounding(measured.band.misfit, &overview.frame) {
            let proof = Proof { subject: own.subject, ..Proof::of_exact_fit(objective) };
            return AveragedBound { proof, is_all_rounding: true };
        }
        let applies = |solved: &&Solved| {
            solved.proof.subject == own.subject
                && measured.request.loss == own.term
                && self.has_groups_of(measured)
        };
        let Some(solved) = solved.filter(applies) else {
            return AveragedBound { proof: with_excess(size), is_all_rounding: false };
        };

        let Difference { value, rounding } = self.difference(measured, own, penalties, solved, overview);
        let excess = value.max(0.0) + own_gap(&solved.proof, size);
        // The solution's gap may be that of its coefficients before they were rounded.
        let rounding_cost = solved.proof.rounding_cost;
        let mut proof = with_excess(excess + rounding + rounding_cost.unwrap_or(0.0).max(0.0));
        let features = ..overview.frame.features();
        if !proof.is_within(tolerance) && measured.x()[features] == solved.x[features] {
            let unrounded = Proof { rounding_cost, ..with_excess(excess + rounding) };
            if unrounded.is_within(tolerance) {
                proof = unrounded;
            }
        }
        AveragedBound { proof, is_all_rounding: excess <= rounding }
    }

    /// Whether the `nonlinear_loss` of a pass is for the groups of this band.
    fn has_groups_of(&self, measured: &MeasuredBand) -> bool {
        let own = &self.source.request;
        let other = &measured.request;
        let earlier = &other.points[..(other.points.len() - 1).max(1)];
        own.points == earlier && own.width == other.width && own.loss == other.loss
    }

    /// The real objective at the last point of `measured`, where it has these `penalties`, less the averaged one at its solution.
    fn difference(
        &self,
        measured: &MeasuredBand,
        own: FixedScale,
        penalties: f64,
        solved: &Solved,
        overview: &Overview,
    ) -> Difference {
        let band = &self.source.band;
        let x = measured.x();
        let n = overview.frame.features();
        let solved_loss = FixedScale::new(self.problem.loss, solved.scale);
        let terms = Valuation::new(&self.objective, &solved.x);
        let solved_penalties = own.penalty_factor * terms.penalties;
        let near = band.near.iter().zip(&terms.residuals);
        let near_loss: Double =
            near.map(|(rows, &t)| Double::product(rows.mean.weight, solved_loss.term.value(t))).sum();

        let mut value = (measured.band.nonlinear_loss - near_loss.head) + (penalties - solved_penalties);
        let mut sizes = measured.band.nonlinear_loss + near_loss.head + penalties + solved_penalties;
        let of_scale = self.problem.total_weight() * (own.sigma - solved_loss.sigma);
        value += of_scale;
        sizes += of_scale.abs();

        // A linear piece is y·t − γ·y²/2. The averaged loss is no lower than that, wherever its solution is.
        let step = zip(&x[..n], &solved.x[..n], |x, solved| x - solved);
        let intercept_step =
            solved.x.get(n).map_or(0.0, |&solved| (overview.frame.rounded_intercept(x) - solved).head);
        for FarRows { is_above, mean } in &band.far {
            let y = if *is_above { own.term.hi } else { own.term.lo };
            let moved = total(&mean.entries, &step, |entry, step| entry * step) + intercept_step;
            let moved_terms =
                total(&mean.entries, &step, |entry, step| (entry * step).abs()) + intercept_step.abs();
            let of_gamma = 0.5 * y * y * (own.term.gamma - solved_loss.term.gamma);
            value += mean.weight * (y * moved - of_gamma);
            sizes += mean.weight * (y.abs() * moved_terms + of_gamma.abs());
        }

        // The means are rounded, which counts once at x and once at the optimum.
        let distance = |j: usize| x[j].abs() + allowance::plausible_move_in(overview, j, solved.x[j]);
        let mut of_means = 2.0 * band.errors.b;
        of_means += (0..n).map(|j| band.errors.entries[j] * distance(j)).sum::<f64>();
        if overview.frame.intercept {
            of_means += band.errors.ones * distance(n);
        }
        let steepest = own.term.hi.max(-own.term.lo);
        Difference { value, rounding: steepest * of_means + allowance::sum_error(measured.depth + n) * sizes }
    }
}

/// How far the averaged problem's solution is above its optimum, where the real objective has this `size`.
fn own_gap(proof: &Proof, size: f64) -> f64 {
    // An exact fit is excused its rounding, but that is no bound.
    if proof.lower_bound == 0.0 {
        return proof.objective;
    }
    // Each objective caps gross residuals in its own way, and the larger result counts.
    proof.capped_gap.max(proof.gap * size)
}
