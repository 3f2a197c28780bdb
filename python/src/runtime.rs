//! Runs library calls without the interpreter lock, so that Ctrl-C works and no panic gets through.

use std::ops::ControlFlow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Duration;

use pyo3::exceptions::{PyMemoryError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use splitfit::{Adapter, Callback, Error, Settings, Solver};

/// How often the waiting thread looks for signals.
const SIGNAL_PERIOD: Duration = Duration::from_millis(50);

pub fn python_error(error: Error) -> PyErr {
    match error {
        Error::Device(_) => PyRuntimeError::new_err(error.to_string()),
        Error::Memory { .. } => PyMemoryError::new_err(error.to_string()),
        _ => PyValueError::new_err(error.to_string()),
    }
}

/// What a process opens once. A forked child has none of its parent's threads, so it makes its own.
struct Process {
    id: u32,
    pool: rayon::ThreadPool,
    auto: Solver,
    gpu: OnceLock<splitfit::Result<Solver>>,
}

fn process() -> PyResult<&'static Process> {
    static CURRENT: Mutex<Option<&'static Process>> = Mutex::new(None);
    let (mut current, id) = (CURRENT.lock().unwrap_or_else(PoisonError::into_inner), std::process::id());
    if let Some(process) = current.filter(|process| process.id == id) {
        return Ok(process);
    }
    let pool = rayon::ThreadPoolBuilder::new()
        .build()
        .map_err(|error| PyRuntimeError::new_err(error.to_string()))?;
    Ok(*current.insert(Box::leak(Box::new(Process { id, pool, auto: Solver::auto(), gpu: OnceLock::new() }))))
}

impl Process {
    fn solver(&self, backend: &str) -> splitfit::Result<Solver> {
        let open = || Adapter::find(None)?.open().and_then(|(device, _queue)| Solver::gpu(&device));
        match backend {
            "auto" => Ok(self.auto.clone()),
            "cpu" => Ok(Solver::cpu()),
            "gpu" => self.gpu.get_or_init(open).clone(),
            other => Err(Error::Unsupported(format!(
                "backend is {other:?}, but must be \"auto\", \"cpu\" or \"gpu\""
            ))),
        }
    }
}

/// Runs `work` in the thread pool, while this thread waits and watches for signals.
pub fn run<T: Send>(
    py: Python,
    backend: &str,
    mut settings: Settings,
    work: impl FnOnce(&Solver, &Settings) -> splitfit::Result<T> + Send,
) -> PyResult<T> {
    let (process, cancelled) = (process()?, Arc::new(AtomicBool::new(false)));
    let flag = cancelled.clone();
    settings.callback = Some(Callback::new(move |_| {
        if flag.load(Ordering::Relaxed) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }));
    py.detach(|| {
        let (sender, receiver) = channel();
        process.pool.in_place_scope(|scope| {
            scope.spawn(move |_| {
                drop(
                    sender
                        .send(catch_unwind(AssertUnwindSafe(|| work(&process.solver(backend)?, &settings)))),
                )
            });
            loop {
                match receiver.recv_timeout(SIGNAL_PERIOD) {
                    Ok(Ok(result)) => return result.map_err(python_error),
                    Err(RecvTimeoutError::Timeout) => Python::attach(|py| py.check_signals())
                        .inspect_err(|_| cancelled.store(true, Ordering::Relaxed))?,
                    _ => {
                        return Err(PyRuntimeError::new_err(
                            "an internal error in splitfit; please report it, with the message above",
                        ));
                    }
                }
            }
        })
    })
}
