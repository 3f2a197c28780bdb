//! Huber's loss with an estimated scale: the search of [`crate::model::scale`], on the sizes that the shards count.

use super::band::BEYOND;
use super::message::RowLoss;
use super::newton::{Aim, Member};
use super::sharded::{Found, Sharded};
use crate::error::Result;
use crate::model::scale::{GAUSSIAN_MAD, Root, VANISHING, ZERO_SCALE, at_scale, joint_scale_of};
use crate::problem::{Loss, Problem, Scale, Term};

const STEPS: usize = 60;
/// The scale settles to this share of itself, or to the tolerance if that is less.
const ACCURACY: f64 = 1e-7;
/// The first fit has this relative energy left, and later ones so much of the square of the scale's error.
const ROUGH: f64 = 1e-4;
const FORCING: f64 = 1e-4;
/// The relative energy that leaves the scale its digits.
const FINE: f64 = 1e-18;

fn term_of(huber: &Problem) -> Term {
    huber.loss.term().expect("Huber's loss is a term")
}

/// The scale that a member's residuals have, once they have been counted.
fn image(member: &Member, (kind, k): (Scale, f64), total: f64) -> Option<f64> {
    let sizes = member.at.as_ref()?.reading.sizes.as_ref()?;
    Some(match kind {
        Scale::Joint => joint_scale_of(sizes.squares(), total, k),
        Scale::Mad => sizes.median() / GAUSSIAN_MAD,
    })
}

/// A member at the scale `s`. A joint scale has an objective and a gap of its own.
fn found_at(member: &Member, kind: Scale, total: f64, s: f64) -> Found {
    let mut found = Found { scale: Some(s), ..Found::from(member) };
    if kind == Scale::Joint {
        let bounds = member.proof.map(|proof| proof.joint_bounds(total, s));
        found.gap = bounds.map_or(1.0, |(upper, lower)| found.gap.max(1.0 - lower / upper));
        found.objective = total * s + 2.0 * found.objective / s;
    }
    found
}

impl<'a> Sharded<'a, '_> {
    /// The joint gap of a member at the scale `s`, from fits at a scale just below and one just above.
    ///
    /// The least objective is convex in the scale. If it is no lower on either side, then between them it falls below its value
    /// at `s` by no more than it rises there. The dual bound needs the square of the tolerance, which rounding may not allow.
    fn bracketed_gap(
        &mut self,
        problem: &Problem<'a>,
        member: &Member<'a>,
        k: f64,
        s: f64,
    ) -> Result<Option<f64>> {
        let total = self.overview.weight;
        let joint =
            |member: &Member, s: f64| member.bounds().map(|ends| ends.map(|end| 0.5 * total * s + end / s));
        let Some([lower, upper]) = joint(member, s) else { return Ok(None) };
        // The second derivative is at most total/s, so the rise is a small share of the tolerance.
        let size = 0.5 * total * s + member.size() / s;
        let reach = (0.5 * (self.settings.tolerance * size / (total * s)).sqrt()).min(0.1);
        let scales = [s * (1.0 - reach), s * (1.0 + reach)];
        let mut sides = scales.map(|s| {
            let problem = at_scale(problem, (Scale::Joint, k), s);
            let loss = RowLoss::Term(term_of(&problem));
            Member::new(problem, loss, member.cap, member.x().to_vec(), None)
        });
        self.descend(&mut sides, Aim::Proved(FINE))?;
        let rise = |side: usize| {
            joint(&sides[side], scales[side]).filter(|ends| ends[0] >= upper).map(|ends| ends[1] - lower)
        };
        Ok(rise(0).zip(rise(1)).map(|(left, right)| (left.max(right) + upper - lower) / size))
    }

    /// From the member's point and the scale `s`, which is left as the one that was found. If it `may_vanish`, that is tried first.
    pub(super) fn with_scale(
        &mut self,
        problem: &Problem<'a>,
        member: &mut Member<'a>,
        (kind, k): (Scale, f64),
        (s, may_vanish): (&mut f64, bool),
    ) -> Result<Found> {
        let (total, tolerance, signal) =
            (self.overview.weight, self.settings.tolerance, self.overview.frame.signal);
        let (mut root, mut error, accuracy) =
            (Root::default(), 1.0f64, ACCURACY.min(0.1 * tolerance).max(1e-11));
        if may_vanish && kind == Scale::Joint {
            let mut trial = Member::new(problem.clone(), member.loss, member.cap, member.x().to_vec(), None);
            let found = self.at_zero_scale(problem, &mut trial, (kind, k), *s)?;
            if found.gap <= tolerance {
                return Ok(found);
            }
        }
        for step in 1.. {
            let fixed = at_scale(problem, (kind, k), *s);
            let (term, is_joint) = (term_of(&fixed), kind == Scale::Joint);
            member.change(fixed, RowLoss::Term(term), if is_joint { term.hi } else { GAUSSIAN_MAD * *s });
            let is_final = error <= accuracy.sqrt() * 0.1;
            let aim = if is_final {
                Aim::Proved(FINE.max(FORCING * accuracy * accuracy))
            } else {
                Aim::Rough(ROUGH.min(FORCING * error * error) * total * *s * *s)
            };
            self.descend(std::slice::from_mut(member), aim)?;
            let image = image(member, (kind, k), total).unwrap_or(*s);
            error = (image / *s - 1.0).abs();
            log::debug!("scale {s:.9e} gives {image:.9e}");
            let mut found = found_at(member, kind, total, *s);
            let (is_settled, is_proved) =
                (error <= accuracy && is_final, Found::from(&*member).gap <= tolerance);
            if is_settled && is_proved && found.gap > tolerance {
                found.gap = found.gap.min(self.bracketed_gap(problem, member, k, *s)?.unwrap_or(1.0));
            }
            if found.gap > tolerance && (is_settled || (is_final && is_joint && !is_proved)) {
                let (whole, factor) = if is_joint { (problem, 2.0 / *s) } else { (&member.problem, 1.0) };
                found.gap = self.summed_gap(whole, &found, (term, factor), (BEYOND * term.hi, member.cap))?;
            }
            if is_settled || (found.gap <= tolerance && (error <= accuracy || (is_joint && !is_proved))) {
                return Ok(found);
            } else if step == STEPS || !self.proceeds(found.gap) {
                let note =
                    format!("The scale had not settled: it was still changing by {error:.1e} of itself.");
                return Ok(Found {
                    is_unsettled: !is_joint,
                    notes: Vec::from_iter((error > accuracy).then_some(note)),
                    ..found
                });
            } else if image.max(*s) <= VANISHING * signal || image == 0.0 {
                break;
            }
            *s = root.next(*s, image, is_final);
        }
        self.at_zero_scale(problem, member, (kind, k), *s)
    }

    /// As δ vanishes, Huber's loss over δ becomes the absolute loss. `s` is the last scale that was tried.
    fn at_zero_scale(
        &mut self,
        problem: &Problem<'a>,
        member: &mut Member<'a>,
        (kind, k): (Scale, f64),
        s: f64,
    ) -> Result<Found> {
        *member = Member::new(
            problem.reweighted(Loss::Absolute, k.recip()),
            member.loss,
            member.cap,
            member.x().to_vec(),
            None,
        );
        let (loss, mut width) = (Term::absolute(1.0), (k * s).max(VANISHING * self.overview.frame.signal));
        let mut found = self.narrow(member, loss, &mut width)?;
        if kind == Scale::Joint {
            found.objective *= 2.0 * k;
            // Unless the fit is exact, a scale above 0 has yet to be ruled out.
            if found.gap > 0.0 {
                found.gap = 1.0;
                found.gap =
                    self.summed_gap(problem, &found, (loss, 2.0 * k), (BEYOND * width, member.cap))?;
            }
        }
        let notes = vec![format!("{ZERO_SCALE} This is the limit, the fit of least absolute deviations.")];
        Ok(Found {
            scale: Some(0.0),
            is_unsettled: kind == Scale::Mad && !problem.is_unpenalised(),
            notes,
            ..found
        })
    }
}
