//! For a sparse solution among many columns: ADMM on a few of them, and a pass to see which to add.

use super::admm::{Admm, Goal, Outcome, StepCentre, Workload, cheapest_for_shape, cheapest_variant};
use super::form::{Form, PerBlock};
use super::incumbent::Incumbent;
use super::point::Point;
use super::run::{PlanContext, Run};
use super::state::State;
use super::working_set::{
    SCREENING_PASSES, choose_columns, expected_support, first_subset, support_and_violators,
};
use crate::backend::PackedCopy;
use crate::matrix::Pick;
use crate::matrix::vector::{largest, magnitude};
use crate::problem::Role;
use crate::watch::Halt;

/// The subsets that a typical fit solves.
const USUAL_ROUNDS: f64 = 5.0;
/// The subset can double in each round, so a fit that needs more than this has stalled.
const ROUNDS: usize = 30;
/// While columns are still entering, ADMM only has to find the subset's support.
const ROUGH: Goal = Goal { residual: 1e-4, iterations: 10 };
/// A rough solve's penalty is at least this share of one that would keep all the other columns out.
const CONTINUATION: f64 = 0.35;
/// The subset is solved in full when the columns that ought to enter are at most this share of the support.
const FEW: f64 = 0.15;
/// A subset also has the columns that are nearest to entering, up to this share of the support.
const SPARE: f64 = 0.125;
/// Multiplies [`FEW`] and [`SPARE`] for sparse columns. They hardly interact, so the first estimates hold up.
const SPARSE_FACTOR: f64 = 3.0;
/// With a support of this share of the rows, a subset is as hard as the whole problem, and has no better splitting.
const SATURATED: f64 = 0.7;
/// A full solve takes at most this many runs, and there are at most as many full solves. Then the polish takes over.
const FULL_RUNS: usize = 3;
/// A subset that needs more iterations than this in a run is too ill-conditioned for screening to repay.
const FULL_ITERATIONS: usize = 100;
/// The gap of a lasso is of the first order in the residuals, so their square aims at this share of the tolerance's.
const FULL_RESIDUAL: f64 = 1e-4;

/// What it would cost, if it applies.
pub(super) fn cost(form: &Form, start: &State, context: PlanContext) -> Option<f64> {
    if !form.can_screen() {
        return None;
    }
    let columns = expected_support(form, start).max(first_subset(form) * 3 / 2);
    if 2 * columns > form.columns() {
        return None;
    }
    let shape = form.data.k.shape();
    let (_, subset) = cheapest_for_shape(form, shape.with_columns(columns), Workload::BRIEF, context).ok()?;
    Some(USUAL_ROUNDS * subset + SCREENING_PASSES * shape.pass())
}

/// Moves to the solution or near it, and gives up if that needs most of the columns, or stalls.
pub(super) async fn iterate(lane: &mut Incumbent<'_>, run: &mut Run<'_>) -> Result<Outcome, Halt> {
    let is_sparse = lane.form.data.k.is_sparse();
    let factor = if is_sparse { SPARSE_FACTOR } else { 1.0 };
    let mut rough = ROUGH;
    let mut expected_violators = usize::MAX;
    let mut full_solves = 0;
    for _ in 0..ROUNDS {
        let form = &lane.form;
        let state = lane.current.clone();
        let (support, violators) = support_and_violators(form, &state);
        let is_settled = violators as f64 <= factor * FEW * support as f64;
        let is_ready_for_polish = (full_solves > 0 && violators == 0) || full_solves == FULL_RUNS;
        if lane.is_done() || is_ready_for_polish || !run.proceeds() {
            return Ok(Outcome::Converged);
        }

        // A round was too rough if it left as many violators, or over half as many after taking them all in.
        if violators > expected_violators && !is_settled {
            rough = Goal { residual: rough.residual / 10.0, iterations: 2 * rough.iterations };
        }
        let spare = (factor * SPARE * support as f64) as usize + 1;
        let extra = (violators + spare).min(support.max(first_subset(form)));
        expected_violators = if violators <= extra { violators / 2 } else { violators - 1 };
        let columns = choose_columns(form, &state, &[], extra);
        let is_saturated = !is_sparse && !is_settled && support as f64 > SATURATED * form.rows() as f64;
        let has_most_columns = 2 * columns.len() > form.columns();
        if is_saturated || has_most_columns || rough.iterations > FULL_ITERATIONS {
            break;
        }
        log::debug!("screening: support {support}, {violators} violators, ADMM on {} columns", columns.len());

        let mut subset = form.restricted(&columns);
        if !(is_settled || is_sparse) {
            make_heavier(&mut subset, form, &state, &columns);
        }
        let start = restricted_state(&subset, &state, &columns);
        let is_brief = is_sparse || (!is_settled && rough.iterations == ROUGH.iterations);
        let workload = if is_brief { Workload::BRIEF } else { Workload::SUBSET };
        let (variant, _) = cheapest_variant(&subset, workload, run.context())?;
        let admm = Admm::new(&subset, &start, variant, 1, &mut PackedCopy::default(), run).await?;
        let goal = if is_settled { None } else { Some(rough) };
        let x = solve_subset(admm, &subset, start, goal, lane.tolerance, run).await?;

        let mut point = Point::new(vec![0.0; form.columns()], PerBlock::default());
        for (&j, x) in columns.iter().zip(x) {
            point.x[j] = x;
        }
        if is_settled {
            lane.certify_and_follow(point, run);
            full_solves += 1;
        } else {
            lane.follow(State::new(form, point));
            run.lap(|stages| &mut stages.certify);
        }
    }
    lane.current = lane.best.clone();
    Ok(Outcome::Abandoned)
}

/// A state as a subset sees it, without a pass. The columns must include its support.
fn restricted_state(subset: &Form, state: &State, columns: &[usize]) -> State {
    let pick = Pick::List(columns);
    let y = PerBlock { data: state.point.y.data.clone(), ..PerBlock::default() };
    let point = Point::new(pick.gather(&state.point.x), y);
    State::from_products(subset, point, state.t.data.clone(), Vec::new(), pick.gather(&state.kt_y))
}

/// Continuation. At the true penalty, a subset that lacks important columns fills up with others that stand in for them.
fn make_heavier(subset: &mut Form, form: &Form, state: &State, columns: &[usize]) {
    let gauges = form.penalised().iter().zip(state.gauges(form));
    let outside = gauges.filter(|(j, _)| columns.binary_search(j).is_err()).map(|(_, gauge)| gauge);
    let Some(factor) = magnitude(CONTINUATION * largest(outside)) else { return };
    if factor > 1.0
        && let Some(block) = subset.penalty_mut(Role::Coefficients)
    {
        block.function = block.function.times(factor);
        subset.continuation = factor;
    }
}

/// The subset's x: to a `rough` goal, or else to within the tolerance if ADMM gets there soon.
async fn solve_subset(
    mut admm: Admm<'_>,
    form: &Form<'_>,
    mut state: State,
    rough: Option<Goal>,
    tolerance: f64,
    run: &mut Run<'_>,
) -> Result<Vec<f64>, Halt> {
    let full = Goal { residual: FULL_RESIDUAL * tolerance * tolerance, iterations: FULL_ITERATIONS };
    let goal = rough.unwrap_or(full);
    for _ in 0..FULL_RUNS {
        let iterations = goal.iterations.min(run.remaining().div_ceil(2));
        let centre = StepCentre { form, state: &state };
        let (mut points, converged) = admm.run(&[centre], None, Goal { iterations, ..goal }, run).await?;
        let mut point = points.remove(0);
        if rough.is_some() || !converged {
            return Ok(point.x);
        }
        point.y.data.clear();
        state = State::new(form, point);
        if state.estimated_gap(form).max(state.first_order_gap(form)) <= tolerance {
            break;
        }
    }
    Ok(state.point.x)
}
