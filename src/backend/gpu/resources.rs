//! What a device keeps from one engine to the next, because it is slow to make.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, PoisonError};

use super::pipelines::Pipelines;
use super::ring::Ring;
use super::wait::Waiter;

#[derive(Default)]
pub(super) struct Resources {
    pub pipelines: Arc<Pipelines>,
    pub waiter: Waiter,
    /// Whether its integer kernels have agreed with the host, for dense and for sparse entries, in f32 and in f64.
    pub trials: [[AtomicBool; 2]; 2],
    /// The last engine's, for the next one: a new ring costs as much as filling it several times.
    spare_ring: Mutex<Ring>,
}

impl Resources {
    /// Leaves a ring with the device, and takes the one that was there.
    pub fn swap_ring(&self, ring: Ring) -> Ring {
        std::mem::replace(&mut self.spare_ring.lock().unwrap_or_else(PoisonError::into_inner), ring)
    }
}
