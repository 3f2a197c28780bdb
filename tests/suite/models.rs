//! Every loss with every penalty, weights, trends, estimated scales and prepared problems.

use splitfit::nalgebra::{DMatrix, DVector};
use splitfit::{Fit, Loss, Matrix, Problem, Scale, Settings, Solver, Status};

use crate::reference::assert_agrees;
use crate::support::{
    Case, Penalty, Storage, assert_close, differences, optimal, settings, solvers, solvers_in_turn,
};
use crate::synthetic::Random;

pub const LOSSES: [Loss; 4] =
    [Loss::Squared, Loss::Huber { delta: 0.5 }, Loss::Absolute, Loss::Quantile { tau: 0.8 }];
const MAD: Loss = Loss::ScaledHuber { scale: Scale::Mad, k: Loss::HUBER_K };
const JOINT: Loss = Loss::ScaledHuber { scale: Scale::Joint, k: 1.35 };

pub fn penalties(n: usize) -> [Penalty; 6] {
    let cycle =
        DMatrix::from_fn(n + 3, n, |i, j| f64::from(j == i % n) - f64::from(j == (i + 1 + i / n) % n));
    let factors =
        (0..n).map(|j| if j < 2 { [0.0, f64::INFINITY][j] } else { 0.5 + (j % 3) as f64 }).collect();
    [
        Penalty::Lasso,
        Penalty::Weighted(factors),
        Penalty::Groups((0..n).map(|j| j % 4).collect()),
        Penalty::Fusion,
        Penalty::Fused(1.0),
        Penalty::General(cycle),
    ]
}

#[test]
fn every_loss_and_penalty_agrees_with_clarabel() {
    let variants = [
        (45, 12, Storage::Rows, 0.0, false),
        (45, 12, Storage::Csc, 2.0, true),
        (14, 25, Storage::Csr, 0.0, false),
        (14, 25, Storage::Columns, 0.5, false),
    ];
    for ((m, n, storage, ridge, nonnegative), loss) in
        variants.into_iter().flat_map(|variant| LOSSES.map(|loss| (variant, loss)))
    {
        for penalty in penalties(n).into_iter().chain((m > n || ridge > 0.0).then_some(Penalty::None)) {
            let case =
                Case { loss, penalty, lambda: 0.7, ridge, nonnegative, storage, ..Case::gaussian(m, n, 4) };
            solvers().iter().for_each(|solver| assert_agrees(&case, &optimal(solver, &case.problem())));
        }
    }
}

#[test]
fn many_columns_are_screened_without_changing_the_answer() {
    let groups = Penalty::Groups((0..1600).map(|j| j / 4).collect());
    let cases = [Storage::Columns, Storage::Csr].into_iter().flat_map(|storage| {
        [(Loss::Squared, Penalty::Lasso), (LOSSES[1], groups.clone())].map(|(loss, penalty)| Case {
            loss,
            penalty,
            lambda: 6.0,
            storage,
            ..Case::gaussian(40, 1600, 5)
        })
    });
    for (k, case) in cases.enumerate() {
        let unscreened = settings(|settings| (settings.polish, settings.tolerance) = (false, 1e-5));
        let whole = Solver::cpu().solve(&case.problem(), &unscreened).unwrap();
        assert_eq!(whole.status, Status::Optimal);
        for solver in solvers_in_turn(k) {
            let screened = optimal(&solver, &case.problem());
            assert_close(&[screened.objective], &[whole.objective], whole.gap.max(1e-8));
        }
    }
}

#[test]
fn a_tall_sparse_lasso_meets_its_optimality_conditions() {
    let (m, n, mut random) = (6000, 2000, Random::new(6));
    let rows: Vec<usize> = (0..5 * n).map(|_| random.0.usize(..m)).collect();
    let a =
        Matrix::csc(m, n, Vec::from_iter((0..=n).map(|j| 5 * j)), rows, random.normals(5 * n, 1.0)).unwrap();
    let b: Vec<f64> =
        a.multiply(&random.sparse(n, 400)).unwrap().iter().map(|b| b + 0.1 * random.normal()).collect();
    for (solver, intercept) in solvers().iter().flat_map(|solver| [(solver, false), (solver, true)]) {
        let fit = optimal(solver, &Problem::lasso(&a, &b, 0.5).unwrap().with_intercept(intercept).unwrap());
        let fitted = a.multiply(&fit.coefficients).unwrap();
        let residual: Vec<f64> = b.iter().zip(fitted).map(|(b, fitted)| b - fitted - fit.intercept).collect();
        let slopes = a.clone().transposed().multiply(&residual).unwrap();
        for (x, slope) in fit.coefficients.iter().zip(slopes) {
            let excess = if *x == 0.0 { slope.abs() - 0.5 } else { (slope - 0.5 * x.signum()).abs() };
            assert!(excess < 1e-6, "a coefficient of {x} has the slope {slope}");
        }
        assert!(fit.coefficients.iter().filter(|x| **x != 0.0).count() > 300);
    }
}

#[test]
fn a_wide_lasso_whose_support_nears_the_rows_needs_little_polish() {
    let (m, n) = (300, 2000);
    for correlation in [0.5, 0.95f64] {
        let mut random = Random::new(3);
        let mut values = random.normals(m * n, 1.0);
        for k in m..m * n {
            values[k] = correlation * values[k - m] + (1.0 - correlation.powi(2)).sqrt() * values[k];
        }
        let a = Matrix::column_major(m, n, values).unwrap();
        let b: Vec<f64> =
            a.multiply(&random.sparse(n, 30)).unwrap().iter().map(|b| b + random.normal()).collect();
        for solver in solvers() {
            let fit = optimal(&solver, &Problem::lasso(&a, &b, 2.0).unwrap());
            assert!(fit.coefficients.iter().filter(|x| **x != 0.0).count() > 2 * m / 3);
            assert!(fit.work.polish_steps < 30, "{} polish steps at {correlation}", fit.work.polish_steps);
        }
    }
}

#[test]
fn zero_columns_do_not_stall_a_wide_group_lasso() {
    let (m, n, mut random) = (30, 1600, Random::new(4));
    let mut values = random.normals(m * n, 1.0);
    values.chunks_mut(m).step_by(7).for_each(|column| column.fill(0.0));
    let (a, b) = (Matrix::column_major(m, n, values).unwrap(), random.normals(m, 3.0));
    let groups: Vec<usize> = (0..n).map(|j| j / 4).collect();
    let problem = Problem::lasso(&a, &b, 5.0).unwrap().with_groups(&groups).unwrap();
    for solver in solvers() {
        let fit = optimal(&solver, &problem);
        assert!(fit.iterations < 1000, "{} iterations", fit.iterations);
        assert!(fit.coefficients.iter().step_by(7).all(|x| x.abs() < 1e-6));
    }
}

#[test]
fn standardizing_equals_scaling_the_columns_first() {
    for (penalty, storage) in penalties(8).into_iter().zip([Storage::Rows, Storage::Csc].into_iter().cycle())
    {
        let mut raw = Case { penalty, lambda: 3.0, ridge: 1.0, storage, ..Case::gaussian(40, 8, 6) };
        raw.a.column_iter_mut().enumerate().for_each(|(j, mut column)| column *= 3f64.powi(j as i32 - 4));
        let deviations = DVector::from_fn(8, |j, _| raw.a.column(j).variance().sqrt());
        let scaled = Case { a: &raw.a * DMatrix::from_diagonal(&deviations.map(f64::recip)), ..raw.clone() };
        for solver in solvers() {
            let x = DVector::from_vec(
                optimal(&solver, &raw.problem().with_standardize(true).unwrap()).coefficients,
            );
            assert_close(
                x.component_mul(&deviations).as_slice(),
                &optimal(&solver, &scaled.problem()).coefficients,
                1e-8,
            );
        }
    }
}

/// A case with integer weights, and the same with its rows repeated that often.
pub fn weighted_and_repeated(case: Case) -> [Case; 2] {
    let rows: Vec<usize> = (0..case.b.len()).flat_map(|i| vec![i; i % 4]).collect();
    let repeated =
        Case { a: case.a.select_rows(&rows), b: rows.iter().map(|&i| case.b[i]).collect(), ..case.clone() };
    [Case { weights: Some((0..case.b.len()).map(|i| (i % 4) as f64).collect()), ..case }, repeated]
}

#[test]
fn integer_weights_equal_repeated_rows() {
    for (solver, loss) in solvers()
        .iter()
        .flat_map(|solver| LOSSES.into_iter().chain([MAD, JOINT]).map(move |loss| (solver, loss)))
    {
        let cases = weighted_and_repeated(Case { loss, ..Case::gaussian(62, 4, 7) });
        let [weighted, repeated] = cases.map(|case| {
            solver.solve(&case.problem(), &settings(|settings| settings.std_errors = true)).unwrap()
        });
        let all = |fit: &Fit| {
            [
                fit.coefficients.clone(),
                vec![fit.scale.unwrap_or(0.0)],
                fit.std_errors.clone().unwrap_or_default(),
            ]
            .concat()
        };
        assert_close(&all(&weighted), &all(&repeated), 1e-8);
        assert_eq!(weighted.status, Status::Optimal);
    }
}

fn stackloss() -> Case {
    let numbers: Vec<f64> = include_str!("../data/stackloss.csv")
        .lines()
        .skip(1)
        .flat_map(|line| line.split(','))
        .map(|field| field.parse().unwrap())
        .collect();
    let table = DMatrix::from_row_slice(21, 4, &numbers);
    Case {
        a: table.columns(0, 3).into(),
        b: table.column(3).iter().copied().collect(),
        ..Case::gaussian(1, 1, 0)
    }
}

#[test]
fn estimated_scales_match_statsmodels_and_scikit_learn() {
    for solver in solvers() {
        let solve = |loss| {
            solver
                .solve(
                    &Case { loss, ..stackloss() }.problem(),
                    &settings(|settings| settings.std_errors = true),
                )
                .unwrap()
        };
        let (mad, joint) = (solve(MAD), solve(JOINT));
        assert_eq!((mad.status, joint.status), (Status::Optimal, Status::Optimal));
        assert_close(
            &[mad.coefficients, vec![mad.scale.unwrap()]].concat(),
            &[0.829_384_33, 0.926_065_97, -0.127_846_72, 2.440_536_09],
            1e-7,
        );
        assert_close(&mad.std_errors.unwrap(), &[0.111_005_21, 0.302_930_16, 0.128_649_61], 1e-6);
        assert_close(&[mad.intercept, mad.intercept_std_error.unwrap()], &[-41.026_498, 9.791_90], 1e-6);
        assert_eq!(
            mad.downweighted.iter().map(|&(row, weight)| (row, (1e3 * weight).round())).collect::<Vec<_>>(),
            [(2, 786.0), (3, 505.0), (20, 368.0)]
        );
        assert_close(
            &[joint.coefficients, vec![joint.scale.unwrap()]].concat(),
            &[0.832_430, 0.730_360, -0.109_465, 1.264_786],
            1e-5,
        );
    }
}

#[test]
fn a_large_scale_estimate_is_a_fixed_point_and_uploads_the_matrix_once() {
    for (solver, loss) in solvers().iter().flat_map(|solver| [MAD, JOINT].map(|loss| (solver, loss))) {
        let case = Case { loss, ..Case::gaussian(3001, 200, 8) };
        let fit = optimal(solver, &case.problem());
        let (scale, mut sizes) =
            (fit.scale.unwrap(), case.residual(&fit.coefficients, fit.intercept).abs().as_slice().to_vec());
        sizes.sort_by(f64::total_cmp);
        let joint = (sizes.iter().map(|size| size.min(1.35 * scale).powi(2)).sum::<f64>() / 3001.0).sqrt();
        assert_close(&[if loss == MAD { sizes[1500] / 0.674_489_750_196 } else { joint }], &[scale], 1e-5);
        assert!(fit.work.bytes_uploaded < 2 * 4 * 3001 * 200, "{:?}", fit.work);
    }
}

#[test]
fn a_zero_scale_gives_the_exact_line_and_a_note() {
    let a: Vec<f64> = (0..20).map(f64::from).collect();
    for (solver, loss) in solvers().iter().flat_map(|solver| [MAD, JOINT].map(|loss| (solver, loss))) {
        for (slope, outliers) in [(0.0, 0), (3.0, 0), (3.0, 2)] {
            let b: Vec<f64> = (0..20)
                .map(|i| 1.0 + slope * a[i] + if i % 7 == 3 && i < 7 * outliers { 9.0 } else { 0.0 })
                .collect();
            let problem = Problem::least_squares(Matrix::row_major(20, 1, &a).unwrap(), &b).unwrap();
            let fit = optimal(solver, &problem.with_loss(loss).unwrap().with_intercept(true).unwrap());
            assert_close(&[fit.intercept, fit.coefficients[0]], &[1.0, slope], 1e-12);
            assert_eq!((fit.scale, fit.downweighted.len()), (Some(0.0), outliers));
            assert!(fit.notes[0].contains("scale is zero"));
        }
    }
}

#[test]
fn trends_agree_with_clarabel_at_unsorted_and_repeated_positions() {
    let (mut random, n) = (Random::new(9), 45);
    let t: Vec<f64> = (0..n).map(|i| i as f64 + 0.8 * random.0.f64()).collect();
    let mut places: Vec<usize> = (0..n).chain([3, 3, 20]).collect();
    random.0.shuffle(&mut places);
    let (positions, b): (Vec<f64>, Vec<f64>) =
        places.iter().map(|&j| (t[j], (t[j] / 6.0).sin() + 0.3 * random.normal())).unzip();
    let mut d = differences(n);
    for order in 0..=3 {
        for (solver, loss) in solvers().iter().flat_map(|solver| LOSSES.map(|loss| (solver, loss))) {
            let fit = optimal(
                solver,
                &Problem::trend(&b, Some(&positions), order, 1.5).unwrap().with_loss(loss).unwrap(),
            );
            let levels: Vec<f64> = (0..n)
                .map(|j| fit.coefficients[places.iter().position(|&place| place == j).unwrap()])
                .collect();
            assert!(places.iter().zip(&fit.coefficients).all(|(&j, &value)| value == levels[j]));
            let a = DMatrix::from_fn(b.len(), n, |i, j| f64::from(places[i] == j));
            let case = Case {
                a,
                b: b.clone(),
                loss,
                penalty: Penalty::General(d.clone()),
                lambda: 1.5,
                intercept: false,
                ..Case::gaussian(1, 1, 0)
            };
            let mut by_level = fit.clone();
            by_level.coefficients = levels;
            assert_agrees(&case, &by_level);
        }
        let k = order + 1;
        d = differences(n - k)
            * DMatrix::from_diagonal(&DVector::from_fn(n - k, |i, _| k as f64 / (t[i + k] - t[i])))
            * d;
    }
}

#[test]
fn heavily_smoothed_trends_take_few_steps() {
    for (seed, (order, lambda)) in
        (0..3).flat_map(|seed| [(1, 2.4e4), (2, 1e6), (2, 1e7)].map(|case| (seed, case)))
    {
        let mut random = Random::new(seed);
        let b: Vec<f64> = (0..20_000).map(|i| 5.0 * (f64::from(i) / 900.0).sin() + random.normal()).collect();
        let fit = optimal(&Solver::cpu(), &Problem::trend(&b, None, order, lambda).unwrap());
        assert!(fit.work.polish_steps <= 60, "order {order}, lambda {lambda}: {:?}", fit.work);
    }
}

#[test]
fn long_trends_of_every_order_are_certified() {
    let mut random = Random::new(10);
    let b: Vec<f64> = (0..20_000).map(|i| 5.0 * (f64::from(i) / 900.0).sin() + random.normal()).collect();
    for (order, loss) in (0..=3).flat_map(|order| [Loss::Squared, Loss::Absolute].map(|loss| (order, loss))) {
        let fit = optimal(
            &Solver::cpu(),
            &Problem::trend(&b, None, order, 20.0 * 40f64.powi(order as i32))
                .unwrap()
                .with_loss(loss)
                .unwrap(),
        );
        let squares: f64 = (0..20_000)
            .zip(&fit.coefficients)
            .map(|(i, x)| (x - 5.0 * (f64::from(i) / 900.0).sin()).powi(2))
            .sum();
        assert!(squares < 20_000.0 * 0.05, "order {order} leaves {squares}");
    }
}

#[test]
fn a_grid_is_the_graph_of_neighbouring_pixels() {
    let image = [1.0, 2.0, 4.0, 8.0, 16.0, 32.0];
    assert_eq!(Matrix::grid(2, 3).unwrap().multiply(&image).unwrap(), [1.0, 2.0, 8.0, 16.0, 7.0, 14.0, 28.0]);
    let mut random = Random::new(11);
    let b: Vec<f64> = (0..1600).map(|pixel| f64::from(pixel % 40 < 15) + 0.3 * random.normal()).collect();
    for solver in solvers() {
        let fit = optimal(
            &solver,
            &Problem::generalized_lasso(
                Matrix::identity(1600).unwrap(),
                &b,
                Matrix::grid(40, 40).unwrap(),
                1.0,
            )
            .unwrap(),
        );
        assert!(
            fit.coefficients
                .iter()
                .enumerate()
                .all(|(pixel, x)| (x - f64::from(pixel % 40 < 15)).abs() < 0.2)
        );
    }
}

#[test]
fn a_prepared_problem_follows_its_changes_without_a_new_upload() {
    for solver in solvers() {
        let first =
            Case { loss: LOSSES[1], penalty: Penalty::Lasso, lambda: 5.0, ..Case::gaussian(301, 60, 12) };
        let (problem, mut case) = (first.problem(), first.clone());
        let mut prepared = solver.prepare(&problem, &Settings::default()).unwrap();
        let cold = prepared.solve().unwrap();
        for change in 0..5 {
            match change {
                0 => case.lambda = 4.0,
                1 => case.loss = Loss::Huber { delta: 0.6 },
                2 => case.b.iter_mut().for_each(|b| *b = 1.1 * *b + 7.0),
                3 => case.lambda = 0.0,
                _ => case.loss = Loss::Absolute,
            }
            prepared
                .set_lambda(case.lambda)
                .and(prepared.set_loss(case.loss))
                .and(prepared.set_response(&case.b))
                .unwrap();
            let fit = prepared.solve().unwrap();
            assert_agrees(&case, &fit);
            assert!(2 * fit.work.bytes_uploaded <= cold.work.bytes_uploaded, "{change}: {:?}", fit.work);
        }
    }
}

#[test]
fn several_responses_share_their_iterations() {
    for solver in solvers() {
        for case in [
            Case { loss: LOSSES[1], ..Case::gaussian(301, 9, 13) },
            Case { penalty: Penalty::Lasso, lambda: 2.0, ..Case::gaussian(20, 45, 13) },
        ] {
            let responses: Vec<Vec<f64>> = (0..5)
                .map(|k| {
                    Case::gaussian(case.b.len(), 9, k).b.iter().map(|b| b * 3f64.powi(k as i32)).collect()
                })
                .collect();
            let alone = settings(|settings| (settings.polish, settings.tolerance) = (false, 1e-7));
            let fits = solver.prepare(&case.problem(), &alone).unwrap().solve_each(&responses).unwrap();
            for (b, fit) in responses.iter().zip(&fits) {
                assert_agrees(&Case { b: b.clone(), ..case.clone() }, fit);
            }
            // Three responses cost no more dispatches an iteration than one.
            assert!(
                fits[0].work == fits[2].work
                    && fits[0].work.dispatches <= 4 * fits[0].work.device_iterations + 2
            );
        }
    }
}
