//! A tall squared loss equals, for every x, that of the n + 1 rows of the triangular factor of [A b].
//!
//! A path is solved on those rows, at a cost that is independent of m. The factor has lost half of the digits, so
//! what is found there is only a candidate, which is then certified on the caller's data.

use faer::Mat;

use crate::linear::dense::{cholesky, equilibrate, factor_cost, smallest_eigenvalue};
use crate::matrix::Matrix;
use crate::matrix::vector::{dot, zip};
use crate::problem::Problem;
use crate::solver::{Form, PerBlock, Point, State};
use crate::watch::{Stoppable, Watch};

/// Above this eigenvalue, on a unit diagonal, the rounding in the factor stays far below any useful tolerance.
const SAFE_EIGENVALUE: f64 = 1e-6;

pub(super) struct Compression {
    /// The weighted mean of the form's b, if there is an intercept. With centred columns, that is the intercept.
    mean: Option<f64>,
    centre: f64,
    shift: Vec<f64>,
}

impl Compression {
    /// With the problem that stands in. `None` unless the loss is squared, and the matrix dense, tall and well conditioned.
    pub fn new<'a>(
        problem: &Problem<'a>,
        form: &Form,
        watch: &Watch,
    ) -> Stoppable<Option<(Self, Problem<'a>)>> {
        let (k, n) = (&form.data.k, problem.a.columns());
        if !form.is_squared()
            || k.is_sparse()
            || form.rows() < 2 * (n + 2)
            || factor_cost([k].into_iter(), n).is_infinite()
        {
            return Ok(None);
        }
        let weights = form.data.weights();
        let mean = k.has_ones().then(|| dot(&weights, &form.b) / weights.iter().sum::<f64>());
        let b: Vec<f64> = form.b.iter().map(|b| b - mean.unwrap_or(0.0)).collect();
        let weighted = zip(&weights, &b, |weight, b| weight * b);
        let (gram, mut last) = (k.gram(&weights, watch)?, k.apply_transposed(&weighted));
        last.splice(n.., [dot(&weighted, &b)]);
        let mut factor =
            Mat::from_fn(n + 1, n + 1, |i, j| if i.max(j) < n { gram[(i, j)] } else { last[i.min(j)] });
        let norms: Vec<f64> = (0..=n).map(|j| factor[(j, j)].sqrt()).collect();
        equilibrate(&mut factor);
        if !(cholesky(&mut factor, watch)? && smallest_eigenvalue(&factor) > SAFE_EIGENVALUE) {
            return Ok(None);
        }
        let (factor, norms) = (&factor, &norms);
        let column = |j: usize| (0..=n).map(move |i| if i <= j { factor[(j, i)] * norms[j] } else { 0.0 });
        let stand_in = Matrix::column_major(n + 1, n, (0..n).flat_map(column).collect::<Vec<f64>>())
            .and_then(|a| problem.on_rows(a, column(n).collect(), &form.objective.matrices.penalty_scale));
        let compression = Compression { mean, centre: form.centre, shift: k.shift().to_vec() };
        Ok(stand_in.ok().map(|stand_in| (compression, stand_in)))
    }

    /// The point of the whole form that a solution of the stand-in stands for.
    pub fn candidate(&self, State { point, .. }: &State) -> Point {
        let y = PerBlock { operator: point.y.operator.clone(), ..PerBlock::default() };
        Point::new(point.x.iter().copied().chain(self.mean).collect(), y)
    }

    pub fn intercept(&self, coefficients: &[f64]) -> f64 {
        self.mean.map_or(0.0, |mean| self.centre + (mean - dot(&self.shift, coefficients)))
    }
}
