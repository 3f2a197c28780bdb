//! A matrix on some devices, with all that its fits can share.

use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use super::share::Share;
use crate::backend::gpu::exact::{DeviceMatrix, Kernels};
use crate::error::Result;
use crate::matrix::Matrix;
use crate::rows::frame::Frame;
use crate::rows::summary::{GramSum, SurveySums};
use crate::watch::Watch;

pub(crate) struct DeviceData {
    /// In the order of their rows.
    pub(super) matrices: Vec<Arc<DeviceMatrix>>,
    pub device: String,
    /// Of the rows at weight 1, without a sample.
    pub(super) survey: OnceLock<SurveySums>,
    /// Theirs in integers, without an intercept and with one.
    grams: [OnceLock<(Frame, GramSum)>; 2],
    /// The host's copy of a dense one, if a fit has needed that.
    pub(super) fetched: OnceLock<Matrix<'static>>,
    /// The host's copy of a sparse one by columns, likewise.
    pub(super) by_columns: OnceLock<Matrix<'static>>,
    /// The last fit's buffers, for the next.
    spare: Mutex<Vec<Share>>,
}

/// A panic leaves nothing half done in it: each cache is set once, and every fit writes its buffers before it reads them.
impl std::panic::RefUnwindSafe for DeviceData {}

impl DeviceData {
    /// It does not check the entries: see [`require_finite`](Self::require_finite).
    pub fn new(matrices: Vec<DeviceMatrix>, device: &str) -> Self {
        DeviceData {
            matrices: matrices.into_iter().map(Arc::new).collect(),
            device: device.into(),
            survey: OnceLock::new(),
            grams: Default::default(),
            fetched: OnceLock::new(),
            by_columns: OnceLock::new(),
            spare: Mutex::default(),
        }
    }

    /// The host's copy by rows, which a sparse matrix always has.
    pub(super) fn sparse_copy(&self) -> Option<&Matrix<'static>> {
        self.matrices[0].sparse_copy()
    }

    pub fn is_sparse(&self) -> bool {
        self.sparse_copy().is_some()
    }

    pub fn rows(&self) -> usize {
        self.matrices[self.matrices.len() - 1].rows().end
    }

    pub fn columns(&self) -> usize {
        self.matrices[0].columns()
    }

    /// If it is dense, and one device has all the rows.
    pub fn only_matrix(&self) -> Option<&Arc<DeviceMatrix>> {
        self.matrices.first().filter(|_| self.matrices.len() == 1 && !self.is_sparse())
    }

    fn spare(&self) -> MutexGuard<'_, Vec<Share>> {
        self.spare.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn borrow_shares(&self, watch: &Watch) -> Result<Vec<Share>> {
        let mut shares = std::mem::take(&mut *self.spare());
        for matrix in &self.matrices[shares.len()..] {
            shares.push(Share::new(Kernels::new(matrix)?));
        }
        for share in &mut shares {
            share.kernels.resume(watch);
        }
        Ok(shares)
    }

    pub(super) fn return_shares(&self, mut shares: Vec<Share>) {
        for share in &mut shares {
            share.kernels.rest();
        }
        *self.spare() = shares;
    }

    /// Without weights the frame is always the same, unless the rows are a shard among others.
    pub(super) fn known_gram(&self, frame: &Frame) -> Option<GramSum> {
        let (own, gram) = self.grams[usize::from(frame.intercept)].get()?;
        if own.shift == frame.shift && own.scale == frame.scale { Some(gram.clone()) } else { None }
    }

    pub(super) fn keep_gram(&self, frame: &Frame, gram: &GramSum) {
        self.grams[usize::from(frame.intercept)].get_or_init(|| (frame.clone(), gram.clone()));
    }
}
