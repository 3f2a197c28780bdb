//! A problem whose rows are in shards, and which way each of its fits takes.

use std::time::Instant;

use super::band::BEYOND;
use super::link::{Link, Overview};
use super::message::{Findings, Means, Probe, Question, RowLoss, mismatch};
use super::newton::{Aim, Member, Station};
use super::stand_in::StandIn;
use crate::error::{Error, Result, require, require_length, require_nonnegative};
use crate::fit::{Fit, Status};
use crate::matrix::vector::{magnitude, typical};
use crate::model::answer::{explain_rank, explain_status};
use crate::model::solver::Solver;
use crate::model::{Grid, likelihood};
use crate::problem::{Fidelity, Loss, Penalty, Problem, Scale, Term};
use crate::settings::Settings;
use crate::watch::Watch;

/// A lone fit goes on to a step of this share of the objective, so that it agrees with one on a single machine.
const POLISHED: f64 = 1e-15;
/// Unless the loss is squared, the fits that share a round are at most so many, and their strengths within this ratio.
const BATCH: usize = 8;
const REACH: f64 = 0.55;
/// Under a squared loss, so many.
const SQUARED_BATCH: usize = 256;
/// A residual is gross at this many times the start's median, which may be far above the final one.
const GROSS: f64 = 10.0;
/// A fit on a path starts from a band this many times as wide as the one that the last ended with.
const WIDENING: f64 = 16.0;
/// The gap of the fit to the sample, which is only a start.
const START_TOLERANCE: f64 = 1e-4;

/// A problem whose rows are elsewhere, from [`Solver::sharded`]. Each fit starts from the last.
pub struct Sharded<'a, 's> {
    pub(super) problem: Problem<'a>,
    pub(super) link: Link<'s>,
    pub(super) overview: Overview<'a>,
    pub(super) settings: Settings,
    pub(super) watch: Watch,
    pub(super) model: Option<StandIn<'a>>,
    /// The cheapest way to a Gram matrix that has proved to have enough digits.
    pub(super) means: Means,
    solver: Solver,
    start: Option<Start>,
    /// The round trips that were made before the present fits, and when those began.
    earlier: (u64, Instant),
}

/// Where the next fit starts.
struct Start {
    x: Vec<f64>,
    at: Option<Station>,
    stiffness: f64,
    /// The median size of a residual.
    usual: f64,
    /// The last band's width or the last scale, whichever the loss has.
    width: f64,
    /// Whether the sample's scale is 0.
    has_no_scale: bool,
}

/// The result of one fit, in the frame's coordinates.
#[derive(Default)]
pub(super) struct Found {
    pub x: Vec<f64>,
    pub objective: f64,
    pub gap: f64,
    pub scale: Option<f64>,
    /// Whether it is not optimal, whatever the gap.
    pub is_unsettled: bool,
    pub diverging: Vec<usize>,
    pub notes: Vec<String>,
    pub plan: &'static str,
}

impl From<&Member<'_>> for Found {
    fn from(member: &Member) -> Self {
        Found {
            x: member.x().to_vec(),
            objective: member.at.as_ref().map_or(f64::INFINITY, |at| at.reading.loss + member.penalties),
            gap: member.proof.map_or(1.0, |proof| proof.gap()),
            diverging: member.diverging.clone(),
            plan: "Newton's steps on the shards",
            ..Found::default()
        }
    }
}

impl Solver {
    /// Readies a problem whose rows are in [shards](crate::shards), by one round trip that checks them.
    ///
    /// `model` gives the loss, the penalties and the intercept. It has as many columns as the shards, and its own rows are
    /// not used. `rows` is about how many the shards have. The time limit counts from now, over all the calls that follow.
    pub fn sharded<'a, 's>(
        &self,
        model: &Problem<'a>,
        rows: usize,
        ask: impl FnMut(&[u8]) -> Result<Vec<u8>> + 's,
        settings: &Settings,
    ) -> Result<Sharded<'a, 's>> {
        settings.validate(false)?;
        if matches!(model.penalty, Penalty::Trend { .. } | Penalty::Pursuit { .. }) || settings.std_errors {
            return Err(Error::Unsupported(
                "trends, basis pursuit and standard errors need all the rows on one machine".into(),
            ));
        }
        let (watch, mut link, now) = (Watch::default(), Link::new(Box::new(ask)), Instant::now());
        watch.begin(settings, now);
        Ok(Sharded {
            overview: Overview::new(model, rows, &mut link)?,
            problem: model.clone(),
            link,
            settings: settings.clone(),
            watch,
            model: None,
            means: Means::Backend,
            solver: self.clone(),
            start: None,
            earlier: (0, now),
        })
    }
}

impl<'a> Sharded<'a, '_> {
    /// Solves the problem as it was stated.
    pub fn solve(&mut self) -> Result<Fit> {
        Ok(self.path(&[[self.problem.lambda, self.problem.ridge]])?.remove(0))
    }

    /// One fit for each lambda and ridge, which are quickest in decreasing order. The first accounts for the work of all.
    ///
    /// If the time limit or the callback stops the path, it ends with the fits that were under way.
    pub fn path(&mut self, strengths: &[[f64; 2]]) -> Result<Vec<Fit>> {
        require(!strengths.is_empty(), "the length of the path", 0, "at least 1")?;
        let state = |&[lambda, ridge]: &[f64; 2]| {
            require_nonnegative("lambda", lambda)?;
            self.problem.at_lambda(lambda).with_ridge(ridge)
        };
        let (problems, mut fits) = (strengths.iter().map(state).collect::<Result<Vec<_>>>()?, Vec::new());
        let share = if problems.len() == 1 { POLISHED } else { self.settings.tolerance };
        while fits.len() < problems.len() && (fits.is_empty() || self.watch.stop().is_none()) {
            fits.append(&mut self.next_fits(&problems[fits.len()..], share)?);
        }
        if let (true, Some(last), Some(stop)) =
            (fits.len() < problems.len(), fits.last_mut(), self.watch.stop())
        {
            last.status = stop;
        }
        fits[0].seconds = std::mem::replace(&mut self.earlier, (0, Instant::now())).1.elapsed().as_secs_f64();
        fits[0].add_work(std::mem::take(&mut self.link.work), std::mem::take(&mut self.link.stages));
        if self.overview.prefers_backend && fits.iter().all(|fit| fit.device.is_none()) {
            let note = "No GPU was used: workers give theirs only the Gram matrices of 32 or more dense columns, and the client solves alone if the rows are few.";
            fits[0].notes.push(note.into());
        }
        fits[0].iterations += fits[0].work.round_trips as usize;
        fits[0].stages.polish += (fits[0].seconds - fits[0].stages.total()).max(0.0);
        Ok(fits)
    }

    /// The least lambda that gives the null fit. Under a loss with a kink it is only close to that.
    pub fn largest_lambda(&mut self) -> Result<f64> {
        self.problem.require_lambda()?;
        let share = self.overview.sample.total_weight() / self.overview.weight;
        let sample = self.overview.sample.reweighted(self.problem.loss, share);
        let of_sample =
            Solver::cpu().path(&sample, &Grid::Count(1), &Settings::default())?[0].lambda.unwrap_or(1.0)
                / share;
        if self.overview.has_every_row() {
            return Ok(of_sample);
        }
        // At a lambda that is too large, the model has the true gradient at the null fit.
        let mut lambda = 4.0 * of_sample;
        loop {
            let problem = self.problem.at_lambda(lambda);
            let scale =
                self.next_fits(std::slice::from_ref(&problem), POLISHED)?[0].scale.and_then(magnitude);
            let factor = scale
                .filter(|_| matches!(problem.loss, Loss::ScaledHuber { scale: Scale::Joint, .. }))
                .unwrap_or(1.0);
            let (Some(model), Some(Start { at: Some(at), stiffness, .. })) = (&mut self.model, &self.start)
            else {
                return Ok(lambda);
            };
            let found = model.largest_lambda(
                &problem.reweighted(Loss::Squared, factor),
                (&at.x, &at.reading),
                *stiffness,
                &self.watch,
            )? / factor;
            if !found.gt(&lambda) || self.watch.stop().is_some() {
                return Ok(magnitude(found * (1.0 + 1e-9)).unwrap_or(1.0));
            }
            lambda = 4.0 * found;
        }
    }

    /// The weighted mean of a loss over the rows, for each list of coefficients and intercept. It takes one round trip.
    pub fn mean_losses(&mut self, loss: Loss, points: &[(Vec<f64>, f64)]) -> Result<Vec<f64>> {
        let loss = self.problem.clone().with_loss(loss).map(|problem| row_loss(problem.loss))?;
        let probe = |(coefficients, intercept): &(Vec<f64>, f64)| {
            require_length("number of coefficients", self.problem.a.columns(), coefficients.len())?;
            Ok(Probe {
                loss,
                x: self.overview.centred(coefficients, *intercept),
                cap: f64::INFINITY,
                pivot: None,
            })
        };
        let question = Question::Slopes(
            self.overview.frame.clone(),
            points.iter().map(probe).collect::<Result<_>>()?,
            None,
        );
        let (Findings::Slopes(readings, _), _) = self.link.ask(&question)? else { return Err(mismatch()) };
        Ok(readings.iter().map(|reading| reading.loss / self.overview.weight).collect())
    }

    /// Reports progress, and says whether another round trip may be made.
    pub(super) fn proceeds(&self, gap: f64) -> bool {
        self.watch.report(self.link.work.round_trips as usize, gap);
        self.watch.look().is_ok() && !self.is_out_of_rounds()
    }

    fn is_out_of_rounds(&self) -> bool {
        (self.link.work.round_trips - self.earlier.0) as usize >= self.settings.max_iterations
    }

    /// A robust loss starts from its fit to the sample, and any other from no coefficients or from the caller's start.
    fn first_start(&self, problem: &Problem<'a>) -> Result<Start> {
        let (sample, n) = (&self.overview.sample, problem.a.columns());
        let mut start = Start {
            x: vec![0.0; self.overview.norms.len()],
            at: None,
            stiffness: 1.0,
            usual: f64::INFINITY,
            width: 0.0,
            has_no_scale: false,
        };
        if problem.loss.term().is_some_and(Term::is_robust) {
            let small = sample
                .with_penalties_of(problem)
                .reweighted(problem.loss, sample.total_weight() / self.overview.weight);
            let fit = Solver::cpu()
                .solve(&small, &Settings { tolerance: START_TOLERANCE, ..Settings::default() })?;
            let fitted = sample.a.multiply(&fit.coefficients)?;
            let (size, signal) = (
                |i: usize| (fitted[i] + fit.intercept - sample.b[i]).abs(),
                magnitude(self.overview.frame.signal).unwrap_or(1.0),
            );
            start.usual = typical(fitted.len(), |i| Some(size(i)).filter(|&size| size > 1e-6 * signal))
                .unwrap_or(1e-6 * signal);
            start.width =
                fit.scale.and_then(magnitude).map_or(start.usual, |scale| scale.max(1e-3 * start.usual));
            start.has_no_scale = fit.scale == Some(0.0);
            start.x = self.overview.centred(&fit.coefficients, fit.intercept);
        }
        if problem.loss == Loss::Poisson && problem.intercept {
            // The step from a mean of 1 to a large one would overshoot by far.
            let exposure =
                |i: usize| sample.weight(i) * sample.offset.as_ref().map_or(1.0, |offset| offset[i].exp());
            let (counts, exposure): (f64, f64) = (0..sample.b.len())
                .fold((0.0, 0.0), |sum, i| (sum.0 + sample.weight(i) * sample.b[i], sum.1 + exposure(i)));
            start.x = self.overview.centred(&vec![0.0; n], magnitude(counts / exposure).map_or(0.0, f64::ln));
        }
        if let Some(given) = problem.start.as_ref().filter(|_| problem.is_unconstrained()) {
            start.x = self.overview.centred(&given[..n], given[n]);
        }
        Ok(Start { x: self.overview.rounded(&start.x), ..start })
    }

    /// The fits to as many of the first problems as go together.
    fn next_fits(&mut self, problems: &[Problem<'a>], share: f64) -> Result<Vec<Fit>> {
        let first = &problems[0];
        self.earlier.0 = self.link.work.round_trips;
        if self.overview.has_every_row() {
            let whole = self.overview.sample.with_penalties_of(first);
            let mut fit = self.solver.prepare_watched(&whole, 1, &self.settings, &self.watch)?.fit_now()?;
            (fit.plan, fit.downweighted) =
                (format!("on the client, which has room for all the rows: {}", fit.plan), Vec::new());
            return Ok(vec![fit]);
        }
        let mut start = self.start.take().map_or_else(|| self.first_start(first), Ok)?;
        let (loss, delta) = (row_loss(first.loss), first.loss.term().map_or(0.0, Term::linear_from));
        let cap = (GROSS * start.usual).max(self.overview.frame.variation).max(2.0 * delta);
        let member = |problem: &Problem<'a>| {
            Member::new(problem.clone(), loss, cap, start.x.clone(), start.at.clone())
        };
        let mut members = vec![member(first)];
        // About so many rows lie within δ.
        let inliers = self.overview.rows as f64 * delta / (2.0 * start.usual);
        let found = match (first.loss, first.loss.term()) {
            (Loss::ScaledHuber { scale, k }, _) => {
                vec![self.with_scale(
                    first,
                    &mut members[0],
                    (scale, k),
                    (&mut start.width, start.has_no_scale),
                )?]
            }
            (_, Some(term))
                if term.is_robust()
                    && (2.0 * inliers < self.overview.capacity() as f64 && delta < 0.5 * start.usual) =>
            {
                let mut width = (WIDENING * start.width).min(start.usual);
                let found = self.narrow(&mut members[0], term, &mut width)?;
                start.width = width;
                vec![found]
            }
            _ => {
                let is_squared = first.loss == Loss::Squared;
                let is_near = |problem: &&Problem| {
                    is_squared || problem.lambda + problem.ridge >= REACH * (first.lambda + first.ridge)
                };
                let most = if start.at.is_none() {
                    1
                } else if is_squared {
                    SQUARED_BATCH
                } else {
                    BATCH
                };
                members.extend(problems[1..].iter().take(most - 1).take_while(is_near).map(member));
                self.descend(&mut members, Aim::Proved(share))?;
                let mut found = Vec::from_iter(members.iter().map(Found::from));
                let term = first.loss.term().filter(|term| term.is_robust());
                for ((found, problem), term) in found.iter_mut().zip(problems).zip(term.into_iter().cycle()) {
                    if found.gap > self.settings.tolerance {
                        found.gap = self.summed_gap(problem, found, (term, 1.0), (BEYOND * delta, cap))?;
                    }
                }
                found
            }
        };
        let (last, member) = (&found[found.len() - 1], &members[members.len() - 1]);
        self.start = last.diverging.is_empty().then(|| Start {
            x: last.x.clone(),
            at: member.at.clone(),
            stiffness: member.stiffness,
            ..start
        });
        Ok(found.into_iter().zip(problems).map(|(found, problem)| self.fit(found, problem)).collect())
    }

    fn fit(&self, found: Found, problem: &Problem) -> Fit {
        let Found { mut x, objective, gap, scale, is_unsettled, diverging, mut notes, plan } = found;
        let stop = self.watch.stop().or(self.is_out_of_rounds().then_some(Status::IterationLimit));
        let status = match gap <= self.settings.tolerance && !is_unsettled {
            true => Status::Optimal,
            false => stop.filter(|_| diverging.is_empty()).unwrap_or(Status::Stalled),
        };
        notes.extend(if diverging.is_empty() {
            Vec::from_iter(explain_status(status, gap, &self.settings))
        } else {
            likelihood::explain(problem, &diverging, false)
        });
        let rank = self
            .model
            .as_ref()
            .map(|model| model.root.rank())
            .filter(|&rank| rank < x.len() && problem.is_unpenalised());
        notes.extend(
            rank.map(|rank| explain_rank(problem, rank)).into_iter().chain(self.link.fallback.clone()),
        );
        let (intercept, device) = (self.overview.intercept(&x), self.link.device.clone());
        x.truncate(problem.a.columns());
        let lambda = problem.require_lambda().is_ok().then_some(problem.lambda);
        Fit {
            status,
            coefficients: x,
            intercept,
            objective,
            gap,
            lambda,
            scale,
            rank,
            diverging,
            notes,
            device,
            plan: plan.into(),
            ..Fit::blank()
        }
    }
}

fn row_loss(loss: Loss) -> RowLoss {
    match loss.fidelity() {
        Fidelity::Likelihood(likelihood) => RowLoss::Likelihood(likelihood),
        _ => RowLoss::Term(loss.term().unwrap_or(Term::SQUARED)),
    }
}

impl std::fmt::Debug for Sharded<'_, '_> {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.debug_struct("Sharded").field("rows", &self.overview.rows).finish_non_exhaustive()
    }
}
