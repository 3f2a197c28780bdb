//! The forward differences of an image along each axis, which are 0 across its last row and column.
//!
//! They lie image row by image row. Each of those has a line for each channel, axis and part in turn, so that the differences which
//! share a length are near each other.

use super::lines::share_lines;
use super::scalar::Scalar;
use super::wavelet::in_three_axes;
use crate::host::vectorized;

#[derive(Clone, Copy)]
pub(crate) struct Differences {
    pub channels: usize,
    /// 2 if the image is complex.
    pub parts: usize,
    /// With leading ones for the axes that it lacks.
    pub shape: [usize; 3],
    /// The last so many axes have differences.
    pub axes: usize,
}

impl Differences {
    pub fn new(shape: &[usize], channels: usize, parts: usize) -> Self {
        let mut long_axes: Vec<usize> = shape.iter().copied().filter(|&len| len > 1).collect();
        if long_axes.is_empty() {
            long_axes.push(1);
        }
        Differences { channels, parts, shape: in_three_axes(&long_axes), axes: long_axes.len() }
    }

    pub fn width(&self) -> usize {
        self.shape[2]
    }

    pub fn pixels(&self) -> usize {
        self.shape.iter().product()
    }

    /// Those of one pixel.
    pub fn lines_in_a_row(&self) -> usize {
        self.channels * self.axes * self.parts
    }

    pub fn output_len(&self) -> usize {
        self.lines_in_a_row() * self.pixels()
    }

    /// How many rows lie between neighbours along the first or the second of the three axes, and this row's index along that.
    fn place_along(&self, axis: usize, row: usize) -> [usize; 2] {
        let height = self.shape[1];
        if axis == 0 { [height, row / height] } else { [1, row % height] }
    }

    /// Has `combine` put each difference into the output.
    pub fn apply<T: Scalar>(&self, image: &[T], out: &mut [T], combine: impl Fn(&mut T, T) + Sync) {
        let width = self.width();
        let rows = self.pixels() / width;
        let lines_in_a_row = self.lines_in_a_row();
        share_lines(out, width, |first, lines| {
            for (number, line) in (first..).zip(lines.chunks_exact_mut(width)) {
                let row = number / lines_in_a_row;
                let member = number % lines_in_a_row;
                let plane = member / (self.axes * self.parts) * self.parts + member % self.parts;
                let axis = 3 - self.axes + member / self.parts % self.axes;
                let own = &image[(plane * rows + row) * width..];
                let [apart, index] = self.place_along(axis, row);
                let [step, len] = match axis {
                    2 => [1, width - 1],
                    _ if index + 1 < self.shape[axis] => [apart * width, width],
                    _ => [0, 0],
                };
                let (inside, outside) = line.split_at_mut(len);
                vectorized(|| {
                    for (value, (&next, &here)) in inside.iter_mut().zip(own[step..].iter().zip(own)) {
                        combine(value, next - here);
                    }
                });
                outside.iter_mut().for_each(|value| combine(value, T::zero()));
            }
        });
    }

    /// Overwrites the image with the adjoint's product.
    pub fn apply_adjoint<T: Scalar>(&self, flows: &[T], image: &mut [T]) {
        let width = self.width();
        let rows = self.pixels() / width;
        share_lines(image, width, |first, lines| {
            for (number, line) in (first..).zip(lines.chunks_exact_mut(width)) {
                let plane = number / rows;
                let row = number % rows;
                let flow = |row: usize, axis: usize| {
                    let member = (plane / self.parts * self.axes + axis + self.axes - 3) * self.parts
                        + plane % self.parts;
                    &flows[(row * self.lines_in_a_row() + member) * width..][..width]
                };
                line.fill(T::zero());
                add(&mut line[..width - 1], -T::one(), flow(row, 2));
                add(&mut line[1..], T::one(), flow(row, 2));
                for axis in 3 - self.axes..2 {
                    let [apart, index] = self.place_along(axis, row);
                    if index + 1 < self.shape[axis] {
                        add(line, -T::one(), flow(row, axis));
                    }
                    if index > 0 {
                        add(line, T::one(), flow(row - apart, axis));
                    }
                }
            }
        });
    }
}

/// sum += factor·values, for as long as both last.
#[inline(always)]
pub(crate) fn add<T: Scalar>(sum: &mut [T], factor: T, values: &[T]) {
    vectorized(|| {
        for (sum, &value) in sum.iter_mut().zip(values) {
            *sum += factor * value;
        }
    });
}
