//! Directions in which a matrix is zero up to rounding, and a basis in which it is well conditioned.

use faer::linalg::triangular_inverse::invert_upper_triangular;
use faer::linalg::triangular_solve::solve_upper_triangular_in_place;
use faer::{Mat, Par};

use super::normal::dense::{assemble, cholesky, scale_both_sides, smallest_pivot};
use super::normal::{Part, is_banded, suits_dense};
use crate::host::parallelism;
use crate::matrix::Pick;
use crate::matrix::vector::{scaled, zip};
use crate::problem::{Block, Form, NULL_LEVEL, Null};

/// Squared Cholesky pivots above this, on unit columns, show full rank without the cost of QR.
const CLEAR_PIVOT: f64 = 1e-9;
/// A penalised fit does not need its rank, so that is only reported while m·n² is below this.
const CHEAP_RANK: usize = 50_000_000;

/// Wider than this, a null space is left implicit: the dual splitting never leaves the rows' span.
const WIDEST: usize = 500;

/// What QR reveals about stacked parts whose columns have been scaled to about unit norm.
pub(super) struct Analysis {
    triangle: Mat<f64>,
    /// Orthonormal columns.
    pub null: Mat<f64>,
}

impl Analysis {
    /// `noise` is the size, relative to each scaled column, of changes that are only rounding.
    pub fn new(parts: &[Part], scale: &[f64], noise: impl Fn(usize) -> f64) -> Self {
        let n = scale.len();
        let mut triangle = Mat::zeros(n, n);
        parts.iter().for_each(|(k, weights)| k.fold_into_triangle(weights, &mut triangle));
        let triangle = Mat::from_fn(n, n, |i, j| triangle[(i, j)] * scale[j]);

        // In units of noise, a pivot below 1 is a dependent column. Rounding grows with the number of columns.
        let level: Vec<f64> =
            (0..n).map(|j| noise(j).max(NULL_LEVEL) * (n as f64 / 16.0).sqrt().max(1.0)).collect();
        let pivoted = Mat::from_fn(n, n, |i, j| triangle[(i, j)] / level[j]).col_piv_qr();
        let (r, order) = (pivoted.thin_R(), pivoted.P().arrays().0);
        let rank = (0..n).take_while(|&j| r[(j, j)].abs() > 1.0).count();
        let mut combinations = r.submatrix(0, rank, rank, n - rank).to_owned();
        solve_upper_triangular_in_place(r.submatrix(0, 0, rank, rank), combinations.as_mut(), Par::Seq);
        let mut null = Mat::zeros(n, n - rank);
        for k in 0..n - rank {
            (0..rank).for_each(|i| null[(order[i], k)] = -combinations[(i, k)] / level[order[i]]);
            null[(order[rank + k], k)] = level[order[rank + k]].recip();
        }
        Analysis { triangle, null: if rank < n { null.qr().compute_thin_Q() } else { null } }
    }

    /// A T for which the scaled matrix times T has singular values 1, or 0 in its null space.
    pub fn whitening(&self) -> Mat<f64> {
        let (n, nullity) = self.null.shape();
        let stacked =
            Mat::from_fn(
                n + nullity,
                n,
                |i, j| if i < n { self.triangle[(i, j)] } else { self.null[(j, i - n)] },
            );
        let mut basis = Mat::zeros(n, n);
        invert_upper_triangular(basis.as_mut(), stacked.qr().thin_R(), parallelism(n.pow(3) / 3));
        basis
    }
}

/// The null space of some blocks within some columns, or `None` if there is none or it is too large to look for.
fn null_within(form: &Form, blocks: &[Block], columns: Vec<usize>) -> Option<Null> {
    let (n, pick) = (columns.len(), Pick::among(&columns, form.columns()));
    let plain = matches!(columns[..], [j] if form.norms[j] > 0.0);
    let too_wide = n > WIDEST && n > blocks.iter().map(Block::rows).sum();
    if n == 0
        || plain
        || too_wide
        || !suits_dense(&blocks[0].k, n, false)
        || is_banded(blocks.iter().map(|block| &block.k))
    {
        return None;
    }
    let parts: Vec<Part> =
        blocks.iter().map(|b| (b.k.select(&Pick::all(b.rows()), &pick), b.weights())).collect();
    let scale = pick.gather(&form.column_scale);
    let noise = |k: usize| form.noise[columns[k]] * scale[k];
    let mut gram = assemble(&parts, None, n);
    scale_both_sides(&mut gram, &scale);
    if cholesky(&mut gram)
        && smallest_pivot(&gram) > CLEAR_PIVOT + (0..n).map(|k| n as f64 * noise(k).powi(2)).sum::<f64>()
    {
        return None;
    }
    let basis = Analysis::new(&parts, &scale, noise).null;
    (basis.ncols() > 0).then_some(Null { columns, basis })
}

/// The directions along which nothing in the objective changes.
pub(super) fn null_space(form: &Form) -> Option<Null> {
    let free = form.unpenalised().into_iter().enumerate().filter(|&(j, free)| free && form.ridge[j] == 0.0);
    null_within(form, form.coupling(), free.map(|(j, _)| j).collect())
}

/// The rank to warn of, if the columns are dependent.
pub(super) fn deficient_rank(form: &Form) -> Option<usize> {
    let (m, n) = (form.rows(), form.columns());
    let penalised = form.blocks.len() > 1 || form.ridge.iter().any(|&ridge| ridge > 0.0);
    if penalised && form.loss.is_some() && m >= n && m.saturating_mul(n * n) <= CHEAP_RANK {
        return null_within(form, &form.blocks[..1], (0..n).collect()).map(|null| n - null.basis.ncols());
    }
    if !penalised && n > m && form.null.is_none() {
        // The rank of wide data is that of its rows. Where there are too many to tell, m bounds it.
        let (rows, weights) =
            (form.data().k.transposed(), zip(&form.column_scale, &form.column_scale, |c, d| c * d));
        let unit = (m as f64 / n as f64).sqrt();
        return Some(
            m - if m <= 4 * WIDEST {
                Analysis::new(&[(rows, weights)], &scaled(unit, &form.data().scale), |_| 0.0).null.ncols()
            } else {
                0
            },
        );
    }
    form.null.as_ref().map(|null| n - null.basis.ncols())
}
