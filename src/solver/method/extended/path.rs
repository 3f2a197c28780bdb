//! The steps along the central path, in double-double.

use std::collections::BTreeMap;

use super::parts::{BlockFunction, ExtendedBlock, OriginScales, ScaledColumns, largest_term};
use crate::cost;
use crate::host::require_memory;
use crate::linear::extended::{ExtendedFactor, ExtendedMatrix, Factoring};
use crate::matrix::Double;
use crate::matrix::vector::magnitude;
use crate::problem::{Role, Term};
use crate::solver::form::Form;
use crate::solver::incumbent::Incumbent;
use crate::solver::point::Point;
use crate::solver::reduced::central_path::{CentralPath, DualBounds, StepRecord};
use crate::solver::run::Run;
use crate::solver::state::State;
use crate::watch::{Stoppable, Watch};

/// The most steps towards one accuracy: several times as many as a solve usually takes.
const STEPS: usize = 200;
/// So many short steps in a row are a jam. They are more than in f64, since a cold start makes short steps at first.
const JAM_LENGTH: usize = 12;
/// Whatever the objective, the complementarity need not fall below this share of the objective at the origin.
const DEEPEST: f64 = 1e-42;
/// The share of the first infeasibility that may remain.
const FEASIBLE: f64 = 1e-22;
/// The first μ is this many times the largest term, so that the start is well inside for every row.
const FIRST_MU: f64 = 10.0;
/// A slack above this share of its bound still has a few digits when it is measured from y in double-double.
const MEASURABLE_SLACK: f64 = 1e-28;
/// A row's multipliers, slacks and directions cost as much time and memory as this many entries.
pub(super) const ROW_OVERHEAD: usize = 10;
/// Bytes for an entry: its digits and its column, and the copies from which it is made.
const BYTES_PER_ENTRY: f64 = 40.0;
/// Bytes for an entry of the factor, which may keep a Gram matrix of its own size.
const BYTES_PER_FACTOR_ENTRY: f64 = 32.0;
/// Operations that one solve spends on each entry of the rows.
const SOLVE_FLOPS_PER_ENTRY: f64 = 3.0;

/// What a step keeps for a part.
#[derive(Default)]
struct Direction {
    t: Vec<Double>,
    /// D in dy = D·(K·dx + r), for scalar terms.
    weights: Vec<f64>,
    dy: Vec<Double>,
}

pub(super) struct CentralSteps<'e, 'a> {
    form: &'e Form<'a>,
    columns: ScaledColumns<'e>,
    parts: Vec<(ExtendedBlock, Direction)>,
    ridge: Vec<f64>,
    x: Vec<Double>,
    dx: Vec<Double>,
    factor: ExtendedFactor,
    origin_size: f64,
    progress: StepRecord,
    watch: Watch,
}

fn heads(values: &[Double]) -> Vec<f64> {
    values.iter().map(|value| value.head).collect()
}

fn add_scaled(y: &mut [Double], factor: f64, x: &[Double]) {
    for (y, &x) in y.iter_mut().zip(x) {
        *y += x * factor;
    }
}

/// The first μ, for an objective that has `origin_size` at x = 0.
fn first_mu(form: &Form, lane: &Incumbent, origin_size: f64) -> f64 {
    let largest = match form.loss {
        Some(_) => magnitude(largest_term(form)).unwrap_or(origin_size),
        None => origin_size.max(magnitude(lane.best.objective).unwrap_or(0.0)),
    };
    FIRST_MU * largest
}

/// Room for the factor of the parts' normal equations in `n` columns, if there is the memory.
fn allocate_factor(parts: &[ExtendedBlock], n: usize) -> Option<ExtendedFactor> {
    let span = |part: &ExtendedBlock| if part.terms.are_norms() { n } else { part.k.width() };
    let width = parts.iter().map(span).max()?.max(1);
    let mut long_rows = 0;
    let mut pairs = 0.0;
    for part in parts {
        for i in 0..part.k.len() {
            let (columns, _) = part.k.row(i);
            long_rows += usize::from(columns.len() > 1);
            pairs += columns.len().pow(2) as f64;
        }
    }
    require_memory("", BYTES_PER_FACTOR_ENTRY * n as f64 * width as f64).ok()?;
    let (factoring, _) = Factoring::choose(n, width, long_rows, pairs);
    Some(ExtendedFactor::new(factoring, n, width))
}

impl<'e, 'a> CentralSteps<'e, 'a> {
    /// `None` if there is nothing to solve for, too little memory, or a stop.
    pub fn new(form: &'e Form<'a>, picked: &'e [usize], lane: &Incumbent, watch: &Watch) -> Option<Self> {
        let n = picked.len();
        let entries: usize = form
            .blocks()
            .map(|(_, block)| block.k.shape().with_columns(n).entries + ROW_OVERHEAD * block.rows())
            .sum();
        require_memory("", BYTES_PER_ENTRY * entries as f64).ok()?;
        if n == 0 {
            return None;
        }
        let mut origin = Point::origin(form);
        origin.y.data.clear();
        let origin = State::new(form, origin);
        watch.look().ok()?;

        let rho = origin.natural_rho(form).data;
        let origin_size = origin.objective_scale(form);
        let mu = first_mu(form, lane, origin_size);
        let scales = OriginScales { mu, rho, dual_norm: (rho * origin_size).sqrt() };
        let columns = ScaledColumns::new(form, picked);
        let parts = columns.parts(form, lane.null.as_deref(), scales, watch).ok()?;
        let factor = allocate_factor(&parts, n)?;
        Some(CentralSteps {
            form,
            ridge: picked.iter().zip(&columns.units).map(|(&j, unit)| form.ridge[j] * unit * unit).collect(),
            columns,
            parts: parts.into_iter().map(|part| (part, Direction::default())).collect(),
            x: vec![Double::ZERO; n],
            dx: Vec::new(),
            factor,
            origin_size,
            progress: StepRecord::new(1.0, JAM_LENGTH),
            watch: watch.clone(),
        })
    }

    /// Takes steps until the complementarity is `accuracy` of the objective, or they no longer help.
    pub fn follow_path(&mut self, accuracy: f64, run: &mut Run) -> Stoppable<()> {
        self.progress.forget_short_steps();
        let pairs = self.pairs();
        for step in 0..STEPS {
            self.update_products();
            self.watch.look()?;
            let complementarity = self.complementarity();
            let infeasibility = self.progress.infeasibility;
            let goal = (accuracy * self.objective()).max(DEEPEST * self.origin_size);
            log::trace!(
                "double-double: complementarity {complementarity:.1e}, goal {goal:.1e}, infeasibility {infeasibility:.1e}"
            );
            // Without bounds the first step solves the problem, and the second refines it.
            let is_refined = pairs > 0 || step > 1;
            let is_solved = complementarity <= goal && infeasibility <= FEASIBLE && is_refined;
            if is_solved || self.progress.is_stuck(complementarity) || !run.polish_step() {
                break;
            }

            self.factorize()?;
            let mu = complementarity / pairs.max(1) as f64;
            let alpha = self.step(complementarity, mu)?;
            self.progress.record_step(alpha);
        }
        Ok(())
    }

    /// t = Kx + offset
    fn update_products(&mut self) {
        for (part, direction) in &mut self.parts {
            direction.t = part.k.apply(&self.x);
            add_scaled(&mut direction.t, 1.0, &part.offset);
        }
    }

    /// The number of finite bounds and cones.
    fn pairs(&self) -> usize {
        let of_part = |part: &ExtendedBlock| match &part.terms {
            BlockFunction::Scalar { bounds, .. } => bounds.pairs,
            BlockFunction::Norms(cones) => cones.len(),
        };
        self.parts.iter().map(|(part, _)| of_part(part)).sum()
    }

    fn complementarity(&self) -> f64 {
        let mut sum = 0.0;
        for (part, _) in &self.parts {
            sum += match &part.terms {
                BlockFunction::Scalar { bounds, .. } => bounds.complementarity(),
                BlockFunction::Norms(cones) => cones.iter().map(|cone| cone.complementarity()).sum::<f64>(),
            };
        }
        sum
    }

    /// About the objective, with gross residuals capped.
    fn objective(&self) -> f64 {
        let size = |part: &ExtendedBlock, t: &[Double]| {
            let gross = match part.role {
                Some(Role::Data) if self.form.loss.is_none() => 0.0,
                Some(Role::Data) => self.form.objective.gross_residual(|i| t[i].head),
                _ => f64::INFINITY,
            };
            part.y.iter().zip(t).map(|(y, t)| y.head.abs() * t.head.abs().min(gross)).sum::<f64>()
        };
        let of_rows: f64 = self.parts.iter().map(|(part, direction)| size(part, &direction.t)).sum();
        let of_ridge: f64 = self.ridge.iter().zip(&self.x).map(|(ridge, x)| ridge * x.head * x.head).sum();
        of_rows + of_ridge
    }

    fn factorize(&mut self) -> Stoppable<()> {
        // A norm's D is not diagonal, so it adds rows of its own.
        let mut extra = ExtendedMatrix::default();
        let mut extra_weights = Vec::new();
        for (ExtendedBlock { k, terms, role, .. }, Direction { weights, .. }) in &mut self.parts {
            let m = k.len();
            match terms {
                BlockFunction::Scalar { terms, softness, bounds } => {
                    let stiffness = bounds.stiffness(m);
                    *weights =
                        (0..m).map(|i| (terms[i].gamma + softness[i] + stiffness(i)).recip()).collect();
                }
                BlockFunction::Norms(cones) if *role == Some(Role::Data) => {
                    // (I + c·uuᵀ)² = I + 2·uuᵀ for a ball.
                    let (weight, _, u) = cones[0].scale();
                    let mut row = vec![Double::ZERO; self.x.len()];
                    k.add_transposed(u, &mut row);
                    extra.push(row.into_iter().enumerate());
                    extra_weights.push(2.0 * weight);
                    *weights = vec![weight; m];
                }
                BlockFunction::Norms(cones) => {
                    let mut first = 0;
                    for cone in cones {
                        let (weight, c, u) = cone.scale();
                        push_stretched(k, first, c, u, &mut extra);
                        extra_weights.resize(extra.len(), weight);
                        first += u.len();
                    }
                }
            }
        }
        self.watch.look()?;
        let mut weighted: Vec<(&ExtendedMatrix, &[f64])> =
            self.parts.iter().map(|(part, direction)| (&part.k, &direction.weights[..])).collect();
        weighted.push((&extra, &extra_weights));
        self.factor.factor(&weighted, &self.ridge, &self.watch)
    }

    /// The further step in x that makes the gradient vanish at the end of the direction.
    fn balancing_step(&self) -> Stoppable<Vec<Double>> {
        let mut step: Vec<Double> =
            (0..self.x.len()).map(|j| -(self.x[j] + self.dx[j]) * self.ridge[j]).collect();
        for (part, direction) in &self.parts {
            let entries = part.k.entries() + ROW_OVERHEAD * part.k.len();
            self.watch.spend(SOLVE_FLOPS_PER_ENTRY * entries as f64 * cost::EXTENDED_FLOP)?;
            let moved: Vec<Double> = part.y.iter().zip(&direction.dy).map(|(&y, &dy)| -(y + dy)).collect();
            part.k.add_transposed(&moved, &mut step);
        }
        self.factor.solve(&mut step);
        Ok(step)
    }

    /// Adds a further step to dx, and its effect to each dy.
    fn extend_direction(&mut self, step: &[Double], target: f64) {
        add_scaled(&mut self.dx, 1.0, step);
        for (part, Direction { t, weights, dy }) in &mut self.parts {
            let mut products = part.k.apply(step);
            if part.terms.are_norms() {
                add_scaled(&mut products, 1.0, t);
                *dy = part.respond(&products, weights, target);
            } else {
                for ((dy, &product), &weight) in dy.iter_mut().zip(&products).zip(weights.iter()) {
                    *dy += product * weight;
                }
            }
        }
    }

    /// The form's point, with all of its digits.
    pub fn point(&self) -> Point {
        let mut point = Point::origin(self.form);
        for ((&j, &unit), &x) in self.columns.picked.iter().zip(&self.columns.units).zip(&self.x) {
            point.set(j, x * unit);
        }
        for (part, _) in &self.parts {
            let Some(role) = part.role else { continue };
            point.y[role] = heads(&part.y);
            let tails = part.y.iter().map(|y| y.tail).collect();
            if role == Role::Data {
                point.tails.data = tails;
            } else {
                point.tails.operator = tails;
            }
        }
        point
    }
}

/// Adds the rows (I + c·uuᵀ)·K, for the group of K's rows that starts at `first`.
fn push_stretched(k: &ExtendedMatrix, first: usize, c: Double, u: &[Double], extra: &mut ExtendedMatrix) {
    let entries = |l: usize| {
        let (columns, values) = k.row(first + l);
        columns.iter().map(|&j| j as usize).zip(values.iter().copied())
    };
    let mut along_u = BTreeMap::new();
    for (l, &u) in u.iter().enumerate() {
        for (j, entry) in entries(l) {
            *along_u.entry(j).or_insert(Double::ZERO) += u * entry;
        }
    }
    for (i, &u) in u.iter().enumerate() {
        let mut row = BTreeMap::from_iter(along_u.iter().map(|(&j, &sum)| (j, c * u * sum)));
        for (j, entry) in entries(i) {
            *row.entry(j).or_insert(Double::ZERO) += entry;
        }
        extra.push(row);
    }
}

/// A slack in f64 drifts by the rounding of what it once was, so it is measured again while y can tell.
fn measure_slacks(bounds: &mut DualBounds, terms: &[Term], y: &[Double]) {
    for (i, (&y, &term)) in y.iter().zip(terms).enumerate() {
        for (side, bound) in bounds.sides_of(term) {
            let slack = side.sign * (-y + bound).head;
            if side.multiplier[i] > 0.0 && slack > MEASURABLE_SLACK * bound.abs() {
                side.set(i, slack, side.multiplier[i]);
            }
        }
    }
}

impl ExtendedBlock {
    /// Newton's direction for y, if the products were to become t.
    fn respond(&mut self, t: &[Double], weights: &[f64], target: f64) -> Vec<Double> {
        match &mut self.terms {
            BlockFunction::Scalar { terms, bounds, .. } => {
                let centring = bounds.centring(t.len(), target);
                (0..t.len()).map(|i| (t[i] - self.y[i] * terms[i].gamma + centring(i)) * weights[i]).collect()
            }
            BlockFunction::Norms(cones) => {
                let mut dy = Vec::new();
                for cone in cones {
                    let rows = dy.len()..dy.len() + cone.rows();
                    dy.extend(cone.respond(&t[rows], target));
                }
                dy
            }
        }
    }
}

impl CentralPath for CentralSteps<'_, '_> {
    fn direction(&mut self, target: f64) -> Stoppable<f64> {
        self.dx = vec![Double::ZERO; self.x.len()];
        for (part, direction) in &mut self.parts {
            direction.dy = part.respond(&direction.t, &direction.weights, target);
        }
        // The second solve refines the first.
        let has_norms = self.parts.iter().any(|(part, _)| part.terms.are_norms());
        let solves = if has_norms { 1 } else { 2 };
        for _ in 0..solves {
            let step = self.balancing_step()?;
            self.extend_direction(&step, target);
        }

        let mut steepest = 0.0f64;
        for (part, direction) in &mut self.parts {
            match &mut part.terms {
                BlockFunction::Scalar { bounds, .. } => {
                    steepest = steepest.max(bounds.follow(&heads(&direction.dy), target));
                }
                BlockFunction::Norms(cones) => {
                    for cone in cones {
                        steepest = steepest.max(cone.steepness());
                    }
                }
            }
        }
        let is_finite = self.dx.iter().all(|dx| dx.head.is_finite());
        Ok(if is_finite { steepest } else { f64::INFINITY })
    }

    fn predict(&mut self, alpha: f64) -> f64 {
        let mut complementarity = 0.0;
        for (part, direction) in &mut self.parts {
            complementarity += match &mut part.terms {
                BlockFunction::Scalar { bounds, .. } => bounds.predict(&heads(&direction.dy), alpha),
                BlockFunction::Norms(cones) => {
                    let mut of_cones = 0.0;
                    for cone in cones {
                        of_cones += cone.predict(alpha);
                    }
                    of_cones
                }
            };
        }
        complementarity
    }

    fn advance(&mut self, alpha: f64) {
        if alpha == 0.0 {
            return;
        }
        add_scaled(&mut self.x, alpha, &self.dx);
        for (ExtendedBlock { y, terms, .. }, direction) in &mut self.parts {
            add_scaled(y, alpha, &direction.dy);
            match terms {
                BlockFunction::Scalar { terms, bounds, .. } => {
                    bounds.advance(&heads(&direction.dy), alpha);
                    measure_slacks(bounds, terms, y);
                }
                BlockFunction::Norms(cones) => {
                    for cone in cones {
                        cone.advance(alpha);
                    }
                }
            }
        }
    }
}
