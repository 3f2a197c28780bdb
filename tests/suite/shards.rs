//! Rows in shards: the same answers as on one machine, in few round trips.

use splitfit::nalgebra::DMatrix;
use splitfit::shards::{self, Shard, Sharded};
use splitfit::{Error, Fit, Grid, Loss, Matrix, Problem, Scale, Settings, Solver, Status};

use crate::generator::{draw_outcome, tall};
use crate::models::{LOSSES, penalties};
use crate::properties::{at_fixed_parameters, false_claim, seeds};
use crate::routes::{ROW_PROOFS, proofs_seen};
use crate::support::{Case, Penalty, Storage, assert_close, gpu, optimal, settings, stored};
use crate::synthetic::Random;

pub const SCALED: [Loss; 2] =
    [Loss::ScaledHuber { scale: Scale::Mad, k: 1.345 }, Loss::ScaledHuber { scale: Scale::Joint, k: 1.35 }];

thread_local! {
    /// Whether this test's workers keep their rows in datasets.
    static KEEPS_DATASETS: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

/// The case in five uneven shards, of which one is empty.
fn sharded<'c>(case: &'c Case, solver: &Solver, settings: &Settings) -> Result<Sharded<'c, 'c>, Error> {
    sharded_as(&model(case), case, solver, settings)
}

/// The same rows under another model.
fn sharded_as<'c>(
    model: &Problem<'c>,
    case: &'c Case,
    solver: &Solver,
    settings: &Settings,
) -> Result<Sharded<'c, 'c>, Error> {
    crate::routes::listen();
    let m = case.b.len();
    let cuts = [0, m / 7, m / 7, m / 2, m - 1, m];
    let pieces: Vec<_> = cuts
        .windows(2)
        .map(|ends| (ends[0]..ends[1], stored(&case.a.rows(ends[0], ends[1] - ends[0]).into(), case.storage)))
        .collect();
    let worker = solver.clone();
    let keeps_rows = |a: &&Matrix| a.rows() > 0 && KEEPS_DATASETS.get();
    let datasets: Vec<_> =
        pieces.iter().map(|(_, a)| Some(a).filter(keeps_rows).map(|a| solver.upload(a).unwrap())).collect();
    let ask = move |question: &[u8]| {
        let mut answers = Vec::new();
        for ((rows, a), dataset) in pieces.iter().zip(&datasets) {
            let mut shard = Shard::new(a, &case.b[rows.clone()], rows.start);
            if let Some(weights) = &case.weights {
                shard = shard.with_weights(&weights[rows.clone()]);
            }
            if let Some(offset) = &case.offset {
                shard = shard.with_offset(&offset[rows.clone()]);
            }
            if let Some(dataset) = dataset {
                shard = shard.with_dataset(dataset);
            }
            answers.push(shard.answer(question, &worker, &Settings::default())?);
        }
        shards::merge(&[shards::merge(&answers[..2])?, shards::merge(&answers[2..])?])
    };
    solver.sharded(model, m, ask, settings)
}

/// Its penalties borrow from the case, and its rows are one of zeros.
fn model(case: &Case) -> Problem<'_> {
    case.problem_on(stored(&DMatrix::zeros(1, case.a.ncols()), Storage::Rows), &[0.0])
}

fn solve(case: &Case) -> Fit {
    sharded(case, &Solver::cpu(), &Settings::default()).unwrap().solve().unwrap()
}

pub fn claim(case: &Case, fit: &Fit, local: &Fit) -> Option<String> {
    let witnesses = [(local.coefficients.clone(), local.intercept)];
    // The pass is in plain f64, so its objective is only as exact as its residuals.
    let judge = |(fixed, objective): (Case, f64)| {
        let own = fixed.objective(&fit.coefficients, fit.intercept);
        let is_reported =
            (objective - own).abs() <= 1e-11 * own + fixed.rounding(&fit.coefficients, fit.intercept);
        false_claim(&fixed, fit, if is_reported { own } else { objective }, &witnesses)
    };
    at_fixed_parameters(case, fit).map(judge).unwrap_or_else(Some)
}

#[track_caller]
fn assert_as_on_one_machine(case: &Case) -> Fit {
    let (fit, local) = (solve(case), optimal(&Solver::cpu(), &case.problem()));
    let label = format!("{:?} with {:.20}, {:?}", case.loss, format!("{:?}", case.penalty), case.storage);
    assert!(
        fit.status == Status::Optimal && fit.plan.contains("shards"),
        "{label}: {:?} after {}",
        fit.notes,
        fit.work.round_trips
    );
    assert_eq!(claim(case, &fit, &local), None, "{label}");
    assert!(
        fit.gap == 0.0
            || (fit.objective - local.objective).abs()
                <= 1e-5 * f64::from(fit.scale.is_some()) * fit.objective + 2e-8 * fit.objective + 1e-18,
        "{label}"
    );
    fit
}

pub fn with_loss(loss: Loss, case: Case) -> Case {
    let random = &mut Random::new(0);
    match loss {
        Loss::Logistic | Loss::Poisson => {
            let b = case.b.iter().map(|b| draw_outcome(random, loss, (b / 2.0).clamp(-2.0, 2.0))).collect();
            Case { loss, b, offset: Some(random.normals(case.b.len(), 0.3)), ..case }
        }
        _ => Case { loss, ..case },
    }
}

pub fn every_loss() -> impl Iterator<Item = Loss> {
    LOSSES.into_iter().chain(SCALED).chain([Loss::Huber { delta: 1e-3 }, Loss::Logistic, Loss::Poisson])
}

#[test]
fn every_loss_and_penalty_is_as_on_one_machine() {
    let (m, n) = (6000, 9);
    for (loss, (k, penalty)) in every_loss().flat_map(|loss| {
        penalties(n).into_iter().chain([Penalty::None]).enumerate().map(move |each| (loss, each))
    }) {
        let lambda = if loss == (Loss::Huber { delta: 1e-3 }) { 0.05 } else { 30.0 };
        let case = with_loss(loss, Case { penalty, lambda, ..Case::gaussian(m, n, 4) });
        assert_as_on_one_machine(&match k % 3 {
            0 => case,
            1 => Case {
                weights: Some((0..m).map(|i| (i % 4) as f64).collect()),
                ridge: lambda,
                storage: Storage::Rows,
                ..case
            },
            _ => Case { intercept: false, nonnegative: true, storage: Storage::Csr, ..case },
        });
    }
}

#[test]
fn hard_rows_are_as_on_one_machine() {
    let m = 12_000;
    let plain = Case::gaussian(m, 8, 1);
    let changed = |change: &dyn Fn(&mut Case, usize)| {
        let mut case = plain.clone();
        (0..m).for_each(|i| change(&mut case, i));
        case
    };
    let dummies = changed(&|case, i| {
        (0..4)
            .for_each(|level| case.a[(i, level)] = f64::from(if i % 2000 == 0 { 3 } else { i % 3 } == level))
    });
    let cases = [
        Case { storage: Storage::Csr, ..dummies.clone() },
        Case { penalty: Penalty::Lasso, lambda: 3.0, ..dummies.clone() },
        dummies,
        changed(&|case, i| {
            (case.a[(i, 0)], case.a[(i, 1)], case.b[i]) = (1.7e9 + case.a[(i, 0)], 4.0, case.b[i] + 1e6)
        }),
        changed(&|case, i| case.a[(i, 0)] = case.a[(i, 1)] + 1e-6 * case.a[(i, 0)]),
        // Ties: most responses are 0, or all is in whole numbers.
        changed(&|case, i| case.b[i] *= f64::from(i % 5 < 2)),
        changed(&|case, i| {
            (0..8).for_each(|j| case.a[(i, j)] = case.a[(i, j)].round());
            case.b[i] = case.a[(i, 0)] + (i % 3) as f64;
        }),
        changed(&|case, i| case.b[i] = 2.0 * case.a[(i, 0)] + 1.0),
    ];
    for (case, loss) in cases.iter().flat_map(|case| LOSSES[..3].iter().map(move |&loss| (case, loss))) {
        let fit = assert_as_on_one_machine(&Case { loss, ..case.clone() });
        assert!(fit.work.bytes_answered < 8 * 9 * m as u64 * 4);
    }
    for loss in [LOSSES[1], LOSSES[3], SCALED[0]] {
        assert_as_on_one_machine(&Case {
            loss,
            ..changed(&|case, i| case.b[i] += 1e20 * f64::from(i == 77))
        });
    }
}

#[test]
fn a_huber_fit_takes_few_round_trips_and_a_path_fewer() {
    let case = Case::gaussian(20_000, 60, 2);
    for loss in [LOSSES[1], SCALED[0], SCALED[1]] {
        let fit = assert_as_on_one_machine(&Case { loss, ..case.clone() });
        assert!(fit.work.round_trips <= 28, "{loss:?}: {}", fit.work.round_trips);
    }
    let lasso = Case { penalty: Penalty::Lasso, ..case };
    let mut sharded = sharded(&lasso, &Solver::cpu(), &Settings::default()).unwrap();
    let first = sharded.largest_lambda().unwrap();
    let fits = sharded.path(&Vec::from_iter((0..100).map(|k| [first * 0.93f64.powi(k), 0.0]))).unwrap();
    assert!(
        fits.iter().all(|fit| fit.status == Status::Optimal) && fits[0].work.round_trips <= 8,
        "{:?}",
        fits[0].work
    );
}

#[test]
fn paths_are_as_on_one_machine() {
    for (loss, penalty) in
        every_loss().zip([Penalty::Lasso, Penalty::Lasso, Penalty::Fusion].into_iter().cycle())
    {
        let case = with_loss(loss, Case { penalty, ..Case::gaussian(5000, 6, 3) });
        let local = Solver::cpu()
            .path(&case.problem(), &Grid::Span { count: 12, ratio: 0.05 }, &Settings::default())
            .unwrap();
        let mut sharded = sharded(&case, &Solver::cpu(), &Settings::default()).unwrap();
        let is_kinked = matches!(loss, Loss::Absolute | Loss::Quantile { .. } | Loss::Huber { delta: 1e-3 });
        assert_close(
            &[sharded.largest_lambda().unwrap()],
            &[local[0].lambda.unwrap()],
            if is_kinked { 2e-2 } else { 1e-4 },
        );
        let fits = sharded.path(&Vec::from_iter(local.iter().map(|fit| [fit.lambda.unwrap(), 0.0]))).unwrap();
        for (fit, local) in fits.iter().zip(&local) {
            assert_eq!(
                (fit.status, claim(&case, fit, local)),
                (Status::Optimal, None),
                "{loss:?}: {:?}",
                fit.notes
            );
        }
        if fits[11].scale.is_none() {
            let mean =
                sharded.mean_losses(loss, &[(fits[11].coefficients.clone(), fits[11].intercept)]).unwrap();
            let plain = Case { penalty: Penalty::None, ..case.clone() };
            assert_close(
                &mean,
                &[plain.objective(&fits[11].coefficients, fits[11].intercept) / 5000.0],
                1e-12,
            );
        }
    }
}

#[test]
fn workers_form_gram_matrices_on_their_gpu() {
    let Some(gpu) = gpu() else { return };
    for loss in [Loss::Squared, LOSSES[1], Loss::Logistic] {
        let case = with_loss(loss, Case::gaussian(4000, 40, 5));
        let fit = sharded(&case, &gpu, &Settings::default()).unwrap().solve().unwrap();
        assert!(fit.status == Status::Optimal && fit.device.is_some() && fit.work.dispatches > 0);
        assert_close(&fit.coefficients, &optimal(&Solver::cpu(), &case.problem()).coefficients, 1e-4);
    }
}

#[test]
fn workers_that_keep_datasets_read_their_rows_only_to_check_them() {
    let Some(gpu) = gpu() else { return };
    KEEPS_DATASETS.set(true);
    let solve = |case: &Case| {
        let fit = sharded(case, &gpu, &Settings::default()).unwrap().solve().unwrap();
        let local = optimal(&Solver::cpu(), &case.problem());
        assert_eq!((fit.status, claim(case, &fit, &local)), (Status::Optimal, None), "{:?}", case.loss);
        fit.work
    };
    let plain = Case::gaussian(4000, 6, 5);
    for (loss, storage) in every_loss().zip([Storage::Rows, Storage::Csr].into_iter().cycle()) {
        let work = solve(&with_loss(loss, Case { storage, ..plain.clone() }));
        assert!(work.host_passes == 1 && work.device_iterations > 0, "{loss:?}: {work:?}");
    }
    // An exact fit needs the host's digits.
    for loss in [Loss::Squared, Loss::Absolute] {
        assert!(
            solve(&Case { loss, b: plain.a.column(2).as_slice().into(), ..plain.clone() }).host_passes > 1
        );
    }
    KEEPS_DATASETS.set(false);
}

#[test]
fn bounds_are_as_on_one_machine() {
    const INF: f64 = f64::INFINITY;
    // Some leave 0 out, one fixes its coefficient, and one is no bound.
    let low = [0.2, -INF, -0.1, 0.0, -INF, 0.3];
    let high = [INF, -0.1, 0.1, 0.05, INF, 0.3];
    let solver = Solver::cpu();
    for loss in every_loss() {
        for (penalty, start) in [(Penalty::None, Some([5.0; 6])), (Penalty::Lasso, None)] {
            let case = with_loss(loss, Case { penalty, lambda: 0.05, ..Case::gaussian(5000, 6, 7) });
            let local = optimal(&solver, &case.problem().with_bounds(&low, &high).unwrap());
            let mut model = model(&case).with_bounds(&low, &high).unwrap();
            if let Some(start) = start {
                model = model.with_start(&start, 0.0).unwrap();
            }
            let is_inside = |fit: &Fit| (0..6).all(|j| (low[j]..=high[j]).contains(&fit.coefficients[j]));

            let fit = sharded_as(&model, &case, &solver, &Settings::default()).unwrap().solve().unwrap();
            assert_eq!((fit.status, claim(&case, &fit, &local)), (Status::Optimal, None), "{loss:?}");
            assert!(is_inside(&fit), "{loss:?}: {:?}", fit.coefficients);

            let one_step = settings(|settings| settings.max_iterations = 1);
            let stopped = sharded_as(&model, &case, &solver, &one_step).unwrap().solve().unwrap();
            assert!(is_inside(&stopped) && stopped.objective.is_finite(), "{loss:?}: {stopped:?}");
        }
    }
}

/// Counts that are 0 wherever column 2 is not, so that its coefficient falls without end.
fn separable_counts() -> Case {
    let mut case = with_loss(Loss::Poisson, Case::gaussian(3000, 4, 6));
    for i in 0..3000 {
        let is_apart = i % 9 == 0;
        case.a[(i, 2)] = f64::from(is_apart);
        case.b[i] *= f64::from(!is_apart);
    }
    case
}

#[test]
fn a_coefficient_that_walks_towards_a_bound_is_not_diverging() {
    let case = separable_counts();
    let within = |low: f64, high: f64| {
        let model = model(&case).with_bounds(&[low], &[high]).unwrap();
        sharded_as(&model, &case, &Solver::cpu(), &Settings::default()).unwrap().solve().unwrap()
    };
    let fit = within(-26.0, f64::INFINITY);
    assert_eq!((fit.status, fit.diverging), (Status::Optimal, vec![]));
    assert_eq!(within(f64::NEG_INFINITY, 30.0).diverging, [2]);
}

#[test]
fn dependent_columns_under_bounds_are_not_diverging() {
    for (seed, loss) in (0..12).flat_map(|seed| [(seed, Loss::Poisson), (seed, Loss::Logistic)]) {
        let mut case = Case { nonnegative: true, ..with_loss(loss, Case::gaussian(3000, 6, seed)) };
        for (i, level) in (0..3000).flat_map(|i| (0..3).map(move |level| (i, level))) {
            case.a[(i, 3 + level)] = f64::from(i % 3 == level);
        }
        assert_eq!(assert_as_on_one_machine(&case).diverging, [0; 0]);
    }
}

#[test]
fn faults_are_named() {
    let mut case = separable_counts();
    let fit = solve(&case);
    assert_eq!((fit.status, fit.diverging), (Status::Stalled, vec![2]));
    let stopped = sharded(&case, &Solver::cpu(), &settings(|settings| settings.max_iterations = 2))
        .unwrap()
        .solve()
        .unwrap();
    assert_eq!((stopped.status, claim(&case, &stopped, &stopped)), (Status::IterationLimit, None));

    let error = |case: &Case| sharded(case, &Solver::cpu(), &Settings::default()).unwrap_err().to_string();
    case.b[2500] = -1.0;
    assert!(error(&case).contains("a count is -1 (row 2500"));
    case.a[(700, 1)] = f64::NAN;
    assert!(error(&case).contains("NaN at row 700, column 1"));
    assert!(error(&Case::gaussian(3, 9000, 0)).contains("too wide"));
    assert!(
        matches!(shards::merge(&[b"\x050.0.0"]), Err(Error::Shards(words)) if words.contains("from 0.0.0"))
    );
}

/// Whether one machine's certificate rests on an allowance for the rounding of x, which needs each row's own terms.
fn is_excused(local: &Fit) -> bool {
    local.notes.iter().any(|note| note.contains("rounded")) || (local.gap == 0.0 && local.objective > 0.0)
}

/// The first seed whose joint scale is proved by a bracket.
const BRACKETED: u64 = 111;

#[test]
fn random_shards_are_certified_and_get_no_false_claim() {
    let mut fits = 0;
    let mut uncertified = 0;
    let mut excused = 0;
    let mut false_claims = 0;
    for (case, description) in seeds(100).chain([BRACKETED]).map(tall) {
        let fit = solve(&case);
        let local = Solver::cpu().solve(&case.problem(), &Settings::default()).unwrap();
        fits += 1;

        // A search that has stalled at a scale of zero has solved no problem that could be checked.
        let is_checkable = fit.scale != Some(0.0) || fit.status == Status::Optimal;
        let mut fault = if is_checkable { claim(&case, &fit, &local) } else { None };
        if fit.status == Status::Optimal && !local.diverging.is_empty() {
            fault = Some("optimal, but separable".into());
        }
        if let Some(fault) = fault {
            println!("FALSE {description}: {fault}");
            false_claims += 1;
        }
        if fit.status != Status::Optimal && local.status == Status::Optimal {
            let count = if is_excused(&local) { &mut excused } else { &mut uncertified };
            *count += 1;
            let trips = fit.work.round_trips;
            println!(
                "{} {description}: gap {:.1e} after {trips}, excused {}",
                fit.status,
                fit.gap,
                is_excused(&local)
            );
        }
    }
    let proofs = proofs_seen();
    println!(
        "{fits} fits: {uncertified} certified only on one machine, and {excused} more by its rounding of x"
    );
    println!("{false_claims} false claims; {proofs:?}");
    assert_eq!(false_claims, 0);
    assert!(uncertified * 100 <= fits && excused * 100 <= fits);
    assert!(fits < 100 || ROW_PROOFS.iter().all(|proof| proofs.contains_key(proof)));
}
