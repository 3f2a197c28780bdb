//! The operators that users name, and the checks on their arguments.

use std::sync::Arc;

use super::beam::{Beam, Fan, LONGEST_SIDE};
use super::composition::Operator;
use super::custom::{Custom, LinearMap};
use super::direction::Direction;
use super::spectral::{Filter, Fourier};
use super::step::{Selection, Step};
use super::wavelet;
use crate::error::{
    Error, Result, require, require_finite, require_length, require_nonnegative, require_positive,
};
use crate::host::require_memory;
use crate::matrix::Matrix;

/// The most values in an image with all of its channels, or in its data: those of 16,384 x 16,384.
pub const MOST_VALUES: usize = 1 << 28;

/// What a convolution takes to lie beyond the image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Boundary {
    /// The image repeats, and its product has the same shape.
    Periodic,
    /// Nothing is assumed. The product has only the pixels whose kernel lies wholly within the image.
    Valid,
}

/// Returns the number of pixels.
fn require_shape(name: &'static str, shape: &[usize]) -> Result<usize> {
    let shown = format!("{shape:?}");
    require(
        (1..=3).contains(&shape.len()) && !shape.contains(&0),
        name,
        &shown,
        "one to three lengths above 0",
    )?;
    let pixels = shape.iter().fold(1usize, |pixels, &len| pixels.saturating_mul(len));
    require(pixels <= MOST_VALUES, name, &shown, &format!("of at most {MOST_VALUES} values"))?;
    Ok(pixels)
}

const IMAGE: &str = "the image's shape";

impl Operator {
    /// For denoising.
    pub fn identity(shape: &[usize]) -> Result<Self> {
        require_shape(IMAGE, shape)?;
        Ok(Operator { steps: Vec::new(), input_shape: shape.to_vec(), output_shape: shape.to_vec() })
    }

    /// The convolution with a kernel, whose centre is at half of each of its lengths, rounded down.
    pub fn convolution(
        kernel: &[f64],
        kernel_shape: &[usize],
        shape: &[usize],
        boundary: Boundary,
    ) -> Result<Self> {
        require_shape(IMAGE, shape)?;
        let taps = require_shape("the kernel's shape", kernel_shape)?;
        require_length("number of the kernel's entries", taps, kernel.len())?;
        require_finite("the kernel", kernel)?;
        let fits =
            kernel_shape.len() == shape.len() && kernel_shape.iter().zip(shape).all(|(own, len)| own <= len);
        let expected = format!("of as many axes as the image, and no larger: that is {shape:?}");
        require(fits, "the kernel's shape", format!("{kernel_shape:?}"), &expected)?;

        let periodic =
            Operator::of_step(Step::Filter(Filter::new(kernel, kernel_shape, shape)), shape, shape);
        if boundary == Boundary::Periodic {
            return Ok(periodic);
        }
        let corner: Vec<usize> = kernel_shape.iter().map(|own| (own - 1) / 2).collect();
        let extent: Vec<usize> = shape.iter().zip(kernel_shape).map(|(len, own)| len + 1 - own).collect();
        Operator::of_step(Step::Selection(Selection::of_box(shape, &corner, &extent)), shape, &extent)
            .after(&periodic)
    }

    /// The pixels that are `known`, in order.
    pub fn mask(known: &[bool], shape: &[usize]) -> Result<Self> {
        let plane_len = require_shape(IMAGE, shape)?;
        require_length("number of the mask's entries", plane_len, known.len())?;
        let places: Vec<u32> = (0..plane_len as u32).filter(|&place| known[place as usize]).collect();
        if places.is_empty() {
            return Err(Error::Empty("the mask keeps nothing"));
        }
        let output_shape = [places.len()];
        Ok(Operator::of_step(Step::Selection(Selection { plane_len, places }), shape, &output_shape))
    }

    /// The `sampled` coefficients of a complex image's unitary Fourier transform, in which frequency 0 comes first.
    pub fn fourier(sampled: &[bool], shape: &[usize]) -> Result<Self> {
        Operator::mask(sampled, shape)?.after(&Operator::of_step(
            Step::Fourier(Fourier::new(shape)),
            shape,
            shape,
        ))
    }

    /// Joseph's line integrals, for each angle in radians and each of so many detectors, which are one pixel apart about the centre.
    ///
    /// With u to the right and v upwards, ray (θ, t) is u·cos θ + v·sin θ = t.
    pub fn parallel_beam(shape: [usize; 2], angles: &[f64], detectors: usize) -> Result<Self> {
        Operator::beam(shape, angles, detectors, None)
    }

    /// The same for rays from a source at (sin θ, −cos θ) times its distance, to a flat detector opposite that.
    pub fn fan_beam(shape: [usize; 2], angles: &[f64], detectors: usize, fan: Fan) -> Result<Self> {
        require_positive("the detector's spacing", fan.spacing)?;
        require_nonnegative("the detector's distance", fan.detector_distance)?;
        let least = (shape[0] as f64).hypot(shape[1] as f64) / 2.0 + 2.0;
        let expected = format!("from {least:.1}, which is outside the image, to 1e9");
        require(
            (least..=1e9).contains(&fan.source_distance),
            "the source's distance",
            fan.source_distance,
            &expected,
        )?;
        let reach = fan.spacing * detectors as f64 + fan.detector_distance;
        require(reach <= 1e9, "the detector's width and distance", reach, "at most 1e9 pixels")?;
        Operator::beam(shape, angles, detectors, Some(fan))
    }

    fn beam(shape: [usize; 2], angles: &[f64], detectors: usize, fan: Option<Fan>) -> Result<Self> {
        require_shape(IMAGE, &shape)?;
        let expected = format!("at most {LONGEST_SIDE} on a side");
        require(shape[0].max(shape[1]) <= LONGEST_SIDE, IMAGE, format!("{shape:?}"), &expected)?;
        let output_shape = [angles.len(), detectors];
        let rays = require_shape("the number of angles and of detectors", &output_shape)?;
        require_finite("the vector of angles", angles)?;
        require_memory("the rays", (rays * size_of::<super::beam::Ray>()) as f64)?;
        Ok(Operator::of_step(Step::Beam(Beam::new(shape, angles, detectors, fan)), &shape, &output_shape))
    }

    /// The coefficients of the wavelet `haar`, `db2`, `db3` or `db4`, as in PyWavelets' mode `periodization` and its `coeffs_to_array`.
    ///
    /// By default it has as many levels as the shortest side allows. It is orthogonal if 2 to that power divides every side.
    pub fn wavelet(shape: &[usize], name: &str, levels: Option<usize>) -> Result<Self> {
        let mut operator = Operator::identity(shape)?;
        let filter = wavelet::scaling_filter(name);
        require(filter.is_some(), "the wavelet", name, "haar, db2, db3 or db4")?;
        let filter = filter.unwrap_or_default();
        let levels = levels.unwrap_or_else(|| wavelet::most_levels(filter, shape));
        let most = shape.iter().max().map_or(0, |len| len.next_power_of_two().ilog2() as usize);
        require(levels <= most, "the number of levels", levels, &format!("at most {most}"))?;
        let (whole, steps) = wavelet::transform(filter, shape, levels);
        if whole != shape {
            let own = Selection::of_box(&whole, &vec![0; shape.len()], shape);
            operator = Operator::of_step(Step::Selection(own), &whole, shape).adjoint();
        }
        operator
            .steps
            .extend(steps.into_iter().map(|step| (Arc::new(Step::AlongAxis(step)), Direction::Forward)));
        Ok(operator)
    }

    /// A copy of a dense or sparse matrix, which has a column for each pixel of this shape.
    pub fn matrix<'a>(a: impl Into<Matrix<'a>>, shape: &[usize]) -> Result<Self> {
        let a: Matrix = a.into();
        require_length(
            "number of the matrix's columns (one for each pixel)",
            require_shape(IMAGE, shape)?,
            a.columns(),
        )?;
        require_shape("the number of the matrix's rows", &[a.rows()])?;
        a.require_finite("the matrix")?;
        require_memory("the copy of the matrix", a.entry_bytes() as f64 * a.entries() as f64)?;
        Ok(Operator::of_step(Step::Matrix(a.copied()), shape, &[a.rows()]))
    }

    /// Your own operator. Each solve first tests its adjoint.
    pub fn custom(
        map: impl LinearMap + 'static,
        input_shape: &[usize],
        output_shape: &[usize],
        is_complex: bool,
    ) -> Result<Self> {
        let lengths =
            [require_shape(IMAGE, input_shape)?, require_shape("the output's shape", output_shape)?];
        let step = Step::Custom(Custom { map: Box::new(map), lengths, is_complex });
        Ok(Operator::of_step(step, input_shape, output_shape))
    }

    /// From an image that has its channels one after another, to one of this `shape` that has them along this axis.
    pub fn channels_to_axis(shape: &[usize], axis: usize) -> Result<Self> {
        let plane_len = require_shape(IMAGE, shape)?;
        require(axis < shape.len(), "the axis of the channels", axis, &format!("below {}", shape.len()))?;
        let channels = shape[axis];
        let inner: usize = shape[axis + 1..].iter().product();
        let source = |place: usize| {
            let pixel = place / (channels * inner) * inner + place % inner;
            (place / inner % channels * (plane_len / channels) + pixel) as u32
        };
        let planar = [&[channels], &shape[..axis], &shape[axis + 1..]].concat();
        let selection = Selection { plane_len, places: (0..plane_len).map(source).collect() };
        Ok(Operator::of_step(Step::Selection(selection), &planar, shape))
    }
}
