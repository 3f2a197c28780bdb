//! The loop: a cycle on the backend, a look at some rows, and a certificate once those show that it may succeed.

use std::time::Instant;

use super::centre::Centre;
use super::repair::Repair;
use super::rho::Rho;
use super::sample::BlockSample;
use crate::backend::image::{Cycle, ImageEngine, ImageRule, ImageState};
use crate::certificate::{ImageProof, gross_residual, prove_image};
use crate::error::Result;
use crate::fit::{Fit, Status};
use crate::matrix::vector::magnitude;
use crate::operator::{Scalar, converted};
use crate::problem::Term;
use crate::problem::image::ImageObjective;
use crate::settings::Settings;
use crate::watch::Watch;

/// Multipliers in f32 can show a gap of about this.
pub(crate) const SINGLE_REACH: f64 = 5e-6;
/// The default relaxation is too timid here, where the metric is nearly exact.
const RELAXATION: f64 = 1.9;
/// The backend solves for a lambda that is lower by as much as costs this share of the tolerance. That leaves the penalty's multipliers
/// room for their repair, which would otherwise have to shrink the data's too.
const MARGIN_SHARE: f64 = 0.4;
/// The image then moves by the margin, which costs its square: so it is at most this times the root of the tolerance.
const WIDEST_MARGIN: f64 = 0.3;
/// A certificate is tried if the sample shows a gap within this many times the tolerance,
const PROMISING: f64 = 1.3;
/// and after so many cycles without one, since it also re-centres.
const UNCERTIFIED_CYCLES: usize = 3;
/// The solve has stalled after so many certificates in a row that have not lowered the gap by this factor.
const PATIENCE: usize = 5;
const GAP_GAIN: f64 = 0.9;
/// Among gaps above this, the objective tells better which image is the nearer.
const VAGUE_GAP: f64 = 0.1;
/// It has diverged if the objective has grown by this factor, as it may where a norm was estimated too low.
const DIVERGED: f64 = 1e6;
/// The metric is then multiplied by this.
const MORE_DAMPING: f64 = 2.0;

/// An image, and what has been proved of it.
pub(crate) struct Certified {
    pub x: Vec<f64>,
    pub found: ImageProof,
}

pub(crate) struct ImageSolve<'s> {
    objective: &'s ImageObjective<'s>,
    settings: &'s Settings,
    watch: &'s Watch,
    centre: Centre,
    repair: Repair<'s>,
    rho: Rho,
    /// The multipliers that the last engine ended with, in the backend's units.
    left_over: Option<Vec<Vec<f64>>>,
    /// The share by which lambda is lowered.
    margin: f64,
    damping: f64,
    pub best: Option<Certified>,
    /// Has the iterations, the work and the stages.
    pub account: Fit,
}

/// What the samples of all blocks show.
struct Outlook {
    value: f64,
    /// Relative to that.
    gap: f64,
    /// What the objective's bound loses if every multiplier shrinks, as a share of that shrinking.
    sensitivity: f64,
}

impl<'s> ImageSolve<'s> {
    pub fn new(objective: &'s ImageObjective<'s>, settings: &'s Settings, watch: &'s Watch) -> Result<Self> {
        let centre = Centre::first(objective)?;
        let rules: Vec<ImageRule> =
            objective.summands.iter().map(|summand| centre.units.rule(summand)).collect();
        let rho = Rho::new(objective, &rules, objective.operator().split_filter().1.gain()?);
        Ok(ImageSolve {
            objective,
            settings,
            watch,
            centre,
            repair: Repair::new(objective),
            rho,
            left_over: None,
            margin: 0.0,
            damping: 1.0,
            best: None,
            account: Fit::blank(),
        })
    }

    pub fn gap(&self) -> f64 {
        self.best.as_ref().map_or(f64::INFINITY, |best| best.found.estimate)
    }

    pub fn stop(&self) -> Option<Status> {
        let is_spent = self.account.iterations >= self.settings.max_iterations;
        self.watch.stop().or(if is_spent { Some(Status::IterationLimit) } else { None })
    }

    fn next_cycle(&mut self) -> Cycle {
        let summands = self.objective.summands.iter();
        let mut rules: Vec<ImageRule> = summands.map(|summand| self.centre.units.rule(summand)).collect();
        if self.objective.penalty().is_some() {
            rules[1].term = Term::absolute((1.0 - self.margin) * rules[1].term.hi);
        }
        let mut stages = self.rho.next_stages(self.settings.max_iterations - self.account.iterations);
        for rho in stages.iter_mut().flat_map(|stage| &mut stage.rho) {
            *rho *= self.settings.rho.unwrap_or(1.0);
        }
        let is_default = self.settings.relaxation == Settings::default().relaxation;
        let relaxation = if is_default { RELAXATION } else { self.settings.relaxation };
        Cycle { rules, stages, relaxation, damping: self.damping }
    }

    /// Adapts ρ and the margin to some of the rows.
    fn look_at<T: Scalar>(&mut self, state: &ImageState<T>, goal: f64) -> Outlook {
        let units = self.centre.units;
        let data = self.objective.data();
        let mut gross =
            gross_residual(data, |row| units.primal * state.blocks[0].t[row].widen()) / units.primal;
        let mut samples = Vec::new();
        for (summand, rows) in self.objective.summands.iter().zip(&state.blocks) {
            samples.push(BlockSample::new(summand, units.rule(summand), rows, gross));
            gross = f64::INFINITY;
        }
        let value: f64 = samples.iter().map(|sample| sample.value).sum();
        let mut gap = magnitude(samples.iter().map(|sample| sample.gap).sum::<f64>() / value).unwrap_or(0.0);
        if let Some(radius) = data.radius {
            let excess = units.primal * samples[0].argument_squares.sqrt() - radius;
            gap = gap.max(excess / self.objective.constraint_scale);
        }
        let of_penalty =
            self.objective.penalty().and_then(|_| magnitude(samples[1].value / value)).unwrap_or(1.0);
        if value.is_finite() {
            self.rho.adapt(self.objective, &samples);
        }
        if self.objective.differences().is_some() || data.term.is_robust() {
            self.margin = (MARGIN_SHARE * goal / of_penalty).min(WIDEST_MARGIN * goal.sqrt());
        }
        Outlook { value, gap, sensitivity: if data.term.is_robust() { 1.0 } else { of_penalty } }
    }

    /// Certifies the state's image, keeps it if it is the best, and makes it the centre.
    fn certify<T: Scalar>(
        &mut self,
        state: &mut ImageState<T>,
        cycle: &Cycle,
        outlook: &Outlook,
        goal: f64,
    ) -> Result<()> {
        let x = self.centre.image(self.objective, state, &cycle.rules);
        let mut y = self.centre.multipliers(self.objective, state);
        // The next state will have its own.
        state.step = Vec::new();
        state.blocks.iter_mut().for_each(|rows| rows.t = Vec::new());
        let harmless = (goal - outlook.gap) / outlook.sensitivity;
        self.repair.balance(&mut y, harmless, self.margin, self.watch)?;
        let found = prove_image(self.objective, &x, &y)?;
        log::debug!("after {} iterations the gap is {:.1e}", self.account.iterations, found.estimate);
        self.account.work.host_passes += 1;
        drop(y);
        let is_better = |best: &Certified| {
            let is_lower = found.proof.objective() < best.found.proof.objective();
            let are_vague = found.estimate.min(best.found.estimate) > VAGUE_GAP.max(self.settings.tolerance);
            let is_feasible = self.objective.data().radius.is_none();
            if are_vague && is_feasible { is_lower } else { found.estimate <= best.found.estimate }
        };
        if self.best.as_ref().is_none_or(is_better) {
            self.best = Some(Certified { x: x.clone(), found });
        }
        self.centre.x = x;
        Ok(())
    }

    /// Iterates until the gap is within the goal, the solve is stopped, or it stalls. It can then go on with another engine.
    pub async fn run<T: Scalar>(&mut self, engine: &mut impl ImageEngine<T>, goal: f64) -> Result<()> {
        let start = Instant::now();
        let left_over = self.left_over.take().map(|y| y.iter().map(|y| converted(y)).collect());
        let mut state = self.centre.state(self.objective, left_over)?;
        self.account.charge(start, |stages| &mut stages.prepare);
        let mut least_value = f64::INFINITY;
        let mut uncertified = 0;
        let mut idle = 0;
        loop {
            let start = Instant::now();
            let cycle = self.next_cycle();
            let outcome = engine.run(&mut state, &cycle, self.watch).await;
            self.account.work += engine.take_work();
            self.account.iterations += outcome?;
            self.account.charge(start, |stages| &mut stages.iterate);

            let start = Instant::now();
            let outlook = self.look_at(&state, goal);
            log::debug!(
                "after {} iterations the rows show a gap of {:.1e}",
                self.account.iterations,
                outlook.gap
            );
            self.watch.report(self.account.iterations, outlook.gap.max(goal).min(self.gap()));
            // An objective of 1 in the backend's units is far from diverging.
            if !outlook.value.le(&(DIVERGED * least_value.max(1.0)).min(f64::MAX)) {
                self.damping *= MORE_DAMPING;
                state = self.centre.state(self.objective, None)?;
                if self.stop().is_none() {
                    continue;
                }
            }
            least_value = least_value.min(outlook.value);
            uncertified += 1;
            let is_promising =
                outlook.gap <= PROMISING * goal && (!self.rho.is_opening() || outlook.gap == 0.0);
            if is_promising || uncertified > UNCERTIFIED_CYCLES || self.stop().is_some() {
                let last_gap = self.gap();
                self.certify(&mut state, &cycle, &outlook, goal)?;
                uncertified = 0;
                idle = if self.gap() < GAP_GAIN * last_gap { 0 } else { idle + 1 };
                let y: Vec<Vec<T>> = state.blocks.into_iter().map(|rows| rows.y).collect();
                if self.gap() <= goal || idle >= PATIENCE || self.stop().is_some() {
                    if self.gap() > self.settings.tolerance {
                        self.left_over = Some(y.iter().map(|y| converted(y)).collect());
                    }
                    self.account.charge(start, |stages| &mut stages.certify);
                    return Ok(());
                }
                state = self.centre.state(self.objective, Some(y))?;
            }
            self.account.charge(start, |stages| &mut stages.certify);
        }
    }
}
