//! What the host works out once for iterations in the caller's encoder.

use faer::Mat;

use super::call::data_of;
use crate::backend::gpu::exact::{FrameMetric, Frames};
use crate::error::{Error, Result};
use crate::linear::dense::{cholesky, equilibrate, invert, scale_both_sides};
use crate::problem::{Loss, Problem};
use crate::rows::device::DeviceRows;
use crate::rows::{Curvature, GramPrecision, GramRequest, Overview, Probe, Reader};
use crate::watch::Watch;

/// The Gram matrix is raised by this share of its diagonal. So dependent columns do no harm, and nor do slopes in f32.
const DAMPING: f64 = 1e-6;

/// Huber's δ, which for the squared loss is as large as can be.
pub(in crate::model) fn frame_delta(problem: &Problem) -> Result<f32> {
    let has_only_a_ridge = problem.reweighted(problem.loss, 1.0).with_ridge(0.0)?.is_unpenalised();
    if !(has_only_a_ridge && matches!(problem.loss, Loss::Squared | Loss::Huber { .. })) {
        return Err(Error::Unsupported(
            "iterations in the caller's encoder need the squared loss or Huber's with a fixed delta, and no penalty but a ridge"
                .into(),
        ));
    }
    Ok((problem.loss.delta() as f32).min(f32::MAX))
}

/// (G + ridge)⁻¹, whose last row is then changed to give the step in the caller's intercept.
fn step_matrix(mut gram: Mat<f64>, ridge: &[f64], shift: &[f64]) -> Option<Mat<f64>> {
    let n = ridge.len();
    for j in 0..gram.ncols() {
        let entry = gram[(j, j)] * (1.0 + DAMPING) + ridge.get(j).unwrap_or(&0.0);
        // A column of zeros has no gradient.
        gram[(j, j)] = if entry > 0.0 { entry } else { 1.0 };
    }
    let scale = equilibrate(&mut gram);
    let watch = Watch::default();
    cholesky(&mut gram, &watch).ok().filter(|&is_definite| is_definite)?;
    let mut inverse = invert(gram, &watch).ok()?;
    scale_both_sides(&mut inverse, &scale);
    inverse.resize_with(n + 1, n + 1, |_, _| 0.0);
    for j in 0..=n {
        let taken_up: f64 = shift.iter().zip(inverse.col_as_slice(j)).map(|(shift, step)| shift * step).sum();
        inverse[(n, j)] -= taken_up;
    }
    Some(inverse)
}

/// Surveys the problem's dataset, and forms its Gram matrix.
pub(in crate::model) async fn frames(problem: &Problem<'_>) -> Result<Frames> {
    let Some((data, matrix)) = data_of(&problem.a).and_then(|data| Some((data, data.only_matrix()?))) else {
        return Err(Error::Unsupported(
            "the caller's buffers need a problem whose dataset is dense, and on one device".into(),
        ));
    };
    let mut reader = Reader::new(DeviceRows::new(data, problem, &Watch::default()).await?);
    let overview = Overview::new(problem, problem.counted_rows(), &mut reader).await?;
    let frame = &overview.frame;
    let origin = Probe::plain(Loss::Squared, vec![0.0; frame.scale.len()]);
    let request = GramRequest::of_all_rows(GramPrecision::Double, Curvature::Own { margin: 0.0 });
    let (_, gram) = reader.slopes_at(frame, origin, Some(request)).await?;

    let ridge: Vec<f64> = overview.penalty_scale.iter().map(|scale| problem.ridge * scale * scale).collect();
    let step = gram.and_then(|gram| step_matrix(gram.matrix(), &ridge, &frame.shift));
    let entries = step
        .iter()
        .flat_map(|step| step.col_iter())
        .flat_map(|column| column.iter().map(|&entry| entry as f32));
    let of_column =
        |j: usize| [&frame.shift, &ridge].map(|values| values.get(j).map_or(0.0, |&value| value as f32));
    let metric = FrameMetric {
        matrix: entries.collect(),
        columns: (0..=ridge.len()).map(of_column).collect(),
        weights: (0..problem.b.len()).map(|i| problem.weight(i) as f32).collect(),
    };
    let has_every_step = (0..frame.scale.len())
        .all(|j| metric.matrix.get(j * (ridge.len() + 2)).is_some_and(|step| step.is_normal()));
    if !(has_every_step && metric.matrix.iter().all(|entry| entry.is_finite())) {
        return Err(Error::Unsupported(
            "the columns are too large or too small for iterations in f32".into(),
        ));
    }
    let mut frames = Frames::new(matrix, &metric)?;
    frames.set_response(&problem.b)?;
    Ok(frames)
}
