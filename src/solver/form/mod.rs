//! The standard form: an objective as the solver works on it, centred and with scales.

mod block;
mod structure;

use std::sync::Arc;

pub(crate) use block::{Block, PerBlock};

use super::scaling::{Scaling, scale_of, unit_rows};
use crate::error::{Error, Result};
use crate::matrix::vector::{largest, scaled, zip};
use crate::matrix::{Double, Operator, Pick};
use crate::problem::{
    Fidelity, Function, Map, Objective, Outcomes, Role, Scalars, Selection, Spread, Summand, Term,
};

/// Responses beyond this size, or all below its reciprocal, cannot be squared and summed safely.
const LARGEST_RESPONSE: f64 = 1e140;

/// minimise g(Ax − b) + Σ g(Kx) + Σⱼ ridgeⱼ·xⱼ²/2, with a block for each g.
#[derive(Clone, Debug)]
pub(crate) struct Form<'a> {
    /// What this stands for, and what its solutions are certified against.
    pub objective: Arc<Objective<'a>>,
    pub data: Block<'a>,
    /// One for each of the objective's, in that order.
    penalties: Vec<Block<'a>>,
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
    /// The factor by which the coefficient block is heavier than the objective's penalty: see `subsets.rs`.
    pub continuation: f64,
}

fn data_function(objective: &Objective, scaling: &Scaling) -> Function {
    let rows = 0..objective.b.len();
    let weight = |i: usize| if scaling.data_rows[i] > 0.0 { objective.weight(i) } else { 0.0 };
    match objective.fidelity {
        Fidelity::Equality => Function::Scalar(Scalars::uniform(Term::EQUALITY)),
        Fidelity::Ball(radius) => Function::Ball(radius),
        Fidelity::Likelihood(likelihood) => {
            let weights = Arc::new(rows.map(weight).collect());
            Function::Likelihood(Outcomes { likelihood, b: objective.outcomes.clone(), weights })
        }
        Fidelity::Loss(loss) if objective.weights.is_none() => Function::Scalar(Scalars::uniform(loss)),
        Fidelity::Loss(loss) => Function::Scalar(rows.map(|i| loss.times(weight(i))).collect()),
    }
}

/// For the centred response.
fn check_range(objective: &Objective, function: &Function, b: &[f64]) -> Result<()> {
    if let Function::Likelihood(_) = function {
        if function.value(&scaled(-1.0, b)) < LARGEST_RESPONSE {
            return Ok(());
        }
        return Err(Error::Range("the response b, or the exponential of the offset,".into()));
    }
    // A loss that grows linearly is not troubled by a few huge responses.
    let is_robust = objective.loss().is_some_and(|loss| loss.is_robust());
    let size = if is_robust { objective.spread.signal } else { largest(b.iter().copied()) };
    let is_tiny = size > 0.0 && size < LARGEST_RESPONSE.recip();
    if size > LARGEST_RESPONSE || is_tiny || !function.value(b).is_finite() {
        return Err(Error::Range("the response b".into()));
    }
    let Spread { signal, .. } = objective.spread;
    let total_weight = objective.matrices.survey.total_weight;
    let usual_loss = objective.loss().map_or(1.0, |loss| loss.value(signal).max(loss.value(-signal)));
    if signal > 0.0 && total_weight < 1.0 && total_weight * usual_loss < LARGEST_RESPONSE.powi(-2) {
        return Err(Error::Range("the response b, with its weights,".into()));
    }
    Ok(())
}

impl<'a> Form<'a> {
    pub fn new(objective: Objective<'a>, scaling: &Scaling<'a>) -> Result<Self> {
        let centre = if scaling.data.has_ones() { objective.spread.median } else { 0.0 };
        let b: Vec<f64> = objective.b.iter().map(|b| b - centre).collect();
        let function = data_function(&objective, scaling);
        check_range(&objective, &function, &b)?;
        let block = |Summand { role, operator, function }: Summand<'a>| match operator {
            Map::Matrix(f) => Block::new(role, f.head, function, scaling.operator_rows.clone()),
            Map::Selection(selection) => Block::separable(role, selection, function, &scaling.columns),
        };
        Ok(Form {
            data: Block::new(Role::Data, scaling.data.clone(), function, scaling.data_rows.clone()),
            penalties: objective.penalties.iter().cloned().map(block).collect(),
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

    pub fn blocks(&self) -> impl Iterator<Item = (Role, &Block<'a>)> {
        [&self.data].into_iter().chain(&self.penalties).map(|block| (block.role, block))
    }

    /// The blocks other than the data.
    pub fn penalties(&self) -> impl Iterator<Item = (Role, &Block<'a>)> {
        self.blocks().skip(1)
    }

    /// Those of them that take the coefficients one by one, or group by group.
    pub fn separable(&self) -> impl Iterator<Item = (&Selection, &Block<'a>)> {
        self.penalties.iter().filter_map(|block| Some((block.selection.as_deref()?, block)))
    }

    pub fn block(&self, role: Role) -> Option<&Block<'a>> {
        self.blocks().map(|(_, block)| block).find(|block| block.role == role)
    }

    pub fn penalty_mut(&mut self, role: Role) -> Option<&mut Block<'a>> {
        self.penalties.iter_mut().find(|block| block.role == role)
    }

    /// The norm of Fx.
    pub fn operator(&self) -> Option<&Block<'a>> {
        self.block(Role::Operator)
    }

    /// The norm of x.
    pub fn coefficients(&self) -> Option<(&Selection, &Block<'a>)> {
        self.separable().find(|(_, block)| block.role == Role::Coefficients)
    }

    pub fn bounds(&self) -> Option<(&Selection, &Block<'a>)> {
        self.separable().find(|(_, block)| block.role == Role::Bounds)
    }

    /// The columns that the norm of x takes.
    pub fn penalised(&self) -> &[usize] {
        self.coefficients().map_or(&[], |(penalty, _)| &penalty.columns)
    }

    /// For each column, whether that norm leaves it alone.
    pub fn unpenalised(&self) -> Vec<bool> {
        let mut free = vec![true; self.columns()];
        for &j in self.penalised() {
            free[j] = false;
        }
        free
    }

    /// For a squared loss whose rows have one entry each: the loss and the ridge as Σ (massⱼ·xⱼ²/2 − linearⱼ·xⱼ).
    pub fn diagonal_loss(&self) -> (Vec<f64>, Vec<f64>) {
        let k = &self.data.k;
        let weights = self.data.weights();
        let mass = zip(&k.column_squares(&weights), &self.ridge, |data, ridge| data + ridge);
        (mass, k.apply_transposed(&zip(&weights, &self.b, |weight, b| weight * b)))
    }

    /// What centring the columns adds to the intercept.
    fn shifted(&self, x: &[Double]) -> Double {
        self.data.k.shift().iter().zip(x).map(|(&shift, &x)| x * shift).sum()
    }

    /// The caller's coefficients and intercept for this form's x: the intercept takes back the centring.
    pub fn uncentred(&self, mut x: Vec<Double>) -> Vec<Double> {
        if self.data.k.has_ones() {
            let shifted = self.shifted(&x);
            x[self.columns() - 1] += -shifted + self.centre;
        }
        x
    }

    /// The same, rounded to f64.
    pub fn coefficients_of(&self, x: &[f64]) -> Vec<f64> {
        let exact = self.uncentred(x.iter().map(|&x| x.into()).collect());
        exact.into_iter().map(|x| x.head + 0.0).collect()
    }

    /// The reverse.
    pub fn centred(&self, coefficients: &[f64]) -> Vec<f64> {
        let exact = self.centred_exactly(coefficients.iter().map(|&x| x.into()).collect());
        exact.into_iter().map(|x| x.head).collect()
    }

    pub fn centred_exactly(&self, mut x: Vec<Double>) -> Vec<Double> {
        if self.data.k.has_ones() {
            let shifted = self.shifted(&x);
            x[self.columns() - 1] += shifted - self.centre;
        }
        x
    }

    /// The same problem with every other coefficient held at 0. Groups must be kept whole.
    ///
    /// Its solutions have no proof of their own.
    pub fn restricted(&self, columns: &[usize]) -> Form<'a> {
        let pick = Pick::among(columns, self.columns());
        let column_scale = Arc::new(pick.gather(&self.column_scale));
        let mut places = vec![None; self.columns()];
        for (place, &j) in columns.iter().enumerate() {
            places[j] = Some(place);
        }
        let all_rows = |block: &Block<'a>| block.select(&Pick::all(block.rows()), &pick);
        let restrict = |block: &Block<'a>| {
            let Some(selection) = &block.selection else { return Some(all_rows(block)) };
            let (selection, rows) = selection.restricted(&places);
            if rows.is_empty() {
                return None;
            }
            let function = block.function.select(&Pick::List(&rows));
            Some(Block::separable(block.role, Arc::new(selection), function, &column_scale))
        };
        Form {
            objective: self.objective.clone(),
            data: all_rows(&self.data),
            penalties: self.penalties.iter().filter_map(restrict).collect(),
            ridge: pick.gather(&self.ridge),
            b: self.b.clone(),
            column_scale,
            norms: pick.gather(&self.norms),
            noise: pick.gather(&self.noise),
            ..*self
        }
    }

    /// The same functions on other columns, with another A, F and selection for the norm of x. There must be no bounds.
    ///
    /// Its solutions have no proof of their own.
    pub fn on_columns(
        &self,
        k: Operator<'a>,
        f: Operator<'a>,
        selection: Selection,
        ridge: Vec<f64>,
    ) -> Form<'a> {
        let norms: Vec<f64> = k.column_squares(&self.data.weights()).into_iter().map(f64::sqrt).collect();
        let column_scale = Arc::new(scale_of(&norms));
        let mut penalties = Vec::new();
        if let Some(block) = self.operator().filter(|_| f.rows() > 0) {
            let scale = Arc::new(unit_rows(&f, &column_scale));
            penalties.push(Block::new(block.role, f, block.function.clone(), scale));
        }
        if let Some((_, block)) = self.coefficients().filter(|_| !selection.columns.is_empty()) {
            penalties.push(Block::separable(
                block.role,
                Arc::new(selection),
                block.function.clone(),
                &column_scale,
            ));
        }
        Form {
            objective: self.objective.clone(),
            data: Block { k, ..self.data.clone() },
            penalties,
            ridge,
            b: self.b.clone(),
            column_scale,
            noise: vec![0.0; norms.len()],
            norms,
            ..*self
        }
    }
}
