//! An operator: some steps, one after another.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use super::direction::Direction;
use super::scalar::Scalar;
use super::spectral::Filter;
use super::step::Step;
use crate::error::{Result, require, require_length};

/// A linear map of images that has no entries, only its two products. Clones are cheap.
///
/// An image lies row by row. A complex one has all of its real parts and then all of its imaginary parts, and channels follow one another.
///
/// ```
/// use splitfit::imaging::{Boundary, Operator};
///
/// let blur = Operator::convolution(&[0.5, 0.5], &[2], &[4], Boundary::Valid)?;
/// let ends = Operator::mask(&[true, false, true], &[3])?;
/// let both = ends.after(&blur)?.apply(&[0.0, 2.0, 4.0, 8.0])?;
/// assert!((both[0] - 1.0).abs() < 1e-14 && (both[1] - 6.0).abs() < 1e-14);
/// # Ok::<(), splitfit::Error>(())
/// ```
#[derive(Clone)]
pub struct Operator {
    /// In the order in which they are applied.
    pub(crate) steps: Vec<(Arc<Step>, Direction)>,
    pub(super) input_shape: Vec<usize>,
    pub(super) output_shape: Vec<usize>,
}

impl Operator {
    pub(super) fn of_step(step: Step, input_shape: &[usize], output_shape: &[usize]) -> Self {
        let steps = vec![(Arc::new(step), Direction::Forward)];
        Operator { steps, input_shape: input_shape.to_vec(), output_shape: output_shape.to_vec() }
    }

    /// That of an image.
    pub fn input_shape(&self) -> &[usize] {
        &self.input_shape
    }

    /// That of its product.
    pub fn output_shape(&self) -> &[usize] {
        &self.output_shape
    }

    /// Whether it takes only complex images. Any other operator takes real ones, or the two parts of a complex one in turn.
    pub fn is_complex(&self) -> bool {
        self.steps.iter().any(|(step, _)| step.is_complex())
    }

    pub(crate) fn input_len(&self) -> usize {
        self.input_shape.iter().product()
    }

    pub(crate) fn output_len(&self) -> usize {
        self.output_shape.iter().product()
    }

    /// Its transpose, or its conjugate transpose.
    #[must_use]
    pub fn adjoint(&self) -> Self {
        Operator {
            steps: self
                .steps
                .iter()
                .rev()
                .map(|(step, direction)| (step.clone(), direction.reversed()))
                .collect(),
            input_shape: self.output_shape.clone(),
            output_shape: self.input_shape.clone(),
        }
    }

    /// The product of the two, in which `first` is applied first. Their shapes must match, unless one of those is flat.
    pub fn after(&self, first: &Operator) -> Result<Self> {
        let is_flat = self.input_shape.len() == 1 || first.output_shape.len() == 1;
        let matches =
            self.input_shape == first.output_shape || (is_flat && self.input_len() == first.output_len());
        let expected = format!("{:?}, which the other operator takes", self.input_shape);
        require(
            matches,
            "the shape of an operator's output",
            format!("{:?}", first.output_shape),
            &expected,
        )?;
        Ok(Operator {
            steps: [&first.steps[..], &self.steps].concat(),
            input_shape: first.input_shape.clone(),
            output_shape: self.output_shape.clone(),
        })
    }

    /// The product with one image or several, in f64.
    pub fn apply(&self, images: &[f64]) -> Result<Vec<f64>> {
        let len = self.input_len() * if self.is_complex() { 2 } else { 1 };
        require_length(
            "number of values in the images",
            images.len().max(1).next_multiple_of(len),
            images.len(),
        )?;
        Ok(self.product(Direction::Forward, images)?.into_owned())
    }

    /// Its steps for one of the products, in order.
    pub(crate) fn steps_for(&self, direction: Direction) -> Vec<(Arc<Step>, Direction)> {
        if direction == Direction::Forward { self.steps.clone() } else { self.adjoint().steps }
    }

    pub(crate) fn product<'v, T: Scalar>(
        &self,
        direction: Direction,
        input: &'v [T],
    ) -> Result<Cow<'v, [T]>> {
        let mut values = Cow::Borrowed(input);
        for (step, direction) in self.steps_for(direction) {
            values = Cow::Owned(step.apply(direction, &values)?);
        }
        Ok(values)
    }

    /// The convolution that it begins with, if there is one, and all that follows.
    pub(crate) fn split_filter(&self) -> (Option<&Filter>, Operator) {
        if let Some(((step, Direction::Forward), rest)) = self.steps.split_first()
            && let Step::Filter(filter) = &**step
            && filter.shape == self.input_shape
        {
            return (Some(filter), Operator { steps: rest.to_vec(), ..self.clone() });
        }
        (None, self.clone())
    }

    /// Whether KᵀK is known to be definite, and near enough to I.
    pub(crate) fn is_injective(&self) -> bool {
        self.steps.iter().all(|(step, direction)| match &**step {
            Step::Fourier(_) => true,
            Step::AlongAxis(along) => along.is_orthogonal || *direction == Direction::Forward,
            Step::Selection(own) => *direction == Direction::Adjoint || own.places.len() == own.plane_len,
            _ => false,
        })
    }

    /// See [`Step::depth`].
    pub(crate) fn depth(&self) -> f64 {
        1.0 + self.steps.iter().map(|(step, _)| step.depth()).sum::<f64>()
    }
}

impl fmt::Debug for Operator {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "Operator({:?} to {:?})", self.input_shape, self.output_shape)
    }
}
