//! What kind of problem a form is, as far as any method cares.

use super::Form;
use crate::linear::is_banded;
use crate::matrix::vector::{magnitude, typical};
use crate::problem::{Function, Graph, Outcomes, Role, Term};

/// The operations up to which a polish of the whole problem takes a few milliseconds at most.
const SMALL: f64 = 5e6;

impl Form<'_> {
    /// Whether there is any block but the data. A bound counts.
    pub fn has_penalty(&self) -> bool {
        self.penalties().next().is_some()
    }

    /// Whether there is no such block but a norm of x.
    pub fn penalises_only_coefficients(&self) -> bool {
        self.penalties().all(|(role, _)| role == Role::Coefficients)
    }

    pub fn has_ridge(&self) -> bool {
        self.ridge.iter().any(|&ridge| ridge > 0.0)
    }

    pub fn is_squared(&self) -> bool {
        self.loss == Some(Term::SQUARED)
    }

    /// The data's function, if it is a likelihood.
    pub fn outcomes(&self) -> Option<&Outcomes> {
        if let Function::Likelihood(outcomes) = &self.data.function { Some(outcomes) } else { None }
    }

    /// Whether the loss is a square or Huber's.
    pub fn has_smooth_term(&self) -> bool {
        self.loss.is_some_and(Term::is_smooth)
    }

    pub fn has_kinked_loss(&self) -> bool {
        self.loss.is_some_and(|loss| !loss.is_smooth())
    }

    /// Whether the objective has a continuous gradient, so that there is no active set to find.
    pub fn is_smooth(&self) -> bool {
        !self.has_penalty() && self.objective.smooth_loss().is_some()
    }

    pub fn is_small(&self) -> bool {
        let m = self.rows() as f64;
        let n = self.columns() as f64;
        m * n * m.min(n) + 50.0 * (m + n) <= SMALL
    }

    /// Whether the objective is smooth, and A so tall that a sample of its rows costs less than a pass in double-double.
    /// The host then leaves the rows' multipliers to the backend, and certifies by curvature.
    pub fn is_tall_and_smooth(&self) -> bool {
        let n = self.columns();
        self.is_smooth() && self.is_large_and_dense() && self.rows() >= n * (n / 2).max(64)
    }

    /// Whether the objective is a loss with a kink and nothing else, and A so tall that a factor on the rows at a vertex
    /// costs less than a pass in double-double.
    pub fn is_tall_and_kinked(&self) -> bool {
        let n = self.columns();
        let is_alone = self.has_kinked_loss() && !self.has_penalty() && !self.has_ridge();
        is_alone && self.is_large_and_dense() && self.rows() >= n * (n / 16).max(16)
    }

    fn is_large_and_dense(&self) -> bool {
        !self.is_small() && !self.data.k.is_sparse()
    }

    /// Whether a ridge is the only penalty, on far more columns than rows.
    pub fn is_wide_ridge(&self) -> bool {
        self.has_ridge() && !self.has_penalty() && self.columns() > 2 * self.rows()
    }

    /// Whether the loss is smooth, and the norm of x can keep nine columns in ten out.
    pub fn can_screen(&self) -> bool {
        self.objective.smooth_loss().is_some()
            && self.operator().is_none()
            && 10 * self.penalised().len() >= 9 * self.columns()
    }

    /// Whether every block's rows span a few neighbouring columns, as in a trend, and no group of F ties them together.
    pub fn is_banded(&self) -> bool {
        let has_groups = self.operator().is_some_and(|block| block.function.scalars().is_none());
        !has_groups && is_banded(self.blocks().map(|(_, block)| &block.k))
    }

    /// F as a graph, if it is one and has any weight. The form must not be restricted.
    pub fn graph(&self) -> Option<&Graph> {
        self.operator().and_then(|_| self.objective.matrices.graph())
    }

    /// Whether F is a graph, and any norm of x treats its nodes alike.
    pub fn is_total_variation(&self) -> bool {
        (self.coefficients().is_none() || self.uniform_penalty().is_some()) && self.graph().is_some()
    }

    /// Whether it is that, under a squared loss whose rows have one entry each.
    pub fn is_denoising(&self) -> bool {
        self.is_squared()
            && self.operator().is_some()
            && self.data.k.bandwidth(1).is_some()
            && self.is_total_variation()
    }

    /// The penalty on each coefficient, if all have the same.
    pub fn uniform_penalty(&self) -> Option<Term> {
        let (penalty, block) = self.coefficients()?;
        let is_even = penalty.columns.len() == self.objective.matrices.penalty_scale.len()
            && penalty.entries.iter().all(|&entry| entry == 1.0);
        block.function.scalars()?.only().filter(|term| is_even && term.hi.is_finite())
    }

    /// For a trend: lambda times the rounding in Fx, as a share of the objective.
    ///
    /// The objective is estimated from the differences of neighbouring responses, which are mostly noise.
    pub fn rounding_share(&self) -> f64 {
        let (Some(block), Some(loss)) = (self.operator(), self.loss) else { return 0.0 };
        // Differences of two coefficients are made exactly zero.
        if block.k.bandwidth(2).is_some() {
            return 0.0;
        }
        let b = &self.b;
        let noise = typical(b.len() - 1, |i| magnitude(b[i + 1] - b[i])).unwrap_or(0.0);
        let objective = self.objective.matrices.survey.total_weight * loss.value(noise);
        let sizes = block.k.apply_absolute(&vec![self.objective.spread.signal; self.columns()]);
        let rounding = self.objective.operator_weight * 0.1 * f64::EPSILON * sizes.iter().sum::<f64>();
        if rounding == 0.0 { 0.0 } else { rounding / objective }
    }
}
