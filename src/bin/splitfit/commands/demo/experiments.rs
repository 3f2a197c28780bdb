//! Problems whose truth is known.

use splitfit::imaging::{Boundary, Operator, Reconstruction};
use splitfit::{Fit, Matrix, Problem, Settings, Solver};

use crate::failure::Result;
use crate::output::report::plot::{GREY, PALETTE, Plot, indexed};
use crate::synthetic::Random;

pub struct Experiment {
    pub title: &'static str,
    pub truth: Vec<f64>,
    pub fits: Vec<(&'static str, Fit)>,
}

impl Experiment {
    /// ‖x − truth‖/‖truth‖
    pub fn error(&self, x: &[f64]) -> f64 {
        let squares = x.iter().zip(&self.truth).map(|(x, truth)| (x - truth).powi(2));
        (squares.sum::<f64>() / self.truth.iter().map(|truth| truth * truth).sum::<f64>()).sqrt()
    }

    pub fn over_truth<'p>(&self, title: &str, k: usize) -> Plot<'p> {
        let (name, fit) = &self.fits[k];
        Plot::new(title, "index", "weight").line("true", GREY, indexed(&self.truth)).dots(
            name,
            PALETTE[k],
            indexed(&fit.coefficients),
        )
    }
}

pub fn unit_columns(random: &mut Random, rows: usize, columns: usize) -> Vec<f64> {
    let mut a = random.correlated(rows, columns, 0.0);
    for j in 0..columns {
        let norm = a.iter().skip(j).step_by(columns).map(|entry| entry * entry).sum::<f64>().sqrt();
        a.iter_mut().skip(j).step_by(columns).for_each(|entry| *entry /= norm);
    }
    a
}

fn solve_all(
    solver: &Solver,
    problems: Vec<(&'static str, Problem, &Settings)>,
) -> Result<Vec<(&'static str, Fit)>> {
    problems
        .into_iter()
        .map(|(name, problem, settings)| Ok((name, solver.solve(&problem, settings)?)))
        .collect()
}

pub const DELTA: f64 = 0.15;
/// The gap that ADMM alone is run to.
pub const ADMM_TOLERANCE: f64 = 1e-4;

/// Also returns the fitted values and residuals of the Huber fit.
pub fn outliers(solver: &Solver, settings: &Settings) -> Result<(Experiment, Vec<(f64, f64)>)> {
    let mut random = Random::new(1);
    let (values, truth) = (unit_columns(&mut random, 5000, 200), random.normals(200, 1.0));
    let mut b = random.response(&values, &truth, 0.1);
    random.raise(&mut b, 200, 10.0);
    let a = Matrix::row_major(5000, 200, &values)?;
    let problems = [
        ("Huber", Problem::huber(&a, &b, DELTA)?),
        ("least squares", Problem::least_squares(&a, &b)?),
        ("LAD", Problem::lad(&a, &b)?),
    ];
    let fits =
        solve_all(solver, problems.into_iter().map(|(name, problem)| (name, problem, settings)).collect())?;
    let rows = a
        .multiply(&fits[0].1.coefficients)?
        .into_iter()
        .zip(&b)
        .map(|(fitted, b)| (fitted, b - fitted))
        .collect();
    Ok((
        Experiment {
            title: "1. Outliers: 5,000 x 200, noise 0.1, and 200 responses raised by up to 10",
            truth,
            fits,
        },
        rows,
    ))
}

pub fn blockwise(solver: &Solver, settings: &Settings) -> Result<Experiment> {
    let mut random = Random::new(2);
    let truth: Vec<f64> = [(8, 0.0), (7, 2.0), (10, 0.0), (6, -1.5), (9, 0.0), (5, 1.0), (5, 0.0)]
        .iter()
        .flat_map(|&(len, value)| vec![value; len])
        .collect();
    let values = unit_columns(&mut random, 100, 50);
    let (a, b) = (Matrix::row_major(100, 50, &values)?, random.response(&values, &truth, 0.2));
    let problems = [
        ("lasso", Problem::lasso(&a, &b, 0.15)?),
        ("fusion", Problem::fusion(&a, &b, 0.4)?),
        ("fused lasso", Problem::fused_lasso(&a, &b, 0.08, 0.3)?),
    ];
    let fits =
        solve_all(solver, problems.into_iter().map(|(name, problem)| (name, problem, settings)).collect())?;
    Ok(Experiment { title: "2. Blockwise constant sparse weights: 100 x 50, noise 0.2", truth, fits })
}

pub fn recovery(solver: &Solver, settings: &Settings) -> Result<Experiment> {
    let mut random = Random::new(3);
    let (values, truth) = (unit_columns(&mut random, 100, 400), random.sparse(400, 15));
    let (a, b) = (Matrix::row_major(100, 400, &values)?, random.response(&values, &truth, 0.0));
    let problem = Problem::basis_pursuit(&a, &b)?;
    // The polish would end both runs at the same moment, and hide what ADMM does alone.
    let mut relaxed = settings.clone();
    (relaxed.polish, relaxed.tolerance) = (false, ADMM_TOLERANCE);
    let mut plain = relaxed.clone();
    plain.relaxation = 1.0;
    let fits = solve_all(
        solver,
        vec![
            ("over-relaxed", problem.clone(), &relaxed),
            ("not relaxed", problem.clone(), &plain),
            ("polished", problem, settings),
        ],
    )?;
    Ok(Experiment {
        title: "3. Basis pursuit: 15 nonzeros among 400, from 100 exact measurements",
        truth,
        fits,
    })
}

pub const SIDE: usize = 64;

/// Also returns the blurred image.
pub fn deblurring(solver: &Solver) -> Result<(Experiment, Vec<f64>)> {
    let mut random = Random::new(4);
    let truth = random.discs(SIDE);
    let blur = Operator::convolution(&[1.0 / 25.0; 25], &[5, 5], &[SIDE, SIDE], Boundary::Periodic)?;
    let blurred = Vec::from_iter(blur.apply(&truth)?.iter().map(|value| value + 0.01 * random.normal()));
    let fit = solver.reconstruct(&Reconstruction::new(blur, &blurred)?, &Settings::for_images())?;
    let title = "4. An image: 64 x 64, blurred over 5 x 5 pixels, noise 0.01";
    Ok((Experiment { title, truth, fits: vec![("total variation", fit)] }, blurred))
}
