//! Translates between a problem in f64 and the scaled step problem that an engine iterates on.
//!
//! The *primal* splitting has the variable x and one block for each of the problem's. A wide problem
//! is solved through its *dual*, which has the same shape with Aᵀ in place of A: the variable is w = −y,
//! the first block's multiplier is x, and each term is replaced by its conjugate. Either way the matrix
//! is tall, an iteration reads it once, and the x-update has the order of its shorter side.

use std::sync::Arc;

use faer::{ColRef, Mat};

use crate::backend::{Norm, RowTerm, Rule};
use crate::matrix::vector::{norm, reciprocal, zip};
use crate::matrix::{Matrix, Scaled};
use crate::problem::{Block, Form, Term, Terms, clamp};
use crate::solver::state::{Point, State};

/// Stands in for infinity, and leaves f32 room to multiply by ρ.
const HUGE: f64 = 1e20;
/// A sum of an f64 centre and an f32 step is on a bound if it is this close, relative to the step.
const SNAP: f64 = 1e-6;

/// The units of one lane's step problem.
#[derive(Clone, Copy)]
pub(super) struct Units {
    /// Of the variable and the products.
    pub primal: f64,
    /// ρ: the unit of the multipliers over that of the products.
    pub rho: f64,
}

impl Units {
    fn dual(self) -> f64 {
        self.primal * self.rho
    }
}

/// One lane of a step problem.
pub(super) struct Lane {
    pub terms: Vec<Vec<RowTerm>>,
    pub linear: Vec<f64>,
}

pub(super) struct Splitting<'a> {
    pub dual: bool,
    /// Whether a squared loss is represented by its Gram matrix, and so has no block.
    pub by_gram: bool,
    pub blocks: Vec<(Scaled<'a>, Rule)>,
    pub column_scale: Arc<Vec<f64>>,
    pub basis: Option<Arc<Mat<f64>>>,
}

fn narrow(term: [f64; 4]) -> RowTerm {
    term.map(|value| clamp(value, -HUGE, HUGE) as f32)
}

pub(super) fn scaled_block<'a>(block: &Block<'a>, column_scale: &Arc<Vec<f64>>) -> Scaled<'a> {
    Scaled {
        operator: block.k.clone(),
        transposed: false,
        row_scale: block.scale.clone(),
        column_scale: column_scale.clone(),
        basis: None,
    }
}

/// Whether the dual splitting applies and is the smaller.
pub(super) fn prefers_dual(form: &Form) -> bool {
    let groups = form.coefficient_block().is_some_and(|(_, block)| block.terms.scalars().is_none());
    form.columns() > form.rows() && form.operator().is_none() && !groups
}

/// The penalty on each coefficient, as a function of that coefficient.
fn column_terms(form: &Form) -> Vec<Term> {
    let mut all = vec![Term::ZERO; form.columns()];
    if let Some((rows, Block { terms: Terms::Scalar(terms), .. })) = form.coefficient_block() {
        rows.columns.iter().enumerate().for_each(|(i, &j)| all[j] = terms.at(i).times(rows.entries[i]));
    }
    all
}

/// The centre plus a step, put exactly on the bound that the step was meant to reach.
fn land(centre: f64, step: f64, term: Term) -> f64 {
    let (value, tolerance) = (centre + step, SNAP * step.abs());
    [term.lo, term.hi].into_iter().find(|bound| (value - bound).abs() <= tolerance).unwrap_or(value)
}

impl<'a> Splitting<'a> {
    pub fn primal(form: &Form<'a>, by_gram: bool) -> Self {
        let rule = |block: &Block| match &block.terms {
            Terms::Scalar(_) => Rule::Clamp,
            Terms::Groups(groups) => {
                let kind = if groups.nonnegative { Norm::ProjectPositive } else { Norm::Project };
                Rule::Norm { offsets: groups.offsets.clone(), kind }
            }
            Terms::Ball(_) => Rule::Norm { offsets: Arc::new(vec![0, block.rows()]), kind: Norm::Shorten },
        };
        let blocks = form.blocks[usize::from(by_gram)..]
            .iter()
            .map(|block| (scaled_block(block, &form.column_scale), rule(block)));
        Splitting {
            dual: false,
            by_gram,
            blocks: blocks.collect(),
            column_scale: form.column_scale.clone(),
            basis: None,
        }
    }

    pub fn dual(form: &Form<'a>) -> Self {
        let (data, m) = (form.data(), form.rows());
        let matrix = |operator, transposed, row_scale| Scaled {
            operator,
            transposed,
            row_scale,
            column_scale: data.scale.clone(),
            basis: None,
        };
        let mut blocks = vec![(matrix(data.k.clone(), true, form.column_scale.clone()), Rule::Shrink)];
        let rule = match (&data.terms, form.loss) {
            (Terms::Ball(_), _) => Some(Rule::Norm { offsets: Arc::new(vec![0, m]), kind: Norm::Project }),
            (_, Some(loss)) if loss.hi.is_finite() => Some(Rule::Shrink),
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
        Splitting { dual: true, by_gram: false, blocks, column_scale: data.scale.clone(), basis: None }
    }

    pub fn whiten(&mut self, basis: Mat<f64>) {
        self.basis = Some(Arc::new(basis));
        self.blocks.iter_mut().for_each(|block| block.0.basis = self.basis.clone());
    }

    /// The curvature that the variable has apart from the blocks and the Gram matrix.
    pub fn diagonal(&self, form: &Form) -> Vec<f64> {
        let gamma = |i: usize| form.data().terms.scalars().map_or(0.0, |terms| terms.at(i).gamma);
        let curvature = |j: usize| if self.dual { gamma(j) } else { form.ridge[j] };
        self.column_scale.iter().enumerate().map(|(j, scale)| curvature(j) * scale * scale).collect()
    }

    fn linear(&self, gradient: &[f64], units: Units) -> Vec<f64> {
        let linear = zip(gradient, &self.column_scale, |g, scale| g * scale / units.dual());
        self.basis.as_ref().map_or(linear.clone(), |basis| {
            (basis.transpose() * ColRef::from_slice(&linear)).iter().copied().collect()
        })
    }

    pub fn centre(&self, form: &Form, state: &State, units: Units) -> Lane {
        if self.dual {
            return self.dual_centre(form, state, units);
        }
        let blocks = form.blocks.iter().zip(state.t.iter().zip(&state.y)).skip(usize::from(self.by_gram));
        let terms = blocks.map(|(block, (t, y))| primal_terms(block, t, y, units)).collect();
        Lane { terms, linear: self.linear(&state.gradient(form), units) }
    }

    /// A step problem whose first iteration fits least squares to the clipped residual, and leaves y alone.
    pub fn opening(&self, form: &Form, state: &State, units: Units) -> Lane {
        /// Residuals are clipped at this many times the spread of b, so that no outlier can lead the fit astray.
        const CLIP: f64 = 10.0;
        let term = |(&t, scale): (&f64, &f64)| {
            narrow([
                scale * clamp(t, -CLIP * form.spread, CLIP * form.spread) / units.primal,
                1.0,
                -HUGE,
                HUGE,
            ])
        };
        Lane {
            terms: vec![state.t[0].iter().zip(&*form.data().scale).map(term).collect()],
            linear: vec![0.0; form.columns()],
        }
    }

    fn dual_centre(&self, form: &Form, state: &State, units: Units) -> Lane {
        let shrink = |value: f64, multiplier: f64, term: Term, mu: f64, scale: f64| {
            let [p, q] = [term.hi, term.lo].map(|bound| {
                if scale > 0.0 { (value - bound - mu * multiplier) * scale / units.primal } else { 0.0 }
            });
            narrow([p, q, -multiplier * reciprocal(scale) / units.dual(), mu * scale * scale * units.rho])
        };
        let column = |(j, term): (usize, Term)| {
            shrink(-state.pull[j], state.x[j], term, form.ridge[j], form.column_scale[j])
        };
        let mut terms = vec![column_terms(form).into_iter().enumerate().map(column).collect::<Vec<_>>()];

        // The loss's conjugate is γy²/2 plus a constraint, whose multiplier ν takes up what it can of t − γy.
        let (data, t, y) = (form.data(), &state.t[0], &state.y[0]);
        let mut gradient = t.clone();
        match &data.terms {
            Terms::Scalar(scalars) => {
                let mut rows = Vec::new();
                for (i, gradient) in gradient.iter_mut().enumerate() {
                    let (term, excess) = (scalars.at(i), t[i] - scalars.at(i).gamma * y[i]);
                    let nu = if y[i] == if excess > 0.0 { term.hi } else { term.lo } { excess } else { 0.0 };
                    *gradient = clamp(excess - nu, -state.cap, state.cap);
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
            Terms::Ball(radius) => {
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
            Terms::Groups(_) => unreachable!("no loss is a sum of norms"),
        }
        Lane { terms, linear: self.linear(&gradient, units) }
    }

    /// The point that a lane's step leads to. `y(block, row)` is the step in a multiplier.
    pub fn recover(
        &self,
        form: &Form,
        state: &State,
        units: Units,
        x: &[f32],
        y: impl Fn(usize, usize) -> f64,
    ) -> Point {
        let mut step: Vec<f64> = x.iter().map(|&x| f64::from(x) * units.primal).collect();
        if let Some(basis) = &self.basis {
            step = (&**basis * ColRef::from_slice(&step)).iter().copied().collect();
        }
        let step = zip(&step, &self.column_scale, |step, scale| step * scale);
        if self.dual {
            let coefficient =
                |(j, &x): (usize, &f64)| land(x, y(0, j) * form.column_scale[j] * units.dual(), Term::ZERO);
            let mut point =
                Point { x: state.x.iter().enumerate().map(coefficient).collect(), y: state.y.clone() };
            point.y[0] = zip(&state.y[0], &step, |y, step| y - step);
            if let Some(null) = &form.null {
                null.remove(&mut point.x, &form.column_scale);
            }
            return point;
        }
        let multipliers = |(k, block): (usize, &Block)| {
            let Some(own) = k.checked_sub(usize::from(self.by_gram)) else { return Vec::new() };
            let term = |i: usize| block.terms.scalars().map_or(Term::EQUALITY, |terms| terms.at(i));
            let mut moved: Vec<f64> = (0..block.rows())
                .map(|i| land(state.y[k][i], y(own, i) * block.scale[i] * units.dual(), term(i)))
                .collect();
            if let Terms::Groups(groups) = &block.terms {
                for (rows, radius) in groups.iter() {
                    let on_edge = groups.length(&moved[rows.clone()]) >= radius * (1.0 - 10.0 * SNAP);
                    on_edge.then(|| groups.set_length(&mut moved[rows], radius));
                }
            }
            moved
        };
        let mut point = Point {
            x: zip(&state.x, &step, |x, step| x + step),
            y: form.blocks.iter().enumerate().map(multipliers).collect(),
        };
        point.snap(form, (f64::INFINITY, 0.0));
        point
    }
}

fn primal_terms(block: &Block, t: &[f64], y: &[f64], units: Units) -> Vec<RowTerm> {
    let (per_primal, per_dual) = (units.primal.recip(), units.dual().recip());
    let norm_row = |i: usize, radius: f64| {
        narrow([t[i] * block.scale[i] * per_primal, y[i] * per_dual / block.scale[i], radius, 0.0])
    };
    match &block.terms {
        Terms::Scalar(terms) => {
            let row = |(i, &scale): (usize, &f64)| {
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
            block.scale.iter().enumerate().map(row).collect()
        }
        Terms::Groups(groups) => groups
            .iter()
            .flat_map(|(rows, radius)| rows.map(move |i| norm_row(i, radius * per_dual / block.scale[i])))
            .collect(),
        Terms::Ball(radius) => (0..t.len()).map(|i| norm_row(i, radius * per_primal)).collect(),
    }
}
