//! A summand as the solver works on it, with a scale for each row.

use std::ops::{Index, IndexMut};
use std::sync::Arc;

use crate::linear::Part;
use crate::matrix::vector::{magnitude, reciprocal, scaled, total, typical};
use crate::matrix::{Compressed, Operator, Pick, Scaled};
use crate::problem::{Function, Role, Selection, Term};

/// A function g applied to t = Kx, less any offset.
#[derive(Clone, Debug)]
pub(crate) struct Block<'a> {
    pub role: Role,
    pub k: Operator<'a>,
    /// K again with its offsets, if its rows have one entry each.
    pub selection: Option<Arc<Selection>>,
    pub function: Function,
    /// R, which makes R·t and y/R comparable across rows and blocks. A row with R = 0 has no effect.
    pub scale: Arc<Vec<f64>>,
}

impl<'a> Block<'a> {
    pub fn new(role: Role, k: Operator<'a>, function: Function, mut scale: Arc<Vec<f64>>) -> Self {
        // A norm has a simple prox only if its rows are scaled alike, so a group takes its smallest scale but 0.
        if let Function::Groups(groups) = &function {
            let least = |rows: &[f64]| rows.iter().copied().filter(|&scale| scale > 0.0).reduce(f64::min);
            scale = Arc::new(groups.for_rows(|rows, _| least(&scale[rows]).unwrap_or(1.0)));
        }
        Block { role, k, selection: None, function, scale }
    }

    pub fn separable(
        role: Role,
        selection: Arc<Selection>,
        function: Function,
        column_scale: &[f64],
    ) -> Self {
        let rows = selection.columns.iter().zip(&selection.entries);
        let scale: Vec<f64> = rows.map(|(&j, entry)| (entry * column_scale[j]).recip()).collect();
        let k = Compressed {
            columns: column_scale.len(),
            offsets: (0..=scale.len()).collect(),
            indices: selection.columns.iter().map(|&j| j as u32).collect(),
            values: selection.entries.clone(),
        };
        Block { selection: Some(selection), ..Block::new(role, k.into(), function, Arc::new(scale)) }
    }

    pub fn rows(&self) -> usize {
        self.scale.len()
    }

    /// The result is a plain matrix, with no selection.
    pub fn select(&self, rows: &Pick, columns: &Pick) -> Block<'a> {
        let scale =
            if rows.len() == self.rows() { self.scale.clone() } else { Arc::new(rows.gather(&self.scale)) };
        Block {
            role: self.role,
            k: self.k.select(rows, columns),
            selection: None,
            function: self.function.select(rows),
            scale,
        }
    }

    /// R·K·C, as a backend takes it.
    pub fn scaled(&self, column_scale: &Arc<Vec<f64>>) -> Scaled<'a> {
        Scaled {
            operator: self.k.clone(),
            transposed: false,
            row_scale: self.scale.clone(),
            column_scale: column_scale.clone(),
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

    /// Whether a row of a lasso also keeps its coefficient from going below 0.
    pub fn is_one_sided(&self, row: usize) -> bool {
        self.function.scalars().is_some_and(|terms| terms.at(row).lo.is_infinite())
    }

    /// The typical bound on the multipliers, in scaled units.
    pub fn typical_bound(&self) -> Option<f64> {
        match &self.function {
            Function::Scalar(terms) => typical(self.rows(), |i| magnitude(terms.at(i).hi / self.scale[i])),
            Function::Groups(groups) => typical(groups.radii.len(), |g| {
                let first = groups.offsets[g];
                let size = groups.offsets[g + 1] - first;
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

/// A vector over the rows of each block, which is empty where there is no such block.
#[derive(Clone, Debug, Default)]
pub(crate) struct PerBlock {
    pub data: Vec<f64>,
    pub operator: Vec<f64>,
    pub coefficients: Vec<f64>,
    pub bounds: Vec<f64>,
}

impl PerBlock {
    pub fn times(&self, factor: f64) -> PerBlock {
        PerBlock {
            data: scaled(factor, &self.data),
            operator: scaled(factor, &self.operator),
            coefficients: scaled(factor, &self.coefficients),
            bounds: scaled(factor, &self.bounds),
        }
    }

    /// A copy without the data's.
    pub fn of_penalties(&self) -> PerBlock {
        PerBlock {
            data: Vec::new(),
            operator: self.operator.clone(),
            coefficients: self.coefficients.clone(),
            bounds: self.bounds.clone(),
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
            Role::Bounds => &self.bounds,
        }
    }
}

impl IndexMut<Role> for PerBlock {
    fn index_mut(&mut self, role: Role) -> &mut Vec<f64> {
        match role {
            Role::Data => &mut self.data,
            Role::Operator => &mut self.operator,
            Role::Coefficients => &mut self.coefficients,
            Role::Bounds => &mut self.bounds,
        }
    }
}
