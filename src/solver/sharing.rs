//! The planner's rules for many fits on one matrix: when they share a triangular factor, and when an ensemble.

use super::admm::Update;
use super::form::Form;
use super::plan::Planner;
use super::pricing::Workload;
use crate::backend::{LANE_STEP, MOST_LANES};
use crate::cost;
use crate::linear::dense::factor_cost;
use crate::matrix::Operator;
use crate::problem::Term;

/// Fewer fits than this do not repay a triangular factor.
const FITS_TO_COMPRESS: usize = 3;
/// An ensemble needs this many fits to fill its lanes, and this many rows a column for their curvatures to be alike.
const FITS_FOR_AN_ENSEMBLE: usize = 6;
const SMOOTH_ENSEMBLE: f64 = 8.0;
/// Under a loss with a kink, this many on each side of it.
const KINKED_ENSEMBLE: f64 = 32.0;
/// The iterations of a fit in an ensemble, and the passes that it takes alone from a warm start.
const ENSEMBLE_ITERATIONS: f64 = 30.0;
const SMOOTH_PASSES: f64 = 12.0;
const KINKED_PASSES: f64 = 48.0;
/// Numbers that an ensemble's lanes may keep, however small A is.
const LANE_MEMORY: usize = 1 << 26;

impl Planner<'_> {
    /// Whether so many fits of a squared loss should be solved on the triangular factor of its rows.
    pub fn compresses(a: &Operator, fits: usize) -> bool {
        let is_tall = !a.is_sparse() && a.rows() >= 2 * (a.columns() + 1);
        fits >= FITS_TO_COMPRESS && is_tall && factor_cost([a].into_iter(), a.columns()).is_finite()
    }

    /// Whether that factor's Gram matrix is first tried in f32, on the backend. On the CPU that pays only for folds.
    pub fn sums_in_single(self, form: &Form, for_folds: bool) -> bool {
        (self.on_device || for_folds) && form.data.k.shape().gram() > cost::NEGLIGIBLE
    }

    /// The lanes in which so many `fits` on a form's matrix should iterate together, if that is cheaper than apart.
    ///
    /// Fits that would each need a Gram matrix of their own, as other weights do, are `cold`.
    pub fn ensemble_lanes(self, form: &Form, fits: usize, cold: bool) -> Option<usize> {
        let shape = form.data.k.shape();
        if fits < FITS_FOR_AN_ENSEMBLE || !self.settings.polish || !Self::suits_an_ensemble(form) {
            return None;
        }
        let endless = Workload { iterations: f64::from(u32::MAX), ..Workload::WHOLE };
        self.method(form, shape, endless, 1).ok().filter(|(method, _)| method.update == Update::Inverse)?;
        let factor = cost::SINGLE * (shape.gram() + 3.0 * cost::cholesky(shape.columns));
        let passes = if form.has_kinked_loss() { KINKED_PASSES } else { SMOOTH_PASSES };
        let alone = passes * shape.pass() + if cold { factor } else { 0.0 };
        let together = factor / fits as f64 + ENSEMBLE_ITERATIONS * shape.lane();
        // The engine keeps two numbers for each row and lane: no more than it keeps for A, once that is large.
        let room = shape.entries.max(LANE_MEMORY) / (2 * shape.rows);
        let batches = fits.div_ceil((room - room % LANE_STEP).clamp(LANE_STEP, MOST_LANES));
        (self.on_device || together < alone).then(|| fits.div_ceil(batches).next_multiple_of(LANE_STEP))
    }

    /// Whether there are enough rows for all members to have about the same curvature, and the penalty settles quickly.
    pub(super) fn suits_an_ensemble(form: &Form) -> bool {
        let rows_per_column = match form.loss {
            None => f64::INFINITY,
            Some(Term::SQUARED) => 1.0,
            Some(loss) if loss.is_smooth() => SMOOTH_ENSEMBLE,
            Some(_) if form.operator.is_some() => f64::INFINITY,
            Some(loss) => KINKED_ENSEMBLE * (loss.hi - loss.lo) / loss.hi.min(-loss.lo),
        };
        let is_tall = form.rows() as f64 > rows_per_column * form.columns() as f64;
        is_tall && !(form.is_small() || form.is_banded() || (form.data.k.is_sparse() && form.has_penalty()))
    }
}
