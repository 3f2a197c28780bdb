//! Feeds the driver with the fits of a path on rows, and says what the user is told of each.

use std::mem::take;
use std::slice;
use std::time::Instant;

use super::host_solver::HostSolver;
use super::start::WarmStart;
use crate::error::{Result, require, require_length, require_nonnegative};
use crate::fit::{Fit, Status};
use crate::matrix::vector::magnitude;
use crate::model::answer::{explain_rank, explain_rounding, explain_status, judged_fit};
use crate::model::likelihood;
use crate::model::scale::{Estimator, estimate_on_rows};
use crate::model::solver::Solver;
use crate::problem::{Loss, Problem, Scale};
use crate::rows::{Arithmetic, Probe, RowLoss, Rows, SlopesRequest};
use crate::settings::Settings;
use crate::solver::on_rows::{NewtonIterate, RowBatch, RowFacts, RowFit, RowSolver, SmallSolver};
use crate::solver::{drive_on_rows, plans_on_rows};
use crate::watch::Watch;

/// A lone fit goes on to a decrement of this share of the objective, so that it agrees with one on a single machine.
const POLISHED: f64 = 1e-15;
/// Fits that share their passes under a squared loss, at most.
const SQUARED_BATCH: usize = 256;
/// The same under any other, where they also share a Gram matrix that suits none of them exactly.
const BATCH: usize = 8;
/// Their penalties are then at least this share of the first one's.
const BATCH_REACH: f64 = 0.55;
/// A fit on a path starts from a band this many times as wide as the one that the last ended with.
const WIDENING: f64 = 16.0;
/// The search for the largest lambda tries this multiple of its best guess.
const LAMBDA_OVERSHOOT: f64 = 4.0;
/// It returns this multiple of what it finds, so that rounding leaves the null fit.
const LAMBDA_MARGIN: f64 = 1.0 + 1e-9;

/// A problem whose data is read only by passes. Each fit starts from the last.
pub(in crate::model) struct RowProblem<'a, R> {
    problem: Problem<'a>,
    pub solver: RowSolver<'a, R>,
    /// For a problem whose sample has every row.
    whole_solver: Solver,
    start: Option<WarmStart>,
    /// Up to when time has been accounted for in a fit.
    accounted: Instant,
}

/// The fits of a batch, and the iterate that the next starts from.
struct Finished<'a> {
    fits: Vec<RowAnswer>,
    last: NewtonIterate<'a>,
}

/// A method's result, with what the search for a scale adds or overrules.
struct RowAnswer {
    fit: RowFit,
    scale: Option<f64>,
    objection: Option<Status>,
    note: Option<String>,
}

impl From<RowFit> for RowAnswer {
    fn from(fit: RowFit) -> Self {
        RowAnswer { fit, scale: None, objection: None, note: None }
    }
}

impl<'a, R: Rows> RowProblem<'a, R> {
    /// Surveys about so many rows. The problem's own are not used.
    pub async fn new(
        problem: &Problem<'a>,
        rows: R,
        row_count: usize,
        whole_solver: &Solver,
        settings: &Settings,
        watch: &Watch,
    ) -> Result<Self> {
        let accounted = Instant::now();
        let solver =
            RowSolver::new(problem, rows, row_count, Box::new(HostSolver::new(watch)), settings, watch)
                .await?;
        Ok(RowProblem {
            problem: problem.clone(),
            solver,
            whole_solver: whole_solver.clone(),
            start: None,
            accounted,
        })
    }

    /// Those with any weight.
    pub fn rows(&self) -> usize {
        self.solver.overview.rows
    }

    pub async fn solve(&mut self) -> Result<Fit> {
        Ok(self.path(&[[self.problem.lambda, self.problem.ridge]]).await?.remove(0))
    }

    /// One fit for each lambda and ridge, unless the call is stopped. The first accounts for the work of all.
    pub async fn path(&mut self, strengths: &[[f64; 2]]) -> Result<Vec<Fit>> {
        require(!strengths.is_empty(), "the length of the path", 0, "at least 1")?;
        let mut problems = Vec::new();
        for &[lambda, ridge] in strengths {
            require_nonnegative("lambda", lambda)?;
            problems.push(self.problem.at_lambda(lambda).with_ridge(ridge)?);
        }
        let decrement_share = if problems.len() == 1 { POLISHED } else { self.solver.settings.tolerance };

        let mut fits = Vec::new();
        while fits.len() < problems.len() {
            if let (Some(stop), Some(Fit { status, .. })) = (self.solver.watch.stop(), fits.last_mut()) {
                *status = stop;
                break;
            }
            let mut more = self.next_fits(&problems[fits.len()..], decrement_share).await?;
            fits.append(&mut more);
        }
        let used_device = fits.iter().any(|fit| fit.device.is_some());
        if self.solver.overview.prefers_device && !used_device {
            let note = "No GPU was used: the rows are so few that the client solves alone, or no worker's GPU holds its rows.";
            fits[0].notes.push(note.into());
        }
        self.account_in(&mut fits[0]);
        Ok(fits)
    }

    /// Charges a fit with the time and the work that no earlier one has reported.
    fn account_in(&mut self, fit: &mut Fit) {
        let reader = &mut self.solver.reader;
        fit.seconds = self.accounted.elapsed().as_secs_f64();
        fit.iterations += take(&mut reader.passes);
        fit.add_work(take(&mut reader.work), take(&mut reader.stages));
        fit.stages.polish += (fit.seconds - fit.stages.total()).max(0.0);
        self.accounted = Instant::now();
        self.solver.renew();
    }

    /// The least lambda that gives the null fit. Under a loss with a kink it is only close to that.
    pub async fn largest_lambda(&mut self) -> Result<f64> {
        self.problem.require_lambda()?;
        let of_sample = self.largest_lambda_of_sample().await?;
        if self.solver.overview.has_every_row() {
            return Ok(of_sample);
        }
        // At a lambda that is too large, the model has the true gradient at the null fit.
        let mut lambda = LAMBDA_OVERSHOOT * of_sample;
        loop {
            let problem = self.problem.at_lambda(lambda);
            let scale = self.next_fits(slice::from_ref(&problem), POLISHED).await?[0].scale;
            let (Some(model), Some(WarmStart { evaluated: Some(point), stiffness, .. })) =
                (&self.solver.model, &self.start)
            else {
                return Ok(lambda);
            };
            // A joint scale multiplies the penalties.
            let is_joint = matches!(problem.loss, Loss::ScaledHuber { scale: Scale::Joint, .. });
            let factor = if is_joint { scale.and_then(magnitude).unwrap_or(1.0) } else { 1.0 };
            let local = model.at(point, &problem.reweighted(Loss::Squared, factor), *stiffness)?;
            let found = stiffness * self.solver.small_solver.largest_lambda(local.problem()).await? / factor;
            if !found.gt(&lambda) || self.solver.watch.stop().is_some() {
                return Ok(magnitude(found * LAMBDA_MARGIN).unwrap_or(1.0));
            }
            lambda = LAMBDA_OVERSHOOT * found;
        }
    }

    /// Scaled up to the weight of all the rows.
    async fn largest_lambda_of_sample(&mut self) -> Result<f64> {
        let share = self.solver.overview.sample_share();
        let sample = self.solver.overview.sample.reweighted(self.problem.loss, share);
        let lambda = HostSolver::new(&Watch::default()).largest_lambda(&sample).await?;
        Ok(magnitude(lambda).unwrap_or(1.0) / share)
    }

    /// The weighted mean of a loss over the rows, for each list of coefficients and intercept, by one pass.
    pub async fn mean_losses(&mut self, loss: Loss, points: &[(Vec<f64>, f64)]) -> Result<Vec<f64>> {
        let loss = RowLoss::from(self.problem.clone().with_loss(loss)?.loss);
        let overview = &self.solver.overview;
        let mut probes = Vec::new();
        for (coefficients, intercept) in points {
            require_length("number of coefficients", self.problem.a.columns(), coefficients.len())?;
            let x = overview.frame.centred(coefficients, *intercept);
            probes.push(Probe::plain(loss, x));
        }
        let request = SlopesRequest { probes, arithmetic: Arithmetic::Plain, gram: None };
        let slopes = self.solver.reader.slopes(&overview.frame, request).await?;
        Ok(slopes.points.iter().map(|point| point.sums.loss / overview.total_weight).collect())
    }

    /// The fits to as many of the first problems as go together.
    async fn next_fits(&mut self, problems: &[Problem<'a>], decrement_share: f64) -> Result<Vec<Fit>> {
        let first = &problems[0];
        self.solver.renew();
        if self.solver.overview.has_every_row() {
            return Ok(vec![self.fit_sample(first).await?]);
        }
        let mut start = match self.start.take() {
            Some(start) => start,
            None => WarmStart::first(first, &mut self.solver).await?,
        };
        let batch = match first.loss {
            Loss::ScaledHuber { scale: kind, k } => {
                self.with_scale(first, Estimator { kind, k }, &mut start).await?
            }
            _ => self.with_fixed_loss(problems, &mut start, decrement_share).await?,
        };

        let last = &batch.fits[batch.fits.len() - 1].fit;
        if last.diverging.is_empty() {
            let NewtonIterate { accepted: evaluated, stiffness, .. } = batch.last;
            self.start = Some(WarmStart { x: last.x.clone(), evaluated, stiffness, ..start });
        }
        Ok(batch
            .fits
            .into_iter()
            .zip(problems)
            .map(|(answer, problem)| self.report(answer, problem))
            .collect())
    }

    /// For a sample that has every row.
    async fn fit_sample(&mut self, problem: &Problem<'a>) -> Result<Fit> {
        let RowSolver { overview, settings, watch, .. } = &self.solver;
        let whole = overview.sample.with_penalties_of(problem);
        let fit = self.whole_solver.prepare_watched(&whole, 1, settings, watch)?.fit().await?;
        let plan = format!("on the client, which has room for all the rows: {}", fit.plan);
        // Its rows are not numbered as the caller's are.
        Ok(Fit { plan, downweighted: Vec::new(), ..fit })
    }

    async fn with_scale(
        &mut self,
        problem: &Problem<'a>,
        estimator: Estimator,
        start: &mut WarmStart,
    ) -> Result<Finished<'a>> {
        let mut iterate = start.iterate(problem, &self.solver.overview);
        let found = estimate_on_rows(&mut self.solver, &mut iterate, estimator, &mut start.scale).await?;
        let fit = RowFit { proof: found.proof, ..found.fit };
        let answer =
            RowAnswer { fit, scale: Some(found.scale), objection: found.objection, note: found.note };
        Ok(Finished { fits: vec![answer], last: iterate })
    }

    async fn with_fixed_loss(
        &mut self,
        problems: &[Problem<'a>],
        start: &mut WarmStart,
        decrement_share: f64,
    ) -> Result<Finished<'a>> {
        let overview = &self.solver.overview;
        let median_residual = start.median_residual;
        let plans = plans_on_rows(&RowFacts { loss: problems[0].loss, overview, median_residual });
        let lanes = if plans[0].method.takes_many_fits() { batch_len(problems, start) } else { 1 };
        let mut batch = RowBatch {
            iterates: problems[..lanes].iter().map(|problem| start.iterate(problem, overview)).collect(),
            fits: Vec::new(),
            width: (WIDENING * start.width).min(median_residual),
            decrement_share,
        };
        drive_on_rows(&plans, &mut batch, &mut self.solver).await?;
        start.width = batch.width;
        let fits = batch.fits.into_iter().map(RowAnswer::from).collect();
        Ok(Finished { fits, last: batch.iterates.remove(lanes - 1) })
    }

    fn report(&self, answer: RowAnswer, problem: &Problem) -> Fit {
        let RowAnswer { fit: RowFit { x, proof, diverging, is_polished }, scale, objection, note } = answer;
        let RowSolver { reader, overview, settings, model, .. } = &self.solver;
        let unproved =
            if diverging.is_empty() { self.solver.stop() } else { None }.unwrap_or(Status::Stalled);
        let mut fit = judged_fit(problem, overview.frame.uncentred(&x), &proof, settings.tolerance, unproved);
        fit.status = objection.unwrap_or(fit.status);

        let mut notes = Vec::from_iter(note);
        if diverging.is_empty() {
            notes.extend(explain_status(fit.status, fit.gap, settings));
        } else {
            notes.extend(likelihood::explain(problem, &diverging, false));
        }
        if fit.status == Status::Optimal {
            notes.extend(proof.rounding_cost().map(explain_rounding));
        }
        if let Some(model) = model
            && model.factor().rank() < x.len()
            && problem.is_unpenalised()
        {
            fit.rank = Some(model.factor().rank());
            notes.push(explain_rank(problem, model.factor().rank()));
        }
        notes.extend(reader.fallback.clone());

        let finish = if is_polished { ", and a polish on the rows near the kink" } else { "" };
        let plan = format!("Newton's steps on {}{finish}", reader.rows.place());
        Fit { scale, diverging, notes, device: reader.device.clone(), plan, ..fit }
    }
}

/// How many of the first problems share their passes. The first fit of all goes alone.
fn batch_len(problems: &[Problem], start: &WarmStart) -> usize {
    let first = &problems[0];
    if start.evaluated.is_none() {
        return 1;
    }
    if first.loss == Loss::Squared {
        return problems.len().min(SQUARED_BATCH);
    }
    let least_strength = BATCH_REACH * (first.lambda + first.ridge);
    problems.iter().take(BATCH).take_while(|problem| problem.lambda + problem.ridge >= least_strength).count()
}
