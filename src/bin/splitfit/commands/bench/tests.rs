//! What the benchmark makes of adapters that fail, and of answers that are wrong.

use splitfit::{Error, Solver, Status};

use super::adapters::{Candidate, Facts};
use super::measure::{Timed, Timing, figure, quickest};
use super::session::{Results, Session};
use super::verify::{Answer, first_iterates};
use super::workloads::WORKLOADS;
use super::{bug_report, to_json};

const SIZE: f64 = 0.001;

fn candidate(backend: &str, open: impl Fn() -> splitfit::Result<Solver> + 'static) -> Candidate {
    Candidate {
        facts: Facts { backend: backend.into(), ..Facts::default() },
        seconds_to_find: 0.0,
        open: Box::new(open),
    }
}

fn faults(results: &Results) -> Vec<(&str, &str)> {
    results.faults.iter().map(|fault| (&*fault.backend, fault.during)).collect()
}

#[test]
fn an_adapter_that_does_not_open_is_reported_and_the_others_run() {
    let candidates = [
        candidate("gpu0", || Err(Error::Device("no driver".into()))),
        candidate("gpu1", || Ok(Solver::cpu())),
    ];
    let mut session = Session::new(&candidates);
    session.time(&WORKLOADS[0], SIZE).unwrap();
    let (results, adapters) = (session.results, candidates.each_ref().map(|candidate| &candidate.facts));
    assert_eq!(faults(&results), [("gpu0", "opening")]);
    assert_eq!(results.verdict().unwrap_err().exit_code(), 3);

    let text = bug_report::text(&adapters, SIZE, &results);
    let (first, second) = text.split_once("gpu1").unwrap();
    assert!(first.contains("FAILED in opening") && first.contains("no driver"), "{text}");
    assert!(second.contains("agrees with the CPU on: huber") && !second.contains("FAILED"), "{text}");
    assert_eq!(to_json(&adapters, SIZE, &results)["failures"][0]["during"], "opening");
}

#[cfg(feature = "gpu")]
#[test]
fn a_lost_device_is_reported_and_opened_again() {
    if std::env::var_os("SPLITFIT_SKIP_GPU").is_some() {
        return;
    }
    // The first `losses` devices are gone by the time that they are used.
    let unsteady = |backend, losses: usize| {
        let (adapter, opened) = (splitfit::Adapter::find(None).unwrap(), std::cell::Cell::new(0));
        candidate(backend, move || {
            let (device, _queue) = adapter.open()?;
            let solver = Solver::gpu(&device);
            if opened.replace(opened.get() + 1) < losses {
                device.destroy();
            }
            solver
        })
    };
    let candidates = [unsteady("gpu0", usize::MAX), unsteady("gpu1", 1)];
    let mut session = Session::new(&candidates);
    WORKLOADS[..2].iter().try_for_each(|workload| session.time(workload, SIZE)).unwrap();
    session.time_kernels(0).unwrap();
    let results = session.results;
    assert_eq!(
        faults(&results),
        [("gpu0", "huber"), ("gpu1", "huber"), ("gpu0", "median"), ("gpu0", "kernels")]
    );
    let last = results.timings.last().unwrap();
    assert_eq!((&*last.backend, last.workload, last.agrees), ("gpu1", "median", Some(true)));
    assert_eq!(results.kernels.rates.last().unwrap().backend, "gpu1");
}

#[test]
fn a_wrong_answer_is_a_failure_even_if_the_host_mended_it() {
    let (workload, solver) = (&WORKLOADS[0], Solver::cpu());
    let data = (workload.make)(SIZE).unwrap();
    let cpu = Answer {
        fit: quickest(&solver, workload, &data).unwrap().fit,
        iterates: first_iterates(&solver, workload, &data).unwrap(),
    };
    let complaint = |spoil: fn(&mut Answer)| {
        let (mut own, mut results) = (cpu.clone(), Results::default());
        spoil(&mut own);
        let timed = Timed { fit: own.fit.clone(), first_seconds: 1.0 };
        let timing = Timing::new("gpu0", workload.name, [1, 1], &timed, 1.0);
        results.compare(&candidate("gpu0", || Ok(Solver::cpu())), timing, &own, &cpu);
        let agrees = results.faults.is_empty();
        assert_eq!((results.timings[0].agrees, results.verdict().is_ok()), (Some(agrees), agrees));
        results.faults.pop().map_or(String::new(), |fault| fault.message)
    };
    assert_eq!(complaint(|_| ()), "");
    assert!(complaint(|own| own.fit.status = Status::Stalled).contains("ended stalled"));
    assert!(complaint(|own| own.fit.objective *= 1.0 + 1e-5).contains("the objective is"));
    assert!(complaint(|own| own.iterates.clear()).contains("no iteration"));
    let raised = complaint(|own| own.iterates.iter_mut().for_each(|iterate| iterate.objective *= 1.01));
    assert!(raised.contains("objective of iteration 2"));
    assert!(
        complaint(|own| own.iterates[2].dual_residual = f64::NAN).contains("dual residual of iteration 3")
    );
}

#[test]
fn a_figure_keeps_its_digits_however_small() {
    assert_eq!([0.00123, 0.5, 12.34, 78_885.2, 0.0].map(figure), ["0.00123", "0.500", "12.3", "78885", "0"]);
}
