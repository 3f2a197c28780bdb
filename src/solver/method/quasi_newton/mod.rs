//! Limited-memory BFGS on the host, for a smooth objective on a matrix whose Gram matrix is not worth forming.
//!
//! It starts on a cheaper stand-in: a sample of the rows, whose Gram matrix is then the metric, or else an f32 copy.
//! Its last steps are the certificate's own passes.

mod inverse;
mod target;

use inverse::{Inverse, Probe};
use target::{Rows, Target};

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

/// A sample has at least so many rows for each column, and at most the second.
const FEWEST_PER_COLUMN: usize = 10;
const MOST_PER_COLUMN: usize = 96;
const SMALLEST_SAMPLE: usize = 4096;
/// Its Gram matrix may cost so many passes.
const SAMPLE_GRAM_PASSES: f64 = 3.0;
/// The passes in f64 that the method costs from a sample, beyond those that the host makes for ADMM too.
const SAMPLED_PASSES: f64 = 4.0;
/// The same without a sample, unless the columns are ill-conditioned.
const PASSES: f64 = 25.0;
/// In its place, a likelihood would take about so many Gram matrices.
const LIKELIHOOD_GRAMS: f64 = 5.0;
/// The method gives up after this many steps, or if a run of `PATIENCE` does not gain the factor `GAIN`.
const STEPS: usize = 200;
const PATIENCE: usize = 25;
const GAIN: f64 = 10.0;
/// Both are so many times as long on a sparse matrix, where what would follow has no factor either.
const SPARSE_LEEWAY: usize = 6;
/// So many may be the certificate's passes.
const LAST_STEPS: usize = 40;
/// The first step fits least squares to residuals that are clipped at this many times the spread of b.
const CLIP: f64 = 10.0;
/// An f32 copy has the solution to about this share of the objective.
const SINGLE_GOAL: f64 = 1e-12;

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
    let is_cold = facts.origin == Origin::Zero;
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
        if shape.sparse || m < 3 * n {
            // There is no proof by curvature, but a ridge gives one, and each model of a likelihood would be a whole solve.
            return (is_likelihood && form.has_ridge()).then_some(QuasiNewton::Plain);
        }
        let gram = cost::SINGLE * shape.gram();
        let affordable = (m as f64 * SAMPLE_GRAM_PASSES * shape.pass() / gram) as usize;
        let sample = (MOST_PER_COLUMN * n).max(SMALLEST_SAMPLE).min(m / 6).min(affordable);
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
        let sample = if let QuasiNewton::Sample(rows) = *self { Some(rows) } else { None };
        descend(&mut batch.lanes[0], sample, run)?;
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

/// Steps until the expected decrease is the share `goal` of the objective, with gross residuals capped, and says whether
/// it did. `each` is told of every step, and can stop them.
fn minimise(
    (target, rows): (Target, &Rows),
    (at, t): &mut (Probe, Vec<f64>),
    inverse: &mut Inverse,
    goal: f64,
    (watch, mut each): (&Watch, impl FnMut(&Probe) -> bool),
) -> Stoppable<bool> {
    let (mut decreases, leeway) =
        (Vec::new(), if target.form.data.k.is_sparse() { SPARSE_LEEWAY } else { 1 });
    while decreases.len() < leeway * STEPS {
        let (loss, gross) = (target.loss, target.form.objective.gross_residual(|i| t[i % t.len()]));
        let gross_rows = t.iter().zip(&rows.weights).filter(|(t, _)| t.abs() > gross);
        let excess: f64 = gross_rows
            .map(|(&t, weight)| weight * (loss.value(0, t) - loss.value(0, clamp(t, -gross, gross))))
            .sum();
        let (decrease, size) = (inverse.decrease(at), at.value - excess);
        log::trace!("quasi-Newton: {size:.9e}, expecting {decrease:.1e} less");
        if decrease <= goal * size.max(0.0) {
            return Ok(true);
        }
        let is_slow = decreases.iter().rev().nth(leeway * PATIENCE).is_some_and(|&old| old < GAIN * decrease);
        let next = if is_slow { None } else { inverse.advance(at, |z| rows.probe(target, z, watch))? };
        let Some(residual) = next.filter(|_| each(at)) else { break };
        *t = residual;
        decreases.push(decrease);
    }
    Ok(false)
}

/// A point near the solution, from a sample of so many rows or else an f32 copy; with what was learnt of the Hessian.
///
/// With a sample, x must be 0.
fn start(
    (target, x): (Target, &[f64]),
    (sample, curvature): (Option<usize>, f64),
    mut goal: f64,
    watch: &Watch,
) -> Stoppable<Option<(Vec<f64>, Inverse)>> {
    let (form, mut inverse) = (target.form, Inverse::default());
    let mut z = zip(x, &form.column_scale, |x, scale| x * reciprocal(scale));
    let rows = match sample {
        None => {
            // A ridge outweighs a rare column of a likelihood.
            let entry = |(ridge, scale): (&f64, &f64)| 1.0 + ridge * scale * scale / curvature;
            inverse.diagonal.extend(
                form.outcomes().iter().flat_map(|_| form.ridge.iter().zip(&*form.column_scale).map(entry)),
            );
            Rows::narrowed(form)
        }
        Some(count) => {
            let Some((rows, lower)) = Rows::sample(form, (count, curvature), watch)? else { return Ok(None) };
            // The sample's own noise is n/count of the objective, so there is no use in going far below that.
            (inverse.lower, goal) = (Some(lower), 0.02 * form.columns() as f64 / count as f64);
            if let Some(loss) = target.loss.term() {
                let most = if loss.is_robust() { CLIP * form.objective.spread.signal } else { f64::INFINITY };
                let clipped = Target { loss: Smooth::Term(Term { lo: -most, hi: most, gamma: 1.0 }), form };
                z = inverse.precondition(scaled(-1.0, &rows.probe(clipped, z, watch)?.0.gradient));
            }
            rows
        }
    };
    let mut at = rows.probe(target, z, watch)?;
    let usual = typical(at.1.len(), |i| magnitude(at.1[i])).unwrap_or(0.0);
    // This is about the reciprocal of the share of rows on the quadratic piece.
    inverse.stride =
        target.loss.term().map_or(curvature.recip(), |loss| (1.8 * usual / loss.linear_from()).max(1.0));
    let converged =
        minimise((target, &rows), &mut at, &mut inverse, goal.max(SINGLE_GOAL), (watch, |_: &Probe| true))?;
    inverse.pairs.retain(|_| sample.is_none());
    Ok(converged.then_some((at.0.z, inverse)))
}

/// Moves the lane to its solution, by way of a sample of so many rows if that is given.
fn descend<'a>(lane: &mut Incumbent<'a>, sample: Option<usize>, run: &mut Run) -> Stoppable<()> {
    let form = &lane.form.clone();
    let watch = &run.watch.clone();
    let (Some(mut prover), Some(loss)) = (Prover::new(&form.objective), form.objective.smooth_loss()) else {
        return Ok(());
    };
    let (target, mut goal) = (Target { form, loss }, lane.tolerance / prover.curvature().looseness());
    let has_proof = prover.curvature().has_hope();
    let start = start(
        (target, &lane.current.point.x),
        (sample, lane.current.mean_curvature(form)),
        if has_proof { 0.3 * goal } else { 1e-3 * goal },
        watch,
    )?;
    run.lap(|stages| &mut stages.iterate);
    let Some((start, mut inverse)) = start else { return Ok(()) };
    if !has_proof {
        run.record(form, || State::new(form, Point::new(target.x(&start), PerBlock::default())));
        lane.certify_and_follow(Point::new(target.x(&start), PerBlock::default()), run);
        return Ok(());
    }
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
        run.record(form, || State::new(form, Point::new(target.x(&at.z), PerBlock::default())));
        let decrease = inverse.decrease(&at) / (at.value - measured.loss() + measured.capped_loss());
        log::debug!("quasi-Newton: expecting {decrease:.1e} of the objective less, for a goal of {goal:.1e}");
        if !decrease.gt(&(3.0 * goal)) {
            let gap = proof.insert(prover.by_curvature(&measured, watch)).gap();
            goal = goal.min(decrease * lane.tolerance / gap);
            if gap <= lane.tolerance || !prover.curvature().has_hope() || !goal.gt(&1e-18) {
                break;
            }
        }
        let next = if run.proceeds() { inverse.advance(&mut at, |z| measure(&prover, z)) } else { Ok(None) };
        let Ok(Some(next)) = next else { break };
        (measured, proof) = (next, None);
    }
    let (residual, gradient) = measured.into_products();
    lane.offer(State::at_slopes(form, target.x(&at.z), residual, gradient), proof, run);
    run.lap(|stages| &mut stages.certify);
    Ok(())
}
