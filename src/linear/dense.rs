//! Dense factors: Cholesky where that is accurate, and QR of the rows where it is not.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::linalg::triangular_inverse::invert_lower_triangular;
use faer::linalg::triangular_solve::solve_lower_triangular_in_place;
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::traits::RealField;
use faer::traits::math_utils::from_f64;
use faer::{Accum, Mat, MatRef};

use super::system::{Accuracy, LinearSolver, Part, System};
use crate::cost;
use crate::host::{parallelism, ranges, require_memory};
use crate::matrix::vector::{add_scaled, dot, norm, scaled};
use crate::matrix::{Operator, Real, fold_triangle, mirror, square};
use crate::watch::{Stoppable, Watch, piece_len};

/// A squared pivot below this, on a unit diagonal, means that Cholesky has lost too many digits.
const WEAK_PIVOT: f64 = 1e-11;
/// Beyond this m·n², QR is only used by a careful solve; a quick one makes do with a little added to the diagonal.
const CHEAP_QR: usize = 1 << 28;
/// Keeps the triangle from QR invertible, at the level of its rounding.
const QR_FLOOR: f64 = 1e-15;
/// What is first added to a unit diagonal whose factor fails: about the rounding of its entries.
const FIRST_JITTER: f64 = 1e-14;
/// Each further failure multiplies that by so much, so that few factors are wasted.
const JITTER_GROWTH: f64 = 1e3;

const LOWER: BlockStructure = BlockStructure::TriangularLower;
const UPPER: BlockStructure = BlockStructure::TriangularUpper;
const FULL: BlockStructure = BlockStructure::Rectangular;

/// What a dense factor of order n over these matrices costs: infinity, if it does not fit in memory.
pub(crate) fn factor_cost<'m, 'a: 'm>(matrices: impl Iterator<Item = &'m Operator<'a>>, n: usize) -> f64 {
    if require_memory("", 32.0 * (n as f64).powi(2)).is_err() {
        return f64::INFINITY;
    }
    cost::cholesky(n) + matrices.map(|k| k.shape().gram()).sum::<f64>()
}

/// Panels of the columns of a triangle of order n, each with its cost. Each takes about a piece of the watch's time.
fn panels<T>(n: usize) -> impl Iterator<Item = (std::ops::Range<usize>, f64)> {
    /// Narrower panels would slow the matrix products down.
    const NARROWEST: usize = 128;
    let column_cost = (n * n * size_of::<T>()) as f64 / 8.0 * cost::FLOP / 3.0;
    let is_one_piece = piece_len(column_cost, 1) >= n;
    let width = if is_one_piece { n } else { piece_len(3.0 * column_cost, NARROWEST) };
    ranges(n, width).map(move |panel| (panel.clone(), panel.len() as f64 * column_cost))
}

/// Overwrites the lower triangle with its Cholesky factor, if the matrix is positive definite.
pub(crate) fn cholesky<T: RealField>(matrix: &mut Mat<T>, watch: &Watch) -> Stoppable<bool> {
    let n = matrix.nrows();
    let par = parallelism(n.pow(3) / 8);
    for (panel, cost) in panels::<T>(n) {
        watch.spend(cost)?;
        let trailing = matrix.get_mut(panel.start.., panel.start..);
        let (mut corner, _, mut below, rest) = trailing.split_at_mut(panel.len(), panel.len());
        let mut scratch =
            MemBuffer::new(cholesky_in_place_scratch::<T>(panel.len(), par, Default::default()));
        let stack = MemStack::new(&mut scratch);
        if cholesky_in_place(corner.rb_mut(), Default::default(), par, stack, Default::default()).is_err() {
            return Ok(false);
        }
        solve_lower_triangular_in_place(corner.rb(), below.rb_mut().transpose_mut(), par);
        matmul(rest, LOWER, Accum::Add, below.rb(), FULL, below.rb().transpose(), FULL, from_f64(-1.0), par);
    }
    Ok(true)
}

/// The inverse of a lower triangle.
pub(crate) fn invert_lower<T: RealField>(lower: MatRef<T>, watch: &Watch) -> Stoppable<Mat<T>> {
    let n = lower.nrows();
    let par = parallelism(n.pow(3) / 4);
    let mut inverse = Mat::zeros(n, n);
    for (panel, cost) in panels::<T>(n) {
        watch.spend(cost)?;
        let (corner, _, side, rest) =
            lower.get(panel.start.., panel.start..).split_at(panel.len(), panel.len());
        let (mut top, mut below) =
            inverse.get_mut(panel.start.., panel.clone()).split_at_row_mut(panel.len());
        invert_lower_triangular(top.rb_mut(), corner, par);
        matmul(below.rb_mut(), FULL, Accum::Replace, side, FULL, top.rb(), LOWER, from_f64(-1.0), par);
        solve_lower_triangular_in_place(rest, below, par);
    }
    Ok(inverse)
}

/// (LLᵀ)⁻¹ = L⁻ᵀL⁻¹, written over L.
pub(crate) fn invert<T: RealField + Real>(mut factor: Mat<T>, watch: &Watch) -> Stoppable<Mat<T>> {
    let one = T::narrow(1.0);
    let n = factor.nrows();
    let par = parallelism(n.pow(3) / 4);
    let inverse = invert_lower(factor.as_ref(), watch)?;
    for (panel, cost) in panels::<T>(n) {
        watch.spend(cost)?;
        let (left, own) = inverse.get(panel.clone(), ..panel.end).split_at_col(panel.start);
        let (earlier, _, side, corner) =
            factor.get_mut(..panel.end, ..panel.end).split_at_mut(panel.start, panel.start);
        matmul(earlier, LOWER, Accum::Add, left.transpose(), FULL, left, FULL, one, par);
        matmul(side, FULL, Accum::Replace, own.transpose(), UPPER, left, FULL, one, par);
        matmul(corner, LOWER, Accum::Replace, own.transpose(), UPPER, own, LOWER, one, par);
    }
    mirror(&mut factor);
    Ok(factor)
}

/// matrix ← diag(scale)·matrix·diag(scale)
pub(crate) fn scale_both_sides(matrix: &mut Mat<f64>, scale: &[f64]) {
    for (j, column) in scale.iter().enumerate() {
        for (entry, row) in matrix.col_as_slice_mut(j).iter_mut().zip(scale) {
            *entry *= row * column;
        }
    }
}

/// matrix ← matrix + shift·I
pub(super) fn add_to_diagonal(matrix: &mut Mat<f64>, shift: f64) {
    for j in 0..matrix.nrows() {
        matrix[(j, j)] += shift;
    }
}

/// Scales a symmetric matrix to a unit diagonal, and returns the scale. An empty row gets a 1.
pub(crate) fn equilibrate(matrix: &mut Mat<f64>) -> Vec<f64> {
    let diagonal = (0..matrix.nrows()).map(|j| matrix[(j, j)]);
    let scale: Vec<f64> =
        diagonal.map(|entry| if entry > 0.0 { entry.sqrt().recip() } else { 1.0 }).collect();
    scale_both_sides(matrix, &scale);
    for j in 0..matrix.nrows() {
        matrix[(j, j)] = 1.0;
    }
    scale
}

/// Adds Σ Kᵀ·diag(w)·K to a matrix, or to zero.
pub(crate) fn assemble(
    parts: &[Part],
    mut sum: Option<Mat<f64>>,
    n: usize,
    watch: &Watch,
) -> Stoppable<Mat<f64>> {
    for Part { k, weights } in parts.iter().filter(|part| !part.k.is_sparse()) {
        let gram = k.gram(weights, watch)?;
        sum = Some(match sum {
            Some(sum) => sum + gram,
            None => gram,
        });
    }
    let mut sum = sum.unwrap_or_else(|| Mat::zeros(n, n));
    for Part { k, weights } in parts.iter().filter(|part| part.k.is_sparse()) {
        k.add_sparse_gram(weights, &mut sum, watch)?;
    }
    Ok(sum)
}

/// The upper triangle R with RᵀR = Σ Kᵀ·diag(w)·K.
pub(super) fn stacked_triangle(parts: &[Part], watch: &Watch) -> Stoppable<Mat<f64>> {
    let mut upper = parts[0].k.triangle(&parts[0].weights, watch)?;
    for Part { k, weights } in &parts[1..] {
        fold_triangle(&mut upper, k.triangle(weights, watch)?.as_ref(), watch)?;
    }
    Ok(upper)
}

fn smallest_pivot(factor: &Mat<f64>) -> f64 {
    (0..factor.nrows()).map(|j| factor[(j, j)].powi(2)).fold(f64::INFINITY, f64::min)
}

/// An estimate from above of the smallest eigenvalue of LLᵀ. Pivots alone can miss a singular matrix.
pub(crate) fn smallest_eigenvalue(factor: &Mat<f64>) -> f64 {
    let mut random = fastrand::Rng::with_seed(0);
    let mut v: Vec<f64> = (0..factor.nrows()).map(|_| random.f64() - 0.5).collect();
    let mut estimate = f64::INFINITY;
    for _ in 0..2 {
        v = scaled(norm(&v).recip(), &v);
        substitute(factor, &mut v);
        estimate = norm(&v).recip();
    }
    estimate.min(smallest_pivot(factor))
}

/// x ← (LLᵀ)⁻¹·x
pub(crate) fn substitute(lower: &Mat<f64>, x: &mut [f64]) {
    let n = x.len();
    for j in 0..n {
        let column = lower.col_as_slice(j);
        let (done, rest) = x.split_at_mut(j + 1);
        done[j] /= column[j];
        add_scaled(rest, -done[j], &column[j + 1..]);
    }
    for j in (0..n).rev() {
        let column = lower.col_as_slice(j);
        x[j] = (x[j] - dot(&column[j + 1..], &x[j + 1..])) / column[j];
    }
}

/// The system as S⁻¹·LLᵀ·S⁻¹, for a diagonal S.
pub(crate) struct DenseFactor {
    accuracy: Accuracy,
    lower: Mat<f64>,
    scale: Vec<f64>,
    /// The first part's last weights and Gram matrix. A constraint's weights only ever change by a common factor.
    first_gram: Option<(Vec<f64>, Mat<f64>)>,
}

/// The factor by which `new` is a multiple of `old`, if it is one.
pub(super) fn common_factor(old: &[f64], new: &[f64]) -> Option<f64> {
    /// The relative difference that rounding can explain.
    const ROUNDING: f64 = 1e-13;
    let factor = new.iter().sum::<f64>() / old.iter().sum::<f64>();
    let is_multiple = new.iter().zip(old).all(|(new, old)| (new - factor * old).abs() <= ROUNDING * new);
    is_multiple.then_some(factor)
}

/// factor·matrix, for a square matrix.
fn multiple(factor: f64, matrix: &Mat<f64>) -> Mat<f64> {
    square(matrix.nrows(), |j, column| add_scaled(column, factor, matrix.col_as_slice(j)))
}

impl DenseFactor {
    pub(super) fn new(accuracy: Accuracy) -> Self {
        DenseFactor { accuracy, lower: Mat::new(), scale: Vec::new(), first_gram: None }
    }

    /// The first part's Gram matrix: a multiple of the last one, if its weights are.
    fn gram_of_first(&mut self, first: &Part, watch: &Watch) -> Stoppable<Mat<f64>> {
        if let Some((old_weights, gram)) = &self.first_gram
            && let Some(factor) = common_factor(old_weights, &first.weights)
        {
            return Ok(multiple(factor, gram));
        }
        let gram = first.k.gram(&first.weights, watch)?;
        let (_, gram) = self.first_gram.insert((first.weights.clone(), gram));
        Ok(multiple(1.0, gram))
    }

    /// The whole matrix, scaled to a unit diagonal.
    fn equilibrated(&mut self, system: &System, watch: &Watch) -> Stoppable<Mat<f64>> {
        let (start, others) = match (&system.quadratic, &system.parts[..]) {
            (Some(quadratic), parts) => (Some(multiple(1.0, quadratic)), parts),
            (None, [first, others @ ..]) if !first.k.is_sparse() => {
                (Some(self.gram_of_first(first, watch)?), others)
            }
            (None, parts) => (None, parts),
        };
        let mut matrix = assemble(others, start, system.order(), watch)?;
        for (j, ridge) in system.ridge.iter().enumerate() {
            matrix[(j, j)] += ridge;
        }
        self.scale = equilibrate(&mut matrix);
        Ok(matrix)
    }

    /// QR needs the system as rows with real square roots of their weights.
    fn may_use_qr(&self, system: &System) -> bool {
        let n = system.order();
        let is_only_rows = system.quadratic.is_none() && !system.parts.is_empty();
        let has_roots = |part: &Part| part.weights.iter().all(|&weight| weight >= 0.0);
        let is_cheap = || system.parts.iter().map(|part| part.k.rows() * n * n).sum::<usize>() <= CHEAP_QR;
        is_only_rows
            && system.parts.iter().all(has_roots)
            && (self.accuracy == Accuracy::Careful || is_cheap())
    }

    fn factor_by_qr(&mut self, system: &System, watch: &Watch) -> Stoppable<()> {
        let n = system.order();
        let scale = &self.scale;
        let mut upper = stacked_triangle(&system.parts, watch)?;
        let diagonal = square(n, |j, column| column[j] = system.ridge[j].sqrt().max(QR_FLOOR / scale[j]));
        fold_triangle(&mut upper, diagonal.as_ref(), watch)?;
        self.lower = Mat::from_fn(n, n, |i, j| upper[(j, i)] * scale[i]);
        Ok(())
    }

    /// x ← M⁻¹·x
    fn apply_inverse(&self, x: &mut [f64]) {
        let rescale = |x: &mut [f64]| {
            for (x, scale) in x.iter_mut().zip(&self.scale) {
                *x *= scale;
            }
        };
        rescale(x);
        substitute(&self.lower, x);
        rescale(x);
    }
}

impl LinearSolver for DenseFactor {
    fn factor(&mut self, system: &System, watch: &Watch) -> Stoppable<()> {
        let may_use_qr = self.may_use_qr(system);
        let mut jitter = 0.0;
        loop {
            self.lower = self.equilibrated(system, watch)?;
            add_to_diagonal(&mut self.lower, jitter);
            let is_definite = cholesky(&mut self.lower, watch)?;
            let (pivot, weak) = if !is_definite {
                (0.0, WEAK_PIVOT)
            } else if self.accuracy == Accuracy::Careful {
                (smallest_eigenvalue(&self.lower), WEAK_PIVOT.sqrt())
            } else {
                (smallest_pivot(&self.lower), WEAK_PIVOT)
            };
            if may_use_qr && pivot < weak {
                return self.factor_by_qr(system, watch);
            }
            if pivot > f64::EPSILON || jitter > 1.0 {
                return Ok(());
            }
            jitter = (JITTER_GROWTH * jitter).max(FIRST_JITTER);
        }
    }

    fn solve(&self, _: &System, x: &mut [f64], _: f64, watch: &Watch) -> Stoppable<f64> {
        self.apply_inverse(x);
        watch.spend(x.len().pow(2) as f64 * cost::DENSE_ENTRY)?;
        Ok(0.0)
    }

    fn inverse(&self, watch: &Watch) -> Stoppable<Option<Mat<f64>>> {
        if require_memory("", 16.0 * (self.scale.len() as f64).powi(2)).is_err() {
            return Ok(None);
        }
        let mut inverse = invert(self.lower.clone(), watch)?;
        scale_both_sides(&mut inverse, &self.scale);
        Ok(Some(inverse))
    }
}
