//! Every plan gives the same answer, and the planner's choice has no cliffs.

use std::sync::Arc;
use std::time::Instant;

use crate::backend::Backend;
use crate::backend::cpu::Cpu;
use crate::matrix::Reads;
use crate::problem::{Fidelity, Matrices, Objective};
use crate::solver::admm::{Method, Update};
use crate::solver::finish::{Finish, has_segments, is_denoising};
use crate::solver::plan::{Iterate, Plan, Planner};
use crate::solver::{Form, Persistence, Request, Run, Scaling, Session, Solution};
use crate::watch::Watch;
use crate::{Loss, Matrix, Problem, Settings, Solver};

/// A matrix with so many entries in each row, which is dense if that is all of them; and a response with a sparse truth.
fn data(m: usize, n: usize, per_row: usize) -> (Matrix<'static>, Vec<f64>, Vec<f64>) {
    let mut random = fastrand::Rng::with_seed(3);
    let normal = |random: &mut fastrand::Rng| (0..3).map(|_| 2.0 * random.f64() - 1.0).sum::<f64>();
    let a = if per_row >= n {
        Matrix::row_major(m, n, (0..m * n).map(|_| normal(&mut random)).collect::<Vec<_>>())
    } else {
        let entries: Vec<_> =
            (0..m * per_row).map(|k| (k / per_row, random.usize(..n), normal(&mut random))).collect();
        Matrix::from_triplets(m, n, &entries)
    };
    let a = a.unwrap();
    let signal = a.multiply(&(0..n).map(|j| if j < 10 { 2.0 } else { 0.0 }).collect::<Vec<_>>()).unwrap();
    let noisy = signal.iter().map(|b| b + normal(&mut random).powi(3) / 4.0).collect();
    (a, noisy, signal)
}

fn form<'a>(problem: &Problem<'a>, reads: &Reads) -> Form<'a> {
    let objective = Objective::new(problem, &Arc::new(Matrices::new(problem, reads).unwrap()));
    let scaling = Scaling::new(&objective);
    Form::new(objective, &scaling).unwrap()
}

/// Also returns the work that was counted.
fn solve<'a>(backend: &dyn Backend, problem: &Problem<'a>, forced: Option<Plan>) -> (Solution<'a>, f64) {
    let (settings, watch, mut session) = (Settings::default(), Watch::default(), Session::default());
    watch.begin(&settings, Instant::now());
    session.forced = forced.map(|plan| vec![plan]);
    let reads = Reads::default();
    let form = form(problem, &reads);
    let request = Request {
        low_enough: None,
        tolerance: settings.tolerance,
        good_start: 0.0,
        persistence: Persistence::Full,
        with_dual: false,
    };
    let solved = pollster::block_on(session.solve(
        vec![form],
        (None, super::super::Origin::Zero),
        request,
        &mut Run::new(backend, &settings, &watch),
    ));
    let per_entry = if problem.a.is_sparse() { crate::cost::SPARSE_ENTRY } else { crate::cost::DENSE_ENTRY };
    (solved.unwrap().remove(0), watch.spent() + reads.count() as f64 * per_entry)
}

fn plans_that_apply(form: &Form) -> Vec<Plan> {
    let plan = |iterate, finish| Plan { iterate, finish, rounds: Plan::UNTIL_STALLED, budget: None };
    let updates = [Update::Inverse, Update::ConjugateGradients];
    let methods: Vec<_> = Planner::splits(form)
        .flat_map(|split| updates.map(|update| Iterate::Whole(Method { split, update })))
        .collect();
    let mut plans: Vec<Plan> = methods.iter().map(|&admm| plan(admm, Finish::Polish)).collect();
    plans.extend([plan(methods[0], Finish::Careful), plan(Iterate::Not, Finish::Extended)]);
    let has_band = form.has_kinked_loss() && !form.has_penalty() && !form.has_ridge();
    plans.extend(methods.iter().filter(|_| has_band).map(|&admm| plan(admm, Finish::Band)));
    plans.extend(is_denoising(form).then(|| plan(Iterate::Not, Finish::Denoise)));
    let starts = [Iterate::Not, methods[0]].into_iter().filter(|_| has_segments(form));
    plans.extend(starts.map(|start| plan(start, Finish::Segments)));
    let is_routed = has_segments(form) && form.coefficients.is_none() && !form.is_banded();
    plans.extend(is_routed.then(|| plan(methods[0], Finish::Routing)));
    let is_noisy = matches!(form.objective.fidelity, Fidelity::Ball(_));
    plans.extend((Planner::can_screen(form) || is_noisy).then(|| plan(Iterate::Descent, Finish::None)));
    let samples = [None, Some(form.rows() / 2)].into_iter().filter(|_| form.is_smooth());
    plans.extend(samples.map(|sample| plan(Iterate::QuasiNewton { sample }, Finish::None)));
    plans.extend(form.is_smooth().then(|| plan(methods[0], Finish::None)));
    plans.extend(Planner::can_recover(form).then(|| plan(methods[0], Finish::Recovery)));
    plans.extend(
        (Planner::can_screen(form) && form.columns() >= 400).then(|| plan(Iterate::Subsets, Finish::Polish)),
    );
    plans
}

#[test]
fn every_plan_that_applies_gives_the_same_certified_answer() {
    let ((tall, b, _), (wide, short, signal), (sparse, long, _)) =
        (data(120, 14, 14), data(70, 420, 420), data(300, 40, 4));
    let (taller, longer, _) = data(3000, 8, 8);
    let (huber, places) =
        (Loss::Huber { delta: 0.5 }, (0..120).map(|i| f64::from(i % 50)).collect::<Vec<_>>());
    let problems = [
        Problem::huber(&tall, &b, 0.5).and_then(|problem| problem.with_intercept(true)),
        Problem::quantile(&sparse, &long, 0.3),
        Problem::quantile(&taller, &longer, 0.7).and_then(|problem| problem.with_intercept(true)),
        Problem::lasso(&tall, &b, 8.0),
        Problem::lasso(&sparse, &long, 2.0)
            .and_then(|problem| problem.with_ridge(0.5)?.with_nonnegative(true)),
        Problem::lasso(&tall, &b, 8.0)
            .and_then(|problem| problem.with_groups(&[0, 0, 0, 1, 1, 2, 2, 2, 3, 3, 4, 4, 5, 5])),
        Problem::lasso(&wide, &short, 60.0),
        Problem::lasso(&wide, &short, 8.0).and_then(|problem| problem.with_loss(huber)?.with_intercept(true)),
        Problem::fused_lasso(&tall, &b, 4.0, 9.0).and_then(|problem| problem.with_loss(huber)),
        Problem::fusion(&sparse, &long, 3.0)
            .and_then(|problem| problem.with_neighbours(Matrix::grid(5, 8)?)?.with_intercept(true)),
        Problem::trend(&b, None, 0, 2.0).and_then(|problem| problem.with_neighbours(Matrix::grid(10, 12)?)),
        Problem::trend(&b, None, 1, 20.0),
        Problem::trend(&b, Some(&places), 1, 3.0).and_then(|problem| problem.with_ridge(0.1)),
        Problem::trend(&b, Some(&places), 0, 3.0).and_then(|problem| problem.with_ridge(0.1)),
        Problem::basis_pursuit(&wide, &signal),
        Problem::basis_pursuit(&wide, &short).and_then(|problem| problem.with_sigma(8.0)),
    ];
    let mut backends: Vec<Box<dyn Backend>> = vec![Box::new(Cpu)];
    #[cfg(feature = "gpu")]
    backends.extend(crate::backend::gpu::tests::own().map(|gpu| Box::new(gpu) as Box<dyn Backend>));
    for (k, problem) in problems.into_iter().map(Result::unwrap).enumerate() {
        let (expected, _) = solve(&Cpu, &problem, None);
        for (backend, plan) in backends
            .iter()
            .flat_map(|b| plans_that_apply(&expected.form).into_iter().map(move |plan| (b, plan)))
        {
            let (found, _) = solve(&**backend, &problem, Some(plan));
            let label = format!("problem {k} by {plan} on {:?}: {:?}", backend.device(), found.proof);
            assert_eq!(found.plan, plan.to_string());
            assert!(found.proof.gap() <= 1e-8, "{label}");
            assert!((found.proof.objective() / expected.proof.objective() - 1.0).abs() <= 1e-8, "{label}");
            let coefficients = found.coefficients().into_iter().zip(expected.coefficients());
            assert!(
                coefficients.into_iter().all(|(found, expected)| (found - expected).abs() <= 1e-3),
                "{label}"
            );
        }
    }
}

#[test]
fn a_history_changes_neither_the_plan_nor_the_answer() {
    let ((tall, b, _), (wide, short, _)) = (data(3000, 60, 60), data(300, 3000, 3000));
    let problems = [
        Problem::huber(&tall, &b, 0.5),
        Problem::lasso(&wide, &short, 200.0),
        Problem::trend(&b, None, 1, 20.0),
    ];
    for problem in problems.map(Result::unwrap) {
        let [plain, traced] = [false, true].map(|history| {
            Solver::cpu().solve(&problem, &Settings { history, ..Settings::default() }).unwrap()
        });
        assert_eq!(
            (plain.plan, plain.iterations, plain.coefficients),
            (traced.plan, traced.history.len(), traced.coefficients)
        );
    }
}

/// Sizes from one to another, each about 1.25 times the last.
fn sizes(from: usize, to: usize) -> Vec<usize> {
    std::iter::successors(Some(from), |size| Some(size + size.div_ceil(4)))
        .take_while(|&size| size <= to)
        .collect()
}

#[test]
fn counted_work_has_no_cliffs() {
    /// Differences below this many nominal seconds are not cliffs.
    const SLIGHT: f64 = 1e-3;
    const DENSE: usize = usize::MAX;
    type Make = for<'a> fn(Matrix<'a>, Vec<f64>) -> crate::Result<Problem<'a>>;
    let lasso: Make = |a, b| {
        let largest = crate::matrix::vector::largest(a.clone().transposed().multiply(&b)?);
        Problem::lasso(a, b, 0.25 * largest)
    };
    let (huber, median): (Make, Make) = (|a, b| Problem::huber(a, b, 0.5), |a, b| Problem::lad(a, b));
    let over = |sizes: Vec<usize>, shape: fn(usize) -> (usize, usize, usize)| {
        sizes.into_iter().map(shape).collect::<Vec<_>>()
    };
    let sweeps = [
        ("lasso over columns", lasso, over(sizes(60, 4000), |n| (600, n, DENSE))),
        ("lasso over rows", lasso, over(sizes(100, 6000), |m| (m, 700, DENSE))),
        ("sparse lasso over columns", lasso, over(sizes(100, 20_000), |n| (6000, n, 10))),
        ("lasso over density", lasso, over(sizes(3, 400), |per_row| (2000, 800, per_row))),
        ("Huber over rows", huber, over(sizes(400, 30_000), |m| (m, 50, DENSE))),
        ("sparse Huber over columns", huber, over(sizes(100, 3000), |n| (12_000, n, 6))),
        ("Huber over density", huber, over(sizes(3, 200), |per_row| (4000, 600, per_row))),
        ("median over rows", median, over(sizes(400, 30_000), |m| (m, 30, DENSE))),
        ("sparse median over columns", median, over(sizes(200, 1600), |n| (6000, n, 3))),
    ];
    let mut cliffs = Vec::new();
    for (name, make, shapes) in sweeps {
        let mut last = None;
        for (m, n, per_row) in shapes {
            let (a, b, _) = data(m, n, per_row);
            let (solution, work) = solve(&Cpu, &make(a, b).unwrap(), None);
            let label =
                format!("{name}, {m} x {n} with {} a row: {work:.4} by {}", per_row.min(n), solution.plan);
            println!("{label}");
            assert!(solution.proof.gap() <= 1e-8, "{label}");
            let jump = last.replace(work + SLIGHT).map_or(1.0, |last| (work + SLIGHT) / last);
            cliffs.extend((jump.max(jump.recip()) > 3.0).then_some(label));
        }
    }
    assert!(cliffs.is_empty(), "{cliffs:#?}");
}
