//! An image's lambda, from the level of its noise.
//!
//! The penalty should just outweigh the pull of the noise on each pixel, which is Aᵀ times the loss's slopes at that noise.

use super::gaussian;
use crate::error::Result;
use crate::matrix::vector::{magnitude, norm, tabulate, typical};
use crate::operator::{Direction, Step, signs, sum_over_axes};
use crate::problem::image::{Penalty, Reconstruction};

/// Lambda times the typical norm of a column of the penalty's operator, over the root mean square of that pull. On photographs and
/// phantoms it is near the best for denoising, deblurring, inpainting, MRI and CT alike.
const PULLS: f64 = 1.5;
/// Of Fourier samples, this share at the highest frequencies is taken for noise.
const HIGHEST_SHARE: f64 = 0.1;
/// An image that is mostly flat is given this share of its edges as noise, so that its penalty still fills any gaps.
const LEAST_NOISE: f64 = 1e-3;
/// The slopes are averaged over so many quantiles of the noise.
const QUANTILES: usize = 64;

/// The values at the highest frequencies, if the data are Fourier samples.
fn highest_frequencies(problem: &Reconstruction) -> Option<Vec<f64>> {
    let [.., (transform, Direction::Forward), (samples, Direction::Forward)] = &problem.a.steps[..] else {
        return None;
    };
    let (Step::Fourier(transform), Step::Selection(samples)) = (&**transform, &**samples) else {
        return None;
    };
    let squares = sum_over_axes(&transform.shape, |_, frequency| frequency * frequency);
    let frequency = |row: usize| squares[samples.places[row % samples.places.len()] as usize];
    let mut rows: Vec<usize> = (0..problem.b.len()).filter(|&row| problem.weight(row) > 0.0).collect();
    rows.sort_by(|&i, &j| frequency(j).total_cmp(&frequency(i)));
    rows.truncate((HIGHEST_SHARE * rows.len() as f64).ceil() as usize);
    Some(rows.into_iter().map(|row| problem.b[row]).collect())
}

/// Second differences along the data's last two axes, scaled to keep the noise. Where values are missing they are along what is left.
fn second_differences(problem: &Reconstruction) -> Vec<f64> {
    let mut shape = problem.a.output_shape();
    let mut values: Vec<f64> =
        (0..problem.b.len()).filter(|&row| problem.weight(row) > 0.0).map(|row| problem.b[row]).collect();
    let flat = [values.len()];
    if values.len() < problem.b.len() {
        shape = &flat;
    }
    let mut stride = 1;
    let mut axes = 0;
    for &len in shape.iter().rev() {
        // A short axis is likely to be that of the channels.
        if axes < 2 && len > 4 {
            let second = |row: usize| {
                (values[row] - 2.0 * values[row + stride] + values[row + 2 * stride]) / 6f64.sqrt()
            };
            values = tabulate(values.len() - 2 * stride, second);
            axes += 1;
        }
        stride *= len;
    }
    values
}

/// The standard deviation of the noise, from the median size of what the signal hardly reaches.
pub(super) fn estimate(problem: &Reconstruction) -> f64 {
    let values = highest_frequencies(problem).unwrap_or_else(|| second_differences(problem));
    let usual = typical(values.len(), |row| Some(values[row].abs())).unwrap_or(0.0);
    let of_edges = typical(values.len(), |row| magnitude(values[row].abs())).unwrap_or(0.0);
    usual.max(LEAST_NOISE * of_edges) / gaussian::quantile(0.75)
}

pub(super) fn lambda_for(problem: &Reconstruction, noise: f64) -> Result<f64> {
    let term = problem.loss.term().expect("an image's loss is one of the residual");
    let slope = |k: usize| term.slope(noise * gaussian::quantile((k as f64 + 0.5) / QUANTILES as f64), 0.0);
    let slope = norm(&tabulate(QUANTILES, slope)) / (QUANTILES as f64).sqrt();
    let mut slopes: Vec<f64> = signs(problem.b.len());
    if let Some(weights) = &problem.weights {
        // A value's variance is taken to be inverse to its weight.
        let mean =
            weights.iter().sum::<f64>() / weights.iter().filter(|&&weight| weight > 0.0).count() as f64;
        slopes.iter_mut().zip(weights).for_each(|(slope, weight)| *slope *= (weight * mean).sqrt());
    }
    let pull =
        slope * norm(&problem.a.product(Direction::Adjoint, &slopes)?) / (problem.image_len() as f64).sqrt();

    let differences = problem.differences();
    let of_differences = (2.0 * differences.axes as f64).sqrt();
    let (gain, planes) = match &problem.penalty {
        Penalty::TotalVariation => (of_differences, differences.channels * problem.parts),
        Penalty::Anisotropic => (of_differences * (differences.axes as f64).powf(0.25), problem.parts),
        Penalty::L1 => (1.0, problem.parts),
        Penalty::Operator(f) => (f.gain()?, problem.parts),
    };
    Ok(magnitude(PULLS * pull * (planes as f64).sqrt() / gain).unwrap_or(0.0))
}
