//! The standard form: an objective as the solver works on it, centred and with scales.

use std::ops::{Index, IndexMut};
use std::sync::Arc;

use super::scaling::{Scaling, scale_of, unit_rows};
use super::state::State;
use crate::error::{Error, Result};
use crate::linear::Part;
use crate::matrix::vector::{dot, largest, magnitude, reciprocal, scaled, total, typical, zip};
use crate::matrix::{Compressed, Double, Operator, Pick, Scaled};
use crate::problem::{CoefficientPenalty, Fidelity, Function, Graph, Objective, Outcomes, Scalars, Term};

/// Responses beyond this size, or all below its reciprocal, cannot be squared and summed safely.
const LARGEST_RESPONSE: f64 = 1e140;

/// A function g applied to t = Kx.
#[derive(Clone, Debug)]
pub(crate) struct Block<'a> {
    pub k: Operator<'a>,
    pub function: Function,
    /// R, which makes R·t and y/R comparable across rows and blocks. A row with R = 0 has no effect.
    pub scale: Arc<Vec<f64>>,
}

impl<'a> Block<'a> {
    pub fn rows(&self) -> usize {
        self.scale.len()
    }

    pub fn select(&self, rows: &Pick, columns: &Pick) -> Block<'a> {
        let scale =
            if rows.len() == self.rows() { self.scale.clone() } else { Arc::new(rows.gather(&self.scale)) };
        Block { k: self.k.select(rows, columns), function: self.function.select(rows), scale }
    }

    /// R·K·C, as a backend takes it.
    pub fn scaled(&self, column_scale: &Arc<Vec<f64>>) -> Scaled<'a> {
        let (row_scale, column_scale) = (self.scale.clone(), column_scale.clone());
        Scaled {
            operator: self.k.clone(),
            transposed: false,
            row_scale,
            column_scale,
            basis: None,
            only_rows: None,
        }
    }

    /// The row weights R².
    pub fn weights(&self) -> Vec<f64> {
        self.scale.iter().map(|scale| scale * scale).collect()
    }

    /// Some columns of K with those weights.
    pub fn part(&self, columns: &Pick) -> Part<'a> {
        Part { k: self.k.select(&Pick::all(self.rows()), columns), weights: self.weights() }
    }

    /// See [`Function::term`].
    pub fn term(&self, row: usize) -> Term {
        self.function.term(row)
    }

    /// The typical bound on the multipliers, in scaled units.
    pub fn typical_bound(&self) -> Option<f64> {
        match &self.function {
            Function::Scalar(terms) => typical(self.rows(), |i| magnitude(terms.at(i).hi / self.scale[i])),
            Function::Groups(groups) => typical(groups.radii.len(), |g| {
                let (first, size) = (groups.offsets[g], groups.offsets[g + 1] - groups.offsets[g]);
                magnitude(groups.radii[g] / self.scale[first] / (size as f64).sqrt())
            }),
            Function::Ball(_) | Function::Likelihood(_) => None,
        }
    }

    /// ‖R·t‖²
    pub fn primal_square(&self, t: &[f64]) -> f64 {
        total(t, &self.scale, |t, scale| (t * scale).powi(2))
    }

    /// ‖y/R‖²
    pub fn dual_square(&self, y: &[f64]) -> f64 {
        total(y, &self.scale, |y, scale| (y * reciprocal(scale)).powi(2))
    }
}

/// Which block of a form.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Role {
    Data,
    Operator,
    Coefficients,
}

/// A vector over the rows of each block, which is empty where there is no such block.
#[derive(Clone, Debug, Default)]
pub(crate) struct PerBlock {
    pub data: Vec<f64>,
    pub operator: Vec<f64>,
    pub coefficients: Vec<f64>,
}

impl PerBlock {
    pub fn times(&self, factor: f64) -> PerBlock {
        PerBlock {
            data: scaled(factor, &self.data),
            operator: scaled(factor, &self.operator),
            coefficients: scaled(factor, &self.coefficients),
        }
    }

    /// A copy without the data's.
    pub fn of_penalties(&self) -> PerBlock {
        PerBlock {
            data: Vec::new(),
            operator: self.operator.clone(),
            coefficients: self.coefficients.clone(),
        }
    }
}

impl Index<Role> for PerBlock {
    type Output = Vec<f64>;

    fn index(&self, role: Role) -> &Vec<f64> {
        match role {
            Role::Data => &self.data,
            Role::Operator => &self.operator,
            Role::Coefficients => &self.coefficients,
        }
    }
}

impl IndexMut<Role> for PerBlock {
    fn index_mut(&mut self, role: Role) -> &mut Vec<f64> {
        match role {
            Role::Data => &mut self.data,
            Role::Operator => &mut self.operator,
            Role::Coefficients => &mut self.coefficients,
        }
    }
}

/// minimise g(Ax − b) + g(Fx) + g(coefficients) + Σⱼ ridgeⱼ·xⱼ²/2, with a block for each g.
#[derive(Clone, Debug)]
pub(crate) struct Form<'a> {
    /// What this stands for, and what its solutions are certified against.
    pub objective: Arc<Objective<'a>>,
    pub data: Block<'a>,
    pub operator: Option<Block<'a>>,
    pub coefficients: Option<(Arc<CoefficientPenalty>, Block<'a>)>,
    pub ridge: Vec<f64>,
    /// The response, less `centre`.
    pub b: Arc<Vec<f64>>,
    /// What has been taken out of b and belongs to the intercept.
    pub centre: f64,
    /// The loss of a row of weight 1, if it is a term.
    pub loss: Option<Term>,
    /// As in [`Scaling`].
    pub column_scale: Arc<Vec<f64>>,
    pub norms: Vec<f64>,
    pub noise: Vec<f64>,
    /// The factor by which the coefficient block is heavier than the objective's penalty: see `screen.rs`.
    pub continuation: f64,
}

impl<'a> Form<'a> {
    pub fn new(objective: Objective<'a>, scaling: &Scaling<'a>) -> Result<Self> {
        let centre = if scaling.data.has_ones() { objective.median } else { 0.0 };
        let b: Vec<f64> = objective.b.iter().map(|b| b - centre).collect();
        let weight = |i: usize| if scaling.data_rows[i] > 0.0 { objective.weight(i) } else { 0.0 };
        let function = match (objective.fidelity, &objective.weights) {
            (Fidelity::Equality, _) => Function::Scalar(Scalars::uniform(Term::EQUALITY)),
            (Fidelity::Ball(radius), _) => Function::Ball(radius),
            (Fidelity::Likelihood(likelihood), _) => {
                let weights = Arc::new((0..b.len()).map(weight).collect());
                Function::Likelihood(Outcomes { likelihood, b: objective.outcomes.clone(), weights })
            }
            (Fidelity::Loss(loss), None) => Function::Scalar(Scalars::uniform(loss)),
            (Fidelity::Loss(loss), Some(_)) => {
                Function::Scalar((0..b.len()).map(|i| loss.times(weight(i))).collect())
            }
        };
        // A loss that grows linearly is not troubled by a few huge responses.
        let robust = objective.loss().is_some_and(|loss| loss.is_robust());
        let size = if robust { objective.signal } else { largest(b.iter().copied()) };
        if let Function::Likelihood(_) = function {
            if !function.value(&scaled(-1.0, &b)).lt(&LARGEST_RESPONSE) {
                return Err(Error::Range("the response b, or the exponential of the offset,".into()));
            }
        } else if size > LARGEST_RESPONSE
            || (size > 0.0 && size < LARGEST_RESPONSE.recip())
            || !function.value(&b).is_finite()
        {
            return Err(Error::Range("the response b".into()));
        }
        let operator = objective.operator().map(|f| Block {
            k: f.head.clone(),
            function: Function::Scalar(Scalars::uniform(Term::absolute(objective.operator_weight))),
            scale: scaling.operator_rows.clone(),
        });
        Ok(Form {
            data: Block { k: scaling.data.clone(), function, scale: scaling.data_rows.clone() },
            operator,
            coefficients: objective.penalty.clone().map(|penalty| with_block(penalty, &scaling.columns)),
            ridge: objective.ridge.clone(),
            b: Arc::new(b),
            centre,
            loss: objective.loss(),
            column_scale: scaling.columns.clone(),
            norms: scaling.norms.clone(),
            noise: scaling.noise.clone(),
            continuation: 1.0,
            objective: Arc::new(objective),
        })
    }

    pub fn rows(&self) -> usize {
        self.b.len()
    }

    pub fn columns(&self) -> usize {
        self.ridge.len()
    }

    pub fn block(&self, role: Role) -> Option<&Block<'a>> {
        match role {
            Role::Data => Some(&self.data),
            Role::Operator => self.operator.as_ref(),
            Role::Coefficients => self.coefficients.as_ref().map(|(_, block)| block),
        }
    }

    pub fn block_mut(&mut self, role: Role) -> Option<&mut Block<'a>> {
        match role {
            Role::Data => Some(&mut self.data),
            Role::Operator => self.operator.as_mut(),
            Role::Coefficients => self.coefficients.as_mut().map(|(_, block)| block),
        }
    }

    pub fn blocks(&self) -> impl Iterator<Item = (Role, &Block<'a>)> {
        [Role::Data, Role::Operator, Role::Coefficients]
            .into_iter()
            .filter_map(|role| Some((role, self.block(role)?)))
    }

    /// The blocks other than the data.
    pub fn penalties(&self) -> impl Iterator<Item = (Role, &Block<'a>)> {
        self.blocks().skip(1)
    }

    pub fn has_penalty(&self) -> bool {
        self.penalties().next().is_some()
    }

    pub fn has_ridge(&self) -> bool {
        self.ridge.iter().any(|&ridge| ridge > 0.0)
    }

    pub fn is_squared(&self) -> bool {
        self.loss == Some(Term::SQUARED)
    }

    /// The data's function, if it is a likelihood.
    pub fn outcomes(&self) -> Option<&Outcomes> {
        if let Function::Likelihood(outcomes) = &self.data.function { Some(outcomes) } else { None }
    }

    pub fn has_kinked_loss(&self) -> bool {
        self.loss.is_some_and(|loss| !loss.is_smooth())
    }

    /// Whether the objective has a continuous gradient, so that there is no active set to find.
    pub fn is_smooth(&self) -> bool {
        !self.has_penalty() && self.objective.smooth_loss().is_some()
    }

    /// Whether every block's rows span a few neighbouring columns, as in a trend.
    pub fn is_banded(&self) -> bool {
        crate::linear::is_banded(self.blocks().map(|(_, block)| &block.k))
    }

    /// F as a graph, if it is one and has any weight. The form must not be restricted.
    pub fn graph(&self) -> Option<&Graph> {
        self.operator.as_ref().and_then(|_| self.objective.matrices.graph())
    }

    /// For a squared loss whose rows have one entry each: the loss and the ridge as Σ (massⱼ·xⱼ²/2 − linearⱼ·xⱼ).
    pub fn diagonal_loss(&self) -> (Vec<f64>, Vec<f64>) {
        let (k, weights) = (&self.data.k, self.data.weights());
        let mass = zip(&k.column_squares(&weights), &self.ridge, |data, ridge| data + ridge);
        (mass, k.apply_transposed(&zip(&weights, &self.b, |weight, b| weight * b)))
    }

    /// The penalty on each coefficient, if all have the same.
    pub fn uniform_penalty(&self) -> Option<Term> {
        let (penalty, block) = self.coefficients.as_ref()?;
        let is_even = penalty.columns.len() == self.objective.matrices.penalty_scale.len()
            && penalty.entries.iter().all(|&entry| entry == 1.0);
        block.function.scalars()?.only().filter(|term| is_even && term.hi.is_finite())
    }

    /// Whether a polish of the whole problem takes a few milliseconds at most.
    pub fn is_small(&self) -> bool {
        let (m, n) = (self.rows() as f64, self.columns() as f64);
        m * n * m.min(n) + 50.0 * (m + n) <= 5e6
    }

    /// The penalties and the ridge at a state.
    pub fn penalty_value(&self, State { point, t, .. }: &State) -> f64 {
        let ridge = 0.5 * dot(&zip(&self.ridge, &point.x, |ridge, x| ridge * x), &point.x);
        self.penalties().map(|(role, block)| block.function.value(&t[role])).sum::<f64>() + ridge
    }

    /// For each column, whether the coefficient block leaves it alone.
    pub fn unpenalised(&self) -> Vec<bool> {
        let mut free = vec![true; self.columns()];
        self.coefficients.iter().flat_map(|(penalty, _)| &penalty.columns).for_each(|&j| free[j] = false);
        free
    }

    /// The caller's coefficients and intercept for this form's x: the intercept takes back the centring.
    pub fn uncentred(&self, mut x: Vec<Double>) -> Vec<Double> {
        if self.data.k.has_ones() {
            let shifted: Double = self.data.k.shift().iter().zip(&x).map(|(&shift, &x)| x * shift).sum();
            x[self.columns() - 1] += -shifted + self.centre;
        }
        x
    }

    /// The same, rounded to f64.
    pub fn coefficients_of(&self, x: &[f64]) -> Vec<f64> {
        self.uncentred(x.iter().map(|&x| x.into()).collect()).into_iter().map(|x| x.head + 0.0).collect()
    }

    /// The reverse.
    pub fn centred(&self, coefficients: &[f64]) -> Vec<f64> {
        self.centred_exactly(coefficients.iter().map(|&x| x.into()).collect())
            .into_iter()
            .map(|x| x.head)
            .collect()
    }

    pub fn centred_exactly(&self, mut x: Vec<Double>) -> Vec<Double> {
        if self.data.k.has_ones() {
            let shifted: Double = self.data.k.shift().iter().zip(&x).map(|(&shift, &x)| x * shift).sum();
            x[self.columns() - 1] += shifted - self.centre;
        }
        x
    }

    /// The same problem with every other coefficient held at 0. Groups must be kept whole.
    ///
    /// Also returns the rows that remain of the coefficient block. Its solutions have no certificate of their own.
    pub fn restricted(&self, columns: &[usize]) -> (Form<'a>, Vec<usize>) {
        let pick = Pick::among(columns, self.columns());
        let select = |block: &Block<'a>| block.select(&Pick::all(block.rows()), &pick);
        let (column_scale, mut place) =
            (Arc::new(pick.gather(&self.column_scale)), vec![None; self.columns()]);
        columns.iter().enumerate().for_each(|(k, &j)| place[j] = Some(k));
        let penalised = self.coefficients.iter().flat_map(|(penalty, _)| penalty.columns.iter().enumerate());
        let (rows, kept): (Vec<usize>, Vec<usize>) =
            penalised.filter_map(|(i, &j)| Some((i, place[j]?))).unzip();
        let coefficients = self.coefficients.as_ref().filter(|_| !rows.is_empty()).map(|(all, _)| {
            let (entries, function) =
                (Pick::List(&rows).gather(&all.entries), all.function.select(&Pick::List(&rows)));
            with_block(
                Arc::new(CoefficientPenalty { columns: kept, entries, function, ..**all }),
                &column_scale,
            )
        });
        let form = Form {
            objective: self.objective.clone(),
            data: select(&self.data),
            operator: self.operator.as_ref().map(select),
            coefficients,
            ridge: pick.gather(&self.ridge),
            b: self.b.clone(),
            column_scale,
            norms: pick.gather(&self.norms),
            noise: pick.gather(&self.noise),
            ..*self
        };
        (form, rows)
    }

    /// The same loss and weight of F, on other columns. Its solutions have no certificate of their own.
    pub fn on_columns(
        &self,
        k: Operator<'a>,
        f: Operator<'a>,
        penalty: Option<Arc<CoefficientPenalty>>,
        ridge: Vec<f64>,
    ) -> Form<'a> {
        let norms: Vec<f64> = k.column_squares(&self.data.weights()).into_iter().map(f64::sqrt).collect();
        let column_scale = Arc::new(scale_of(&norms));
        let operator = self.operator.as_ref().filter(|_| f.rows() > 0).map(|block| Block {
            function: block.function.clone(),
            scale: Arc::new(unit_rows(&f, &column_scale)),
            k: f,
        });
        Form {
            objective: self.objective.clone(),
            data: Block { k, ..self.data.clone() },
            operator,
            coefficients: penalty.map(|penalty| with_block(penalty, &column_scale)),
            ridge,
            b: self.b.clone(),
            column_scale,
            noise: vec![0.0; norms.len()],
            norms,
            ..*self
        }
    }
}

fn with_block<'a>(
    penalty: Arc<CoefficientPenalty>,
    column_scale: &[f64],
) -> (Arc<CoefficientPenalty>, Block<'a>) {
    let mut scale: Vec<f64> = penalty.products(|j| column_scale[j]).into_iter().map(f64::recip).collect();
    // A norm has a simple prox only if its rows are scaled alike, so a group takes its smallest.
    if let Function::Groups(groups) = &penalty.function {
        for (rows, _) in groups.iter() {
            let least = scale[rows.clone()].iter().copied().fold(f64::INFINITY, f64::min);
            scale[rows].fill(least);
        }
    }
    let k = Compressed {
        columns: column_scale.len(),
        offsets: (0..=scale.len()).collect(),
        indices: penalty.columns.iter().map(|&j| j as u32).collect(),
        values: penalty.entries.clone(),
    };
    let block = Block { k: k.into(), function: penalty.function.clone(), scale: Arc::new(scale) };
    (penalty, block)
}
