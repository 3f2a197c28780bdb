//! A line through points with one wild outlier, by least squares and by Huber's loss.

use splitfit::nalgebra::{DMatrix, DVector};
use splitfit::{Loss, Problem, Scale, Settings, Solver};

fn main() -> splitfit::Result<()> {
    let a = DMatrix::from_fn(20, 1, |i, _| i as f64);
    let mut b = DVector::from_fn(20, |i, _| 2.0 + 0.5 * i as f64 + 0.1 * (i as f64).sin());
    b[17] = 100.0;

    let solver = Solver::auto();
    for loss in [Loss::Squared, Loss::ScaledHuber { scale: Scale::Mad, k: Loss::HUBER_K }] {
        let problem = Problem::least_squares(&a, &b)?.with_loss(loss)?.with_intercept(true)?;
        let fit = solver.solve(&problem, &Settings::default())?;
        println!("{loss:?}: b = {:.3} + {:.3}·a ({})", fit.intercept, fit.coefficients[0], fit.status);
    }
    Ok(())
}
