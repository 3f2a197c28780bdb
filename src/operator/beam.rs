//! Line integrals through a plane, by Joseph's method: a ray takes one step for each row or column that it crosses, whichever are
//! more, and interpolates between the two nearest pixels there.
//!
//! Pixel (i, j) is at u = j − (width − 1)/2 and v = (height − 1)/2 − i. A ray's places are in fixed point, so that every precision
//! and every device has the same weights.

use super::direction::Direction;
use super::lines::transpose;
use super::scalar::Scalar;
use crate::host;

/// The bits after the point in a ray's place.
pub(crate) const FRACTION_BITS: u32 = 48;
/// With the pixels on either side, a place then stays within 64 bits.
pub(super) const LONGEST_SIDE: usize = 1 << 14;
/// A line has one pixel of zero before it, and two after.
const PADDING: usize = 3;

/// Where a flat fan beam has its source and its detector, in pixels, as in ASTRA's `fanflat` geometry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fan {
    /// From the source to the centre of the image.
    pub source_distance: f64,
    /// From there to the detector.
    pub detector_distance: f64,
    /// From one element of the detector to the next.
    pub spacing: f64,
}

#[derive(Clone, Copy)]
pub(crate) struct Ray {
    /// Whether its lines are the rows.
    pub by_rows: bool,
    /// The first line in which it has any weight, and how many do.
    pub first: u32,
    pub count: u32,
    /// Its place in that line, counting from the pixel of zero before it.
    pub start: i64,
    pub slope: i64,
    /// Of a step.
    pub length: f64,
}

pub(crate) struct Beam {
    pub height: usize,
    pub width: usize,
    pub angles: Vec<f64>,
    #[cfg_attr(not(feature = "gpu"), allow(dead_code))]
    pub detectors: usize,
    #[cfg_attr(not(feature = "gpu"), allow(dead_code))]
    pub fan: Option<Fan>,
    /// View by view.
    pub rays: Vec<Ray>,
}

impl Ray {
    /// Through the point (u, v), in the direction (du, dv).
    fn new([u, v]: [f64; 2], [du, dv]: [f64; 2], height: usize, width: usize) -> Self {
        let middle_row = (height - 1) as f64 / 2.0;
        let middle_column = (width - 1) as f64 / 2.0;
        let by_rows = dv.abs() >= du.abs();
        let [lines, len] = if by_rows { [height, width] } else { [width, height] };
        let slope = if by_rows { -du / dv } else { -dv / du };
        let at_first_line = if by_rows {
            1.0 + middle_column + u - (middle_row - v) * slope
        } else {
            1.0 + middle_row - v - (middle_column + u) * slope
        };
        let fixed = |value: f64| (value * (1u64 << FRACTION_BITS) as f64).round() as i128;
        let place = |line: usize| fixed(at_first_line) + line as i128 * fixed(slope);
        let is_inside = |line: &usize| (1..(len as i128 + 1) << FRACTION_BITS).contains(&place(*line));

        // It enters and leaves within a line of these.
        let [near, far] = [0.0, len as f64 + 1.0].map(|edge| ((edge - at_first_line) / slope).max(0.0));
        let is_level = fixed(slope).abs() < 1 << 20;
        let from = if is_level { 0 } else { (near.min(far) as usize).saturating_sub(1) };
        let to = if is_level { lines } else { (near.max(far) as usize).saturating_add(2).min(lines) };
        let first = (from..to).find(is_inside).unwrap_or(to);
        let end = (first..to).rfind(is_inside).map_or(first, |last| last + 1);
        Ray {
            by_rows,
            first: first as u32,
            count: (end - first) as u32,
            start: if end > first { place(first) as i64 } else { 0 },
            slope: fixed(slope) as i64,
            length: slope.hypot(1.0),
        }
    }

    /// Visits each step: the first of its two pixels among padded lines of this length, and the share of the second.
    #[inline(always)]
    fn walk<T: Scalar>(&self, padded_len: usize, mut visit: impl FnMut(usize, T)) {
        let unit = T::narrow(1.0 / (1u64 << FRACTION_BITS) as f64);
        let mut line_start = self.first as usize * padded_len;
        let mut place = self.start;
        for _ in 0..self.count {
            let fraction = T::from_i64(place & ((1 << FRACTION_BITS) - 1)).unwrap_or_default();
            visit(line_start + (place >> FRACTION_BITS) as usize, fraction * unit);
            line_start += padded_len;
            place += self.slope;
        }
    }
}

fn padded<T: Scalar>(lines: &[T], len: usize) -> Vec<T> {
    let mut out = vec![T::zero(); lines.len() / len * (len + PADDING)];
    for (line, own) in lines.chunks_exact(len).zip(out.chunks_exact_mut(len + PADDING)) {
        own[1..=len].copy_from_slice(line);
    }
    out
}

fn add_unpadded<T: Scalar>(padded: &[T], len: usize, lines: &mut [T]) {
    for (line, own) in lines.chunks_exact_mut(len).zip(padded.chunks_exact(len + PADDING)) {
        for (sum, &value) in line.iter_mut().zip(&own[1..]) {
            *sum += value;
        }
    }
}

impl Beam {
    pub(super) fn new(
        [height, width]: [usize; 2],
        angles: &[f64],
        detectors: usize,
        fan: Option<Fan>,
    ) -> Self {
        let mut rays = Vec::with_capacity(angles.len() * detectors);
        for angle in angles {
            let (sin, cos) = angle.sin_cos();
            for detector in 0..detectors {
                let t = detector as f64 - (detectors - 1) as f64 / 2.0;
                rays.push(match fan {
                    None => Ray::new([t * cos, t * sin], [-sin, cos], height, width),
                    Some(Fan { source_distance, detector_distance, spacing }) => {
                        let apart = source_distance + detector_distance;
                        let towards = [spacing * t * cos - apart * sin, spacing * t * sin + apart * cos];
                        Ray::new([source_distance * sin, -source_distance * cos], towards, height, width)
                    }
                });
            }
        }
        Beam { height, width, angles: angles.to_vec(), detectors, fan, rays }
    }

    /// The rays that one thread takes.
    fn task_len(&self) -> usize {
        host::task_len(self.rays.len(), self.rays.len() * self.height.max(self.width))
    }

    pub(super) fn apply<T: Scalar>(&self, direction: Direction, input: &[T], out: &mut [T]) {
        match direction {
            Direction::Forward => self.project(input, out),
            Direction::Adjoint => self.back_project(input, out),
        }
    }

    fn project<T: Scalar>(&self, plane: &[T], sinogram: &mut [T]) {
        let mut turned = plane.to_vec();
        transpose(plane, self.height, &mut turned);
        let rows = padded(plane, self.width);
        let columns = padded(&turned, self.height);
        let step = self.task_len();
        host::run(self.rays.chunks(step).zip(sinogram.chunks_mut(step)), |(rays, integrals)| {
            for (ray, integral) in rays.iter().zip(integrals) {
                let (lines, len) = if ray.by_rows { (&rows, self.width) } else { (&columns, self.height) };
                let mut sum = T::zero();
                ray.walk(len + PADDING, |pixel, share: T| {
                    let pair = &lines[pixel..pixel + 2];
                    sum += pair[0] + share * (pair[1] - pair[0]);
                });
                *integral = sum * T::narrow(ray.length);
            }
        });
    }

    fn back_project<T: Scalar>(&self, sinogram: &[T], plane: &mut [T]) {
        let step = self.task_len();
        let shares = host::run(self.rays.chunks(step).zip(sinogram.chunks(step)), |(rays, values)| {
            let mut rows = vec![T::zero(); self.height * (self.width + PADDING)];
            let mut columns = vec![T::zero(); self.width * (self.height + PADDING)];
            for (ray, &value) in rays.iter().zip(values) {
                let (lines, len) =
                    if ray.by_rows { (&mut rows, self.width) } else { (&mut columns, self.height) };
                let lines = &mut lines[..];
                let value = value * T::narrow(ray.length);
                ray.walk(len + PADDING, |pixel, share: T| {
                    let pair = &mut lines[pixel..pixel + 2];
                    pair[0] += value - share * value;
                    pair[1] += share * value;
                });
            }
            [rows, columns]
        });
        let mut turned = vec![T::zero(); plane.len()];
        for [_, columns] in &shares {
            add_unpadded(columns, self.height, &mut turned);
        }
        transpose(&turned, self.width, plane);
        for [rows, _] in &shares {
            add_unpadded(rows, self.width, plane);
        }
    }

    /// For each view, [a, b, c, d]: the ray through (u, v) meets the detector (a·u + b·v)/(1 + c·u + d·v) elements from its middle.
    #[cfg(feature = "gpu")]
    pub fn projections(&self) -> Vec<[f64; 4]> {
        let of_angle = |angle: &f64| {
            let (sin, cos) = angle.sin_cos();
            let Some(Fan { source_distance, detector_distance, spacing }) = self.fan else {
                return [cos, sin, 0.0, 0.0];
            };
            let magnification = (source_distance + detector_distance) / (source_distance * spacing);
            [magnification * cos, magnification * sin, -sin / source_distance, cos / source_distance]
        };
        self.angles.iter().map(of_angle).collect()
    }
}
