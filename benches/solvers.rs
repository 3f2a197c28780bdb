//! `cargo bench --bench solvers`: what `splitfit bench` prints, and then splitfit beside other Rust crates.

#[allow(dead_code)]
#[path = "../tests/suite/exact.rs"]
mod exact;
#[allow(dead_code)]
#[path = "../tests/suite/reference.rs"]
mod reference;
#[allow(dead_code)]
#[path = "../tests/suite/routes.rs"]
mod routes;
#[allow(dead_code)]
#[path = "../tests/suite/support.rs"]
mod support;
#[allow(dead_code)]
#[path = "../src/bin/splitfit/synthetic.rs"]
mod synthetic;

use std::time::Instant;

use linfa::traits::Fit as _;
use splitfit::nalgebra::DVector;
use splitfit::{Loss, Solver};
use support::{Case, Penalty};

const ACCURACY: f64 = 1e-6;

fn timed<T>(run: impl Fn() -> T) -> (T, f64) {
    let start = Instant::now();
    (run(), start.elapsed().as_secs_f64())
}

/// Coordinate descent's seconds at the loosest tolerance that comes within the accuracy of `best`.
fn linfa_seconds(case: &Case, best: f64) -> Option<f64> {
    let (m, n) = case.a.shape();
    let records = ndarray::Array2::from_shape_fn(ndarray::ShapeBuilder::f((m, n)), |place| case.a[place]);
    let data = linfa::Dataset::new(records, ndarray::Array1::from(case.b.clone()));
    (1..12).find_map(|power| {
        let method =
            linfa_elasticnet::ElasticNet::lasso().penalty(case.lambda / m as f64).with_intercept(false);
        let method = method.tolerance(10f64.powi(-power)).max_iterations(100_000);
        let (model, seconds) = timed(|| method.fit(&data));
        (case.objective(&model.ok()?.hyperplane().to_vec(), 0.0) <= best * (1.0 + ACCURACY))
            .then_some(seconds)
    })
}

fn lasso(m: usize, n: usize) -> Case {
    let case = Case::gaussian(m, n, 0);
    let lambda = (case.a.transpose() * DVector::from_row_slice(&case.b)).amax() / 100.0;
    Case { penalty: Penalty::Lasso, lambda, ..case }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    if !std::process::Command::new(env!("CARGO_BIN_EXE_splitfit")).arg("bench").status()?.success() {
        return Err("splitfit bench failed".into());
    }
    // Clarabel is given the plain cone program, with A as it is, so the shapes are kept small.
    println!("\n| problem | splitfit (CPU) | clarabel | linfa-elasticnet |\n|---|---|---|---|");
    let settings = support::settings(|settings| settings.tolerance = ACCURACY);
    for (name, case) in [
        ("Huber", Case { loss: Loss::Huber { delta: 1.0 }, ..Case::gaussian(100, 10, 0) }),
        ("lasso", lasso(100, 10)),
        ("Huber", Case { loss: Loss::Huber { delta: 1.0 }, ..Case::gaussian(10_000, 50, 0) }),
        ("median", Case { loss: Loss::Absolute, ..Case::gaussian(10_000, 50, 0) }),
        ("lasso", lasso(4000, 200)),
        ("lasso", lasso(200, 2000)),
        ("fused lasso", Case { penalty: Penalty::Fused(20.0), ..lasso(500, 200) }),
    ] {
        let case = Case { intercept: false, ..case };
        let solve = || Solver::cpu().solve(&case.problem(), &settings);
        let (fit, seconds) = (solve()?, (0..20).map(|_| timed(solve).1).fold(f64::INFINITY, f64::min));
        let ((x, _), clarabel) = timed(|| reference::solve_to(&case, 0.1 * ACCURACY));
        let arrived = case.objective(&x, 0.0) <= fit.objective * (1.0 + ACCURACY);
        let linfa = (case.penalty == Penalty::Lasso).then(|| linfa_seconds(&case, fit.objective)).flatten();
        let cells = [Some(seconds), arrived.then_some(clarabel), linfa]
            .map(|seconds| seconds.map_or("-".into(), |seconds| format!("{:.2} ms", 1e3 * seconds)));
        println!("| {name}, {} x {} | {} |", case.a.nrows(), case.a.ncols(), cells.join(" | "));
    }
    Ok(())
}
