//! The centring and scaling that keep units and offsets from reaching f32.

use std::sync::Arc;

use crate::linear::rank::NULL_LEVEL;
use crate::matrix::Operator;
use crate::matrix::vector::{largest, magnitude, reciprocal, typical, zip};
use crate::problem::{Fidelity, Function, Objective};

/// The rows of basis pursuit are equilibrated only when their norms differ by more than this factor.
const UNEVEN_ROWS: f64 = 10.0;
/// Columns count as being in similar units while their norms are within this factor.
const SIMILAR: f64 = 32.0;
/// A weight below this share of the total cannot move the fit, and its reciprocal could overflow. The solver leaves
/// such a row out; the certificate does not.
const NEGLIGIBLE_WEIGHT: f64 = 1e-60;

/// Scales R and C that give R·K·C columns or rows of unit norm.
#[derive(Debug)]
pub(crate) struct Scaling<'a> {
    /// A, centred if it is dense and there is an intercept, which is then its last column.
    pub data: Operator<'a>,
    pub data_rows: Arc<Vec<f64>>,
    pub operator_rows: Arc<Vec<f64>>,
    pub columns: Arc<Vec<f64>>,
    /// The norms of the columns of R·K: the reciprocal of C, except where a penalty outweighs the column.
    pub norms: Vec<f64>,
    /// For each column, the size of a change that cannot be told from the rounding of its entries.
    pub noise: Vec<f64>,
    /// The norm of each column of F, or of a group's penalty on it; empty if all columns are in similar units.
    coupling: Vec<f64>,
    /// The level of the penalty that the scales were made for.
    level: f64,
}

impl<'a> Scaling<'a> {
    pub fn new(objective: &Objective<'a>) -> Self {
        let matrices = &objective.matrices;
        let survey = &matrices.survey;
        let has_intercept = matrices.a.has_ones();
        let is_centred = has_intercept && !matrices.a.is_sparse();
        let data = matrices.a.shifted(is_centred.then(|| survey.means.clone()));
        let norms_of = |square: &dyn Fn(usize) -> f64| {
            let mut norms: Vec<f64> = (0..survey.means.len()).map(|j| square(j).sqrt()).collect();
            if has_intercept {
                norms.push(survey.total_weight.sqrt());
            }
            norms
        };
        let mut raw_norms = norms_of(&|j| survey.squares(j));
        let mut norms = if is_centred { norms_of(&|j| survey.deviations[j]) } else { raw_norms.clone() };
        let mut data_rows = roots_of_weights(objective, data.rows());
        if objective.fidelity == Fidelity::Equality {
            let rows = unit_rows(&data, &scale_of(&norms));
            let unevenness = largest(rows.iter().copied()) * largest(rows.iter().map(|&r| reciprocal(r)));
            if unevenness > UNEVEN_ROWS {
                let squares = data.column_squares(&zip(&rows, &rows, |r, s| r * s));
                norms = norms_of(&|j| squares[j]);
                raw_norms = norms.clone();
                data_rows = rows;
            }
        }
        // A column that only rows of negligible weight touch is as good as zero.
        let is_left_out = |i: usize| data_rows[i] == 0.0 && objective.weight(i) > 0.0;
        if data_rows.contains(&0.0) && (0..data.rows()).any(is_left_out) {
            let squares = data.column_squares(&zip(&data_rows, &data_rows, |r, s| r * s));
            for (norm, square) in norms.iter_mut().zip(squares) {
                *norm = norm.min(square.sqrt());
            }
        }
        let columns = scale_of(&norms);
        let coupling = coupling(objective, &norms);
        let operator_rows = match &matrices.operator {
            Some(f) => unit_rows(&f.head, &columns),
            None => Vec::new(),
        };
        let noise =
            |norm: f64, raw: f64| if norm > 0.0 { NULL_LEVEL * norm + f64::EPSILON * raw } else { 0.0 };
        Scaling {
            data,
            data_rows: Arc::new(data_rows),
            operator_rows: Arc::new(operator_rows),
            columns: Arc::new(columns),
            noise: zip(&norms, &raw_norms, noise),
            norms,
            coupling,
            level: 0.0,
        }
    }

    /// Fits the scales to the penalty, and says whether they changed.
    ///
    /// A coefficient that F or a group ties to others is not free to grow just because its column is small.
    /// Such a column is scaled as if it were about as large as the penalty is beside the loss's slopes at x = 0.
    pub fn follow_penalty(&mut self, objective: &Objective) -> bool {
        if objective.is_constrained() || self.coupling.is_empty() {
            return false;
        }
        let lambda = match objective.coefficient_penalty().map(|(_, function)| function) {
            Some(Function::Groups(groups)) => {
                typical(groups.radii.len(), |g| magnitude(groups.radii[g])).unwrap_or(0.0)
            }
            _ => objective.operator_weight,
        };
        let centre = if self.data.has_ones() { objective.spread.median } else { 0.0 };
        let slope = |(i, b): (usize, &f64)| objective.weight(i) * objective.slope(i, centre - b).powi(2);
        let slopes = objective.b.iter().enumerate().map(slope).sum::<f64>().sqrt();
        let cap = largest(self.norms.iter().zip(&self.coupling).map(|(norm, &f)| norm * reciprocal(f)));
        // The level moves in coarse steps, so that a path seldom has to upload the matrix again.
        let level = SIMILAR.powf((lambda / slopes).log(SIMILAR).round()).min(cap) / SIMILAR;
        let is_unchanged = level == self.level;
        self.level = level;
        if is_unchanged {
            return false;
        }
        let floored = |(j, &norm): (usize, &f64)| {
            if norm > 0.0 { norm.max(level * self.coupling.get(j).unwrap_or(&0.0)) } else { 0.0 }
        };
        let norms: Vec<f64> = self.norms.iter().enumerate().map(floored).collect();
        self.columns = Arc::new(scale_of(&norms));
        if let Some(f) = &objective.matrices.operator {
            self.operator_rows = Arc::new(unit_rows(&f.head, &self.columns));
        }
        true
    }
}

/// For each of so many rows; but 0 where the weight is negligible.
fn roots_of_weights(objective: &Objective, rows: usize) -> Vec<f64> {
    let Some(weights) = &objective.weights else { return vec![1.0; rows] };
    let negligible = NEGLIGIBLE_WEIGHT * objective.matrices.survey.total_weight;
    weights.iter().map(|&weight| if weight > negligible { weight.sqrt() } else { 0.0 }).collect()
}

/// The norm of the penalty on each column, if that ties together columns whose `norms` are in dissimilar units.
fn coupling(objective: &Objective, norms: &[f64]) -> Vec<f64> {
    if !objective.couples_features {
        return Vec::new();
    }
    let coupling: Vec<f64> = match &objective.matrices.operator {
        Some(f) => f.head.column_squares(&vec![1.0; f.head.rows()]).into_iter().map(f64::sqrt).collect(),
        None => objective.matrices.penalty_scale.to_vec(),
    };
    let ratios =
        || norms.iter().zip(&coupling).filter(|(norm, f)| norm.min(**f) > 0.0).map(|(norm, f)| norm / f);
    let are_similar = SIMILAR * ratios().fold(f64::INFINITY, f64::min) >= largest(ratios());
    if are_similar { Vec::new() } else { coupling }
}

/// Reciprocal norms. A zero column is scaled like a typical one, since a penalty may still involve it.
pub(super) fn scale_of(norms: &[f64]) -> Vec<f64> {
    let usual = typical(norms.len(), |j| magnitude(norms[j])).unwrap_or(1.0);
    norms.iter().map(|&norm| if norm > 0.0 { norm } else { usual }.recip()).collect()
}

/// The R that gives the rows of R·K·C unit norm.
pub(super) fn unit_rows(k: &Operator, column_scale: &[f64]) -> Vec<f64> {
    k.row_squares(column_scale).into_iter().map(|square| reciprocal(square.sqrt())).collect()
}
