//! Denoises an image by total variation: the generalized lasso with A = I and F the pixel grid.

use splitfit::{Matrix, Problem, Settings, Solver};

const SIDE: usize = 64;

fn show(title: &str, image: &[f64], clean: &[f64]) {
    let squares: f64 = image.iter().zip(clean).map(|(pixel, truth)| (pixel - truth).powi(2)).sum();
    println!("{title}: root mean square error {:.3}", (squares / clean.len() as f64).sqrt());
    for row in image.chunks(SIDE).step_by(4) {
        println!(
            "{}",
            row.iter()
                .map(|pixel| [' ', '.', '+', '#'][(3.0 * pixel).round().clamp(0.0, 3.0) as usize])
                .collect::<String>()
        );
    }
}

fn main() -> splitfit::Result<()> {
    let disc = |pixel: usize| ((pixel / SIDE) as f64 - 32.0).hypot((pixel % SIDE) as f64 - 32.0) < 20.0;
    let clean: Vec<f64> = (0..SIDE * SIDE).map(|pixel| f64::from(disc(pixel))).collect();
    let mut random = fastrand::Rng::with_seed(0);
    let noisy: Vec<f64> = clean.iter().map(|pixel| pixel + 1.2 * (random.f64() - 0.5)).collect();

    let problem =
        Problem::generalized_lasso(Matrix::identity(SIDE * SIDE)?, &noisy, Matrix::grid(SIDE, SIDE)?, 0.4)?;
    let fit = Solver::auto().solve(&problem, &Settings::default())?;
    show("Noisy", &noisy, &clean);
    show(&format!("Denoised ({})", fit.status), &fit.coefficients, &clean);
    Ok(())
}
