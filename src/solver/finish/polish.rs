//! The finish in f64. ADMM has settled which piece most rows and columns lie on. The others make a small problem,
//! which is solved exactly; one pass over the data then either certifies the result or shows what to add.

use super::bounds::Steps;
use super::interior::interior;
use super::newton::{Effort, newton};
use super::reduced::{Position, Reduced};
use super::simplex::simplex;
use crate::linear::{Accuracy, Method};
use crate::solver::admm::Gram;
use crate::solver::form::Form;
use crate::solver::incumbent::Incumbent;
use crate::solver::run::Run;
use crate::solver::state::{Point, State};
use crate::solver::working_set::WorkingSet;
use crate::watch::Stoppable;

/// Solves of a reduced problem, each followed by a pass over the data.
const ROUNDS: usize = 12;
/// Newton steps before turning to the interior-point method, which needs about as many factors.
const QUICK_STEPS: usize = 16;
/// Newton steps where there is no other method.
const PATIENT_STEPS: usize = 150;
/// The stiffness of kinks for an active set that comes from ADMM, and for one that an exact solve found.
const GUESSED: f64 = 1e2;
const TRUSTED: f64 = 1e5;
/// The share of the tolerance that may be spent on sparing the dual point a repair.
const BALANCING_SHARE: f64 = 0.2;
/// A gap below this is rounding.
const EXACT_GAP: f64 = 1e-12;

/// Polishes the lane's current state, until it is certified, stops improving, or needs more than `most_rows`.
pub(super) fn polish(
    lane: &mut Incumbent,
    gram: Option<&Gram>,
    accuracy: Accuracy,
    most_rows: usize,
    run: &mut Run,
) -> Stoppable<()> {
    let (form, null, careful) = (&lane.form.clone(), lane.null.clone(), accuracy == Accuracy::Careful);
    let (mut state, mut breadth) = (lane.current.clone(), 1);
    // A small problem can afford a Gram matrix in f64, and so an x that is exact too.
    let gram = gram.filter(|_| !form.is_small());
    let mut set = if careful && form.is_small() {
        WorkingSet::everything(form)
    } else {
        WorkingSet::new(form, &state, breadth)
    };
    let (mut trusted, mut last_gap) = (false, f64::INFINITY);
    for _ in 0..ROUNDS {
        if set.rows.len() > most_rows {
            break;
        }
        let mut reduced = Reduced::new((form, &state), &set, gram, null.as_deref(), accuracy, &run.watch)?;
        if let Some(position) = reduced.obstruction(form)? {
            let y = reduced.lift((form, &state), None, &position, 0.0).y;
            if set.grow(form, &State::new(form, Point::new(state.point.x.clone(), y))) && run.polish_step() {
                continue;
            }
            break;
        }
        let (position, solved) = solve(&mut reduced, trusted, run);
        let harmless = if careful { 1e-3 * run.settings.tolerance } else { f64::INFINITY };
        let mut point = reduced.lift((form, &state), null.as_deref(), &position, harmless);
        if let Some(curvature) = reduced.diagonal_loss().filter(|_| set.is_everything(form)) {
            let loss = 0.5 * form.data.dual_square(&point.y.data);
            point.balance_by_loss(form, curvature, BALANCING_SHARE * lane.tolerance * loss);
        }
        drop(reduced);
        run.lap(|stages| &mut stages.polish);
        let was_done = lane.is_done();
        // At a vertex the cheaper pass will do, if it certifies the point or shows rows to add.
        let (next, gap) = (!careful)
            .then(|| lane.offer_vertex(&point, run))
            .flatten()
            .filter(|(next, _)| lane.is_done() || set.misses_rows(form, next))
            .unwrap_or_else(|| lane.keep_if_better(point, run));
        log::debug!(
            "polish on {} rows and {} columns: solved {solved}, gap {gap:.1e}",
            set.rows.len(),
            set.columns.len()
        );
        // A small problem that is certified but not yet exact can afford one more solve.
        if (lane.is_done() && (was_done || gap <= EXACT_GAP || !form.is_small())) || !run.proceeds() {
            break;
        }
        let usable = next.objective.is_finite() && (solved || next.is_no_worse(&state, form));
        if usable && set.grow(form, &next) {
            (state, trusted) = (next, solved);
        } else if usable && gap < 0.5 * last_gap {
            (state, trusted, last_gap) = (next, solved, gap);
        } else if !solved && !set.is_everything(form) && breadth < 64 {
            // Too small a set can leave the reduced problem unbounded or infeasible.
            breadth *= 4;
            (set, trusted) = (WorkingSet::new(form, &state, breadth), false);
        } else {
            break;
        }
    }
    Ok(())
}

/// Solves a small form outright, from a state that has most of its active set.
pub(super) fn solve_whole(form: &Form, state: &State, run: &mut Run) -> Stoppable<Point> {
    let mut reduced =
        Reduced::new((form, state), &WorkingSet::everything(form), None, None, Accuracy::Quick, &run.watch)?;
    let (position, _) = solve(&mut reduced, true, run);
    Ok(reduced.lift((form, state), None, &position, f64::INFINITY))
}

/// The solution of a band of rows with a kink, if the simplex method finds it.
fn by_simplex(problem: &Reduced, run: &mut Run) -> Option<Position> {
    let ((block, linear), mut at) = (problem.as_band().filter(|_| run.polish_step())?, problem.start.clone());
    let (step, y) = simplex(block, (&at.t[0], linear), &problem.column_scale, &run.watch).ok()??;
    at.advance(1.0, &step, &problem.products(&step));
    Some(Position { y: vec![y], ..at })
}

/// Also says whether the reduced problem was solved. `trusted` says whether its active set came from an exact solve.
fn solve(problem: &mut Reduced, trusted: bool, run: &mut Run) -> (Position, bool) {
    let from = |start: &Position, problem: &mut Reduced, steps, stiffness, run: &mut Run| {
        let mut at = start.clone();
        let solved = newton(problem, &mut at, Effort { steps, stiffness }, run);
        (at, solved)
    };
    if let Some(vertex) = by_simplex(problem, run) {
        return (vertex, true);
    }
    let (start, stiffness) = (problem.start.clone(), if trusted { TRUSTED } else { GUESSED });
    if !problem.normal.is_direct() {
        let (at, solved) = from(&start, problem, PATIENT_STEPS, GUESSED, run);
        if solved || !problem.normal.is_direct() {
            return (at, solved);
        }
    }
    if problem.has_norms() {
        return from(&start, problem, PATIENT_STEPS, GUESSED, run);
    }
    // Newton's method moves a knot, an edge or a kinked loss's rows only a few at a time.
    let (dense, careful) = (problem.normal.method() == Method::Dense, problem.accuracy == Accuracy::Careful);
    let mut at = start.clone();
    if dense && (trusted || careful || !problem.has_kinked_loss()) {
        match from(&start, problem, QUICK_STEPS, stiffness, run) {
            (exact, true) => return (exact, true),
            (improved, false) => at = improved,
        }
    }
    let accuracy = if dense { 1e-4 * run.settings.tolerance.min(1e-8) } else { 0.1 * run.settings.tolerance };
    // Long steps are for a first try, and never with a kinked loss on a band, whose factor is too inexact.
    let long = !(careful || trusted) && (dense || !problem.has_kinked_loss());
    let with_long_steps = long
        .then(|| interior(problem, accuracy, Steps::Long, run))
        .filter(|(_, solved)| *solved || run.stop().is_some());
    let (inside, solved) = with_long_steps.unwrap_or_else(|| interior(problem, accuracy, Steps::Plain, run));
    let last_try = match solved {
        true if dense => Some(from(&inside, problem, QUICK_STEPS, TRUSTED, run)),
        false if dense && careful => Some(from(&at, problem, PATIENT_STEPS, stiffness, run)),
        _ => None,
    };
    let otherwise = if inside.step.iter().all(|step| step.is_finite()) { inside } else { at };
    last_try.filter(|(_, exact)| *exact).unwrap_or((otherwise, solved))
}
