//! For a sparse solution among many columns: ADMM on a few of them, and a pass to see which to add.

use super::admm::{Admm, Goal, Purpose};
use super::certify::certify;
use super::lane::Lane;
use super::polish::working_set::{choose_columns, support_and_violators};
use super::run::Run;
use super::state::{Point, State};
use crate::error::Result;
use crate::matrix::Pick;
use crate::matrix::vector::{largest, magnitude};
use crate::problem::Form;

/// With fewer columns than this, solving on all of them is cheap enough.
const MANY_COLUMNS: usize = 1500;
/// The first subset has a quarter as many columns as there are rows, within these bounds.
const FIRST_COLUMNS: (usize, usize) = (100, 800);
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
const SPARSE_BOLDNESS: f64 = 3.0;
/// A full solve takes at most this many runs of this many iterations; then the polish takes over.
const FULL_RUNS: usize = 3;
const FULL_ITERATIONS: usize = 100;

/// Whether the problem has a smooth loss, a sparse penalty and too many columns for its Gram matrix to pay.
pub(super) fn applies(form: &Form) -> bool {
    let (m, n) = (form.rows(), form.columns());
    let smooth = form.loss.is_some_and(|loss| loss.gamma > 0.0) && form.operator().is_none();
    let penalised = form.coefficients.as_ref().map_or(0, |rows| rows.columns.len());
    smooth
        && n >= MANY_COLUMNS
        && 10 * penalised >= 9 * n
        && (form.data().k.is_sparse() || 2 * n > m || n > 4 * MANY_COLUMNS)
}

/// Moves the lane to the solution or near it. Returns false if that needs most of the columns, or stalls.
pub(super) async fn screen(form: &Form<'_>, lane: &mut Lane, run: &mut Run<'_>) -> Result<bool> {
    let (last, first) = (form.blocks.len() - 1, (form.rows() / 4).clamp(FIRST_COLUMNS.0, FIRST_COLUMNS.1));
    let sparse = form.data().k.is_sparse();
    let boldness = if sparse { SPARSE_BOLDNESS } else { 1.0 };
    let (mut rough, mut expected, mut full_solves) = (ROUGH, usize::MAX, 0);
    for _ in 0..ROUNDS {
        let state = lane.current.clone();
        let (support, violators) = support_and_violators(form, &state);
        let settled = violators as f64 <= boldness * FEW * support as f64;
        if lane.is_done() || (full_solves > 0 && violators == 0) || full_solves == FULL_RUNS || !run.proceed()
        {
            return Ok(true);
        }
        // A round was too rough if it left as many violators, or over half as many after taking them all in.
        if violators > expected && !settled {
            rough = Goal { residual: rough.residual / 10.0, iterations: 2 * rough.iterations };
        }
        let extra = (violators + (boldness * SPARE * support as f64) as usize + 1).min(support.max(first));
        expected = if violators <= extra { violators / 2 } else { violators - 1 };
        let columns = choose_columns(form, &state, &[], extra);
        if 2 * columns.len() > form.columns() || rough.iterations > FULL_ITERATIONS {
            break;
        }
        log::debug!("screening: support {support}, {violators} violators, ADMM on {} columns", columns.len());

        let (subset, start) = restrict(form, &state, &columns, !(settled || sparse));
        // A Gram matrix of sparse columns is nearly diagonal, so conjugate gradients hardly need a step.
        let brief = sparse || (!settled && rough.iterations == ROUGH.iterations);
        let admm = Admm::new(&subset, &start, Purpose::Subset { brief }, run)?;
        let x = solve_subset(admm, subset, start, (!settled).then_some(rough), lane.tolerance, run).await?;
        let mut point = Point { x: vec![0.0; form.columns()], y: vec![Vec::new(), state.y[last].clone()] };
        columns.iter().zip(x).for_each(|(&j, x)| point.x[j] = x);
        lane.follow(form, State::new(form, point));
        run.lap(|stages| &mut stages.certify);
        if settled {
            lane.offer(form, lane.current.clone(), run);
            full_solves += 1;
        }
    }
    lane.current = lane.best.clone();
    Ok(false)
}

/// The problem and the state on some of the columns. If it is `tentative`, the penalty may be heavier.
///
/// At the true penalty, a subset that lacks important columns fills up with others that stand in for them.
fn restrict<'a>(form: &Form<'a>, state: &State, columns: &[usize], tentative: bool) -> (Form<'a>, State) {
    let ((mut subset, rows), last) = (form.restricted(columns), form.blocks.len() - 1);
    let [columns, picked] = [columns, &rows].map(Pick::List);
    let mut start = State {
        x: columns.gather(&state.x),
        pull: columns.gather(&state.pull),
        y: vec![state.y[0].clone(), picked.gather(&state.y[last])],
        t: vec![state.t[0].clone(), picked.gather(&state.t[last])],
        ..*state
    };
    if tentative {
        let mut outside = form.blocks[last].terms.pressure(&state.demand(form));
        rows.iter().for_each(|&i| outside[i] = 0.0);
        if let Some(factor) = magnitude(CONTINUATION * largest(outside)).filter(|&factor| factor > 1.0) {
            subset.blocks[last].terms = subset.blocks[last].terms.times(factor);
            start.y[last] = start.demand(&subset);
            subset.blocks[last].terms.settle(&start.t[last], &mut start.y[last]);
        }
    }
    (subset, start)
}

/// The subset's x: to a `rough` goal, or else to within the tolerance if ADMM gets there soon.
async fn solve_subset(
    mut admm: Admm<'_>,
    form: Form<'_>,
    mut state: State,
    rough: Option<Goal>,
    tolerance: f64,
    run: &mut Run<'_>,
) -> Result<Vec<f64>> {
    // The gap of a lasso is of the first order in the residuals.
    let goal = rough.unwrap_or(Goal { residual: 1e-4 * tolerance * tolerance, iterations: FULL_ITERATIONS });
    let forms = [form];
    for _ in 0..FULL_RUNS {
        let iterations = goal.iterations.min(run.remaining().div_ceil(2));
        let (mut points, converged) = admm.run(&forms, &[&state], Goal { iterations, ..goal }, run).await?;
        if rough.is_some() || !converged {
            return Ok(points.remove(0).x);
        }
        points[0].y[0].clear();
        state = State::new(&forms[0], points.remove(0));
        if certify(&forms[0], &state, tolerance, false).gap <= tolerance {
            break;
        }
    }
    Ok(state.x)
}
