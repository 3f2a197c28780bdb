//! A problem's objective, term by term and in the caller's own numbers. Nothing here is centred or scaled.

use std::sync::Arc;

use super::{ExactOperator, Function, Groups, Likelihood, Matrices, Penalty, Problem, Smooth, Term};
use crate::error::Result;
use crate::matrix::vector::{beneath_sentinels, magnitude, scaled, total, typical};
use crate::matrix::{Pick, Store};

/// The penalty on coefficients one by one, or group by group: a function of tᵢ = entries[i]·x[columns[i]].
#[derive(Clone, Debug)]
pub(crate) struct CoefficientPenalty {
    /// Those that are penalised or constrained, with the members of a group together.
    pub columns: Vec<usize>,
    pub entries: Vec<f64>,
    pub function: Function,
    pub nonnegative: bool,
}

/// What ties the fit to the data.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fidelity {
    /// Σ wᵢ·loss(tᵢ)
    Loss(Term),
    /// Σ wᵢ·loss(outcomeᵢ, tᵢ)
    Likelihood(Likelihood),
    /// t = 0
    Equality,
    /// ‖t‖₂ ≤ radius
    Ball(f64),
}

/// fidelity(t = Ax + c − b) + operator_weight·‖Fx‖₁ + penalty(x) + Σⱼ ridgeⱼ·xⱼ²/2
#[derive(Clone, Debug)]
pub(crate) struct Objective<'a> {
    pub matrices: Arc<Matrices<'a>>,
    /// The response; or under a likelihood, minus the offset.
    pub b: Store<'a, f64>,
    /// Under a likelihood.
    pub outcomes: Arc<Vec<f64>>,
    pub weights: Option<Store<'a, f64>>,
    pub fidelity: Fidelity,
    pub operator_weight: f64,
    pub penalty: Option<Arc<CoefficientPenalty>>,
    /// With a 0 for the intercept.
    pub ridge: Vec<f64>,
    /// Whether the penalty ties the coefficients of features to one another.
    pub couples_features: bool,
    /// About the median of b; or under a likelihood, about the intercept that would fit it alone.
    pub median: f64,
    /// The typical distance of b from that median, leaving out zeros; or the median's size, if b is constant.
    pub variation: f64,
    /// The typical size of what the columns have to explain: b, less its median if there is an intercept.
    pub signal: f64,
    /// The typical size of b beneath any sentinels, or infinity if there are none. No allowance looks beyond it.
    pub finest: f64,
    /// No residual below this is gross.
    ordinary: f64,
}

/// Of the penalty on the coefficients, and of ‖Fx‖₁.
fn penalty_weights(problem: &Problem) -> (f64, f64) {
    match problem.penalty {
        Penalty::Fused { fusion } => (problem.lambda, fusion),
        Penalty::Operator(_) | Penalty::Trend { .. } => (0.0, problem.lambda),
        _ => (problem.lambda, 0.0),
    }
}

/// The fields of an [`Objective`] that describe its response.
struct Spread {
    median: f64,
    variation: f64,
    signal: f64,
    finest: f64,
    ordinary: f64,
}

impl Spread {
    fn of(b: &[f64], weights: Option<&[f64]>, intercept: bool) -> Self {
        let response = |i: usize| weights.is_none_or(|weights| weights[i] > 0.0).then(|| b[i]);
        let distance = |from: f64| typical(b.len(), |i| magnitude(response(i)? - from));
        let median = typical(b.len(), response).unwrap_or(0.0);
        let variation = distance(median);
        let finest = beneath_sentinels(b.len(), |i| response(i).unwrap_or(0.0)).unwrap_or(f64::INFINITY);
        // Where most responses are equal, the few others may all be sentinels.
        let mostly_equal = typical(b.len(), |i| Some((response(i)? - median).abs())) == Some(0.0);
        let ordinary =
            variation.into_iter().chain(magnitude(median).filter(|_| mostly_equal)).reduce(f64::min);
        Spread {
            median,
            finest,
            ordinary: ordinary.unwrap_or(0.0).min(finest),
            variation: variation.unwrap_or(median.abs()),
            signal: if intercept { variation } else { distance(0.0) }.unwrap_or(0.0),
        }
    }

    /// η has a unit of its own. `b` is minus the offset.
    fn of_predictor(problem: &Problem, likelihood: Likelihood, b: &[f64]) -> Self {
        let rows = || (0..b.len()).filter(|&i| problem.weight(i) > 0.0);
        let mean = |value: &dyn Fn(usize) -> f64| {
            rows().map(|i| problem.weight(i) * value(i)).sum::<f64>() / problem.total_weight()
        };
        // A mean that has no bound goes by the mean of the exposures, so that no row starts far above its outcome.
        let least = rows().map(|i| b[i]).fold(f64::INFINITY, f64::min);
        let offset = match likelihood.link(f64::MAX).is_finite() {
            true => mean(&|i| (least - b[i]).exp()).ln() - least,
            false => -mean(&|i| b[i]),
        };
        let level = Some(likelihood.link(mean(&|i| problem.b[i]))).filter(|level| level.is_finite());
        let median = level.unwrap_or(0.0) - offset;
        Spread { median, variation: 1.0, signal: 1.0, finest: f64::INFINITY, ordinary: 0.0 }
    }
}

impl<'a> Objective<'a> {
    pub fn new(problem: &Problem<'a>, matrices: &Arc<Matrices<'a>>) -> Self {
        let (lasso, operator_weight) = penalty_weights(problem);
        let ridge = matrices.penalty_scale.iter().map(|scale| problem.ridge * scale * scale);
        let (b, outcomes, spread) = match problem.loss.likelihood() {
            None => (
                problem.b.clone(),
                Vec::new(),
                Spread::of(&problem.b, problem.weights.as_deref(), problem.intercept),
            ),
            Some(likelihood) => {
                let b =
                    problem.offset.as_ref().map_or(vec![0.0; problem.b.len()], |offset| scaled(-1.0, offset));
                let spread = Spread::of_predictor(problem, likelihood, &b);
                (b.into(), problem.b.to_vec(), spread)
            }
        };
        let Spread { median, variation, signal, finest, ordinary } = spread;
        Objective {
            matrices: matrices.clone(),
            b,
            outcomes: Arc::new(outcomes),
            weights: problem.weights.clone(),
            fidelity: match problem.penalty {
                Penalty::Pursuit { sigma: 0.0 } => Fidelity::Equality,
                Penalty::Pursuit { sigma } => Fidelity::Ball(sigma),
                _ => problem.loss.fidelity(),
            },
            operator_weight,
            penalty: CoefficientPenalty::new(problem, &matrices.penalty_scale, lasso).map(Arc::new),
            ridge: ridge.chain(problem.intercept.then_some(0.0)).collect(),
            couples_features: problem.couples_features(),
            median,
            variation,
            signal,
            finest,
            ordinary,
        }
    }

    /// The same penalties, beside the squared loss of another response with other weights.
    pub fn least_squares(&self, b: Vec<f64>, weights: Vec<f64>) -> Result<Self> {
        let Spread { median, variation, signal, finest, ordinary } =
            Spread::of(&b, Some(&weights), self.matrices.a.has_ones());
        let weights = Store::from(weights);
        let (matrices, b) = (Arc::new(self.matrices.reweighted(&weights)?), b.into());
        let weights = Some(weights);
        Ok(Objective {
            matrices,
            b,
            weights,
            median,
            variation,
            signal,
            finest,
            ordinary,
            ..self.with_loss(Term::SQUARED)
        })
    }

    /// For a problem that differs from this one's only in lambda.
    pub fn with_penalties_of(&self, problem: &Problem) -> Self {
        let (lasso, operator_weight) = penalty_weights(problem);
        let penalty = CoefficientPenalty::new(problem, &self.matrices.penalty_scale, lasso).map(Arc::new);
        Objective { operator_weight, penalty, ..self.clone() }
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

    /// F, if it has any weight.
    pub fn operator(&self) -> Option<&ExactOperator<'a>> {
        self.matrices.operator.as_ref().filter(|_| self.operator_weight > 0.0)
    }

    /// The size beyond which a residual is gross: it lies on a linear piece of the loss, and far beyond the others.
    ///
    /// One response of 1e20 would make any x look optimal, so objectives are also measured with residuals cut to this.
    pub fn gross_residual(&self, residual: impl Fn(usize) -> f64) -> f64 {
        self.gross_beyond(|| {
            typical(self.b.len(), |i| (self.weight(i) > 0.0).then(|| residual(i).abs())).unwrap_or(0.0)
        })
    }

    /// The same, from the median size of the residuals.
    pub fn gross_beyond(&self, median: impl Fn() -> f64) -> f64 {
        /// Multiplies that median.
        const GROSS: f64 = 1e3;
        let beyond =
            |loss: Term| magnitude((GROSS * median()).max(self.ordinary).max(2.0 * loss.linear_from()));
        self.loss().filter(|loss| loss.is_robust()).and_then(beyond).unwrap_or(f64::INFINITY)
    }
}

impl CoefficientPenalty {
    fn new(problem: &Problem, scale: &[f64], lambda: f64) -> Option<Self> {
        let nonnegative = problem.nonnegative;
        let weight = |j: usize| match problem.factors.as_ref().map_or(1.0, |factors| factors[j]) {
            0.0 => 0.0,
            f64::INFINITY => f64::INFINITY,
            factor => lambda * factor,
        };
        let mut columns: Vec<usize> = (0..scale.len()).filter(|&j| nonnegative || weight(j) > 0.0).collect();
        let function = if let Some(labels) = problem.groups.as_ref().filter(|_| lambda > 0.0) {
            columns.sort_by_key(|&j| labels[j]);
            let (mut offsets, mut radii) = (vec![0], Vec::new());
            for group in columns.chunk_by(|&i, &j| labels[i] == labels[j] && weight(i) > 0.0) {
                radii.push(weight(group[0]) * (group.len() as f64).sqrt());
                offsets.push(offsets[offsets.len() - 1] + group.len());
            }
            Function::Groups(Groups { offsets: Arc::new(offsets), radii, nonnegative })
        } else {
            let lo = |j: usize| if nonnegative { f64::NEG_INFINITY } else { -weight(j) };
            Function::Scalar(
                columns.iter().map(|&j| Term { lo: lo(j), ..Term::absolute(weight(j)) }).collect(),
            )
        };
        let entries = Pick::List(&columns).gather(scale);
        (!columns.is_empty()).then_some(CoefficientPenalty { columns, entries, function, nonnegative })
    }

    /// t
    pub fn products(&self, x: impl Fn(usize) -> f64) -> Vec<f64> {
        self.columns.iter().zip(&self.entries).map(|(&j, entry)| entry * x(j)).collect()
    }

    /// Infinite if t breaks a constraint.
    pub fn value(&self, t: &[f64]) -> f64 {
        let is_allowed =
            |(&t, removed): (&f64, bool)| t == 0.0 || !(removed || (self.nonnegative && t < 0.0));
        if t.iter().zip(self.function.forced_to_zero(t.len())).all(is_allowed) {
            self.function.value(t)
        } else {
            f64::INFINITY
        }
    }

    /// The multipliers whose share of the gradient is `share`.
    pub fn multipliers(&self, share: impl Fn(usize) -> f64) -> Vec<f64> {
        self.columns.iter().zip(&self.entries).map(|(&j, entry)| share(j) / entry).collect()
    }
}
