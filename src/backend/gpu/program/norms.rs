//! The launcher of shaders/norm_rows.wgsl, which cuts a long run of rows among many workgroups.

use super::Builder;
use crate::backend::Norm;
use crate::backend::gpu::partition::{GROUP, MAX_GROUPS, is_many};
use crate::backend::gpu::rows::RowVectors;
use crate::error::Result;

/// A run of more rows than this is cut into parts, which is worth the second dispatch.
const LONGEST_RUN: usize = 4 * GROUP;
/// With many lanes, a thread takes this many rows before it shares them: alone, it loads beside other lanes.
const ROWS_ALONE: usize = 64;

/// `WHOLE`, `SUM` and `APPLY` in the shader.
#[derive(Clone, Copy)]
enum Phase {
    Whole,
    Sum,
    Apply,
}

/// A tile's runs, or their parts.
struct Parts {
    /// The row at which each starts, and then the end of the last.
    offsets: Vec<u32>,
    /// For each, the first part of its run and the end of them. It is empty if no run is cut.
    siblings: Vec<[u32; 2]>,
}

impl Parts {
    /// The runs' offsets count from the tile's first row.
    fn of(runs: &[usize]) -> Self {
        let mut offsets = Vec::new();
        let mut siblings = Vec::new();
        for ends in runs.windows(2) {
            let len = ends[1] - ends[0];
            let step = if len > LONGEST_RUN { len.div_ceil(MAX_GROUPS).max(GROUP) } else { LONGEST_RUN };
            let first = offsets.len() as u32;
            offsets.extend((ends[0]..ends[1]).step_by(step).map(|row| row as u32));
            siblings.resize(offsets.len(), [first, offsets.len() as u32]);
        }
        if siblings.iter().all(|[first, end]| end - first == 1) {
            siblings.clear();
        }
        offsets.extend(runs.last().map(|&end| end as u32));
        Parts { offsets, siblings }
    }
}

impl Builder<'_, '_> {
    pub(super) fn norm_rows(
        &mut self,
        block: usize,
        rows: &RowVectors,
        offsets: &[usize],
        kind: Norm,
    ) -> Result<()> {
        let buffers = self.buffers;
        let range = &rows.rows;
        let lanes = self.partition.lanes;
        let slots = self.partition.residual_slots;
        let own = offsets.iter().filter(|&&offset| (range.start..=range.end).contains(&offset));
        let Parts { offsets, siblings } = Parts::of(&Vec::from_iter(own.map(|offset| offset - range.start)));
        let parts = offsets.len() - 1;
        let longest = offsets.windows(2).map(|ends| ends[1] - ends[0]).max().unwrap_or(1);
        let rows_alone = if is_many(lanes) { ROWS_ALONE } else { 1 };
        let sharers = range.len() / parts / rows_alone;
        let team = sharers.max(longest as usize / GROUP).next_power_of_two().min(GROUP);

        let table = self.link.storage_with(&[&offsets, siblings.as_flattened()].concat())?;
        let squares = self.link.storage(4 * siblings.len() * lanes)?;
        let bound = [&rows.terms, &rows.states, &buffers.residuals, &buffers.products, &table, &squares];
        let groups = (parts * lanes).div_ceil(GROUP / team).min(slots);
        let phases = if siblings.is_empty() { &[Phase::Whole][..] } else { &[Phase::Sum, Phase::Apply] };
        for &phase in phases {
            let shape = [
                ("parts", parts),
                ("lanes", lanes),
                ("team", team),
                ("phase", phase as usize),
                ("block", block),
                ("kind", kind as usize),
                ("residuals_at", block * slots),
            ];
            self.run("norm_rows", 1, &shape, &bound, [groups, 1])?;
        }
        Ok(())
    }
}
