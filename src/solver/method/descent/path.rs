//! A path of lambdas on one growing set of columns. Several fits at a time share the pass that certifies them.

use super::subset::Subset;
use super::{FINE, FINEST, ROUNDS, TIGHTER, nonzero_rows};
use crate::certificate::{Claim, Proof, Prover};
use crate::host;
use crate::matrix::Precision;
use crate::matrix::vector::zip;
use crate::problem::Objective;
use crate::solver::form::Form;
use crate::solver::run::Run;
use crate::solver::state::State;
use crate::solver::working_set::first_subset;
use crate::watch::Stoppable;

/// The lambdas that share a pass are at most this many, and within this ratio of the last one that was certified.
const BATCH: usize = 8;
const REACH: f64 = 0.75;
/// A column is admitted if it has come, or is expected to come, to this share of its bound.
const NEAR: f64 = 0.93;

/// A certified fit on a path.
pub(crate) struct PathFit<'f, 'a> {
    pub objective: &'f Objective<'a>,
    /// And then any intercept.
    pub coefficients: Vec<f64>,
    /// Unless the loss is squared.
    pub residuals: &'f [f64],
    pub proof: Proof,
}

/// A point, with the residual and the gradient of the loss there; and the factor on the penalty that it is for.
#[derive(Clone)]
struct Station {
    x: Vec<f64>,
    residual: Vec<f64>,
    gradient: Vec<f64>,
    factor: f64,
}

/// From the solution of a form, solves it with the penalty times each factor in turn, which `objective` states exactly.
/// It ends early at a fit that it cannot certify. Returns the x of the last that it did.
pub(crate) fn follow_path<'a>(
    (form, start): (&Form<'a>, &State),
    factors: &[f64],
    objective: impl Fn(usize) -> Objective<'a> + Sync,
    mut emit: impl FnMut(PathFit<'_, 'a>),
    run: &mut Run,
) -> Stoppable<Option<Vec<f64>>> {
    let (Some(prover), Some(loss)) = (Prover::new(&form.objective), form.objective.smooth_loss()) else {
        return Ok(None);
    };
    // A likelihood's model is never exact, so it needs no more than f32.
    let precision = if loss.term().is_some() { Precision::Double } else { Precision::Single };
    let (mut subset, tolerance) =
        (Subset::new((form, &start.t.data), loss, precision), run.settings.tolerance);
    let mut at = Station {
        x: start.point.x.clone(),
        residual: start.t.data.clone(),
        gradient: start.kt_y.clone(),
        factor: 1.0,
    };
    let (mut earlier, mut wanted) = (at.clone(), nonzero_rows(form, &at.x));
    let (mut done, mut last, mut goal, mut failures) = (0, None, (FINE * tolerance).max(FINEST), 0);
    let mut objective_size = start.size;
    while done < factors.len() && failures < ROUNDS && run.proceeds() {
        let near = factors[done..].iter().take(BATCH).take_while(|&&factor| factor >= REACH * at.factor);
        let batch = &factors[done..][..near.count().max(1)];
        // Between changes of the support, the gradient is linear in lambda.
        let end = batch[batch.len() - 1];
        let ahead =
            Some((end - at.factor) / (at.factor - earlier.factor)).filter(|ahead| (0.0..4.0).contains(ahead));
        let expected =
            zip(&at.gradient, &earlier.gradient, |now, then| now + ahead.unwrap_or(0.0) * (now - then));
        let most = (subset.nonzeros() / 2).max(first_subset(form) / 2);
        wanted.extend(Subset::strongest(&subset.gauges(&expected), NEAR * end, most));
        if !subset.admit(std::mem::take(&mut wanted), &run.watch)? {
            break;
        }
        subset.move_to(&at.x, &at.residual, &at.gradient);
        let (mut points, share) = (Vec::new(), subset.penalty_share(at.factor, objective_size));
        let aim = if loss.term().is_some() { goal } else { goal / share };
        while points.len() < batch.len() && subset.solve(batch[points.len()], aim, &run.watch)? {
            points.push(subset.x());
        }
        run.lap(|stages| &mut stages.iterate);
        if points.is_empty() {
            break;
        }

        let objectives: Vec<Objective> = host::run(done..done + points.len(), &objective);
        let claim =
            |(objective, x): (_, &Vec<f64>)| Claim { objective, x: form.coefficients_of(x), v: Vec::new() };
        let all = prover.measure_all(objectives.iter().zip(&points).map(claim).collect());
        let (mut next, mut failed) = (None, false);
        let proofs = host::run(all.iter(), |measured| prover.by_rescaling(measured));
        for (k, ((measured, x), proof)) in all.into_iter().zip(points).zip(proofs).enumerate() {
            run.iterations += 1;
            if !failed {
                failed = proof.gap() > tolerance;
                if !failed {
                    let (coefficients, residuals) = (form.coefficients_of(&x), measured.residuals());
                    emit(PathFit { objective: &objectives[k], coefficients, residuals, proof });
                    (done, failures, last, run.gap) = (done + 1, 0, Some(x.clone()), proof.gap());
                    run.renew();
                    objective_size = proof.objective();
                }
            } else {
                wanted.extend(Subset::strongest(&subset.gauges(measured.gradient()), batch[k], most / 4));
                continue;
            }
            if failed {
                let gauges = subset.gauges(measured.gradient());
                if gauges.iter().all(|&gauge| gauge <= batch[k]) {
                    failures += if goal <= FINEST { ROUNDS } else { 0 };
                    goal = (TIGHTER * goal).max(FINEST);
                }
                wanted.extend(Subset::strongest(&gauges, batch[k], most));
                failures += 1;
            }
            let (residual, gradient) = measured.into_products();
            next = Some(Station { x, residual, gradient, factor: batch[k] });
        }
        log::debug!("path: {done} fits, {} of {} columns, failed {failed}", subset.nonzeros(), subset.len());
        if let Some(next) = next {
            let before = std::mem::replace(&mut at, next);
            earlier = if before.factor == at.factor { earlier } else { before };
        }
        run.lap(|stages| &mut stages.certify);
    }
    Ok(last)
}
