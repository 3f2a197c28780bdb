//! The loops of a panel, in explicit vector instructions: at these lengths the compiler's own are several times slower.
//!
//! Every slice is padded to whole registers.

use pulp::{Simd, WithSimd};

use super::Panel;

/// Columns that share each read of a vector.
const ABREAST: usize = 6;

#[inline(always)]
fn registers<S: Simd>(values: &[f64]) -> &[S::f64s] {
    S::as_simd_f64s(values).0
}

/// The products of some columns with a vector, whose entries are first multiplied by any `weights`.
pub(super) struct Dots<'d> {
    pub panel: &'d Panel,
    pub columns: &'d [usize],
    pub v: &'d [f64],
    pub weights: Option<&'d [f64]>,
    pub out: &'d mut [f64],
}

/// Two registers of each column at a time, so that no sum waits for its last term.
#[inline(always)]
fn dots<S: Simd, const N: usize>(
    simd: S,
    panel: &Panel,
    picked: &[usize],
    len: usize,
    v: impl Fn(usize) -> S::f64s,
    out: &mut [f64],
) {
    let mut columns: [&[S::f64s]; N] = [&[]; N];
    for k in 0..N {
        columns[k] = &registers::<S>(panel.column(picked[k]))[..len];
    }
    let mut even = [simd.splat_f64s(0.0); N];
    let mut odd = even;
    for i in 0..len / 2 {
        let pair = [v(2 * i), v(2 * i + 1)];
        for k in 0..N {
            even[k] = simd.mul_add_e_f64s(columns[k][2 * i], pair[0], even[k]);
            odd[k] = simd.mul_add_e_f64s(columns[k][2 * i + 1], pair[1], odd[k]);
        }
    }
    for k in 0..N {
        if len % 2 == 1 {
            even[k] = simd.mul_add_e_f64s(columns[k][len - 1], v(len - 1), even[k]);
        }
        out[k] = simd.reduce_sum_f64s(simd.add_f64s(even[k], odd[k]));
    }
}

#[inline(always)]
fn dots_of_all<S: Simd>(
    simd: S,
    panel: &Panel,
    columns: &[usize],
    len: usize,
    v: impl Fn(usize) -> S::f64s + Copy,
    out: &mut [f64],
) {
    for (picked, out) in columns.chunks(ABREAST).zip(out.chunks_mut(ABREAST)) {
        match picked.len() {
            1 => dots::<S, 1>(simd, panel, picked, len, v, out),
            2 => dots::<S, 2>(simd, panel, picked, len, v, out),
            3 => dots::<S, 3>(simd, panel, picked, len, v, out),
            4 => dots::<S, 4>(simd, panel, picked, len, v, out),
            5 => dots::<S, 5>(simd, panel, picked, len, v, out),
            _ => dots::<S, ABREAST>(simd, panel, picked, len, v, out),
        }
    }
}

impl WithSimd for Dots<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Dots { panel, columns, v, weights, out } = self;
        let v = registers::<S>(&v[..panel.height]);
        match weights {
            Some(weights) => {
                let weights = &registers::<S>(weights)[..v.len()];
                dots_of_all(
                    simd,
                    panel,
                    columns,
                    v.len(),
                    #[inline(always)]
                    move |i| simd.mul_f64s(v[i], weights[i]),
                    out,
                );
            }
            None => dots_of_all(
                simd,
                panel,
                columns,
                v.len(),
                #[inline(always)]
                move |i| v[i],
                out,
            ),
        }
    }
}

pub(super) struct AddMultiples<'a> {
    pub panel: &'a Panel,
    pub multiples: &'a [(usize, f64)],
    pub out: &'a mut [f64],
}

#[inline(always)]
fn add<S: Simd, const N: usize>(simd: S, panel: &Panel, multiples: &[(usize, f64)], out: &mut [S::f64s]) {
    let mut columns: [&[S::f64s]; N] = [&[]; N];
    let mut factors = [simd.splat_f64s(0.0); N];
    for k in 0..N {
        let (j, factor) = multiples[k];
        columns[k] = &registers::<S>(panel.column(j))[..out.len()];
        factors[k] = simd.splat_f64s(factor);
    }
    for (i, out) in out.iter_mut().enumerate() {
        let mut sum = *out;
        for k in 0..N {
            sum = simd.mul_add_e_f64s(columns[k][i], factors[k], sum);
        }
        *out = sum;
    }
}

impl WithSimd for AddMultiples<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let AddMultiples { panel, multiples, out } = self;
        let (out, _) = S::as_mut_simd_f64s(&mut out[..panel.height]);
        for multiples in multiples.chunks(ABREAST) {
            match multiples.len() {
                1 => add::<S, 1>(simd, panel, multiples, out),
                2 => add::<S, 2>(simd, panel, multiples, out),
                3 => add::<S, 3>(simd, panel, multiples, out),
                4 => add::<S, 4>(simd, panel, multiples, out),
                5 => add::<S, 5>(simd, panel, multiples, out),
                _ => add::<S, ABREAST>(simd, panel, multiples, out),
            }
        }
    }
}

pub(super) struct Largest<'l>(pub &'l [f64]);

impl WithSimd for Largest<'_> {
    type Output = f64;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f64 {
        let mut most = simd.splat_f64s(0.0);
        for &values in registers::<S>(self.0) {
            most = simd.max_f64s(values, most);
        }
        simd.reduce_max_f64s(most)
    }
}

pub(super) struct HuberSums<'h> {
    pub t: &'h [f64],
    pub weights: &'h [f64],
    pub delta: f64,
    pub slopes: &'h mut [f64],
}

impl WithSimd for HuberSums<'_> {
    type Output = [f64; 3];

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> [f64; 3] {
        let low = simd.splat_f64s(-self.delta);
        let high = simd.splat_f64s(self.delta);
        let lowest = simd.add_f64s(low, low);
        let highest = simd.add_f64s(high, high);
        let mut whole = simd.splat_f64s(0.0);
        let mut capped = whole;
        let mut energy = whole;
        let rows = registers::<S>(self.t).iter().zip(registers::<S>(self.weights));
        for ((&t, &weight), slope) in rows.zip(S::as_mut_simd_f64s(self.slopes).0) {
            let cut = simd.min_f64s(simd.max_f64s(t, lowest), highest);
            let y = simd.min_f64s(simd.max_f64s(t, low), high);
            *slope = simd.mul_f64s(weight, y);
            whole = simd.mul_add_e_f64s(*slope, t, whole);
            capped = simd.mul_add_e_f64s(*slope, cut, capped);
            energy = simd.mul_add_e_f64s(*slope, y, energy);
        }
        let energy = simd.reduce_sum_f64s(energy);
        [simd.reduce_sum_f64s(whole) - 0.5 * energy, simd.reduce_sum_f64s(capped) - 0.5 * energy, energy]
    }
}
