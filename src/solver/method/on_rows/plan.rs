//! What a method on rows may know when it proposes a plan, and the fits that it then works on.

use super::iterate::NewtonIterate;
use super::solver::RowFit;
use crate::problem::{Loss, Term};
use crate::rows::Overview;

pub(crate) struct RowFacts<'f, 'a> {
    /// With any scale fixed.
    pub loss: Loss,
    pub overview: &'f Overview<'a>,
    /// The median size of a residual, under a robust loss.
    pub median_residual: f64,
}

impl RowFacts<'_, '_> {
    pub(super) fn robust_loss(&self) -> Option<Term> {
        self.loss.term().filter(|loss| loss.is_robust())
    }

    pub(super) fn is_smooth(&self) -> bool {
        self.loss.term().is_none_or(Term::is_smooth)
    }

    /// Whether so few rows lie on the loss's curved piece that the host has room for them.
    pub(super) fn has_few_curved_rows(&self) -> bool {
        let Some(loss) = self.robust_loss() else { return false };
        let delta = loss.linear_from();
        let rows_within_delta = self.overview.rows as f64 * delta / (2.0 * self.median_residual);
        self.overview.has_room_for_band(rows_within_delta) && delta < 0.5 * self.median_residual
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum RowMethod {
    Newton,
    /// Only a proof, for the point that Newton's steps have reached.
    Averaging,
    Band,
}

impl RowMethod {
    /// Whether several fits can share its passes.
    pub fn takes_many_fits(self) -> bool {
        self == RowMethod::Newton
    }
}

pub(crate) struct RowPlan {
    pub method: RowMethod,
    /// The passes that the solve is expected to have made when this plan certifies it.
    pub passes: usize,
}

/// Fits that differ only in their penalties, and share their passes.
pub(crate) struct RowBatch<'a> {
    pub iterates: Vec<NewtonIterate<'a>>,
    /// The best so far for each iterate. There are none until a method has run.
    pub fits: Vec<RowFit>,
    /// Of the band to start from, and then of the last.
    pub width: f64,
    /// See [`NewtonTarget::Proof`](super::NewtonTarget::Proof).
    pub decrement_share: f64,
}

impl RowBatch<'_> {
    pub(super) fn is_certified(&self, lane: usize, tolerance: f64) -> bool {
        self.fits.get(lane).is_some_and(|fit| fit.proof.is_within(tolerance))
    }

    /// The worst, which is 1 at first.
    pub fn gap(&self) -> f64 {
        self.fits.iter().map(|fit| fit.proof.gap()).reduce(f64::max).unwrap_or(1.0)
    }

    /// Keeps the better of this fit and the lane's earlier one.
    pub(super) fn offer(&mut self, lane: usize, fit: RowFit, tolerance: f64) {
        match self.fits.get_mut(lane) {
            Some(best) => best.improve(fit, tolerance),
            None => self.fits.push(fit),
        }
    }
}
