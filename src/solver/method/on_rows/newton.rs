//! [Proximal Newton steps](crate::solver::newton) on a smooth loss, each of which is one pass. Several fits can share
//! them, and a Gram matrix.
//!
//! A model's solve gives both the proof at its point and the next point. A pass may also form the next Gram matrix: a
//! damped one to steer by, or the loss's own to prove with.

use super::iterate::{NewtonIterate, NewtonTarget};
use super::plan::{RowBatch, RowFacts, RowMethod, RowPlan};
use super::solver::RowSolver;
use crate::certificate::{Obstacle, QuadraticModel};
use crate::error::{Error, Result};
use crate::matrix::vector::{dot, largest, zip};
use crate::problem::Problem;
use crate::rows::{
    Arithmetic, Bottleneck, Curvature, Evaluated, GramPrecision, GramRequest, MeasuredGram, Overview,
    RowLoss, Rows, SlopesRequest,
};
use crate::solver::newton::{Models, Trial, take_steps};
use crate::solver::request::Persistence;

/// The passes that a Huber or logistic fit takes.
const USUAL_PASSES: usize = 10;
/// Passes towards one target, at most. A fit with few curved rows may need as many.
const MOST_STEPS: usize = 150;
/// The gap that is asked of a model.
const MODEL_TOLERANCE: f64 = 1e-11;
/// Passes turn to double-double once the loss may be off by this share of the objective.
const LOSS_ACCURACY: f64 = 1e-8;

/// The Gram matrix is formed anew after a step that leaves this share of the last decrement.
const SLOW_RATE: f64 = 0.03;
/// It is formed for a proof once the next decrement should be below this share of the objective.
const NEARLY_DONE: f64 = 1e-7;
/// A row then counts if it is this share of the way inside the curved piece, which leaves it room to move.
const MARGIN: f64 = 0.03;
/// Up to this many columns it costs about as much as a pass, and so is formed in every one and in f64.
const CHEAP_COLUMNS: usize = 48;
/// Where arithmetic is dear, a Gram matrix is first of a sample with so many rows for each column. A step by it leaves
/// about the reciprocal of the decrement.
const SAMPLE_ROWS: usize = 128;
/// The sample has one row in so many at least, which the stiffness can make up for.
const LONGEST_STRIDE: usize = 256;
/// After so many matrices on the way to one target, each further one has this many times the rows.
const FIRST_SAMPLES: u32 = 3;
const SAMPLE_GROWTH: usize = 4;
/// Beyond this ‖R⁻¹‖ over √columns, f32 has too few digits for it.
const SINGLE_CONDITION: f64 = 30.0;

/// A likelihood may have no finite optimum if η still moves while the decrement is below this share of what the rows would
/// add up to, were all as small as the least outcome. A share of the objective would hide small counts among large ones.
const FREE_DECREMENT: f64 = 1e-10;
/// Some column then moves it by this much, and by about as much as in the last step.
const FREE_MOVE: f64 = 0.1;
/// The columns that are named move it by this share of the most.
const NAMED_SHARE: f64 = 1e-3;

pub(crate) fn plan(facts: &RowFacts) -> Option<RowPlan> {
    if !facts.is_smooth() {
        return None;
    }
    let passes = if facts.has_few_curved_rows() { MOST_STEPS } else { USUAL_PASSES };
    Some(RowPlan { method: RowMethod::Newton, passes })
}

pub(crate) async fn run<'a>(solver: &mut RowSolver<'a, impl Rows>, batch: &mut RowBatch<'a>) -> Result<()> {
    // An earlier method may have left its iterate on another loss.
    for (iterate, fit) in batch.iterates.iter_mut().zip(&batch.fits) {
        let problem = iterate.problem.clone();
        let loss = problem.loss.into();
        *iterate = NewtonIterate::new(problem, loss, fit.x.clone(), iterate.probe.cap);
    }
    let target = NewtonTarget::Proof { decrement_share: batch.decrement_share };
    solver.newton(&mut batch.iterates, target).await?;
    for lane in 0..batch.iterates.len() {
        batch.offer(lane, batch.iterates[lane].fit(), solver.settings.tolerance);
    }
    Ok(())
}

impl<'a, R: Rows> RowSolver<'a, R> {
    /// Steps until each fit has reached the target or stalled, or the call is stopped.
    pub async fn newton(&mut self, fits: &mut [NewtonIterate<'a>], target: NewtonTarget) -> Result<()> {
        self.take_steps(fits, target).await?;
        let tolerance = self.settings.tolerance;
        let lacks_digits = matches!(target, NewtonTarget::Proof { .. })
            && fits.iter().any(|fit| fit.lacks_digits(tolerance));
        if lacks_digits && self.persistence != Persistence::Full && self.stop().is_none() {
            self.precision = GramPrecision::Triangular;
            self.arithmetic = Arithmetic::Exact;
            self.persistence = Persistence::Full;
            self.take_steps(fits, target).await?;
        }
        Ok(())
    }

    async fn take_steps(&mut self, fits: &mut [NewtonIterate<'a>], target: NewtonTarget) -> Result<()> {
        for fit in fits.iter_mut() {
            fit.resume();
            if let Some(model) = self.model.as_ref().filter(|_| !fit.has_own_gram) {
                fit.match_stiffness(model);
            }
        }
        let count = fits.len();
        let mut steps = Steps {
            solver: self,
            fits,
            target,
            passes: 0,
            grams: 0,
            points: Vec::new(),
            gram: LastGram::None,
        };
        take_steps(&mut steps, count).await
    }

    /// Solves the model at a fit's point, which gives both its proof and its next point.
    async fn solve_model(&mut self, fit: &mut NewtonIterate<'a>, target: NewtonTarget) -> Result<()> {
        let (Some(model), Some(point)) = (&self.model, fit.accepted.clone()) else { return Ok(()) };
        let stiffness = fit.stiffness * fit.backoff;
        let local = model.at(&point, &fit.problem, stiffness)?;
        let next;
        let assessment;
        if let Some(coefficients) = local.solve_directly() {
            assessment = local.assess(None, &self.overview, self.settings.tolerance);
            next = local.minimiser(&coefficients);
        } else {
            let solved =
                self.small_solver.solve_model(local.problem(), MODEL_TOLERANCE, self.persistence).await?;
            assessment = local.assess(Some(&solved), &self.overview, self.settings.tolerance);
            next = local.minimiser(&solved.x);
        }
        self.reader.work.polish_steps += 1;
        fit.verdict = Some(assessment.proof);
        fit.penalties = assessment.penalties;

        let step = zip(&next, &point.x, |next, x| next - x);
        let scaled_step = model.factor().apply(&step);
        let decrement = 0.5 * stiffness * dot(&scaled_step, &scaled_step);
        let size = fit.size();
        log::debug!(
            "decrement {decrement:.1e} on {size:.12e}, by {:?} and {:?}: {:?}",
            model.request(),
            point.arithmetic,
            assessment.proof.map(|proof| proof.gap())
        );
        // A fit that is ready for its proof may have to wait until the others are.
        let is_ready = matches!(target, NewtonTarget::Proof { .. }) && decrement <= NEARLY_DONE * size;
        fit.record_step(decrement, is_ready && model.request().curvature == Curvature::Damped);
        fit.probe.x = self.overview.frame.rounded(&next);

        let is_likelihood = matches!(point.loss, RowLoss::Likelihood(_));
        let is_free =
            decrement <= FREE_DECREMENT * self.overview.total_weight * self.overview.least_outcome();
        // A model that has lost a column takes an arbitrary step in it.
        let may_have_lost_column =
            fit.is_held_by(Obstacle::IllConditioned) && self.precision < GramPrecision::Triangular;
        let lacks_proof = fit.proof().is_none() && !may_have_lost_column;
        if is_likelihood && is_free && lacks_proof {
            let effect = model.factor().on_kept_columns(&step);
            look_for_divergence(fit, &step, &effect, &local.unconfined(&step), &self.overview);
        } else {
            fit.last_free_move = f64::INFINITY;
        }
        fit.is_done = fit.has_reached(target, self.settings.tolerance)
            || fit.has_stalled()
            || !fit.diverging.is_empty();
        self.require_accuracy(&point, LOSS_ACCURACY * size);
        Ok(())
    }

    /// Gives later Gram matrices more digits, if the last had too few.
    fn raise_precision(&mut self, fits: &mut [&mut NewtonIterate]) {
        let is_ill_conditioned = fits.iter().any(|fit| fit.is_held_by(Obstacle::IllConditioned));
        if is_ill_conditioned && self.precision < GramPrecision::Triangular {
            self.precision = GramPrecision::Triangular;
            for fit in fits {
                fit.start_again();
            }
        } else if self.model.as_ref().is_some_and(|model| !self.suits_f32(model)) {
            self.precision = self.precision.max(GramPrecision::Double);
        }
    }

    fn suits_f32(&self, model: &QuadraticModel) -> bool {
        model.factor().condition() <= SINGLE_CONDITION * (self.overview.norms.len() as f64).sqrt()
    }

    /// Whether a sample may lack the rows that tell some columns apart, as those of a rare level do.
    fn is_poor_sample(&self, model: &QuadraticModel) -> bool {
        let columns = self.overview.norms.iter().filter(|&&norm| norm > 0.0).count();
        model.request().stride > 1 && (model.factor().rank() < columns || !self.suits_f32(model))
    }

    /// For a Gram matrix that follows so many others.
    fn stride(&self, grams: u32) -> usize {
        if !self.samples_rows {
            return 1;
        }
        let first = (self.overview.rows / (SAMPLE_ROWS * self.overview.norms.len())).min(LONGEST_STRIDE);
        (first / SAMPLE_GROWTH.saturating_pow((grams + 1).saturating_sub(FIRST_SAMPLES))).max(1)
    }

    /// The Gram matrix that the next pass should form, if any. A step that `has_cut` shows the last one to be poor.
    fn gram_to_form(
        &self,
        fits: &[&mut NewtonIterate],
        target: NewtonTarget,
        stride: usize,
        has_cut: bool,
    ) -> Option<GramRequest> {
        let current = self.model.as_ref().map(QuadraticModel::request);
        let prefers_device = self.overview.prefers_device;
        let spares_passes = self.overview.bottleneck == Bottleneck::Passes;
        let is_cheap = self.overview.norms.len() <= CHEAP_COLUMNS && !prefers_device && spares_passes;
        let in_f64 = self.precision.max(GramPrecision::Double);
        let for_proof = GramRequest::of_all_rows(in_f64, Curvature::Own { margin: MARGIN });
        let for_steering =
            GramRequest::of_all_rows(if is_cheap { in_f64 } else { self.precision }, Curvature::Damped);

        if fits.iter().all(|fit| fit.probe.loss.is_squared()) {
            let wanted = if current.is_none() && prefers_device { for_steering } else { for_proof };
            return (current != Some(wanted)).then_some(wanted);
        }
        let expects_below = |share: f64| {
            fits.iter().all(|fit| fit.accepted.is_some() && fit.decrements.forecast() <= share * fit.size())
        };
        // Where a pass is cheap, it is worth one to learn whether the last matrix suits a new fit.
        let is_quick = |fit: &&mut NewtonIterate| match fit.accepted {
            Some(_) => fit.decrements.next <= SLOW_RATE * fit.decrements.last,
            None => !spares_passes,
        };
        let is_slow = has_cut || !fits.iter().all(is_quick);
        let is_held_by = |obstacle| fits.iter().any(|fit| fit.is_held_by(obstacle));
        let has_flat_direction = is_held_by(Obstacle::FlatDirection);
        if let NewtonTarget::Proof { decrement_share } = target
            && expects_below(NEARLY_DONE)
            && !has_flat_direction
        {
            // A matrix that is formed before the last step may be stale by then.
            let is_due = spares_passes || expects_below(decrement_share);
            let lacks_proof = fits.iter().any(|fit| fit.proof().is_none());
            ((lacks_proof && is_due) || is_slow).then_some(GramRequest { stride, ..for_proof })
        } else {
            let is_unusable = current.is_none() || has_flat_direction || is_held_by(Obstacle::IllConditioned);
            (is_unusable || is_cheap || is_slow).then_some(GramRequest { stride, ..for_steering })
        }
    }

    /// Makes a Gram matrix the model of all fits, if it is of use. Says whether it was.
    fn adopt(&mut self, gram: MeasuredGram, problem: &Problem<'a>) -> Result<bool> {
        let Some(model) = QuadraticModel::new(gram, problem, &self.overview, &self.watch)? else {
            return Ok(false);
        };
        if self.is_poor_sample(&model) {
            self.samples_rows = false;
            return Ok(false);
        }
        self.small_solver.forget_models();
        self.model = Some(model);
        Ok(true)
    }
}

/// What has become of the Gram matrix of the last pass.
enum LastGram {
    None,
    /// The curvature at the far end of a step that is cut says nothing about the near end, so it waits for one that is taken.
    Waiting(MeasuredGram),
    Adopted,
}

/// Some fits on their way to a target.
struct Steps<'s, 'a, R> {
    solver: &'s mut RowSolver<'a, R>,
    fits: &'s mut [NewtonIterate<'a>],
    target: NewtonTarget,
    passes: usize,
    /// Those among them that formed a Gram matrix.
    grams: u32,
    /// For each fit, its point in the last pass.
    points: Vec<Option<Evaluated>>,
    gram: LastGram,
}

impl<R: Rows> Models for Steps<'_, '_, R> {
    type Halt = Error;

    async fn minimise(&mut self, fit: usize) -> Result<bool> {
        let fit = &mut self.fits[fit];
        if !fit.is_done {
            self.solver.solve_model(fit, self.target).await?;
        }
        Ok(!fit.is_done)
    }

    async fn read(&mut self, trials: &[Trial]) -> Result<Option<Vec<f64>>> {
        let solver = &mut *self.solver;
        let gaps = self.fits.iter().map(|fit| fit.proof().map_or(f64::INFINITY, |proof| proof.gap()));
        let worst_gap = largest(gaps);
        let mut active: Vec<&mut NewtonIterate> = self.fits.iter_mut().filter(|fit| !fit.is_done).collect();
        // Even a fit that is stopped reports its objective.
        let has_unread_start = active.iter().any(|fit| fit.accepted.is_none());
        if self.passes == MOST_STEPS || !(solver.proceeds(worst_gap) || has_unread_start) {
            return Ok(None);
        }
        solver.raise_precision(&mut active);
        let has_cut = trials.iter().any(|trial| trial.share < 1.0);
        let gram = solver.gram_to_form(&active, self.target, solver.stride(self.grams), has_cut);
        self.passes += 1;
        self.grams += u32::from(gram.is_some());

        let frame = &solver.overview.frame;
        let probes = trials.iter().map(|trial| self.fits[trial.fit].probe_at(trial.share, frame)).collect();
        let request = SlopesRequest { probes, arithmetic: solver.arithmetic, gram };
        let slopes = solver.reader.slopes(frame, request).await?;
        self.gram = slopes.gram.map_or(LastGram::None, LastGram::Waiting);
        self.points = vec![None; self.fits.len()];
        let mut ratios = Vec::new();
        for (trial, point) in trials.iter().zip(slopes.points) {
            ratios.push(self.fits[trial.fit].curvature_ratio(&point));
            self.points[trial.fit] = Some(point);
        }
        Ok(Some(ratios))
    }

    fn advance(&mut self, trial: Trial, ratio: f64) -> Result<()> {
        let fit = &mut self.fits[trial.fit];
        let is_start = fit.accepted.is_none();
        let point = self.points[trial.fit].take().expect("the trial has been read");
        let curvature =
            self.solver.model.as_ref().map_or(Curvature::Damped, |model| model.request().curvature);
        fit.advance(point, trial.share, ratio, curvature);

        self.gram = match std::mem::replace(&mut self.gram, LastGram::None) {
            LastGram::Waiting(gram) => {
                if self.solver.adopt(gram, &fit.problem)? {
                    LastGram::Adopted
                } else {
                    LastGram::None
                }
            }
            settled => settled,
        };
        let has_new_gram = matches!(self.gram, LastGram::Adopted);
        fit.has_own_gram |= has_new_gram;
        if let Some(model) = &self.solver.model
            && (is_start || has_new_gram)
        {
            fit.match_stiffness(model);
        }
        Ok(())
    }
}

/// For a step that hardly lowers a likelihood. If such steps do not shrink, they follow a direction that separates the outcomes.
///
/// Among dependent columns a step may wander without changing η. Its `effect` is the step without that part.
fn look_for_divergence(
    fit: &mut NewtonIterate,
    step: &[f64],
    effect: &[f64],
    is_unconfined: &[bool],
    overview: &Overview,
) {
    let unit = overview.mean_weight().sqrt();
    let moves_of = |step: &[f64]| zip(step, &overview.norms, |step, norm| step.abs() * norm / unit);
    let free_move = largest(moves_of(effect));
    let is_steady = free_move > FREE_MOVE && free_move > 0.5 * fit.last_free_move;
    fit.last_free_move = free_move;

    let moves = moves_of(step);
    let most = largest(moves.iter().copied());
    let features = overview.frame.features();
    let moving: Vec<usize> = (0..features).filter(|&j| moves[j] > NAMED_SHARE * most).collect();
    if is_steady && moving.iter().all(|&j| is_unconfined[j]) {
        fit.diverging = if moving.is_empty() { vec![features] } else { moving };
    }
}
