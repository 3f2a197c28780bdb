//! Everything that the outputs are made from.

use super::inference::Inference;
use super::outcome::Findings;
use crate::input::dataset::Dataset;
use crate::input::neighbours::Edges;
use crate::input::statement::Statement;

pub struct Account<'a> {
    pub statement: &'a Statement<'a>,
    pub data: &'a Dataset,
    /// Those of `--grid` or `--graph`.
    pub edges: Option<&'a Edges>,
    pub findings: &'a Findings,
    pub inference: Inference,
    /// Whether standard errors were asked of the solver.
    pub wants_errors: bool,
    /// One for each coefficient.
    pub names: Vec<String>,
    /// What was said while the files were read, and then the fit's own notes.
    pub notes: Vec<String>,
}

impl Account<'_> {
    /// The intercept counts as the coefficient after the last.
    pub fn name(&self, j: usize) -> &str {
        self.names.get(j).map_or("(intercept)", String::as_str)
    }

    /// The intercept, if there is one, and then these coefficients.
    pub fn with_intercept(&self, coefficients: &[usize]) -> Vec<usize> {
        self.statement
            .intercept
            .then_some(self.names.len())
            .into_iter()
            .chain(coefficients.iter().copied())
            .collect()
    }

    /// A used row's ID, or else its number.
    pub fn row_label(&self, row: usize) -> String {
        let id = self.data.ids.as_ref().and_then(|ids| {
            ids.texts.get(self.data.placement.rows().position(|(_, used)| used == Some(row))?)
        });
        id.cloned().unwrap_or_else(|| self.data.row_number(row).to_string())
    }
}
