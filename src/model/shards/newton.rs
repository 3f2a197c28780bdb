//! Proximal Newton steps on a smooth loss, each of which is one round trip. Several fits can share them, and a Gram matrix.

use super::message::{Findings, Means, Probe, Question, Reading, RowLoss, Weighing, mismatch};
use super::sharded::Sharded;
use super::stand_in::{StandIn, Step};
use super::worker::half_width;
use crate::certificate::{Doubt, Holding, MARGIN, Proof, Sums, prove_by_minorant};
use crate::error::Result;
use crate::matrix::vector::{dot, largest, norm, zip};
use crate::problem::{Problem, Term, clamp};

const ROUNDS: usize = 150;
/// Rounds in a row that lower neither the objective nor the step, before a fit has stalled.
const PATIENCE: usize = 6;
/// A step is refused if the loss curves this many times as much along it as the model does, and the objective rises.
const OVERSHOOT: f64 = 1.6;
/// The Gram matrix is formed anew after a step that leaves this share of the last one's energy.
const SLOW: f64 = 0.03;
/// It is formed for a proof once the next step should be below this share of the objective.
const NEAR: f64 = 1e-7;
/// Up to this many columns it costs about as much as a pass, and so is formed in every round and in f64.
const CHEAP_COLUMNS: usize = 48;
/// Beyond this ‖R⁻¹‖ over √columns, f32 has too few digits.
const SINGLE_CONDITIONING: f64 = 30.0;
/// A likelihood seems to have no finite optimum if a step this slight still moves a column by the second, in η,
/// and about as far as the last did.
const SLIGHT: f64 = 1e-10;
const DIVERGING: f64 = 0.1;

/// A point and the sums there.
#[derive(Clone)]
pub(super) struct Station {
    pub x: Vec<f64>,
    pub loss: RowLoss,
    pub reading: Reading,
    sum_error: f64,
}

#[derive(Clone, Copy)]
pub(super) enum Aim {
    /// Until a step's energy is below this.
    Rough(f64),
    /// Until there is a proof within the tolerance; and on until a step is this share of the objective, if they still shrink.
    Proved(f64),
}

/// One fit under way.
pub(super) struct Member<'a> {
    /// For its penalties.
    pub problem: Problem<'a>,
    pub loss: RowLoss,
    pub pivot: Option<f64>,
    pub cap: f64,
    /// The last point that was accepted. It may be for another loss, and then only gives the start.
    pub at: Option<Station>,
    pub next: Vec<f64>,
    /// The model's curvature over the Gram matrix's, and the factor that refused steps have added to it.
    pub stiffness: f64,
    caution: f64,
    /// The energy of the step to `next`, of the one before, and the least so far.
    energies: [f64; 3],
    /// Where the Gram matrix was formed, if it was for this fit.
    anchor: Option<Vec<f64>>,
    idle: usize,
    /// The most that the last slight step moved a column.
    stride: f64,
    is_done: bool,
    doubt: Option<Doubt>,
    /// Both are at the accepted point.
    pub proof: Option<Proof>,
    pub penalties: f64,
    pub diverging: Vec<usize>,
}

impl<'a> Member<'a> {
    /// It starts from `x`, or without a pass from a station there.
    pub fn new(problem: Problem<'a>, loss: RowLoss, cap: f64, x: Vec<f64>, at: Option<Station>) -> Self {
        Member {
            problem,
            loss,
            pivot: None,
            cap,
            at: at.filter(|at| at.loss == loss),
            next: x,
            stiffness: 1.0,
            caution: 1.0,
            energies: [f64::INFINITY; 3],
            anchor: None,
            idle: 0,
            stride: f64::INFINITY,
            is_done: false,
            doubt: None,
            proof: None,
            penalties: 0.0,
            diverging: Vec::new(),
        }
    }

    /// Goes on from the accepted point under another loss, with the sizes of its residuals counted about a pivot.
    pub fn change(&mut self, problem: Problem<'a>, loss: RowLoss, pivot: f64) {
        *self =
            Member { pivot: Some(pivot), ..Member::new(problem, loss, self.cap, self.x().to_vec(), None) };
    }

    /// The accepted point, or the start.
    pub fn x(&self) -> &[f64] {
        self.at.as_ref().map_or(&self.next, |at| &at.x)
    }

    /// Bounds on the least objective, with nothing capped.
    pub fn bounds(&self) -> Option<[f64; 2]> {
        let (proof, at) = self.proof.zip(self.at.as_ref())?;
        let rounding = at.sum_error * proof.objective();
        Some([proof.objective() - proof.gap() * self.size() - rounding, proof.objective() + rounding])
    }

    /// The objective with gross residuals capped.
    pub fn size(&self) -> f64 {
        self.at.as_ref().map_or(f64::INFINITY, |at| at.reading.capped.abs() + self.penalties)
    }

    fn is_squared(&self) -> bool {
        self.loss == RowLoss::Term(Term::SQUARED)
    }

    /// Takes the reading at `next`, and returns true, unless the step overshot.
    fn consider(&mut self, reading: Reading, sum_error: f64) -> bool {
        let station = Station { x: self.next.clone(), loss: self.loss, reading, sum_error };
        if let Some(before) = self.at.as_ref().filter(|_| !self.is_squared() && self.energies[0] > 0.0) {
            let change = zip(&station.reading.gradient, &before.reading.gradient, |new, old| new - old);
            let curved =
                dot(&change, &zip(&station.x, &before.x, |new, old| new - old)) / (2.0 * self.energies[0]);
            if !(curved <= OVERSHOOT || self.energies[0] <= f64::EPSILON.powi(2) * self.size()) {
                // Where the loss is exponential, the logarithm tells how far the step went.
                self.caution *= clamp(curved.min(f64::MAX), 2.0, 8.0).max(curved.min(f64::MAX).ln());
                return false;
            }
            self.stiffness *= clamp(curved, 0.5, OVERSHOOT);
            self.caution = (self.caution * clamp(curved, 0.05, 0.25)).max(1.0);
            let ((new, old), gain) = ((&station.reading, &before.reading), 1e-9 * before.reading.capped);
            self.idle *= usize::from(new.capped >= old.capped - gain && new.loss >= old.loss - gain);
        }
        (self.at, self.proof) = (Some(station), None);
        true
    }
}

impl<'a> Sharded<'a, '_> {
    fn proof(&self, model: &StandIn, member: &Member, at: &Station, step: &Step) -> Result<Proof, Doubt> {
        let Reading { loss, capped, energy, most_curvature, ref gradient, inexactness, .. } = at.reading;
        if inexactness <= 1.0 && step.decrement.penalties == 0.0 {
            return Ok(Proof::of_exact_fit(loss));
        }
        let anchor = member.anchor.as_ref().or(member.is_squared().then_some(&at.x));
        let anchor = anchor
            .filter(|_| model.weighing.means > Means::Backend && !model.weighing.damped)
            .ok_or(Doubt::Drift)?;
        let drift = norm(&model.root.apply(&zip(&at.x, anchor, |x, anchor| x - anchor)));
        let holding = match member.loss {
            RowLoss::Term(term) => Holding::Within(MARGIN * half_width(term)),
            RowLoss::Likelihood(_) => Holding::Decaying,
        };
        let (norms, signal) =
            (&self.overview.norms, self.overview.frame.signal * self.overview.weight.sqrt());
        let sums = Sums {
            x: &at.x,
            gradient,
            loss,
            capped,
            energy,
            most_curvature,
            sum_error: at.sum_error,
            norms,
            signal,
        };
        prove_by_minorant(
            (&model.root, model.leverage, drift),
            holding,
            &sums,
            &step.decrement,
            self.settings.tolerance,
        )
    }

    /// Solves the model at a member's point, which gives both its proof and its next step.
    fn plan(&mut self, member: &mut Member<'a>, aim: Aim) -> Result<()> {
        let (Some(model), Some(at)) = (&mut self.model, &member.at) else { return Ok(()) };
        let step = model.step(
            &member.problem,
            (&at.x, &at.reading),
            member.stiffness * member.caution,
            &self.watch,
        )?;
        self.link.work.polish_steps += 1;
        let Some(model) = &self.model else { return Ok(()) };
        let verdict = self.proof(model, member, at, &step);
        (member.proof, member.doubt, member.penalties) =
            (verdict.ok(), verdict.err(), step.decrement.penalties);
        let ([last, _, least], size) = (member.energies, member.size());
        // One that is ready for its proof may have to wait until the others are.
        let waits = matches!(aim, Aim::Proved(_)) && model.weighing.damped && step.energy <= NEAR * size;
        member.idle = if step.energy < 0.5 * least { 0 } else { member.idle + usize::from(!waits) };
        member.energies = [step.energy, last, least.min(step.energy)];
        member.is_done = member.idle >= PATIENCE
            || match aim {
                Aim::Rough(energy) => step.energy * member.caution <= energy,
                Aim::Proved(share) => {
                    let is_settled = step.energy <= share * size || step.energy > 0.5 * last;
                    member.proof.is_some_and(|proof| {
                        proof.gap() == 0.0 || (is_settled && proof.is_within(self.settings.tolerance))
                    })
                }
            };
        log::debug!(
            "step of energy {:.1e} on {size:.12e}, by {:?}: {:?}",
            step.energy,
            model.weighing,
            verdict.map(|proof| proof.gap())
        );
        let is_slight = matches!(member.loss, RowLoss::Likelihood(_))
            && step.energy <= SLIGHT * size.max(self.overview.weight);
        if is_slight && member.proof.is_none() {
            let unit = (self.overview.weight / self.overview.rows as f64).sqrt();
            let moves = Vec::from_iter(
                (0..at.x.len()).map(|j| (step.x[j] - at.x[j]).abs() * self.overview.norms[j] / unit),
            );
            let (most, n) = (largest(moves.iter().copied()), self.overview.penalty_scale.len());
            let named = Vec::from_iter((0..n).filter(|&j| moves[j] > 1e-3 * most));
            let is_steady = most > 0.5 * std::mem::replace(&mut member.stride, most);
            if is_steady
                && most > DIVERGING
                && named.iter().all(|&j| step.decrement.reach[j] == [f64::INFINITY; 2])
            {
                (member.diverging, member.is_done) = (if named.is_empty() { vec![n] } else { named }, true);
            }
        }
        member.next = self.overview.rounded(&step.x);
        Ok(())
    }

    /// The Gram matrix that the next round should form, if any.
    fn weighing(&mut self, members: &[&mut Member], aim: Aim) -> Option<Weighing> {
        let has = |doubt: Doubt| members.iter().any(|member| member.doubt == Some(doubt));
        let (current, columns) = (self.model.as_ref().map(|model| model.weighing), self.overview.norms.len());
        if has(Doubt::Rounding) {
            self.means = Means::Triangle;
        } else if self
            .model
            .as_ref()
            .is_some_and(|model| model.root.conditioning() > SINGLE_CONDITIONING * (columns as f64).sqrt())
        {
            self.means = if self.means == Means::Backend { Means::Double } else { self.means };
        }
        let exact = Weighing {
            means: if self.means == Means::Backend { Means::Double } else { self.means },
            damped: false,
        };
        let is_cheap = columns <= CHEAP_COLUMNS && !self.overview.prefers_backend;
        let rough = Weighing { damped: true, means: if is_cheap { exact.means } else { self.means } };
        if members.iter().all(|member| member.is_squared()) {
            return Some(if current.is_none() && self.overview.prefers_backend { rough } else { exact })
                .filter(|&wanted| Some(wanted) != current);
        }
        let expected = |&Member { energies: [next, last, _], .. }: &Member| {
            if next < last { next * (next / last).max(1e-2) } else { next }
        };
        let is_near = matches!(aim, Aim::Proved(_))
            && members.iter().all(|member| member.at.is_some() && expected(member) <= NEAR * member.size());
        let is_slow = members
            .iter()
            .any(|member| member.at.is_none() || !member.energies[0].le(&(SLOW * member.energies[1])));
        match (is_near && !has(Doubt::Unbalanced), members.iter().all(|member| member.proof.is_some())) {
            (true, proved) => (!proved || is_slow).then_some(exact),
            _ => (current.is_none() || is_cheap || is_slow || has(Doubt::Unbalanced)).then_some(rough),
        }
    }

    /// Steps until each member has reached the aim or stalled, or the call is stopped.
    pub(super) fn descend(&mut self, members: &mut [Member<'a>], aim: Aim) -> Result<()> {
        for member in members.iter_mut() {
            (member.is_done, member.idle, member.energies) = (false, 0, [f64::INFINITY; 3]);
            if let (Some(model), Some(at), false) =
                (&self.model, &member.at, member.is_squared() || member.anchor.is_some())
            {
                member.stiffness = (at.reading.mass / model.mass).max(0.1);
            }
        }
        for _ in 0..ROUNDS {
            members
                .iter_mut()
                .filter(|member| !member.is_done)
                .try_for_each(|member| self.plan(member, aim))?;
            let worst = members
                .iter()
                .map(|member| member.proof.map_or(f64::INFINITY, |proof| proof.gap()))
                .fold(0.0, f64::max);
            let mut active: Vec<&mut Member> = members.iter_mut().filter(|member| !member.is_done).collect();
            if active.is_empty() || !(self.proceeds(worst) || active.iter().any(|member| member.at.is_none()))
            {
                break;
            }
            let weighing = self.weighing(&active, aim);
            let probe = |member: &&mut Member| Probe {
                loss: member.loss,
                x: member.next.clone(),
                cap: member.cap,
                pivot: member.pivot,
            };
            let question =
                Question::Slopes(self.overview.frame.clone(), active.iter().map(probe).collect(), weighing);
            let (Findings::Slopes(readings, curvature), sum_error) = self.link.ask(&question)? else {
                return Err(mismatch());
            };
            if readings.len() != active.len()
                || readings.iter().any(|reading| reading.gradient.len() != self.overview.norms.len())
            {
                return Err(mismatch());
            }
            let stand_in = |(curvature, weighing)| {
                StandIn::new(&curvature, weighing, (&self.problem, &self.overview), &self.watch)
            };
            let (masses, mut is_taken) = (Vec::from_iter(readings.iter().map(|reading| reading.mass)), false);
            for (member, reading) in active.iter_mut().zip(readings) {
                is_taken |= member.consider(reading, sum_error);
            }
            // The curvature at the far end of a refused step says nothing about the near end.
            let model = curvature.zip(weighing).filter(|_| is_taken).map(stand_in).transpose()?.flatten();
            for ((member, mass), model) in active.iter_mut().zip(masses).zip(model.iter().cycle()) {
                let is_there = member.x() == member.next;
                member.anchor = (is_there || mass.is_finite()).then(|| member.next.clone());
                if is_there {
                    member.stiffness =
                        if member.is_squared() { 1.0 } else { clamp(mass / model.mass, 0.1, 1e3) };
                }
            }
            self.model = model.or(self.model.take());
        }
        Ok(())
    }
}
