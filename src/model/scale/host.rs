//! Fits at fixed scales for a matrix at hand. Every solve reuses the uploaded matrix and the factor.

use super::estimator::{Estimator, GAUSSIAN_MAD};
use super::search::{FirstGuess, FixedScaleFits, Limit, Refinement, Search, Trial, ZeroScale};
use crate::certificate::Proof;
use crate::error::Result;
use crate::fit::Status;
use crate::matrix::vector::{magnitude, typical};
use crate::model::answer::Answer;
use crate::model::workspace::{Workspace, request};
use crate::problem::{Problem, Scale};
use crate::solver::{Form, PerBlock, Request, Run, Solution, State};

/// With this many columns for each row, most rows may be fitted exactly.
const CROWDED: f64 = 0.6;
/// The gap that is asked of the first solves, whose δ is far from right anyway.
const ROUGH: f64 = 1e-4;
/// Later ones are asked for this share of the square of the scale's error.
const FORCING: f64 = 1e-3;
/// No large problem is asked for a gap below this, unless the tolerance is.
const FINEST: f64 = 1e-14;
/// The gap that is asked of a small problem once the errors of its solves have kept the search from the root.
const SHARPEST: f64 = 1e-15;
/// The share of itself to which a small problem's scale settles.
const EXACT_ACCURACY: f64 = 1e-10;
/// About how far off the scale of a least-squares fit is.
const ROUGH_START: f64 = 1e-2;
/// A penalised fit at this many times the scale has another active set, and a finish from there is slower than a cold solve.
const FAR: f64 = 3.0;

pub(in crate::model) async fn estimate<'a>(
    workspace: &mut Workspace<'a>,
    problem: &Problem<'a>,
    kind: Scale,
    k: f64,
    run: &mut Run<'_>,
) -> Result<Answer<'a>> {
    let estimator = Estimator { kind, k };
    let form = workspace.form(problem)?;
    let tolerance = run.settings.tolerance;
    let signal =
        magnitude(form.objective.spread.signal).or(magnitude(form.objective.spread.variation)).unwrap_or(1.0);
    let search = Search::new(problem, estimator, signal, tolerance);
    let precision = SearchAccuracy::new(form.is_small() && run.settings.polish, estimator, tolerance);

    let mut fits = FitsOnHost { workspace, run, problem, estimator, precision, duals: Vec::new() };
    let start = fits.start(form, signal, search.vanishing).await?;
    let found = search.run(&mut fits, start).await?;
    Ok(Answer {
        proof: found.proof,
        scale: Some(found.scale),
        objection: found.objection,
        notes: Vec::from_iter(found.note),
        ..found.fit.into()
    })
}

/// How exactly the fits are solved.
struct SearchAccuracy {
    /// Whether the problem is small, and so is polished to rounding.
    is_polished: bool,
    /// The least gap to ask for.
    finest: f64,
    /// The share of itself to which the scale can then settle.
    accuracy: f64,
}

impl SearchAccuracy {
    fn new(is_polished: bool, estimator: Estimator, tolerance: f64) -> Self {
        if is_polished {
            return SearchAccuracy { is_polished, finest: tolerance, accuracy: EXACT_ACCURACY };
        }
        // The joint gap is of the first order in the error of y, where the gap at a fixed scale is of the second.
        let for_joint_gap = (100.0 * tolerance * tolerance).clamp(FINEST, tolerance.max(FINEST));
        let finest = if estimator.is_joint() { for_joint_gap } else { tolerance };
        // Residuals are known to about the square root of the gap.
        SearchAccuracy { is_polished, finest, accuracy: 0.03 * tolerance.sqrt() }
    }

    /// The gap to ask for, when the last scale was off by the share `error`.
    fn gap_for(&self, error: f64) -> f64 {
        if self.is_polished {
            return self.finest;
        }
        (FORCING * error * error).clamp(self.finest, ROUGH.max(self.finest))
    }
}

struct FitsOnHost<'s, 'r, 'a> {
    workspace: &'s mut Workspace<'a>,
    run: &'s mut Run<'r>,
    problem: &'s Problem<'a>,
    estimator: Estimator,
    precision: SearchAccuracy,
    /// For a joint scale: the multipliers of each fit so far, over its δ.
    duals: Vec<PerBlock>,
}

/// The size below which a typical row's residual is only rounding.
fn rounding_floor(solution: &Solution) -> f64 {
    let objective = &solution.form.objective;
    let of_row =
        |i: usize| if objective.weight(i) > 0.0 { magnitude(solution.residual_rounding(i)) } else { None };
    typical(objective.b.len(), of_row).unwrap_or(f64::EPSILON)
}

impl<'a> FitsOnHost<'_, '_, 'a> {
    fn scale_of(&self, residuals: &[f64]) -> f64 {
        self.estimator.of_residuals(residuals, self.problem.weights.as_deref(), self.problem.total_weight())
    }

    /// From the caller's start, the last fit, least squares or the size of the response: the first that there is.
    async fn start(&mut self, form: Form<'a>, signal: f64, vanishing: f64) -> Result<FirstGuess> {
        let is_crowded = self.problem.a.columns() as f64 >= CROWDED * self.problem.b.len() as f64;
        let zero_scale = if is_crowded { ZeroScale::Possible } else { ZeroScale::Unlikely };
        if let Some(given) = self.workspace.given_start(self.problem, &form)
            && let Some(s) = magnitude(self.scale_of(&State::new(&form, given.clone()).t.data))
        {
            self.workspace.candidate = Some(given);
            return Ok(FirstGuess { s, error: 0.0, zero_scale });
        }

        let last_loss = self.workspace.previous.as_ref().and_then(|(form, _)| form.loss);
        let last_scale = last_loss.and_then(|loss| magnitude(loss.linear_from() / self.estimator.k));
        let guess = FirstGuess { s: last_scale.unwrap_or(signal / GAUSSIAN_MAD), error: 1.0, zero_scale };
        if last_loss.is_some() || !form.is_tall_and_smooth() {
            return Ok(guess);
        }
        drop(form);

        // The residuals of least squares show the scale as well as a first fit would, and cost no pass.
        let form = self.workspace.form(&self.problem.reweighted(self.estimator.loss_at(guess.s), 1.0))?;
        let state = self.workspace.start_roughly(form, self.run).await?;
        let s = self.scale_of(&state.t.data);
        if !(s.is_finite() && s > vanishing) {
            return Ok(guess);
        }
        Ok(FirstGuess { s, error: ROUGH_START, zero_scale })
    }

    /// The proof for the caller's problem, from one at the scale `s`.
    fn for_caller(&self, proof: Proof, s: f64) -> Proof {
        if self.estimator.is_joint() {
            proof.with_joint_scale(self.problem.total_weight(), self.estimator.k, s)
        } else {
            proof
        }
    }

    /// The best joint proof for the last solution, whose scale is `s`, by its own multipliers or by the earlier fits'.
    ///
    /// The limit needs them most: its own loss has many dual points where most rows are fitted exactly, and the joint
    /// problem allows only the short ones, which Huber's fits approach. Each is certified afresh at this fit's
    /// coefficients. An earlier bound would not do, since every certificate caps gross residuals in its own way.
    fn best_proof(&mut self, solution: &Solution, s: f64) -> Proof {
        let tolerance = self.run.settings.tolerance;
        let largest_slope = if s == 0.0 { 1.0 } else { self.estimator.k * s };
        let mut best = self.for_caller(solution.proof, s);
        for dual in self.duals.iter().rev() {
            if best.is_within(tolerance) || !solution.proof.is_within(tolerance) {
                break;
            }
            let y = dual.times(largest_slope);
            let Ok(proof) = self.workspace.session.recertify(solution, y, tolerance, &self.run.watch) else {
                break;
            };
            best = best.or_better(self.for_caller(proof, s));
        }
        self.run.lap(|stages| &mut stages.certify);
        best
    }
}

impl<'a> FixedScaleFits for FitsOnHost<'_, '_, 'a> {
    type Fit = Solution<'a>;

    async fn fit_at(&mut self, s: f64, error: f64) -> Result<Trial<Solution<'a>>> {
        let gap = self.precision.gap_for(error);
        let is_far = |(form, _): &mut (Form, _)| {
            let ratio = form.loss.map_or(1.0, |loss| loss.linear_from() / (self.estimator.k * s));
            form.has_penalty() && !form.is_small() && ratio > FAR
        };
        self.workspace.previous.take_if(is_far);
        // The last changes in the scale are too small for the gap to notice, but x has to follow them.
        let request = Request { good_start: 0.0, with_dual: self.estimator.is_joint(), ..request(gap) };
        let solution =
            self.workspace.solve(&self.estimator.at_scale(self.problem, s), request, self.run).await?;
        Ok(Trial {
            proof: self.for_caller(solution.proof, s),
            s,
            image: self.scale_of(&solution.state.t.data),
            floor: rounding_floor(&solution),
            accuracy: self.precision.accuracy,
            is_accurate: gap <= self.run.settings.tolerance,
            refinement: if gap <= self.precision.finest { Refinement::Full } else { Refinement::Partial },
            fit: solution,
        })
    }

    async fn limit(&mut self, _: f64) -> Result<Limit<Solution<'a>>> {
        let request = Request { with_dual: true, ..request(self.run.settings.tolerance) };
        let solution = self.workspace.solve(&self.estimator.limit(self.problem), request, self.run).await?;
        let beyond_rounding =
            |(i, &t): (usize, &f64)| if t.abs() > solution.residual_rounding(i) { t } else { 0.0 };
        let residuals: Vec<f64> = solution.state.t.data.iter().enumerate().map(beyond_rounding).collect();
        Ok(Limit { proof: self.best_proof(&solution, 0.0), scale: self.scale_of(&residuals), fit: solution })
    }

    fn sharpen(&mut self, trial: &Trial<Solution<'a>>) -> bool {
        let sharpest = if self.precision.is_polished { SHARPEST } else { FINEST };
        let has_more_digits = self.precision.finest > sharpest && self.run.settings.polish;
        let sharpens = has_more_digits && trial.fit.proof.is_within(self.run.settings.tolerance);
        if sharpens {
            self.precision.finest = sharpest;
        }
        sharpens
    }

    fn remember(&mut self, trial: &Trial<Solution<'a>>) {
        if self.estimator.is_joint() {
            let delta = self.estimator.k * trial.s;
            self.duals.push(trial.fit.state.point.y.times(delta.recip()));
        }
    }

    fn narrow_gap(&mut self, trial: &mut Trial<Solution<'a>>) {
        trial.proof = self.best_proof(&trial.fit, trial.s);
    }

    fn stop(&self) -> Option<Status> {
        self.run.stop()
    }
}
