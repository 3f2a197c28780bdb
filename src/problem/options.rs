//! The `with_` methods that refine a [`Problem`].

use std::collections::HashMap;

use super::matrices::checked_operator;
use super::survey::Survey;
use super::{Bounds, Deferred, Entries, Interval, Loss, Penalty, Problem, checked_response};
use crate::error::{Error, Result, require, require_finite, require_length, require_nonnegative};
use crate::matrix::{Matrix, Values};

/// A bound that keeps a coefficient further than this from 0 leaves no room for the solver's products.
const FURTHEST_BOUND: f64 = 1e120;

impl<'a> Problem<'a> {
    /// Fails, naming the option, unless it `applies`.
    fn allow(&self, option: &str, applies: bool) -> Result<()> {
        if applies { Ok(()) } else { Err(self.inapplicable(option)) }
    }

    fn inapplicable(&self, option: &str) -> Error {
        let name = match self.penalty {
            Penalty::None => "a fit without a penalty",
            Penalty::Lasso => "the lasso",
            Penalty::Fused { .. } => "the fused lasso",
            Penalty::Operator(_) => "the generalized lasso",
            Penalty::Trend { .. } => "trend filtering",
            Penalty::Pursuit { .. } => "basis pursuit",
        };
        Error::Unsupported(format!("{option} does not apply to {name}"))
    }

    fn has_loss(&self) -> bool {
        !matches!(self.penalty, Penalty::Pursuit { .. })
    }

    fn has_features(&self) -> bool {
        !matches!(self.penalty, Penalty::Trend { .. })
    }

    pub(crate) fn require_lambda(&self) -> Result<()> {
        self.allow("lambda", self.has_loss() && !matches!(self.penalty, Penalty::None))
    }

    /// Replaces the loss. Any loss goes with any penalty.
    pub fn with_loss(self, loss: Loss) -> Result<Self> {
        self.allow("a loss", self.has_loss())?;
        loss.validate()?;
        Problem { loss, ..self }.with_valid_outcomes()
    }

    fn with_valid_outcomes(self) -> Result<Self> {
        let Some(likelihood) = self.loss.likelihood() else {
            if self.offset.is_some() {
                return Err(Error::Unsupported(
                    "an offset applies only to a logistic or a Poisson loss".into(),
                ));
            }
            return Ok(self);
        };
        for (row, &b) in self.b.iter().enumerate() {
            if let Some((name, expected)) = likelihood.refuses(b) {
                require(false, name, format!("{b} (row {row}, from 0)"), expected)?;
            }
        }
        Ok(self)
    }

    /// Adds a known term to each row's η, such as the logarithm of an exposure. The loss must be logistic or Poisson.
    pub fn with_offset(self, offset: impl Into<Values<'a>>) -> Result<Self> {
        let offset = offset.into().into_f64();
        require_length("number of offsets (one for each row of A)", self.b.len(), offset.len())?;
        require_finite("the offset", &offset)?;
        Problem { offset: Some(offset), ..self }.with_valid_outcomes()
    }

    /// Replaces lambda.
    pub fn with_lambda(self, lambda: f64) -> Result<Self> {
        self.require_lambda()?;
        require_nonnegative("lambda", lambda)?;
        Ok(Problem { lambda, ..self })
    }

    /// Replaces the response b.
    pub fn with_response(self, b: impl Into<Values<'a>>) -> Result<Self> {
        Problem { b: checked_response(self.b.len(), b.into())?, ..self }.with_valid_outcomes()
    }

    /// Fits an intercept, which is never penalised. Trends and basis pursuit have none.
    pub fn with_intercept(self, intercept: bool) -> Result<Self> {
        self.allow("an intercept", !intercept || (self.has_loss() && self.has_features()))?;
        Ok(Problem { intercept, ..self })
    }

    /// Weights each row's loss. An integer weight equals repeating the row, and 0 equals dropping it.
    pub fn with_weights(self, weights: impl Into<Values<'a>>) -> Result<Self> {
        self.allow("a weight for each row", self.has_loss())?;
        let weights = weights.into().into_f64();
        require_length("number of weights (one for each row of A)", self.a.rows(), weights.len())?;
        if let Some(row) = weights.iter().position(|&weight| !(weight >= 0.0 && weight.is_finite())) {
            let shown = format!("{} (row {row}, from 0)", weights[row]);
            require(false, "a weight", shown, "finite and at least 0")?;
        }
        let survey = Survey::new(&self.a, Some(&weights))?;
        let survey = Deferred::ready(Survey { reads: survey.reads + self.survey.reads, ..survey });
        Ok(Problem { weights: Some(weights), survey, ..self })
    }

    /// With weights that are known to be valid. The reads that went into this problem are not counted again.
    pub(crate) fn on_fold(self, weights: Vec<f64>) -> Result<Self> {
        Ok(Problem {
            survey: Deferred::ready(Survey::new(&self.a, Some(&weights))?),
            weights: Some(weights.into()),
            ..self
        })
    }

    /// Adds (ridge/2)·‖x‖². With [`Problem::lasso`] this makes the elastic net.
    pub fn with_ridge(self, ridge: f64) -> Result<Self> {
        require_nonnegative("ridge", ridge)?;
        Ok(Problem { ridge, ..self })
    }

    /// Penalises the coefficients as if each column had been scaled to unit standard deviation.
    ///
    /// The coefficients of the fit stay in the data's units.
    pub fn with_standardize(self, standardize: bool) -> Result<Self> {
        self.allow("standardizing", !standardize || self.has_features())?;
        Ok(Problem { standardize, ..self })
    }

    /// Constrains the coefficients, but not the intercept, to be at least 0.
    pub fn with_nonnegative(self, nonnegative: bool) -> Result<Self> {
        Problem { bounds: Bounds { nonnegative, ..self.bounds }, ..self }.with_feasible_bounds()
    }

    /// Constrains each coefficient, but not the intercept, to lie from `low` to `high`, in the data's units.
    ///
    /// Each holds one number for all, or one for each coefficient of the fit. An infinite one is no bound.
    ///
    /// ```
    /// # use splitfit::{Matrix, Problem, Settings, Solver};
    /// let problem = Problem::least_squares(Matrix::identity(3)?, &[-1.0, 0.5, 7.0])?.with_bounds(&[0.0], &[1.0])?;
    /// let x = Solver::cpu().solve(&problem, &Settings::default())?.coefficients;
    /// assert!(x[0] == 0.0 && (x[1] - 0.5).abs() < 1e-12 && x[2] == 1.0);
    /// # Ok::<(), splitfit::Error>(())
    /// ```
    pub fn with_bounds<'b>(self, low: impl Into<Values<'b>>, high: impl Into<Values<'b>>) -> Result<Self> {
        let low = low.into().into_f64();
        let high = high.into().into_f64();
        let count = self.coefficient_count();
        for side in [&low, &high] {
            if side.len() != 1 {
                require_length("number of bounds (one, or one for each coefficient)", count, side.len())?;
            }
        }
        let stated = |j: usize| Interval { low: low[j % low.len()], high: high[j % high.len()] };
        for j in 0..low.len().max(high.len()) {
            check_interval(stated(j), j)?;
        }
        let mut given = vec![Interval::ALL; self.a.columns()];
        if self.has_features() {
            given = (0..count).map(stated).collect();
        } else {
            // Rows at one position share a value.
            self.a.for_each(|i, j, _| given[j] = given[j].intersection(stated(i)));
        }
        let has_effect = given.iter().any(|&interval| interval != Interval::ALL);
        let given = if has_effect { Some(given.into()) } else { None };
        Problem { bounds: Bounds { given, ..self.bounds }, ..self }.with_feasible_bounds()
    }

    fn with_feasible_bounds(self) -> Result<Self> {
        if self.bounds.given.is_none() {
            return Ok(self);
        }
        for j in 0..self.a.columns() {
            let interval = self.bounds.at(j);
            let is_removed = self.factors.as_ref().is_some_and(|factors| factors[j].is_infinite());
            let conflict = if self.bounds.nonnegative && interval.high < 0.0 {
                "must be nonnegative, but its upper bound is below 0"
            } else if interval.low > interval.high {
                "is shared by rows whose bounds do not meet"
            } else if is_removed && !interval.contains(0.0) {
                "is removed by an infinite penalty weight, but its bounds leave out 0"
            } else {
                continue;
            };
            return Err(Error::Unsupported(format!("coefficient {j} (counting from 0) {conflict}")));
        }
        Ok(self)
    }

    /// Starts the first solve from these coefficients and this intercept, such as those of a similar fit.
    ///
    /// Under a smooth loss, a start that is within the tolerance is certified and returned as it is.
    pub fn with_start(self, coefficients: &[f64], intercept: f64) -> Result<Self> {
        self.allow("a start", self.has_loss() && self.has_features())?;
        require_length("number of coefficients to start from", self.a.columns(), coefficients.len())?;
        let start: std::sync::Arc<[f64]> = coefficients.iter().copied().chain([intercept]).collect();
        for &value in start.iter() {
            require(value.is_finite(), "an entry of the start", value, "finite")?;
        }
        Ok(Problem { start: Some(start), ..self })
    }

    /// Multiplies each coefficient's share of ‖x‖₁ by a factor: 0 frees it, and infinity removes it.
    ///
    /// The members of a group must have the same factor.
    pub fn with_penalty_weights(self, factors: impl Into<Values<'a>>) -> Result<Self> {
        self.allow("a penalty weight", matches!(self.penalty, Penalty::Lasso | Penalty::Fused { .. }))?;
        let factors = factors.into().into_f64();
        require_length(
            "number of penalty weights (one for each column of A)",
            self.a.columns(),
            factors.len(),
        )?;
        if let Some(j) = factors.iter().position(|factor| factor.is_nan() || *factor < 0.0) {
            require(false, "a penalty weight", format!("{} (column {j}, from 0)", factors[j]), "at least 0")?;
        }
        Problem { factors: Some(factors), ..self }.with_even_groups()?.with_feasible_bounds()
    }

    /// Makes the lasso a group lasso, lambda·Σ √size·‖x_group‖₂. Columns with the same label form a group.
    ///
    /// In a [generalized lasso](Self::generalized_lasso) the labels are those of F's rows, and the penalty is
    /// lambda·Σ √size·‖(Fx)_group‖₂. Grouping each pixel's differences gives isotropic total variation.
    pub fn with_groups(self, labels: &[usize]) -> Result<Self> {
        self.allow("a group label", matches!(self.penalty, Penalty::Lasso | Penalty::Operator(_)))?;
        Problem { groups: Some(labels.into()), ..self }.with_matching_groups()?.with_even_groups()
    }

    fn with_matching_groups(self) -> Result<Self> {
        let Some(labels) = &self.groups else { return Ok(self) };
        match &self.penalty {
            Penalty::Operator(f) => {
                require_length("number of group labels (one for each row of F)", f.rows(), labels.len())?
            }
            _ => require_length(
                "number of group labels (one for each column of A)",
                self.a.columns(),
                labels.len(),
            )?,
        }
        Ok(self)
    }

    fn with_even_groups(self) -> Result<Self> {
        if let Some(labels) = &self.groups
            && let Some(factors) = &self.factors
        {
            let mut first_of_group = HashMap::new();
            for (label, &factor) in labels.iter().zip(factors.iter()) {
                let first = *first_of_group.entry(label).or_insert(factor);
                let expected = format!("{first}, like the rest of its group");
                require(factor == first, "a penalty weight", factor, &expected)?;
            }
        }
        Ok(self)
    }

    /// Takes the differences that a fusion penalises from `f`, in place of the chain of neighbouring coefficients.
    ///
    /// It applies to [`fusion`](Self::fusion), [`fused_lasso`](Self::fused_lasso), and a [`trend`](Self::trend) of
    /// order 0 without positions. `f` is usually a [`Matrix::grid`] or a [`Matrix::graph`].
    pub fn with_neighbours(self, f: impl Into<Matrix<'a>>) -> Result<Self> {
        let f = checked_operator(f.into())?;
        require_length("number of nodes (one for each coefficient)", self.a.columns(), f.columns())?;
        match (&self.penalty, &self.a) {
            (Penalty::Fused { .. }, _) => Ok(Problem { neighbours: Some(f), ..self }),
            (Penalty::Operator(_), _) | (Penalty::Trend { order: 0, .. }, Entries::Identity(_)) => {
                Problem { penalty: Penalty::Operator(f), ..self }.with_matching_groups()
            }
            (Penalty::Trend { .. }, _) => Err(Error::Unsupported(
                "a trend on a grid or a graph must have order 0, and no positions".into(),
            )),
            _ => Err(self.inapplicable("a grid or a graph")),
        }
    }

    /// Relaxes basis pursuit's constraint to ‖Ax − b‖₂ ≤ sigma.
    pub fn with_sigma(self, sigma: f64) -> Result<Self> {
        self.allow("sigma", !self.has_loss())?;
        require_nonnegative("sigma", sigma)?;
        Ok(Problem { penalty: Penalty::Pursuit { sigma }, ..self })
    }
}

fn check_interval(Interval { low, high }: Interval, coefficient: usize) -> Result<()> {
    let shown = |bound: f64| format!("{bound} (coefficient {coefficient}, from 0)");
    require(low < f64::INFINITY, "a lower bound", shown(low), "finite or minus infinity")?;
    require(high > f64::NEG_INFINITY, "an upper bound", shown(high), "finite or infinity")?;
    require(low <= high, "a lower bound", shown(low), &format!("at most the upper bound, {high}"))?;
    if low > FURTHEST_BOUND || high < -FURTHEST_BOUND {
        return Err(Error::Range("a bound".into()));
    }
    Ok(())
}
