//! Products with a few dense f32 rows, in the widest vector instructions that the processor has.
//!
//! Rows are not padded. A kernel reads a row up to the length of the padded vector instead, and so
//! into whatever follows it: against the zeros in x's padding that adds nothing, and in a sum it
//! reaches only the padding. There must be [`REGISTER`] finite entries after the last row.

use pulp::{Arch, Simd, WithSimd};

use crate::host::{STREAMS, Stripes, prefetch};

/// Entries in the widest vector register.
pub(super) const REGISTER: usize = 16;
/// A matrix with fewer entries than this is taken to stay in the cache.
const CACHED: usize = 1 << 22;

/// The length of a padded vector over so many columns: a whole number of registers.
pub(super) fn padded(columns: usize) -> usize {
    columns.next_multiple_of(REGISTER)
}

/// Some stripes of a matrix whose rows of `width` entries follow one another in `values`.
///
/// A row of each stripe is read at the same time. Vectors over the rows hold one stripe after another.
#[derive(Clone, Copy)]
pub(super) struct Panel<'p> {
    pub values: &'p [f32],
    pub width: usize,
    pub rows: Stripes,
}

impl<'p> Panel<'p> {
    /// Row k of each stripe as registers.
    #[inline(always)]
    fn abreast<S: Simd>(self, k: usize, registers: usize) -> [&'p [S::f32s]; STREAMS] {
        let mut rows: [&[S::f32s]; STREAMS] = [&[]; STREAMS];
        for (row, index) in rows.iter_mut().zip(self.rows.abreast(k)) {
            *row = &S::as_simd_f32s(&self.values[index * self.width..]).0[..registers];
        }
        rows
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
        let Stripes { count, len, .. } = self.panel.rows;
        let x = &S::as_simd_f32s(self.x).0[..self.panel.width.div_ceil(S::F32_LANES)];
        for k in 0..len {
            let rows = self.panel.abreast::<S>(k, x.len());
            let mut sums = [simd.splat_f32s(0.0); STREAMS];
            for (j, &x) in x.iter().enumerate() {
                for r in 0..STREAMS {
                    sums[r] = simd.mul_add_e_f32s(rows[r][j], x, sums[r]);
                }
            }
            for (r, sum) in sums.into_iter().enumerate() {
                self.out[(r.min(count - 1) * len + k) * self.stride] = simd.reduce_sum_f32s(sum);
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
        let Stripes { count, len, .. } = self.panel.rows;
        let sum = &mut S::as_mut_simd_f32s(self.sum).0[..self.panel.width.div_ceil(S::F32_LANES)];
        let Panel { values, width, .. } = self.panel;
        for k in 0..len {
            // These rows are in the cache, and would leave the memory idle: it fetches half of the next panel.
            if values.len() >= CACHED {
                let starts = self.panel.rows.abreast(len).map(|row| row * width + k * width / 2);
                for line in 0..width.div_ceil(2 * REGISTER) {
                    for start in starts {
                        prefetch(values, start + line * REGISTER);
                    }
                }
            }
            let rows = self.panel.abreast::<S>(k, sum.len());
            let mut weights = [simd.splat_f32s(0.0); STREAMS];
            for (r, weight) in weights.iter_mut().enumerate().take(count) {
                *weight = simd.splat_f32s(self.weights[(r * len + k) * self.stride]);
            }
            for (j, sum) in sum.iter_mut().enumerate() {
                for r in 0..STREAMS {
                    *sum = simd.mul_add_e_f32s(rows[r][j], weights[r], *sum);
                }
            }
        }
    }
}

/// The product of two padded vectors.
pub(super) fn dot(a: &[f32], b: &[f32]) -> f32 {
    let mut out = [0.0];
    Panel { values: a, width: a.len(), rows: Stripes::one(0..1) }.dots(b, &mut out, 1);
    out[0]
}
