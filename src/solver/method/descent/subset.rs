//! The problem on the working columns, solved by proximal Newton steps. Its variable u is x in units of unit columns.

use std::ops::Range;

use super::columns::Columns;
use super::quadratic::{Penalised, Quadratic};
use super::support::Support;
use super::sweeps::minimise;
use crate::matrix::Precision;
use crate::matrix::vector::{add_scaled, dot, largest, norm, reciprocal, smallest, within, zip};
use crate::problem::{Function, Interval, Smooth, clamp};
use crate::solver::form::Form;
use crate::solver::newton::{Models, Trial, take_steps_at_hand};
use crate::watch::{Stoppable, Stopped, Watch};

/// Newton's steps in one solve.
const STEPS: usize = 80;
/// Unless the loss is squared, a model is minimised to this share of the error that the last step began with.
const FORCING: f64 = 0.03;
/// That error counts for at most this, and starts there.
const ROUGHEST: f64 = 3.0;
/// Sweeps that met their aim in turn can leave errors this many times as large.
const SLACK: f64 = 1.5;
/// A row on a linear piece has the weight damping·δ/|t| in the model. The damping is at least this.
const LEAST_DAMPING: f64 = 4e-3;
/// At a damping of 1 the model would bound the loss. Just below it, no such row is taken for an inlier.
const MOST_DAMPING: f64 = 0.9;
/// The damping moves by this factor, since each move changes the weights of many rows.
const COARSE: f64 = 4.0;
/// A row on a linear piece keeps its weight while that is off by less than this factor, so through one move of the damping.
const STALE_FACTOR: f64 = 1.5 * COARSE;
/// However gross its residual, such a row has this weight, so that the model stays definite.
const LEAST_WEIGHT: f64 = 1e-6;
/// Under a likelihood, a row keeps its weight while that is within this share of its curvature.
const STALE_SHARE: f64 = 0.03;
/// And no row's weight is below this share of the mean.
const LEAST_CURVATURE: f64 = 1e-9;
/// The penalty counts as at least this share of the objective, below which the square of the gradient's error matters.
const LEAST_PENALTY_SHARE: f64 = 0.03;
/// The model is brought up to date after a step that leaves this share of the error.
const SLOW: f64 = 0.5;
/// A likelihood's fresh model converges quadratically, so there this share is already slow.
const SLOW_LIKELIHOOD: f64 = 0.1;

pub(super) struct Subset<'s, 'a> {
    form: &'s Form<'a>,
    loss: Smooth<'s>,
    /// For each of the form's columns: x over u, and whether it is among the working ones.
    unit: Vec<f64>,
    is_member: Vec<bool>,
    /// The working columns, and then what belongs to each.
    members: Vec<usize>,
    u: Vec<f64>,
    ridge: Vec<f64>,
    bounds: Vec<Interval>,
    /// Of the loss.
    gradient: Vec<f64>,
    blocks: Vec<Penalised>,
    columns: Columns,
    support: Option<Support>,
    /// Ax − b, and its square. Where H is the loss's own, only the square is kept up.
    residual: Vec<f64>,
    square: f64,
    /// At that residual, or none if they have not been needed yet.
    slopes: Vec<f64>,
    weights: Vec<f64>,
    damping: f64,
}

impl<'s, 'a> Subset<'s, 'a> {
    /// With no columns yet. The form must have a penalty on its coefficients, and `residual` is where it will start.
    pub fn new(form: &'s Form<'a>, residual: &[f64], loss: Smooth<'s>, precision: Precision) -> Self {
        let mut unit = form.column_scale.to_vec();
        let mut is_scalar = true;
        if let Some((penalty, block)) = form.coefficients() {
            for (i, &j) in penalty.columns.iter().enumerate() {
                unit[j] = (penalty.entries[i] * block.scale[i]).recip();
            }
            is_scalar = block.function.scalars().is_some();
        }
        let damping = 1.0 / COARSE;
        let weights = match loss.term() {
            Some(_) => vec![1.0; form.rows()],
            None => residual.iter().enumerate().map(|(i, &t)| loss.damped(i, t, damping).1).collect(),
        };
        Subset {
            form,
            loss,
            is_member: vec![false; unit.len()],
            unit,
            members: Vec::new(),
            u: Vec::new(),
            ridge: Vec::new(),
            bounds: Vec::new(),
            gradient: Vec::new(),
            blocks: Vec::new(),
            columns: Columns::new(&form.data.k, precision, loss.is_squared()),
            support: is_scalar.then(Support::default),
            residual: Vec::new(),
            square: 0.0,
            slopes: Vec::new(),
            weights,
            damping,
        }
    }

    pub fn len(&self) -> usize {
        self.members.len()
    }

    pub fn nonzeros(&self) -> usize {
        self.u.iter().filter(|&&u| u != 0.0).count()
    }

    pub fn x(&self) -> Vec<f64> {
        let mut x = vec![0.0; self.unit.len()];
        for ((&j, &u), in_units) in self.members.iter().zip(&self.u).zip(&self.bounds) {
            let interval = self.form.objective.interval(j);
            let value = if u <= in_units.low {
                interval.low
            } else if u >= in_units.high {
                interval.high
            } else {
                interval.clamp(u * self.unit[j])
            };
            // Adding 0 turns −0 into 0.
            x[j] = value + 0.0;
        }
        x
    }

    /// The penalty times `factor`, as a share of an objective; but at least a little. An error in the gradient adds only
    /// this share of its relative size to the gap, until its square counts.
    pub fn penalty_share(&self, factor: f64, objective: f64) -> f64 {
        let penalty: f64 =
            self.blocks.iter().map(|block| block.radius * norm(&self.u[block.columns.clone()])).sum();
        clamp(factor * penalty / objective, LEAST_PENALTY_SHARE, 1.0)
    }

    /// ‖Ax − b‖²
    pub fn residual_square(&self) -> f64 {
        self.square
    }

    /// For each row of the penalty, the multiplier that would balance a gradient, as a share of the largest allowed.
    /// It is 0 for the working columns.
    pub fn gauges(&self, gradient: &[f64]) -> Vec<f64> {
        let Some((penalty, block)) = self.form.coefficients() else { return Vec::new() };
        // The others are at 0, where a bound on the sign bears whatever presses against it.
        let force = |j: usize| self.form.objective.bounds.at(j).signs().clamp(-gradient[j]);
        block.function.gauge(&penalty.multipliers(|j| if self.is_member[j] { 0.0 } else { force(j) }))
    }

    /// The `most` rows of the penalty that have the largest gauges above `level`.
    pub fn strongest(gauges: &[f64], level: f64, most: usize) -> Vec<usize> {
        let above = (0..gauges.len()).filter(|&i| gauges[i] > level);
        smallest(above.map(|i| (-gauges[i], i)).collect(), most).collect()
    }

    /// Adds the blocks that hold these rows of the penalty, and at first the free columns. Says whether there is room.
    pub fn admit(&mut self, mut rows: Vec<usize>, watch: &Watch) -> Stoppable<bool> {
        let form = self.form;
        let first = self.members.len();
        let Some((penalty, block)) = form.coefficients() else { return Ok(false) };
        let block_of = |i: usize| -> (Range<usize>, f64) {
            match &block.function {
                Function::Groups(groups) => {
                    let group = groups.offsets.partition_point(|&offset| offset <= i) - 1;
                    (groups.offsets[group]..groups.offsets[group + 1], groups.radii[group])
                }
                _ => (i..i + 1, block.term(i).hi),
            }
        };
        rows.sort_unstable();
        for (rows, radius) in rows.into_iter().map(block_of) {
            let radius = radius / block.scale[rows.start];
            self.join(&penalty.columns[rows], radius);
        }
        // A column of ones has to come last.
        if first == 0 {
            for (j, is_free) in form.unpenalised().into_iter().enumerate() {
                if is_free {
                    self.join(&[j], 0.0);
                }
            }
        }

        let new = &self.members[first..];
        if new.is_empty() {
            return Ok(true);
        }
        if !self.columns.has_room(new.len()) {
            return Ok(false);
        }
        self.columns.extend(&form.data, new, &self.unit, &self.weights, watch)?;
        self.ridge.extend(new.iter().map(|&j| form.ridge[j] * self.unit[j] * self.unit[j]));
        self.u.resize(self.members.len(), 0.0);
        self.bound_curvatures(first);
        Ok(true)
    }

    /// Makes some columns a block, unless they are one already or their penalty is infinite.
    fn join(&mut self, columns: &[usize], radius: f64) {
        if !radius.is_finite() || self.is_member[columns[0]] {
            return;
        }
        for &j in columns {
            self.is_member[j] = true;
        }
        let start = self.members.len();
        self.members.extend(columns);
        for &j in columns {
            let Interval { low, high } = self.form.objective.interval(j);
            self.bounds.push(Interval { low: low / self.unit[j], high: high / self.unit[j] });
        }
        self.blocks.push(Penalised { columns: start..self.members.len(), radius, lipschitz: 0.0 });
    }

    /// For the blocks from this working column on.
    fn bound_curvatures(&mut self, first: usize) {
        let mut scratch = self.columns.no_trace();
        for block in self.blocks.iter_mut().filter(|block| block.columns.start >= first) {
            let ridge = largest(self.ridge[block.columns.clone()].iter().copied());
            block.lipschitz = self.columns.lipschitz(block.columns.clone(), &mut scratch) + ridge;
        }
    }

    /// Replaces the ridge of the working columns, from that of all.
    pub fn set_ridge(&mut self, ridge: &[f64]) {
        let own = Vec::from_iter(self.members.iter().map(|&j| ridge[j] * self.unit[j] * self.unit[j]));
        if own != self.ridge {
            self.ridge = own;
            self.forget_curvatures();
        }
    }

    /// After a change in the model's Hessian.
    fn forget_curvatures(&mut self) {
        if let Some(support) = &mut self.support {
            *support = Support::default();
        }
        self.bound_curvatures(0);
    }

    /// Moves to a point whose nonzeros are working columns. It has this residual and gradient of the loss.
    pub fn move_to(&mut self, x: &[f64], residual: &[f64], gradient: &[f64]) {
        self.u = self.members.iter().map(|&j| x[j] / self.unit[j]).collect();
        self.gradient = self.members.iter().map(|&j| gradient[j] * self.unit[j]).collect();
        residual.clone_into(&mut self.residual);
        self.square = dot(residual, residual);
        self.slopes.clear();
    }

    /// Gives the model the loss's curvature at the residual, on the rows where it is far from that.
    fn reweigh(&mut self, watch: &Watch) -> Stoppable<()> {
        let mut rows = Vec::new();
        let mut changes = Vec::new();
        let mean = self.weights.iter().sum::<f64>() / self.weights.len() as f64;
        for (i, (&t, weight)) in self.residual.iter().zip(&mut self.weights).enumerate() {
            let (wanted, is_off) = match self.loss.term().map(|term| term.linear_from()) {
                Some(delta) => {
                    let wanted = if t.abs() <= delta {
                        1.0
                    } else {
                        (self.damping * delta / t.abs()).max(LEAST_WEIGHT)
                    };
                    let has_changed_piece = (wanted == 1.0) != (*weight == 1.0);
                    let ratio = (wanted / *weight).max(*weight / wanted);
                    (wanted, has_changed_piece || ratio > STALE_FACTOR)
                }
                None => {
                    let wanted = self.loss.damped(i, t, self.damping).1.max(LEAST_CURVATURE * mean);
                    (wanted, (wanted - *weight).abs() > STALE_SHARE * wanted.min(*weight))
                }
            };
            if is_off && self.form.data.scale[i] > 0.0 {
                rows.push(i);
                changes.push(wanted - *weight);
                *weight = wanted;
            }
        }
        if !rows.is_empty() {
            self.columns.reweigh(&self.weights, &rows, &changes, watch)?;
            self.forget_curvatures();
        }
        Ok(())
    }

    /// The loss's slopes, in scaled units, at the residual plus so much of a change.
    fn slopes(&self, share: f64, change: &[f64]) -> Vec<f64> {
        let rows = self.residual.iter().zip(change).zip(&*self.form.data.scale);
        match self.loss.term() {
            Some(term) => rows.map(|((t, change), scale)| scale * term.project(t + share * change)).collect(),
            None => rows
                .enumerate()
                .map(|(i, ((t, change), scale))| scale * self.loss.derivatives(i, t + share * change).0)
                .collect(),
        }
    }

    /// What errors in the gradient are measured in, for a block without a penalty.
    fn least_radius(&self) -> f64 {
        let radii = self.blocks.iter().map(|block| block.radius).filter(|&radius| radius > 0.0);
        radii.reduce(f64::min).unwrap_or_else(|| largest(self.slopes(0.0, &self.residual)))
    }

    /// The largest relative error in the gradient of any block, as a proximal step would find it.
    fn gradient_error(&self, factor: f64, least_radius: f64) -> f64 {
        let slope = |j: usize| self.gradient[j] + self.ridge[j] * self.u[j];
        let mut scratch = Vec::new();
        let curved = self.blocks.iter().filter(|block| block.lipschitz > 0.0);
        largest(
            curved.map(|block| block.step(&self.u, &self.bounds, slope, factor, least_radius, &mut scratch)),
        )
    }

    /// After a slow step, of which this share was taken. It rises if the step was cut, and otherwise falls.
    fn adapt_damping(&mut self, share: f64) {
        let change = if share < 1.0 { COARSE } else { 1.0 / COARSE };
        self.damping = (self.damping * change).clamp(LEAST_DAMPING, MOST_DAMPING);
    }

    /// Minimises with the penalty times `factor`. Says whether the gradient's relative errors came within the goal.
    pub fn solve(&mut self, factor: f64, goal: f64, watch: &Watch) -> Stoppable<bool> {
        let mut steps = Steps {
            least_radius: self.least_radius(),
            is_slow: self.form.data.k.is_sparse(),
            subset: self,
            factor,
            goal,
            watch,
            taken: 0,
            error: ROUGHEST,
            step: Step::default(),
            is_solved: None,
        };
        take_steps_at_hand(&mut steps)?;
        Ok(steps.is_solved == Some(true))
    }
}

/// From a subset's point to the minimum of its model.
#[derive(Default)]
struct Step {
    /// That minimum.
    u: Vec<f64>,
    /// Whether the sweeps met their aim there.
    is_converged: bool,
    /// ΔᵀHΔ
    energy: f64,
    /// KΔ in scaled units, and in the residual's.
    products: Vec<f64>,
    change: Vec<f64>,
    /// The slopes at the last trial, and those less the point's own.
    slopes: Vec<f64>,
    slope_changes: Vec<f64>,
}

/// One solve of a subset.
struct Steps<'t, 's, 'a> {
    subset: &'t mut Subset<'s, 'a>,
    /// On the penalty.
    factor: f64,
    /// For the gradient's relative errors.
    goal: f64,
    least_radius: f64,
    watch: &'t Watch,
    taken: usize,
    /// The largest of those errors at the point.
    error: f64,
    /// Whether the last step calls for a fresh model.
    is_slow: bool,
    step: Step,
    /// Once it has ended.
    is_solved: Option<bool>,
}

impl Models for Steps<'_, '_, '_> {
    type Halt = Stopped;

    async fn minimise(&mut self, _: usize) -> Stoppable<bool> {
        if self.is_solved.is_some() || self.taken == STEPS {
            return Ok(false);
        }
        let subset = &mut *self.subset;
        let is_squared = subset.loss.is_squared();
        if self.is_slow && !is_squared {
            subset.reweigh(self.watch)?;
        }
        let has_gram = subset.columns.gram().is_some();
        let mut model = Quadratic {
            columns: &subset.columns,
            blocks: &subset.blocks,
            ridge: &subset.ridge,
            bounds: &subset.bounds,
            factor: self.factor,
            least_radius: self.least_radius,
            gradient: &subset.gradient,
            u: subset.u.clone(),
            trace: subset.columns.no_trace(),
            spent: 0.0,
        };
        let aim = if is_squared { self.goal } else { self.goal.max(FORCING * self.error) };
        let support = if has_gram { subset.support.as_mut() } else { None };
        let is_converged = minimise(&mut model, aim, support, self.watch)?;
        let Quadratic { u, trace, .. } = model;
        if !within(&u, f64::MAX) {
            return Ok(false);
        }
        let step = zip(&u, &subset.u, |new, old| new - old);
        // This model is the loss itself. Its rounding is a share of the step, which the next pass over A takes up.
        if is_squared && has_gram {
            subset.square =
                (subset.square + 2.0 * dot(&subset.gradient, &step) + dot(&step, &trace)).max(0.0);
            add_scaled(&mut subset.gradient, 1.0, &trace);
            subset.u = u;
            self.is_solved = Some(is_converged);
            return Ok(false);
        }

        let energy = subset.columns.energy(&step, &trace, &trace);
        let products = subset.columns.apply(&step);
        let change = zip(&products, &subset.form.data.scale, |s, scale| s * reciprocal(scale));
        if subset.slopes.is_empty() {
            subset.slopes = subset.slopes(0.0, &change);
        }
        self.step = Step { u, is_converged, energy, products, change, ..Step::default() };
        Ok(true)
    }

    async fn read(&mut self, trials: &[Trial]) -> Stoppable<Option<Vec<f64>>> {
        let step = &mut self.step;
        step.slopes = self.subset.slopes(trials[0].share, &step.change);
        step.slope_changes = zip(&step.slopes, &self.subset.slopes, |after, before| after - before);
        let rise = dot(&step.products, &step.slope_changes);
        Ok(Some(vec![if step.energy.is_normal() { rise / step.energy } else { 1.0 }]))
    }

    fn advance(&mut self, Trial { share, .. }: Trial, _: f64) -> Stoppable<()> {
        let subset = &mut *self.subset;
        let step = std::mem::take(&mut self.step);
        add_scaled(&mut subset.residual, share, &step.change);
        subset.square = dot(&subset.residual, &subset.residual);
        add_scaled(&mut subset.gradient, 1.0, &subset.columns.apply_transposed(&step.slope_changes));
        subset.slopes = step.slopes;
        subset.u =
            if share == 1.0 { step.u } else { zip(&subset.u, &step.u, |old, new| old + share * (new - old)) };

        let left = subset.gradient_error(self.factor, self.least_radius);
        log::trace!("proximal Newton: share {share:.2}, error {left:.1e}, damping {:.0e}", subset.damping);
        if !step.is_converged || left <= SLACK * self.goal {
            self.is_solved = Some(step.is_converged);
            return Ok(());
        }
        let slow = if subset.loss.term().is_some() { SLOW } else { SLOW_LIKELIHOOD };
        self.is_slow = share < 1.0 || left > slow * self.error;
        if self.is_slow {
            subset.adapt_damping(share);
        }
        self.error = left.min(ROUGHEST);
        self.taken += 1;
        Ok(())
    }
}
