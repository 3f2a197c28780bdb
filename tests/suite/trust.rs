//! Tables and verdicts that can be trusted: rare levels, fill values, and errors that the data cannot give.

use splitfit::nalgebra::DMatrix;
use splitfit::{Covariance, Draws, Error, Fit, Loss, Scale, Settings, Solver, Status};

use crate::generator::draw_outcome;
use crate::support::{Case, Penalty, Storage, assert_close, optimal, settings, solvers};
use crate::synthetic::Random;

fn with_errors(case: &Case, covariance: Covariance) -> Fit {
    let settings = settings(|settings| {
        settings.tolerance = 1e-3;
        settings.std_errors = true;
        settings.covariance = covariance;
    });
    Solver::cpu().solve(&case.problem(), &settings).unwrap()
}

/// Its first column marks so many rows.
fn with_rare_level(m: usize, n: usize, rows: usize) -> Case {
    let mut case = Case::gaussian(m, n, 1);
    case.a.column_mut(0).iter_mut().enumerate().for_each(|(i, entry)| *entry = f64::from(i < rows));
    case
}

fn outcomes(mut case: Case, loss: Loss) -> Case {
    let random = &mut Random::new(2);
    case.b = case.a.column(1).iter().map(|&eta| draw_outcome(random, loss, eta)).collect();
    Case { loss, ..case }
}

fn has_note(fit: &Fit, words: &str) -> bool {
    fit.notes.iter().any(|note| note.contains(words))
}

#[test]
fn a_level_of_small_counts_among_large_ones_settles_in_any_units() {
    for (unit, storage) in [(1.0, Storage::Rows), (1e-9, Storage::Columns), (1e4, Storage::Csr)] {
        let mut case = Case { loss: Loss::Poisson, storage, ..with_rare_level(12_000, 20, 3) };
        let random = &mut Random::new(3);
        let amount = |i: usize| if i < 3 { 3.0 } else { 3e7 * (case.a[(i, 1)] + random.normal()).exp() };
        case.b = (0..12_000).map(amount).map(|amount| unit * amount).collect();
        let fit = with_errors(&case, Covariance::Classical);
        assert_eq!(fit.status, Status::Optimal, "{:?}", fit.notes);
        // At the optimum the level's means add up to its counts, and they alone give its variance.
        let eta =
            |i: usize| fit.intercept + (0..20).map(|j| case.a[(i, j)] * fit.coefficients[j]).sum::<f64>();
        let means: f64 = (0..3).map(|i| eta(i).exp()).sum();
        let variance = fit.std_errors.unwrap()[0].powi(2);
        assert_close(&[means / (9.0 * unit), variance * 9.0 * unit], &[1.0, 1.0], 0.02);
    }
}

#[test]
fn a_loose_tolerance_does_not_hide_separation() {
    for (loss, rows) in [(Loss::Poisson, 1), (Loss::Logistic, 2)] {
        let mut case = outcomes(with_rare_level(15_000, 20, rows), loss);
        case.b[..rows].fill(0.0);
        let free = Case {
            penalty: Penalty::Weighted((0..20).map(|j| f64::from(j > 0)).collect()),
            lambda: 5.0,
            ..case.clone()
        };
        for case in [case, free] {
            let fit = with_errors(&case, Covariance::Classical);
            assert_eq!((fit.status, fit.diverging, fit.std_errors), (Status::Stalled, vec![0], None));
        }
    }
}

#[test]
fn a_fill_value_neither_ruins_a_likelihood_nor_passes_for_separation() {
    for (loss, fill, lambda) in
        [(Loss::Logistic, 999_999_999.0, 0.0), (Loss::Logistic, 1e13, 2.0), (Loss::Poisson, -1e9, 0.0)]
    {
        let penalty = if lambda > 0.0 { Penalty::Lasso } else { Penalty::None };
        let mut case = Case { penalty, lambda, ..outcomes(Case::gaussian(300, 4, 5), loss) };
        let others = Case { weights: Some((0..300).map(|i| f64::from(i > 0)).collect()), ..case.clone() };
        let expected = optimal(&Solver::cpu(), &others.problem());
        case.a[(0, 1)] = fill;
        case.b[0] = f64::from(fill > 0.0);
        for solver in solvers() {
            assert_close(&optimal(&solver, &case.problem()).coefficients, &expected.coefficients, 1e-5);
        }

        // Rows whose fill value goes against the column's effect hold its coefficient at about 0.
        for i in 0..20 {
            case.a[(i, 1)] = fill.abs();
            case.b[i] = 0.0;
        }
        let fit = Solver::cpu().solve(&case.problem(), &Settings::default()).unwrap();
        assert!(fit.diverging.is_empty() && fit.coefficients[1].abs() < 1e-6, "{fit:?}");
    }
}

#[test]
fn an_objective_that_underflows_is_refused() {
    let case = Case::gaussian(50, 3, 0);
    let tiny =
        Case { b: case.b.iter().map(|b| 1e-100 * b).collect(), weights: Some(vec![1e-150; 50]), ..case };
    for loss in [Loss::Squared, Loss::Huber { delta: 1e-100 }] {
        let found = Solver::cpu().solve(&Case { loss, ..tiny.clone() }.problem(), &Settings::default());
        assert!(matches!(found, Err(Error::Range(_))), "{found:?}");
    }
}

#[test]
fn levels_that_are_nested_in_clusters_have_no_errors_and_a_note() {
    let schools: Vec<usize> = (0..200).map(|i| i % 20).collect();
    let case = Case::gaussian(200, 20, 0);
    let levels = |columns| {
        DMatrix::from_fn(
            200,
            columns,
            |i, j| if j < 19 { f64::from(schools[i] == j) } else { case.a[(i, j)] },
        )
    };
    let mut draws = Draws::new(40, 0);
    draws.clusters = Some(schools.clone());
    for loss in [Loss::Squared, Loss::Huber { delta: 3.0 }] {
        for columns in [19, 20] {
            let case = Case { a: levels(columns), loss, ..case.clone() };
            let drawn = Solver::cpu().bootstrap(&case.problem(), &draws, &Settings::default()).unwrap().fit;
            for fit in [with_errors(&case, Covariance::Clustered(schools.clone().into())), drawn] {
                assert!(has_note(&fit, "noise of whole clusters"), "{:?}", fit.notes);
                // A covariate lends the levels a little of its own error, and keeps that.
                assert!(fit.std_errors.unwrap().iter().all(|error| error.is_nan() == (columns == 19)));
            }
        }
    }
    let sound = with_errors(&case, Covariance::Clustered(schools.into()));
    assert_eq!(sound.notes, [""; 0]);
}

#[test]
fn a_level_of_one_row_is_named_and_one_of_five_is_not() {
    for (rows, is_named) in [(1, true), (5, false)] {
        let fit = with_errors(&with_rare_level(300, 4, rows), Covariance::Robust);
        assert_eq!(has_note(&fit, "of column 0 (counting from 0) are several times too small"), is_named);
    }
}

#[test]
fn a_dominant_sampling_weight_is_named_and_as_many_repeats_are_not() {
    let mut case = with_rare_level(200, 2, 20);
    case.weights = Some((0..200).map(|i| if i == 0 { 1e4 } else { 1.0 }).collect());
    let is_named = |are_sampling_weights: bool| {
        let settings = settings(|settings| {
            settings.std_errors = true;
            settings.covariance = Covariance::Robust;
            settings.relative_weights = are_sampling_weights;
        });
        has_note(&Solver::cpu().solve(&case.problem(), &settings).unwrap(), "a dominant weight")
    };
    assert!(is_named(true) && !is_named(false));
}

#[test]
fn a_table_settles_without_the_polish_too() {
    let mut case = Case { loss: Loss::Poisson, ..with_rare_level(3000, 3, 3) };
    let random = &mut Random::new(3);
    case.b = (0..3000).map(|i| if i < 3 { 3.0 } else { 3e5 * random.normal().exp() }).collect();
    let settings = settings(|settings| {
        settings.tolerance = 1e-3;
        settings.std_errors = true;
        settings.polish = false;
    });
    let fit = Solver::cpu().solve(&case.problem(), &settings).unwrap();
    assert_eq!(fit.status, Status::Optimal, "{:?}", fit.notes);
    // The level's nine counts alone give its variance.
    assert_close(&[9.0 * fit.std_errors.unwrap()[0].powi(2)], &[1.0], 0.02);
}

#[test]
fn draws_that_never_move_give_no_errors() {
    let a = DMatrix::from_row_slice(4, 3, &[0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 1.0, 1.0, 1.0]);
    let saturated =
        Case { a, b: vec![27.0, 31.0, 33.0, 25.0], loss: Loss::Poisson, ..Case::gaussian(4, 3, 0) };
    let case = Case::gaussian(200, 3, 0);
    let b = (0..200).map(|i| if i % 5 == 0 { case.b[i].abs() } else { 0.0 }).collect();
    let mostly_zero = Case { b, loss: Loss::Quantile { tau: 0.15 }, ..case };
    for (case, words) in [(saturated, "saturated"), (mostly_zero, "only rounding")] {
        let fit =
            Solver::cpu().bootstrap(&case.problem(), &Draws::new(40, 0), &Settings::default()).unwrap().fit;
        assert!(has_note(&fit, words), "{:?}", fit.notes);
        assert!(fit.std_errors.unwrap().iter().all(|error| error.is_nan()));
    }
}

#[test]
fn clusters_that_mean_nothing_do_not_inflate_the_error_of_a_tied_median() {
    let b = Random::new(4).normals(8000, 1.5).iter().map(|noise| (0.4 + noise).round()).collect();
    let case = Case { b, loss: Loss::Absolute, ..Case::gaussian(8000, 2, 0) };
    let clustered = Covariance::Clustered((0..8000).map(|i| i % 40).collect());
    let [plain, clustered] =
        [Covariance::Classical, clustered].map(|kind| with_errors(&case, kind).intercept_std_error.unwrap());
    assert!((0.6..1.3).contains(&(clustered / plain)), "{clustered} and {plain}");
}

#[test]
fn a_scale_settles_after_fits_that_were_too_rough_to_place_it() {
    let random = &mut Random::new(0);
    for lambda in [1.7, 2.0, 2.37, 2.5] {
        let wave = |i: usize| {
            2.0 * (i as f64 / 25.0).sin() + random.normal() + if random.chance(0.05) { 100.0 } else { 0.0 }
        };
        let case = Case {
            a: DMatrix::identity(300, 300),
            b: (0..300).map(wave).collect(),
            loss: Loss::ScaledHuber { scale: Scale::Joint, k: 1.345 },
            penalty: Penalty::Trend { order: 0, positions: (0..300).map(f64::from).collect() },
            lambda,
            intercept: false,
            ..Case::gaussian(300, 1, 0)
        };
        optimal(&Solver::cpu(), &case.problem());
    }
    let mut a = DMatrix::zeros(1500, 500);
    for _ in 0..15_000 {
        a[(random.0.usize(..1500), (500.0 * random.0.f64().powi(2)) as usize)] += 1.0;
    }
    let case = Case {
        b: (0..1500).map(|i| a[(i, 3)] - a[(i, 9)] + random.normal().powi(3)).collect(),
        a,
        weights: Some(random.normals(1500, 1.0).into_iter().map(f64::exp).collect()),
        loss: Loss::ScaledHuber { scale: Scale::Mad, k: 1.345 },
        ridge: 0.01,
        storage: Storage::Csr,
        ..Case::gaussian(1500, 1, 0)
    };
    optimal(&Solver::cpu(), &case.problem());
}
