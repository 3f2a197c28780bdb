//! The `with_` methods that refine a [`Problem`].

use std::collections::HashMap;

use super::matrices::checked_operator;
use super::survey::Survey;
use super::{Deferred, Design, Loss, Penalty, Problem, checked_response};
use crate::error::{Error, Result, require, require_finite, require_length, require_nonnegative};
use crate::matrix::{Matrix, Values};

impl<'a> Problem<'a> {
    /// Fails, naming the option, unless it `applies`.
    fn allow(&self, option: &str, applies: bool) -> Result<()> {
        let name = match self.penalty {
            Penalty::None => "a fit without a penalty",
            Penalty::Lasso => "the lasso",
            Penalty::Fused { .. } => "the fused lasso",
            Penalty::Operator(_) => "the generalized lasso",
            Penalty::Trend { .. } => "trend filtering",
            Penalty::Pursuit { .. } => "basis pursuit",
        };
        if applies { Ok(()) } else { Err(Error::Unsupported(format!("{option} does not apply to {name}"))) }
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
            let why = || Error::Unsupported("an offset applies only to a logistic or a Poisson loss".into());
            return if self.offset.is_some() { Err(why()) } else { Ok(self) };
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
            require(
                false,
                "a weight",
                format!("{} (row {row}, from 0)", weights[row]),
                "finite and at least 0",
            )?;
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
        self.allow("nonnegativity", !nonnegative || self.has_loss())?;
        Ok(Problem { nonnegative, ..self })
    }

    /// Starts the first solve from these coefficients and this intercept, such as those of a similar fit.
    ///
    /// Under a smooth loss, a start that is within the tolerance is certified and returned as it is.
    pub fn with_start(self, coefficients: &[f64], intercept: f64) -> Result<Self> {
        self.allow("a start", self.has_loss() && self.has_features())?;
        require_length("number of coefficients to start from", self.a.columns(), coefficients.len())?;
        let start: std::sync::Arc<[f64]> = coefficients.iter().copied().chain([intercept]).collect();
        let worst = start.iter().copied().find(|value| !value.is_finite());
        require(worst.is_none(), "an entry of the start", worst.unwrap_or_default(), "finite")?;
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
        Problem { factors: Some(factors), ..self }.with_even_groups()
    }

    /// Makes the lasso a group lasso, lambda·Σ √size·‖x_group‖₂. Columns with the same label form a group.
    pub fn with_groups(self, labels: &[usize]) -> Result<Self> {
        self.allow("a group label", matches!(self.penalty, Penalty::Lasso))?;
        require_length("number of group labels (one for each column of A)", self.a.columns(), labels.len())?;
        Problem { groups: Some(labels.into()), ..self }.with_even_groups()
    }

    fn with_even_groups(self) -> Result<Self> {
        if let (Some(labels), Some(factors)) = (&self.groups, &self.factors) {
            let mut first = HashMap::new();
            for (label, &factor) in labels.iter().zip(factors.iter()) {
                let other = *first.entry(label).or_insert(factor);
                require(
                    factor == other,
                    "a penalty weight",
                    factor,
                    &format!("{other}, like the rest of its group"),
                )?;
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
            (Penalty::Operator(_), _) | (Penalty::Trend { order: 0, .. }, Design::Identity(_)) => {
                Ok(Problem { penalty: Penalty::Operator(f), ..self })
            }
            (Penalty::Trend { .. }, _) => Err(Error::Unsupported(
                "a trend on a grid or a graph must have order 0, and no positions".into(),
            )),
            _ => self.allow("a grid or a graph", false).map(|()| self),
        }
    }

    /// Relaxes basis pursuit's constraint to ‖Ax − b‖₂ ≤ sigma.
    pub fn with_sigma(self, sigma: f64) -> Result<Self> {
        self.allow("sigma", !self.has_loss())?;
        require_nonnegative("sigma", sigma)?;
        Ok(Problem { penalty: Penalty::Pursuit { sigma }, ..self })
    }
}
