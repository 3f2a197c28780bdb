//! What to minimise: the [`Problem`] that users state, and its [`Objective`], summand by summand.

mod bounds;
mod deferred;
mod design;
mod function;
mod graph;
mod groups;
pub(crate) mod image;
mod likelihood;
mod loss;
mod matrices;
mod objective;
mod options;
mod penalties;
mod spread;
mod summand;
mod survey;
pub(crate) mod targets;
mod term;

use std::sync::Arc;

use bounds::Bounds;
pub(crate) use bounds::Interval;
use deferred::Deferred;
pub use design::Design;
pub(crate) use design::Entries;
#[cfg(feature = "gpu")]
pub(crate) use design::Holder;
pub(crate) use function::Function;
pub(crate) use graph::{Edge, Graph, Sets};
pub(crate) use groups::Groups;
pub(crate) use likelihood::{Likelihood, Outcomes, Smooth};
pub(crate) use loss::Fidelity;
pub use loss::{Loss, Scale};
pub(crate) use matrices::Matrices;
pub(crate) use objective::Objective;
pub(crate) use spread::Spread;
pub(crate) use summand::{Map, Role, Selection, Summand, balance_by_bounds};
pub(crate) use survey::Survey;
pub(crate) use term::{Scalars, Term, clamp};

use crate::error::{Result, require, require_entries, require_finite, require_length, require_nonnegative};
use crate::host::require_memory;
use crate::matrix::{Matrix, Operator, Pick, Store, Values};

/// Bytes of working vectors that a solve keeps for each row and each column, roughly.
const BYTES_PER_ROW: f64 = 96.0;
const BYTES_PER_COLUMN: f64 = 200.0;

/// A regression to solve: minimise Σ wᵢ·loss(rᵢ) + penalty(x) + (ridge/2)·‖x‖², where r = b − Ax − c.
///
/// Start from a named constructor and refine it with the `with_` methods. Every one checks its input,
/// and none copies A. There is no intercept c unless [`with_intercept`](Self::with_intercept) asks for it.
///
/// ```
/// use splitfit::{Loss, Matrix, Problem};
///
/// let a = Matrix::row_major(3, 2, &[1.0, 0.0, 0.0, 1.0, 1.0, 1.0])?;
/// let robust_lasso = Problem::lasso(&a, &[1.0, 2.0, 30.0], 0.1)?
///     .with_loss(Loss::Huber { delta: 1.0 })?
///     .with_intercept(true)?;
/// # Ok::<(), splitfit::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Problem<'a> {
    pub(crate) a: Entries<'a>,
    pub(crate) survey: Arc<Deferred<Survey>>,
    pub(crate) b: Store<'a, f64>,
    pub(crate) weights: Option<Store<'a, f64>>,
    /// What a likelihood adds to Ax + c.
    pub(crate) offset: Option<Store<'a, f64>>,
    pub(crate) loss: Loss,
    pub(crate) penalty: Penalty<'a>,
    pub(crate) lambda: f64,
    pub(crate) ridge: f64,
    pub(crate) intercept: bool,
    pub(crate) standardize: bool,
    pub(crate) bounds: Bounds,
    /// Coefficients, and then an intercept, for the first solve to start from.
    pub(crate) start: Option<Arc<[f64]>>,
    factors: Option<Store<'a, f64>>,
    /// The fused lasso's D, unless that is the chain.
    neighbours: Option<Matrix<'a>>,
    /// A label for each coefficient of a lasso, or for each row of F.
    groups: Option<Arc<[usize]>>,
    /// Overrules what `standardize` implies, in a problem that stands in for another.
    penalty_scale: Option<Arc<Vec<f64>>>,
}

/// What lambda multiplies.
#[derive(Clone, Debug)]
pub(crate) enum Penalty<'a> {
    None,
    /// ‖x‖₁, or the sum of the groups' norms.
    Lasso,
    /// ‖x‖₁, beside fusion·‖Dx‖₁.
    Fused {
        fusion: f64,
    },
    /// ‖Fx‖₁, or the sum of the norms of its groups.
    Operator(Matrix<'a>),
    /// ‖Dx‖₁, where x has one entry for each distinct position.
    Trend {
        order: usize,
        positions: Arc<Deferred<Vec<f64>>>,
    },
    /// ‖x‖₁, with ‖Ax − b‖₂ ≤ sigma in place of a loss.
    Pursuit {
        sigma: f64,
    },
}

impl<'a> Problem<'a> {
    fn new(design: Design<'a>, b: Values<'a>, penalty: Penalty<'a>, lambda: f64) -> Result<Self> {
        let a = design.entries;
        let b = Self::checked_input(a.rows(), a.columns(), b, lambda)?;
        let survey = match design.survey {
            Some(survey) => survey,
            None => Deferred::ready(Survey::new(&a, None)?),
        };
        Ok(Self::of_design(a, survey, b, penalty, lambda))
    }

    /// Returns the response.
    fn checked_input(rows: usize, columns: usize, b: Values<'a>, lambda: f64) -> Result<Store<'a, f64>> {
        require_entries(rows, columns)?;
        require_nonnegative("lambda", lambda)?;
        require_memory("this problem", BYTES_PER_ROW * rows as f64 + BYTES_PER_COLUMN * columns as f64)?;
        checked_response(rows, b)
    }

    fn of_design(
        a: Entries<'a>,
        survey: Arc<Deferred<Survey>>,
        b: Store<'a, f64>,
        penalty: Penalty<'a>,
        lambda: f64,
    ) -> Self {
        Problem {
            survey,
            a,
            b,
            weights: None,
            offset: None,
            loss: Loss::Squared,
            penalty,
            lambda,
            ridge: 0.0,
            intercept: false,
            standardize: false,
            bounds: Bounds::default(),
            start: None,
            factors: None,
            neighbours: None,
            groups: None,
            penalty_scale: None,
        }
    }

    /// Σ r²/2
    pub fn least_squares(a: impl Into<Design<'a>>, b: impl Into<Values<'a>>) -> Result<Self> {
        Self::new(a.into(), b.into(), Penalty::None, 0.0)
    }

    /// Huber's loss, quadratic up to `delta` and linear beyond. [`Loss::ScaledHuber`] needs no `delta`.
    pub fn huber(a: impl Into<Design<'a>>, b: impl Into<Values<'a>>, delta: f64) -> Result<Self> {
        Self::least_squares(a, b)?.with_loss(Loss::Huber { delta })
    }

    /// Least absolute deviations: Σ |r|.
    pub fn lad(a: impl Into<Design<'a>>, b: impl Into<Values<'a>>) -> Result<Self> {
        Self::least_squares(a, b)?.with_loss(Loss::Absolute)
    }

    /// Regression for the `tau` quantile of b.
    pub fn quantile(a: impl Into<Design<'a>>, b: impl Into<Values<'a>>, tau: f64) -> Result<Self> {
        Self::least_squares(a, b)?.with_loss(Loss::Quantile { tau })
    }

    /// Logistic regression of classes b, each 0 or 1. See [`Loss::Logistic`].
    pub fn logistic(a: impl Into<Design<'a>>, b: impl Into<Values<'a>>) -> Result<Self> {
        Self::least_squares(a, b)?.with_loss(Loss::Logistic)
    }

    /// Poisson regression of counts b. See [`Loss::Poisson`], and [`with_offset`](Self::with_offset) for exposures.
    pub fn poisson(a: impl Into<Design<'a>>, b: impl Into<Values<'a>>) -> Result<Self> {
        Self::least_squares(a, b)?.with_loss(Loss::Poisson)
    }

    /// Σ r²/2 + lambda·‖x‖₁
    pub fn lasso(a: impl Into<Design<'a>>, b: impl Into<Values<'a>>, lambda: f64) -> Result<Self> {
        Self::new(a.into(), b.into(), Penalty::Lasso, lambda)
    }

    /// Σ r²/2 + lambda·Σ |xⱼ₊₁ − xⱼ|
    pub fn fusion(a: impl Into<Design<'a>>, b: impl Into<Values<'a>>, lambda: f64) -> Result<Self> {
        let problem = Self::new(a.into(), b.into(), Penalty::None, lambda)?;
        let differences = Matrix::chain(problem.a.columns());
        Ok(Problem { penalty: Penalty::Operator(differences), ..problem })
    }

    /// Σ r²/2 + lambda·‖x‖₁ + fusion·Σ |xⱼ₊₁ − xⱼ|
    pub fn fused_lasso(
        a: impl Into<Design<'a>>,
        b: impl Into<Values<'a>>,
        lambda: f64,
        fusion: f64,
    ) -> Result<Self> {
        require_nonnegative("fusion", fusion)?;
        Self::new(a.into(), b.into(), Penalty::Fused { fusion }, lambda)
    }

    /// Σ r²/2 + lambda·‖Fx‖₁, for any dense or sparse F. See [`Matrix::graph`] and [`Matrix::grid`].
    pub fn generalized_lasso(
        a: impl Into<Design<'a>>,
        b: impl Into<Values<'a>>,
        f: impl Into<Matrix<'a>>,
        lambda: f64,
    ) -> Result<Self> {
        let a: Design = a.into();
        let f = f.into();
        require_length("number of columns of F (as many as A has)", a.entries.columns(), f.columns())?;
        Self::new(a, b.into(), Penalty::Operator(matrices::checked_operator(f)?), lambda)
    }

    /// Trend filtering: Σ (bᵢ − xᵢ)²/2 + lambda·‖D⁽ᵒʳᵈᵉʳ⁺¹⁾x‖₁, a piecewise polynomial of degree 0 to 3.
    ///
    /// Without `positions` the points are one apart. Positions may come in any order, and rows at the
    /// same position share a fitted value. The fit has one coefficient for each row, in the rows' order.
    pub fn trend(
        b: impl Into<Values<'a>>,
        positions: Option<&[f64]>,
        order: usize,
        lambda: f64,
    ) -> Result<Self> {
        require(order <= 3, "order", order, "0, 1, 2 or 3")?;
        let b = b.into();
        let n = b.len();
        let Some(positions) = positions else {
            require(n < u32::MAX as usize, "the length of the series", n, "below 2³²")?;
            let a = Entries::Identity(Deferred::new(n, |n| Matrix::selection(n, 0..n)));
            let positions = Deferred::new(n, |n| (0..n).map(|i| i as f64).collect());
            let survey = Deferred::new(n, Survey::of_identity);
            let b = Self::checked_input(n, n, b, lambda)?;
            return Ok(Self::of_design(a, survey, b, Penalty::Trend { order, positions }, lambda));
        };
        require_length("number of positions (one for each response)", n, positions.len())?;
        require_finite("the vector of positions", positions)?;
        let mut distinct = positions.to_vec();
        distinct.sort_unstable_by(f64::total_cmp);
        distinct.dedup();
        let places = positions.iter().map(|position| distinct.partition_point(|other| other < position));
        let a = Matrix::selection(distinct.len(), places);
        Self::new(a.into(), b, Penalty::Trend { order, positions: Deferred::ready(distinct) }, lambda)
    }

    /// The x of least ‖x‖₁ with Ax = b. [`with_sigma`](Self::with_sigma) allows for noise.
    pub fn basis_pursuit(a: impl Into<Design<'a>>, b: impl Into<Values<'a>>) -> Result<Self> {
        Self::new(a.into(), b.into(), Penalty::Pursuit { sigma: 0.0 }, 1.0)
    }

    /// The fused lasso's D.
    fn differences(&self) -> Matrix<'a> {
        self.neighbours.clone().unwrap_or_else(|| Matrix::chain(self.a.columns()))
    }

    /// Whether that is the chain.
    pub(crate) fn fuses_a_chain(&self) -> bool {
        self.neighbours.is_none()
    }

    /// Whether this is a trend of order 0 at even positions, under a squared loss and with no other options.
    pub(crate) fn is_plain_steps(&self) -> bool {
        matches!((&self.a, &self.penalty), (Entries::Identity(_), Penalty::Trend { order: 0, .. }))
            && self.loss == Loss::Squared
            && self.ridge == 0.0
            && self.bounds.is_none()
            && self.weights.is_none()
    }

    fn fidelity(&self) -> Fidelity {
        match self.penalty {
            Penalty::Pursuit { sigma: 0.0 } => Fidelity::Equality,
            Penalty::Pursuit { sigma } => Fidelity::Ball(sigma),
            _ => self.loss.fidelity(),
        }
    }

    /// How many a fit has. A trend has one for each row.
    pub(crate) fn coefficient_count(&self) -> usize {
        if matches!(self.penalty, Penalty::Trend { .. }) { self.b.len() } else { self.a.columns() }
    }

    /// Moves the coefficients inside their bounds. They may be followed by an intercept.
    pub(crate) fn clamp(&self, x: &mut [f64]) {
        self.bounds.clamp(&mut x[..self.a.columns()]);
    }

    /// A row's loss at weight 1, where Ax + c is `fitted`.
    #[inline(always)]
    pub(crate) fn row_loss(&self, loss: Fidelity, row: usize, fitted: f64) -> f64 {
        self.loss_of_response(loss, row, self.b[row], fitted)
    }

    /// The same if the row's response were b.
    #[inline(always)]
    pub(crate) fn loss_of_response(&self, loss: Fidelity, row: usize, b: f64, fitted: f64) -> f64 {
        match loss {
            Fidelity::Loss(term) => term.value(fitted - b),
            Fidelity::Likelihood(likelihood) => {
                likelihood.value(b, fitted + self.offset.as_ref().map_or(0.0, |offset| offset[row]))
            }
            Fidelity::Equality | Fidelity::Ball(_) => 0.0,
        }
    }

    /// The weight of a row.
    pub(crate) fn weight(&self, row: usize) -> f64 {
        self.weights.as_ref().map_or(1.0, |weights| weights[row])
    }

    /// The same penalties, at the given scale, on other rows of weight 1 and with no intercept.
    pub(crate) fn on_rows(&self, a: Matrix<'a>, b: Vec<f64>, penalty_scale: &Arc<Vec<f64>>) -> Result<Self> {
        Ok(Problem {
            survey: Deferred::ready(Survey::new(&a, None)?),
            a: Entries::Given(a),
            b: b.into(),
            weights: None,
            offset: None,
            start: None,
            intercept: false,
            penalty_scale: Some(penalty_scale.clone()),
            ..self.clone()
        })
    }

    /// With another A, which is at hand and has as many rows.
    pub(crate) fn with_entries<'b>(&self, a: Matrix<'b>) -> Result<Problem<'b>>
    where
        'a: 'b,
    {
        let survey = Deferred::ready(Survey::new(&a, self.weights.as_deref())?);
        Ok(Problem { a: Entries::Given(a), survey, ..self.clone() })
    }

    /// With the A of a problem that has the same rows and weights.
    pub(crate) fn with_entries_of(&self, other: &Self) -> Self {
        Problem { a: other.a.clone(), survey: other.survey.clone(), ..self.clone() }
    }

    /// Those with any weight.
    pub(crate) fn counted_rows(&self) -> usize {
        self.weights
            .as_ref()
            .map_or(self.b.len(), |weights| weights.iter().filter(|&&weight| weight > 0.0).count())
    }

    /// Whether the penalty is lambda·‖x‖₁ and any ridge, with nothing that tells one column from another.
    #[cfg(feature = "gpu")]
    pub(crate) fn is_plain_lasso(&self) -> bool {
        matches!(self.penalty, Penalty::Lasso) && self.groups.is_none() && self.is_unconstrained()
    }

    /// The problem of the lasso's unpenalised columns, when all the others are held at 0.
    pub(crate) fn on_columns(&self, matrices: &Matrices<'a>, columns: &[usize]) -> Result<Self> {
        let select = |k: &Operator<'a>| k.select(&Pick::all(k.rows()), &Pick::List(columns)).into_matrix();
        let (penalty, lambda) = match self.penalty {
            Penalty::Fused { fusion } => (Penalty::Operator(select(&self.differences().into())), fusion),
            _ => (Penalty::None, 0.0),
        };
        let a = select(&matrices.a);
        Ok(Problem {
            survey: Deferred::ready(Survey::new(&a, self.weights.as_deref())?),
            a: Entries::Given(a),
            penalty,
            lambda,
            bounds: self.bounds.select(columns),
            penalty_scale: Some(Arc::new(Pick::List(columns).gather(&matrices.penalty_scale))),
            factors: None,
            groups: None,
            start: None,
            ..self.clone()
        })
    }

    /// Whether the penalty ties the coefficients of features to one another.
    pub(crate) fn couples_features(&self) -> bool {
        self.groups.is_some() || matches!(self.penalty, Penalty::Operator(_) | Penalty::Fused { .. })
    }

    /// With the penalties of a problem that has the same columns.
    pub(crate) fn with_penalties_of(&self, other: &Self) -> Self {
        Problem { penalty: other.penalty.clone(), lambda: other.lambda, ridge: other.ridge, ..self.clone() }
    }

    /// Whether any coefficients at all are allowed.
    pub(crate) fn is_unconstrained(&self) -> bool {
        self.bounds.is_none() && self.factors.is_none()
    }

    pub(crate) fn penalty_weight(&self, column: usize) -> f64 {
        self.factors.as_ref().map_or(1.0, |factors| factors[column])
    }

    pub(crate) fn has_penalty_weights(&self) -> bool {
        self.factors.is_some()
    }

    pub(crate) fn at_lambda(&self, lambda: f64) -> Self {
        Problem { lambda, ..self.clone() }
    }

    pub(crate) fn at_strength(&self, [lambda, ridge]: [f64; 2]) -> Self {
        Problem { lambda, ridge, ..self.clone() }
    }

    /// The problem with another loss, and all of its penalties multiplied by a factor.
    pub(crate) fn reweighted(&self, loss: Loss, factor: f64) -> Self {
        let mut inner =
            Problem { loss, lambda: factor * self.lambda, ridge: factor * self.ridge, ..self.clone() };
        if let Penalty::Fused { fusion } = &mut inner.penalty {
            *fusion *= factor;
        }
        inner
    }

    pub(crate) fn total_weight(&self) -> f64 {
        self.weights.as_ref().map_or(self.b.len() as f64, |weights| weights.iter().sum())
    }

    /// Whether it is a likelihood with a feature that no ridge or lasso holds.
    pub(crate) fn may_diverge(&self) -> bool {
        let has_lasso = matches!(self.penalty, Penalty::Lasso | Penalty::Fused { .. }) && self.lambda > 0.0;
        let has_free_column = self.factors.as_ref().is_some_and(|factors| factors.contains(&0.0));
        self.loss.likelihood().is_some() && self.ridge == 0.0 && (!has_lasso || has_free_column)
    }

    /// Whether the loss is all there is to minimise.
    pub(crate) fn is_unpenalised(&self) -> bool {
        let fused = matches!(self.penalty, Penalty::Fused { fusion } if fusion > 0.0);
        self.lambda == 0.0 && self.ridge == 0.0 && self.is_unconstrained() && !fused
    }
}

fn checked_response<'a>(rows: usize, b: Values<'a>) -> Result<Store<'a, f64>> {
    require_length("number of responses (one for each row of A)", rows, b.len())?;
    let b = b.into_f64();
    require_finite("the response b", &b)?;
    Ok(b)
}
