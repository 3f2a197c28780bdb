//! Limited-memory BFGS on the host, for a smooth objective on a matrix whose Gram matrix is not worth forming.
//!
//! It starts on a cheaper stand-in: a sample of the rows, whose Gram matrix is then the metric, or else an f32 copy.
//! Its last steps are the certificate's own passes.

mod inverse;
mod target;

use inverse::{Inverse, Probe};
use target::{Rows, Target};

use super::form::PerBlock;
use super::incumbent::Incumbent;
use super::run::Run;
use super::schedule::Outcome;
use super::state::{Point, State};
use crate::certificate::{Claim, Prover};
use crate::matrix::vector::{magnitude, reciprocal, scaled, typical, zip};
use crate::problem::{Smooth, Term, clamp};
use crate::watch::{Stoppable, Watch};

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
                let most = if loss.is_robust() { CLIP * form.objective.signal } else { f64::INFINITY };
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
///
/// If it ends as converged, the certificate has also shown that the columns are independent, apart from any of zeros.
pub(super) fn descend<'a>(
    lane: &mut Incumbent<'a>,
    sample: Option<usize>,
    run: &mut Run,
) -> Stoppable<Outcome> {
    let (form, watch, gave_up) = (&lane.form.clone(), &run.watch.clone(), Ok(Outcome::Abandoned));
    let (Some(mut prover), Some(loss)) = (Prover::new(&form.objective), form.objective.smooth_loss()) else {
        return gave_up;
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
    let Some((start, mut inverse)) = start else { return gave_up };
    if !has_proof {
        run.record(form, || State::new(form, Point::new(target.x(&start), PerBlock::default())));
        lane.certify_and_follow(Point::new(target.x(&start), PerBlock::default()), run);
        return Ok(if lane.is_done() { Outcome::Converged } else { Outcome::Abandoned });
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
    lane.offer(State::at_slopes(form, target.x(&at.z), measured.into_products()), proof, run);
    run.lap(|stages| &mut stages.certify);
    Ok(if lane.is_done() { Outcome::Converged } else { Outcome::Abandoned })
}
