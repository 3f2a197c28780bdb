//! The launchers of conjugate gradients, whose scalars stay on the device, each in a slot of `Buffers::dots`.

use super::{Builder, Op};
use crate::backend::gpu::buffers::{Buffers, DOT_SLOTS, Vector};
use crate::backend::gpu::partition::Seat;
use crate::error::Result;

/// The slots of the size rᵀz in the steps of [`Program::cg_steps`](super::Program::cg_steps). The first is kept for the
/// stopping test, and two others take turns.
const SIZE_SLOTS: [usize; 4] = [0, 1, 2, 1];
/// The slot of pᵀMp.
const CURVATURE_SLOT: usize = DOT_SLOTS - 1;

impl Builder<'_, '_> {
    pub(super) fn cg_steps(&mut self) -> Result<Vec<Vec<Op>>> {
        let Buffers { gradient, jacobi, direction, response, .. } = self.buffers;
        // The same in every step: the response −Mp to the direction, and its curvature.
        self.sum_blocks(direction, true)?;
        self.gather(direction, response, self.partition.seat != Seat::Alone)?;
        self.cg_dot(direction, response, false, CURVATURE_SLOT)?;
        let apply_operator = self.take_ops();

        let mut steps = Vec::new();
        let mut previous_size = SIZE_SLOTS[0];
        for size in SIZE_SLOTS {
            self.cg_dot(gradient, jacobi, true, size)?;
            self.cg_turn(size, previous_size)?;
            self.ops.extend(apply_operator.iter().cloned());
            self.cg_advance(size)?;
            steps.push(self.take_ops());
            previous_size = size;
        }
        Ok(steps)
    }

    /// The partial sums in a slot.
    fn dot_parts(&self) -> usize {
        self.buffers.dot_groups * self.partition.segments.len()
    }

    fn cg_dot(&mut self, u: &Vector, v: &Vector, quadratic: bool, slot: usize) -> Result<()> {
        let Buffers { dots, dot_groups, .. } = self.buffers;
        for (s, width) in self.widths().into_iter().enumerate() {
            let out_at = slot * self.dot_parts() + s * dot_groups;
            let shape = [("width", width), ("quadratic", quadratic.into()), ("out_at", out_at)];
            self.run("cg_dot", 1, &shape, &[dots, &u[s], &v[s]], [*dot_groups, 1])?;
        }
        Ok(())
    }

    fn cg_turn(&mut self, size: usize, previous_size: usize) -> Result<()> {
        let Buffers { dots, dot_groups, gradient, jacobi, direction, .. } = self.buffers;
        for (s, width) in self.widths().into_iter().enumerate() {
            let shape = [
                ("width", width),
                ("parts", self.dot_parts()),
                ("size", size),
                ("previous_size", previous_size),
            ];
            let bound = [dots, &gradient[s], &jacobi[s], &direction[s]];
            self.run("cg_turn", 1, &shape, &bound, [*dot_groups, 1])?;
        }
        Ok(())
    }

    fn cg_advance(&mut self, size: usize) -> Result<()> {
        let Buffers { dots, dot_groups, gradient, direction, response, x, status, .. } = self.buffers;
        for (s, width) in self.widths().into_iter().enumerate() {
            let shape = [
                ("width", width),
                ("parts", self.dot_parts()),
                ("size", size),
                ("curvature", CURVATURE_SLOT),
                ("counts", usize::from(s == 0)),
            ];
            let bound = [dots, &direction[s], &response[s], &gradient[s], &x[s], status];
            self.run("cg_advance", 1, &shape, &bound, [*dot_groups, 1])?;
        }
        Ok(())
    }
}
