//! Runs library calls without the interpreter lock, so that Ctrl-C works and no panic gets through.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use pyo3::exceptions::{PyMemoryError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use rayon::ThreadPool;
use splitfit::{Adapter, Callback, Error, Progress, Settings, Solver};

/// The waiting thread looks for signals when the library reports progress, which is when it can be stopped; but no more often.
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
    devices: Vec<String>,
    /// Under `auto`, the index of the adapter to consider, if it is not the best.
    candidate: Option<usize>,
    pub device_memory: Option<u64>,
    pub seconds_left: Option<f64>,
    threads: usize,
    /// Is told the iterations and the gap.
    listener: Option<Py<PyAny>>,
}

/// The names of the devices, of which `auto` has none; and its candidate.
type Choice = (Vec<String>, Option<usize>);

/// What a process opens once. A forked child has none of its parent's threads, so it makes its own.
#[derive(Default)]
struct Process {
    id: u32,
    pools: Mutex<Vec<Arc<ThreadPool>>>,
    solvers: Mutex<HashMap<Choice, Solver>>,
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

/// Has the next call open its device again, if one of these notes says that a fit had to leave it.
pub fn note_failure<'n>(notes: impl IntoIterator<Item = &'n String>) {
    if notes.into_iter().any(|note| note.starts_with(GPU_FAILED)) {
        lock(&process().solvers).retain(|(names, _), _| !names.is_empty());
    }
}

impl Process {
    fn claim_driver(&self) -> splitfit::Result<()> {
        self.has_driver.store(true, Ordering::SeqCst);
        if self.inherits_driver { Err(Error::Device(FORKED.into())) } else { Ok(()) }
    }

    fn solver(&self, place: &Place) -> splitfit::Result<Solver> {
        let names = match (place.backend.as_str(), &place.devices[..]) {
            ("cpu", []) => return Ok(Solver::cpu()),
            ("auto", []) if self.inherits_driver => return Ok(Solver::cpu()),
            ("gpu", []) => vec![String::new()],
            ("auto" | "gpu", names) => names.to_vec(),
            ("cpu", _) => {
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
        let key = (names, place.candidate);
        let solver = match solvers.get(&key) {
            Some(solver) => solver.clone(),
            None if key.0.is_empty() => place.candidate.and_then(auto_on).unwrap_or_else(Solver::auto),
            None => {
                let opened = Adapter::find_each(&key.0)?
                    .iter()
                    .map(Adapter::open)
                    .collect::<splitfit::Result<Vec<_>>>()?;
                Solver::gpus(opened.iter().map(|(device, _queue)| device))?
            }
        };
        solvers.insert(key, solver.clone());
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
        let pool = Arc::new(new_pool(threads)?);
        pools.push(pool.clone());
        Ok(pool)
    }

    /// Returns `None` after a panic.
    fn solve<T>(
        &self,
        place: &Place,
        work: impl FnOnce(&Solver) -> splitfit::Result<T>,
    ) -> Option<splitfit::Result<T>> {
        let result = catch_unwind(AssertUnwindSafe(|| work(&self.solver(place)?))).ok()?;
        // A lost device is opened again by the next call.
        Some(
            result.inspect_err(|error| lock(&self.solvers).retain(|_, _| !matches!(error, Error::Device(_)))),
        )
    }
}

/// `None` if that adapter does not open, which leaves `auto` to its own choice.
fn auto_on(index: usize) -> Option<Solver> {
    let (device, _queue) = splitfit::adapters().get(index)?.open().ok()?;
    Solver::auto_on(&device).ok()
}

fn new_pool(threads: usize) -> PyResult<ThreadPool> {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build();
    pool.map_err(|error| PyRuntimeError::new_err(error.to_string()))
}

fn outcome<T>(result: Option<splitfit::Result<T>>) -> PyResult<T> {
    let panicked =
        || PyRuntimeError::new_err("an internal error in splitfit; please report it, with the message above");
    result.ok_or_else(panicked)?.map_err(python_error)
}

#[pyfunction]
pub fn devices(py: Python) -> PyResult<Vec<(String, bool, String)>> {
    process().claim_driver().map_err(python_error)?;
    let facts = |adapter: &Adapter| {
        (adapter.to_string(), adapter.is_software(), adapter.wgpu().get_info().device_pci_bus_id)
    };
    Ok(py.detach(|| splitfit::adapters().iter().map(facts).collect()))
}

/// Runs a worker's task. Its pool is its own, since a shared one may be waiting for this very task.
pub fn run_apart<T: Send>(
    py: Python,
    place: &Place,
    work: impl FnOnce(&Solver) -> splitfit::Result<T> + Send,
) -> PyResult<T> {
    let (process, pool) = (process(), new_pool(place.threads)?);
    outcome(py.detach(|| pool.install(|| process.solve(place, work))))
}

/// Runs short work that needs no solver.
pub fn run_plainly<T: Send>(
    py: Python,
    threads: usize,
    work: impl FnOnce() -> splitfit::Result<T> + Send,
) -> PyResult<T> {
    // The work may be a caller's operator, which a busy pool is waiting for.
    if rayon::current_thread_index().is_some() {
        return outcome(py.detach(|| catch_unwind(AssertUnwindSafe(work)).ok()));
    }
    let pool = process().pool(threads)?;
    outcome(py.detach(|| pool.install(|| catch_unwind(AssertUnwindSafe(work)).ok())))
}

/// Has the calling thread put a question to the shards, since only that thread is told of Ctrl-C.
pub type Relay<'r> = &'r dyn Fn(&[u8]) -> splitfit::Result<Vec<u8>>;

enum Event {
    Progress(Progress),
    Question(Vec<u8>, Sender<Vec<u8>>),
    Done,
}

/// Passes progress on as an event, and stops the library once the call is `cancelled`.
fn relay_progress(events: Sender<Event>, cancelled: Arc<AtomicBool>) -> Callback {
    let due = Mutex::new(Instant::now() + SIGNAL_PERIOD);
    Callback::new(move |progress| {
        let mut due = lock(&due);
        if Instant::now() >= *due {
            *due = Instant::now() + SIGNAL_PERIOD;
            drop(events.send(Event::Progress(*progress)));
        }
        if cancelled.load(Ordering::Relaxed) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })
}

/// Watches for signals, reports progress and calls `ask`, until the work is done.
fn attend(events: Receiver<Event>, listener: Option<&Py<PyAny>>, ask: Option<&Py<PyAny>>) -> PyResult<()> {
    for event in events {
        match event {
            Event::Done => break,
            Event::Progress(Progress { iterations, gap, .. }) => Python::attach(|py| {
                if let Some(listener) = listener {
                    listener.call1(py, (iterations, gap))?;
                }
                py.check_signals()
            })?,
            Event::Question(question, sender) => {
                let Some(ask) = ask else { continue };
                let answer = Python::attach(|py| {
                    py.check_signals().and_then(|()| ask.call1(py, (question,))?.extract(py))
                });
                drop(sender.send(answer?));
            }
        }
    }
    Ok(())
}

/// Runs `work` in a thread pool, while this thread [attends](attend) to it.
pub fn run<T: Send>(
    py: Python,
    place: &Place,
    mut settings: Settings,
    ask: Option<&Py<PyAny>>,
    work: impl FnOnce(&Solver, &Settings, Relay) -> splitfit::Result<T> + Send,
) -> PyResult<T> {
    let process = process();
    let pool = process.pool(place.threads)?;
    let cancelled = Arc::new(AtomicBool::new(false));
    let (events, receiver) = channel();
    settings.callback = Some(relay_progress(events.clone(), cancelled.clone()));
    let mut result = None;
    let solve = || {
        let relay = |question: &[u8]| {
            let (sender, answer) = channel();
            drop(events.send(Event::Question(question.to_vec(), sender)));
            answer.recv().map_err(|_| Error::Shards("there was no answer".into()))
        };
        result = process.solve(place, |solver| work(solver, &settings, &relay));
        drop(events.send(Event::Done));
    };
    py.detach(|| {
        pool.in_place_scope(|scope| {
            scope.spawn(|_| solve());
            attend(receiver, place.listener.as_ref(), ask)
                .inspect_err(|_| cancelled.store(true, Ordering::Relaxed))
        })
    })?;
    outcome(result)
}
