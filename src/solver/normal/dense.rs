//! Dense factors: Cholesky where that is accurate, and QR of the rows where it is not.

use faer::Mat;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::triangular_inverse::invert_lower_triangular;
use faer::traits::RealField;

use super::Part;
use crate::host::parallelism;
use crate::matrix::square;
use crate::matrix::vector::{add_scaled, dot, norm, scaled};

/// A squared pivot below this, on a unit diagonal, means that Cholesky has lost too many digits.
const WEAK_PIVOT: f64 = 1e-11;
/// Beyond this m·n², QR is only used by a careful solve; a quick one makes do with a little added to the diagonal.
const CHEAP_QR: usize = 1 << 28;
/// Keeps the triangle from QR invertible, at the level of its rounding.
const QR_FLOOR: f64 = 1e-15;

/// Overwrites the lower triangle with its Cholesky factor, if the matrix is positive definite.
pub(crate) fn cholesky<T: RealField>(matrix: &mut Mat<T>) -> bool {
    let (n, par) = (matrix.nrows(), parallelism(matrix.nrows().pow(3) / 8));
    let mut scratch = MemBuffer::new(cholesky_in_place_scratch::<T>(n, par, Default::default()));
    cholesky_in_place(
        matrix.as_mut(),
        Default::default(),
        par,
        MemStack::new(&mut scratch),
        Default::default(),
    )
    .is_ok()
}

/// matrix ← diag(scale)·matrix·diag(scale)
pub(crate) fn scale_both_sides(matrix: &mut Mat<f64>, scale: &[f64]) {
    for (j, column) in scale.iter().enumerate() {
        matrix.col_as_slice_mut(j).iter_mut().zip(scale).for_each(|(entry, row)| *entry *= row * column);
    }
}

/// Scales a symmetric matrix to a unit diagonal, and returns the scale. An empty row gets a 1.
pub(crate) fn equilibrate(matrix: &mut Mat<f64>) -> Vec<f64> {
    let diagonal = (0..matrix.nrows()).map(|j| matrix[(j, j)]);
    let scale: Vec<f64> =
        diagonal.map(|entry| if entry > 0.0 { entry.sqrt().recip() } else { 1.0 }).collect();
    scale_both_sides(matrix, &scale);
    (0..matrix.nrows()).for_each(|j| matrix[(j, j)] = 1.0);
    scale
}

/// Adds Σ Kᵀ·diag(w)·K to a matrix, or to zero.
pub(crate) fn assemble(parts: &[Part], start: Option<Mat<f64>>, n: usize) -> Mat<f64> {
    let dense = parts.iter().filter(|part| !part.0.is_sparse()).map(|(k, weights)| k.gram(weights));
    let mut sum =
        start.into_iter().chain(dense).reduce(|sum, gram| sum + gram).unwrap_or_else(|| Mat::zeros(n, n));
    parts
        .iter()
        .filter(|part| part.0.is_sparse())
        .for_each(|(k, weights)| k.add_sparse_gram(weights, &mut sum));
    sum
}

pub(crate) fn smallest_pivot(factor: &Mat<f64>) -> f64 {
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
fn substitute(lower: &Mat<f64>, x: &mut [f64]) {
    let n = x.len();
    for j in 0..n {
        let (column, (done, rest)) = (lower.col_as_slice(j), x.split_at_mut(j + 1));
        done[j] /= column[j];
        add_scaled(rest, -done[j], &column[j + 1..]);
    }
    for j in (0..n).rev() {
        let column = lower.col_as_slice(j);
        x[j] = (x[j] - dot(&column[j + 1..], &x[j + 1..])) / column[j];
    }
}

/// The last Gram matrix of a dense part. The weights of a constraint only ever change by a common factor.
#[derive(Default)]
pub(crate) struct Memo(Option<(Vec<f64>, Mat<f64>)>);

impl Memo {
    /// The part's Gram matrix, as a factor times a matrix.
    fn gram(&mut self, (k, weights): &Part) -> (f64, &Mat<f64>) {
        let factor = |old: &[f64]| {
            let factor = weights.iter().sum::<f64>() / old.iter().sum::<f64>();
            weights
                .iter()
                .zip(old)
                .all(|(new, old)| (new - factor * old).abs() <= 1e-13 * new)
                .then_some(factor)
        };
        let known = self.0.as_ref().and_then(|(old, _)| factor(old));
        self.0.take_if(|_| known.is_none());
        (known.unwrap_or(1.0), &self.0.get_or_insert_with(|| (weights.clone(), k.gram(weights))).1)
    }
}

/// The system as S⁻¹·LLᵀ·S⁻¹, for a diagonal S.
pub(crate) struct Triangle {
    lower: Mat<f64>,
    scale: Vec<f64>,
}

impl Default for Triangle {
    fn default() -> Self {
        Triangle { lower: Mat::new(), scale: Vec::new() }
    }
}

impl Triangle {
    pub fn new(
        parts: &[Part],
        quadratic: Option<&Mat<f64>>,
        ridge: &[f64],
        careful: bool,
        memo: &mut Memo,
    ) -> Self {
        let n = ridge.len();
        let has_rows = quadratic.is_none()
            && parts.iter().all(|part| part.1.iter().all(|&weight| weight >= 0.0))
            && (careful || parts.iter().map(|part| part.0.rows() * n * n).sum::<usize>() <= CHEAP_QR);
        let (start, others) = match (quadratic, parts) {
            (None, [first, others @ ..]) if !first.0.is_sparse() => (Some(memo.gram(first)), others),
            _ => (quadratic.map(|quadratic| (1.0, quadratic)), parts),
        };
        let mut jitter = 0.0;
        loop {
            let copy = |(factor, gram): (f64, &Mat<f64>)| {
                square(n, |j, column| add_scaled(column, factor, gram.col_as_slice(j)))
            };
            let mut lower = assemble(others, start.map(copy), n);
            ridge.iter().enumerate().for_each(|(j, ridge)| lower[(j, j)] += ridge);
            let scale = equilibrate(&mut lower);
            (0..n).for_each(|j| lower[(j, j)] += jitter);
            let definite = cholesky(&mut lower);
            let pivot = match (definite, careful) {
                (false, _) => 0.0,
                (true, false) => smallest_pivot(&lower),
                (true, true) => smallest_eigenvalue(&lower),
            };
            if has_rows && pivot < if careful { WEAK_PIVOT.sqrt() } else { WEAK_PIVOT } {
                return Self::by_qr(parts, ridge, scale);
            }
            if pivot > f64::EPSILON || jitter > 1.0 {
                return Triangle { lower, scale };
            }
            jitter = (1e3 * jitter).max(1e-14);
        }
    }

    fn by_qr(parts: &[Part], ridge: &[f64], scale: Vec<f64>) -> Self {
        let n = ridge.len();
        let mut upper = Mat::zeros(n, n);
        (0..n).for_each(|j| upper[(j, j)] = ridge[j].sqrt().max(QR_FLOOR / scale[j]));
        parts.iter().for_each(|(k, weights)| k.fold_into_triangle(weights, &mut upper));
        Triangle { lower: Mat::from_fn(n, n, |i, j| upper[(j, i)] * scale[i]), scale }
    }

    pub fn inverse_diagonal(&self) -> Vec<f64> {
        let n = self.scale.len();
        let mut inverse = Mat::zeros(n, n);
        invert_lower_triangular(inverse.as_mut(), self.lower.as_ref(), parallelism(n.pow(3) / 3));
        (0..n).map(|j| (self.scale[j] * inverse.col(j).norm_l2()).powi(2)).collect()
    }

    pub fn solve(&self, x: &mut [f64]) {
        let rescale = |x: &mut [f64]| x.iter_mut().zip(&self.scale).for_each(|(x, scale)| *x *= scale);
        rescale(x);
        substitute(&self.lower, x);
        rescale(x);
    }
}
