//! Bounds on the coefficients, and group norms on F. `properties.rs` has random problems with both.

use splitfit::nalgebra::DMatrix;
use splitfit::{Folds, Grid, Loss, Matrix, Problem, Settings, Solver, Status};

use crate::generator::draw_outcome;
use crate::models::{LOSSES, penalties};
use crate::reference::assert_agrees;
use crate::support::{Case, Penalty, Storage, assert_close, optimal, settings, solvers, solvers_in_turn};
use crate::synthetic::Random;
use crate::variants::grid;

const INFINITY: f64 = f64::INFINITY;

/// One problem for each of the six losses.
fn with_each_loss(case: &Case) -> Vec<Case> {
    let random = &mut Random::new(0);
    let mut cases = Vec::from(LOSSES.map(|loss| Case { loss, ..case.clone() }));
    for loss in [Loss::Logistic, Loss::Poisson] {
        let b = case.b.iter().map(|b| draw_outcome(random, loss, (0.3 * b).min(2.0))).collect();
        cases.push(Case { loss, b, ..case.clone() });
    }
    cases
}

#[test]
fn bounds_agree_with_clarabel_under_every_loss_and_penalty() {
    let kinds =
        [[-0.05, 0.05], [-INFINITY, 0.0], [0.02, INFINITY], [0.0, 0.1], [0.25, 0.25], [-INFINITY, INFINITY]];
    for (k, penalty) in penalties(12).into_iter().chain([Penalty::None]).enumerate() {
        let (m, storage) = if k % 2 == 0 { (45, Storage::Rows) } else { (60, Storage::Csc) };
        let bounds = Some((0..12).map(|j| kinds[j % kinds.len()]).collect());
        for case in
            with_each_loss(&Case { penalty, lambda: 0.7, bounds, storage, ..Case::gaussian(m, 12, 4) })
        {
            for solver in solvers() {
                let fit = optimal(&solver, &case.problem());
                assert_agrees(&case, &fit);
                assert_eq!(fit.coefficients[4], 0.25);
            }
        }
    }
}

#[test]
fn groups_of_f_agree_with_clarabel_under_every_loss() {
    let (f, pixels) = grid(4);
    for (m, storage, bounds) in
        [(60, Storage::Csr, None), (13, Storage::Columns, Some(vec![[-0.2, 0.3]; 16]))]
    {
        let penalty = Penalty::GroupsOf(f.clone(), pixels.clone());
        for case in
            with_each_loss(&Case { penalty, lambda: 0.7, bounds, storage, ..Case::gaussian(m, 16, 2) })
        {
            solvers().iter().for_each(|solver| assert_agrees(&case, &optimal(solver, &case.problem())));
        }
    }
}

#[test]
fn groups_of_the_identity_are_the_group_lasso() {
    let labels = Vec::from_iter((0..12).map(|j| j % 5));
    let lasso = Case { penalty: Penalty::Groups(labels.clone()), lambda: 12.0, ..Case::gaussian(50, 12, 1) };
    let general = Case { penalty: Penalty::GroupsOf(DMatrix::identity(12, 12), labels), ..lasso.clone() };
    for standardize in [false, true] {
        let [expected, found] = [&lasso, &general].map(|case| {
            optimal(&Solver::cpu(), &case.problem().with_standardize(standardize).unwrap()).coefficients
        });
        assert_close(&found, &expected, 1e-7);
        assert!(
            expected.contains(&0.0) && found.iter().zip(&expected).all(|(a, b)| (*a == 0.0) == (*b == 0.0))
        );
    }
}

#[test]
fn the_backend_alone_meets_bounds_and_groups() {
    let (f, pixels) = grid(4);
    let case = Case {
        penalty: Penalty::GroupsOf(f, pixels),
        lambda: 2.0,
        bounds: Some(vec![[-0.2, 0.3]; 16]),
        ..Case::gaussian(200, 16, 3)
    };
    let best = optimal(&Solver::cpu(), &case.problem());
    assert!(best.coefficients.contains(&0.3) || best.coefficients.contains(&-0.2));
    for solver in solvers() {
        let fit = solver.solve(&case.problem(), &settings(|settings| settings.polish = false)).unwrap();
        assert_eq!((fit.status, fit.work.polish_steps), (Status::Optimal, 0), "{solver:?}");
        assert_close(&[case.objective(&fit.coefficients, fit.intercept)], &[best.objective], 1e-8);
    }
}

#[test]
fn bounds_are_in_the_units_of_the_data_and_leave_the_intercept_free() {
    let a = Matrix::row_major(3, 1, &[0.0, 100.0, 200.0]).unwrap();
    let problem = Problem::lasso(a, &[50.0, 150.0, 250.0], 1e-3).unwrap().with_intercept(true).unwrap();
    let fit = optimal(
        &Solver::cpu(),
        &problem.with_standardize(true).unwrap().with_bounds(&[0.0], &[0.1]).unwrap(),
    );
    assert_eq!(fit.coefficients, [0.1]);
    assert_close(&[fit.intercept], &[140.0], 1e-14);
}

#[test]
fn rows_of_a_trend_at_one_position_share_their_bounds() {
    let trend = Problem::trend(&[5.0, 1.0, 5.0, -4.0], Some(&[2.0, 0.0, 2.0, 1.0]), 0, 0.0).unwrap();
    let fit = optimal(&Solver::cpu(), &trend.clone().with_bounds(&[-1.0], &[4.0, 9.0, 3.0, 9.0]).unwrap());
    assert_close(&fit.coefficients, &[3.0, 1.0, 3.0, -1.0], 1e-14);
    assert!(trend.with_bounds(&[4.0, 0.0, 0.0, 0.0], &[9.0, 9.0, 3.0, 9.0]).is_err());
}

#[test]
fn basis_pursuit_keeps_its_bounds_or_is_infeasible() {
    let a = Matrix::row_major(1, 3, &[1.0, -4.0, 2.0]).unwrap();
    let pursuit = Problem::basis_pursuit(a, &[4.0]).unwrap();
    for solver in solvers() {
        let signed = optimal(&solver, &pursuit.clone().with_nonnegative(true).unwrap());
        assert_close(&signed.coefficients, &[0.0, 0.0, 2.0], 1e-9);
        let capped = optimal(&solver, &pursuit.clone().with_bounds(&[0.0], &[1.5]).unwrap());
        assert_close(&capped.coefficients, &[1.0, 0.0, 1.5], 1e-9);
        let short = solver
            .solve(&pursuit.clone().with_bounds(&[0.0], &[1.0]).unwrap(), &Settings::default())
            .unwrap();
        assert_eq!((short.status, short.coefficients), (Status::Infeasible, vec![1.0, 0.0, 1.0]));
    }
}

#[test]
fn a_bound_in_the_way_gives_separated_classes_an_optimum() {
    let a = Matrix::row_major(4, 1, &[-2.0, -1.0, 1.0, 2.0]).unwrap();
    for (b, sign) in [([0.0, 0.0, 1.0, 1.0], 1.0), ([1.0, 1.0, 0.0, 0.0], -1.0)] {
        let solve = |one: f64, other: f64| {
            let [low, high] = [(sign * one).min(sign * other), (sign * one).max(sign * other)];
            let problem = Problem::logistic(&a, &b).unwrap().with_bounds(&[low], &[high]).unwrap();
            Solver::cpu().solve(&problem, &Settings::default()).unwrap()
        };
        let held = solve(-INFINITY, 3.0);
        assert_eq!((held.status, held.coefficients), (Status::Optimal, vec![sign * 3.0]));
        let free = solve(-3.0, INFINITY);
        assert_eq!((free.status, free.diverging), (Status::Stalled, vec![0]));
    }
}

#[test]
fn a_path_starts_where_the_fit_stops_changing() {
    let (f, pixels) = grid(3);
    let penalties = [Penalty::Lasso, Penalty::Fusion, Penalty::GroupsOf(f, pixels)];
    for (penalty, interval) in
        penalties.iter().flat_map(|p| [[-0.3, 0.5], [0.1, 0.5]].map(|interval| (p, interval)))
    {
        let case =
            Case { penalty: penalty.clone(), bounds: Some(vec![interval; 9]), ..Case::gaussian(80, 9, 6) };
        let fits = Solver::cpu().path(&case.problem(), &Grid::Count(7), &Settings::default()).unwrap();
        let at = |lambda: f64| Case { lambda, ..case.clone() };
        fits.iter().for_each(|fit| assert_agrees(&at(fit.lambda.unwrap()), fit));
        let beyond = optimal(&Solver::cpu(), &at(30.0 * fits[0].lambda.unwrap()).problem());
        let distance =
            |x: &[f64]| x.iter().zip(&beyond.coefficients).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max);
        assert!(
            distance(&fits[0].coefficients) < 1e-4 && distance(&fits[1].coefficients) > 1e-3,
            "{penalty:.20?} {interval:?}"
        );
    }
}

#[test]
fn folds_and_many_fits_keep_the_bounds() {
    let bounds = Some(vec![[-0.1, 0.4]; 40]);
    let losses = LOSSES.into_iter().take(3).enumerate();
    for (loss, solver) in
        losses.flat_map(|(k, loss)| solvers_in_turn(k + 2).into_iter().map(move |s| (loss, s)))
    {
        let case =
            Case { loss, penalty: Penalty::Lasso, bounds: bounds.clone(), ..Case::gaussian(3500, 40, 8) };
        let folds = Folds::Random { count: 3, seed: 0 };
        let found =
            solver.cross_validate(&case.problem(), &Grid::Count(9), &folds, &Settings::default()).unwrap();
        assert_eq!(found.status, Status::Optimal, "{loss:?} on {solver:?}");
        for fit in &found.fits {
            let alone = optimal(&Solver::cpu(), &case.problem().with_lambda(fit.lambda.unwrap()).unwrap());
            assert_close(&[fit.objective], &[alone.objective], 2e-8);
            assert!(fit.coefficients.iter().all(|x| (-0.1..=0.4).contains(x)));
        }
    }
}

#[test]
fn bad_bounds_and_groups_are_named() {
    let a = Matrix::identity(2).unwrap();
    let lasso = || Problem::lasso(&a, &[1.0, 2.0], 1.0).unwrap();
    let faults = [
        (lasso().with_bounds(&[2.0], &[1.0]), "at most the upper bound"),
        (lasso().with_bounds(&[f64::NAN], &[1.0]), "a lower bound"),
        (lasso().with_bounds(&[0.0], &[1.0, -INFINITY]), "an upper bound"),
        (lasso().with_bounds(&[0.0; 3], &[1.0]), "number of bounds"),
        (lasso().with_bounds(&[0.0; 0], &[1.0]), "number of bounds"),
        (lasso().with_bounds(&[1e200], &[INFINITY]), "a bound"),
        (lasso().with_bounds(&[-2.0], &[-1.0]).unwrap().with_nonnegative(true), "must be nonnegative"),
        (lasso().with_bounds(&[1.0], &[2.0]).unwrap().with_penalty_weights(&[1.0, INFINITY]), "is removed"),
        (Problem::fusion(&a, &[1.0, 2.0], 1.0).unwrap().with_groups(&[0, 0]), "one for each row of F"),
    ];
    for (result, expected) in faults {
        let message = result.unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn bounds_that_are_far_off_leave_dependent_columns_to_share_their_effect() {
    let mut free = Case { loss: Loss::Absolute, ..Case::gaussian(60, 3, 1) };
    free.a.set_column(2, &free.a.column(0).clone_owned());
    for solver in solvers() {
        let expected = optimal(&solver, &free.problem());
        for far in [1e9, 1e14, 1e30] {
            let fit = optimal(&solver, &free.problem().with_bounds(&[-far], &[far]).unwrap());
            assert_close(&fit.coefficients, &expected.coefficients, 1e-7);
        }
    }
}
