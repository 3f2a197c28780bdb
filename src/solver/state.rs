//! A point, with everything that one pass over the data tells about it.

use std::ops::Range;
use std::sync::Arc;

use super::form::{Form, PerBlock};
use super::point::{Point, Tails};
use crate::certificate::{Claim, Evaluation, Proof, Prover, Verdict, VertexProver};
use crate::matrix::vector::{add_scaled, dot, largest, magnitude, norm, total, typical, within, zip};
use crate::problem::{Fidelity, Role, balance_by_bounds, clamp};
use crate::watch::Watch;

/// A relative violation counts as this many times the same relative excess in the objective.
const VIOLATION_PRICE: f64 = 100.0;
/// Objectives that differ by this share are equal.
const ROUNDING: f64 = 1e-13;

#[derive(Clone, Debug)]
pub(crate) struct State {
    /// Its y is in the conjugates' domains, and that of each separable block is the best reply to the others.
    pub point: Point,
    /// Kx for each block, less b for the data and any offset for the others.
    pub t: PerBlock,
    /// Aᵀy + Fᵀy: what the separable blocks and the ridge have to balance.
    pub kt_y: Vec<f64>,
    /// Infinite if anything here is not finite.
    pub objective: f64,
    /// Residuals beyond this are gross. It is infinite unless the loss grows linearly.
    pub gross: f64,
    /// The scale of the objective, unswayed by gross residuals or by a huge lambda on an inexact zero.
    pub size: f64,
    /// The certificate's own products, if those are what this was made from.
    pub evaluation: Option<Arc<Evaluation>>,
}

/// Ax − b and Aᵀy. An empty y becomes the loss's slopes.
fn data_products(form: &Form, x: &[f64], y: &mut Vec<f64>) -> (Vec<f64>, Vec<f64>) {
    let data = &form.data;
    if y.is_empty() {
        let slopes = |rows: Range<usize>, t: &mut [f64], y: &mut [f64]| {
            add_scaled(t, -1.0, &form.b[rows.clone()]);
            for (i, (&t, y)) in rows.zip(t.iter().zip(y)) {
                *y = data.function.slope(i, t);
            }
            [0.0; 2]
        };
        let found = data.k.sweep(x, slopes);
        y.resize(form.rows(), 0.0);
        data.function.move_to_subgradient(&found.products, y);
        return (found.products, found.gradient);
    }
    let is_zero = |values: &[f64]| values.iter().all(|&value| value == 0.0);
    let (mut fitted, at_y) = if is_zero(y) {
        (data.k.apply(x), vec![0.0; form.columns()])
    } else if is_zero(x) {
        (vec![0.0; form.rows()], data.k.apply_transposed(y))
    } else {
        data.k.products(Some(x), Some(y))
    };
    add_scaled(&mut fitted, -1.0, &form.b);
    (fitted, at_y)
}

impl State {
    /// By a pass in f64, which is enough to iterate from.
    pub fn new(form: &Form, mut point: Point) -> Self {
        point.tails = Tails::default();
        point.make_feasible(form);
        let (residual, mut kt_y) = data_products(form, &point.x, &mut point.y.data);
        let mut differences = Vec::new();
        if let Some(block) = form.operator() {
            let (product, ft_y) = block.k.products(Some(&point.x), Some(&point.y.operator));
            add_scaled(&mut kt_y, 1.0, &ft_y);
            differences = product;
        }
        State::from_products(form, point, residual, differences, kt_y)
    }

    /// By the certificate's pass over the caller's data, which then serves both. The form must not be restricted.
    pub fn evaluated(form: &Form, mut point: Point) -> Self {
        point.make_feasible(form);
        let x = form.uncentred((0..form.columns()).map(|j| point.at(j)).collect());
        let mut evaluation =
            Evaluation::new(&form.objective, x, point.y.data.clone(), point.y.operator.clone());
        if point.y.data.is_empty() {
            point.y.data = evaluation.data_multipliers().to_vec();
            form.data.function.project(&mut point.y.data);
        }
        evaluation.add_to_dual(&form.objective, point.tails.data.clone(), point.tails.operator.clone());
        let kt_y = centred_gradient(form, &evaluation);
        let state = State::from_products(form, point, evaluation.residuals(), evaluation.differences(), kt_y);
        State { evaluation: Some(Arc::new(evaluation)), ..state }
    }

    /// By the certificate's pass in plain f64, if the curvature of a smooth objective then shows a gap within the tolerance.
    pub(super) fn by_curvature(
        form: &Form,
        x: &[f64],
        tolerance: f64,
        watch: &Watch,
    ) -> Option<(Self, Proof)> {
        let mut prover = Prover::new(&form.objective)?;
        let measured =
            prover.measure(Claim { objective: &form.objective, x: form.coefficients_of(x), v: Vec::new() });
        let proof = prover.by_curvature(&measured, watch);
        log::debug!("by curvature, the gap is at most {:.1e}", proof.gap());
        if !proof.is_within(tolerance) {
            return None;
        }
        let (residual, gradient) = measured.into_products();
        Some((State::at_slopes(form, x.to_vec(), residual, gradient), proof))
    }

    /// By the certificate's pass in plain f64, if the point is a vertex whose rounding is within the absolute gap `allowed`.
    pub(super) fn at_vertex(
        form: &Form,
        point: &Point,
        allowed: f64,
        watch: &Watch,
    ) -> Option<(Self, Proof)> {
        let prover = VertexProver::new(&form.objective)?;
        let claim = prover.claim(form.loss?, &form.coefficients_of(&point.x), &point.y.data, watch);
        if !(claim.is_anchored() && prover.least_gap(&claim) < allowed) {
            return None;
        }
        let (Verdict { proof, gradient }, residual) = prover.examine(&claim);
        log::debug!("at a vertex, the gap is at most {:.1e}", proof.gap());
        let mut point = Point::new(point.x.clone(), point.y.clone());
        point.make_feasible(form);
        Some((State::from_products(form, point, residual, Vec::new(), gradient), proof))
    }

    /// For a smooth loss without F, from its residual and its gradient at x.
    pub(super) fn at_slopes(form: &Form, x: Vec<f64>, residual: Vec<f64>, gradient: Vec<f64>) -> Self {
        let mut y = PerBlock { data: vec![0.0; form.rows()], ..PerBlock::default() };
        form.data.function.move_to_subgradient(&residual, &mut y.data);
        State::from_products(form, Point::new(x, y), residual, Vec::new(), gradient)
    }

    /// At x = 0 with every multiplier 0, which takes no pass.
    pub(super) fn from_origin(form: &Form) -> Self {
        State::from_residual(form, vec![0.0; form.columns()], form.b.iter().map(|b| -b).collect())
    }

    /// Where any Fx is 0, from a known residual and with no pass: every multiplier is 0.
    pub fn from_residual(form: &Form, x: Vec<f64>, residual: Vec<f64>) -> Self {
        let point = Point { x, ..Point::origin(form) };
        let differences = vec![0.0; point.y.operator.len()];
        State::from_products(form, point, residual, differences, vec![0.0; form.columns()])
    }

    pub fn from_products(
        form: &Form,
        point: Point,
        residual: Vec<f64>,
        differences: Vec<f64>,
        kt_y: Vec<f64>,
    ) -> Self {
        let gross = form.objective.gross_residual(|i| residual[i]);
        let t = PerBlock { data: residual, operator: differences, ..PerBlock::default() };
        let mut state = State { point, t, kt_y, objective: 0.0, gross, size: 0.0, evaluation: None };
        state.reply_with_separable(form);
        state.measure(form);
        state
    }

    /// Gives each separable block its products, and the multipliers that balance the others best.
    fn reply_with_separable(&mut self, form: &Form) {
        for (selection, block) in form.separable() {
            self.t[block.role] = selection.products(&self.point.x);
        }
        if let Some((selection, block)) = form.bounds() {
            let bounds = (selection, &block.function);
            let penalty = form.coefficients().map(|(selection, block)| (selection, &block.function));
            self.point.y.bounds =
                balance_by_bounds(bounds, penalty, &form.ridge, &self.point.x, &mut self.kt_y.clone());
        }
        if let Some((_, block)) = form.coefficients() {
            self.point.y.coefficients = self.required_multipliers(form);
            block.function.move_to_subgradient(&self.t.coefficients, &mut self.point.y.coefficients);
        }
    }

    /// Sets the objective and its size.
    fn measure(&mut self, form: &Form) {
        let Point { x, y, .. } = &self.point;
        let loss = form.data.function.value(&self.t.data);
        let capped_loss = self.capped().map_or(loss, |capped| form.data.function.value(&capped));
        let at_multipliers =
            form.penalties().map(|(role, _)| total(&y[role], &self.t[role], |y, t| (y * t).abs()));
        let ridge = self.ridge_value(form);
        self.size = capped_loss + at_multipliers.sum::<f64>() + ridge;
        let objective = loss + self.norms_value(form) + ridge;
        let is_finite = [x, &self.kt_y, &self.t.data].iter().all(|values| within(values, f64::MAX));
        self.objective = if is_finite && objective.is_finite() { objective } else { f64::INFINITY };
    }

    fn ridge_value(&self, form: &Form) -> f64 {
        0.5 * dot(&zip(&form.ridge, &self.point.x, |ridge, x| ridge * x), &self.point.x)
    }

    fn norms_value(&self, form: &Form) -> f64 {
        form.penalties().map(|(role, block)| block.function.value(&self.t[role])).sum()
    }

    /// The residual with its gross entries capped, if it has any.
    fn capped(&self) -> Option<Vec<f64>> {
        if self.gross.is_infinite() || within(&self.t.data, self.gross) {
            return None;
        }
        Some(self.t.data.iter().map(|&t| clamp(t, -self.gross, self.gross)).collect())
    }

    /// The multipliers of the norm of x that would make the gradient vanish.
    pub fn required_multipliers(&self, form: &Form) -> Vec<f64> {
        let Some((penalty, _)) = form.coefficients() else { return Vec::new() };
        let mut others = zip(&form.ridge, &self.point.x, |ridge, x| ridge * x);
        if let Some((bounds, _)) = form.bounds() {
            bounds.add_transposed(&self.point.y.bounds, &mut others);
        }
        penalty.multipliers(|j| -(self.kt_y[j] + others[j]))
    }

    /// For each row of that norm, the required multiplier as a share of the largest allowed.
    pub fn gauges(&self, form: &Form) -> Vec<f64> {
        form.coefficients()
            .map_or(Vec::new(), |(_, block)| block.function.gauge(&self.required_multipliers(form)))
    }

    /// The subgradient of the separable blocks and the ridge that y stands for.
    pub fn subgradient(&self, form: &Form) -> Vec<f64> {
        let mut sum = zip(&form.ridge, &self.point.x, |ridge, x| ridge * x);
        for (selection, block) in form.separable() {
            selection.add_transposed(&self.point.y[block.role], &mut sum);
        }
        sum
    }

    /// The gradient in x of the Lagrangian: the dual residual.
    pub fn gradient(&self, form: &Form) -> Vec<f64> {
        zip(&self.kt_y, &self.subgradient(form), |kt_y, subgradient| kt_y + subgradient)
    }

    /// What the gap might be once y is repaired: the Fenchel–Young terms, and the square of the dual residual.
    pub fn estimated_gap(&self, form: &Form) -> f64 {
        let y = &self.point.y;
        let data = form.data.function.gap(self.capped().as_ref().unwrap_or(&self.t.data), &y.data);
        let operator = form.operator().map_or(0.0, |block| block.function.gap(&self.t.operator, &y.operator));
        let dual_residual = largest(zip(&self.gradient(form), &form.column_scale, |g, scale| g * scale));
        let of_dual = 0.01 * dual_residual.powi(2) / form.data.dual_square(&y.data);
        ((data + operator) / self.size).max(of_dual).max(self.violation(form))
    }

    /// The part of the gap that is of the first order in the dual residual of the penalised columns.
    pub fn first_order_gap(&self, form: &Form) -> f64 {
        let Some((_, block)) = form.coefficients() else { return 0.0 };
        let mut required = self.required_multipliers(form);
        let theta = block.function.feasible_scale(&required);
        for y in &mut required {
            *y *= theta;
        }
        block.function.gap(&self.t.coefficients, &required) / self.size + (1.0 - theta).powi(2)
    }

    /// How far a constraint on the residual is from being met, relative to b.
    pub fn violation(&self, form: &Form) -> f64 {
        let relative =
            |excess: f64, of: f64| if excess <= 0.0 { 0.0 } else { excess / of.max(f64::MIN_POSITIVE) };
        let scaled_norm = |values: &[f64]| form.data.primal_square(values).sqrt();
        let t = &self.t.data;
        match form.objective.fidelity {
            Fidelity::Loss(_) | Fidelity::Likelihood(_) => 0.0,
            Fidelity::Ball(radius) => relative(norm(t) - radius, norm(&form.b)),
            Fidelity::Equality => {
                relative(scaled_norm(t), scaled_norm(&form.b)).max(relative(norm(t), norm(&form.b)))
            }
        }
    }

    /// Whether this is at least as good a primal point as `other`, up to rounding.
    pub fn is_no_worse(&self, other: &State, form: &Form) -> bool {
        let price = VIOLATION_PRICE * self.objective.max(other.objective).min(f64::MAX);
        let merit = |state: &State| state.objective + state.violation(form) * price;
        self.objective.is_finite() && merit(self) <= merit(other) * (1.0 + ROUNDING)
    }

    /// The size of the objective; or, before there is any, what the residual suggests that it will be.
    pub fn objective_scale(&self, form: &Form) -> f64 {
        let guess = || self.natural_rho(form).data * form.data.primal_square(&self.t.data);
        magnitude(self.size).or_else(|| magnitude(guess())).unwrap_or(1.0)
    }

    /// That of a likelihood's rows, as a cautious model has it; and otherwise 1.
    pub fn mean_curvature(&self, form: &Form) -> f64 {
        let sum = form.outcomes().map(|rows| rows.total(|i| rows.loss().damped(i, self.t.data[i], 0.25).1));
        sum.and_then(|sum| magnitude(sum / form.objective.matrices.survey.total_weight)).unwrap_or(1.0)
    }

    pub fn natural_rho(&self, form: &Form) -> NaturalRho {
        let data = &form.data;
        let signal = match form.loss {
            None if form.outcomes().is_some() => norm(&data.scale),
            Some(loss) if loss.is_robust() => form.objective.spread.signal * norm(&data.scale),
            _ => data.primal_square(&form.b).sqrt(),
        };
        let signal = magnitude(signal).unwrap_or(1.0);
        let of_data = if form.outcomes().is_some() {
            self.mean_curvature(form)
        } else if let Some(loss) = form.loss {
            let usual = typical(form.rows(), |i| magnitude(self.t.data[i]).filter(|_| data.scale[i] > 0.0));
            let curvature = loss.gamma.max(2.0 * usual.unwrap_or(0.0) / (loss.hi - loss.lo));
            magnitude(curvature).unwrap_or(1.0).recip()
        } else {
            let bound = form.penalties().find_map(|(_, block)| block.typical_bound()).unwrap_or(1.0);
            bound * (form.rows() as f64).sqrt() / signal
        };
        // A coefficient on a unit column is at most about the signal's size, and is seldom a tenth of it.
        let of_bound = |bound: f64| clamp(10.0 * bound / signal, 1e-12 * of_data, of_data);
        let penalties = form
            .penalties()
            .map(|(role, block)| (role, block.typical_bound().map_or(0.1 * of_data, of_bound)));
        NaturalRho { data: of_data, penalties: penalties.collect() }
    }
}

/// For each block, the ratio of a typical multiplier to a typical product, in scaled units.
pub(crate) struct NaturalRho {
    pub data: f64,
    penalties: Vec<(Role, f64)>,
}

impl NaturalRho {
    pub fn of_penalty(&self, role: Role) -> Option<f64> {
        self.penalties.iter().find(|(own, _)| *own == role).map(|&(_, rho)| rho)
    }

    pub fn least(&self) -> f64 {
        self.penalties.iter().fold(self.data, |least, &(_, rho)| least.min(rho))
    }
}

/// Aᵀy + Fᵀy for the form's centred columns.
pub(super) fn centred_gradient(form: &Form, evaluation: &Evaluation) -> Vec<f64> {
    evaluation.gradient(&form.objective, |j| *form.data.k.shift().get(j).unwrap_or(&0.0))
}
