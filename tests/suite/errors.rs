//! Bad input is an error that names its cause.

use splitfit::{Error, Folds, Grid, Loss, Matrix, Problem, Result, Settings, Solver, XUpdate};

use crate::support::{assert_close, settings};

const VALUES: [f64; 6] = [1.0, 2.0, 3.0, 5.0, 7.0, 11.0];
const B: [f64; 3] = [1.0, 2.0, 4.0];

fn a() -> Matrix<'static> {
    Matrix::row_major(3, 2, &VALUES).unwrap()
}

fn lasso() -> Problem<'static> {
    Problem::lasso(a(), &B, 1.0).unwrap()
}

#[track_caller]
fn refused<T>(result: Result<T>, words: &[&str]) {
    let message = result.err().expect("an error").to_string();
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
}

#[test]
fn shapes() {
    refused(Matrix::row_major(4, 2, &VALUES), &["8", "6"]);
    refused(Problem::lad(a(), &[1.0, 2.0]), &["responses", "3", "2"]);
    refused(Problem::lad(Matrix::row_major(0, 2, &VALUES[..0]).unwrap(), &B[..0]), &["no rows"]);
    refused(Problem::lad(Matrix::row_major(3, 0, &VALUES[..0]).unwrap(), &B), &["no columns"]);
    refused(Problem::generalized_lasso(a(), &B, a().transposed(), 1.0), &["columns of F", "2", "3"]);
    refused(Problem::trend(&B, Some(&[1.0]), 1, 1.0), &["positions", "3", "1"]);
    refused(lasso().with_groups(&[0, 1, 2]), &["labels", "2", "3"]);
    refused(lasso().with_weights(&[1.0]), &["weights", "3", "1"]);
    refused(Matrix::graph(3, &[(0, 3)]), &["(0, 3)"]);
}

#[test]
fn values_that_are_not_finite_are_located() {
    for bad in [f64::NAN, f64::INFINITY] {
        let mut values = VALUES;
        values[3] = bad;
        let error = Problem::lad(Matrix::row_major(3, 2, &values).unwrap(), &B).unwrap_err();
        assert!(matches!(error, Error::NotFinite { row: 1, column: Some(1), .. }));
        refused(Problem::lad(Matrix::column_major(3, 2, &values).unwrap(), &B), &["row 0, column 1"]);
        refused(Problem::lad(Matrix::from_triplets(3, 2, &[(2, 0, bad)]).unwrap(), &B), &["row 2, column 0"]);
        refused(Problem::lad(a(), &values[1..4]), &["response", "row 2"]);
        refused(
            Problem::generalized_lasso(a(), &B, Matrix::row_major(3, 2, &values).unwrap(), 1.0),
            &["operator", "row 1"],
        );
    }
    for size in [1e200, 1e-200] {
        refused(
            Problem::lad(Matrix::row_major(3, 2, VALUES.map(|value| value * size).to_vec()).unwrap(), &B),
            &["column 0", "units"],
        );
    }
}

#[test]
fn parameters_are_named_with_their_values() {
    let solve = |change: fn(&mut Settings)| Solver::cpu().solve(&lasso(), &settings(change));
    refused(Problem::quantile(a(), &B, 1.5), &["tau", "1.5"]);
    refused(Problem::huber(a(), &B, 0.0), &["delta", "0"]);
    refused(Problem::lasso(a(), &B, f64::NAN), &["lambda", "NaN"]);
    refused(Problem::fused_lasso(a(), &B, 1.0, -2.0), &["fusion", "-2"]);
    refused(Problem::trend(&B, None, 4, 1.0), &["order", "4"]);
    refused(lasso().with_weights(&[1.0, -3.0, 1.0]), &["weight", "-3", "row 1"]);
    refused(lasso().with_weights(&[0.0; 3]), &["weight 0"]);
    refused(lasso().with_penalty_weights(&[1.0, -1.0]), &["penalty weight", "-1"]);
    refused(lasso().with_sigma(1.0), &["sigma", "the lasso"]);
    refused(Problem::basis_pursuit(a(), &B).unwrap().with_loss(Loss::Absolute), &["basis pursuit"]);
    refused(solve(|settings| settings.tolerance = 0.0), &["tolerance", "0"]);
    refused(solve(|settings| settings.relaxation = 2.0), &["relaxation", "2"]);
    refused(solve(|settings| settings.rho = Some(-1.0)), &["rho", "-1"]);
    refused(Solver::cpu().path(&lasso(), &Grid::Count(0), &Settings::default()), &["path", "0"]);
    refused(
        Solver::cpu().path(&Problem::lad(a(), &B).unwrap(), &Grid::Count(3), &Settings::default()),
        &["lambda"],
    );
    refused(Folds::Random { count: 4, seed: 0 }.split(&lasso()), &["folds", "4", "3"]);
}

#[test]
fn sparse_indices_are_checked_and_may_be_unsorted_or_repeated() {
    refused(Matrix::csr(2, 2, &[0, 1, 2], &[0, 2], &[1.0, 1.0]), &["row 1", "column index"]);
    refused(Matrix::csc(2, 2, &[0, 1, 2], &[-1, 0], &[1.0, 1.0]), &["column 0", "row index"]);
    refused(Matrix::csr(2, 2, &[0, 3, 2], &[0, 1], &[1.0, 1.0]), &["decrease"]);
    refused(Matrix::csr(2, 2, &[0, 1, 3], &[0, 1], &[1.0, 1.0]), &["offsets"]);
    refused(Matrix::csr(2, 2, &[0, 2], &[0, 1], &[1.0, 1.0]), &["offsets", "3", "2"]);
    let messy = Matrix::csr(2, 3, &[0, 3, 4], &[2, 0, 2, 1], &[1.0f32, 2.0, 4.0, 8.0]).unwrap();
    assert_close(&messy.multiply(&[1.0, 10.0, 100.0]).unwrap(), &[502.0, 80.0], 0.0);
}

#[test]
fn impossible_sizes_name_the_memory_before_allocating_it() {
    refused(Matrix::from_triplets(1 << 50, 2, &[]), &["needs", "PiB"]);
    refused(Matrix::grid(1 << 24, 1 << 24), &["needs"]);
    let (identity, b) = (Matrix::identity(1_000_000).unwrap(), vec![1.0; 1_000_000]);
    let factor = settings(|settings| (settings.x_update, settings.polish) = (XUpdate::Factor, false));
    refused(Solver::cpu().solve(&Problem::lad(identity, &b).unwrap(), &factor), &["factor", "TiB"]);
}
