//! Evaluates a formula on the rows that were read.

use splitfit::Matrix;

use super::dataset::Dataset;
use super::indicators::{Coded, model_matrix, suits_sparse};
use super::matrix::Stored;
use super::memory::require_memory;
use super::outcomes::Link;
use super::schema::{self, Column};
use crate::failure::{Result, refuse};
use crate::formula::{Design, Expression};

/// A formula's features and offset on some rows.
pub struct Modelled {
    pub matrix: Matrix<'static>,
    pub is_sparse: bool,
    pub offset: Option<Vec<f64>>,
    /// Each row in which something has no finite value, with the name of that.
    pub faults: Vec<(usize, String)>,
}

impl Modelled {
    pub fn new(design: &Design, columns: &[Column], coded: &Coded) -> Result<Self> {
        let rows = coded.rows;
        let levels = schema::levels(columns);
        let width = design.width(&levels)?;
        require_memory(rows, design.row_size())?;
        let evaluated = design.evaluate(rows, &|i, j| coded.cell(i, j), &levels);
        Ok(Modelled {
            matrix: model_matrix(&evaluated, rows, width)?,
            is_sparse: suits_sparse(rows, width, evaluated.row_entries()),
            offset: evaluated.offset(),
            faults: (0..rows).filter_map(|i| Some((i, evaluated.fault(i)?.into()))).collect(),
        })
    }
}

/// The sum of those that there are.
pub fn sum(first: Option<Vec<f64>>, second: Option<Vec<f64>>) -> Option<Vec<f64>> {
    first
        .into_iter()
        .chain(second)
        .reduce(|first, second| first.iter().zip(second).map(|(a, b)| a + b).collect())
}

/// Gives the data the features of a design. `place` names a row.
pub fn set_features(
    data: &mut Dataset,
    mut design: Design,
    columns: &[Column],
    coded: &Coded,
    place: &dyn Fn(usize) -> String,
) -> Result<()> {
    design.calibrate(coded.rows, &|i, j| coded.cell(i, j))?;
    let Modelled { matrix, is_sparse, offset, faults } = Modelled::new(&design, columns, coded)?;
    if let Some((row, name)) = faults.first() {
        refuse!(
            "{}: {name} is not a finite number there, nor in {} more rows",
            place(*row),
            faults.len() - 1
        );
    }
    data.stored = Some(Stored::Owned(matrix));
    data.has_many_levels = is_sparse;
    data.offset = sum(data.offset.take(), offset);
    data.design = Some(design);
    Ok(())
}

/// Gives the data a response that is computed from some columns: one value, or successes and failures.
pub fn set_response(
    data: &mut Dataset,
    parts: &[Expression],
    columns: &[Vec<f64>],
    link: Option<Link>,
    place: &dyn Fn(usize) -> String,
) -> Result<()> {
    let rows = data.b.len();
    let has_trials = parts.len() == 2;
    if has_trials && link != Some(Link::Logit) {
        refuse!(
            "cbind gives the successes and failures of a logistic fit; for several targets, use --target A,B"
        );
    }
    if has_trials && data.weights.is_some() {
        refuse!(
            "cbind's counts are the weights, so --weights does not apply; to repeat rows, write cbind(w*s, w*f)"
        );
    }
    let mut values = Vec::new();
    for part in parts {
        let own = part.values(rows, &|i, j| columns[j][i]);
        if let Some(row) = own.iter().position(|&value| !value.is_finite() || (has_trials && value < 0.0)) {
            let expected = if has_trials { "a count" } else { "a finite number" };
            refuse!("{}: {} is {}, and not {expected}", place(row), part.name, own[row]);
        }
        values.push(own);
    }
    data.b = values.swap_remove(0);
    if let [failures] = &values[..] {
        let trials =
            Vec::from_iter(data.b.iter().zip(failures).map(|(successes, failures)| successes + failures));
        for (b, &trials) in data.b.iter_mut().zip(&trials).filter(|(_, trials)| **trials > 0.0) {
            *b /= trials;
        }
        data.weights = Some(trials);
        data.has_trials = true;
    }
    Ok(())
}
