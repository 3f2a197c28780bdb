//! The bound for a lasso that was solved in some of its columns, from the gradient in all of them.
//!
//! A loss whose curvature is at most L has, at the restricted optimum, slopes within √(2·L·gap) of those at x. If no other
//! column could then reach its penalty, that optimum is the whole problem's, and the restricted proof stands as it is.

use super::subproblem::Solved;
use crate::certificate::allowance::{self, DEVIATION_ERROR, ROUNDING};
use crate::certificate::proof::Proof;
use crate::matrix::vector::magnitude;
use crate::problem::{Loss, Problem};
use crate::rows::{Evaluated, SurveySums, column_norms};

/// What is needed of every column.
pub(crate) struct Screen {
    /// L
    curvature: f64,
    /// With an intercept the optimum's slopes add up to 0, so a column counts only about its mean. Without one, zeros.
    means: Vec<f64>,
    /// About those.
    norms: Vec<f64>,
    /// The uncentred columns', and any intercept's.
    plain_norms: Vec<f64>,
    /// Lower bounds on what multiplies lambda.
    penalty_scale: Vec<f64>,
}

impl Screen {
    /// The largest curvature of a loss, if it has one that is known beforehand.
    fn curvature_of(loss: Loss) -> Option<f64> {
        match loss {
            Loss::Squared | Loss::Huber { .. } => Some(1.0),
            Loss::Logistic => Some(0.25),
            _ => None,
        }
    }

    pub fn applies(problem: &Problem) -> bool {
        problem.is_plain_lasso() && Self::curvature_of(problem.loss).is_some()
    }

    pub fn new(problem: &Problem, survey: SurveySums) -> Self {
        let scale_of = |deviations: &f64| match magnitude((deviations / survey.weight).sqrt()) {
            Some(deviation) => deviation * (1.0 - DEVIATION_ERROR),
            None => 1.0,
        };
        let n = survey.means.len();
        Screen {
            curvature: Self::curvature_of(problem.loss).unwrap_or(f64::INFINITY),
            norms: column_norms(&survey, problem.intercept, false),
            plain_norms: column_norms(&survey, false, problem.intercept),
            penalty_scale: if problem.standardize {
                survey.deviations.iter().map(scale_of).collect()
            } else {
                vec![1.0; n]
            },
            means: if problem.intercept { survey.means } else { vec![0.0; n] },
        }
    }

    /// A column's entry of the gradient, about its mean.
    fn centred_gradient(&self, point: &Evaluated, j: usize) -> f64 {
        let total = point.sums.gradient.get(self.means.len()).unwrap_or(&0.0);
        (point.sums.gradient[j] - self.means[j] * total).abs()
    }

    /// For each column, about the lambda below which it would enter at this point.
    pub fn entering_lambdas(&self, point: &Evaluated) -> Vec<f64> {
        (0..self.means.len()).map(|j| self.centred_gradient(point, j) / self.penalty_scale[j]).collect()
    }

    /// For each column, a lambda at which it is certain to stay out. `point` is the pass at the restricted solution, in the
    /// caller's own coordinates.
    pub fn sufficient_lambdas(&self, point: &Evaluated, solved: &Solved) -> Vec<f64> {
        let sums = &point.sums;
        let n = self.means.len();
        let proof = &solved.proof;
        let excess = proof.gap * proof.objective + proof.rounding_cost.map_or(0.0, f64::abs);
        let of_pass = self.curvature * sums.argument_error + ROUNDING * sums.dual_energy.sqrt();
        let radius = (2.0 * self.curvature * excess).sqrt() + of_pass;

        let errors = allowance::gradient_errors(point, &self.plain_norms);
        let total = sums.gradient.get(n).copied().unwrap_or(0.0);
        let total_error = errors.get(n).map_or(0.0, |error| error + ROUNDING * total.abs());
        let of_column = |j: usize| {
            let centred = self.centred_gradient(point, j);
            let doubt = errors[j] + self.means[j].abs() * total_error + radius * self.norms[j];
            // A gradient that is not a number clears no column.
            ((centred + doubt) * (1.0 + ROUNDING) / self.penalty_scale[j]).min(f64::INFINITY)
        };
        (0..n).map(of_column).collect()
    }

    /// The proof for the whole problem, if no column outside the restricted one's `is_working` could enter at this lambda.
    pub fn prove(&self, point: &Evaluated, solved: &Solved, is_working: &[bool], lambda: f64) -> Proof {
        let sufficient = self.sufficient_lambdas(point, solved);
        let stays_out = sufficient
            .iter()
            .zip(is_working)
            .all(|(&sufficient, &is_working)| is_working || sufficient <= lambda);
        if stays_out { solved.proof.by("by screening") } else { Proof::trivial(solved.proof.objective) }
    }
}
