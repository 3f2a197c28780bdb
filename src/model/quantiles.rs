//! Several quantiles of one response.

use std::time::Instant;

use super::handover::Handover;
#[cfg(feature = "gpu")]
use super::resident;
use super::solver::Solver;
use super::together::EnsembleCentre;
use crate::error::{Result, require};
use crate::fit::{Fit, Status};
use crate::matrix::vector::magnitude;
use crate::problem::{Loss, Problem, Term};
use crate::settings::Settings;
use crate::solver::{Form, Member, Point, Purpose, State};
use crate::watch::Watch;

/// Residuals that the spacing of the quantiles is judged from.
const SAMPLE: usize = 8192;
/// Their density at τ is judged from the quantiles at most this far to either side.
const WIDEST_STEP: f64 = 0.1;
/// That is a rough estimate, so it changes a member's loss by no more than this factor.
const LARGEST_FACTOR: f64 = 1e2;

/// A member for each τ around the fit at `central`, whose residuals show where each lies and how dense they are there.
fn members(centre: &EnsembleCentre, central: f64, taus: &[f64]) -> Vec<Member> {
    let EnsembleCentre { form, state, .. } = centre;
    let rows = (0..form.rows()).step_by((form.rows() / SAMPLE) | 1).filter(|&i| form.data.scale[i] > 0.0);
    let mut residuals: Vec<f64> = rows.map(|i| -state.t.data[i]).collect();
    residuals.sort_unstable_by(f64::total_cmp);
    let at = |tau: f64| *residuals.get((tau * residuals.len() as f64) as usize).unwrap_or(&0.0);
    let sparsity = |tau: f64| {
        let width = (0.5 * tau.min(1.0 - tau)).min(WIDEST_STEP);
        (at(tau + width) - at(tau - width)) / width
    };
    let member = |&tau: &f64| {
        let mut start = Point::new(state.point.x.clone(), state.point.y.of_penalties());
        if form.data.k.has_ones()
            && let Some(intercept) = start.x.last_mut()
        {
            *intercept += at(tau);
        }
        // All share one ρ, so where a factor on the loss changes nothing else, it evens out their curvatures.
        let is_free = !(form.has_penalty() || form.has_ridge());
        let factor = if is_free { magnitude(sparsity(tau) / sparsity(central)).unwrap_or(1.0) } else { 1.0 };
        let loss = Term::quantile(tau).times(factor.clamp(LARGEST_FACTOR.recip(), LARGEST_FACTOR));
        Member { loss, start: Some(start), ..centre.member() }
    };
    taus.iter().map(member).collect()
}

/// What stands for a τ that a stop has left no time for: another τ's fit, whose residuals give the objective.
fn unsolved(other: &Fit, form: &Form, state: &State, tau: f64, status: Status) -> Fit {
    let own = Term::quantile(tau);
    let theirs = form.loss.expect("a quantile fit has a loss");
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

impl Solver {
    /// One fit for each τ, in that order; the problem's own loss is ignored. Each has its own certificate.
    ///
    /// The fits' `seconds`, `stages` and `work` add up to those of the call.
    pub fn quantiles(&self, problem: &Problem, taus: &[f64], settings: &Settings) -> Result<Vec<Fit>> {
        pollster::block_on(self.quantiles_async(problem, taus, settings))
    }

    async fn quantiles_async(
        &self,
        problem: &Problem<'_>,
        taus: &[f64],
        settings: &Settings,
    ) -> Result<Vec<Fit>> {
        require(!taus.is_empty(), "the number of quantiles", 0, "at least 1")?;
        let at = |&tau: &f64| problem.clone().with_loss(Loss::Quantile { tau });
        let problems = taus.iter().map(at).collect::<Result<Vec<_>>>()?;
        let watch = Watch::default();
        watch.begin(settings, Instant::now());

        let mut fits = Vec::new();
        let mut handover = Handover::default();
        #[cfg(feature = "gpu")]
        for problem in &problems {
            match resident::solve(self, problem, settings, &watch, &mut handover).await? {
                Some(fit) => fits.push(fit),
                None => break,
            }
        }
        let solved = fits.len();
        if solved < taus.len() {
            fits.extend(
                self.quantiles_at_hand(
                    &handover.fetch(&problems[0]).await?,
                    &taus[solved..],
                    settings,
                    &watch,
                )
                .await?,
            );
            handover.explain(&mut fits[solved..]);
        }
        Ok(fits)
    }

    async fn quantiles_at_hand(
        &self,
        problem: &Problem<'_>,
        taus: &[f64],
        settings: &Settings,
        watch: &Watch,
    ) -> Result<Vec<Fit>> {
        // The middle quantile is solved first, and the others may iterate together around it.
        let mut order: Vec<usize> = (0..taus.len()).collect();
        order.sort_by(|&i, &j| taus[i].total_cmp(&taus[j]));
        order.swap(0, taus.len() / 2);
        let mut prepared = self.prepare_watched(
            &problem.clone().with_loss(Loss::Quantile { tau: taus[order[0]] })?,
            taus.len(),
            settings,
            watch,
        )?;
        let mut first = prepared.fit().await?;
        let others = Vec::from_iter(order[1..].iter().map(|&k| taus[k]));
        let mut estimates = Vec::new();
        if let Some(centre) = prepared.centre(others.len(), false) {
            let members = members(&centre, taus[order[0]], &others);
            estimates = prepared.estimate(&centre, &members, &[], Purpose::Fits, &mut first).await?;
        }
        let mut estimates = estimates.into_iter();
        let mut fits = vec![(order[0], first)];
        let mut last_solved = 0;
        for &k in &order[1..] {
            let estimate = estimates.next();
            let fit = if let Some(stop) = watch.stop()
                && let Some((form, state)) = &prepared.workspace.previous
            {
                unsolved(&fits[last_solved].1, form, state, taus[k], stop)
            } else {
                prepared.set_loss(Loss::Quantile { tau: taus[k] })?;
                // Too many rows lie between two quantiles for the one to be a good start for the other.
                prepared.workspace.previous = None;
                last_solved = fits.len();
                prepared.fit_from(estimate).await?
            };
            fits.push((k, fit));
        }
        fits.sort_by_key(|&(k, _)| k);
        Ok(fits.into_iter().map(|(_, fit)| fit).collect())
    }
}
