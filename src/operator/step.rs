//! The few maps of which every operator is composed.

use super::beam::Beam;
use super::custom::Custom;
use super::direction::Direction;
use super::scalar::{Scalar, converted};
use super::spectral::{Filter, Fourier, indices_from_last};
use super::wavelet::AlongAxis;
use crate::error::Result;
use crate::host::huge_zeros;
use crate::matrix::{self, Matrix};

pub(crate) enum Step {
    Filter(Filter),
    Fourier(Fourier),
    Selection(Selection),
    AlongAxis(AlongAxis),
    Beam(Beam),
    Matrix(Matrix<'static>),
    Custom(Custom),
}

/// Some entries of a plane, each at most once.
pub(crate) struct Selection {
    pub plane_len: usize,
    pub places: Vec<u32>,
}

impl Selection {
    /// A box of this `extent` whose first pixel is at the `corner`.
    pub(super) fn of_box(shape: &[usize], corner: &[usize], extent: &[usize]) -> Self {
        let place = |own_place: usize| {
            let mut place = 0;
            let mut stride = 1;
            for (index, (len, first)) in
                indices_from_last(own_place, extent).zip(shape.iter().zip(corner).rev())
            {
                place += (first + index) * stride;
                stride *= len;
            }
            place as u32
        };
        Selection {
            plane_len: shape.iter().product(),
            places: (0..extent.iter().product()).map(place).collect(),
        }
    }

    /// `out` starts as zeros.
    fn apply<T: Scalar>(&self, direction: Direction, input: &[T], out: &mut [T]) {
        if direction == Direction::Forward {
            for (value, &place) in out.iter_mut().zip(&self.places) {
                *value = input[place as usize];
            }
        } else {
            for (&value, &place) in input.iter().zip(&self.places) {
                out[place as usize] = value;
            }
        }
    }
}

impl Step {
    pub fn is_complex(&self) -> bool {
        matches!(self, Step::Fourier(_) | Step::Custom(Custom { is_complex: true, .. }))
    }

    /// The numbers that one product takes and gives: a plane, or the two of a complex image.
    pub fn lengths(&self, direction: Direction) -> [usize; 2] {
        let [input, output] = match self {
            Step::Filter(filter) => [filter.pixels(); 2],
            Step::Fourier(fourier) => [fourier.shape.iter().product(); 2],
            Step::Selection(selection) => [selection.plane_len, selection.places.len()],
            Step::AlongAxis(along) => [along.shape.iter().product(); 2],
            Step::Beam(beam) => [beam.height * beam.width, beam.rays.len()],
            Step::Matrix(matrix) => [matrix.columns(), matrix.rows()],
            Step::Custom(custom) => custom.lengths,
        };
        let parts = if self.is_complex() { 2 } else { 1 };
        let lengths = if direction == Direction::Forward { [input, output] } else { [output, input] };
        lengths.map(|len| parts * len)
    }

    /// A bound on its norm, where one is known that is not far too large.
    pub(super) fn norm(&self) -> Option<f64> {
        match self {
            Step::Filter(filter) => Some(filter.absolute_sum()),
            Step::Fourier(_)
            | Step::Selection(_)
            | Step::AlongAxis(AlongAxis { is_orthogonal: true, .. }) => Some(1.0),
            _ => None,
        }
    }

    /// The error of either product, over ε times the norms of the step and of the input, is at most about this.
    pub(super) fn depth(&self) -> f64 {
        let [input, output] = self.lengths(Direction::Forward);
        let stages = (input as f64).log2() + 1.0;
        match self {
            // A transform of prime length is three of a longer one.
            Step::Filter(_) => 6.0 * stages,
            Step::Fourier(_) => 3.0 * stages,
            Step::Selection(_) => 0.0,
            Step::AlongAxis(_) => 8.0,
            Step::Beam(beam) => beam.height.max(beam.width).max(beam.angles.len()) as f64,
            Step::Matrix(_) | Step::Custom(_) => input.max(output) as f64,
        }
    }

    /// On each of the input's planes, or pairs of them.
    pub(super) fn apply<T: Scalar>(&self, direction: Direction, input: &[T]) -> Result<Vec<T>> {
        let [input_len, output_len] = self.lengths(direction);
        let mut output = huge_zeros(input.len() / input_len * output_len);
        for (input, out) in input.chunks_exact(input_len).zip(output.chunks_exact_mut(output_len)) {
            match self {
                Step::Filter(filter) => filter.apply(direction, input, out),
                Step::Fourier(fourier) => fourier.apply(direction, input, out),
                Step::Selection(selection) => selection.apply(direction, input, out),
                Step::AlongAxis(along) => along.apply(direction, input, out),
                Step::Beam(beam) => beam.apply(direction, input, out),
                Step::Matrix(matrix) => {
                    let k = matrix::Operator::from(matrix.clone());
                    let product = match direction {
                        Direction::Forward => k.apply(&converted(input)),
                        Direction::Adjoint => k.apply_transposed(&converted(input)),
                    };
                    out.copy_from_slice(&converted(&product));
                }
                Step::Custom(custom) => custom.apply(direction, input, out)?,
            }
        }
        Ok(output)
    }
}
