//! The bound for a smooth loss, from its gradient g at x and a Gram matrix G = RᵀR of its curvature.
//!
//! Near x the loss is at least its tangent plus c·‖RΔ‖²/2, for a c that allows for the rounding in G and for any change in
//! the curvature. With the penalties, that is a least-squares problem of n rows, which has a certificate of its own. If no
//! row leaves the piece that G counts on before that problem's minimum, then the minimum bounds the objective's.
//!
//! The same problem is the model of a proximal Newton step, so one solve gives both the proof and the next point.

use std::f64::consts::LN_2;
use std::sync::Arc;

use super::factor::{GramFactor, LEAST_PIVOT};
use super::subproblem::{Confinement, Solved, Valuation};
use crate::certificate::allowance::{self, ROUNDING};
use crate::certificate::proof::Proof;
use crate::error::Result;
use crate::matrix::vector::{dot, norm, zip};
use crate::matrix::{Matrix, Reads};
use crate::problem::{Loss, Matrices, Objective, Problem};
use crate::rows::{
    Curvature, Evaluated, GramPrecision, GramRequest, MeasuredGram, Overview, Probe, RowLoss, half_width,
};
use crate::watch::Watch;

/// c, before any change in the curvature. The rounding in G may take half of what it leaves.
const CURVATURE_SHARE: f64 = 0.5;
/// A last row keeps a model's objective from vanishing, at this share of the real one.
const CONSTANT_SHARE: f64 = 1e-6;
/// A Gram matrix in f32 is raised by this share of its diagonal, which covers its errors.
const SINGLE_DAMPING: f64 = 4e-6;
/// A ridge whose share of the curvature is below this only corrects the solution by R, in so many sweeps.
const SLIGHT_RIDGE: f64 = 0.03;
const RIDGE_SWEEPS: usize = 3;

/// Why there is no proof.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Obstacle {
    /// G has too few digits to tell.
    IllConditioned,
    /// The gradient has a part in which G has no curvature.
    FlatDirection,
    /// G is only for steering, or some rows may have moved too far from where it was formed.
    StaleGram,
}

/// A Gram matrix, as the rows of a least-squares problem.
pub(crate) struct QuadraticModel<'a> {
    factor: GramFactor,
    request: GramRequest,
    total_weight: f64,
    /// Where the matrix was formed.
    probes: Vec<Probe>,
    /// A row's t changes by at most this times ‖RΔ‖.
    leverage: f64,
    /// Those of the [Gram matrix](crate::rows::MeasuredGram).
    column_errors: Vec<f64>,
    /// Has the rows of R, and rows of zeros after them up to n + 1.
    problem: Problem<'a>,
    matrices: Arc<Matrices<'a>>,
}

/// The model at one point, for a curvature of `stiffness` times the Gram matrix.
pub(crate) struct LocalModel<'m, 'a> {
    model: &'m QuadraticModel<'a>,
    point: &'m Evaluated,
    stiffness: f64,
    /// The model's gradient is Rᵀu.
    u: Vec<f64>,
    /// The model over the stiffness, at the best intercept for each x.
    problem: Problem<'a>,
    objective: Objective<'a>,
}

/// What a solved model shows of its point.
pub(crate) struct Assessment {
    pub proof: std::result::Result<Proof, Obstacle>,
    /// Their value there.
    pub penalties: f64,
}

impl<'a> QuadraticModel<'a> {
    /// `None` if the matrix is of no use, or the watch has stopped.
    pub fn new(
        gram: MeasuredGram,
        problem: &Problem<'a>,
        overview: &Overview,
        watch: &Watch,
    ) -> Result<Option<Self>> {
        let MeasuredGram { sum, request, probes } = gram;
        let frame = &overview.frame;
        let mut matrix = sum.matrix();
        if matrix.ncols() != frame.scale.len() || !matrix.is_all_finite() {
            return Ok(None);
        }
        if request.precision == GramPrecision::Single {
            for j in 0..matrix.ncols() {
                matrix[(j, j)] *= 1.0 + SINGLE_DAMPING;
            }
        }
        let factor = if sum.is_triangular {
            GramFactor::of_triangle(&matrix, frame, sum.total_weight, watch)
        } else {
            GramFactor::of_gram(&matrix, frame, sum.depth, &sum.column_errors, watch)
        };
        let Ok(Some(factor)) = factor else { return Ok(None) };

        let n = frame.features();
        let mut entries = Vec::with_capacity((n + 1) * n);
        for (j, column) in factor.of_coefficients().col_iter().enumerate() {
            entries.extend(column.iter());
            entries.resize((n + 1) * (j + 1), 0.0);
        }
        let a = Matrix::column_major(n + 1, n, entries)?;
        let problem =
            problem.reweighted(Loss::Squared, 1.0).on_rows(a, vec![0.0; n + 1], &overview.penalty_scale)?;
        let matrices = Arc::new(Matrices::new(&problem, &Reads::default())?);

        let by_length = sum.longest_row * factor.inverse_norm(|j| frame.scale[j]);
        let leverage = by_length.min(sum.least_weight.sqrt().recip());
        Ok(Some(QuadraticModel {
            factor,
            request,
            total_weight: sum.total_weight,
            probes,
            leverage,
            column_errors: sum.column_errors,
            problem,
            matrices,
        }))
    }

    pub fn factor(&self) -> &GramFactor {
        &self.factor
    }

    /// How the Gram matrix was formed.
    pub fn request(&self) -> GramRequest {
        self.request
    }

    /// The least-squares problem whose rows are those of R, with the penalties of `problem` and the response `b`.
    pub(super) fn least_squares(
        &self,
        problem: &Problem<'a>,
        b: Vec<f64>,
        stiffness: f64,
    ) -> Result<Problem<'a>> {
        self.problem.with_penalties_of(problem).reweighted(Loss::Squared, stiffness.recip()).with_response(b)
    }

    /// Of the rows' weights in the Gram matrix.
    pub fn total_weight(&self) -> f64 {
        self.total_weight
    }

    /// With the penalties of `problem`.
    pub fn at<'m>(
        &'m self,
        point: &'m Evaluated,
        problem: &Problem<'a>,
        stiffness: f64,
    ) -> Result<LocalModel<'m, 'a>> {
        let u = self.factor.solve_transposed(&point.sums.gradient);
        let fitted = self.factor.apply(&point.x);
        let first = u.len() - self.factor.of_coefficients().nrows();
        let mut b = zip(&fitted[first..], &u[first..], |fitted, u| fitted - u / stiffness);
        b.resize(self.problem.a.columns(), 0.0);
        b.push((2.0 * CONSTANT_SHARE * point.sums.capped_loss.max(0.0) / stiffness).sqrt());
        let problem = self.least_squares(problem, b, stiffness)?;
        let objective = Objective::new(&problem, &self.matrices);
        Ok(LocalModel { model: self, point, stiffness, u, problem, objective })
    }

    /// ‖RΔ‖ from the point to the nearest at which G was formed for the same loss.
    fn drift(&self, point: &Evaluated) -> Option<f64> {
        let distance =
            |probe: &Probe| norm(&self.factor.apply(&zip(&point.x, &probe.x, |x, other| x - other)));
        let mut probes = self.probes.iter().filter(|probe| probe.loss == point.loss);
        if point.loss.is_squared() {
            // Its curvature is the same everywhere.
            return probes.next().map(|_| 0.0);
        }
        probes.map(distance).reduce(f64::min)
    }
}

impl<'a> LocalModel<'_, 'a> {
    /// The one to solve.
    pub fn problem(&self) -> &Problem<'a> {
        &self.problem
    }

    /// The ridge's gradient at some coefficients, over the stiffness.
    fn ridge_gradient(&self, coefficients: &[f64]) -> Vec<f64> {
        let mut gradient =
            zip(&self.objective.ridge, &coefficients[..self.objective.ridge.len()], |ridge, x| ridge * x);
        gradient.resize(self.point.x.len(), 0.0);
        gradient
    }

    /// The coefficients that solve it, if R alone gives them: it has full rank, and no penalty but a slight ridge.
    pub fn solve_directly(&self) -> Option<Vec<f64>> {
        let factor = &self.model.factor;
        let x = &self.point.x;
        if !self.objective.penalties.is_empty() || factor.rank() < x.len() {
            return None;
        }
        let ridge = &self.objective.ridge;
        let share = factor.inverse_norm(|j| ridge.get(j).unwrap_or(&0.0).sqrt().recip()).powi(2);
        if !share.le(&SLIGHT_RIDGE) {
            return None;
        }
        let mut next = x.clone();
        for _ in 0..if share > 0.0 { RIDGE_SWEEPS } else { 1 } {
            let gradient = zip(&self.point.sums.gradient, &self.ridge_gradient(&next), |g, ridge| {
                g / self.stiffness + ridge
            });
            next = zip(x, &factor.newton_step(&gradient), |x, step| x + step);
        }
        next.truncate(ridge.len());
        Some(next)
    }

    /// Without a solution, how far the model over the stiffness can fall from x, where it has these `residuals`.
    ///
    /// It curves at least as G does, so that is half the square of its gradient in R⁻ᵀ.
    fn decrease_by_gradient(&self, residuals: &[f64]) -> f64 {
        let factor = &self.model.factor;
        if !self.objective.penalties.is_empty() || factor.rank() < self.point.x.len() {
            return f64::INFINITY;
        }
        let of_ridge = self.ridge_gradient(&self.point.x);
        let v = factor.solve_transposed(&of_ridge);
        let missed = zip(&of_ridge, &factor.apply_transposed(&v), |wanted, found| (wanted - found).abs());
        let rounding = allowance::sum_error(v.len()) * norm(&v);
        let error =
            factor.largest_solution(|j| missed[j] + rounding * factor.norms[j]) + ROUNDING * norm(residuals);
        let n = self.objective.ridge.len();
        0.5 * (norm(&zip(&residuals[..n], &v[v.len() - n..], |t, v| t + v)) + error).powi(2)
    }

    /// A solution's coefficients, with any intercept that is best for them.
    pub fn minimiser(&self, coefficients: &[f64]) -> Vec<f64> {
        let factor = &self.model.factor;
        let mut next = coefficients.to_vec();
        if let Some(&intercept) = self.point.x.get(next.len()) {
            // Only the first row of R involves it.
            next.push(intercept);
            let moved = factor.apply(&zip(&next, &self.point.x, |next, x| next - x))[0];
            next[coefficients.len()] -= (moved + self.u[0] / self.stiffness) / factor.of_intercept();
        }
        next
    }

    /// For each feature, whether neither a penalty nor a bound keeps its coefficient from going on as it does in this step.
    pub fn unconfined(&self, step: &[f64]) -> Vec<bool> {
        let is_unconfined = |(j, column): (usize, &Confinement)| {
            let is_unbounded = self.objective.bounds.at(j).contains(f64::INFINITY.copysign(step[j]));
            is_unbounded && column.largest_size(1.0).is_infinite()
        };
        Confinement::of_columns(&self.objective).iter().enumerate().map(is_unconfined).collect()
    }

    /// `solved` is a solution of [`problem`](Self::problem), which one that is [solved directly](Self::solve_directly) does
    /// not need. The tolerance only tells which obstacle to name.
    pub fn assess(&self, solved: Option<&Solved>, overview: &Overview, tolerance: f64) -> Assessment {
        let sums = &self.point.sums;
        let x = &self.point.x[..overview.frame.features()];
        let is_exact = allowance::is_all_rounding(sums.misfit, &overview.frame);
        // A matrix that only steers, and has lost no column, has nothing to show.
        if solved.is_none() && self.model.request.curvature == Curvature::Damped && !is_exact {
            let penalties = 0.5 * self.stiffness * dot(x, &self.ridge_gradient(x)[..x.len()]);
            return Assessment { proof: Err(Obstacle::StaleGram), penalties };
        }
        let terms = Valuation::new(&self.objective, x);
        let penalties = self.stiffness * terms.penalties;
        let proof = if penalties == 0.0 && is_exact {
            Ok(Proof::of_exact_fit(sums.loss))
        } else {
            Minorant::new(self, overview, &terms, solved).proof(tolerance)
        };
        Assessment { proof, penalties }
    }
}

struct Minorant<'b, 'a> {
    local: &'b LocalModel<'b, 'a>,
    overview: &'b Overview<'b>,
    objective: f64,
    capped_objective: f64,
    /// The model is nowhere lower than it is at x by more than this.
    decrease: f64,
    /// For each column, how far the model's gradient is from the pass's.
    missed: Vec<f64>,
    /// For each column, how far the pass's may be from the true one.
    pass_errors: Vec<f64>,
    /// A bound on the error in u from both of those, and from the rounding of the model's response.
    u_error: f64,
}

impl<'b, 'a> Minorant<'b, 'a> {
    fn new(
        local: &'b LocalModel<'b, 'a>,
        overview: &'b Overview<'b>,
        terms: &Valuation,
        solved: Option<&Solved>,
    ) -> Self {
        let LocalModel { model, point, stiffness, ref u, .. } = *local;
        let (of_intercept, of_coefficients) = u.split_at(usize::from(overview.frame.intercept));

        let value = 0.5 * dot(&terms.residuals, &terms.residuals) + terms.penalties;
        let by_coefficients = match solved {
            Some(solved) => (value * (1.0 + 2.0 * ROUNDING) - solved.proof.lower_bound).max(0.0),
            None => local.decrease_by_gradient(&terms.residuals[..of_coefficients.len()]),
        };
        let by_intercept = 0.5 * dot(of_intercept, of_intercept) / stiffness;

        let missed =
            zip(&point.sums.gradient, &model.factor.apply_transposed(u), |g, modelled| (g - modelled).abs());
        let pass_errors = allowance::gradient_errors(point, &overview.norms);
        let of_gradient = model.factor.largest_solution(|j| missed[j] + pass_errors[j]);
        // At x, the model's residuals would be u over the stiffness if its response had not been rounded.
        let of_response =
            norm(&zip(&terms.residuals[..of_coefficients.len()], of_coefficients, |t, u| stiffness * t - u));
        Minorant {
            local,
            overview,
            objective: point.sums.loss + stiffness * terms.penalties,
            capped_objective: point.sums.capped_loss + stiffness * terms.penalties,
            decrease: stiffness * by_coefficients + by_intercept,
            missed,
            pass_errors,
            u_error: of_gradient + of_response + ROUNDING * norm(u),
        }
    }

    fn proof(&self, tolerance: f64) -> std::result::Result<Proof, Obstacle> {
        let LocalModel { model, point, .. } = *self.local;
        let Curvature::Own { margin } = model.request.curvature else {
            return Err(if self.has_lost_a_column() {
                Obstacle::IllConditioned
            } else {
                Obstacle::StaleGram
            });
        };
        let Some(drift) = model.drift(point) else { return Err(Obstacle::StaleGram) };
        if model.request.precision == GramPrecision::Single {
            return Err(Obstacle::StaleGram);
        }
        if !model.factor.rounding.lt(&(0.5 * CURVATURE_SHARE)) {
            return Err(Obstacle::IllConditioned);
        }
        let charge = self.charge_for_dependent_columns(0.5 * tolerance * self.capped_objective)?;

        // c, and how far a row's t may move before it has less curvature than that counts on.
        let (share, room) = match point.loss {
            RowLoss::Term(term) => (CURVATURE_SHARE, margin * half_width(term)),
            // A likelihood's curvature falls by no more than a factor of e for each unit.
            RowLoss::Likelihood(_) => (CURVATURE_SHARE / 2.0, LN_2),
        };
        let fall = self.fall(share) + charge;
        let farthest_move = 2.0 * model.leverage * (drift + (2.0 * fall / share).sqrt());
        if !(room.is_infinite() || farthest_move <= room) {
            return Err(Obstacle::StaleGram);
        }

        // The pass's residuals are those of a slightly different response.
        let of_residuals =
            (0.5 * point.sums.most_curvature).sqrt() * allowance::residual_error(point, self.overview);
        let gap = (fall.sqrt() + 2.0 * of_residuals).powi(2);
        let proof = Proof::new(self.objective, self.capped_objective, gap / self.capped_objective)
            .by("by a minorant");
        Ok(Proof { dual_energy: self.dual_energy(gap), ..proof })
    }

    /// How far the minorant with this `share` of G can fall. It curves less than the model, but falls only in proportion.
    fn fall(&self, share: f64) -> f64 {
        let of_model = self.decrease * (self.local.stiffness / share).max(1.0);
        (of_model.sqrt() + self.u_error / (2.0 * share).sqrt()).powi(2)
    }

    /// Those that the factor has left out, and that are not all zeros.
    fn dependent_columns(&self) -> Vec<usize> {
        let norms = &self.overview.norms;
        let mut is_kept = vec![false; norms.len()];
        for &j in &self.local.model.factor.kept {
            is_kept[j] = true;
        }
        (0..norms.len()).filter(|&j| !is_kept[j] && norms[j] > 0.0).collect()
    }

    /// How far the gradient that the model misses in a dependent column may be from the true one.
    fn error_in(&self, column: usize) -> f64 {
        self.pass_errors[column] + self.local.model.factor.norms[column] * self.u_error
    }

    /// Whether a column only seems dependent because G has squared the condition number. Every row has some weight in a
    /// damped G, so the gradient in a column that is truly dependent follows from the others.
    fn has_lost_a_column(&self) -> bool {
        let factor = &self.local.model.factor;
        let of_factor = factor.rounding.min(LEAST_PIVOT) * norm(&self.local.u);
        let is_lost = |j: usize| self.missed[j] > self.error_in(j) + factor.norms[j] * of_factor;
        !factor.has_exact_rank && self.dependent_columns().into_iter().any(is_lost)
    }

    /// What the model misses of the gradient in a dependent column is charged at the distance that its coefficient can move.
    fn charge_for_dependent_columns(&self, most: f64) -> std::result::Result<f64, Obstacle> {
        let LocalModel { model, point, stiffness, ref u, ref objective, .. } = *self.local;
        let factor = &model.factor;
        let norms = &self.overview.norms;
        let confinements = Confinement::of_columns(objective);
        let mut charge = 0.0;
        // By the rounding of those columns in G, ‖RΔ‖ may be too large by this much.
        let mut overstated = 0.0;
        for j in self.dependent_columns() {
            let missed = self.missed[j];
            let by_penalty = point.x[j].abs() + confinements[j].largest_size(self.objective / stiffness);
            let distance = by_penalty.min(objective.bounds.at(j).reach_from(point.x[j]));
            // Zero times an infinite distance is no bound.
            let mut least = ((missed + self.error_in(j)) * distance).min(f64::INFINITY);

            let of_factor = 4.0 * norms.len() as f64 * ROUNDING * factor.norms[j] * norm(u);
            if factor.has_exact_rank && missed <= self.error_in(j) + of_factor {
                least = least.min(missed * allowance::plausible_move_in(self.overview, j, point.x[j]));
            }
            charge += least;
            if let Some(error) = model.column_errors.get(j) {
                overstated += error * distance;
            }
            // (a − d)²/2 ≥ 3a²/8 − 2d², and c has room for that quarter.
            if !(charge + 2.0 * overstated * overstated).le(&most) {
                let is_gross = missed > LEAST_PIVOT.sqrt() * norms[j] * point.sums.dual_energy.sqrt();
                let is_real = is_gross || factor.has_exact_rank;
                return Err(if is_real { Obstacle::FlatDirection } else { Obstacle::IllConditioned });
            }
        }
        Ok(charge + 2.0 * overstated * overstated)
    }

    /// Bounds on Σ y²/w at the optimum, whose slopes are within √(2·gap) of the pass's.
    fn dual_energy(&self, gap: f64) -> [f64; 2] {
        let point = self.local.point;
        let slopes = point.sums.dual_energy.sqrt();
        let change = (2.0 * gap).sqrt() + allowance::sum_error(point.depth) * slopes;
        [(slopes - change).max(0.0).powi(2), (slopes + change).powi(2)]
    }
}
