//! Data on which rounding can pass for optimality, or on which f64 alone cannot find the optimum.
//!
//! Each fit is judged in double-double against a witness: a point that is known by construction to be good.

use splitfit::nalgebra::{DMatrix, DVector};
use splitfit::{Fit, Grid, Loss, Matrix, Problem, Scale, Settings, Solver, Status};

use crate::models::LOSSES;
use crate::properties::false_claim;
use crate::reference;
use crate::support::{Case, Penalty, Storage, assert_close, differences, optimal, settings, solvers, stored};
use crate::synthetic::Random;

fn each_loss() -> Vec<(Solver, Loss)> {
    solvers().into_iter().flat_map(|solver| LOSSES.map(|loss| (solver.clone(), loss))).collect()
}

fn point(fit: Fit) -> (Vec<f64>, f64) {
    (fit.coefficients, fit.intercept)
}

/// Solves, and checks that nothing is claimed that the witness disproves.
#[track_caller]
fn honest(solver: &Solver, case: &Case, witness: (Vec<f64>, f64)) -> Fit {
    let fit = solver.solve(&case.problem(), &Settings::default()).unwrap();
    assert_eq!(false_claim(case, &fit, fit.objective, &[witness]), None, "{:?} on {solver:?}", case.loss);
    fit
}

#[track_caller]
fn certified(solver: &Solver, case: &Case, witness: (Vec<f64>, f64)) -> Fit {
    let fit = honest(solver, case, witness);
    assert_eq!(fit.status, Status::Optimal, "{:?} on {solver:?}: {:?}", case.loss, fit.notes);
    fit
}

fn trend(positions: Vec<f64>, order: usize, lambda: f64) -> Case {
    let (n, noise) = (positions.len(), Random::new(0).normals(positions.len(), 1.0));
    let b = (0..n).map(|i| 3.0 * (12.0 * positions[i] / positions[n - 1]).sin() + noise[i]).collect();
    let penalty = Penalty::Trend { order, positions };
    Case { a: DMatrix::identity(n, n), b, lambda, penalty, intercept: false, ..Case::gaussian(1, 1, 0) }
}

/// A column for every level of two factors.
fn dummies(rows: usize, levels: [usize; 2], level: impl Fn(usize) -> [usize; 2]) -> Matrix<'static> {
    let entries = (0..rows).flat_map(|i| [(i, level(i)[0], 1.0), (i, levels[0] + level(i)[1], 1.0)]);
    Matrix::from_triplets(rows, levels[0] + levels[1], &entries.collect::<Vec<_>>()).unwrap()
}

#[test]
fn a_path_is_certified_on_the_rows_and_not_on_their_factor() {
    // The condition number doubles with each column, although no pivot is small.
    for (solver, n) in solvers().iter().flat_map(|solver| [8, 18, 26].map(|n| (solver, n))) {
        let (z, noise) = (Random::new(0).matrix(200, n), Random::new(1).normals(200, 0.1));
        let a = DMatrix::from_fn(200, n, |i, j| z[(i, j)] - if j > 0 { 2.0 * z[(i, j - 1)] } else { 0.0 });
        let case =
            Case { a, b: (0..200).map(|i| z[(i, n - 1)] + noise[i]).collect(), ..Case::gaussian(1, 1, 0) };
        let witness = [point(optimal(solver, &case.problem()))];
        let lasso = |lambda| Case { penalty: Penalty::Lasso, lambda, ..case.clone() };
        let grid = Grid::Values(vec![10.0, 1e-2, 1e-6, 1e-12]);
        for fit in solver.path(&lasso(1.0).problem(), &grid, &Settings::default()).unwrap() {
            assert_eq!(fit.status, Status::Optimal);
            assert_eq!(false_claim(&lasso(fit.lambda.unwrap()), &fit, fit.objective, &witness), None);
        }
    }
}

#[test]
fn an_offset_does_not_move_a_trend() {
    for (solver, loss) in each_loss() {
        let plain = Case { loss, ..trend((0..200).map(f64::from).collect(), 3, 1e4) };
        let shifted = Case { b: plain.b.iter().map(|b| b + 1e10).collect(), ..plain.clone() };
        let plain = Case { b: shifted.b.iter().map(|b| b - 1e10).collect(), ..plain };
        let (expected, fit) = (
            optimal(&solver, &plain.problem()),
            solver.solve(&shifted.problem(), &Settings::default()).unwrap(),
        );
        let back: Vec<f64> = fit.coefficients.iter().map(|x| x - 1e10).collect();
        if fit.status == Status::Optimal {
            assert_close(&back, &expected.coefficients, 1e-3);
        }
        assert!(fit.status == Status::Optimal || loss != Loss::Squared);
    }
}

#[test]
fn one_huge_row_excuses_no_other() {
    for (solver, loss) in each_loss() {
        // A response of 1e18 that has a column of its own.
        let plain = Case { loss, ..Case::gaussian(101, 4, 0) };
        let mut own = Case { a: plain.a.clone().resize(102, 5, 0.0), ..plain.clone() };
        (own.a[(101, 4)], own.b) = (1.0, [&plain.b[..], &[1e18]].concat());
        let (expected, fit) =
            (optimal(&solver, &plain.problem()), solver.solve(&own.problem(), &Settings::default()).unwrap());
        if fit.status == Status::Optimal {
            assert_close(
                &[plain.objective(&fit.coefficients[..4], fit.intercept)],
                &[expected.objective],
                1e-6,
            );
        }

        // 1e20 in every feature of a row, which the witness fits because it sums to 0.
        let (mut sentinel, truth) = (plain.clone(), [1.0, -2.0, 3.0, -2.0]);
        sentinel.b =
            (&plain.a * DVector::from_row_slice(&truth) + Random::new(1).matrix(101, 1)).as_slice().into();
        sentinel.a.fill_row(17, 1e20);
        honest(&solver, &sentinel, (truth.into(), 0.0));
    }
}

#[test]
fn sentinels_excuse_nothing_even_where_they_are_the_majority() {
    for ((solver, loss), storage) in
        each_loss().into_iter().flat_map(|each| [(each.clone(), Storage::Rows), (each, Storage::Csr)])
    {
        let (plain, truth) = (Case { loss, storage, ..Case::gaussian(100, 4, 0) }, [1.0, -2.0, 3.0, -2.0]);
        let mut case = Case { intercept: false, ..plain.clone() };
        case.b =
            (&plain.a * DVector::from_row_slice(&truth) + Random::new(1).matrix(100, 1)).as_slice().into();
        (0..60).for_each(|i| case.a.fill_row(i, 1e20));
        honest(&solver, &case, (truth.into(), 0.0));

        // Huge responses that have a column of their own.
        let rest = Case {
            a: plain.a.rows(60, 40).into(),
            b: plain.b[60..].into(),
            intercept: false,
            ..plain.clone()
        };
        let a = DMatrix::from_fn(100, 5, |i, j| {
            if j == 4 { f64::from(i < 60) } else { f64::from(i >= 60) * plain.a[(i, j)] }
        });
        let case = Case { a, b: [vec![2f64.powi(66); 60], rest.b.clone()].concat(), ..rest.clone() };
        let fit = solver.solve(&case.problem(), &Settings::default()).unwrap();
        if fit.status == Status::Optimal {
            assert_close(
                &[rest.objective(&fit.coefficients[..4], 0.0)],
                &[optimal(&solver, &rest.problem()).objective],
                1e-6,
            );
        }
    }
}

#[test]
fn a_sparse_column_with_an_offset_is_standardized_exactly() {
    for (solver, loss) in each_loss() {
        let mut case = Case {
            loss,
            lambda: 10.0,
            penalty: Penalty::Lasso,
            storage: Storage::Csr,
            ..Case::gaussian(151, 5, 0)
        };
        case.a.column_mut(0).apply(|entry| *entry = (1e6 + 0.01 * *entry) - 1e6);
        let expected = optimal(&solver, &case.problem().with_standardize(true).unwrap());
        case.a.column_mut(0).add_scalar_mut(1e6);
        let fit = optimal(&solver, &case.problem().with_standardize(true).unwrap());
        assert_close(&[fit.objective], &[expected.objective], 1e-7);
    }
}

#[test]
fn a_scale_is_found_beneath_a_huge_signal() {
    for (solver, scale) in
        solvers().iter().flat_map(|solver| [Scale::Mad, Scale::Joint].map(|scale| (solver, scale)))
    {
        let noise = Case { loss: Loss::ScaledHuber { scale, k: 1.345 }, ..Case::gaussian(200, 4, 0) };
        let noise = Case { a: noise.a.map(|entry| (2.0 * entry).round()), ..noise };
        let loud =
            Case { b: (0..200).map(|i| noise.b[i] + 1e11 * noise.a.row(i).sum()).collect(), ..noise.clone() };
        let (expected, fit) =
            (optimal(solver, &noise.problem()), solver.solve(&loud.problem(), &Settings::default()).unwrap());
        assert_close(&[fit.scale.unwrap()], &[expected.scale.unwrap()], 0.01);
    }
}

#[test]
fn any_k_ends() {
    let mut case = Case::gaussian(30, 3, 0);
    for (solver, scale) in
        solvers().iter().flat_map(|solver| [Scale::Mad, Scale::Joint].map(|scale| (solver, scale)))
    {
        (case.loss, case.b) = (Loss::ScaledHuber { scale, k: 1e200 }, vec![2.0; 30]);
        let fit = optimal(solver, &case.problem());
        assert_eq!((fit.scale, fit.intercept), (Some(0.0), 2.0));
        case.b = Case::gaussian(30, 3, 0).b;
        let squares = optimal(solver, &Case { loss: Loss::Squared, ..case.clone() }.problem());
        assert_close(&optimal(solver, &case.problem()).coefficients, &squares.coefficients, 1e-9);
    }
}

#[test]
fn dependent_dummies_have_a_rank_and_no_standard_errors() {
    let asked = settings(|settings| settings.std_errors = true);
    for (rows, levels) in [(300_000, [2, 3]), (5000, [700, 601])] {
        let a = dummies(rows, levels, |i| [i % levels[0], i % levels[1]]);
        let problem = Problem::least_squares(&a, Random::new(0).normals(rows, 1.0))
            .unwrap()
            .with_intercept(true)
            .unwrap();
        let fit = Solver::cpu().solve(&problem, &asked).unwrap();
        assert_eq!(
            (fit.status, fit.rank, fit.std_errors),
            (Status::Optimal, Some(levels[0] + levels[1] - 1), None)
        );
        assert!(fit.coefficients.iter().all(|x| x.abs() < 100.0));
    }
}

#[test]
fn a_huge_row_does_not_make_a_system_infeasible() {
    for (solver, m) in solvers().iter().flat_map(|solver| [7, 10, 14].map(|m| (solver, m))) {
        let (mut a, x) = (
            Random::new(0).matrix(m, 10).map(|entry| (4.0 * entry).round()),
            DVector::from_fn(10, |j, _| (j / 2 + 1) as f64),
        );
        a.fill_row(0, 0.0);
        (a[(0, 0)], a[(0, 1)]) = (1e18, -1e18);
        let b = (&a * &x).as_slice().into();
        let case = Case { a, b, penalty: Penalty::Pursuit(0.0), intercept: false, ..Case::gaussian(1, 1, 0) };
        assert_ne!(honest(solver, &case, (x.as_slice().into(), 0.0)).status, Status::Infeasible);
    }
}

#[test]
fn stored_zeros_and_vanishing_weights_count_for_nothing() {
    for (solver, loss) in each_loss() {
        let f = DMatrix::from_fn(6, 6, |i, j| f64::from(i == j && i > 0));
        let case = Case {
            loss,
            lambda: 5.0,
            penalty: Penalty::General(f),
            storage: Storage::Padded,
            ..Case::gaussian(61, 6, 0)
        };
        assert_ne!(certified(&solver, &case, reference::solve(&case)).coefficients[0], 0.0);

        let weighted = |last: f64| Case {
            loss,
            weights: Some([vec![1.0; 61], vec![last]].concat()),
            ..Case::gaussian(62, 5, 0)
        };
        certified(&solver, &weighted(1e-310), reference::solve(&weighted(0.0)));
    }
}

#[test]
fn trends_are_certified_at_any_positions_and_weights() {
    let mut random = Random::new(0);
    let mut positions: Vec<f64> = (0..600).map(|_| random.0.f64()).collect();
    positions.sort_by(f64::total_cmp);
    for (solver, loss) in each_loss() {
        let uneven = Case { loss, ..trend(positions.clone(), 3, 1e-3) };
        let fit = certified(&solver, &uneven, (vec![0.0; 600], 0.0));
        let error = |i: usize| (fit.coefficients[i] - 3.0 * (12.0 * positions[i]).sin()).abs();
        assert!((0..600).map(error).sum::<f64>() < 600.0, "{loss:?}");

        let weights = Some((0..500).map(|i| (-0.4 * f64::from(499 - i)).exp()).collect());
        let decaying = Case { loss, weights, ..trend((0..500).map(f64::from).collect(), 1, 1.0) };
        certified(&solver, &decaying, reference::solve(&decaying));
    }
}

#[test]
fn high_differences_on_an_ill_conditioned_matrix_are_certified() {
    let (m, n, mut random) = (150, 100, Random::new(0));
    let singular =
        DMatrix::from_diagonal(&DVector::from_fn(n, |j, _| 10f64.powf(1.0 - 6.0 * j as f64 / n as f64)));
    let a = random.matrix(m, n).qr().q() * singular * random.matrix(n, n).qr().q();
    let b = (&a * DVector::from_fn(n, |j, _| (9.0 * j as f64 / n as f64).sin()) + 0.1 * random.matrix(m, 1))
        .as_slice()
        .into();
    let penalty =
        Penalty::General(differences(n - 3) * differences(n - 2) * differences(n - 1) * differences(n));
    let case = Case { a, b, penalty, ..Case::gaussian(1, 1, 0) };
    for (solver, lambda) in solvers().iter().flat_map(|solver| [1e2, 1e4, 1e7].map(|lambda| (solver, lambda)))
    {
        let case = Case { lambda, ..case.clone() };
        certified(solver, &case, reference::solve(&case));
    }
}

#[test]
fn a_wide_sparse_huber_lasso_that_nearly_interpolates_is_certified() {
    let mut random = Random::new(0);
    let a = random.matrix(300, 650).map(|entry| entry * f64::from(random.chance(0.014)));
    let b = (a.columns(0, 20).column_sum() * 3.0 + random.matrix(300, 1)).as_slice().into();
    let case = Case {
        a,
        b,
        loss: Loss::Huber { delta: 0.01 },
        lambda: 1e-4,
        penalty: Penalty::Lasso,
        storage: Storage::Csr,
        ..Case::gaussian(1, 1, 0)
    };
    let witness = reference::solve(&case);
    solvers().iter().for_each(|solver| drop(certified(solver, &case, witness.clone())));
}

#[test]
fn a_sigma_just_above_the_least_residual_is_met_and_one_just_below_is_not() {
    for (solver, storage) in
        solvers().iter().flat_map(|solver| [Storage::Rows, Storage::Csc].map(|storage| (solver, storage)))
    {
        let case = Case { intercept: false, storage, ..Case::gaussian(100, 30, 0) };
        let squares = optimal(solver, &case.problem());
        let least = (2.0 * squares.objective).sqrt();
        certified(
            solver,
            &Case { penalty: Penalty::Pursuit(least * (1.0 + 1e-6)), ..case.clone() },
            point(squares),
        );
        let problem = Problem::basis_pursuit(stored(&case.a, storage), &case.b)
            .unwrap()
            .with_sigma(least * (1.0 - 1e-6))
            .unwrap();
        assert_eq!(solver.solve(&problem, &Settings::default()).unwrap().status, Status::Infeasible);
    }
}

/// Σ (σ + 2·huber(r)/σ), or its limit.
fn joint_objective(residuals: &DVector<f64>, k: f64, scale: f64) -> f64 {
    let row = |r: &f64| match r.abs() {
        r if r < k * scale => scale + r * r / scale,
        r => scale + 2.0 * k * r - k * k * scale,
    };
    residuals.iter().map(row).sum()
}

#[test]
fn a_joint_scale_is_not_zero_for_outliers_that_a_limit_would_cap() {
    for (solver, seed) in solvers().iter().flat_map(|solver| (0..3).map(move |seed| (solver, seed))) {
        let (m, n, k) = (100, 62, 2.0);
        let a = Random::new(seed).matrix(m, n);
        let mut b = a.columns(0, 5).column_sum() + DVector::from_vec(Random::new(seed + 9).normals(m, 1.0));
        b.rows_mut(0, 3).add_scalar_mut([20.0, 60.0, 1e4][seed as usize]);
        let fit_with = |loss| {
            let problem = Problem::least_squares(&a, &b).unwrap().with_intercept(true).unwrap();
            optimal(solver, &problem.with_loss(loss).unwrap())
        };
        let residuals =
            |fit: &Fit| (&b - &a * DVector::from_row_slice(&fit.coefficients)).add_scalar(-fit.intercept);
        let fit = fit_with(Loss::ScaledHuber { scale: Scale::Joint, k });
        let found = joint_objective(&residuals(&fit), k, fit.scale.unwrap());
        for scale in [0.1, 0.3, 0.5, 0.7, 1.0] {
            let witness = joint_objective(&residuals(&fit_with(Loss::Huber { delta: k * scale })), k, scale);
            assert!(found <= witness * (1.0 + 1e-8), "{found} at {:?}, but {witness} at {scale}", fit.scale);
        }
    }
}

#[test]
fn a_joint_scale_of_zero_is_certified_beside_outliers_of_any_size() {
    // The larger ones are not polished, so their multipliers need a repair.
    let cases = [(60, 4, 1.35, 5.0), (60, 4, 1.35, 1e20), (1500, 60, 3.0, 20.0), (5000, 40, 1.35, 1e7)];
    for (solver, (m, n, k, outlier)) in solvers().iter().flat_map(|solver| cases.map(|case| (solver, case))) {
        let a = Random::new(0).matrix(m, n);
        let mut b = a.column_sum();
        b.rows_mut(0, 3).add_scalar_mut(outlier);
        let loss = Loss::ScaledHuber { scale: Scale::Joint, k };
        let problem = Problem::least_squares(&a, &b).unwrap().with_intercept(true).unwrap();
        let fit = optimal(solver, &problem.with_loss(loss).unwrap());
        assert_eq!(fit.scale, Some(0.0));
        assert_close(&fit.coefficients, &vec![1.0; n], 1e-9);
    }
}
