//! Runs library calls without the interpreter lock, so that Ctrl-C works and no panic gets through.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use pyo3::exceptions::{PyMemoryError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use rayon::ThreadPool;
use splitfit::{Adapter, Callback, Error, Fit, Progress, Settings, Solver};

/// How often the waiting thread looks for signals.
const SIGNAL_PERIOD: Duration = Duration::from_millis(50);
/// How the library's note of a fallback begins.
const GPU_FAILED: &str = "The GPU failed";
const FORKED: &str = "this process was forked from one that may have opened a GPU driver, which does not survive a fork; \
start it by \"spawn\" or \"forkserver\" instead";

pub fn python_error(error: Error) -> PyErr {
    match error {
        Error::Device(_) => PyRuntimeError::new_err(error.to_string()),
        Error::Memory { .. } => PyMemoryError::new_err(error.to_string()),
        _ => PyValueError::new_err(error.to_string()),
    }
}

/// `Place` in _runtime.py.
#[derive(FromPyObject)]
pub struct Place {
    backend: String,
    device: Option<String>,
    pub device_memory: Option<u64>,
    pub seconds_left: Option<f64>,
    threads: usize,
    /// Is told the iterations and the gap.
    listener: Option<Py<PyAny>>,
}

/// What a process opens once. A forked child has none of its parent's threads, so it makes its own.
#[derive(Default)]
struct Process {
    id: u32,
    pools: Mutex<Vec<Arc<ThreadPool>>>,
    /// By the name of the device; `None` is for `auto`.
    solvers: Mutex<HashMap<Option<String>, Solver>>,
    /// Whether this process may have loaded a driver, and whether one that it was forked from may have.
    has_driver: AtomicBool,
    inherits_driver: bool,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// It is called only under the interpreter lock, so no fork can come while its own lock is held.
fn process() -> &'static Process {
    static CURRENT: Mutex<Option<&'static Process>> = Mutex::new(None);
    let (mut current, id) = (lock(&CURRENT), std::process::id());
    match *current {
        Some(process) if process.id == id => process,
        parent => {
            let inherits_driver = parent
                .is_some_and(|parent| parent.inherits_driver || parent.has_driver.load(Ordering::SeqCst));
            current.insert(Box::leak(Box::new(Process { id, inherits_driver, ..Process::default() })))
        }
    }
}

/// Has the next call open its device again, if one of these fits had to leave it.
pub fn note_failure(fits: &[Fit]) {
    if fits.iter().flat_map(|fit| &fit.notes).any(|note| note.starts_with(GPU_FAILED)) {
        lock(&process().solvers).remove(&None);
    }
}

impl Process {
    fn claim_driver(&self) -> splitfit::Result<()> {
        self.has_driver.store(true, Ordering::SeqCst);
        if self.inherits_driver { Err(Error::Device(FORKED.into())) } else { Ok(()) }
    }

    fn solver(&self, place: &Place) -> splitfit::Result<Solver> {
        let name = match (place.backend.as_str(), &place.device) {
            ("cpu", None) => return Ok(Solver::cpu()),
            ("auto", None) if self.inherits_driver => return Ok(Solver::cpu()),
            ("auto", None) => None,
            ("auto" | "gpu", device) => Some(device.clone().unwrap_or_default()),
            ("cpu", Some(_)) => {
                return Err(Error::Unsupported("a device does not go with backend=\"cpu\"".into()));
            }
            (other, _) => {
                return Err(Error::Unsupported(format!(
                    "backend is {other:?}, but must be \"auto\", \"cpu\" or \"gpu\""
                )));
            }
        };
        self.claim_driver()?;
        let mut solvers = lock(&self.solvers);
        let solver = match (solvers.get(&name), &name) {
            (Some(solver), _) => solver.clone(),
            (None, None) => Solver::auto(),
            (None, Some(name)) => {
                Adapter::find(Some(name))?.open().and_then(|(device, _queue)| Solver::gpu(&device))?
            }
        };
        solvers.insert(name, solver.clone());
        Ok(solver)
    }

    /// Calls from several threads each get a pool of their own while there are cores for it, and then share.
    fn pool(&self, threads: usize) -> PyResult<Arc<ThreadPool>> {
        let mut pools = lock(&self.pools);
        let alike = || pools.iter().filter(|pool| pool.current_num_threads() == threads);
        let is_full =
            || (alike().count() + 1) * threads > std::thread::available_parallelism().map_or(1, usize::from);
        if let Some(pool) = alike()
            .min_by_key(|pool| Arc::strong_count(pool))
            .filter(|pool| Arc::strong_count(pool) == 1 || is_full())
        {
            return Ok(pool.clone());
        }
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build();
        let pool = Arc::new(pool.map_err(|error| PyRuntimeError::new_err(error.to_string()))?);
        pools.push(pool.clone());
        Ok(pool)
    }
}

#[pyfunction]
pub fn devices(py: Python) -> PyResult<Vec<(String, bool)>> {
    process().claim_driver().map_err(python_error)?;
    Ok(py.detach(|| {
        splitfit::adapters().iter().map(|adapter| (adapter.to_string(), adapter.is_software())).collect()
    }))
}

/// Runs `work` in a thread pool, while this thread waits, watches for signals and reports progress.
pub fn run<T: Send>(
    py: Python,
    place: &Place,
    mut settings: Settings,
    work: impl FnOnce(&Solver, &Settings) -> splitfit::Result<T> + Send,
) -> PyResult<T> {
    let process = process();
    let (pool, shared) =
        (process.pool(place.threads)?, Arc::new((AtomicBool::new(false), Mutex::new(None::<Progress>))));
    let (theirs, (cancelled, latest)) = (shared.clone(), &*shared);
    settings.callback = Some(Callback::new(move |progress| {
        *lock(&theirs.1) = Some(*progress);
        if theirs.0.load(Ordering::Relaxed) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }));
    let attend = |py: Python| {
        let progress = lock(latest).take();
        if let (Some(listener), Some(Progress { iterations, gap, .. })) = (&place.listener, progress) {
            listener.call1(py, (iterations, gap))?;
        }
        py.check_signals()
    };
    let solve = || {
        let result = work(&process.solver(place)?, &settings);
        // A lost device is opened again by the next call.
        result.inspect_err(|error| lock(&process.solvers).retain(|_, _| !matches!(error, Error::Device(_))))
    };
    py.detach(|| {
        let (sender, receiver) = channel();
        pool.in_place_scope(|scope| {
            scope.spawn(move |_| drop(sender.send(catch_unwind(AssertUnwindSafe(solve)))));
            loop {
                match receiver.recv_timeout(SIGNAL_PERIOD) {
                    Ok(Ok(result)) => return result.map_err(python_error),
                    Err(RecvTimeoutError::Timeout) => {
                        Python::attach(attend).inspect_err(|_| cancelled.store(true, Ordering::Relaxed))?
                    }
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
