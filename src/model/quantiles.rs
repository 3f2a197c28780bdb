//! Several quantiles of one response.

use std::time::Instant;

use super::prepared::{ENSEMBLE, Prepared};
use super::solver::Solver;
use super::together::Centre;
use crate::certificate::Proof;
use crate::error::{Result, require};
use crate::fit::{Fit, Status};
use crate::matrix::vector::magnitude;
use crate::problem::{Loss, Problem, Term};
use crate::settings::Settings;
use crate::solver::{Form, Member, Planner, Point, Purpose, Run, State, finish_together};
use crate::watch::Watch;

/// Residuals that the spacing of the quantiles is judged from.
const SAMPLE: usize = 8192;

/// A member for each τ around the fit at `central`, whose residuals show where each lies and how dense they are there.
fn members(centre: &Centre, central: f64, taus: &[f64]) -> Vec<Member> {
    let (form, state) = (&centre.form, &centre.state);
    let rows = (0..form.rows()).step_by((form.rows() / SAMPLE) | 1).filter(|&i| form.data.scale[i] > 0.0);
    let mut residuals: Vec<f64> = rows.map(|i| -state.t.data[i]).collect();
    residuals.sort_unstable_by(f64::total_cmp);
    let at = |tau: f64| *residuals.get((tau * residuals.len() as f64) as usize).unwrap_or(&0.0);
    let sparsity = |tau: f64| {
        let width = (0.5 * tau.min(1.0 - tau)).min(0.1);
        (at(tau + width) - at(tau - width)) / width
    };
    let member = |&tau: &f64| {
        let mut start = Point::new(state.point.x.clone(), state.point.y.of_penalties());
        if let (true, Some(intercept)) = (form.data.k.has_ones(), start.x.last_mut()) {
            *intercept += at(tau);
        }
        // All share one ρ, so where a factor on the loss changes nothing else, it evens out their curvatures.
        let is_free = !(form.has_penalty() || form.has_ridge());
        let factor = magnitude(sparsity(tau) / sparsity(central)).filter(|_| is_free).unwrap_or(1.0);
        let loss = Term::quantile(tau).times(factor.clamp(1e-2, 1e2));
        Member { loss, start: Some(start), ..centre.member() }
    };
    taus.iter().map(member).collect()
}

/// What stands for a τ that a stop has left no time for: another τ's fit, whose residuals give the objective.
fn unsolved(other: &Fit, (form, state): (&Form, &State), tau: f64, status: Status) -> Fit {
    let (own, theirs) = (Term::quantile(tau), form.loss.expect("a quantile fit has a loss"));
    let change = |(i, &t): (usize, &f64)| form.objective.weight(i) * (own.value(t) - theirs.value(t));
    Fit {
        status,
        coefficients: other.coefficients.clone(),
        intercept: other.intercept,
        objective: other.objective + state.t.data.iter().enumerate().map(change).sum::<f64>(),
        lambda: other.lambda,
        notes: vec![format!("Not solved ({status}): these are the coefficients of another quantile.")],
        device: other.device.clone(),
        plan: other.plan.clone(),
        ..Fit::blank()
    }
}

impl Prepared<'_> {
    /// The fits that can be finished together, from an estimate for each τ. The `first` fit is charged with the work.
    fn finish_quantiles(
        &self,
        form: &Form,
        taus: &[f64],
        estimates: &[Point],
        first: &mut Fit,
    ) -> Vec<Option<Fit>> {
        // Standard errors need every residual of a fit, which only a finish of its own keeps.
        if !Planner::is_tall_and_kinked(form) || first.rank.is_some() || self.settings.std_errors {
            return Vec::new();
        }
        let (start, mut run) = (Instant::now(), Run::new(&*self.backend, &self.settings, &self.watch));
        let starts = Vec::from_iter(
            taus.iter().zip(estimates).map(|(&tau, point)| (Term::quantile(tau), &point.x[..])),
        );
        let found = finish_together(form, &starts, &mut run);
        run.lap(|stages| &mut stages.polish);
        run.work.host_passes += self.take_passes();
        first.add_work(run.work, run.stages);
        first.seconds += start.elapsed().as_secs_f64();
        let fit = |(mut coefficients, proof): (Vec<f64>, Proof)| Fit {
            status: Status::Optimal,
            intercept: coefficients.split_off(self.problem.a.columns()).pop().unwrap_or(0.0),
            coefficients,
            objective: proof.objective,
            gap: proof.gap,
            lambda: first.lambda,
            notes: self.fallback.iter().cloned().collect(),
            device: self.backend.device().map(String::from),
            plan: format!("{ENSEMBLE}; then polish"),
            ..Fit::blank()
        };
        found.into_iter().map(|found| found.map(fit)).collect()
    }
}

impl Solver {
    /// One fit for each τ, in that order; the problem's own loss is ignored. Each has its own certificate.
    ///
    /// The fits' `seconds`, `stages` and `work` add up to those of the call.
    pub fn quantiles(&self, problem: &Problem, taus: &[f64], settings: &Settings) -> Result<Vec<Fit>> {
        require(!taus.is_empty(), "the number of quantiles", 0, "at least 1")?;
        let at = |&tau: &f64| problem.clone().with_loss(Loss::Quantile { tau });
        let (problems, watch) = (taus.iter().map(at).collect::<Result<Vec<_>>>()?, Watch::default());
        watch.begin(settings, Instant::now());
        let mut order: Vec<usize> = (0..taus.len()).collect();
        order.sort_by(|&i, &j| taus[i].total_cmp(&taus[j]));
        order.swap(0, taus.len() / 2);
        let mut prepared = self.prepare_watched(&problems[order[0]], taus.len(), settings, &watch)?;
        let (mut first, others) = (prepared.fit_now()?, Vec::from_iter(order[1..].iter().map(|&k| taus[k])));
        let (mut estimates, mut finished) = (Vec::new(), Vec::new());
        if let Some(centre) = prepared.centre(others.len(), false) {
            let members = members(&centre, taus[order[0]], &others);
            estimates = prepared.estimate(&centre, (&members, &[]), Purpose::Fits, &mut first)?;
            finished = prepared.finish_quantiles(&centre.form, &others, &estimates, &mut first);
        }
        let (mut estimates, mut finished) = (estimates.into_iter(), finished.into_iter());
        // The last fit that was solved alone is the one that the workspace holds.
        let (mut fits, mut last) = (vec![(order[0], first)], 0);
        for &k in &order[1..] {
            let (estimate, previous) = (estimates.next(), &prepared.workspace.previous);
            let fit = match (finished.next().flatten(), watch.stop(), previous) {
                (Some(fit), _, _) => fit,
                (_, Some(stop), Some((form, state))) => unsolved(&fits[last].1, (form, state), taus[k], stop),
                _ => {
                    prepared.set_loss(Loss::Quantile { tau: taus[k] })?;
                    // Too many rows lie between two quantiles for the one to be a good start for the other.
                    (prepared.workspace.previous, last) = (None, fits.len());
                    prepared.fit_from(estimate)?
                }
            };
            fits.push((k, fit));
        }
        fits.sort_by_key(|&(k, _)| k);
        Ok(fits.into_iter().map(|(_, fit)| fit).collect())
    }
}
