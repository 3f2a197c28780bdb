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
use crate::matrix::vector::{norm, reciprocal, tabulate_in_parallel, typical, zip};
use crate::matrix::{Matrix, Scaled};
use crate::problem::{Function, Groups, Role, Term, clamp};
use crate::solver::form::{Block, Form, PerBlock};
use crate::solver::kinks::Latitude;
use crate::solver::null::Null;
use crate::solver::point::Point;
use crate::solver::state::State;

/// Stands in for infinity, and leaves f32 room to multiply by ρ.
const HUGE: f64 = 1e20;
/// A sum of an f64 centre and an f32 step is on a bound if it is this close, relative to the step.
const SNAP: f64 = 1e-6;
/// A least-squares start clips residuals at this many times the spread of b, so that no outlier can lead it astray.
const CLIP: f64 = 10.0;
/// Residuals below this share of that spread have too few digits in f32.
const FAINT: f64 = 1e-4;

/// The units of one lane's step problem.
#[derive(Clone, Copy)]
pub(super) struct Units {
    /// Of the variable and the products.
    pub primal: f64,
    /// ρ: the unit of the multipliers over that of the products.
    pub rho: f64,
}

impl Units {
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
        penalty.columns.iter().enumerate().for_each(|(i, &j)| all[j] = terms.at(i).times(penalty.entries[i]));
    }
    all
}

/// The centre plus a step, put exactly on the bound that the step was meant to reach.
pub(super) fn land(centre: f64, step: f64, term: Term) -> f64 {
    let (value, tolerance) = (centre + step, SNAP * step.abs());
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
        let (roles, blocks) = form
            .blocks()
            .filter(|(role, _)| (split, *role) != (Split::Gram, Role::Data))
            .map(|(role, block)| (role, (block.scaled(&form.column_scale), rule(block))))
            .unzip();
        Splitting { split, roles, blocks, column_scale: form.column_scale.clone(), basis: None }
    }

    pub fn dual(form: &Form<'a>) -> Self {
        let (data, m) = (&form.data, form.rows());
        let matrix = |operator, transposed, row_scale| Scaled {
            operator,
            transposed,
            row_scale,
            column_scale: data.scale.clone(),
            basis: None,
            only_rows: None,
        };
        let mut blocks = vec![(matrix(data.k.clone(), true, form.column_scale.clone()), Rule::Shrink)];
        let rule = match (&data.function, form.loss) {
            (Function::Ball(_), _) => Some(Rule::Norm { offsets: Arc::new(vec![0, m]), kind: Norm::Project }),
            (_, Some(loss)) if loss.is_robust() => Some(Rule::Shrink),
            _ => None,
        };
        let identity = || {
            matrix(
                Matrix::selection(m, 0..m).into(),
                false,
                Arc::new(data.scale.iter().map(|&r| reciprocal(r)).collect()),
            )
        };
        blocks.extend(rule.map(|rule| (identity(), rule)));
        let roles = [Role::Coefficients, Role::Data][..blocks.len()].to_vec();
        Splitting { split: Split::Dual, roles, blocks, column_scale: data.scale.clone(), basis: None }
    }

    pub fn whiten(&mut self, basis: Mat<f64>) {
        self.basis = Some(Arc::new(basis));
        self.blocks.iter_mut().for_each(|block| block.0.basis = self.basis.clone());
    }

    /// The curvature that the variable has apart from the blocks and the Gram matrix.
    pub fn diagonal(&self, form: &Form) -> Vec<f64> {
        let curvature =
            |j: usize| if self.split == Split::Dual { form.data.term(j).gamma } else { form.ridge[j] };
        self.column_scale.iter().enumerate().map(|(j, scale)| curvature(j) * scale * scale).collect()
    }

    pub fn linear(&self, gradient: &[f64], units: Units) -> Vec<f64> {
        let linear = zip(gradient, &self.column_scale, |g, scale| g * scale / units.dual());
        self.basis.as_ref().map_or(linear.clone(), |basis| {
            (basis.transpose() * ColRef::from_slice(&linear)).iter().copied().collect()
        })
    }

    /// The problem for the step from a state to the solution.
    pub fn step_problem(&self, form: &Form, state: &State, units: Units) -> StepProblem {
        if self.split == Split::Dual {
            return self.dual_step_problem(form, state, units);
        }
        let terms = |(role, block)| primal_terms(block, &state.t[role], &state.point.y[role], units);
        let terms = form.blocks().filter(|(role, _)| self.roles.contains(role)).map(terms).collect();
        StepProblem { terms, linear: self.linear(&state.gradient(form), units) }
    }

    /// A step problem whose first iteration fits least squares to the clipped residual, and leaves y alone.
    pub fn least_squares_problem(&self, form: &Form, state: &State, units: Units) -> StepProblem {
        let most = CLIP * form.objective.spread.signal;
        let (t, scale) = (&state.t.data, &form.data.scale);
        let term = |i: usize| narrow([scale[i] * clamp(t[i], -most, most) / units.primal, 1.0, -HUGE, HUGE]);
        StepProblem { terms: vec![tabulate_in_parallel(t.len(), term)], linear: vec![0.0; form.columns()] }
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
        let (data, t, y) = (&form.data, &state.t.data, &state.point.y.data);
        let mut gradient = t.clone();
        match &data.function {
            Function::Scalar(scalars) => {
                let mut rows = Vec::new();
                for (i, gradient) in gradient.iter_mut().enumerate() {
                    let (term, excess) = (scalars.at(i), t[i] - scalars.at(i).gamma * y[i]);
                    let nu = if y[i] == if excess > 0.0 { term.hi } else { term.lo } { excess } else { 0.0 };
                    *gradient = clamp(excess - nu, -state.gross, state.gross);
                    rows.push(shrink(
                        -y[i],
                        -nu,
                        Term { lo: -term.hi, hi: -term.lo, ..term },
                        0.0,
                        reciprocal(data.scale[i]),
                    ));
                }
                terms.extend((self.blocks.len() > 1).then_some(rows));
            }
            Function::Ball(radius) => {
                let inside = (radius / norm(t)).min(1.0);
                terms.push(
                    t.iter()
                        .zip(y)
                        .map(|(t, y)| {
                            narrow([
                                -y / units.primal,
                                -inside * t / units.dual(),
                                radius / units.dual(),
                                0.0,
                            ])
                        })
                        .collect(),
                );
                gradient.iter_mut().for_each(|gradient| *gradient *= 1.0 - inside);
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
        (form, state): (&Form, &State),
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
        let centre = &state.point;
        if self.split == Split::Dual {
            let coefficient =
                |(j, &x): (usize, &f64)| land(x, y(0, j) * form.column_scale[j] * units.dual(), Term::ZERO);
            let mut x: Vec<f64> = centre.x.iter().enumerate().map(coefficient).collect();
            null.inspect(|null| null.remove(&mut x, &form.column_scale));
            let data = zip(&centre.y.data, &step, |y, step| y - step);
            return Point::new(x, PerBlock { data, ..centre.y.of_penalties() });
        }
        let mut point = Point::new(zip(&centre.x, &step, |x, step| x + step), PerBlock::default());
        for (k, (role, block)) in
            form.blocks().filter(|(role, _)| self.roles.contains(role)).enumerate().skip(skipped)
        {
            let from = &centre.y[role];
            let moved = |i: usize| land(from[i], y(k, i) * block.scale[i] * units.dual(), block.term(i));
            let mut moved = tabulate_in_parallel(from.len(), moved);
            if let Function::Groups(groups) = &block.function {
                for (rows, radius) in groups.iter() {
                    if Groups::length(&moved[rows.clone()]) >= radius * (1.0 - 10.0 * SNAP) {
                        Groups::set_length(&mut moved[rows], radius);
                    }
                }
            }
            point.y[role] = moved;
        }
        point.round_to_kinks(form, null, Latitude::ANY);
        point
    }
}

/// The residual after a step of the [least-squares problem](Splitting::least_squares_problem), from its rows' slopes.
pub(super) fn least_squares_residual(
    form: &Form,
    state: &State,
    units: Units,
    slope: impl Fn(usize) -> f32 + Sync,
) -> Option<Vec<f64>> {
    let (most, scale) = (CLIP * form.objective.spread.signal, &form.data.scale);
    let t = &state.t.data;
    let row = |i: usize| {
        t[i] - clamp(t[i], -most, most) + f64::from(slope(i)) * units.primal * reciprocal(scale[i])
    };
    let residual = tabulate_in_parallel(t.len(), row);
    let usual = typical(residual.len(), |i| (scale[i] > 0.0).then(|| residual[i].abs()))?;
    (usual > FAINT * form.objective.spread.signal).then_some(residual)
}

pub(super) fn primal_terms(block: &Block, t: &[f64], y: &[f64], units: Units) -> Vec<RowTerm> {
    let (per_primal, per_dual) = (units.primal.recip(), units.dual().recip());
    let norm_row = |i: usize, radius: f64| {
        narrow([t[i] * block.scale[i] * per_primal, y[i] * per_dual / block.scale[i], radius, 0.0])
    };
    match &block.function {
        Function::Scalar(terms) => {
            let row = |i: usize| {
                let scale = block.scale[i];
                let (term, per_dual) = (terms.at(i), per_dual / scale);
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
