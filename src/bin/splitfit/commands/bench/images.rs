//! Square images that are measured through an operator without entries.

use std::f64::consts::PI;

use splitfit::Result;
use splitfit::imaging::{Boundary, Operator, Reconstruction};

use crate::synthetic::Random;

const BLUR_RADIUS: usize = 3;

/// How an image of discs is measured.
pub struct Acquisition {
    /// At size 1.
    pub side: usize,
    operator: fn(side: usize) -> Result<Operator>,
    noise: f64,
    lambda: f64,
}

pub const BLUR: Acquisition = Acquisition { side: 4096, operator: blur, noise: 0.01, lambda: 1e-3 };
pub const CT: Acquisition = Acquisition { side: 1024, operator: beams, noise: 0.3, lambda: 2.0 };
pub const MRI: Acquisition = Acquisition { side: 2048, operator: samples, noise: 0.01, lambda: 5e-3 };

fn blur(side: usize) -> Result<Operator> {
    let width = 2 * BLUR_RADIUS + 1;
    let kernel = vec![1.0 / (width * width) as f64; width * width];
    Operator::convolution(&kernel, &[width, width], &[side, side], Boundary::Periodic)
}

fn beams(side: usize) -> Result<Operator> {
    let views = side.div_ceil(8);
    let angles: Vec<f64> = (0..views).map(|view| PI * view as f64 / views as f64).collect();
    Operator::parallel_beam([side, side], &angles, 3 * side / 2)
}

/// All the low frequencies, and ever fewer of the higher ones.
fn samples(side: usize) -> Result<Operator> {
    let mut random = Random::new(1);
    let frequency = |index: usize| index.min(side - index) as f64 / side as f64;
    let is_sampled = |place: usize| {
        let radius = frequency(place / side).hypot(frequency(place % side));
        random.0.f64() * radius * radius < 0.01
    };
    Operator::fourier(&Vec::from_iter((0..side * side).map(is_sampled)), &[side, side])
}

impl Acquisition {
    pub fn measure(&self, side: usize) -> Result<Vec<f64>> {
        let mut random = Random::new(0);
        let operator = (self.operator)(side)?;
        let mut image = random.discs(side);
        if operator.is_complex() {
            image.resize(2 * side * side, 0.0);
        }
        Ok(operator.apply(&image)?.iter().map(|value| value + self.noise * random.normal()).collect())
    }

    pub fn state<'a>(&self, side: usize, b: &'a [f64]) -> Result<Reconstruction<'a>> {
        Reconstruction::new((self.operator)(side)?, b)?.with_lambda(self.lambda)
    }
}
