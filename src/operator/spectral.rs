//! The two steps that go through a Fourier transform.

use num_complex::Complex;

use super::direction::Direction;
use super::fft::{Fft, split};
use super::scalar::{ByPrecision, Scalar};

/// A periodic convolution of real planes.
pub(crate) struct Filter {
    pub shape: Vec<usize>,
    /// Each entry of the kernel, after its place in a plane whose first pixel is the kernel's centre.
    taps: Vec<(usize, f64)>,
    plans: ByPrecision<FilterPlan<f32>, FilterPlan<f64>>,
}

struct FilterPlan<T> {
    fft: Fft<T>,
    response: Vec<Complex<T>>,
}

/// The indices of a place in an array, the last axis first.
pub(super) fn indices_from_last(mut place: usize, shape: &[usize]) -> impl Iterator<Item = usize> {
    shape.iter().rev().map(move |&len| {
        let index = place % len;
        place /= len;
        index
    })
}

impl Filter {
    /// The kernel is nowhere longer than the plane. Its centre is at half of each length, rounded down.
    pub(super) fn new(kernel: &[f64], kernel_shape: &[usize], shape: &[usize]) -> Self {
        let mut taps = Vec::new();
        for (own_place, &tap) in kernel.iter().enumerate() {
            let mut place = 0;
            let mut stride = 1;
            let lengths = shape.iter().zip(kernel_shape).rev();
            for (index, (&len, kernel_len)) in indices_from_last(own_place, kernel_shape).zip(lengths) {
                place += (index + len - kernel_len / 2) % len * stride;
                stride *= len;
            }
            taps.push((place, tap));
        }
        Filter { shape: shape.to_vec(), taps, plans: ByPrecision::new() }
    }

    pub fn pixels(&self) -> usize {
        self.shape.iter().product()
    }

    /// At least its norm.
    pub fn absolute_sum(&self) -> f64 {
        self.taps.iter().map(|(_, tap)| tap.abs()).sum()
    }

    /// The kernel as an image of so many planes, of which only the first is not 0.
    pub fn kernel_image<T: Scalar>(&self, planes: usize) -> Vec<T> {
        let mut image = vec![T::zero(); planes * self.pixels()];
        for &(place, tap) in &self.taps {
            image[place] = T::narrow(tap);
        }
        image
    }

    /// The kernel's spectrum, for images of so many parts.
    pub fn response<T: Scalar>(&self, fft: &Fft<T>, parts: usize) -> Vec<Complex<T>> {
        let mut spectrum = fft.spectrum();
        fft.forward(&self.kernel_image(parts), &mut spectrum);
        spectrum.values
    }

    pub(super) fn apply<T: Scalar>(&self, direction: Direction, plane: &[T], out: &mut [T]) {
        let FilterPlan { fft, response } = self.plans.get(|| {
            let fft = Fft::<T>::new(&self.shape, false);
            FilterPlan { response: self.response(&fft, 1), fft }
        });
        let mut spectrum = fft.spectrum();
        fft.forward(plane, &mut spectrum);
        let factor = T::narrow(1.0 / self.pixels() as f64);
        let signed_factor = if direction == Direction::Forward { factor } else { -factor };
        for (value, own) in spectrum.values.iter_mut().zip(response) {
            *value *= Complex { re: factor * own.re, im: signed_factor * own.im };
        }
        fft.inverse(&mut spectrum, out);
    }
}

/// The unitary transform of complex images.
pub(crate) struct Fourier {
    pub shape: Vec<usize>,
    plans: ByPrecision<Fft<f32>, Fft<f64>>,
}

impl Fourier {
    pub(super) fn new(shape: &[usize]) -> Self {
        Fourier { shape: shape.to_vec(), plans: ByPrecision::new() }
    }

    pub(super) fn apply<T: Scalar>(&self, direction: Direction, parts: &[T], out: &mut [T]) {
        let fft = self.plans.get(|| Fft::<T>::new(&self.shape, true));
        let pixels = parts.len() / 2;
        let factor = T::narrow((pixels as f64).sqrt().recip());
        let mut spectrum = fft.spectrum();
        if direction == Direction::Forward {
            fft.forward(parts, &mut spectrum);
            fft.reorder(&mut spectrum, true);
            split(&spectrum.values, factor, out);
        } else {
            for (value, (&re, &im)) in spectrum.values.iter_mut().zip(parts.iter().zip(&parts[pixels..])) {
                *value = Complex { re, im } * factor;
            }
            fft.reorder(&mut spectrum, false);
            fft.inverse(&mut spectrum, out);
        }
    }
}
