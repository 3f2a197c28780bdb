//! Coordinate descent on a growing set of columns, for a smooth loss and a penalty that keeps most of them out.
//!
//! It runs on the host, for a step from the last point. One pass over A in f64 then either certifies the result or shows which columns to add.

mod active;
mod columns;
mod cross;
mod extrapolation;
mod path;
mod quadratic;
mod radius;
mod subset;
mod support;
mod sweeps;
mod targets;

pub(crate) use path::{PathFit, follow_path};
use radius::meet_radius;
use subset::Subset;
pub(crate) use targets::TargetDescent;

use super::facts::Facts;
use super::plan::{Method, Plan};
use crate::certificate::{Claim, Prover};
use crate::cost;
use crate::linear::Accuracy;
use crate::matrix::Precision;
use crate::matrix::vector::{dot, largest, norm, scaled};
use crate::problem::{Fidelity, Smooth, Term};
use crate::solver::batch::Batch;
use crate::solver::form::{Form, PerBlock};
use crate::solver::incumbent::Incumbent;
use crate::solver::point::Point;
use crate::solver::run::Run;
use crate::solver::state::State;
use crate::solver::working_set::first_subset;
use crate::watch::Stoppable;

pub(crate) const NAME: &str = "coordinate descent on subsets of the columns";

/// A likelihood takes about so many quadratic models, each of which is a solve.
const MODELS: f64 = 5.0;
/// The set of columns grows by half in a round, so a solve that needs more rounds than this has stalled.
const ROUNDS: usize = 40;
/// While columns are still entering, the gradient may be off by this share of the penalty.
const ROUGH: f64 = 3e-2;
/// By more under any other loss than a square, whose model must be formed anew as it is refined.
const ROBUST_ROUGH: f64 = 0.25;
/// At the end, by this share of the tolerance.
const FINE: f64 = 0.2;
/// That goal is multiplied by this each time that the certificate finds it wanting.
const TIGHTER: f64 = 0.03;
/// f64 cannot resolve a smaller share.
const FINEST: f64 = 1e-13;
/// Columns in f32 leave a step seven digits. The gap may not see the rest, but a tolerance below this asks for it.
const SINGLE_TOLERANCE: f64 = 1e-9;
/// A rough solve's penalty is at least this share of one that would keep all the other columns out. At the true penalty,
/// a set that lacks important columns would fill up with others that stand in for them.
const CONTINUATION: f64 = 0.3;
/// The set is solved in full when the columns that ought to enter are at most this share of the support.
const FEW: f64 = 0.1;
/// Sparse columns seldom meet, so those that enter bring few others with them. A likelihood's full solve is too dear to repeat.
const FEW_SPARSE: f64 = 0.4;
/// Columns are admitted from this share of their bound, since they are likely to reach it as others enter.
const NEAR: f64 = 0.9;
/// A round has room for the violators, a quarter as many again, and this many, which are only near their bound.
const SPARE_COLUMNS: usize = 10;

/// For a loss. A group has a prox in closed form only under bounds on its signs.
pub(crate) fn applies(form: &Form) -> bool {
    let is_scalar = form.coefficients().is_some_and(|(_, block)| block.function.scalars().is_some());
    let bounds_only_signs = |&j: &usize| form.objective.interval(j) == form.objective.interval(j).signs();
    form.can_screen() && (is_scalar || form.penalised().iter().all(bounds_only_signs))
}

pub(crate) fn plans(facts: &Facts) -> Vec<Plan> {
    let form = facts.form;
    if !facts.may_leave_admm() || facts.is_banded() {
        return Vec::new();
    }
    let mut plan = facts.shortcut(Descent);
    if let Fidelity::Ball(radius) = form.objective.fidelity {
        let is_lasso = !form.has_ridge() && form.penalises_only_coefficients();
        let is_wide = form.columns() > form.rows();
        // Nothing else comes near it on dense columns, so there it has no budget.
        plan.budget = plan.budget.filter(|_| form.data.k.is_sparse());
        return if is_lasso && is_wide && radius < norm(&form.b) { vec![plan] } else { Vec::new() };
    }
    if !applies(form) {
        return Vec::new();
    }
    let on_gram = facts.working_set_cost(cost::SINGLE);
    if form.outcomes().is_some() {
        plan.cost = plan.cost.min(on_gram);
        plan.budget = plan.budget.map(|budget| MODELS * budget);
    } else if form.data.k.is_sparse() {
        plan.cost = plan.cost.min(on_gram);
    } else if form.is_squared() {
        plan.cost = on_gram;
    } else {
        // From a cold start, a robust loss has its dense Gram matrix formed anew too often.
        return Vec::new();
    }
    vec![plan]
}

pub(crate) struct Descent;

impl Method for Descent {
    fn name(&self) -> &'static str {
        NAME
    }

    fn run(&self, batch: &mut Batch, run: &mut Run) -> Stoppable<()> {
        batch.for_each_open_lane(Accuracy::Quick, run, |lane, _, run| descend(lane, run))
    }

    /// On tall dense columns it forms the Gram matrix that a device would. That of a wide problem's subset stays the host's.
    fn in_place_of_admm(&self, form: &Form) -> f64 {
        if form.data.k.is_sparse() || form.columns() > form.rows() { 0.0 } else { f64::INFINITY }
    }
}

/// The rows of the penalty whose columns must be working ones: those that are nonzero in x.
fn nonzero_rows(form: &Form, x: &[f64]) -> Vec<usize> {
    form.penalised().iter().enumerate().filter(|&(_, &j)| x[j] != 0.0).map(|(i, _)| i).collect()
}

/// The most columns that a round admits. The support grows by no more than half.
fn most_entering(form: &Form, support: usize, violators: usize) -> usize {
    let growth = (support / 2).max(first_subset(form) / 2);
    growth.min(violators + violators / 4 + SPARE_COLUMNS)
}

/// Whether so few columns ought to enter that the set is worth solving in full.
fn has_few_violators(form: &Form, support: usize, violators: usize) -> bool {
    let few = if form.data.k.is_sparse() && form.outcomes().is_none() { FEW_SPARSE } else { FEW };
    let all_enter = violators < most_entering(form, support, violators).min(first_subset(form) / 4);
    violators as f64 <= few * support as f64 || all_enter
}

/// The goal for the gradient's relative errors, while columns are still entering.
fn rough_goal(loss: Smooth) -> f64 {
    if loss.is_squared() { ROUGH } else { ROBUST_ROUGH }
}

/// Moves the lane to its solution. Basis pursuit with noise is solved as the lasso whose residual is as long as allowed.
fn descend(lane: &mut Incumbent, run: &mut Run) -> Stoppable<()> {
    let form = &lane.form.clone();
    let radius = if let Fidelity::Ball(radius) = form.objective.fidelity { Some(radius) } else { None };
    let objective = match radius {
        None => (*form.objective).clone(),
        Some(_) => form.objective.with_loss(Term::SQUARED),
    };
    let Some(prover) = Prover::new(&objective) else { return Ok(()) };
    let Some(loss) = objective.smooth_loss() else { return Ok(()) };
    let claim = |x: &[f64]| Claim { objective: &objective, x: form.coefficients_of(x), v: Vec::new() };
    let point = |x: &[f64], residual: &[f64], factor: f64| {
        let data = if radius.is_some() { scaled(factor.recip(), residual) } else { Vec::new() };
        Point::new(x.to_vec(), PerBlock { data, ..PerBlock::default() })
    };

    let is_tight = loss.term().is_some() && lane.tolerance < SINGLE_TOLERANCE;
    let mut precision =
        if is_tight || form.data.k.is_sparse() { Precision::Double } else { Precision::Single };
    let mut subset = Subset::new(form, &lane.current.t.data, loss, precision);
    let mut x = lane.current.point.x.clone();
    let (mut residual, mut gradient) = match radius {
        None => (lane.current.t.data.clone(), lane.current.kt_y.clone()),
        Some(_) => prover.measure(claim(&x)).into_products(),
    };
    // The factor on the penalty that is sought: a guess, if there is a radius.
    let mut target = match radius {
        None => 1.0,
        Some(radius) => largest(subset.gauges(&gradient)) * radius / dot(&residual, &residual).sqrt(),
    };
    let mut wanted = nonzero_rows(form, &x);
    let mut support = wanted.len();
    let mut loss_value = 0.0;
    let mut goal = (FINE * lane.tolerance).max(FINEST);
    // Whether the last solve was in full, and at the true penalty.
    let mut is_settled = false;
    for _ in 0..ROUNDS {
        let gauges = subset.gauges(&gradient);
        let violators = gauges.iter().filter(|&&gauge| gauge > target).count();
        // With no column left to enter, either the full certificate holds or the goal was too loose.
        if is_settled && violators == 0 {
            let mut point = point(&x, &residual, target);
            if let Some(null) = &lane.null {
                null.remove(&mut point.x, &form.column_scale);
            }
            lane.certify_and_follow(point, run);
            if lane.is_done() || goal <= FINEST {
                return Ok(());
            }
            goal = (TIGHTER * goal).max(FINEST);
        }

        // Admit the strongest columns.
        wanted.extend(Subset::strongest(&gauges, NEAR * target, most_entering(form, support, violators)));
        if !run.proceeds() {
            break;
        }
        let Ok(true) = subset.admit(std::mem::take(&mut wanted), &run.watch) else { break };

        // Solve on the working columns.
        subset.move_to(&x, &residual, &gradient);
        let floor = CONTINUATION * largest(subset.gauges(&gradient)).min(f64::MAX);
        let is_full_solve = has_few_violators(form, support, violators);
        let aim = if is_full_solve { goal / subset.penalty_share(1.0, loss_value) } else { rough_goal(loss) };
        let solved = match radius {
            None => subset.solve(floor.max(1.0), aim, &run.watch).unwrap_or(false),
            Some(radius) => {
                let found = meet_radius(&mut subset, radius, target, floor, aim, &run.watch).unwrap_or(None);
                if let Some(factor) = found {
                    let shortfall = (radius / subset.residual_square().sqrt()).min(1.0);
                    target = if factor > floor { factor } else { factor * shortfall };
                }
                found.is_some()
            }
        };
        is_settled = is_full_solve && floor < target;
        x = subset.x();
        support = subset.nonzeros();
        run.lap(|stages| &mut stages.iterate);

        // One pass over A gives the next gradient, and perhaps a proof.
        let measured = prover.measure(claim(&x));
        let proof = if is_settled && radius.is_none() { Some(prover.by_rescaling(&measured)) } else { None };
        log::debug!("descent: {violators} violators, {support} of {} columns", subset.len());
        if radius.is_none() {
            loss_value = measured.loss();
        }
        (residual, gradient) = measured.into_products();
        run.record(form, || State::new(form, point(&x, &residual, target)));
        if proof.is_some_and(|proof| proof.is_within(lane.tolerance)) {
            lane.offer(State::at_slopes(form, x.clone(), residual.clone(), gradient.clone()), proof, run);
        }
        run.lap(|stages| &mut stages.certify);
        if lane.is_done() {
            return Ok(());
        }
        if !solved && precision == Precision::Double {
            break;
        } else if !solved {
            // Columns that are much alike, as with a large mean, leave f32 too few digits.
            precision = Precision::Double;
            subset = Subset::new(form, &residual, loss, precision);
            wanted = nonzero_rows(form, &x);
            is_settled = false;
        }
    }
    if radius.is_none() {
        lane.follow(State::at_slopes(form, x, residual, gradient));
    } else if is_settled && run.watch.stop().is_none() {
        lane.certify_and_follow(point(&x, &residual, target), run);
    }
    lane.current = lane.best.clone();
    Ok(())
}
