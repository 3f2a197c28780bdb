//! Directions in which a matrix is zero up to rounding, and a basis in which it is well conditioned.

use faer::Mat;
use faer::linalg::triangular_inverse::invert_upper_triangular;

use super::normal::dense::{assemble, cholesky, scale_both_sides, smallest_eigenvalue};
use super::normal::{Part, is_banded, suits_dense};
use crate::host::parallelism;
use crate::matrix::Pick;
use crate::matrix::householder::{fold, orthonormal, reveal_rank};
use crate::matrix::vector::{add_scaled, scaled, zip};
use crate::problem::{Block, Form, NULL_LEVEL, Null};

/// Eigenvalues of the Gram matrix above this, on unit columns, show full rank without the cost of QR.
const CLEAR_EIGENVALUE: f64 = 1e-9;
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
        let (rank, r, order) = reveal_rank(&Mat::from_fn(n, n, |i, j| triangle[(i, j)] / level[j]));
        let combination = |dependent: usize| {
            let (mut direction, mut rest) = (vec![0.0; n], r[dependent][..rank].to_vec());
            direction[order[dependent]] = level[order[dependent]].recip();
            for j in (0..rank).rev() {
                let share = rest[j] / r[j][j];
                add_scaled(&mut rest[..j], -share, &r[j]);
                direction[order[j]] = -share / level[order[j]];
            }
            direction
        };
        Analysis { triangle, null: orthonormal(n, (rank..n).map(combination).collect()) }
    }

    /// A T for which the scaled matrix times T has singular values 1, or 0 in its null space.
    pub fn whitening(&self) -> Mat<f64> {
        let (n, nullity) = self.null.shape();
        let (mut triangle, mut basis) = (self.triangle.clone(), Mat::zeros(n, n));
        fold(
            &mut triangle,
            &mut (0..n * nullity).map(|k| self.null[(k / nullity, k % nullity)]).collect::<Vec<f64>>(),
        );
        invert_upper_triangular(basis.as_mut(), triangle.as_ref(), parallelism(n.pow(3) / 3));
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
        && smallest_eigenvalue(&gram)
            > CLEAR_EIGENVALUE + (0..n).map(|k| n as f64 * noise(k).powi(2)).sum::<f64>()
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
