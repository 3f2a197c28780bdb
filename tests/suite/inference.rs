//! Standard errors of quantile fits, and the bootstrap's intervals.

use std::f64::consts::TAU;

use splitfit::nalgebra::{DMatrix, DVector};
use splitfit::{Draws, Fit, Loss, Settings, Solver, Status};

use crate::coverage::Experiment;
use crate::support::{Case, Storage, assert_close, settings, solvers};

/// A shape whose Gram matrices are just large enough to be tried in f32.
const LARGE: (usize, usize) = (50_000, 110);

fn with_errors(solver: &Solver, case: &Case) -> Fit {
    let fit = solver.solve(&case.problem(), &settings(|settings| settings.std_errors = true)).unwrap();
    assert_eq!(fit.status, Status::Optimal);
    fit
}

/// With the intercept's last.
#[track_caller]
fn errors(fit: &Fit) -> Vec<f64> {
    let errors = fit.std_errors.clone().unwrap_or_else(|| panic!("{:?}", fit.notes));
    errors.into_iter().chain(fit.intercept_std_error).collect()
}

#[track_caller]
fn assert_ratios(found: &[f64], expected: &[f64], tolerance: f64) {
    let ratios: Vec<f64> = found.iter().zip(expected).map(|(found, expected)| found / expected).collect();
    assert_close(&ratios, &vec![1.0; expected.len()], tolerance);
}

fn median(m: usize, n: usize) -> Case {
    Case { loss: Loss::Absolute, ..Case::gaussian(m, n, 3) }
}

/// The sandwich of a median with an intercept, written out in f64 on rows that are repeated by their weights.
fn sandwich(case: &Case, fit: &Fit) -> Vec<f64> {
    let rows: Vec<usize> = (0..case.b.len()).flat_map(|i| vec![i; case.weight(i) as usize]).collect();
    let (a, m) = (case.a.select_rows(&rows).insert_column(case.a.ncols(), 1.0), rows.len() as f64);
    let r = case.residual(&fit.coefficients, fit.intercept).select_rows(&rows);
    let mut sorted = r.as_slice().to_vec();
    sorted.sort_by(f64::total_cmp);
    let quartile =
        |at: f64| sorted[at as usize] + at.fract() * (sorted[at as usize + 1] - sorted[at as usize]);
    let range = quartile(0.75 * (m - 1.0)) - quartile(0.25 * (m - 1.0));
    // Φ⁻¹(1/2 + d) = u + u³/6 + …, where u = d·√(2π).
    let u = (1.5 * 1.959_963_985f64.powi(2) / TAU / m).cbrt() * TAU.sqrt();
    let h = 2.0 * (u + u.powi(3) / 6.0) * (r.variance() * m / (m - 1.0)).sqrt().min(range / 1.34);
    let (density, mut weighted) = (r.map(|r| (-0.5 * (r / h).powi(2)).exp() / TAU.sqrt() / h), a.clone());
    weighted.column_iter_mut().for_each(|mut column| column.component_mul_assign(&density));
    let inverse = (a.transpose() * weighted).try_inverse().unwrap();
    (&inverse * (a.transpose() * &a) * &inverse).diagonal().iter().map(|entry| 0.5 * entry.sqrt()).collect()
}

#[test]
fn a_large_weighted_fit_has_four_digits_of_the_sandwich_on_every_backend() {
    let mut case = median(LARGE.0, LARGE.1);
    case.weights = Some((0..case.b.len()).map(|i| (i % 3) as f64).collect());
    for (solver, storage) in solvers().iter().zip([Storage::Columns, Storage::Rows]) {
        let case = Case { storage, ..case.clone() };
        let fit = with_errors(solver, &case);
        assert_ratios(&errors(&fit), &sandwich(&case, &fit), 1e-4);
    }
}

#[test]
fn nearly_dependent_columns_keep_their_standard_errors() {
    // With a₁ replaced by a₀ + ε·a₁, the fit is the same and x₁ is divided by ε. These need f64, and then QR.
    for (mut case, epsilon) in [(median(LARGE.0, LARGE.1), 1e-3), (median(301, 4), 1e-7)] {
        let mut expected = errors(&with_errors(&Solver::cpu(), &case));
        expected[1] /= epsilon;
        let mixed = case.a.column(0) + case.a.column(1) * epsilon;
        case.a.set_column(1, &mixed);
        assert_ratios(&errors(&with_errors(&Solver::cpu(), &case))[1..], &expected[1..], 1e-4);
    }
}

#[test]
fn a_rare_level_far_from_the_fit_leaves_the_others_their_standard_errors() {
    let case = median(301, 4);
    let mut wider = Case { a: case.a.clone().insert_column(4, 0.0), ..case.clone() };
    wider.a.set_column(4, &DVector::from_fn(301, |i, _| f64::from(i < 2)));
    (wider.b[0], wider.b[1]) = (-100.0, 100.0);
    let [found, expected] = [wider, case].map(|case| errors(&with_errors(&Solver::cpu(), &case)));
    assert_ratios(&found[..4], &expected[..4], 0.1);
}

#[test]
fn a_note_says_why_a_quantile_has_no_standard_errors() {
    let tied = Case { b: (0..40).map(|i| if i < 36 { 3.0 } else { i.into() }).collect(), ..median(40, 2) };
    let light = Case { weights: Some(vec![0.025; 40]), ..median(40, 2) };
    let dependent = Case { a: DMatrix::from_fn(40, 2, |i, _| i as f64), ..median(40, 2) };
    for (case, words) in [(tied, "residuals are equal"), (light, "by their weights"), (dependent, "rank 2")] {
        let fit = with_errors(&Solver::cpu(), &case);
        assert!(fit.std_errors.is_none() && fit.notes.concat().contains(words), "{:?}", fit.notes);
    }
}

#[test]
fn a_seed_gives_the_same_draws_on_every_backend() {
    for loss in [Loss::Squared, Loss::Huber { delta: 0.5 }, Loss::Quantile { tau: 0.3 }] {
        let case = Case { loss, ..Case::gaussian(200, 3, 1) };
        let draws = |solver: &Solver, seed: u64| {
            solver
                .bootstrap(&case.problem(), &Draws::new(10, seed), &Settings::default())
                .unwrap()
                .draws
                .concat()
        };
        let first = draws(&Solver::cpu(), 5);
        assert!(first == draws(&Solver::cpu(), 5) && first != draws(&Solver::cpu(), 6));
        solvers().iter().for_each(|solver| assert_close(&draws(solver, 5), &first, 1e-3));
    }
}

#[test]
fn the_intervals_cover_the_truth_unless_clusters_are_ignored() {
    // Each figure is from 200 intervals, so it has a standard error of 1.5 points at 95%.
    let rows = Experiment { loss: Loss::Squared, rows: 200, cluster_size: 1, by_cluster: false, draws: 39 };
    let clusters = Experiment { rows: 600, cluster_size: 10, by_cluster: true, ..rows };
    let quantile = Experiment { loss: Loss::Quantile { tau: 0.75 }, ..rows };
    for experiment in [rows, quantile, Experiment { loss: Loss::Huber { delta: 1.0 }, ..clusters }] {
        let coverage = experiment.coverage(50);
        assert!((0.89..0.995).contains(&coverage), "{:?}: {coverage}", experiment.loss);
    }
    assert!(Experiment { by_cluster: false, ..clusters }.coverage(50) < 0.8);
}
