//! What an operator knows of its Gram matrix: a circulant matrix that is at least KᵀK, by its eigenvalues.

use std::f64::consts::PI;

use super::composition::Operator;
use super::direction::Direction;
use super::fft::Fft;
use super::scalar::{Scalar, converted};
use super::step::Step;
use crate::error::{Error, Result};
use crate::matrix::vector::{dot, norm};
use crate::watch::Watch;

/// Steps of the power method for a bound that is not known.
const POWER_STEPS: usize = 12;
/// They approach it from below.
const POWER_MARGIN: f64 = 1.15;
/// A beam's symbol stops rising at this many cycles in an image.
const LOWEST_FREQUENCY: f64 = 0.4;
/// The two sides of the test of an adjoint may differ by this share of their terms in f32,
const SINGLE_MISMATCH: f64 = 1e-4;
/// and by this in f64.
const DOUBLE_MISMATCH: f64 = 1e-11;

/// A value for each frequency of an image, in their natural order.
pub(crate) type Symbol = Vec<f32>;

/// The sum over the axes of a function of the frequency, which is in cycles a pixel from 0 to 1/2.
pub(crate) fn sum_over_axes(shape: &[usize], of_axis: impl Fn(usize, f64) -> f64) -> Symbol {
    let mut sums = vec![0.0];
    for (axis, &len) in shape.iter().enumerate() {
        let own: Vec<f32> =
            (0..len).map(|k| of_axis(axis, k.min(len - k) as f64 / len as f64) as f32).collect();
        let mut longer = Vec::with_capacity(sums.len() * len);
        for sum in sums {
            longer.extend(own.iter().map(|own| sum + own));
        }
        sums = longer;
    }
    sums
}

/// That of periodic differences along the axes from this one on, which have one more term than those that stop at the edge.
pub(crate) fn laplacian(shape: &[usize], first_axis: usize) -> Symbol {
    sum_over_axes(
        shape,
        |axis, frequency| if axis < first_axis { 0.0 } else { 4.0 * (PI * frequency).sin().powi(2) },
    )
}

/// Random signs, which are the same in every call.
pub(crate) fn signs<T: Scalar>(len: usize) -> Vec<T> {
    let mut random = fastrand::Rng::with_seed(len as u64);
    (0..len).map(|_| if random.bool() { T::one() } else { -T::one() }).collect()
}

impl Operator {
    fn parts(&self) -> usize {
        if self.is_complex() { 2 } else { 1 }
    }

    /// The root mean square of its columns' norms, estimated.
    pub(crate) fn gain(&self) -> Result<f64> {
        let x = signs::<f32>(self.parts() * self.input_len());
        let product: Vec<f64> = converted(&self.product(Direction::Forward, &x)?);
        Ok(norm(&product) / (x.len() as f64).sqrt())
    }

    /// A stop leaves it too small.
    pub(crate) fn symbol(&self, watch: &Watch) -> Result<Symbol> {
        let pixels = self.input_len();
        let steps: Vec<(&Step, Direction)> =
            self.steps.iter().map(|(step, direction)| (&**step, *direction)).collect();
        if let [(Step::Fourier(own), Direction::Forward), (Step::Selection(sampled), Direction::Forward)] =
            steps[..]
            && own.shape == self.input_shape
        {
            let mut symbol = vec![0.0; pixels];
            for &place in &sampled.places {
                symbol[place as usize] = 1.0;
            }
            return Ok(symbol);
        }
        if let Some(norm) = steps.iter().map(|(step, _)| step.norm()).product::<Option<f64>>() {
            return Ok(vec![(norm * norm) as f32; pixels]);
        }
        let mut outline = vec![1.0; pixels];
        // A beam's Gram matrix is near 1/|frequency|, and few views lift the high ones (Ryu, Ko and Won, arXiv 1810.13100).
        if let Some((Step::Beam(beam), Direction::Forward)) = steps.first() {
            let side = beam.height.max(beam.width) as f64;
            let of_views = side / beam.angles.len() as f64;
            outline = sum_over_axes(&self.input_shape, |_, frequency| frequency * frequency);
            for value in &mut outline {
                *value = (f64::from(*value).sqrt().max(LOWEST_FREQUENCY / side).recip() + of_views) as f32;
            }
        }
        let factor = POWER_MARGIN * self.largest_ratio(&outline, watch)?;
        Ok(outline.iter().map(|&value| (factor * f64::from(value)) as f32).collect())
    }

    /// The largest eigenvalue of KᵀK over a circulant matrix.
    fn largest_ratio(&self, outline: &[f32], watch: &Watch) -> Result<f64> {
        let fft = Fft::<f32>::new(&self.input_shape, self.is_complex());
        let outline = fft.arranged(outline);
        let mut spectrum = fft.spectrum();
        // A constant is near the first eigenvector of most operators, and the signs have a share in any other. No few
        // entries may add up to 0, since an eigenvector may lie on those alone.
        let mut x: Vec<f32> = signs::<f32>(self.parts() * self.input_len())
            .iter()
            .map(|sign| sign + std::f32::consts::FRAC_1_SQRT_2)
            .collect();
        let mut ratio = 0.0;
        for _ in 0..POWER_STEPS {
            let product = self.product(Direction::Forward, &x)?;
            fft.forward(&self.product(Direction::Adjoint, &product)?, &mut spectrum);
            for (value, own) in spectrum.values.iter_mut().zip(&outline) {
                *value /= own * self.input_len() as f32;
            }
            let before = norm(&converted(&x));
            fft.inverse(&mut spectrum, &mut x);
            let after = norm(&converted(&x));
            ratio = after / before;
            if !ratio.is_normal() || watch.look().is_err() {
                break;
            }
            x.iter_mut().for_each(|value| *value /= after as f32);
        }
        Ok(ratio)
    }

    /// Tests the adjoint of each of the caller's own steps. Returns the name of one whose products lack the digits of f64.
    pub(crate) fn test_adjoints(&self) -> Result<Option<String>> {
        let mut in_single = None;
        for (step, _) in &self.steps {
            let Step::Custom(custom) = &**step else { continue };
            let name = custom.map.name();
            let in_f64 = mismatch::<f64>(step)?;
            let worst = mismatch::<f32>(step)?.max(in_f64);
            if worst > SINGLE_MISMATCH {
                return Err(Error::Unsupported(format!(
                    "the adjoint of the operator {name} is wrong: for random x and y, y·Ax and x·Aᵀy differ by {worst:.1e} of their size"
                )));
            }
            let [input_len, output_len] = step.lengths(Direction::Forward);
            let has_f64 =
                custom.map.apply_f64(Direction::Forward, &vec![0.0; input_len], &mut vec![0.0; output_len]);
            if has_f64.is_none() || in_f64 > DOUBLE_MISMATCH {
                in_single = Some(name.into());
            }
        }
        Ok(in_single)
    }
}

/// The largest difference between y·Ax and x·Aᵀy in a few trials, over the size that either usually has.
fn mismatch<T: Scalar>(step: &Step) -> Result<f64> {
    const TRIALS: usize = 2;
    let mut random = fastrand::Rng::with_seed(0);
    let mut worst: f64 = 0.0;
    for _ in 0..TRIALS {
        let draw = |len: usize| Vec::from_iter((0..len).map(|_| T::narrow(random.f64() - 0.5)));
        let [x, y] = step.lengths(Direction::Forward).map(draw);
        let forward: Vec<f64> = converted(&step.apply(Direction::Forward, &x)?);
        let back: Vec<f64> = converted(&step.apply(Direction::Adjoint, &y)?);
        let apart = dot(&forward, &converted(&y)) - dot(&back, &converted(&x));
        worst = worst.max(apart.abs() / (norm(&forward) + norm(&back)));
    }
    Ok(worst)
}
