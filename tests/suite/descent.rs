//! The CPU backend's own methods give what ADMM gives. The problems are just large enough for the planner to take them.

use splitfit::{Fit, Grid, Loss, Matrix, Problem, Scale, Settings, Solver, Status, XUpdate};

use crate::support::{Case, Penalty, Storage, assert_close, optimal, settings};

const HUBER: Loss = Loss::Huber { delta: 2.0 };

#[track_caller]
pub fn assert_agrees_with_admm(problem: &Problem, fit: &Fit, method: &str) {
    let admm =
        Solver::cpu().solve(problem, &settings(|settings| settings.x_update = XUpdate::Factor)).unwrap();
    assert!(fit.plan.contains(method) && !fit.plan.contains("then"), "{}", fit.plan);
    assert_eq!(
        (fit.status, admm.status, admm.plan.contains(method)),
        (Status::Optimal, Status::Optimal, false)
    );
    let excess = fit.objective / admm.objective - 1.0;
    assert!(
        -admm.gap - 1e-12 <= excess && excess <= fit.gap + 1e-12,
        "{excess:e} with gaps of {:e} and {:e}",
        fit.gap,
        admm.gap
    );
    let all = |fit: &Fit| [&fit.coefficients[..], &[fit.intercept, 1.0]].concat();
    assert_close(&all(fit), &all(&admm), 1e-3);
}

fn wide(loss: Loss, penalty: Penalty, lambda: f64, storage: Storage) -> Case {
    let mut case = Case { loss, penalty, lambda, storage, ..Case::gaussian(160, 1100, 5) };
    if matches!(storage, Storage::Csr | Storage::Csc) {
        case.a.iter_mut().filter(|entry| entry.abs() < 1.2).for_each(|entry| *entry = 0.0);
    }
    case
}

fn lassos() -> Vec<Case> {
    let weights = Some((0..160).map(|i| f64::from(i % 5) / 2.0).collect::<Vec<_>>());
    let groups = || Penalty::Groups((0..1100).map(|j| j % 275).collect());
    vec![
        wide(Loss::Squared, Penalty::Lasso, 60.0, Storage::Rows),
        Case {
            nonnegative: true,
            intercept: false,
            ..wide(Loss::Squared, Penalty::Lasso, 60.0, Storage::Columns)
        },
        Case { weights: weights.clone(), ridge: 9.0, ..wide(HUBER, Penalty::Lasso, 16.0, Storage::Csr) },
        wide(Loss::Squared, groups(), 60.0, Storage::Columns),
        Case { weights, ..wide(Loss::Squared, Penalty::Lasso, 50.0, Storage::Csr) },
        Case { nonnegative: true, ..wide(HUBER, groups(), 16.0, Storage::Csc) },
        Case {
            bounds: Some(vec![[-0.3, 0.5]; 1100]),
            ..wide(Loss::Squared, Penalty::Lasso, 60.0, Storage::Rows)
        },
        Case { bounds: Some(vec![[-1.0, 0.0]; 1100]), ..wide(HUBER, Penalty::Lasso, 16.0, Storage::Csr) },
    ]
}

#[test]
fn coordinate_descent_solves_every_form_of_the_lasso() {
    let factors = (0..1100).map(|j| if j < 3 { 0.0 } else { [1.0, 2.0, f64::INFINITY][j % 3] }).collect();
    let mut shifted = wide(Loss::Squared, Penalty::Lasso, 60.0, Storage::Rows);
    shifted.a.add_scalar_mut(1e4);
    let others = [
        wide(Loss::Squared, Penalty::Weighted(factors), 60.0, Storage::Rows),
        wide(Loss::Squared, Penalty::Pursuit(30.0), 0.0, Storage::Rows),
        shifted,
    ];
    for case in lassos().into_iter().chain(others) {
        let fit = optimal(&Solver::cpu(), &case.problem());
        assert_agrees_with_admm(&case.problem(), &fit, "coordinate descent");
        assert!((fit.objective / case.objective(&fit.coefficients, fit.intercept) - 1.0).abs() <= 1e-11);
        assert!((10..400).contains(&fit.coefficients.iter().filter(|&&x| x != 0.0).count()));
    }
}

/// Its sweeps are slow, and their last extrapolations are near the rounding.
#[test]
fn coordinate_descent_holds_on_sparse_columns_in_unlike_units() {
    let (m, n, words) = (3000, 8000, 30);
    for seed in 0..4 {
        let mut random = fastrand::Rng::with_seed(seed);
        let units = Vec::from_iter((0..n).map(|_| 10f64.powf(4.0 * random.f64() - 2.0)));
        let columns = Vec::from_iter((0..m * words).map(|_| (n as f64).powf(random.f64()) as u32 - 1));
        let values = Vec::from_iter(columns.iter().map(|&j| units[j as usize]));
        let offsets = Vec::from_iter((0..=m).map(|i| (words * i) as u32));
        let a = Matrix::csr(m, n, offsets, columns, values).unwrap();
        let b = Vec::from_iter((0..m).map(|_| random.f64()));
        let problem = Problem::lasso(a, b, 3.0).unwrap();
        assert_agrees_with_admm(&problem, &optimal(&Solver::cpu(), &problem), "coordinate descent");
    }
}

/// The gap is of the second order in the intercept, and would pass one that has only the digits of f32.
#[test]
fn a_tight_tolerance_gives_coordinate_descent_the_digits_of_f64() {
    let case = wide(Loss::Squared, Penalty::Lasso, 1e6, Storage::Rows);
    let fit = Solver::cpu().solve(&case.problem(), &settings(|settings| settings.tolerance = 1e-12)).unwrap();
    assert!(fit.plan.contains("coordinate descent"), "{}", fit.plan);
    assert_close(&[fit.intercept], &[case.b.iter().sum::<f64>() / 160.0], 1e-12);
}

#[test]
fn a_path_by_coordinate_descent_has_the_fits_of_admm() {
    for case in lassos().into_iter().chain([wide(HUBER, Penalty::Lasso, 1.0, Storage::Rows)]) {
        let grid = Grid::Span { count: 25, ratio: 0.2 };
        let fits = Solver::cpu().path(&case.problem(), &grid, &Settings::default()).unwrap();
        assert!(fits.iter().all(|fit| fit.status == Status::Optimal) && fits.len() == 25);
        for fit in [&fits[3], &fits[24]] {
            let alone = case.problem().with_lambda(fit.lambda.unwrap()).unwrap();
            assert_agrees_with_admm(&alone, fit, "coordinate descent");
            assert_eq!(fit.downweighted.len(), optimal(&Solver::cpu(), &alone).downweighted.len());
        }
    }
}

#[test]
fn a_tall_smooth_fit_starts_from_a_sample() {
    let tall = |loss, storage| Case { loss, storage, ..Case::gaussian(26_000, 24, 2) };
    let weights = Some((0..26_000).map(|i| f64::from(i % 4)).collect());
    let wild = |size: f64| {
        let mut case = tall(HUBER, Storage::Rows);
        case.b[77] = size;
        case
    };
    for case in [
        tall(Loss::Squared, Storage::Rows),
        Case { weights, ridge: 40.0, ..tall(HUBER, Storage::Columns) },
        wild(1e5),
    ] {
        assert_agrees_with_admm(&case.problem(), &optimal(&Solver::cpu(), &case.problem()), "L-BFGS");
    }
    // Beside this response a pass in f64 proves nothing, and ADMM takes over.
    let [near, far] = [1e5, 1e18].map(|size| optimal(&Solver::cpu(), &wild(size).problem()));
    assert_close(&far.coefficients, &near.coefficients, 1e-3);
    // L-BFGS gives no dual point, which the bound for a joint scale needs.
    let joint =
        Case { ridge: 3.0, ..tall(Loss::ScaledHuber { scale: Scale::Joint, k: 1.35 }, Storage::Rows) };
    assert!(optimal(&Solver::cpu(), &joint.problem()).plan.starts_with("ADMM"));
    // Dependent columns are left to ADMM, which finds the rank.
    let mut repeated = tall(HUBER, Storage::Rows);
    repeated.a.swap_columns(0, 1);
    repeated.a.set_column(0, &repeated.a.column(5).into_owned());
    assert_eq!(optimal(&Solver::cpu(), &repeated.problem()).rank, Some(24));
}

#[test]
fn crossed_dummies_beside_an_intercept_keep_a_sparse_factor() {
    let (m, levels, mut random) = (6000, [600, 8], fastrand::Rng::with_seed(0));
    let entries: Vec<_> = (0..m)
        .flat_map(|i| [(i, i % levels[0], 1.0), (i, levels[0] + random.usize(..levels[1]), 1.0)])
        .collect();
    let b: Vec<f64> = (0..m).map(|i| (i % 7) as f64 + random.f64()).collect();
    let a = Matrix::from_triplets(m, levels[0] + levels[1], &entries).unwrap();
    let problem = Problem::quantile(&a, &b, 0.8).unwrap();
    let [plain, centred] =
        [false, true].map(|on| optimal(&Solver::cpu(), &problem.clone().with_intercept(on).unwrap()));
    assert_eq!((plain.rank, centred.rank, centred.plan.as_str()), (Some(607), Some(607), "polish"));
    assert_close(&[centred.objective], &[plain.objective], 2e-8);
}

/// Written out, this matrix would take 2 GB.
#[test]
fn a_sparse_logistic_ridge_reads_only_its_entries() {
    let (m, n, mut random) = (4000, 120_000, fastrand::Rng::with_seed(0));
    let words = |i: usize| [i % 7, 7 + i % 101, 108 + i * 29].map(|j| j as u32);
    let (offsets, columns) =
        (Vec::from_iter((0..=m as u32).map(|i| 3 * i)), Vec::from_iter((0..m).flat_map(words)));
    let a = Matrix::csr(m, n, offsets, columns, vec![1.0; 3 * m]).unwrap();
    let b = Vec::from_iter((0..m).map(|i| f64::from(random.usize(..8) <= i % 7)));
    let fit = optimal(&Solver::cpu(), &Problem::logistic(a, b).unwrap().with_ridge(0.5).unwrap());
    assert_eq!(fit.plan, "L-BFGS");
    // Each step reads the entries twice. A copy would not be counted.
    assert!((10..2000).contains(&fit.work.host_passes), "{}", fit.work.host_passes);
}

#[test]
fn a_wide_ridge_is_polished_by_a_factor_over_its_rows() {
    for (loss, ridge) in [(Loss::Absolute, 30.0), (Loss::Quantile { tau: 0.2 }, 1e-3)] {
        let case = Case { loss, ridge, ..Case::gaussian(50, 1700, 5) };
        let fit = optimal(&Solver::cpu(), &case.problem());
        assert!(fit.plan.ends_with("polish") && !fit.plan.contains("careful"), "{}", fit.plan);
        crate::reference::assert_agrees(&case, &fit);
    }
}

#[test]
fn a_quick_method_that_proves_slow_gives_way_to_admm() {
    let mut uneven = wide(Loss::Squared, Penalty::Fusion, 0.05, Storage::Rows);
    uneven
        .a
        .column_iter_mut()
        .enumerate()
        .for_each(|(j, mut column)| column *= 10f64.powi((j * j % 11 % 3) as i32 - 1));
    let fit = optimal(&Solver::cpu(), &uneven.problem());
    assert!(fit.plan.starts_with("cut pursuit; then ADMM"), "{}", fit.plan);
}
