//! For a sparse solution among many columns: ADMM on a few of them, and a pass to see which to add.

use super::admm::{Admm, Goal};
use super::lane::Lane;
use super::polish::working_set::choose_columns;
use super::run::Run;
use super::state::{Point, State};
use crate::error::Result;
use crate::matrix::Pick;
use crate::problem::Form;

/// With fewer columns than this, solving on all of them is cheap enough.
const MANY_COLUMNS: usize = 1500;
const FIRST_COLUMNS: usize = 200;
const ROUNDS: usize = 30;
/// ADMM on a subset only has to find its support.
const GOAL: Goal = Goal { residual: 1e-7, iterations: 40 };
/// The polish takes over when the columns that ought to enter are at most this share of the support.
const FEW: f64 = 0.1;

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

/// Moves the lane near to the solution. Returns false if that turns out to need most of the columns.
pub(super) async fn screen(form: &Form<'_>, lane: &mut Lane, run: &mut Run<'_>) -> Result<bool> {
    let last = form.blocks.len() - 1;
    for round in 0..ROUNDS {
        let state = lane.current.clone();
        let counts = std::sync::OnceLock::new();
        let columns = choose_columns(form, &state, &[], |support, violators| {
            counts.get_or_init(|| (support, violators));
            (violators + support / 10 + 1).min(support.max(FIRST_COLUMNS))
        });
        let (support, violators) = counts.into_inner().unwrap_or_default();
        if (round > 0 && violators as f64 <= FEW * support as f64) || !run.proceed() {
            break;
        }
        if 2 * columns.len() > form.columns() {
            return Ok(false);
        }
        log::debug!("screening: support {support}, {violators} violators, ADMM on {} columns", columns.len());

        let ((few, rows), pick) = (form.restricted(&columns), Pick::List(&columns));
        let part = State {
            x: pick.gather(&state.x),
            pull: pick.gather(&state.pull),
            y: vec![state.y[0].clone(), Pick::List(&rows).gather(&state.y[last])],
            t: vec![state.t[0].clone(), Pick::List(&rows).gather(&state.t[last])],
            ..*state
        };
        let mut admm = Admm::new(&few, &part, 1, run)?;
        let found = admm.run(&[few], &[&part], GOAL, run).await?.0.remove(0);
        let mut point = Point { x: vec![0.0; form.columns()], y: vec![Vec::new(), state.y[last].clone()] };
        columns.iter().zip(found.x).for_each(|(&j, x)| point.x[j] = x);
        lane.follow(form, State::new(form, point));
        run.lap(|stages| &mut stages.certify);
    }
    Ok(true)
}
