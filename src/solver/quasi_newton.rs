//! Limited-memory BFGS on the host, for a smooth objective on a dense tall matrix whose Gram matrix is not worth forming.
//!
//! It starts on a cheaper stand-in: a sample of the rows, whose Gram matrix is then the metric, or else an f32 copy.
//! Its last steps are the certificate's own passes.

use std::collections::VecDeque;

use faer::Mat;

use super::form::{Block, Form, PerBlock};
use super::incumbent::Incumbent;
use super::run::Run;
use super::schedule::Outcome;
use super::state::{Point, State};
use crate::backend::cpu::streamed_gram;
use crate::certificate::{Claim, Prover};
use crate::linear::dense::{cholesky, smallest_eigenvalue, substitute};
use crate::matrix::vector::{add_scaled, dot, magnitude, scaled, typical, zip};
use crate::matrix::{Operator, Pick};
use crate::problem::{Term, clamp};
use crate::watch::{Stoppable, Watch};

/// Pairs of steps and changes in the gradient that are kept.
const MEMORY: usize = 20;
/// The method gives up after this many steps, or if a run of `PATIENCE` does not gain the factor `GAIN`.
const STEPS: usize = 200;
const PATIENCE: usize = 25;
const GAIN: f64 = 10.0;
/// Of those, so many may be on the caller's own data.
const LAST_STEPS: usize = 40;
/// The least share of a step that is tried.
const SHORTEST: f64 = 1e-6;
/// A sample is drawn in runs of this many rows, which share cache lines where columns are stored.
const RUN: usize = 8;
/// Below this eigenvalue on unit columns, a Gram matrix in f32 is too inexact to be the metric.
const LEAST_EIGENVALUE: f64 = 2e-5;
/// The first step fits least squares to residuals that are clipped at this many times the spread of b.
const CLIP: f64 = 10.0;

/// The objective and its gradient at a point, in variables for unit columns.
#[derive(Clone)]
struct Probe {
    z: Vec<f64>,
    value: f64,
    gradient: Vec<f64>,
}

impl Probe {
    /// From the loss and its gradient for the form's own columns.
    fn new(form: &Form, z: Vec<f64>, loss: f64, gradient: &[f64]) -> Self {
        let x = zip(&z, &form.column_scale, |z, scale| z * scale);
        let ridge = zip(&form.ridge, &x, |ridge, x| ridge * x);
        let gradient = zip(&zip(gradient, &ridge, |g, ridge| g + ridge), &form.column_scale, |g, scale| g * scale);
        Probe { z, value: loss + 0.5 * dot(&ridge, &x), gradient }
    }
}

/// An estimate of the inverse Hessian.
#[derive(Default)]
struct Inverse {
    /// The Cholesky factor of the metric, unless that is the identity.
    lower: Option<Mat<f64>>,
    /// Multiplies the metric's inverse.
    stride: f64,
    pairs: VecDeque<(Vec<f64>, Vec<f64>)>,
}

impl Inverse {
    fn precondition(&self, mut v: Vec<f64>) -> Vec<f64> {
        self.lower.iter().for_each(|lower| substitute(lower, &mut v));
        v
    }

    /// Newton's step for a gradient, by the two-loop recursion.
    fn step(&self, gradient: &[f64]) -> Vec<f64> {
        let (mut v, mut shares) = (scaled(-1.0, gradient), Vec::new());
        for (s, y) in self.pairs.iter().rev() {
            shares.push(dot(s, &v) / dot(s, y));
            add_scaled(&mut v, -shares[shares.len() - 1], y);
        }
        v = scaled(self.stride, &self.precondition(v));
        for ((s, y), share) in self.pairs.iter().zip(shares.into_iter().rev()) {
            let correction = share - dot(y, &v) / dot(s, y);
            add_scaled(&mut v, correction, s);
        }
        v
    }

    fn learn(&mut self, from: &Probe, to: &Probe) {
        let (s, y) = (zip(&to.z, &from.z, |a, b| a - b), zip(&to.gradient, &from.gradient, |a, b| a - b));
        let stride = dot(&s, &y) / dot(&y, &self.precondition(y.clone()));
        if stride.is_normal() && stride > 0.0 {
            self.stride = stride;
            self.pairs.push_back((s, y));
            self.pairs.drain(..self.pairs.len().saturating_sub(MEMORY));
        } else {
            // The loss was linear along the step.
            self.stride *= 4.0;
        }
    }

    /// What the next step is expected to take off the objective.
    fn decrease(&self, at: &Probe) -> f64 {
        -0.5 * dot(&at.gradient, &self.step(&at.gradient))
    }

    /// Takes a step, if there is one. Returns whatever else the probe found at its end.
    fn advance<T>(
        &mut self,
        at: &mut Probe,
        mut probe: impl FnMut(Vec<f64>) -> Stoppable<(Probe, T)>,
    ) -> Stoppable<Option<T>> {
        let (step, mut share) = (self.step(&at.gradient), 1.0);
        let slope = dot(&at.gradient, &step);
        while slope < 0.0 && share > SHORTEST {
            let (next, found) = probe(zip(&at.z, &step, |z, step| z + share * step))?;
            let (rise, ratio) = (next.value - at.value, dot(&next.gradient, &step) / slope);
            // Where rounding or a gross residual hides the change in the value, the slope decides alone.
            if rise < 0.0 || ratio >= 0.0 || (rise <= 1e-12 * at.value && ratio > -0.8) {
                self.learn(at, &next);
                *at = next;
                return Ok(Some(found));
            }
            share *= clamp((1.0 - ratio).recip(), 0.05, 0.6);
        }
        Ok(None)
    }
}

/// Rows that stand in for a form's data. Their columns are the form's, times `units`.
struct StandIn<'a> {
    k: Operator<'a>,
    units: Vec<f64>,
    b: Vec<f64>,
    weights: Vec<f64>,
}

impl<'a> StandIn<'a> {
    /// All of the rows, in f32 if memory allows.
    fn narrowed(form: &Form<'a>) -> Self {
        let (k, units) = match form.data.k.narrowed(&form.column_scale) {
            Some(copy) => (copy, form.column_scale.to_vec()),
            None => (form.data.k.clone(), vec![1.0; form.columns()]),
        };
        StandIn { k, units, b: form.b.to_vec(), weights: form.data.weights() }
    }

    /// About so many rows, reweighted to stand for all; and the factor of their Gram matrix, if that is safely definite.
    fn sample(form: &Form<'a>, count: usize, watch: &Watch) -> Stoppable<(Self, Option<Mat<f64>>)> {
        let (n, runs, mut random) = (form.columns(), count.div_ceil(RUN), fastrand::Rng::with_seed(0));
        let apart = form.rows() / RUN / runs;
        let starts = (0..runs).map(|k| RUN * (k * apart + random.usize(..apart)));
        let rows: Vec<usize> = starts.flat_map(|start| start..start + RUN).collect();
        let mut block: Block = form.data.select(&Pick::List(&rows), &Pick::all(n));
        let share = dot(&block.scale, &block.scale) / dot(&form.data.scale, &form.data.scale);
        block.scale = scaled(share.sqrt().recip(), &block.scale).into();
        let mut gram = streamed_gram(&block.scaled(&form.column_scale), watch);
        watch.look()?;
        for j in 0..n {
            // A column whose weight is in a few rows is mostly missing from the sample.
            let missing = if gram[(j, j)] < 0.5 { 1.0 - gram[(j, j)] } else { 0.0 };
            gram[(j, j)] += missing + form.ridge[j] * form.column_scale[j].powi(2);
        }
        let is_safe = cholesky(&mut gram, watch)? && smallest_eigenvalue(&gram) > LEAST_EIGENVALUE;
        let (b, weights) = (Pick::List(&rows).gather(&form.b), block.weights());
        Ok((StandIn { k: block.k, units: vec![1.0; n], b, weights }, is_safe.then_some(gram)))
    }

    /// Also returns the residual.
    fn probe(&self, form: &Form, loss: Term, z: Vec<f64>, watch: &Watch) -> Stoppable<(Probe, Vec<f64>)> {
        watch.spend(self.k.shape().pass())?;
        let x = zip(&zip(&z, &form.column_scale, |z, scale| z * scale), &self.units, |x, unit| x / unit);
        let found = self.k.sweep(
            &x,
            #[inline(always)]
            |rows, t, y| {
                add_scaled(t, -1.0, &self.b[rows.clone()]);
                loss.respond(t, Some(&self.weights[rows]), y)
            },
        );
        let gradient = zip(&found.gradient, &self.units, |g, unit| g / unit);
        Ok((Probe::new(form, z, found.totals[0], &gradient), found.products))
    }

    /// Minimises until the expected decrease is this share of the objective's size. Returns the point, if it gets there.
    fn solve(&self, form: &Form, loss: Term, inverse: &mut Inverse, goal: f64, watch: &Watch) -> Stoppable<Option<Vec<f64>>> {
        let mut z = vec![0.0; form.columns()];
        if inverse.lower.is_some() {
            let most = CLIP * form.objective.signal;
            let clipped = if loss.is_robust() { Term { lo: -most, hi: most, ..loss } } else { loss };
            z = inverse.precondition(scaled(-1.0, &self.probe(form, clipped, z, watch)?.0.gradient));
        }
        let (mut at, t) = self.probe(form, loss, z, watch)?;
        // This is about the reciprocal of the share of rows on the quadratic piece.
        inverse.stride = typical(t.len(), |i| magnitude(t[i] / loss.linear_from())).map_or(1.0, |far| (1.8 * far).max(1.0));
        let gross = form.objective.gross_residual(|i| t[i % t.len()]);
        let excess = |(t, weight): (&f64, &f64)| weight * (loss.value(*t) - loss.value(t.clamp(-gross, gross)));
        let gross: f64 = t.iter().zip(&self.weights).map(excess).sum();
        let mut decreases = Vec::new();
        while decreases.len() < STEPS {
            let decrease = inverse.decrease(&at);
            log::trace!("quasi-Newton: {:.9e}, expecting {decrease:.1e} less", at.value);
            if decrease <= goal * (at.value - gross).max(1e-6 * at.value) {
                return Ok(Some(at.z));
            }
            let is_slow = decreases.iter().rev().nth(PATIENCE).is_some_and(|&old| old < GAIN * decrease);
            if is_slow || inverse.advance(&mut at, |z| self.probe(form, loss, z, watch))?.is_none() {
                break;
            }
            decreases.push(decrease);
        }
        Ok(None)
    }
}

/// Moves the lane to its solution, by way of a sample of so many rows if that is given.
///
/// If it ends as converged, the certificate has also shown that the columns are independent, apart from any of zeros.
pub(super) fn descend<'a>(lane: &mut Incumbent<'a>, sample: Option<usize>, run: &mut Run) -> Stoppable<Outcome> {
    let (form, watch, gave_up) = (&lane.form.clone(), &run.watch.clone(), Ok(Outcome::Abandoned));
    let (Some(mut prover), Some(loss)) = (Prover::new(&form.objective), form.loss) else { return gave_up };
    let (mut inverse, mut goal) = (Inverse::default(), lane.tolerance / prover.curvature().looseness());
    let start = match sample {
        None => StandIn::narrowed(form).solve(form, loss, &mut inverse, (0.3 * goal).max(1e-12), watch)?,
        Some(count) => {
            let (rows, Some(lower)) = StandIn::sample(form, count, watch)? else { return gave_up };
            inverse.lower = Some(lower);
            // The sample's own noise is n/count of the objective, so there is no use in going far below that.
            let start = rows.solve(form, loss, &mut inverse, 0.02 * form.columns() as f64 / count as f64, watch)?;
            inverse.pairs.clear();
            start
        }
    };
    run.lap(|stages| &mut stages.iterate);
    let Some(start) = start else { return gave_up };

    let x_of = |z: &[f64]| zip(z, &form.column_scale, |z, scale| z * scale);
    let measure = |prover: &Prover<'a>, z: Vec<f64>| {
        watch.spend(form.data.k.shape().pass())?;
        let claim = Claim { objective: &form.objective, x: form.coefficients_of(&x_of(&z)), v: Vec::new() };
        let measured = prover.measure(claim);
        Ok((Probe::new(form, z, measured.loss(), measured.gradient()), measured))
    };
    let (mut at, mut measured) = measure(&prover, start)?;
    let mut proof = None;
    for _ in 0..LAST_STEPS {
        run.record(form, || State::new(form, Point::new(x_of(&at.z), PerBlock::default())));
        let decrease = inverse.decrease(&at) / (at.value - measured.loss() + measured.capped_loss());
        log::debug!("quasi-Newton: expecting {decrease:.1e} of the objective less, for a goal of {goal:.1e}");
        if !decrease.gt(&(3.0 * goal)) {
            let gap = proof.insert(prover.by_curvature(&measured, watch)).gap;
            goal = goal.min(decrease * lane.tolerance / gap);
            if gap <= lane.tolerance || !prover.curvature().has_hope() || !goal.gt(&1e-18) {
                break;
            }
        }
        let next = if run.proceeds() { inverse.advance(&mut at, |z| measure(&prover, z)) } else { Ok(None) };
        let Ok(Some(next)) = next else { break };
        (measured, proof) = (next, None);
    }
    lane.offer(State::at_slopes(form, x_of(&at.z), measured.into_products()), proof, run);
    run.lap(|stages| &mut stages.certify);
    Ok(if lane.is_done() { Outcome::Converged } else { Outcome::Abandoned })
}
