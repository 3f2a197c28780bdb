//! Every step against its adjoint, in both precisions. python/tests/test_images.py holds them to SciPy and PyWavelets.

use super::{Boundary, Differences, Direction, Fan, Operator, Poisson, Scalar, converted};
use crate::Matrix;
use crate::matrix::vector::{dot, norm, zip};
use crate::watch::Watch;

pub fn random(len: usize, seed: u64) -> Vec<f64> {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..len).map(|_| random.f64() - 0.5).collect()
}

/// Of every kind, in one to three dimensions, with odd, prime and long sides.
pub fn operators() -> Vec<Operator> {
    let mut all = Vec::new();
    for shape in [&[37][..], &[1], &[2100], &[16, 12], &[5, 67], &[300, 3], &[4, 7, 6]] {
        let pixels = shape.iter().product();
        let kept: Vec<bool> = (0..pixels).map(|place| place % 3 != 1).collect();
        let kernel_shape: Vec<usize> = shape.iter().map(|&len| len.min(4)).collect();
        let kernel = random(kernel_shape.iter().product(), 1);
        let blur = |boundary| Operator::convolution(&kernel, &kernel_shape, shape, boundary).unwrap();
        let fourier = Operator::fourier(&kept, shape).unwrap();
        all.extend([
            blur(Boundary::Valid),
            fourier.after(&blur(Boundary::Periodic).adjoint()).unwrap(),
            fourier,
        ]);
        all.push(Operator::wavelet(shape, "haar", None).unwrap());
    }
    let angles: Vec<f64> =
        (0..16).map(|k| k as f64 * std::f64::consts::PI / 8.0).chain([0.3, -2.0]).collect();
    let fan = Fan { source_distance: 15.0, detector_distance: 9.0, spacing: 0.7 };
    all.push(Operator::parallel_beam([13, 18], &angles, 31).unwrap());
    all.push(Operator::fan_beam([17, 12], &angles, 70, fan).unwrap());
    all.push(Operator::wavelet(&[32, 28], "db4", None).unwrap());
    all.push(Operator::wavelet(&[13, 14, 6], "db2", Some(2)).unwrap());
    all.push(Operator::matrix(Matrix::row_major(7, 300, random(2100, 2)).unwrap(), &[15, 20]).unwrap());
    all.push(Operator::channels_to_axis(&[4, 5, 3], 2).unwrap());
    all
}

fn product<T: Scalar>(operator: &Operator, direction: Direction, input: &[f64]) -> Vec<f64> {
    converted(&operator.product::<T>(direction, &converted(input)).unwrap())
}

#[test]
fn every_adjoint_is_exact_in_both_precisions() {
    for operator in operators() {
        let x = random(2 * operator.input_len(), 3);
        let y = random(2 * operator.output_len(), 4);
        for (product, tolerance) in [(product::<f64> as fn(_, _, _) -> _, 1e-13), (product::<f32>, 1e-5)] {
            let forward: Vec<f64> = product(&operator, Direction::Forward, &x[..]);
            let back = product(&operator, Direction::Adjoint, &y[..]);
            let apart = dot(&forward, &y) - dot(&back, &x);
            assert!(apart.abs() <= tolerance * (norm(&forward) + norm(&back)), "{operator:?}: {apart:e}");
        }
    }
}

#[test]
fn no_symbol_is_below_its_gram_matrix() {
    for operator in operators() {
        let symbol = operator.symbol(&Watch::default()).unwrap();
        let shape = operator.input_shape();
        let transform = Operator::fourier(&vec![true; symbol.len()], shape).unwrap();
        let mut x = random(2 * symbol.len(), 5);
        for _ in 0..30 {
            let forward = operator.apply(&x).unwrap();
            let spectrum = transform.apply(&x).unwrap();
            let bound: f64 =
                spectrum.iter().zip(symbol.iter().cycle()).map(|(x, &own)| f64::from(own) * x * x).sum();
            assert!(dot(&forward, &forward) <= 1.000_001 * bound, "{operator:?}");
            let back = transform.apply(&operator.adjoint().apply(&forward).unwrap()).unwrap();
            let over =
                back.iter().zip(symbol.iter().cycle()).map(|(value, &own)| value / (f64::from(own) + 1e-9));
            x = transform.adjoint().apply(&Vec::from_iter(over)).unwrap();
        }
    }
}

#[test]
fn differences_have_their_adjoint_and_the_inverse_of_their_gram_matrix() {
    for (shape, channels, parts) in
        [(&[9][..], 1, 1), (&[1, 1], 1, 1), (&[7, 1], 2, 1), (&[6, 11], 3, 2), (&[3, 4, 5], 2, 2)]
    {
        let differences = Differences::new(shape, channels, parts);
        let pixels = differences.pixels();
        let mut x = random(channels * parts * pixels, 6);
        for plane in x.chunks_mut(pixels) {
            let mean = plane.iter().sum::<f64>() / pixels as f64;
            plane.iter_mut().for_each(|value| *value -= mean);
        }
        let y = random(differences.output_len(), 7);
        let mut forward = y.clone();
        let mut back = x.clone();
        differences.apply(&x, &mut forward, |out, difference| *out = difference);
        differences.apply_adjoint(&y, &mut back);
        assert!((dot(&forward, &y) - dot(&back, &x)).abs() < 1e-13, "{shape:?}");

        differences.apply_adjoint(&forward, &mut back);
        Poisson::new(&differences).solve(&mut back);
        assert!(norm(&zip(&back, &x, |found, own| found - own)) < 1e-12, "{shape:?}");
    }
}
