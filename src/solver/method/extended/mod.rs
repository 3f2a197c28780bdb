//! The sturdiest finish: the interior-point method of `reduced/central_path.rs` and `cone.rs`, in double-double and from a cold start.
//!
//! It has digits to spare where f64 has none: in high differences at uneven positions, under a huge lambda, beside a
//! huge row or offset. The point that it returns keeps those digits, for the certificate to use.

mod cone;
mod parts;
mod path;

use std::sync::Arc;

use path::{CentralSteps, ROW_OVERHEAD};

use super::facts::Facts;
use super::plan::{Method, Plan, Rank};
use crate::cost;
use crate::linear::Accuracy;
use crate::linear::extended::Factoring;
use crate::matrix::vector::norm;
use crate::solver::batch::Batch;
use crate::solver::form::Form;
use crate::solver::incumbent::Incumbent;
use crate::solver::kinks::Latitude;
use crate::solver::point::Point;
use crate::solver::run::Run;
use crate::solver::state::State;
use crate::solver::working_set::{choose_columns, support_and_violators};
use crate::watch::Stoppable;

/// The steps that a solve is expected to take.
const USUAL_STEPS: f64 = 40.0;
/// Beyond this many nominal seconds it is not tried.
const LONGEST: f64 = 300.0;
/// The complementarity, relative to the objective, at which what should be zero is far below the rounding of f64.
const DEEP: f64 = 1e-22;
/// A product is zero if it shrinks by this factor on the way from the tolerance to `DEEP` (Tapia's indicator).
const VANISHING: f64 = 1e-3;
/// Subsets of a wide problem's columns that are tried.
const SUBSETS: usize = 12;
/// Each has this many columns beyond those that it is known to need.
const SPARE_COLUMNS: usize = 25;
/// A support has at most a column for each row. A subset is expected to need this many, with the violators.
const COLUMNS_PER_ROW: usize = 3;
/// Operations that a step spends on each entry of the rows, in its products and their transposes.
const STEP_FLOPS_PER_ENTRY: f64 = 8.0;
/// The first point is taken at this share of the tolerance, which leaves the rest to its certificate.
const TOLERANCE_SHARE: f64 = 1e-3;
/// A looser tolerance counts as this, since the last few steps add little to the cost.
const LOOSEST: f64 = 1e-8;
/// Rounding to the kinks may move the products by this share of the signal, which is about their rounding in f64.
const HARMLESS: f64 = 1e-14;
/// An F with two entries to a row ties coefficients together. It may have this many more, for a few longer rows.
const SPARE_ENTRIES: usize = 64;

pub(crate) fn plans(facts: &Facts) -> Vec<Plan> {
    if facts.form.outcomes().is_some() {
        return Vec::new();
    }
    if facts.is_banded() {
        // A banded factor makes it cheap enough to follow the polish at once.
        let factor = cost::EXTENDED_FLOP / cost::DENSE_ENTRY;
        return vec![facts.plan(Extended, Rank::Usual, factor * facts.passes(USUAL_STEPS))];
    }
    let cost = dense_cost(facts.form);
    if cost <= LONGEST { vec![facts.plan(Extended, Rank::Sturdy, cost)] } else { Vec::new() }
}

pub(crate) struct Extended;

impl Method for Extended {
    fn name(&self) -> &'static str {
        "interior point in double-double"
    }

    fn run(&self, batch: &mut Batch, run: &mut Run) -> Stoppable<()> {
        batch.for_each_open_lane(Accuracy::Careful, run, |lane, _, run| solve(lane, run))?;
        if batch.lanes.iter().all(|lane| lane.null.is_none()) {
            batch.shared.overrule_null_space();
        }
        Ok(())
    }
}

/// The most columns that are worth solving for at once.
fn most_columns(form: &Form) -> usize {
    let can_choose = form.coefficients().is_some() && form.operator().is_none() && !form.has_ridge();
    if can_choose {
        form.columns().min(COLUMNS_PER_ROW * form.rows() + 2 * SPARE_COLUMNS)
    } else {
        form.columns()
    }
}

/// What a solve is expected to cost, with a dense factor.
fn dense_cost(form: &Form) -> f64 {
    let n = most_columns(form);
    let mut rows = 0;
    let mut pairs = 0.0;
    let mut entries = 0;
    for block in [&form.data].into_iter().chain(form.operator()) {
        let shape = block.k.shape().with_columns(n);
        rows += shape.rows;
        pairs += shape.pairs();
        entries += shape.entries + ROW_OVERHEAD * shape.rows;
    }
    let (_, factor_cost) = Factoring::choose(n, n, rows, pairs);
    let passes_cost = STEP_FLOPS_PER_ENTRY * entries as f64 * cost::EXTENDED_FLOP;
    USUAL_STEPS * (factor_cost + passes_cost)
}

/// Directions that are null in f64 may not be so here. If only with them the lane is certified, or nearly,
/// it is left without any.
fn solve(lane: &mut Incumbent, run: &mut Run) -> Stoppable<()> {
    solve_by_subsets(lane, run)?;
    if !lane.is_done() && lane.null.is_some() {
        let mut full_rank = Incumbent { null: None, ..lane.clone() };
        solve_by_subsets(&mut full_rank, run)?;
        let is_nearly_certified = full_rank.gap() < lane.gap().min(lane.tolerance.sqrt());
        if full_rank.is_done() || is_nearly_certified {
            *lane = full_rank;
        }
    }
    Ok(())
}

/// Which columns the solution may use.
fn allowed_columns(form: &Form) -> Vec<bool> {
    let mut allowed = vec![true; form.columns()];
    if let Some((penalty, block)) = form.coefficients() {
        // Only a coefficient that is removed cannot be positive.
        for (&j, is_removed) in penalty.columns.iter().zip(block.function.blocked(&penalty.entries)) {
            allowed[j] = !is_removed;
        }
    }
    allowed
}

fn solve_by_subsets(lane: &mut Incumbent, run: &mut Run) -> Stoppable<()> {
    let form = lane.form.clone();
    let allowed = allowed_columns(&form);
    let mut columns: Vec<usize> = if most_columns(&form) == form.columns() {
        (0..form.columns()).collect()
    } else {
        choose_columns(&form, &lane.best, &[], form.rows() + SPARE_COLUMNS)
    };
    for _ in 0..SUBSETS {
        columns.retain(|&j| allowed[j]);
        let Some(state) = solve_on(&columns, lane, run)? else { break };
        let (_, violators) = support_and_violators(&form, &state);
        let more = choose_columns(&form, &state, &columns, violators.min(form.rows()) + SPARE_COLUMNS);
        let is_same_subset = more.iter().filter(|&&j| allowed[j]).eq(&columns);
        if lane.is_done() || violators == 0 || is_same_subset {
            break;
        }
        columns = more;
    }
    Ok(())
}

/// Offers the lane the solution on some columns, with exact zeros if it has any. Returns its state.
fn solve_on(columns: &[usize], lane: &mut Incumbent, run: &mut Run) -> Stoppable<Option<Arc<State>>> {
    let form = lane.form.clone();
    let Some(mut method) = CentralSteps::new(&form, columns, lane, &run.watch) else { return Ok(None) };
    method.follow_path(TOLERANCE_SHARE * lane.tolerance.min(LOOSEST), run)?;
    let mut points = vec![method.point()];
    let has_ties = form.operator().is_some_and(|f| f.k.entries() <= 2 * f.rows() + SPARE_ENTRIES);
    if form.separable().next().is_some() || has_ties {
        method.follow_path(DEEP, run)?;
        let deep = method.point();
        let rounded = on_kinks(&form, &points[0], deep.clone());
        points.extend([deep, rounded]);
    }
    run.lap(|stages| &mut stages.polish);
    let mut first = None;
    for point in points.into_iter().rev() {
        if lane.is_done() {
            break;
        }
        let (state, gap) = lane.keep_if_better(point, run);
        log::debug!(
            "double-double on {} columns: objective {:.12e}, gap {gap:.1e}",
            columns.len(),
            state.objective
        );
        if first.is_none() && state.objective.is_finite() {
            first = Some(state);
        }
    }
    Ok(first)
}

/// The `deep` point, on each kink that it has been closing in on since the `earlier` one.
fn on_kinks(form: &Form, earlier: &Point, mut deep: Point) -> Point {
    let size = form.objective.spread.signal * norm(&form.data.scale);
    for (selection, _) in form.separable() {
        for (i, &j) in selection.columns.iter().enumerate() {
            let distance = |point: &Point| (point.at(j) - selection.kink(i)).head.abs();
            let negligible = DEEP * size * form.column_scale[j];
            if distance(&deep) <= (VANISHING * distance(earlier)).max(negligible) {
                deep.set(j, selection.kink(i).into());
            }
        }
    }
    deep.round_to_kinks(form, None, Latitude { harmless: HARMLESS * size, price: 0.0 });
    deep
}
