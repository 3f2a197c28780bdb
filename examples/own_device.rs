//! A lasso on a device that the caller made, awaited beside whatever else the caller runs.

use splitfit::{Matrix, Problem, Settings, Solver, wgpu};

async fn run() -> Result<(), Box<dyn std::error::Error>> {
    let adapter = wgpu::Instance::default().request_adapter(&Default::default()).await?;
    let (device, _queue) = adapter.request_device(&Default::default()).await?;
    let solver = Solver::gpu(&device)?;

    let values: Vec<f32> = (0..600).map(|k| ((k * k) as f32).sin()).collect();
    let a = Matrix::row_major(100, 6, &values)?;
    let b = a.multiply(&[3.0, 0.0, 0.0, -2.0, 0.0, 0.0])?;
    let fit = solver.solve_async(&Problem::lasso(&a, &b, 1.0)?, &Settings::default()).await?;
    println!("{} on {:?}: {:.3?}", fit.status, fit.device, fit.coefficients);
    Ok(())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    pollster::block_on(run())
}
