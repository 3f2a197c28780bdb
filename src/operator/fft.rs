//! The discrete Fourier transform of an image, in any number of dimensions and of any size.
//!
//! Each axis is transformed where it lies last, and a transposition brings the next one there. So a spectrum has the image's last axis
//! first, and only half of that if the image is real.

use std::sync::Arc;

use num_complex::Complex;
use realfft::{ComplexToReal, RealFftPlanner, RealToComplex};
use rustfft::FftPlanner;

use super::lines::{share_lines, transpose};
use super::scalar::Scalar;
use crate::host::huge_zeros;

struct AxisPlan<T> {
    forward: Arc<dyn rustfft::Fft<T>>,
    inverse: Arc<dyn rustfft::Fft<T>>,
}

enum LastAxis<T> {
    Real { forward: Arc<dyn RealToComplex<T>>, inverse: Arc<dyn ComplexToReal<T>> },
    Complex(AxisPlan<T>),
}

/// Neither direction is normalised. A complex image is its real part, and then its imaginary part.
pub(crate) struct Fft<T> {
    /// The length of the last axis.
    width: usize,
    /// The product of the others'.
    rows: usize,
    last: LastAxis<T>,
    others: Vec<AxisPlan<T>>,
}

pub(crate) struct Spectrum<T> {
    pub values: Vec<Complex<T>>,
    spare: Vec<Complex<T>>,
}

impl<T: Scalar> Spectrum<T> {
    fn transpose(&mut self, rows: usize) {
        transpose(&self.values, rows, &mut self.spare);
        std::mem::swap(&mut self.values, &mut self.spare);
    }

    fn transform_lines(&mut self, plan: &dyn rustfft::Fft<T>) {
        share_lines(&mut self.values, plan.len(), |_, lines| plan.process(lines));
    }
}

impl<T: Scalar> Fft<T> {
    pub fn new(shape: &[usize], is_complex: bool) -> Self {
        let (&width, others) = shape.split_last().expect("an image has an axis");
        let mut planner = FftPlanner::new();
        let mut plan = |len: usize| AxisPlan {
            forward: planner.plan_fft_forward(len),
            inverse: planner.plan_fft_inverse(len),
        };
        let last = if is_complex {
            LastAxis::Complex(plan(width))
        } else {
            let mut planner = RealFftPlanner::new();
            LastAxis::Real {
                forward: planner.plan_fft_forward(width),
                inverse: planner.plan_fft_inverse(width),
            }
        };
        Fft {
            width,
            rows: others.iter().product(),
            last,
            others: others.iter().map(|&len| plan(len)).collect(),
        }
    }

    /// The frequencies of the last axis that a spectrum has.
    fn kept(&self) -> usize {
        if matches!(self.last, LastAxis::Complex(_)) { self.width } else { self.width / 2 + 1 }
    }

    pub fn spectrum(&self) -> Spectrum<T> {
        let len = self.rows * self.kept();
        Spectrum { values: huge_zeros(len), spare: huge_zeros(len) }
    }

    /// Values for all frequencies, from their natural order to that of a spectrum.
    pub fn arranged<V: Copy + Send + Sync>(&self, natural: &[V]) -> Vec<V> {
        let mut all = natural.to_vec();
        transpose(natural, self.rows, &mut all);
        all.truncate(self.rows * self.kept());
        all.shrink_to_fit();
        all
    }

    /// Puts a whole spectrum in the natural order, or back.
    pub fn reorder(&self, spectrum: &mut Spectrum<T>, to_natural: bool) {
        spectrum.transpose(if to_natural { self.width } else { self.rows });
    }

    pub fn forward(&self, image: &[T], spectrum: &mut Spectrum<T>) {
        let width = self.width;
        let kept = self.kept();
        share_lines(&mut spectrum.values, kept, |first, lines| match &self.last {
            LastAxis::Real { forward, .. } => {
                let mut row = forward.make_input_vec();
                let mut scratch = forward.make_scratch_vec();
                for (line, source) in
                    lines.chunks_exact_mut(kept).zip(image[first * width..].chunks_exact(width))
                {
                    row.copy_from_slice(source);
                    forward
                        .process_with_scratch(&mut row, line, &mut scratch)
                        .expect("the lengths are the plan's");
                }
            }
            LastAxis::Complex(plan) => {
                let parts = image[first * width..].iter().zip(&image[(self.rows + first) * width..]);
                for (value, (&re, &im)) in lines.iter_mut().zip(parts) {
                    *value = Complex { re, im };
                }
                plan.forward.process(lines);
            }
        });
        for plan in &self.others {
            spectrum.transpose(plan.forward.len());
            spectrum.transform_lines(&*plan.forward);
        }
    }

    /// It overwrites the spectrum.
    pub fn inverse(&self, spectrum: &mut Spectrum<T>, image: &mut [T]) {
        for plan in self.others.iter().rev() {
            spectrum.transform_lines(&*plan.inverse);
            spectrum.transpose(spectrum.values.len() / plan.inverse.len());
        }
        let kept = self.kept();
        match &self.last {
            LastAxis::Real { inverse, .. } => share_lines(image, self.width, |first, rows| {
                let mut line = inverse.make_input_vec();
                let mut scratch = inverse.make_scratch_vec();
                let sources = spectrum.values[first * kept..].chunks_exact(kept);
                for (row, source) in rows.chunks_exact_mut(self.width).zip(sources) {
                    line.copy_from_slice(source);
                    // These two are real but for rounding.
                    line[0].im = T::zero();
                    if self.width.is_multiple_of(2) {
                        line[kept - 1].im = T::zero();
                    }
                    inverse
                        .process_with_scratch(&mut line, row, &mut scratch)
                        .expect("the lengths are the plan's");
                }
            }),
            LastAxis::Complex(plan) => {
                spectrum.transform_lines(&*plan.inverse);
                split(&spectrum.values, T::one(), image);
            }
        }
    }
}

/// Writes the real parts of some values, and then their imaginary parts, times a factor.
pub(super) fn split<T: Scalar>(values: &[Complex<T>], factor: T, parts: &mut [T]) {
    let (real, imaginary) = parts.split_at_mut(values.len());
    for (value, (re, im)) in values.iter().zip(real.iter_mut().zip(imaginary)) {
        *re = factor * value.re;
        *im = factor * value.im;
    }
}
