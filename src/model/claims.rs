//! Fits along a path that were found without the certificate, and that one pass over the caller's rows then certifies.

use std::collections::BTreeSet;
use std::time::Instant;

use super::answer::{downweighted, explain_rank};
use super::fitter::Fitter;
use crate::certificate::{self, Claim, Proof, Prover};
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
/// A pass takes at least this many fits, however large A is: with fewer, reading A is most of its cost.
const FEWEST_PER_PASS: usize = 8;

/// A fit that waits for its certificate.
struct Pending {
    fit: Fit,
    /// Those of F.
    multipliers: Vec<f64>,
}

pub(super) struct Claims<'a> {
    prover: Prover<'a>,
    pending: Vec<Pending>,
    /// The coefficients in which they differ.
    span: BTreeSet<usize>,
}

impl<'a> Claims<'a> {
    pub fn new(prover: Prover<'a>) -> Self {
        Claims { prover, pending: Vec::new(), span: BTreeSet::new() }
    }

    /// Adds a fit, of which only the coefficients, the rank and the accounts matter. Returns the fits of the whole
    /// problem if as many are now waiting as one pass should take.
    pub async fn add(&mut self, fit: Fit, multipliers: Vec<f64>, whole: &mut Fitter<'a>) -> Result<Vec<Fit>> {
        if let Some(last) = self.pending.last() {
            let differs = |&j: &usize| fit.coefficients[j] != last.fit.coefficients[j];
            self.span.extend((0..fit.coefficients.len()).filter(differs));
        }
        self.pending.push(Pending { fit, multipliers });
        if self.is_full(whole) { self.settle(whole).await } else { Ok(Vec::new()) }
    }

    fn is_full(&self, whole: &Fitter) -> bool {
        let a = &whole.problem.a;
        let by_time = piece_len(a.entries() as f64 * cost::FLOP, FEWEST_PER_PASS);
        let by_memory =
            if whole.problem.loss == Loss::Squared { usize::MAX } else { KEPT_RESIDUALS / a.rows() };
        let most = by_time.min(by_memory.max(FEWEST_PER_PASS));
        let count = self.pending.len();
        let is_narrow = self.prover.takes_spans(whole.settings.tolerance) && self.span.len() < most;
        count >= most && (!is_narrow || count >= SPANNED * most)
    }

    /// The waiting fits, as fits of the whole problem. One that the pass cannot certify is solved on the rows.
    pub async fn settle(&mut self, whole: &mut Fitter<'a>) -> Result<Vec<Fit>> {
        if self.pending.is_empty() {
            return Ok(Vec::new());
        }
        let start = Instant::now();
        let pending = std::mem::take(&mut self.pending);
        self.span.clear();
        let tolerance = whole.settings.tolerance;
        let problems: Vec<Problem> =
            pending.iter().map(|one| whole.problem.at_lambda(one.fit.lambda.unwrap_or(0.0))).collect();
        let first = Objective::new(&problems[0], &whole.workspace.matrices);
        let objectives: Vec<Objective> =
            problems.iter().map(|problem| first.with_penalties_of(problem)).collect();
        let mut claims = Vec::new();
        if self.prover.has_hope(&first) {
            for (Pending { fit, multipliers }, objective) in pending.iter().zip(&objectives) {
                claims.push(Claim {
                    objective,
                    x: fit.point(whole.problem.intercept),
                    v: multipliers.clone(),
                });
            }
        }
        let proven = self.prover.prove_all(&claims, tolerance, &whole.watch);
        // The fits share the time evenly, and the first accounts for the passes.
        let seconds = start.elapsed().as_secs_f64() / pending.len() as f64;
        let passes = whole.take_passes();

        let mut fits = Vec::new();
        for (k, Pending { mut fit, multipliers }) in pending.into_iter().enumerate() {
            let start = Instant::now();
            let problem = &problems[k];
            fit.stages.certify += seconds;
            fit.seconds += seconds;
            if k == 0 {
                fit.work.host_passes += passes;
            }
            let gap = proven.get(k).map_or(1.0, |(_, proof)| proof.gap());
            log::debug!("claim at lambda {:.3e}: gap {gap:.1e}", problem.lambda);
            let wants_errors = whole.settings.std_errors && problem.is_unpenalised();
            if let Some((measured, proof)) = proven.get(k)
                && proof.is_within(tolerance)
                && !wants_errors
            {
                fit.downweighted =
                    downweighted(&objectives[k], measured.residuals(), problem.loss.delta(), |_| 0.0);
                fit.charge(start, |stages| &mut stages.certify);
                fits.push(certified(fit, proof, problem, whole));
            } else {
                fits.push(solve_on_rows(fit, multipliers, problem, whole).await?);
                if whole.watch.stop().is_some() {
                    break;
                }
            }
        }
        Ok(fits)
    }
}

/// A claim that has been proved, as a fit of the whole problem.
fn certified(claim: Fit, proof: &Proof, problem: &Problem, whole: &Fitter) -> Fit {
    let mut notes = Vec::new();
    notes.extend(claim.rank.map(|rank| explain_rank(problem, rank)));
    notes.extend(whole.fallback.clone());
    Fit {
        status: certificate::status(proof, problem.loss, whole.settings.tolerance, Status::Stalled),
        objective: proof.objective(),
        gap: proof.gap(),
        notes,
        ..claim
    }
}

/// Solves the whole problem from a claim that has not been proved. The fit accounts for both.
async fn solve_on_rows<'a>(
    claim: Fit,
    multipliers: Vec<f64>,
    problem: &Problem<'a>,
    whole: &mut Fitter<'a>,
) -> Result<Fit> {
    let x = whole.workspace.form(problem)?.centred(&claim.point(whole.problem.intercept));
    let y = PerBlock { operator: multipliers, ..PerBlock::default() };
    whole.workspace.candidate = Some(Point::new(x, y));
    let mut fit = whole.fit_at(problem.lambda).await?;
    fit.add_work(claim.work, claim.stages);
    fit.iterations += claim.iterations;
    fit.seconds += claim.seconds;
    fit.history.splice(..0, claim.history);
    fit.plan = format!("{}; on the rows: {}", claim.plan, fit.plan);
    Ok(fit)
}
