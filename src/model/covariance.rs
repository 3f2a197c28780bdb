//! What standard errors are made from: the factor of a weighted Gram matrix, in the least precision that will do.

use std::sync::LazyLock;

use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::linalg::triangular_solve::{solve_lower_triangular_in_place, solve_upper_triangular_in_place};
use faer::{Accum, Mat, Par};
use nalgebra::DMatrix;

use crate::cost;
use crate::fit::Fit;
use crate::host::{parallelism, ranges};
use crate::linear::dense::{cholesky, equilibrate, factor_cost, scale_both_sides, smallest_eigenvalue};
use crate::linear::rank::{CLEAR_EIGENVALUE, NULL_LEVEL};
use crate::matrix::vector::{magnitude, positions, tabulate, total, zip};
use crate::matrix::{Pick, fold_triangle};
use crate::settings::Settings;
use crate::solver::{Form, Run, Session};
use crate::watch::{Halt, Stoppable, Stopped, Watch, piece_len};

/// A factor may always cost this many nominal seconds.
const BUDGET: f64 = 10.0;
/// On large data it may cost as much as this many Gram matrices.
const BUDGET_GRAMS: f64 = 30.0;
/// Sums in f32 are good to about 1e-6, so above this eigenvalue they leave a standard error four digits.
pub(super) const SINGLE_EIGENVALUE: f64 = 1e-2;
/// A column of the scaled matrix whose squared norm is below this may have underflowed in f32.
const SINGLE_SQUARE: f64 = 1e-16;
/// The backend is not sent rows whose weight is multiplied by less. Those hold 6e-7 of a Gaussian kernel.
const NEGLIGIBLE_FACTOR: f64 = 4e-6;

/// The most coefficients that get a whole covariance matrix.
pub(super) const MOST_JOINT: usize = 512;

/// The standard errors of a fit.
pub(super) struct Errors {
    pub coefficients: Vec<f64>,
    pub intercept: Option<f64>,
    /// See [`Fit::covariance_root`].
    pub root: Option<Mat<f64>>,
}

impl Errors {
    pub fn add_to(self, fit: &mut Fit) {
        let is_whole = !self.coefficients.iter().chain(&self.intercept).any(|error| error.is_nan());
        let root = self.root.filter(|_| is_whole);
        fit.covariance_root =
            root.map(|root| DMatrix::from_fn(root.nrows(), root.ncols(), |i, j| root[(i, j)]));
        fit.std_errors = Some(self.coefficients);
        fit.intercept_std_error = self.intercept;
    }

    /// The coefficients', and then any intercept's.
    pub fn each(&mut self) -> impl Iterator<Item = &mut f64> {
        self.coefficients.iter_mut().chain(&mut self.intercept)
    }
}

/// The triangle R with RᵀR = BᵀB, if B has few enough columns.
pub(super) fn triangular_root(b: &Mat<f64>, watch: &Watch) -> Stoppable<Option<Mat<f64>>> {
    if b.ncols() > MOST_JOINT {
        return Ok(None);
    }
    // Columns of unit norm keep the squares within range.
    let norms = Vec::from_iter(b.col_iter().map(|column| magnitude(column.norm_l2()).unwrap_or(1.0)));
    let scaled = Mat::from_fn(b.nrows(), b.ncols(), |i, j| b[(i, j)] / norms[j]);
    let mut triangle = Mat::zeros(b.ncols(), b.ncols());
    fold_triangle(&mut triangle, scaled.as_ref(), watch)?;
    Ok(Some(Mat::from_fn(b.ncols(), b.ncols(), |i, j| triangle[(i, j)] * norms[j])))
}

/// How many observations the rows stand for.
pub(super) fn observations(form: &Form, settings: &Settings) -> f64 {
    if settings.relative_weights {
        form.data.scale.iter().filter(|&&scale| scale > 0.0).count() as f64
    } else {
        form.objective.matrices.survey.total_weight
    }
}

/// Why there are none, for a note.
pub(super) type Reason = &'static str;

const DEPENDENT: Reason = "the columns are dependent, or too nearly so";

impl From<Stopped> for Reason {
    fn from(_: Stopped) -> Self {
        "the solve was stopped first"
    }
}

/// KᵀWK = S⁻¹·LLᵀ·S⁻¹ for the data's K, where S is diagonal and LLᵀ has a unit diagonal.
pub(super) struct InformationFactor {
    lower: Mat<f64>,
    scale: Vec<f64>,
}

/// C·KᵀWK·C in f32, for the form's column scale C.
async fn backend_gram(
    form: &Form<'_>,
    weights: &[f64],
    session: &mut Session<'_>,
    run: &mut Run<'_>,
) -> Result<Mat<f64>, Halt> {
    let m = form.rows();
    let used =
        positions(weights, &form.data.scale, |weight, scale| weight > NEGLIGIBLE_FACTOR * scale * scale);
    let rows = if (1..m / 2).contains(&used.len()) { Pick::List(&used) } else { Pick::all(m) };
    session.rescaled_gram(form, tabulate(m, |i| weights[i].sqrt()), &rows, run).await
}

/// What a factor may cost, if that is enough for Cholesky's.
fn budget(form: &Form) -> Result<f64, Reason> {
    let k = &form.data.k;
    let budget = BUDGET.max(BUDGET_GRAMS * k.shape().gram());
    if factor_cost([k].into_iter(), form.columns()) > budget {
        Err("there are too many columns")
    } else {
        Ok(budget)
    }
}

impl InformationFactor {
    /// For the form's own row weights; or for `weights` that are those, each times a factor.
    ///
    /// It is the first of these to show independent columns: Cholesky of a large matrix from the backend, in f32;
    /// Cholesky of one from the host, in f64; and QR of the rows.
    pub async fn new(
        form: &Form<'_>,
        weights: Option<&[f64]>,
        session: &mut Session<'_>,
        run: &mut Run<'_>,
    ) -> Result<Self, Reason> {
        let k = &form.data.k;
        let watch = &run.watch.clone();
        budget(form)?;
        let own = LazyLock::new(|| form.data.weights());
        if !k.is_sparse() && k.shape().gram() > cost::NEGLIGIBLE {
            let known = if weights.is_none() { session.data_gram() } else { None };
            let gram = match known {
                Some(known) => Ok(known.matrix),
                None => backend_gram(form, weights.unwrap_or_else(|| &own), session, run).await,
            };
            let factor = match gram {
                Ok(gram) => Self::by_cholesky(gram, &form.column_scale, SINGLE_SQUARE, watch)?,
                Err(Halt::Stopped) => return Err(Stopped.into()),
                Err(Halt::Failed(error)) => {
                    log::warn!("the Gram matrix for the standard errors is formed on the host: {error}");
                    None
                }
            };
            if let Some(factor) = factor.filter(|factor| factor.is_above(form, SINGLE_EIGENVALUE)) {
                return Ok(factor);
            }
        }
        Self::on_host(form, weights.unwrap_or_else(|| &own), watch)
    }

    /// By the last two of those.
    pub fn on_host(form: &Form, weights: &[f64], watch: &Watch) -> Result<Self, Reason> {
        let k = &form.data.k;
        let n = form.columns();
        let budget = budget(form)?;
        let mut gram = k.gram(weights, watch)?;
        scale_both_sides(&mut gram, &form.column_scale);
        let factor = Self::by_cholesky(gram, &form.column_scale, 0.0, watch)?;
        if let Some(factor) = factor.filter(|factor| factor.is_above(form, CLEAR_EIGENVALUE)) {
            return Ok(factor);
        }
        if 2.0 * (k.rows() * n * n) as f64 * cost::SLOW_FLOP > budget {
            return Err(DEPENDENT);
        }
        let factor = Self::of_triangle(&k.triangle(weights, watch)?);
        factor.filter(|factor| factor.is_above(form, NULL_LEVEL.powi(2))).ok_or(DEPENDENT)
    }

    /// Whether its least eigenvalue exceeds a level by more than the columns' rounding.
    fn is_above(&self, form: &Form, level: f64) -> bool {
        let noise = total(&form.noise, &form.column_scale, |noise, scale| (noise * scale).powi(2));
        smallest_eigenvalue(&self.lower) > level + noise
    }

    /// From KᵀWK, if its `least` eigenvalue on a unit diagonal is above this.
    #[cfg(feature = "gpu")]
    pub fn of_gram(gram: Mat<f64>, least: f64, watch: &Watch) -> Stoppable<Option<Self>> {
        let unscaled = vec![1.0; gram.ncols()];
        let factor = Self::by_cholesky(gram, &unscaled, 0.0, watch)?;
        Ok(factor.filter(|factor| smallest_eigenvalue(&factor.lower) > least))
    }

    /// From C·KᵀWK·C, if that is positive definite and its diagonal is above `least`.
    fn by_cholesky(mut gram: Mat<f64>, c: &[f64], least: f64, watch: &Watch) -> Stoppable<Option<Self>> {
        if !(0..c.len()).all(|j| gram[(j, j)] > least) {
            return Ok(None);
        }
        let scale = zip(&equilibrate(&mut gram), c, |scale, c| scale * c);
        Ok(cholesky(&mut gram, watch)?.then_some(InformationFactor { lower: gram, scale }))
    }

    /// From the R of QR, if that is invertible.
    fn of_triangle(upper: &Mat<f64>) -> Option<Self> {
        let n = upper.ncols();
        let scale: Vec<f64> = (0..n).map(|j| upper.col(j).norm_l2().recip()).collect();
        let lower = Mat::from_fn(n, n, |i, j| upper[(j, i)] * scale[i]);
        (0..n).all(|j| lower[(j, j)].abs() > NULL_LEVEL).then_some(InformationFactor { lower, scale })
    }

    fn parallelism(&self, v: &Mat<f64>) -> Par {
        parallelism(self.scale.len().pow(2) * v.ncols())
    }

    /// L⁻¹S·V, whose columns have the squared norms vᵀ(KᵀWK)⁻¹v.
    pub fn inverse_root(&self, v: Mat<f64>) -> Mat<f64> {
        let mut v = scale_rows(v, |i| self.scale[i]);
        let par = self.parallelism(&v);
        solve_lower_triangular_in_place(self.lower.as_ref(), v.as_mut(), par);
        v
    }

    /// (KᵀWK)⁻¹·V
    pub fn inverse(&self, v: Mat<f64>) -> Mat<f64> {
        let par = self.parallelism(&v);
        let mut v = self.inverse_root(v);
        solve_upper_triangular_in_place(self.lower.transpose(), v.as_mut(), par);
        scale_rows(v, |i| self.scale[i])
    }

    /// LᵀS⁻¹·V, whose columns have the squared norms vᵀ(KᵀWK)v.
    pub fn root(&self, v: Mat<f64>) -> Mat<f64> {
        let upper = BlockStructure::TriangularUpper;
        let full = BlockStructure::Rectangular;
        let par = self.parallelism(&v);
        let v = scale_rows(v, |i| self.scale[i].recip());
        let mut product = Mat::zeros(v.nrows(), v.ncols());
        matmul(&mut product, full, Accum::Replace, self.lower.transpose(), upper, &v, full, 1.0, par);
        product
    }
}

fn scale_rows(mut v: Mat<f64>, scale: impl Fn(usize) -> f64) -> Mat<f64> {
    for j in 0..v.ncols() {
        for (i, entry) in v.col_as_slice_mut(j).iter_mut().enumerate() {
            *entry *= scale(i);
        }
    }
    v
}

/// The standard errors of the caller's coefficients, if the form's x has the covariance deviation²·BᵀB.
/// `root` multiplies by B.
pub(super) fn errors_from_root(
    form: &Form,
    deviation: f64,
    root: impl Fn(Mat<f64>) -> Stoppable<Mat<f64>>,
    watch: &Watch,
) -> Stoppable<Errors> {
    let k = &form.data.k;
    let stored = form.columns() - usize::from(k.has_ones());
    errors_of_columns(k.shift(), stored, k.has_ones(), deviation, root, watch)
}

/// The same for so many `stored` columns, less any `shift`, and any column of ones.
pub(super) fn errors_of_columns(
    shift: &[f64],
    stored: usize,
    has_ones: bool,
    deviation: f64,
    root: impl Fn(Mat<f64>) -> Stoppable<Mat<f64>>,
    watch: &Watch,
) -> Stoppable<Errors> {
    let n = stored + usize::from(has_ones);
    // Coefficient j is vⱼᵀx. The intercept takes back the centring.
    let v = |i: usize, j: usize| match shift.get(i) {
        Some(shift) if j == stored => -shift,
        _ => f64::from(i == j),
    };
    let column_cost = 3.0 * (n * n) as f64 * cost::FLOP;
    let panel_width = if n <= MOST_JOINT { n } else { piece_len(column_cost, 16).min(n) };
    let mut errors = Vec::new();
    let mut whole = None;
    for panel in ranges(n, panel_width) {
        watch.spend(panel.len() as f64 * column_cost)?;
        let product = root(Mat::from_fn(n, panel.len(), |i, j| v(i, panel.start + j)))?;
        errors.extend(product.col_iter().map(|column| deviation * column.norm_l2()));
        if n <= MOST_JOINT {
            whole = triangular_root(&scale_rows(product, |_| deviation), watch)?;
        }
    }
    let intercept = errors.split_off(stored).pop();
    Ok(Errors { coefficients: errors, intercept, root: whole })
}
