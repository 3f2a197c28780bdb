//! Limited-memory BFGS on the host, for a smooth objective on a matrix whose Gram matrix is not worth forming.
//!
//! It starts on a cheaper stand-in: a sample of the rows, whose Gram matrix is then the metric, or else an f32 copy.
//! Its last steps are the certificate's own passes.

mod inverse;
mod target;

use inverse::Inverse;
use target::{StandIn, Target};

use super::facts::Facts;
use super::plan::{Method, Plan, Rank};
use crate::certificate::{Claim, Prover};
use crate::cost;
use crate::linear::Accuracy;
use crate::matrix::vector::{magnitude, reciprocal, scaled, typical, zip};
use crate::problem::{Smooth, Term, clamp};
use crate::solver::batch::Batch;
use crate::solver::form::{Form, PerBlock};
use crate::solver::incumbent::Incumbent;
use crate::solver::point::Point;
use crate::solver::request::Origin;
use crate::solver::run::Run;
use crate::solver::state::State;
use crate::watch::{Stoppable, Watch};

/// With fewer rows than this for each column, the Hessian is too ill-conditioned for a proof by curvature.
const LEAST_TALLNESS: usize = 3;
/// A sample has at least so many rows for each column, or its Gram matrix is a poor metric.
const FEWEST_PER_COLUMN: usize = 10;
/// More than so many for each column would hardly improve it.
const MOST_PER_COLUMN: usize = 96;
/// A sample of this many rows costs next to nothing, however few the columns.
const SMALLEST_SAMPLE: usize = 4096;
/// It takes at most one row in this many, or its passes would save little.
const ROWS_PER_SAMPLED_ROW: usize = 6;
/// Its Gram matrix may cost so many passes.
const SAMPLE_GRAM_PASSES: f64 = 3.0;
/// The passes in f64 that the method costs from a sample, beyond those that the host makes for ADMM too.
const SAMPLED_PASSES: f64 = 4.0;
/// The same without a sample, unless the columns are ill-conditioned.
const PASSES: f64 = 25.0;
/// In its place, a likelihood would take about so many Gram matrices.
const LIKELIHOOD_GRAMS: f64 = 5.0;
/// Beyond this many steps the problem is too ill-conditioned for this method.
const STEPS: usize = 200;
/// It gives up sooner if a run of this many steps gains too little.
const PATIENCE: usize = 25;
/// Such a run must divide the expected decrease by this.
const GAIN: f64 = 10.0;
/// Both limits are so many times as long on a sparse matrix, where what would follow has no factor either.
const SPARSE_LEEWAY: usize = 6;
/// So many may be the certificate's passes.
const LAST_STEPS: usize = 40;
/// The first step fits least squares to residuals that are clipped at this many times the spread of b.
const CLIP: f64 = 10.0;
/// An f32 copy has the solution to about this share of the objective.
const SINGLE_GOAL: f64 = 1e-12;
/// A sample's own noise is n/count of the objective, so there is no use in going below this share of that.
const SAMPLE_GOAL: f64 = 0.02;
/// The stand-in is solved to this share of the goal, so that the first pass in f64 is likely to certify it.
const START_MARGIN: f64 = 0.3;
/// Without a proof by curvature the duality gap must do, which needs a point that is this much more accurate.
const START_MARGIN_FOR_GAP: f64 = 1e-3;
/// The proof is tried once the expected decrease is within this factor of the goal.
const WORTH_PROVING: f64 = 3.0;
/// A smaller share of the objective is lost in its rounding.
const FINEST_GOAL: f64 = 1e-18;
/// This times a typical residual, over δ, is about the reciprocal of the share of rows on the quadratic piece.
const STRIDE_PER_RESIDUAL: f64 = 1.8;

/// What the method starts on.
#[derive(Clone, Copy)]
pub(crate) enum QuasiNewton {
    /// An f32 copy of all rows.
    Plain,
    /// So many rows, whose Gram matrix is then the metric.
    Sample(usize),
}

pub(crate) fn plans(facts: &Facts) -> Vec<Plan> {
    let form = facts.form;
    if !form.is_smooth() || !facts.may_leave_admm() || facts.is_banded() {
        return Vec::new();
    }
    let Some(method) = QuasiNewton::cheapest(form) else { return Vec::new() };
    // Any other start comes with a factor from the last solve.
    let is_cold = matches!(facts.origin, Origin::Zero | Origin::Given);
    let applies = if form.outcomes().is_some() {
        is_cold || matches!(method, QuasiNewton::Plain)
    } else {
        // Standard errors need the Gram matrix, and given that, ADMM takes fewer passes.
        let needs_gram = facts.context.settings.std_errors && !form.has_ridge();
        is_cold && !facts.request.with_dual && !needs_gram
    };
    if applies { vec![facts.plan(method, Rank::Shortcut, method.in_place_of_admm(form))] } else { Vec::new() }
}

impl QuasiNewton {
    /// If either should be cheaper than a Gram matrix of all rows.
    fn cheapest(form: &Form) -> Option<Self> {
        let shape = form.data.k.shape();
        let m = shape.rows;
        let n = shape.columns;
        let is_likelihood = form.outcomes().is_some();
        if shape.sparse || m < LEAST_TALLNESS * n {
            // There is no proof by curvature, but a ridge gives one, and each model of a likelihood would be a whole solve.
            return (is_likelihood && form.has_ridge()).then_some(QuasiNewton::Plain);
        }
        let gram = cost::SINGLE * shape.gram();
        let affordable = (m as f64 * SAMPLE_GRAM_PASSES * shape.pass() / gram) as usize;
        let sample = (MOST_PER_COLUMN * n).max(SMALLEST_SAMPLE).min(m / ROWS_PER_SAMPLED_ROW).min(affordable);
        if sample >= (FEWEST_PER_COLUMN * n).max(SMALLEST_SAMPLE) {
            return Some(QuasiNewton::Sample(sample));
        }
        let grams = if is_likelihood { LIKELIHOOD_GRAMS } else { 1.0 };
        (PASSES * shape.pass() < grams * gram).then_some(QuasiNewton::Plain)
    }
}

impl Method for QuasiNewton {
    fn name(&self) -> &'static str {
        match self {
            QuasiNewton::Plain => "L-BFGS",
            QuasiNewton::Sample(_) => "L-BFGS from a sample of the rows",
        }
    }

    fn run(&self, batch: &mut Batch, run: &mut Run) -> Stoppable<()> {
        descend(&mut batch.lanes[0], *self, run)?;
        // If it has failed, the next plan may show the rank at no cost.
        if !batch.is_done() {
            batch.cold &= batch.lanes[0].current.point.x.iter().all(|&x| x == 0.0);
            return Ok(());
        }
        // The proof has shown that the columns are independent, apart from any of zeros.
        if !batch.form().norms.contains(&0.0) {
            batch.shared.note_full_rank();
        }
        batch.find_null_space(Accuracy::Quick, run)
    }

    fn in_place_of_admm(&self, form: &Form) -> f64 {
        let passes = if matches!(self, QuasiNewton::Plain) { PASSES } else { SAMPLED_PASSES };
        passes * form.data.k.shape().pass()
    }
}

/// What the gross residuals add to the loss, beyond what they would if they were capped.
fn gross_excess(target: Target, residual: &[f64], weights: &[f64]) -> f64 {
    let gross = target.form.objective.gross_residual(|i| residual[i % residual.len()]);
    let excess = |t: f64| target.loss.value(0, t) - target.loss.value(0, clamp(t, -gross, gross));
    let gross_rows = residual.iter().zip(weights).filter(|(t, _)| t.abs() > gross);
    gross_rows.map(|(&t, weight)| weight * excess(t)).sum()
}

/// The first multiple of the metric's inverse: about the reciprocal of the loss's mean curvature.
fn first_stride(loss: Smooth, residual: &[f64], curvature: f64) -> f64 {
    let Some(term) = loss.term() else { return curvature.recip() };
    let usual = typical(residual.len(), |i| magnitude(residual[i])).unwrap_or(0.0);
    (STRIDE_PER_RESIDUAL * usual / term.linear_from()).max(1.0)
}

/// Steps from z until the expected decrease is the share `goal` of the objective, with gross residuals capped.
/// Returns that point, unless it gives up.
fn minimise(
    target: Target,
    stand_in: &StandIn,
    z: Vec<f64>,
    inverse: &mut Inverse,
    curvature: f64,
    goal: f64,
    watch: &Watch,
) -> Stoppable<Option<Vec<f64>>> {
    let (mut at, mut residual) = stand_in.probe(target, z, watch)?;
    inverse.stride = first_stride(target.loss, &residual, curvature);
    let goal = goal.max(SINGLE_GOAL);
    let leeway = if target.form.data.k.is_sparse() { SPARSE_LEEWAY } else { 1 };
    let mut decreases = Vec::new();
    while decreases.len() < leeway * STEPS {
        let size = at.value - gross_excess(target, &residual, &stand_in.weights);
        let decrease = inverse.decrease(&at);
        log::trace!("quasi-Newton: {size:.9e}, expecting {decrease:.1e} less");
        if decrease <= goal * size.max(0.0) {
            return Ok(Some(at.z));
        }
        let is_slow = decreases.iter().rev().nth(leeway * PATIENCE).is_some_and(|&old| old < GAIN * decrease);
        if is_slow {
            break;
        }
        let Some(next) = inverse.advance(&mut at, |z| stand_in.probe(target, z, watch))? else { break };
        residual = next;
        decreases.push(decrease);
    }
    Ok(None)
}

/// A point near the solution, with what was learnt of the Hessian.
struct RoughSolution {
    z: Vec<f64>,
    inverse: Inverse,
}

/// From z, on an f32 copy of all rows. The loss has this mean `curvature`.
fn start_on_copy(
    target: Target,
    z: Vec<f64>,
    curvature: f64,
    goal: f64,
    watch: &Watch,
) -> Stoppable<Option<RoughSolution>> {
    let form = target.form;
    let mut inverse = Inverse::default();
    if form.outcomes().is_some() {
        // A ridge outweighs a rare column of a likelihood.
        inverse.diagonal =
            zip(&form.ridge, &form.column_scale, |ridge, scale| 1.0 + ridge * scale * scale / curvature);
    }
    let found = minimise(target, &StandIn::narrowed(form), z, &mut inverse, curvature, goal, watch)?;
    Ok(found.map(|z| RoughSolution { z, inverse }))
}

/// The solution on a sample of `count` rows; or z, which is the point of the `state`, if that is nearer than it would be.
fn start_on_sample(
    target: Target,
    state: &State,
    mut z: Vec<f64>,
    curvature: f64,
    count: usize,
    watch: &Watch,
) -> Stoppable<Option<RoughSolution>> {
    let form = target.form;
    let Some((sample, lower)) = StandIn::sample(form, count, curvature, watch)? else { return Ok(None) };
    let mut inverse = Inverse { lower: Some(lower), ..Inverse::default() };
    let noise = form.columns() as f64 / count as f64;
    if z.iter().any(|&z| z != 0.0) {
        let apart = (form.rows() / count).max(1);
        let residual: Vec<f64> = state.t.data.iter().step_by(apart).copied().collect();
        inverse.stride = first_stride(target.loss, &residual, curvature);
        let at = target.probe(z, state.objective, &state.kt_y);
        if inverse.decrease(&at) <= noise * state.size {
            return Ok(Some(RoughSolution { z: at.z, inverse }));
        }
        z = vec![0.0; at.z.len()];
    }
    if let Some(loss) = target.loss.term() {
        let most = if loss.is_robust() { CLIP * form.objective.spread.signal } else { f64::INFINITY };
        let clipped = Target { loss: Smooth::Term(Term { lo: -most, hi: most, gamma: 1.0 }), form };
        let (origin, _) = sample.probe(clipped, z, watch)?;
        z = inverse.precondition(scaled(-1.0, &origin.gradient));
    }
    let goal = SAMPLE_GOAL * noise;
    let found = minimise(target, &sample, z, &mut inverse, curvature, goal, watch)?;
    // The pairs have the curvature of the sample, not of the whole.
    inverse.pairs.clear();
    Ok(found.map(|z| RoughSolution { z, inverse }))
}

/// Moves the lane to its solution.
fn descend<'a>(lane: &mut Incumbent<'a>, method: QuasiNewton, run: &mut Run) -> Stoppable<()> {
    let form = &lane.form.clone();
    let watch = &run.watch.clone();
    let Some(mut prover) = Prover::new(&form.objective) else { return Ok(()) };
    let Some(loss) = form.objective.smooth_loss() else { return Ok(()) };
    let target = Target { form, loss };
    let point = |z: &[f64]| Point::new(target.x(z), PerBlock::default());
    let mut goal = lane.tolerance / prover.curvature().looseness();
    let has_proof = prover.curvature().has_hope();

    let z = zip(&lane.current.point.x, &form.column_scale, |x, scale| x * reciprocal(scale));
    let curvature = lane.current.mean_curvature(form);
    let margin = if has_proof { START_MARGIN } else { START_MARGIN_FOR_GAP };
    let start = match method {
        QuasiNewton::Plain => start_on_copy(target, z, curvature, margin * goal, watch)?,
        QuasiNewton::Sample(count) => start_on_sample(target, &lane.current, z, curvature, count, watch)?,
    };
    run.lap(|stages| &mut stages.iterate);
    let Some(RoughSolution { z: start, mut inverse }) = start else { return Ok(()) };
    if !has_proof {
        run.record(form, || State::new(form, point(&start)));
        lane.certify_and_follow(point(&start), run);
        return Ok(());
    }

    // The last steps are on all rows in f64, by the certificate's own passes.
    let measure = |prover: &Prover<'a>, z: Vec<f64>| {
        watch.spend(form.data.k.shape().pass())?;
        let claim =
            Claim { objective: &form.objective, x: form.coefficients_of(&target.x(&z)), v: Vec::new() };
        let measured = prover.measure(claim);
        Ok((target.probe(z, measured.loss(), measured.gradient()), measured))
    };
    let (mut at, mut measured) = measure(&prover, start)?;
    let mut proof = None;
    for _ in 0..LAST_STEPS {
        run.record(form, || State::new(form, point(&at.z)));
        let decrease = inverse.decrease(&at) / (at.value - measured.loss() + measured.capped_loss());
        log::debug!("quasi-Newton: expecting {decrease:.1e} of the objective less, for a goal of {goal:.1e}");
        let is_far = decrease > WORTH_PROVING * goal;
        if !is_far {
            let found = prover.by_curvature(&measured, watch);
            let gap = found.gap();
            proof = Some(found);
            goal = goal.min(decrease * lane.tolerance / gap);
            let can_go_on = prover.curvature().has_hope() && goal > FINEST_GOAL;
            if gap <= lane.tolerance || !can_go_on {
                break;
            }
        }
        if !run.proceeds() {
            break;
        }
        let Ok(Some(next)) = inverse.advance(&mut at, |z| measure(&prover, z)) else { break };
        measured = next;
        proof = None;
    }
    let (residual, gradient) = measured.into_products();
    lane.offer(State::at_slopes(form, target.x(&at.z), residual, gradient), proof, run);
    run.lap(|stages| &mut stages.certify);
    Ok(())
}
