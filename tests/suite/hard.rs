//! Badly behaved data whose answer is known by construction. tests/suite/properties.rs covers it at random.

use splitfit::nalgebra::{DMatrix, DVector};
use splitfit::{Settings, Status};

use crate::models::LOSSES;
use crate::reference::assert_agrees;
use crate::support::{Case, Penalty, Storage, assert_close, optimal, solvers};

#[test]
fn dependent_columns_give_the_least_norm_solution_and_their_rank() {
    for (solver, loss) in solvers().iter().flat_map(|solver| LOSSES.map(|loss| (solver, loss))) {
        let plain = Case { loss, ..Case::gaussian(61, 3, 0) };
        let extra = |i: usize, j: usize| {
            [plain.a[(i, 0)], plain.a[(i, 1)], plain.a[(i, 2)], 10.0 * plain.a[(i, 2)], 7.0, 0.0][j]
        };
        let padded = Case { a: DMatrix::from_fn(61, 6, extra), ..plain.clone() };
        let (x, fit) = (optimal(solver, &plain.problem()).coefficients, optimal(solver, &padded.problem()));
        assert_close(&fit.coefficients, &[x[0], x[1], x[2] / 2.0, x[2] / 20.0, 0.0, 0.0], 1e-9);
        assert_eq!((fit.rank, &fit.coefficients[4..]), (Some(4), &[0.0; 2][..]));
        assert!(fit.notes[0].contains("rank 4"));
    }
}

#[test]
fn more_columns_than_rows_are_interpolated() {
    for (solver, loss) in solvers().iter().flat_map(|solver| LOSSES.map(|loss| (solver, loss))) {
        for n in [30, 700] {
            let case = Case { loss, ..Case::gaussian(11, n, 0) };
            let fit = optimal(solver, &case.problem());
            assert!(case.residual(&fit.coefficients, fit.intercept).amax() < 1e-11);
            assert_eq!(fit.rank, Some(11));
        }
    }
}

#[test]
fn a_sentinel_is_just_an_outlier() {
    for (solver, loss) in
        solvers().iter().flat_map(|solver| LOSSES[1..].iter().map(move |&loss| (solver, loss)))
    {
        for (m, n, lambda) in [(61, 4, 0.0), (61, 4, 2.0), (21, 50, 6.0), (9001, 30, 0.0)] {
            let mut case = Case { loss, lambda, penalty: Penalty::Lasso, ..Case::gaussian(m, n, 0) };
            let fits = [1e3, 1e20, 1e300].map(|sentinel| {
                case.b[5] = sentinel;
                optimal(solver, &case.problem()).coefficients
            });
            fits[1..].iter().for_each(|fit| assert_close(fit, &fits[0], 1e-5));
        }
    }
}

#[test]
fn a_condition_number_of_ten_million_is_solved_at_any_size() {
    for (solver, loss) in solvers().iter().flat_map(|solver| LOSSES.map(|loss| (solver, loss))) {
        for (m, n) in [(80, 5), (9001, 33)] {
            // The same column space in a nearly dependent basis has the same optimum.
            let plain = Case { loss, ..Case::gaussian(m, n, 0) };
            let mut skewed = plain.clone();
            skewed.a.set_column(1, &(plain.a.column(0) + plain.a.column(1) * 1e-7));
            let [plain, skewed] = [plain, skewed].map(|case| optimal(solver, &case.problem()));
            assert_close(&[skewed.objective], &[plain.objective], 2e-8);
            assert_eq!(skewed.rank, None);
        }
    }
}

#[test]
fn exact_fits_and_the_smallest_problems() {
    for (solver, loss) in solvers().iter().flat_map(|solver| LOSSES.map(|loss| (solver, loss))) {
        for (m, n, size) in [(1, 1, 1.0), (5, 1, 1.0), (40, 6, 1.0), (40, 6, 0.0), (9001, 30, 1.0)] {
            let (case, truth) =
                (Case::gaussian(m, n, 0), DVector::from_fn(n, |j, _| size * (j as f64 + 1.0)));
            let case = Case { b: (&case.a * &truth).as_slice().into(), loss, intercept: false, ..case };
            assert_close(&optimal(solver, &case.problem()).coefficients, truth.as_slice(), 1e-12);
        }
    }
}

#[test]
fn a_huge_lambda_gives_exact_zeros_and_exact_ties() {
    for (solver, loss) in solvers().iter().flat_map(|solver| LOSSES.map(|loss| (solver, loss))) {
        let case = Case { loss, lambda: 1e15, ..Case::gaussian(41, 9, 0) };
        assert_eq!(
            optimal(solver, &Case { penalty: Penalty::Lasso, ..case.clone() }.problem()).coefficients,
            [0.0; 9]
        );
        let fused =
            optimal(solver, &Case { penalty: Penalty::Fusion, ..case.clone() }.problem()).coefficients;
        let summed = Case { a: DMatrix::from_column_slice(41, 1, case.a.column_sum().as_slice()), ..case };
        assert_eq!(fused, [fused[0]; 9]);
        assert_close(&fused[..1], &optimal(solver, &summed.problem()).coefficients, 1e-9);
    }
}

#[test]
fn an_inconsistent_constraint_is_infeasible_with_its_smallest_residual() {
    for (solver, storage) in
        solvers().iter().flat_map(|solver| [Storage::Rows, Storage::Csc].map(|storage| (solver, storage)))
    {
        let mut case =
            Case { penalty: Penalty::Pursuit(0.0), intercept: false, storage, ..Case::gaussian(12, 30, 0) };
        case.a.set_row(1, &case.a.row(0).clone_owned());
        case.b[1] = case.b[0];
        assert_agrees(&case, &optimal(solver, &case.problem()));

        // Two equal rows that are asked for values 2 apart miss by 1 each.
        case.b[1] += 2.0;
        for sigma in [0.0, 1.4] {
            let fit = solver
                .solve(
                    &Case { penalty: Penalty::Pursuit(sigma), ..case.clone() }.problem(),
                    &Settings::default(),
                )
                .unwrap();
            assert_eq!(fit.status, Status::Infeasible);
            assert!(fit.notes[0].contains("1.414214e0"), "{:?}", fit.notes);
        }
        let loose = Case { penalty: Penalty::Pursuit(1.5), ..case };
        assert_agrees(&loose, &optimal(solver, &loose.problem()));
    }
}
