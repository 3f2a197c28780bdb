//! Fits along a path that were found without the certificate, and that one pass over the caller's rows then certifies.

use std::collections::BTreeSet;
use std::time::Instant;

use super::answer::{downweighted, explain_rank};
use super::prepared::Prepared;
use crate::certificate::{self, Claim, Prover};
use crate::cost;
use crate::error::Result;
use crate::fit::{Fit, Status};
use crate::problem::{Loss, Objective, Problem};
use crate::solver::{PerBlock, Point};
use crate::watch::piece_len;

/// The residuals of a robust loss are kept, up to about this many at a time.
const KEPT_RESIDUALS: usize = 1 << 20;
/// Fits that differ in few coefficients cost a pass only those, so up to this many times as many may wait.
const SPANNED: usize = 8;

pub(super) struct Claims<'a> {
    prover: Prover<'a>,
    /// Each fit with the multipliers of F.
    pending: Vec<(Fit, Vec<f64>)>,
    /// The coefficients in which they differ.
    span: BTreeSet<usize>,
}

impl<'a> Claims<'a> {
    pub fn new(prover: Prover<'a>) -> Self {
        Claims { prover, pending: Vec::new(), span: BTreeSet::new() }
    }

    /// Adds a fit, of which only the coefficients, the rank and the accounts matter. Returns the fits of the whole
    /// problem if as many are now waiting as one pass should take.
    pub fn add(&mut self, fit: Fit, multipliers: Vec<f64>, whole: &mut Prepared<'a>) -> Result<Vec<Fit>> {
        if let Some((last, _)) = self.pending.last() {
            self.span
                .extend((0..fit.coefficients.len()).filter(|&j| fit.coefficients[j] != last.coefficients[j]));
        }
        self.pending.push((fit, multipliers));
        let a = &whole.problem.a;
        let kept = if whole.problem.loss == Loss::Squared { usize::MAX } else { KEPT_RESIDUALS / a.rows() };
        let (most, count) =
            (piece_len(a.entries() as f64 * cost::FLOP, 8).min(kept.max(8)), self.pending.len());
        let by_span = self.prover.takes_spans(whole.settings.tolerance);
        let is_full = count >= most && (!by_span || self.span.len() >= most || count >= SPANNED * most);
        if is_full { self.settle(whole) } else { Ok(Vec::new()) }
    }

    /// The waiting fits, as fits of the whole problem. One that the pass cannot certify is solved on the rows.
    pub fn settle(&mut self, whole: &mut Prepared<'a>) -> Result<Vec<Fit>> {
        let (start, pending) = (Instant::now(), std::mem::take(&mut self.pending));
        self.span.clear();
        let with_intercept = |(fit, _): &(Fit, _)| {
            fit.coefficients.iter().copied().chain(whole.problem.intercept.then_some(fit.intercept)).collect()
        };
        let points: Vec<Vec<f64>> = pending.iter().map(with_intercept).collect();
        let problems: Vec<Problem> =
            pending.iter().map(|(fit, _)| whole.problem.at_lambda(fit.lambda.unwrap_or(0.0))).collect();
        let Some(first) = problems.first().map(|first| Objective::new(first, &whole.workspace.matrices))
        else {
            return Ok(Vec::new());
        };
        let objectives: Vec<Objective> =
            problems.iter().map(|problem| first.with_penalties_of(problem)).collect();
        let claim =
            |k: usize| Claim { objective: &objectives[k], x: points[k].clone(), v: pending[k].1.clone() };
        let claims = Vec::from_iter((0..pending.len()).filter(|_| self.prover.has_hope(&first)).map(claim));
        let (measured, proofs): (Vec<_>, Vec<_>) =
            self.prover.prove_all(&claims, whole.settings.tolerance, &whole.watch).into_iter().unzip();
        let (seconds, mut passes) =
            (start.elapsed().as_secs_f64() / pending.len() as f64, whole.take_passes());

        let mut fits = Vec::new();
        for (k, (mut fit, operator)) in pending.into_iter().enumerate() {
            let (start, problem) = (Instant::now(), &problems[k]);
            (fit.stages.certify, fit.seconds) = (fit.stages.certify + seconds, fit.seconds + seconds);
            fit.work.host_passes += std::mem::take(&mut passes);
            let wants_errors = whole.settings.std_errors && problem.is_unpenalised();
            log::debug!(
                "claim at lambda {:.3e}: gap {:.1e}",
                problem.lambda,
                proofs.get(k).map_or(1.0, |proof| proof.gap())
            );
            if let Some(proof) =
                proofs.get(k).filter(|proof| proof.is_within(whole.settings.tolerance) && !wants_errors)
            {
                let rank = fit.rank.map(|rank| explain_rank(problem, rank));
                fit.notes = rank.into_iter().chain(whole.fallback.clone()).collect();
                let delta = problem.loss.delta();
                fit.downweighted = downweighted(&objectives[k], measured[k].residuals(), delta, |_| 0.0);
                fit.charge(start, |stages| &mut stages.certify);
                let status =
                    certificate::status(proof, problem.loss, whole.settings.tolerance, Status::Stalled);
                fits.push(Fit { status, objective: proof.objective(), gap: proof.gap(), ..fit });
                continue;
            }
            let x = whole.workspace.form(problem)?.centred(&points[k]);
            whole.workspace.candidate = Some(Point::new(x, PerBlock { operator, ..PerBlock::default() }));
            let mut on_rows = whole.fit_at(problem.lambda)?;
            on_rows.add_work(fit.work, fit.stages);
            (on_rows.iterations, on_rows.seconds) =
                (on_rows.iterations + fit.iterations, on_rows.seconds + fit.seconds);
            on_rows.history.splice(..0, fit.history);
            fits.push(Fit { plan: format!("{}; on the rows: {}", fit.plan, on_rows.plan), ..on_rows });
            if whole.watch.stop().is_some() {
                break;
            }
        }
        Ok(fits)
    }
}
