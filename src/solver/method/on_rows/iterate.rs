//! One fit's place in a sequence of proximal Newton steps on rows.
//!
//! Each trial costs a pass. So how much the loss curved along one step also corrects the curvature of the next model.

use super::solver::RowFit;
use crate::certificate::{Obstacle, Proof, QuadraticModel};
use crate::matrix::vector::{dot, zip};
use crate::problem::{Problem, clamp};
use crate::rows::{Curvature, Evaluated, Frame, Probe, RowLoss};
use crate::solver::newton::OVERSHOOT;

/// A fall in the loss counts as progress if it is this share of the loss.
const PROGRESS: f64 = 1e-9;
/// A fit has stalled after so many steps in a row that lower neither the loss nor the decrement.
const PATIENCE: usize = 6;
/// The next decrement is not expected to be below this share of the last.
const FASTEST_RATE: f64 = 1e-2;
/// A model never starts with less than this share of its Gram matrix's curvature.
const LEAST_STIFFNESS: f64 = 0.1;
/// Nor with more than this multiple.
const MOST_STIFFNESS: f64 = 1e3;
/// The cut of a step by the loss's own Gram matrix raises the next model's curvature by at most this. A deeper one is of a flat
/// direction, which a damped matrix never has, and says nothing of the others.
const MOST_BACKOFF: f64 = 8.0;

/// When to stop stepping.
#[derive(Clone, Copy)]
pub(crate) enum NewtonTarget {
    /// Once the decrement is below this.
    Decrement(f64),
    /// Once there is a proof within the tolerance, and the decrement is below this share of the objective or no longer falls.
    Proof { decrement_share: f64 },
}

/// The decrement of a step Δ is ΔᵀHΔ/2 in its model's curvature H: about how far it lowers the objective.
#[derive(Clone, Copy)]
pub(super) struct Decrements {
    /// Of the step to the next point.
    pub next: f64,
    /// Of the step before.
    pub last: f64,
    least: f64,
}

impl Decrements {
    const UNKNOWN: Decrements = Decrements { next: f64::INFINITY, last: f64::INFINITY, least: f64::INFINITY };

    /// Of the step after the next, if they go on falling as they have.
    pub fn forecast(self) -> f64 {
        if self.next < self.last { self.next * (self.next / self.last).max(FASTEST_RATE) } else { self.next }
    }
}

pub(crate) struct NewtonIterate<'a> {
    /// For its penalties.
    pub problem: Problem<'a>,
    /// The start, and then the minimum of the last model; and the loss.
    pub probe: Probe,
    /// The last point that was accepted.
    pub accepted: Option<Evaluated>,
    /// The value of the penalties there.
    pub(super) penalties: f64,
    /// The proof there, once a model has been solved.
    pub(super) verdict: Option<Result<Proof, Obstacle>>,
    /// The loss's curvature over the Gram matrix's.
    pub stiffness: f64,
    /// The factor by which steps that were cut have raised the model's curvature beyond that.
    pub(super) backoff: f64,
    /// Whether a Gram matrix has been formed at one of its own points.
    pub(super) has_own_gram: bool,
    pub(super) decrements: Decrements,
    /// In a row, without progress.
    idle_steps: usize,
    /// The most that a column moved η in the last step that hardly lowered the objective.
    pub(super) last_free_move: f64,
    pub(super) diverging: Vec<usize>,
    pub(super) is_done: bool,
}

impl<'a> NewtonIterate<'a> {
    /// Starts from `x`. Residuals beyond the `cap` are gross.
    pub fn new(problem: Problem<'a>, loss: RowLoss, x: Vec<f64>, cap: f64) -> Self {
        NewtonIterate {
            problem,
            probe: Probe { loss, x, cap, pivot: None },
            accepted: None,
            penalties: 0.0,
            verdict: None,
            stiffness: 1.0,
            backoff: 1.0,
            has_own_gram: false,
            decrements: Decrements::UNKNOWN,
            idle_steps: 0,
            last_free_move: f64::INFINITY,
            diverging: Vec::new(),
            is_done: false,
        }
    }

    /// The accepted point, or the start.
    pub fn x(&self) -> &[f64] {
        self.accepted.as_ref().map_or(&self.probe.x, |point| &point.x)
    }

    /// The objective with gross residuals capped.
    pub fn size(&self) -> f64 {
        self.accepted.as_ref().map_or(f64::INFINITY, |point| point.sums.capped_loss.abs() + self.penalties)
    }

    /// At the accepted point.
    pub fn proof(&self) -> Option<Proof> {
        self.verdict?.ok()
    }

    pub(super) fn is_held_by(&self, obstacle: Obstacle) -> bool {
        matches!(self.verdict, Some(Err(own)) if own == obstacle)
    }

    pub fn fit(&self) -> RowFit {
        let objective =
            self.accepted.as_ref().map_or(f64::INFINITY, |point| point.sums.loss + self.penalties);
        RowFit {
            x: self.x().to_vec(),
            proof: self.proof().unwrap_or(Proof::trivial(objective)),
            diverging: self.diverging.clone(),
            is_polished: false,
        }
    }

    /// Whether it has ended without a certificate that more exact sums and solves might give it. A robust loss that has
    /// no minorant at all more likely lacks rows within δ.
    pub(super) fn lacks_digits(&self, tolerance: f64) -> bool {
        let is_robust = matches!(self.probe.loss, RowLoss::Term(term) if term.is_robust());
        match self.proof() {
            Some(proof) => !proof.is_within(tolerance),
            None => !is_robust && self.diverging.is_empty(),
        }
    }

    /// For a model that has lost some columns: its step is arbitrary in those, and its decrements say nothing of the next ones.
    pub(super) fn start_again(&mut self) {
        self.probe.x = self.x().to_vec();
        self.accepted = None;
        self.resume();
    }

    /// Gives the model as much curvature in all as the loss has at the accepted point.
    pub(super) fn match_stiffness(&mut self, model: &QuadraticModel) {
        if let Some(point) = self.accepted.as_ref().filter(|point| !point.loss.is_squared()) {
            self.stiffness =
                clamp(point.sums.total_curvature / model.total_weight(), LEAST_STIFFNESS, MOST_STIFFNESS);
        }
    }

    /// Sets out for another target.
    pub(super) fn resume(&mut self) {
        self.is_done = false;
        self.idle_steps = 0;
        self.decrements = Decrements::UNKNOWN;
    }

    /// Notes the decrement of the next step. One that `is_waiting` for a better Gram matrix is not idle.
    pub(super) fn record_step(&mut self, decrement: f64, is_waiting: bool) {
        let Decrements { next: last, least, .. } = self.decrements;
        if decrement < 0.5 * least {
            self.idle_steps = 0;
        } else if !is_waiting {
            self.idle_steps += 1;
        }
        self.decrements = Decrements { next: decrement, last, least: least.min(decrement) };
    }

    pub(super) fn has_stalled(&self) -> bool {
        self.idle_steps >= PATIENCE
    }

    pub(super) fn has_reached(&self, target: NewtonTarget, tolerance: f64) -> bool {
        let Decrements { next, last, .. } = self.decrements;
        match target {
            NewtonTarget::Decrement(most) => {
                next * self.backoff <= most && !self.is_held_by(Obstacle::IllConditioned)
            }
            NewtonTarget::Proof { decrement_share } => {
                let is_settled = next <= decrement_share * self.size() || next > 0.5 * last;
                self.proof()
                    .is_some_and(|proof| proof.gap() == 0.0 || (is_settled && proof.is_within(tolerance)))
            }
        }
    }

    /// So much of the way to the model's minimum.
    pub(super) fn probe_at(&self, share: f64, frame: &Frame) -> Probe {
        if share == 1.0 {
            return self.probe.clone();
        }
        let x = zip(self.x(), &self.probe.x, |old, new| old + share * (new - old));
        Probe { x: frame.rounded(&x), ..self.probe.clone() }
    }

    /// The accepted point, if there is a step from it along which the loss may curve otherwise than the model.
    fn step_start(&self) -> Option<&Evaluated> {
        let has_step = self.decrements.next > 0.0 && self.decrements.next.is_finite();
        self.accepted.as_ref().filter(|point| has_step && !point.loss.is_squared())
    }

    /// The rise in the loss's slope at a `point` on the step, over the model's at its end.
    pub(super) fn curvature_ratio(&self, point: &Evaluated) -> f64 {
        let Some(before) = self.step_start() else { return 1.0 };
        let step = zip(&self.probe.x, &before.x, |new, old| new - old);
        let gradient_change = zip(&point.sums.gradient, &before.sums.gradient, |new, old| new - old);
        let ratio = dot(&gradient_change, &step) / (2.0 * self.decrements.next);
        let is_rounding = self.decrements.next <= f64::EPSILON.powi(2) * self.size();
        if is_rounding { ratio.min(OVERSHOOT) } else { ratio }
    }

    /// Moves to a point that is this share of the step away, and has that ratio to a model of this curvature.
    pub(super) fn advance(&mut self, point: Evaluated, share: f64, ratio: f64, curvature: Curvature) {
        if let Some(before) = self.step_start() {
            let gain = PROGRESS * before.sums.capped_loss;
            let is_lower = point.sums.capped_loss < before.sums.capped_loss - gain
                || point.sums.loss < before.sums.loss - gain;
            if is_lower {
                self.idle_steps = 0;
            }
            if share == 0.0 {
                self.is_done = true;
                return;
            }
            self.decrements.next *= share;
            self.stiffness *= clamp(ratio, 0.5, OVERSHOOT);
            let least_share = if curvature == Curvature::Damped { 0.0 } else { MOST_BACKOFF.recip() };
            let raised = self.backoff / share.max(least_share);
            self.backoff = (raised * clamp(ratio, 0.05, 0.25)).max(1.0);
        }
        self.accepted = Some(point);
        self.verdict = None;
    }
}
