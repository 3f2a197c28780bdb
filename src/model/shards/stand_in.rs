//! The loss's quadratic model as a least-squares problem of n rows, which the client solves like any other.

use super::link::Overview;
use super::message::{Curvature, Means, Reading, Weighing};
use crate::backend::cpu::Cpu;
use crate::certificate::{Decrement, Root};
use crate::error::Result;
use crate::matrix::vector::{dot, zip};
use crate::matrix::{Matrix, Reads};
use crate::model::workspace::{Workspace, request};
use crate::problem::{Loss, Problem};
use crate::settings::Settings;
use crate::solver::{Persistence, Point, Request, Run, State};
use crate::watch::Watch;

/// The gap that is asked of a model.
const TOLERANCE: f64 = 1e-11;
/// A last row keeps its objective from vanishing, at this share of the whole one.
const CONSTANT: f64 = 1e-6;
/// A Gram matrix in f32 is raised by this share of its diagonal, which covers its errors.
const SINGLE_DAMPING: f64 = 4e-6;

pub(super) struct StandIn<'a> {
    pub root: Root,
    pub weighing: Weighing,
    /// Of the rows' weights in the Gram matrix.
    pub mass: f64,
    /// A row's t changes by at most this times the length of a step in the metric.
    pub leverage: f64,
    problem: Problem<'a>,
    workspace: Workspace<'a>,
}

/// What a model makes of a point.
pub(super) struct Step {
    pub x: Vec<f64>,
    /// Half of the model's curvature along the step.
    pub energy: f64,
    pub decrement: Decrement,
}

impl<'a> StandIn<'a> {
    /// `None` if the matrix is of no use, or the watch has stopped.
    pub fn new(
        curvature: &Curvature,
        weighing: Weighing,
        (problem, overview): (&Problem<'a>, &Overview),
        watch: &Watch,
    ) -> Result<Option<Self>> {
        let (mut matrix, frame) = (curvature.matrix(), &overview.frame);
        if matrix.ncols() != frame.scale.len() || !matrix.is_all_finite() {
            return Ok(None);
        } else if weighing.means == Means::Backend {
            (0..matrix.ncols()).for_each(|j| matrix[(j, j)] *= 1.0 + SINGLE_DAMPING);
        }
        let root = match curvature.is_triangle {
            true => Root::of_triangle(&matrix, frame.intercept, &frame.shift, curvature.mass, watch),
            false => Root::of_gram(matrix, frame.intercept, curvature.depth, watch),
        };
        let Ok(Some(root)) = root else { return Ok(None) };
        let (n, rows) = (overview.penalty_scale.len(), root.rows_of_coefficients());
        let entry =
            |k: usize| if k % (n + 1) < rows.nrows() { rows[(k % (n + 1), k / (n + 1))] } else { 0.0 };
        let a = Matrix::column_major(n + 1, n, Vec::from_iter((0..(n + 1) * n).map(entry)))?;
        let problem =
            problem.reweighted(Loss::Squared, 1.0).on_rows(a, vec![0.0; n + 1], &overview.penalty_scale)?;
        let leverage =
            (curvature.longest * root.inverse_norm(&frame.scale)).min(curvature.lightest.sqrt().recip());
        let workspace = Workspace::new(&problem, &Reads::default())?;
        Ok(Some(StandIn { root, weighing, mass: curvature.mass, leverage, problem, workspace }))
    }

    /// The model at x, for the problem's penalties and a curvature of `stiffness` times the Gram matrix, over that stiffness.
    /// Also returns the gradient in the root's coordinates.
    fn model(
        &self,
        problem: &Problem<'a>,
        (x, reading): (&[f64], &Reading),
        stiffness: f64,
    ) -> Result<(Problem<'a>, Vec<f64>)> {
        let (u, rows, n) =
            (self.root.solve(&reading.gradient), self.root.rows_of_coefficients(), self.problem.a.columns());
        let fitted = self.root.apply(x);
        let own = u.len() - rows.nrows()..u.len();
        let mut b = zip(&fitted[own.clone()], &u[own], |fitted, u| fitted - u / stiffness);
        b.resize(n, 0.0);
        b.push((2.0 * CONSTANT * reading.capped.max(0.0) / stiffness).sqrt());
        let model = self.problem.with_penalties_of(problem).reweighted(Loss::Squared, stiffness.recip());
        Ok((model.with_response(b)?, u))
    }

    pub fn step(
        &mut self,
        problem: &Problem<'a>,
        at: (&[f64], &Reading),
        stiffness: f64,
        watch: &Watch,
    ) -> Result<Step> {
        let ((model, u), (x, n)) = (self.model(problem, at, stiffness)?, (at.0, self.problem.a.columns()));
        let settings = Settings { tolerance: TOLERANCE, ..Settings::default() };
        let request = Request { persistence: Persistence::Quick, good_start: 0.0, ..request(TOLERANCE) };
        let solution =
            pollster::block_on(self.workspace.solve(&model, request, &mut Run::new(&Cpu, &settings, watch)))?;
        let here =
            State::evaluated(&solution.form, Point { x: x[..n].to_vec(), ..Point::origin(&solution.form) });
        let mut next = solution.coefficients();
        let mut decrease = here.objective * (1.0 + 16.0 * f64::EPSILON) - solution.proof.lower_bound();
        // The first row of the root is the intercept's alone, so that follows from the others.
        if let Some(&intercept) = x.get(n) {
            next.push(intercept);
            let moved = self.root.apply(&zip(&next, x, |next, x| next - x))[0];
            next[n] -= (moved + u[0] / stiffness) / self.root.of_intercept();
            decrease += 0.5 * (u[0] / stiffness).powi(2);
        }
        let step = self.root.apply(&zip(&next, x, |next, x| next - x));
        let (penalties, mut reach) = (
            stiffness * here.penalty_value(&solution.form),
            Decrement::reach(&solution.form.objective, stiffness),
        );
        reach.resize(x.len(), [f64::INFINITY; 2]);
        let decrement = Decrement { decrease: stiffness * decrease, stiffness, penalties, u, reach };
        Ok(Step { x: next, energy: 0.5 * stiffness * dot(&step, &step), decrement })
    }

    /// The least lambda at which the model at x has the null fit.
    pub fn largest_lambda(
        &mut self,
        problem: &Problem<'a>,
        at: (&[f64], &Reading),
        stiffness: f64,
        watch: &Watch,
    ) -> Result<f64> {
        let ((model, _), settings) = (self.model(problem, at, stiffness)?, Settings::default());
        let run = &mut Run::new(&Cpu, &settings, watch);
        let lambda =
            pollster::block_on(crate::model::null_fit::largest_lambda(&mut self.workspace, &model, run));
        self.workspace.candidate = None;
        Ok(stiffness * lambda?)
    }
}
