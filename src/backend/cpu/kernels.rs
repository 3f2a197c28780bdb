//! Products with a few dense f32 rows, in the widest vector instructions that the processor has.
//!
//! Rows are not padded. A kernel reads a row up to the length of the padded vector instead, and so
//! into whatever follows it: against the zeros in x's padding that adds nothing, and in a sum it
//! reaches only the padding. There must be [`REGISTER`] finite entries after the last row.

use pulp::{Arch, Simd, WithSimd};

/// Entries in the widest vector register.
pub(super) const REGISTER: usize = 16;
/// Rows that share each load of the vector.
const TOGETHER: usize = 4;

/// `count` rows of `width` entries at the start of `values`.
#[derive(Clone, Copy)]
pub(super) struct Panel<'p> {
    pub values: &'p [f32],
    pub width: usize,
    pub count: usize,
}

impl<'p> Panel<'p> {
    /// Rows `first..first + TOGETHER` as registers, with the last row standing in for missing ones.
    #[inline(always)]
    fn rows<S: Simd>(self, first: usize, registers: usize) -> [&'p [S::f32s]; TOGETHER] {
        let mut rows: [&[S::f32s]; TOGETHER] = [&[]; TOGETHER];
        for (r, row) in rows.iter_mut().enumerate() {
            *row =
                &S::as_simd_f32s(&self.values[(first + r).min(self.count - 1) * self.width..]).0[..registers];
        }
        rows
    }

    /// Keeps memory busy at an even pace: the products fetch the first half of the next panel, and the sum
    /// the second, each in step with its own progress through the rows from `first` at a column.
    #[inline(always)]
    fn fetch_next(self, half: usize, first: usize, column: usize) {
        let at = ((2 + half) * self.count + first) * self.width / 2 + column * TOGETHER / 2;
        prefetch(self.values.as_ptr().wrapping_add(at));
        prefetch(self.values.as_ptr().wrapping_add(at + REGISTER));
    }

    /// out[row·stride] = row · x
    pub fn dots(self, x: &[f32], out: &mut [f32], stride: usize) {
        Arch::new().dispatch(Dots { panel: self, x, out, stride });
    }

    /// sum += Σ weights[row·stride]·row.
    pub fn add_rows(self, weights: &[f32], stride: usize, sum: &mut [f32]) {
        Arch::new().dispatch(AddRows { panel: self, weights, stride, sum });
    }
}

struct Dots<'p> {
    panel: Panel<'p>,
    x: &'p [f32],
    out: &'p mut [f32],
    stride: usize,
}

impl WithSimd for Dots<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let x = &S::as_simd_f32s(self.x).0[..self.panel.width.div_ceil(S::F32_LANES)];
        for first in (0..self.panel.count).step_by(TOGETHER) {
            let (rows, mut sums) = (self.panel.rows::<S>(first, x.len()), [simd.splat_f32s(0.0); TOGETHER]);
            for (k, &x) in x.iter().enumerate() {
                self.panel.fetch_next(0, first, k * S::F32_LANES);
                for r in 0..TOGETHER {
                    sums[r] = simd.mul_add_e_f32s(rows[r][k], x, sums[r]);
                }
            }
            for (r, sum) in sums.into_iter().enumerate() {
                self.out[(first + r).min(self.panel.count - 1) * self.stride] = simd.reduce_sum_f32s(sum);
            }
        }
    }
}

struct AddRows<'p> {
    panel: Panel<'p>,
    weights: &'p [f32],
    stride: usize,
    sum: &'p mut [f32],
}

impl WithSimd for AddRows<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let sum = &mut S::as_mut_simd_f32s(self.sum).0[..self.panel.width.div_ceil(S::F32_LANES)];
        for first in (0..self.panel.count).step_by(TOGETHER) {
            let rows = self.panel.rows::<S>(first, sum.len());
            let mut weights = [simd.splat_f32s(0.0); TOGETHER];
            for (r, weight) in weights.iter_mut().enumerate().take(self.panel.count - first) {
                *weight = simd.splat_f32s(self.weights[(first + r) * self.stride]);
            }
            for (k, sum) in sum.iter_mut().enumerate() {
                self.panel.fetch_next(1, first, k * S::F32_LANES);
                for r in 0..TOGETHER {
                    *sum = simd.mul_add_e_f32s(rows[r][k], weights[r], *sum);
                }
            }
        }
    }
}

#[inline(always)]
fn prefetch(_address: *const f32) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch is a hint that cannot fault at any address.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(_address.cast());
    }
}

/// The product of two padded vectors.
pub(super) fn dot(a: &[f32], b: &[f32]) -> f32 {
    let mut out = [0.0];
    Panel { values: a, width: a.len(), count: 1 }.dots(b, &mut out, 1);
    out[0]
}
