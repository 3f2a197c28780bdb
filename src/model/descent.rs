//! Fits along a path that coordinate descent finds and certifies, where the planner prefers it.

use std::time::Instant;

use super::answer::{downweighted, explain_rank, judged_fit};
use super::fitter::Fitter;
use crate::fit::{Fit, Status};
use crate::solver::{PathFit, PerBlock, Point, Run, State, descends_path, descent, follow_path};

impl Fitter<'_> {
    /// After the `last` fit, those at as many of the next lambdas as it can certify. The first accounts for all.
    ///
    /// `None` if the path is not one for this method.
    pub(super) fn descend(&mut self, last: &Fit, lambdas: &[f64]) -> Option<Vec<Fit>> {
        self.descend_along(last, &Vec::from_iter(lambdas.iter().map(|&lambda| [lambda, self.problem.ridge])))
    }

    /// The same with a ridge for each lambda.
    pub(super) fn descend_along(&mut self, last: &Fit, strengths: &[[f64; 2]]) -> Option<Vec<Fit>> {
        let lambdas = Vec::from_iter(strengths.iter().map(|&[lambda, _]| lambda));
        let start = Instant::now();
        let mut run = Run::new(&*self.backend, &self.settings, &self.watch);
        let factors: Vec<f64> = lambdas.iter().map(|lambda| lambda / self.problem.lambda).collect();
        let is_usable = last.scale.is_none()
            && last.diverging.is_empty()
            && factors.iter().all(|factor| factor.is_normal());
        let (form, state) = self.workspace.previous.clone()?;
        if !is_usable || !descends_path(&form, run.context()) {
            return None;
        }

        let problem = &self.problem;
        let mut notes = Vec::new();
        notes.extend(last.rank.map(|rank| explain_rank(problem, rank)));
        notes.extend(self.fallback.clone());
        let mut fits = Vec::new();
        let keep = |PathFit { objective, coefficients, residuals, proof }: PathFit| {
            fits.push(Fit {
                lambda: Some(lambdas[fits.len()]),
                downweighted: downweighted(objective, residuals, problem.loss.delta(), |_| 0.0),
                rank: last.rank,
                notes: notes.clone(),
                plan: descent::NAME.into(),
                ..judged_fit(problem, coefficients, &proof, self.settings.tolerance, Status::Stalled)
            });
        };
        let objective = |k: usize| form.objective.with_penalties_of(&problem.at_strength(strengths[k]));
        let end = follow_path(&form, &state, &factors, objective, keep, &mut run);
        if let Ok(Some(x)) = end
            && fits.len() < lambdas.len()
        {
            let state = State::new(&form, Point::new(x, PerBlock::default()));
            self.workspace.previous = Some((form, state.into()));
        }
        run.lap(|stages| &mut stages.prepare);
        run.work.host_passes += self.take_passes();
        if let Some(first) = fits.first_mut() {
            first.add_work(run.work, run.stages);
            first.iterations = run.iterations;
            first.seconds = start.elapsed().as_secs_f64();
        }
        Some(fits)
    }
}
