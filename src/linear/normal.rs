//! Chooses the cheapest method for a system, and changes its mind if conjugate gradients prove slow.

use faer::Mat;

use super::banded::{Banded, is_banded};
use super::cg::ConjugateGradients;
use super::dense::{self, DenseFactor};
use super::sparse::SparseCholesky;
use super::system::{Accuracy, LinearSolver, Part, System};
use super::wide::{self, RowFactor};
use crate::cost;
use crate::watch::{Stoppable, Watch};

/// Below this cost, a wide system keeps the factor over its columns, which is the more exact.
const LARGE_FACTOR: f64 = 10.0 * cost::NEGLIGIBLE;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Method {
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

struct Choice {
    method: Method,
    solver: Box<dyn LinearSolver>,
}

pub(crate) struct Normal<'a> {
    pub system: System<'a>,
    own_parts: usize,
    factored: bool,
    choice: Choice,
    /// Dearer and surer methods, the next one last; each with how much more may be wasted before it takes over.
    fallbacks: Vec<(Choice, f64)>,
    watch: Watch,
}

/// The cheapest factor and its cost, if one fits in memory. A sparse one is only looked for within `budget`.
fn cheapest_factor(
    system: &System,
    needs: Needs,
    budget: f64,
    watch: &Watch,
) -> Stoppable<Option<(Choice, f64)>> {
    let choice = |method, solver, cost| (Choice { method, solver }, cost);
    let matrices = || system.parts.iter().map(|part| &part.k);
    let fixed_pattern = system.quadratic.is_none() && !needs.extra_parts;
    if fixed_pattern && is_banded(matrices()) {
        return Ok(Some(choice(Method::Banded, Box::new(Banded::new(system)), 0.0)));
    }
    let dense_cost = dense::factor_cost(matrices(), system.order());
    if fixed_pattern && dense_cost > cost::NEGLIGIBLE {
        let sparse = SparseCholesky::of_all(system, needs.factors * budget.min(dense_cost), watch)?;
        if let Some(sparse) = sparse.filter(|sparse| sparse.cost < dense_cost) {
            let cost = sparse.cost;
            return Ok(Some(choice(Method::Sparse, Box::new(sparse), cost)));
        }
    }
    let dense = Box::new(DenseFactor::new(needs.accuracy));
    Ok(dense_cost.is_finite().then(|| choice(Method::Dense, dense, dense_cost)))
}

/// With its cost, where it applies. Its few steps of conjugate gradients only refine, so it counts as a dense factor.
fn row_factor(system: &System, needs: Needs) -> Option<(Choice, f64)> {
    let is_allowed = needs.accuracy == Accuracy::Quick && !needs.extra_parts;
    let (preconditioner, cost) = is_allowed.then(|| RowFactor::of(system))??;
    let solver = Box::new(ConjugateGradients { preconditioner, expected_steps: wide::STEPS });
    Some((Choice { method: Method::Dense, solver }, cost))
}

impl<'a> Normal<'a> {
    /// The parts' weights are not read until [`factor`](Self::factor) sets them.
    pub fn new(system: System<'a>, needs: Needs, watch: &Watch) -> Stoppable<Self> {
        let iterative_cost = (needs.cg_steps * system.product_cost()).max(cost::NEGLIGIBLE);
        let mut fallbacks = Vec::from_iter(cheapest_factor(&system, needs, iterative_cost, watch)?);
        let to_beat = fallbacks.last().map_or(f64::INFINITY, |(_, cost)| *cost);
        fallbacks.extend(row_factor(&system, needs).filter(|(_, cost)| to_beat > cost.max(LARGE_FACTOR)));
        let choice = match fallbacks.pop_if(|(_, cost)| *cost <= iterative_cost) {
            Some((factor, _)) => factor,
            None => {
                // A factor of the parts with very short rows, and the diagonal of the others.
                let preconditioner = SparseCholesky::of_short_rows(&system, watch)?;
                let solver = Box::new(ConjugateGradients { preconditioner, expected_steps: usize::MAX });
                Choice { method: Method::ConjugateGradients, solver }
            }
        };
        log::trace!("a system of order {}: {:?}", system.order(), choice.method);
        let (own_parts, watch) = (system.parts.len(), watch.clone());
        Ok(Normal { system, own_parts, factored: false, choice, fallbacks, watch })
    }

    pub fn method(&self) -> Method {
        self.choice.method
    }

    /// Whether a solve is by a factor alone.
    pub fn is_direct(&self) -> bool {
        self.method() != Method::ConjugateGradients
    }

    /// Sets the weights of the matrices, and any extra parts. Unchanged weights keep their factor.
    pub fn factor(&mut self, weights: Vec<Vec<f64>>, extras: Vec<Part<'a>>) -> Stoppable<()> {
        let (parts, new) =
            (&mut self.system.parts, weights.iter().chain(extras.iter().map(|part| &part.weights)));
        if std::mem::replace(&mut self.factored, true) && parts.iter().map(|part| &part.weights).eq(new) {
            return Ok(());
        }
        parts.truncate(self.own_parts);
        parts.iter_mut().zip(weights).for_each(|(part, weights)| part.weights = weights);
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
        self.fallbacks.last_mut().into_iter().for_each(|(_, left)| *left -= wasted);
        let Some((factor, _)) = self.fallbacks.pop_if(|(_, left)| *left <= 0.0) else { return Ok(x) };
        log::debug!("conjugate gradients have wasted the cost of a factor, which takes over");
        self.choice = factor;
        self.choice.solver.factor(&self.system, &self.watch)?;
        self.solve(rhs, tolerance)
    }
}
