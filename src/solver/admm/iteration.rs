//! A run of ADMM: pose the step from a centre, iterate in batches while adapting ρ, and read the step back.

use super::goal::Goal;
use super::metric::{Curvature, Gram, Quadratic};
use super::rho::{self, Rho};
use super::splitting::{Splitting, StepProblem, Units, least_squares_residual};
use super::variant::{Split, Update, Variant};
use crate::backend::{Centre, Controls, Engine, MAX_BLOCKS, Residuals};
use crate::error::Result;
use crate::fit::Iterate;
use crate::solver::form::Form;
use crate::solver::null::Null;
use crate::solver::point::Point;
use crate::solver::run::Run;
use crate::solver::state::State;
use crate::watch::Halt;

/// Iterations between looks at the residuals: few at first, while ρ settles, and more later.
const BATCH: std::ops::RangeInclusive<usize> = 5..=25;
/// f32 can reduce the squared residual by about this factor before the centre has to move.
const F32_REACH: f64 = 1e-11;
/// Growth of the squared residual by this factor means that the iteration has gone wrong.
const DIVERGED: f64 = 1e8;
/// ρ changes when it is off by this factor: a small one where the change is free, a large one otherwise.
const FREE_THRESHOLD: f64 = 1.3;
const REFACTOR_THRESHOLD: f64 = 3.0;
/// The residuals of the first iterations are mostly over-relaxation settling down, and say nothing about ρ.
const SETTLING: usize = 10;
/// A factor of order n costs about as much as n over this many iterations.
const FACTOR_COST: usize = 16;
/// A ridge below this share of ρ, on unit columns, hardly moves a fit.
const WEAK_RIDGE: f64 = 1e-3;
pub(super) const LONGEST_STRIDE: f64 = 1.9;
/// Conjugate gradients reduce their residual, which is ADMM's own, by this factor in each x-update.
const CG_TOLERANCE: f32 = 0.1;
const MOST_CG_STEPS: usize = 50;

/// For each lane, its problem and the point that the step is taken from.
type Centres<'c, 'f> = &'c [(&'c Form<'f>, &'c State)];

/// Step problems that an engine holds, with what it takes to turn their solutions into points.
pub(super) struct Posed<'c, 'f> {
    /// Without any, no history is kept.
    pub centres: Centres<'c, 'f>,
    pub null: Option<&'c Null>,
    pub units: Vec<Units>,
}

pub(crate) struct Admm<'a> {
    pub(super) engine: Box<dyn Engine + 'a>,
    /// What the plan asked for.
    pub(super) variant: Variant,
    pub(super) lanes: usize,
    pub(super) splitting: Splitting<'a>,
    pub(super) curvature: Curvature,
    pub(super) rho: Rho,
    pub(super) ill_conditioned: bool,
    /// The first block's ρ when the engine's metric was made, and the size that the metric was divided by.
    pub(super) factored: Option<(f64, f64)>,
    cg_steps: usize,
    /// The size of the objective when ρ was last guessed.
    rho_size: f64,
    /// If set, iterations are gradient steps lengthened by this factor, and ρ stays: see [`rho::inlier_share`].
    pub(super) stride: Option<f64>,
}

impl<'a> Admm<'a> {
    /// Gives an engine its first metric.
    pub(super) async fn on(
        engine: Box<dyn Engine + 'a>,
        (variant, lanes): (Variant, usize),
        splitting: Splitting<'a>,
        curvature: Curvature,
        rho: Rho,
        run: &mut Run<'_>,
    ) -> Result<Self, Halt> {
        let mut admm = Admm {
            engine,
            variant,
            lanes,
            splitting,
            curvature,
            rho,
            ill_conditioned: false,
            factored: None,
            cg_steps: 4,
            rho_size: f64::INFINITY,
            stride: None,
        };
        admm.refactor(run).await.map(|()| admm)
    }

    pub fn is_for(&self, variant: Variant, lanes: usize) -> bool {
        (self.variant, self.lanes) == (variant, lanes)
    }

    /// Iterates from the centres. Returns the new points, and whether the goal's residual was met.
    pub async fn run(
        &mut self,
        centres: Centres<'_, '_>,
        null: Option<&Null>,
        goal: Goal,
        run: &mut Run<'_>,
    ) -> Result<(Vec<Point>, bool), Halt> {
        let (form, state) = centres[0];
        self.reconsider_rho(form, state, run);
        let posed = self.pose(centres, null, Splitting::step_problem, run).await?;
        let converged = self.converge(&posed, goal, run).await?;
        Ok((self.points(&posed, run)?, converged))
    }

    /// Iterates on what the engine holds, and says whether the goal's residual was met.
    pub(super) async fn converge(
        &mut self,
        posed: &Posed<'_, '_>,
        goal: Goal,
        run: &mut Run<'_>,
    ) -> Result<bool, Halt> {
        let (mut done, mut first, mut previous) = (0, None, None);
        let (mut batch, mut converged) = (*BATCH.start(), false);
        while done < goal.iterations && !converged && run.proceeds() {
            batch = batch.min(goal.iterations - done).min(run.remaining());
            let residuals = self.iterate(posed, batch, run).await?;
            done += batch;

            let [residual, total] = [residuals.last, residuals.total].map(|blocks| {
                self.squared_residuals(blocks, posed.units[0]).iter().sum::<f64>() / self.lanes as f64
            });
            let first = *first.get_or_insert(residual);
            let target = goal.residual.max(F32_REACH * first);
            log::trace!(
                "iteration {}: squared residual {residual:.1e}, rho {:?}",
                run.iterations,
                self.rho.values
            );
            if !residual.le(&(DIVERGED * first)) || run.stop().is_some() {
                break;
            }
            converged = residual <= target;
            if !converged {
                match self.adapt(&residuals, done, batch, run).await {
                    Err(Halt::Stopped) => break,
                    adapted => adapted?,
                }
            }
            // The last batch is cut to what the rate of convergence says is left.
            // Where that rate is high, the first batch's total is about its first residual.
            let before = previous.replace(residual).unwrap_or(total);
            let left = batch as f64 * (target / residual).ln() / (residual / before).ln();
            let left = if left > 0.0 { left.ceil() as usize } else { usize::MAX };
            batch = (done / 3).clamp(*BATCH.start(), *BATCH.end()).min(left);
        }
        Ok(converged)
    }

    /// A gradient step of length 0, which leaves each row's slope in its y and its product in its d. Says whether it ran.
    pub(super) async fn linearize(&mut self, posed: &Posed<'_, '_>, run: &mut Run<'_>) -> Result<bool> {
        let stride = self.stride.replace(0.0);
        let residuals = self.iterate(posed, 1, run).await;
        self.stride = stride;
        Ok(residuals?.iterations == 1)
    }

    /// Whether the form has a robust loss and no penalty.
    pub fn can_start_from_least_squares(&self, form: &Form) -> bool {
        !form.has_penalty()
            && self.splitting.split == Split::Primal
            && form.loss.is_some_and(|loss| loss.is_robust())
            && self.curvature.diagonal.iter().all(|&ridge| ridge <= WEAK_RIDGE * self.rho.leading())
    }

    /// A least-squares fit, from which the scale of the residuals, and so ρ, can be told; and whether those are exact.
    ///
    /// The engine gives those of a large problem, unless they are too small beside the response for f32 to show.
    pub async fn least_squares_start(
        &mut self,
        centres: Centres<'_, '_>,
        null: Option<&Null>,
        run: &mut Run<'_>,
    ) -> Result<Vec<(State, bool)>> {
        self.stride = None;
        let posed = self.pose(centres, null, Splitting::least_squares_problem, run).await?;
        let iterations = if self.is_iterative() { 2.min(run.remaining()) } else { 1 };
        self.iterate(&posed, iterations, run).await?;
        // The slopes of least squares are its residuals.
        let measured = !self.is_iterative()
            && !centres[0].0.is_small()
            && run.remaining() > 1
            && self.linearize(&posed, run).await?;
        let step = self.engine.step(usize::from(!measured))?;
        run.work += self.engine.take_work();
        let start = |(lane, x): (usize, &[f32])| {
            let ((form, state), units) = (centres[lane], posed.units[lane]);
            let x = self.splitting.point((form, state), null, units, x, 1, |_, _| 0.0).x;
            let lanes = self.lanes;
            let y = |row: usize| step.y[0][row * lanes + lane];
            match measured.then(|| least_squares_residual(form, state, units, y)).flatten() {
                Some(residual) => (State::from_residual(form, x, residual), false),
                None => (State::new(form, Point::new(x, state.point.y.clone())), true),
            }
        };
        Ok(step.x.chunks(self.curvature.diagonal.len()).enumerate().map(start).collect())
    }

    /// The Gram matrix of a squared loss, if the splitting has formed it.
    pub fn gram(&self) -> Option<&Gram> {
        if let Some(Quadratic::Dense(gram)) = &self.curvature.quadratic { Some(gram) } else { None }
    }

    pub(super) fn is_iterative(&self) -> bool {
        self.variant.update == Update::ConjugateGradients
    }

    /// Whether the factor proves that no direction is free of every block.
    pub fn shows_full_rank(&self) -> bool {
        !(self.splitting.split == Split::Dual || self.is_iterative() || self.ill_conditioned)
    }

    /// Takes account of a problem whose ridge differs from the last one's.
    pub async fn follow_ridge(&mut self, form: &Form<'_>, run: &mut Run<'_>) -> Result<(), Halt> {
        let before = std::mem::replace(&mut self.curvature.diagonal, self.splitting.diagonal(form));
        if before == self.curvature.diagonal { Ok(()) } else { self.refactor(run).await }
    }

    /// Whether ρ can change without a new factor.
    fn rho_is_free(&self) -> bool {
        let factored = self.factored.map_or(0.0, |(rho, _)| rho);
        matches!(self.rho.values[..], [only] if !self.curvature.has_fixed_part(only.min(factored)))
    }

    /// Guesses ρ afresh when the objective has moved far, unless that would cost a factor.
    pub(super) fn reconsider_rho(&mut self, form: &Form, state: &State, run: &Run) {
        let (settings, dual) = (run.settings, self.splitting.split == Split::Dual);
        if self.rho_is_free() && !dual && !(0.25..4.0).contains(&(state.size / self.rho_size)) {
            self.rho = Rho::new(form, state, &self.splitting, settings.rho.unwrap_or(1.0));
            self.rho_size = state.size;
        }
        let plain = dual
            || form.has_penalty()
            || self.is_iterative()
            || settings.relaxation <= 1.0
            || settings.rho.is_some();
        let share = if plain { None } else { rho::inlier_share(form, state) };
        self.stride = share
            .filter(|&share| share >= rho::FEWEST_INLIERS)
            .filter(|_| self.rho_is_free() || self.rho.leading() == 1.0)
            .map(|share| share.recip().min(LONGEST_STRIDE));
        if self.stride.is_some() {
            self.rho.pin(1.0);
        }
    }

    pub(super) async fn refactor(&mut self, run: &mut Run<'_>) -> Result<(), Halt> {
        let factored = self.curvature.factor(&self.rho.values, self.variant.update, &run.watch)?;
        run.lap(|stages| &mut stages.prepare);
        self.ill_conditioned |= factored.ill_conditioned && self.factored.is_none();
        self.factored = Some((self.rho.leading(), factored.size));
        self.engine.set_metric_async(factored.metric).await?;
        run.work += self.engine.take_work();
        run.lap(|stages| &mut stages.upload);
        Ok(run.watch.look()?)
    }

    async fn adapt(
        &mut self,
        residuals: &Residuals,
        done: usize,
        batch: usize,
        run: &mut Run<'_>,
    ) -> Result<(), Halt> {
        let needed = residuals.cg_steps.div_ceil(batch);
        self.cg_steps = if needed >= self.cg_steps { 2 * needed } else { needed + 1 }.min(MOST_CG_STEPS);
        if done <= SETTLING || (self.stride.is_some() && self.rho.values.len() == 1) {
            return Ok(());
        }
        self.rho.observe(residuals);
        // ρ is reconsidered ever more rarely, since ADMM is only known to converge once it stays.
        if done.pow(2).ilog2() == (done - batch).pow(2).max(1).ilog2() {
            return Ok(());
        }
        let cheap = self.rho_is_free() || self.is_iterative();
        if !cheap && FACTOR_COST * done < self.curvature.diagonal.len() {
            return Ok(());
        }
        if self.rho.adapt(if cheap { FREE_THRESHOLD } else { REFACTOR_THRESHOLD }) && !self.rho_is_free() {
            self.refactor(run).await?;
        }
        Ok(())
    }

    /// Hands the engine a step problem for each lane.
    pub(super) async fn pose<'c, 'f>(
        &mut self,
        centres: Centres<'c, 'f>,
        null: Option<&'c Null>,
        problem: fn(&Splitting<'a>, &Form, &State, Units) -> StepProblem,
        run: &mut Run<'_>,
    ) -> Result<Posed<'c, 'f>> {
        // The Gram matrix is on the engine as it is, which fixes the unit of ρ.
        let rho = if self.splitting.split == Split::Gram { 1.0 } else { self.rho.leading() };
        let units = |(form, state): &(&Form, &State)| Units {
            primal: (state.objective_scale(form) / rho).sqrt(),
            rho,
        };
        let units: Vec<Units> = centres.iter().map(units).collect();
        let mut lanes: Vec<StepProblem> = centres
            .iter()
            .zip(&units)
            .map(|((form, state), &units)| problem(&self.splitting, form, state, units))
            .collect();
        let interleaved = |block: usize| match &mut lanes[..] {
            [lane] => std::mem::take(&mut lane.terms[block]),
            lanes => (0..lanes[0].terms[block].len())
                .flat_map(|i| lanes.iter().map(move |lane| lane.terms[block][i]))
                .collect(),
        };
        let centre = Centre {
            terms: (0..self.rho.values.len()).map(interleaved).collect(),
            linear: lanes.iter().flat_map(|lane| &lane.linear).map(|&value| value as f32).collect(),
            diagonal: self.curvature.diagonal.iter().map(|value| (value / rho) as f32).collect(),
            ..Centre::default()
        };
        self.engine.centre_async(centre).await?;
        run.lap(|stages| &mut stages.upload);
        Ok(Posed { centres, null, units })
    }

    /// For step problems whose unit of ρ is this.
    pub(super) fn controls(&self, unit: f64, run: &Run) -> Controls {
        let (factored, size) = self.factored.unwrap_or((1.0, 1.0));
        Controls {
            rho: std::array::from_fn(|k| self.rho.values.get(k).map_or(1.0, |rho| (rho / unit) as f32)),
            relaxation: run.settings.relaxation as f32,
            gradient_step: self.stride.is_some(),
            gain: (self.stride.unwrap_or(1.0) * unit / size * factored / self.rho.leading()) as f32,
            cg_tolerance: CG_TOLERANCE,
            cg_steps: self.cg_steps,
        }
    }

    /// Runs a batch. For a history it goes one iteration at a time, and evaluates each on the host.
    async fn iterate(&mut self, posed: &Posed<'_, '_>, batch: usize, run: &mut Run<'_>) -> Result<Residuals> {
        let (controls, history) =
            (self.controls(posed.units[0].rho, run), run.settings.history && !posed.centres.is_empty());
        let (step, mut residuals) = (if history { 1 } else { batch.max(1) }, Residuals::default());
        for _ in 0..batch / step {
            let more = self.engine.iterate(controls, step).await?;
            residuals.append(&more);
            run.iterations += more.iterations;
            run.lap(|stages| &mut stages.iterate);
            if history && more.iterations > 0 {
                self.record(posed, &more, run)?;
            }
        }
        Ok(residuals)
    }

    fn record(&mut self, posed: &Posed, residuals: &Residuals, run: &mut Run) -> Result<()> {
        let ((form, _), units) = (posed.centres[0], posed.units[0]);
        let state = State::new(form, self.points(posed, run)?.remove(0));
        let penalty =
            form.coefficients().map_or(0.0, |(_, block)| block.function.value(&state.t.coefficients));
        let objective = state.objective - penalty * (1.0 - form.continuation.recip());
        let [primal_residual, dual_residual] = self
            .squared_residuals(residuals.last, units)
            .map(|square| (square * units.rho).sqrt() * units.primal);
        run.history.push(Iterate { objective, primal_residual, dual_residual });
        run.lap(|stages| &mut stages.certify);
        Ok(())
    }

    /// Σ ρ·‖residual‖² for the primal and the dual residual, as shares of the objective at the centre.
    fn squared_residuals(&self, blocks: [[f64; 2]; MAX_BLOCKS], units: Units) -> [f64; 2] {
        [0, 1].map(|side| {
            self.rho.values.iter().zip(blocks).map(|(rho, last)| rho / units.rho * last[side]).sum()
        })
    }

    fn points(&mut self, posed: &Posed, run: &mut Run) -> Result<Vec<Point>> {
        self.points_without(usize::from(posed.centres[0].0.is_tall_and_smooth()), posed, run)
    }

    /// The first `skipped` blocks get no multipliers.
    pub(super) fn points_without(
        &mut self,
        skipped: usize,
        posed: &Posed,
        run: &mut Run,
    ) -> Result<Vec<Point>> {
        let step = self.engine.step(skipped)?;
        run.work += self.engine.take_work();
        let point = |(lane, x): (usize, &[f32])| {
            let y = |block: usize, row: usize| f64::from(step.y[block][row * self.lanes + lane]);
            self.splitting.point(posed.centres[lane], posed.null, posed.units[lane], x, skipped, y)
        };
        Ok(step.x.chunks(self.curvature.diagonal.len()).enumerate().map(point).collect())
    }
}
