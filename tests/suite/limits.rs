//! A cancellation is obeyed wherever it falls, and leaves an honest answer.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use splitfit::{Callback, Loss, Settings, Status};

use crate::properties::false_claim;
use crate::support::{Case, Penalty, Storage, settings, solvers};

/// Settings that cancel at a given call of the callback, and the count of its calls.
fn cancelling_at(call: usize) -> (Settings, Arc<AtomicUsize>) {
    let calls = Arc::new(AtomicUsize::new(0));
    let counter = calls.clone();
    let callback = Callback::new(move |_| match counter.fetch_add(1, Ordering::Relaxed) {
        count if count == call => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    });
    (settings(|settings| (settings.callback, settings.std_errors) = (Some(callback), true)), calls)
}

#[test]
fn a_solve_can_be_cancelled_in_every_stage() {
    let cases = [
        Case { loss: Loss::Huber { delta: 1.0 }, ..Case::gaussian(3000, 200, 0) },
        Case { loss: Loss::Absolute, storage: Storage::Csr, ..Case::gaussian(500, 40, 0) },
        Case { lambda: 3.0, penalty: Penalty::Fusion, ..Case::gaussian(300, 200, 0) },
        Case { lambda: 40.0, penalty: Penalty::Lasso, ..Case::gaussian(200, 1200, 0) },
    ];
    for (solver, case) in solvers().iter().flat_map(|solver| cases.iter().map(move |case| (solver, case))) {
        let (never, calls) = cancelling_at(usize::MAX);
        let whole = solver.solve(&case.problem(), &never).unwrap();
        let (calls, witness) = (calls.load(Ordering::Relaxed), [(whole.coefficients, whole.intercept)]);
        let mut cancelled = 0;
        for call in (0..calls).step_by(calls.div_ceil(8)) {
            let (settings, calls) = cancelling_at(call);
            let fit = solver.solve(&case.problem(), &settings).unwrap();
            assert!(matches!(fit.status, Status::Cancelled | Status::Optimal), "{}", fit.status);
            assert_eq!(calls.load(Ordering::Relaxed), call + 1);
            assert_eq!(false_claim(case, &fit, fit.objective, &witness), None);
            cancelled += usize::from(fit.status == Status::Cancelled);
        }
        assert!(cancelled >= 3, "{cancelled} of {calls} on {solver:?}");
    }
}
