//! A primal and dual point, with everything that one pass over the data tells about it.

use std::ops::Range;
use std::sync::Arc;

use super::form::{Block, Form, PerBlock};
use crate::certificate::{Claim, Evaluation, Proof, Prover, Verdict, VertexProver};
use crate::matrix::Double;
use crate::matrix::vector::{
    add_scaled, dot, largest, magnitude, norm, reciprocal, total, typical, within, zip,
};
use crate::problem::{Function, clamp};
use crate::watch::Watch;

/// The digits beyond f64 of x, and of the multipliers of the data and F. An empty vector has none.
#[derive(Clone, Debug, Default)]
pub(crate) struct Tails {
    pub x: Vec<f64>,
    pub data: Vec<f64>,
    pub operator: Vec<f64>,
}

/// x, and a multiplier y for each row of each block.
#[derive(Clone, Debug)]
pub(crate) struct Point {
    pub x: Vec<f64>,
    /// If the data's are left empty, they are the loss's slopes at the residual.
    pub y: PerBlock,
    pub tails: Tails,
}

impl Point {
    pub fn new(x: Vec<f64>, y: PerBlock) -> Self {
        Point { x, y, tails: Tails::default() }
    }

    pub fn origin(form: &Form) -> Self {
        let mut y = PerBlock::default();
        form.blocks().for_each(|(role, block)| y[role] = vec![0.0; block.rows()]);
        Point::new(vec![0.0; form.columns()], y)
    }

    /// Sets an entry of x, exactly.
    pub fn set(&mut self, column: usize, value: Double) {
        if value.tail != 0.0 {
            self.tails.x.resize(self.x.len(), 0.0);
        }
        self.x[column] = value.head;
        self.tails.x.get_mut(column).into_iter().for_each(|tail| *tail = value.tail);
    }

    pub fn at(&self, column: usize) -> Double {
        Double::sum(self.x[column], *self.tails.x.get(column).unwrap_or(&0.0))
    }

    /// Sets the data's multipliers to the loss's slopes.
    pub(super) fn take_slopes(&mut self, form: &Form) {
        let residual = zip(&form.data.k.apply(&self.x), &form.b, |fitted, b| fitted - b);
        self.y.data.resize(form.rows(), 0.0);
        form.data.function.move_to_subgradient(&residual, &mut self.y.data);
    }

    /// For a squared loss whose rows have one entry each, with this `curvature` for each column: lets those rows take
    /// up what is left of the gradient, unless that would add more than `allowed` to the gap. It spares a repair.
    pub(super) fn balance_by_loss(&mut self, form: &Form, curvature: &[f64], allowed: f64) {
        let mut gradient = zip(&form.ridge, &self.x, |ridge, x| ridge * x);
        for (role, block) in form.blocks() {
            add_scaled(&mut gradient, 1.0, &block.k.apply_transposed(&self.y[role]));
        }
        let step = zip(&gradient, curvature, |g, curvature| g * reciprocal(curvature));
        if 0.5 * dot(&gradient, &step) <= allowed {
            let change = zip(&form.data.k.apply(&step), &form.data.scale, |s, scale| s * scale * scale);
            add_scaled(&mut self.y.data, -1.0, &change);
        }
    }

    /// Moves x into the penalty's domain, and y into the conjugates'. A y that has tails keeps its sum.
    fn make_feasible(&mut self, form: &Form) {
        if let Some((penalty, block)) = &form.coefficients {
            for (&j, removed) in penalty.columns.iter().zip(block.function.forced_to_zero(block.rows())) {
                if removed || (penalty.nonnegative && self.x[j] <= 0.0) {
                    self.set(j, Double::ZERO);
                }
            }
        }
        let project = |function: &Function, y: &mut [f64], tails: &mut [f64]| {
            let before = y[..tails.len()].to_vec();
            function.project(y);
            tails.iter_mut().zip(before.iter().zip(&*y)).for_each(|(tail, (before, y))| *tail += before - y);
        };
        project(&form.data.function, &mut self.y.data, &mut self.tails.data);
        if let Some(block) = &form.operator {
            project(&block.function, &mut self.y.operator, &mut self.tails.operator);
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct State {
    /// Its y is in the conjugates' domains, and the coefficient block's is the best reply to the others.
    pub point: Point,
    /// Kx for each block, less b for the data.
    pub t: PerBlock,
    /// Aᵀy + Fᵀy: what the penalty on the coefficients and the ridge have to balance.
    pub kt_y: Vec<f64>,
    /// Infinite if anything here is not finite.
    pub objective: f64,
    /// Residuals beyond this are gross. It is infinite unless the loss grows linearly.
    pub gross: f64,
    /// The scale of the objective, unswayed by gross residuals or by a huge lambda on an inexact zero.
    pub size: f64,
    /// The certificate's own products, if those are what this was made from.
    pub evaluation: Option<Arc<Evaluation>>,
    /// Whether the products are a backend's, and so have only the digits of f32.
    pub is_rough: bool,
}

impl State {
    /// By a pass in f64, which is enough to iterate from.
    pub fn new(form: &Form, mut point: Point) -> Self {
        point.tails = Tails::default();
        point.make_feasible(form);
        let (data, is_zero) = (&form.data, |values: &[f64]| values.iter().all(|&value| value == 0.0));
        let (residual, mut at_y) = if point.y.data.is_empty() {
            let slopes = |rows: Range<usize>, t: &mut [f64], y: &mut [f64]| {
                add_scaled(t, -1.0, &form.b[rows.clone()]);
                rows.zip(t.iter().zip(y)).for_each(|(i, (&t, y))| *y = data.function.slope(i, t));
                [0.0; 2]
            };
            let found = data.k.sweep(&point.x, slopes);
            point.y.data = vec![0.0; form.rows()];
            data.function.move_to_subgradient(&found.products, &mut point.y.data);
            (found.products, found.gradient)
        } else {
            let (mut fitted, at_y) = match (is_zero(&point.x), is_zero(&point.y.data)) {
                (_, true) => (data.k.apply(&point.x), vec![0.0; form.columns()]),
                (true, false) => (vec![0.0; form.rows()], data.k.apply_transposed(&point.y.data)),
                (false, false) => data.k.products(Some(&point.x), Some(&point.y.data)),
            };
            add_scaled(&mut fitted, -1.0, &form.b);
            (fitted, at_y)
        };
        let mut differences = Vec::new();
        if let Some(block) = &form.operator {
            let (product, ft_y) = block.k.products(Some(&point.x), Some(&point.y.operator));
            add_scaled(&mut at_y, 1.0, &ft_y);
            differences = product;
        }
        State::from_products(form, point, residual, differences, at_y)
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
    pub(super) fn proven<'a>(
        form: &Form<'a>,
        x: &[f64],
        (mut prover, tolerance): (Prover<'a>, f64),
        watch: &Watch,
    ) -> Option<(Self, Proof)> {
        let measured =
            prover.measure(Claim { objective: &form.objective, x: form.coefficients_of(x), v: Vec::new() });
        let proof = prover.by_curvature(&measured, watch);
        log::debug!("by curvature, the gap is at most {:.1e}", proof.gap());
        (proof.is_within(tolerance))
            .then(|| (State::at_slopes(form, x.to_vec(), measured.into_products()), proof))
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
        (claim.is_anchored() && prover.least_gap(&claim) < allowed).then_some(())?;
        let (Verdict { proof, gradient }, residual) = prover.examine(&claim);
        log::debug!("at a vertex, the gap is at most {:.1e}", proof.gap());
        let mut point = Point::new(point.x.clone(), point.y.clone());
        point.make_feasible(form);
        Some((State::from_products(form, point, residual, Vec::new(), gradient), proof))
    }

    /// For a smooth loss without F, from its residual and its gradient at x.
    pub(super) fn at_slopes(form: &Form, x: Vec<f64>, (residual, gradient): (Vec<f64>, Vec<f64>)) -> Self {
        let mut y = PerBlock { data: vec![0.0; form.rows()], ..PerBlock::default() };
        form.data.function.move_to_subgradient(&residual, &mut y.data);
        State::from_products(form, Point::new(x, y), residual, Vec::new(), gradient)
    }

    /// At x = 0 with every multiplier 0, which takes no pass.
    pub(super) fn from_origin(form: &Form) -> Self {
        let residual = form.b.iter().map(|b| -b).collect();
        let differences = vec![0.0; form.operator.as_ref().map_or(0, |block| block.rows())];
        State::from_products(form, Point::origin(form), residual, differences, vec![0.0; form.columns()])
    }

    /// For a form without penalties, from a known residual and with no pass: every multiplier is 0.
    pub fn from_residual(form: &Form, x: Vec<f64>, residual: Vec<f64>) -> Self {
        let point = Point { x, ..Point::origin(form) };
        State::from_products(form, point, residual, Vec::new(), vec![0.0; form.columns()])
    }

    /// For a form without penalties, from a backend's residual and Aᵀy.
    pub(super) fn rough(form: &Form, mut point: Point, (residual, at_y): (Vec<f64>, Vec<f64>)) -> Self {
        point.make_feasible(form);
        State { is_rough: true, ..State::from_products(form, point, residual, Vec::new(), at_y) }
    }

    pub fn from_products(
        form: &Form,
        point: Point,
        residual: Vec<f64>,
        differences: Vec<f64>,
        kt_y: Vec<f64>,
    ) -> Self {
        let gross = form.objective.gross_residual(|i| residual[i]);
        let t = PerBlock { data: residual, operator: differences, coefficients: Vec::new() };
        let mut state =
            State { point, t, kt_y, objective: 0.0, gross, size: 0.0, evaluation: None, is_rough: false };
        if let Some((penalty, block)) = &form.coefficients {
            state.t.coefficients = penalty.products(|j| state.point.x[j]);
            state.point.y.coefficients = state.required_multipliers(form);
            block.function.move_to_subgradient(&state.t.coefficients, &mut state.point.y.coefficients);
        }
        let (State { point: Point { x, y, .. }, t, .. }, data) = (&state, &form.data.function);
        let (loss, ridge) = (data.value(&t.data), 0.5 * dot(&zip(&form.ridge, x, |ridge, x| ridge * x), x));
        let penalties = form.penalties().map(|(role, block)| block.function.value(&t[role])).sum::<f64>();
        let at_multipliers =
            form.penalties().map(|(role, _)| total(&y[role], &t[role], |y, t| (y * t).abs()));
        let size =
            state.capped().map_or(loss, |capped| data.value(&capped)) + at_multipliers.sum::<f64>() + ridge;
        let finite = [x, &state.kt_y, &t.data].iter().all(|values| within(values, f64::MAX));
        let objective = Some(loss + penalties + ridge).filter(|sum| finite && sum.is_finite());
        State { objective: objective.unwrap_or(f64::INFINITY), size, ..state }
    }

    /// The residual with its gross entries capped, if it has any.
    fn capped(&self) -> Option<Vec<f64>> {
        (self.gross.is_finite() && !within(&self.t.data, self.gross))
            .then(|| self.t.data.iter().map(|&t| clamp(t, -self.gross, self.gross)).collect())
    }

    /// The multipliers of the coefficient block that would make the gradient vanish.
    pub fn required_multipliers(&self, form: &Form) -> Vec<f64> {
        let share = |j: usize| -(self.kt_y[j] + form.ridge[j] * self.point.x[j]);
        form.coefficients.as_ref().map_or(Vec::new(), |(penalty, _)| penalty.multipliers(share))
    }

    /// For each row of the coefficient block, the required multiplier as a share of the largest allowed.
    pub fn gauges(&self, form: &Form) -> Vec<f64> {
        form.coefficients
            .as_ref()
            .map_or(Vec::new(), |(_, block)| block.function.gauge(&self.required_multipliers(form)))
    }

    /// The subgradient of the penalty on the coefficients, and of the ridge, that y stands for.
    pub fn subgradient(&self, form: &Form) -> Vec<f64> {
        let mut sum = zip(&form.ridge, &self.point.x, |ridge, x| ridge * x);
        if let Some((penalty, _)) = &form.coefficients {
            let rows = penalty.columns.iter().zip(&penalty.entries).zip(&self.point.y.coefficients);
            rows.for_each(|((&j, entry), y)| sum[j] += entry * y);
        }
        sum
    }

    /// The gradient in x of the Lagrangian: the dual residual.
    pub fn gradient(&self, form: &Form) -> Vec<f64> {
        zip(&self.kt_y, &self.subgradient(form), |kt_y, subgradient| kt_y + subgradient)
    }

    /// What the gap might be once y is repaired: the Fenchel–Young terms, and the square of the dual residual.
    pub fn estimated_gap(&self, form: &Form) -> f64 {
        let (y, residual) = (&self.point.y, self.capped());
        let data = form.data.function.gap(residual.as_ref().unwrap_or(&self.t.data), &y.data);
        let operator =
            form.operator.as_ref().map_or(0.0, |block| block.function.gap(&self.t.operator, &y.operator));
        let dual_residual = largest(zip(&self.gradient(form), &form.column_scale, |g, scale| g * scale));
        let of_dual = 0.01 * dual_residual.powi(2) / form.data.dual_square(&y.data);
        ((data + operator) / self.size).max(of_dual).max(self.violation(form))
    }

    /// The part of the gap that is of the first order in the dual residual of the penalised columns.
    pub fn first_order_gap(&self, form: &Form) -> f64 {
        let Some((_, block)) = &form.coefficients else { return 0.0 };
        let mut required = self.required_multipliers(form);
        let theta = block.function.feasible_scale(&required);
        required.iter_mut().for_each(|y| *y *= theta);
        block.function.gap(&self.t.coefficients, &required) / self.size + (1.0 - theta).powi(2)
    }

    /// How far a constraint on the residual is from being met, relative to b.
    pub fn violation(&self, form: &Form) -> f64 {
        let relative =
            |excess: f64, of: f64| if excess <= 0.0 { 0.0 } else { excess / of.max(f64::MIN_POSITIVE) };
        let scaled_norm = |values: &[f64]| form.data.primal_square(values).sqrt();
        match form.data.function {
            _ if !form.objective.is_constrained() => 0.0,
            Function::Ball(radius) => relative(norm(&self.t.data) - radius, norm(&form.b)),
            _ => relative(scaled_norm(&self.t.data), scaled_norm(&form.b))
                .max(relative(norm(&self.t.data), norm(&form.b))),
        }
    }

    /// Whether this is at least as good a primal point as `other`, up to rounding.
    pub fn is_no_worse(&self, other: &State, form: &Form) -> bool {
        /// A relative violation counts as this many times the same relative excess in the objective.
        const VIOLATION_PRICE: f64 = 100.0;
        let price = VIOLATION_PRICE * self.objective.max(other.objective).min(f64::MAX);
        let [own, theirs] = [self, other].map(|state| state.objective + state.violation(form) * price);
        self.objective.is_finite() && own <= theirs * (1.0 + if other.is_rough { 1e-5 } else { 1e-13 })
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

    /// For each block, the ratio of a typical multiplier to a typical product, in scaled units.
    pub fn natural_rho(&self, form: &Form) -> NaturalRho {
        let (data, m) = (&form.data, form.rows());
        let usual = typical(m, |i| magnitude(self.t.data[i]).filter(|_| data.scale[i] > 0.0));
        let signal = match form.loss {
            None if form.outcomes().is_some() => norm(&data.scale),
            Some(loss) if loss.is_robust() => form.objective.signal * norm(&data.scale),
            _ => data.primal_square(&form.b).sqrt(),
        };
        let signal = magnitude(signal).unwrap_or(1.0);
        let data = match (form.loss, form.outcomes()) {
            (_, Some(_)) => self.mean_curvature(form),
            (Some(loss), _) => {
                let curvature = loss.gamma.max(2.0 * usual.unwrap_or(0.0) / (loss.hi - loss.lo));
                magnitude(curvature).unwrap_or(1.0).recip()
            }
            _ => {
                form.penalties().find_map(|(_, block)| block.typical_bound()).unwrap_or(1.0)
                    * (m as f64).sqrt()
                    / signal
            }
        };
        // A coefficient on a unit column is at most about the signal's size, and is seldom a tenth of it.
        let of_penalty = |block: &Block| {
            block.typical_bound().map_or(0.1 * data, |bound| clamp(10.0 * bound / signal, 1e-12 * data, data))
        };
        let coefficients = form.coefficients.as_ref().map(|(_, block)| of_penalty(block));
        NaturalRho { data, operator: form.operator.as_ref().map(of_penalty), coefficients }
    }
}

/// See [`State::natural_rho`].
pub(crate) struct NaturalRho {
    pub data: f64,
    pub operator: Option<f64>,
    pub coefficients: Option<f64>,
}

/// Aᵀy + Fᵀy for the form's centred columns.
pub(super) fn centred_gradient(form: &Form, evaluation: &Evaluation) -> Vec<f64> {
    evaluation.gradient(&form.objective, |j| *form.data.k.shift().get(j).unwrap_or(&0.0))
}
