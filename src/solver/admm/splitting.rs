//! Translates between a problem in f64 and the scaled step problem that an engine iterates on.
//!
//! The *primal* splitting has the variable x and one block for each of the problem's. A wide problem
//! is solved through its *dual*, which has the same shape with Aᵀ in place of A: the variable is w = −y,
//! the first block's multiplier is x, and each term is replaced by its conjugate. Either way the matrix
//! is tall, an iteration reads it once, and the x-update has the order of its shorter side.

use std::hint::select_unpredictable;
use std::sync::Arc;

use faer::{ColRef, Mat};

use super::variant::Split;
use crate::backend::{Norm, RowTerm, Rule};
use crate::matrix::vector::{norm, reciprocal, tabulate_in_parallel, zip};
use crate::matrix::{Matrix, Scaled};
use crate::problem::{Function, Groups, Role, Term, clamp};
use crate::solver::form::{Block, Form, PerBlock};
use crate::solver::kinks::Latitude;
use crate::solver::null::Null;
use crate::solver::point::Point;
use crate::solver::state::State;

/// Stands in for infinity, and leaves f32 room to multiply by ρ.
pub(super) const HUGE: f64 = 1e20;
/// A sum of an f64 centre and an f32 step is on a bound if it is this close, relative to the step.
const SNAP: f64 = 1e-6;
/// The same for the length of a group, which gathers the rounding of all its entries.
const GROUP_SNAP: f64 = 10.0 * SNAP;

/// A lane's problem, and the point in f64 that its step in f32 is taken from.
#[derive(Clone, Copy)]
pub(crate) struct StepCentre<'c, 'f> {
    pub form: &'c Form<'f>,
    pub state: &'c State,
}

/// The units of one lane's step problem.
#[derive(Clone, Copy)]
pub(super) struct Units {
    /// Of the variable and the products.
    pub primal: f64,
    /// ρ: the unit of the multipliers over that of the products.
    pub rho: f64,
}

impl Units {
    /// Those in which the objective at a centre is about 1, and so is this ρ.
    pub fn new(form: &Form, centre: &State, rho: f64) -> Self {
        Units { primal: (centre.objective_scale(form) / rho).sqrt(), rho }
    }

    /// Of the multipliers.
    pub fn dual(self) -> f64 {
        self.primal * self.rho
    }
}

/// The problem for one lane's step, as an engine takes it.
pub(super) struct StepProblem {
    pub terms: Vec<Vec<RowTerm>>,
    pub linear: Vec<f64>,
}

pub(super) struct Splitting<'a> {
    pub split: Split,
    /// For each of the engine's blocks, the terms that its rows stand for.
    pub roles: Vec<Role>,
    pub blocks: Vec<(Scaled<'a>, Rule)>,
    pub column_scale: Arc<Vec<f64>>,
    pub basis: Option<Arc<Mat<f64>>>,
}

pub(super) fn narrow(term: [f64; 4]) -> RowTerm {
    term.map(|value| clamp(value, -HUGE, HUGE) as f32)
}

/// The penalty on each coefficient, as a function of that coefficient.
fn column_terms(form: &Form) -> Vec<Term> {
    let mut all = vec![Term::ZERO; form.columns()];
    if let Some((penalty, Block { function: Function::Scalar(terms), .. })) = form.coefficients() {
        for (i, &j) in penalty.columns.iter().enumerate() {
            all[j] = terms.at(i).times(penalty.entries[i]);
        }
    }
    all
}

/// The centre plus a step, put exactly on the bound that the step was meant to reach.
fn land(centre: f64, step: f64, term: Term) -> f64 {
    let value = centre + step;
    let tolerance = SNAP * step.abs();
    // Either bound is as likely, so no branch asks which.
    let unless_lo = select_unpredictable((value - term.hi).abs() <= tolerance, term.hi, value);
    select_unpredictable((value - term.lo).abs() <= tolerance, term.lo, unless_lo)
}

impl<'a> Splitting<'a> {
    /// Under [`Split::Gram`] the data has no block.
    pub fn primal(form: &Form<'a>, split: Split) -> Self {
        let rule = |block: &Block| match &block.function {
            Function::Scalar(_) => Rule::Clamp,
            Function::Likelihood(rows) => Rule::Likelihood(rows.likelihood),
            Function::Groups(groups) => Rule::Norm { offsets: groups.offsets.clone(), kind: Norm::Project },
            Function::Ball(_) => Rule::Norm { offsets: Arc::new(vec![0, block.rows()]), kind: Norm::Shorten },
        };
        let mut roles = Vec::new();
        let mut blocks = Vec::new();
        for (role, block) in form.blocks() {
            if split != Split::Gram || role != Role::Data {
                roles.push(role);
                blocks.push((block.scaled(&form.column_scale), rule(block)));
            }
        }
        Splitting { split, roles, blocks, column_scale: form.column_scale.clone(), basis: None }
    }

    pub fn dual(form: &Form<'a>) -> Self {
        let data = &form.data;
        let m = form.rows();
        let matrix = |operator, transposed, row_scale| Scaled {
            operator,
            transposed,
            row_scale,
            column_scale: data.scale.clone(),
            basis: None,
            only_rows: None,
        };
        let mut roles = vec![Role::Coefficients];
        let mut blocks = vec![(matrix(data.k.clone(), true, form.column_scale.clone()), Rule::Shrink)];
        let rule = match (&data.function, form.loss) {
            (Function::Ball(_), _) => Some(Rule::Norm { offsets: Arc::new(vec![0, m]), kind: Norm::Project }),
            (_, Some(loss)) if loss.is_robust() => Some(Rule::Shrink),
            _ => None,
        };
        if let Some(rule) = rule {
            let row_scale = data.scale.iter().map(|&r| reciprocal(r)).collect();
            let identity = matrix(Matrix::selection(m, 0..m).into(), false, Arc::new(row_scale));
            roles.push(Role::Data);
            blocks.push((identity, rule));
        }
        Splitting { split: Split::Dual, roles, blocks, column_scale: data.scale.clone(), basis: None }
    }

    pub fn whiten(&mut self, basis: Mat<f64>) {
        self.basis = Some(Arc::new(basis));
        for (matrix, _) in &mut self.blocks {
            matrix.basis = self.basis.clone();
        }
    }

    /// The curvature that the variable has apart from the blocks and the Gram matrix.
    pub fn diagonal(&self, form: &Form) -> Vec<f64> {
        let curvature =
            |j: usize| if self.split == Split::Dual { form.data.term(j).gamma } else { form.ridge[j] };
        self.column_scale.iter().enumerate().map(|(j, scale)| curvature(j) * scale * scale).collect()
    }

    /// A gradient, as the linear term of a step problem.
    pub fn linear(&self, gradient: &[f64], units: Units) -> Vec<f64> {
        let linear = zip(gradient, &self.column_scale, |g, scale| g * scale / units.dual());
        match &self.basis {
            Some(basis) => (basis.transpose() * ColRef::from_slice(&linear)).iter().copied().collect(),
            None => linear,
        }
    }

    /// The problem for the step from a state to the solution.
    pub fn step_problem(&self, centre: StepCentre, units: Units) -> StepProblem {
        let StepCentre { form, state } = centre;
        if self.split == Split::Dual {
            return self.dual_step_problem(form, state, units);
        }
        let terms = |(role, block)| primal_terms(block, &state.t[role], &state.point.y[role], units);
        let terms = form.blocks().filter(|(role, _)| self.roles.contains(role)).map(terms).collect();
        StepProblem { terms, linear: self.linear(&state.gradient(form), units) }
    }

    fn dual_step_problem(&self, form: &Form, state: &State, units: Units) -> StepProblem {
        let shrink = |value: f64, multiplier: f64, term: Term, mu: f64, scale: f64| {
            let [p, q] = [term.hi, term.lo].map(|bound| {
                if scale > 0.0 { (value - bound - mu * multiplier) * scale / units.primal } else { 0.0 }
            });
            narrow([p, q, -multiplier * reciprocal(scale) / units.dual(), mu * scale * scale * units.rho])
        };
        let column = |(j, term): (usize, Term)| {
            shrink(-state.kt_y[j], state.point.x[j], term, form.ridge[j], form.column_scale[j])
        };
        let mut terms = vec![column_terms(form).into_iter().enumerate().map(column).collect::<Vec<_>>()];

        // The loss's conjugate is γy²/2 plus a constraint, whose multiplier ν takes up what it can of t − γy.
        let data = &form.data;
        let t = &state.t.data;
        let y = &state.point.y.data;
        let mut gradient = t.clone();
        match &data.function {
            Function::Scalar(scalars) => {
                let mut rows = Vec::new();
                for (i, gradient) in gradient.iter_mut().enumerate() {
                    let term = scalars.at(i);
                    let excess = t[i] - term.gamma * y[i];
                    let bound = if excess > 0.0 { term.hi } else { term.lo };
                    let nu = if y[i] == bound { excess } else { 0.0 };
                    *gradient = clamp(excess - nu, -state.gross, state.gross);
                    let mirrored = Term { lo: -term.hi, hi: -term.lo, ..term };
                    rows.push(shrink(-y[i], -nu, mirrored, 0.0, reciprocal(data.scale[i])));
                }
                if self.blocks.len() > 1 {
                    terms.push(rows);
                }
            }
            Function::Ball(radius) => {
                let inside = (radius / norm(t)).min(1.0);
                let dual = units.dual();
                let row = |(t, y): (&f64, &f64)| {
                    narrow([-y / units.primal, -inside * t / dual, radius / dual, 0.0])
                };
                terms.push(t.iter().zip(y).map(row).collect());
                for gradient in &mut gradient {
                    *gradient *= 1.0 - inside;
                }
            }
            Function::Groups(_) | Function::Likelihood(_) => {
                unreachable!("the dual splitting is not planned for these")
            }
        }
        StepProblem { terms, linear: self.linear(&gradient, units) }
    }

    /// The point that a lane's step leads to. `y(block, row)` is the step in a multiplier; the first `skipped` blocks get none.
    pub fn point(
        &self,
        centre: StepCentre,
        null: Option<&Null>,
        units: Units,
        x: &[f32],
        skipped: usize,
        y: impl Fn(usize, usize) -> f64 + Sync,
    ) -> Point {
        let mut step: Vec<f64> = x.iter().map(|&x| f64::from(x) * units.primal).collect();
        if let Some(basis) = &self.basis {
            step = (&**basis * ColRef::from_slice(&step)).iter().copied().collect();
        }
        let step = zip(&step, &self.column_scale, |step, scale| step * scale);
        let form = centre.form;
        let centre = &centre.state.point;
        if self.split == Split::Dual {
            let coefficient =
                |(j, &x): (usize, &f64)| land(x, y(0, j) * form.column_scale[j] * units.dual(), Term::ZERO);
            let mut x: Vec<f64> = centre.x.iter().enumerate().map(coefficient).collect();
            if let Some(null) = null {
                null.remove(&mut x, &form.column_scale);
            }
            let data = zip(&centre.y.data, &step, |y, step| y - step);
            return Point::new(x, PerBlock { data, ..centre.y.of_penalties() });
        }
        let mut point = Point::new(zip(&centre.x, &step, |x, step| x + step), PerBlock::default());
        let blocks = form.blocks().filter(|(role, _)| self.roles.contains(role));
        for (k, (role, block)) in blocks.enumerate().skip(skipped) {
            let from = &centre.y[role];
            let moved = |i: usize| land(from[i], y(k, i) * block.scale[i] * units.dual(), block.term(i));
            let mut moved = tabulate_in_parallel(from.len(), moved);
            if let Function::Groups(groups) = &block.function {
                land_groups(groups, &mut moved);
            }
            point.y[role] = moved;
        }
        point.round_to_kinks(form, null, Latitude::ANY);
        point
    }
}

/// Puts each group of multipliers that has all but reached its sphere exactly on it.
fn land_groups(groups: &Groups, y: &mut [f64]) {
    for (rows, radius) in groups.iter() {
        if Groups::length(&y[rows.clone()]) >= radius * (1.0 - GROUP_SNAP) {
            Groups::set_length(&mut y[rows], radius);
        }
    }
}

/// A block's terms for the step from the products t and the multipliers y.
pub(super) fn primal_terms(block: &Block, t: &[f64], y: &[f64], units: Units) -> Vec<RowTerm> {
    let per_primal = units.primal.recip();
    let per_dual = units.dual().recip();
    let norm_row = |i: usize, radius: f64| {
        narrow([t[i] * block.scale[i] * per_primal, y[i] * per_dual / block.scale[i], radius, 0.0])
    };
    match &block.function {
        Function::Scalar(terms) => {
            let row = |i: usize| {
                let scale = block.scale[i];
                let term = terms.at(i);
                let per_dual = per_dual / scale;
                let p = (t[i] - term.gamma * y[i]) * scale * per_primal;
                let row = [
                    p,
                    term.gamma * scale * scale * units.rho,
                    (term.lo - y[i]) * per_dual,
                    (term.hi - y[i]) * per_dual,
                ];
                if scale > 0.0 { narrow(row) } else { [0.0; 4] }
            };
            tabulate_in_parallel(block.scale.len(), row)
        }
        Function::Groups(groups) => groups
            .iter()
            .flat_map(|(rows, radius)| rows.map(move |i| norm_row(i, radius * per_dual / block.scale[i])))
            .collect(),
        Function::Likelihood(rows) => {
            let row = |i: usize| {
                let scale = block.scale[i];
                let per_dual = per_dual / scale;
                let row = [
                    (rows.slope(i, t[i]) - y[i]) * per_dual,
                    t[i],
                    units.primal / scale,
                    (rows.weights[i] * per_dual).ln(),
                ];
                if scale > 0.0 { narrow(row) } else { [0.0; 4] }
            };
            tabulate_in_parallel(block.scale.len(), row)
        }
        Function::Ball(radius) => (0..t.len()).map(|i| norm_row(i, radius * per_primal)).collect(),
    }
}
