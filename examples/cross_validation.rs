//! Chooses a lasso's lambda by cross-validation, on a sparse matrix.

use splitfit::{Folds, Grid, Matrix, Problem, Settings, Solver};

fn main() -> splitfit::Result<()> {
    let mut random = fastrand::Rng::with_seed(0);
    let entries: Vec<_> =
        (0..5000).map(|_| (random.usize(..500), random.usize(..100), random.f64() - 0.5)).collect();
    let a = Matrix::from_triplets(500, 100, &entries)?;
    let truth: Vec<f64> = (0..100).map(|j| if j % 20 == 0 { 2.0 } else { 0.0 }).collect();
    let b: Vec<f64> = a.multiply(&truth)?.iter().map(|value| value + 0.5 * (random.f64() - 0.5)).collect();

    let problem = Problem::lasso(&a, &b, 0.0)?.with_intercept(true)?;
    let folds = Folds::Random { count: 5, seed: 0 };
    let found = Solver::auto().cross_validate(&problem, &Grid::Count(50), &folds, &Settings::default())?;
    let fit = &found.fits[found.one_standard_error];
    let support: Vec<usize> = (0..100).filter(|&j| fit.coefficients[j] != 0.0).collect();
    println!("lambda {:.3} keeps the columns {support:?}", fit.lambda.unwrap_or_default());
    Ok(())
}
