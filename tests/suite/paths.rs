//! Paths against separate solves, and cross-validation against a plain loop.

use splitfit::nalgebra::DVector;
use splitfit::{Fit, Folds, Grid, Loss, Problem, Settings, Solver, Status};

use crate::models::{LOSSES, penalties, weighted_and_repeated};
use crate::support::{Case, Penalty, assert_close, optimal, solvers};
use crate::synthetic::Random;

/// The part of the penalty that lambda multiplies.
fn penalised(case: &Case, fit: &Fit) -> f64 {
    let [one, none] =
        [1.0, 0.0].map(|lambda| Case { lambda, ..case.clone() }.objective(&fit.coefficients, fit.intercept));
    one - none
}

#[test]
fn a_path_starts_at_the_null_fit_and_matches_separate_solves() {
    for (solver, (m, n)) in
        solvers().iter().flat_map(|solver| [(41, 8), (11, 16)].map(|shape| (solver, shape)))
    {
        for (penalty, loss) in penalties(n)
            .into_iter()
            .flat_map(|penalty| LOSSES[..3].iter().map(move |&loss| (penalty.clone(), loss)))
        {
            let case = Case { loss, penalty, ..Case::gaussian(m, n, 0) };
            let path = solver.path(&case.problem(), &Grid::Count(6), &Settings::default()).unwrap();
            let at = |lambda: f64| optimal(&Solver::cpu(), &Case { lambda, ..case.clone() }.problem());
            for fit in &path {
                assert_eq!(fit.status, Status::Optimal, "{loss:?} {:?}", case.penalty);
                assert_close(&[fit.objective], &[at(fit.lambda.unwrap()).objective], 2e-8);
            }
            let below = at(0.999 * path[0].lambda.unwrap());
            assert!(
                penalised(&case, &path[0]) < 1e-10 && penalised(&case, &below) > 1e-8,
                "{loss:?} {:?}",
                case.penalty
            );
        }
    }
}

#[test]
fn a_trends_path_starts_at_a_polynomial() {
    let mut random = Random::new(1);
    let b: Vec<f64> = (0..300).map(|i| (f64::from(i) / 20.0).sin() + 0.3 * random.normal()).collect();
    for (order, loss) in (0..=3).flat_map(|order| LOSSES[..3].iter().map(move |&loss| (order, loss))) {
        let trend = |lambda: f64| Problem::trend(&b, None, order, lambda).unwrap().with_loss(loss).unwrap();
        let path = Solver::cpu().path(&trend(0.0), &Grid::Count(8), &Settings::default()).unwrap();
        let roughness = |fit: &Fit| {
            let last = (0..=order)
                .fold(fit.coefficients.clone(), |x, _| x.windows(2).map(|pair| pair[1] - pair[0]).collect());
            DVector::from_vec(last).amax()
        };
        assert!(path.iter().all(|fit| fit.status == Status::Optimal), "order {order}, {loss:?}");
        assert!(
            roughness(&path[0]) < 1e-13
                && roughness(&optimal(&Solver::cpu(), &trend(0.8 * path[0].lambda.unwrap()))) > 1e-10,
            "order {order}, {loss:?}"
        );
    }
}

#[test]
fn weights_equal_repeated_rows_in_the_grid() {
    for loss in LOSSES {
        let cases = weighted_and_repeated(Case { loss, penalty: Penalty::Lasso, ..Case::gaussian(62, 5, 2) });
        let [weighted, repeated] = cases
            .map(|case| Solver::cpu().path(&case.problem(), &Grid::Count(5), &Settings::default()).unwrap());
        for (one, other) in weighted.iter().zip(&repeated) {
            assert_close(
                &[one.lambda.unwrap(), one.objective],
                &[other.lambda.unwrap(), other.objective],
                1e-8,
            );
        }
    }
}

#[test]
fn cross_validation_matches_a_plain_loop() {
    for (solver, loss) in solvers()
        .iter()
        .flat_map(|solver| [Loss::Squared, Loss::Huber { delta: 0.5 }].map(|loss| (solver, loss)))
    {
        let (case, folds) = (
            Case { loss, penalty: Penalty::Lasso, ..Case::gaussian(62, 12, 3) },
            Folds::Random { count: 4, seed: 5 },
        );
        let found =
            solver.cross_validate(&case.problem(), &Grid::Count(10), &folds, &Settings::default()).unwrap();
        let splits = folds.split(&case.problem()).unwrap();
        let rows = |rows: &[usize]| Case {
            a: case.a.select_rows(rows),
            b: rows.iter().map(|&i| case.b[i]).collect(),
            ..case.clone()
        };
        let summary = |fit: &Fit| {
            let score = |(train, test): &(Vec<usize>, Vec<usize>)| {
                let fit = optimal(
                    &Solver::cpu(),
                    &Case { lambda: fit.lambda.unwrap() * train.len() as f64 / 62.0, ..rows(train) }
                        .problem(),
                );
                rows(test).residual(&fit.coefficients, fit.intercept).map(|r| case.loss_at(r)).mean()
            };
            let scores = DVector::from_iterator(4, splits.iter().map(score));
            (scores.mean(), (scores.variance() / 3.0).sqrt())
        };
        let (mean, error): (Vec<f64>, Vec<f64>) = found.fits.iter().map(summary).unzip();
        assert_close(&found.mean, &mean, 1e-7);
        assert_close(&found.standard_error, &error, 1e-6);
        let best = DVector::from_vec(mean.clone()).argmin().0;
        assert_eq!(
            (found.best, Some(found.one_standard_error)),
            (best, mean.iter().position(|&score| score <= mean[best] + error[best]))
        );

        let mut tested: Vec<usize> = splits.iter().flat_map(|split| split.1.clone()).collect();
        tested.sort_unstable();
        assert_eq!(tested, (0..62).collect::<Vec<_>>());
        assert_ne!(splits, Folds::Random { count: 4, seed: 6 }.split(&case.problem()).unwrap());
    }
}

#[test]
fn a_trends_folds_are_interleaved_and_find_its_smoothness() {
    let (folds, mut random) = (Folds::Random { count: 3, seed: 0 }, Random::new(4));
    let shuffled = Problem::trend(&[0.0; 6], Some(&[5.0, 0.0, 4.0, 1.0, 3.0, 2.0]), 1, 1.0).unwrap();
    assert_eq!(
        folds.split(&shuffled).unwrap().into_iter().map(|split| split.1).collect::<Vec<_>>(),
        [[1, 4], [2, 3], [0, 5]]
    );

    let truth = DVector::from_fn(400, |i, _| (i as f64 / 40.0).sin());
    let b = &truth + DVector::from_vec(random.normals(400, 0.3));
    for order in 0..=3 {
        let found = Solver::cpu()
            .cross_validate(
                &Problem::trend(&b, None, order, 0.0).unwrap(),
                &Grid::Count(20),
                &folds,
                &Settings::default(),
            )
            .unwrap();
        assert_eq!(found.status, Status::Optimal);
        assert!(
            (DVector::from_row_slice(&found.fits[found.best].coefficients) - &truth).norm()
                < 0.45 * (&b - &truth).norm()
        );
    }
}

#[test]
fn a_start_saves_work_and_never_changes_the_answer() {
    let joint = Loss::ScaledHuber { scale: splitfit::Scale::Joint, k: 1.35 };
    let base = |rows| Case { lambda: 20.0, ..Case::gaussian(rows, 12, 4) };
    for case in [
        Case { penalty: Penalty::Lasso, nonnegative: true, ..base(300) },
        Case { loss: Loss::Huber { delta: 1.0 }, ..base(30_000) },
        Case { loss: joint, ridge: 1e-4, b: base(300).b.iter().map(|b| 100.0 * b).collect(), ..base(300) },
    ] {
        for solver in solvers() {
            let cold = optimal(&solver, &case.problem());
            let from = |x: &[f64], c: f64| optimal(&solver, &case.problem().with_start(x, c).unwrap());
            let warm = from(&cold.coefficients, cold.intercept);
            assert_eq!((warm.iterations, warm.work.polish_steps), (0, 0), "{}", warm.plan);
            assert_close(&[from(&[-50.0; 12], 1e4).objective], &[cold.objective], 2e-8);
        }
        assert!(case.problem().with_start(&[f64::NAN; 12], 0.0).is_err());
    }
}

#[test]
fn a_start_near_the_answer_spares_a_large_fit_work() {
    for (loss, m, n) in [(Loss::Huber { delta: 0.5 }, 60_000, 30), (Loss::Absolute, 40_000, 10)] {
        let case = Case { loss, ..Case::gaussian(m, n, 3) };
        let cold = optimal(&Solver::cpu(), &case.problem());
        let from = |shift: f64| {
            let start = Vec::from_iter(cold.coefficients.iter().map(|x| x + shift));
            let fit = optimal(&Solver::cpu(), &case.problem().with_start(&start, cold.intercept).unwrap());
            assert_close(&[fit.objective], &[cold.objective], 2e-8);
            fit
        };
        let near = from(1e-5);
        assert!(
            !near.plan.contains("ADMM") && near.iterations < cold.iterations,
            "{} after {}",
            near.plan,
            cold.plan
        );
        // ADMM's iterations read A too, and are not among the host's passes.
        let passes = |fit: &splitfit::Fit| fit.work.host_passes + fit.iterations as u64;
        assert!(passes(&near) < passes(&cold), "{:?} after {:?}", near.work, cold.work);
        from(30.0);
    }
}
