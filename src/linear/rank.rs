//! Directions in which stacked matrices are zero up to rounding, and a basis in which they are well conditioned.
//!
//! Everything is in scaled coordinates, where `scale` gives each column about unit norm.

use faer::Mat;

use super::dense::{
    assemble, cholesky, factor_cost, invert_lower, scale_both_sides, smallest_eigenvalue, stacked_triangle,
    substitute,
};
use super::sparse::SparseCholesky;
use super::system::{LinearSolver, Part, System};
use crate::matrix::fold_triangle;
use crate::matrix::householder::{orthonormal, reveal_rank};
use crate::matrix::vector::{add_scaled, dot, norm, scaled, zip};
use crate::watch::{Stoppable, Watch};

/// A direction is null when it is this small beside the columns that make it up, however exact their entries.
pub(crate) const NULL_LEVEL: f64 = 2e-14;
/// Eigenvalues of the Gram matrix above this show full rank, whatever its own rounding.
pub(crate) const CLEAR_EIGENVALUE: f64 = 1e-9;
/// Added to a singular Gram matrix. Each step of inverse iteration shrinks a direction by this over its eigenvalue.
const SHIFT: f64 = 1e-12;
const INVERSE_ITERATIONS: usize = 3;

/// Matrices with the same columns, one above the other.
pub(crate) struct Stack<'s, 'a> {
    pub parts: &'s [Part<'a>],
    pub scale: &'s [f64],
    /// For each scaled column, the size of a change that is only the rounding of its entries.
    pub noise: &'s [f64],
}

impl Stack<'_, '_> {
    /// The size below which a scaled column is zero. Rounding grows with the number of columns.
    fn levels(&self) -> Vec<f64> {
        let growth = (self.scale.len() as f64 / 16.0).sqrt().max(1.0);
        self.noise.iter().map(|noise| (NULL_LEVEL + noise) * growth).collect()
    }

    fn gram(&self, watch: &Watch) -> Stoppable<Mat<f64>> {
        let mut gram = assemble(self.parts, None, self.scale.len(), watch)?;
        scale_both_sides(&mut gram, self.scale);
        Ok(gram)
    }

    fn is_clearly_definite(&self, mut gram: Mat<f64>, watch: &Watch) -> Stoppable<bool> {
        Ok(cholesky(&mut gram, watch)? && smallest_eigenvalue(&gram) > self.clear_level())
    }

    fn clear_level(&self) -> f64 {
        CLEAR_EIGENVALUE + self.scale.len() as f64 * dot(self.noise, self.noise)
    }

    /// An estimate from above of the Gram matrix's smallest eigenvalue, if a sparse factor is the cheaper way to one.
    fn sparse_eigenvalue(&self, watch: &Watch) -> Stoppable<Option<f64>> {
        let (system, n) = (System::of(self.parts.to_vec()), self.scale.len());
        let dense_cost = factor_cost(self.parts.iter().map(|part| &part.k), n);
        let sparse = if dense_cost > crate::cost::NEGLIGIBLE {
            SparseCholesky::of_all(&system, dense_cost, watch)?
        } else {
            None
        };
        let Some(mut factor) = sparse.filter(|sparse| sparse.cost < dense_cost) else { return Ok(None) };
        factor.factor(&system, watch)?;
        if !factor.is_exact() {
            return Ok(Some(0.0));
        }
        let mut random = fastrand::Rng::with_seed(0);
        let mut v: Vec<f64> = (0..n).map(|_| random.f64() - 0.5).collect();
        for _ in 0..INVERSE_ITERATIONS {
            let length = norm(&v);
            v = zip(&v, self.scale, |v, scale| v / length / scale);
            factor.solve(&system, &mut v, 0.0, watch)?;
            v = zip(&v, self.scale, |v, scale| v / scale);
        }
        Ok(Some(norm(&v).recip()))
    }

    /// Whether the Gram matrix alone shows that the columns are independent.
    pub fn has_clear_rank(&self, watch: &Watch) -> Stoppable<bool> {
        match self.sparse_eigenvalue(watch)? {
            Some(eigenvalue) => Ok(eigenvalue > self.clear_level()),
            None => self.is_clearly_definite(self.gram(watch)?, watch),
        }
    }

    /// An orthonormal basis of the null space, if every direction is clearly null or clearly not, as with repeated
    /// columns or all the levels of a factor. This costs a few passes for each null direction.
    pub fn clear_null_space(&self, watch: &Watch) -> Stoppable<Option<Mat<f64>>> {
        let (n, mut gram) = (self.scale.len(), self.gram(watch)?);
        let mut factor = gram.clone();
        (0..n).for_each(|j| factor[(j, j)] += SHIFT);
        if !cholesky(&mut factor, watch)? {
            return Ok(None);
        }
        let dependent: Vec<usize> = (0..n).filter(|&j| factor[(j, j)].powi(2) < 1e5 * SHIFT).collect();
        let (levels, mut directions) = (self.levels(), Vec::new());
        for &j in &dependent {
            let mut direction = vec![0.0; n];
            direction[j] = 1.0;
            for _ in 0..INVERSE_ITERATIONS {
                let mut excess = self.gram_product(&direction, watch)?.0;
                substitute(&factor, &mut excess);
                add_scaled(&mut direction, -1.0, &excess);
                direction = scaled(norm(&direction).recip(), &direction);
            }
            directions.push(direction);
            gram[(j, j)] += 1.0;
        }
        let basis = orthonormal(n, directions, watch)?;
        for direction in (0..basis.ncols()).map(|k| basis.col_as_slice(k)) {
            let level = norm(&zip(direction, &levels, |entry, level| entry * level));
            if !self.gram_product(direction, watch)?.1.le(&level) {
                return Ok(None);
            }
        }
        Ok(self.is_clearly_definite(gram, watch)?.then_some(basis))
    }

    /// KᵀWK·x from the rows themselves, and the norm of √W·Kx.
    fn gram_product(&self, x: &[f64], watch: &Watch) -> Stoppable<(Vec<f64>, f64)> {
        let (x, mut product, mut square) =
            (zip(x, self.scale, |x, scale| x * scale), vec![0.0; x.len()], 0.0);
        for Part { k, weights } in self.parts {
            watch.spend(2.0 * k.shape().pass())?;
            let s = k.apply(&x);
            let weighted = zip(&s, weights, |s, weight| s * weight);
            square += dot(&s, &weighted);
            add_scaled(&mut product, 1.0, &k.apply_transposed(&weighted));
        }
        Ok((zip(&product, self.scale, |product, scale| product * scale), square.sqrt()))
    }

    /// The R of QR, and an orthonormal basis of the null space that its pivoted form reveals.
    pub fn triangle_and_null_space(&self, watch: &Watch) -> Stoppable<(Mat<f64>, Mat<f64>)> {
        let (n, level, unscaled) = (self.scale.len(), self.levels(), stacked_triangle(self.parts, watch)?);
        let triangle = Mat::from_fn(n, n, |i, j| unscaled[(i, j)] * self.scale[j]);
        // In units of the levels, a pivot below 1 is a dependent column.
        let (rank, r, order) = reveal_rank(&Mat::from_fn(n, n, |i, j| triangle[(i, j)] / level[j]), watch)?;
        let combination = |dependent: usize| {
            let (mut direction, mut rest) = (vec![0.0; n], r[dependent][..rank].to_vec());
            direction[order[dependent]] = level[order[dependent]].recip();
            for j in (0..rank).rev() {
                let share = rest[j] / r[j][j];
                add_scaled(&mut rest[..j], -share, &r[j]);
                direction[order[j]] = -share / level[order[j]];
            }
            watch.spend(rank.pow(2) as f64 * crate::cost::SLOW_FLOP).map(|()| direction)
        };
        let directions = (rank..n).map(combination).collect::<Stoppable<_>>()?;
        Ok((triangle, orthonormal(n, directions, watch)?))
    }

    /// A T for which the scaled matrix times T has singular values 1, or 0 in its null space.
    pub fn whitening(&self, watch: &Watch) -> Stoppable<Mat<f64>> {
        let (mut triangle, null) = self.triangle_and_null_space(watch)?;
        fold_triangle(&mut triangle, null.transpose(), watch)?;
        Ok(invert_lower(triangle.transpose(), watch)?.transpose().to_owned())
    }
}
