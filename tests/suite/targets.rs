//! Many targets on one design equal separate fits, on both backends.

use std::ops::ControlFlow;
use std::time::Duration;

use splitfit::nalgebra::{DMatrix, DVector};
use splitfit::{
    Callback, Fit, Fits, Folds, Grid, Loss, Matrix, Problem, Scale, Settings, Solver, Status, Targets,
};

use crate::generator::plain;
use crate::properties::{at_fixed_parameters, false_claim, seeds};
use crate::support::{Case, Penalty, Storage, assert_close, gpu, settings, solvers, stored};
use crate::synthetic::Random;

const HUBER: Loss = Loss::Huber { delta: 0.5 };
const MAD: Loss = Loss::ScaledHuber { scale: Scale::Mad, k: 1.345 };
const JOINT: Loss = Loss::ScaledHuber { scale: Scale::Joint, k: 1.35 };
const TOGETHER: &str = "descent for many targets";

/// A case's design and penalties, with responses and weights for each target.
#[derive(Clone)]
struct Many {
    case: Case,
    responses: DMatrix<f64>,
    weights: Option<DMatrix<f64>>,
}

impl Many {
    /// Sparse truths with noise and outliers, as the loss allows them.
    fn new(case: Case, count: usize) -> Self {
        let random = &mut Random::new(count as u64);
        let (m, n) = case.a.shape();
        let mut responses = DMatrix::zeros(m, count);
        for mut column in responses.column_iter_mut() {
            column.copy_from(&(&case.a * DVector::from_vec(random.sparse(n, n.min(m).div_ceil(4)))));
            column.apply(|b| {
                *b = match case.loss {
                    Loss::Logistic => f64::from(0.3 * *b + random.normal() > 0.0),
                    Loss::Poisson => ((0.3 * *b).exp() * 4.0 * random.0.f64()).round(),
                    _ => *b + 0.3 * random.normal() + if random.chance(0.08) { 6.0 } else { 0.0 },
                }
            });
        }
        Many { case, responses, weights: None }
    }

    /// Whole weights, of which a quarter are 0 and have NaN for their responses.
    fn with_gaps(mut self) -> Self {
        let mut random = fastrand::Rng::with_seed(1);
        let weights = self.responses.map(|_| f64::from(random.u8(..4)));
        self.responses.zip_apply(&weights, |b, weight| *b = if weight > 0.0 { *b } else { f64::NAN });
        Many { weights: Some(weights), ..self }
    }

    fn targets(&self) -> Targets<'_> {
        // A sparse matrix would not keep NaN.
        let storage = if self.case.storage == Storage::Rows { Storage::Rows } else { Storage::Columns };
        let targets = Targets::new(stored(&self.responses, storage)).unwrap();
        self.weights.iter().fold(targets, |targets, weights| {
            targets.with_weights(stored(weights, self.case.storage)).unwrap()
        })
    }

    fn solve(&self, solver: &Solver) -> Fits {
        solver.solve_targets(&self.case.problem(), &self.targets(), &Settings::default()).unwrap()
    }

    fn alone(&self, target: usize) -> Case {
        let own = |i: usize| self.weights.as_ref().map_or(1.0, |weights| weights[(i, target)]);
        let weights = Vec::from_iter((0..self.case.b.len()).map(|i| own(i) * self.case.weight(i)));
        let b = self.responses.column(target).iter().map(|&b| if b.is_nan() { 0.0 } else { b }).collect();
        Case { b, weights: Some(weights), ..self.case.clone() }
    }

    #[track_caller]
    fn assert_equals_separate_fits(&self, fits: &Fits, targets: impl IntoIterator<Item = usize>) {
        for target in targets {
            let case = self.alone(target);
            let alone = Solver::cpu().solve(&case.problem(), &Settings::default()).unwrap();
            let context =
                format!("target {target} under {:?} and {:?}: {:?}", case.loss, case.penalty, fits.notes);
            assert_eq!(fits.statuses[target], Status::Optimal, "{context}");
            assert_eq!(wrong(&case, fits, target, &alone), None, "{context}");
            let allowed = if case.loss == MAD { 1e-5 } else { 2e-8 };
            assert!((fits.objectives[target] / alone.objective - 1.0).abs() < allowed, "{context}");
            assert_close(fits.coefficients.column(target).as_slice(), &alone.coefficients, 2e-3);
            let marks = fits
                .outliers
                .iter()
                .flat_map(|marks| marks.column(target).iter().copied().collect::<Vec<_>>());
            let outliers = Vec::from_iter(marks.enumerate().filter(|mark| mark.1).map(|mark| mark.0));
            assert_eq!(outliers, Vec::from_iter(alone.downweighted.iter().map(|row| row.0)), "{context}");
        }
    }
}

/// What one of the fits claims and is not so, given a fit of the same target alone.
fn wrong(case: &Case, fits: &Fits, target: usize, alone: &Fit) -> Option<String> {
    let mut fit = alone.clone();
    fit.status = fits.statuses[target];
    fit.coefficients = fits.coefficients.column(target).iter().copied().collect();
    fit.intercept = fits.intercepts[target];
    fit.objective = fits.objectives[target];
    fit.gap = fits.gaps[target];
    fit.scale = fits.scales.as_ref().map(|scales| scales[target]);
    fit.notes = fits.notes.clone();
    let (fixed, objective) = match at_fixed_parameters(case, &fit) {
        Ok(found) => found,
        Err(fault) => return (fit.status == Status::Optimal).then_some(fault),
    };
    // The objective is summed from residuals in f64, and so has their rounding.
    let exact = fixed.exact_objective(&fit.coefficients, fit.intercept, f64::INFINITY).0;
    if (objective - exact).abs() > 1e-11 * exact + fixed.rounding(&fit.coefficients, fit.intercept) {
        return Some(format!("reports the objective {objective:e}, but its coefficients give {exact:e}"));
    }
    false_claim(&fixed, &fit, exact, &[(alone.coefficients.clone(), alone.intercept)])
}

fn lasso(case: Case, lambda: f64) -> Case {
    Case { penalty: Penalty::Lasso, lambda, ..case }
}

#[test]
fn every_smooth_loss_and_separable_penalty_goes_together() {
    let tall = Case::gaussian(70, 5, 0);
    let factors = vec![0.0, 1.0, f64::INFINITY, 3.0, 0.5];
    let cases = [
        Case { storage: Storage::Rows, ..tall.clone() },
        Case {
            ridge: 2.0,
            intercept: false,
            weights: Some((0..70).map(|i| f64::from(i % 3)).collect()),
            ..tall.clone()
        },
        Case { penalty: Penalty::Weighted(factors), storage: Storage::Csr, ..lasso(tall.clone(), 2.0) },
        Case {
            bounds: Some(vec![[-0.3, 0.4], [0.1, 2.0], [-1.0, -0.2], [0.0, 0.0], [-9.0, f64::INFINITY]]),
            ..lasso(tall, 1.0)
        },
        Case { nonnegative: true, ..lasso(Case::gaussian(60, 21, 1), 2.0) },
    ];
    for solver in solvers() {
        for case in &cases {
            for loss in [Loss::Squared, HUBER, MAD, JOINT, Loss::Logistic, Loss::Poisson] {
                let b = vec![0.0; case.b.len()];
                let many = Many::new(Case { loss, b, ..case.clone() }, 3);
                if many.case.is_likelihood()
                    && solver
                        .solve(&many.case.problem(), &settings(|s| s.max_iterations = 1))
                        .unwrap()
                        .device
                        .is_some()
                {
                    continue;
                }
                for many in [many.clone(), many.with_gaps()] {
                    let fits = many.solve(&solver);
                    assert_eq!(
                        (&*fits.plan, &fits.notes[..]),
                        (TOGETHER, &[][..]),
                        "{solver:?}: {loss:?}, {:?}",
                        case.penalty
                    );
                    many.assert_equals_separate_fits(&fits, 0..3);
                }
            }
        }
    }
}

#[test]
fn other_losses_and_penalties_have_separate_fits() {
    let case = lasso(Case::gaussian(30, 6, 0), 1.0);
    let cases = [
        Case { loss: Loss::Quantile { tau: 0.3 }, ..case.clone() },
        Case { penalty: Penalty::Fused(0.5), ..case.clone() },
        Case { penalty: Penalty::Groups(vec![0, 0, 1, 1, 2, 2]), loss: HUBER, ..case },
    ];
    for solver in solvers() {
        for case in &cases {
            let many = Many::new(case.clone(), 3);
            for many in [many.clone(), many.with_gaps()] {
                let fits = many.solve(&solver);
                assert!(fits.plan.starts_with("separate fits, since"), "{}", fits.plan);
                many.assert_equals_separate_fits(&fits, 0..3);
            }
        }
    }
}

/// Overlapping bumps, which are nearly dependent.
fn bumps(m: usize, n: usize) -> DMatrix<f64> {
    DMatrix::from_fn(m, n, |i, j| {
        0.2 + (-(6.0 * (i as f64 / m as f64 - j as f64 / n as f64)).powi(2)).exp()
            + 0.02 * ((i * (j + 1)) as f64).sin()
    })
}

#[test]
fn a_wide_dictionary_of_similar_columns_needs_no_separate_fit() {
    let case = Case { a: bumps(24, 70), intercept: false, ..lasso(Case::gaussian(24, 70, 0), 0.05) };
    let many = Many::new(case, 40);
    for solver in solvers() {
        let fits = many.solve(&solver);
        assert_eq!((fits.status, &*fits.plan, &fits.notes[..]), (Status::Optimal, TOGETHER, &[][..]));
        many.assert_equals_separate_fits(&fits, [0, 17, 39]);
    }
}

#[test]
fn shares_that_add_up_to_one_meet_the_conditions_of_their_optimum() {
    let (m, n) = (30, 8);
    let mut a = bumps(m, n);
    a.fill_column(n - 1, 0.0);
    let random = &mut Random::new(0);
    let mut shares = DMatrix::from_fn(n, 20, |j, k| f64::from((j + k) % 3 == 0) * random.0.f64());
    shares.column_iter_mut().for_each(|mut column| column /= column.sum());
    // The first is exact, and the second is a pure column.
    let mut responses = &a * &shares + random.matrix(m, 20) * 0.05;
    responses.set_column(0, &(&a * shares.column(0)));
    responses.set_column(1, &(a.column(2) * 1.2));
    let targets = Targets::new(&responses).unwrap().with_sum_to_one(true);
    let zeros = vec![0.0; m];
    for solver in solvers() {
        for (loss, high) in
            [(Loss::Squared, f64::INFINITY), (Loss::Squared, 1.0), (Loss::Huber { delta: 0.05 }, 0.6)]
        {
            let problem = Problem::least_squares(&a, &zeros)
                .unwrap()
                .with_loss(loss)
                .unwrap()
                .with_bounds(&[0.0], vec![high])
                .unwrap();
            let fits = solver.solve_targets(&problem, &targets, &Settings::default()).unwrap();
            assert_eq!(fits.status, Status::Optimal, "{:?}", fits.notes);
            let delta = if let Loss::Huber { delta } = loss { delta } else { f64::INFINITY };
            let gradients =
                a.transpose() * (&a * &fits.coefficients - &responses).map(|t| t.clamp(-delta, delta));
            for (x, gradient) in fits.coefficients.column_iter().zip(gradients.column_iter()) {
                assert!((x.sum() - 1.0).abs() < 1e-14 && x.min() >= 0.0 && x.max() <= high);
                // No share can move to a column whose gradient is lower.
                let giving = (0..n).filter(|&j| x[j] > 0.0).map(|j| gradient[j]).fold(f64::MIN, f64::max);
                let taking = (0..n).filter(|&j| x[j] < high).map(|j| gradient[j]).fold(f64::MAX, f64::min);
                assert!(giving <= taking + 1e-5, "{giving} against {taking}");
            }
        }
    }
    let problem = Problem::least_squares(&a, &zeros).unwrap();
    for (problem, words) in [
        (problem.clone().with_bounds(&[0.0], &[0.1]), "add up to 1"),
        (problem.with_loss(Loss::Absolute), "has a kink"),
    ] {
        let error =
            Solver::cpu().solve_targets(&problem.unwrap(), &targets, &Settings::default()).unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
    }
}

#[test]
fn an_odd_target_costs_only_itself_and_is_named() {
    for loss in [Loss::Squared, HUBER, JOINT] {
        let mut many = Many::new(Case { loss, ..Case::gaussian(40, 3, 0) }, 7).with_gaps();
        many.responses.fill_column(1, 4.2);
        many.responses.fill_column(2, f64::NAN);
        many.weights.as_mut().unwrap().fill_column(2, 0.0);
        many.responses.column_mut(4).scale_mut(1e-60);
        many.responses[(0, 5)] = 1e30;
        many.weights.as_mut().unwrap()[(0, 5)] = 1.0;
        for solver in solvers() {
            let fits = many.solve(&solver);
            assert_eq!((fits.status, fits.statuses[2]), (Status::NoData, Status::NoData));
            assert!(fits.coefficients.column(2).iter().all(|x| x.is_nan()));
            assert_eq!(
                (fits.statuses[1], fits.intercepts[1], fits.coefficients.column(1).amax()),
                (Status::Optimal, 4.2, 0.0)
            );
            for words in [
                "Target 1 (counting from 0): The response is constant",
                "Target 2 (counting from 0): No row has any weight",
            ] {
                assert!(fits.notes.iter().any(|note| note.starts_with(words)), "{:?}", fits.notes);
            }
            assert_eq!(
                fits.device.is_some(),
                fits.notes.iter().any(|note| note.starts_with("The host took over"))
            );
            many.assert_equals_separate_fits(&fits, [0, 3, 4, 5, 6]);
        }
    }
    let mut many = Many::new(Case { loss: Loss::Logistic, b: vec![0.0; 40], ..Case::gaussian(40, 2, 0) }, 3);
    many.responses.set_column(1, &many.case.a.column(0).map(|a| f64::from(a > 0.0)));
    let fits = many.solve(&Solver::cpu());
    assert_eq!(fits.statuses, [Status::Optimal, Status::Stalled, Status::Optimal]);
    assert!(
        fits.notes.iter().any(|note| note.starts_with("Target 1") && note.contains("without bound")),
        "{:?}",
        fits.notes
    );
}

#[test]
fn bad_input_is_named_with_its_target() {
    let good = Many::new(Case::gaussian(20, 2, 0), 5).with_gaps();
    let faults = [
        (f64::NAN, 1.0, "NaN at row 7, column 3"),
        (f64::INFINITY, 1.0, "inf at row 7, column 3"),
        (1.0, -1.0, "-1 (row 7, target 3"),
        (1.0, f64::NAN, "NaN (row 7, target 3"),
    ];
    for solver in solvers() {
        for (b, weight, words) in faults {
            let mut many = good.clone();
            many.responses[(7, 3)] = b;
            many.weights.as_mut().unwrap()[(7, 3)] = weight;
            let error = solver
                .solve_targets(&many.case.problem(), &many.targets(), &Settings::default())
                .unwrap_err();
            assert!(error.to_string().contains(words), "{error}");
        }
    }
    let short = Case::gaussian(19, 2, 0);
    assert!(Solver::cpu().solve_targets(&short.problem(), &good.targets(), &Settings::default()).is_err());
    assert!(
        good.targets().with_lambdas(&[1.0; 4]).is_err() && good.targets().with_lambdas(&[-1.0; 5]).is_err()
    );
    assert!(good.targets().with_weights(Matrix::identity(20).unwrap()).is_err());
}

#[test]
fn each_target_has_its_own_lambda_or_its_own_multiple() {
    let many = Many::new(Case { ridge: 0.5, ..lasso(Case::gaussian(40, 6, 0), 2.0) }, 3);
    let values = [0.0, 1.5, 40.0];
    for solver in solvers() {
        let solve = |targets: Targets| {
            solver.solve_targets(&many.case.problem(), &targets, &Settings::default()).unwrap()
        };
        let own = solve(many.targets().with_lambdas(&values).unwrap());
        let multiplied = solve(many.targets().with_penalty_multiples(&values).unwrap());
        assert_eq!(own.lambdas.as_deref(), Some(&values[..]));
        for (target, value) in values.into_iter().enumerate() {
            let with =
                |lambda, ridge| Many { case: Case { lambda, ridge, ..many.case.clone() }, ..many.clone() };
            with(value, 0.5).assert_equals_separate_fits(&own, [target]);
            with(2.0 * value, 0.5 * value).assert_equals_separate_fits(&multiplied, [target]);
        }
    }
}

#[test]
fn cross_validation_is_that_of_each_target_alone() {
    let grid = Grid::Span { count: 6, ratio: 0.02 };
    for (solver, loss) in solvers()
        .into_iter()
        .flat_map(|solver| [Loss::Squared, HUBER].map(|loss| (solver.clone(), loss)))
        .chain([(Solver::cpu(), Loss::Absolute)])
    {
        let many = Many::new(Case { loss, ..lasso(Case::gaussian(60, 5, 0), 0.0) }, 3);
        for many in [many.clone(), many.with_gaps()] {
            let problem = many.case.problem();
            let folds = Folds::Given(Folds::Random { count: 3, seed: 0 }.split(&problem).unwrap());
            let found = solver
                .cross_validate_targets(&problem, &many.targets(), &grid, &folds, &Settings::default())
                .unwrap();
            assert_eq!(found.fits.status, Status::Optimal);
            for target in 0..3 {
                let alone = Solver::cpu()
                    .cross_validate(&many.alone(target).problem(), &grid, &folds, &Settings::default())
                    .unwrap();
                let lambdas = Vec::from_iter(alone.fits.iter().filter_map(|fit| fit.lambda));
                assert_close(found.lambdas.column(target).as_slice(), &lambdas, 1e-7);
                for (scores, expected) in found.scores.iter().zip(&alone.scores) {
                    assert_close(scores.column(target).as_slice(), expected, 1e-4);
                }
                assert_close(
                    &found.fits.lambdas.as_ref().unwrap()[target..][..1],
                    &lambdas[alone.best..][..1],
                    1e-7,
                );
                assert_close(
                    &found.fits.objectives[target..][..1],
                    &[alone.fits[alone.best].objective],
                    1e-7,
                );
            }
        }
    }
}

#[test]
fn a_stop_keeps_the_targets_that_are_done() {
    let many = Many::new(Case { loss: HUBER, ..Case::gaussian(24, 2, 0) }, 3000);
    for solver in solvers() {
        let solve = |change: &dyn Fn(&mut Settings)| {
            let settings = settings(|settings| {
                settings.max_buffer_bytes = Some(1 << 18);
                change(settings);
            });
            solver.solve_targets(&many.case.problem(), &many.targets(), &settings).unwrap()
        };
        let at_once = solve(&|settings| settings.time_limit = Some(Duration::ZERO));
        assert!(
            at_once.status == Status::TimeLimit
                && at_once.statuses.iter().all(|&status| status == Status::TimeLimit)
        );
        let after_some = |progress: &splitfit::Progress| {
            if progress.iterations > 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        let fits = solve(&|settings| settings.callback = Some(Callback::new(after_some)));
        let done = Vec::from_iter((0..3000).filter(|&target| fits.statuses[target] == Status::Optimal));
        assert!(fits.status == Status::Cancelled && (1..3000).contains(&done.len()), "{}", done.len());
        many.assert_equals_separate_fits(&fits, [done[0]]);
    }
}

#[test]
fn a_device_takes_thousands_in_each_dispatch_and_streams_the_rest() {
    let Some(solver) = gpu() else { return };
    let many =
        Many::new(Case { loss: HUBER, storage: Storage::Rows, ..Case::gaussian(30, 2, 0) }, 2000).with_gaps();
    let whole = many.solve(&solver);
    assert_eq!((whole.status, &*whole.plan), (Status::Optimal, TOGETHER));
    assert!(whole.device.is_some() && whole.work.dispatches < 100, "{:?}", whole.work);
    assert!(whole.notes.len() <= 1 && whole.stages.iterate > 0.0, "{:?}", whole.notes);

    let singles = |matrix: &DMatrix<f64>| {
        Matrix::column_major(30, 2000, Vec::from_iter(matrix.iter().map(|&value| value as f32))).unwrap()
    };
    let targets = Targets::new(singles(&many.responses))
        .unwrap()
        .with_weights(singles(many.weights.as_ref().unwrap()))
        .unwrap();
    let in_blocks = solver
        .solve_targets(&many.case.problem(), &targets, &settings(|s| s.device_memory = Some(2 << 20)))
        .unwrap();
    assert!(in_blocks.status == Status::Optimal && in_blocks.work.dispatches > 2 * whole.work.dispatches);
    assert_close(&in_blocks.objectives, &whole.objectives, 1e-6);
    many.assert_equals_separate_fits(&whole, [0, 1999]);
}

#[test]
fn targets_with_fewer_rows_than_columns_get_the_solution_of_least_norm() {
    let wide = Many::new(Case::gaussian(10, 30, 0), 3);
    let mut scarce = Many::new(Case { loss: HUBER, ..Case::gaussian(40, 24, 0) }, 6);
    scarce.weights = Some(DMatrix::from_fn(40, 6, |i, target| f64::from(target == 0 || i % 4 == target % 4)));
    let boxed = Many::new(Case { bounds: Some(vec![[-9.0, 9.0]; 90]), ..Case::gaussian(30, 90, 0) }, 3);
    for solver in solvers() {
        for many in [&wide, &scarce] {
            let fits = many.solve(&solver);
            assert_eq!(fits.status, Status::Optimal, "{:?}", fits.notes);
            let alone = Solver::cpu().solve(&many.alone(1).problem(), &Settings::default()).unwrap();
            assert_close(fits.coefficients.column(1).as_slice(), &alone.coefficients, 1e-8);
        }
        assert_eq!(boxed.solve(&solver).status, Status::Optimal);
    }
}

#[test]
fn random_problems_get_no_false_claim() {
    let mut faults = Vec::new();
    let mut together = 0;
    let all = seeds(150);
    for seed in all.clone() {
        let (mut case, description) = plain(seed);
        let random = &mut Random::new(seed);
        if matches!(case.penalty, Penalty::Pursuit(_)) {
            continue;
        } else if !matches!(case.penalty, Penalty::None | Penalty::Weighted(_)) {
            case.penalty = Penalty::Lasso;
        }
        if !matches!(case.loss, Loss::Squared | Loss::Huber { .. }) {
            let has_whole_weights =
                case.weights.iter().flatten().all(|weight| weight.fract() == 0.0 && *weight < 9.0);
            case.loss = if has_whole_weights {
                [MAD, JOINT, Loss::Squared][random.0.usize(..3)]
            } else {
                Loss::Squared
            };
        }
        let m = case.b.len();
        let responses = DMatrix::from_fn(m, 2, |i, target| case.b[(i + target * (m / 2)) % m]);
        let mut many = Many { case, responses, weights: None };
        if random.chance(0.5) {
            many = many.with_gaps();
        }
        for solver in solvers() {
            let fits = many.solve(&solver);
            together += usize::from(fits.plan == TOGETHER && fits.device.is_none());
            for target in (0..2).filter(|&target| fits.statuses[target] != Status::NoData) {
                let case = many.alone(target);
                let alone = Solver::cpu().solve(&case.problem(), &Settings::default()).unwrap();
                // A penalised fit whose MAD vanishes is at no fixed δ that it reports.
                if case.loss == MAD && fits.scales.as_ref().is_some_and(|scales| scales[target] == 0.0) {
                    continue;
                }
                let is_lost = alone.status == Status::Optimal && fits.statuses[target] != Status::Optimal;
                let fault =
                    wrong(&case, &fits, target, &alone).or(is_lost.then(|| "has no certificate".into()));
                faults.extend(fault.map(|fault| {
                    format!(
                        "{description}, {:?}, target {target}, {:?}, {}: {fault}",
                        case.loss, fits.device, fits.plan
                    )
                }));
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
    println!("{together} of {} went together", all.clone().count());
    assert!(together >= all.count() / 3, "{together}");
}
