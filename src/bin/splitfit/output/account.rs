//! Everything that the outputs are made from.

use std::cell::OnceCell;

use splitfit::Fit;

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
    pub deviations: OnceCell<Vec<f64>>,
}

/// The weighted standard deviation of each feature; or without an intercept, its root mean square.
fn deviations(data: &Dataset, has_intercept: bool) -> Option<Vec<f64>> {
    let a = data.stored.as_ref()?.matrix().ok()?;
    let total: f64 = (0..a.rows()).map(|i| data.weight(i)).sum();
    let mut means = vec![0.0; a.columns()];
    if has_intercept {
        a.for_each(|i, j, value| means[j] += data.weight(i) / total * value);
    }
    // A sparse matrix leaves out its zeros, whose share of the weight is what remains.
    let mut unseen = vec![1.0; a.columns()];
    let mut squares = vec![0.0; a.columns()];
    a.for_each(|i, j, value| {
        let share = data.weight(i) / total;
        unseen[j] -= share;
        squares[j] += share * (value - means[j]).powi(2);
    });
    let of_zeros =
        |j: usize| if unseen[j] > 0.5 * f64::EPSILON.sqrt() { unseen[j] * means[j].powi(2) } else { 0.0 };
    Some((0..a.columns()).map(|j| (squares[j] + of_zeros(j)).sqrt()).collect())
}

impl Account<'_> {
    /// What a coefficient is multiplied by to be that of a standardized column.
    pub fn deviation(&self, j: usize) -> f64 {
        let all = self
            .deviations
            .get_or_init(|| deviations(self.data, self.statement.intercept).unwrap_or_default());
        all.get(j).copied().unwrap_or(1.0)
    }

    /// The intercept counts as the coefficient after the last.
    pub fn name(&self, j: usize) -> &str {
        self.names.get(j).map_or("(intercept)", String::as_str)
    }

    /// Whether a coefficient was held at 0 because its column is aliased.
    pub fn is_held(&self, fit: &Fit, j: usize) -> bool {
        fit.aliased.binary_search(&j).is_ok() && self.statement.holds_aliased(self.data)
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
