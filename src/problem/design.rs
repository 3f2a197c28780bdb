//! What depends on the matrices and the row weights alone: checks, centring and scaling.

use std::sync::Arc;

use super::{Penalty, Problem};
use crate::error::{Error, Result};
use crate::matrix::vector::{largest, magnitude, reciprocal, typical, zip};
use crate::matrix::{Compressed, Matrix, Operator, Pick};

/// Sums of squares outside this range, and its reciprocal, leave no room for the solver's products.
const LARGEST_SQUARE: f64 = 1e240;
/// A direction is treated as null when it is this small beside the centred columns that make it up.
pub(crate) const NULL_LEVEL: f64 = 2e-14;
/// The rows of basis pursuit are equilibrated only when their norms differ by more than this factor.
const UNEVEN_ROWS: f64 = 10.0;

/// Columns count as being in similar units while their norms are within this factor.
const SIMILAR: f64 = 32.0;

/// The result of one pass over A: each column's weighted mean, and its sum of squares about that mean.
#[derive(Debug)]
pub(super) struct Survey {
    means: Vec<f64>,
    deviations: Vec<f64>,
    squares: Vec<f64>,
    total_weight: f64,
    passes: f64,
}

impl Survey {
    pub fn new(a: &Matrix, weights: Option<&[f64]>) -> Result<Self> {
        let first = weights.map_or(Some(0), |weights| weights.iter().position(|&weight| weight > 0.0));
        let about = Operator::about_row(a.clone(), first.ok_or(Error::Empty("every row has weight 0"))?);
        let moments = about.moments(weights);
        let total_weight = weights.map_or(a.rows() as f64, |weights| weights.iter().sum());
        let n = a.columns();
        let mut survey = Survey {
            means: vec![0.0; n],
            deviations: vec![0.0; n],
            squares: vec![0.0; n],
            total_weight,
            passes: 1.0,
        };
        for j in 0..n {
            let (origin, offset) = (about.shift().get(j).unwrap_or(&0.0), moments.sums[j] / total_weight);
            let deviation = moments.squares[j] - offset * moments.sums[j];
            survey.means[j] = origin + offset;
            // What is left of a constant sparse column, which is not shifted, is rounding.
            survey.deviations[j] = if deviation > 1e-14 * moments.squares[j] { deviation } else { 0.0 };
            survey.squares[j] = survey.deviations[j] + total_weight * survey.means[j].powi(2);
            let size = (moments.sizes[j] + origin.abs()).powi(2);
            let vanishes = moments.sizes[j] + origin.abs() > 0.0 && size < LARGEST_SQUARE.recip();
            if vanishes || !(size + moments.squares[j]).lt(&LARGEST_SQUARE) {
                a.require_finite("the matrix A")?;
                return Err(Error::Range(format!("column {j} of A (counting from 0)")));
            }
        }
        Ok(survey)
    }

    pub fn after(self, earlier: &Survey) -> Self {
        Survey { passes: self.passes + earlier.passes, ..self }
    }
}

/// Checks F, and stores it sparse if it mostly holds zeros.
pub(super) fn checked_operator(f: Matrix) -> Result<Matrix> {
    f.require_finite("the operator F")?;
    let (mut nonzeros, mut in_range) = (0, true);
    f.for_each(|_, _, value| {
        nonzeros += usize::from(value != 0.0);
        in_range &= value == 0.0 || (LARGEST_SQUARE.recip()..LARGEST_SQUARE).contains(&(value * value));
    });
    if !in_range {
        return Err(Error::Range("an entry of F".into()));
    }
    if f.is_sparse() || 4 * nonzeros > f.entries() + 64 {
        return Ok(f);
    }
    Ok(Operator::from(f).to_rows().into_matrix())
}

/// A problem's operators, with the scales R and C that give R·K·C columns or rows of unit norm.
#[derive(Debug)]
pub(crate) struct Design<'a> {
    /// A, centred if it is dense and there is an intercept, which is then its last column.
    pub data: Operator<'a>,
    pub row_scale: Arc<Vec<f64>>,
    pub column_scale: Arc<Vec<f64>>,
    /// The norms of the columns of R·K: the reciprocal of C, except where a penalty outweighs the column.
    pub norms: Vec<f64>,
    /// For each column, the size of a change that cannot be told from rounding.
    pub noise: Vec<f64>,
    /// What each coefficient is multiplied by before it is penalised: 1, or its column's deviation.
    pub penalty_scale: Vec<f64>,
    /// F, with its row scale.
    pub operator: Option<(Operator<'a>, Arc<Vec<f64>>)>,
    /// Passes over A that were made when the problem was stated.
    pub survey_passes: f64,
    /// The norm of each column of F, or of a group's penalty on it; empty if all columns are in similar units.
    coupling: Vec<f64>,
    /// The level of the penalty that the scales were made for.
    level: f64,
}

impl<'a> Design<'a> {
    pub fn new(problem: &Problem<'a>) -> Result<Self> {
        let (survey, a) = (&problem.survey, &problem.a);
        let centred = problem.intercept && !a.is_sparse();
        let data = Operator::new(a.clone(), centred.then(|| survey.means.clone()), problem.intercept);
        let norms_of = |squares: &[f64]| -> Vec<f64> {
            squares
                .iter()
                .chain(problem.intercept.then_some(&survey.total_weight))
                .map(|square| square.sqrt())
                .collect()
        };
        let mut norms = norms_of(if centred { &survey.deviations } else { &survey.squares });
        let mut raw_norms = norms_of(&survey.squares);
        let mut row_scale: Vec<f64> = (0..a.rows()).map(|i| problem.weight(i).sqrt()).collect();
        if matches!(problem.penalty, Penalty::Pursuit { sigma: 0.0 }) {
            let rows = unit_rows(&data, &scale_of(&norms));
            if largest(rows.iter().copied()) * largest(rows.iter().map(|&r| reciprocal(r))) > UNEVEN_ROWS {
                norms = norms_of(&data.column_squares(&zip(&rows, &rows, |r, s| r * s)));
                (raw_norms, row_scale) = (norms.clone(), rows);
            }
        }
        let column_scale = scale_of(&norms);
        let deviation = |&square: &f64| magnitude((square / survey.total_weight).sqrt()).unwrap_or(1.0);
        let penalty_scale: Vec<f64> = if problem.standardize {
            survey.deviations.iter().map(deviation).collect()
        } else {
            vec![1.0; a.columns()]
        };
        let operator = penalty_operator(problem, &penalty_scale)?.map(|f| {
            let rows = Arc::new(unit_rows(&f, &column_scale));
            (f, rows)
        });
        let mut coupling = match (&operator, &problem.penalty) {
            (_, Penalty::Trend { .. }) => Vec::new(),
            (Some((f, _)), _) => f.column_squares(&vec![1.0; f.rows()]).into_iter().map(f64::sqrt).collect(),
            (None, _) => problem.groups.iter().flat_map(|_| penalty_scale.clone()).collect(),
        };
        let ratios =
            || norms.iter().zip(&coupling).filter(|(norm, f)| norm.min(**f) > 0.0).map(|(norm, f)| norm / f);
        if SIMILAR * ratios().fold(f64::INFINITY, f64::min) >= largest(ratios()) {
            coupling.clear();
        }
        let noise =
            |norm: f64, raw: f64| if norm > 0.0 { NULL_LEVEL * norm + f64::EPSILON * raw } else { 0.0 };
        let (row_scale, column_scale) = (Arc::new(row_scale), Arc::new(column_scale));
        let (noise, survey_passes) = (zip(&norms, &raw_norms, noise), survey.passes);
        Ok(Design {
            data,
            row_scale,
            column_scale,
            noise,
            norms,
            penalty_scale,
            operator,
            survey_passes,
            coupling,
            level: 0.0,
        })
    }

    /// Fits the scales to the penalty, and says whether they changed.
    ///
    /// A coefficient that F or a group ties to others is not free to grow just because its column is small.
    /// Such a column is scaled as if it were about as large as the penalty is beside the loss's slopes,
    /// which are taken to be `shrinkage` times what they are at the null fit.
    pub fn rescale(&mut self, problem: &Problem, shrinkage: f64) -> bool {
        if self.coupling.is_empty() {
            return false;
        }
        let lambda = if let Penalty::Fused { fusion } = problem.penalty { fusion } else { problem.lambda };
        let (loss, centre) = (problem.loss.term(), problem.centre());
        let slopes: f64 = problem
            .b
            .iter()
            .enumerate()
            .map(|(i, b)| problem.weight(i) * loss.slope(centre - b, 0.0).powi(2))
            .sum();
        let cap = largest(self.norms.iter().zip(&self.coupling).map(|(norm, &f)| norm * reciprocal(f)));
        // The level moves in coarse steps, so that a path seldom has to upload the matrix again.
        let level =
            SIMILAR.powf((lambda / slopes.sqrt() / shrinkage).log(SIMILAR).round()).min(cap) / SIMILAR;
        if std::mem::replace(&mut self.level, level) == level {
            return false;
        }
        let floor =
            |j: usize| if self.norms[j] > 0.0 { level * self.coupling.get(j).unwrap_or(&0.0) } else { 0.0 };
        self.column_scale = Arc::new(scale_of(
            &(0..self.norms.len()).map(|j| self.norms[j].max(floor(j))).collect::<Vec<_>>(),
        ));
        self.operator.iter_mut().for_each(|(f, rows)| *rows = Arc::new(unit_rows(f, &self.column_scale)));
        true
    }
}

/// Reciprocal norms. A zero column is scaled like a typical one, since a penalty may still involve it.
fn scale_of(norms: &[f64]) -> Vec<f64> {
    let usual = typical(norms.len(), |j| magnitude(norms[j])).unwrap_or(1.0);
    norms.iter().map(|&norm| if norm > 0.0 { norm } else { usual }.recip()).collect()
}

/// The R that gives the rows of R·K·C unit norm.
fn unit_rows(k: &Operator, column_scale: &[f64]) -> Vec<f64> {
    let squares = k.transposed().column_squares(&zip(column_scale, column_scale, |c, d| c * d));
    squares.into_iter().map(|square| reciprocal(square.sqrt())).collect()
}

/// F·diag(scale), with a column of zeros for the intercept.
fn penalty_operator<'a>(problem: &Problem<'a>, scale: &[f64]) -> Result<Option<Operator<'a>>> {
    let n = scale.len();
    let f = Operator::from(match &problem.penalty {
        Penalty::Operator(f) => f.clone(),
        Penalty::Fused { .. } => Matrix::differences(n, 0, |i| i as f64),
        Penalty::Trend { order, positions } => {
            checked_operator(Matrix::differences(n, *order, |i| positions[i]))
                .map_err(|_| Error::Range("the spacing of the positions".into()))?
        }
        _ => return Ok(None),
    });
    let (rows, columns) = (f.rows(), n + usize::from(problem.intercept));
    let all = (&Pick::all(rows), &Pick::all(n));
    Ok(if rows == 0 {
        None
    } else if columns == n && !problem.standardize {
        Some(f)
    } else if f.is_sparse() {
        Some(Compressed { columns, ..f.compress(all, (|_| 1.0, |j| scale[j]), true) }.into())
    } else {
        let mut values = vec![0.0; rows * columns];
        f.fill(all, (|_| 1.0, |j| scale[j]), (columns, 1), &mut values);
        Some(Matrix::row_major(rows, columns, values)?.into())
    })
}
