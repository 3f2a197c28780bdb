//! Total variation on chains, grids and graphs.

use splitfit::nalgebra::DMatrix;
use splitfit::{Folds, Grid, Loss, Matrix, Problem, Settings, Solver, Status};

use crate::reference::assert_agrees;
use crate::support::{Case, Penalty, Storage, assert_close, optimal, solvers};

/// A random graph with weights, a loop, an edge twice, and a node on its own.
fn graph(nodes: usize, edges: usize) -> DMatrix<f64> {
    let (mut random, mut f) = (fastrand::Rng::with_seed(1), DMatrix::zeros(edges + 2, nodes));
    for row in 0..edges {
        let (from, weight) = (random.usize(1..nodes - 9), 0.5 + random.f64());
        (f[(row, from)], f[(row, from + random.usize(1..9))]) = (weight, -weight);
    }
    f.set_row(edges, &f.row(0).into_owned());
    f
}

#[test]
fn denoising_on_any_graph_is_one_prox() {
    let series = Case::gaussian(90, 2, 3).b;
    let weights = (0..90).map(|i| if i % 10 == 4 { 0.0 } else { 1.0 + f64::from(i % 3) }).collect();
    for (lambda, weights) in [(0.05, None), (0.7, Some(weights)), (1e6, None)] {
        let (a, penalty) = (DMatrix::identity(90, 90), Penalty::General(graph(90, 200)));
        let case = Case { a, b: series.clone(), penalty, lambda, weights, ..Case::gaussian(2, 2, 0) };
        let case = Case { intercept: false, storage: Storage::Csc, ..case };
        let fit = optimal(&Solver::cpu(), &case.problem());
        assert_eq!(fit.plan, "exact total variation");
        assert_agrees(&case, &fit);
    }
}

#[test]
fn denoising_under_a_loss_with_a_kink_is_exact_too() {
    let series = Case::gaussian(90, 2, 3).b;
    let weights: Vec<f64> = (0..90).map(|i| if i % 10 == 4 { 0.0 } else { 1.0 + f64::from(i % 3) }).collect();
    let tied: Vec<f64> = series.iter().map(|b| b.round()).collect();
    for (lambda, b, weights) in [(0.2, &series, None), (0.7, &tied, Some(weights)), (100.0, &series, None)] {
        for loss in [Loss::Absolute, Loss::Quantile { tau: 0.2 }] {
            let a = DMatrix::from_fn(90, 90, |i, j| if i == j { [1.0, -2.0][i % 2] } else { 0.0 });
            let penalty = Penalty::General(graph(90, 200));
            let case = Case {
                a,
                b: b.clone(),
                loss,
                penalty,
                lambda,
                weights: weights.clone(),
                ..Case::gaussian(2, 2, 0)
            };
            let case = Case { intercept: false, storage: Storage::Csr, ..case };
            let fit = optimal(&Solver::cpu(), &case.problem());
            assert_eq!(fit.plan, "exact total variation");
            assert_agrees(&case, &fit);
        }
    }
}

#[test]
fn a_long_series_has_the_steps_that_its_matrices_give() {
    let (n, mut random) = (70_000, fastrand::Rng::with_seed(0));
    let noisy: Vec<f64> = (0..n).map(|i| f64::from(i / 900 % 5) + random.f64()).collect();
    // The taut string is slow on a smooth series, and one long step leaves its threads no jump to meet at.
    let smooth: Vec<f64> = (0..n).map(|i| (f64::from(i) / 9e3).sin()).collect();
    let tied: Vec<f64> = (0..n).map(|_| f64::from(random.u8(..3))).collect();
    for (b, lambda) in [(&noisy, 5.0), (&noisy, 0.0), (&noisy, 1e9), (&smooth, 300.0), (&tied, 1.0)] {
        let plain = Problem::trend(b, None, 0, lambda).unwrap();
        let halved =
            Problem::trend(b, None, 0, lambda / 2.0).unwrap().with_weights(vec![0.5; b.len()]).unwrap();
        let [direct, general] = [plain, halved].map(|problem| optimal(&Solver::cpu(), &problem));
        assert_close(&direct.coefficients, &general.coefficients, 1e-9);
        assert_close(&[direct.objective, 1e-9], &[2.0 * general.objective, 1e-9], 1e-9);
        assert!(lambda == 0.0 || direct.work.host_passes < general.work.host_passes);
    }
}

#[test]
fn a_device_finishes_a_large_image_without_cuts() {
    let Some(gpu) = crate::support::gpu() else { return };
    let (mut random, side, m) = (fastrand::Rng::with_seed(0), 30, 880);
    let entries = Vec::from_iter((0..6 * m).map(|k| (k / 6, random.usize(..side * side), random.f64())));
    let a = Matrix::from_triplets(m, side * side, &entries).unwrap();
    let image = Vec::from_iter((0..side * side).map(|j| f64::from(j / side > 9 && j % side > 12)));
    let b = Vec::from_iter(a.multiply(&image).unwrap().iter().map(|b| b + 0.2 * (random.f64() - 0.5)));
    let problem = Problem::generalized_lasso(&a, &b, Matrix::grid(side, side).unwrap(), 0.05).unwrap();
    let [found, expected] = [gpu, Solver::cpu()].map(|solver| optimal(&solver, &problem));
    assert_eq!((found.work.polish_steps, expected.work.polish_steps > 0), (0, true), "{}", found.plan);
    assert_close(&[found.objective], &[expected.objective], 1e-8);
    assert_close(&found.coefficients, &expected.coefficients, 1e-4);
}

#[test]
fn cut_pursuit_solves_a_fusion_under_any_matrix() {
    let mut blocks = Case::gaussian(190, 180, 6);
    let truth = DMatrix::from_fn(180, 1, |j, _| [0.0, 1.0, 0.0, -2.0][j / 25 % 4]);
    blocks.b.iter_mut().zip(&(&blocks.a * truth)).for_each(|(b, signal)| *b = 0.2 * *b + signal);
    let weights = Some((0..190).map(|i| f64::from(i % 4)).collect());
    let huber = Loss::Huber { delta: 1.0 };
    let cases = [
        Case { penalty: Penalty::Fused(90.0), lambda: 15.0, storage: Storage::Rows, ..blocks.clone() },
        Case { penalty: Penalty::Fused(60.0), lambda: 5.0, nonnegative: true, weights, ..blocks.clone() },
        Case { penalty: Penalty::Fusion, lambda: 40.0, loss: huber, ridge: 2.0, ..blocks.clone() },
        Case { penalty: Penalty::General(graph(180, 500)), lambda: 20.0, storage: Storage::Csr, ..blocks },
    ];
    for case in cases {
        for solver in solvers() {
            let fit = optimal(&solver, &case.problem());
            assert!(fit.plan.ends_with("cut pursuit") && !fit.plan.contains("then"), "{}", fit.plan);
            assert_eq!(fit.device.is_some(), fit.work.device_iterations > 0);
            assert_agrees(&case, &fit);
        }
    }
}

/// Its splits make twice as many segments as rows, and the excess merges again.
#[test]
fn cut_pursuit_merges_more_segments_than_there_are_rows() {
    for ridge in [0.0, 3.0] {
        let case = Case { penalty: Penalty::Fused(12.0), lambda: 2.0, ridge, ..Case::gaussian(150, 900, 8) };
        let fit = optimal(&splitfit::Solver::cpu(), &case.problem());
        assert_eq!(fit.plan, "cut pursuit");
        assert_agrees(&case, &fit);
    }
}

#[test]
fn neighbours_replace_the_chain() {
    let case = Case { intercept: false, ..Case::gaussian(60, 12, 2) };
    let grid = || Matrix::grid(3, 4).unwrap();
    let column = |j: usize| grid().multiply(&Vec::from_iter((0..12).map(|k| f64::from(k == j)))).unwrap();
    let stacked =
        DMatrix::from_fn(
            29,
            12,
            |i, j| if i < 17 { 3.0 * column(j)[i] } else { 2.0 * f64::from(i - 17 == j) },
        );
    let fused = Problem::fused_lasso(&case.a, &case.b, 2.0, 3.0).unwrap().with_neighbours(grid()).unwrap();
    for solver in solvers() {
        assert_agrees(
            &Case { penalty: Penalty::General(stacked.clone()), lambda: 1.0, ..case.clone() },
            &optimal(&solver, &fused),
        );
    }

    // A path starts at the least lambda that gives the null fit.
    let image = Problem::trend(&case.b[..12], None, 0, 1.0).unwrap().with_neighbours(grid()).unwrap();
    for problem in [&fused, &image] {
        let fits = Solver::cpu()
            .path(problem, &Grid::Span { count: 2, ratio: 0.999 }, &Settings::default())
            .unwrap();
        let is_level = |k: usize| fits[k].coefficients.iter().all(|&x| x == fits[0].coefficients[0]);
        assert!(is_level(0) && !is_level(1), "{fits:?}");
    }
    let folds = Folds::Random { count: 3, seed: 0 };
    let validated = Solver::cpu().cross_validate(&image, &Grid::Count(5), &folds, &Settings::default());
    assert_eq!(validated.unwrap().status, Status::Optimal);

    let refusal = |problem: splitfit::Result<Problem>| {
        problem.unwrap().with_neighbours(grid()).unwrap_err().to_string()
    };
    assert!(refusal(Problem::lasso(&case.a, &case.b, 1.0)).contains("lasso"));
    assert!(refusal(Problem::trend(&case.b[..12], None, 1, 1.0)).contains("order 0"));
    assert!(refusal(Problem::trend(&case.b, None, 0, 1.0)).contains("nodes"));
}
