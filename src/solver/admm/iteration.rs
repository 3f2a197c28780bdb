//! A run of ADMM: pose the step from a centre, iterate in batches while adapting ρ, and read the step back.

use super::goal::Goal;
use super::metric::{Gram, MetricTerms, SquaredLossGram};
use super::rho::{self, Rho};
use super::splitting::{Splitting, StepCentre, StepProblem, Units};
use super::variant::{Split, Update, Variant};
use crate::backend::{Centre, Controls, Engine, MAX_BLOCKS, Residuals, RowTerm};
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
/// Where a change of ρ is free, it is made once ρ is off by this factor.
const FREE_THRESHOLD: f64 = 1.3;
/// Where it needs a new factor, only a larger error repays that.
const REFACTOR_THRESHOLD: f64 = 3.0;
/// ρ follows the scale of the residuals, so it is guessed afresh once the objective has moved by this factor.
const STALE_GUESS: f64 = 4.0;
/// The residuals of the first iterations are mostly over-relaxation settling down, and say nothing about ρ.
const SETTLING: usize = 10;
/// A factor of order n costs about as much as n over this many iterations.
const FACTOR_COST: usize = 16;
/// A gradient step is safe while it is lengthened by less than 2.
pub(super) const LONGEST_STRIDE: f64 = 1.9;
/// Conjugate gradients reduce their residual, which is ADMM's own, by this factor in each x-update.
const CG_TOLERANCE: f32 = 0.1;
/// Their steps in an x-update start at this many, and then follow what the last batch needed.
const FIRST_CG_STEPS: usize = 4;
/// An x-update is only a correction, so the next one makes up for what this many steps leave.
const MOST_CG_STEPS: usize = 50;

/// Step problems that an engine holds, with what it takes to turn their solutions into points.
pub(super) struct Posed<'c, 'f> {
    /// One for each lane. Without any, no history is kept.
    pub centres: &'c [StepCentre<'c, 'f>],
    pub null: Option<&'c Null>,
    pub units: Vec<Units>,
}

/// How the engine's metric was made.
#[derive(Clone, Copy)]
pub(super) struct MetricScale {
    /// The first block's ρ at the time.
    rho: f64,
    /// What M was divided by.
    size: f64,
}

pub(crate) struct Admm<'a> {
    pub(super) engine: Box<dyn Engine + 'a>,
    /// What the plan asked for.
    pub(super) variant: Variant,
    pub(super) lanes: usize,
    pub(super) splitting: Splitting<'a>,
    pub(super) curvature: MetricTerms,
    pub(super) rho: Rho,
    pub(super) ill_conditioned: bool,
    /// `None` while the engine has no metric.
    pub(super) factored: Option<MetricScale>,
    cg_steps: usize,
    /// The size of the objective when ρ was last guessed.
    rho_size: f64,
    /// If set, iterations are gradient steps lengthened by this factor, and ρ stays: see [`rho::inlier_share`].
    pub(super) stride: Option<f64>,
}

impl<'a> Admm<'a> {
    /// Iterates from the centres. Returns the new points, and whether the goal's residual was met.
    pub async fn run(
        &mut self,
        centres: &[StepCentre<'_, '_>],
        null: Option<&Null>,
        goal: Goal,
        run: &mut Run<'_>,
    ) -> Result<(Vec<Point>, bool), Halt> {
        self.reconsider_rho(centres[0], run);
        let posed = self.pose(centres, null, Splitting::step_problem, run).await?;
        let converged = self.converge(&posed, goal, run).await?;
        let points = self.points(&posed, run).await?;
        Ok((points, converged))
    }

    /// ADMM's loop, on what the engine holds. Says whether the goal's residual was met.
    pub(super) async fn converge(
        &mut self,
        posed: &Posed<'_, '_>,
        goal: Goal,
        run: &mut Run<'_>,
    ) -> Result<bool, Halt> {
        let mut done = 0;
        let mut batch = *BATCH.start();
        let mut first = None;
        let mut previous = None;
        while done < goal.iterations && run.proceeds() {
            batch = batch.min(goal.iterations - done).min(run.remaining());
            let residuals = self.iterate(posed, batch, run).await?;
            done += batch;

            let residual = self.mean_squared_residual(residuals.last, posed.units[0]);
            let total = self.mean_squared_residual(residuals.total, posed.units[0]);
            let first = *first.get_or_insert(residual);
            let target = goal.residual.max(F32_REACH * first);
            log::trace!(
                "iteration {}: squared residual {residual:.1e}, rho {:?}",
                run.iterations,
                self.rho.values
            );
            let is_bounded = residual <= DIVERGED * first;
            if !is_bounded || run.stop().is_some() {
                break;
            }
            if residual <= target {
                return Ok(true);
            }

            self.adapt_cg_steps(&residuals, batch);
            match self.adapt_rho(&residuals, done, batch, run).await {
                Err(Halt::Stopped) => break,
                adapted => adapted?,
            }

            // Where convergence is fast, the first batch's total is about its first residual.
            let left = iterations_left(batch, previous.unwrap_or(total), residual, target);
            batch = (done / 3).clamp(*BATCH.start(), *BATCH.end()).min(left);
            previous = Some(residual);
        }
        Ok(false)
    }

    /// Runs a batch. For a history it goes one iteration at a time, and evaluates each on the host.
    pub(super) async fn iterate(
        &mut self,
        posed: &Posed<'_, '_>,
        batch: usize,
        run: &mut Run<'_>,
    ) -> Result<Residuals> {
        let controls = self.controls(posed.units[0].rho, run);
        let keeps_history = run.settings.history && !posed.centres.is_empty();
        let at_once = if keeps_history { 1 } else { batch.max(1) };
        let mut residuals = Residuals::default();
        for _ in 0..batch / at_once {
            let more = self.engine.iterate(controls, at_once).await?;
            residuals.append(&more);
            run.iterations += more.iterations;
            run.lap(|stages| &mut stages.iterate);
            if keeps_history && more.iterations > 0 {
                self.record(posed, &more, run).await?;
            }
        }
        Ok(residuals)
    }

    /// Gives an engine its first metric.
    pub(super) async fn on(
        engine: Box<dyn Engine + 'a>,
        variant: Variant,
        lanes: usize,
        splitting: Splitting<'a>,
        curvature: MetricTerms,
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
            cg_steps: FIRST_CG_STEPS,
            rho_size: f64::INFINITY,
            stride: None,
        };
        admm.refactor(run).await?;
        Ok(admm)
    }

    pub fn is_for(&self, variant: Variant, lanes: usize) -> bool {
        self.variant == variant && self.lanes == lanes
    }

    /// The Gram matrix of a squared loss, if the splitting has formed it.
    pub fn gram(&self) -> Option<&Gram> {
        if let Some(SquaredLossGram::Dense(gram)) = &self.curvature.quadratic { Some(gram) } else { None }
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
        let diagonal = self.splitting.diagonal(form);
        let has_changed = diagonal != self.curvature.diagonal;
        self.curvature.diagonal = diagonal;
        if has_changed {
            self.refactor(run).await?;
        }
        Ok(())
    }

    /// Whether ρ can change without a new factor.
    fn rho_is_free(&self) -> bool {
        let factored = self.factored.map_or(0.0, |scale| scale.rho);
        matches!(self.rho.values[..], [only] if !self.curvature.has_fixed_part(only.min(factored)))
    }

    /// Guesses ρ afresh when the objective has moved far, unless that would cost a factor.
    pub(super) fn reconsider_rho(&mut self, centre: StepCentre, run: &Run) {
        let StepCentre { form, state } = centre;
        let is_stale = !(STALE_GUESS.recip()..STALE_GUESS).contains(&(state.size / self.rho_size));
        if is_stale && self.rho_is_free() && self.splitting.split != Split::Dual {
            self.rho = Rho::new(form, state, &self.splitting, run.settings.rho.unwrap_or(1.0));
            self.rho_size = state.size;
        }
        self.stride = self.gradient_stride(centre, run);
        if self.stride.is_some() {
            self.rho.pin(1.0);
        }
    }

    /// The factor that lengthens gradient steps, if those should beat ordinary iterations.
    fn gradient_stride(&self, centre: StepCentre, run: &Run) -> Option<f64> {
        let is_tuned_by_caller = run.settings.relaxation <= 1.0 || run.settings.rho.is_some();
        let is_factored_loss =
            self.splitting.split != Split::Dual && !centre.form.has_penalty() && !self.is_iterative();
        if is_tuned_by_caller || !is_factored_loss {
            return None;
        }
        let share = rho::inlier_share(centre.form, centre.state)?;
        let can_pin_rho = self.rho_is_free() || self.rho.leading() == 1.0;
        (share >= rho::FEWEST_INLIERS && can_pin_rho).then(|| share.recip().min(LONGEST_STRIDE))
    }

    pub(super) async fn refactor(&mut self, run: &mut Run<'_>) -> Result<(), Halt> {
        let factored = self.curvature.factor(&self.rho.values, self.variant.update, &run.watch)?;
        run.lap(|stages| &mut stages.prepare);
        self.ill_conditioned |= factored.ill_conditioned && self.factored.is_none();
        self.factored = Some(MetricScale { rho: self.rho.leading(), size: factored.size });
        self.engine.set_metric(factored.metric).await?;
        run.work += self.engine.take_work();
        run.lap(|stages| &mut stages.upload);
        Ok(run.watch.look()?)
    }

    /// Doubles the allowance if the last batch used it all, and otherwise trims it to what was needed.
    fn adapt_cg_steps(&mut self, residuals: &Residuals, batch: usize) {
        let needed = residuals.cg_steps.div_ceil(batch);
        let wanted = if needed >= self.cg_steps { 2 * needed } else { needed + 1 };
        self.cg_steps = wanted.min(MOST_CG_STEPS);
    }

    /// Balances the primal and dual residuals, with a new factor if that is needed and has been paid for.
    async fn adapt_rho(
        &mut self,
        residuals: &Residuals,
        done: usize,
        batch: usize,
        run: &mut Run<'_>,
    ) -> Result<(), Halt> {
        let is_all_pinned = self.stride.is_some() && self.rho.values.len() == 1;
        if done <= SETTLING || is_all_pinned {
            return Ok(());
        }
        self.rho.observe(residuals);
        if !rho_review_is_due(done - batch, done) {
            return Ok(());
        }
        let is_cheap = self.rho_is_free() || self.is_iterative();
        if !is_cheap && FACTOR_COST * done < self.curvature.diagonal.len() {
            return Ok(());
        }
        let has_changed = self.rho.adapt(if is_cheap { FREE_THRESHOLD } else { REFACTOR_THRESHOLD });
        if has_changed && !self.rho_is_free() {
            self.refactor(run).await?;
        }
        Ok(())
    }

    /// Hands the engine a step problem for each lane.
    pub(super) async fn pose<'c, 'f>(
        &mut self,
        centres: &'c [StepCentre<'c, 'f>],
        null: Option<&'c Null>,
        problem: fn(&Splitting<'a>, StepCentre, Units) -> StepProblem,
        run: &mut Run<'_>,
    ) -> Result<Posed<'c, 'f>> {
        // The Gram matrix is on the engine as it is, which fixes the unit of ρ.
        let rho = if self.splitting.split == Split::Gram { 1.0 } else { self.rho.leading() };
        let units_of = |centre: &StepCentre| Units::new(centre.form, centre.state, rho);
        let units: Vec<Units> = centres.iter().map(units_of).collect();
        let mut lanes: Vec<StepProblem> = centres
            .iter()
            .zip(&units)
            .map(|(&centre, &units)| problem(&self.splitting, centre, units))
            .collect();
        let mut terms = Vec::new();
        for block in 0..self.rho.values.len() {
            terms.push(take_interleaved(&mut lanes, block));
        }
        let centre = Centre {
            terms,
            linear: lanes.iter().flat_map(|lane| &lane.linear).map(|&value| value as f32).collect(),
            diagonal: self.curvature.diagonal.iter().map(|value| (value / rho) as f32).collect(),
            ..Centre::default()
        };
        self.engine.centre(centre).await?;
        run.lap(|stages| &mut stages.upload);
        Ok(Posed { centres, null, units })
    }

    /// For step problems whose unit of ρ is this.
    pub(super) fn controls(&self, unit: f64, run: &Run) -> Controls {
        let metric = self.factored.unwrap_or(MetricScale { rho: 1.0, size: 1.0 });
        Controls {
            rho: std::array::from_fn(|k| self.rho.values.get(k).map_or(1.0, |rho| (rho / unit) as f32)),
            relaxation: run.settings.relaxation as f32,
            gradient_step: self.stride.is_some(),
            gain: (self.stride.unwrap_or(1.0) * unit / metric.size * metric.rho / self.rho.leading()) as f32,
            cg_tolerance: CG_TOLERANCE,
            cg_steps: self.cg_steps,
        }
    }

    /// Adds the first lane's iterate to the history.
    async fn record(
        &mut self,
        posed: &Posed<'_, '_>,
        residuals: &Residuals,
        run: &mut Run<'_>,
    ) -> Result<()> {
        let form = posed.centres[0].form;
        let units = posed.units[0];
        let state = State::new(form, self.points(posed, run).await?.remove(0));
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

    /// The sum of the two, as a mean over the lanes.
    fn mean_squared_residual(&self, blocks: [[f64; 2]; MAX_BLOCKS], units: Units) -> f64 {
        self.squared_residuals(blocks, units).iter().sum::<f64>() / self.lanes as f64
    }

    /// Where each lane stands. A tall smooth loss needs no multipliers, since they are its slopes.
    async fn points(&mut self, posed: &Posed<'_, '_>, run: &mut Run<'_>) -> Result<Vec<Point>> {
        let skipped = usize::from(posed.centres[0].form.is_tall_and_smooth());
        let step = self.engine.step(skipped).await?;
        run.work += self.engine.take_work();
        let point = |(lane, x): (usize, &[f32])| {
            let y = |block: usize, row: usize| f64::from(step.y[block][row * self.lanes + lane]);
            self.splitting.point(posed.centres[lane], posed.null, posed.units[lane], x, skipped, y)
        };
        Ok(step.x.chunks(self.curvature.diagonal.len()).enumerate().map(point).collect())
    }
}

/// ADMM is only known to converge once ρ stays, so it is reviewed ever more rarely: as the iterations pass each power of √2.
fn rho_review_is_due(before: usize, done: usize) -> bool {
    done.pow(2).ilog2() != before.pow(2).max(1).ilog2()
}

/// The iterations until the target, at the linear rate at which a batch took the residual from `before` to `after`.
fn iterations_left(batch: usize, before: f64, after: f64, target: f64) -> usize {
    let left = batch as f64 * (target / after).ln() / (after / before).ln();
    if left > 0.0 { left.ceil() as usize } else { usize::MAX }
}

/// One block's terms, with the lanes of each row side by side. Those of a lone lane are moved, not copied.
fn take_interleaved(lanes: &mut [StepProblem], block: usize) -> Vec<RowTerm> {
    if let [lane] = lanes {
        return std::mem::take(&mut lane.terms[block]);
    }
    let rows = lanes[0].terms[block].len();
    (0..rows).flat_map(|i| lanes.iter().map(move |lane| lane.terms[block][i])).collect()
}
