//! A tomography problem: parallel beams through an image of discs.

use std::f64::consts::PI;

use splitfit::{Matrix, Result};

use crate::synthetic::Random;

/// The weight of the total variation.
pub const LAMBDA: f64 = 2.0;
/// The directions from which an image is seen.
const VIEWS: usize = 24;
const NOISE: f64 = 0.3;

/// The matrix, in compressed columns. In each view a pixel is shared between two detectors.
pub struct Beams {
    pub rows: usize,
    pub offsets: Vec<u32>,
    pub indices: Vec<u32>,
    pub values: Vec<f32>,
}

impl Beams {
    /// For a square image.
    pub fn new(side: usize) -> Self {
        let detectors = 3 * side / 2 + 2;
        let angles: Vec<_> = (0..VIEWS).map(|view| (PI * view as f64 / VIEWS as f64).sin_cos()).collect();
        let mut beams =
            Beams { rows: VIEWS * detectors, offsets: vec![0], indices: Vec::new(), values: Vec::new() };
        for pixel in 0..side * side {
            let [i, j] = [pixel / side, pixel % side].map(|index| index as f64 - (side - 1) as f64 / 2.0);
            for (view, (sine, cosine)) in angles.iter().enumerate() {
                let place = i * cosine + j * sine + 0.75 * side as f64;
                let row = (view * detectors + place as usize) as u32;
                beams.indices.extend([row, row + 1]);
                beams.values.extend([1.0 - place.fract() as f32, place.fract() as f32]);
            }
            beams.offsets.push(beams.indices.len() as u32);
        }
        beams
    }
}

/// What the detectors read, with noise.
pub fn sinogram(beams: &Matrix, side: usize) -> Result<Vec<f64>> {
    let mut random = Random::new(0);
    let sums = beams.multiply(&random.discs(side))?;
    Ok(sums.iter().map(|sum| sum + NOISE * random.normal()).collect())
}
