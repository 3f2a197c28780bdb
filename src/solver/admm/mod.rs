//! The one ADMM loop. The iteration itself is written out in [`crate::backend`].

mod metric;
pub(super) mod rho;
mod setup;
mod splitting;

use super::normal::Gram;
use super::run::Run;
use super::state::{Point, State};
use crate::backend::{Centre, Controls, Engine, MAX_BLOCKS, Residuals};
use crate::error::Result;
use crate::fit::Iterate;
use crate::matrix::vector::magnitude;
use crate::problem::Form;
use metric::{Curvature, Quadratic};
use rho::Rho;
pub(super) use setup::Purpose;
use splitting::{Lane, Splitting, Units};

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
const LONGEST_STRIDE: f64 = 1.9;
/// Conjugate gradients reduce their residual, which is ADMM's own, by this factor in each x-update.
const CG_TOLERANCE: f32 = 0.1;
const MOST_CG_STEPS: usize = 50;

/// When a run of iterations should end.
#[derive(Clone, Copy)]
pub(super) struct Goal {
    /// For the squared residuals, relative to the objective at the centre.
    pub residual: f64,
    pub iterations: usize,
}

pub(super) struct Admm<'a> {
    engine: Box<dyn Engine + 'a>,
    splitting: Splitting<'a>,
    curvature: Curvature,
    rho: Rho,
    pub lanes: usize,
    /// The ρ that the engine's metric was made for, and the size that it was divided by.
    factored: (Vec<f64>, f64),
    pub ill_conditioned: bool,
    cg_steps: usize,
    /// The size of the objective when ρ was last guessed.
    rho_size: f64,
    /// If set, rows go straight to rest, the step in x is lengthened by this factor, and ρ stays: see [`rho::inlier_share`].
    stride: Option<f64>,
}

impl<'a> Admm<'a> {
    /// Iterates from `states`, one for each lane. Returns the new points, and whether the goal's residual was met.
    pub async fn run(
        &mut self,
        forms: &[Form<'_>],
        states: &[&State],
        goal: Goal,
        run: &mut Run<'_>,
    ) -> Result<(Vec<Point>, bool)> {
        self.reconsider_rho(&forms[0], states[0], run);
        let units = self.centre(forms, states, Splitting::centre, run)?;
        let (mut done, mut first, mut previous) = (0, None, None);
        let (mut batch, mut converged) = (*BATCH.start(), false);
        while done < goal.iterations && !converged && run.proceed() {
            batch = batch.min(goal.iterations - done).min(run.remaining());
            let residuals = self.iterate(forms, states, &units, batch, run).await?;
            done += batch;

            let [primal, dual] = self.squared_residuals(residuals.last, units[0]);
            let residual = (primal + dual) / self.lanes as f64;
            let target = goal.residual.max(F32_REACH * *first.get_or_insert(residual));
            log::trace!(
                "iteration {}: squared residuals {primal:.1e} and {dual:.1e}, rho {:?}",
                run.iterations,
                self.rho.values
            );
            if !residual.le(&(DIVERGED * first.unwrap_or(0.0))) {
                break;
            }
            converged = residual <= target;
            if !converged {
                self.adapt(&residuals, done, batch, run)?;
            }
            // The last batch is cut to what the rate of convergence says is left.
            // Where that rate is high, the first batch's total is about its first residual.
            let total =
                || self.squared_residuals(residuals.total, units[0]).iter().sum::<f64>() / self.lanes as f64;
            let before = previous.replace(residual).unwrap_or_else(total);
            let left = batch as f64 * (target / residual).ln() / (residual / before).ln();
            batch = (done / 3).clamp(*BATCH.start(), *BATCH.end()).min(if left > 0.0 {
                left.ceil() as usize
            } else {
                usize::MAX
            });
        }
        Ok((self.points(forms, states, &units, run)?, converged))
    }

    /// Whether [`open`](Self::open) applies: to a robust loss with no penalty.
    pub fn can_open(&self, form: &Form) -> bool {
        form.blocks.len() == 1
            && !self.splitting.dual
            && !form.is_squared()
            && self.curvature.diagonal.iter().all(|&ridge| ridge <= WEAK_RIDGE * self.rho.values[0])
    }

    /// Moves to a least-squares fit, from which the scale of the residuals, and so ρ, can be told.
    pub async fn open(
        &mut self,
        forms: &[Form<'_>],
        states: &[&State],
        run: &mut Run<'_>,
    ) -> Result<Vec<Point>> {
        self.stride = None;
        let units = self.centre(forms, states, Splitting::opening, run)?;
        self.iterate(
            forms,
            states,
            &units,
            if self.curvature.iterative { 2.min(run.remaining()) } else { 1 },
            run,
        )
        .await?;
        let points = self.points(forms, states, &units, run)?;
        Ok(points
            .into_iter()
            .zip(states)
            .map(|(point, state)| Point { y: state.y.clone(), ..point })
            .collect())
    }

    /// The Gram matrix of a squared loss, if the splitting has formed it.
    pub fn gram(&self) -> Option<&Gram> {
        if let Some(Quadratic::Dense(gram)) = &self.curvature.quadratic { Some(gram) } else { None }
    }

    /// Whether the factor proves that no direction is free of every block.
    pub fn shows_full_rank(&self) -> bool {
        !(self.splitting.dual || self.curvature.iterative || self.ill_conditioned)
    }

    /// Takes account of a problem whose ridge differs from the last one's.
    pub fn update(&mut self, form: &Form, run: &mut Run) -> Result<()> {
        let diagonal = self.splitting.diagonal(form);
        if std::mem::replace(&mut self.curvature.diagonal, diagonal) == self.curvature.diagonal {
            Ok(())
        } else {
            self.refactor(run)
        }
    }

    /// Whether ρ can change without a new factor.
    fn rho_is_free(&self) -> bool {
        self.rho.values.len() == 1
            && !self.curvature.has_fixed_part(self.rho.values[0].min(self.factored.0[0]))
    }

    /// Guesses ρ afresh when the objective has moved far, unless that would cost a factor.
    fn reconsider_rho(&mut self, form: &Form, state: &State, run: &Run) {
        if self.rho_is_free() && !self.splitting.dual && !(0.25..4.0).contains(&(state.size / self.rho_size))
        {
            self.rho = Rho::new(form, state, &self.splitting, run.settings.rho.unwrap_or(1.0));
            self.rho_size = state.size;
        }
        let plain = self.splitting.dual
            || self.curvature.iterative
            || run.settings.relaxation <= 1.0
            || run.settings.rho.is_some();
        let share = if plain { None } else { rho::inlier_share(form, state) };
        self.stride = share
            .filter(|_| self.rho_is_free() || self.rho.values[0] == 1.0)
            .map(|share| share.recip().min(LONGEST_STRIDE));
        if self.stride.is_some() {
            self.rho.values[0] = 1.0;
        }
    }

    fn refactor(&mut self, run: &mut Run) -> Result<()> {
        let factored = self.curvature.factor(&self.rho.values)?;
        run.lap(|stages| &mut stages.prepare);
        self.ill_conditioned |= factored.ill_conditioned && self.factored.0.is_empty();
        self.factored = (self.rho.values.clone(), factored.size);
        self.engine.set_metric(factored.metric)?;
        run.work += self.engine.take_work();
        run.lap(|stages| &mut stages.upload);
        Ok(())
    }

    fn adapt(&mut self, residuals: &Residuals, done: usize, batch: usize, run: &mut Run) -> Result<()> {
        let needed = residuals.cg_steps.div_ceil(batch);
        self.cg_steps = if needed >= self.cg_steps { 2 * needed } else { needed + 1 }.min(MOST_CG_STEPS);
        if done <= SETTLING || self.stride.is_some() {
            return Ok(());
        }
        self.rho.observe(residuals);
        // ρ is reconsidered ever more rarely, since ADMM is only known to converge once it stays.
        if done.pow(2).ilog2() == (done - batch).pow(2).max(1).ilog2() {
            return Ok(());
        }
        let cheap = self.rho_is_free() || self.curvature.iterative;
        if !cheap && FACTOR_COST * done < self.curvature.diagonal.len() {
            return Ok(());
        }
        if self.rho.adapt(if cheap { FREE_THRESHOLD } else { REFACTOR_THRESHOLD }) && !self.rho_is_free() {
            self.refactor(run)?;
        }
        Ok(())
    }

    /// Poses the step problem of each lane to the engine, and returns the units that it is in.
    fn centre(
        &mut self,
        forms: &[Form],
        states: &[&State],
        pose: Pose<'a>,
        run: &mut Run,
    ) -> Result<Vec<Units>> {
        // The Gram matrix is on the engine as it is, which fixes the unit of ρ.
        let rho = if self.splitting.by_gram { 1.0 } else { self.rho.values[0] };
        let units = |(form, state): (&Form, &&State)| Units {
            primal: (objective_scale(form, state) / rho).sqrt(),
            rho,
        };
        let units: Vec<Units> = forms.iter().zip(states).map(units).collect();
        let mut lanes: Vec<Lane> =
            (0..self.lanes).map(|k| pose(&self.splitting, &forms[k], states[k], units[k])).collect();
        let interleaved = |block: usize| match &mut lanes[..] {
            [lane] => std::mem::take(&mut lane.terms[block]),
            lanes => (0..lanes[0].terms[block].len())
                .flat_map(|i| lanes.iter().map(move |lane| lane.terms[block][i]))
                .collect(),
        };
        self.engine.centre(Centre {
            terms: (0..self.rho.values.len()).map(interleaved).collect(),
            linear: lanes.iter().flat_map(|lane| &lane.linear).map(|&value| value as f32).collect(),
            diagonal: self.curvature.diagonal.iter().map(|value| (value / rho) as f32).collect(),
        })?;
        run.lap(|stages| &mut stages.upload);
        Ok(units)
    }

    /// Runs a batch. For a history it goes one iteration at a time, and evaluates each on the host.
    async fn iterate(
        &mut self,
        forms: &[Form<'_>],
        states: &[&State],
        units: &[Units],
        batch: usize,
        run: &mut Run<'_>,
    ) -> Result<Residuals> {
        let (unit, (factored, size)) = (units[0].rho, &self.factored);
        let controls = Controls {
            rho: std::array::from_fn::<_, MAX_BLOCKS, _>(|k| {
                self.rho.values.get(k).map_or(1.0, |rho| (rho / unit) as f32)
            }),
            relaxation: run.settings.relaxation as f32,
            to_rest: self.stride.is_some(),
            gain: (self.stride.unwrap_or(1.0) * unit / size * factored[0] / self.rho.values[0]) as f32,
            cg_tolerance: CG_TOLERANCE,
            cg_steps: self.cg_steps,
        };
        let (step, mut residuals) =
            (if run.settings.history { 1 } else { batch.max(1) }, Residuals::default());
        for _ in 0..batch / step {
            residuals.append(&self.engine.iterate(controls, step).await?);
            run.iterations += step;
            run.lap(|stages| &mut stages.iterate);
            if run.settings.history {
                let objective =
                    State::new(&forms[0], self.points(forms, states, units, run)?.remove(0)).objective;
                let [primal, dual] = self
                    .squared_residuals(residuals.last, units[0])
                    .map(|square| (square * units[0].rho).sqrt() * units[0].primal);
                run.history.push(Iterate { objective, primal_residual: primal, dual_residual: dual });
                run.lap(|stages| &mut stages.certify);
            }
        }
        Ok(residuals)
    }

    /// Σ ρ·‖residual‖² for the primal and the dual residual, as shares of the objective at the centre.
    fn squared_residuals(&self, blocks: [[f64; 2]; MAX_BLOCKS], units: Units) -> [f64; 2] {
        [0, 1].map(|side| {
            self.rho.values.iter().zip(blocks).map(|(rho, last)| rho / units.rho * last[side]).sum()
        })
    }

    fn points(
        &mut self,
        forms: &[Form],
        states: &[&State],
        units: &[Units],
        run: &mut Run,
    ) -> Result<Vec<Point>> {
        let step = self.engine.step()?;
        run.work += self.engine.take_work();
        let lanes = step.x.chunks(self.curvature.diagonal.len()).enumerate();
        let recover = |(k, x): (usize, &[f32])| {
            self.splitting.recover(&forms[k], states[k], units[k], x, |block, row| {
                step.y[block][row * self.lanes + k].into()
            })
        };
        Ok(lanes.map(recover).collect())
    }
}

type Pose<'a> = fn(&Splitting<'a>, &Form, &State, Units) -> Lane;

/// The size of the objective; or, before there is any, what the residual suggests that it will be.
pub(super) fn objective_scale(form: &Form, state: &State) -> f64 {
    let guess = || {
        rho::natural(form, state)[0]
            * state.t[0].iter().zip(&*form.data().scale).map(|(t, r)| (t * r).powi(2)).sum::<f64>()
    };
    magnitude(state.size).or_else(|| magnitude(guess())).unwrap_or(1.0)
}
