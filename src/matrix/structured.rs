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

    /// Differences of neighbours along a chain of n nodes.
    pub(crate) fn chain(n: usize) -> Self {
        Self::banded(n, 2, n.saturating_sub(1), |_, p| [-1.0, 1.0][p])
    }

    /// Row i has the entries `entry(i, 0..width)`, from column i.
    fn banded(n: usize, width: usize, rows: usize, entry: impl Fn(usize, usize) -> f64) -> Self {
        let mut matrix = Compressed::<f64>::new(n);
        matrix.reserve(rows, rows * width);
        for i in 0..rows {
            (0..width).for_each(|p| matrix.push(i + p, entry(i, p)));
            matrix.end_line();
        }
        matrix.into_matrix()
    }

    /// D⁽ᵒʳᵈᵉʳ⁺¹⁾ at increasing positions t, by D⁽ᵏ⁺¹⁾ = D⁽¹⁾·diag(k/(tᵢ₊ₖ − tᵢ))·D⁽ᵏ⁾. The order is at most 3.
    ///
    /// Rounding the entries would change the problem, since D would no longer take polynomials to 0. So what the
    /// rounding leaves, if anything, is returned as a second matrix.
    pub(crate) fn differences(t: &[f64], order: usize) -> (Self, Option<Self>) {
        let even = t.windows(2).all(|pair| Double::sum(pair[1], -pair[0]) == Double::ONE);
        let mut stencil = [Double::ZERO; 5];
        (stencil[0], stencil[1]) = (-Double::ONE, Double::ONE);
        let mut stencils =
            vec![stencil; t.len().saturating_sub(1).min(if even { order + 1 } else { usize::MAX })];
        for k in 1..=order {
            let weight = |i: usize| Double::from(k as f64) / Double::sum(t[i + k], -t[i]);
            for i in 1..stencils.len() {
                let (left, right, weights) = (stencils[i - 1], stencils[i], [weight(i - 1), weight(i)]);
                let shifted = |p: usize| p.checked_sub(1).map_or(Double::ZERO, |p| right[p]);
                stencils[i - 1] = std::array::from_fn(|p| weights[1] * shifted(p) - weights[0] * left[p]);
            }
            stencils.pop();
        }
        let part = |part: fn(Double) -> f64| {
            let entry = |i: usize, p: usize| part(stencils[if even { 0 } else { i }][p]);
            Self::banded(t.len(), order + 2, t.len().saturating_sub(order + 1), entry)
        };
        let inexact = stencils.iter().flatten().any(|entry| entry.tail != 0.0);
        (part(|entry| entry.head), inexact.then(|| part(|entry| entry.tail)))
    }
}
