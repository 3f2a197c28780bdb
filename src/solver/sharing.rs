//! The rules for many fits on one matrix: when they share a triangular factor, a set of columns, or an ensemble.

use super::admm::{Update, Workload, cheapest_variant};
use super::form::Form;
use super::method::descent;
use super::run::PlanContext;
use crate::backend::{LANE_STEP, MOST_LANES};
use crate::certificate::can_rescale;
use crate::cost;
use crate::linear::dense::factor_cost;
use crate::matrix::Operator;
use crate::problem::Term;

/// Fewer fits than this do not repay a triangular factor.
const FITS_TO_COMPRESS: usize = 3;
/// An ensemble needs this many fits to fill its lanes.
const FITS_FOR_AN_ENSEMBLE: usize = 6;
/// It needs this many rows a column for their curvatures to be alike.
const SMOOTH_ENSEMBLE: f64 = 8.0;
/// Under a loss with a kink, this many on each side of it.
const KINKED_ENSEMBLE: f64 = 32.0;
/// The iterations of a fit in an ensemble.
const ENSEMBLE_ITERATIONS: f64 = 30.0;
/// The passes that it takes alone from a warm start, under a smooth loss and under one with a kink.
const SMOOTH_PASSES: f64 = 12.0;
const KINKED_PASSES: f64 = 48.0;
/// Numbers that an ensemble's lanes may keep, however small A is.
const LANE_MEMORY: usize = 1 << 26;

/// Whether so many fits of a squared loss should be solved on the triangular factor of its rows.
pub(crate) fn compresses(a: &Operator, fits: usize) -> bool {
    let is_tall = !a.is_sparse() && a.rows() >= 2 * (a.columns() + 1);
    fits >= FITS_TO_COMPRESS && is_tall && factor_cost([a].into_iter(), a.columns()).is_finite()
}

/// Whether that factor's Gram matrix is first tried in f32, on the backend. On the CPU that pays only for folds.
pub(crate) fn sums_in_single(form: &Form, for_folds: bool, context: PlanContext) -> bool {
    (context.is_on_device() || for_folds) && form.data.k.shape().gram() > cost::NEGLIGIBLE
}

/// Whether coordinate descent should follow a path from this form's solution.
pub(crate) fn descends_path(form: &Form, context: PlanContext) -> bool {
    let is_for_an_ensemble = !form.is_squared() && suits_an_ensemble(form);
    context.allows_other_methods()
        && descent::applies(form)
        && can_rescale(&form.objective)
        && !is_for_an_ensemble
}

/// The lanes in which so many `fits` on a form's matrix should iterate together, if that is cheaper than apart.
///
/// Fits that would each need a Gram matrix of their own, as other weights do, are `cold`.
pub(crate) fn ensemble_lanes(form: &Form, fits: usize, cold: bool, context: PlanContext) -> Option<usize> {
    if fits < FITS_FOR_AN_ENSEMBLE || !context.settings.polish || !suits_an_ensemble(form) {
        return None;
    }
    let endless = Workload { iterations: f64::from(u32::MAX), ..Workload::WHOLE };
    if cheapest_variant(form, endless, context).ok()?.0.update != Update::Inverse {
        return None;
    }
    let shape = form.data.k.shape();
    let factor = cost::SINGLE * (shape.gram() + 3.0 * cost::cholesky(shape.columns));
    let passes = if form.has_kinked_loss() { KINKED_PASSES } else { SMOOTH_PASSES };
    let alone = passes * shape.pass() + if cold { factor } else { 0.0 };
    let together = factor / fits as f64 + ENSEMBLE_ITERATIONS * shape.lane();
    if !context.is_on_device() && together >= alone {
        return None;
    }
    // The engine keeps two numbers for each row and lane: no more than it keeps for A, once that is large.
    let room = shape.entries.max(LANE_MEMORY) / (2 * shape.rows);
    let batches = fits.div_ceil((room - room % LANE_STEP).clamp(LANE_STEP, MOST_LANES));
    Some(fits.div_ceil(batches).next_multiple_of(LANE_STEP))
}

/// Whether there are enough rows for all members to have about the same curvature, and the penalty settles quickly.
pub(super) fn suits_an_ensemble(form: &Form) -> bool {
    let rows_per_column = match form.loss {
        None => f64::INFINITY,
        Some(Term::SQUARED) => 1.0,
        Some(loss) if loss.is_smooth() => SMOOTH_ENSEMBLE,
        Some(_) if form.operator().is_some() => f64::INFINITY,
        Some(loss) => KINKED_ENSEMBLE * (loss.hi - loss.lo) / loss.hi.min(-loss.lo),
    };
    let is_tall = form.rows() as f64 > rows_per_column * form.columns() as f64;
    is_tall && !(form.is_small() || form.is_banded() || (form.data.k.is_sparse() && form.has_penalty()))
}
