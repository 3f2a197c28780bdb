//! A dense matrix in f64 that stays in the cache, with the products that a small fit takes millions of times.

use faer::{MatMut, MatRef};

use super::{Operator, Pick};
use crate::host::vectorized;

/// Entries in a vector register.
const WIDTH: usize = 4;
/// Columns that share each read of a vector.
const ABREAST: usize = 4;

/// Aligned, so that no load spans two cache lines.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(32))]
struct Register([f64; WIDTH]);

/// By columns, each padded with zeros to whole registers. A vector over its rows has that [height](Self::height) too.
#[derive(Clone)]
pub(crate) struct Panel {
    height: usize,
    columns: usize,
    registers: Vec<Register>,
}

impl Panel {
    pub fn zeros(rows: usize, columns: usize) -> Self {
        let height = rows.next_multiple_of(WIDTH);
        Panel { height, columns, registers: bytemuck::zeroed_vec(height / WIDTH * columns) }
    }

    pub fn of(matrix: MatRef<f64>) -> Self {
        let mut panel = Panel::zeros(matrix.nrows(), matrix.ncols());
        panel.view_mut().subrows_mut(0, matrix.nrows()).copy_from(matrix);
        panel
    }

    /// Overwrites its first columns with a rectangle of an operator.
    pub fn copy_from(&mut self, source: &Operator, rows: &Pick, columns: &Pick) {
        let entries: &mut [f64] = bytemuck::cast_slice_mut(&mut self.registers);
        if source.is_sparse() {
            entries.fill(0.0);
        }
        let entries = &mut entries[..self.height * columns.len()];
        source.fill((rows, columns), (|_| 1.0, |_| 1.0), (1, self.height), entries);
    }

    pub fn height(&self) -> usize {
        self.height
    }

    pub fn columns(&self) -> usize {
        self.columns
    }

    #[inline(always)]
    pub fn column(&self, j: usize) -> &[f64] {
        &self.entries()[j * self.height..][..self.height]
    }

    #[inline(always)]
    pub fn column_mut(&mut self, j: usize) -> &mut [f64] {
        &mut bytemuck::cast_slice_mut(&mut self.registers)[j * self.height..][..self.height]
    }

    /// Column after column, with their padding.
    #[inline(always)]
    pub fn entries(&self) -> &[f64] {
        bytemuck::cast_slice(&self.registers)
    }

    pub fn view(&self) -> MatRef<'_, f64> {
        MatRef::from_column_major_slice(self.entries(), self.height, self.columns)
    }

    pub fn view_mut(&mut self) -> MatMut<'_, f64> {
        let entries = bytemuck::cast_slice_mut(&mut self.registers);
        MatMut::from_column_major_slice_mut(entries, self.height, self.columns)
    }

    /// Entry k of `out` becomes the product of v with the column `pick(k)`.
    #[inline(always)]
    pub fn dots(&self, pick: impl Fn(usize) -> usize, v: &[f64], out: &mut [f64]) {
        let (v, _) = v[..self.height].as_chunks::<WIDTH>();
        vectorized(
            #[inline(always)]
            || {
                for (first, out) in (0..).step_by(ABREAST).zip(out.chunks_mut(ABREAST)) {
                    let column = |k: usize| self.registers_of(pick(first + k.min(out.len() - 1)), v.len());
                    let sums = dots_abreast([column(0), column(1), column(2), column(3)], v);
                    for (out, sum) in out.iter_mut().zip(sums) {
                        *out = sum;
                    }
                }
            },
        );
    }

    /// Adds some multiples of its columns to a vector.
    pub fn add_multiples(&self, multiples: &[(usize, f64)], out: &mut [f64]) {
        let (out, _) = out[..self.height].as_chunks_mut::<WIDTH>();
        vectorized(
            #[inline(always)]
            || {
                let (whole, rest) = multiples.as_chunks::<ABREAST>();
                for multiples in whole {
                    self.add_abreast(*multiples, out);
                }
                match *rest {
                    [a] => self.add_abreast([a], out),
                    [a, b] => self.add_abreast([a, b], out),
                    [a, b, c] => self.add_abreast([a, b, c], out),
                    _ => {}
                }
            },
        );
    }

    /// `len` is that of every column, and spares the checks of bounds in a loop of that length.
    #[inline(always)]
    fn registers_of(&self, column: usize, len: usize) -> &[Register] {
        &self.registers[column * len..][..len]
    }

    #[inline(always)]
    fn add_abreast<const N: usize>(&self, multiples: [(usize, f64); N], out: &mut [[f64; WIDTH]]) {
        let mut columns: [&[Register]; N] = [&[]; N];
        for (column, (j, _)) in columns.iter_mut().zip(multiples) {
            *column = self.registers_of(j, out.len());
        }
        for (i, out) in out.iter_mut().enumerate() {
            let mut sum = *out;
            for (column, (_, factor)) in columns.iter().zip(multiples) {
                for (sum, entry) in sum.iter_mut().zip(column[i].0) {
                    *sum += factor * entry;
                }
            }
            *out = sum;
        }
    }
}

#[inline(always)]
fn dots_abreast(columns: [&[Register]; ABREAST], v: &[[f64; WIDTH]]) -> [f64; ABREAST] {
    let mut sums = [[0.0; WIDTH]; ABREAST];
    for (i, v) in v.iter().enumerate() {
        for (sums, column) in sums.iter_mut().zip(columns) {
            for ((sum, entry), v) in sums.iter_mut().zip(column[i].0).zip(v) {
                *sum += entry * v;
            }
        }
    }
    let total = |[a, b, c, d]: [f64; WIDTH]| (a + c) + (b + d);
    [total(sums[0]), total(sums[1]), total(sums[2]), total(sums[3])]
}

/// AᵀCA for a diagonal C: formed already, or found from A as it is asked for.
pub(crate) enum PanelGram<'g> {
    Formed(&'g Panel),
    OfRows { a: &'g Panel, weights: &'g [f64], scratch: &'g mut [f64] },
}

impl PanelGram<'_> {
    /// The entries of a column in some of its rows.
    pub fn entries(&mut self, column: usize, rows: &[usize], out: &mut [f64]) {
        match self {
            PanelGram::Formed(gram) => {
                let column = gram.column(column);
                for (out, &i) in out.iter_mut().zip(rows) {
                    *out = column[i];
                }
            }
            PanelGram::OfRows { a, weights, scratch } => {
                fill(scratch, a.column(column), weights, |entry, weight| entry * weight);
                a.dots(|k| rows[k], scratch, out);
            }
        }
    }

    /// Adds some multiples of its columns to a vector, which is padded as a formed one's columns are.
    pub fn add_multiples(&mut self, multiples: &[(usize, f64)], out: &mut [f64]) {
        match self {
            PanelGram::Formed(gram) => gram.add_multiples(multiples, out),
            PanelGram::OfRows { a, weights, scratch } => {
                scratch.fill(0.0);
                a.add_multiples(multiples, scratch);
                multiply_entries(scratch, weights);
                let mut sums = [0.0; ABREAST];
                for (first, out) in (0..).step_by(ABREAST).zip(out[..a.columns].chunks_mut(ABREAST)) {
                    a.dots(|k| first + k, scratch, &mut sums[..out.len()]);
                    for (out, sum) in out.iter_mut().zip(sums) {
                        *out += sum;
                    }
                }
            }
        }
    }
}

pub(crate) fn multiply_entries(values: &mut [f64], factors: &[f64]) {
    vectorized(
        #[inline(always)]
        || {
            for (value, factor) in values.iter_mut().zip(factors) {
                *value *= factor;
            }
        },
    );
}

/// Sets each entry of `out` from those of a and b.
#[inline(always)]
pub(crate) fn fill(out: &mut [f64], a: &[f64], b: &[f64], entry: impl Fn(f64, f64) -> f64) {
    vectorized(
        #[inline(always)]
        || {
            for ((out, &a), &b) in out.iter_mut().zip(a).zip(b) {
                *out = entry(a, b);
            }
        },
    );
}

/// A vector of zeros, padded as a panel's columns are.
pub(crate) fn padded_zeros(len: usize) -> Vec<f64> {
    vec![0.0; len.next_multiple_of(WIDTH)]
}

/// N sums over two padded vectors at once. They are quicker to finish than those of [`total`](super::vector::total).
#[inline(always)]
pub(crate) fn short_totals<const N: usize>(
    a: &[f64],
    b: &[f64],
    terms: impl Fn(f64, f64) -> [f64; N],
) -> [f64; N] {
    let (a, _) = a.as_chunks::<WIDTH>();
    let (b, _) = b.as_chunks::<WIDTH>();
    let mut sums = [[0.0; WIDTH]; N];
    vectorized(
        #[inline(always)]
        || {
            for (a, b) in a.iter().zip(b) {
                for k in 0..WIDTH {
                    for (sums, term) in sums.iter_mut().zip(terms(a[k], b[k])) {
                        sums[k] += term;
                    }
                }
            }
        },
    );
    sums.map(|[a, b, c, d]| (a + c) + (b + d))
}

/// The largest entry of a padded vector, or 0. It ignores NaN.
#[inline(always)]
pub(crate) fn short_max(values: &[f64]) -> f64 {
    let larger = |a: f64, b: f64| if b > a { b } else { a };
    let mut most = [0.0; WIDTH];
    vectorized(
        #[inline(always)]
        || {
            for values in values.as_chunks::<WIDTH>().0 {
                for (most, &value) in most.iter_mut().zip(values) {
                    *most = larger(*most, value);
                }
            }
        },
    );
    most.into_iter().fold(0.0, larger)
}
