//! The vectors over a tile's rows: their terms, which may be a family's, and their states.

use std::ops::Range;

use wgpu::Buffer;

use super::link::Link;
use crate::backend::{MOST_LANES, Member, SharedRow, Weighting};
use crate::error::Result;

/// The bits of a [`RowTerm`](crate::backend::RowTerm), or of a [`SharedRow`].
pub(super) type TermBits = [u32; 4];

/// Bytes of terms and of states for each row.
pub(super) fn row_bytes(lanes: usize, family: bool) -> [usize; 2] {
    [size_of::<TermBits>() * if family { 1 } else { lanes }, 8 * lanes]
}

pub(super) fn shared_bits(row: &SharedRow) -> TermBits {
    [row.product.to_bits(), row.scale.to_bits(), row.key, 0]
}

/// Four lanes of a family: `Members` in shaders/shared/family.wgsl.
#[derive(Clone, Copy, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(super) struct Members {
    gamma: [f32; 4],
    lo: [f32; 4],
    hi: [f32; 4],
    weighting: [u32; 4],
    bits: [u32; 4],
}

impl Members {
    /// The size of `members` in shaders/shared/quads.wgsl.
    pub const BUFFER_BYTES: usize = MOST_LANES / 4 * size_of::<Members>();

    pub fn new(four: &[Member; 4]) -> Self {
        let coded = four.map(|member| match member.weighting {
            Weighting::Even => (0, 0),
            Weighting::Mask(mask) => (1, mask),
            Weighting::Drawn(seed) => (2, seed),
        });
        Members {
            gamma: four.map(|member| member.gamma),
            lo: four.map(|member| member.lo),
            hi: four.map(|member| member.hi),
            weighting: coded.map(|code| code.0),
            bits: coded.map(|code| code.1),
        }
    }
}

/// Row vectors that have no room on the device.
#[derive(Default)]
pub(super) struct Spilled {
    terms: Vec<TermBits>,
    /// Empty while they are all zero.
    states: Vec<f32>,
}

pub(super) struct RowVectors {
    pub rows: Range<usize>,
    pub lanes: usize,
    /// Whether there is a term for each row, rather than for each row and lane.
    pub family: bool,
    pub terms: Buffer,
    pub states: Buffer,
    /// If this is set, the two buffers are shared with other tiles.
    pub spilled: Option<Spilled>,
}

impl RowVectors {
    fn state_len(&self) -> usize {
        2 * self.lanes * self.rows.len()
    }

    /// Takes this tile's share of the block's terms.
    pub async fn set_terms(&mut self, block: &[TermBits], link: &mut Link) -> Result<()> {
        let each = if self.family { 1 } else { self.lanes };
        let terms = &block[each * self.rows.start..each * self.rows.end];
        match &mut self.spilled {
            Some(spilled) => spilled.terms = terms.to_vec(),
            None => link.write_long(&self.terms, terms).await?,
        }
        Ok(())
    }

    pub fn clear_states(&mut self, link: &mut Link) -> Result<()> {
        match &mut self.spilled {
            Some(spilled) => spilled.states.clear(),
            None => link.clear(&self.states, None)?,
        }
        Ok(())
    }

    /// Sends spilled vectors to the shared buffers.
    pub async fn load(&self, link: &mut Link) -> Result<()> {
        let Some(Spilled { terms, states }) = &self.spilled else { return Ok(()) };
        link.write_long(&self.terms, terms).await?;
        if states.is_empty() {
            link.clear(&self.states, None)
        } else {
            link.write_long(&self.states, states).await
        }
    }

    /// Fetches spilled states from the shared buffer.
    pub async fn store(&mut self, link: &mut Link) -> Result<()> {
        let len = self.state_len();
        if let Some(spilled) = &mut self.spilled {
            spilled.states = link.read(&self.states, len).await?;
        }
        Ok(())
    }

    /// Appends what `part` takes of each [y, d].
    pub async fn append_states<T>(
        &self,
        part: impl Fn([f32; 2]) -> T,
        out: &mut Vec<T>,
        link: &mut Link,
    ) -> Result<()> {
        let end = out.len() + self.state_len() / 2;
        let mut append = |states: &[f32]| out.extend(states.as_chunks().0.iter().map(|&state| part(state)));
        match &self.spilled {
            Some(spilled) => append(&spilled.states),
            None => append(&link.read(&self.states, self.state_len()).await?),
        }
        out.resize_with(end, || part([0.0; 2]));
        Ok(())
    }
}
