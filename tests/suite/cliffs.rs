//! Problems that are much alike take much the same work, as it is counted. `src/solver/tests/plans.rs` does so for single fits.

use splitfit::{Fit, Folds, Grid, Loss, Matrix, Problem, Scale, Settings, Solver, Status};

use crate::generator::draw_outcome;
use crate::support::{assert_close, optimal};
use crate::synthetic::Random;

fn data(m: usize, n: usize, loss: Loss) -> (Matrix<'static>, Vec<f64>) {
    let random = &mut Random::new(1);
    let entries = random.normals(m * n, 1.0);
    let mut respond = |row: &[f64]| match loss {
        Loss::Logistic | Loss::Poisson => draw_outcome(random, loss, 0.7 * (row[0] - row[1])),
        _ => row[0] - row[1] + random.normal().powi(3),
    };
    let b = entries.chunks(n).map(&mut respond).collect();
    (Matrix::row_major(m, n, entries).unwrap(), b)
}

fn passes(fits: &[Fit]) -> f64 {
    assert!(fits.iter().all(|fit| fit.status == Status::Optimal));
    fits.iter().map(|fit| fit.work.host_passes as f64).sum()
}

#[test]
fn paths_folds_likelihoods_and_scales_have_no_cliffs() {
    const MAD: Loss = Loss::ScaledHuber { scale: Scale::Mad, k: 1.345 };
    type Job = fn(&Problem) -> Vec<Fit>;
    let path: Job = |problem| Solver::cpu().path(problem, &Grid::Count(12), &Settings::default()).unwrap();
    let folds: Job = |problem| {
        let folds = Folds::Random { count: 3, seed: 0 };
        Solver::cpu().cross_validate(problem, &Grid::Count(8), &folds, &Settings::default()).unwrap().fits
    };
    let one: Job = |problem| vec![optimal(&Solver::cpu(), &problem.clone().with_lambda(5.0).unwrap())];
    // Each crosses the size up to which a problem counts as small.
    let tall = [(2400, 30), (3400, 30), (4800, 30), (6800, 30), (9600, 30)];
    let wide = [(70, 350), (85, 425), (100, 500), (120, 600), (140, 700)];
    let sweeps = [
        ("a logistic lasso's folds", Loss::Logistic, folds, tall),
        ("a Poisson lasso's path", Loss::Poisson, path, tall),
        ("a wide lasso's folds", Loss::Squared, folds, wide),
        ("a wide logistic lasso's path", Loss::Logistic, path, wide),
        ("a lasso with a scale", MAD, one, tall),
    ];
    for (name, loss, job, shapes) in sweeps {
        let counts = shapes.map(|(m, n)| {
            let (a, b) = data(m, n, loss);
            passes(&job(&Problem::lasso(a, b, 1.0)
                .unwrap()
                .with_loss(loss)
                .unwrap()
                .with_intercept(true)
                .unwrap()))
        });
        println!("{name}: {counts:?}");
        assert!(
            counts.windows(2).all(|two| two[0].max(two[1]) < 3.0 * two[0].min(two[1])),
            "{name}: {counts:?}"
        );
    }
}

#[test]
fn an_elastic_net_path_has_the_fits_of_its_strengths_for_a_fraction_of_the_passes() {
    for loss in [Loss::Squared, Loss::Logistic] {
        let (a, b) = data(150, 900, loss);
        let problem =
            Problem::lasso(a, b, 1.0).unwrap().with_loss(loss).unwrap().with_intercept(true).unwrap();
        let strengths = Vec::from_iter((0..20).map(|k| [20.0, 30.0].map(|first| first * 0.93f64.powi(k))));
        let fits = Solver::cpu().elastic_net_path(&problem, &strengths, &Settings::default()).unwrap();
        let alone = |&[lambda, ridge]: &[f64; 2]| {
            optimal(&Solver::cpu(), &problem.clone().with_lambda(lambda).unwrap().with_ridge(ridge).unwrap())
        };
        let expected = Vec::from_iter(strengths.iter().map(alone));
        for (fit, expected) in fits.iter().zip(&expected) {
            assert_close(&[fit.objective], &[expected.objective], 2e-8);
            assert_eq!(fit.lambda, expected.lambda);
        }
        assert!(fits.len() == 20 && 2.0 * passes(&fits) < passes(&expected), "{}", passes(&fits));
        assert!(Solver::cpu().elastic_net_path(&problem, &[[1.0, -1.0]], &Settings::default()).is_err());
    }
}

#[test]
fn a_standardized_wide_fusion_is_that_of_its_scaled_columns() {
    let (m, n) = (60, 1500);
    let (a, b) = data(m, n, Loss::Squared);
    let columns = Vec::from_iter(
        (0..n).map(|j| a.multiply(&Vec::from_iter((0..n).map(|k| f64::from(k == j)))).unwrap()),
    );
    let scaled = |column: &Vec<f64>| {
        let deviation = splitfit::nalgebra::DVector::from_column_slice(column).variance().sqrt();
        Vec::from_iter(column.iter().map(|entry| entry / deviation))
    };
    let by_hand = Matrix::column_major(m, n, Vec::from_iter(columns.iter().flat_map(scaled))).unwrap();
    for loss in [Loss::Squared, Loss::Absolute] {
        let [standardized, plain] = [(&a, true), (&by_hand, false)].map(|(a, standardize)| {
            let problem = Problem::fusion(a, &b, 30.0).unwrap().with_loss(loss).unwrap();
            optimal(
                &Solver::cpu(),
                &problem.with_intercept(true).unwrap().with_standardize(standardize).unwrap(),
            )
            .objective
        });
        assert_close(&[standardized], &[plain], 2e-8);
    }
}

#[test]
fn noisy_pursuit_with_uncentred_columns_needs_no_sturdier_plan() {
    let (m, n) = (150, 600);
    let random = &mut Random::new(2);
    let entries = Vec::from_iter((0..m * n).map(|k| random.normal() + [0.0, 3.0, 100.0][k % 3]));
    let truth = random.sparse(n, 60);
    let b = random.response(&entries, &truth, 0.1);
    let problem = Problem::basis_pursuit(Matrix::row_major(m, n, entries).unwrap(), b).unwrap();
    let fit = optimal(&Solver::cpu(), &problem.with_sigma(0.1 * (m as f64).sqrt()).unwrap());
    assert!(!fit.plan.contains("careful") && !fit.plan.contains("double-double"), "{}", fit.plan);
}

#[test]
fn a_wide_poisson_fit_soon_shows_that_it_has_no_optimum() {
    let (a, b) = data(150, 900, Loss::Poisson);
    let fit = Solver::cpu().solve(&Problem::poisson(a, b).unwrap(), &Settings::default()).unwrap();
    assert!(fit.status == Status::Stalled && !fit.diverging.is_empty(), "{:?}", fit.notes);
    assert!(fit.work.polish_steps < 100, "{:?}", fit.work);
}
