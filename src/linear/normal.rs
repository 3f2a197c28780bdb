//! Chooses the cheapest method for a system, and changes its mind if conjugate gradients prove slow.

use faer::Mat;

use super::banded::{Banded, is_banded};
use super::cg::ConjugateGradients;
use super::dense::{self, DenseFactor};
use super::sparse::SparseCholesky;
use super::system::{Accuracy, LinearSolver, Part, System};
use super::wide::{self, BorderedFactor, RowFactor};
use crate::cost;
use crate::watch::{Stoppable, Watch};

/// Below this cost, a wide system keeps the factor over its columns, which is the more exact.
const LARGE_FACTOR: f64 = 10.0 * cost::NEGLIGIBLE;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum NormalMethod {
    Dense,
    Banded,
    Sparse,
    ConjugateGradients,
}

/// What the caller knows of the systems to come.
#[derive(Clone, Copy)]
pub(crate) struct Needs {
    pub accuracy: Accuracy,
    /// The steps that conjugate gradients are expected to take in place of one factor.
    pub cg_steps: f64,
    /// How many factors are expected, among which a sparse analysis is shared.
    pub factors: f64,
    /// Whether [`Normal::factor`] will be given extra parts, whose pattern no sparse factor can foresee.
    pub extra_parts: bool,
}

struct PricedMethod {
    method: NormalMethod,
    solver: Box<dyn LinearSolver>,
}

/// A method that factorizes the system.
struct Factor {
    choice: PricedMethod,
    /// Of one factorization. While it waits as a fallback, what is wasted comes off this, and it takes over at 0.
    cost: f64,
}

impl Factor {
    fn new(method: NormalMethod, solver: impl LinearSolver + 'static, cost: f64) -> Self {
        Factor { choice: PricedMethod { method, solver: Box::new(solver) }, cost }
    }
}

pub(crate) struct Normal<'a> {
    pub system: System<'a>,
    own_parts: usize,
    factored: bool,
    choice: PricedMethod,
    /// Dearer and surer methods, the next one last.
    fallbacks: Vec<Factor>,
    watch: Watch,
}

/// The cheapest factor, if one fits in memory. A sparse one is only looked for within `budget`.
fn cheapest_factor(system: &System, needs: Needs, budget: f64, watch: &Watch) -> Stoppable<Option<Factor>> {
    let matrices = || system.parts.iter().map(|part| &part.k);
    let fixed_pattern = system.quadratic.is_none() && !needs.extra_parts;
    if fixed_pattern && is_banded(matrices()) {
        return Ok(Some(Factor::new(NormalMethod::Banded, Banded::new(system), 0.0)));
    }
    let dense_cost = dense::factor_cost(matrices(), system.order());
    if fixed_pattern && dense_cost > cost::NEGLIGIBLE {
        let sparse = SparseCholesky::of_all(system, needs.factors * budget.min(dense_cost), watch)?;
        if let Some(sparse) = sparse
            && sparse.cost < dense_cost
        {
            let cost = sparse.cost;
            return Ok(Some(Factor::new(NormalMethod::Sparse, sparse, cost)));
        }
    }
    if !dense_cost.is_finite() {
        return Ok(None);
    }
    Ok(Some(Factor::new(NormalMethod::Dense, DenseFactor::new(needs.accuracy), dense_cost)))
}

/// Where it applies. Its few steps of conjugate gradients only refine, so it counts as a dense factor.
fn row_factor(system: &System, needs: Needs, to_beat: f64, watch: &Watch) -> Stoppable<Option<Factor>> {
    fn refined(preconditioner: impl LinearSolver + 'static, cost: f64) -> Factor {
        Factor::new(
            NormalMethod::Dense,
            ConjugateGradients { preconditioner, expected_steps: wide::STEPS },
            cost,
        )
    }
    if needs.accuracy != Accuracy::Quick || needs.extra_parts || to_beat <= LARGE_FACTOR {
        return Ok(None);
    }
    let factor = match RowFactor::of(system) {
        Some((factor, cost)) => Some(refined(factor, cost)),
        None => BorderedFactor::of(system, to_beat, watch)?.map(|(factor, cost)| refined(factor, cost)),
    };
    Ok(factor.filter(|factor| factor.cost < to_beat))
}

impl<'a> Normal<'a> {
    /// The parts' weights are not read until [`factor`](Self::factor) sets them.
    pub fn new(system: System<'a>, needs: Needs, watch: &Watch) -> Stoppable<Self> {
        let iterative_cost = (needs.cg_steps * system.product_cost()).max(cost::NEGLIGIBLE);
        let mut fallbacks = Vec::from_iter(cheapest_factor(&system, needs, iterative_cost, watch)?);
        let to_beat = fallbacks.last().map_or(f64::INFINITY, |factor| factor.cost);
        fallbacks.extend(row_factor(&system, needs, to_beat, watch)?);
        let choice = match fallbacks.pop_if(|factor| factor.cost <= iterative_cost) {
            Some(factor) => factor.choice,
            None => {
                // A factor of the parts with very short rows, and the diagonal of the others.
                let preconditioner = SparseCholesky::of_short_rows(&system, watch)?;
                let solver = Box::new(ConjugateGradients { preconditioner, expected_steps: usize::MAX });
                PricedMethod { method: NormalMethod::ConjugateGradients, solver }
            }
        };
        log::trace!("a system of order {}: {:?}", system.order(), choice.method);
        let own_parts = system.parts.len();
        Ok(Normal { system, own_parts, factored: false, choice, fallbacks, watch: watch.clone() })
    }

    pub fn method(&self) -> NormalMethod {
        self.choice.method
    }

    /// Whether a solve is by a factor alone.
    pub fn is_direct(&self) -> bool {
        self.method() != NormalMethod::ConjugateGradients
    }

    /// Sets the weights of the matrices, and any extra parts. Unchanged weights keep their factor.
    pub fn factor(&mut self, weights: Vec<Vec<f64>>, extras: Vec<Part<'a>>) -> Stoppable<()> {
        let parts = &mut self.system.parts;
        let old_weights = parts.iter().map(|part| &part.weights);
        let new_weights = weights.iter().chain(extras.iter().map(|part| &part.weights));
        if self.factored && old_weights.eq(new_weights) {
            return Ok(());
        }
        self.factored = true;
        parts.truncate(self.own_parts);
        for (part, weights) in parts.iter_mut().zip(weights) {
            part.weights = weights;
        }
        parts.extend(extras);
        self.choice.solver.factor(&self.system, &self.watch)
    }

    /// The whole inverse, if the factor is a dense one over the columns and there is memory for it.
    pub fn inverse(&self) -> Stoppable<Option<Mat<f64>>> {
        self.choice.solver.inverse(&self.watch)
    }

    /// `tolerance` bounds the relative residual, where the solve is iterative.
    pub fn solve(&mut self, rhs: &[f64], tolerance: f64) -> Stoppable<Vec<f64>> {
        let mut x = rhs.to_vec();
        let wasted = self.choice.solver.solve(&self.system, &mut x, tolerance, &self.watch)?;
        if let Some(next) = self.fallbacks.last_mut() {
            next.cost -= wasted;
        }
        let Some(factor) = self.fallbacks.pop_if(|next| next.cost <= 0.0) else { return Ok(x) };
        log::debug!("conjugate gradients have wasted the cost of a factor, which takes over");
        self.choice = factor.choice;
        self.choice.solver.factor(&self.system, &self.watch)?;
        self.solve(rhs, tolerance)
    }
}
