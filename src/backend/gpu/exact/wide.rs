//! The host's side of the device's numbers: shaders/shared/wide.wgsl and digits.wgsl.

use crate::matrix::Double;

pub(in crate::backend::gpu) const BIAS: i32 = 1 << 24;
/// Stands for infinity, as no sum comes near 2 to this power.
const HUGE_EXPONENT: i32 = 1 << 20;

/// ±(high·2³² + low)·2^(exponent − BIAS − 64)
#[derive(Clone, Copy, Debug, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(in crate::backend::gpu) struct Wide {
    high: u32,
    low: u32,
    exponent: u32,
    is_negative: u32,
}

/// value·2^power, which is infinite or 0 beyond the range of f64.
pub(in crate::backend::gpu) fn times_power_of_two(value: f64, power: i32) -> f64 {
    let factor = |power: i32| f64::from_bits(((1023 + power.clamp(-1022, 1023)) as u64) << 52);
    value * factor(power / 2) * factor(power - power / 2)
}

/// A sum of 128 bits, which must be below 2¹⁰⁰ in size.
pub(super) fn long_sum(words: &[u32]) -> Double {
    const LOW_BITS: u32 = 48;
    let sum = words.iter().rev().fold(0i128, |sum, &word| (sum << 32) | i128::from(word));
    let high = (sum >> LOW_BITS) as i64;
    let low = sum as i64 & ((1 << LOW_BITS) - 1);
    Double::sum(high as f64 * (1u64 << LOW_BITS) as f64, low as f64)
}

/// It is exact. NaN is taken for an infinity.
impl From<f64> for Wide {
    fn from(value: f64) -> Self {
        if value == 0.0 {
            return Wide::default();
        }
        let field = (value.to_bits() >> 52 & 0x7ff) as i32;
        let mut bits = (value.to_bits() << 12 >> 1) | (u64::from(field != 0) << 63);
        let zeros = bits.leading_zeros();
        bits <<= zeros;
        let exponent = if value.is_finite() { field.max(1) - 1022 - zeros as i32 } else { HUGE_EXPONENT };
        Wide {
            high: (bits >> 32) as u32,
            low: bits as u32,
            exponent: (BIAS + exponent) as u32,
            is_negative: value.is_sign_negative().into(),
        }
    }
}

impl Wide {
    /// The e for which its size is from 2^(e − 1) up to 2^e. That of 0 is below all others.
    pub fn exponent(self) -> i32 {
        (self.exponent as i32).wrapping_sub(BIAS)
    }

    pub fn value(self) -> Double {
        let sign = if self.is_negative == 0 { 1.0 } else { -1.0 };
        let part = |word: u32, power: i32| {
            times_power_of_two(sign * f64::from(word), self.exponent().saturating_sub(power))
        };
        let high = part(self.high, 32);
        if high.is_finite() { Double::sum(high, part(self.low, 64)) } else { high.into() }
    }

    /// Its four digits, as a share of 2 to an `exponent` that is at least its own.
    pub fn digits(self, exponent: i32) -> [i32; 4] {
        let bits = (u64::from(self.high) << 32) | u64::from(self.low);
        let bits = bits.unbounded_shr((exponent - self.exponent()) as u32);
        let sign = 1 - 2 * self.is_negative as i32;
        [51, 38, 25, 12].map(|place| sign * (bits >> place & 0x1fff) as i32)
    }

    /// A bound on every number that has this `size_key`, with the same exponent.
    pub fn above_key(key: u32) -> Self {
        if key == 0 {
            return Wide::default();
        }
        Wide {
            high: (key << 16) | 0xffff,
            low: u32::MAX,
            exponent: (key >> 16) + BIAS as u32 - 0x8000,
            is_negative: 0,
        }
    }
}
