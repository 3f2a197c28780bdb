//! A dense matrix in f64 that stays in the cache, with the products that a small fit takes millions of times.

mod kernels;

use faer::{MatMut, MatRef};
use kernels::{AddMultiples, Dots, HuberSums, Largest};
use pulp::Arch;

use super::vector::add_scaled;
use super::{Operator, Pick};
use crate::host::vectorized;

/// Entries in the widest vector register.
const WIDTH: usize = 8;

/// Aligned, so that no load spans two cache lines.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
struct Register([f64; WIDTH]);

/// By columns, each padded with zeros to whole registers. A vector over its rows has that [height](Self::height) too.
#[derive(Clone)]
pub(crate) struct Panel {
    height: usize,
    /// The numbers of its columns.
    all: Vec<usize>,
    registers: Vec<Register>,
}

impl Panel {
    pub fn zeros(rows: usize, columns: usize) -> Self {
        let height = rows.next_multiple_of(WIDTH);
        Panel {
            height,
            all: (0..columns).collect(),
            registers: bytemuck::zeroed_vec(height / WIDTH * columns),
        }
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
        self.all.len()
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
        MatRef::from_column_major_slice(self.entries(), self.height, self.all.len())
    }

    pub fn view_mut(&mut self) -> MatMut<'_, f64> {
        let entries = bytemuck::cast_slice_mut(&mut self.registers);
        MatMut::from_column_major_slice_mut(entries, self.height, self.all.len())
    }

    /// The products of v with all its columns.
    pub fn dots(&self, v: &[f64], out: &mut [f64]) {
        Arch::new().dispatch(Dots { panel: self, columns: &self.all, v, weights: None, out });
    }

    /// Adds some multiples of its columns to a vector.
    pub fn add_multiples(&self, multiples: &[(usize, f64)], out: &mut [f64]) {
        Arch::new().dispatch(AddMultiples { panel: self, multiples, out });
    }
}

/// AᵀCA for a diagonal C: formed already, or found from A as it is asked for.
pub(crate) enum PanelGram<'g> {
    Formed(&'g Panel),
    /// Only a product needs the `scratch`, which has room for a vector over the rows and one over the columns.
    OfRows {
        a: &'g Panel,
        weights: &'g [f64],
        scratch: &'g mut [f64],
    },
}

impl PanelGram<'_> {
    /// The entries of a column in some of its rows.
    pub fn entries(&self, column: usize, rows: &[usize], out: &mut [f64]) {
        match self {
            PanelGram::Formed(gram) => {
                let column = gram.column(column);
                for (out, &i) in out.iter_mut().zip(rows) {
                    *out = column[i];
                }
            }
            PanelGram::OfRows { a, weights, .. } => {
                Arch::new().dispatch(Dots {
                    panel: a,
                    columns: rows,
                    v: a.column(column),
                    weights: Some(weights),
                    out,
                });
            }
        }
    }

    /// Adds some multiples of its columns to a vector, which is padded as a formed one's columns are.
    pub fn add_multiples(&mut self, multiples: &[(usize, f64)], out: &mut [f64]) {
        match self {
            PanelGram::Formed(gram) => gram.add_multiples(multiples, out),
            PanelGram::OfRows { a, weights, scratch } => {
                let (fitted, sums) = scratch.split_at_mut(a.height);
                fitted.fill(0.0);
                a.add_multiples(multiples, fitted);
                Arch::new().dispatch(Dots {
                    panel: a,
                    columns: &a.all,
                    v: fitted,
                    weights: Some(weights),
                    out: sums,
                });
                add_scaled(out, 1.0, &sums[..a.columns()]);
            }
        }
    }
}

pub(crate) fn multiply_entries(values: &mut [f64], factors: &[f64]) {
    vectorized(
        #[inline(always)]
        move || {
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
        move || {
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

/// The largest entry of a padded vector, or 0.
pub(crate) fn short_max(values: &[f64]) -> f64 {
    Arch::new().dispatch(Largest(values))
}

/// Writes the weighted slopes of Huber's loss, whose δ may be infinite. Returns the loss; the same with t cut to 2δ; and Σ y²/w.
pub(crate) fn huber_sums(t: &[f64], weights: &[f64], delta: f64, slopes: &mut [f64]) -> [f64; 3] {
    Arch::new().dispatch(HuberSums { t, weights, delta, slopes })
}
