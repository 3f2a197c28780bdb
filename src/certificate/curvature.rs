//! Many fits of a squared loss, certified by one pass over the caller's rows.
//!
//! If AᵀWA ⪰ μ on unit columns, then any subgradient l at x bounds the excess of the objective by ‖l‖²/2μ. That is of the
//! second order, so the pass can be matrix products in f64, with their worst-case errors added. There is no allowance.

use faer::Mat;

use crate::linear::dense::{cholesky, equilibrate, smallest_eigenvalue};
use crate::matrix::vector::{add_scaled, dot, norm, zip};
use crate::matrix::{Double, Operator};
use crate::problem::{Objective, Term};
use crate::watch::{Stoppable, Watch};

/// Coefficients, and then any intercept; with the multipliers of F.
pub(crate) struct Claim<'c, 'a> {
    /// It may differ from the curvature's own only in its penalties.
    pub objective: Objective<'a>,
    pub x: &'c [f64],
    pub v: &'c [f64],
}

/// A dense squared loss, with a proven bound on its curvature.
pub(crate) struct Curvature<'a> {
    /// A and b, centred if there is an intercept.
    a: Operator<'a>,
    b: Vec<f64>,
    centre: f64,
    weights: Vec<f64>,
    gram: Mat<f64>,
    /// μ, among the columns that are not zero.
    least: f64,
}

impl<'a> Curvature<'a> {
    /// `None` unless μ can be shown to exceed `wanted`.
    pub fn new(objective: &Objective<'a>, wanted: f64, watch: &Watch) -> Stoppable<Option<Self>> {
        let (matrices, m) = (&objective.matrices, objective.b.len());
        if objective.loss() != Some(Term::SQUARED) || matrices.a.is_sparse() {
            return Ok(None);
        }
        let (centred, weights): (_, Vec<f64>) =
            (matrices.a.has_ones(), (0..m).map(|i| objective.weight(i)).collect());
        let about = |centre: f64| objective.b.iter().map(|b| b - centre).collect::<Vec<f64>>();
        let mean =
            || objective.median + dot(&weights, &about(objective.median)) / matrices.survey.total_weight;
        let (a, centre) = (
            matrices.a.shifted(centred.then(|| matrices.survey.means.clone())),
            if centred { mean() } else { 0.0 },
        );
        let (gram, n) = (a.gram(&weights, watch)?, a.columns());
        let mut unit = gram.clone();
        equilibrate(&mut unit);
        let factor_less = |shift: f64| {
            let mut factor = unit.clone();
            (0..n).for_each(|j| factor[(j, j)] -= shift);
            cholesky(&mut factor, watch).map(|is_definite| is_definite.then_some(factor))
        };
        // The estimate is only a guess. The proof is that the matrix stays definite when a share of it is taken off.
        let Some(estimate) = factor_less(0.0)?.map(|factor| smallest_eigenvalue(&factor)) else {
            return Ok(None);
        };
        let rounding = (n * (m + n + 8)) as f64 * f64::EPSILON;
        for shift in [estimate / 4.0, estimate / 64.0] {
            if shift - rounding > wanted && factor_less(shift)?.is_some() {
                return Ok(Some(Curvature {
                    a,
                    b: about(centre),
                    centre,
                    weights,
                    gram,
                    least: shift - rounding,
                }));
            }
        }
        Ok(None)
    }

    /// [A b]ᵀW[A b] for the centred columns, without the intercept's.
    pub fn moments(&self) -> Mat<f64> {
        let (n, weighted) = (self.a.shift().len(), zip(&self.weights, &self.b, |weight, b| weight * b));
        let mut last = self.a.apply_transposed(&weighted);
        last.splice(n.., [dot(&weighted, &self.b)]);
        Mat::from_fn(n + 1, n + 1, |i, j| if i.max(j) < n { self.gram[(i, j)] } else { last[i.min(j)] })
    }

    /// The intercept that goes best with some coefficients, if there is one.
    pub fn intercept(&self, coefficients: &[f64]) -> Option<f64> {
        self.a.has_ones().then(|| (-self.taken_up(coefficients) + self.centre).head)
    }

    /// What the centring of the columns moves to the intercept.
    fn taken_up(&self, x: &[f64]) -> Double {
        self.a.shift().iter().zip(x).map(|(&shift, &x)| Double::product(shift, x)).sum()
    }

    /// For each claim, its objective and a bound on how far that is above the optimum, relatively.
    pub fn certify(&self, claims: &[Claim]) -> Vec<(f64, f64)> {
        let n = self.a.columns();
        let centred = |j: usize, Claim { x, .. }: &Claim| match self.a.shift().get(j) {
            Some(_) => x[j],
            None => (self.taken_up(x) + x[j] - self.centre).head,
        };
        let x = Mat::from_fn(n, claims.len(), |j, k| centred(j, &claims[k]));
        let found = self.a.residuals(x.as_ref(), &self.b, &self.weights);
        let norms: Vec<f64> = (0..n).map(|j| self.gram[(j, j)].sqrt()).collect();
        let b_norm = dot(&zip(&self.weights, &self.b, |weight, b| weight * b), &self.b).sqrt();
        let sum_error = (found.depth + 4) as f64 * f64::EPSILON;

        let bound = |(k, claim): (usize, &Claim)| {
            let (r, mut gradient) = (found.squares[k].sqrt(), found.gradients.col_as_slice(k).to_vec());
            let sizes = b_norm + dot(&norms, &x.col_as_slice(k).iter().map(|x| x.abs()).collect::<Vec<_>>());
            let r_error = (n + 6) as f64 * f64::EPSILON * sizes;
            let (penalty, gap, terms) = add_penalties(claim, &mut gradient);
            // A column of zeros has no curvature, so there the subgradient must vanish outright.
            let scaled = |j: usize| match gradient[j].abs() + 8.0 * f64::EPSILON * terms[j] {
                0.0 => 0.0,
                entry => entry / norms[j] + sum_error * r,
            };
            let distance = norm(&(0..n).map(scaled).collect::<Vec<_>>()) / self.least.sqrt() + r_error;
            let value_error = r_error * (r + r_error) + sum_error * r * r;
            let value = 0.5 * found.squares[k] + penalty;
            (
                value,
                Some((gap + 0.5 * distance * distance + value_error) / value)
                    .filter(|gap| *gap <= 1.0)
                    .unwrap_or(1.0),
            )
        };
        claims.iter().enumerate().map(bound).collect()
    }
}

/// Adds the penalties' multipliers to a gradient. Returns their value, their Fenchel–Young terms, and for each column
/// the size of what was added.
fn add_penalties(Claim { objective, x, v }: &Claim, gradient: &mut [f64]) -> (f64, f64, Vec<f64>) {
    let ridge = zip(&objective.ridge, x, |ridge, x| ridge * x);
    add_scaled(gradient, 1.0, &ridge);
    let (mut value, mut gap, mut sizes) =
        (0.5 * dot(&ridge, x), 0.0, ridge.iter().map(|term| term.abs()).collect::<Vec<_>>());
    if let Some(f) = objective.operator() {
        let term = Term::absolute(objective.operator_weight);
        let v: Vec<f64> = (0..f.head.rows()).map(|i| term.project(*v.get(i).unwrap_or(&0.0))).collect();
        let (differences, sums) = f.exact_products(&x.iter().map(|&x| x.into()).collect::<Vec<_>>(), &v);
        for (t, &v) in differences.iter().zip(&v) {
            value += term.value(t.value.head);
            gap += term.gap(t.value.head, v) + 2.0 * term.hi * t.error(x.len());
        }
        for (j, sum) in sums.iter().enumerate() {
            (gradient[j], sizes[j]) = (gradient[j] + sum.value.head, sizes[j] + sum.size);
        }
    }
    if let Some(penalty) = &objective.penalty {
        let (t, mut y) = (penalty.products(|j| x[j]), penalty.multipliers(|j| -gradient[j]));
        penalty.function.move_to_subgradient(&t, &mut y);
        (value, gap) = (value + penalty.value(&t), gap + penalty.function.gap(&t, &y));
        for ((&j, entry), y) in penalty.columns.iter().zip(&penalty.entries).zip(y) {
            (gradient[j], sizes[j]) = (gradient[j] + entry * y, sizes[j] + (entry * y).abs());
        }
    }
    (value, if value.is_finite() { gap } else { f64::INFINITY }, sizes)
}
