//! How the columns that were read become features. It is saved with a model.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::arithmetic::{Cells, Expression, Step};
use super::polynomial::Recurrence;
use crate::failure::{Result, refuse};

const MOST_FEATURES: usize = 10_000_000;
/// In variables.
pub(super) const LONGEST_TERM: usize = 32;

/// For each column, its levels if it is a category.
pub type Levels<'l> = &'l [Option<&'l [String]>];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(super) enum Variable {
    Number(Expression),
    Category {
        name: String,
        column: usize,
    },
    /// Without a recurrence, it is orthonormal on rows that have yet to be read.
    Polynomial {
        name: String,
        of: Expression,
        degree: usize,
        recurrence: Option<Recurrence>,
    },
}

/// A variable in a term.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Factor {
    pub variable: usize,
    /// Whether a category's first level has an indicator too.
    pub all_levels: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Design {
    pub(super) variables: Vec<Variable>,
    /// The features of each are the products of its factors' columns, of which the first changes fastest.
    pub(super) terms: Vec<Vec<Factor>>,
    pub offsets: Vec<Expression>,
}

/// A term, as the outputs speak of it.
#[derive(Clone)]
pub struct Effect {
    pub name: String,
    pub features: Range<usize>,
    /// For a category by itself, the level that the others are compared with.
    pub base: Option<String>,
    /// Whether an interaction contains it, so that a test of it alone would mean little.
    pub is_marginal: bool,
}

impl Variable {
    pub fn name(&self) -> &str {
        let (Variable::Number(Expression { name, .. })
        | Variable::Category { name, .. }
        | Variable::Polynomial { name, .. }) = self;
        name
    }

    pub fn of_column(name: String, column: usize, is_category: bool) -> Self {
        if is_category {
            Variable::Category { name, column }
        } else {
            Variable::Number(Expression { name, steps: vec![Step::Column(column)] })
        }
    }
}

impl Design {
    /// Each column is a term.
    pub fn of_columns(names: impl Iterator<Item = String>, levels: Levels) -> Self {
        let variable = |(j, name)| Variable::of_column(name, j, Option::is_some(&levels[j]));
        Design {
            variables: names.enumerate().map(variable).collect(),
            terms: (0..levels.len()).map(|variable| vec![Factor { variable, all_levels: false }]).collect(),
            offsets: Vec::new(),
        }
    }

    /// Whether a saved one refers only to what there is.
    pub fn is_sound(&self, levels: Levels) -> bool {
        let is_sound = |variable: &Variable| match variable {
            Variable::Number(expression) => expression.is_sound(levels.len()),
            Variable::Category { column, .. } => levels.get(*column).is_some_and(Option::is_some),
            Variable::Polynomial { of, degree, recurrence, .. } => {
                of.is_sound(levels.len()) && recurrence.as_ref().is_some_and(|own| own.degree() == *degree)
            }
        };
        self.variables.iter().all(is_sound)
            && self.offsets.iter().all(|offset| offset.is_sound(levels.len()))
            && self.terms.iter().all(|term| (1..=LONGEST_TERM).contains(&term.len()))
            && self.terms.iter().flatten().all(|factor| factor.variable < self.variables.len())
    }

    /// The levels of a category that have an indicator.
    fn indicated<'l>(factor: Factor, column: usize, levels: Levels<'l>) -> &'l [String] {
        levels[column].and_then(|all| all.get(usize::from(!factor.all_levels)..)).unwrap_or_default()
    }

    fn factor_width(&self, factor: Factor, levels: Levels) -> usize {
        match self.variables[factor.variable] {
            Variable::Number(_) => 1,
            Variable::Category { column, .. } => Self::indicated(factor, column, levels).len(),
            Variable::Polynomial { degree, .. } => degree,
        }
    }

    fn term_width(&self, term: &[Factor], levels: Levels) -> usize {
        term.iter().map(|&factor| self.factor_width(factor, levels)).fold(1, usize::saturating_mul)
    }

    /// The number of features.
    pub fn width(&self, levels: Levels) -> Result<usize> {
        let width =
            self.terms.iter().map(|term| self.term_width(term, levels)).fold(0, usize::saturating_add);
        if width > MOST_FEATURES {
            refuse!("the model would have more than {MOST_FEATURES} features");
        }
        Ok(width)
    }

    fn factor_names(&self, factor: Factor, levels: Levels) -> Vec<String> {
        match &self.variables[factor.variable] {
            Variable::Number(expression) => vec![expression.name.clone()],
            Variable::Category { name, column } => Self::indicated(factor, *column, levels)
                .iter()
                .map(|level| format!("{name}={level}"))
                .collect(),
            Variable::Polynomial { name, degree, .. } => {
                (1..=*degree).map(|k| format!("{name}{k}")).collect()
            }
        }
    }

    pub fn names(&self, levels: Levels) -> Vec<String> {
        let cross = |first: Vec<String>, second: Vec<String>| {
            second
                .iter()
                .flat_map(|second| first.iter().map(move |first| format!("{first}:{second}")))
                .collect()
        };
        let of_term =
            |term: &Vec<Factor>| term.iter().map(|&factor| self.factor_names(factor, levels)).reduce(cross);
        self.terms
            .iter()
            .filter(|term| self.term_width(term, levels) > 0)
            .filter_map(of_term)
            .flatten()
            .collect()
    }

    pub fn effects(&self, levels: Levels) -> Vec<Effect> {
        let interactions = Vec::from_iter(self.terms.iter().filter(|term| term.len() > 1));
        let mut effects: Vec<Effect> = Vec::new();
        for term in &self.terms {
            let start = effects.last().map_or(0, |last| last.features.end);
            let contains_it = |other: &&Vec<Factor>| {
                let has = |own: &Factor| other.iter().any(|factor| factor.variable == own.variable);
                other.len() > term.len() && term.iter().all(has)
            };
            let base = match (&term[..], &self.variables[term[0].variable]) {
                ([only], Variable::Category { column, .. }) if !only.all_levels => {
                    levels[*column].and_then(<[String]>::first).cloned()
                }
                _ => None,
            };
            effects.push(Effect {
                name: Vec::from_iter(term.iter().map(|factor| self.variables[factor.variable].name()))
                    .join(":"),
                features: start..start + self.term_width(term, levels),
                base,
                is_marginal: interactions.iter().any(contains_it),
            });
        }
        effects
    }

    /// Makes its polynomials orthonormal on these rows.
    pub fn calibrate(&mut self, rows: usize, cells: Cells) -> Result<()> {
        for variable in &mut self.variables {
            let Variable::Polynomial { name, of, degree, recurrence: unknown @ None } = variable else {
                continue;
            };
            let x = of.values(rows, cells);
            // Evaluation then names the row that has no finite value.
            let is_finite = x.iter().all(|x| x.is_finite());
            *unknown = if is_finite {
                Recurrence::orthonormal(&x, *degree)
            } else {
                Some(Recurrence::powers(*degree))
            };
            if unknown.is_none() {
                refuse!("{name} needs more than {degree} clearly distinct values");
            }
        }
        Ok(())
    }

    /// The numbers that its variables take for each row.
    pub fn row_size(&self) -> usize {
        let size = |variable: &Variable| {
            if let Variable::Polynomial { degree, .. } = variable { degree + 2 } else { 1 }
        };
        self.variables.iter().map(size).sum()
    }

    pub fn evaluate<'e>(&'e self, rows: usize, cells: Cells, levels: Levels<'e>) -> Evaluated<'e> {
        let columns = |variable: &Variable| match variable {
            Variable::Number(expression) => vec![expression.values(rows, cells)],
            Variable::Category { column, .. } => vec![(0..rows).map(|i| cells(i, *column)).collect()],
            Variable::Polynomial { of, recurrence, .. } => {
                recurrence.iter().flat_map(|recurrence| recurrence.columns(&of.values(rows, cells))).collect()
            }
        };
        Evaluated {
            design: self,
            levels,
            values: self.variables.iter().map(columns).collect(),
            offsets: self.offsets.iter().map(|offset| offset.values(rows, cells)).collect(),
        }
    }
}

/// A design on some rows.
pub struct Evaluated<'e> {
    design: &'e Design,
    levels: Levels<'e>,
    /// The columns of each variable. A category has one, of its levels' places.
    values: Vec<Vec<Vec<f64>>>,
    offsets: Vec<Vec<f64>>,
}

impl Evaluated<'_> {
    /// The name of a variable or an offset that is not a finite number in this row.
    pub fn fault(&self, row: usize) -> Option<&str> {
        let is_faulty = |column: &Vec<f64>| !column[row].is_finite();
        let variable = self.values.iter().position(|columns| columns.iter().any(is_faulty));
        let offset = || self.offsets.iter().position(is_faulty).map(|k| self.design.offsets[k].name.as_str());
        variable.map(|k| self.design.variables[k].name()).or_else(offset)
    }

    /// The sum of its offsets in each row, if it has any.
    pub fn offset(&self) -> Option<Vec<f64>> {
        let rows = self.offsets.first()?.len();
        Some((0..rows).map(|i| self.offsets.iter().map(|offset| offset[i]).sum()).collect())
    }

    /// The most features of a row that can be nonzero.
    pub fn row_entries(&self) -> usize {
        let of_term = |term: &Vec<Factor>| {
            term.iter().map(|factor| self.values[factor.variable].len()).fold(1, usize::saturating_mul)
        };
        self.design.terms.iter().map(of_term).fold(0, usize::saturating_add)
    }

    /// Visits those features of a row, in order, with their values.
    pub fn visit(&self, row: usize, visit: &mut dyn FnMut(usize, f64)) {
        let mut start = 0;
        for term in &self.design.terms {
            self.visit_products(row, term, 0, 1.0, &mut |place, value| visit(start + place, value));
            start += self.design.term_width(term, self.levels);
        }
    }

    /// `place` and `product` are those of the factors that follow these.
    fn visit_products(
        &self,
        row: usize,
        factors: &[Factor],
        place: usize,
        product: f64,
        visit: &mut dyn FnMut(usize, f64),
    ) {
        let Some((&last, rest)) = factors.split_last() else { return visit(place, product) };
        let first = place * self.design.factor_width(last, self.levels);
        let columns = &self.values[last.variable];
        if !matches!(self.design.variables[last.variable], Variable::Category { .. }) {
            for (k, column) in columns.iter().enumerate() {
                self.visit_products(row, rest, first + k, product * column[row], visit);
            }
        } else if let Some(k) = (columns[0][row] as usize).checked_sub(usize::from(!last.all_levels)) {
            self.visit_products(row, rest, first + k, product, visit);
        }
    }
}
