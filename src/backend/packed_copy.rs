//! Owns a backend's copy of the data's matrix. Engines only share it, so they can come and go while it stays.

use std::any::Any;

use crate::matrix::{Identity, Scaled};

/// It holds one copy at a time: that of the first block of the last engine which was built on it.
#[derive(Default)]
pub(crate) struct PackedCopy {
    held: Option<(Identity, Box<dyn Any + Send + Sync>)>,
}

impl PackedCopy {
    /// Hands over the copy, if it is of this matrix and in this backend's form `T`. Any other is freed, to make room.
    pub(super) fn take<T: Any>(&mut self, matrix: &Scaled) -> Option<T> {
        let (identity, copy) = self.held.take()?;
        if identity != matrix.identity() {
            return None;
        }
        copy.downcast().ok().map(|copy| *copy)
    }

    /// The copy must be complete, which one is not if the watch has stopped its upload.
    pub(super) fn keep(&mut self, matrix: &Scaled, copy: impl Any + Send + Sync) {
        self.held = Some((matrix.identity(), Box::new(copy)));
    }
}
