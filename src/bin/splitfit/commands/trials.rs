//! A logistic fit of shares, as one of outcomes: each row of trials becomes a row of successes and a row of failures.

use crate::args::WeightKind;
use crate::failure::{Result, refuse};
use crate::input::dataset::Dataset;
use crate::input::statement::Statement;

/// The data to solve, if the target holds shares.
///
/// The two parts of a row share their noise, their draws and their fold. So robust errors and a bootstrap make each row a cluster.
pub fn outcome_rows(statement: &Statement, data: &mut Dataset) -> Result<Option<Dataset>> {
    if !data.has_trials {
        return Ok(None);
    } else if statement.weight_kind() != WeightKind::Frequency {
        refuse!("the weights of shares are their trials, so --weight-kind does not apply");
    } else if data.stored.is_none() {
        refuse!("a logistic trend takes outcomes of two labels, and no shares");
    }
    let count = data.b.len();
    if statement.is_robust() || statement.draws().is_some() || statement.path().is_some() {
        data.clusters.get_or_insert_with(|| (0..count).collect());
    }
    let rows = Vec::from_iter((0..2 * count).map(|k| k / 2));
    let share = |k: usize| if k.is_multiple_of(2) { data.b[k / 2] } else { 1.0 - data.b[k / 2] };
    Ok(Some(Dataset {
        b: (0..2 * count).map(|k| f64::from(k % 2 == 0)).collect(),
        weights: Some((0..2 * count).map(|k| data.weight(k / 2) * share(k)).collect()),
        columns: data.columns.clone(),
        effects: data.effects.clone(),
        names: data.names.clone(),
        first_index: data.first_index,
        ..data.select(&rows, &Vec::from_iter(0..data.coefficients()?))?
    }))
}
