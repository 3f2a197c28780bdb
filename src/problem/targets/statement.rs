//! The responses of many targets, and whatever else differs from one to the next.

use crate::error::{Error, Result, require, require_length, require_nonnegative};
use crate::host::require_memory;
use crate::matrix::{Matrix, Operator, Pick, Store, Values};
use crate::problem::Problem;

/// What a target's penalties are multiplied by.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Strength {
    pub lambda: f64,
    pub ridge: f64,
}

impl Strength {
    pub fn times(self, factor: f64) -> Self {
        Strength { lambda: factor * self.lambda, ridge: factor * self.ridge }
    }
}

/// Responses that share a design, for [`Solver::solve_targets`](crate::Solver::solve_targets). Nothing is copied.
///
/// ```
/// use splitfit::{Matrix, Problem, Settings, Solver, Status, Targets};
///
/// let a = Matrix::row_major(3, 1, &[1.0, 2.0, 3.0])?;
/// let responses = Matrix::row_major(3, 2, &[2.0, 5.0, 4.0, f64::NAN, 6.0, 15.0])?;
/// let weights = Matrix::row_major(3, 2, &[1.0, 1.0, 1.0, 0.0, 1.0, 1.0])?;
/// let targets = Targets::new(responses)?.with_weights(weights)?;
/// let fits = Solver::cpu().solve_targets(&Problem::huber(a, &[0.0; 3], 1.0)?, &targets, &Settings::default())?;
///
/// assert_eq!(fits.status, Status::Optimal);
/// assert!((fits.coefficients[(0, 1)] - 5.0).abs() < 1e-12);
/// # Ok::<(), splitfit::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Targets<'a> {
    pub(crate) responses: Matrix<'a>,
    pub(crate) weights: Option<Matrix<'a>>,
    lambdas: Option<Store<'a, f64>>,
    multiples: Option<Store<'a, f64>>,
    pub(crate) sums_to_one: bool,
}

impl<'a> Targets<'a> {
    /// From a matrix with a row for each row of A, and a column for each target.
    pub fn new(responses: impl Into<Matrix<'a>>) -> Result<Self> {
        let responses = responses.into();
        if responses.columns() == 0 {
            return Err(Error::Empty("there are no targets"));
        }
        Ok(Targets { responses, weights: None, lambdas: None, multiples: None, sums_to_one: false })
    }

    /// Gives each response a weight, which multiplies any that the problem gives its row. One of weight 0 may be NaN.
    pub fn with_weights(self, weights: impl Into<Matrix<'a>>) -> Result<Self> {
        let weights = weights.into();
        require_length("rows of weights (as the responses have)", self.responses.rows(), weights.rows())?;
        require_length("columns of weights (one for each target)", self.count(), weights.columns())?;
        Ok(Targets { weights: Some(weights), ..self })
    }

    /// Takes every response that is NaN, or is one of these `marks`, for missing. If there is any, this makes a matrix of weights.
    ///
    /// Call it after [`with_weights`](Self::with_weights).
    pub fn with_missing(self, marks: &[f64]) -> Result<Self> {
        let m = self.responses.rows();
        let is_missing = |b: f64| b.is_nan() || marks.contains(&b);
        let mut has_missing = false;
        self.responses.for_each(|_, _, b| has_missing |= is_missing(b));
        if !has_missing {
            return Ok(self);
        }
        require_memory("the targets' weights", 8.0 * m as f64 * self.count() as f64)?;
        let mut weights = vec![f64::from(self.weights.is_none()); m * self.count()];
        if let Some(given) = &self.weights {
            given.for_each(|row, target, weight| weights[target * m + row] = weight);
        }
        self.responses.for_each(|row, target, b| {
            if is_missing(b) {
                weights[target * m + row] = 0.0;
            }
        });
        let weights = Matrix::column_major(m, self.count(), weights)?;
        self.with_weights(weights)
    }

    /// Gives each target a lambda of its own.
    pub fn with_lambdas(self, lambdas: impl Into<Values<'a>>) -> Result<Self> {
        Ok(Targets { lambdas: Some(self.one_for_each("lambda", lambdas.into())?), ..self })
    }

    /// Multiplies the problem's lambda, ridge and fusion by a number for each target, such as its total weight.
    ///
    /// It multiplies a grid's given values too, but not the targets' [own lambdas](Self::with_lambdas).
    pub fn with_penalty_multiples(self, multiples: impl Into<Values<'a>>) -> Result<Self> {
        Ok(Targets { multiples: Some(self.one_for_each("a penalty's multiple", multiples.into())?), ..self })
    }

    /// Constrains each target's coefficients, but not its intercept, to add up to 1, as the shares of a mixture do.
    ///
    /// The loss must be smooth, and the penalty at most a lasso without groups and a ridge.
    #[must_use]
    pub fn with_sum_to_one(self, sums_to_one: bool) -> Self {
        Targets { sums_to_one, ..self }
    }

    fn one_for_each(&self, name: &'static str, values: Values<'a>) -> Result<Store<'a, f64>> {
        require_length("number of lambdas or multiples (one for each target)", self.count(), values.len())?;
        let values = values.into_f64();
        for &value in values.iter().filter(|value| !(0.0..f64::INFINITY).contains(*value)) {
            require_nonnegative(name, value)?;
        }
        Ok(values)
    }

    pub(crate) fn count(&self) -> usize {
        self.responses.columns()
    }

    pub(crate) fn has_lambdas(&self) -> bool {
        self.lambdas.is_some()
    }

    /// Whether they differ in their responses alone.
    pub(crate) fn are_alike(&self) -> bool {
        self.weights.is_none() && self.lambdas.is_none() && self.multiples.is_none()
    }

    pub(crate) fn multiple(&self, target: usize) -> f64 {
        self.multiples.as_ref().map_or(1.0, |multiples| multiples[target])
    }

    pub(crate) fn strength(&self, problem: &Problem, target: usize) -> Strength {
        let shared = Strength { lambda: problem.lambda, ridge: problem.ridge }.times(self.multiple(target));
        Strength { lambda: self.lambdas.as_ref().map_or(shared.lambda, |lambdas| lambdas[target]), ..shared }
    }

    /// A target's responses and weights, which this checks. Where the weight is 0, so is the response.
    pub(crate) fn rows_of(&self, problem: &Problem, target: usize) -> Result<(Vec<f64>, Vec<f64>)> {
        let m = self.responses.rows();
        let column_of = |matrix: &Matrix| {
            let mut column = vec![0.0f64; m];
            let picks = (&Pick::all(m), &Pick::Range(target..target + 1));
            Operator::from(matrix.clone()).fill(picks, (|_| 1.0, |_| 1.0), (1, m), &mut column);
            column
        };
        let mut b = column_of(&self.responses);
        let mut weights: Vec<f64> = self.weights.as_ref().map_or(vec![1.0; m], column_of);
        for (row, (b, weight)) in b.iter_mut().zip(&mut weights).enumerate() {
            let place = |value: f64| format!("{value} (row {row}, target {target}, from 0)");
            if !(*weight >= 0.0 && weight.is_finite()) {
                require(false, "a weight", place(*weight), "finite and at least 0")?;
            }
            *weight *= problem.weight(row);
            if *weight == 0.0 {
                *b = 0.0;
            } else if !b.is_finite() {
                let what = "the matrix of responses";
                return Err(Error::NotFinite { what, row, column: Some(target), value: *b });
            } else if let Some((name, expected)) = problem.loss.likelihood().and_then(|loss| loss.refuses(*b))
            {
                require(false, name, place(*b), expected)?;
            }
        }
        Ok((b, weights))
    }

    /// A target as a problem of its own, from its [rows](Self::rows_of). It leaves out any constraint on the sum.
    pub(crate) fn problem_of<'p>(
        &self,
        problem: &Problem<'p>,
        target: usize,
        b: Vec<f64>,
        weights: Vec<f64>,
    ) -> Result<Problem<'p>> {
        let own = problem.reweighted(problem.loss, self.multiple(target)).with_response(b)?;
        let own = own.at_lambda(self.strength(problem, target).lambda);
        if self.weights.is_some() { own.with_weights(weights) } else { Ok(own) }
    }
}
