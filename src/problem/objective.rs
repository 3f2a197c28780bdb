//! A problem's objective, summand by summand and in the caller's own numbers. Nothing here is centred or scaled.

use std::sync::Arc;

use super::Problem;
use super::bounds::{Bounds, Interval};
use super::function::Function;
use super::likelihood::Smooth;
use super::loss::Fidelity;
use super::matrices::Matrices;
use super::penalties::{operator_weight, summands};
use super::spread::Spread;
use super::summand::{ExactOperator, Map, Role, Separable, Summand, balance_by_bounds};
use super::term::Term;
use crate::error::Result;
use crate::matrix::Store;
use crate::matrix::vector::{magnitude, scaled, total, typical};

/// fidelity(Ax + c − b) + Σ g(Kx) over the penalties + Σⱼ ridgeⱼ·xⱼ²/2
#[derive(Clone, Debug)]
pub(crate) struct Objective<'a> {
    pub matrices: Arc<Matrices<'a>>,
    /// The response; or under a likelihood, minus the offset.
    pub b: Store<'a, f64>,
    /// Under a likelihood.
    pub outcomes: Arc<Vec<f64>>,
    pub weights: Option<Store<'a, f64>>,
    pub fidelity: Fidelity,
    /// With the constraints among them.
    pub penalties: Arc<Vec<Summand<'a>>>,
    /// With a 0 for the intercept.
    pub ridge: Vec<f64>,
    /// What the penalties were made from: the factor on the norm of Fx, and the bounds.
    pub operator_weight: f64,
    pub bounds: Bounds,
    /// Whether the penalty ties the coefficients of features to one another.
    pub couples_features: bool,
    pub spread: Spread,
}

/// For each column, and then a 0 for any intercept.
fn ridge(problem: &Problem, matrices: &Matrices) -> Vec<f64> {
    let of_features = matrices.penalty_scale.iter().map(|scale| problem.ridge * scale * scale);
    of_features.chain(problem.intercept.then_some(0.0)).collect()
}

impl<'a> Objective<'a> {
    pub fn new(problem: &Problem<'a>, matrices: &Arc<Matrices<'a>>) -> Self {
        let mut b = problem.b.clone();
        let mut outcomes = Vec::new();
        let spread = match problem.loss.likelihood() {
            None => Spread::of(&b, problem.weights.as_deref(), problem.intercept),
            Some(likelihood) => {
                outcomes = b.to_vec();
                b = problem.offset.as_ref().map_or(vec![0.0; b.len()], |offset| scaled(-1.0, offset)).into();
                Spread::of_predictor(problem, likelihood, &b)
            }
        };
        Objective {
            matrices: matrices.clone(),
            b,
            outcomes: Arc::new(outcomes),
            weights: problem.weights.clone(),
            fidelity: problem.fidelity(),
            penalties: Arc::new(summands(problem, matrices)),
            ridge: ridge(problem, matrices),
            operator_weight: operator_weight(problem),
            bounds: problem.bounds.clone(),
            couples_features: problem.couples_features(),
            spread,
        }
    }

    /// The same penalties, beside the squared loss of another response with other weights.
    pub fn least_squares(&self, b: Vec<f64>, weights: Vec<f64>) -> Result<Self> {
        Ok(Objective {
            spread: Spread::of(&b, Some(&weights), self.matrices.a.has_ones()),
            matrices: Arc::new(self.matrices.reweighted(&weights)?),
            b: b.into(),
            weights: Some(weights.into()),
            ..self.with_loss(Term::SQUARED)
        })
    }

    /// For a problem that differs from this one's only in lambda and the ridge.
    pub fn with_penalties_of(&self, problem: &Problem) -> Self {
        Objective {
            penalties: Arc::new(summands(problem, &self.matrices)),
            ridge: ridge(problem, &self.matrices),
            operator_weight: operator_weight(problem),
            ..self.clone()
        }
    }

    /// The same penalties, beside a loss.
    pub fn with_loss(&self, loss: Term) -> Self {
        Objective { fidelity: Fidelity::Loss(loss), ..self.clone() }
    }

    #[inline(always)]
    pub fn weight(&self, row: usize) -> f64 {
        self.weights.as_ref().map_or(1.0, |weights| weights[row])
    }

    /// Σ w·term(value) over the rows of positive weight.
    pub fn weighted_total(&self, values: &[f64], term: impl Fn(f64) -> f64) -> f64 {
        match &self.weights {
            Some(weights) => total(values, weights, |value, w| if w > 0.0 { w * term(value) } else { 0.0 }),
            None => total(values, values, |value, _| term(value)),
        }
    }

    /// Whether the data is a constraint, and has no loss.
    pub fn is_constrained(&self) -> bool {
        matches!(self.fidelity, Fidelity::Equality | Fidelity::Ball(_))
    }

    /// The loss, if its slope is continuous.
    #[inline(always)]
    pub fn smooth_loss(&self) -> Option<Smooth<'_>> {
        match self.fidelity {
            Fidelity::Loss(term) if term.is_smooth() => Some(Smooth::Term(term)),
            Fidelity::Likelihood(likelihood) => Some(Smooth::Likelihood(likelihood, &self.outcomes)),
            _ => None,
        }
    }

    /// The slope of a row's loss at weight 1; at a kink, 0.
    #[inline(always)]
    pub fn slope(&self, row: usize, t: f64) -> f64 {
        match self.fidelity {
            Fidelity::Loss(term) => term.slope(t, 0.0),
            Fidelity::Likelihood(likelihood) => likelihood.derivatives(self.outcomes[row], t).0,
            Fidelity::Equality | Fidelity::Ball(_) => 0.0,
        }
    }

    /// The loss of a row of weight 1, if it is a term.
    pub fn loss(&self) -> Option<Term> {
        if let Fidelity::Loss(loss) = self.fidelity { Some(loss) } else { None }
    }

    /// F and its norm, if that has any weight.
    pub fn operator(&self) -> Option<(&ExactOperator<'a>, &Function)> {
        self.penalties.iter().find_map(|summand| match &summand.operator {
            Map::Matrix(f) => Some((&**f, &summand.function)),
            Map::Selection(_) => None,
        })
    }

    fn separable(&self, role: Role) -> Option<Separable<'_>> {
        self.penalties.iter().find_map(|summand| match &summand.operator {
            Map::Selection(selection) if summand.role == role => Some((&**selection, &summand.function)),
            _ => None,
        })
    }

    /// The values that a column's coefficient may take. The intercept has no bounds.
    pub fn interval(&self, column: usize) -> Interval {
        if column < self.matrices.penalty_scale.len() { self.bounds.at(column) } else { Interval::ALL }
    }

    /// The norm of x, if that has any weight.
    pub fn coefficient_penalty(&self) -> Option<Separable<'_>> {
        self.separable(Role::Coefficients)
    }

    /// Takes from a gradient what the bounds bear at x, and returns their value there: 0, or infinity.
    pub fn balance_by_bounds(&self, x: &[f64], gradient: &mut [f64]) -> f64 {
        let Some((selection, function)) = self.separable(Role::Bounds) else { return 0.0 };
        balance_by_bounds((selection, function), self.coefficient_penalty(), &self.ridge, x, gradient);
        function.strict_value(&selection.products(x))
    }

    /// The size beyond which a residual is gross: it lies on a linear piece of the loss, and far beyond the others.
    ///
    /// One response of 1e20 would make any x look optimal, so objectives are also measured with residuals cut to this.
    pub fn gross_residual(&self, residual: impl Fn(usize) -> f64) -> f64 {
        /// Multiplies the median size of the residuals.
        const GROSS: f64 = 1e3;
        let Some(loss) = self.loss().filter(|loss| loss.is_robust()) else { return f64::INFINITY };
        let size = |i: usize| if self.weight(i) > 0.0 { Some(residual(i).abs()) } else { None };
        let median = typical(self.b.len(), size).unwrap_or(0.0);
        let gross = (GROSS * median).max(self.spread.ordinary).max(2.0 * loss.linear_from());
        magnitude(gross).unwrap_or(f64::INFINITY)
    }
}
