//! A problem's objective, term by term and in the caller's own numbers. Nothing here is centred or scaled.

use std::sync::Arc;

use super::{ExactOperator, Function, Groups, Matrices, Penalty, Problem, Term};
use crate::matrix::vector::{beneath_sentinels, magnitude, typical};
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
    /// t = 0
    Equality,
    /// ‖t‖₂ ≤ radius
    Ball(f64),
}

/// fidelity(t = Ax + c − b) + operator_weight·‖Fx‖₁ + penalty(x) + Σⱼ ridgeⱼ·xⱼ²/2
#[derive(Clone, Debug)]
pub(crate) struct Objective<'a> {
    pub matrices: Arc<Matrices<'a>>,
    pub b: Store<'a, f64>,
    pub weights: Option<Store<'a, f64>>,
    pub fidelity: Fidelity,
    pub operator_weight: f64,
    pub penalty: Option<Arc<CoefficientPenalty>>,
    /// With a 0 for the intercept.
    pub ridge: Vec<f64>,
    /// About the median of b.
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

impl<'a> Objective<'a> {
    pub fn new(problem: &Problem<'a>, matrices: &Arc<Matrices<'a>>) -> Self {
        let (lasso, operator_weight) = penalty_weights(problem);
        let ridge = matrices.penalty_scale.iter().map(|scale| problem.ridge * scale * scale);
        let response = |i: usize| (problem.weight(i) > 0.0).then(|| problem.b[i]);
        let distance = |from: f64| typical(problem.b.len(), |i| magnitude(response(i)? - from));
        let median = typical(problem.b.len(), response).unwrap_or(0.0);
        let variation = distance(median);
        let finest =
            beneath_sentinels(problem.b.len(), |i| response(i).unwrap_or(0.0)).unwrap_or(f64::INFINITY);
        // Where most responses are equal, the few others may all be sentinels.
        let mostly_equal = typical(problem.b.len(), |i| Some((response(i)? - median).abs())) == Some(0.0);
        let ordinary =
            variation.into_iter().chain(magnitude(median).filter(|_| mostly_equal)).reduce(f64::min);
        Objective {
            matrices: matrices.clone(),
            b: problem.b.clone(),
            weights: problem.weights.clone(),
            fidelity: match problem.penalty {
                Penalty::Pursuit { sigma: 0.0 } => Fidelity::Equality,
                Penalty::Pursuit { sigma } => Fidelity::Ball(sigma),
                _ => Fidelity::Loss(problem.loss.term()),
            },
            operator_weight,
            penalty: CoefficientPenalty::new(problem, &matrices.penalty_scale, lasso).map(Arc::new),
            ridge: ridge.chain(problem.intercept.then_some(0.0)).collect(),
            median,
            finest,
            ordinary: ordinary.unwrap_or(0.0).min(finest),
            variation: variation.unwrap_or(median.abs()),
            signal: if problem.intercept { variation } else { distance(0.0) }.unwrap_or(0.0),
        }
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

    /// The loss of a row of weight 1, or `None` where the data is a constraint.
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
        /// Multiplies the median residual.
        const GROSS: f64 = 1e3;
        let median =
            || typical(self.b.len(), |i| (self.weight(i) > 0.0).then(|| residual(i).abs())).unwrap_or(0.0);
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
