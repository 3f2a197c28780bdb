//! The vectors over a tile's rows: their terms, which may be a family's, and their states.

use std::ops::Range;

use wgpu::Buffer;

use super::link::Link;
use crate::backend::{FamilyMember, MOST_LANES, SharedRow, Weighting};
use crate::error::Result;

/// The bits of a [`RowTerm`](crate::backend::RowTerm), or of a [`SharedRow`].
pub(super) type TermBits = [u32; 4];

pub(super) fn shared_bits(row: &SharedRow) -> TermBits {
    [row.product.to_bits(), row.scale.to_bits(), row.key, 0]
}

/// The code of [`Weighting::Mask`] in shaders/shared/family.wgsl. That of [`Weighting::Even`] is 0.
const MASK: u32 = 1;
/// The same for [`Weighting::Drawn`].
const DRAWN: u32 = 2;

/// Four lanes of a family: `MemberQuad` in shaders/shared/family.wgsl.
#[derive(Clone, Copy, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(super) struct MemberQuad {
    gamma: [f32; 4],
    lo: [f32; 4],
    hi: [f32; 4],
    weighting: [u32; 4],
    bits: [u32; 4],
}

impl MemberQuad {
    /// The size of `members` in shaders/shared/quads.wgsl.
    pub const BUFFER_BYTES: usize = MOST_LANES / 4 * size_of::<MemberQuad>();

    pub fn new(four: &[FamilyMember; 4]) -> Self {
        let mut quad = MemberQuad::default();
        for (k, member) in four.iter().enumerate() {
            quad.gamma[k] = member.gamma;
            quad.lo[k] = member.lo;
            quad.hi[k] = member.hi;
            match member.weighting {
                Weighting::Even => {}
                Weighting::Mask(mask) => {
                    quad.weighting[k] = MASK;
                    quad.bits[k] = mask;
                }
                Weighting::Drawn(seed) => {
                    quad.weighting[k] = DRAWN;
                    quad.bits[k] = seed;
                }
            }
        }
        quad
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

    /// Appends the y of each [y, d].
    pub async fn append_multipliers(&self, out: &mut Vec<f32>, link: &mut Link) -> Result<()> {
        let end = out.len() + self.state_len() / 2;
        let mut append = |states: &[f32]| out.extend(states.iter().step_by(2));
        match &self.spilled {
            Some(spilled) => append(&spilled.states),
            None => append(&link.read(&self.states, self.state_len()).await?),
        }
        out.resize(end, 0.0);
        Ok(())
    }
}
