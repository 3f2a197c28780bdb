//! A ridge or a graph beside far fewer rows than columns: Woodbury's identity needs only a factor over the rows.
//!
//! That identity loses the digits that the ridge lacks, and needs a ridge on every column, so it serves as a preconditioner.

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatRef};

use super::dense::{add_to_diagonal, cholesky, scale_both_sides, substitute};
use super::sparse::SparseCholesky;
use super::system::{LinearSolver, Part, System};
use crate::cost::{self, Shape};
use crate::host::{parallelism, ranges, require_memory};
use crate::matrix::Pick;
use crate::matrix::vector::{add_scaled, dot, largest, magnitude, reciprocal, zip};
use crate::watch::{Stoppable, Watch, piece_len};

/// The ridge is raised to this share of every column's square. All of it rises alike, which leaves one eigenvalue for the
/// directions that the rows do not see.
const LEAST_RIDGE: f64 = 1e-11;
/// Each column without a ridge costs conjugate gradients a step, so there may be only so many.
const MOST_FREE: usize = 4;
/// What they should need in all. Each costs two products.
pub(super) const STEPS: usize = 12;
/// The multiples of I that are tried. Only rounding can make the matrix indefinite, and more than 1 then mends that.
const DIAGONALS: [f64; 3] = [1.0, 1e4, 1e8];
/// Beside a graph, whose own matrix is singular, the long rows lend it this share of their diagonal: half of the digits.
const LENT: f64 = 1e-8;

/// Of I plus a Gram matrix.
fn factor_beside_identity(gram: &Mat<f64>, watch: &Watch) -> Stoppable<Mat<f64>> {
    let mut lower = Mat::new();
    for diagonal in DIAGONALS {
        lower.clone_from(gram);
        add_to_diagonal(&mut lower, diagonal);
        if cholesky(&mut lower, watch)? {
            break;
        }
    }
    Ok(lower)
}

/// For KᵀWK + D, the factor of I + √W·KD⁻¹Kᵀ·√W.
pub(super) struct RowFactor {
    lower: Mat<f64>,
    /// √W
    roots: Vec<f64>,
    /// D⁻¹
    inverse_ridge: Vec<f64>,
}

impl RowFactor {
    /// With its cost, if the system has this shape.
    pub fn of(system: &System) -> Option<(Self, f64)> {
        let [Part { k, .. }] = &system.parts[..] else { return None };
        let is_wide = k.columns() > 2 * k.rows();
        let free = system.ridge.iter().filter(|&&ridge| ridge <= 0.0).count();
        if system.quadratic.is_some() || !is_wide || free > MOST_FREE {
            return None;
        }
        let bytes = 32.0 * (k.rows() as f64).powi(2) + 12.0 * k.entries() as f64;
        if require_memory("", bytes).is_err() {
            return None;
        }
        let factor_cost = cost::cholesky(k.rows()) + k.shape().transposed().gram();
        let cost = factor_cost + 2.0 * STEPS as f64 * system.product_cost();
        Some((RowFactor { lower: Mat::new(), roots: Vec::new(), inverse_ridge: Vec::new() }, cost))
    }
}

impl LinearSolver for RowFactor {
    fn factor(&mut self, system: &System, watch: &Watch) -> Stoppable<()> {
        let Part { k, weights } = &system.parts[0];
        let squares = k.column_squares(weights);
        let ratios = zip(&system.ridge, &squares, |ridge, square| magnitude(ridge / square).unwrap_or(0.0));
        let raised = (LEAST_RIDGE * largest(ratios.iter().map(|&ratio| reciprocal(ratio)))).max(1.0);
        // A free column takes a ridge like the others'.
        let usual = (raised * largest(ratios)).min(1.0);
        self.inverse_ridge = zip(&system.ridge, &squares, |ridge, square| {
            let ridge = if ridge > 0.0 { raised * ridge } else { usual * square };
            magnitude(ridge.recip()).unwrap_or(1.0)
        });
        self.roots = weights.iter().map(|weight| weight.max(0.0).sqrt()).collect();
        let mut gram = k.transposed().gram(&self.inverse_ridge, watch)?;
        scale_both_sides(&mut gram, &self.roots);
        self.lower = factor_beside_identity(&gram, watch)?;
        Ok(())
    }

    fn solve(&self, system: &System, x: &mut [f64], _: f64, watch: &Watch) -> Stoppable<f64> {
        // x ← D⁻¹·(x − Kᵀ√W·(LLᵀ)⁻¹·√W·KD⁻¹x)
        let k = &system.parts[0].k;
        let times = |a: &[f64], b: &[f64]| zip(a, b, |a, b| a * b);
        let mut t = times(&self.roots, &k.apply(&times(&self.inverse_ridge, x)));
        substitute(&self.lower, &mut t);
        let taken = k.apply_transposed(&times(&self.roots, &t));
        for ((x, taken), inverse_ridge) in x.iter_mut().zip(&taken).zip(&self.inverse_ridge) {
            *x = inverse_ridge * (*x - taken);
        }
        watch.spend(system.product_cost() + t.len().pow(2) as f64 * cost::DENSE_ENTRY)?;
        Ok(0.0)
    }
}

/// The same beside a graph, a grid or a trend: for KᵀWK + B, the factor of I + √W·KB⁻¹Kᵀ·√W, and a sparse one of B.
pub(super) struct BorderedFactor {
    short: SparseCholesky,
    /// Kᵀ
    long_rows: Mat<f64>,
    /// B⁻¹Kᵀ·√W
    border: Mat<f64>,
    lower: Mat<f64>,
}

/// All but the first part, with this ridge.
fn without_long_rows<'a>(system: &System<'a>, ridge: Vec<f64>) -> System<'a> {
    System { parts: system.parts[1..].to_vec(), quadratic: None, ridge }
}

impl BorderedFactor {
    /// With its cost, if the first part has few rows, the others have short ones, and it costs less than `to_beat`.
    pub fn of(system: &System, to_beat: f64, watch: &Watch) -> Stoppable<Option<(Self, f64)>> {
        let [Part { k, .. }, _, ..] = &system.parts[..] else { return Ok(None) };
        let m = k.rows();
        let n = k.columns();
        let dense = Shape { rows: n, columns: m, entries: m * n, sparse: false };
        let cost = cost::cholesky(m) + 2.0 * dense.gram() + 2.0 * STEPS as f64 * system.product_cost();
        let has_room = require_memory("", 16.0 * (m * (n + m)) as f64).is_ok();
        if system.quadratic.is_some() || n <= 2 * m || cost >= to_beat || !has_room {
            return Ok(None);
        }
        let rest = without_long_rows(system, system.ridge.clone());
        let short = SparseCholesky::of_short_rows(&rest, watch)?;
        if !short.covers(&rest) {
            return Ok(None);
        }
        let cost = cost + short.cost + m as f64 * short.solve_cost();
        let factor = BorderedFactor { short, long_rows: Mat::new(), border: Mat::new(), lower: Mat::new() };
        Ok(Some((factor, cost)))
    }
}

impl LinearSolver for BorderedFactor {
    fn factor(&mut self, system: &System, watch: &Watch) -> Stoppable<()> {
        let Part { k, weights } = &system.parts[0];
        let m = k.rows();
        let n = k.columns();
        if self.long_rows.ncols() == 0 {
            let mut entries = vec![0.0f64; m * n];
            k.fill((&Pick::all(m), &Pick::all(n)), (|_| 1.0, |_| 1.0), (n, 1), &mut entries);
            self.long_rows = MatRef::from_column_major_slice(&entries, n, m).to_owned();
        }
        let squares = k.column_squares(weights);
        let rest =
            without_long_rows(system, zip(&system.ridge, &squares, |ridge, square| ridge + LENT * square));
        self.short.factor(&rest, watch)?;

        let roots = Vec::from_iter(weights.iter().map(|weight| weight.max(0.0).sqrt()));
        self.border.clone_from(&self.long_rows);
        for (i, &root) in roots.iter().enumerate() {
            let column = self.border.col_as_slice_mut(i);
            column.iter_mut().for_each(|entry| *entry *= root);
            self.short.solve(&rest, column, 0.0, watch)?;
        }
        let mut gram = Mat::zeros(m, m);
        let column_cost = 2.0 * (m * n) as f64 * cost::FLOP;
        for panel in ranges(m, piece_len(column_cost, 16)) {
            watch.spend(panel.len() as f64 * column_cost)?;
            let threads = parallelism(2 * m * n * panel.len());
            let border = self.border.get(.., panel.clone());
            matmul(gram.get_mut(.., panel), Accum::Replace, self.long_rows.transpose(), border, 1.0, threads);
        }
        self.lower = factor_beside_identity(&Mat::from_fn(m, m, |i, j| roots[i] * gram[(i, j)]), watch)?;
        Ok(())
    }

    fn solve(&self, system: &System, x: &mut [f64], _: f64, watch: &Watch) -> Stoppable<f64> {
        // x ← B⁻¹x − Z·(LLᵀ)⁻¹·Zᵀx, for the border Z
        let mut t = Vec::from_iter((0..self.border.ncols()).map(|i| dot(self.border.col_as_slice(i), x)));
        substitute(&self.lower, &mut t);
        self.short.solve(system, x, 0.0, watch)?;
        for (i, t) in t.iter().enumerate() {
            add_scaled(x, -t, self.border.col_as_slice(i));
        }
        watch.spend((t.len() * (2 * x.len() + t.len())) as f64 * cost::DENSE_ENTRY)?;
        Ok(0.0)
    }
}
