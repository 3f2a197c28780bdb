//! From a picture and the options that say how it came about, to an operator and its data.

use splitfit::imaging::{Boundary, Operator};

use super::picture::Picture;
use crate::args::{Acquisition, BoundaryName};
use crate::console::tell;
use crate::failure::{Result, refuse};

/// A Gaussian kernel reaches so many standard deviations.
const GAUSSIAN_REACH: f64 = 4.0;

pub struct Observed {
    pub a: Operator,
    pub b: Vec<f64>,
    pub is_complex: bool,
    /// For each value of A's output.
    pub weights: Option<Vec<f64>>,
    /// From the image that is solved for, to the one to show.
    pub crop: Operator,
}

/// Its entries and its shape.
fn kernel(options: &Acquisition, shape: &[usize]) -> Result<Option<(Vec<f64>, Vec<usize>)>> {
    let (mut taps, kernel_shape) = if let Some(path) = &options.kernel {
        let picture = Picture::open(path, false)?;
        let taps = picture.grey().map_err(|failure| failure.about(path))?;
        if picture.depth.is_none() {
            return Ok(Some((taps, picture.shape)));
        }
        (taps, picture.shape)
    } else if let Some(deviation) = options.gaussian {
        let radius = (GAUSSIAN_REACH * deviation).ceil();
        if !(deviation > 0.0 && shape.iter().all(|&len| 2.0 * radius < len as f64)) {
            refuse!(
                "--gaussian is {deviation}, but must be above 0, and below an eighth of each side: those are {shape:?}"
            );
        }
        let side = 2 * radius as usize + 1;
        let line: Vec<f64> =
            (0..side).map(|k| (-0.5 * ((k as f64 - radius) / deviation).powi(2)).exp()).collect();
        let longer =
            |taps: Vec<f64>, _| taps.iter().flat_map(|tap| line.iter().map(move |own| tap * own)).collect();
        (shape.iter().fold(vec![1.0], longer), vec![side; shape.len()])
    } else {
        return Ok(None);
    };
    let sum: f64 = taps.iter().sum();
    if sum == 0.0 {
        refuse!("the kernel is black");
    }
    taps.iter_mut().for_each(|tap| *tap /= sum);
    Ok(Some((taps, kernel_shape)))
}

/// The given ones, with 0 wherever a plane has NaN.
fn weights(options: &Acquisition, data: &Picture) -> Result<Option<Vec<f64>>> {
    let mut weights = None;
    if let Some(path) = &options.weights {
        let picture = Picture::open(path, false)?;
        if picture.shape != data.shape {
            refuse!("the weights have the shape {:?}, but the image has {:?}", picture.shape, data.shape);
        }
        weights = Some(picture.grey().map_err(|failure| failure.about(path))?);
    }
    let pixels = data.pixels();
    let is_missing = |pixel: &usize| data.values[*pixel..].iter().step_by(pixels).any(|value| value.is_nan());
    let missing: Vec<usize> = (0..pixels).filter(is_missing).collect();
    if !missing.is_empty() && !options.k_space {
        tell("note", format!("{} of the {pixels} pixels are NaN, and are left out.", missing.len()));
    }
    for pixel in missing {
        weights.get_or_insert_with(|| vec![1.0; pixels])[pixel] = 0.0;
    }
    Ok(weights)
}

/// The blur of an image that reaches as far beyond the data as the kernel does, and the crop to the data's own pixels.
fn blur_with_margins(taps: &[f64], kernel_shape: &[usize], shape: &[usize]) -> Result<[Operator; 2]> {
    let whole: Vec<usize> = shape.iter().zip(kernel_shape).map(|(len, own)| len + own - 1).collect();
    let mut centre = vec![0.0; taps.len()];
    centre[kernel_shape.iter().fold(0, |place, len| place * len + len / 2)] = 1.0;
    let valid = |taps: &[f64]| Operator::convolution(taps, kernel_shape, &whole, Boundary::Valid);
    Ok([valid(taps)?, valid(&centre)?])
}

fn fourier_samples(data: &Picture, weights: Option<Vec<f64>>) -> Result<Observed> {
    let pixels = data.pixels();
    let has_sample = |pixel: usize| {
        let has_weight = weights.as_ref().is_none_or(|weights| weights[pixel] != 0.0);
        has_weight && data.values[pixel..].iter().step_by(pixels).any(|&value| value != 0.0)
    };
    let sampled: Vec<bool> = (0..pixels).map(has_sample).collect();
    if data.parts == 1 {
        refuse!("--k-space needs a complex .npy array");
    }
    let mask = Operator::mask(&sampled, &data.shape)?;
    Ok(Observed {
        a: Operator::fourier(&sampled, &data.shape)?,
        b: mask.apply(&data.values)?,
        is_complex: true,
        weights: weights.map(|weights| mask.apply(&weights)).transpose()?,
        crop: Operator::identity(&data.shape)?,
    })
}

impl Observed {
    pub fn new(options: &Acquisition, data: &Picture) -> Result<Self> {
        let shape = &data.shape[..];
        let weights = weights(options, data)?;
        let kernel = kernel(options, shape)?;
        if options.boundary.is_some() && kernel.is_none() {
            refuse!("--boundary needs --kernel or --gaussian");
        }
        if options.k_space {
            return fourier_samples(data, weights);
        }
        let [a, crop] = if let Some((taps, kernel_shape)) = kernel {
            // This also refuses a kernel that is larger than the image.
            let periodic = Operator::convolution(&taps, &kernel_shape, shape, Boundary::Periodic)?;
            match options.boundary {
                Some(BoundaryName::Periodic) => [periodic, Operator::identity(shape)?],
                _ => blur_with_margins(&taps, &kernel_shape, shape)?,
            }
        } else if let Some(degrees) = options.sinogram {
            let &[views, detectors] = shape else {
                refuse!("a sinogram has two dimensions, but this has the shape {shape:?}")
            };
            let angles: Vec<f64> =
                (0..views).map(|view| (degrees * view as f64 / views as f64).to_radians()).collect();
            let slice = [options.side.unwrap_or(detectors); 2];
            [Operator::parallel_beam(slice, &angles, detectors)?, Operator::identity(&slice)?]
        } else {
            [Operator::identity(shape)?, Operator::identity(shape)?]
        };
        Ok(Observed { a, b: data.values.clone(), is_complex: data.parts == 2, weights, crop })
    }
}
