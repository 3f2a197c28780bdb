//! Sparse matrices with a known structure, most of them operators F for the generalized lasso.

use super::{Compressed, Matrix, sparse};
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
        require_memory("a grid of this size", 256.0 * height as f64 * width as f64)?;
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

    /// D⁽ᵒʳᵈᵉʳ⁺¹⁾ at increasing positions t, by D⁽ᵏ⁺¹⁾ = D⁽¹⁾·diag(k/(tᵢ₊ₖ − tᵢ))·D⁽ᵏ⁾. The order is at most 3.
    pub(crate) fn differences(n: usize, order: usize, t: impl Fn(usize) -> f64) -> Self {
        let mut stencils = vec![[-1.0, 1.0, 0.0, 0.0, 0.0]; n.saturating_sub(1)];
        for k in 1..=order {
            let weight = |i: usize| k as f64 / (t(i + k) - t(i));
            for i in 1..stencils.len() {
                let (left, right) = (stencils[i - 1], stencils[i]);
                let shifted = |p: usize| p.checked_sub(1).map_or(0.0, |p| right[p]);
                stencils[i - 1] = std::array::from_fn(|p| weight(i) * shifted(p) - weight(i - 1) * left[p]);
            }
            stencils.pop();
        }
        let mut matrix = Compressed::<f64>::new(n);
        matrix.reserve(stencils.len(), stencils.len() * (order + 2));
        for (i, stencil) in stencils.iter().enumerate() {
            (0..order + 2).for_each(|p| matrix.push(i + p, stencil[p]));
            matrix.end_line();
        }
        matrix.into_matrix()
    }
}
