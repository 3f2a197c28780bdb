//! A loss with a kink, or Huber's with few rows inside δ.
//!
//! Newton's steps follow the loss as its kink is rounded off over an ever narrower band. Once the host has room for the
//! rows in the band, it solves for those exactly, with the others averaged on either side (Portnoy and Koenker, 1997).
//! Rows that cross the kink on the way to that solution join the band, and it is solved again.

use super::iterate::{NewtonIterate, NewtonTarget};
use super::plan::{RowBatch, RowFacts, RowMethod, RowPlan};
use super::solver::{RowFit, RowSolver};
use crate::certificate::{AveragedRows, Proof, band_loss};
use crate::error::Result;
use crate::problem::Term;
use crate::rows::{BandRequest, MeasuredBand, RowLoss, Rows};

/// The passes that a median takes.
const USUAL_PASSES: usize = 20;
/// The band narrows by this factor at each level.
const NARROWING: f64 = 4.0;
/// That many levels span all the digits of f64.
const MOST_LEVELS: usize = 24;
/// A level has been solved once the decrement is this share of one that would move each of its rows across it.
const SETTLED: f64 = 1e-3;
/// The rows that the host takes reach this many times as far as the band.
pub(crate) const BAND_REACH: f64 = 1.5;
/// If narrowing leaves this share of the rows in the band, they are tied, and it will get no emptier.
const TIED: f64 = 0.6;
/// In so many levels at the start, a band that holds most rows may just be wider than the residuals.
const WIDE_LEVELS: usize = 3;
/// A band is solved again with the rows that crossed the kink, until so many solves have failed to lower the gap.
const PATIENCE: usize = 6;
/// They must lower it by this factor.
const GAP_GAIN: f64 = 0.7;
/// The search ends once so many bands have been solved in vain.
const MOST_BANDS: usize = 5;
/// It also ends with a gap below this that is all rounding.
const SLIGHT_GAP: f64 = 1e-5;
/// The share of the tolerance that the solve of a band may use.
pub(super) const TOLERANCE_SHARE: f64 = 0.3;

/// The result of solving for one band.
struct Polished {
    fit: RowFit,
    /// Whether a narrower band would be of no use: the fit is certified, or only rounding keeps it from that.
    is_final: bool,
}

pub(crate) fn plan(facts: &RowFacts) -> Option<RowPlan> {
    facts.robust_loss()?;
    Some(RowPlan { method: RowMethod::Band, passes: USUAL_PASSES })
}

pub(crate) async fn run<'a>(solver: &mut RowSolver<'a, impl Rows>, batch: &mut RowBatch<'a>) -> Result<()> {
    let tolerance = solver.settings.tolerance;
    let first_width = batch.width;
    for lane in 0..batch.iterates.len() {
        if !batch.is_certified(lane, tolerance) {
            batch.width = first_width;
            let fit = solver.narrow_band(&mut batch.iterates[lane], &mut batch.width).await?;
            batch.offer(lane, fit, tolerance);
        }
    }
    Ok(())
}

impl<'a, R: Rows> RowSolver<'a, R> {
    /// Solves the iterate's problem, from its point and a band of this `width`. Both are left at the last level.
    pub async fn narrow_band(&mut self, iterate: &mut NewtonIterate<'a>, width: &mut f64) -> Result<RowFit> {
        let loss = band_loss(iterate.problem.loss, None);
        let mut best: Option<RowFit> = None;
        let mut bands = 0;
        let mut rows_before = f64::INFINITY;
        let mut rows_expected = self.overview.rows as f64;
        for level in 1..=MOST_LEVELS {
            *width = width.max(loss.linear_from());
            let rows = self.solve_level(iterate, loss, *width, rows_expected).await?;
            let may_be_wide = level <= WIDE_LEVELS && 2.0 * rows > self.overview.rows as f64;
            let are_tied = rows > TIED * rows_before && !may_be_wide;
            let is_ready = self.overview.has_room_for_band(rows) || are_tied;
            bands += usize::from(is_ready);
            let is_narrowest = level == MOST_LEVELS || *width == loss.linear_from();
            let is_last = !self.proceeds(1.0) || is_narrowest || bands == MOST_BANDS;
            if is_ready || is_last {
                let polished = self.polish(iterate, loss, BAND_REACH * *width).await?;
                match &mut best {
                    Some(earlier) => earlier.improve(polished.fit, self.settings.tolerance),
                    None => best = Some(polished.fit),
                }
                if polished.is_final || is_last {
                    break;
                }
            }
            rows_before = rows;
            rows_expected = rows / NARROWING;
            *width /= NARROWING;
        }
        Ok(best.expect("the last level is polished"))
    }

    /// Roughly solves for the loss with its kink rounded off within `width`. Returns the number of rows in there.
    async fn solve_level(
        &mut self,
        iterate: &mut NewtonIterate<'a>,
        loss: Term,
        width: f64,
        mut rows: f64,
    ) -> Result<f64> {
        let slope = (loss.hi - loss.lo) / 2.0;
        let rounded = RowLoss::rounded(loss, width);
        *iterate =
            NewtonIterate::new(iterate.problem.clone(), rounded, iterate.x().to_vec(), iterate.probe.cap);
        // The first target is from a guess at the rows in the band, and the second from their count.
        for _ in 0..2 {
            let target =
                NewtonTarget::Decrement(SETTLED * rows * self.overview.mean_weight() * width * slope);
            self.newton(std::slice::from_mut(iterate), target).await?;
            rows = iterate.accepted.as_ref().map_or(0.0, |point| point.sums.curved_rows).max(1.0);
        }
        Ok(rows)
    }

    pub(super) async fn read_band(
        &mut self,
        loss: Term,
        points: Vec<Vec<f64>>,
        width: f64,
        cap: f64,
    ) -> Result<MeasuredBand> {
        let request = BandRequest { loss, points, width, cap, capacity: self.overview.band_capacity() };
        self.reader.band(&self.overview.frame, request).await
    }

    /// Solves for the rows within `width` of the kink at the iterate's point.
    async fn polish(&mut self, iterate: &NewtonIterate<'a>, loss: Term, width: f64) -> Result<Polished> {
        let tolerance = self.settings.tolerance;
        let cap = iterate.probe.cap;
        let fit_at = |band: &MeasuredBand, proof: Proof| RowFit {
            x: band.x().to_vec(),
            proof,
            diverging: Vec::new(),
            is_polished: true,
        };
        let mut band = self.read_band(loss, vec![iterate.x().to_vec()], width, cap).await?;
        let start = AveragedRows::new(&band, &iterate.problem, &self.overview)?;
        let mut best = fit_at(&band, start.prove(&band, None, None, &self.overview, tolerance).proof);
        let mut is_final = best.proof.is_within(tolerance);
        let mut gap = best.proof.gap();
        let mut least_gap = gap;
        let mut idle_solves = 0;

        while idle_solves < PATIENCE {
            let is_stuck = matches!(&band.request.points[..], [.., before, last] if before == last);
            if is_final || is_stuck || !self.proceeds(gap) {
                break;
            }
            let averaged = AveragedRows::new(&band, &iterate.problem, &self.overview)?;
            let work = &mut self.reader.work;
            let solved =
                self.small_solver.solve(averaged.problem(), TOLERANCE_SHARE * tolerance, work).await?;

            // One pass both certifies that solution and finds the next band.
            let mut points = band.request.points.clone();
            points.push(self.overview.frame.rounded(&solved.x));
            let next = self.read_band(loss, points, width, cap).await?;
            let bound = averaged.prove(&next, None, Some(&solved), &self.overview, tolerance);
            gap = bound.proof.gap();
            if gap < GAP_GAIN * least_gap {
                least_gap = gap;
            } else {
                idle_solves += 1;
            }
            log::debug!(
                "band: {} rows within {width:.1e}, objective {:.12e}, gap {gap:.1e}",
                band.band.near.len(),
                bound.proof.objective()
            );
            is_final = bound.proof.is_within(tolerance) || (bound.is_all_rounding && gap < SLIGHT_GAP);
            best.improve(fit_at(&next, bound.proof), tolerance);
            band = next;
        }
        Ok(Polished { fit: best, is_final })
    }
}
