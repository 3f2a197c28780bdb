//! Row terms that many lanes derive for themselves, so that nothing is made or sent for each row and lane.

use std::sync::Arc;

use super::RowTerm;

/// The terms of a first block under [`Rule::Clamp`](super::Rule::Clamp), whose lanes differ in loss and row weights.
#[derive(Clone, Debug)]
pub(crate) struct Family {
    /// An engine that already has these rows, by their address, does not take them again.
    pub rows: Arc<Vec<SharedRow>>,
    /// One for each lane.
    pub members: Vec<FamilyMember>,
}

#[derive(Clone, Copy, Debug, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(crate) struct SharedRow {
    /// p: the product at the centre.
    pub product: f32,
    /// Multiplies a member's bounds. It is between 0 and 1.
    pub scale: f32,
    /// What a member's [`Weighting`] makes the row's weight from.
    pub key: u32,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct FamilyMember {
    pub gamma: f32,
    pub lo: f32,
    pub hi: f32,
    pub weighting: Weighting,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Weighting {
    Even,
    /// 1 where the key shares a bit with this mask, and otherwise 0: a fold.
    Mask(u32),
    /// Drawn from the key and this seed: a bootstrap draw.
    Drawn(u32),
}

/// A bijection in which each bit of the input flips about half of the output's (Wellons's `lowbias32`).
#[inline(always)]
pub(crate) fn scramble(mut bits: u32) -> u32 {
    bits = (bits ^ (bits >> 16)).wrapping_mul(0x7feb_352d);
    bits = (bits ^ (bits >> 15)).wrapping_mul(0x846c_a68b);
    bits ^ (bits >> 16)
}

/// a + b·u³ for a uniform u. Like a count in a resample, it has mean 1, variance 1 and a skewness of about 1; but it
/// is never 0, so no draw loses a rare level.
#[inline(always)]
pub(crate) fn drawn_weight(key: u32, seed: u32) -> f32 {
    /// √112/3, since u³ has the variance 9/112.
    const SPREAD: f32 = 3.527_668_4;
    let u = (scramble(key ^ seed) >> 8) as i32 as f32 / (1 << 24) as f32;
    (1.0 - SPREAD / 4.0) + SPREAD * (u * u * u)
}

impl Weighting {
    pub fn weight(self, key: u32) -> f32 {
        match self {
            Weighting::Even => 1.0,
            Weighting::Mask(mask) => f32::from(key & mask != 0),
            Weighting::Drawn(seed) => drawn_weight(key, seed),
        }
    }
}

impl SharedRow {
    /// The row's term for a member with this γ, lo and hi, which gives the row this weight.
    #[inline(always)]
    pub fn term(self, gamma: f32, lo: f32, hi: f32, weight: f32) -> RowTerm {
        let reach = self.scale * weight;
        let divisor = if weight > 0.0 { weight } else { 1.0 };
        [self.product, gamma / divisor, lo * reach, hi * reach]
    }
}
