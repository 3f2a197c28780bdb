//! Logistic and Poisson losses: against Clarabel's exponential cone, on hard data, and where there is no finite optimum.

use splitfit::nalgebra::{DMatrix, DVector};
use splitfit::{Draws, Fit, Folds, Grid, Loss, Matrix, Problem, Settings, Solver, Status};

use crate::generator::{draw_outcome, likelihood};
use crate::models::penalties;
use crate::properties::{false_claim, seeds};
use crate::reference::{self, assert_agrees};
use crate::support::{Case, Penalty, Storage, assert_close, gpu, optimal, settings, solvers};
use crate::synthetic::Random;

const LIKELIHOODS: [Loss; 2] = [Loss::Logistic, Loss::Poisson];

fn sample(loss: Loss, m: usize, n: usize, seed: u64) -> Case {
    let (case, random) = (Case::gaussian(m, n, seed), &mut Random::new(seed));
    let eta = &case.a * DVector::from_fn(n, |j, _| if j < 4 { 0.5 - 0.3 * j as f64 } else { 0.0 });
    Case { loss, b: eta.iter().map(|eta| draw_outcome(random, loss, eta + 0.3)).collect(), ..case }
}

fn with_weights_and_offset(case: Case) -> Case {
    let m = case.b.len();
    let (weights, offset) = ((0..m).map(|i| (i % 4) as f64).collect(), Random::new(1).normals(m, 0.4));
    Case { weights: Some(weights), offset: Some(offset), ..case }
}

#[test]
fn every_penalty_agrees_with_the_exponential_cone() {
    let variants = [
        (150, 12, Storage::Rows, 0.0, false),
        (150, 12, Storage::Csc, 2.0, true),
        (24, 30, Storage::Csr, 0.0, false),
        (24, 30, Storage::Columns, 0.5, false),
    ];
    for (loss, (m, n, storage, ridge, nonnegative)) in
        LIKELIHOODS.into_iter().flat_map(|loss| variants.map(|v| (loss, v)))
    {
        for penalty in penalties(n).into_iter().chain((m > n || ridge > 0.0).then_some(Penalty::None)) {
            let case = Case { penalty, lambda: 0.7, ridge, nonnegative, storage, ..sample(loss, m, n, 4) };
            let case = if ridge > 0.0 { with_weights_and_offset(case) } else { case };
            for solver in solvers() {
                let fit = optimal(&solver, &case.problem());
                assert_agrees(&case, &fit);
                assert_eq!(fit.device.is_some(), fit.work.device_iterations > 0);
            }
        }
    }
}

#[test]
fn trends_agree_with_the_exponential_cone() {
    for (loss, order) in LIKELIHOODS.into_iter().flat_map(|loss| [0, 1, 2, 3].map(|order| (loss, order))) {
        let (n, random) = (120, &mut Random::new(order as u64));
        let positions: Vec<f64> = (0..n).map(|i| i as f64 + 0.4 * random.0.f64()).collect();
        let b = positions.iter().map(|t| draw_outcome(random, loss, 1.5 * (t / 15.0).sin())).collect();
        let (penalty, lambda) = (Penalty::Trend { order, positions }, 5f64.powi(order as i32));
        let case = Case {
            a: DMatrix::identity(n, n),
            b,
            penalty,
            lambda,
            intercept: false,
            ..sample(loss, 1, 1, 0)
        };
        for case in [with_weights_and_offset(case.clone()), case] {
            for fit in solvers().iter().map(|solver| optimal(solver, &case.problem())) {
                if (loss, order) == (Loss::Poisson, 3) {
                    // Clarabel stalls here, about 1% too high, so its point is only a witness.
                    assert_eq!(
                        false_claim(&case, &fit, fit.objective, &[crate::reference::solve(&case)]),
                        None
                    );
                } else {
                    assert_agrees(&case, &fit);
                }
            }
        }
    }
}

#[test]
fn admm_alone_reaches_the_optimum_with_predictors_in_the_hundreds() {
    for (loss, solver) in
        LIKELIHOODS.into_iter().flat_map(|loss| solvers().into_iter().map(move |solver| (loss, solver)))
    {
        let mut case = sample(loss, 300, 6, 2);
        // Far on either side of a class, or far below a count; the first rows fit, and the last two do not.
        let far = |i: usize| match (loss, case.b[i] > 0.0) {
            (Loss::Logistic, is_one) if is_one == (i < 30) => 400.0,
            _ => -400.0,
        };
        case.offset = Some((0..300).map(|i| if i < 32 { far(i) } else { 0.0 }).collect());
        for case in [Case { penalty: Penalty::Lasso, lambda: 2.0, ..case.clone() }, case] {
            let alone = solver.solve(&case.problem(), &settings(|settings| settings.polish = false)).unwrap();
            assert_eq!(
                (alone.status, alone.work.polish_steps),
                (Status::Optimal, 0),
                "{loss:?} on {solver:?}"
            );
            assert_close(&[alone.objective], &[optimal(&solver, &case.problem()).objective], 1e-8);
        }
    }
}

#[test]
fn each_method_for_large_problems_gives_the_same_optimum() {
    for loss in LIKELIHOODS {
        let tall = sample(loss, 30_000, 16, 3);
        let wide = Case { penalty: Penalty::Lasso, lambda: 12.0, ..sample(loss, 200, 1500, 3) };
        let cases = [
            (with_weights_and_offset(tall.clone()), "L-BFGS from a sample"),
            (Case { penalty: Penalty::Fusion, lambda: 40.0, ..tall }, "proximal Newton"),
            (Case { storage: Storage::Csr, ridge: 30.0, ..sample(loss, 400, 300, 3) }, "L-BFGS"),
            (with_weights_and_offset(wide.clone()), "coordinate descent"),
            (
                Case {
                    storage: Storage::Csc,
                    penalty: Penalty::Groups((0..1500).map(|j| j / 3).collect()),
                    ..wide
                },
                "coordinate descent",
            ),
        ];
        for (case, method) in cases {
            let fit = optimal(&Solver::cpu(), &case.problem());
            assert!(fit.plan.starts_with(method) && !fit.plan.contains("then"), "{loss:?}: {}", fit.plan);
            let admm = gpu()
                .unwrap_or_else(Solver::cpu)
                .solve(&case.problem(), &settings(|settings| settings.rho = Some(1.0)))
                .unwrap();
            assert!(admm.status == Status::Optimal && admm.plan.starts_with("ADMM"), "{}", admm.plan);
            for (fit, other) in [(&fit, &admm), (&admm, &fit)] {
                assert_eq!(
                    false_claim(&case, fit, fit.objective, &[(other.coefficients.clone(), other.intercept)]),
                    None
                );
            }
        }
    }
}

#[test]
fn paths_and_folds_equal_separate_fits() {
    for (loss, solver) in
        LIKELIHOODS.into_iter().flat_map(|loss| solvers().into_iter().map(move |solver| (loss, solver)))
    {
        for (m, n, penalty) in
            [(3000, 50, Penalty::Lasso), (200, 8, Penalty::Fusion), (200, 8, Penalty::Fused(0.5))]
        {
            let case = with_weights_and_offset(Case { penalty, ..sample(loss, m, n, 5) });
            let (train, test): (Vec<usize>, Vec<usize>) = (0..m).partition(|i| i % 3 > 0);
            let (grid, folds) =
                (Grid::Span { count: 8, ratio: 0.02 }, Folds::Given(vec![(train, test.clone())]));
            let found = solver.cross_validate(&case.problem(), &grid, &folds, &Settings::default()).unwrap();
            assert_eq!(found.status, Status::Optimal);
            let is_null =
                |fit: &Fit| fit.coefficients.iter().all(|&x| (x - fit.coefficients[0]).abs() < 1e-9);
            assert!(is_null(&found.fits[0]) && !is_null(&found.fits[1]), "{loss:?} with {:?}", case.penalty);
            let alone = Case { lambda: found.fits[5].lambda.unwrap(), ..case.clone() };
            assert_close(&[found.fits[5].objective], &[optimal(&solver, &alone.problem()).objective], 1e-8);

            let part = |tested: bool| {
                Vec::from_iter((0..m).map(|i| case.weight(i) * f64::from((i % 3 == 0) == tested)))
            };
            let [training, testing] = [false, true].map(|tested| part(tested).iter().sum::<f64>());
            let share = training / (training + testing);
            let penalty = if let Penalty::Fused(fusion) = case.penalty {
                Penalty::Fused(share * fusion)
            } else {
                case.penalty.clone()
            };
            let fold = optimal(
                &solver,
                &Case { weights: Some(part(false)), lambda: share * alone.lambda, penalty, ..case.clone() }
                    .problem(),
            );
            let held_out = Case { weights: Some(part(true)), penalty: Penalty::None, ..case.clone() };
            assert_close(
                &[found.scores[0][5]],
                &[held_out.objective(&fold.coefficients, fold.intercept) / testing],
                1e-4,
            );
        }
    }
}

#[test]
fn the_bootstrap_agrees_with_the_information() {
    for loss in LIKELIHOODS {
        let (case, settings) = (sample(loss, 1500, 3, 6), settings(|settings| settings.std_errors = true));
        let formula = Solver::cpu().solve(&case.problem(), &settings).unwrap();
        let drawn = Solver::cpu().bootstrap(&case.problem(), &Draws::new(200, 0), &settings).unwrap();
        assert_eq!(drawn.status, Status::Optimal);
        assert_close(&drawn.fit.std_errors.unwrap(), &formula.std_errors.unwrap(), 0.2);
    }
}

#[test]
fn several_targets_equal_separate_fits() {
    let case = Case { ridge: 1.0, ..sample(Loss::Logistic, 300, 5, 7) };
    let targets =
        [case.b.clone(), sample(Loss::Logistic, 300, 5, 8).b, case.b.iter().map(|b| 1.0 - b).collect()];
    for solver in solvers() {
        let fits =
            solver.prepare(&case.problem(), &Settings::default()).unwrap().solve_each(&targets).unwrap();
        fits.iter()
            .zip(&targets)
            .for_each(|(fit, b)| assert_agrees(&Case { b: b.clone(), ..case.clone() }, fit));
    }
}

#[test]
fn separation_is_named_and_a_penalty_cures_it() {
    let levels = |loss: Loss, m: usize, empty: usize| {
        let mut case = sample(loss, m, 5, 9);
        for i in 0..m {
            (case.a[(i, 3)], case.a[(i, 4)]) = (f64::from(i % 7 == 1), f64::from(i % 7 > 1));
            case.b[i] *= f64::from(i % 7 != empty);
        }
        case
    };
    let split = |rule: fn(&[f64]) -> bool| {
        let case = sample(Loss::Logistic, 200, 3, 9);
        Case { b: case.a.row_iter().map(|row| f64::from(rule(&[row[0], row[1], row[2]]))).collect(), ..case }
    };
    let cases = [
        (split(|row| row[1] > 0.3), vec![1]),
        (split(|row| row[0] + row[1] > row[2]), vec![0, 1, 2]),
        (split(|_| true), vec![3]),
        (levels(Loss::Logistic, 200, 1), vec![3]),
        (levels(Loss::Poisson, 30_000, 1), vec![3]),
        (Case { storage: Storage::Csr, ..levels(Loss::Poisson, 200, 1) }, vec![3]),
        // The level that has no column of its own.
        (levels(Loss::Poisson, 200, 0), vec![3, 4]),
        (
            Case {
                penalty: Penalty::Weighted(vec![1.0, 1.0, 1.0, 0.0, 1.0]),
                lambda: 1.0,
                ..levels(Loss::Poisson, 200, 1)
            },
            vec![3],
        ),
    ];
    for ((case, columns), solver) in
        cases.iter().flat_map(|case| solvers().into_iter().map(move |solver| (case, solver)))
    {
        let fit = solver.solve(&case.problem(), &settings(|settings| settings.std_errors = true)).unwrap();
        assert_eq!(
            (fit.status, &fit.diverging, &fit.std_errors),
            (Status::Stalled, columns, &None),
            "{solver:?}"
        );
        assert!(fit.notes[0].contains("no finite optimum"));
        if columns[0] < case.a.ncols() {
            assert!(optimal(&solver, &Case { ridge: 1e-3, ..case.clone() }.problem()).diverging.is_empty());
        }
    }
    // The empty level's coefficient would have to fall, which the constraint forbids.
    optimal(&Solver::cpu(), &Case { nonnegative: true, ..levels(Loss::Poisson, 200, 1) }.problem());
}

#[test]
fn separation_is_found_in_wide_data_under_a_large_operator_and_along_a_path() {
    let solve = |problem: &Problem| Solver::cpu().solve(problem, &Settings::default()).unwrap();
    let wide = solve(&sample(Loss::Logistic, 60, 900, 1).problem());
    assert!(wide.status == Status::Stalled && wide.notes[0].starts_with("There is no finite optimum"));

    // F is 2I on all but the last column, which marks five rows of class 0. Its null space is too dear to write out.
    let (m, n) = (400, 8000);
    let columns: Vec<u32> = (0..m).map(|i| if i < 5 { n - 1 } else { 7 * (i / 2) } as u32).collect();
    let a = Matrix::csr(m, n, Vec::from_iter(0..=m as u32), columns, vec![1.0; m]).unwrap();
    let b = Vec::from_iter((0..m).map(|i| f64::from(i >= 5 && i % 3 == 0)));
    let f =
        Matrix::csr(n - 1, n, Vec::from_iter(0..n as u32), Vec::from_iter(0..n as u32 - 1), vec![2.0; n - 1])
            .unwrap();
    let fit = solve(&Problem::generalized_lasso(a, &b, f, 0.1).unwrap().with_loss(Loss::Logistic).unwrap());
    assert_eq!((fit.status, fit.diverging), (Status::Stalled, vec![n - 1]));

    let step = Vec::from_iter((0..100).map(|i| f64::from(i >= 50)));
    let trend = Problem::trend(&step, None, 1, 1.0).unwrap().with_loss(Loss::Logistic).unwrap();
    let path = Solver::cpu().path(&trend, &Grid::Count(30), &Settings::default()).unwrap();
    assert!(path.len() == 1 && path[0].notes[1].starts_with("The trend grows without bound"));
}

#[test]
fn bad_outcomes_and_offsets_are_named() {
    let a = Matrix::row_major(3, 1, &[1.0, 2.0, 3.0]).unwrap();
    let errors = [
        (Problem::logistic(&a, &[0.0, 1.0, 0.5]), "a class is 0.5 (row 2"),
        (Problem::poisson(&a, &[0.0, -1.0, 2.0]), "a count is -1 (row 1"),
        (Problem::poisson(&a, &[0.0, 1.0, 2.0]).unwrap().with_response(&[-2.0, 0.0, 0.0]), "row 0"),
        (
            Problem::poisson(&a, &[0.0, 1.0, 2.0]).unwrap().with_offset(&[0.0, f64::NEG_INFINITY, 0.0]),
            "the offset holds -inf at row 1",
        ),
        (
            Problem::lad(&a, &[0.0, 1.0, 2.0]).unwrap().with_offset(&[0.0; 3]),
            "only to a logistic or a Poisson loss",
        ),
    ];
    for (problem, words) in errors {
        let error = problem.unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn random_likelihoods_get_no_false_claim() {
    let (mut fits, mut separated, mut uncertified, mut false_claims, mut agreeing) = (0, 0, 0, 0, 0);
    for sample in seeds(60).map(likelihood) {
        let solve = |solver: &Solver| match sample.path {
            Some((count, ratio)) => {
                solver.path(&sample.case.problem(), &Grid::Span { count, ratio }, &Settings::default())
            }
            None => solver.solve(&sample.case.problem(), &Settings::default()).map(|fit| vec![fit]),
        };
        let paths: Vec<Vec<Fit>> =
            solvers().iter().map(|solver| solve(solver).expect(&sample.description)).collect();
        for k in 0..paths[0].len() {
            let case = Case { lambda: paths[0][k].lambda.unwrap_or(0.0), ..sample.case.clone() };
            let (reference, is_separable) = (reference::solve(&case), reference::is_separable(&case));
            let mut witnesses =
                Vec::from_iter(paths.iter().map(|path| (path[k].coefficients.clone(), path[k].intercept)));
            witnesses.push(reference.clone());
            for fit in paths.iter().map(|path| &path[k]) {
                let case = Case { lambda: fit.lambda.unwrap_or(0.0), ..case.clone() };
                let label =
                    format!("{} {}", if fit.device.is_some() { "gpu" } else { "cpu" }, sample.description);
                let claim = match (is_separable, fit.status, fit.diverging.is_empty()) {
                    (Some(true), Status::Optimal, _) => Some("optimal, but separable".into()),
                    (Some(false), _, false) => Some("separated, but not separable".into()),
                    _ => false_claim(&case, fit, fit.objective, &witnesses),
                };
                false_claims += claim.inspect(|claim| println!("FALSE {label}: {claim}")).iter().count();
                if fit.status != Status::Optimal && fit.diverging.is_empty() {
                    println!("{} {label}: gap {:.1e}, separable {is_separable:?}", fit.status, fit.gap);
                    uncertified += 1;
                }
                let other = case.objective(&reference.0, reference.1);
                agreeing += usize::from(
                    fit.status == Status::Optimal && (fit.objective - other).abs() <= 1e-6 * other,
                );
                (fits, separated) = (fits + 1, separated + usize::from(!fit.diverging.is_empty()));
            }
        }
    }
    println!(
        "{fits} fits: {separated} separated, {uncertified} others without a certificate, {false_claims} false claims, {agreeing} agree with Clarabel"
    );
    assert_eq!(false_claims, 0);
    assert!(uncertified * 100 <= fits && (fits < 100 || (separated > 0 && 2 * agreeing > fits)));
}

#[test]
fn a_fold_without_a_finite_optimum_is_left_out_and_named() {
    for (solver, loss) in solvers().iter().flat_map(|solver| LIKELIHOODS.map(|loss| (solver, loss))) {
        // Without its one event, the intercept of a fold has no optimum.
        let b = (0..120).map(|i| f64::from(i == 40)).collect();
        let case = Case { b, penalty: Penalty::Lasso, ..sample(loss, 120, 8, 0) };
        let validate =
            |folds| solver.cross_validate(&case.problem(), &Grid::Count(4), &folds, &Settings::default());
        let found = validate(Folds::Random { count: 5, seed: 0 }).unwrap();
        let (scored, unscored): (Vec<_>, Vec<_>) = found.scores.iter().partition(|fold| !fold[0].is_nan());
        assert_eq!((scored.len(), unscored[0].len(), found.status), (4, 4, Status::Stalled));
        assert_close(&found.mean[..1], &[scored.iter().map(|fold| fold[0]).sum::<f64>() / 4.0], 1e-12);
        let chosen = &found.fits[found.best];
        assert!(
            chosen.status == Status::Optimal
                && chosen.notes.iter().any(|note| note.contains("1 of the 5 folds"))
        );

        let none = validate(Folds::Given(vec![((60..120).collect(), (0..60).collect())])).unwrap();
        assert!(
            none.mean[0].is_nan()
                && none.fits[none.best].notes.concat().contains("No lambda could be scored")
        );
    }
}
