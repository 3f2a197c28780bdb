//! Every plan gives the same answer, and the planner's choice has no cliffs.

use std::sync::Arc;
use std::time::Instant;

use crate::backend::Backend;
use crate::backend::cpu::Cpu;
use crate::cost::Rates;
use crate::matrix::Reads;
use crate::problem::{Fidelity, Matrices, Objective};
use crate::solver::admm::{Split, Update, Variant};
use crate::solver::batch::Handover;
use crate::solver::method::descent::{self, Descent};
use crate::solver::method::extended::Extended;
use crate::solver::method::polish::{self, Polish};
use crate::solver::method::quasi_newton::QuasiNewton;
use crate::solver::method::{
    Facts, Plan, Rank, Rounds, Start, admm_alone, cut_pursuit, denoise, recovery, routing,
};
use crate::solver::{
    Form, Origin, Persistence, PlanContext, Request, Run, Scaling, Session, Solution, State, planner,
};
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
        negligible_objective: None,
        tolerance: settings.tolerance,
        good_start: 0.0,
        persistence: Persistence::Full,
        with_dual: false,
    };
    let solved = pollster::block_on(session.solve(
        vec![form],
        None,
        Origin::Zero,
        request,
        &mut Run::new(backend, &settings, &watch),
    ));
    let per_entry = if problem.a.is_sparse() { crate::cost::SPARSE_ENTRY } else { crate::cost::DENSE_ENTRY };
    (solved.unwrap().remove(0), watch.spent() + reads.count() as f64 * per_entry)
}

fn with_facts<T>(form: &Form, device: Option<Rates>, plans: impl Fn(&Facts) -> T) -> T {
    let (settings, start) = (Settings::default(), State::from_origin(form));
    let request = Request { persistence: Persistence::Full, ..Request::quick(settings.tolerance) };
    plans(
        &Facts::new(form, &start, 1, Origin::Zero, request, PlanContext { settings: &settings, device })
            .unwrap(),
    )
}

/// Whatever they would cost.
fn plans_that_apply(facts: &Facts) -> Vec<Plan> {
    let form = facts.form;
    let splits = Split::ALL.into_iter().filter(|split| split.applies(form));
    let variants = splits.flat_map(|split| {
        [Update::Inverse, Update::ConjugateGradients].map(|update| Variant { split, update })
    });
    let mut plans = vec![polish::careful(facts), facts.plan(Extended, Rank::Usual, 0.0)];
    for variant in variants {
        plans.push(Plan {
            start: Start::Admm(variant, Handover::Settled),
            ..facts.finish(Polish::Quick, 0.0)
        });
    }
    plans.extend(denoise::plans(facts));
    if cut_pursuit::applies(form) {
        let plan = cut_pursuit::after_admm(facts);
        plans.extend([Plan { start: Start::Here, ..plan.clone() }, plan]);
        if form.coefficients().is_none() && !form.is_banded() {
            plans.push(routing::plan(facts));
        }
    }
    let is_noisy = matches!(form.objective.fidelity, Fidelity::Ball(_)) && form.bounds().is_none();
    if descent::applies(form) || is_noisy {
        plans.push(facts.plan(Descent, Rank::Usual, 0.0));
    }
    if form.is_smooth() {
        let starts = [QuasiNewton::Plain, QuasiNewton::Sample(form.rows() / 2)];
        plans.extend(starts.map(|method| facts.plan(method, Rank::Usual, 0.0)));
        plans.push(admm_alone::until_stalled(facts));
    }
    if recovery::applies(form) {
        plans.push(recovery::plan(facts));
    }
    if form.can_screen() && form.columns() >= 400 {
        plans.push(Plan { start: Start::Subsets, ..facts.finish(Polish::Quick, 0.0) });
    }
    plans.into_iter().map(|plan| Plan { rounds: Rounds::UNTIL_STALLED, ..plan }).collect()
}

#[test]
fn a_faster_device_takes_more_iterations_before_a_large_finish() {
    let (a, b, _) = data(3000, 500, 500);
    let problem = Problem::lad(&a, &b).unwrap();
    let form = form(&problem, &Reads::default());
    let iterations = |device| with_facts(&form, device, |facts| planner::plans(facts)[0].goal.iterations);
    let counts = [None, Some(Rates::INTEGRATED), Some(Rates::discrete(Some(12 << 30))), Some(Rates::BEST)]
        .map(iterations);
    assert!(counts.is_sorted_by(|slower, faster| slower < faster), "{counts:?}");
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
        Problem::huber(&tall, &b, 0.5)
            .and_then(|problem| problem.with_bounds(&[0.1], &[2.0])?.with_intercept(true)),
        Problem::lasso(&wide, &short, 60.0).and_then(|problem| problem.with_bounds(&[-0.1], &[1.0])),
        Problem::fused_lasso(&tall, &b, 4.0, 9.0).and_then(|problem| problem.with_bounds(&[0.0], &[1.9])),
        Problem::trend(&b, None, 0, 2.0).and_then(|problem| problem.with_bounds(&[-3.0], &[4.0])),
        Problem::fusion(&tall, &b, 20.0)
            .and_then(|problem| problem.with_groups(&[0, 1, 0, 1, 2, 2, 2, 3, 3, 4, 5, 5, 5])),
        Problem::basis_pursuit(&wide, &signal),
        Problem::basis_pursuit(&wide, &short).and_then(|problem| problem.with_sigma(8.0)),
    ];
    let mut backends: Vec<Box<dyn Backend>> = vec![Box::new(Cpu)];
    #[cfg(feature = "gpu")]
    backends.extend(crate::backend::gpu::tests::own().map(|gpu| Box::new(gpu) as Box<dyn Backend>));
    for (k, problem) in problems.into_iter().map(Result::unwrap).enumerate() {
        let (expected, _) = solve(&Cpu, &problem, None);
        for (backend, plan) in backends.iter().flat_map(|b| {
            with_facts(&expected.form, None, plans_that_apply).into_iter().map(move |plan| (b, plan))
        }) {
            let (found, _) = solve(&**backend, &problem, Some(plan.clone()));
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
