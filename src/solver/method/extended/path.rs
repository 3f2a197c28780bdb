//! The steps along the central path, in double-double.

use std::collections::BTreeMap;

use super::parts::{Columns, Part, Start, Terms, largest_term};
use crate::cost;
use crate::host::require_memory;
use crate::linear::extended::{ExtendedFactor, Factoring, Rows};
use crate::matrix::Double;
use crate::matrix::vector::magnitude;
use crate::problem::Role;
use crate::solver::form::Form;
use crate::solver::incumbent::Incumbent;
use crate::solver::point::Point;
use crate::solver::reduced::central_path::CentralPath;
use crate::solver::run::Run;
use crate::solver::state::State;
use crate::watch::{Stoppable, Watch};

const STEPS: usize = 200;
/// The method has jammed after this many steps in a row that are shorter than `SHORT_STEP`.
const JAMMED: usize = 12;
const SHORT_STEP: f64 = 1e-4;
/// Whatever the objective, the complementarity need not fall below this share of the objective at the origin.
const DEEPEST: f64 = 1e-42;
/// The share of the first infeasibility that may remain.
const FEASIBLE: f64 = 1e-22;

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
    columns: Columns<'e>,
    parts: Vec<(Part, Direction)>,
    ridge: Vec<f64>,
    x: Vec<Double>,
    dx: Vec<Double>,
    factor: ExtendedFactor,
    origin_size: f64,
    infeasibility: f64,
    watch: Watch,
}

fn heads(values: &[Double]) -> Vec<f64> {
    values.iter().map(|value| value.head).collect()
}

fn add_scaled(y: &mut [Double], factor: f64, x: &[Double]) {
    y.iter_mut().zip(x).for_each(|(y, &x)| *y += x * factor);
}

impl<'e, 'a> CentralSteps<'e, 'a> {
    /// `None` if there is nothing to solve for, too little memory, or a stop.
    pub fn new(form: &'e Form<'a>, picked: &'e [usize], lane: &Incumbent, watch: &Watch) -> Option<Self> {
        let (n, mut origin) = (picked.len(), Point::origin(form));
        let entries =
            form.blocks().map(|(_, block)| block.k.shape().with_columns(n).entries + 10 * block.rows());
        require_memory("", 40.0 * entries.sum::<usize>() as f64).ok().filter(|()| n > 0)?;
        origin.y.data.clear();
        let origin = State::new(form, origin);
        watch.look().ok()?;
        let (rho, origin_size) = (origin.natural_rho(form).data, origin.objective_scale(form));
        let mu = match form.loss {
            Some(_) => magnitude(largest_term(form)).unwrap_or(origin_size),
            None => origin_size.max(magnitude(lane.best.objective).unwrap_or(0.0)),
        };
        let start = Start { mu: 10.0 * mu, rho, dual_norm: (rho * origin_size).sqrt() };
        let columns = Columns::new(form, picked);
        let parts = columns.parts(form, lane.null.as_deref(), start, watch).ok()?;

        let span = |part: &Part| if matches!(part.terms, Terms::Norms(_)) { n } else { part.k.width() };
        let width = parts.iter().map(span).max()?.max(1);
        let lengths = || parts.iter().flat_map(|part| (0..part.k.len()).map(|i| part.k.row(i).0.len()));
        let (long, pairs) =
            (lengths().filter(|&len| len > 1).count(), lengths().map(|len| (len * len) as f64).sum());
        require_memory("", 32.0 * n as f64 * width as f64).ok()?;
        Some(CentralSteps {
            form,
            ridge: picked.iter().zip(&columns.units).map(|(&j, unit)| form.ridge[j] * unit * unit).collect(),
            columns,
            parts: parts.into_iter().map(|part| (part, Direction::default())).collect(),
            x: vec![Double::ZERO; n],
            dx: Vec::new(),
            factor: ExtendedFactor::new(Factoring::choose(n, width, long, pairs).0, n, width),
            origin_size,
            infeasibility: 1.0,
            watch: watch.clone(),
        })
    }

    /// Takes steps until the complementarity is `accuracy` of the objective, or they no longer help.
    pub fn follow_path(&mut self, accuracy: f64, run: &mut Run) -> Stoppable<()> {
        let mut short_steps = 0;
        for step in 0..STEPS {
            for (part, direction) in &mut self.parts {
                direction.t = part.k.apply(&self.x);
                add_scaled(&mut direction.t, 1.0, &part.offset);
            }
            self.watch.look()?;
            let (complementarity, pairs) = self.complementarity();
            let goal = (accuracy * self.objective()).max(DEEPEST * self.origin_size);
            log::trace!(
                "double-double: complementarity {complementarity:.1e}, goal {goal:.1e}, infeasibility {:.1e}",
                self.infeasibility
            );
            // Without bounds the first step solves the problem, and the second refines it.
            let solved = complementarity <= goal && self.infeasibility <= FEASIBLE && (pairs > 0 || step > 1);
            if solved || short_steps >= JAMMED || !complementarity.is_finite() || !run.polish_step() {
                break;
            }
            self.factorize()?;
            let alpha = self.step(complementarity, complementarity / pairs.max(1) as f64)?;
            self.infeasibility *= 1.0 - alpha;
            short_steps = if alpha < SHORT_STEP { short_steps + 1 } else { 0 };
        }
        Ok(())
    }

    /// Its sum, and the number of its terms.
    fn complementarity(&self) -> (f64, usize) {
        self.parts.iter().fold((0.0, 0), |(sum, pairs), (part, _)| match &part.terms {
            Terms::Scalar { bounds, .. } => (sum + bounds.complementarity(), pairs + bounds.pairs),
            Terms::Norms(cones) => {
                (sum + cones.iter().map(|cone| cone.complementarity()).sum::<f64>(), pairs + cones.len())
            }
        })
    }

    /// About the objective, with gross residuals capped.
    fn objective(&self) -> f64 {
        let size = |(part, Direction { t, .. }): &(Part, Direction)| {
            let gross = match part.role {
                Some(Role::Data) if self.form.loss.is_none() => 0.0,
                Some(Role::Data) => self.form.objective.gross_residual(|i| t[i].head),
                _ => f64::INFINITY,
            };
            part.y.iter().zip(t).map(|(y, t)| y.head.abs() * t.head.abs().min(gross)).sum::<f64>()
        };
        self.parts.iter().map(size).sum::<f64>()
            + self.ridge.iter().zip(&self.x).map(|(r, x)| r * x.head * x.head).sum::<f64>()
    }

    fn factorize(&mut self) -> Stoppable<()> {
        // A norm's D is not diagonal, so it adds rows of its own.
        let (mut extra, mut extra_weights) = (Rows::default(), Vec::new());
        for (Part { k, terms, role, .. }, Direction { weights, .. }) in &mut self.parts {
            let m = k.len();
            match terms {
                Terms::Scalar { terms, softness, bounds } => {
                    let stiffness = bounds.stiffness(m);
                    *weights =
                        (0..m).map(|i| (terms[i].gamma + softness[i] + stiffness(i)).recip()).collect();
                }
                Terms::Norms(cones) if *role == Some(Role::Data) => {
                    // (I + c·uuᵀ)² = I + 2·uuᵀ for a ball.
                    let ((weight, _, u), mut row) = (cones[0].scale(), vec![Double::ZERO; self.x.len()]);
                    k.add_transposed(u, &mut row);
                    extra.push(row.into_iter().enumerate());
                    extra_weights.push(2.0 * weight);
                    *weights = vec![weight; m];
                }
                Terms::Norms(cones) => {
                    let mut first = 0;
                    for (weight, c, u) in cones.iter_mut().map(|cone| cone.scale()) {
                        push_stretched(k, first, c, u, &mut extra);
                        extra_weights.resize(extra.len(), weight);
                        first += u.len();
                    }
                }
            }
        }
        self.watch.look()?;
        let own = self.parts.iter().map(|(part, direction)| (&part.k, &direction.weights[..]));
        let parts: Vec<(&Rows, &[f64])> = own.chain([(&extra, &extra_weights[..])]).collect();
        self.factor.factor(&parts, &self.ridge, &self.watch)
    }

    /// The further step in x that makes the gradient vanish at the end of the direction.
    fn balancing_step(&self) -> Stoppable<Vec<Double>> {
        let mut step: Vec<Double> =
            (0..self.x.len()).map(|j| -(self.x[j] + self.dx[j]) * self.ridge[j]).collect();
        for (part, direction) in &self.parts {
            self.watch.spend(3.0 * (part.k.entries() + 10 * part.k.len()) as f64 * cost::EXTENDED_FLOP)?;
            let moved: Vec<Double> = part.y.iter().zip(&direction.dy).map(|(&y, &dy)| -(y + dy)).collect();
            part.k.add_transposed(&moved, &mut step);
        }
        self.factor.solve(&mut step);
        Ok(step)
    }

    /// The form's point, with all of its digits.
    pub fn point(&self) -> Point {
        let mut point = Point::origin(self.form);
        for ((&j, &unit), &x) in self.columns.picked.iter().zip(&self.columns.units).zip(&self.x) {
            point.set(j, x * unit);
        }
        for (part, role) in self.parts.iter().filter_map(|(part, _)| Some((part, part.role?))) {
            let tails = if role == Role::Data { &mut point.tails.data } else { &mut point.tails.operator };
            (point.y[role], *tails) = (heads(&part.y), part.y.iter().map(|y| y.tail).collect());
        }
        point
    }
}

/// Adds the rows (I + c·uuᵀ)·K, for the group of K's rows that starts at `first`.
fn push_stretched(k: &Rows, first: usize, c: Double, u: &[Double], extra: &mut Rows) {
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

impl Part {
    /// Newton's direction for y, if the products were to become t.
    fn respond(&mut self, t: &[Double], weights: &[f64], target: f64) -> Vec<Double> {
        match &mut self.terms {
            Terms::Scalar { terms, bounds, .. } => {
                let centring = bounds.centring(t.len(), target);
                (0..t.len()).map(|i| (t[i] - self.y[i] * terms[i].gamma + centring(i)) * weights[i]).collect()
            }
            Terms::Norms(cones) => {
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
        let has_norms = self.parts.iter().any(|(part, _)| matches!(part.terms, Terms::Norms(_)));
        for _ in 0..if has_norms { 1 } else { 2 } {
            let more = self.balancing_step()?;
            add_scaled(&mut self.dx, 1.0, &more);
            for (part, Direction { t, weights, dy }) in &mut self.parts {
                let mut products = part.k.apply(&more);
                if matches!(part.terms, Terms::Norms(_)) {
                    add_scaled(&mut products, 1.0, t);
                    *dy = part.respond(&products, weights, target);
                } else {
                    dy.iter_mut()
                        .zip(products.iter().zip(&*weights))
                        .for_each(|(dy, (&s, &weight))| *dy += s * weight);
                }
            }
        }
        let mut steepest = 0.0f64;
        for (part, direction) in &mut self.parts {
            steepest = match &mut part.terms {
                Terms::Scalar { bounds, .. } => steepest.max(bounds.follow(&heads(&direction.dy), target)),
                Terms::Norms(cones) => {
                    cones.iter().fold(steepest, |steepest, cone| steepest.max(cone.steepness()))
                }
            };
        }
        Ok(if self.dx.iter().all(|dx| dx.head.is_finite()) { steepest } else { f64::INFINITY })
    }

    fn predict(&mut self, alpha: f64) -> f64 {
        let reached = |(part, direction): &mut (Part, Direction)| match &mut part.terms {
            Terms::Scalar { bounds, .. } => bounds.predict(&heads(&direction.dy), alpha),
            Terms::Norms(cones) => cones.iter_mut().map(|cone| cone.predict(alpha)).sum(),
        };
        self.parts.iter_mut().map(reached).sum()
    }

    fn advance(&mut self, alpha: f64) {
        if alpha == 0.0 {
            return;
        }
        add_scaled(&mut self.x, alpha, &self.dx);
        for (Part { y, terms, .. }, direction) in &mut self.parts {
            add_scaled(y, alpha, &direction.dy);
            match terms {
                Terms::Scalar { terms, bounds, .. } => {
                    bounds.advance(&heads(&direction.dy), alpha);
                    // A slack in f64 drifts by the rounding of what it once was, so it is measured again while y can tell.
                    for (i, (&y, term)) in y.iter().zip(terms).enumerate() {
                        for (side, bound) in bounds.sides.iter_mut().zip([term.hi, term.lo]) {
                            let slack = side.sign * (-y + bound).head;
                            if side.multiplier[i] > 0.0 && slack > 1e-28 * bound.abs() {
                                side.set(i, slack, side.multiplier[i]);
                            }
                        }
                    }
                }
                Terms::Norms(cones) => cones.iter_mut().for_each(|cone| cone.advance(alpha)),
            }
        }
    }
}
