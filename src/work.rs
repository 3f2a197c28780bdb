//! Who did what in a solve, and how long each stage took.

use std::ops::AddAssign;

/// Counts of the work that a solve did. They are counted as it happens, never estimated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Work {
    /// Iterations that ran on a GPU: ADMM's, by the GPU's own counter, and the passes for slopes over rows that it holds.
    pub device_iterations: u64,
    /// Compute dispatches.
    pub dispatches: u64,
    /// Times that the host waited for data from the device.
    pub readbacks: u64,
    /// Times that it waited with nothing to read: for room in the device's queue, or for the end of an upload.
    pub waits: u64,
    /// Bytes sent to the device.
    pub bytes_uploaded: u64,
    /// Bytes fetched from the device.
    pub bytes_read_back: u64,
    /// Entries that the host read from the caller's A and from copies of parts of it, as a multiple of its size,
    /// rounded up.
    ///
    /// The CPU backend's iterations read its own f32 copy, and are not among these.
    pub host_passes: u64,
    /// Newton and interior-point steps of the f64 polish.
    pub polish_steps: u64,
    /// Questions that were put to the [shards](crate::shards), each of which all of them answered.
    pub round_trips: u64,
    /// The bytes of those questions, which each shard is sent.
    pub bytes_asked: u64,
    /// The bytes of the merged answers.
    pub bytes_answered: u64,
}

impl AddAssign for Work {
    fn add_assign(&mut self, other: Work) {
        self.device_iterations += other.device_iterations;
        self.dispatches += other.dispatches;
        self.readbacks += other.readbacks;
        self.waits += other.waits;
        self.bytes_uploaded += other.bytes_uploaded;
        self.bytes_read_back += other.bytes_read_back;
        self.host_passes += other.host_passes;
        self.polish_steps += other.polish_steps;
        self.round_trips += other.round_trips;
        self.bytes_asked += other.bytes_asked;
        self.bytes_answered += other.bytes_answered;
    }
}

/// Seconds spent in each stage of a solve.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Stages {
    /// Scaling and factorizing, on the host.
    pub prepare: f64,
    /// Packing matrices and vectors to f32 on the host, and sending them to the backend. A GPU forms the Gram matrix
    /// of the rows as they arrive, and that time is here too.
    pub upload: f64,
    /// Forming the Gram matrix, on the backend.
    pub gram: f64,
    /// Iterations, on the backend.
    pub iterate: f64,
    /// The f64 polish, on the host.
    pub polish: f64,
    /// Residuals and duality gaps in f64, on the host.
    pub certify: f64,
}

impl Stages {
    pub(crate) fn times(self, factor: f64) -> Stages {
        Stages {
            prepare: factor * self.prepare,
            upload: factor * self.upload,
            gram: factor * self.gram,
            iterate: factor * self.iterate,
            polish: factor * self.polish,
            certify: factor * self.certify,
        }
    }

    pub(crate) fn total(&self) -> f64 {
        self.prepare + self.upload + self.gram + self.iterate + self.polish + self.certify
    }
}

impl AddAssign for Stages {
    fn add_assign(&mut self, other: Stages) {
        self.prepare += other.prepare;
        self.upload += other.upload;
        self.gram += other.gram;
        self.iterate += other.iterate;
        self.polish += other.polish;
        self.certify += other.certify;
    }
}
