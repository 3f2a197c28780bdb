//! The one form that every problem takes inside the solver.

use std::sync::Arc;

use super::{Design, Groups, Null, Penalty, Problem, Scalars, Term, Terms};
use crate::error::{Error, Result};
use crate::matrix::vector::{largest, magnitude, reciprocal, total, typical};
use crate::matrix::{Compressed, Operator, Pick};

/// Responses beyond this size, or all below its reciprocal, cannot be squared and summed safely.
const LARGEST_RESPONSE: f64 = 1e140;

/// A function g applied to t = Kx.
#[derive(Clone, Debug)]
pub(crate) struct Block<'a> {
    pub k: Operator<'a>,
    pub terms: Terms,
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
        Block { k: self.k.select(rows, columns), terms: self.terms.select(rows), scale }
    }

    /// The row weights R².
    pub fn weights(&self) -> Vec<f64> {
        self.scale.iter().map(|scale| scale * scale).collect()
    }

    /// ‖y/R‖²
    pub fn dual_square(&self, y: &[f64]) -> f64 {
        total(y, &self.scale, |y, scale| (y * reciprocal(scale)).powi(2))
    }
}

/// The block that penalises coefficients one by one, or group by group: tᵢ = entries[i]·x[columns[i]].
#[derive(Clone, Debug)]
pub(crate) struct Coefficients {
    pub columns: Vec<usize>,
    pub entries: Vec<f64>,
    pub nonnegative: bool,
}

/// minimise g₀(K₀x − b) + Σₖ gₖ(Kₖx) + Σⱼ ridgeⱼ·xⱼ²/2
///
/// Block 0 holds the data. An operator block (F) may follow, and then a coefficient block.
#[derive(Clone, Debug)]
pub(crate) struct Form<'a> {
    pub blocks: Vec<Block<'a>>,
    /// Describes the last block, if that is a coefficient block.
    pub coefficients: Option<Coefficients>,
    pub ridge: Vec<f64>,
    /// The response, less `centre`.
    pub b: Arc<Vec<f64>>,
    /// What has been taken out of b and belongs to the intercept.
    pub centre: f64,
    /// The typical size of an entry of b.
    pub spread: f64,
    /// The loss of a row of weight 1, or `None` where the data block is a constraint.
    pub loss: Option<Term>,
    /// As in [`Design`].
    pub column_scale: Arc<Vec<f64>>,
    pub norms: Vec<f64>,
    pub noise: Vec<f64>,
    /// Filled in by the solver, if there is one.
    pub null: Option<Arc<Null>>,
}

impl<'a> Form<'a> {
    pub fn new(problem: &Problem<'a>, design: &Design<'a>) -> Result<Self> {
        let (m, n) = (problem.a.rows(), problem.a.columns());
        let used = |i: usize| problem.weight(i) > 0.0;
        let centre = problem.centre();
        let b: Vec<f64> = problem.b.iter().map(|b| b - centre).collect();
        let spread = typical(m, |i| magnitude(b[i]).filter(|_| used(i))).unwrap_or(0.0);

        let loss = problem.loss.term();
        let (loss, terms) = match (&problem.penalty, &problem.weights) {
            (Penalty::Pursuit { sigma: 0.0 }, _) => (None, Terms::Scalar(Scalars::uniform(Term::EQUALITY))),
            (Penalty::Pursuit { sigma }, _) => (None, Terms::Ball(*sigma)),
            (_, None) => (Some(loss), Terms::Scalar(Scalars::uniform(loss))),
            (_, Some(weights)) => {
                (Some(loss), Terms::Scalar(weights.iter().map(|&w| loss.times(w)).collect()))
            }
        };
        // A loss that grows linearly is not troubled by a few huge responses.
        let size =
            if loss.is_some_and(|loss| loss.hi.is_finite()) { spread } else { largest(b.iter().copied()) };
        if size > LARGEST_RESPONSE
            || (size > 0.0 && size < LARGEST_RESPONSE.recip())
            || !terms.value(&b).is_finite()
        {
            return Err(Error::Range("the response b".into()));
        }
        let mut blocks = vec![Block { k: design.data.clone(), terms, scale: design.row_scale.clone() }];

        let (lasso, fusion) = match problem.penalty {
            Penalty::Fused { fusion } => (problem.lambda, fusion),
            Penalty::Operator(_) | Penalty::Trend { .. } => (0.0, problem.lambda),
            _ => (problem.lambda, 0.0),
        };
        if let Some((f, scale)) = design.operator.as_ref().filter(|_| fusion > 0.0) {
            let terms = Terms::Scalar(Scalars::uniform(Term::absolute(fusion)));
            blocks.push(Block { k: f.clone(), terms, scale: scale.clone() });
        }
        let (block, coefficients) = coefficient_block(problem, design, lasso).unzip();
        blocks.extend(block);

        let mut ridge = vec![0.0; design.norms.len()];
        (0..n).for_each(|j| ridge[j] = problem.ridge * design.penalty_scale[j].powi(2));
        let (column_scale, norms, noise) =
            (design.column_scale.clone(), design.norms.clone(), design.noise.clone());
        Ok(Form {
            blocks,
            coefficients,
            ridge,
            b: Arc::new(b),
            centre,
            spread,
            loss,
            column_scale,
            norms,
            noise,
            null: None,
        })
    }

    pub fn rows(&self) -> usize {
        self.b.len()
    }

    pub fn columns(&self) -> usize {
        self.ridge.len()
    }

    pub fn data(&self) -> &Block<'a> {
        &self.blocks[0]
    }

    /// The blocks other than the coefficient block: the data, and F if there is one.
    pub fn coupling(&self) -> &[Block<'a>] {
        &self.blocks[..self.blocks.len() - usize::from(self.coefficients.is_some())]
    }

    pub fn operator(&self) -> Option<&Block<'a>> {
        self.coupling().get(1)
    }

    pub fn coefficient_block(&self) -> Option<(&Coefficients, &Block<'a>)> {
        self.coefficients.as_ref().zip(self.blocks.last())
    }

    pub fn is_squared(&self) -> bool {
        self.loss == Some(Term::SQUARED)
    }

    /// Whether the objective has a continuous gradient, so that there is no active set to find.
    pub fn is_smooth(&self) -> bool {
        self.blocks.len() == 1 && self.loss.is_some_and(|loss| loss.gamma > 0.0)
    }

    /// For each column, whether the coefficient block leaves it alone.
    pub fn unpenalised(&self) -> Vec<bool> {
        let mut free = vec![true; self.columns()];
        self.coefficients.iter().flat_map(|c| &c.columns).for_each(|&j| free[j] = false);
        free
    }

    /// The same problem with every other coefficient held at 0. Groups must be kept whole.
    ///
    /// Also returns the rows that remain of the coefficient block.
    pub fn restricted(&self, columns: &[usize]) -> (Form<'a>, Vec<usize>) {
        let pick = Pick::among(columns, self.columns());
        let mut blocks: Vec<Block> =
            self.coupling().iter().map(|b| b.select(&Pick::all(b.rows()), &pick)).collect();
        let (mut coefficients, mut rows) = (None, Vec::new());
        if let Some((all, block)) = self.coefficient_block() {
            let mut place = vec![None; self.columns()];
            columns.iter().enumerate().for_each(|(k, &j)| place[j] = Some(k));
            let places = all.columns.iter().enumerate().filter_map(|(i, &j)| Some((i, place[j]?)));
            let kept: Vec<usize>;
            (rows, kept) = places.unzip();
            let picked = Pick::List(&rows);
            if !rows.is_empty() {
                let few = Coefficients { columns: kept, entries: picked.gather(&all.entries), ..*all };
                let (terms, scale) = (block.terms.select(&picked), Arc::new(picked.gather(&block.scale)));
                blocks.push(Block { k: few.operator(columns.len()), terms, scale });
                coefficients = Some(few);
            }
        }
        let form = Form {
            blocks,
            coefficients,
            ridge: pick.gather(&self.ridge),
            b: self.b.clone(),
            column_scale: Arc::new(pick.gather(&self.column_scale)),
            norms: pick.gather(&self.norms),
            noise: pick.gather(&self.noise),
            null: None,
            ..*self
        };
        (form, rows)
    }
}

impl Coefficients {
    fn operator(&self, columns: usize) -> Operator<'static> {
        let (offsets, indices) =
            ((0..=self.columns.len()).collect(), self.columns.iter().map(|&j| j as u32).collect());
        Compressed { columns, offsets, indices, values: self.entries.clone() }.into()
    }
}

/// One row for each coefficient that is penalised or constrained, with the members of a group together.
fn coefficient_block<'a>(
    problem: &Problem,
    design: &Design,
    lambda: f64,
) -> Option<(Block<'a>, Coefficients)> {
    let nonnegative = problem.nonnegative;
    let weight = |j: usize| match problem.factors.as_ref().map_or(1.0, |factors| factors[j]) {
        0.0 => 0.0,
        f64::INFINITY => f64::INFINITY,
        factor => lambda * factor,
    };
    let mut columns: Vec<usize> =
        (0..problem.a.columns()).filter(|&j| nonnegative || weight(j) > 0.0).collect();
    if columns.is_empty() {
        return None;
    }
    let unit_row = |j: usize| (design.penalty_scale[j] * design.column_scale[j]).recip();
    let (terms, scale) = if let Some(labels) = problem.groups.as_ref().filter(|_| lambda > 0.0) {
        columns.sort_by_key(|&j| labels[j]);
        let (mut offsets, mut radii, mut scale) = (vec![0], Vec::new(), Vec::new());
        // A norm has a simple prox only if its rows are scaled alike, so a group takes its smallest.
        for group in columns.chunk_by(|&i, &j| labels[i] == labels[j] && weight(i) > 0.0) {
            let size = group.len() as f64;
            scale.extend(vec![group.iter().map(|&j| unit_row(j)).fold(f64::INFINITY, f64::min); group.len()]);
            radii.push(weight(group[0]) * size.sqrt());
            offsets.push(scale.len());
        }
        (Terms::Groups(Groups { offsets: Arc::new(offsets), radii, nonnegative }), scale)
    } else {
        let term = |&j: &usize| Term {
            lo: if nonnegative { f64::NEG_INFINITY } else { -weight(j) },
            ..Term::absolute(weight(j))
        };
        (Terms::Scalar(columns.iter().map(term).collect()), columns.iter().map(|&j| unit_row(j)).collect())
    };
    let coefficients =
        Coefficients { entries: Pick::List(&columns).gather(&design.penalty_scale), columns, nonnegative };
    Some((
        Block { k: coefficients.operator(design.norms.len()), terms, scale: Arc::new(scale) },
        coefficients,
    ))
}
