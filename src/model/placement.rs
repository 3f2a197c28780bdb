//! Whether a GPU would repay its start-up and an upload, for [`Solver::auto`](crate::Solver::auto).
//!
//! The host's own stages are the same on both backends, so only the backend's work is compared. The figures for GPUs
//! are assumed, not measured: docs/backends.md lists them.

use crate::cost::Shape;
use crate::problem::{Penalty, Problem};
use crate::solver::Planner;

/// Seconds to open a device and compile its pipelines.
const START_UP: f64 = 0.3;
/// Memory limits the CPU backend, so it gains only this power of its cores.
const SCALING: f64 = 0.7;

/// A kind of device, by its speed beside two cores, and the bytes a second that it can be sent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct DeviceKind {
    speed: f64,
    link: f64,
}

impl DeviceKind {
    pub const DISCRETE: Self = DeviceKind { speed: 30.0, link: 8e9 };
    /// It shares the host's memory, and its bandwidth.
    #[cfg(any(feature = "gpu", test))]
    pub const INTEGRATED: Self = DeviceKind { speed: 4.0, link: 15e9 };

    /// For so many `fits` of a problem, on a host with so many `cores`.
    pub(super) fn repays(self, problem: &Problem, fits: usize, cores: usize) -> bool {
        // A trend is solved by a banded factor, which is serial.
        if matches!(problem.penalty, Penalty::Trend { .. }) {
            return false;
        }
        let a = &problem.a;
        let shape =
            Shape { rows: a.rows(), columns: a.columns(), entries: a.entries(), sparse: a.is_sparse() };
        self.repays_work(Planner::backend_cost(problem, shape, fits), shape, cores)
    }

    pub(super) fn repays_work(self, seconds: f64, shape: Shape, cores: usize) -> bool {
        let bytes = shape.entries as f64 * if shape.sparse { 16.0 } else { 4.0 };
        START_UP + bytes / self.link + seconds / self.speed < seconds / (cores as f64 / 2.0).powf(SCALING)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Loss, Matrix};

    /// Only the kinds of term are taken from the problem, so a small one stands in for any shape.
    fn repays(
        kind: DeviceKind,
        loss: Loss,
        (rows, columns): (usize, usize),
        fits: usize,
        cores: usize,
    ) -> bool {
        let a = Matrix::row_major(2, 1, &[1.0, 2.0]).unwrap();
        let problem = Problem::least_squares(a, &[1.0, 3.0]).unwrap().with_loss(loss).unwrap();
        let shape = Shape { rows, columns, entries: rows * columns, sparse: false };
        kind.repays_work(Planner::backend_cost(&problem, shape, fits), shape, cores)
    }

    #[test]
    fn the_choice_follows_the_work_the_cores_and_the_device() {
        let (huber, discrete) = (Loss::Huber { delta: 1.0 }, DeviceKind::DISCRETE);
        assert!(!repays(discrete, huber, (100_000, 100), 1, 2));
        assert!(repays(discrete, huber, (100_000, 100), 1000, 2));
        assert!(repays(discrete, huber, (1_000_000, 1000), 1, 8));
        assert!(!repays(discrete, huber, (1_000_000, 1000), 1, 256));
        assert!(!repays(DeviceKind::INTEGRATED, huber, (1_000_000, 1000), 1, 16));
        assert!(!repays(discrete, huber, (1_000_000, 100), 1, 4));
        assert!(repays(discrete, Loss::Absolute, (1_000_000, 100), 1, 4));
    }
}
