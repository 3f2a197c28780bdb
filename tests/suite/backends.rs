//! ADMM by itself, the two backends against each other, and what crosses to the device.

use std::ops::ControlFlow;
use std::time::Duration;

use splitfit::nalgebra::DVector;
use splitfit::{Callback, Fit, Loss, Solver, Status, XUpdate};

use crate::reference::assert_agrees;
use crate::support::{Case, Penalty, Storage, assert_close, gpu, optimal, settings, solvers};
use crate::synthetic::Random;

fn huber(m: usize, n: usize) -> Case {
    Case { loss: Loss::Huber { delta: 0.5 }, ..Case::gaussian(m, n, 1) }
}

fn pursuit(m: usize, n: usize, sigma: f64) -> Case {
    let case = Case::gaussian(m, n, 2);
    let truth =
        DVector::from_fn(n, |j, _| if j % (8 * n / m) == 0 { 1.0 + j as f64 / n as f64 } else { 0.0 });
    Case {
        b: (&case.a * truth).as_slice().into(),
        penalty: Penalty::Pursuit(sigma),
        intercept: false,
        ..case
    }
}

/// One problem for each splitting and each rule.
fn splittings() -> Vec<Case> {
    let lasso = |m, n| Case { penalty: Penalty::Lasso, lambda: 4.0, ..Case::gaussian(m, n, 3) };
    vec![
        huber(211, 13),
        Case { loss: Loss::Absolute, storage: Storage::Csr, ..huber(211, 13) },
        lasso(97, 31),
        lasso(31, 97),
        Case { loss: Loss::Huber { delta: 0.5 }, storage: Storage::Csc, ..lasso(31, 97) },
        Case { penalty: Penalty::Fused(2.0), ..lasso(97, 31) },
        Case { penalty: Penalty::Groups((0..31).map(|j| j % 7).collect()), ..lasso(97, 31) },
        pursuit(31, 97, 0.0),
        pursuit(31, 97, 0.5),
    ]
}

#[test]
fn gpu_and_cpu_iterates_agree_before_any_polish() {
    let Some(gpu) = gpu() else { return };
    for case in splittings() {
        let alone = settings(|settings| {
            (settings.polish, settings.history, settings.max_iterations) = (false, true, 10)
        });
        let [cpu, gpu] = [&Solver::cpu(), &gpu].map(|solver| solver.solve(&case.problem(), &alone).unwrap());
        assert_eq!(
            (gpu.history.len(), gpu.work.device_iterations, gpu.work.polish_steps, cpu.work.dispatches),
            (10, 10, 0, 0)
        );
        let history = |fit: &Fit| {
            fit.history
                .iter()
                .flat_map(|step| [step.objective, step.primal_residual, step.dual_residual])
                .collect::<Vec<_>>()
        };
        assert_close(&history(&gpu), &history(&cpu), 1e-4);
        assert_close(&gpu.coefficients, &cpu.coefficients, 1e-4);
    }
}

#[test]
fn admm_alone_reaches_a_certificate() {
    for (case, solver) in
        splittings().iter().flat_map(|case| solvers().into_iter().map(move |solver| (case, solver)))
    {
        for x_update in [XUpdate::Factor, XUpdate::ConjugateGradients] {
            let alone = settings(|settings| {
                (settings.polish, settings.tolerance, settings.x_update) = (false, 1e-4, x_update)
            });
            let (fit, exact) =
                (solver.solve(&case.problem(), &alone).unwrap(), optimal(&solver, &case.problem()));
            assert_eq!(
                (fit.status, fit.work.polish_steps),
                (Status::Optimal, 0),
                "{:?} {:?} by {x_update:?}",
                case.loss,
                case.penalty
            );
            assert!((fit.objective - exact.objective).abs() <= 1e-4 * exact.objective);
        }
    }
}

/// Two mistakes are common in Huber's z-update. Thresholding at δ/ρ rather than δ(1 + 1/ρ) ends about 0.1% above
/// the optimum, and not feeding z and u back ends at least squares. Neither could hide behind the polish here.
#[test]
fn admm_alone_reaches_the_huber_optimum() {
    let case = huber(500, 20);
    let squares = optimal(&Solver::cpu(), &Case { loss: Loss::Squared, ..case.clone() }.problem());
    for (solver, rho) in
        solvers().iter().flat_map(|solver| [None, Some(0.3), Some(3.0)].map(|rho| (solver, rho)))
    {
        let fit = solver
            .solve(&case.problem(), &settings(|settings| (settings.polish, settings.rho) = (false, rho)))
            .unwrap();
        assert_agrees(&case, &fit);
        assert!(case.objective(&squares.coefficients, squares.intercept) > 1.05 * fit.objective);
    }
}

#[test]
fn a_large_fit_is_done_on_the_device() {
    let Some(gpu) = gpu() else { return };
    let case = Case { intercept: false, ..huber(20_000, 40) };
    let Fit { work, iterations, .. } = optimal(&gpu, &case.problem());
    assert_eq!((work.polish_steps, work.device_iterations), (0, iterations as u64));
    // One dispatch turns the columns into rows. The Gram matrix takes two to sum, and one to fold its slabs.
    assert!(work.host_passes <= 7 && work.dispatches <= 4 * work.device_iterations + 4, "{work:?}");
    assert!(work.bytes_uploaded < 3 * 4 * 20_000 * 40 / 2, "the matrix went up more than once: {work:?}");
}

#[test]
fn a_prepared_problem_keeps_its_matrix_on_the_device_through_every_change() {
    let Some(gpu) = gpu() else { return };
    let (m, n) = (6000, 120);
    let case = Case { penalty: Penalty::Lasso, lambda: 1.0, ..huber(m, n) };
    let mut prepared = gpu.prepare(&case.problem(), &settings(|_| ())).unwrap();
    let sends_a = |fit: &Fit| {
        assert!(fit.status == Status::Optimal && fit.work.device_iterations > 0, "{fit:?}");
        fit.work.bytes_uploaded as usize >= 4 * m * n
    };
    assert!(sends_a(&prepared.solve().unwrap()));
    prepared.set_lambda(0.0).unwrap();
    assert!(!sends_a(&prepared.solve().unwrap()));
    let responses = [2.0, -1.0].map(|factor| Vec::from_iter(case.b.iter().map(|b| factor * b)));
    assert!(!sends_a(&prepared.solve_each(&responses).unwrap()[0]));
    prepared.set_loss(Loss::Absolute).unwrap();
    assert!(!sends_a(&prepared.solve().unwrap()));

    // A solve that is dropped takes its engine with it.
    prepared.set_loss(Loss::Huber { delta: 0.1 }).unwrap();
    let context = &mut std::task::Context::from_waker(std::task::Waker::noop());
    let mut solving = Box::pin(prepared.solve_async());
    assert!(solving.as_mut().poll(context).is_pending());
    drop(solving);
    assert!(!sends_a(&prepared.solve().unwrap()));
}

#[test]
fn a_streamed_fit_reads_the_matrix_at_most_twelve_times() {
    let Some(gpu) = gpu() else { return };
    let case = Case { intercept: false, ..huber(20_000, 40) };
    let fit =
        gpu.solve(&case.problem(), &settings(|settings| settings.device_memory = Some(2 << 20))).unwrap();
    assert_eq!(fit.status, Status::Optimal);
    assert!(fit.work.bytes_uploaded > 3 * 4 * 20_000 * 40, "the matrix was not streamed: {:?}", fit.work);
    assert!(fit.work.host_passes <= 12, "{:?}", fit.work);
}

#[test]
fn a_sparse_signal_is_recovered_exactly_in_a_few_passes() {
    // At the fifth power the coefficients span ten decades, which the search uncovers a few at a time.
    // Passes over the copied columns count too: those are about a third of the total.
    for (power, passes) in [(1, 16), (5, 22)] {
        let truth: Vec<f64> =
            Random::new(4).sparse(800, 30).into_iter().map(|value| value.powi(power)).collect();
        let case = pursuit(200, 800, 0.0);
        let case = Case { b: (&case.a * DVector::from_row_slice(&truth)).as_slice().into(), ..case };
        for solver in solvers() {
            let fit = optimal(&solver, &case.problem());
            assert_close(&fit.coefficients, &truth, 1e-12);
            assert!(fit.work.host_passes <= passes, "{:?}", fit.work);
        }
    }
}

#[test]
fn an_iteration_of_the_tall_lasso_does_not_depend_on_the_rows() {
    let Some(gpu) = gpu() else { return };
    let dispatches = |m: usize| {
        let case = Case { penalty: Penalty::Lasso, lambda: 4.0, ..Case::gaussian(m, 9, 3) };
        let few = settings(|settings| {
            (settings.polish, settings.max_iterations, settings.max_buffer_bytes) = (false, 5, Some(4096))
        });
        gpu.solve(&case.problem(), &few).unwrap().work.dispatches
    };
    assert_eq!(dispatches(50), dispatches(5000));
}

#[test]
fn tiny_limits_split_and_stream_every_splitting() {
    let Some(gpu) = gpu() else { return };
    for (case, memory) in
        splittings().iter().flat_map(|case| [None, Some(30_000)].map(|memory| (case, memory)))
    {
        let tiny =
            settings(|settings| (settings.max_buffer_bytes, settings.device_memory) = (Some(4096), memory));
        let fit = gpu.solve(&case.problem(), &tiny).unwrap();
        assert!(fit.status == Status::Optimal && fit.work.device_iterations > 0);
        assert_agrees(case, &fit);
    }
}

#[test]
fn one_solver_serves_several_threads() {
    let cases = splittings();
    for solver in solvers() {
        let alone: Vec<Fit> = cases.iter().map(|case| optimal(&solver, &case.problem())).collect();
        std::thread::scope(|scope| {
            for (case, alone) in cases.iter().zip(&alone) {
                scope
                    .spawn(|| assert_eq!(optimal(&solver, &case.problem()).coefficients, alone.coefficients));
            }
        });
    }
}

#[test]
fn async_solves_interleave_on_one_thread() {
    fn sendable<T: Send>(future: T) -> T {
        future
    }
    let (case, order) = (
        Case { loss: Loss::Absolute, ..huber(211, 13) },
        std::sync::Arc::new(std::sync::Mutex::new(Vec::new())),
    );
    let noting = |name: u8| {
        let order = order.clone();
        settings(|settings| {
            settings.callback =
                Some(Callback::new(move |_| (order.lock().unwrap().push(name), ControlFlow::Continue(())).1))
        })
    };
    for solver in solvers() {
        let (problem, first, second) = (case.problem(), noting(1), noting(2));
        let both = futures::future::join(
            sendable(solver.solve_async(&problem, &first)),
            solver.solve_async(&problem, &second),
        );
        let (one, two) = pollster::block_on(both);
        assert_eq!(one.unwrap().coefficients, two.unwrap().coefficients);
        assert!(!std::mem::take(&mut *order.lock().unwrap()).is_sorted());
    }
}

#[test]
fn limits_and_cancellation_return_the_best_point_with_its_gap() {
    let case = Case { loss: Loss::Absolute, ..huber(211, 13) };
    let cancel = Callback::new(|progress| {
        if progress.iterations >= 10 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    for solver in solvers() {
        let best = optimal(&solver, &case.problem()).objective;
        for (limited, status) in [
            (settings(|settings| settings.max_iterations = 3), Status::IterationLimit),
            (settings(|settings| settings.time_limit = Some(Duration::ZERO)), Status::TimeLimit),
            (settings(|settings| settings.callback = Some(cancel.clone())), Status::Cancelled),
        ] {
            let fit = solver.solve(&case.problem(), &limited).unwrap();
            assert_eq!((fit.status, fit.notes.len()), (status, 1));
            assert!(fit.objective > best && fit.objective - best <= fit.gap * fit.objective);
            assert_close(&[fit.objective], &[case.objective(&fit.coefficients, fit.intercept)], 1e-12);
        }
    }
}

#[cfg(feature = "gpu")]
#[test]
fn several_devices_give_the_answer_of_one() {
    if crate::support::gpu().is_none() {
        return;
    }
    // Two devices of one adapter, and then every adapter that there is.
    for adapters in [splitfit::Adapter::find_each(&["", ""]).unwrap(), splitfit::adapters()] {
        let devices: Vec<_> = adapters.iter().map(|adapter| adapter.open().unwrap()).collect();
        let team = Solver::gpus(devices.iter().map(|(device, _queue)| device)).unwrap();
        let large = Case { loss: Loss::Huber { delta: 1.0 }, ..Case::gaussian(5000, 40, 1) };
        for (case, x_update) in splittings()
            .into_iter()
            .chain([large])
            .zip([XUpdate::Factor, XUpdate::ConjugateGradients].into_iter().cycle())
        {
            let alone = settings(|settings| {
                (settings.polish, settings.tolerance, settings.x_update) = (false, 1e-4, x_update)
            });
            let (rough, fit) =
                (team.solve(&case.problem(), &alone).unwrap(), optimal(&team, &case.problem()));
            assert!(
                rough.status == Status::Optimal && rough.work.device_iterations == rough.iterations as u64
            );
            assert_eq!(fit.device.unwrap().split(" + ").count(), adapters.len());
            assert_close(&[fit.objective], &[optimal(&Solver::cpu(), &case.problem()).objective], 2e-8);
        }
    }
    assert!(Solver::gpus([]).is_err());
}
