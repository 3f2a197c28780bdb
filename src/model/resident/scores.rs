//! A fold's scores, by passes in which only its test rows have any weight.

use super::call::Call;
use crate::error::Result;
use crate::fit::Fit;
use crate::model::held_out::Fold;
use crate::problem::{Loss, Problem};
use crate::rows::{Arithmetic, Frame, Probe, Reader, SlopesRequest};

/// The problem's weights on some rows, each of which counts once, and 0 on the others.
pub(super) fn test_weights(problem: &Problem, (_, test): &Fold) -> Vec<f64> {
    let mut weights = vec![0.0; problem.b.len()];
    for &i in test {
        weights[i] = problem.weight(i);
    }
    weights
}

/// For each of a path's fits, the weighted mean of the loss on the fold's test rows.
pub(super) async fn mean_losses(
    call: &mut Call<'_>,
    problem: &Problem<'_>,
    loss: Loss,
    path: &[Fit],
    fold: &Fold,
) -> Result<Vec<f64>> {
    let tested = problem.clone().on_fold(test_weights(problem, fold))?;
    let mut reader = Reader::new(call.rows(&tested).await?);
    let probe = |fit: &Fit| Probe::plain(loss, fit.point(problem.intercept));
    let request =
        SlopesRequest { probes: path.iter().map(probe).collect(), arithmetic: Arithmetic::Plain, gram: None };
    let slopes = reader.slopes(&Frame::plain(problem.a.columns(), problem.intercept), request).await?;
    call.charge(&mut reader);
    let total = tested.total_weight();
    Ok(slopes.points.iter().map(|point| point.sums.loss / total).collect())
}
