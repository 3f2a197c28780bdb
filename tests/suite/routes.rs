//! Every method and every proof, and how a test learns which a fit took.

use std::cell::RefCell;
use std::collections::BTreeMap;

use log::{LevelFilter, Log, Metadata, Record};

/// As they appear in a fit's `plan`.
pub const METHODS: [&str; 19] = [
    "ADMM with a factor",
    "conjugate gradients",
    "on the Gram matrix",
    "on the dual",
    "ADMM on subsets",
    "many fits together",
    "triangular factor",
    "the starting point",
    "coordinate descent",
    "L-BFGS",
    "exact total variation",
    "cut pursuit",
    "routing",
    "sparse recovery",
    "polish",
    "careful polish",
    "proximal Newton",
    "double-double",
    "sample of the rows",
];

/// Those that the CPU backend does not take on these problems.
pub const DEVICE_METHODS: [&str; 2] = ["routing", "ADMM on subsets"];

/// As the gate logs them. A long series' running sums are in `variation.rs`, and the proofs on rows in `shards.rs`.
pub const PROOFS: [&str; 6] =
    ["by duality", "by rescaling", "by curvature", "at a vertex", "over the scale", "infeasible"];

/// The same for rows that are only read by passes.
pub const ROW_PROOFS: [&str; 4] = ["by a minorant", "by averaged rows", "by a bracket", "as an exact fit"];

/// The same for a dataset alone.
pub const DEVICE_PROOFS: [&str; 2] = ["by a stand-in", "by screening"];

thread_local! {
    static SEEN: RefCell<BTreeMap<&'static str, usize>> = RefCell::default();
}

/// Counts the gate's verdicts, and passes every record on to `RUST_LOG`'s logger.
struct Listener(env_logger::Logger);

impl Log for Listener {
    fn enabled(&self, _: &Metadata) -> bool {
        true
    }

    fn log(&self, record: &Record) {
        if record.target() == "splitfit::certificate::proof" {
            let verdict = record.args().to_string();
            for proof in PROOFS
                .into_iter()
                .chain(ROW_PROOFS)
                .chain(DEVICE_PROOFS)
                .filter(|proof| verdict.contains(proof))
            {
                SEEN.with_borrow_mut(|seen| *seen.entry(proof).or_default() += 1);
            }
        }
        self.0.log(record);
    }

    fn flush(&self) {}
}

pub fn listen() {
    let logger = env_logger::Builder::from_default_env().build();
    let level = logger.filter().max(LevelFilter::Debug);
    if log::set_boxed_logger(Box::new(Listener(logger))).is_ok() {
        log::set_max_level(level);
    }
}

/// How often each proof has earned a status on this thread, since the last call.
pub fn proofs_seen() -> BTreeMap<&'static str, usize> {
    SEEN.take()
}
