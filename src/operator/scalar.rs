//! The two precisions in which an operator is applied: f32 to iterate, and f64 to certify.

use std::any::Any;
use std::sync::OnceLock;

use rustfft::FftNum;
use rustfft::num_traits::{Float, NumAssign};

use crate::matrix::Real;

pub(crate) trait Scalar: Real + FftNum + Float + NumAssign {}

impl Scalar for f32 {}
impl Scalar for f64 {}

pub(crate) fn converted<T: Real, U: Real>(values: &[T]) -> Vec<U> {
    values.iter().map(|value| U::narrow(value.widen())).collect()
}

/// Something that is made for each precision when it is first needed there.
pub(super) struct ByPrecision<Single, Double>(OnceLock<Single>, OnceLock<Double>);

impl<Single: 'static, Double: 'static> ByPrecision<Single, Double> {
    pub fn new() -> Self {
        ByPrecision(OnceLock::new(), OnceLock::new())
    }

    /// `Own` is one of the two.
    pub fn get<Own: 'static>(&self, make: impl FnOnce() -> Own) -> &Own {
        let cells: [&dyn Any; 2] = [&self.0, &self.1];
        let cell = cells.into_iter().find_map(|cell| cell.downcast_ref::<OnceLock<Own>>());
        let cell = cell.expect("a scalar is f32 or f64");
        // Making it may use the thread pool, whose threads must not then wait for this cell.
        if let Some(known) = cell.get() {
            return known;
        }
        let made = make();
        cell.get_or_init(|| made)
    }
}
