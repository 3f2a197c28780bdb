//! The jobs of the ceiling table. At size 1 they have the shapes of benches/peers/ceiling.py.

use std::time::Instant;

use splitfit::{Draws, Fit, Folds, Grid, Loss, Matrix, Problem, Result, Scale, Settings, Solver};

use super::measure::TOLERANCE;
use super::tomography::{Beams, LAMBDA, sinogram};
use super::workloads::{heavy_noise, times};
use crate::output::outcome::{Findings, Outcome, worst};
use crate::synthetic::Random;

const HUBER: Loss = Loss::Huber { delta: 1.0 };
/// Like the lambdas, they shrink with the square root of the size.
const DRAWS: usize = 200;
/// The taus are the multiples of one over this.
const SLICES: u32 = 20;
const FOLDS: Folds = Folds::Random { count: 5, seed: 0 };
const LAMBDAS: usize = 100;

pub struct Data {
    pub a: Matrix<'static>,
    pub b: Vec<f64>,
    /// Of the values of A.
    pub bytes: usize,
}

enum Task {
    Fit(Loss),
    FitWithErrors(Loss),
    Pursuit,
    /// Of a square image.
    TotalVariation,
    CrossValidatedLasso(Loss),
    Quantiles,
    Bootstrap(Loss),
}

pub struct Job {
    pub name: &'static str,
    /// Makes about `size` times the usual number of entries.
    pub make: fn(size: f64) -> Result<Data>,
    task: Task,
}

impl Job {
    /// From stating the problem to its last certificate.
    pub fn run(&self, solver: &Solver, data: &Data, size: f64) -> Result<Findings> {
        let start = Instant::now();
        let mut fits = self.fits(solver, data, size)?;
        fits.iter_mut().for_each(|fit| fit.notes.clear());
        Ok(Findings::new(fits.into_iter().map(Outcome::from).collect(), &[], start.elapsed().as_secs_f64()))
    }

    /// Their stages and work add up to the job's, and they are all optimal only if it is.
    fn fits(&self, solver: &Solver, Data { a, b, .. }: &Data, size: f64) -> Result<Vec<Fit>> {
        let (mut settings, count) = (Settings::default(), |usual: usize| times(usual, size.min(1.0).sqrt()));
        (settings.tolerance, settings.std_errors) = (TOLERANCE, matches!(self.task, Task::FitWithErrors(_)));
        let regression = |loss: Loss| Problem::least_squares(a, b)?.with_loss(loss)?.with_intercept(true);
        let solve = |problem: Problem| Ok(vec![solver.solve(&problem, &settings)?]);
        let (mut fits, status) = match self.task {
            Task::Fit(loss) | Task::FitWithErrors(loss) => return solve(regression(loss)?),
            Task::Pursuit => return solve(Problem::basis_pursuit(a, b)?),
            Task::TotalVariation => {
                let neighbours = Matrix::grid(a.columns().isqrt(), a.columns().isqrt())?;
                return solve(Problem::generalized_lasso(a, b, neighbours, LAMBDA)?.with_intercept(true)?);
            }
            Task::Quantiles => {
                let taus: Vec<f64> = (1..SLICES).map(|k| f64::from(k) / f64::from(SLICES)).collect();
                return solver.quantiles(&regression(Loss::Absolute)?, &taus, &settings);
            }
            Task::CrossValidatedLasso(loss) => {
                let problem = Problem::lasso(a, b, 1.0)?.with_loss(loss)?.with_intercept(true)?;
                let found =
                    solver.cross_validate(&problem, &Grid::Count(count(LAMBDAS)), &FOLDS, &settings)?;
                (found.fits, found.status)
            }
            Task::Bootstrap(loss) => {
                let found = solver.bootstrap(&regression(loss)?, &Draws::new(count(DRAWS), 0), &settings)?;
                (vec![found.fit], found.status)
            }
        };
        fits[0].status = worst([fits[0].status, status].into_iter());
        Ok(fits)
    }
}

/// Correlated columns in f32, and heavy-tailed noise.
fn regression([rows, columns, nonzeros]: [usize; 3], size: f64) -> Result<Data> {
    // The columns shrink too where the matrix would no longer be tall.
    let (mut random, rows) = (Random::new(0), times(rows, size));
    let narrowed = columns.min(rows.div_ceil(10));
    let truth = random.sparse(narrowed, (nonzeros * narrowed).div_ceil(columns));
    let (mut values, mut b) = (Vec::with_capacity(rows * narrowed), Vec::new());
    for _ in 0..rows {
        let row = random.correlated(1, narrowed, 0.7);
        b.push(random.response(&row, &truth, 0.0)[0] + heavy_noise(&mut random));
        values.extend(row.iter().map(|&value| value as f32));
    }
    Ok(Data { bytes: size_of_val(&values[..]), a: Matrix::row_major(rows, narrowed, values)?, b })
}

fn pursuit(size: f64) -> Result<Data> {
    let (mut random, rows) = (Random::new(0), times(2000, size.sqrt()));
    let (values, truth) =
        (random.normals(4 * rows * rows, (rows as f64).powf(-0.5)), random.sparse(4 * rows, rows / 5));
    let b = random.response(&values, &truth, 0.0);
    Ok(Data { bytes: size_of_val(&values[..]), a: Matrix::row_major(rows, 4 * rows, values)?, b })
}

fn tomography(size: f64) -> Result<Data> {
    let side = times(128, size.sqrt());
    let Beams { rows, offsets, indices, values } = Beams::new(side);
    let bytes = size_of_val(&values[..]);
    let a = Matrix::csc(rows, side * side, offsets, indices, values)?;
    Ok(Data { b: sinogram(&a, side)?, a, bytes })
}

fn tall(size: f64) -> Result<Data> {
    regression([400_000, 256, 256], size)
}

fn narrow(size: f64) -> Result<Data> {
    regression([100_000, 100, 100], size)
}

pub const JOBS: [Job; 9] = [
    Job { name: "huber", make: tall, task: Task::Fit(HUBER) },
    Job {
        name: "huber-scale",
        make: tall,
        task: Task::FitWithErrors(Loss::ScaledHuber { scale: Scale::Mad, k: Loss::HUBER_K }),
    },
    Job { name: "median", make: tall, task: Task::FitWithErrors(Loss::Quantile { tau: 0.5 }) },
    Job { name: "pursuit", make: pursuit, task: Task::Pursuit },
    Job { name: "tomography", make: tomography, task: Task::TotalVariation },
    Job {
        name: "lasso-cv",
        make: |size| regression([200_000, 500, 30], size),
        task: Task::CrossValidatedLasso(Loss::Squared),
    },
    Job {
        name: "huber-lasso-cv",
        make: |size| regression([20_000, 200, 20], size),
        task: Task::CrossValidatedLasso(HUBER),
    },
    Job { name: "quantiles", make: narrow, task: Task::Quantiles },
    Job { name: "bootstrap", make: narrow, task: Task::Bootstrap(HUBER) },
];
