//! Coordinate descent on a growing set of columns, for a smooth loss and a penalty that keeps most of them out.
//!
//! It runs on the host, for a step from the last point. One pass over A in f64 then either certifies the result or shows which columns to add.

mod columns;
mod cross;
mod path;
mod quadratic;
mod subset;
mod support;

pub(crate) use path::{PathFit, follow_path};
use subset::Subset;

use super::facts::Facts;
use super::plan::{Method, Plan};
use crate::certificate::{Claim, Prover};
use crate::cost;
use crate::linear::Accuracy;
use crate::matrix::Precision;
use crate::matrix::vector::{dot, largest, norm, scaled};
use crate::problem::{Fidelity, Term};
use crate::solver::batch::Batch;
use crate::solver::form::{Form, PerBlock};
use crate::solver::incumbent::Incumbent;
use crate::solver::point::Point;
use crate::solver::run::Run;
use crate::solver::state::State;
use crate::solver::working_set::first_subset;
use crate::watch::{Stoppable, Watch};

pub(crate) const NAME: &str = "coordinate descent on subsets of the columns";

/// A likelihood takes about so many quadratic models, each of which is a solve.
const MODELS: f64 = 5.0;
const ROUNDS: usize = 40;
/// While columns are still entering, the gradient may be off by this share of the penalty.
const ROUGH: f64 = 3e-2;
/// By more under any other loss than a square, whose model must be formed anew as it is refined.
const ROBUST_ROUGH: f64 = 0.25;
/// At the end, by this share of the tolerance; and by this much less each time that it is not enough.
const FINE: f64 = 0.2;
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
/// Sparse columns seldom meet, so those that enter bring few others with them.
const FEW_SPARSE: f64 = 0.4;
/// The most that a residual's square aims below its bound, as a share of it.
const INSIDE: f64 = 1e-6;
/// Columns are admitted from this share of their bound.
const NEAR: f64 = 0.9;

/// For a loss. Its prox is that of the norm of x alone, so there must be no bounds beside it.
pub(crate) fn applies(form: &Form) -> bool {
    form.can_screen() && form.penalises_only_coefficients()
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

    /// On dense columns it forms the Gram matrix that a device would.
    fn in_place_of_admm(&self, form: &Form) -> f64 {
        if form.data.k.is_sparse() { 0.0 } else { f64::INFINITY }
    }
}

/// The rows of the penalty whose columns must be working ones: those that are nonzero in x.
fn nonzero_rows(form: &Form, x: &[f64]) -> Vec<usize> {
    form.penalised().iter().enumerate().filter(|&(_, &j)| x[j] != 0.0).map(|(i, _)| i).collect()
}

/// Finds the factor on the penalty, at least `floor`, at which the residual of a lasso has the length `radius`.
///
/// While the support stays, the residual's square is linear in the factor's, so the secant method ends exactly.
fn meet_radius(
    subset: &mut Subset,
    radius: f64,
    (mut factor, floor): (f64, f64),
    goal: f64,
    watch: &Watch,
) -> Stoppable<Option<f64>> {
    let mut last = None;
    for _ in 0..ROUNDS {
        factor = factor.max(floor);
        if !subset.solve(factor, goal, watch)? {
            break;
        }
        // The aim is just inside the ball, so that whatever comes near enough is feasible.
        let (square, wanted) = (subset.residual_square(), radius * radius / (1.0 + goal.min(INSIDE)));
        if (square / wanted - 1.0).abs() <= goal || (factor == floor && square > wanted) {
            return Ok(Some(factor));
        }
        let slope =
            last.replace((factor, square)).map(|(f, s): (f64, f64)| (square - s) / (factor * factor - f * f));
        let slope =
            slope.filter(|slope| slope.is_normal() && *slope > 0.0).unwrap_or(square / (factor * factor));
        factor = (factor * factor + (wanted - square) / slope)
            .max(0.0)
            .sqrt()
            .clamp(CONTINUATION * factor, 3.0 * factor);
    }
    Ok(None)
}

/// Moves the lane to its solution. Basis pursuit with noise is solved as the lasso whose residual is as long as allowed.
fn descend(lane: &mut Incumbent, run: &mut Run) -> Stoppable<()> {
    let form = &lane.form.clone();
    let radius = if let Fidelity::Ball(radius) = form.objective.fidelity { Some(radius) } else { None };
    let objective =
        radius.map_or_else(|| (*form.objective).clone(), |_| form.objective.with_loss(Term::SQUARED));
    let (Some(prover), Some(loss)) = (Prover::new(&objective), objective.smooth_loss()) else {
        return Ok(());
    };
    let claim = |x: &[f64]| Claim { objective: &objective, x: form.coefficients_of(x), v: Vec::new() };
    let point = |x: &[f64], residual: &[f64], factor: f64| {
        let data = radius.map_or(Vec::new(), |_| scaled(factor.recip(), residual));
        Point::new(x.to_vec(), PerBlock { data, ..PerBlock::default() })
    };

    let is_tight = loss.term().is_some() && lane.tolerance < SINGLE_TOLERANCE;
    let precision = if is_tight { Precision::Double } else { Precision::Single };
    let (mut subset, mut x) =
        (Subset::new((form, &lane.current.t.data), loss, precision), lane.current.point.x.clone());
    let (mut residual, mut gradient) = match radius {
        None => (lane.current.t.data.clone(), lane.current.kt_y.clone()),
        Some(_) => prover.measure(claim(&x)).into_products(),
    };
    let (mut wanted, mut size) = (nonzero_rows(form, &x), 0.0);
    let (mut support, mut goal, mut was_settled) = (wanted.len(), (FINE * lane.tolerance).max(FINEST), false);
    // The factor on the penalty that is sought: a guess, if there is a radius.
    let mut target = radius
        .map_or(1.0, |radius| largest(subset.gauges(&gradient)) * radius / dot(&residual, &residual).sqrt());
    let few = if form.data.k.is_sparse() { FEW_SPARSE } else { FEW };
    for _ in 0..ROUNDS {
        let gauges = subset.gauges(&gradient);
        let violators = gauges.iter().filter(|&&gauge| gauge > target).count();
        if was_settled && violators == 0 {
            let mut point = point(&x, &residual, target);
            lane.null.iter().for_each(|null| null.remove(&mut point.x, &form.column_scale));
            lane.certify_and_follow(point, run);
            if lane.is_done() || goal <= FINEST {
                return Ok(());
            }
            goal = (TIGHTER * goal).max(FINEST);
        }
        let most = (support / 2).max(first_subset(form) / 2).min(violators + violators / 4 + 10);
        wanted.extend(Subset::strongest(&gauges, NEAR * target, most));
        if !run.proceeds() || !subset.admit(std::mem::take(&mut wanted), &run.watch).unwrap_or(false) {
            break;
        }
        subset.move_to(&x, &residual, &gradient);
        let floor = CONTINUATION * largest(subset.gauges(&gradient)).min(f64::MAX);
        was_settled =
            violators as f64 <= few * support as f64 || violators < most.min(first_subset(form) / 4);
        let aim = if was_settled {
            goal / subset.penalty_share(1.0, size)
        } else if loss.is_squared() {
            ROUGH
        } else {
            ROBUST_ROUGH
        };
        let solved = match radius {
            None => subset.solve(floor.max(1.0), aim, &run.watch).unwrap_or(false),
            Some(radius) => {
                let found =
                    meet_radius(&mut subset, radius, (target, floor), aim, &run.watch).unwrap_or(None);
                let shortfall = (radius / subset.residual_square().sqrt()).min(1.0);
                found
                    .inspect(|&factor| target = if factor > floor { factor } else { factor * shortfall })
                    .is_some()
            }
        };
        was_settled &= floor < target;
        (x, support) = (subset.x(), subset.nonzeros());
        run.lap(|stages| &mut stages.iterate);

        let measured = prover.measure(claim(&x));
        let proof = (was_settled && radius.is_none()).then(|| prover.by_rescaling(&measured));
        log::debug!("descent: {violators} violators, {support} of {} columns", subset.len());
        size = if radius.is_none() { measured.loss() } else { 0.0 };
        (residual, gradient) = measured.into_products();
        run.record(form, || State::new(form, point(&x, &residual, target)));
        if proof.is_some_and(|proof| proof.is_within(lane.tolerance)) {
            lane.offer(State::at_slopes(form, x.clone(), residual.clone(), gradient.clone()), proof, run);
        }
        run.lap(|stages| &mut stages.certify);
        if lane.is_done() {
            return Ok(());
        } else if !solved {
            break;
        }
    }
    if radius.is_none() {
        lane.follow(State::at_slopes(form, x, residual, gradient));
    }
    lane.current = lane.best.clone();
    Ok(())
}
