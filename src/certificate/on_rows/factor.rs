//! The factor R of a Gram matrix G = RᵀR, with its dependent columns and a bound on its rounding.

use faer::{ColRef, Mat, MatRef};

use crate::certificate::allowance::{INTERCEPT_NOISE, ROUNDING, column_noise, sum_error};
use crate::cost::SLOW_FLOP;
use crate::linear::dense::{cholesky, invert_lower};
use crate::matrix::householder::reveal_rank;
use crate::matrix::vector::{dot, magnitude, norm};
use crate::rows::Frame;
use crate::watch::{Stoppable, Watch};

/// On a unit diagonal, a squared pivot below this is a dependent column of a Gram matrix.
pub(super) const LEAST_PIVOT: f64 = 1e-10;

/// R, without the rows of dependent columns. If there is an intercept, only the first row involves it.
pub(crate) struct GramFactor {
    upper: Mat<f64>,
    /// The columns on which R is triangular.
    pub(super) kept: Vec<usize>,
    /// The inverse of Rᵀ on those.
    inverse: Mat<f64>,
    /// Of its columns.
    inverse_norms: Vec<f64>,
    /// Of the columns, in G's weights.
    pub(super) norms: Vec<f64>,
    has_intercept: bool,
    /// The share of ‖RΔ‖² that may be rounding.
    pub(super) rounding: f64,
    /// Whether the columns that were left out are dependent to within the rounding of their entries.
    pub(super) has_exact_rank: bool,
}

/// The same for columns of norm 1.
struct UnitFactor {
    /// Each ends at its last entry that need not be 0.
    columns: Vec<Vec<f64>>,
    kept: Vec<usize>,
}

impl UnitFactor {
    /// Takes the columns in this order, and leaves out each that depends on the earlier ones.
    fn by_cholesky(gram: impl Fn(usize, usize) -> f64, order: Vec<usize>, watch: &Watch) -> Stoppable<Self> {
        let p = order.len();
        let mut columns = vec![Vec::new(); p];
        let mut lower = Mat::from_fn(p, p, |i, j| gram(order[i], order[j]));
        if cholesky(&mut lower, watch)? && (0..p).all(|k| lower[(k, k)].powi(2) > LEAST_PIVOT) {
            for (k, &j) in order.iter().enumerate() {
                columns[j] = (0..=k).map(|i| lower[(k, i)]).collect();
            }
            return Ok(UnitFactor { columns, kept: order });
        }

        let mut kept = Vec::new();
        let mut is_kept = vec![false; p];
        for j in order {
            watch.spend((p * kept.len()) as f64 * SLOW_FLOP)?;
            let own = columns[j].clone();
            let pivot = gram(j, j) - dot(&own, &own);
            if pivot > LEAST_PIVOT {
                for k in (0..p).filter(|&k| !is_kept[k]) {
                    let entry = (gram(k, j) - dot(&columns[k], &own)) / pivot.sqrt();
                    columns[k].push(entry);
                }
                kept.push(j);
                is_kept[j] = true;
            }
        }
        Ok(UnitFactor { columns, kept })
    }

    /// Makes constant each column that the intercept leaves less than `noise` of.
    fn flatten_constants(&mut self, noise: f64) {
        for column in &mut self.columns {
            if column.len() > 1 && norm(&column[1..]) < noise {
                column.truncate(1);
            }
        }
    }
}

impl GramFactor {
    /// From a Gram matrix whose entries went through at most `depth` additions, and whose columns were first rounded by
    /// any `column_errors`. `None` if it is of no use.
    pub(super) fn of_gram(
        gram: &Mat<f64>,
        frame: &Frame,
        depth: usize,
        column_errors: &[f64],
        watch: &Watch,
    ) -> Stoppable<Option<Self>> {
        let p = gram.ncols();
        let norms: Vec<f64> = (0..p).map(|j| gram[(j, j)].sqrt()).collect();
        if norms.iter().any(|norm| norm.is_nan()) {
            return Ok(None);
        }
        let unit_gram =
            |i: usize, j: usize| magnitude(norms[i] * norms[j]).map_or(0.0, |both| gram[(i, j)] / both);
        // The intercept's column is the last, and goes first.
        let mut order: Vec<usize> = (0..p).collect();
        order.rotate_right(usize::from(frame.intercept));
        let mut unit = UnitFactor::by_cholesky(unit_gram, order, watch)?;
        if frame.intercept {
            unit.flatten_constants(LEAST_PIVOT.sqrt());
        }
        let Some(factor) = Self::new(unit, norms, frame.intercept, watch)? else { return Ok(None) };
        let of_sums = p as f64 * sum_error(depth + p) * factor.condition().powi(2);
        // The columns' rounding changes ‖RΔ‖ by at most this share of itself.
        let of_columns = factor.largest_solution(|j| column_errors.get(j).copied().unwrap_or(0.0));
        let rounding = of_sums + of_columns * (2.0 + of_sums + of_columns);
        Ok(Some(GramFactor { rounding, ..factor }))
    }

    /// From the R of QR, for rows of this total weight. `None` if it is of no use.
    pub(super) fn of_triangle(
        triangle: &Mat<f64>,
        frame: &Frame,
        total_weight: f64,
        watch: &Watch,
    ) -> Stoppable<Option<Self>> {
        let p = triangle.ncols();
        let norms: Vec<f64> = (0..p).map(|j| triangle.col(j).norm_l2()).collect();
        // The intercept's noise is the least, so the pivoting takes it first.
        let noise = |j: usize| {
            if j == frame.features() {
                return INTERCEPT_NOISE;
            }
            let shift = frame.shift.get(j).map_or(0.0, |shift| shift.abs());
            column_noise(p, shift * total_weight.sqrt() / norms[j].max(f64::MIN_POSITIVE))
        };
        let over_noise =
            |i: usize, j: usize| magnitude(norms[j]).map_or(0.0, |norm| triangle[(i, j)] / norm / noise(j));
        let (rank, pivoted, order) = reveal_rank(&Mat::from_fn(p, p, over_noise), watch)?;

        let mut unit = UnitFactor { columns: vec![Vec::new(); p], kept: order[..rank].to_vec() };
        for (k, (column, &j)) in pivoted.iter().zip(&order).enumerate() {
            unit.columns[j] =
                column[..rank.min(k + 1)].iter().map(|entry| entry * noise(j).min(1.0)).collect();
        }
        if frame.intercept {
            unit.flatten_constants(column_noise(p, 0.0));
        }
        let Some(factor) = Self::new(unit, norms, frame.intercept, watch)? else { return Ok(None) };
        let rounding = 4.0 * p as f64 * ROUNDING * factor.condition();
        Ok(Some(GramFactor { rounding, has_exact_rank: true, ..factor }))
    }

    /// Leaves the rounding for its caller to bound.
    fn new(unit: UnitFactor, norms: Vec<f64>, has_intercept: bool, watch: &Watch) -> Stoppable<Option<Self>> {
        let UnitFactor { columns, kept } = unit;
        let p = norms.len();
        let rank = kept.len();
        if has_intercept && kept.first() != Some(&(p - 1)) {
            return Ok(None);
        }
        let entry = |i: usize, j: usize| columns[j].get(i).copied().unwrap_or(0.0);
        let unit_inverse = invert_lower(Mat::from_fn(rank, rank, |i, j| entry(j, kept[i])).as_ref(), watch)?;
        if !unit_inverse.norm_l2().is_finite() {
            return Ok(None);
        }
        let mut inverse = unit_inverse;
        let mut inverse_norms = Vec::with_capacity(rank);
        for (k, &j) in kept.iter().enumerate() {
            for entry in inverse.col_as_slice_mut(k) {
                *entry /= norms[j];
            }
            inverse_norms.push(inverse.col(k).norm_l2());
        }
        let mut upper = Mat::zeros(rank, p);
        for (j, column) in columns.iter().enumerate() {
            for (entry, unit) in upper.col_as_slice_mut(j).iter_mut().zip(column) {
                *entry = unit * norms[j];
            }
        }
        let rounding = f64::INFINITY;
        Ok(Some(GramFactor {
            upper,
            kept,
            inverse,
            inverse_norms,
            norms,
            has_intercept,
            rounding,
            has_exact_rank: false,
        }))
    }

    #[cfg(feature = "gpu")]
    pub fn rounding(&self) -> f64 {
        self.rounding
    }

    pub fn rank(&self) -> usize {
        self.kept.len()
    }

    /// RΔ
    pub fn apply(&self, step: &[f64]) -> Vec<f64> {
        (&self.upper * ColRef::from_slice(step)).iter().copied().collect()
    }

    /// The step with the same RΔ that leaves the dependent columns alone, and so has no part that changes nothing.
    pub fn on_kept_columns(&self, step: &[f64]) -> Vec<f64> {
        self.solve(&self.apply(step))
    }

    /// The Δ with RΔ = u that is 0 in the dependent columns.
    fn solve(&self, u: &[f64]) -> Vec<f64> {
        let of_kept = self.inverse.transpose() * ColRef::from_slice(u);
        let mut step = vec![0.0; self.norms.len()];
        for (&j, &change) in self.kept.iter().zip(of_kept.iter()) {
            step[j] = change;
        }
        step
    }

    /// Rᵀu
    pub(super) fn apply_transposed(&self, u: &[f64]) -> Vec<f64> {
        (self.upper.transpose() * ColRef::from_slice(u)).iter().copied().collect()
    }

    /// The u with Rᵀu = g, in the columns that were kept.
    pub(super) fn solve_transposed(&self, gradient: &[f64]) -> Vec<f64> {
        let kept: Vec<f64> = self.kept.iter().map(|&j| gradient[j]).collect();
        (&self.inverse * ColRef::from_slice(&kept)).iter().copied().collect()
    }

    /// A bound on the norm of that u, if each entry of g is at most so large.
    pub(super) fn largest_solution(&self, size: impl Fn(usize) -> f64) -> f64 {
        self.kept.iter().enumerate().map(|(k, &j)| self.inverse_norms[k] * size(j)).sum()
    }

    /// R without the intercept's row and column.
    pub(super) fn of_coefficients(&self) -> MatRef<'_, f64> {
        let first = usize::from(self.has_intercept);
        self.upper.get(first.., ..self.norms.len() - first)
    }

    #[cfg(feature = "gpu")]
    pub(super) fn first_row(&self) -> Vec<f64> {
        self.upper.row(0).iter().copied().collect()
    }

    /// The step that minimises a quadratic with this gradient, and leaves the dependent columns alone.
    pub fn newton_step(&self, gradient: &[f64]) -> Vec<f64> {
        self.solve(&self.solve_transposed(gradient)).iter().map(|step| -step).collect()
    }

    /// The intercept's only entry.
    pub(super) fn of_intercept(&self) -> f64 {
        self.upper[(0, self.norms.len() - 1)]
    }

    /// A bound on ‖(R·diag(scale))⁻¹‖.
    pub(super) fn inverse_norm(&self, scale: impl Fn(usize) -> f64) -> f64 {
        let column = |(k, &j): (usize, &usize)| self.inverse_norms[k] / scale(j);
        norm(&self.kept.iter().enumerate().map(column).collect::<Vec<_>>())
    }

    /// The same on unit columns.
    pub fn condition(&self) -> f64 {
        self.inverse_norm(|j| self.norms[j].recip())
    }
}
