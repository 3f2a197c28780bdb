//! Datasets: the fits of a matrix at hand, with no pass on the host.

use std::ops::ControlFlow;

use splitfit::{
    Callback, Covariance, Dataset, Draws, Error, Fit, Folds, Grid, Loss, Matrix, Problem, Settings, Solver,
    Status,
};

use crate::generator::tall;
use crate::models::{LOSSES, penalties};
use crate::properties::seeds;
use crate::routes::{DEVICE_PROOFS, proofs_seen};
use crate::shards::{SCALED, claim, every_loss, with_loss};
use crate::support::{Case, Penalty, Storage, assert_close, gpu, optimal, settings, solvers, stored};

const HUBER: Loss = Loss::Huber { delta: 0.5 };

fn upload(solver: &Solver, case: &Case) -> Dataset {
    crate::routes::listen();
    solver.upload(stored(&case.a, case.storage)).unwrap()
}

fn is_the_hosts(fit: &Fit) -> bool {
    fit.notes.iter().any(|note| note.starts_with("The host certified"))
}

#[track_caller]
fn assert_on_device(fit: &Fit, label: &str) {
    assert_eq!((fit.status, fit.work.host_passes), (Status::Optimal, 0), "{label}: {:?}", fit.notes);
    assert!(fit.device.is_some() && !is_the_hosts(fit), "{label}: {:?}", fit.notes);
}

#[track_caller]
fn assert_as_at_hand(gpu: &Solver, data: &Dataset, case: &Case) -> Fit {
    let label = format!("{:?} with {:.20}", case.loss, format!("{:?}", case.penalty));
    let fit = gpu.solve(&case.problem_of(data), &Settings::default()).unwrap();
    let local = optimal(&Solver::cpu(), &case.problem());
    assert_on_device(&fit, &label);
    assert_eq!(claim(case, &fit, &local), None, "{label}");
    assert!(fit.downweighted.len().abs_diff(local.downweighted.len()) <= 2, "{label}");
    fit
}

#[test]
fn one_upload_serves_every_loss_and_penalty() {
    let Some(gpu) = gpu() else { return };
    let (m, n) = (3000, 9);
    let plain = Case::gaussian(m, n, 4);
    let data = upload(&gpu, &plain);
    let penalties = penalties(n).into_iter().chain([Penalty::None]).cycle();
    for (k, (loss, penalty)) in every_loss().chain(every_loss()).zip(penalties).enumerate() {
        let lambda = if loss == (Loss::Huber { delta: 1e-3 }) { 0.05 } else { 30.0 };
        let case = with_loss(loss, Case { penalty, lambda, ..plain.clone() });
        let case = match k % 4 {
            1 => Case { weights: Some((0..m).map(|i| (i % 4) as f64).collect()), ridge: lambda, ..case },
            2 => Case { intercept: false, nonnegative: true, ..case },
            _ => case,
        };
        assert_as_at_hand(&gpu, &data, &case);
    }
}

#[test]
fn a_sparse_dataset_stays_on_the_device() {
    let Some(gpu) = gpu() else { return };
    let thinned = |mut case: Case, storage| {
        let mut random = fastrand::Rng::with_seed(0);
        case.a.apply(|entry| *entry *= f64::from(random.u8(..4) == 0));
        Case { storage, ..case }
    };
    let tall = thinned(Case::gaussian(3000, 9, 4), Storage::Csr);
    let data = upload(&gpu, &tall);
    for (k, loss) in every_loss().enumerate() {
        let penalty = if k % 2 == 0 { Penalty::None } else { Penalty::Lasso };
        assert_as_at_hand(&gpu, &data, &with_loss(loss, Case { penalty, lambda: 0.05, ..tall.clone() }));
    }
    let wide =
        thinned(Case { penalty: Penalty::Lasso, lambda: 80.0, ..Case::gaussian(200, 900, 2) }, Storage::Csc);
    let fit = assert_as_at_hand(&gpu, &upload(&gpu, &wide), &wide);
    assert!(fit.plan.contains("screened") && fit.coefficients.iter().any(|&x| x != 0.0), "{}", fit.plan);
}

#[test]
fn one_fit_of_a_large_matrix_costs_the_host_its_check_and_its_copy() {
    let Some(gpu) = gpu() else { return };
    let case = Case { loss: HUBER, ..Case::gaussian(27_000, 40, 1) };
    let fit = optimal(&gpu, &case.problem());
    assert_eq!(claim(&case, &fit, &optimal(&Solver::cpu(), &case.problem())), None);
    // The check reads one row twice, and passes are rounded up.
    assert!(fit.work.host_passes == 3 && fit.work.device_iterations > 0, "{:?}", fit.work);
    assert_eq!(fit.notes, [""; 0]);
    assert!(fit.work.bytes_uploaded < 9 * case.a.len() as u64, "{:?}", fit.work);

    let exact = Case { b: case.a.column(3).as_slice().into(), ..case.clone() };
    assert!(is_the_hosts(&optimal(&gpu, &exact.problem())));
    let at_once = settings(|settings| settings.time_limit = Some(std::time::Duration::ZERO));
    assert_eq!(gpu.solve(&case.problem(), &at_once).unwrap().status, Status::TimeLimit);
}

#[test]
fn draws_are_those_of_the_matrix() {
    let Some(gpu) = gpu() else { return };
    let plain = Case::gaussian(1000, 3, 7);
    let data = upload(&gpu, &plain);
    for loss in [SCALED[0], Loss::Absolute, Loss::Logistic] {
        let case = with_loss(loss, plain.clone());
        let draws = Draws::new(3, 5);
        let found = gpu.bootstrap(&case.problem_of(&data), &draws, &Settings::default()).unwrap();
        let local = Solver::cpu().bootstrap(&case.problem(), &draws, &Settings::default()).unwrap();
        assert_on_device(&found.fit, &format!("{loss:?}"));
        assert_close(&found.draws.concat(), &local.draws.concat(), 1e-4);
    }
}

#[test]
fn a_fit_moves_under_a_twentieth_of_the_matrix() {
    let Some(gpu) = gpu() else { return };
    let mut tall = Case::gaussian(40_000, 63, 1);
    let mut wide = Case { penalty: Penalty::Lasso, lambda: 200.0, ..Case::gaussian(1000, 8000, 2) };
    wide.b =
        (0..1000).map(|i| wide.a[(i, 7)] - 2.0 * wide.a[(i, 4000)] + 0.3 * wide.a[(i, 1)].sin()).collect();
    tall.loss = HUBER;
    for case in [tall, wide] {
        let fit = assert_as_at_hand(&gpu, &upload(&gpu, &case), &case);
        let moved = fit.work.bytes_uploaded + fit.work.bytes_read_back;
        assert!(20 * moved < 8 * case.a.len() as u64, "{:?}", fit.work);
    }
}

#[test]
fn a_sample_that_lacks_a_rare_level_gives_way_to_all_the_rows() {
    let Some(gpu) = gpu() else { return };
    let mut case = Case { loss: Loss::Huber { delta: 3.0 }, ..Case::gaussian(20_000, 3, 5) };
    for i in 0..20_000 {
        case.a[(i, 1)] = f64::from(i % 4001 == 17);
    }
    let data = upload(&gpu, &case);
    assert_as_at_hand(&gpu, &data, &case);
    assert_as_at_hand(&gpu, &data, &with_loss(Loss::Poisson, Case { ridge: 1.0, ..case }));
}

#[test]
fn random_datasets_get_the_hosts_certificates_and_no_false_claim() {
    let Some(gpu) = gpu() else { return };
    let mut fits = 0;
    let mut on_device = 0;
    for (case, description) in seeds(20).map(tall) {
        let fit = gpu.solve(&case.problem_of(&upload(&gpu, &case)), &Settings::default()).unwrap();
        let local = Solver::cpu().solve(&case.problem(), &Settings::default()).unwrap();
        fits += 1;
        if is_the_hosts(&fit) {
            println!("{description}: {}", fit.notes[fit.notes.len() - 1]);
        } else {
            on_device += 1;
            assert_on_device(&fit, &description);
            assert_eq!(local.diverging, [0; 0], "{description}");
        }
        if local.status == Status::Optimal {
            assert_eq!((fit.status, claim(&case, &fit, &local)), (Status::Optimal, None), "{description}");
        }
    }
    println!("{on_device} of {fits} were certified on the device");
    assert!(3 * on_device >= fits);
}

#[test]
fn paths_and_folds_are_those_of_the_matrix() {
    let Some(gpu) = gpu() else { return };
    let lasso = |m, n| Case { penalty: Penalty::Lasso, ..Case::gaussian(m, n, 3) };
    let weights = Some((0..2000).map(|i| (i % 3) as f64).collect());
    let by_time = Folds::Given(vec![
        ((0..900).collect(), (900..1200).collect()),
        ((0..1500).collect(), (1500..2000).collect()),
    ]);
    let random = Folds::Random { count: 2, seed: 1 };
    let cases = [
        (Case { weights, ..lasso(2000, 7) }, &random),
        (Case { penalty: Penalty::Fusion, intercept: false, ..lasso(2000, 7) }, &by_time),
        (Case { loss: HUBER, ..lasso(2000, 7) }, &random),
        (lasso(60, 900), &random),
        (with_loss(Loss::Logistic, Case { ridge: 0.1, ..lasso(60, 900) }), &random),
    ];
    proofs_seen();
    for (case, folds) in cases {
        let grid = Grid::Span { count: 4, ratio: 0.3 };
        let data = upload(&gpu, &case);
        let found = gpu.cross_validate(&case.problem_of(&data), &grid, folds, &Settings::default()).unwrap();
        let local =
            Solver::cpu().cross_validate(&case.problem(), &grid, folds, &Settings::default()).unwrap();
        assert_eq!((found.status, found.fits.len()), (Status::Optimal, 4));
        assert_close(&found.scores.concat(), &local.scores.concat(), 1e-3);
        for (fit, local) in found.fits.iter().zip(&local.fits) {
            assert_on_device(fit, &fit.plan);
            assert_close(&[fit.lambda.unwrap()], &[local.lambda.unwrap()], 1e-4);
            let at = Case { lambda: fit.lambda.unwrap(), ..case.clone() };
            // A stand-in's objective has the digits of its Gram matrix.
            let own = at.objective(&fit.coefficients, fit.intercept);
            assert_close(&[fit.objective], &[own], 1e-9);
            let mut fit = fit.clone();
            fit.objective = own;
            assert_eq!(claim(&at, &fit, local), None, "{}", fit.plan);
        }
    }
    let proofs = proofs_seen();
    assert!(DEVICE_PROOFS.iter().all(|proof| proofs.contains_key(proof)), "{proofs:?}");
}

#[test]
fn a_fold_that_holds_most_of_a_column_does_not_leak_into_its_training() {
    let Some(gpu) = gpu() else { return };
    let folds = Folds::Given((0..3).map(|fold| (0..900).partition(|i| i / 300 != fold)).collect());
    let grid = Grid::Values(vec![90.0, 0.9]);
    for (others, factor, intercept) in
        [(0.0, 1.0, true), (0.0, 1.0, false), (1.0, 1e5, true), (1.0, 1e8, false)]
    {
        let mut case = Case { penalty: Penalty::Lasso, intercept, ..Case::gaussian(900, 4, 2) };
        for i in 0..900 {
            case.a[(i, 1)] *= if i < 20 { factor } else { others };
        }
        let data = upload(&gpu, &case);
        let found = gpu.cross_validate(&case.problem_of(&data), &grid, &folds, &Settings::default()).unwrap();
        let local =
            Solver::cpu().cross_validate(&case.problem(), &grid, &folds, &Settings::default()).unwrap();
        for (found, local) in found.scores.iter().zip(&local.scores) {
            assert_close(found, local, 1e-3);
        }
    }
}

#[test]
fn a_scale_that_falls_to_zero_is_soon_handed_over() {
    let Some(gpu) = gpu() else { return };
    let weights = (0..600).map(|i| if i < 4 { 1e6 } else { 1.0 }).collect();
    let case = Case { loss: SCALED[1], weights: Some(weights), ..Case::gaussian(600, 5, 4) };
    let fit = gpu.solve(&case.problem_of(&upload(&gpu, &case)), &Settings::default()).unwrap();
    assert_eq!((fit.status, fit.scale, is_the_hosts(&fit)), (Status::Optimal, Some(0.0), true));
    assert!(fit.work.readbacks < 400, "{:?}", fit.work);
}

#[test]
fn standard_errors_are_those_of_the_matrix() {
    let Some(gpu) = gpu() else { return };
    let mut plain =
        Case { weights: Some((0..2000).map(|i| (i % 3) as f64).collect()), ..Case::gaussian(2000, 4, 6) };
    for i in 0..2000 {
        plain.a[(i, 0)] = 50.0 + plain.a[(i, 1)] + 0.03 * plain.a[(i, 0)];
    }
    let data = upload(&gpu, &plain);
    for (loss, covariance) in [Loss::Squared, SCALED[0], Loss::Poisson, Loss::Quantile { tau: 0.3 }]
        .into_iter()
        .flat_map(|loss| [Covariance::Classical, Covariance::Robust].map(|kind| (loss, kind)))
    {
        let case = with_loss(loss, plain.clone());
        let asked = settings(|settings| (settings.std_errors, settings.covariance) = (true, covariance));
        let fit = gpu.solve(&case.problem_of(&data), &asked).unwrap();
        let local = Solver::cpu().solve(&case.problem(), &asked).unwrap();
        assert_on_device(&fit, &format!("{loss:?}"));
        let errors = |fit: Fit| [fit.std_errors.unwrap(), vec![fit.intercept_std_error.unwrap()]].concat();
        assert!(
            errors(fit).iter().zip(errors(local)).all(|(found, own)| (found / own - 1.0).abs() < 1e-4),
            "{loss:?}"
        );
    }
}

#[test]
fn what_the_device_cannot_certify_goes_to_the_host_with_a_note() {
    let Some(gpu) = gpu() else { return };
    let noisy = Case { loss: HUBER, ..Case::gaussian(1000, 4, 7) };
    let exact = Case { b: (0..1000).map(|i| 2.0 * noisy.a[(i, 0)] + 1.0).collect(), ..noisy.clone() };
    let data = upload(&gpu, &noisy);
    let clustered = settings(|settings| {
        (settings.std_errors, settings.covariance) =
            (true, Covariance::Clustered((0..1000).map(|i| i % 9).collect()));
    });
    let problem = noisy.problem_of(&data);
    let fits = [
        (gpu.solve(&exact.problem_of(&data), &Settings::default()).unwrap(), "too coarse"),
        (gpu.solve(&problem, &clustered).unwrap(), "clusters"),
        (gpu.solve(&problem, &settings(|settings| settings.rho = Some(1.0))).unwrap(), "ADMM"),
        (Solver::cpu().solve(&problem, &Settings::default()).unwrap(), "CPU"),
    ];
    assert!(fits[0].0.work.bytes_read_back > 8 * 4000);
    for (fit, reason) in fits {
        assert!(fit.status == Status::Optimal && fit.work.host_passes > 0, "{reason}");
        assert!(is_the_hosts(&fit) && fit.notes.iter().any(|note| note.contains(reason)), "{:?}", fit.notes);
    }
    assert_as_at_hand(&gpu, &data, &noisy);
}

#[test]
fn a_dataset_that_no_device_holds_fits_as_its_matrix_does() {
    for solver in solvers() {
        let case = Case { loss: HUBER, ..Case::gaussian(3000, 12, 8) };
        let little = settings(|settings| settings.device_memory = Some(200_000));
        let sparse = solver.upload_within(stored(&case.a, Storage::Csr), &little).unwrap();
        let large = solver.upload_within(stored(&case.a, Storage::Columns), &little).unwrap();
        for data in [sparse, large] {
            assert_eq!((data.device(), data.rows(), data.columns()), (None, 3000, 12));
            let fit = solver.solve(&case.problem_of(&data), &little).unwrap();
            assert_eq!(
                (fit.status, claim(&case, &fit, &optimal(&Solver::cpu(), &case.problem()))),
                (Status::Optimal, None)
            );
        }
    }
}

#[test]
fn prepared_problems_and_quantiles_stay_on_the_device() {
    let Some(gpu) = gpu() else { return };
    let case = Case { penalty: Penalty::Lasso, lambda: 5.0, ..Case::gaussian(1500, 4, 9) };
    let data = upload(&gpu, &case);
    let mut prepared = gpu.prepare(&case.problem_of(&data), &Settings::default()).unwrap();
    let mut at_hand = Solver::cpu().prepare(&case.problem(), &Settings::default()).unwrap();
    let reversed: Vec<f64> = case.b.iter().rev().copied().collect();
    let [found, local] = [&mut prepared, &mut at_hand].map(|prepared| {
        let mut fits = vec![prepared.solve().unwrap()];
        prepared.set_loss(LOSSES[1]).unwrap();
        prepared.set_lambda(0.0).unwrap();
        fits.push(prepared.solve().unwrap());
        fits.extend(prepared.solve_each(&[&reversed, &case.b]).unwrap());
        fits
    });
    let taus = [0.9, 0.2];
    let quantiles = gpu.quantiles(&case.problem_of(&data), &taus, &Settings::default()).unwrap();
    let local_quantiles = Solver::cpu().quantiles(&case.problem(), &taus, &Settings::default()).unwrap();
    for (fit, local) in found.iter().chain(&quantiles).zip(local.iter().chain(&local_quantiles)) {
        assert_on_device(fit, &fit.plan);
        assert_close(&[fit.objective], &[local.objective], 2e-8);
    }
}

#[test]
fn a_stopped_fit_makes_no_claim_and_leaves_the_dataset_whole() {
    let Some(gpu) = gpu() else { return };
    let lasso = |m, n| Case { penalty: Penalty::Lasso, lambda: 9.0, ..Case::gaussian(m, n, 3) };
    let cancelled = settings(|settings| settings.callback = Some(Callback::new(|_| ControlFlow::Break(()))));
    for case in [
        Case { loss: HUBER, ..lasso(1500, 5) },
        Case { loss: Loss::Absolute, ..lasso(1500, 5) },
        lasso(1500, 5),
        lasso(40, 700),
    ] {
        let data = upload(&gpu, &case);
        let problem = case.problem_of(&data);
        let fit = gpu.solve(&problem, &cancelled).unwrap();
        assert_eq!((fit.status, claim(&case, &fit, &fit)), (Status::Cancelled, None), "{:?}", case.loss);
        let found = gpu
            .cross_validate(&problem, &Grid::Count(5), &Folds::Random { count: 2, seed: 0 }, &cancelled)
            .unwrap();
        assert_eq!((found.status, found.scores.len()), (Status::Cancelled, 0));
        assert_as_at_hand(&gpu, &data, &case);
    }
}

#[test]
fn bad_entries_are_named() {
    for solver in solvers() {
        let mut single = vec![1.0f32; 3000];
        single[1502] = f32::NAN;
        let mut double = vec![1.0; 3000];
        double[1001] = f64::NEG_INFINITY;
        let error = |a: Result<Matrix, Error>| solver.upload(a.unwrap()).unwrap_err().to_string();
        assert!(error(Matrix::row_major(1000, 3, &single)).contains("NaN at row 500, column 2"));
        assert!(error(Matrix::column_major(1000, 3, &double)).contains("-inf at row 1, column 1"));
        assert!(error(Matrix::row_major(0, 3, &single[..0])).contains("no rows"));
        let data = solver.upload(Matrix::row_major(300, 1, &single[..300]).unwrap()).unwrap();
        assert!(matches!(Problem::huber(&data, &[1.0], 1.0), Err(Error::Shape { .. })));
        let problem = Problem::least_squares(&data, &single[..300]).unwrap();
        assert!(std::panic::catch_unwind(|| problem.clone()).is_ok());
        assert_eq!(data.multiply(&[0.25]).unwrap(), [0.25; 300]);
    }
}
