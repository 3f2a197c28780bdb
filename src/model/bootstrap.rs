//! Standard errors and intervals from many fits with random weights.

use std::time::Instant;

use faer::Mat;

use super::covariance::{Errors, triangular_root};
use super::degenerate::{Estimate, vet};
use super::fitter::Fitter;
use super::handover::Handover;
#[cfg(feature = "gpu")]
use super::resident;
use super::solver::Solver;
use super::together::EnsembleCentre;
use crate::backend::{Weighting, scramble};
use crate::error::{Error, Result, require, require_length};
use crate::fit::{Fit, Status};
use crate::host::require_memory;
use crate::problem::{Loss, Problem};
use crate::settings::Settings;
use crate::solver::{Form, Member, Purpose, Session};
use crate::watch::Watch;

/// Batches of an ensemble between two checks in f64, where its draws need no polish.
const BATCHES: usize = 32;

/// How a [bootstrap](Solver::bootstrap) draws its weights.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Draws {
    /// At least 2.
    pub count: usize,
    /// The same seed gives the same weights, on every backend.
    pub seed: u64,
    /// A label for each row. Rows with the same label share a weight; without labels each has its own.
    pub clusters: Option<Vec<usize>>,
}

impl Draws {
    /// So many draws by row.
    pub fn new(count: usize, seed: u64) -> Self {
        Draws { count, seed, clusters: None }
    }

    /// What each row's weight is drawn from. Clusters are numbered as they appear, so their labels do not matter.
    fn keys(&self, problem: &Problem) -> Result<Vec<u32>> {
        let m = problem.b.len();
        let Some(labels) = &self.clusters else { return Ok((0..m as u32).map(scramble).collect()) };
        require_length("number of cluster labels (one for each row of A)", m, labels.len())?;
        let mut numbers = std::collections::HashMap::new();
        let mut keys = vec![0; m];
        for (i, &label) in labels.iter().enumerate() {
            if problem.weight(i) > 0.0 {
                let next = numbers.len() as u32;
                let number = *numbers.entry(label).or_insert(next);
                keys[i] = scramble(number);
            }
        }
        require(numbers.len() >= 2, "the number of clusters", numbers.len(), "at least 2")?;
        Ok(keys)
    }
}

/// The outcome of [`Solver::bootstrap`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Bootstrap {
    /// The fit to the data as it is. Its standard errors are the draws' standard deviations, and its `work`,
    /// `stages` and `seconds` include theirs.
    pub fit: Fit,
    /// For each draw, the coefficients and then any intercept.
    ///
    /// There are fewer than were asked for after a time limit or a cancellation, and none if the columns are dependent
    /// or the optimum is not finite.
    pub draws: Vec<Vec<f64>>,
    /// `Optimal` if every draw converged, and otherwise the status of one that did not.
    pub status: Status,
}

impl Bootstrap {
    fn of(fit: Fit) -> Self {
        Bootstrap { fit, draws: Vec::new(), status: Status::Optimal }
    }

    fn can_draw(&self) -> bool {
        self.fit.rank.is_none() && self.fit.diverging.is_empty()
    }

    fn entries(&self, j: usize) -> Vec<f64> {
        self.draws.iter().map(|draw| draw[j]).collect()
    }

    /// Percentile intervals at a level such as 0.95, for the coefficients and then any intercept.
    ///
    /// There are none with fewer than two draws.
    pub fn intervals(&self, level: f64) -> Result<Vec<[f64; 2]>> {
        require(level > 0.0 && level < 1.0, "the level", level, "strictly between 0 and 1")?;
        let [first, _, ..] = &self.draws[..] else { return Ok(Vec::new()) };
        let interval = |j: usize| {
            let mut sorted = self.entries(j);
            sorted.sort_unstable_by(f64::total_cmp);
            // The kth of n values has the expected level k/(n + 1).
            [(1.0 - level) / 2.0, (1.0 + level) / 2.0].map(|share| {
                let place = (share * (sorted.len() + 1) as f64).clamp(1.0, sorted.len() as f64) - 1.0;
                let below = sorted[place as usize];
                let above = sorted[place.ceil() as usize];
                below + place.fract() * (above - below)
            })
        };
        Ok((0..first.len()).map(interval).collect())
    }

    /// They are checked against the form of the problem, if that is at hand.
    fn set_standard_errors(&mut self, form: Option<&Form>, draws: &Draws, watch: &Watch) {
        let [first, _, ..] = &self.draws[..] else { return };
        let count = self.draws.len() as f64;
        let mean = |j: usize| self.draws.iter().map(|draw| draw[j] - first[j]).sum::<f64>() / count;
        let means = Vec::from_iter((0..first.len()).map(mean));
        let spread = |k: usize, j: usize| (self.draws[k][j] - first[j] - means[j]) / (count - 1.0).sqrt();
        let spreads = Mat::from_fn(self.draws.len(), first.len(), spread);
        let deviation = |j: usize| spreads.col(j).norm_l2();
        let features = self.fit.coefficients.len();
        let mut errors = Errors {
            coefficients: (0..features).map(deviation).collect(),
            intercept: (features..first.len()).map(deviation).next(),
            root: triangular_root(&spreads, watch).ok().flatten(),
        };
        if let Some(form) = form {
            self.fit.notes.extend(vet(
                &mut errors,
                form,
                Estimate::Bootstrap(draws.clusters.as_deref()),
                watch,
            ));
        }
        errors.add_to(&mut self.fit);
    }
}

/// The loss of the draws, in which an estimated scale is held at that of the first fit.
fn at_fixed_scale(loss: Loss, scale: Option<f64>) -> Loss {
    match (loss, scale) {
        (Loss::ScaledHuber { k, .. }, Some(scale)) if scale > 0.0 => Loss::Huber { delta: k * scale },
        (Loss::ScaledHuber { .. }, _) => Loss::Absolute,
        _ => loss,
    }
}

/// The problem under a loss, with the weights of one draw.
fn drawn_problem<'a>(
    problem: &Problem<'a>,
    loss: Loss,
    keys: &[u32],
    weighting: Weighting,
) -> Result<Problem<'a>> {
    let weight = |(i, &key): (usize, &u32)| problem.weight(i) * f64::from(weighting.weight(key));
    problem.reweighted(loss, 1.0).on_fold(keys.iter().enumerate().map(weight).collect())
}

/// What the draws of a bootstrap have in common.
struct Resampler<'r, 'a> {
    solver: &'r Solver,
    /// The problem as it is, with its fit.
    prepared: Fitter<'a>,
    loss: Loss,
    /// See [`Draws::keys`].
    keys: &'r [u32],
    /// Where a draw starts if it has no estimate.
    start: Option<Vec<f64>>,
}

impl<'a> Resampler<'_, 'a> {
    /// Adds draws until there are enough, or the call is stopped. They iterate together for as long as that converges.
    async fn draw(&mut self, draws: &Draws, found: &mut Bootstrap) -> Result<()> {
        let watch = self.prepared.watch.clone();
        let mut random = fastrand::Rng::with_seed(draws.seed);
        let mut centre = self.prepared.centre(draws.count, true);
        let is_final =
            centre.as_ref().is_some_and(|centre| Purpose::of_resampling(&centre.form) == Purpose::Statistics);
        let group = match &centre {
            Some(centre) if is_final => centre.lanes * BATCHES,
            Some(centre) => centre.lanes,
            None => 1,
        };
        while found.draws.len() < draws.count && watch.stop().is_none() {
            let count = group.min(draws.count - found.draws.len());
            let mut weightings = Vec::with_capacity(count);
            for _ in 0..count {
                weightings.push(Weighting::Drawn(random.u32(..)));
            }
            let estimates = match &centre {
                Some(centre) => self.estimate(centre, &weightings, &mut found.fit).await?,
                None => Vec::new(),
            };
            if estimates.len() != count {
                centre = None;
            }
            // A draw that is solved alone may need the memory for an engine of its own.
            if centre.is_none() || !is_final {
                self.prepared.workspace.session = Session::default();
                self.prepared.workspace.session.note_full_rank();
            }

            let mut estimates = estimates.into_iter();
            for weighting in weightings {
                let estimate = estimates.next();
                if is_final && let Some(draw) = estimate {
                    found.draws.push(draw);
                    continue;
                }
                if watch.stop().is_some() {
                    return Ok(());
                }
                let fit = self.solve_alone(weighting, estimate.as_deref()).await?;
                found.fit.add_work(fit.work, fit.stages);
                if fit.status != Status::Optimal {
                    found.status = fit.status;
                }
                if watch.look().is_err() {
                    return Ok(());
                }
                found.draws.push(fit.point(self.prepared.problem.intercept));
            }
        }
        Ok(())
    }

    /// The coefficients of as many draws as converge together, in order. The `account` is charged with the work.
    async fn estimate(
        &mut self,
        centre: &EnsembleCentre<'a>,
        weightings: &[Weighting],
        account: &mut Fit,
    ) -> Result<Vec<Vec<f64>>> {
        let members =
            Vec::from_iter(weightings.iter().map(|&weighting| Member { weighting, ..centre.member() }));
        let purpose = Purpose::of_resampling(&centre.form);
        let points = self.prepared.estimate(centre, &members, self.keys, purpose, account).await?;
        Ok(points.iter().map(|point| centre.form.coefficients_of(&point.x)).collect())
    }

    /// One draw, as a certified fit of its own.
    async fn solve_alone(&self, weighting: Weighting, estimate: Option<&[f64]>) -> Result<Fit> {
        let Fitter { problem, settings, watch, .. } = &self.prepared;
        let drawn = drawn_problem(problem, self.loss, self.keys, weighting)?;
        let mut prepared = self.solver.prepare_watched(&drawn, 1, settings, watch)?;
        if let Some(start) = estimate.or(self.start.as_deref()) {
            prepared.workspace.start_near(&drawn, start)?;
        }
        prepared.fit().await
    }
}

impl Solver {
    /// Fits an unpenalised problem, and then again for each draw of random weights with mean 1 and variance 1.
    ///
    /// They multiply the problem's own weights. An estimated scale is held at that of the first fit.
    pub fn bootstrap(&self, problem: &Problem, draws: &Draws, settings: &Settings) -> Result<Bootstrap> {
        if !problem.is_unpenalised() {
            let why = "the bootstrap applies only without a penalty, a ridge or a constraint";
            return Err(Error::Unsupported(why.into()));
        }
        require(draws.count >= 2, "the number of draws", draws.count, "at least 2")?;
        require_memory("the bootstrap", draws.count as f64 * (8.0 * problem.a.columns() as f64 + 64.0))?;
        pollster::block_on(self.bootstrap_async(problem, draws, settings))
    }

    async fn bootstrap_async(
        &self,
        problem: &Problem<'_>,
        draws: &Draws,
        settings: &Settings,
    ) -> Result<Bootstrap> {
        let start = Instant::now();
        let watch = Watch::default();
        watch.begin(settings, start);
        let call = Call {
            solver: self,
            draws,
            keys: draws.keys(problem)?,
            settings: Settings { std_errors: false, ..settings.for_inference() },
            watch,
        };
        let mut found = call.bootstrap(problem).await?;
        if found.fit.rank.is_some() {
            found.fit.notes.push("There is no bootstrap: the columns are dependent.".into());
        } else if !found.fit.diverging.is_empty() {
            found.fit.notes.push("There is no bootstrap: the optimum is not finite.".into());
        } else if found.draws.len() < draws.count {
            found.status = call.watch.stop().unwrap_or(found.status);
        }
        found.fit.seconds = start.elapsed().as_secs_f64();
        found.fit.stages.prepare += (found.fit.seconds - found.fit.stages.total()).max(0.0);
        Ok(found)
    }
}

/// One call for a bootstrap.
struct Call<'c> {
    solver: &'c Solver,
    draws: &'c Draws,
    /// See [`Draws::keys`].
    keys: Vec<u32>,
    settings: Settings,
    watch: Watch,
}

impl Call<'_> {
    async fn bootstrap(&self, problem: &Problem<'_>) -> Result<Bootstrap> {
        let mut handover = Handover::default();
        #[cfg(feature = "gpu")]
        if let Some(found) = self.on_a_dataset(problem, &mut handover).await? {
            return Ok(found);
        }
        let Call { solver, draws, keys, settings, watch } = self;
        let at_hand = handover.fetch(problem).await?;
        let mut prepared = solver.prepare_watched(&at_hand, draws.count, settings, watch)?;
        let mut fit = prepared.fit().await?;
        handover.explain(std::slice::from_mut(&mut fit));
        let mut found = Bootstrap::of(fit);
        if found.can_draw() {
            let loss = at_fixed_scale(problem.loss, found.fit.scale);
            // A likelihood's draws do not iterate together, and start from the fit.
            let start = loss.likelihood().map(|_| found.fit.point(problem.intercept));
            let mut resampler = Resampler { solver, prepared, loss, keys, start };
            resampler.draw(draws, &mut found).await?;
            let form = resampler.prepared.workspace.previous.as_ref().map(|(form, _)| form);
            found.set_standard_errors(form, draws, watch);
        }
        Ok(found)
    }

    /// Each draw is a choice of weights, and a certified fit from the first. `None` if the host has to take over.
    #[cfg(feature = "gpu")]
    async fn on_a_dataset(
        &self,
        problem: &Problem<'_>,
        handover: &mut Handover,
    ) -> Result<Option<Bootstrap>> {
        let Call { solver, draws, keys, settings, watch } = self;
        let Some(fit) = resident::solve(solver, problem, settings, watch, handover).await? else {
            return Ok(None);
        };
        let loss = at_fixed_scale(problem.loss, fit.scale);
        let mut found = Bootstrap::of(fit);
        let mut random = fastrand::Rng::with_seed(draws.seed);
        while found.can_draw() && found.draws.len() < draws.count && watch.look().is_ok() {
            let mut drawn = drawn_problem(problem, loss, keys, Weighting::Drawn(random.u32(..)))?;
            drawn.start = Some(found.fit.point(true).into());
            let Some(fit) = resident::solve(solver, &drawn, settings, watch, handover).await? else {
                handover.account.add_work(found.fit.work, found.fit.stages);
                return Ok(None);
            };
            found.fit.add_work(fit.work, fit.stages);
            if fit.status != Status::Optimal {
                found.status = fit.status;
            }
            if watch.stop().is_none() {
                found.draws.push(fit.point(problem.intercept));
            }
        }
        found.set_standard_errors(None, draws, watch);
        Ok(Some(found))
    }
}
