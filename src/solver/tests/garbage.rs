//! The certificate against a backend that cannot be trusted.

use faer::Mat;
use futures::FutureExt;
use futures::future::{BoxFuture, ready};

use crate::backend::cpu::Cpu;
use crate::backend::probe::Measurement;
use crate::backend::{
    Backend, Centre, Controls, Displacement, Engine, Layout, Limits, Metric, PackedCopy, Residuals,
};
use crate::cost::Rates;
use crate::matrix::Scaled;
use crate::watch::Watch;
use crate::{Draws, Fit, Grid, Loss, Matrix, Problem, Result, Settings, Solver, Status, Work};

/// Reports convergence at once, and hands back what its function makes of random numbers.
#[derive(Clone, Copy)]
struct Garbage(fn(f32) -> f32);

struct GarbageEngine<'a>(Garbage, Box<dyn Engine + 'a>, fastrand::Rng);

impl Backend for Garbage {
    fn engine_async<'f, 'a: 'f>(
        &'f self,
        layout: Layout<'a>,
        _: &'f mut PackedCopy,
        _: bool,
    ) -> BoxFuture<'f, Result<Box<dyn Engine + 'a>>> {
        let spoil = |engine| Box::new(GarbageEngine(*self, engine, fastrand::Rng::with_seed(1))) as _;
        ready(Cpu.engine(layout).map(spoil)).boxed()
    }

    fn gram_async<'f>(
        &'f self,
        matrix: &'f Scaled,
        _: Limits,
        _: &'f Watch,
        _: &'f mut Work,
    ) -> BoxFuture<'f, Result<Mat<f64>>> {
        ready(Ok(Mat::full(matrix.columns(), matrix.columns(), self.0(0.3).into()))).boxed()
    }

    fn kernel_rates(&self, _: &Scaled, _: &Scaled) -> Result<Vec<Measurement>> {
        Ok(Vec::new())
    }

    fn rates(&self) -> Option<Rates> {
        self.device().map(|_| Rates::BEST)
    }

    fn device(&self) -> Option<&str> {
        Some("garbage")
    }
}

impl Engine for GarbageEngine<'_> {
    fn gram(&mut self, block: usize) -> BoxFuture<'_, Result<Mat<f64>>> {
        async move { self.1.gram(block).await.map(|gram| gram * f64::from(self.0.0(0.3))) }.boxed()
    }

    fn set_metric(&mut self, _: Metric) -> BoxFuture<'_, Result<()>> {
        ready(Ok(())).boxed()
    }

    fn centre(&mut self, centre: Centre) -> BoxFuture<'_, Result<()>> {
        self.1.centre(centre)
    }

    fn iterate(&mut self, _: Controls, iterations: usize) -> BoxFuture<'_, Result<Residuals>> {
        async move { Ok(Residuals { iterations, ..Residuals::default() }) }.boxed()
    }

    fn step(&mut self, skipped: usize) -> BoxFuture<'_, Result<Displacement>> {
        async move {
            let mut step = self.1.step(skipped).await?;
            step.y
                .iter_mut()
                .chain([&mut step.x])
                .flatten()
                .for_each(|value| *value = self.0.0(self.2.f32() - 0.5));
            Ok(step)
        }
        .boxed()
    }

    fn take_work(&mut self) -> Work {
        Work::default()
    }
}

fn problems() -> Vec<Problem<'static>> {
    let mut random = fastrand::Rng::with_seed(2);
    let mut values = |count: usize| (0..count).map(|_| random.f64() - 0.5).collect::<Vec<f64>>();
    let (tall, wide, long, short) = (
        Matrix::row_major(40, 6, values(240)).unwrap(),
        Matrix::row_major(6, 40, values(240)).unwrap(),
        values(40),
        values(6),
    );
    let all = [
        Problem::huber(&tall, long.clone(), 0.2),
        Problem::lad(&tall, long.clone()).and_then(|problem| problem.with_intercept(true)),
        Problem::lasso(&tall, long.clone(), 0.05),
        Problem::fusion(&tall, long, 0.05).and_then(|problem| problem.with_loss(Loss::Absolute)),
        Problem::lasso(&wide, short.clone(), 0.05),
        Problem::basis_pursuit(&wide, short),
    ];
    all.map(Result::unwrap).into()
}

const KINDS: [fn(f32) -> f32; 6] =
    [|value| value, |_| 0.0, |_| f32::NAN, |_| f32::INFINITY, |value| 1e30 * value, |value| 1e-3 * value];

#[test]
fn garbage_from_a_backend_is_never_optimal() {
    for problem in problems() {
        let truth = Solver::cpu().solve(&problem, &Settings::default()).unwrap();
        for kind in KINDS {
            let solve = |polish| {
                Solver::on(Garbage(kind))
                    .solve(&problem, &Settings { polish, ..Settings::default() })
                    .unwrap()
            };
            let Fit { status, objective, gap, coefficients, notes, .. } = solve(false);
            assert_ne!(status, Status::Optimal);
            assert!(
                coefficients.iter().all(|x| x.is_finite()) && notes[0].contains("best point"),
                "{status}: {notes:?}"
            );
            assert!(
                objective - truth.objective <= gap * objective,
                "a gap of {gap} for {objective} against {}",
                truth.objective
            );

            // The polish can find the answer without the backend, but then it is the right one.
            let polished = solve(true);
            assert!(
                polished.status != Status::Optimal
                    || (polished.objective - truth.objective).abs() <= 1e-8 * truth.objective
            );
        }
    }
}

#[test]
fn garbage_does_not_spoil_a_large_median() {
    let mut random = fastrand::Rng::with_seed(4);
    let mut values = |count: usize| (0..count).map(|_| random.f64() - 0.5).collect::<Vec<f64>>();
    let problem =
        Problem::lad(Matrix::row_major(12_000, 20, values(240_000)).unwrap(), values(12_000)).unwrap();
    let truth = Solver::cpu().solve(&problem, &Settings::default()).unwrap();
    for kind in KINDS {
        let fit = Solver::on(Garbage(kind)).solve(&problem, &Settings::default()).unwrap();
        assert!(fit.status == Status::Optimal, "{}: {}", fit.plan, fit.status);
        assert!((fit.objective / truth.objective - 1.0).abs() <= 1e-8);
    }
}

#[test]
fn garbage_from_an_ensemble_is_neither_a_draw_nor_a_fit() {
    let mut random = fastrand::Rng::with_seed(3);
    let mut values = |count: usize| (0..count).map(|_| random.f64() - 0.5).collect::<Vec<f64>>();
    let (a, b) = (Matrix::row_major(4000, 36, values(144_000)).unwrap(), values(4000));
    let (huber, loss) = (Problem::huber(&a, &b, 0.3).unwrap(), Loss::Huber { delta: 0.3 });
    let lasso = Problem::lasso(&a, &b, 1.0).unwrap().with_loss(loss).unwrap();
    let results = |solver: Solver| {
        let draws = solver.bootstrap(&huber, &Draws::new(6, 0), &Settings::default()).unwrap().draws;
        (draws.concat(), solver.path(&lasso, &Grid::Count(7), &Settings::default()).unwrap())
    };
    let (draws, path) = results(Solver::cpu());
    assert!(path[6].plan.contains("together"));
    for kind in KINDS {
        let (found, fits) = results(Solver::on(Garbage(kind)));
        // A standard error is about 0.016.
        assert!(found.len() == draws.len() && found.iter().zip(&draws).all(|(a, b)| (a - b).abs() < 1e-4));
        for (fit, truth) in fits.iter().zip(&path) {
            assert!(fit.status == Status::Optimal && (fit.objective / truth.objective - 1.0).abs() <= 1e-8);
        }
    }
}
