//! Parts of a problem that are only written out if a solve needs them, as a plain series' matrix may never be.

use std::ops::Deref;
use std::sync::{Arc, OnceLock};

#[derive(Debug)]
pub(crate) struct Deferred<T> {
    value: OnceLock<T>,
    len: usize,
    make: fn(usize) -> T,
}

impl<T> Deferred<T> {
    /// `make(len)`, when it is first wanted.
    pub fn new(len: usize, make: fn(usize) -> T) -> Arc<Self> {
        Arc::new(Deferred { value: OnceLock::new(), len, make })
    }

    pub fn ready(value: T) -> Arc<Self> {
        Arc::new(Deferred { value: value.into(), len: 0, make: |_| unreachable!("the value is there") })
    }
}

impl<T> Deref for Deferred<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.value.get_or_init(|| (self.make)(self.len))
    }
}
