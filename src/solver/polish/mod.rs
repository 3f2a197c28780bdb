//! Turns a nearly right answer into an exact one, in f64 on the host.
//!
//! ADMM has settled which piece most rows and columns lie on. The others make a small problem, which is
//! solved exactly; one pass over the data then either certifies the result or shows what to add.

mod envelope;
mod interior;
mod newton;
pub(super) mod recovery;
mod reduced;
pub(super) mod working_set;

use super::lane::Lane;
use super::normal::Gram;
use super::run::Run;
use super::state::{Point, State};
use crate::problem::{Form, Scalars};
use interior::{Manner, interior};
use newton::{Effort, newton};
use reduced::{Position, Reduced};
use working_set::WorkingSet;

/// Solves of a reduced problem, each followed by a pass over the data.
const ROUNDS: usize = 12;
/// Newton steps before turning to the interior-point method, which needs about as many factors.
const QUICK_STEPS: usize = 16;
/// Newton steps where there is no other method.
const PATIENT_STEPS: usize = 150;
/// The stiffness of kinks for an active set that comes from ADMM, and for one that an exact solve found.
const GUESSED: f64 = 1e2;
const TRUSTED: f64 = 1e5;
/// A gap below this is rounding.
const EXACT_GAP: f64 = 1e-12;

/// Whether a polish of the whole problem takes a few milliseconds at most.
pub(crate) fn is_cheap(form: &Form) -> bool {
    let (m, n) = (form.rows() as f64, form.columns() as f64);
    m * n * m.min(n) + 50.0 * (m + n) <= 5e6
}

/// Polishes the lane's current state, until it is certified or stops improving.
///
/// A `careful` polish takes no short cuts.
pub(super) fn polish(form: &Form, lane: &mut Lane, gram: Option<&Gram>, careful: bool, run: &mut Run) {
    let (mut state, mut breadth) = (lane.current.clone(), 1);
    // A small problem can afford a Gram matrix in f64, and so an x that is exact too.
    let (whole, gram) = (careful && is_cheap(form), gram.filter(|_| !is_cheap(form)));
    let mut set = if whole { WorkingSet::everything(form) } else { WorkingSet::new(form, &state, breadth) };
    let (mut trusted, mut last_gap) = (false, f64::INFINITY);
    for _ in 0..ROUNDS {
        let mut reduced = Reduced::new(form, &state, &set, gram, careful);
        if let Some(position) = reduced.obstruction(form) {
            let pressed =
                State::new(form, Point { x: state.x.clone(), ..reduced.lift(form, &state, &position, 0.0) });
            if set.grow(form, &pressed) && run.polish_step() {
                continue;
            }
            return;
        }
        let (position, solved) = solve(&mut reduced, trusted, careful, run);
        let point = reduced.lift(
            form,
            &state,
            &position,
            if careful { 1e-3 * run.settings.tolerance } else { f64::INFINITY },
        );
        drop(reduced);
        run.lap(|stages| &mut stages.polish);
        let (next, was_done) = (std::sync::Arc::new(State::new(form, point)), lane.is_done());
        let gap = lane.offer(form, next.clone(), run);
        log::debug!(
            "polish on {} rows and {} columns: solved {solved}, gap {gap:.1e}",
            set.rows.len(),
            set.columns.len()
        );
        // A small problem that is certified but not yet exact can afford one more solve.
        let finished = lane.is_done() && (was_done || gap <= EXACT_GAP || !is_cheap(form));
        if finished || !run.proceed() {
            return;
        }
        let usable = next.objective.is_finite() && (solved || next.is_no_worse(&state, form));
        if usable && set.grow(form, &next) {
            (state, trusted) = (next, solved);
        } else if usable && (gap < 0.5 * last_gap) {
            (state, trusted, last_gap) = (next, solved, gap);
        } else if !solved && !set.is_everything(form) && breadth < 64 {
            // Too small a set can leave the reduced problem unbounded or infeasible.
            breadth *= 4;
            (set, trusted) = (WorkingSet::new(form, &state, breadth), false);
        } else {
            return;
        }
    }
}

/// Also says whether the reduced problem was solved.
fn solve(problem: &mut Reduced, trusted: bool, careful: bool, run: &mut Run) -> (Position, bool) {
    let effort = |steps, stiffness| Effort { steps, stiffness, careful };
    let stiffness = if trusted { TRUSTED } else { GUESSED };
    let mut at = problem.start.clone();
    if !problem.normal.is_direct() || problem.blocks.iter().any(|block| block.terms.scalars().is_none()) {
        let solved = newton(problem, &mut at, effort(PATIENT_STEPS, GUESSED), run);
        return (at, solved);
    }
    // Newton's method moves a knot, an edge or a kinked loss's rows only a few at a time.
    let kinked = |terms: &Scalars| terms.all(|term| term.gamma == 0.0 && term.hi.is_finite());
    let slow = problem
        .blocks
        .first()
        .is_some_and(|data| problem.has_data(0) && data.terms.scalars().is_some_and(kinked));
    let dense = problem.normal.is_dense();
    if dense && (trusted || careful || !slow) && newton(problem, &mut at, effort(QUICK_STEPS, stiffness), run)
    {
        return (at, true);
    }
    let mut inside = problem.start.clone();
    let accuracy = if dense { 1e-4 * run.settings.tolerance.min(1e-8) } else { 0.1 * run.settings.tolerance };
    // A kinked loss spreads the data's weights too, which can defeat the stiff factor, so there it is the second try.
    // Bold steps are for a first try, and never with a kinked loss on a band, whose plain factor is too inexact.
    let manner =
        Manner { accuracy, may_stiffen: careful || !slow, bold: !(careful || trusted) && (dense || !slow) };
    if !interior(problem, &mut inside, manner, run) {
        let solved = careful && dense && newton(problem, &mut at, effort(PATIENT_STEPS, stiffness), run);
        return (
            if solved || !inside.step.iter().all(|step| step.is_finite()) { at } else { inside },
            solved,
        );
    }
    at = inside.clone();
    let exact = dense && newton(problem, &mut at, effort(QUICK_STEPS, TRUSTED), run);
    (if exact { at } else { inside }, true)
}
