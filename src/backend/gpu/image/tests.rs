//! The device's products against the host's.

use pollster::block_on;

use super::engine::{link_for, perform};
use super::program::{Program, Vector};
use crate::Settings;
use crate::backend::gpu::tests::shared;
use crate::matrix::vector::{norm, zip};
use crate::operator::tests::{operators, random};
use crate::operator::{Direction, Operator, converted};

#[test]
fn every_product_is_the_hosts() {
    let Some(gpu) = shared() else { return };
    // Primes whose convolutions take two passes, and a length that takes three.
    let long = [&[1031][..], &[131, 2], &[3, 29 * 31 * 4], &[17 * 19 * 23, 2]];
    let long = long.map(|shape| Operator::fourier(&vec![true; shape.iter().product()], shape).unwrap());
    for own in operators().into_iter().chain(long) {
        for operator in [own.adjoint(), own] {
            let x = random(4 * operator.input_len(), 8);
            let expected = operator.apply(&x).unwrap();
            let (mut link, budget) = link_for(&gpu, &Settings::default()).unwrap();
            let mut program = Program::new(&mut link, budget);
            let shifted: Vec<f32> = converted(&[&[7.0; 3][..], &x].concat());
            let input = Vector { buffer: program.table(&shifted).unwrap(), at: 3, len: x.len() };
            let output = program.vector(expected.len() + 1).unwrap().part(1, expected.len());
            program.apply(&operator, Direction::Forward, &input, &output).unwrap();
            for op in program.ops {
                block_on(perform(&mut link, &op)).unwrap();
            }
            let found: Vec<f64> =
                converted(&block_on(link.read(&output.buffer, expected.len() + 1)).unwrap());
            let error = norm(&zip(&found[1..], &expected, |found, own| found - own));
            assert!(
                found[0] == 0.0 && error <= 3e-6 * norm(&expected),
                "{operator:?}: {:e}",
                error / norm(&expected)
            );
        }
    }
}
