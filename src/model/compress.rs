//! A tall squared loss equals, for every x, that of the n + 1 rows of the triangular factor of [A b].
//!
//! A path is solved on those rows, at a cost that is independent of m. The factor has lost half of the digits, so what
//! is found there is only a claim. Many claims are then certified together, by one pass over the caller's rows.

use std::time::Instant;

use super::answer::explain_rank;
use super::prepared::Prepared;
use crate::certificate::{Claim, Curvature};
use crate::cost;
use crate::error::Result;
use crate::fit::{Fit, Status};
use crate::linear::dense::{cholesky, equilibrate};
use crate::matrix::Matrix;
use crate::problem::{Objective, Problem};
use crate::solver::{PerBlock, Planner, Point};
use crate::watch::{Stoppable, piece_len};

/// Above this eigenvalue, on a unit diagonal, the rounding in the factor stays far below any useful tolerance.
const SAFE_EIGENVALUE: f64 = 1e-7;

pub(super) struct Compression<'a> {
    curvature: Curvature<'a>,
    /// The problem that stands in.
    pub short: Prepared<'a>,
    /// Its fits that await the certificate, each with the multipliers of F.
    pending: Vec<(Fit, Vec<f64>)>,
}

fn stand_in<'a>(whole: &Prepared<'a>, curvature: &Curvature) -> Stoppable<Option<Problem<'a>>> {
    let (mut factor, n) = (curvature.moments(), whole.problem.a.columns());
    let norms: Vec<f64> = (0..=n).map(|j| factor[(j, j)].sqrt()).collect();
    equilibrate(&mut factor);
    if !(cholesky(&mut factor, &whole.watch)? && factor[(n, n)].powi(2) > SAFE_EIGENVALUE) {
        return Ok(None);
    }
    let (factor, norms) = (&factor, &norms);
    let column = |j: usize| (0..=n).map(move |i| if i <= j { factor[(j, i)] * norms[j] } else { 0.0 });
    let a = Matrix::column_major(n + 1, n, (0..n).flat_map(column).collect::<Vec<f64>>());
    Ok(a.and_then(|a| whole.problem.on_rows(a, column(n).collect(), &whole.workspace.matrices.penalty_scale))
        .ok())
}

impl<'a> Compression<'a> {
    /// For so many fits. `None` unless the loss is squared, and the matrix dense, tall and well conditioned.
    pub fn new(whole: &Prepared<'a>, fits: usize) -> Option<Self> {
        let matrices = &whole.workspace.matrices;
        if !Planner::compresses(&matrices.a, fits) {
            return None;
        }
        let curvature =
            Curvature::new(&Objective::new(&whole.problem, matrices), SAFE_EIGENVALUE, &whole.watch)
                .ok()??;
        let short = whole.stand_in(stand_in(whole, &curvature).ok()??).ok()?;
        Some(Compression { curvature, short, pending: Vec::new() })
    }

    /// Solves the stand-in. Returns whether as many fits are now waiting as one pass should take.
    pub fn solve(&mut self, lambda: f64, entries: usize) -> Result<bool> {
        let fit = self.short.fit_at(lambda)?;
        let v = self
            .short
            .workspace
            .previous
            .as_ref()
            .map_or(Vec::new(), |(_, state)| state.point.y.operator.clone());
        self.pending.push((fit, v));
        Ok(self.pending.len() >= piece_len(entries as f64 * cost::FLOP, 8))
    }

    pub fn is_waiting(&self) -> bool {
        !self.pending.is_empty()
    }

    /// The waiting fits, as fits of the whole problem. One that the pass cannot certify is solved on the rows.
    pub fn certify(&mut self, whole: &mut Prepared<'a>) -> Result<Vec<Fit>> {
        let (start, pending) = (Instant::now(), std::mem::take(&mut self.pending));
        let with_intercept = |x: &[f64]| x.iter().copied().chain(self.curvature.intercept(x)).collect();
        let points: Vec<Vec<f64>> =
            pending.iter().map(|(fit, _)| with_intercept(&fit.coefficients)).collect();
        let at_lambda = |fit: &Fit| whole.problem.at_lambda(fit.lambda.unwrap_or(0.0));
        let problems: Vec<Problem> = pending.iter().map(|(fit, _)| at_lambda(fit)).collect();
        let claim = |k: usize| Claim {
            objective: Objective::new(&problems[k], &whole.workspace.matrices),
            x: &points[k],
            v: &pending[k].1,
        };
        let bounds = self.curvature.certify(&(0..pending.len()).map(claim).collect::<Vec<_>>());
        let (seconds, mut passes) =
            (start.elapsed().as_secs_f64() / pending.len() as f64, whole.take_passes());
        whole.follow_backend(&self.short);

        let mut fits = Vec::new();
        for (((mut fit, operator), (objective, gap)), (x, problem)) in
            pending.into_iter().zip(bounds).zip(points.iter().zip(&problems))
        {
            (fit.stages.certify, fit.seconds) = (fit.stages.certify + seconds, fit.seconds + seconds);
            fit.work.host_passes += std::mem::take(&mut passes);
            fit.plan = format!("on a triangular factor of the rows: {}", fit.plan);
            if gap <= whole.settings.tolerance && !(whole.settings.std_errors && problem.is_unpenalised()) {
                let rank = fit.rank.map(|rank| rank + usize::from(problem.intercept));
                let notes = rank
                    .map(|rank| explain_rank(problem, rank))
                    .into_iter()
                    .chain(whole.fallback.clone())
                    .collect();
                let intercept = *x.get(fit.coefficients.len()).unwrap_or(&0.0);
                fits.push(Fit { status: Status::Optimal, intercept, objective, gap, rank, notes, ..fit });
                continue;
            }
            let x = whole.workspace.form(problem)?.centred(x);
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
