//! A tall squared loss equals, for every x, that of the n + 1 rows of the triangular factor of [A b].
//!
//! A path is solved on those rows, at a cost that is independent of m. The factor has lost digits, so what is found there
//! is only a [claim](super::claims). It comes from sums over the rows, so a fold's is that of the whole less the rest.

use std::sync::Arc;

use faer::Mat;

use super::fitter::Fitter;
use crate::certificate::{Prover, SAFE_EIGENVALUE};
use crate::fit::Fit;
use crate::linear::dense::{cholesky, equilibrate, scale_both_sides, smallest_eigenvalue};
use crate::matrix::vector::{dot, zip};
use crate::matrix::{Matrix, Operator, Pick, Precision};
use crate::problem::Problem;
use crate::solver::{Block, Form, Run, sums_in_single};
use crate::watch::{Halt, Stoppable, Watch};

/// The relative error of a Gram matrix that a backend has summed in f32.
const SINGLE_ERROR: f64 = 3e-7;
/// The share of the loss that this error may come to.
const LOSS_ERROR: f64 = 1e-4;
/// What is left of a column after a subtraction must be this share of it, or the rounding would show.
const REMAINDER: f64 = 1e-2;
/// Reading some rows in place costs as much as copying this many numbers for each row of the whole.
const COPIED_VECTORS: usize = 8;

/// [K b]ᵀW[K b] over some rows, for a form's centred K and b.
#[derive(Clone)]
pub(super) struct CrossProducts(pub Mat<f64>);

impl CrossProducts {
    /// The backend sums in f32, and the host in f64.
    pub async fn of_rows(
        form: &Form<'_>,
        rows: &Pick<'_>,
        precision: Precision,
        run: &mut Run<'_>,
    ) -> Result<Self, Halt> {
        // Stored rows are read where they lie, unless they are so few that vectors over all rows would cost more.
        let are_many = rows.len() * form.columns() >= COPIED_VECTORS * form.rows();
        let is_in_place = rows.len() == form.rows() || (form.data.k.is_stored_by_rows() && are_many);
        if is_in_place {
            return Self::of_block(&form.data, &form.b, rows, &form.column_scale, precision, run).await;
        }
        let data = form.data.select(rows, &Pick::all(form.columns()));
        let b = rows.gather(&form.b);
        Self::of_block(&data, &b, &Pick::all(rows.len()), &form.column_scale, precision, run).await
    }

    async fn of_block(
        data: &Block<'_>,
        b: &[f64],
        rows: &Pick<'_>,
        column_scale: &Arc<Vec<f64>>,
        precision: Precision,
        run: &mut Run<'_>,
    ) -> Result<Self, Halt> {
        let mut weights = vec![0.0; b.len()];
        for k in 0..rows.len() {
            let i = rows.at(k);
            weights[i] = data.scale[i].powi(2);
        }
        run.lap(|stages| &mut stages.prepare);
        let gram = match precision {
            Precision::Double => data.k.gram(&weights, &run.watch)?,
            Precision::Single => {
                let mut gram = run.gram(data, rows, column_scale).await?;
                let unscale: Vec<f64> = column_scale.iter().map(|scale| scale.recip()).collect();
                scale_both_sides(&mut gram, &unscale);
                gram
            }
        };
        Ok(Self::with_gram(&data.k, b, &weights, &gram))
    }

    /// For the rows at these weights, whose Gram matrix is known.
    pub fn with_gram(k: &Operator, b: &[f64], weights: &[f64], gram: &Mat<f64>) -> Self {
        let n = gram.nrows();
        let weighted = zip(weights, b, |weight, b| weight * b);
        let mut border = k.apply_transposed(&weighted);
        border.push(dot(&weighted, b));
        Self(Mat::from_fn(n + 1, n + 1, |i, j| if i.max(j) < n { gram[(i, j)] } else { border[i.min(j)] }))
    }

    /// Those of the other rows, unless little is left of some column.
    pub fn less(&self, part: &Self, intercept: bool) -> Option<Self> {
        let rest = Self(&self.0 - &part.0);
        let before = self.centred(intercept);
        let after = rest.centred(intercept);
        (0..after.nrows()).all(|j| after[(j, j)] >= REMAINDER * before[(j, j)]).then_some(rest)
    }

    /// Σ w·r²/2 for each x of the form.
    pub fn losses(&self, points: &[Vec<f64>]) -> Vec<f64> {
        let x = Mat::from_fn(self.0.nrows(), points.len(), |j, k| *points[k].get(j).unwrap_or(&-1.0));
        let product = &self.0 * &x;
        (0..points.len()).map(|k| 0.5 * dot(product.col_as_slice(k), x.col_as_slice(k))).collect()
    }

    /// The form's x for some coefficients, with the intercept that goes best with them if there is one.
    pub fn completed(&self, mut x: Vec<f64>) -> Vec<f64> {
        let n = x.len();
        let has_intercept = self.0.nrows() > n + 1;
        if has_intercept {
            let ones = self.0.col_as_slice(n);
            x.push((ones[n + 1] - dot(&ones[..n], &x)) / ones[n]);
        }
        x
    }

    /// Those of [A b] about their means, if there is an intercept.
    pub fn centred(&self, intercept: bool) -> Mat<f64> {
        if !intercept {
            return self.0.clone();
        }
        let n = self.0.nrows() - 2;
        let ones = self.0.col_as_slice(n);
        // b comes after the column of ones.
        let place = |j: usize| if j == n { n + 1 } else { j };
        Mat::from_fn(n + 1, n + 1, |i, j| {
            self.0[(place(i), place(j))] - ones[place(i)] * ones[place(j)] / ones[n]
        })
    }

    /// The triangular factor, if the columns and the fit are well enough conditioned for a gap of `tolerance`.
    pub fn triangle(
        &self,
        intercept: bool,
        precision: Precision,
        tolerance: f64,
        watch: &Watch,
    ) -> Stoppable<Option<Triangle>> {
        let mut lower = self.centred(intercept);
        let n = lower.nrows() - 1;
        let norms: Vec<f64> = (0..=n).map(|j| lower[(j, j)].sqrt()).collect();
        equilibrate(&mut lower);
        if !cholesky(&mut lower, watch)? {
            return Ok(None);
        }
        // The share of b's square that the columns leave.
        let unexplained = lower[(n, n)].powi(2);
        let least = smallest_eigenvalue(&lower.get(..n, ..n).to_owned());
        let is_safe = match precision {
            Precision::Double => unexplained.min(least) > SAFE_EIGENVALUE,
            Precision::Single => {
                let keeps_loss = SINGLE_ERROR <= LOSS_ERROR * unexplained.min(10.0 * least);
                let keeps_gap = SINGLE_ERROR.powi(2) <= tolerance * unexplained * least;
                keeps_loss && keeps_gap
            }
        };
        Ok(is_safe.then_some(Triangle { lower, norms }))
    }
}

pub(super) struct Triangle {
    /// For unit columns, which have these norms.
    lower: Mat<f64>,
    pub norms: Vec<f64>,
}

impl Triangle {
    /// The problem on these rows, with its penalties at the given scale, on the whole's backend.
    pub fn stand_in<'a>(
        &self,
        whole: &Fitter<'a>,
        problem: &Problem<'a>,
        penalty_scale: Vec<f64>,
    ) -> Option<Fitter<'a>> {
        let n = self.norms.len() - 1;
        let column =
            |j: usize| (0..=n).map(move |i| if i <= j { self.lower[(j, i)] * self.norms[j] } else { 0.0 });
        let a = Matrix::column_major(n + 1, n, (0..n).flat_map(column).collect::<Vec<f64>>()).ok()?;
        let short = problem.on_rows(a, column(n).collect(), &penalty_scale.into()).ok()?;
        whole.stand_in(short).ok()
    }
}

/// A path's stand-in.
pub(super) struct Compression<'a> {
    pub form: Form<'a>,
    pub products: CrossProducts,
    pub precision: Precision,
    /// Those of each part of the rows, if they were summed in parts.
    pub parts: Vec<CrossProducts>,
    pub short: Fitter<'a>,
}

impl<'a> Compression<'a> {
    /// `None` unless the rows are well conditioned. Any `parts` must hold each row of positive weight once.
    ///
    /// A Gram matrix of all rows in f64 also becomes the prover's anchor.
    pub async fn new(
        whole: &Fitter<'a>,
        form: &Form<'a>,
        prover: &mut Prover<'a>,
        parts: &[Vec<usize>],
        run: &mut Run<'_>,
    ) -> Result<Option<Self>, Halt> {
        let precisions: &[Precision] = if sums_in_single(form, !parts.is_empty(), run.context()) {
            &[Precision::Single, Precision::Double]
        } else {
            &[Precision::Double]
        };
        // The certificate's anchor is a sample of the rows, which makes its bound larger.
        let tolerance = run.settings.tolerance * (form.columns() as f64 / form.rows() as f64);
        for &precision in precisions {
            let mut of_parts = Vec::new();
            for rows in parts {
                of_parts.push(CrossProducts::of_rows(form, &Pick::List(rows), precision, run).await?);
            }
            let sum = of_parts.iter().cloned().reduce(|sum, part| CrossProducts(sum.0 + part.0));
            let products = match (sum, precision) {
                (Some(sum), _) => sum,
                (None, Precision::Single) => {
                    CrossProducts::of_rows(form, &Pick::all(form.rows()), precision, run).await?
                }
                (None, Precision::Double) => {
                    let Some(gram) = prover.anchor_everywhere(&form.objective, &run.watch)? else { break };
                    CrossProducts::with_gram(&form.data.k, &form.b, &form.data.weights(), &gram)
                }
            };
            let Some(triangle) =
                products.triangle(whole.problem.intercept, precision, tolerance, &run.watch)?
            else {
                continue;
            };
            let penalty_scale = whole.workspace.matrices.penalty_scale.to_vec();
            let Some(short) = triangle.stand_in(whole, &whole.problem, penalty_scale) else { break };
            return Ok(Some(Compression { form: form.clone(), products, precision, parts: of_parts, short }));
        }
        Ok(None)
    }

    /// A fit of the stand-in, as a claim on the whole problem.
    pub fn lift(&self, mut fit: Fit) -> Fit {
        let x = self.products.completed(fit.coefficients.clone());
        if x.len() > fit.coefficients.len() {
            fit.intercept = self.form.coefficients_of(&x)[x.len() - 1];
            fit.rank = fit.rank.map(|rank| rank + 1);
        }
        fit.plan = format!("on a triangular factor of the rows: {}", fit.plan);
        fit
    }
}
