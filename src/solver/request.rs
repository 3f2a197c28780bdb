//! What is asked of a solve, and what it gives back.

use std::sync::Arc;

use super::form::Form;
use super::state::State;
use crate::certificate::{Evaluation, Proof, residual_rounding};

#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub tolerance: f64,
    /// A warm start is returned as it is if its gap is at most this.
    pub good_start: f64,
    /// For a solve that is one step of another: an objective that is near enough to its bound of 0.
    pub negligible_objective: Option<f64>,
    pub persistence: Persistence,
    /// Whether the proof must come with a dual point, as the bound for a joint scale needs.
    pub with_dual: bool,
}

impl Request {
    /// By the quick plans alone, and never taking the start as it is.
    pub fn quick(tolerance: f64) -> Self {
        Request {
            tolerance,
            good_start: 0.0,
            negligible_objective: None,
            persistence: Persistence::Quick,
            with_dual: false,
        }
    }
}

/// Whether the sturdier plans follow when the quick ones fail.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Persistence {
    Quick,
    /// Each of them once.
    Brief,
    Full,
}

/// Where a solve starts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Origin {
    Zero,
    /// The caller's start, which may be anywhere.
    Given,
    /// The solution of a similar problem.
    Neighbour,
    /// What an ensemble has found for this one.
    Estimate,
}

/// Where a solve ended.
pub(crate) struct Solution<'a> {
    pub form: Form<'a>,
    pub state: Arc<State>,
    pub proof: Proof,
    /// The plans that its fit has followed so far, in words.
    pub plan: String,
}

impl Solution<'_> {
    /// Those that the proof is for, and then any intercept.
    pub fn coefficients(&self) -> Vec<f64> {
        let evaluation = self.state.evaluation.as_deref();
        evaluation.map_or_else(|| self.form.coefficients_of(&self.state.point.x), Evaluation::coefficients)
    }

    /// How far from 0 rounding alone can put a row's residual. A fit that its curvature certifies is far above that.
    pub fn residual_rounding(&self, row: usize) -> f64 {
        let size = self.state.evaluation.as_deref().map_or(0.0, |evaluation| evaluation.row_size(row));
        residual_rounding(&self.form.objective, row, size)
    }
}
