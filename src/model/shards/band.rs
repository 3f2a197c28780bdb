//! A loss with a kink, or Huber's with few rows inside δ.
//!
//! Newton's steps follow the loss as its kink is rounded off over an ever narrower band. Once the client has room for the
//! rows in the band, it solves for those exactly, with the others summed on either side (Portnoy and Koenker, 1997). A sum
//! never has more loss than its rows, so that problem's certificate bounds the objective from below.

use super::link::on_rows;
use super::message::{Band, BandQuestion, Findings, Question, Row, RowLoss, mismatch};
use super::newton::{Aim, Member};
use super::sharded::{Found, Sharded};
use crate::backend::cpu::Cpu;
use crate::error::Result;
use crate::matrix::Reads;
use crate::matrix::vector::{dot, total};
use crate::model::answer::Answer;
use crate::model::dispatch::answer;
use crate::model::workspace::Workspace;
use crate::problem::{Problem, Term};
use crate::settings::Settings;
use crate::solver::Run;

/// The band narrows by this factor, at most so many times.
const NARROWING: f64 = 4.0;
const LEVELS: usize = 24;
/// A band has been found once a step has this share of the energy that would move each of its rows across it.
const SETTLED: f64 = 1e-3;
/// The rows that the client takes reach this many times as far as the band.
pub(super) const BEYOND: f64 = 1.5;
/// If narrowing leaves this share of the rows in it, they are tied.
const TIED: f64 = 0.6;
/// Solves on the client for one band, each with the rows that crossed the kink in the last.
const ATTEMPTS: usize = 6;
/// The search ends once so many bands have been solved in vain, or with a gap below the second that is all rounding.
const BANDS: usize = 5;
const SLIGHT: f64 = 1e-5;
/// The share of the tolerance that such a solve may use.
const SHARE: f64 = 0.3;

/// The solution for the rows of a band.
struct Attempt {
    x: Vec<f64>,
    gap: f64,
    penalties: f64,
    /// Of the near rows, as the client has them; less what rounding the intercept has added to the sums of the others.
    near_loss: f64,
}

impl<'a> Sharded<'a, '_> {
    /// Solves the problem on a band's rows, as the client's own.
    fn on_band(&mut self, problem: &Problem<'a>, Band { near, far, .. }: &Band) -> Result<Answer<'a>> {
        let rows: Vec<Row> = near.iter().chain(far).filter(|row| row.weight > 0.0).cloned().collect();
        let small = on_rows(problem, &rows, &self.overview.penalty_scale)?;
        let settings = Settings { tolerance: SHARE * self.settings.tolerance, ..Settings::default() };
        let (mut workspace, mut run) =
            (Workspace::new(&small, &Reads::default())?, Run::new(&Cpu, &settings, &self.watch));
        let mut answers = pollster::block_on(answer(&mut workspace, &[small], &mut run))?;
        self.link.work.polish_steps += run.work.polish_steps;
        Ok(answers.remove(0))
    }

    fn solve_band(&mut self, problem: &Problem<'a>, loss: Term, band: Band) -> Result<Attempt> {
        let (solution, Band { near, far, .. }) = (self.on_band(problem, &band)?.solution, band);
        let (solved, n) = (solution.coefficients(), problem.a.columns());
        let x = self.overview.rounded(&solved);
        let loss_of = |rows: &[Row], x: &[f64]| {
            let t = |row: &Row| dot(&row.entries, &x[..n]) + x.get(n).unwrap_or(&0.0) - row.b;
            rows.iter().map(|row| row.weight * loss.value(t(row))).sum::<f64>()
        };
        let near_loss = loss_of(&near, &solved) + (loss_of(&far, &solved) - loss_of(&far, &x));
        let (gap, penalties) = (solution.proof.gap(), solution.state.penalty_value(&solution.form));
        Ok(Attempt { near_loss, x, gap, penalties })
    }

    /// Also returns by how much the sums' rounding can change the loss at the last point.
    fn band(&mut self, loss: Term, points: Vec<Vec<f64>>, width: f64, cap: f64) -> Result<(Band, f64)> {
        let (x, overview) = (&points[points.len() - 1], &self.overview);
        let terms = total(&overview.norms, x, |norm, x| norm * x.abs())
            * overview.weight.sqrt()
            * (loss.hi - loss.lo);
        let band = BandQuestion { loss, points, width, cap, capacity: overview.capacity() };
        let (Findings::Band(band), sum_error) =
            self.link.ask(&Question::Band(overview.frame.clone(), band))?
        else {
            return Err(mismatch());
        };
        Ok((*band, (overview.norms.len() as f64 * f64::EPSILON + sum_error) * terms))
    }

    /// A gap for a point that has no other proof, as when a rare level has no row on the curved piece.
    ///
    /// The rows with like residuals are averaged, which cannot raise the least objective, even over a joint scale. `loss` is
    /// the problem's at this point, and the problem counts it `factor` times.
    pub(super) fn summed_gap(
        &mut self,
        problem: &Problem<'a>,
        found: &Found,
        (loss, factor): (Term, f64),
        (width, cap): (f64, f64),
    ) -> Result<f64> {
        if !self.proceeds(found.gap) {
            return Ok(found.gap);
        }
        let (band, rounding) = self.band(loss, vec![found.x.clone()], width, cap)?;
        let fit = self.on_band(problem, &band)?;
        // The gap of a fit whose coefficients had to be rounded is not about its own objective.
        let is_bound = fit.proof.gap() <= SHARE * self.settings.tolerance
            && fit.objection.is_none()
            && fit.solution.proof.rounding_cost().is_none();
        let of_sum = self.overview.rows as f64 * f64::EPSILON * found.objective;
        let excess = (found.objective - fit.proof.objective() * (1.0 - fit.proof.gap())).max(0.0)
            + factor * rounding
            + of_sum;
        let size = found.objective - factor * (band.loss - band.capped);
        Ok(if is_bound && size > 0.0 { found.gap.min(excess / size) } else { found.gap })
    }

    /// Solves for the rows within `width` of the kink at a point, and leaves the best result in `best`.
    ///
    /// Returns whether a narrower band would be of no use: the fit is certified, or only rounding keeps it from that.
    fn polish(
        &mut self,
        member: &Member<'a>,
        loss: Term,
        width: f64,
        best: &mut Option<Found>,
    ) -> Result<bool> {
        let (mut points, mut last) = (vec![member.x().to_vec()], None::<Attempt>);
        for attempt in 0..=ATTEMPTS {
            let (band, rounding) = self.band(loss, points.clone(), width, member.cap)?;
            let (x, penalties) =
                last.as_ref().map_or((member.x(), member.penalties), |last| (&last.x, last.penalties));
            let size = band.capped + penalties;
            let excess = last
                .as_ref()
                .map_or(size, |last| last.gap * size + (band.unsummed - last.near_loss).max(0.0));
            let is_exact = band.inexactness <= 1.0 && penalties == 0.0;
            let gap = if is_exact { 0.0 } else { ((excess + rounding) / size).min(1.0) };
            let found = Found { x: x.to_vec(), objective: band.loss + penalties, gap, ..Found::default() };
            log::debug!(
                "band: {} rows within {width:.1e}, objective {:.12e}, gap {gap:.1e}",
                band.near.len(),
                found.objective
            );
            if best
                .as_ref()
                .is_none_or(|best| gap <= self.settings.tolerance || found.objective < best.objective)
            {
                *best = Some(found);
            }
            let is_stuck = matches!(&points[..], [.., before, last] if before == last);
            if gap <= self.settings.tolerance || (last.is_some() && excess <= 0.1 * rounding && gap < SLIGHT)
            {
                return Ok(true);
            } else if attempt == ATTEMPTS || is_stuck || !self.proceeds(gap) {
                break;
            }
            points.push(last.insert(self.solve_band(&member.problem, loss, band)?).x.clone());
        }
        Ok(false)
    }

    /// From the member's point and a band of this `width`, which is left as the last that was used.
    pub(super) fn narrow(&mut self, member: &mut Member<'a>, loss: Term, width: &mut f64) -> Result<Found> {
        let (mut best, mut before, half) = (None, f64::INFINITY, (loss.hi - loss.lo) / 2.0);
        let (mean_weight, own) = (self.overview.weight / self.overview.rows as f64, loss.linear_from());
        let (mut expected, mut bands) = (self.overview.rows as f64, 0);
        for level in 1..=LEVELS {
            *width = width.max(own);
            let rounded = RowLoss::Term(Term { gamma: *width / half, ..loss });
            *member = Member::new(member.problem.clone(), rounded, member.cap, member.x().to_vec(), None);
            // The first aim is from a guess at the rows in the band, and the second from their count.
            for _ in 0..2 {
                self.descend(
                    std::slice::from_mut(member),
                    Aim::Rough(SETTLED * expected * mean_weight * *width * half),
                )?;
                expected = member.at.as_ref().map_or(0.0, |at| at.reading.curved).max(1.0);
            }
            let is_last = level == LEVELS || !self.proceeds(1.0);
            let is_ready = 2.0 * expected <= self.overview.capacity() as f64 || expected > TIED * before;
            let is_last = is_last || *width == own;
            let is_solved = (is_ready || is_last) && self.polish(member, loss, BEYOND * *width, &mut best)?;
            bands += usize::from(is_ready);
            if is_solved || is_last || bands == BANDS {
                break;
            }
            (before, expected, *width) = (expected, expected / NARROWING, *width / NARROWING);
        }
        Ok(Found {
            plan: "Newton's steps on the shards, and a polish on the rows near the kink",
            ..best.unwrap_or_default()
        })
    }
}
