//! Directions in which stacked matrices are zero up to rounding, and a basis in which they are well conditioned.
//!
//! Everything is in scaled coordinates, where `scale` gives each column about unit norm.

use faer::Mat;

use super::dense::{
    add_to_diagonal, assemble, cholesky, factor_cost, invert_lower, scale_both_sides, smallest_eigenvalue,
    stacked_triangle, substitute,
};
use super::sparse::SparseCholesky;
use super::system::{LinearSolver, Part, System};
use crate::cost;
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
/// A squared pivot below this is mostly that shift, so its column depends on those before it.
const DEPENDENT_PIVOT: f64 = 1e5 * SHIFT;
/// A few are enough where the smallest eigenvalues lie far below the others.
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
        let n = self.scale.len();
        let dense_cost = factor_cost(self.parts.iter().map(|part| &part.k), n);
        if dense_cost <= cost::NEGLIGIBLE {
            return Ok(None);
        }
        let system = System::of(self.parts.to_vec());
        let mut factor = match SparseCholesky::of_all(&system, dense_cost, watch)? {
            Some(factor) if factor.cost < dense_cost => factor,
            _ => return Ok(None),
        };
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
        let n = self.scale.len();
        let mut gram = self.gram(watch)?;
        let mut factor = gram.clone();
        add_to_diagonal(&mut factor, SHIFT);
        if !cholesky(&mut factor, watch)? {
            return Ok(None);
        }
        let mut directions = Vec::new();
        for j in (0..n).filter(|&j| factor[(j, j)].powi(2) < DEPENDENT_PIVOT) {
            directions.push(self.null_direction(j, &factor, watch)?);
            // With each dependent column held in place, what is left must be definite.
            gram[(j, j)] += 1.0;
        }
        let basis = orthonormal(n, directions, watch)?;
        let levels = self.levels();
        for k in 0..basis.ncols() {
            let direction = basis.col_as_slice(k);
            let level = norm(&zip(direction, &levels, |entry, level| entry * level));
            let (_, size) = self.gram_product(direction, watch)?;
            let is_null = size <= level;
            if !is_null {
                return Ok(None);
            }
        }
        let is_rest_definite = self.is_clearly_definite(gram, watch)?;
        Ok(is_rest_definite.then_some(basis))
    }

    /// Inverse iteration from a dependent column, with the `factor` of the shifted Gram matrix.
    fn null_direction(&self, column: usize, factor: &Mat<f64>, watch: &Watch) -> Stoppable<Vec<f64>> {
        let mut direction = vec![0.0; self.scale.len()];
        direction[column] = 1.0;
        for _ in 0..INVERSE_ITERATIONS {
            let (mut excess, _) = self.gram_product(&direction, watch)?;
            substitute(factor, &mut excess);
            add_scaled(&mut direction, -1.0, &excess);
            direction = scaled(norm(&direction).recip(), &direction);
        }
        Ok(direction)
    }

    /// KᵀWK·x from the rows themselves, and the norm of √W·Kx.
    fn gram_product(&self, x: &[f64], watch: &Watch) -> Stoppable<(Vec<f64>, f64)> {
        let mut product = vec![0.0; x.len()];
        let mut square = 0.0;
        let x = zip(x, self.scale, |x, scale| x * scale);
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
        let n = self.scale.len();
        let level = self.levels();
        let unscaled = stacked_triangle(self.parts, watch)?;
        let triangle = Mat::from_fn(n, n, |i, j| unscaled[(i, j)] * self.scale[j]);
        // In units of the levels, a pivot below 1 is a dependent column.
        let (rank, r, order) = reveal_rank(&Mat::from_fn(n, n, |i, j| triangle[(i, j)] / level[j]), watch)?;
        let mut directions = Vec::with_capacity(n - rank);
        for dependent in rank..n {
            // Back substitution writes it as a combination of the independent columns.
            let mut direction = vec![0.0; n];
            let mut rest = r[dependent][..rank].to_vec();
            direction[order[dependent]] = level[order[dependent]].recip();
            for j in (0..rank).rev() {
                let share = rest[j] / r[j][j];
                add_scaled(&mut rest[..j], -share, &r[j]);
                direction[order[j]] = -share / level[order[j]];
            }
            watch.spend(rank.pow(2) as f64 * cost::SLOW_FLOP)?;
            directions.push(direction);
        }
        Ok((triangle, orthonormal(n, directions, watch)?))
    }

    /// A T for which the scaled matrix times T has singular values 1, or 0 in its null space.
    pub fn whitening(&self, watch: &Watch) -> Stoppable<Mat<f64>> {
        let (mut triangle, null) = self.triangle_and_null_space(watch)?;
        fold_triangle(&mut triangle, null.transpose(), watch)?;
        Ok(invert_lower(triangle.transpose(), watch)?.transpose().to_owned())
    }
}
