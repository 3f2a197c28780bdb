//! Sparse matrices with a known structure, most of them operators F for the generalized lasso.

use super::{Compressed, Double, Matrix, sparse};
use crate::error::{Error, Result};
use crate::host::require_memory;

impl Matrix<'static> {
    /// The n x n identity: the A of a denoising problem.
    pub fn identity(n: usize) -> Result<Self> {
        sparse::require_size(n, n)?;
        Ok(Self::selection(n, 0..n))
    }

    /// One row for each edge (i, j) of a graph, with (Fx) = xⱼ − xᵢ.
    pub fn graph(nodes: usize, edges: &[(usize, usize)]) -> Result<Self> {
        if let Some((i, j)) = edges.iter().find(|(i, j)| *i.max(j) >= nodes) {
            return Err(Error::Sparse(format!("edge ({i}, {j}) names a node outside 0..{nodes}")));
        }
        let ends = edges.iter().enumerate().flat_map(|(row, &(i, j))| [(row, i, -1.0), (row, j, 1.0)]);
        Self::from_triplets(edges.len(), nodes, &ends.collect::<Vec<_>>())
    }

    /// Differences between neighbours in an image stored row by row: ‖Fx‖₁ is its total variation.
    pub fn grid(height: usize, width: usize) -> Result<Self> {
        /// For a pixel's two edges, in all the forms that they pass through.
        const PIXEL_BYTES: f64 = 256.0;
        require_memory("a grid of this size", PIXEL_BYTES * height as f64 * width as f64)?;
        let pixels = height * width;
        let across = (0..pixels).filter(|pixel| (pixel + 1) % width != 0).map(|pixel| (pixel, pixel + 1));
        let down = (width..pixels).map(|pixel| (pixel - width, pixel));
        Self::graph(pixels, &across.chain(down).collect::<Vec<_>>())
    }

    /// Row i picks the i-th of `picks`.
    pub(crate) fn selection(columns: usize, picks: impl Iterator<Item = usize>) -> Self {
        let indices: Vec<u32> = picks.map(|pick| pick as u32).collect();
        let rows = indices.len();
        Compressed { columns, offsets: (0..=rows).collect(), indices, values: vec![1.0; rows] }.into_matrix()
    }

    /// Differences of neighbours along a chain of n nodes.
    pub(crate) fn chain(n: usize) -> Self {
        Self::banded(n, 2, n.saturating_sub(1), |_, p| [-1.0, 1.0][p])
    }

    /// Row i has the entries `entry(i, 0..width)`, from column i.
    fn banded(n: usize, width: usize, rows: usize, entry: impl Fn(usize, usize) -> f64) -> Self {
        let mut matrix = Compressed::<f64>::new(n);
        matrix.reserve(rows, rows * width);
        for i in 0..rows {
            for p in 0..width {
                matrix.push(i + p, entry(i, p));
            }
            matrix.end_line();
        }
        matrix.into_matrix()
    }

    /// D⁽ᵒʳᵈᵉʳ⁺¹⁾ at increasing positions t, by D⁽ᵏ⁺¹⁾ = D⁽¹⁾·diag(k/(tᵢ₊ₖ − tᵢ))·D⁽ᵏ⁾. The order is at most 3.
    ///
    /// Rounding the entries would change the problem, since D would no longer take polynomials to 0. So what the
    /// rounding leaves, if anything, is returned as a second matrix.
    pub(crate) fn differences(t: &[f64], order: usize) -> (Self, Option<Self>) {
        let has_unit_steps = t.windows(2).all(|pair| Double::sum(pair[1], -pair[0]) == Double::ONE);
        let first_difference = [-Double::ONE, Double::ONE, Double::ZERO, Double::ZERO, Double::ZERO];
        // With unit steps all rows have one stencil, and only the first is worked out.
        let steps = t.len().saturating_sub(1);
        let mut stencils = vec![first_difference; if has_unit_steps { steps.min(order + 1) } else { steps }];
        for k in 1..=order {
            let weight = |i: usize| Double::from(k as f64) / Double::sum(t[i + k], -t[i]);
            for i in 1..stencils.len() {
                let left = stencils[i - 1];
                let right = stencils[i];
                let left_weight = weight(i - 1);
                let right_weight = weight(i);
                let shifted = |p: usize| if p == 0 { Double::ZERO } else { right[p - 1] };
                stencils[i - 1] = std::array::from_fn(|p| right_weight * shifted(p) - left_weight * left[p]);
            }
            stencils.pop();
        }
        let matrix_of = |part: fn(Double) -> f64| {
            let entry = |i: usize, p: usize| part(stencils[if has_unit_steps { 0 } else { i }][p]);
            Self::banded(t.len(), order + 2, t.len().saturating_sub(order + 1), entry)
        };
        let heads = matrix_of(|entry| entry.head);
        let is_exact = stencils.iter().flatten().all(|entry| entry.tail == 0.0);
        let tails = if is_exact { None } else { Some(matrix_of(|entry| entry.tail)) };
        (heads, tails)
    }
}
