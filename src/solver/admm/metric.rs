//! The matrix M = Σ ρ·KᵀK + Q + diagonal of the x-update, and its inverse.

use std::sync::Arc;

use faer::{ColRef, Mat};

use super::variant::Update;
use crate::backend::Metric;
use crate::error::Result;
use crate::linear::dense::{cholesky, invert};
use crate::matrix::vector::{add_scaled, reciprocal};
use crate::matrix::{Scaled, square};
use crate::watch::{Halt, Stoppable, Watch};

/// This share of ‖M‖ is added to its diagonal. M then bounds the true matrix although it was formed in
/// f32, and its inverse is well enough conditioned to be formed and applied in f32.
const DAMPING: f64 = 2e-6;
/// M is ill-conditioned when its smallest eigenvalue is within this factor of the damping.
const NEAR_DAMPING: f64 = 10.0;
/// A ridge below this share of the damping is lost in it.
const LOST_IN_DAMPING: f64 = 0.1;
/// The damping grows by this factor for as long as Cholesky's method fails.
const DAMPING_GROWTH: f64 = 10.0;
/// No scale in the metric exceeds this, so that its products stay within f32's range.
const LARGEST_SCALE: f64 = 1e12;
/// Steps of the power method: enough where only an eigenvalue's order of magnitude matters.
const POWER_STEPS: usize = 4;

/// KᵀK for one block; only its diagonal where that is all there is, or all that is needed.
pub(super) enum Share {
    Dense(Mat<f64>),
    Diagonal(Vec<f64>),
}

/// C·AᵀWA·C, with the column scale C.
pub(crate) struct Gram {
    pub matrix: Mat<f64>,
    pub scale: Arc<Vec<f64>>,
}

/// The Gram matrix that stands in for a squared loss.
pub(super) enum SquaredLossGram {
    Dense(Gram),
    /// With its diagonal. Only conjugate gradients can use it.
    Sparse(Scaled<'static>, Vec<f64>),
}

impl SquaredLossGram {
    pub fn matrix(&self) -> Result<Scaled<'static>> {
        match self {
            SquaredLossGram::Dense(gram) => Scaled::symmetric(&gram.matrix),
            SquaredLossGram::Sparse(matrix, _) => Ok(matrix.clone()),
        }
    }
}

pub(super) struct MetricTerms {
    pub grams: Vec<Share>,
    pub quadratic: Option<SquaredLossGram>,
    pub diagonal: Vec<f64>,
}

/// M⁻¹ = metric/size
pub(super) struct Factored {
    pub metric: Metric,
    pub size: f64,
    pub ill_conditioned: bool,
}

impl MetricTerms {
    /// Whether M has a part that does not scale with ρ, and is not lost in the damping at this ρ.
    pub fn has_fixed_part(&self, rho: f64) -> bool {
        self.quadratic.is_some() || self.diagonal.iter().any(|&entry| entry > LOST_IN_DAMPING * DAMPING * rho)
    }

    pub fn factor(&self, rho: &[f64], update: Update, watch: &Watch) -> Result<Factored, Halt> {
        let n = self.diagonal.len();
        let mut diagonal = self.diagonal.clone();
        let mut dense: Vec<(f64, &Mat<f64>)> = Vec::new();
        match &self.quadratic {
            Some(SquaredLossGram::Dense(gram)) => dense.push((1.0, &gram.matrix)),
            Some(SquaredLossGram::Sparse(_, squares)) => add_scaled(&mut diagonal, 1.0, squares),
            None => {}
        }
        for (gram, &rho) in self.grams.iter().zip(rho) {
            match gram {
                Share::Dense(gram) => dense.push((rho, gram)),
                Share::Diagonal(squares) => add_scaled(&mut diagonal, rho, squares),
            }
        }
        for (rho, gram) in &dense {
            for (j, entry) in diagonal.iter_mut().enumerate() {
                *entry += rho * gram[(j, j)];
            }
        }
        let size = (diagonal.iter().sum::<f64>() / n as f64).max(f64::MIN_POSITIVE);
        if update == Update::ConjugateGradients {
            let jacobi =
                diagonal.iter().map(|&entry| (size * reciprocal(entry)).min(LARGEST_SCALE) as f32).collect();
            return Ok(Factored { metric: Metric::Jacobi(jacobi), size, ill_conditioned: false });
        }

        // Scaled to a unit diagonal. A coefficient that nothing involves gets a 1 there too.
        let scale: Vec<f64> =
            diagonal.iter().map(|&entry| if entry > 0.0 { (size / entry).sqrt() } else { 1.0 }).collect();
        let matrix = square(n, |j, column: &mut [f32]| {
            for (rho, gram) in &dense {
                let factor = rho / size * scale[j];
                let entries = gram.col_as_slice(j).iter().zip(&scale);
                for (sum, (entry, scale)) in column.iter_mut().zip(entries) {
                    *sum += (factor * entry * scale) as f32;
                }
            }
            column[j] = 1.0;
        });
        let (mut inverse, ill_conditioned) = damped_inverse(matrix, watch)?;
        for (j, &column) in scale.iter().enumerate() {
            for (entry, row) in inverse.col_as_slice_mut(j).iter_mut().zip(&scale) {
                *entry *= (row * column).min(LARGEST_SCALE) as f32;
            }
        }
        Ok(Factored { metric: Metric::Inverse(Scaled::symmetric(&inverse)?), size, ill_conditioned })
    }
}

/// The inverse of a matrix with a unit diagonal, after damping; and whether the damping mattered.
fn damped_inverse(single: Mat<f32>, watch: &Watch) -> Stoppable<(Mat<f32>, bool)> {
    let n = single.nrows();
    let mut damping = DAMPING * largest_eigenvalue(&single).max(1.0);
    let factor = loop {
        let mut factor = square(n, |j, column| column.copy_from_slice(single.col_as_slice(j)));
        for j in 0..n {
            factor[(j, j)] += damping as f32;
        }
        if cholesky(&mut factor, watch)? {
            break factor;
        }
        // Only a Gram matrix that a faulty device spoiled can need this much.
        if damping > 1.0 {
            break Mat::identity(n, n);
        }
        damping *= DAMPING_GROWTH;
    };
    drop(single);
    let result = invert(factor, watch)?;
    let ill_conditioned = largest_eigenvalue(&result) * NEAR_DAMPING * damping > 1.0;
    Ok((result, ill_conditioned))
}

/// A lower bound, by the power method.
fn largest_eigenvalue(matrix: &Mat<f32>) -> f64 {
    let mut random = fastrand::Rng::with_seed(0);
    let mut v: Vec<f32> = (0..matrix.nrows()).map(|_| random.f32() - 0.3).collect();
    let mut value: f32 = 1.0;
    for _ in 0..POWER_STEPS {
        let mut product = faer::Col::zeros(v.len());
        faer::linalg::matmul::matmul(
            product.as_mat_mut(),
            faer::Accum::Replace,
            matrix,
            ColRef::from_slice(&v).as_mat(),
            1.0,
            faer::Par::Seq,
        );
        value = product.norm_l2();
        v = product.iter().map(|entry| entry / value).collect();
    }
    value.into()
}
