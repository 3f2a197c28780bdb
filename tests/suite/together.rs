//! Many fits on one matrix give what separate fits give. The problems are just large enough to iterate together.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicI32, Ordering};

use splitfit::{Callback, Draws, Fit, Folds, Grid, Loss, Scale, Settings, Solver, Status, XUpdate};

use crate::support::{
    Case, Penalty, Storage, assert_close, gpu, optimal, settings, solvers, solvers_in_turn,
};

const HUBER: Loss = Loss::Huber { delta: 0.5 };

fn tall(loss: Loss, penalty: Penalty) -> Case {
    Case { loss, penalty, ..Case::gaussian(5000, 32, 4) }
}

/// Some are 0.
fn weights(m: usize) -> Option<Vec<f64>> {
    Some((0..m).map(|i| (i % 7) as f64 / 2.0).collect())
}

/// An ensemble needs a factor.
fn apart() -> Settings {
    settings(|settings| settings.x_update = XUpdate::ConjugateGradients)
}

#[track_caller]
fn assert_same_fit(found: &Fit, expected: &Fit) {
    assert_eq!(found.status, Status::Optimal, "{:?}", found.notes);
    let excess = found.objective / expected.objective - 1.0;
    assert!(-1e-8 <= excess && excess <= found.gap + 1e-13, "{excess:e} with a gap of {:e}", found.gap);
    assert_close(
        &[&found.coefficients[..], &[1.0]].concat(),
        &[&expected.coefficients[..], &[1.0]].concat(),
        1e-4,
    );
    assert!(found.downweighted.len().abs_diff(expected.downweighted.len()) <= 1);
}

#[test]
fn a_path_has_the_fits_that_each_lambda_has_alone() {
    let factors = (0..32).map(|j| [0.0, 1.0, 2.0, f64::INFINITY][j % 4]).collect();
    let cases = [
        tall(HUBER, Penalty::Lasso),
        Case {
            weights: weights(5000),
            ridge: 50.0,
            storage: Storage::Rows,
            ..tall(HUBER, Penalty::Weighted(factors))
        },
        Case { nonnegative: true, intercept: false, ..tall(HUBER, Penalty::Lasso) },
        tall(HUBER, Penalty::Groups((0..32).map(|j| j / 4).collect())),
        tall(HUBER, Penalty::Fused(20.0)),
        tall(HUBER, Penalty::Fusion),
        tall(Loss::Quantile { tau: 0.4 }, Penalty::Lasso),
    ];
    for (k, case) in cases.into_iter().enumerate() {
        for solver in solvers_in_turn(k) {
            let fits = solver.path(&case.problem(), &Grid::Count(9), &Settings::default()).unwrap();
            assert!(fits[1..].iter().all(|fit| fit.plan.contains("together")), "{:?}", case.penalty);
            for fit in fits.iter().step_by(2) {
                let alone = case.problem().with_lambda(fit.lambda.unwrap()).unwrap();
                assert_same_fit(fit, &optimal(&Solver::cpu(), &alone));
            }
        }
    }
}

/// A fold's score at one lambda, by a fit of its own.
fn score_alone(case: &Case, standardize: bool, (train, test): &(Vec<usize>, Vec<usize>), lambda: f64) -> f64 {
    let mut weights = vec![0.0; case.b.len()];
    train.iter().for_each(|&i| weights[i] += case.weight(i));
    let share = weights.iter().sum::<f64>() / (0..case.b.len()).map(|i| case.weight(i)).sum::<f64>();
    let fold =
        Case { weights: Some(weights), lambda: share * lambda, ridge: share * case.ridge, ..case.clone() };
    let fit = optimal(&Solver::cpu(), &fold.problem().with_standardize(standardize).unwrap());
    let residual = case.residual(&fit.coefficients, fit.intercept);
    let total = |term: &dyn Fn(usize) -> f64| test.iter().map(|&i| case.weight(i) * term(i)).sum::<f64>();
    total(&|i| case.loss_at(residual[i])) / total(&|_| 1.0)
}

#[test]
fn folds_score_as_separate_fits_do() {
    let mut rare = Case { penalty: Penalty::Lasso, ..Case::gaussian(300, 6, 1) };
    rare.a.column_mut(2).iter_mut().enumerate().for_each(|(i, entry)| *entry = f64::from(i == 7));
    let cases = [
        (Case { weights: weights(5000), ridge: 30.0, ..tall(HUBER, Penalty::Lasso) }, false),
        (tall(HUBER, Penalty::Lasso), true),
        (tall(Loss::Absolute, Penalty::Lasso), false),
        (Case { weights: weights(5000), ridge: 30.0, ..tall(Loss::Squared, Penalty::Lasso) }, true),
        (Case { intercept: false, ..tall(Loss::Squared, Penalty::Fusion) }, false),
        // Its Gram matrices are summed in f32, and its triangles are large enough for an ensemble.
        (Case { penalty: Penalty::Lasso, ..Case::gaussian(4500, 175, 2) }, false),
        (rare, false),
    ];
    let folds = Folds::Random { count: 3, seed: 1 };
    for (k, (case, standardize)) in cases.into_iter().enumerate() {
        let problem = case.problem().with_standardize(standardize).unwrap();
        let splits = folds.split(&problem).unwrap();
        for solver in solvers_in_turn(k) {
            let found =
                solver.cross_validate(&problem, &Grid::Count(8), &folds, &Settings::default()).unwrap();
            assert_eq!(found.status, Status::Optimal);
            for (fold, k) in [(0, 0), (1, 3), (2, 7), (0, 6), (1, 7)] {
                let expected = score_alone(&case, standardize, &splits[fold], found.fits[k].lambda.unwrap());
                assert_close(&[found.scores[fold][k]], &[expected], 1e-4);
            }
            // Alone, each of the 32 fits would make at least two.
            let passes: u64 = found.fits.iter().map(|fit| fit.work.host_passes).sum();
            assert!(
                passes < 32 || standardize || case.loss == Loss::Absolute,
                "{passes} for {:?}",
                case.loss
            );
        }
    }
}

#[test]
fn given_folds_may_overlap_and_repeat_rows() {
    let run = |from: usize, to: usize| Vec::from_iter(from..to);
    let overlapping = vec![(run(0, 3000), run(2000, 4000)), (run(1500, 5000), run(0, 1500))];
    let repeating =
        vec![([run(0, 2500), run(0, 900)].concat(), run(2500, 5000)), (run(2500, 5000), run(0, 2500))];
    for (loss, splits) in
        [HUBER, Loss::Squared].into_iter().flat_map(|loss| [(loss, &overlapping), (loss, &repeating)])
    {
        let (case, folds) = (tall(loss, Penalty::Lasso), Folds::Given(splits.clone()));
        let found = Solver::cpu()
            .cross_validate(&case.problem(), &Grid::Count(8), &folds, &Settings::default())
            .unwrap();
        for (split, scores) in splits.iter().zip(&found.scores) {
            assert_close(
                &[scores[5]],
                &[score_alone(&case, false, split, found.fits[5].lambda.unwrap())],
                1e-4,
            );
        }
    }
}

#[test]
fn several_quantiles_are_those_found_one_by_one() {
    let taus = [0.9, 0.02, 0.5, 0.3, 0.7, 0.15, 0.6, 0.999];
    let (plain, mut tied) = (tall(Loss::Absolute, Penalty::None), tall(Loss::Absolute, Penalty::None));
    tied.b.iter_mut().enumerate().for_each(|(i, b)| *b = if i % 5 > 0 { 0.0 } else { b.round() });
    for (case, together) in
        [(Case { weights: weights(5000), ..plain.clone() }, true), (plain, true), (tied, false)]
    {
        for solver in solvers() {
            let fits = solver.quantiles(&case.problem(), &taus, &Settings::default()).unwrap();
            assert_eq!(fits[0].plan.contains("together"), together, "{}", fits[0].plan);
            for (fit, tau) in fits.iter().zip(taus) {
                let alone =
                    optimal(&Solver::cpu(), &case.problem().with_loss(Loss::Quantile { tau }).unwrap());
                assert!(
                    fit.status == Status::Optimal && (fit.objective / alone.objective - 1.0).abs() <= 1e-8
                );
            }
        }
    }
}

#[test]
fn many_quantiles_take_the_host_under_three_passes_each() {
    let taus = Vec::from_iter((1..20).map(|k| f64::from(k) / 20.0));
    let plain = Case { loss: Loss::Absolute, ..Case::gaussian(30_000, 16, 2) };
    let mut awkward = Case { weights: weights(30_000), ..plain.clone() };
    awkward.a.column_mut(2).iter_mut().for_each(|entry| *entry = 1e-4 * *entry + 3.0);
    for (k, case) in [awkward, plain].into_iter().enumerate() {
        for solver in solvers_in_turn(k) {
            let fits = solver.quantiles(&case.problem(), &taus, &Settings::default()).unwrap();
            // Up to a tenth of the rows are outliers, so the last two quantiles lie in the void before them, or beyond it.
            let passes = Vec::from_iter(fits.iter().map(|fit| fit.work.host_passes));
            assert!(passes[..17].iter().sum::<u64>() < 3 * 17, "{passes:?}");
            for (fit, &tau) in fits.iter().zip(&taus).step_by(9) {
                let case = Case { loss: Loss::Quantile { tau }, ..case.clone() };
                // A sparse matrix takes the interior-point method, and the certificate in double-double.
                let sparse = Case { storage: Storage::Csr, ..case.clone() };
                let (alone, residual) = (
                    optimal(&Solver::cpu(), &sparse.problem()),
                    case.residual(&fit.coefficients, fit.intercept),
                );
                let loss: f64 = (0..30_000).map(|i| case.weight(i) * case.loss_at(residual[i])).sum();
                assert!(fit.status == Status::Optimal && loss / alone.objective - 1.0 <= fit.gap);
                assert_close(&[fit.objective], &[loss], 1e-10);
            }
        }
    }
}

#[test]
fn draws_are_those_of_separate_fits() {
    let mut rare = tall(HUBER, Penalty::None);
    rare.a.column_mut(3).iter_mut().enumerate().for_each(|(i, entry)| *entry = f64::from(i < 3));
    let (by_row, mut by_cluster) = (Draws::new(9, 5), Draws::new(9, 5));
    by_cluster.clusters = Some((0..5000).map(|i| i / 1000).collect());
    let scaled = Loss::ScaledHuber { scale: Scale::Mad, k: 1.345 };
    let cases = [
        (Case { weights: weights(5000), ..tall(HUBER, Penalty::None) }, &by_row, 3e-3),
        (tall(scaled, Penalty::None), &by_row, 3e-3),
        (Case { storage: Storage::Csr, ..tall(Loss::Squared, Penalty::None) }, &by_cluster, 3e-3),
        (tall(Loss::Squared, Penalty::None), &by_cluster, 3e-3),
        (rare.clone(), &by_row, 3e-3),
        (tall(Loss::Absolute, Penalty::None), &by_cluster, 1e-6),
        (Case { loss: Loss::Quantile { tau: 0.75 }, ..rare }, &by_row, 1e-6),
    ];
    for (k, (case, draws, share_of_an_error)) in cases.into_iter().enumerate() {
        let expected = Solver::cpu().bootstrap(&case.problem(), draws, &apart()).unwrap();
        let errors = expected.fit.std_errors.as_ref().unwrap();
        for solver in solvers_in_turn(k) {
            let found = solver.bootstrap(&case.problem(), draws, &Settings::default()).unwrap();
            assert_eq!((found.status, found.draws.len()), (Status::Optimal, 9));
            // The CPU's sparse lanes cost more than fits of their own. A polish makes passes for each draw.
            let together = !matches!(case.storage, Storage::Csr) || found.fit.device.is_some();
            let passes = [&found, &expected].map(|bootstrap| bootstrap.fit.work.host_passes);
            if matches!(case.loss, Loss::Absolute | Loss::Quantile { .. }) {
                let alone = solver.solve(&case.problem(), &Settings::default()).unwrap();
                assert!(found.fit.iterations > alone.iterations, "no ensemble for {:?}", case.loss);
            } else {
                assert_eq!(2 * passes[0] < passes[1], together, "{passes:?} for {:?}", case.loss);
            }
            let squares = found.draws.iter().zip(&expected.draws).flat_map(|(found, expected)| {
                errors.iter().enumerate().map(|(j, error)| ((found[j] - expected[j]) / error).powi(2))
            });
            let error = (squares.sum::<f64>() / (9.0 * 32.0)).sqrt();
            assert!(error <= share_of_an_error, "{error} for {:?}", case.loss);
        }
    }
}

/// Cancels once it has been called so many times.
fn count_down(left: AtomicI32) -> Callback {
    Callback::new(move |_: &_| match left.fetch_sub(1, Ordering::Relaxed) {
        1.. => ControlFlow::Continue(()),
        _ => ControlFlow::Break(()),
    })
}

#[test]
fn an_ensemble_stops_when_it_is_told() {
    let (lasso, plain) = (tall(HUBER, Penalty::Lasso), tall(Loss::Absolute, Penalty::None));
    for looks in [3, 30, 45, 60] {
        let stopping = || settings(|settings| settings.callback = Some(count_down(AtomicI32::new(looks))));
        let folds = Folds::Random { count: 3, seed: 0 };
        let found =
            Solver::cpu().cross_validate(&lasso.problem(), &Grid::Count(40), &folds, &stopping()).unwrap();
        assert!(found.status == Status::Cancelled && found.scores.len() < 3 && !found.fits.is_empty());
        let found = Solver::cpu().bootstrap(&plain.problem(), &Draws::new(300, 0), &stopping()).unwrap();
        assert!(found.status == Status::Cancelled && found.draws.len() < 300);
    }
}

#[test]
fn quantiles_after_a_stop_cost_no_pass_and_have_their_own_objectives() {
    let case = Case { weights: weights(5000), lambda: 3.0, ..tall(Loss::Absolute, Penalty::Lasso) };
    let (taus, left) = (Vec::from_iter((1..40).map(|k| f64::from(k) / 40.0)), AtomicI32::new(2));
    let stopping = settings(|settings| settings.callback = Some(count_down(left)));
    let fits = Solver::cpu().quantiles(&case.problem(), &taus, &stopping).unwrap();
    assert!(fits.iter().map(|fit| fit.work.host_passes).sum::<u64>() < 39);
    assert_eq!((fits.len(), fits[0].status), (39, Status::Cancelled));
    for (fit, tau) in fits.iter().zip(taus) {
        let case = Case { loss: Loss::Quantile { tau }, ..case.clone() };
        let residual = case.residual(&fit.coefficients, fit.intercept);
        let loss: f64 = (0..5000).map(|i| case.weight(i) * case.loss_at(residual[i])).sum();
        let penalty = 3.0 * fit.coefficients.iter().map(|x| x.abs()).sum::<f64>();
        assert_close(&[fit.objective], &[loss + penalty], 1e-12);
    }
}

#[test]
fn a_constant_column_leaves_no_bootstrap() {
    let mut case = Case::gaussian(200, 3, 0);
    case.a.column_mut(1).fill(4.0);
    for solver in solvers() {
        let found = solver.bootstrap(&case.problem(), &Draws::new(9, 0), &Settings::default()).unwrap();
        assert_eq!((found.fit.rank, found.draws.len(), found.fit.std_errors), (Some(3), 0, None));
    }
}

#[test]
fn a_device_finds_a_scale_with_few_passes_on_the_host() {
    let Some(solver) = gpu() else { return };
    let mut case = Case { weights: weights(34_000), ..Case::gaussian(34_000, 31, 5) };
    // These spoil the scale of least squares.
    case.b.iter_mut().step_by(9).for_each(|b| *b += 40.0);
    for scale in [Scale::Mad, Scale::Joint] {
        case.loss = Loss::ScaledHuber { scale, k: 1.345 };
        let expected = optimal(&Solver::cpu(), &case.problem());
        let fit = solver.solve(&case.problem(), &settings(|s| s.tolerance = 1e-6)).unwrap();
        assert!(fit.status == Status::Optimal && fit.work.host_passes <= 7, "{:?}", fit.work);
        assert_close(&[fit.scale.unwrap()], &[expected.scale.unwrap()], 1e-4);
        assert_close(&fit.coefficients, &expected.coefficients, 1e-4);
    }
}

#[test]
fn a_median_and_its_errors_cost_a_device_one_upload_and_the_host_no_pass_to_finish() {
    let Some(solver) = gpu() else { return };
    let (m, n, with_errors) = (36_000, 31, settings(|s| s.std_errors = true));
    let plain = Case { loss: Loss::Absolute, storage: Storage::Rows, ..Case::gaussian(m, n, 6) };
    let weighted = Case {
        loss: Loss::Quantile { tau: 0.3 },
        weights: weights(m),
        storage: Storage::Columns,
        ..plain.clone()
    };
    for case in [plain, weighted] {
        let [fit, expected] =
            [&solver, &Solver::cpu()].map(|solver| solver.solve(&case.problem(), &with_errors).unwrap());
        // The survey and the copy, rounded up. Weights take a survey of their own.
        let passes = 3 + u64::from(case.weights.is_some());
        assert!(fit.status == Status::Optimal && fit.work.host_passes <= passes, "{:?}", fit.work);
        // A is sent once, in f64, and each row has a few numbers beside it.
        assert!(fit.work.bytes_uploaded as usize <= m * (8 * n + 42), "{:?}", fit.work);
        assert!(fit.work.bytes_read_back < 8 * case.a.len() as u64 / 4, "{:?}", fit.work);
        assert_close(&fit.coefficients, &expected.coefficients, 1e-10);
        assert_close(fit.std_errors.as_ref().unwrap(), expected.std_errors.as_ref().unwrap(), 1e-4);
    }
}

#[test]
fn quantiles_and_draws_send_a_device_the_matrix_once() {
    let Some(solver) = gpu() else { return };
    let (case, taus) = (Case::gaussian(8000, 63, 7), Vec::from_iter((2..9).map(|k| f64::from(k) / 10.0)));
    let fits = solver.quantiles(&case.problem(), &taus, &Settings::default()).unwrap();
    let huber = Case { loss: HUBER, ..case.clone() };
    let drawn = solver.bootstrap(&huber.problem(), &Draws::new(9, 0), &Settings::default()).unwrap().fit;
    for fits in [fits, vec![drawn]] {
        let sent: u64 = fits.iter().map(|fit| fit.work.bytes_uploaded).sum();
        assert!(
            fits.iter().all(|fit| fit.status == Status::Optimal) && sent < 4 * 8000 * 64 * 3 / 2,
            "{sent}"
        );
    }
}

#[test]
fn no_fold_of_a_lasso_takes_a_pass_of_its_own_in_either_layout() {
    for storage in [Storage::Rows, Storage::Columns] {
        let case = Case { storage, ..tall(Loss::Squared, Penalty::Lasso) };
        let folds = Folds::Random { count: 40, seed: 0 };
        let found =
            Solver::cpu().cross_validate(&case.problem(), &Grid::Count(8), &folds, &Settings::default());
        // Work on the folds' triangular factors counts too, at about a sixth of a pass for each.
        let passes: u64 = found.unwrap().fits.iter().map(|fit| fit.work.host_passes).sum();
        assert!(passes < 20, "{passes} passes for {storage:?}");
    }
}

#[test]
fn a_tall_smooth_fit_takes_few_passes_and_keeps_its_digits() {
    let (with_errors, scaled) =
        (settings(|s| s.std_errors = true), Loss::ScaledHuber { scale: Scale::Mad, k: 1.345 });
    // Each step of the search for a scale adds one.
    for (k, (loss, most)) in [(HUBER, 4), (scaled, 11)].into_iter().enumerate() {
        let case = Case { loss, ..Case::gaussian(40_000, 63, 3) };
        let mut exact = apart();
        (exact.std_errors, exact.tolerance) = (true, 1e-12);
        let sparse = Case { storage: Storage::Csr, ..case.clone() };
        let expected = Solver::cpu().solve(&sparse.problem(), &exact).unwrap();
        for solver in solvers_in_turn(k) {
            let fit = solver.solve(&case.problem(), &with_errors).unwrap();
            assert!(fit.status == Status::Optimal && fit.work.host_passes <= most, "{:?}", fit.work);
            assert_close(&[fit.objective], &[expected.objective], 1e-5);
            assert_close(&fit.coefficients, &expected.coefficients, 1e-5);
            assert_close(fit.std_errors.as_ref().unwrap(), expected.std_errors.as_ref().unwrap(), 1e-4);
        }
    }
}

#[test]
fn quantiles_that_cannot_iterate_together_keep_the_first_upload() {
    let Some(solver) = gpu() else { return };
    let (mut tied, taus) = (Case::gaussian(8000, 63, 7), Vec::from_iter((2..9).map(|k| f64::from(k) / 10.0)));
    tied.b.iter_mut().enumerate().filter(|(i, _)| i % 5 < 4).for_each(|(_, b)| *b = 0.0);
    let fits = solver.quantiles(&tied.problem(), &taus, &Settings::default()).unwrap();
    assert!(fits.iter().all(|fit| fit.status == Status::Optimal && !fit.plan.contains("together")));
    for (k, fit) in fits.iter().enumerate() {
        let sends_a = fit.work.bytes_uploaded >= 4 * 8000 * 64;
        assert_eq!(sends_a, k == taus.len() / 2, "{k}: {:?}", fit.work);
    }
}

#[test]
fn a_far_start_for_a_tall_quantile_costs_the_host_no_more_than_none() {
    // Without an intercept to shift, the median's coefficients are far from those of the tails.
    let mut case =
        Case { intercept: false, loss: Loss::Quantile { tau: 0.5 }, ..Case::gaussian(20_000, 40, 8) };
    case.a.add_scalar_mut(2.0);
    let (solver, settings, taus) =
        (Solver::cpu(), Settings::default(), [0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9]);
    let problem = case.problem();
    let mut prepared = solver.prepare(&problem, &settings).unwrap();
    let together = solver.quantiles(&problem, &taus, &settings).unwrap();
    for (tau, fit) in taus.into_iter().zip(together) {
        let loss = Loss::Quantile { tau };
        let cold = solver.solve(&problem.clone().with_loss(loss).unwrap(), &settings).unwrap();
        let warm = prepared.set_loss(loss).and_then(|()| prepared.solve()).unwrap();
        for fit in [fit, warm] {
            assert!(fit.status == Status::Optimal && fit.work.host_passes <= 16, "{tau}: {:?}", fit.work);
            assert_close(&fit.coefficients, &cold.coefficients, 1e-8);
        }
    }
}

#[test]
fn a_tail_whose_band_has_no_solution_is_not_polished_on_every_row() {
    // The spread grows quickly along one column, so the tails lie far from any shift of the median.
    let (mut case, noise) = (Case::gaussian(20_000, 30, 9), Case::gaussian(20_000, 1, 10).a);
    case.b = (0..20_000).map(|i| case.a[(i, 1)] + noise[i] * case.a[(i, 0)].exp()).collect();
    let taus = [0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98];
    let fits = Solver::cpu().quantiles(&case.problem(), &taus, &Settings::default()).unwrap();
    assert!(fits[0].plan.contains("ADMM"), "{}", fits[0].plan);
    for fit in fits {
        assert!(fit.status == Status::Optimal && fit.work.host_passes <= 100, "{:?}", fit.work);
    }
}
