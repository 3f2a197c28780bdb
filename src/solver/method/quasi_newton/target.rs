//! What L-BFGS minimises, and the rows that it does so on.

use faer::Mat;

use super::inverse::ValueAndGradient;
use crate::backend::cpu::streamed_gram;
use crate::linear::dense::{cholesky, smallest_eigenvalue};
use crate::matrix::vector::{add_scaled, dot, scaled, zip};
use crate::matrix::{Operator, Pick};
use crate::problem::{Function, Smooth};
use crate::solver::form::{Block, Form};
use crate::watch::{Stoppable, Watch};

/// A sample is drawn in runs of this many rows, which share cache lines where columns are stored.
const RUN: usize = 8;
/// Below this eigenvalue on unit columns, a Gram matrix in f32 is too inexact to be the metric.
const LEAST_EIGENVALUE: f64 = 2e-5;
/// A unit column whose square in the sample is below this has its weight in a few rows, which the sample has missed.
const MISSED_COLUMN: f64 = 0.5;

/// A form's objective, in variables z for unit columns.
#[derive(Clone, Copy)]
pub(super) struct Target<'t, 'a> {
    pub form: &'t Form<'a>,
    pub loss: Smooth<'t>,
}

impl Target<'_, '_> {
    /// In the form's own variables.
    pub fn x(self, z: &[f64]) -> Vec<f64> {
        zip(z, &self.form.column_scale, |z, scale| z * scale)
    }

    /// From the loss, and its gradient for the form's own columns.
    pub fn probe(self, z: Vec<f64>, loss: f64, gradient: &[f64]) -> ValueAndGradient {
        let x = self.x(&z);
        let ridge = zip(&self.form.ridge, &x, |ridge, x| ridge * x);
        let value = loss + 0.5 * dot(&ridge, &x);
        let gradient = self.x(&zip(gradient, &ridge, |g, ridge| g + ridge));
        ValueAndGradient { z, value, gradient }
    }
}

/// About `count` of m rows: one run, at random, from each of some equal stretches.
fn stratified_rows(m: usize, count: usize) -> Vec<usize> {
    let runs = count.div_ceil(RUN);
    let apart = m / RUN / runs;
    let mut random = fastrand::Rng::with_seed(0);
    let mut rows = Vec::with_capacity(runs * RUN);
    for k in 0..runs {
        let start = RUN * (k * apart + random.usize(..apart));
        rows.extend(start..start + RUN);
    }
    rows
}

/// A form's data, or what stands in for it. Its columns are the form's, times `units`.
pub(super) struct StandIn<'a> {
    k: Operator<'a>,
    units: Vec<f64>,
    b: Vec<f64>,
    function: Function,
    pub weights: Vec<f64>,
}

impl<'a> StandIn<'a> {
    fn of(block: Block<'a>, b: Vec<f64>) -> Self {
        StandIn {
            units: vec![1.0; block.k.columns()],
            weights: block.weights(),
            k: block.k,
            b,
            function: block.function,
        }
    }

    fn all(form: &Form<'a>) -> Self {
        Self::of(form.data.clone(), form.b.to_vec())
    }

    /// All, in f32 if they are dense and memory allows.
    pub fn narrowed(form: &Form<'a>) -> Self {
        match form.data.k.narrowed(&form.column_scale) {
            Some(k) => StandIn { k, units: form.column_scale.to_vec(), ..Self::all(form) },
            None => Self::all(form),
        }
    }

    /// About so many, reweighted to stand for all; with the factor of their Gram matrix, if that is safely definite.
    /// The ridge counts beside the loss's mean `curvature`.
    pub fn sample(
        form: &Form<'a>,
        count: usize,
        curvature: f64,
        watch: &Watch,
    ) -> Stoppable<Option<(Self, Mat<f64>)>> {
        let n = form.columns();
        let rows = stratified_rows(form.rows(), count);
        let mut block: Block = form.data.select(&Pick::List(&rows), &Pick::all(n));
        let share = dot(&block.scale, &block.scale) / dot(&form.data.scale, &form.data.scale);
        block.scale = scaled(share.sqrt().recip(), &block.scale).into();
        let mut gram = streamed_gram(&block.scaled(&form.column_scale), watch);
        watch.look()?;
        for j in 0..n {
            let missing = if gram[(j, j)] < MISSED_COLUMN { 1.0 - gram[(j, j)] } else { 0.0 };
            gram[(j, j)] += missing + form.ridge[j] * form.column_scale[j].powi(2) / curvature;
        }
        let is_definite = cholesky(&mut gram, watch)?;
        let is_safe = is_definite && smallest_eigenvalue(&gram) > LEAST_EIGENVALUE;
        if !is_safe {
            return Ok(None);
        }
        let b = Pick::List(&rows).gather(&form.b);
        Ok(Some((Self::of(block, b), gram)))
    }

    /// Also returns the residual.
    pub fn probe(
        &self,
        target: Target,
        z: Vec<f64>,
        watch: &Watch,
    ) -> Stoppable<(ValueAndGradient, Vec<f64>)> {
        watch.spend(self.k.shape().pass())?;
        let loss = if let Function::Likelihood(own) = &self.function { own.loss() } else { target.loss };
        let found = self.k.sweep(
            &zip(&target.x(&z), &self.units, |x, unit| x / unit),
            #[inline(always)]
            |rows, t, y| {
                add_scaled(t, -1.0, &self.b[rows.clone()]);
                loss.respond(rows.clone(), t, Some(&self.weights[rows]), y)
            },
        );
        let gradient = zip(&found.gradient, &self.units, |g, unit| g / unit);
        Ok((target.probe(z, found.totals[0], &gradient), found.products))
    }
}
